"""Tests the stimulus, and the measurement of a response to it."""

import json
import shutil
import subprocess

import lxml.html
import numpy as np
import pytest
from PIL import Image

import lutloom
from lutloom import InputError, LutloomWarning, ProcessList, Video
from lutloom.api.external import _create_specification
from lutloom.gen.ir.nodes import CDL, Matrix
from lutloom.gen.ir.ports import create_port
from lutloom.sim.external.response import ResponseDesign
from lutloom.sim.images.codes import read_codes, write_codes
from lutloom.sim.measure.mistakes import find_mistakes
from support.small_designs import MIX

LOOK = ProcessList([CDL(slope=(1.1, 1, 0.9), power=(0.8, 1.1, 1.3)), MIX])
PORT = create_port("in", "int", 10)
SIZES = {"pixels": (192, 128), "patches": (768, 432)}


def apply_look(codes):
    return LOOK(codes / 1023).clip(0, 1) * 1023


def to_legal(codes):
    return 64 + codes * 876 / 1023


def to_full(codes):
    return ((codes - 64) * 1023 / 876).clip(0, 1023)


def add_noise(codes, sigma=1.5):
    return (codes + np.random.default_rng(1).normal(0, sigma, codes.shape)).clip(0, 1023)


def shift_image(codes, down, right):
    height, width = codes.shape[:2]
    padded = np.pad(codes, [(40, 40), (40, 40), (0, 0)])
    return padded[40 - down :, 40 - right :][:height, :width]


def resize_image(codes, x_factor, y_factor):
    size = round(codes.shape[1] * x_factor), round(codes.shape[0] * y_factor)
    planes = [Image.fromarray(codes[..., c].astype(np.float32)) for c in range(3)]
    return np.dstack([plane.resize(size, Image.BILINEAR) for plane in planes])


def zoom_image(codes):
    zoomed = resize_image(codes, 1.05, 1.05)
    top, left = np.subtract(zoomed.shape, codes.shape)[:2] // 2
    return zoomed[top:, left:][: len(codes), : codes.shape[1]]


def mismatch_matrices(codes):
    """Encode with BT.709, and decode with BT.601."""
    luma = codes @ [0.2126, 0.7152, 0.0722]
    red = luma + (codes[..., 0] - luma) * 1.402 / 1.5748
    blue = luma + (codes[..., 2] - luma) * 1.772 / 1.8556
    return np.dstack([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue]).clip(0, 1023)


def mask_edges(codes):
    return np.pad(codes[:, 24:-24], [(0, 0), (24, 24), (0, 0)])


# Each maps the stimulus to the response before its rounding, and names the mistakes in that.
DEVICES = {
    "clean": (apply_look, ""),
    "noisy": (lambda x: add_noise(apply_look(x)), ""),
    "another look": (lambda x: apply_look(x) ** 0.98, ""),
    "offset": (lambda x: (apply_look(x) - 2).clip(0), ""),
    "legal output": (lambda x: to_legal(apply_look(x)), "range"),
    "expanded output": (lambda x: to_full(apply_look(x)), "range"),
    "expanded input": (lambda x: apply_look(to_full(x)), "range"),
    "legal device": (lambda x: to_legal(apply_look(to_full(x))), "range range"),
    "swapped output": (lambda x: apply_look(x)[..., [1, 2, 0]], "swapped_channels"),
    "BGR": (lambda x: apply_look(x[..., ::-1])[..., ::-1], "swapped_channels swapped_channels"),
    "truncated": (lambda x: np.floor(apply_look(x)), "truncation"),
    "8-bit link": (lambda x: np.rint(apply_look(x) * 255 / 1023) * 1023 / 255, "bit_depth"),
    "bypass": (lambda x: x, "not_applied"),
    "milder look": (lambda x: 0.9 * x + 0.1 * apply_look(x), ""),
    "one pixel": (lambda x: shift_image(apply_look(x), 0, 1), "shifted"),
    "shifted": (lambda x: shift_image(apply_look(x), -13, 29), "shifted"),
    "padded": (lambda x: np.pad(apply_look(x), [(9, 30), (50, 4), (0, 0)]), "shifted"),
    "masked": (lambda x: mask_edges(apply_look(x)), "border"),
    "rotated": (lambda x: apply_look(x)[::-1, ::-1], "flipped flipped"),
    "BT.601": (lambda x: mismatch_matrices(apply_look(x)), "matrix"),
    "flipped": (lambda x: apply_look(x)[::-1], "flipped"),
    "smaller": (lambda x: resize_image(apply_look(x), 2 / 3, 2 / 3), "scaled"),
    "wider": (lambda x: resize_image(apply_look(x), 4 / 3, 1), "scaled"),
    "overscan": (lambda x: zoom_image(apply_look(x)), "scaled"),
    "greyscale": (lambda x: apply_look(x)[..., [1, 1, 1]], "monochrome"),
    "blank": (lambda x: 0 * x, "unrelated"),
    "everything": (
        lambda x: shift_image(np.floor(add_noise(to_legal(apply_look(x))))[..., ::-1], 3, -2),
        "shifted swapped_channels range truncation",
    ),
}
GEOMETRY_ONLY = "clean", "one pixel", "shifted", "padded", "masked", "flipped", "rotated"
PATCH_DEVICES = "noisy", "one pixel", "masked", "smaller", "overscan", "everything"


@pytest.fixture(scope="module")
def stimuli(tmp_path_factory):
    paths = {layout: tmp_path_factory.mktemp(layout) / "stimulus.npy" for layout in SIZES}
    for layout, path in paths.items():
        lutloom.write_stimulus(LOOK, path, layout=layout, size=SIZES[layout])
    return paths


def measure_response(stimulus, response, **options):
    design = ResponseDesign.from_files(_create_specification(LOOK, options), stimulus, response)
    max_error = np.abs(design.compute_errors(design.inputs, design.outputs)).max()
    return " ".join(mistake.kind for mistake in design.mistakes), max_error


@pytest.mark.parametrize(
    ("layout", "name"),
    [("pixels", name) for name in DEVICES] + [("patches", name) for name in PATCH_DEVICES],
)
def test_each_mistake_is_named_and_no_other(stimuli, tmp_path, layout, name):
    device, expected = DEVICES[name]
    response = np.rint(device(np.load(stimuli[layout]).astype(float))).astype(np.uint16)
    np.save(tmp_path / "response.npy", response)
    mistakes, max_error = measure_response(stimuli[layout], tmp_path / "response.npy")
    assert mistakes == expected
    assert (max_error <= 0.5) == (
        name in GEOMETRY_ONLY or (layout, expected) == ("patches", "scaled")
    )


@pytest.mark.parametrize(
    ("name", "bits", "mistakes", "max_error"),
    [
        ("a.png", 16, "", 0.5),
        ("a.tif", 16, "", 0.5),
        ("a.dpx", 12, "", 0.63),
        ("a.dpx", 10, "", 0.5),
        ("a.exr", 16, "", 0.5),
        ("a.png", 8, "bit_depth", 2.5),
        ("a.npy", 16, "", 0.5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*so they are read as 16-bit")
def test_a_response_may_have_any_format(stimuli, tmp_path, name, bits, mistakes, max_error):
    port = create_port("out", "int", bits)
    write_codes(tmp_path / name, port.encode(LOOK(np.load(stimuli["pixels"]) / 1023)), port)
    result = measure_response(stimuli["pixels"], tmp_path / name)
    assert result == (mistakes, pytest.approx(max_error, abs=0.02))


def test_padded_codes_and_other_arrays_are_read(stimuli, tmp_path):
    codes = np.rint(apply_look(np.load(stimuli["pixels"]))).astype(int)
    write_codes(tmp_path / "padded.png", codes << 6, create_port("out", "int", 16))
    assert measure_response(stimuli["pixels"], tmp_path / "padded.png")[1] <= 0.5
    with_alpha = np.pad(codes, [(0, 0), (0, 0), (0, 1)], constant_values=65535)
    for array in codes / 1023, codes.astype(np.float32), codes.reshape(-1, 3), with_alpha:
        np.save(tmp_path / "a.npy", array)
        assert measure_response(stimuli["pixels"], tmp_path / "a.npy")[1] <= 0.5
    np.save(tmp_path / "a.npy", codes << 2)
    with pytest.warns(LutloomWarning, match="read as 12-bit"):
        assert measure_response(stimuli["pixels"], tmp_path / "a.npy")[1] <= 0.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"text", "cannot read it as a NumPy array"),
        (np.zeros((4, 4)), r"not float64 of \(4, 4\)"),
        (np.full((4, 4, 3), -1), "codes lie from -1"),
        (np.full((4, 4, 3), 1024), "codes reach 1024, which exceeds 10 bits"),
        (np.ones((50, 60, 3), int), "it has 60x50 pixels, and the stimulus has 192x128"),
    ],
)
def test_a_bad_response_is_rejected(stimuli, tmp_path, content, message):
    path = tmp_path / "a.npy"
    path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
    with pytest.raises(InputError, match=f"a.npy: .*{message}"):
        measure_response(stimuli["pixels"], path)


def test_scaling_down_and_up_again_is_named(stimuli, tmp_path):
    smaller = resize_image(apply_look(np.load(stimuli["pixels"])), 0.5, 0.5)
    np.save(tmp_path / "a.npy", resize_image(smaller, 2, 2) / 1023)
    assert measure_response(stimuli["pixels"], tmp_path / "a.npy")[0] == "scaled"


def test_a_response_to_another_stimulus_is_not_located_by_its_ramps(tmp_path):
    for seed in 0, 1:
        path = tmp_path / f"{seed}.npy"
        lutloom.write_stimulus(LOOK, path, layout="patches", size=SIZES["patches"], seed=seed)
    np.save(path, apply_look(np.load(path)) / 1023)
    assert measure_response(tmp_path / "0.npy", path)[0] == "unrelated"


def test_subsampling_is_named_in_a_shifted_response(stimuli, tmp_path):
    codes = apply_look(np.load(stimuli["pixels"]))
    luma = codes @ [[0.2126], [0.7152], [0.0722]]
    codes = (luma + (codes - luma).reshape(len(codes), -1, 2, 3).mean(2).repeat(2, 1)).clip(0, 1023)
    np.save(tmp_path / "a.npy", shift_image(codes, 2, 4) / 1023)
    assert measure_response(stimuli["pixels"], tmp_path / "a.npy")[0] == "shifted subsampled"


def test_a_nan_in_a_half_float_response_is_a_finite_error(tmp_path):
    ports, stimulus = {"in_format": "half", "out_format": "half"}, tmp_path / "stimulus.npy"
    lutloom.write_stimulus(LOOK, stimulus, size=(96, 96), **ports)
    response = LOOK(np.load(stimulus).astype(float)).astype(np.float32)
    response[50, 50] = np.nan, np.inf, -np.inf
    np.save(tmp_path / "a.npy", response)
    mistakes, max_error = measure_response(stimulus, tmp_path / "a.npy", **ports)
    assert mistakes == ""
    assert 1 < max_error < np.inf


@pytest.mark.parametrize(
    "node", [CDL(slope=0.01), Matrix([[0.4, -0.4, 0], [-0.3, 0.3, 0], [0, 0, 0]], [0.5] * 3)]
)
def test_noise_in_a_response_of_low_contrast_is_no_mistake(stimuli, tmp_path, node):
    look, response = ProcessList([node]), tmp_path / "a.npy"
    np.save(response, add_noise(look(np.load(stimuli["patches"]) / 1023) * 1023, 2) / 1023)
    specification = _create_specification(look, {})
    assert ResponseDesign.from_files(specification, stimuli["patches"], response).mistakes == ()


@pytest.mark.parametrize(("name", "bits"), [("a.png", 12), ("a.npy", 8)])
def test_a_stimulus_of_another_depth_is_rejected(tmp_path, name, bits):
    lutloom.write_stimulus(LOOK, path := tmp_path / name, size=(96, 96), in_bits=bits)
    with pytest.raises(InputError, match="does not hold 10-bit codes"):
        measure_response(path, path)


def test_a_coarse_cube_is_not_taken_for_truncation():
    """Its interpolation is half a code low on average, but not at every level."""
    specification = _create_specification(ProcessList([CDL(power=(0.6,) * 3)]), {})
    inputs, knots = np.random.default_rng(0).integers(0, 1024, (9000, 3)), np.linspace(0, 1, 12)
    outputs = np.rint(np.interp(inputs / 1023, knots, knots**0.6) * 1023).astype(int)
    assert -0.65 < np.median(outputs - specification.reference(inputs) * 1023) < -0.35
    assert find_mistakes(specification, inputs, outputs) == []


def run_ffmpeg(*arguments):
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], check=True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_ffmpeg_lut3d_agrees_with_opencolorio(cli, tmp_path, monkeypatch):
    import PyOpenColorIO as ocio

    monkeypatch.chdir(tmp_path)
    cli("convert", "builtin:demo", "--cube-size", 5, "-o", "look.cube")
    assert cli("stimulus", "look.cube", "--size", "192x128", "-o", "stimulus.dpx").status == 0
    run_ffmpeg("-i", "stimulus.dpx", "-vf", "lut3d=look.cube", "<i>.dpx")
    arguments = ["--stimulus", "stimulus.dpx", "--response", "<i>.dpx", "--display", "srgb"]
    outcome = cli("report", "look.cube", *arguments, "--max-error", 1.1, "-o", "out")
    data = json.loads((tmp_path / "out/report.json").read_text())

    values = (read_codes("stimulus.dpx", PORT) / 1023).astype(np.float32)
    transform = ocio.FileTransform(
        str(tmp_path / "look.cube"), interpolation=ocio.INTERP_TETRAHEDRAL
    )
    ocio.Config.CreateRaw().getProcessor(transform).getDefaultCPUProcessor().applyRGB(values)
    errors = read_codes("<i>.dpx", PORT) - values * 1023
    assert data["max_error"] == pytest.approx(np.abs(errors).max(), abs=1e-3)
    assert data["mean_error"] == pytest.approx(np.abs(errors).max(axis=2).mean(), abs=1e-3)
    assert data["bias"] == pytest.approx(errors.mean(axis=(0, 1), dtype=float), abs=1e-3)
    assert [mistake["kind"] for mistake in data["mistakes"]] == ["truncation"]
    assert (outcome.status, data["exhaustive"], data["error_basis"]) == (0, False, "measured")
    assert data["pixels"] == data["lutloom_core"]["pixels"] == 192 * 128
    assert data["greys"]["codes"] == 1024
    page = lxml.html.parse(tmp_path / "out/report.html").getroot()
    for text in "<i>.dpx", "truncated instead of rounded", "lutloom's core", "They are a sample":
        assert text in page.text_content()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
@pytest.mark.parametrize(("layout", "expected"), [("patches", ""), ("pixels", "subsampled")])
def test_only_patches_survive_422(tmp_path, layout, expected):
    video = Video(in_signal="ycbcr709", out_signal="ycbcr709")
    stimulus, (width, height) = tmp_path / "stimulus.npy", SIZES[layout]
    lutloom.write_stimulus(LOOK, stimulus, layout=layout, size=(width, height), video=video)
    codes = PORT.encode(_create_specification(LOOK, {"video": video}).reference(np.load(stimulus)))
    np.moveaxis(codes, 2, 0).astype("<u2").tofile(tmp_path / "a.yuv")
    source = ["-s", f"{width}x{height}", "-pix_fmt", "yuv444p10le", "-i", tmp_path / "a.yuv"]
    run_ffmpeg(*source, "-vf", "format=yuv422p10le,format=yuv444p10le", tmp_path / "b.yuv")
    planes = np.fromfile(tmp_path / "b.yuv", "<u2").reshape(3, height, width)
    np.save(tmp_path / "response.npy", np.moveaxis(planes, 0, 2))
    mistakes, max_error = measure_response(stimulus, tmp_path / "response.npy", video=video)
    assert (mistakes, max_error <= 0.5) == (expected, not expected)
