import struct
import warnings
import zlib

import numpy as np
import OpenImageIO as oiio
import pytest
import tifffile
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import load
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from support.looks import CASES, RGB

MIX = np.array([[0.7, 0.2, 0.1], [0, 0.9, 0.1], [0.2, 0, 0.5]])


def create_hald(level, look=lambda rgb: rgb @ MIX.T):
    return (
        look(create_identity_lattice(level**2))
        .transpose(2, 1, 0, 3)
        .reshape(level**3, level**3, -1)
    )


def write_image(path, pixels, depth="uint16"):
    buffer = oiio.ImageBuf(np.ascontiguousarray(pixels, np.float32))
    assert buffer.write(str(path), depth)
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "level", "depth", "error"),
    [
        ("a.png", 8, "uint8", 2e-3),
        ("a.png", 3, "uint16", 1e-5),
        ("a.tif", 4, "uint16", 1e-5),
        ("a.tif", 2, "float", 1e-7),
    ],
)
def test_levels_and_depths(tmp_path, name, level, depth, error):
    path = write_image(tmp_path / name, create_hald(level), depth).rename(tmp_path / "look")
    assert load(path)(RGB) == approx(MIX @ RGB, abs=error)


@pytest.mark.filterwarnings("error")
def test_grey_opaque_and_harsh_looks_are_still_hald_images(tmp_path):
    grey = create_hald(4, lambda rgb: rgb @ MIX[:1].T)
    assert load(write_image(tmp_path / "a.png", grey))(RGB) == approx([MIX[0] @ RGB] * 3, abs=1e-4)
    opaque = np.dstack([create_hald(4), np.ones((64, 64))])
    assert load(write_image(tmp_path / "a.png", opaque))(RGB) == approx(MIX @ RGB, abs=1e-4)
    solarised = create_hald(4, lambda rgb: np.abs(1 - 2 * rgb))
    assert load(write_image(tmp_path / "a.png", solarised))([0, 0, 1]) == approx([1, 1, 1])


def test_a_min_is_white_tiff_is_never_read_as_a_negative(tmp_path):
    path, ink = tmp_path / "a.tif", 1 - create_hald(4, lambda rgb: rgb @ MIX[:1].T)[..., 0]
    tifffile.imwrite(path, np.rint(255 * ink).astype(np.uint8), photometric="miniswhite")
    assert load(path)(RGB) == approx([MIX[0] @ RGB] * 3, abs=2e-3)
    tifffile.imwrite(path, np.rint(65535 * ink).astype(np.uint16), photometric="miniswhite")
    with pytest.raises(InputError, match="photometric interpretation"):
        load(path)


@pytest.mark.parametrize("level", [4, 8])
def test_a_square_of_tiles_is_distinguished_from_a_hald_image(tmp_path, level):
    table, points = create_identity_lattice(level**2) @ MIX.T, level**2
    tiles = [
        [table[:, :, row * level + column].swapaxes(0, 1) for column in range(level)]
        for row in range(level)
    ]
    image = np.vstack([np.hstack(row) for row in tiles])
    assert image.shape[0] == points * level
    with pytest.warns(match="tiles"):
        assert load(write_image(tmp_path / "a.png", image))(RGB) == approx(MIX @ RGB, abs=1e-4)


def test_a_photograph_is_rejected(tmp_path):
    from skimage import data

    with pytest.raises(InputError, match="its pixels form no smooth cube"):
        load(write_image(tmp_path / "a.png", data.astronaut() / 255))
    with pytest.raises(InputError, match=r"1024x64 image is not a Hald image.*nor a LUT strip"):
        load(write_image(tmp_path / "a.png", np.zeros((64, 1024, 3))))
    for row in range(0, 480, 60):
        with warnings.catch_warnings(action="error"):
            with pytest.raises((InputError, Warning), match=r"no smooth cube|only a rough cube"):
                load(write_image(tmp_path / "a.png", data.astronaut()[row : row + 16, :256] / 255))


def test_a_huge_or_damaged_image_is_rejected(read):
    png = (CASES / "hald.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 4096, 4096) + png[24:29]
    with pytest.raises(InputError, match="256, above the limit of 160"):
        read(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:])
    for length in (20, 60):
        with pytest.raises(InputError, match="cannot read it as a Hald image in PNG"):
            read(png[:length])


def test_false_colour_is_not_rejected_as_a_photograph(tmp_path):
    palette = np.random.default_rng(0).integers(0, 2, (17, 3))
    bands = create_hald(
        8, lambda rgb: palette[(rgb @ [0.2126, 0.7152, 0.0722] * 16).round().astype(int)]
    )
    with pytest.warns(match="false colour"):
        assert load(write_image(tmp_path / "a.png", bands))([0.5] * 3) == approx(palette[8])


def create_strip(points, join=np.hstack, look=lambda rgb: rgb @ MIX.T):
    return join(
        [look(create_identity_lattice(points))[:, :, blue].swapaxes(0, 1) for blue in range(points)]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("join", [np.hstack, np.vstack])
@pytest.mark.parametrize("points", [2, 8, 17, 32, 64])
def test_a_horizontal_or_vertical_strip_of_any_size(tmp_path, points, join):
    look = load(write_image(tmp_path / "a.png", create_strip(points, join)))
    assert look(RGB) == approx(MIX @ RGB, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*not a Hald image")
@pytest.mark.parametrize("rows", [1, 2, 4, 16])
def test_a_grid_of_tiles_either_way_up(tmp_path, rows):
    grid = np.vstack(np.hsplit(create_strip(16), rows))
    assert load(write_image(tmp_path / "a.png", grid))(RGB) == approx(MIX @ RGB, abs=1e-4)
    with pytest.warns(match="read upwards"):
        look = load(write_image(tmp_path / "a.png", grid[::-1]))
    assert look(RGB) == approx(MIX @ RGB, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*read upwards")
def test_a_strip_in_another_layout_gets_a_warning(tmp_path):
    for turned in np.rot90(create_strip(16)), np.hstack(np.hsplit(create_strip(16), 16)[::-1]):
        with pytest.warns(match="swaps channels or reverses one"):
            load(write_image(tmp_path / "a.png", turned))
    with pytest.warns(match="swaps channels"):
        load(
            write_image(tmp_path / "a.png", create_strip(16, look=lambda rgb: rgb[..., [0, 2, 1]]))
        )
    with warnings.catch_warnings(action="error"):
        negative = load(write_image(tmp_path / "a.png", create_strip(16, look=lambda rgb: 1 - rgb)))
    assert negative(RGB) == approx(1 - np.array(RGB), abs=1e-4)
