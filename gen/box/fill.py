"""Turns sections into stages whose forms and widths are fixed by a box's slots."""

from collections.abc import Iterator

from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Span
from ..bound.analysis import ErrorAnalysis
from ..bound.coarse import get_uniform_sensitivity
from ..bound.coding import SignalCoding
from ..bound.sensitivity import Sensitivity
from ..fit.target import FittedStage, FixedPointFormat
from ..lower.sections import CubeSection, CurveSection, MatrixSection
from .curves import fill_curve
from .grouping import contains_grade
from .shape import BoxShape
from .slots import CubeSlot, CurveSlot, MatrixSlot
from .tables import fill_cube, fill_matrix

CONSTANT_SLOT_RISE = 2.0**28  # in budgets, over a signal's range; about a curve's best accuracy


def _make_constant_sensitivity(sensitivity: Sensitivity) -> Sensitivity:
    """Return a uniform sensitivity on the range of `sensitivity`, whose slope no grade changes."""
    low, high = sensitivity.low, sensitivity.high
    return get_uniform_sensitivity(low, high, CONSTANT_SLOT_RISE / (high - low or 1))


def fill_slots(
    analysis: ErrorAnalysis,
    shape: BoxShape,
    curve_budget: float,
    grade_budget: float = 0,
    may_scale_grade: bool = False,
) -> Iterator[FittedStage]:
    """Yield a fitted stage for each slot of `shape`, from the section of `analysis` with the same
    index.

    `curve_budget` is the fraction of the error budget that each curve may use. A grade's curve
    may use `grade_budget`, unless it also gives the box's output. The slots before it are then
    fitted in the same way for every grade. With `may_scale_grade`, it need not fill its output word
    before a last matrix, which saves segments but may overflow the gains.
    """
    inputs, spans = (SignalCoding(shape.input.span, 1.0),) * 3, shape.slot_input_spans
    grade_indices = (k for k, x in enumerate(analysis.sections) if contains_grade(x.sources))
    constant_slot_count = next(grade_indices, 0) if grade_budget else 0
    for index, slot in enumerate(shape.slots):
        next_slot = next(iter(shape.slots[index + 1 :]), None)
        section, sensitivities, span = (
            analysis.sections[index],
            analysis.sensitivities[index],
            spans[index],
        )
        cost_ratio = 1.0  # of the true sensitivities to those that the slot is fitted for
        if index < constant_slot_count:
            constants = tuple(map(_make_constant_sensitivity, sensitivities))
            pairs = zip(sensitivities, constants, strict=True)
            cost_ratio, sensitivities = max(x.max_slope / y.max_slope for x, y in pairs), constants
        outputs = None  # the slot chooses, except for output codes and lattice positions
        if next_slot is None or isinstance(next_slot, CubeSlot):
            frac_bits = 0 if next_slot is None else next_slot.frac_bits
            outputs = (SignalCoding(Span(0, slot.max_output), 2.0**-frac_bits),) * 3
        match slot, section:
            case CurveSlot(), CurveSection():
                full_span_inputs = tuple(SignalCoding(span, x.step, x.origin) for x in inputs)
                is_grade = next_slot is not None and contains_grade(section.sources)
                rounding = 0.5 if next_slot else 0.0
                # A matrix's gains are small, so unless a curve follows it, it needs a full word.
                next_kinds = [x.kind for x in shape.slots[index + 1 : index + 3]]
                needs_full_range = next_kinds != ["matrix", "curve"] and not (
                    may_scale_grade and is_grade and next_kinds == ["matrix"]
                )
                filled = fill_curve(
                    index,
                    slot,
                    section.channels,
                    full_span_inputs,
                    sensitivities,
                    outputs,
                    rounding,
                    max(curve_budget, grade_budget * is_grade),
                    needs_full_range,
                )
            case MatrixSlot(), MatrixSection():
                filled = fill_matrix(
                    index, slot, section, span, inputs, sensitivities, outputs, grade_budget > 0
                )
            case CubeSlot(), CubeSection():
                filled = fill_cube(slot, section.lattice, sensitivities)
            case _:
                raise AssertionError(slot)
        inputs = filled.outputs
        yield FittedStage(
            stage=filled.stage,
            inputs=(FixedPointFormat(span, 0),) * 3,
            outputs=(FixedPointFormat(Span(0, slot.max_output), 0),) * 3,
            error=max(cost_ratio * filled.error - analysis.get_final_rounding_error(index), 0.0),
            resources=Resources(),
            sources=section.sources,
        )
