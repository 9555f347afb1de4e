"""Computes the tables of a box's curve slots, whose segment counts and widths are fixed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...hw.datapath.fixed_point import Ints, Span, ceil_div
from ...hw.datapath.table import Table
from ...hw.stages.curve import CurveStage, PiecewisePolynomial, SegmentTree, UniformSegments
from ..bound.coarse import get_uniform_sensitivity
from ..bound.coding import SignalCoding
from ..bound.curve_cost import ExactCurve, compute_curve_error_cost
from ..bound.sensitivity import Sensitivities, Sensitivity
from ..fit.horner import (
    compute_horner_error,
    compute_normalising_shifts,
    convert_to_hardware_argument,
    quantise_coefficients,
    shift_right,
)
from ..fit.segments import Segmenter, SegmentPolynomials, TargetFunction
from ..fit.target import quantise_values
from ..ir.steps import Floats
from ..lower.transfer import TransferFunction, UnfitError
from .cache import FIT_CACHE, SMALL_WEIGHT, STAGE_WEIGHT
from .observer import report_channel
from .quick_fit import MAX_CORNERS, fit_in_one_pass
from .slots import CurveSlot
from .tables import FilledSlot, compute_negligible_step, make_full_range_coding

ARGUMENT_FRACTION = 0.25  # of the tolerance
QUICK_FIT_FRACTION = 0.7  # of the tolerance, since a quick fit is checked only afterwards
# Of the coefficients' ranges; the second is used after an overflow.
QUICK_FIT_RANGE_FRACTIONS = (1, 0.4)
MAX_QUICK_FIT_COST_RATIO = 2  # to the budget; beyond it, a search replaces the quick fit
PROOF_SLACK_FRACTION = 0.5  # of a curve's budget; a looser proof is faster
MAX_COEFFICIENT_FRACTION = 0.99  # of its range, which leaves a margin for the rounding biases
MAX_BUDGET_DOUBLINGS = 24  # before the fit of a curve fails
MAX_EXACT_BUDGET = 0.125  # a larger budget, as an approximation has, allows a coarser output step
APPROXIMATION_BUDGET_FACTORS = (1, 2, 4)  # for quick fits, before a search of half a second
MAX_PROOF_CUTS = 512  # for an approximation; the proof subdivides further where it needs to
ZERO_SPAN = Span(0, 0)


@FIT_CACHE.memoise(STAGE_WEIGHT)
def fill_curve(
    slot_index: int,
    slot: CurveSlot,
    transfers: tuple[TransferFunction, ...],
    inputs: tuple[SignalCoding, ...],
    sensitivities: Sensitivities,
    outputs: tuple[SignalCoding, ...] | None,
    rounding: float,
    budget: float,
    needs_full_range: bool,
) -> FilledSlot:
    """Return the stage that computes `transfers` in `slot`, within the error `budget` if the slot
    allows it.

    `outputs` is None if the next stage accepts any coding, which must span the whole word if
    `needs_full_range` is true. `rounding` is the output's rounding error that `budget` must cover,
    in words. `slot_index` is part of the cache key, so that two equal curves do not share their
    tables.
    """
    channels = zip(transfers, inputs, sensitivities, outputs or (None,) * 3, strict=True)
    results = []
    for index, channel in enumerate(channels):
        results.append(_fit_channel(slot, *channel, rounding, budget, needs_full_range))
        report_channel(slot_index, slot, index, results[-1][0])
    piecewises, codings, costs = zip(*results, strict=True)
    return FilledSlot(CurveStage(tuple(map(_copy_tables, piecewises))), codings, max(costs))


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _fit_channel(
    slot: CurveSlot,
    transfer: TransferFunction,
    input: SignalCoding,
    sensitivity: Sensitivity,
    output: SignalCoding | None,
    rounding: float,
    budget: float,
    needs_full_range: bool,
) -> tuple[PiecewisePolynomial, SignalCoding, float]:
    """Return the hardware for one channel of `fill_curve`, the coding of its output, and its error
    cost.
    """
    low, high = (min(max(end, sensitivity.low), sensitivity.high) for end in transfer.output_range)
    has_coarse_step = False
    if output is None:
        output = make_full_range_coding(slot.max_output, low, high)
        # The higher coefficients are narrow, so a finer output step than necessary costs segments.
        step = compute_negligible_step(sensitivity) * max(budget / MAX_EXACT_BUDGET, 1)
        if has_coarse_step := slot.segments > 0 and not needs_full_range and step > output.step:
            output = replace(output, step=step)
            sensitivity = get_uniform_sensitivity(
                sensitivity.low, sensitivity.high, sensitivity.max_slope
            )
    exact = ExactCurve(transfer, input, sensitivity)
    if slot.segments:
        piecewise, cost = _fit_segments(slot, exact, output, rounding, budget)
    else:
        piecewise = _build_direct_table(exact, output)
        cost = compute_curve_error_cost(piecewise, exact, output, 0).max_cost
    # The output does not saturate at the top, but its error cost limits the overshoot.
    if has_coarse_step:
        max_word = min(float(output.to_words(high + cost / sensitivity.max_slope)), slot.max_output)
        output = replace(output, span=Span(0, math.ceil(max_word)))
    return piecewise, output, cost


def _copy_tables(piecewise: PiecewisePolynomial) -> PiecewisePolynomial:
    """Return `piecewise` with new table objects, since a table's identity selects its memory and
    each channel needs its own.
    """

    def copy(table: Table) -> Table:
        return Table(table.columns, table.spans)

    segments = piecewise.segments
    if isinstance(segments, SegmentTree):
        segments = SegmentTree(tuple(map(copy, segments.levels)))
    return replace(piecewise, segments=segments, table=copy(piecewise.table))


def _build_direct_table(exact: ExactCurve, output: SignalCoding) -> PiecewisePolynomial:
    """Return a curve that stores the value of `exact` for every input, in the coding `output`."""
    entries = quantise_values(output.to_words(exact.all_outputs), 0).clip(0, output.span.high)
    return PiecewisePolynomial(
        segments=UniformSegments(0, exact.input.span.bits),
        table=Table.from_columns(
            [0 * entries, 0 * entries, entries], [ZERO_SPAN, ZERO_SPAN, output.span]
        ),
        pad_bits=0,
        argument_bits=0,
        guard_bits=0,
        limits=output.span,
    )


def _get_max_coefficients(slot: CurveSlot) -> Floats:
    """Return the largest magnitude that each coefficient of `slot` may have, in output words."""
    return MAX_COEFFICIENT_FRACTION * 2.0 ** (np.array(slot.coefficient_bits) - 1 - slot.guard_bits)


def _compute_columns(
    slot: CurveSlot, output: SignalCoding, fit: SegmentPolynomials
) -> tuple[Ints, Ints, Floats]:
    """Return the shift, the origin and the real coefficients of each segment of `fit`, the last in
    output words.
    """
    shift = compute_normalising_shifts(fit, slot.argument_bits)
    origin = shift_right(fit.starts, shift)
    coefficients = convert_to_hardware_argument(fit, origin, shift, slot.argument_bits)
    coefficients[0] -= output.origin
    return shift, origin, coefficients / output.step


@dataclass(frozen=True)
class _SlotSegmenter(Segmenter):
    """This segmenter also splits a segment whose coefficients or argument would exceed the widths
    of `slot`.
    """

    slot: CurveSlot
    output: SignalCoding

    def fit_segments(self, starts: Ints, ends: Ints | None = None) -> SegmentPolynomials:
        fit = super().fit_segments(starts, ends)
        shift, _, coefficients = _compute_columns(self.slot, self.output, fit)
        overflow = (np.abs(coefficients).T / _get_max_coefficients(self.slot)).max(axis=1)
        argument_excess = fit.compute_argument_error(shift) / (
            ARGUMENT_FRACTION * fit.min_tolerance
        )
        excess = np.where(fit.ends > fit.starts, np.maximum(overflow, argument_excess), 0)
        return replace(fit, normalised_error=np.maximum(fit.normalised_error, excess))


def _fit_segments(
    slot: CurveSlot, exact: ExactCurve, output: SignalCoding, rounding: float, budget: float
) -> tuple[PiecewisePolynomial, float]:
    """Return a piecewise polynomial for `exact` in `slot`, and its error cost.

    The quick fit is tried before a search. If the slot has too few segments for `budget`, the
    budget is doubled until they suffice. Raises `UnfitError` if they never do.
    """
    degree, span = len(slot.coefficient_bits) - 1, exact.input.span
    is_approximation = budget > MAX_EXACT_BUDGET
    reserve = (rounding + compute_horner_error(degree) / 2**slot.guard_bits) * output.step
    # Roundings use at most half of the budget.
    budget = max(budget, 2 * reserve * exact.sensitivity.max_slope)
    # The curve is nearly constant.
    if exact.sensitivity.compute_min_tolerance(budget) < 1.5 * reserve:
        reserve = 0.0
    slack = PROOF_SLACK_FRACTION * budget

    for factor in APPROXIMATION_BUDGET_FACTORS if is_approximation else (1,):
        if result := _fit_segments_quickly(
            slot, exact, output, rounding, factor * budget, reserve, is_approximation
        ):
            return result

    for _ in range(MAX_BUDGET_DOUBLINGS):
        function = TargetFunction(exact, budget)
        segmenter = _SlotSegmenter(function, degree, reserve, 1 - ARGUMENT_FRACTION, slot, output)
        if fit := segmenter.find_nonuniform_segments(slot.segments, minimise_count=False):
            piecewise = _build_piecewise(
                slot, span, output, fit.starts, *_compute_columns(slot, output, fit)
            )
            return piecewise, compute_curve_error_cost(piecewise, exact, output, slack).max_cost
        budget *= 2
    raise UnfitError(f"{slot.segments} segments cannot approximate the curve")


def _fit_segments_quickly(
    slot: CurveSlot,
    exact: ExactCurve,
    output: SignalCoding,
    rounding: float,
    budget: float,
    reserve: float,
    is_approximation: bool,
) -> tuple[PiecewisePolynomial, float] | None:
    """Return the result of `_fit_segments` from one pass, or None if that misses `budget`.

    `reserve` is the part of the tolerance that roundings use.
    """
    # A live grade may share its curve with a cube's shaper, which has a corner at every knot.
    max_corners = slot.segments // 2 if is_approximation else MAX_CORNERS
    tolerance = exact.sensitivity.compute_min_tolerance(budget) - reserve
    max_coefficients = _get_max_coefficients(slot)
    limits = max_coefficients[1:] * output.step
    limits[0] = min(limits[0], ARGUMENT_FRACTION * tolerance * 2.0 ** (slot.argument_bits + 1))
    # For rounding to whole codes.
    rounding_error = (0.5 - rounding) * output.step * exact.sensitivity.max_slope
    for fraction in QUICK_FIT_RANGE_FRACTIONS:
        result = fit_in_one_pass(
            exact, QUICK_FIT_FRACTION * tolerance, fraction * limits, slot.segments, max_corners
        )
        if not result:
            return None
        fit, cuts = result
        columns = _compute_columns(slot, output, fit)
        if (max_coefficients >= np.abs(columns[-1]).T).all():
            piecewise = _build_piecewise(slot, exact.input.span, output, fit.starts, *columns)
            slack = PROOF_SLACK_FRACTION * budget
            cuts = cuts[:: ceil_div(len(cuts), MAX_PROOF_CUTS)] if is_approximation else cuts
            cost = compute_curve_error_cost(piecewise, exact, output, slack, cuts).max_cost
            is_close = cost <= MAX_QUICK_FIT_COST_RATIO * budget + rounding_error
            return (piecewise, cost) if is_close else None
    return None


def _build_piecewise(
    slot: CurveSlot,
    span: Span,
    output: SignalCoding,
    starts: Ints,
    shift: Ints,
    origin: Ints,
    real_coefficients: Floats,
) -> PiecewisePolynomial:
    """Return the hardware for the segments that begin at `starts`, with the widths of `slot`.

    The segments occupy the last rows of the table. No input reads the earlier rows, so they are
    never sent.
    """
    bits = slot.argument_bits
    coefficients = quantise_coefficients(real_coefficients, slot.guard_bits, slot.guard_bits)
    rows = np.maximum(np.arange(len(starts) - slot.segments, len(starts)), 0)
    pad = bits - 1  # makes the shift of a segment with two inputs 0
    columns = np.vstack([shift + pad, origin & ((1 << bits) - 1), coefficients])[:, rows]
    spans = [Span(0, span.bits), Span.from_width(bits)]
    spans += [Span.from_width(width, True) for width in slot.coefficient_bits]
    return PiecewisePolynomial(
        segments=SegmentTree.from_starts(starts[rows], span.high, span),
        table=Table.from_columns(columns, spans),
        pad_bits=pad,
        argument_bits=bits,
        guard_bits=slot.guard_bits,
        limits=output.span,
    )
