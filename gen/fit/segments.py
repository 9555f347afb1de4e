"""Splits a curve into segments on each of which a polynomial stays within a tolerance.

This is a search, and it only samples a curve with a wide input. `compute_curve_error_cost` proves
the result.
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander

from ...base import deadline
from ...hw.datapath.fixed_point import Ints, Span
from ..bound.curve_cost import ExactCurve
from ..ir.steps import Floats
from ..lower.enclosure import expand_ranges
from .polynomial import LeastSquaresSolver, compute_chebyshev_nodes

MAX_EXHAUSTIVE_CHECKS = 1 << 12  # up to this many inputs, the search checks every one
NODES_PER_TERM = 5  # Chebyshev nodes in a segment, for each term of its polynomial
SHORT_SEGMENT_LENGTH = 64  # the nodes of a shorter segment are rounded to integer inputs
PROBE_DEVIATION_FRACTION = 0.03  # of the tolerance, that may go undetected between two probes
MAX_PROBES = 16  # between two corners
MAX_CORNERS_FOR_SPLIT = 8  # a segment with at most this many corners is split at one of them
MAX_PREDICTED_SPLITS = 8  # the maximum number of parts that a failed segment is predicted to need
CENTRING_MARGIN = 0.99  # keeps a centred error slightly below the tolerance
SEGMENT_FILL_FRACTION = 0.94  # of a segment's maximum length, so that few must be split again


@dataclass(frozen=True, eq=False)
class TargetFunction:
    """An exact curve to approximate, with the error `budget` that sets its tolerances."""

    exact: ExactCurve
    budget: float
    # Inputs at which an earlier fit exceeded the budget.
    counterexamples: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def compute_tolerance(self, y: Floats) -> Floats:
        """Return the error that is allowed at each output value `y`."""
        return self.exact.sensitivity.compute_tolerance(y, self.budget)

    def add_counterexamples(self, inputs: Ints) -> "TargetFunction":
        """Return a copy that also checks every fit at `inputs`."""
        return replace(self, counterexamples=np.union1d(self.counterexamples, inputs))

    @cached_property
    def check_points(self) -> tuple[Ints, Floats, Floats]:
        """The inputs at which every fit is checked, with their exact values and tolerances."""
        exact, span = self.exact, self.exact.input.span
        if exact.input_count <= MAX_EXHAUSTIVE_CHECKS:
            x = exact.all_inputs
        else:
            x = np.concatenate(
                [
                    exact.corner_inputs,
                    exact.corner_inputs - 1,
                    self._choose_probe_inputs(),
                    self.counterexamples,
                ]
            )
            x = np.unique(x.clip(span.low, span.high))
        y = exact(x)
        return x, y, self.compute_tolerance(y)

    def _choose_probe_inputs(self) -> Ints:
        """Return extra inputs to check between corners, where the curve deviates from its chord.

        This happens where a table is followed by a nonlinear function.
        """
        transfer, coding = self.exact.clamped_transfer, self.exact.input
        words = coding.to_words(transfer.breakpoints).clip(coding.span.low, coding.span.high)
        max_deviation = PROBE_DEVIATION_FRACTION * self.compute_tolerance(
            transfer(transfer.breakpoints[:-1])
        )
        # The deviation between probes falls with the square of their number.
        part_counts = np.fmin(
            np.ceil(np.sqrt(transfer.chord_deviations / max_deviation)), MAX_PROBES
        )
        part_counts = np.clip(np.minimum(part_counts, np.diff(words)), 1, None).astype(np.intp)
        cell, k = expand_ranges(np.ones_like(part_counts), part_counts)
        return np.rint(words[cell] + np.diff(words)[cell] * k / part_counts[cell]).astype(np.int64)


@dataclass(frozen=True)
class SegmentPolynomials:
    """One polynomial per segment, in a variable that runs from -1 at `starts` to 1 at `ends`."""

    starts: Ints
    ends: Ints
    coefficients: Floats  # (segment, degree + 1)
    normalised_error: Floats  # each segment's maximum ratio of the error to the allowed error
    # Each segment's minimum tolerance, minus the error reserved for roundings.
    min_tolerance: Floats

    def __len__(self) -> int:
        return len(self.starts)

    def compute_argument_error(self, shift: Ints) -> Floats:
        """Return each polynomial's maximum error from dropping the lowest `shift` input bits."""
        degrees = np.arange(self.coefficients.shape[1])
        slopes = 2 * (np.abs(self.coefficients) @ degrees) / np.maximum(self.ends - self.starts, 1)
        return slopes * np.maximum(2.0**shift - 1, 0) / 2


@dataclass(frozen=True)
class Segmenter:
    """Finds segments on which polynomials of `degree` approximate `function`.

    The allowed error is `tolerance_fraction` of the tolerance that remains after `reserved_error`,
    which covers the hardware's roundings.
    """

    function: TargetFunction
    degree: int
    reserved_error: float
    tolerance_fraction: float

    def fit_segments(self, starts: Ints, ends: Ints | None = None) -> SegmentPolynomials:
        """Fit a polynomial to each segment from `starts` to `ends`, and measure its error.

        By default, each segment ends just before the next. The fit is least squares at Chebyshev
        nodes, then centred within the tolerance, which is close to minimax.
        """
        deadline.check_deadline()
        function, exact = self.function, self.function.exact
        ends = np.append(starts[1:] - 1, exact.input.span.high) if ends is None else ends
        lengths = ends - starts
        solver = _get_solvers_by_length(self.degree)[np.minimum(lengths, SHORT_SEGMENT_LENGTH)]
        offsets = lengths[:, None] * solver.nodes
        y = exact(
            starts[:, None]
            + np.where(lengths[:, None] < SHORT_SEGMENT_LENGTH, np.rint(offsets), offsets)
        )
        first_values, coefficients = y[:, 0], solver.fit_relative(y)
        node_residuals = (
            y - first_values[:, None] - np.einsum("snk,sk->sn", solver.vandermonde, coefficients)
        )

        x, values, tolerances = function.check_points
        check_segments, check_indices = expand_ranges(
            np.searchsorted(x, starts), np.searchsorted(x, ends, "right")
        )
        variable = (
            2 * (x[check_indices] - starts[check_segments]) / np.maximum(lengths, 1)[check_segments]
            - 1
        )
        fitted = polyval(variable, coefficients.T.take(check_segments, axis=1), tensor=False)
        check_residuals = values[check_indices] - first_values[check_segments] - fitted

        # From here on, one array holds the nodes and then the checks.
        segment = np.concatenate([np.repeat(np.arange(len(starts)), y.shape[1]), check_segments])
        residual = np.concatenate([node_residuals.ravel(), check_residuals])
        net_tolerance = (
            np.concatenate([function.compute_tolerance(y).ravel(), tolerances[check_indices]])
            - self.reserved_error
        )
        allowed_error = net_tolerance * self.tolerance_fraction
        (run_starts,) = np.nonzero(np.diff(segment, prepend=-1))

        def reduce_per_segment(reduction: np.ufunc, values: Floats) -> Floats:
            """Return the maximum or minimum (`reduction`) of `values` in each segment."""
            result = values[: y.size : y.shape[1]].copy()
            reduction.at(result, segment[run_starts], reduction.reduceat(values, run_starts))
            return result

        # The constant term centres the residual, as far as non-uniform tolerances allow.
        centre = (
            reduce_per_segment(np.maximum, residual) + reduce_per_segment(np.minimum, residual)
        ) / 2
        min_centre = reduce_per_segment(np.maximum, residual - CENTRING_MARGIN * allowed_error)
        max_centre = reduce_per_segment(np.minimum, residual + CENTRING_MARGIN * allowed_error)
        centre = np.where(min_centre <= max_centre, np.clip(centre, min_centre, max_centre), centre)
        coefficients[:, 0] += first_values + centre
        max_error_ratio = reduce_per_segment(
            np.maximum, np.abs(residual - centre[segment]) / allowed_error
        )
        return SegmentPolynomials(
            starts=starts,
            ends=ends,
            coefficients=coefficients,
            normalised_error=np.where(lengths > 0, max_error_ratio, 0),
            min_tolerance=reduce_per_segment(np.minimum, net_tolerance),
        )

    def find_uniform_segments(self, max_segments: int) -> tuple[int, SegmentPolynomials] | None:
        """Return the largest shift whose `2**shift`-input segments pass, and their fit.

        Return None if that needs more than `max_segments` segments.
        """
        span = self.function.exact.input.span
        shift, failed_span = span.bits, span

        def fit_aligned_segments(subspan: Span) -> SegmentPolynomials:
            """Fit the aligned segments of `2**shift` inputs that overlap `subspan`."""
            starts = np.arange(subspan.low >> shift, (subspan.high >> shift) + 1) << shift
            ends = starts + ((1 << shift) - 1)
            return self.fit_segments(np.maximum(starts, span.low), np.minimum(ends, span.high))

        while (span.high >> shift) - (span.low >> shift) < max_segments:
            # The span that failed last is likely to fail again.
            polynomials = fit_aligned_segments(failed_span)
            if failed_span != span and polynomials.normalised_error.max() <= 1:
                polynomials = fit_aligned_segments(span)
            worst_index = int(polynomials.normalised_error.argmax())
            error_ratio = polynomials.normalised_error[worst_index]
            if error_ratio <= 1:
                return shift, polynomials
            failed_span = Span(
                int(polynomials.starts[worst_index]), int(polynomials.ends[worst_index])
            )
            # Halving a segment cuts its error by 2**(degree + 1) at best.
            shift = max(shift - max(int(np.log2(error_ratio) / (self.degree + 1)), 1), 0)
        return None

    def find_nonuniform_segments(
        self, max_segments: int, minimise_count: bool = True
    ) -> SegmentPolynomials | None:
        """Return a fit on at most `max_segments` segments with arbitrary breakpoints, or None.

        With `minimise_count`, the breakpoints are redistributed to reduce their number even if it
        is already within the limit.
        """
        starts = self._split_failing_segments(
            np.array([self.function.exact.input.span.low]), 2 * max_segments
        )
        if starts is None:
            return None
        best = self.fit_segments(starts)
        for _ in range(2 if minimise_count or len(best) > max_segments else 0):
            new_starts = self._split_failing_segments(self._balance_segments(best), len(best) - 1)
            if new_starts is None:
                break
            best = self.fit_segments(new_starts)
        return best if len(best) <= max_segments else None

    def _split_failing_segments(self, starts: Ints, max_segments: int) -> Ints | None:
        """Split the segments at `starts` until all meet the tolerance, and return the new starts.

        Return None if their number exceeds `max_segments`, or is predicted to.
        """
        ends = np.append(starts[1:] - 1, self.function.exact.input.span.high)
        accepted_starts, segment_count = [], len(starts)
        while len(starts):
            if segment_count > max_segments:
                return None
            error_ratios = self.fit_segments(starts, ends).normalised_error
            failed = ~(error_ratios <= 1)
            accepted_starts.append(starts[~failed])
            starts, ends = starts[failed], ends[failed]
            cuts, is_corner = self._choose_split_points(starts, ends)
            # Stop early if smooth segments will need too many splits. One split may fix a corner.
            predicted_parts = np.fmin(
                error_ratios[failed] ** (1 / (self.degree + 1)),
                np.minimum(ends - starts, MAX_PREDICTED_SPLITS),
            )
            if (
                segment_count + (predicted_parts - 1)[~is_corner].sum()
                > max_segments + MAX_PREDICTED_SPLITS
            ):
                return None
            starts, ends = (
                np.stack([starts, cuts], 1).ravel(),
                np.stack([cuts - 1, ends], 1).ravel(),
            )
            segment_count += len(cuts)
        return np.sort(np.concatenate(accepted_starts))

    def _choose_split_points(self, starts: Ints, ends: Ints) -> tuple[Ints, np.ndarray]:
        """Return the input at which to split each segment, and whether that input is a corner."""
        corners = self.function.exact.corner_inputs
        first, stop = (np.searchsorted(corners, x, "right") for x in (starts, ends))
        corner = corners[np.minimum((first + stop) // 2, len(corners) - 1)]
        middle = starts + (ends - starts + 1) // 2
        is_corner = (stop > first) & (stop - first <= MAX_CORNERS_FOR_SPLIT)
        return np.where(is_corner, corner, _round_breakpoints(middle, ends - starts)), is_corner

    def _balance_segments(self, polynomials: SegmentPolynomials) -> Ints:
        """Return new segment starts that equalise the error of `polynomials`.

        A start at a corner is kept, unless one segment can span that corner.
        """
        starts, high = polynomials.starts, self.function.exact.input.span.high
        is_pinned = np.isin(starts, self.function.exact.corner_inputs)
        if len(starts) > 1:
            for parity in 0, 1:  # a corner that one segment can span does not need a breakpoint
                left = np.arange(parity, len(starts) - 1, 2)
                if len(left):
                    merged_fit = self.fit_segments(starts[left], polynomials.ends[left + 1])
                    is_pinned[left + 1] &= merged_fit.normalised_error > 1
        is_pinned[0] = True
        # A segment's load is its length as a fraction of the length that its error allows. Each run
        # between pinned corners is split into parts of equal load.
        loads = (
            np.minimum(
                polynomials.normalised_error ** (1 / (self.degree + 1)) / SEGMENT_FILL_FRACTION, 1
            )
            + 1e-6
        )
        cumulative_loads, edges = np.append(0, loads.cumsum()), np.append(starts, high + 1)
        pinned_indices = np.append(np.nonzero(is_pinned)[0], len(starts))
        run_cuts = [
            np.linspace(a, b, int(np.ceil(b - a - 1e-2)) or 1, endpoint=False)[1:]
            for a, b in zip(
                cumulative_loads[pinned_indices[:-1]],
                cumulative_loads[pinned_indices[1:]],
                strict=True,
            )
            if b - a > 1
        ]
        moved_starts = np.interp(np.concatenate([[], *run_cuts]), cumulative_loads, edges).astype(
            np.int64
        )
        all_starts = np.union1d(starts[is_pinned], moved_starts)
        gaps = np.diff(all_starts, prepend=all_starts[0])[np.searchsorted(all_starts, moved_starts)]
        return np.union1d(
            starts[is_pinned],
            np.clip(_round_breakpoints(moved_starts, gaps // 16), starts[0], high),
        )


@cache
def _get_solvers_by_length(degree: int) -> LeastSquaresSolver:
    """Return a least-squares solver for each segment length up to `SHORT_SEGMENT_LENGTH`.

    A short segment has its nodes on integer inputs, and a lower degree if it has too few inputs.
    """
    # A monotone piece peaks at its ends.
    node_count = NODES_PER_TERM * (degree + 1) + 1 if degree else 2
    nodes, lengths = (
        compute_chebyshev_nodes(node_count, include_ends=True),
        np.arange(SHORT_SEGMENT_LENGTH + 1)[:, None],
    )
    nodes = np.where(
        lengths < SHORT_SEGMENT_LENGTH, np.rint(lengths * nodes) / np.maximum(lengths, 1), nodes
    )
    is_term_used = (np.arange(degree + 1) <= lengths)[:, None]
    return LeastSquaresSolver.from_vandermonde(
        nodes, polyvander(2 * nodes - 1, degree) * is_term_used
    )


def _round_breakpoints(x: Ints, scale: Ints) -> Ints:
    """Round `x` to a multiple of a power of two, moving it by at most `scale / 8`.

    The table of breakpoints then has fewer nonzero bits.
    """
    bits = np.maximum(np.frexp(scale)[1].astype(np.int64) - 3, 0)
    step = 1 << bits
    return (x + step // 2) // step * step
