"""A cocotb bench for a core that lutloom made. Run it with `pytest`.

SIM selects the simulator, verilator or icarus. WAVES=1 writes waveforms to waves/. As test_NAME.py,
it reads NAME.bench.json, NAME.inputs.txt and NAME.outputs.txt from its own directory.
"""

from collections.abc import Iterator
from typing import Any

import cocotb
import pytest
from cocotb_tools.runner import Runner

from .checker import TraceChecker
from .files import NAME, read_setup, read_transfers
from .player import PLAYER_MODULE, Player
from .runner import open_runner, run_case


class CoreBench:
    """Drives the design with the vectors, and checks its outputs.

    With `short`, only the first part of the vectors is used.
    """

    def __init__(self, short: bool = False) -> None:
        self.setup = setup = read_setup()
        input_count, output_count = setup["transfers"]
        self.counts = setup["short" if short else "transfers"]
        # The player's ports must hold every input, even if a run sends only the first ones.
        self.inputs = read_transfers("inputs", input_count, input_count)
        self.outputs = read_transfers("outputs", output_count, self.counts[1])
        constant_ports = {
            port: ("input", max(value.bit_length(), 1))
            for port, value in setup["constants"].items()
        }
        self.player = Player(setup, self.inputs, self.outputs, constant_ports)
        self.user_history: dict[str, list[str]] = {"in_user": [], "out_user": []}

    def start_design(self, dut: Any) -> None:
        """Drive the constant ports, and start the clock."""
        for port, value in self.setup["constants"].items():
            dut[port].value = value
        self.player.start_clock(dut)

    async def run_vectors(
        self,
        dut: Any,
        gap_probability: float = 0,
        stall_probability: float = 0,
        stop_after: int | None = None,
    ) -> None:
        """Reset the design, send the inputs, and check every output and any fixed latency.

        If `stop_after` is set, return as soon as that many inputs have been accepted.
        """
        setup = self.setup
        await self.player.start_run(
            dut, self.counts, gap_probability, stall_probability, stop_after
        )
        trace = await self.player.read_trace(dut)
        checker = TraceChecker(setup, self.inputs, self.outputs, trace)
        checker.check_handshakes()
        checker.check_values()
        has_pauses = gap_probability or stall_probability
        if setup["latency"] and not (setup["output"]["ready"] and has_pauses):
            checker.check_latency()
        if len(checker.accept_cycles) != stop_after:
            checker.check_completion()
        if setup["user_bits"]:  # They pass on every cycle, even during a reset.
            sent, received = (self.user_history[port] for port in ("in_user", "out_user"))
            sent += trace["in_user"]
            received += trace["out_user"]
            delayed = received[setup["latency"] or 0 :]
            assert delayed == sent[: len(delayed)], "out_user does not follow in_user"


@cocotb.test()
async def full_rate(dut: Any) -> None:
    """Send every vector, as fast as the design accepts them."""
    bench = CoreBench()
    bench.start_design(dut)
    await bench.run_vectors(dut)


@cocotb.test()
async def pauses(dut: Any) -> None:
    """Send vectors with gaps at the source and, if there is back-pressure, stalls at the sink."""
    bench = CoreBench(short=True)
    bench.start_design(dut)
    await bench.run_vectors(dut, gap_probability=0.3, stall_probability=0.4)


@cocotb.test()
async def reset(dut: Any) -> None:
    """Check that a reset in mid-frame discards all transfers in flight."""
    bench = CoreBench(short=True)
    bench.start_design(dut)
    await bench.run_vectors(dut, stall_probability=0.5, stop_after=(bench.counts[0] // 4) | 1)
    await bench.run_vectors(dut)


# The rest runs in pytest, which starts the simulator on the tests above.


@pytest.fixture(scope="module")
def runner(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Runner]:
    """Build the design once for all cases."""
    verilog = CoreBench(short=True).player.generate_verilog()
    with open_runner(tmp_path_factory.mktemp(NAME), PLAYER_MODULE, verilog) as built_runner:
        yield built_runner


@pytest.mark.parametrize("case", ["full_rate", "pauses", "reset"])
def test_core(runner: Runner, case: str) -> None:
    run_case(runner, case)
