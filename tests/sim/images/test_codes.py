import numpy as np
import OpenImageIO as oiio
import pytest

from lutloom.gen.ir.ports import create_port
from lutloom.sim.images.codes import read_codes, write_codes


@pytest.mark.parametrize("suffix", [".dpx", ".exr", ".tiff", ".PNG"])
@pytest.mark.parametrize("bits", [8, 9, 10, 12, 14, 16])
def test_every_code_survives_a_file(tmp_path, suffix, bits):
    codes = np.arange(1 << bits).reshape(16, -1)
    codes = np.stack([codes, codes[::-1], codes[:, ::-1]], axis=-1)
    write_codes(tmp_path / f"x{suffix}", codes, create_port("out", "int", bits))
    np.testing.assert_array_equal(
        read_codes(tmp_path / f"x{suffix}", create_port("in", "int", bits)), codes
    )


@pytest.mark.parametrize("suffix", [".exr", ".tif"])
def test_every_finite_half_survives_a_file(tmp_path, suffix):
    half = create_port("in", "half", None)
    codes = half.encode_ranks(np.arange(-0x7BFF, 0x7C00)).repeat(3).reshape(1, -1, 3)
    write_codes(tmp_path / f"x{suffix}", codes, half)
    np.testing.assert_array_equal(read_codes(tmp_path / f"x{suffix}", half), codes)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [([200], [200] * 3), ([200, 9], [200] * 3), ([10, 20, 30, 40], [10, 20, 30])],
)
def test_grey_and_alpha(tmp_path, stored, expected):
    spec = oiio.ImageSpec(1, 1, len(stored), "uint8")
    spec.attribute("oiio:UnassociatedAlpha", 1)
    image_output = oiio.ImageOutput.create("png")
    image_output.open(str(tmp_path / "x.png"), spec)
    image_output.write_image(np.array([[stored]], np.uint8))
    image_output.close()
    assert read_codes(tmp_path / "x.png", create_port("in", "int", 8)).tolist() == [[expected]]


@pytest.mark.parametrize(
    ("name", "tile"), [("x.png", 0), ("x.dpx", 0), ("x.tif", 16), ("x.exr", 32)]
)
def test_a_reduced_image_is_every_nth_pixel(tmp_path, monkeypatch, name, tile):
    monkeypatch.setattr("lutloom.sim.images.samples._BAND_PIXELS", 1000)
    image = oiio.ImageBuf(np.random.default_rng(0).integers(0, 1 << 16, (75, 100, 3), np.uint16))
    image.set_write_tiles(tile, tile)
    assert image.write(str(tmp_path / name))
    full, reduced = (
        read_codes(tmp_path / name, create_port("in", "int", 16), max_side=n) for n in (100, 34)
    )
    np.testing.assert_array_equal(reduced, full[::3, ::3])
