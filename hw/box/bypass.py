"""The path that pixels take while a box's single-bank tables are written."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring

from ..core.core import Core, delay_signal
from ..core.plan import Plan
from ..datapath.cells import Cells
from ..datapath.delay_lines import DelayLine, StandaloneDelayLine
from ..datapath.fabric import Resources
from ..stages.stage import Stage


@dataclass(frozen=True)
class BypassPlan:
    """A writable `core`, and beside it the constant `stages` that convert its input codes to its
    output codes. Without `stages`, the codes are copied.
    """

    core: Plan
    stages: tuple[Stage, ...]

    @cached_property
    def converter(self) -> Plan:
        """The plan of `stages`. Its user bit is high for the words that bypass `core`."""
        timing = replace(self.core.timing, max_delay_brams=0)
        return replace(self.core, stages=self.stages, user_bits=1, writable=False, timing=timing)

    @property
    def latency(self) -> int:
        """The cycles from input to output: those of the longer path, and one for the selection."""
        return max(self.core.latency, self.converter.latency + 1) + 1

    def build_delay_line(self) -> StandaloneDelayLine:
        """Return a new delay line for the input codes, which aligns `converter` with `core`."""
        plan = self.converter
        bits, cycle_count = 3 * plan.pixels_per_clock * plan.input.bits, self.delay_cycles
        return StandaloneDelayLine(DelayLine("bypass", bits, cycle_count), plan.fabric, plan.timing)

    @property
    def delay_cycles(self) -> int:
        """The cycles by which the input of `converter` is delayed, at least 1."""
        return self.latency - 1 - self.converter.latency

    @property
    def resources(self) -> Resources:
        """The resources that the bypass adds to `core`."""
        bits = 3 * self.core.pixels_per_clock * self.core.output.bits
        selection = Resources(luts=bits, ffs=bits + self.latency)
        return self.converter.resources + self.build_delay_line().resources + selection


class BypassedCore(wiring.Component):
    """A writable core with a bypass. It has the members of `Core`, and one more.

    Members
    -------
    bypass
        High if the word that entered in the previous cycle is to bypass the core.
    """

    in_data: Signal
    out_data: Signal
    bypass: Signal

    def __init__(self, plan: BypassPlan, cells: Cells) -> None:
        self._plan, self._cells, self._core = plan, cells, Core(plan.core, cells=cells)
        self.latency = plan.latency
        super().__init__(dict(self._core.signature.members) | {"bypass": wiring.In(1)})

    def elaborate(self, platform: object) -> Module:
        m, plan = Module(), self._plan
        core: Any = self._core
        m.submodules.slots = core
        m.submodules.converter = converter = Core(plan.converter, cells=self._cells)
        for name in "in_valid", "in_data", "in_user", "bus", "flip":
            m.d.comb += getattr(core, name).eq(getattr(self, name))
        codes = plan.build_delay_line().build_delay(m, self.in_data, self._cells)
        m.d.comb += [
            converter.in_data.eq(codes),
            converter.in_user.eq(delay_signal(m, self.bypass, plan.delay_cycles - 1, "bypass")),
        ]
        cycle_count = self.latency - core.latency
        graded = delay_signal(m, core.out_data, cycle_count - 1, "graded")
        outputs = {
            "out_data": delay_signal(
                m, Mux(converter.out_user, converter.out_data, graded), 1, "selected"
            ),
            "out_valid": delay_signal(m, core.out_valid, cycle_count, "valid", reset=True),
            "out_user": delay_signal(m, core.out_user, cycle_count, "user"),
        }
        m.d.comb += [getattr(self, name).eq(value) for name, value in outputs.items()]
        return m
