"""The limits that nextpnr does not check: the hard blocks' ratings, and an input's hold time."""

import json
import re
from pathlib import Path

import pytest

import lutloom
from lutloom.boards.families.ecp5 import ECP5
from lutloom.boards.flow import synth, tools
from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import TFP401_VALID_WINDOWS, VideoIoConfig
from lutloom.boards.tops.top import generate_top_sources
from support.ecp5_pin_settings import DATABASE

BOARDS_PAGE = (Path(__file__).parents[3] / "docs/boards.md").read_text()


@pytest.mark.parametrize("speed", ECP5.speed_grades)
def test_the_ratings_match_project_trellis(speed):
    cells = json.loads((DATABASE / f"timing/speed_{speed}/cells.json").read_text())

    def compute_rating_mhz(cell):
        return round(1e6 / (2 * max(max(x["width"]) for x in cells[cell] if x["type"] == "Width")))

    block_ram_mhz = compute_rating_mhz("DP16KD:REGMODE_A=OUTREG,REGMODE_B=OUTREG")
    assert ECP5.ratings_mhz[speed] == {"brams": block_ram_mhz, "ffs": compute_rating_mhz("SLOGICB")}
    assert ECP5.shell.max_output_mhz == compute_rating_mhz("IOLOGIC:MODE=ODDRX1F")
    assert ECP5.shell.max_input_mhz == compute_rating_mhz("PIO:IOTYPE=LVCMOS33")


@pytest.mark.parametrize(
    ("brams", "speed", "fmax_mhz", "passed"),
    [(3, 6, 212, False), (3, 8, 271, True), (0, 6, 296, True)],
)
def test_block_ram_fails_a_rate_that_the_logic_meets(
    cli, tmp_path, monkeypatch, brams, speed, fmax_mhz, passed
):
    """nextpnr's report is mocked, with the 296 MHz that it gives for a CDL."""
    utilisation = {
        cell: {"used": brams if cell == "DP16KD" else 1} for cell in ECP5.report_cell_types.values()
    }
    clocks = {"clk": {"achieved": 296.0, "constraint": 250}}
    report = {"fmax": clocks, "critical_paths": [], "utilization": utilisation}
    (tmp_path / "report.json").write_text(json.dumps(report))
    (tmp_path / "netlist.v").touch()
    cache_kinds = []
    monkeypatch.setattr(synth, "synthesise_netlist", lambda *_, **__: tmp_path)
    monkeypatch.setattr(
        tools, "ensure_cache_entry", lambda kind, *_, **__: cache_kinds.append(kind) or tmp_path
    )
    (tmp_path / "look.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n1 1 1\n")
    options = "--freq", 250, "--speed", speed, "-o", tmp_path / "out"
    outcome = cli("synth", tmp_path / "look.cube", *options)
    result = json.loads((tmp_path / "out/synth.json").read_text())
    assert (result["fmax_mhz"], result["passed"], outcome.status) == (fmax_mhz, passed, not passed)
    assert result["limited_by"] == ("block RAMs" if brams else None)
    assert ("block RAMs are rated to 212 MHz" in outcome.err) != passed
    assert cache_kinds.count("routed") == 1  # further seeds could not help


@pytest.mark.parametrize("edge", TFP401_VALID_WINDOWS)
@pytest.mark.parametrize(("name", "title"), [("ulx3s-85f", "ULX3S"), ("ecpix5-85f", "ECPIX-5")])
def test_the_default_delay_meets_tfp401_timing_as_documented(name, title, edge):
    board, delay_line = find_board(name), ECP5.shell.input_delay
    taps = VideoIoConfig(edge).get_input_delay_taps(board)
    nominal_slack, default_slack = (
        delay_line.compute_slack(tap_count, TFP401_VALID_WINDOWS[edge], board.input_clock_lag_ns)
        for tap_count in (39, taps)
    )
    assert nominal_slack.hold_ns < 0.1 and min(default_slack) > 0.5
    table_cells = (
        f"{nominal_slack.hold_ns:.2f} | {taps} | "
        f"{default_slack.setup_ns:.2f} | {default_slack.hold_ns:.2f} |"
    )
    assert f"| {title} | {edge} | {table_cells}" in BOARDS_PAGE


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "taps"), [(None, "87"), (0, "0"), (127, "127")])
def test_the_delay_reaches_all_27_pins(delay, taps):
    design, board = lutloom.compile(lutloom.ProcessList()), find_board("ecpix5-85f")
    top = generate_top_sources(
        lambda *_: lutloom.component(design),
        board,
        board.find_mode(),
        VideoIoConfig(input_delay=delay),
    )
    assert re.findall(r"\.DEL_VALUE\((\w+)\)", top.verilog) == [taps] * 27
