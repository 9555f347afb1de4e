import random

import pytest
from amaranth import Module
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import In, Out
from amaranth.sim import Simulator

import lutloom
from lutloom.hw.core.core import delay_signal
from lutloom.hw.core.streams import FIFO_MARGIN_WORDS, StreamingCore
from lutloom.hw.datapath.cells import Cells


class DelayCore(wiring.Component):
    """A mock core that only delays its inputs by `latency` cycles."""

    def __init__(self, latency):
        self.latency, self.ports = latency, {"valid": 1, "data": 12, "user": 2}
        sides = {"in": In, "out": Out}.items()
        super().__init__({f"{s}_{p}": f(n) for s, f in sides for p, n in self.ports.items()})

    def elaborate(self, platform):
        m = Module()
        for port in self.ports:
            delayed = delay_signal(m, getattr(self, f"in_{port}"), self.latency, port)
            m.d.comb += getattr(self, f"out_{port}").eq(delayed)
        return m


def simulate_stream(latency, is_valid, is_ready):
    """Return the streaming core, and the cycle in which each word leaves it.

    `is_valid(cycle)` and `is_ready(cycle)` drive the handshake. The words are numbered, so their
    order is checked too.
    """
    dut, output_cycles = StreamingCore(DelayCore(latency), Cells()), []

    async def run_bench(ctx):
        sent_count, offered = 0, False
        await ctx.tick()
        for cycle in range(600):
            offered = offered or is_valid(cycle)
            ctx.set(
                dut.i.payload,
                {"data": sent_count, "user": sent_count & 1, "last": sent_count % 3 == 0},
            )
            ctx.set(dut.i.valid, offered)
            ctx.set(dut.o.ready, is_ready(cycle))
            if offered and ctx.get(dut.i.ready):
                sent_count, offered = sent_count + 1, False
            if ctx.get(dut.o.valid & dut.o.ready):
                word, expected = ctx.get(dut.o.payload), len(output_cycles)
                assert (word.data, word.user, word.last) == (
                    expected,
                    expected & 1,
                    expected % 3 == 0,
                )
                output_cycles.append(cycle)
            await ctx.tick()

    simulator = Simulator(dut)
    simulator.add_clock(1e-6)
    simulator.add_testbench(run_bench)
    simulator.run()
    return dut, output_cycles


# The second has the least FIFO margin.
LATENCIES = [1, 32 - FIFO_MARGIN_WORDS, 33 - FIFO_MARGIN_WORDS]


@pytest.mark.parametrize("latency", LATENCIES)
def test_one_word_per_cycle_before_and_after_a_long_stall(latency):
    dut, output_cycles = simulate_stream(
        latency, lambda _: True, lambda cycle: not 200 <= cycle < 300
    )
    assert output_cycles == [*range(dut.latency, 200), *range(300, 600)]


@pytest.mark.parametrize("latency", LATENCIES)
def test_sink_never_starves_while_the_source_is_always_valid(latency):
    rng = random.Random(latency)
    ready = [rng.random() < 0.7 for _ in range(600)]
    dut, output_cycles = simulate_stream(latency, lambda _: True, ready.__getitem__)
    assert output_cycles == [cycle for cycle in range(dut.latency, 600) if ready[cycle]]


@pytest.mark.parametrize("latency", LATENCIES)
def test_random_gaps_and_stalls(latency):
    rng = random.Random(latency)
    _, output_cycles = simulate_stream(
        latency, lambda _: rng.random() < 0.5, lambda _: rng.random() < 0.5
    )
    assert len(output_cycles) > 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "lane_count", "names"),
    [("rgb", 1, "r g b"), ("ycbcr709", 2, "y cb cr"), ("ycbcr709-422", 1, "y c")],
)
def test_payload_names_its_channels_and_equals_the_generic_layout(signal, lane_count, names):
    video = lutloom.Video(in_signal=signal, interface="stream")
    options = {"in_bits": 8, "video": video, "pixels_per_clock": lane_count}
    dut = lutloom.component(lutloom.compile(lutloom.ProcessList(), **options))
    word, names = dut.i.payload, names.split()
    generic_layout = data.StructLayout({"data": 8 * lane_count * len(names), "user": 3, "last": 1})
    assert dut.i.signature == stream.Signature(generic_layout).flip()
    assert len(dut.o.payload.pixels[lane_count - 1].b) == 10
    assert hasattr(word, names[0]) == (lane_count == 1)

    async def run_bench(ctx):
        pixels = [word] if lane_count == 1 else word.pixels
        channels = [getattr(pixel, name) for pixel in pixels for name in names]
        for code, channel in enumerate(channels, 1):
            ctx.set(channel, code)
        assert ctx.get(word).data == int.from_bytes(range(1, len(channels) + 1), "little")

    simulator = Simulator(dut)
    simulator.add_testbench(run_bench)
    simulator.run()
