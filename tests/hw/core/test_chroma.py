import numpy as np
import pytest
from amaranth.sim import Simulator
from hypothesis import given
from hypothesis import strategies as st

from lutloom.hw.core.chroma import (
    ChromaSubsampling,
    SubsampledCore,
    downsample_chroma,
    upsample_chroma,
)
from lutloom.hw.core.core import Core
from lutloom.hw.core.plan import Plan
from lutloom.hw.datapath.cells import Cells
from lutloom.hw.datapath.fixed_point import Span


def test_odd_pixels_get_the_mean_and_the_last_one_repeats():
    line = np.array([[1, 100], [2, 200], [3, 111], [4, 0]])
    assert upsample_chroma(line).tolist() == [
        [1, 100, 200],
        [2, 106, 100],
        [3, 111, 0],
        [4, 111, 0],
    ]


def test_the_filter_is_one_two_one_around_even_pixels():
    line = np.array([[1, 40, 0], [2, 0, 0], [3, 0, 101], [4, 0, 0], [5, 0, 0], [6, 10, 0]])
    assert downsample_chroma(line).tolist() == [[1, 30], [2, 0], [3, 0], [4, 51], [5, 3], [6, 0]]


@given(st.integers(0, 500), st.integers(0, 20), st.integers(2, 12))
def test_round_trip_preserves_a_chroma_ramp(start, slope, pair_count):
    x = np.arange(2 * pair_count)
    line = np.column_stack([x, start + slope * x, 1000 - slope * x])
    assert np.array_equal(upsample_chroma(downsample_chroma(line))[2:-1], line[2:-1])


@pytest.mark.slow
@pytest.mark.parametrize("lane_count", [1, 2, 4])
@pytest.mark.parametrize("sides", [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize("has_line_marker", [False, True])
def test_the_hardware_equals_the_model(lane_count, sides, has_line_marker):
    plan = Plan((), Span.from_width(8), Span.from_width(8), lane_count)
    chroma, rng = ChromaSubsampling(*sides, has_line_marker), np.random.default_rng(lane_count)
    dut = SubsampledCore(Core(plan), plan, chroma, Cells())
    widths = max(lane_count, 2) * np.array([1, 5, 1, 1, 2, 7])
    lines = [
        rng.choice([0, 1, 77, 254, 255], (width, chroma.channel_counts[0])) for width in widths
    ]

    def pack_words(line):
        rows = line.astype(np.uint8).reshape(len(line) // lane_count, -1)
        return [int.from_bytes(row.tobytes(), "little") for row in rows]

    stimulus = []  # (valid, data, user) per cycle; data and user are arbitrary between words
    for line in map(pack_words, lines):
        for k, word in enumerate(line, 1):
            stimulus.append((1, word, ((k == len(line)) << 2) | (k % 4)))
            gap_cycles = (
                rng.integers(3) if has_line_marker else (k == len(line)) * rng.integers(1, 3)
            )
            stimulus += [(0, 0xA5A5, int(rng.integers(8))) for _ in range(gap_cycles)]
    outputs = []

    async def run_bench(ctx):
        for values in stimulus + [(0, 0, 0)] * dut.latency:
            for port, value in zip((dut.in_valid, dut.in_data, dut.in_user), values, strict=True):
                ctx.set(port, value)
            outputs.append((await ctx.tick().sample(dut.out_valid, dut.out_data, dut.out_user))[2:])

    simulator = Simulator(dut)
    simulator.add_clock(1e-6)
    simulator.add_testbench(run_bench)
    simulator.run()
    expected = [word for line in chroma.model(plan, lines) for word in pack_words(line)]
    assert [data for valid, data, _ in outputs if valid] == expected
    assert [user for valid, _, user in outputs if valid] == [u for valid, _, u in stimulus if valid]
    if not has_line_marker:  # a fixed latency, also for the user bits in every cycle
        assert [(v, u) for v, _, u in outputs[dut.latency :]] == [(v, u) for v, _, u in stimulus]
