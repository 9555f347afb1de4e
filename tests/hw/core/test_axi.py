"""Tests three named cores in one design, each driven by cocotbext-axi."""

import json

import numpy as np
import pytest

import lutloom
from lutloom.gen.emit.files import generate_core_verilog
from lutloom.gen.emit.verilog import parse_ports
from lutloom.gen.video.adapter import Video
from lutloom.hw.core.chroma import downsample_chroma, upsample_chroma
from support.cocotb_run import CocotbBench
from support.small_designs import LOOKS

CORES = {
    "one": ("curve", 1, "ycbcr709-422", "ycbcr709-422"),
    "two": ("folded", 2, "rgb", "rgb"),
    "four": ("matrix", 4, "rgb-legal", "ycbcr2020-422"),
}


@pytest.fixture(scope="module")
def designs():
    return {
        name: lutloom.compile(
            lutloom.ProcessList(LOOKS[look]),
            pixels_per_clock=lane_count,
            video=Video(in_signal=in_signal, out_signal=out_signal, interface="axi"),
        )
        for name, (look, lane_count, in_signal, out_signal) in CORES.items()
    }


@pytest.fixture(scope="module")
def bench(designs, tmp_path_factory):
    ports, instances, cores = ["input clk", "input rst"], [], ""
    for name, design in designs.items():
        cores += (verilog := generate_core_verilog(design, name))
        declared = [
            (f"{direction} [{width - 1}:0] " if width > 1 else f"{direction} ", port)
            for port, (direction, width) in parse_ports(verilog, name).items()
            if "_axis_" in port
        ]
        ports += [f"{kind}{name}_{port}" for kind, port in declared]
        wires = "".join(f", .{port}({name}_{port})" for _, port in declared)
        instances.append(f"{name} core_{name}(.clk(clk), .rst(rst){wires});\n")
    top = f"module top({', '.join(ports)});\n{''.join(instances)}endmodule\n"
    return CocotbBench(cores + top, "top", tmp_path_factory.mktemp("axi"))


def pack_words(line, signal, lane_count):
    """Return the pixels of `line` as AXI4-Stream words, with RGB reordered to G, B, R."""
    fields = (line[:, [1, 2, 0]] if signal.startswith("rgb") else line).reshape(
        len(line) // lane_count, -1
    )
    return [sum(x << (10 * k) for k, x in enumerate(row)) for row in fields.tolist()]


@pytest.mark.slow
@pytest.mark.parametrize("name", CORES)
@pytest.mark.parametrize(("gap_probability", "stall_probability"), [(0, 0), (0.1, 0.6), (0.5, 0.3)])
def test_no_pixel_is_lost_duplicated_or_reordered(
    bench, designs, tmp_path, name, gap_probability, stall_probability
):
    (_, lane_count, in_signal, out_signal), rng, lines = CORES[name], np.random.default_rng(0), []
    for row in range(30):
        width = max(lane_count, 2) * rng.integers(1, 40)
        inputs = rng.integers(0, 1024, (width, 2 if "422" in in_signal else 3))
        expected = designs[name].model(upsample_chroma(inputs) if "422" in in_signal else inputs)
        expected = downsample_chroma(expected) if "422" in out_signal else expected
        user = [int(row % 4 == 0)] + [0] * (width // lane_count - 1)
        lines.append(
            {
                "in": pack_words(inputs, in_signal, lane_count),
                "out": pack_words(expected, out_signal, lane_count),
                "user": user,
            }
        )
    (tmp_path / "lines.json").write_text(json.dumps(lines))
    test = "random_stalls" if stall_probability else "full_rate"
    bench.run(
        "axi_bench",
        test,
        CORE=name,
        CASE=tmp_path / "lines.json",
        GAPS=gap_probability,
        STALLS=stall_probability,
    )
