"""Each photometric interpretation and channel layout is read correctly or rejected by name."""

import struct
from pathlib import Path

import numpy as np
import OpenImageIO as oiio
import pytest
import tifffile
from PIL import Image

from lutloom import InputError
from lutloom.gen.ir.ports import create_port
from lutloom.sim.images.codes import read_codes

CASES = Path(__file__).with_name("cases")
pytestmark = pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")


def read_pixel(path, bits=8, **options):
    return read_codes(path, create_port("in", "int", bits), **options)[0, 0].tolist()


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        ("unpadded_luma.dpx", 10),
        ("unpadded_luma_short.dpx", 10),
        ("min_is_white16.tif", 16),
        ("render_layers.exr", 10),
    ],
)
def test_a_file_from_a_bug_report_gives_its_codes(name, bits):
    expected = np.load((CASES / name).with_suffix(".npy"))
    np.testing.assert_array_equal(
        read_codes(CASES / name, create_port("in", "int", bits)), expected
    )


def write_tiff(path, samples, dtype, photometric, **options):
    pixels = np.squeeze(np.full((16, 16, len(samples)), samples, dtype))
    tifffile.imwrite(path, pixels, photometric=photometric, **options)
    return path


def create_palette(colour):
    return np.tile(np.array(colour, np.uint16)[:, None], 256)


@pytest.mark.parametrize(
    ("samples", "dtype", "photometric", "options", "bits", "expected"),
    [
        ([1], "?", "miniswhite", {}, 8, [0] * 3),
        ([10], "u1", "miniswhite", {}, 8, [245] * 3),
        ([10, 20], "u2", "miniswhite", {"extrasamples": ["unassalpha"]}, 16, [65525] * 3),
        ([10], "u2", "minisblack", {}, 16, [10] * 3),
        ([10, 20], "u1", "minisblack", {"extrasamples": ["unspecified"]}, 8, [10] * 3),
        ([10, 20, 30, 128], "u1", "rgb", {"extrasamples": ["unassalpha"]}, 8, [10, 20, 30]),
        ([0, 1 << 30, (1 << 32) - 1], "u4", "rgb", {}, 8, [0, 64, 255]),
        ([100, 120, 140], "u1", "ycbcr", {"subsampling": (1, 1)}, 8, [117, 94, 86]),
        ([5], "u1", "palette", {"colormap": create_palette([999, 7, 300])}, 16, [999, 7, 300]),
        ([5], "u1", "palette", {"colormap": create_palette([65280, 256, 0])}, 8, [255, 1, 0]),
    ],
)
def test_a_tiff_is_read(tmp_path, samples, dtype, photometric, options, bits, expected):
    path = write_tiff(tmp_path / "a.tif", samples, dtype, photometric, **options)
    assert read_pixel(path, bits) == expected


@pytest.mark.parametrize(
    ("samples", "dtype", "photometric", "options", "message"),
    [
        ([0.25], "f4", "miniswhite", {}, "MinIsWhite and float samples"),
        ([1, 2, 3], "u1", "minisblack", {"planarconfig": "contig"}, "MinIsBlack and 3 samples"),
        ([1, 2, 3], "i2", "rgb", {}, "signed integer"),
        ([1, 2, 3, 4], "u1", "separated", {}, "CMYK"),
        ([1, 2, 3], "u2", "ycbcr", {"subsampling": (1, 1)}, "YCbCr at 16 bits"),
        ([1, 2, 3], "u1", "cielab", {}, "photometric interpretation CIELAB"),
        ([1, 2, 3], "u1", 9, {}, "ICCLAB"),
        ([1], "u2", "cfa", {}, "CFA"),
        ([1, 2, 3], "u2", "linear_raw", {}, "LinearRaw"),
        ([1], "?", "mask", {}, "TransparencyMask"),
    ],
)
def test_a_tiff_is_rejected_by_name(tmp_path, samples, dtype, photometric, options, message):
    with pytest.raises(InputError, match=f"a.tif: .*{message}"):
        read_pixel(write_tiff(tmp_path / "a.tif", samples, dtype, photometric, **options))


def test_a_tiff_thumbnail_is_skipped_and_a_page_can_be_selected(tmp_path):
    for level, subfile_type in (10, 1), (20, 0), (30, 0):
        options = {"subfiletype": subfile_type, "append": True}
        write_tiff(tmp_path / "a.tif", [level] * 3, "u1", "rgb", **options)
    assert read_pixel(tmp_path / "a.tif") == [20] * 3
    assert read_pixel(tmp_path / "a.tif", layer="3") == [30] * 3


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.tga", "a.bmp", "a.gif"])
def test_a_palette_gives_its_colours(tmp_path, name):
    Image.new("RGB", (8, 8), (200, 100, 50)).quantize(4).save(tmp_path / name)
    assert read_pixel(tmp_path / name) == [200, 100, 50]


def test_a_cmyk_jpeg_is_rejected(tmp_path):
    Image.new("CMYK", (8, 8)).save(tmp_path / "a.jpg")
    with pytest.raises(InputError, match="CMYK"):
        read_pixel(tmp_path / "a.jpg")


def write_exr(path, parts, sample_type="float"):
    """Write parts by name. Channel `c` of part `p` holds the 8-bit code `100 * p + c + 1`."""
    specs = []
    for name, channels in parts.items():
        specs.append(oiio.ImageSpec(4, 4, len(channels.split()), sample_type))
        specs[-1].channelnames = channels.split()
        if name:
            specs[-1].attribute("name", name)
    output = oiio.ImageOutput.create("exr")
    assert output.open(str(path), specs)
    for index, spec in enumerate(specs):
        assert index == 0 or output.open(str(path), spec, "AppendSubimage")
        codes = 100 * index + np.arange(spec.nchannels) + 1
        assert output.write_image(np.full((4, 4, spec.nchannels), codes / 255, np.float32))
    assert output.close()
    return path


def list_channels(*layers):
    return " ".join(f"{layer}.{channel}" for layer in layers for channel in "RGB")


@pytest.mark.parametrize(
    ("parts", "layer", "expected"),
    [
        ({"": f"{list_channels('AO')} R G B"}, None, [4, 5, 6]),
        ({"": f"{list_channels('AO')} R G B"}, "ao", [1, 2, 3]),
        ({"": list_channels("View.AO", "View.Combined")}, None, [4, 5, 6]),
        ({"": list_channels("View.AO", "View.Combined")}, "AO", [1, 2, 3]),
        ({"": "depth.Z plate.blue plate.green plate.red"}, None, [4, 3, 2]),
        ({"": "depth.Z R G B"}, "depth", [1, 1, 1]),
        ({"": f"Y {list_channels('beauty')}"}, None, [2, 3, 4]),
        ({"": list_channels("View.AO", "View.beauty")}, None, [4, 5, 6]),
        ({"": "A Y Z"}, None, [2, 2, 2]),
        ({"": "b g r"}, None, [3, 2, 1]),
        ({"albedo": "R G B", "rgba": "R G B A"}, None, [101, 102, 103]),
        ({"depth": "Z", "plate": "R G B"}, None, [101, 102, 103]),
        ({"rgba.right": "R G B", "rgba.left": "R G B"}, None, [101, 102, 103]),
        ({"rgba": "R G B", "spec": list_channels("spec")}, "spec", [101, 102, 103]),
    ],
)
def test_an_exr_gives_the_main_or_the_selected_layer(tmp_path, parts, layer, expected):
    path = write_exr(tmp_path / "a.exr", parts)
    assert read_pixel(path, layer=layer) == read_pixel(path, layer=layer, max_side=2) == expected


@pytest.mark.parametrize(
    ("parts", "layer", "message"),
    [
        ({"": list_channels("diffuse", "spec")}, None, "`layer`: diffuse, spec"),
        ({"diffuse": "R G B", "spec": "R G B"}, None, "`layer`: diffuse, spec"),
        ({"": list_channels("a.Combined", "b.Combined")}, "Combined", "more than one layer"),
        ({"": "R G B"}, "spec", "no layer 'spec'"),
        ({"": "R G"}, None, "layout R, G is neither"),
        ({"": "X Y Z"}, None, "layout .*X.* is neither"),
        ({"": "Z"}, None, "layout Z is neither"),
    ],
)
def test_an_ambiguous_exr_is_rejected(tmp_path, parts, layer, message):
    with pytest.raises(InputError, match=message):
        read_pixel(write_exr(tmp_path / "a.exr", parts), layer=layer)


def test_an_exr_of_integer_ids_is_rejected(tmp_path):
    with pytest.raises(InputError, match="UINT"):
        read_pixel(write_exr(tmp_path / "a.exr", {"": "R G B"}, "uint"))


@pytest.mark.slow
def test_the_layer_option_reaches_the_image(cli, tmp_path):
    arguments = "builtin:identity", "--image", CASES / "render_layers.exr", "--layer"
    assert cli("sim", *arguments, "AO", "-o", tmp_path / "out.npy").status == 0
    assert np.load(tmp_path / "out.npy")[0, 1].tolist() == [921] * 3
    outcome = cli("report", *arguments, "Mist", "--pixels", 1000, "-o", tmp_path / "report")
    assert outcome.status == 2 and "Layer.AO, Layer.Combined" in outcome.err


def write_luma_dpx(path, codes, is_padded, trailer=b"", descriptor=6):
    """Write 10-bit codes by filling method A, with or without padding at the end of each line."""
    lines = codes if is_padded else codes.reshape(1, -1)
    samples = np.pad(lines, [(0, 0), (0, -lines.shape[1] % 3)]).reshape(-1, 3)
    data = (samples << [2, 12, 22]).sum(axis=1).astype(">u4").tobytes() + trailer
    header = bytearray(2048)
    struct.pack_into(">4sI8sI", header, 0, b"SDPX", 2048, b"V2.0", 2048 + len(data))
    struct.pack_into(">HII", header, 770, 1, *codes.shape[::-1])
    struct.pack_into(">BBBBH", header, 800, descriptor, 1, 1, 10, 1)
    path.write_bytes(header + data)
    return path


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize("width", [49, 50, 51])
@pytest.mark.parametrize("content", ["noise", "ramp", "letterbox"])
def test_luma_lines_are_read_with_any_padding_and_trailer(tmp_path, is_padded, width, content):
    rng = np.random.default_rng(width)
    y, x = np.mgrid[:30, :width]
    codes = rng.integers(0, 1024, y.shape) if content == "noise" else 9 * x + 2 * y + 64
    if content == "letterbox":
        codes *= (abs(y - 15) < 10) & (abs(x - 25) < 20)
    trailers = [bytes(size) for size in (0, 8, 40, 80, 999)] + [b"\xff" * 999]
    for trailer in trailers + [rng.bytes(999)] * (content != "noise"):
        path = write_luma_dpx(tmp_path / "a.dpx", codes, is_padded, trailer)
        np.testing.assert_array_equal(read_codes(path, create_port("in", "int", 10))[..., 1], codes)


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize(("bits", "packing", "shift"), [(16, 0, 0), (12, 1, 4), (12, 2, 0)])
def test_16_bit_words_are_read_with_any_trailer(tmp_path, is_padded, bits, packing, shift):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:30, :49]
    codes = (40 * x + 30 * y + rng.integers(0, 40, y.shape)) << (bits - 12)
    path = write_luma_dpx(tmp_path / "a.dpx", codes, is_padded)
    header = bytearray(path.read_bytes()[:2048])
    struct.pack_into(">BH", header, 803, bits, packing)
    data = np.pad(codes << shift, [(0, 0), (0, int(is_padded))]).astype(">u2").tobytes()
    # With 60 more bytes, an unpadded file has exactly the size of a padded one.
    for trailer in b"", bytes(4), bytes(60), rng.bytes(60), bytes(999):
        path.write_bytes(header + data + trailer)
        np.testing.assert_array_equal(
            read_codes(path, create_port("in", "int", bits))[..., 1], codes
        )


def test_a_truncated_luma_file_is_not_read_as_an_unpadded_one(tmp_path):
    path = write_luma_dpx(tmp_path / "a.dpx", np.full((30, 49), 500), is_padded=True)
    data = path.read_bytes()
    for missing_bytes in 8, 80:  # the second leaves exactly the size of an unpadded file
        path.write_bytes(data[:-missing_bytes])
        with pytest.raises(InputError, match=f"last {missing_bytes} bytes are missing"):
            read_pixel(path)


@pytest.mark.parametrize(
    ("descriptor", "message"), [(1, "layout R is"), (4, "layout A is"), (7, "separate Cb and Cr")]
)
def test_a_dpx_without_colour_or_luma_is_rejected(tmp_path, descriptor, message):
    with pytest.raises(InputError, match=message):
        read_pixel(write_luma_dpx(tmp_path / "a.dpx", np.ones((3, 3), int), True, b"", descriptor))
