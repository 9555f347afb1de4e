"""Fits the live stages before a box's fixed core, and states the error of the whole chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...base.errors import InfeasibleError, InputError
from ...hw.box.fixed_core import FixedCoreStage
from ...hw.core.plan import Plan
from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.datapath.pipeline import Pipeline
from ...hw.datapath.table import Table
from ...hw.datapath.wire import Wire
from ...hw.stages.stage import Stage
from ..compiler.assemble import replace_stages
from ..compiler.design import Design
from ..fit.target import FittedStage, FixedPointFormat
from ..ir.nodes import Node
from ..ir.ports import IntPort, Port
from ..ir.processlist import ProcessList
from ..lower.resample import has_inverse_cube
from .fit import (
    BoxFitter,
    fit_box,
)
from .fixed_error import FixedBoxFit, LiveStages
from .parts import is_output_within, prepend_input_clamp
from .result import BoxFit
from .shape import BoxShape

SLOPE_FRACTIONS = 2.0**-3, 2.0**-9, 2.0**-15, 2.0**-21  # of the fixed look's steepest slope


@dataclass(frozen=True, eq=False)
class OpaqueCoreStage(Stage):
    """Represents a fixed core whose stages the host does not know. Its model is the exact `look`,
    rounded.
    """

    look: ProcessList
    input: Port
    output: Port

    kind = "Compiled in the box"

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        return list(
            self.output.encode_finite(self.look(self.input.decode(np.stack(rgb, axis=-1)))).T
        )

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        raise InputError("a loaded look has no hardware for the fixed part; use `compile_box`")

    @property
    def tables(self) -> list[Table]:
        return []

    def __str__(self) -> str:
        return "the look itself"


class _HostDesign(Design):
    """This design ends in an `OpaqueCoreStage`, so it is printed without resource counts."""

    def __str__(self) -> str:
        return "\n".join(f"{k:3}. {fitted.title}" for k, fitted in enumerate(self.stages, 1))

    __repr__ = __str__


@lru_cache(4)
def _get_clamped_look(nodes: tuple[Node, ...], port: IntPort) -> ProcessList:
    """Return `nodes` after a clamp to `port`. Grades share the result, so its formulas are built
    only once.
    """
    return prepend_input_clamp(ProcessList(nodes), port)


@np.errstate(all="ignore")
def fit_before_fixed_look(
    look: ProcessList, shape: BoxShape, bound: float, bypass: bool = False, is_live: bool = False
) -> BoxFit:
    """Fit `look`, which must end in the fixed look of `shape`, and return the fit of the whole
    chain.

    With `bypass`, the fixed core is bypassed and all of `look` goes into the live stages. With
    `is_live`, a grade before formulas gets shorter tables, which are faster to send. Raises
    `FitError` if the chain does not end in the fixed look, or its live part cannot be fitted.
    """
    fixed = shape.fixed
    assert fixed
    head, tail = (look, ProcessList()) if bypass else fixed.split_look(look)
    core_port = fixed.port.make_bypass_port(shape.output) if bypass else fixed.port
    # The error of a core's invisible outliers must not make the live stages seek a smaller one.
    live_bound = max(bound, core_port.default_bound) if fixed.outliers else bound
    may_scale_grade = is_live and not (bypass or fixed.proved)
    live_fit = _fit_live_stages(
        head, shape.replace_output_port(core_port), live_bound, may_scale_grade
    )
    notes = live_fit.design.notes
    if fixed.saturates and not bypass:
        tail = _get_clamped_look(tail.nodes, core_port)
    elif not (bypass or is_output_within(head, shape.input, core_port)):
        notes += (
            f"the fixed look takes only values from {core_port.low:g} to {core_port.high:g}, "
            "which a grade that clamps keeps to",
        )
    design = replace(
        _append_opaque_core(live_fit.design, tail, shape.output, bypass),
        look=replace(look, nodes=(*head.nodes, *tail.nodes)),
        notes=notes,
    )
    is_within_budget = live_fit.error <= core_port.default_bound
    live = LiveStages(
        live_fit.design, head, tail, core_port, shape.output, bool(notes), is_within_budget
    )
    parts = live, None if bypass else fixed
    if (bypass or fixed.proved) and not (live_fit.sampled or notes):
        return FixedBoxFit(design, live_fit.error, False, *parts)
    error = core_port.error + live.find_maximum(live.compute_errors)
    return FixedBoxFit(design.set_sampled_error(error), error, True, *parts)


def _fit_live_stages(
    look: ProcessList, shape: BoxShape, bound: float, may_scale_grade: bool
) -> BoxFit:
    """Return the fit of `look` to the slots of `shape`, which end at the fixed core's port.

    A low power can leave the analysis no budget. The tables are then fitted for a smaller slope of
    the fixed look, and the fit's error is infinite, for unknown.
    """
    fitter, core_port = BoxFitter.from_bound(look, shape, bound), shape.output_override
    if has_inverse_cube(look) or not (core_port and any(fitter.iter_exact_candidates())):
        return fit_box(look, shape, bound)
    if may_scale_grade and (fit := replace(fitter, may_scale_grade=True).find_exact_fit()):
        return fit
    if fit := fitter.find_exact_fit():
        return fit
    for fraction in SLOPE_FRACTIONS:
        relaxed_shape = shape.replace_output_port(
            replace(core_port, slope=core_port.slope * fraction)
        )
        if fit := BoxFitter.from_bound(look, relaxed_shape, bound).find_exact_fit():
            return BoxFit(fit.design, math.inf, True)
    raise InfeasibleError(
        f"{fitter.message_prefix}what comes before the fixed look is too wide or too steep for "
        "the box",
        ["a grade that clamps, or has a higher power, may fit"],
    )


def _append_opaque_core(
    live_design: Design, look: ProcessList, output: Port, bypass: bool
) -> Design:
    """Return `live_design` with a final stage that computes the fixed `look`, or bypasses it."""
    core = Plan(
        (OpaqueCoreStage(look, live_design.output, output),), live_design.output.span, output.span
    )
    core_stage = FittedStage(
        stage=FixedCoreStage(core, Table.from_columns(int(bypass), [Span(0, 1)])),
        inputs=live_design.stages[-1].outputs,
        outputs=(FixedPointFormat(output.span, 0),) * 3,
        error=live_design.output.convert_distance_to_error(0),
        resources=Resources(),
    )
    plan = replace(
        live_design.plan, stages=(*live_design.plan.stages, core_stage.stage), output=output.span
    )
    request = replace(live_design.request, output=output)
    return _HostDesign(
        live_design.look, request, plan, live_design.error_budget, (*live_design.stages, core_stage)
    )


def insert_core_plan(design: Design, core: Plan | None) -> Design:
    """Return `design` with its opaque core replaced by the box's real `core`, so that its model is
    bit-exact.

    Return `design` unchanged if `core` is None or the design has no fixed core.
    """
    *live_stages, last_stage = design.stages
    if core is None or not isinstance(last_stage.stage, FixedCoreStage):
        return design
    last_stage = replace(last_stage, stage=replace(last_stage.stage, core=core))
    return replace_stages(Design(**vars(design)), [*live_stages, last_stage])
