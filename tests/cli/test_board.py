import json
import stat
from dataclasses import replace

import pytest

import lutloom
from lutloom.boards.flow import implement
from lutloom.boards.flow.program import program_board
from lutloom.boards.flow.tools import ClockTiming, RouteResult, TooLargeError
from lutloom.boards.targets import find_board
from support.scripts import import_bench_script

pytestmark = pytest.mark.xdist_group("bitstream")

CDL = """<ColorCorrection id="warm">
<SOPNode><Slope>1.35 1.1 0.71</Slope><Offset>0.05 -0.23 0.11</Offset><Power>0.93 0.81 1.27</Power>
</SOPNode><SatNode><Saturation>1.239</Saturation></SatNode></ColorCorrection>"""
EIGHT_BIT_OPTIONS = "--in-bits", 8, "--out-bits", 8


@pytest.fixture
def look(tmp_path):
    (tmp_path / "warm.cc").write_text(CDL)
    return tmp_path / "warm.cc"


@pytest.fixture
def loader(tmp_path, monkeypatch):
    """Install a stub for openFPGALoader that fails for `ecpix5`, and return the log of its
    arguments.
    """
    script, calls = tmp_path / "loader", tmp_path / "calls"
    script.write_text(
        f'#!/bin/sh\necho "$@" >> "{calls}"\n'
        '[ "$2" != ecpix5 ] && [ -s "${4:-$3}" ] || { echo "device not found"; exit 1; }\n'
    )
    script.chmod(script.stat().st_mode | stat.S_IXUSR)
    monkeypatch.setenv("OPENFPGALOADER", str(script))
    return calls


@pytest.mark.slow
def test_the_default_box_of_an_icebreaker_meets_its_clock(cli, tmp_path):
    result = cli("box", "--board", "icebreaker", "--seeds", 1, "-o", tmp_path)
    assert result.status == 0, result.err
    report = json.loads((tmp_path / "synth.json").read_text())
    assert report["fmax_mhz"] >= report["freq_mhz"] == 25.125


@pytest.mark.slow
def test_an_icebreaker_bitstream_is_built_cached_and_loaded(cli, loader, tmp_path):
    tutorial = import_bench_script("tutorial")  # its look, so that one route serves both tests
    tutorial.run_commands(tmp_path, block_count=1)
    files = [tmp_path / tutorial.WORK_DIRECTORY / name for name in ("camera.cube", "warm.cc")]
    arguments = "bitstream", *files, "--board", "icebreaker", *EIGHT_BIT_OPTIONS
    result = cli(*arguments, "-o", tmp_path / "a", "--json")
    assert result.status == 0 and "warning" not in result.err, result.err
    report = json.loads((tmp_path / "a/synth.json").read_text())
    assert report == json.loads(result.out)
    assert (report["device"], report["mode"], report["passed"]) == ("ice40-up5k", "640x480", True)
    assert report["fmax_mhz"] >= report["freq_mhz"] == 25.125
    assert 0 < report["ffs"] <= report["luts"] <= 5280
    manifest = json.loads((tmp_path / "a/manifest.json").read_text())
    assert all(report[blocks] == manifest[blocks] for blocks in ("brams", "multipliers"))
    image = (tmp_path / "a" / report["file"]).read_bytes()
    assert b"\x7e\xaa\x99\x7e" in image[:64] and len(image) > 100_000  # the iCE40's preamble

    result = cli(*arguments, "-o", tmp_path / "b", "--program")
    assert result.status == 0 and "Synthesising" not in result.err and "Packing" not in result.err
    assert (tmp_path / "b" / report["file"]).read_bytes() == image
    assert loader.read_text() == f"--board ice40_generic {tmp_path / 'b' / report['file']}\n"
    assert cli(*arguments, "-o", tmp_path / "b", "--flash").status == 0
    assert loader.read_text().splitlines()[1].startswith("--board ice40_generic --write-flash /")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        (["--board", "ulx3s"], "use ecpix5-85f, icebreaker, nexys-video, ulx3s-85f"),
        (["--board", "ulx3s-25f", "--mode", "1080p60"], "use 720p60, 720p50"),
        (["--board", "pynq-z2", "--mode", "1080i50"], "A build for 720p also shows 1080i"),
        (["--board", "icebreaker", "--mode", ""], "use 480p60, 576p50, 640x480"),
        (["--board", "ecpix5-85f", "--input-edge", "both"], "rising or falling"),
        (["--board", "ecpix5-85f", "--input-delay", 128], "from 0 to 127 taps of 25 ps"),
        (["--board", "ulx3s-12f", "--input-delay", -1], "from 0 to 127 taps"),
        (["--board", "icebreaker", "--input-delay", 0], "icebreaker has none"),
        (
            ["--board", "ecpix5-85f", *EIGHT_BIT_OPTIONS, "--pixels-per-clock", 2],
            "one pixel per clock",
        ),
        (["--board", "ecpix5-85f", *EIGHT_BIT_OPTIONS, "--user-bits", 2], "--user-bits 3"),
        (["--board", "ecpix5-85f", "--in-bits", 8, "--out-format", "half"], "integer codes"),
        (["--board", "ecpix5-85f", *EIGHT_BIT_OPTIONS, "--seeds", 0], "--seeds must be"),
        (
            ["--board", "ecpix5-85f", *EIGHT_BIT_OPTIONS, "--interface", "axi"],
            "cannot have an AXI4",
        ),
        (
            ["--board", "ecpix5-85f", *EIGHT_BIT_OPTIONS, "--in-signal", "ycbcr709-422"],
            "always 4:4:4",
        ),
        (["--board", "ulx3s-12f", "--input", "hdmi"], "has only --input parallel"),
        (["--board", "pynq-z2", "--input", "parallel"], "has only --input hdmi"),
        (["--board", "icebreaker", "--input", "hdmi"], "has no video input"),
        (["--board", "ulx3s-85f", "--input", "sdi"], "parallel or hdmi"),
        (["--board", "nexys-video", "--input-delay", 3], "are for --input parallel"),
        (["--board", "ulx3s-85f", "--input-range", "full"], "is for --input hdmi"),
        (["--board", "nexys-video", "--hdr", "dolby"], "pq or hlg"),
        (["--board", "nexys-video", "--hdr", "pq", "--dvi"], "leave out --dvi"),
        (["--board", "icebreaker", "--out-signal", "ycbcr709-422"], "has only DVI"),
        (["--board", "arty-z7-20", "--flash"], "use --program"),
    ],
)
def test_invalid_options_are_rejected_with_a_suggestion(
    cli, look, tmp_path, options, expected_message
):
    result = cli("bitstream", look, "-o", tmp_path / "out", *options)
    assert result.status == 2 and expected_message in result.err
    assert "Synthesising" not in result.err and not (tmp_path / "out").exists()


def test_a_design_for_another_device_is_rejected(look, tmp_path):
    design = lutloom.compile(lutloom.load(look), in_bits=8, out_bits=8)
    with pytest.raises(lutloom.InputError, match="device='ice40-up5k'"):
        lutloom.bitstream(design, tmp_path, board="icebreaker")


@pytest.mark.slow
def test_a_look_too_large_for_the_board_suggests_a_larger_one(cli, tmp_path):
    corners = "".join(
        f"{k * 37 % 11 / 10} {k * 17 % 7 / 6} {k * 7 % 5 / 4}\n" for k in range(17**3)
    )
    (tmp_path / "rough.cube").write_text(f"LUT_3D_SIZE 17\n{corners}")
    options = "--board", "icebreaker", *EIGHT_BIT_OPTIONS, "-o", tmp_path / "out"
    result = cli("bitstream", tmp_path / "rough.cube", *options)
    assert result.status == 1 and "--board ulx3s-12f is large enough" in result.err
    assert not (tmp_path / "out").exists()


COUNTS = {"luts": 2000, "ffs": 2000, "brams": 3, "multipliers": 0}
PASSING_ROUTE = RouteResult(
    directory=None,
    seed=1,
    clocks={
        f"$glbnet${name}_clk": ClockTiming(2 * mhz, mhz)
        for name, mhz in {
            "steady": 76.56,
            "pixel": 74.84,
            "input": 74.84,
            "serial": 374.2,
            "watchdog": 25,
        }.items()
    },
    counts=COUNTS,
    critical_stage="stage2_matrix",
    crossings_ns={("$glbnet$pixel_clk", "$glbnet$serial_clk"): 2.0},
)


def make_route_with_clock(name, fmax_mhz, target_mhz=None):
    """Return `PASSING_ROUTE` with the clock `name` set to `fmax_mhz`, and optionally
    `target_mhz`.
    """
    net = f"$glbnet${name}"
    clock = ClockTiming(fmax_mhz, target_mhz or PASSING_ROUTE.clocks[net].target_mhz)
    return replace(PASSING_ROUTE, clocks=PASSING_ROUTE.clocks | {net: clock})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route_result", "expected_message"),
    [
        (make_route_with_clock("steady_clk", 60), "steady clock reaches 60.0 of 76.6 MHz"),
        (
            make_route_with_clock("steady_clk", 76),
            "stage 2, the matrix\n  these clock rates are enough for --mode 480p60",
        ),
        (make_route_with_clock("serial_clk", 372), "serial clock reaches 372.0 of 374.2 MHz"),
        (
            replace(PASSING_ROUTE, crossings_ns=dict.fromkeys(PASSING_ROUTE.crossings_ns, 5.5)),
            "crossing clock",
        ),
        (make_route_with_clock("stray", 100, 12), "stray at 12 MHz"),
        (make_route_with_clock("pixel_clk", 100, 12), "pixel_clk at 12 MHz"),
        (COUNTS | {"ffs": 30_000}, "--board ulx3s-45f is large enough"),
    ],
)
def test_a_timing_failure_or_resource_overflow_writes_nothing(
    cli, look, tmp_path, monkeypatch, route_result, expected_message
):
    """The results of nextpnr are stubbed, because no small design fails timing on demand."""

    def return_stub_route(
        netlist,
        family,
        options,
        files,
        seed,
        seeds,
        fabric,
        output_options,
        adjust_timing,
        place_cells,
    ):
        if isinstance(route_result, dict):
            raise TooLargeError(route_result, fabric)
        return adjust_timing(route_result)

    monkeypatch.setattr(implement, "synthesise_netlist", lambda *_: None)
    monkeypatch.setattr(implement, "route_netlist", return_stub_route)
    result = cli(
        "bitstream", look, "--board", "ulx3s-12f", *EIGHT_BIT_OPTIONS, "-o", tmp_path / "out"
    )
    assert result.status == 1 and expected_message in result.err
    assert "--mode 480p60 or 576p50 stays within it" in result.err
    assert "ODDRX1F output registers (371.25 MHz against 250)" in result.err
    assert not (tmp_path / "out").exists()


def test_programming_tries_each_revision_and_reports_failure(loader, tmp_path, monkeypatch):
    board, file = find_board("ecpix5-85f"), tmp_path / "top.bit"
    file.write_bytes(b"bits")
    program_board(board, file)
    assert [line.split()[1] for line in loader.read_text().splitlines()] == ["ecpix5", "ecpix5_r03"]
    with pytest.raises(lutloom.ToolError, match=r"(?s)plugged in.*status 1.*device not found"):
        program_board(board, tmp_path / "missing.bit")
    monkeypatch.setenv("OPENFPGALOADER", str(tmp_path / "absent"))
    with pytest.raises(lutloom.ToolError, match=r"(?s)cannot find.*--board ecpix5 .*top\.bit"):
        program_board(board, file)


@pytest.mark.slow
def test_a_box_uses_the_input_delay_and_is_written_to_flash(cli, loader, tmp_path, monkeypatch):
    """The tools are stubbed, because they would take minutes."""
    recorded_arguments = {}

    def return_stub_bitstream(factory, board, mode, *, signals, **_):
        recorded_arguments["taps"] = signals.get_input_delay_taps(board)
        figures = "ecp5-12f", 6, 28.0, 99.0, 1, 1, 1, 1, 1, None, {}
        bitstream_result = lutloom.Bitstream(*figures, board.name, mode.name, 27.0, {}, "top.bit")
        return {"top.bit": b"bits"}, bitstream_result

    monkeypatch.setattr("lutloom.boards.flow.box.implement_board", return_stub_bitstream)
    options = "--board", "ulx3s-12f", "--shape", "matrix", "--input-delay", 5, "--flash"
    result = cli("box", *options, "-o", tmp_path)
    assert result.status == 0 and recorded_arguments == {"taps": 5}, result.err
    assert loader.read_text() == f"--board ulx3s --write-flash {tmp_path / 'top.bit'}\n"
    assert "need a --board" in cli("box", "--flash").err


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [["bitstream", "builtin:identity"], ["box", "--shape", "matrix"]]
)
@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ("", "cut to 8 bits; with --out-bits 8 the bound holds from pin to pin, and on HDMI"),
        ("--out-signal ycbcr709-422", None),
        ("--out-signal ycbcr709-full-422", "take all Y'CbCr to be at legal range"),
        ("--out-signal ycbcr709-422 --hdr pq", "expects BT.2020"),
        ("--out-signal ycbcr2020-422 --hdr pq", None),
        ("--out-signal ycbcr709 --out-bits 8 --dvi", "takes the output for R'G'B'"),
    ],
)
def test_a_lossy_or_ambiguous_output_gets_one_warning(
    cli, tmp_path, monkeypatch, command, options, expected_message
):
    def abort_build(*_):
        raise lutloom.ToolError("far enough")

    monkeypatch.setattr(implement, "generate_top_sources", abort_build)
    stderr_text = cli(*command, "--board", "nexys-video", *options.split(), "-o", tmp_path).err
    assert "far enough" in stderr_text and stderr_text.count("warning") == bool(expected_message), (
        stderr_text
    )
    assert not expected_message or expected_message in stderr_text


def test_boards_lists_the_default_mode_first(cli):
    rows = {line.split()[0]: line for line in cli("boards").out.splitlines()}
    assert "parallel, hdmi  720p60* " in rows["ulx3s-45f"] and " 480p60 " in rows["ulx3s-45f"]
    assert "pattern only    640x480 " in rows["icebreaker"]
    assert "parallel        1080p60* 1080p50* 720p60 " in rows["ecpix5-85f"]
    assert "720p60 1080p60* 1080p50* 720p50 " in rows["nexys-video"]
    assert "1080p60" not in rows["pynq-z2"]
