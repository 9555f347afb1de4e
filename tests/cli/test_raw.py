import json
import re

import numpy as np
import pytest
from skimage import data

import lutloom
from lutloom.gen.ir.ports import create_port
from lutloom.hw.raw.demosaic import demosaic_frame
from lutloom.sim.images.codes import read_codes
from lutloom.sim.raw.develop import develop
from support.ari import (
    DAYLIGHT_BALANCE,
    apply_white_balance,
    build_ari_file,
    simulate_exposure,
    simulate_photograph,
    to_log_c,
)

pytestmark = pytest.mark.xdist_group("raw")

RENDERING = "builtin:logc-rec709"


@pytest.fixture
def write_frame(tmp_path):
    def write_ari_file(codes=None, **fields):
        codes = simulate_exposure(np.full((8, 16, 3), 0.18)) if codes is None else codes
        (tmp_path / "frame.ari").write_bytes(build_ari_file(codes, **fields))
        return tmp_path / "frame.ari"

    return write_ari_file


@pytest.mark.slow
def test_the_whole_chain_is_within_a_code_at_12_bits(cli, write_frame, tmp_path):
    codes = simulate_photograph(data.astronaut()[40:168, 150:310])
    codes[96:] = np.random.default_rng(0).integers(0, 4096, (32, 160))
    out = tmp_path / "out.npy"
    result = cli(
        "raw", write_frame(codes), RENDERING, "-o", out, "--out-bits", 12, "--check", "--json"
    )
    assert result.status == 0
    sensor = demosaic_frame(apply_white_balance(codes, "GRBG", DAYLIGHT_BALANCE), 1)
    expected = np.clip(lutloom.load(RENDERING)(to_log_c(sensor)), 0, 1) * 4095
    max_error = np.abs(np.load(out) - expected).max()
    assert max_error <= 1.0
    assert json.loads(result.out)["max_error"] == pytest.approx(max_error, abs=1e-6)


def test_without_a_look_grey_is_400_in_every_kind_of_file(cli, write_frame, tmp_path):
    for suffix in "dpx", "exr", "tif", "png", "npy":
        out = tmp_path / f"out.{suffix}"
        result = cli("raw", write_frame(), "-o", out)
        assert result.status == 0
        assert "frames a second" in result.out
        codes = np.load(out) if suffix == "npy" else read_codes(out, create_port("out", "int", 10))
        assert codes.shape == (8, 16, 3)
        assert np.all(codes == 400)
    assert "Compiling" not in result.err  # the earlier frames have done that
    assert np.array_equal(develop(write_frame()).codes, codes)


def test_options_override_the_header(cli, write_frame, tmp_path):
    codes = np.random.default_rng(1).integers(200, 2500, (10, 12))
    cli("raw", write_frame(codes, bayer=b"BGGR"), "-o", tmp_path / "whole.npy")
    wrong_fields = {"size": (1, 1), "data_offset": 9, "exposure_index": 3200, "kelvin": 2000}
    wrong_fields |= {"nd_filter": 1, "balanced": 1, "white_balance": (0, 0, 0), "matrix": np.eye(3)}
    options = "--size 12x10 --data-offset 4096 --ei 800 --kelvin 5600 --no-nd-filter --bayer bggr"
    options += " --white-balance 1.644962,1,1.366723 --active-area 2,1,8,6"
    result = cli(
        "raw", write_frame(codes, **wrong_fields), "-o", tmp_path / "part.npy", *options.split()
    )
    assert result.status == 0
    assert np.array_equal(
        np.load(tmp_path / "part.npy"), np.load(tmp_path / "whole.npy")[1:7, 2:10]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ei 2100", "--exposure-index: exposure index 2100 is not in"),
        ("--packing lf", "is not a packing"),
        ("--size 16x9", "truncated"),
        ("--size 16", "--size takes WIDTHxHEIGHT"),
        ("--size -16x8", "impossible"),
        ("--bayer RGBG", "is not a Bayer order"),
        ("--wb 1,1", "takes factors R,G,B"),
        ("--wb 1,nan,1e99", "from 1/32"),
        ("--kelvin nan", "cannot be nan K"),
        ("--matrix 1,0,0,0,1,0,0,0,inf", "nine numbers"),
        ("--active-area 10,0,8,8", "does not lie in"),
        ("--data-offset 99999999999999999999999", "frame.ari"),
        ("--pixels-per-clock 4", "1 or 2"),
        ("--out-bits 17", "8 to 16"),
        ("missing.cube", "missing.cube"),
    ],
)
def test_bad_input_is_rejected_before_any_work(cli, write_frame, tmp_path, options, message):
    result = cli("raw", write_frame(), "-o", tmp_path / "out.dpx", *options.split())
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert "Compiling" not in result.err
    assert not (tmp_path / "out.dpx").exists()


def test_the_output_must_be_an_image_and_not_the_input_frame(cli, write_frame, tmp_path):
    assert (
        "cannot write this image format"
        in cli("raw", write_frame(), "-o", tmp_path / "out.jpg").err
    )
    file = write_frame().rename(tmp_path / "frame.npy")
    assert "would replace an input" in cli("raw", file, "-o", file).err


@pytest.mark.slow
def test_build_puts_the_front_end_before_a_look(cli, write_frame, tmp_path):
    header = write_frame(exposure_index=400, matrix=np.eye(3))
    options = "--in-format", "arriraw", "--header", header, "--max-width", 3424
    assert cli("build", "builtin:identity", "-o", tmp_path / "core", *options).status == 0
    manifest = json.loads((tmp_path / "core/manifest.json").read_text())
    assert (manifest["in_format"], manifest["in_bits"]) == ("arriraw", 12)
    raw = manifest["arriraw"]
    assert (raw["max_width"], raw["exposure_index"]) == (3424, 400)
    assert raw["matrix"] == np.eye(3).tolist()
    verilog = (tmp_path / "core" / manifest["verilog"][0]).read_text()
    ports = re.search(rf"module {manifest['top']}\((.*?)\);", verilog, re.S)[1]
    assert {"in_ready", *raw["settings_ports"]} <= set(re.findall(r"\w+", ports))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ei 800", "--exposure-index needs --in-format arriraw"),
        ("--no-nd-filter", "--nd-filter needs --in-format arriraw"),
        ("--max-width 2880", "--max-width needs --in-format arriraw"),
        ("--in-format arriraw --max-width 7000", "from 8 to 6560"),
        ("--in-format arriraw --in-bits 10", "12 bits"),
        ("--in-format arriraw --user-bits 5", "--user-bits"),
        ("--in-format arriraw --interface axi", "does not go with"),
        ("--in-format arriraw --in-signal rgb-legal", "does not go with"),
    ],
)
def test_build_rejects_incompatible_options(cli, tmp_path, options, message):
    result = cli("build", "builtin:identity", "-o", tmp_path / "core", *options.split())
    assert result.status == 2
    assert message in result.err
