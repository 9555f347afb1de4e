"""Checks that every kind of core and box passes Verilator, Icarus and slang without a message."""

import json
import re

import numpy as np
import pytest

import lutloom
from lutloom.gen.ir.nodes import CDL
from support import lint
from support.small_designs import MIX

pytestmark = lint.needs_icarus

GRADE = lutloom.ProcessList([CDL(power=(0.8, 1.1, 1.3)), MIX])
SUBSAMPLED = {"in_signal": "ycbcr709-422", "out_signal": "ycbcr709-422"}
CORES = {
    "lanes": {
        "pixels_per_clock": 2,
        "in_bits": 8,
        "out_bits": 8,
        "device": "ice40-up5k",
        "max_error": 2,
    },
    "half": {"in_format": "half", "out_format": "half"},
    "plain_422": {"video": lutloom.Video(**SUBSAMPLED)},
    "axi_422": {"video": lutloom.Video(**SUBSAMPLED, interface="axi"), "pixels_per_clock": 2},
    "stream_of_words": {"video": lutloom.Video(interface="stream")},
    "arriraw": {"raw": lutloom.Arriraw(max_width=64), "max_error": 8},
}


def assert_lint_clean(directory):
    (name,) = json.loads((directory / "manifest.json").read_text())["verilog"]
    assert not (lint_messages := lint.lint_with_all_tools(directory / name)), lint_messages
    assert not re.search(
        r"\\|\$(?!signed)|lint_off(?! TIMESCALEMOD)", (directory / name).read_text()
    )


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    design, directory = (
        lutloom.compile(lutloom.load("builtin:demo")),
        tmp_path_factory.mktemp("demo"),
    )
    lutloom.build(design, directory)
    return design, directory


@pytest.mark.slow
def test_the_demo_is_clean(demo):
    assert_lint_clean(demo[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", CORES)
def test_a_core_is_clean(kind, tmp_path):
    look = GRADE if kind in ("lanes", "stream_of_words") else lutloom.ProcessList([MIX])
    lutloom.build(lutloom.compile(look, **CORES[kind]), tmp_path, name=kind)
    assert_lint_clean(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["uart", "axi"])
def test_a_box_is_clean(control, tmp_path):
    options = (
        {"shape": "curve,cube5,curve"}
        if control == "uart"
        else {"shape": "matrix,curve", "max_width": 64}
    )
    box = lutloom.compile_box(**options)
    lutloom.build_box(box, tmp_path, control=control)
    assert_lint_clean(tmp_path)
    text = (tmp_path / "lutloom_box.v").read_text()
    stages = re.findall(r"module \w+_stage\d\w+\(([^)]*)\)", text)
    ports = {port for header in stages for port in re.findall(r"(\w+),?\n", header)}
    sides = {f"{side}_{what}" for side in ("in", "out") for what in ("r", "g", "b", "bus", "flip")}
    assert ports == {"clk", *sides}


def test_each_linter_detects_a_bad_file(tmp_path):
    file = tmp_path / "bad.v"
    file.write_text("module bad(input wire [3:0] a, output wire y); assign y = a[4]; endmodule\n")
    assert all(
        tool(file)
        for tool in (lint.lint_with_verilator, lint.lint_with_icarus, lint.lint_with_slang)
    )


@pytest.mark.slow
def test_a_stage_comment_gives_its_nodes_formats_and_latency(demo):
    design, directory = demo
    text = (directory / "lutloom_core.v").read_text()
    stages = re.findall(r"(?m)((?:^//.*\n)+)module lutloom_core_stage\w+\(([^)]*)\)", text)
    costs = design.plan.stage_costs
    for (comments, ports), fitted, (latency, _) in zip(stages, design.stages, costs, strict=True):
        names = re.findall(r"(\w+),?\n", ports)
        assert names == ["clk", "in_r", "in_g", "in_b", "out_r", "out_g", "out_b"]
        facts = [
            *map(str, fitted.sources),
            *fitted.inputs,
            *fitted.outputs,
            f"Latency: {latency} clocks",
        ]
        assert all(str(fact) in comments for fact in facts)


def test_a_register_is_named_for_its_channel_and_cycle(demo):
    design, directory = demo
    text = (directory / "lutloom_core.v").read_text()
    stages = re.findall(r"(?s)module lutloom_core_stage.*?endmodule", text)
    for stage, (latency, _) in zip(stages, design.plan.stage_costs, strict=True):
        names = re.findall(r"(?m)^  reg (?:\S+ )?(\w+);", stage)
        matches = [re.fullmatch(r"(?:in_)?[rgb]+_\w*?(?:c(\d+)|pointer)\w*", x) for x in names]
        assert all(matches), [name for name, match in zip(names, matches, strict=True) if not match]
        assert max(int(match[1] or 0) for match in matches) == latency


def test_implicit_nets_are_off_in_this_file_alone(demo):
    code = re.sub(r"(?m)^//.*\n", "", (demo[1] / "lutloom_core.v").read_text()).strip().split("\n")
    assert code[:4] == [
        "`ifndef VERILATOR",
        "`timescale 1ns / 1ps",
        "`endif",
        "`default_nettype none",
    ]
    assert code[-1] == "`default_nettype wire"


def test_a_matrix_states_its_coefficients(demo):
    design, directory = demo
    (fitted,) = (each for each in design.stages if each.stage.kind == "Matrix")
    rows = re.findall(r"//\s+out_[rgb] = (.*)", (directory / "lutloom_core.v").read_text())
    words = [np.linspace(x.span.low, x.span.high, 50).astype(int) for x in fitted.inputs]
    words = [np.roll(word, 7 * c) for c, word in enumerate(words)]
    values = {f"in_{c}": w * x.step for c, w, x in zip("rgb", words, fitted.inputs, strict=True)}
    for row, y, result in zip(rows, fitted.outputs, fitted.stage.model(words), strict=True):
        expected = np.clip(eval(row, values) / y.step, y.span.low, y.span.high)
        assert np.abs(expected - result).max() < 4  # each product is rounded down


def test_the_top_keeps_its_ports_in_their_order(demo):
    ports = re.search(r"module lutloom_core\(([^)]*)", (demo[1] / "lutloom_core.v").read_text())[1]
    order = "in_data in_user clk rst out_valid out_data out_user in_valid"
    assert re.findall(r"(\w+),?\n", ports) == order.split()


def test_memory_attributes_are_those_that_the_vendors_document(demo):
    documented = {
        "ram_style": {"block", "distributed", "registers"},
        "rom_style": {"block", "distributed"},
        "ramstyle": {"logic", "MLAB"},
        "romstyle": {"logic"},
    }
    used = set(re.findall(r'(\w+) = "(\w+)"', (demo[1] / "lutloom_core.v").read_text()))
    assert {("rom_style", "block"), ("romstyle", "logic")} <= used
    assert all(value in documented[name] for name, value in used)
