"""Gives a fitted box its lanes, its wrappers and its bypass."""

from dataclasses import dataclass, field, replace

from ...hw.core.plan import Plan
from ...hw.datapath.fabric import Fabric
from ...hw.raw.settings import FrontEndSettings
from ...hw.stages.stage import Stage
from ..compiler.clocking import MAX_LOGIC_UTILISATION
from ..compiler.driver import compile_stages
from ..compiler.request import CompileRequest
from ..compiler.wrapper import CoreWrapper
from ..ir.processlist import ProcessList
from .build import POWER_UP_CLIP, BoxDesign
from .clip import prepend_clip_conversion
from .contents import build_contents
from .result import BoxFit
from .shape import BoxShape

ADDER_OPERAND_BITS = (8, 10, 12)  # tried in turn; wider products cost too many LUTs


@dataclass(frozen=True)
class BoxVideoPath:
    """Holds the properties of a box's pixel path that no table depends on.

    `conversion` is what a single-bank box applies in bypass, to get from its input signal to its
    output signal.
    """

    pixels_per_clock: int = 1
    user_bits: int = CompileRequest.user_bits
    wrappers: tuple[CoreWrapper, ...] = ()
    conversion: ProcessList = field(default_factory=ProcessList)

    def assemble_design(
        self, shape: BoxShape, fit: BoxFit, settings: FrontEndSettings | None
    ) -> BoxDesign:
        """Return the box of `shape` with this pixel path, which powers up with `fit` and
        `settings`.
        """
        ports = {"pixels_per_clock": self.pixels_per_clock, "user_bits": self.user_bits}
        plan = replace(fit.design.plan, **ports)
        if shape.has_signal_matrix:
            plan = _limit_multipliers(plan)
        request = replace(fit.design.request, wrappers=self.wrappers, **ports)
        contents = build_contents(shape, plan, settings)
        if shape.single_bank:
            contents = replace(contents, bypass_stages=self._compile_bypass(shape, plan.fabric))
        design = replace(fit.design, plan=plan, request=request)
        return BoxDesign(shape, replace(fit, design=design), contents)

    def _compile_bypass(self, shape: BoxShape, fabric: Fabric) -> tuple[Stage, ...]:
        """Return the stages of the bypass, which are none if both ports have the same codes."""
        clip = POWER_UP_CLIP.overridden(packing=shape.raw.packing) if shape.raw else None
        look, _ = prepend_clip_conversion(shape, self.conversion, clip)
        if not look.nodes and shape.in_bits == shape.out_bits:
            return ()
        request = CompileRequest(
            shape.input,
            shape.output,
            shape.output.default_bound,
            replace(fabric, capacity=None),
            self.pixels_per_clock,
        )
        return compile_stages(look, request).plan.stages


def _limit_multipliers(plan: Plan) -> Plan:
    """Return `plan` with its narrowest products built from adders, if only that makes it fit the
    device. The model does not change.
    """
    capacity = plan.fabric.capacity
    if not capacity or plan.resources.multipliers <= capacity.multipliers:
        return plan
    for operand_bits in ADDER_OPERAND_BITS if plan.resources.brams <= capacity.brams else ():
        limited = replace(plan, fabric=replace(plan.fabric, max_adder_operand_bits=operand_bits))
        if limited.resources.luts > MAX_LOGIC_UTILISATION * capacity.luts:
            break
        if limited.resources.multipliers <= capacity.multipliers:
            return limited
    return plan
