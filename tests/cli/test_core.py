import json
import os

import numpy as np
import OpenImageIO as oiio
import pytest

import lutloom
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.ports import create_port
from lutloom.sim.images.codes import read_codes, write_codes
from support.looks import CASES, format_clf

GRADE = f"{CASES / 'commas.edl'}#001"


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.slow
def test_build_is_reproducible_and_its_manifest_is_correct(cli, tmp_path):
    options = "--in-bits", 12, "--out-bits", 8, "--max-error", 0.75, "--name", "grade"
    for directory in "ab":
        assert cli("build", GRADE, "-o", tmp_path / directory, *options).status == 0
    assert read_files(tmp_path / "a") == read_files(tmp_path / "b")
    manifest = json.loads((tmp_path / "a/manifest.json").read_text())
    expected_fields = {
        "format": 1,
        "top": "grade",
        "verilog": ["grade.v"],
        "in_bits": 12,
        "out_bits": 8,
    }
    expected_fields |= {
        "in_format": "int",
        "out_format": "int",
        "user_bits": 3,
        "pixels_per_clock": 1,
    }
    assert manifest.items() >= (expected_fields | {"max_error": 0.75}).items()
    assert manifest["latency"] == 1 + sum(stage["latency"] for stage in manifest["stages"])
    verilog = (tmp_path / "a/grade.v").read_text()
    assert "module grade(" in verilog
    assert not any(word in verilog for word in ("DP16KD", "MULT18", str(tmp_path), os.getcwd()))


def test_a_title_stays_inside_its_comment(cli, tmp_path):
    head = 'id="x" compCLFversion="3" name="a&#10;endmodule */ `define X é \\"'
    (tmp_path / "x.clf").write_text(
        format_clf('<Log F32 style="antiLog2"/>', head), encoding="utf-8"
    )
    assert cli("build", tmp_path / "x.clf", "-o", tmp_path).status == 0
    lines = (tmp_path / "lutloom_core.v").read_text(encoding="ascii").splitlines()
    (line,) = (line for line in lines if "define" in line)
    assert line.startswith("// Look: ") and not set(line) & set("`\\")


@pytest.mark.parametrize(
    ("options", "status", "expected_message"),
    [
        (["--in-bits", 7], 2, "8 to 16"),
        (["--out-bits", 17], 2, "8 to 16"),
        (["--out-format", "half", "--out-bits", 10], 2, "16 bits"),
        (["--in-format", "float"], 2, "float"),
        (["--max-error", "nan"], 2, "above 0"),
        (["--max-error", 0.4], 1, "rounding"),
        (["--device", "virtex"], 2, "ecp5-85f"),
        (["--pixels-per-clock", 3], 2, "1, 2 or 4"),
        (["--user-bits", 0], 2, "user-bits"),
        (["--name", "module"], 2, "keyword"),
        (["--name", "../x"], 2, "letters"),
        (["--width", "9.table=8"], 2, "no stage 9"),
        (["--width", "table"], 2, "STAGE.table"),
        (["--cube-size", 1], 2, "2 or more"),
    ],
    ids=str,
)
def test_bad_options_are_named_and_nothing_is_written(
    cli, tmp_path, options, status, expected_message
):
    outcome = cli("build", GRADE, "-o", tmp_path / "out", *options)
    assert (outcome.status, outcome.out) == (status, "")
    assert expected_message in outcome.err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_oversized_cube_is_rejected_with_suggestions(cli, tmp_path):
    table = create_identity_lattice(33) ** 0.8
    lutloom.save(lutloom.ProcessList([lutloom.LUT3D(table, "trilinear")]), tmp_path / "big.clf")
    command = "build", tmp_path / "big.clf", "-o", tmp_path / "out", "--device", "ecp5-12f"
    outcome = cli(*command)
    assert outcome.status == 1
    for expected_message in (
        "big.clf",
        "block RAMs",
        "Cube from the LUT3D of big.clf",
        "it changes the look",
    ):
        assert expected_message in outcome.err
    outcome = cli(*command, "--cube-size", "auto", "--json")
    assert outcome.status == 0 and "resampled" in outcome.err
    assert json.loads(outcome.out)["brams"] <= 32


def test_info_shows_nodes_and_stages(cli):
    outcome = cli("info", "builtin:logc-rec709")
    assert outcome.status == 0
    assert all(word in outcome.out for word in ("Spline", "Curve + Matrix", "UQ(10, 0)", "clocks"))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["uneven.csp", "shaper.csp", "version1.clf", "commas.edl#001"])
def test_other_formats_simulate_within_one_code(cli, case):
    outcome = cli("sim", CASES / case, "--pixels", 200_000, "--json")
    assert outcome.status == 0, outcome.err
    result = json.loads(outcome.out)
    assert (result["pixels"], result["bound"]) == (200_000, 1.0)
    assert 0.4 < result["max_error"] <= 1.0


@pytest.mark.slow
def test_sim_fails_when_chosen_widths_miss_the_bound(cli):
    outcome = cli("sim", GRADE, "--pixels", 5000, "--width", "1.table=6", "--json")
    assert outcome.status == 1 and "misses the bound" in outcome.err
    assert "widths were set. The error can reach" in outcome.err
    assert json.loads(outcome.out)["max_error"] > 2


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".dpx", ".exr", ".tif", ".png"])
def test_frames_go_through_the_verilog(cli, tmp_path, suffix):
    ten_bit_port = create_port("in", "int", 10)
    codes = np.random.default_rng(0).integers(0, 1024, (270, 251, 3))
    write_codes(tmp_path / f"in{suffix}", codes, ten_bit_port)
    outcome = cli(
        "sim", GRADE, "--image", tmp_path / f"in{suffix}", "-o", tmp_path / f"out{suffix}"
    )
    assert outcome.status == 0, outcome.err
    expected = lutloom.compile(lutloom.load(GRADE)).model(codes)
    np.testing.assert_array_equal(read_codes(tmp_path / f"out{suffix}", ten_bit_port), expected)
    values = oiio.ImageBuf(str(tmp_path / f"out{suffix}")).get_pixels()
    np.testing.assert_allclose(values, expected / 1023, atol=1e-4)


def test_bad_frames_are_rejected(cli, tmp_path):
    write_codes(tmp_path / "good.png", np.zeros((2, 2, 3), int), create_port("in", "int", 8))
    (tmp_path / "bad.dpx").write_bytes(b"SDPX and no more")
    before = read_files(tmp_path)
    for image, output, expected_message in [
        ("none.png", "out.png", "none.png: no such file"),
        ("bad.dpx", "out.png", "bad.dpx"),
        ("good.png", "out.doc", ".dpx"),
        ("good.png", "good.png", "replace an input"),
    ]:
        outcome = cli("sim", GRADE, "--image", tmp_path / image, "-o", tmp_path / output)
        assert outcome.status == 2 and expected_message in outcome.err
    assert read_files(tmp_path) == before


def test_a_missing_compiler_is_named(cli, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    outcome = cli("sim", GRADE)
    assert outcome.status == 1 and "C++ compiler" in outcome.err
