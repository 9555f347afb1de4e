"""Makes a user's Verilog measurable, as a design under test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.output import PathLike
from ...gen.compiler.specification import Specification
from ...gen.ir.stimulus import generate_stimulus
from ...hw.datapath.fixed_point import Ints
from ..measure.external import ExternalDesign, Mistake
from ..measure.mistakes import find_mistakes
from ..run.dut import SimulatedDut
from ..run.dut_sources import DutSources

PROBE_PIXELS = 1 << 14


@dataclass(frozen=True, eq=False, kw_only=True)
class DutDesign(ExternalDesign):
    """Verilog with a core's plain ports, which runs in `simulation`."""

    noun = "design"
    simulation: SimulatedDut

    @classmethod
    def from_files(
        cls, specification: Specification, files: Sequence[PathLike], top: str | None
    ) -> "DutDesign":
        """Build the simulator for the module `top` of `files`, and check that it responds."""
        request = specification.request
        if request.wrappers:
            raise InputError(
                f"{format_option('--dut')} needs plain 4:4:4 ports, without {request.wrappers[0]}"
            )
        sources = DutSources.from_files(files, top)
        simulation = SimulatedDut(
            sources, request.input.bits, request.output.bits, request.pixels_per_clock
        )
        simulation.warn_of_undriven_inputs()
        inputs = generate_stimulus(request.input, PROBE_PIXELS)
        outputs = simulation(inputs)
        mistakes = find_mistakes(specification, inputs, outputs)
        if not np.array_equal(simulation(inputs[::-1])[::-1], outputs):
            message = (
                "a pixel's output depends on the pixels before or after it, so its error may not "
                "repeat; check that out_valid and out_data have the same latency"
            )
            mistakes.append(Mistake("order_dependent", message))
        return cls(
            **vars(specification),
            name=sources.top,
            files=sources.files,
            mistakes=tuple(mistakes),
            simulation=simulation,
        )

    def model(self, codes: Ints) -> Ints:
        return self.simulation(codes)

    @property
    def latency(self) -> int | None:
        return self.simulation.latency_range and self.simulation.latency_range[1]

    @property
    def digest(self) -> str:
        return self.simulation.sources.digest

    def to_json(self) -> dict[str, Any]:
        latency_range = self.simulation.latency_range
        return {"dut": {"top": self.name, "min_latency": latency_range and latency_range[0]}}
