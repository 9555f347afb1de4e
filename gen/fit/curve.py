"""Chooses the hardware with the lowest area cost for each channel of a curve."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ...hw.datapath.pipeline import Pipeline
from ...hw.datapath.table import Table
from ...hw.datapath.wire import Wire
from ...hw.stages.curve import CurveStage, PiecewisePolynomial, SegmentTree
from ..bound.coding import SignalCoding
from ..bound.curve_cost import CurveErrorCost, ExactCurve, compute_curve_error_cost
from ..lower.sections import CurveSection
from ..lower.transfer import UnfitError
from .horner import (
    build_uniform_table,
    compute_horner_error,
    compute_normalising_shifts,
    convert_to_hardware_argument,
    quantise_coefficients,
    shift_right,
)
from .segments import Segmenter, SegmentPolynomials, TargetFunction
from .target import (
    FittedStage,
    FixedPointFormat,
    StageTarget,
    Widths,
    find_frac_bits_for_error,
    find_frac_bits_for_width,
    quantise_values,
    require_bits,
)

MAX_DIRECT_INPUTS = 1 << 16
MAX_DEGREE = 5
MAX_SEGMENTS = 16384
MIN_SEGMENT_LIMIT = 64  # this many segments are always tried, because they fit in LUTs
SMALL_TABLE_BRAMS = 4  # for a costlier table, degree 2 is tried even if degree 1 is no better

# Fractions of a channel's tolerance. The polynomial approximation gets the remainder.
OUTPUT_FRACTION = 0.3
ARITHMETIC_FRACTION = 0.12
ARGUMENT_FRACTION = 0.1

PROOF_SLACK = 0.01  # of the budget: how much the proof may overstate the error
MAX_SEARCH_ATTEMPTS = 8  # to find a curve that passes the proof
TIGHTENING_FACTOR = 0.9  # scales the approximation's tolerance after each failed attempt


@dataclass(frozen=True)
class CurveCandidate:
    """The hardware for one channel of a curve, and the fraction bits of its output."""

    piecewise: PiecewisePolynomial
    frac_bits: int


# Builds one form of a channel with a target's widths.
CandidateBuilder = Callable[[StageTarget], CurveCandidate]


def fit_curve(
    section: CurveSection, inputs: Sequence[FixedPointFormat], target: StageTarget
) -> FittedStage:
    """Fit a curve stage to `section` that meets `target`. Equal channels share one table."""
    keys = list(
        zip(section.channels, (x.coding for x in inputs), target.sensitivities, strict=True)
    )
    results = {
        key: _fit_channel(ExactCurve(*key), target, keys.index(key), target.lanes * keys.count(key))
        for key in dict.fromkeys(keys)
    }
    candidates = [results[key][0] for key in keys]
    stage = CurveStage(tuple(candidate.piecewise for candidate in candidates))
    frac_bits = [candidate.frac_bits for candidate in candidates]
    error_cost = max(error_cost for _, error_cost in results.values())
    return FittedStage.from_stage(stage, inputs, frac_bits, lambda _: error_cost, target)


def _fit_channel(
    exact: ExactCurve, target: StageTarget, channel: int, copy_count: int
) -> tuple[CurveCandidate, float]:
    """Return the cheapest hardware for `exact` that is proved to meet `target`, and its error cost.

    Inputs that fail the proof are checked by the next search. `copy_count` instances share the
    table. Widths that the user has set are applied last, and may exceed the budget. Raise
    `UnfitError` if no search succeeds.
    """

    def prove_candidate(candidate: CurveCandidate) -> CurveErrorCost:
        """Return the proved error cost of `candidate`."""
        output = SignalCoding(candidate.piecewise.limits, 2.0**-candidate.frac_bits)
        return compute_curve_error_cost(
            candidate.piecewise, exact, output, PROOF_SLACK * target.budget
        )

    # The user's widths do not change the segments.
    default_target = replace(target, widths=Widths())
    function, max_cost = (
        TargetFunction(exact, target.budget),
        target.budget + target.final_rounding_error,
    )
    for attempt in range(MAX_SEARCH_ATTEMPTS):
        search = _ChannelSearch(function, default_target, channel, TIGHTENING_FACTOR**attempt)
        builder = search.find_cheapest(copy_count)
        candidate = builder(default_target)
        error_cost = prove_candidate(candidate)
        if error_cost.max_cost <= max_cost:
            if target.widths != default_target.widths:
                candidate = builder(target)
                error_cost = prove_candidate(candidate)
            return candidate, error_cost.max_cost
        function = function.add_counterexamples(error_cost.inputs[error_cost.costs > max_cost])
    raise _make_segment_limit_error(target, channel)


def _make_segment_limit_error(target: StageTarget, channel: int) -> UnfitError:
    """Return the error for a `channel` that `MAX_SEGMENTS` segments cannot approximate."""
    tolerance = target.compute_tolerance(channel)
    return UnfitError(f"{MAX_SEGMENTS} segments cannot approximate it to within {tolerance:.3g}")


@dataclass(frozen=True)
class _ChannelSearch:
    """A search for one channel's hardware. `safety_factor` scales the approximation's tolerance."""

    function: TargetFunction
    target: StageTarget
    channel: int
    safety_factor: float

    def find_cheapest(self, copy_count: int) -> CandidateBuilder:
        """Return the builder with the lowest area cost, for `copy_count` instances of the channel.

        Polynomial degrees are tried in increasing order, until a higher one no longer lowers the
        cost.
        """
        sensitivity, bram_cost = (
            self.function.exact.sensitivity,
            self.target.fabric.bram_cost_weight,
        )
        require_bits(max(-sensitivity.low, sensitivity.high), self._output_frac_bits)
        best_builder, min_area_cost, last_error = (
            None,
            math.inf,
            _make_segment_limit_error(self.target, self.channel),
        )
        block_bits = math.prod(self.target.fabric.bram_shapes[0]) * min(
            copy_count, self.target.fabric.bram_read_ports
        )
        row_bits = max(self.target.compute_limits(self.channel, self._output_frac_bits).bits, 1)
        for degree in range(MAX_DEGREE + 1):
            # With more rows, the constant terms alone would cost more than the best candidate.
            max_rows = min(
                MAX_SEGMENTS,
                max(MIN_SEGMENT_LIMIT, min_area_cost / bram_cost * block_bits / row_bits),
            )
            improved = False
            try:
                for builder in self._iter_builders(degree, int(max_rows)):
                    area_cost = self._compute_area_cost(builder(self.target), copy_count)
                    if area_cost < min_area_cost:
                        best_builder, min_area_cost, improved = builder, area_cost, True
            except UnfitError as error:
                last_error = error
            may_stop = degree > 1 or (degree == 1 and min_area_cost < SMALL_TABLE_BRAMS * bram_cost)
            if best_builder and not improved and may_stop:
                break
        if best_builder is None:
            raise last_error
        return best_builder

    def _compute_area_cost(self, candidate: CurveCandidate, copy_count: int) -> float:
        """Return the area cost per instance if `copy_count` copies of `candidate` are built."""
        p, span = Pipeline(self.target.fabric), self.function.exact.input.span
        for _ in range(copy_count):
            candidate.piecewise.build(p, Wire.create_input("x", span))
        return self.target.fabric.compute_area_cost(p.resources) / copy_count

    @property
    def _output_frac_bits(self) -> int:
        return self.target.choose_frac_bits(self.channel, OUTPUT_FRACTION)

    def _iter_builders(self, degree: int, max_segments: int) -> Iterator[CandidateBuilder]:
        """Yield builders of this `degree`: a direct ROM, uniform and non-uniform segments.

        Segmented forms that need more than `max_segments` segments are omitted.
        """
        if degree == 0 and self.function.exact.input_count <= MAX_DIRECT_INPUTS:
            yield self._build_direct_rom
        sum_bits, reserved_error, tolerance_fraction = (
            self._output_frac_bits,
            self.target.get_quantisation_error(self._output_frac_bits),
            1.0,
        )
        if degree:
            sum_step = (
                ARITHMETIC_FRACTION
                * self.target.compute_tolerance(self.channel)
                / compute_horner_error(degree)
            )
            sum_bits = max(find_frac_bits_for_error(sum_step / 2), sum_bits)
            reserved_error += compute_horner_error(degree) * 2.0**-sum_bits
            tolerance_fraction -= ARGUMENT_FRACTION
        segmenter = Segmenter(
            self.function, degree, reserved_error, tolerance_fraction * self.safety_factor
        )
        if uniform_fit := segmenter.find_uniform_segments(max_segments):
            shift, uniform_polynomials = uniform_fit
            yield partial(self._build_polynomial, uniform_polynomials, shift, sum_bits)
        if degree and (nonuniform_polynomials := segmenter.find_nonuniform_segments(max_segments)):
            yield partial(self._build_polynomial, nonuniform_polynomials, None, sum_bits)

    def _build_direct_rom(self, target: StageTarget) -> CurveCandidate:
        """Build a ROM with an entry for every input, at the minimum width that meets the budget."""
        exact, channel = self.function.exact, self.channel
        y, sensitivity = exact.all_outputs, exact.sensitivity

        def is_within_budget(frac_bits: int) -> bool:
            limits = target.compute_limits(channel, frac_bits)
            words = quantise_values(y, frac_bits).clip(limits.low, limits.high)
            return sensitivity.compute_distance(y, words * 2.0**-frac_bits).max() <= target.budget

        frac_bits = target.choose_frac_bits(channel, 1)
        if not target.has_integer_output:
            # A limit rounded inward errs by up to a whole step.
            frac_bits += not is_within_budget(frac_bits)
            min_frac_bits = max(
                find_frac_bits_for_error((sensitivity.high - sensitivity.low) / 2 or 1),
                target.min_frac_bits,
            )
            while frac_bits > min_frac_bits and is_within_budget(frac_bits - 1):
                frac_bits -= 1
        entry_frac_bits = frac_bits = target.override_frac_bits(channel, frac_bits)
        if target.widths.table:
            entry_frac_bits = min(
                find_frac_bits_for_width(target.widths.table, sensitivity.low, sensitivity.high),
                frac_bits,
            )
        entries = quantise_values(y, entry_frac_bits)
        index, table = build_uniform_table(
            exact.input.span, 0, np.stack([0 * entries, 0 * entries, entries])
        )
        piecewise = PiecewisePolynomial(
            segments=index,
            table=table,
            pad_bits=0,
            argument_bits=0,
            guard_bits=entry_frac_bits - frac_bits,
            limits=target.compute_limits(channel, frac_bits),
        )
        return CurveCandidate(piecewise, frac_bits)

    def _build_polynomial(
        self,
        polynomials: SegmentPolynomials,
        uniform_shift: int | None,
        sum_bits: int,
        target: StageTarget,
    ) -> CurveCandidate:
        """Quantise `polynomials` into hardware whose sums have `sum_bits` fraction bits.

        `uniform_shift` is log2 of the length of uniform segments, or None for non-uniform ones.
        """
        exact, degree = self.function.exact, polynomials.coefficients.shape[1] - 1

        def compute_shifts(argument_bits: int) -> Ints:
            """Return each segment's input shift for an argument of `argument_bits` bits."""
            if uniform_shift is None:
                return compute_normalising_shifts(polynomials, argument_bits)
            return np.full(len(polynomials), uniform_shift - argument_bits)

        def is_precise_enough(argument_bits: int) -> bool:
            """Return whether truncating the argument to `argument_bits` meets its tolerance."""
            max_error = ARGUMENT_FRACTION * self.safety_factor * polynomials.min_tolerance
            return bool(
                (
                    polynomials.compute_argument_error(compute_shifts(argument_bits)) <= max_error
                ).all()
            )

        argument_bits = 0
        if degree:
            argument_bits = target.widths.coefficient or next(
                filter(is_precise_enough, range(1, 64))
            )
        frac_bits = target.override_frac_bits(self.channel, self._output_frac_bits)
        if target.widths.table:
            sum_bits = find_frac_bits_for_width(
                target.widths.table, exact.sensitivity.low, exact.sensitivity.high
            )
        shift = compute_shifts(argument_bits)
        origin = shift_right(polynomials.starts, shift)
        if uniform_shift is not None:
            origin = (origin >> argument_bits) << argument_bits
        guard_bits, pad = sum_bits - frac_bits, -int(shift.min())
        real_coefficients = convert_to_hardware_argument(polynomials, origin, shift, argument_bits)
        coefficients = quantise_coefficients(real_coefficients, sum_bits, guard_bits)
        columns = np.vstack([shift + pad, origin & ((1 << argument_bits) - 1), coefficients])
        if uniform_shift is None:
            segments, table = (
                SegmentTree.from_starts(polynomials.starts, exact.input.span.high + 1),
                Table.from_columns(columns),
            )
        else:
            segments, table = build_uniform_table(exact.input.span, uniform_shift, columns)
        piecewise = PiecewisePolynomial(
            segments=segments,
            table=table,
            pad_bits=pad,
            argument_bits=argument_bits,
            guard_bits=guard_bits,
            limits=target.compute_limits(self.channel, frac_bits),
        )
        return CurveCandidate(piecewise, frac_bits)
