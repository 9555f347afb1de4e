"""Runs the core file's targets in FuseSoC, and the Tcl scripts against stubs of the vendors'
tools.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest

import lutloom
from support.lint import needs_icarus
from support.small_designs import LOOKS, MIX

VENV_BIN = os.path.dirname(sys.executable)

pytestmark = needs_icarus

SUBSAMPLED = {"in_signal": "ycbcr709-422", "out_signal": "ycbcr709-422"}


def build_core(directory, name="grade", look=(MIX,), **options):
    lutloom.build(lutloom.compile(lutloom.ProcessList(look), **options), directory, name=name)
    return directory


def run_command(command, directory, tool_directory=VENV_BIN):
    """Run `command` in `directory` with `tool_directory` first on PATH. Return its status and
    output.
    """
    path = os.pathsep.join([str(tool_directory), os.environ["PATH"]])
    homes = dict.fromkeys(["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(directory))
    environment = {**os.environ, **homes, "PATH": path}
    environment.pop("SHELL", None)  # as in most CI runners
    process = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True
    )
    return process.returncode, process.stdout + process.stderr


def run_fusesoc(directory, target, name="grade", **options):
    command = [sys.executable, "-c", "from fusesoc.main import main; main()", "--cores-root", "."]
    return run_command(
        [*command, "run", "--clean", "--target", target, f"::{name}:0"], directory, **options
    )


@pytest.mark.slow
def test_fusesoc_lints_and_simulates_a_core_and_fails_a_wrong_one(tmp_path):
    build_core(tmp_path, "no", LOOKS["cube"])  # YAML would take the bare name for false
    status, output = run_fusesoc(tmp_path, "lint", "no")
    assert status == 0 and "verilator" in output and "%Warning" not in output, output
    status, output = run_fusesoc(tmp_path, "sim", "no")
    assert status == 0 and "PASS: 256 outputs" in output, output
    file = tmp_path / "no.v"
    file.write_text(file.read_text().replace("<= in_data;", "<= in_data ^ 7'd64;"))
    status, output = run_fusesoc(tmp_path, "sim", "no")
    assert status != 0 and "FAIL: output" in output
    status, output = run_fusesoc(tmp_path, "lint", "no")
    assert status != 0 and "%Warning-WIDTHEXPAND" in output


@pytest.mark.slow
def test_the_lint_target_prefers_the_users_verilator_and_launcher(tmp_path, monkeypatch):
    custom_verilator = build_core(tmp_path) / "verilator"
    custom_verilator.write_text('#!/bin/sh\necho "my own, with $1"\n')
    custom_verilator.chmod(0o755)
    status, output = run_fusesoc(tmp_path, "lint", tool_directory=tmp_path)
    assert status == 0 and "my own, with -f" in output, output
    monkeypatch.setenv("EDALIZE_LAUNCHER", "verilator launched")
    status, output = run_fusesoc(tmp_path, "lint", tool_directory=tmp_path)
    assert status == 0 and "my own, with launched" in output, output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "link"),
    [
        ({"shape": "curve,matrix"}, {}),
        (
            {
                "shape": "curve,cube9,curve",
                "max_error": 999,
                "single_bank": True,
                "pixels_per_clock": 2,
                "video": lutloom.Video(**SUBSAMPLED, interface="axi"),
            },
            {"control": "axi", "async_control": True},
        ),
    ],
    ids=["uart", "axi"],
)
def test_fusesoc_lints_and_simulates_a_box(options, link, tmp_path):
    box = lutloom.compile_box(lutloom.ProcessList([MIX]), **options)
    lutloom.build_box(box, tmp_path, name="grade", **link)
    for target, expected_text in ("lint", "verilator"), ("sim", "PASS"):
        status, output = run_fusesoc(tmp_path, target)
        assert status == 0 and expected_text in output, output


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"video": lutloom.Video(**SUBSAMPLED)},
        {"video": lutloom.Video(**SUBSAMPLED, interface="axi"), "pixels_per_clock": 2},
        {"video": lutloom.Video(interface="stream"), "in_bits": 8},
        {"raw": lutloom.Arriraw(max_width=64), "max_error": 8},
    ],
    ids=["422", "axi", "stream", "arriraw"],
)
def test_the_bench_drives_every_interface(options, tmp_path):
    build_core(tmp_path, look=(), **options)
    assert run_command(["iverilog", "-g2012", "-Wall", "grade.v", "grade_tb.sv"], tmp_path) == (
        0,
        "",
    )
    status, output = run_command(["vvp", "a.out"], tmp_path)
    assert status == 0 and output.startswith("PASS"), output


VENDOR_STUBS = """
proc unknown args {puts $args}
proc get_parts pattern {return [string map {* csg324-1} $pattern]}
proc get_property args {return $::env(SLACK)}
proc execute_flow args {
  puts "execute_flow $args"
  set summary [open grade.sta.summary w]
  foreach {check slack} [list Setup 1.5 Hold 0.3 Setup $::env(SLACK)] {
    if {$::env(SLACK) eq "none"} break
    puts $summary "Type  : Slow 1100mV 85C Model $check 'clk'\\nSlack : $slack\\nTNS   : 0.000\\n"
  }
  close $summary
}
set argv [lassign $argv script]
set quartus(args) $argv
source $script
"""


@pytest.mark.skipif(not shutil.which("tclsh"), reason="needs Tcl")
def test_the_vendor_scripts_are_valid_tcl_and_are_marked_as_not_run(tmp_path, monkeypatch):
    directory = build_core(tmp_path / "a [b] $c", device="xc7z020")
    (tmp_path / "stand_ins.tcl").write_text(VENDOR_STUBS)
    for tool in "vivado", "quartus":
        assert (directory / f"grade.{tool}.tcl").read_text().startswith("# NOT RUN")

    def run_tcl(tool, *arguments, slack="0.1"):
        monkeypatch.setenv("SLACK", slack)
        return run_command(
            ["tclsh", "stand_ins.tcl", directory / f"grade.{tool}.tcl", *arguments], tmp_path
        )

    status, output = run_tcl("vivado")
    assert status == 0 and "-top grade -part xc7z020csg324-1" in output, output
    assert f"read_verilog {{{{{directory}/grade.v}}}}" in output
    assert "-period 6.734 [get_ports clk]" in (tmp_path / "grade_vivado/clock.xdc").read_text()
    status, output = run_tcl("vivado", "xc7k70tfbg484-2", "250", slack="-0.2")
    assert (
        status != 0 and "-part xc7k70tfbg484-2" in output and "misses 250 MHz by 0.2 ns" in output
    )
    status, output = run_tcl("quartus", "10CL025YU256C8G", "100")
    assert status == 0 and "DEVICE 10CL025YU256C8G" in output and "execute_flow" in output, output
    assert "-period 10.000" in (tmp_path / "grade_quartus/clock.sdc").read_text()
    pins = "in_data in_user rst out_valid out_data out_user in_valid"
    assert re.findall(r"VIRTUAL_PIN ON -to (\w+)", output) == pins.split()
    status, output = run_tcl("quartus", slack="-0.25")
    assert status != 0 and "misses 148.5 MHz by 0.25 ns" in output, output
    status, output = run_tcl("quartus", slack="none")
    assert status != 0 and "no setup slack" in output, output


@pytest.mark.skipif(not shutil.which("tclsh"), reason="needs Tcl")
@pytest.mark.parametrize(
    ("tool", "file", "option"), [("vivado", "xdc", " -datapath_only"), ("quartus", "sdc", "")]
)
def test_the_vendor_scripts_constrain_a_control_clock(tool, file, option, tmp_path, monkeypatch):
    box = lutloom.compile_box(shape="curve")
    lutloom.build_box(box, tmp_path, name="grade", control="axi", async_control=True)
    (tmp_path / "stand_ins.tcl").write_text(VENDOR_STUBS)
    monkeypatch.setenv("SLACK", "0.1")
    command = ["tclsh", "stand_ins.tcl", f"grade.{tool}.tcl", "part", "100", "200"]
    status, output = run_command(command, tmp_path)
    assert status == 0 and "-to s_axi_aclk" not in output, output
    constraints = (tmp_path / f"grade_{tool}/clock.{file}").read_text()
    assert "-period 5.000 [get_ports s_axi_aclk]" in constraints
    for source, target in ("clk", "s_axi_aclk"), ("s_axi_aclk", "clk"):
        paths = f"-from [get_clocks {source}] -to [get_clocks {target}]"
        assert f"set_max_delay{option} {paths} 5.0" in constraints
