"""Streams pixels through a simulated core."""

import numpy as np

from ...base.errors import LutloomError
from ...gen.compiler.design import Design
from ...gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from ...hw.core.plan import Plan
from ...hw.datapath.fixed_point import Ints
from .verilator import Simulator, pack_fields, unpack_fields


class MismatchError(LutloomError):
    """The simulated hardware differs from its model, which is a bug in lutloom."""


class SimulatedCore:
    """A core's Verilog as a function from input codes to output codes."""

    def __init__(self, simulator: Simulator, plan: Plan, latency: int | None = None) -> None:
        self.simulator, self.plan, self.latency = simulator, plan, latency or plan.latency

    @classmethod
    def from_design(cls, design: Design, optimise: bool = True) -> "SimulatedCore":
        """Build the simulator for the core of `design`, without the design's wrappers."""
        sources = {"core.v": generate_core_verilog(design.without_wrappers)}
        return cls(Simulator(sources, DEFAULT_CORE_NAME, optimise=optimise), design.plan)

    def __call__(self, codes: Ints) -> Ints:
        """Return the output codes for `codes` of shape `(n, 3)`, which enter on consecutive cycles.

        Raise `MismatchError` if `out_valid` does not follow `in_valid` by exactly `latency` cycles.
        """
        plan, lanes, latency = self.plan, self.plan.pixels_per_clock, self.latency
        word_count = -(-len(codes) // lanes)
        padded = np.zeros(((word_count + latency) * lanes, 3), np.int64)
        padded[: len(codes)] = codes
        valid = np.arange(word_count + latency) < word_count
        data = pack_fields(padded.reshape(-1, 3 * lanes), plan.input.bits)
        outputs = self.simulator.run(len(valid), rst=0, in_valid=valid, in_data=data)
        if not np.array_equal(outputs["out_valid"], np.roll(valid, latency)):
            raise MismatchError(f"out_valid does not follow in_valid by {latency} cycles")
        fields = unpack_fields(outputs["out_data"][latency:], 3 * lanes, plan.output.bits)
        return fields.reshape(-1, 3)[: len(codes)]


def require_equal_outputs(codes: Ints, simulated: Ints, modelled: Ints) -> None:
    """Raise `MismatchError` at the first of `codes` for which `simulated` and `modelled` differ."""
    if not np.array_equal(simulated, modelled):
        index = int(np.argmax((simulated != modelled).any(axis=1)))
        raise MismatchError(
            f"for the input {codes[index].tolist()} the Verilog gives {simulated[index].tolist()} "
            f"and the model {modelled[index].tolist()}; this is a bug in lutloom"
        )
