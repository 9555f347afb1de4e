"""A core's name and timescale suit every simulator, and its clock rate suits its device."""

import itertools
import shutil
import subprocess

import pytest

import lutloom
from lutloom import InputError
from lutloom.base.tool import run_tool
from lutloom.sim.run.verilator import VERILATOR_ROOT

TOP = "module top(input wire clk);\n  grade core(.clk(clk));\nendmodule\n"


@pytest.fixture(scope="module")
def design():
    return lutloom.compile(lutloom.ProcessList())


@pytest.mark.parametrize("name", ["TOP", "std", "bool", "wreal", "wone", "clk", "out_data"])
def test_a_name_that_a_simulator_rejects_is_rejected(design, tmp_path, name):
    with pytest.raises(InputError, match=f"`name` '{name}' cannot name a module"):
        lutloom.build(design, tmp_path, name=name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("timescale", ["", "`timescale 1ns/1ps\n", "`timescale 1ps/1fs\n"])
def test_a_core_mixes_with_other_files_in_either_order(design, tmp_path, timescale):
    lutloom.build(design, tmp_path, name="grade")
    (tmp_path / "top.v").write_text(timescale + TOP)
    verilator = [
        VERILATOR_ROOT / "bin/verilator_bin",
        "--lint-only",
        "-Wno-PINMISSING",
        "--top",
        "top",
    ]
    for files in itertools.permutations(["grade.v", "top.v"]):
        run_tool(
            "verilator", [*verilator, *files], tmp_path, {"VERILATOR_ROOT": str(VERILATOR_ROOT)}
        )
        if shutil.which("iverilog"):
            command = ["iverilog", *(["-Wtimescale"] if timescale else []), *files]
            result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
            assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("command", "limit_mhz"),
    [
        ("build --device ice40-up5k", 185),
        ("synth --device ecp5-25f", 476),
        ("testbench --device xc7a35t", 628),
        ("report --device xc7k70t", 741),
        ("box --device ice40-up5k", 185),
        ("bitstream --board icebreaker", 185),
    ],
)
def test_a_clock_rate_beyond_the_device_is_rejected(cli, tmp_path, command, limit_mhz):
    result = cli(*command.split(), "builtin:identity", "--freq", 900, "-o", tmp_path / "out")
    assert result.status == 2 and "--freq 900" in result.err and f"{limit_mhz} MHz" in result.err


def test_a_later_clock_rate_is_checked_too(design):
    with pytest.raises(InputError, match="476 MHz"):
        lutloom.synthesise(design, freq_mhz=900)
