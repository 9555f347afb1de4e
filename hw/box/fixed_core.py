"""The last stage of a box with a fixed look: a complete core, with a bypass that is writable at run
time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..core.plan import Plan
from ..datapath.fixed_point import Ints
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from ..stages.stage import Stage


@dataclass(frozen=True, eq=False)
class FixedCoreStage(Stage):
    """Outputs the result of `core` or, while the entry of `bypass` is 1, the top bits of its own
    input.

    No table of `core` is on the write bus. None of its stages may read the input codes, because a
    live grade has changed the pixel since the input.
    """

    core: Plan
    bypass: Table

    kind = "Fixed look"

    def __post_init__(self) -> None:
        assert not any(stage.reads_input for stage in self.core.stages)

    @property
    def _dropped_bits(self) -> int:
        """Return the number of low input bits that the bypass discards."""
        return self.core.input.bits - self.core.output.bits

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        if self.bypass.columns.item():
            return [x >> self._dropped_bits for x in rgb]
        for stage in self.core.stages:
            rgb = stage.model(rgb)
        return list(rgb)

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        results, fabric = rgb, self.core.fabric
        # The core's limit is for all lanes together, and this is one lane.
        multiplier_count = fabric.max_stage_multipliers / self.core.pixels_per_clock
        fabric = replace(fabric, max_stage_multipliers=multiplier_count)
        for stage in self.core.stages:
            p.begin_stage(fabric)
            results = p.align_wires(stage.build(p, results))
        bypassed = p.read_scalar(self.bypass)
        return [
            p.add_mux(bypassed, [y, x >> self._dropped_bits], "output", long_route=True)
            for x, y in zip(rgb, results, strict=True)
        ]

    @property
    def tables(self) -> list[Table]:
        return [self.bypass]

    def __str__(self) -> str:
        return ", ".join(stage.kind for stage in self.core.stages) + "; and a bypass"
