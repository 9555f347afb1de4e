"""A cocotb bench for a live box that lutloom made. Run it with `pytest`.

SIM selects the simulator, verilator or icarus. WAVES=1 writes waveforms to waves/. As test_NAME.py,
it reads NAME.bench.json, NAME.inputs.txt, NAME.outputs.txt and the load files from its own
directory. NAME.md describes the tests.
"""

import random
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cocotb
import pytest
from cocotb.clock import Clock
from cocotb.simtime import get_sim_time
from cocotb.triggers import FallingEdge, First, RisingEdge, Timer, ValueChange
from cocotb_tools.runner import Runner

from .box_checker import FrameChecker, Switch
from .box_harness import HARNESS_MODULE, find_uart_receiver, generate_harness
from .box_links import (
    STATUS_BUSY,
    STATUS_OPEN,
    VIDEO_PERIOD_PS,
    AxiLink,
    UartLink,
    Upload,
    read_uploads,
)
from .files import BENCH_DIRECTORY, NAME, Columns, read_setup, read_transfers
from .runner import open_runner, run_case

BYPASS_TABLE, STATUS_BYPASS = 255, 8
# Unrelated to the video's period: slightly faster, much slower, nearly equal and much faster.
CONTROL_PERIODS_PS = 7_318, 47_114, 10_006, 1_934
# The rates of gaps at the source and of stalls at the sink, in 256ths.
PAUSE_RATES = (40, 50), (0, 0), (128, 0), (0, 128)
LOAD_BLANKING_CYCLES = 1500  # between frames during long writes, since idle cycles simulate faster
SWITCH_TIMEOUT_FRAMES = 20
POLL_CYCLES = 200  # This is less than the loop, and less than a long frame.
LONG_BENCH_BYTES = 30_000  # With a larger load file, optimising the simulator saves time.
FLAG_BITS = 3  # below the ports in a word of the harness


def locate_input_fields(inputs: Columns) -> dict[str, tuple[int, int]]:
    """Return the offset and the width of each input port in a word of the harness."""
    fields, offset = {}, FLAG_BITS
    for port, values in inputs.items():
        fields[port] = offset, max(max(values).bit_length(), 1)
        offset += fields[port][1]
    return fields


def read_inputs(setup: dict[str, Any]) -> Columns:
    return read_transfers("inputs", setup["transfers"][0], setup["transfers"][0])


def write_video(path: Path, setup: dict[str, Any], inputs: Columns) -> None:
    """Write the words that the harness plays."""
    frame_ends, line_starts = set(setup["frame_ends"]), {0, *(setup["line_ends"] or ())}
    gap_flags = (0, 6) if setup["line_ends"] else (2, 2)
    words = [
        (k + 1 in frame_ends) | gap_flags[k in line_starts] for k in range(setup["transfers"][0])
    ]
    for port, (offset, _) in locate_input_fields(inputs).items():
        words = [word | (x << offset) for word, x in zip(words, inputs[port], strict=True)]
    path.write_text("".join(f"{word:x}\n" for word in words))


class BoxBench:
    """Loads looks into the box in the harness `dut`, and checks its frames.

    Looks are numbered as in NAME.bench.json, in which any bypass is the last.
    """

    def __init__(self, dut: Any) -> None:
        self.dut, self.setup, self.random = dut, (setup := read_setup()), random.Random(1)
        self.checker = FrameChecker(setup, read_inputs(setup))
        self.looks = [read_uploads(look["file"]) for look in setup["looks"] if look["file"]]
        self.active_look, self.log_offsets = 0, {"frames.txt": 0, "outputs.txt": 0}
        self.control_clock: Clock | None = None
        if setup["control"] == "axi":
            self.link = AxiLink(dut)
        else:
            has_backdoor = "uart_strobe" in Path(f"{HARNESS_MODULE}.sv").read_text()
            self.link = UartLink(dut, setup["cycles_per_bit"], has_backdoor)

    async def start_box(self, pause_rates: tuple[int, int] = PAUSE_RATES[0]) -> None:
        """Start the clocks, and the video with `pause_rates`."""
        dut = self.dut
        dut.rst.value = dut.control_rst.value = 1
        dut.flush.value = dut.start.value = dut.blanking_cycles.value = 0
        raw = self.setup.get("arriraw")
        dut.word_limit.value = 0 if raw else self.setup["loop_words"]
        dut.gap_rate.value, dut.stall_rate.value = pause_rates
        Clock(dut.clk, VIDEO_PERIOD_PS, "ps", impl="gpi").start(start_high=False)
        self.set_control_period(CONTROL_PERIODS_PS[0])
        await self.wait_cycles(4)
        dut.rst.value = dut.control_rst.value = 0
        await self.enable_interrupt()
        if raw:  # The video waits for its settings, which are in the last tables.
            settings = list(enumerate(self.looks[0]))[-raw["setting_count"] :]
            await self.write_load(dict(settings) | self.select_uploads(0))
            await self.link.commit_load()
            dut.word_limit.value = self.setup["loop_words"]
            await self.check_next_frame()
            await self.check_interrupt(True)

    def set_control_period(self, period_ps: int) -> None:
        """Change the period of the control clock, if the box has one."""
        if self.setup["async_control"]:
            if self.control_clock:
                self.control_clock.stop()
            self.control_clock = Clock(self.dut.control_clk, period_ps, "ps", impl="gpi")
            self.control_clock.start(start_high=False)
            self.link.slowest_period_ps = max(period_ps, VIDEO_PERIOD_PS)

    async def wait_cycles(self, cycle_count: int) -> None:
        """Wait for at least `cycle_count` video cycles, until a falling edge."""
        await Timer(cycle_count * VIDEO_PERIOD_PS - VIDEO_PERIOD_PS // 2, "ps")
        await FallingEdge(self.dut.clk)

    def get_frame_number(self) -> int:
        """Return the number of the frame that the source is sending, or is about to send."""
        return int(self.dut.frame_count.value)

    async def wait_for_frame_end(self) -> None:
        """Wait until the box accepts the last word of a frame."""
        await First(ValueChange(self.dut.frame_count), RisingEdge(self.dut.timed_out))

    async def check_frames(self) -> None:
        """Check the frames that have left the box since the last call."""
        self.dut.flush.value = 1 - int(self.dut.flush.value)
        await self.wait_cycles(2)
        logs = []
        for file_name, offset in self.log_offsets.items():
            with open(file_name, "rb") as file:
                file.seek(offset)
                text = file.read().decode("latin-1")
            self.log_offsets[file_name] += text.rfind("\n") + 1
            logs.append(text.split("\n")[:-1])
        self.checker.check_frames(list(map(int, logs[0])), logs[1])
        assert not self.dut.timed_out.value, "the video output has stopped"

    async def check_next_frame(self) -> None:
        """Wait until a frame that has not started yet has been checked."""
        frame_number = self.get_frame_number() + 1
        while self.checker.frame_number <= frame_number:
            await self.wait_cycles(POLL_CYCLES)
            await self.check_frames()

    async def check_long_frames(self) -> None:
        """Send all the video that the active look has expected outputs for."""
        self.dut.word_limit.value = self.setup["looks"][self.active_look]["words"]
        for is_past_loop in True, False:
            while self.dut.is_past_loop.value != is_past_loop:
                await self.wait_cycles(POLL_CYCLES)
                await self.check_frames()
        self.dut.word_limit.value = self.setup["loop_words"]
        await self.check_next_frame()

    async def enable_interrupt(self) -> None:
        if isinstance(self.link, AxiLink):
            await self.link.write_register(AxiLink.IRQ_STATUS, 1)
            await self.link.write_register(AxiLink.IRQ_ENABLE, 1)

    async def check_interrupt(self, is_expected: bool) -> None:
        """Assert that any `irq` and its status bit are `is_expected`, and clear them."""
        if isinstance(self.link, AxiLink):
            (status,) = await self.link.read_registers(AxiLink.IRQ_STATUS)
            moment = "after a switch" if is_expected else "without a switch"
            assert status == is_expected, f"the interrupt's status is {status} {moment}"
            assert self.dut.irq.value == is_expected, f"irq is {self.dut.irq.value} {moment}"
            await self.link.write_register(AxiLink.IRQ_STATUS, status)

    def get_directory(self, look: int) -> bytes:
        return b"".join(upload.digest for upload in self.looks[look])

    def select_uploads(self, look: int, is_in_inactive_bank: bool = False) -> dict[int, Upload]:
        """Return the tables of `look` that the box lacks, and its directory.

        If the inactive banks hold `look` already, one entry of each table is enough to swap them.
        """
        uploads = dict(enumerate(self.looks[look]))
        if self.active_look < len(self.looks):
            pairs = zip(uploads.items(), self.looks[self.active_look], strict=True)
            uploads = {number: new for (number, new), old in pairs if new != old}
        if is_in_inactive_bank:
            uploads = {k: x._replace(data=x.data[: x.entry_bytes]) for k, x in uploads.items()}
        return uploads | {len(self.looks[look]): Upload(0, 1, self.get_directory(look))}

    async def write_load(self, uploads: Mapping[int, Upload]) -> None:
        """Open a load, and write `uploads`."""
        await self.link.begin_load()
        self.dut.blanking_cycles.value = LOAD_BLANKING_CYCLES
        await self.link.write_tables(uploads)
        self.dut.blanking_cycles.value = 0
        await self.check_interrupt(False)
        await self.wait_cycles(self.random.randrange(1, 300))

    async def commit_load(self, look: int) -> Switch:
        """Commit the open load, which is of `look`, and allow frames to show it from now on."""
        self.checker.switches.append(switch := Switch(look, self.get_frame_number()))
        await self.link.commit_load()
        return switch

    async def switch_to_look(self, look: int) -> None:
        """Commit the open load, wait for the switch, and require `look` in every later frame."""
        switch, title = await self.commit_load(look), self.setup["looks"][look]["title"]
        last_frame = self.get_frame_number() + SWITCH_TIMEOUT_FRAMES
        while True:
            is_overdue = self.get_frame_number() > last_frame
            if not (status := await self.link.read_status()) & STATUS_BUSY:
                break
            assert not is_overdue, f"{title} is still pending after {SWITCH_TIMEOUT_FRAMES} frames"
            await self.wait_cycles(50)
        switch.latest_frame, self.active_look = self.get_frame_number() + 1, look
        await self.check_next_frame()
        is_bypass = look == len(self.looks)
        expected_status = STATUS_BYPASS * (is_bypass and isinstance(self.link, AxiLink))
        status &= STATUS_OPEN | STATUS_BYPASS
        assert status == expected_status, f"the status is {status} after the switch to {title}"
        await self.check_interrupt(True)
        checksum = 0 if is_bypass else zlib.crc32(self.get_directory(look))
        assert await self.link.read_checksum() == checksum, f"the directory is not that of {title}"

    async def load_look(self, look: int, is_in_inactive_bank: bool = False) -> None:
        """Make `look` active, through the bypass if it changes a single-bank table."""
        if any(upload.single_bank for upload in self.select_uploads(look).values()):
            await self.write_load({BYPASS_TABLE: Upload(0, 1, b"\1")})
            await self.switch_to_look(len(self.looks))
        await self.write_load(self.select_uploads(look, is_in_inactive_bank))
        await self.switch_to_look(look)

    async def reset_video(self) -> None:
        """Reset the box's video clock domain for two cycles, and restart the video."""
        self.dut.rst.value = 1
        await self.check_frames()
        self.checker.discard_frames(self.get_frame_number())
        self.dut.rst.value = 0

    async def reset_control(self) -> None:
        """Reset the box's control clock domain alone, if it has one."""
        if self.control_clock:
            self.dut.control_rst.value = 1
            await Timer(3 * self.link.slowest_period_ps, "ps")
            self.dut.control_rst.value = 0
            await self.enable_interrupt()


@cocotb.test()
async def full_rate(dut: Any) -> None:
    """Check the latency, and that the box accepts a word on every cycle if its sink does.

    For ARRIRAW, check the number of cycles that a frame takes instead.
    """
    bench = BoxBench(dut)
    await bench.start_box(pause_rates=(0, 0))
    await bench.check_next_frame()
    if raw := bench.setup.get("arriraw"):
        await bench.wait_for_frame_end()
        start_ps = get_sim_time("ps")
        await bench.wait_for_frame_end()
        cycles, expected = (get_sim_time("ps") - start_ps) / VIDEO_PERIOD_PS, raw["frame_cycles"]
        assert cycles == expected, f"a frame takes {cycles:.0f} cycles, not {expected}"
        return
    assert not dut.has_stalled_input.value, "an input is stalled, though the sink is always ready"
    latency, expected = int(dut.latency_cycles.value), bench.setup["latency"]
    assert latency == expected, f"the latency is {latency} cycles, not {expected}"


@cocotb.test()
async def looks(dut: Any) -> None:
    """Load every look, and read its tables with the long frames."""
    bench = BoxBench(dut)
    await bench.start_box()
    await bench.check_long_frames()
    for look in *range(1, len(bench.looks)), 0:
        await bench.load_look(look)
        await bench.check_long_frames()


@cocotb.test()
async def switches(dut: Any) -> None:
    """Alternate between two looks, with each kind of pause and each control clock."""
    bench = BoxBench(dut)
    await bench.start_box()
    await bench.load_look(1)
    for index in range(2 * len(PAUSE_RATES)):
        dut.gap_rate.value, dut.stall_rate.value = PAUSE_RATES[index % len(PAUSE_RATES)]
        bench.set_control_period(CONTROL_PERIODS_PS[index // 2])
        await bench.load_look(1 - bench.active_look, is_in_inactive_bank=True)


@cocotb.test()
async def resets(dut: Any) -> None:
    """Check that abandoned loads change nothing, and that a reset never leaves two looks mixed."""
    bench = BoxBench(dut)
    await bench.start_box()
    await bench.write_load(bench.select_uploads(1))
    await bench.reset_video()
    await bench.reset_control()
    assert not await bench.link.read_status() & STATUS_OPEN, "a load is still open after a reset"
    await bench.enable_interrupt()
    await bench.load_look(0)  # It writes only the directory, so no other table may swap.
    await bench.load_look(1, is_in_inactive_bank=True)
    dut.gap_rate.value = dut.stall_rate.value = 0
    for delay_cycles in range(1, 50, 12):
        # Blanking holds the switch back, so that the reset comes shortly after a frame start.
        look = 1 - bench.active_look
        await bench.write_load(bench.select_uploads(look, is_in_inactive_bank=True))
        dut.blanking_cycles.value = LOAD_BLANKING_CYCLES
        await bench.wait_for_frame_end()
        switch = await bench.commit_load(look)
        await bench.wait_cycles(LOAD_BLANKING_CYCLES // 2)
        dut.blanking_cycles.value = 0
        if not bench.setup["input"]["ready"]:  # On plain ports, this frame's marker has risen.
            await bench.wait_for_frame_end()
        await bench.wait_cycles(delay_cycles)
        await bench.reset_video()
        await bench.link.begin_load()
        if await bench.link.read_checksum() == zlib.crc32(bench.get_directory(look)):
            switch.latest_frame, bench.active_look = bench.get_frame_number() + 1, look
        else:
            assert switch in bench.checker.switches, "the directory is not that of the active look"
            bench.checker.switches.clear()
        await bench.check_next_frame()
        await bench.enable_interrupt()


# The rest runs in pytest, which starts the simulator on the tests above.


@pytest.fixture(scope="module")
def runner(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Runner]:
    """Build the box once for all cases."""
    setup, directory = read_setup(), tmp_path_factory.mktemp(NAME)
    write_video(directory / "words.hex", setup, inputs := read_inputs(setup))
    with (BENCH_DIRECTORY / f"{NAME}.outputs.txt").open() as file:
        output_ports = file.readline().split()
    verilog = "".join((BENCH_DIRECTORY / file).read_text("latin-1") for file in setup["verilog"])
    receiver = find_uart_receiver(verilog) if setup["control"] == "uart" else None
    harness = generate_harness(setup, locate_input_fields(inputs), output_ports, receiver)
    is_long = (BENCH_DIRECTORY / setup["looks"][2]["file"]).stat().st_size > LONG_BENCH_BYTES
    with open_runner(directory, HARNESS_MODULE, harness, is_long) as built_runner:
        yield built_runner


@pytest.mark.parametrize("case", ["full_rate", "switches", "resets", "looks"])
def test_box(runner: Runner, case: str) -> None:
    run_case(runner, case)
