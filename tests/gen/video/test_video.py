"""Video signals and interfaces, as options of the compiler."""

import json

import numpy as np
import pytest

import lutloom
from lutloom.gen.ir.signals import COLOUR_BARS
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.gen.video.adapter import Video
from lutloom.sim.report import report
from support.small_designs import LOOKS

IDENTITY = lutloom.load("builtin:identity")
LUMA_WEIGHTS = {"ycbcr709": (0.2126, 0.7152, 0.0722), "ycbcr2020": (0.2627, 0.6780, 0.0593)}
CHROMA_DIVISORS = {"ycbcr709": (1.8556, 1.5748), "ycbcr2020": (1.8814, 1.4746)}

# Y', Cb and Cr of white, yellow, cyan, green, magenta, red, blue and black.
BAR_CODES = {
    ("ycbcr709", 8): [
        (235, 219, 188, 173, 78, 63, 32, 16),
        (128, 16, 154, 42, 214, 102, 240, 128),
        (128, 138, 16, 26, 230, 240, 118, 128),
    ],
    ("ycbcr709", 10): [
        (940, 877, 754, 691, 313, 250, 127, 64),
        (512, 64, 615, 167, 857, 409, 960, 512),
        (512, 553, 64, 105, 919, 960, 471, 512),
    ],
    ("ycbcr2020", 10): [
        (940, 888, 710, 658, 346, 294, 116, 64),
        (512, 64, 637, 189, 835, 387, 960, 512),
        (512, 548, 64, 100, 924, 960, 476, 512),
    ],
    ("ycbcr2020", 12): [
        (3760, 3552, 2839, 2632, 1384, 1177, 464, 256),
        (2048, 256, 2548, 756, 3340, 1548, 3840, 2048),
        (2048, 2192, 256, 400, 3696, 3840, 1904, 2048),
    ],
}


def encode_signal(signal, rgb, bits=10):
    """Return `rgb` as unrounded codes of `signal`, by the formulas of the ITU-R recommendations."""
    encoding, range_name = signal.split("-")
    step, max_code = 2 ** (bits - 8), 2**bits - 1
    if encoding == "rgb":
        return (219 * rgb + 16) * step if range_name == "legal" else max_code * rgb
    y = rgb @ LUMA_WEIGHTS[encoding]
    chroma = (rgb[:, [2, 0]] - y[:, None]) / CHROMA_DIVISORS[encoding]
    if range_name == "legal":
        return np.column_stack([219 * y + 16, 224 * chroma + 128]) * step
    return np.column_stack([max_code * y, max_code * chroma + 128 * step])


def decode_signal(signal, codes):
    """Return the R'G'B' values of the ten-bit `codes` of `signal`."""
    black = encode_signal(signal, np.zeros((1, 3)))
    rgb = (codes - black) @ np.linalg.inv(encode_signal(signal, np.eye(3)) - black)
    return rgb if signal.startswith("rgb") else np.clip(rgb, -16 / 219, 240 / 219)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("look", "in_signal", "out_signal"),
    [
        ("curve", "rgb-legal", "rgb-legal"),
        ("matrix", "ycbcr709-legal", "rgb-full"),
        ("cube", "ycbcr709-legal", "ycbcr709-legal"),
        ("folded", "ycbcr2020-legal", "ycbcr709-full"),
        ("cube", "rgb-full", "ycbcr2020-legal"),
        ("matrix", "ycbcr2020-full", "rgb-legal"),
    ],
)
def test_within_one_code_of_the_recommendations(look, in_signal, out_signal):
    look = lutloom.ProcessList(LOOKS[look])
    design = lutloom.compile(look, video=Video(in_signal=in_signal, out_signal=out_signal))
    codes = generate_stimulus(design.input, 100_000)
    expected = np.clip(
        encode_signal(out_signal, np.clip(look(decode_signal(in_signal, codes)), 0, 1)), 0, 1023
    )
    assert np.abs(design.model(codes) - expected).max() <= 1
    assert not design.wrappers


@pytest.mark.slow
@pytest.mark.parametrize(("signal", "bits"), BAR_CODES)
@pytest.mark.parametrize("source", ["rgb-full", "rgb-legal", "itself"])
def test_colour_bars_give_the_standard_codes(signal, bits, source):
    expected = np.transpose(BAR_CODES[signal, bits])
    assert np.array_equal(np.rint(encode_signal(f"{signal}-legal", COLOUR_BARS, bits)), expected)
    input_codes = (
        expected
        if source == "itself"
        else np.rint(encode_signal(source, COLOUR_BARS, bits)).astype(int)
    )
    in_signal = f"{signal}-422" if source == "itself" else source
    video = Video(in_signal=in_signal, out_signal=f"{signal}-422")
    design = lutloom.compile(IDENTITY, in_bits=bits, out_bits=bits, video=video)
    assert np.array_equal(design.model(input_codes), expected)
    assert design.bound == 1

    def build_line(bars, subsampled):
        return np.tile(bars[:, [0, 1, 0, 2]] if subsampled else bars[:, [0, 1, 2] * 2], 4).reshape(
            64, -1
        )

    (actual,) = design.wrappers[0].chroma.model(
        design.plan, [build_line(input_codes, source == "itself")]
    )
    assert np.array_equal(
        actual.reshape(8, 8, 2)[:, 2:6], build_line(expected, True).reshape(8, 8, 2)[:, 2:6]
    )


def test_a_looser_bound_is_not_tightened_for_the_bars():
    video = Video(out_signal="ycbcr709")
    exact, loose = (lutloom.compile(IDENTITY, max_error=bound, video=video) for bound in (1, 1.5))
    assert exact.error_budget < 0.75 < loose.error_budget


def test_the_manifest_describes_the_outer_ports(cli, tmp_path):
    options = ["--in-signal", "YCbCr709-422", "--out-signal", "rgb-legal", "--interface", "axi"]
    outcome = cli("build", "builtin:identity", "-o", tmp_path, "--json", *options)
    manifest = json.loads(outcome.out)
    assert (manifest["in_signal"], manifest["out_signal"]) == ("ycbcr709-legal-422", "rgb-legal")
    assert (manifest["in_channels"], manifest["out_channels"]) == (["Y", "C"], ["G", "B", "R"])
    assert (manifest["interface"], manifest["user_bits"]) == ("axi", 1)
    verilog = (tmp_path / "lutloom_core.v").read_text()
    assert "input wire [23:0] s_axis_tdata" in verilog
    assert "output wire [31:0] m_axis_tdata" in verilog


@pytest.mark.slow
def test_a_report_measures_the_core_inside_its_wrappers(tmp_path):
    design = lutloom.compile(IDENTITY, video=Video(in_signal="ycbcr709-422", interface="stream"))
    result = report(design, tmp_path, pixels=1000)
    assert result.passed
    assert result.figures["brams"] > design.without_wrappers.resources.brams
    assert "not measured here: a filter from 4:2:2" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--in-signal", "yuv"], "--in-signal 'yuv' is unknown"),
        (["--out-signal", "rgb-422"], "only Y'CbCr"),
        (["--interface", "avalon"], "plain, axi or stream"),
        (["--out-signal", "rgb-legal", "--out-format", "half"], "needs --out-format int"),
        (["--interface", "axi", "--user-bits", 5], "one user bit"),
        (["--interface", "stream", "--user-bits", 256], "at most 255"),
        (["--in-signal", "ycbcr709", "--in-format", "arriraw"], "ARRIRAW"),
    ],
)
def test_invalid_options_are_rejected(cli, tmp_path, options, message):
    outcome = cli("build", "builtin:identity", "-o", tmp_path / "out", *options)
    assert outcome.status == 2
    assert message in outcome.err
