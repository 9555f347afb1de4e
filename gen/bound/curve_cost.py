"""Computes the error cost of a fitted curve from the integers that the hardware stores.

For a narrow input, the model is run on every word. For a wide input, the cost is bounded cell by
cell, and a cell is subdivided while its bound exceeds the largest cost at any evaluated input.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...base import deadline
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.stages.curve import PiecewisePolynomial, UniformSegments
from ..ir.steps import Floats
from ..lower.enclosure import Interval
from ..lower.transfer import TransferFunction
from .coding import SignalCoding
from .sensitivity import Sensitivity

MAX_EXHAUSTIVE_INPUTS = 1 << 17
INITIAL_CELL_COUNT = 16  # in each segment
SUBCELL_COUNT = 4  # per subdivision of a cell
MAX_CELL_COUNT = 1 << 19  # per iteration; beyond this, the current bounds are accepted


@dataclass(frozen=True, eq=False)
class ExactCurve:
    """The float64 reference of one channel of a curve, as a function of its input words.

    `sensitivity` is that of the curve's output, and the output is clamped to its range.
    """

    transfer: TransferFunction
    input: SignalCoding
    sensitivity: Sensitivity

    @cached_property
    def clamped_transfer(self) -> TransferFunction:
        return self.transfer.clamp_output(self.sensitivity.low, self.sensitivity.high)

    def __call__(self, x: Ints | Floats) -> Floats:
        return self.clamped_transfer(self.input.to_values(x))

    @property
    def input_count(self) -> int:
        return self.input.span.high - self.input.span.low + 1

    @property
    def all_inputs(self) -> Ints:
        return np.arange(self.input.span.low, self.input.span.high + 1)

    @cached_property
    def all_outputs(self) -> Floats:
        """The exact output for each of `all_inputs`."""
        return self(self.all_inputs)

    @cached_property
    def corner_inputs(self) -> Ints:
        """The first input word at or after each corner (breakpoint) of the curve."""
        span = self.input.span
        x = np.clip(
            np.ceil(self.input.to_words(self.clamped_transfer.breakpoints)), span.low, span.high
        )
        return np.unique(x.astype(np.int64))


@dataclass(frozen=True)
class CurveErrorCost:
    """An upper bound `max_cost` over all inputs, and the `costs` of the evaluated `inputs`."""

    max_cost: float
    inputs: Ints
    costs: Floats


def compute_curve_error_cost(
    piecewise: PiecewisePolynomial,
    exact: ExactCurve,
    output: SignalCoding,
    slack: float,
    initial_cuts: Ints | None = None,
) -> CurveErrorCost:
    """Return an upper bound on the error cost of the hardware `piecewise` against `exact`.

    For a wide input, the bound may exceed the worst cost by `slack`, which saves time.
    `initial_cuts` are inputs at which to subdivide from the start, which can save iterations.
    """
    if exact.input_count <= MAX_EXHAUSTIVE_INPUTS:
        x = exact.all_inputs
        costs = exact.sensitivity.compute_distance(
            exact.all_outputs, output.to_values(piecewise.model(x))
        )
        return CurveErrorCost(float(costs.max()), x, costs)
    polynomials = _HardwarePolynomials.from_piecewise(piecewise, exact.input.span, output)
    enclosed = _enclose_error_cost(
        polynomials, exact, slack, exact.corner_inputs if initial_cuts is None else initial_cuts
    )
    # Saturation only reduces the error, unless the limits exclude a required value.
    required_range = np.array(exact.clamped_transfer.output_range)
    saturation_cost = exact.sensitivity.compute_distance(
        required_range, required_range.clip(*output.get_value_range(piecewise.limits))
    ).max()
    return CurveErrorCost(
        max(enclosed.max_cost, float(saturation_cost)), enclosed.inputs, enclosed.costs
    )


def get_truncation_error_range(bits: int) -> Floats:
    """Return the minimum and maximum change to an integer whose lowest `bits` bits are cleared."""
    return np.array([1 - 2.0 ** max(bits, 0), 0])


def substitute_variable(coefficients: Floats, offset: Floats, gain: Floats) -> Floats:
    """Return the coefficients of `p(offset + gain * x)`, by (degree, polynomial)."""
    result = np.zeros(coefficients.shape)
    for k, coefficient in enumerate(coefficients):
        for j in range(k + 1):
            result[j] += coefficient * math.comb(k, j) * offset ** (k - j) * gain**j
    return result


def _differentiate_polynomials(coefficients: Floats, order: int) -> Floats:
    """Return the coefficients of derivative `order`. numpy's `polyder` is ten times slower."""
    factors = [[math.perm(k, order)] for k in range(order, len(coefficients))]
    return coefficients[order:] * factors if factors else 0 * coefficients[:1]


@dataclass(frozen=True)
class _HardwarePolynomials:
    """Real polynomials from which a curve's hardware differs by at most `max_rounding_error`.

    Each polynomial's variable runs from -1 at the start of its segment to 1 at the end.
    """

    starts: Ints
    ends: Ints
    coefficients: Floats  # (degree + 1, segment)
    max_rounding_error: Floats

    @classmethod
    def from_piecewise(
        cls, piecewise: PiecewisePolynomial, span: Span, output: SignalCoding
    ) -> "_HardwarePolynomials":
        """Decode the table of `piecewise` into real polynomials for the inputs in `span`."""
        starts = _find_segment_starts(piecewise, span)
        ends = np.append(starts[1:] - 1, span.high)
        rows = piecewise.table.columns.take(piecewise.segments.model(starts), axis=1, mode="clip")
        shift, coefficients = rows[0] - piecewise.pad_bits, rows[2:].astype(np.float64)
        half_lengths = np.maximum(ends - starts, 1) / 2

        # In LSBs of the sum. Truncating a product changes it by -1/2 +- 1/2.
        coefficients[:-1] -= 0.5
        rounding_error = np.full(len(starts), piecewise.product_error)
        if piecewise.degree:
            # The argument represents the middle of the `2**shift` inputs that share it.
            first_argument, last_argument = (
                piecewise.compute_argument(x, *rows[:2]) for x in (starts, ends)
            )
            dropped_bits = np.maximum(shift, 0)
            dropped_radius = (2.0**dropped_bits - 1) / 2
            step, scale = 2.0**shift, 2.0**-piecewise.argument_bits
            middle = (
                first_argument
                + ((starts & ((1 << dropped_bits) - 1)) - dropped_radius + half_lengths) / step
            )
            coefficients = substitute_variable(
                coefficients, middle * scale, half_lengths / step * scale
            )
            # The maximum error in the polynomial's variable.
            variable_error = dropped_radius / half_lengths
            rounding_error += variable_error * polyval(
                1 + variable_error,
                _differentiate_polynomials(np.abs(coefficients), 1),
                tensor=False,
            )
            # The argument wraps around, which must not happen inside a segment.
            argument_steps = ((ends >> dropped_bits) - (starts >> dropped_bits)) << (
                dropped_bits - shift
            )
            rounding_error[last_argument - first_argument != argument_steps] = np.inf

        truncation_range = get_truncation_error_range(piecewise.guard_bits)
        coefficients[0] += truncation_range.mean()
        sum_step = output.step * 2.0**-piecewise.guard_bits
        coefficients *= sum_step
        coefficients[0] += output.origin
        return cls(
            starts, ends, coefficients, (rounding_error + np.ptp(truncation_range) / 2) * sum_step
        )

    def find_segments(self, x: Ints) -> Ints:
        """Return the index of the segment that contains each input `x`."""
        return np.searchsorted(self.starts, x, "right") - 1

    @cached_property
    def _half_lengths(self) -> Floats:
        return np.maximum(self.ends - self.starts, 1) / 2

    def evaluate_segments(self, x: Ints, segment: Ints, derivative: int = 0) -> Floats:
        """Evaluate the polynomial of each `segment` at `x`, differentiated `derivative` times."""
        half_lengths = self._half_lengths[segment]
        coefficients = _differentiate_polynomials(self.coefficients, derivative).take(
            segment, axis=1
        )
        variable = (x - self.starts[segment]) / half_lengths - 1
        return polyval(variable, coefficients, tensor=False) / half_lengths**derivative

    def enclose_curvature(self, a: Ints, b: Ints, segment: Ints) -> Interval:
        """Return an interval that contains the second derivative between the inputs `a` and `b`.

        The fourth derivative bounds how far the second deviates from its chord.
        """
        max_fourth_derivative = (
            np.abs(_differentiate_polynomials(self.coefficients, 4)).sum(axis=0)
            / self._half_lengths**4
        )
        end_curvatures = Interval.from_samples(
            self.evaluate_segments(a, segment, 2), self.evaluate_segments(b, segment, 2)
        )
        return end_curvatures.widen(_bound_chord_deviation(a, b) * max_fourth_derivative[segment])


def _find_segment_starts(piecewise: PiecewisePolynomial, span: Span) -> Ints:
    """Return every input in `span` at which the hardware may switch to another row of its table."""
    segments = piecewise.segments
    if isinstance(segments, UniformSegments):
        first, last = span.low >> segments.shift, span.high >> segments.shift
        cuts = np.arange(first, last + 1) << segments.shift
    else:
        cuts = np.concatenate([[span.low], *(level.columns[0] for level in segments.levels)])
    return np.union1d([span.low], cuts[(cuts > span.low) & (cuts <= span.high)]).astype(np.int64)


def _bound_chord_deviation(a: Ints, b: Ints) -> Floats:
    """Return the maximum distance from its chord on `a`..`b` of a function with `|f''| <= 1`."""
    return (b - a).astype(np.float64) ** 2 / 8


def _enclose_error_cost(
    polynomials: _HardwarePolynomials, exact: ExactCurve, slack: float, extra_cuts: Ints
) -> CurveErrorCost:
    """Bound the error cost of `polynomials` against `exact` by branch and bound, with `slack`.

    The ends of each cell are evaluated directly, and its interior is enclosed with intervals.
    """
    if not np.isfinite(polynomials.max_rounding_error).all():
        return CurveErrorCost(math.inf, np.empty(0, np.int64), np.empty(0))
    cuts = _subdivide_ranges(polynomials.starts, polynomials.ends, INITIAL_CELL_COUNT).ravel()
    x = np.unique(np.concatenate([cuts, extra_cuts, exact.corner_inputs, exact.corner_inputs - 1]))
    x = x[(x >= exact.input.span.low) & (x <= exact.input.span.high)]
    points = x[None]  # each row is ascending, and subdivides one cell of the previous iteration
    inputs, costs, max_point_cost, max_cell_cost = [], [], 0.0, 0.0
    while points.size:
        deadline.check_deadline()
        x = points.ravel()
        segment = polynomials.find_segments(x)
        y, approximation = exact(x), polynomials.evaluate_segments(x, segment)
        inputs.append(x)
        costs.append(
            exact.sensitivity.compute_error_cost(
                y, np.abs(y - approximation) + polynomials.max_rounding_error[segment]
            )
        )
        max_point_cost = max(max_point_cost, float(costs[-1].max()))

        # Keep only the cells that have interior inputs. None of them spans two segments.
        left = np.arange(x.size).reshape(points.shape)[:, :-1].ravel()
        left = left[x[left + 1] - x[left] > 1]
        a, b, right = x[left], x[left + 1], left + 1
        end_errors = np.maximum(np.abs(y - approximation)[left], np.abs(y - approximation)[right])
        chord = Interval.from_samples(approximation[left], approximation[right])
        bounds = _bound_cell_costs(polynomials, exact, a, b, end_errors, chord)
        should_subdivide = bounds > max_point_cost + slack
        if SUBCELL_COUNT * np.count_nonzero(should_subdivide) > MAX_CELL_COUNT:
            should_subdivide[:] = False
        max_cell_cost = max(max_cell_cost, float(bounds[~should_subdivide].max(initial=0)))
        points = _subdivide_ranges(a[should_subdivide], b[should_subdivide], SUBCELL_COUNT)
    return CurveErrorCost(
        max(max_point_cost, max_cell_cost), np.concatenate(inputs), np.concatenate(costs)
    )


def _bound_cell_costs(
    polynomials: _HardwarePolynomials,
    exact: ExactCurve,
    a: Ints,
    b: Ints,
    end_errors: Floats,
    chord: Interval,
) -> Floats:
    """Return an upper bound on the error cost in each cell from input `a` to input `b`.

    `end_errors` is the larger error at a cell's two ends, and `chord` spans the polynomial's values
    there.
    """
    segment, step, transfer = polynomials.find_segments(a), exact.input.step, exact.clamped_transfer
    enclosure = transfer.enclose(Interval(exact.input.to_values(a), exact.input.to_values(b)))
    curvature = polynomials.enclose_curvature(a, b, segment)
    with np.errstate(invalid="ignore"):
        # Where the curve is smooth, the error is at most that at the ends plus the chord deviation.
        exact_curvature = enclosure.curvature
        error_curvature = (
            Interval(exact_curvature.low * step**2, exact_curvature.high * step**2) - curvature
        )
        error = end_errors + _bound_chord_deviation(a, b) * error_curvature.max_magnitude
    # Smooth or not, the error is at most the largest difference between the two ranges.
    range_difference = enclosure.value - chord.widen(
        _bound_chord_deviation(a, b) * curvature.max_magnitude
    )
    error = (
        np.minimum(error, range_difference.max_magnitude) + polynomials.max_rounding_error[segment]
    )
    return exact.sensitivity.compute_interval_cost(enclosure.value, error)


def _subdivide_ranges(a: Ints, b: Ints, part_count: int) -> Ints:
    """Return one row of `part_count + 1` evenly spaced integers for each range from `a` to `b`."""
    quotient, remainder = np.divmod((b - a)[:, None], part_count)
    steps = np.arange(part_count + 1)
    return a[:, None] + quotient * steps + (remainder * steps) // part_count
