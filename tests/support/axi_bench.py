"""A cocotbext-axi bench for AXI4-Stream cores that a test joins in one top module."""

import json
import os
import random
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles
from cocotb.utils import get_sim_time
from cocotbext.axi import AxiStreamBus, AxiStreamFrame, AxiStreamSink, AxiStreamSource


def generate_pauses(seed, probability):
    """Yield whether to pause on each cycle, which happens with `probability`."""
    rng = random.Random(seed)
    while True:
        if rng.random() < probability / 50:  # long enough to fill the queue, or to drain it
            yield from [True] * 150
        yield rng.random() < probability


async def send_lines(dut, gap_probability, stall_probability):
    """Send the lines of the file in `CASE`, and check the output.

    Return the number of cycles from the first output word to the last, and the number of words.
    """
    name = os.environ["CORE"]
    lines = json.loads(Path(os.environ["CASE"]).read_text())
    Clock(dut.clk, 10, "ns").start(start_high=False)
    source, sink = (
        endpoint_class(
            AxiStreamBus.from_prefix(dut, f"{name}_{bus}_axis"), dut.clk, dut.rst, byte_lanes=1
        )
        for endpoint_class, bus in ((AxiStreamSource, "s"), (AxiStreamSink, "m"))
    )
    for endpoint, seed, probability in (source, 1, gap_probability), (sink, 2, stall_probability):
        endpoint.log.setLevel("WARNING")
        endpoint.set_pause_generator(generate_pauses(seed, probability))
    dut.rst.value = 1
    await ClockCycles(dut.clk, 3)
    dut.rst.value = 0
    for line in lines:
        await source.send(AxiStreamFrame(line["in"], tuser=line["user"]))
    frames = [await sink.recv(compact=False) for _ in lines]
    for frame, line in zip(frames, lines, strict=True):
        assert (list(frame.tdata), frame.tuser) == (line["out"], line["user"])
    end_time = get_sim_time()
    await ClockCycles(dut.clk, 500)
    assert sink.empty()
    assert sink.idle()
    period = (get_sim_time() - end_time) // 500
    cycle_count = (frames[-1].sim_time_end - frames[0].sim_time_start) // period + 1
    return cycle_count, sum(len(line["in"]) for line in lines)


@cocotb.test(timeout_time=2, timeout_unit="ms")
async def random_stalls(dut):
    cycle_count, word_count = await send_lines(
        dut, float(os.environ["GAPS"]), float(os.environ["STALLS"])
    )
    assert cycle_count > word_count


@cocotb.test(timeout_time=2, timeout_unit="ms")
async def full_rate(dut):
    cycle_count, word_count = await send_lines(dut, 0, 0)
    assert cycle_count == word_count
