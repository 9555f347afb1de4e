"""Assembles fitted stages into a `Design`, and checks its resources against the device."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.core.plan import Plan
from ...hw.datapath.fabric import ResourceOverflow, Resources
from ...hw.datapath.fixed_point import Ints
from ...hw.stages.half import FromHalfStage, ToHalfStage
from ..bound.analysis import ErrorAnalysis
from ..fit.exceptions import fit_exceptions
from ..fit.formula.multipliers import assign_multipliers
from ..fit.planner import Planner
from ..fit.target import FittedStage, FixedPointFormat
from ..ir.ports import HalfPort, IntPort
from ..ir.processlist import ProcessList
from .design import Design
from .request import CompileRequest

# The fractions of a device that a core with formulas may use. Its LUT and flip-flop counts are
# rough estimates, and the placer needs a margin.
MAX_LOGIC_FRACTION, MAX_MULTIPLIER_FRACTION = 0.75, 0.95
# Reserves the multipliers for formulas, instead of constant products.
PROHIBITIVE_MULTIPLIER_COST = 1e6


def plan_stages(look: ProcessList, request: CompileRequest, planner: Planner) -> Design:
    """Return a design with the cheapest stages that `planner` finds, whether or not it fits the
    device.

    `request.widths` overrides the planned widths. Formulas get the multipliers that remain.
    """
    stages = planner.find_cheapest_stages(request.fast)
    if request.widths:
        has_half_input = isinstance(request.input, HalfPort)
        _check_widths(request, has_half_input, stages)
        widths = {
            number - 1 - has_half_input: stage_widths
            for number, stage_widths in request.widths.items()
        }
        stages = planner.override_widths(stages, widths)
    if any(fitted.stage.is_formula for fitted in stages):
        fabric = replace(request.fabric, multiplier_cost_weight=PROHIBITIVE_MULTIPLIER_COST)
        stages = assign_multipliers(stages, _count_free_multipliers(request, stages))
        request = replace(request, fabric=fabric)
    return assemble_design(look, request, planner.analysis, stages)


def assemble_design(
    look: ProcessList,
    request: CompileRequest,
    analysis: ErrorAnalysis,
    stages: Sequence[FittedStage],
    writable: bool = False,
) -> Design:
    """Return the `Design` for `stages`, with a conversion stage added for each half-float port.

    The errors of `stages` are in the unit of `analysis`, and those of the design are in the unit of
    its output port. With `writable`, the tables can be written at run time.
    """
    budget = analysis.compute_error_budget(fitted.error for fitted in stages)
    stages = [replace(fitted, error=fitted.error * analysis.budget_unit) for fitted in stages]
    half_formats = (FixedPointFormat(HalfPort().span, 0),) * 3
    if isinstance(request.input, HalfPort):
        stages = [
            FittedStage(FromHalfStage(), half_formats, stages[0].inputs, 0, Resources()),
            *stages,
        ]
    if isinstance(request.output, HalfPort):
        fixed_formats = stages[-1].outputs
        half_encoder = ToHalfStage(tuple(x.frac_bits for x in fixed_formats))
        stages = [*stages, FittedStage(half_encoder, fixed_formats, half_formats, 0, Resources())]
    return Design(look, request, _build_plan(request, stages, writable), budget, tuple(stages))


def replace_stages(design: Design, stages: Sequence[FittedStage]) -> Design:
    """Return a copy of `design` in which `stages` replace those of the design and of its plan."""
    plan = replace(design.plan, stages=tuple(fitted.stage for fitted in stages))
    return replace(design, plan=plan, stages=tuple(stages))


def add_exceptions(design: Design, codes: Ints) -> Design:
    """Return `design` with a final exception table that rounds the input `codes` correctly.

    The table also keeps the entries that the design already had.
    """
    codes = np.unique(np.vstack([design.exceptions, codes]), axis=0)
    if not len(codes):
        return design
    outputs, port = design.output.encode_finite(design.reference(codes)), design.output
    stages = [fitted for fitted in design.stages if not len(fitted.stage.exception_inputs)]
    stage = fit_exceptions(codes, outputs, design.input.span)
    formats = (FixedPointFormat(port.span, 0),) * 3
    return replace_stages(
        design, [*stages, FittedStage(stage, stages[-1].outputs, formats, 0, Resources())]
    )


def _build_plan(
    request: CompileRequest, stages: Sequence[FittedStage], writable: bool = False
) -> Plan:
    """Return the `Plan` of `stages`, with the ports, lanes and device of `request`."""
    return Plan(
        tuple(fitted.stage for fitted in stages),
        request.input.span,
        request.output.span,
        request.pixels_per_clock,
        request.user_bits,
        request.fabric,
        writable,
    )


def find_resource_overflows(
    design: Design,
    reserved_resources: Resources = Resources(),  # noqa: B008 (frozen)
) -> list[ResourceOverflow]:
    """Return the resources for which `design` plus `reserved_resources` exceeds the device's
    capacity.

    The list is also empty if the design fits with other storage for its delay lines, as
    `schedule_registers` may choose: registers instead of LUT RAM, or the free block RAM.
    """
    overflows, plan = _compare_with_capacity(design, reserved_resources), design.plan
    if (capacity := plan.fabric.capacity) and any(x.resource == "luts" for x in overflows):
        free_brams = max(capacity.brams - (design.resources + reserved_resources).brams, 0)
        for timing in (
            replace(plan.timing, use_lut_ram=False),
            replace(plan.timing, max_delay_brams=plan.timing.max_delay_brams or free_brams),
        ):
            alternative = replace(design, plan=replace(plan, timing=timing))
            if not _compare_with_capacity(alternative, reserved_resources):
                return []
    return overflows


def _compare_with_capacity(design: Design, reserved_resources: Resources) -> list[ResourceOverflow]:
    """Return the resources that `design` plus `reserved_resources` overflows, with its plan
    unchanged.

    A design with formulas may use only `MAX_LOGIC_FRACTION` of the LUTs and flip-flops.
    """
    fabric, stages, used = (
        design.plan.fabric,
        design.plan.stages,
        design.resources + reserved_resources,
    )
    if (capacity := fabric.capacity) and any(stage.is_formula for stage in stages):
        luts, ffs = (int(MAX_LOGIC_FRACTION * count) for count in (capacity.luts, capacity.ffs))
        formula_capacity = replace(capacity, luts=luts, ffs=ffs)
        name = f"the share of {fabric.name} that formulas may take"
        logic_overflows = replace(fabric, name=name, capacity=formula_capacity).find_overflows(used)
        return fabric.find_overflows(replace(used, luts=0, ffs=0)) or logic_overflows
    # A compressed cube consists mostly of flip-flops, so their estimated count must fit too.
    has_compressed_cube = any(stage.is_compressed for stage in stages)
    return fabric.find_overflows(used if has_compressed_cube else used.without_ffs)


def _count_free_multipliers(request: CompileRequest, stages: Sequence[FittedStage]) -> float:
    """Return the number of multipliers that remain for the formulas of each lane.

    Matrix stages are not counted, since they can use adders. Without a device, the result is
    infinite.
    """
    if not (capacity := request.fabric.capacity):
        return math.inf
    used = [fitted.resources for fitted in stages if not fitted.stage.has_only_constant_products]
    used += [wrapper.estimate_resources(_build_plan(request, [])) for wrapper in request.wrappers]
    free_count = int(MAX_MULTIPLIER_FRACTION * capacity.multipliers) - sum(
        fitted.multipliers for fitted in used
    )
    return free_count // request.pixels_per_clock


def _check_widths(
    request: CompileRequest, has_half_input: bool, stages: Sequence[FittedStage]
) -> None:
    """Raise `InputError` if `request.widths` has a stage, a name or a value that cannot be set."""
    first_number = 1 + has_half_input
    for number, widths in request.widths.items():
        if not first_number <= number < first_number + len(stages):
            raise InputError(
                f"{format_option('--width')}: there is no stage {number} with widths to set; "
                f"choose from {first_number} to {first_number + len(stages) - 1}"
            )
        stage = stages[number - first_number].stage
        settable = list(stage.adjustable_widths)
        if number == first_number + len(stages) - 1 and isinstance(request.output, IntPort):
            settable.remove("output")  # --out-bits sets this width
        for name, bits in vars(widths).items():
            if bits is not None and name not in settable:
                raise InputError(
                    f"{format_option('--width')}: stage {number} ({stage.kind}: {stage}) has no "
                    f"{name} width to set; it has: {', '.join(settable) or 'none'}"
                )
            if bits is not None and not 2 <= bits <= 48:
                raise InputError(
                    f"{format_option('--width')}: {number}.{name} must be from 2 to 48 bits, not "
                    f"{bits}"
                )
