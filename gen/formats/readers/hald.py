"""Reads cubes that are stored as images.

A Hald image has `level**2` points per axis, in a square of `level**3` pixels, with red fastest.
Game engines store a tile for each blue level, in a strip or a grid, with red increasing across a
tile and green down it.
"""

import math
import tempfile
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....base.printable import sanitise_text
from ...ir.nodes import LUT3D
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .lines import reshape_red_fastest
from .plausibility import compute_axis_gains, has_swapped_channels
from .source import SourceFile

# Along an axis of a look's cube, a channel's total variation is about its range. In a photograph,
# or in a cube with another layout, it is many times that.
_MAX_VARIATION = 4.0
# False colour also varies widely, but at least this fraction of its adjacent points are equal.
_MIN_FLAT_FRACTION = 0.5
# A small photograph varies little too, but its net change is below this fraction of the variation.
_MIN_NET_CHANGE_FRACTION = 0.5
_SAMPLED_LINES_PER_AXIS = 16  # in each of the two other directions


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a Hald image or a LUT strip, detecting its layout from its
    pixels.
    """
    if not source.binary:
        raise source.create_error(None, "it is text, and not a Hald image in PNG or TIFF")
    pixels, points = _read_pixels(source)
    is_square = len(pixels) == pixels.shape[1]
    kind = "Hald image" if is_square else "LUT strip"
    full_scale = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    if pixels.shape[-1] in (2, 4):
        if np.any(pixels[..., -1] != full_scale):
            source.warn(None, f"the {kind} is partly transparent; its alpha is ignored")
        pixels = pixels[..., :-1]
    if not np.isfinite(pixels).all():
        raise source.create_error(None, f"the {kind} has a pixel that is not a finite number")
    pixels = np.broadcast_to(pixels, (*pixels.shape[:2], 3))  # a black-and-white look may be grey
    tiles = _reshape_tiles(pixels, points)
    # Tiles have no standard. Where images start at the bottom, as in Unity, green runs up.
    if is_bottom_up := _has_opposite_gradients(tiles) and not _has_opposite_gradients(
        _reshape_tiles(pixels[::-1], points)
    ):
        tiles = _reshape_tiles(pixels[::-1], points)
    table, level = tiles, math.isqrt(points)
    if is_square:
        table = reshape_red_fastest(pixels, points, points, points)
        if _measure_variation(tiles) < _measure_variation(table) * 2 / 3:
            message = f"this is not a Hald image; it is read as {level} by {level} tiles of blue"
            source.warn(None, message)
            table = tiles
    if _measure_variation(table) > _MAX_VARIATION * max(full_scale, table.max()):
        if _measure_flat_fraction(table) < _MIN_FLAT_FRACTION:
            raise source.create_error(
                None, f"it has the size of a {kind}, but its pixels form no smooth cube"
            )
        source.warn(None, f"the {kind}'s cube is in bands: false colour, or else a drawing")
    cube = table.astype(np.float64) / full_scale
    if table is tiles:
        _check_tiles(source, cube, is_bottom_up)
    title = f"A Hald image of level {level}" if is_square else f"A LUT strip of {points} tiles"
    return create_single_entry([LUT3D(cube, options.interpolation)], "", [title])


def _reshape_tiles(pixels: NDArray[Any], points: int) -> NDArray[Any]:
    """Return `pixels`, taken as one tile per blue level, as a cube indexed `[r, g, b, channel]`."""
    grid = pixels.reshape(len(pixels) // points, points, -1, points, 3)
    return grid.transpose(3, 1, 0, 2, 4).reshape(points, points, points, 3)


def _has_opposite_gradients(table: NDArray[Any]) -> bool:
    """Return whether the cube brightens along one axis and darkens along another, as few looks
    do.
    """
    rises = compute_axis_gains(table).sum(axis=1)
    return rises.min() < 0 < rises.max()


def _check_tiles(source: SourceFile, cube: NDArray[Any], is_bottom_up: bool) -> None:
    """Warn if a cube that was read from tiles is rough, is flipped, or swaps or reverses
    channels.
    """
    steps = [np.diff(cube, axis=axis) for axis in range(3)]
    net_change = sum(
        np.abs(differences.sum(axis=axis)).sum() for axis, differences in enumerate(steps)
    )
    if net_change < _MIN_NET_CHANGE_FRACTION * sum(
        np.abs(differences).sum() for differences in steps
    ):
        source.warn(None, "its tiles form only a rough cube; is it a photograph, and not a LUT?")
    if is_bottom_up:
        source.warn(None, "green runs the other way than red, so the image is read upwards")
    if _has_opposite_gradients(cube) or any(
        has_swapped_channels(cube, *pair) for pair in combinations(range(3), 2)
    ):
        layout = "red across each tile, green down, and a tile for each blue"
        source.warn(None, f"the cube swaps channels or reverses one; it is read with {layout}")


def _measure_variation(table: NDArray[Any]) -> float:
    """Return the mean total variation along a line of the cube, for the worst channel and axis."""
    step = max(len(table) // _SAMPLED_LINES_PER_AXIS, 1)
    lines = (np.moveaxis(table, axis, 0)[:, ::step, ::step].astype(np.float64) for axis in range(3))
    return max(
        np.abs(np.diff(axis_lines, axis=0)).sum(axis=0).mean(axis=(0, 1)).max()
        for axis_lines in lines
    )


def _measure_flat_fraction(table: NDArray[Any]) -> float:
    """Return the fraction of adjacent points that are equal, along the axis where it is
    smallest.
    """
    return min((np.diff(table, axis=axis) == 0).all(axis=-1).mean() for axis in range(3))


def _read_pixels(source: SourceFile) -> tuple[NDArray[Any], int]:
    """Return the image's stored pixels and its cube's points per axis. The size is checked
    first.
    """
    import OpenImageIO as oiio  # slow to import, and seldom needed

    kind = "png" if source.binary.startswith(b"\x89PNG") else "tiff"
    settings = oiio.ImageSpec()
    settings.attribute("oiio:UnassociatedAlpha", 1)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, f"hald.{kind}")
        path.write_bytes(source.binary)

        def create_read_error(message: str) -> Exception:
            message = sanitise_text(message.replace(str(path), source.path.name)[:200])
            return source.create_error(
                None, f"cannot read it as a Hald image in {kind.upper()}: {message}"
            )

        image = oiio.ImageInput.open(str(path), settings)
        if image is None:
            raise create_read_error(oiio.geterror())
        try:
            spec = image.spec()
            points = round((spec.width * spec.height) ** (1 / 3))
            is_divisible = points > 1 and spec.width % points == spec.height % points == 0
            if not is_divisible or points**3 != spec.width * spec.height or spec.depth != 1:
                raise source.create_error(
                    None,
                    f"a {spec.width}x{spec.height} image is not a Hald image, whose sides are "
                    "both a cubed number, such as 64, 512 or 1728; nor a LUT strip, which has N "
                    "tiles of N by N, such as 256x16 or 1024x32",
                )
            source.check_size(0, "the image's cube size", points, limits.MAX_CUBE_POINTS)
            colour_space = spec.getattribute("tiff:ColorSpace")
            if spec.nchannels > 4 or colour_space not in (None, "RGB", "palette"):
                raise create_read_error("its channels are not grey or RGB")
            photometric = spec.getattribute("tiff:PhotometricInterpretation")
            is_inverted = photometric == 0 and spec.format == oiio.UINT8  # by OpenImageIO itself
            if photometric not in (None, 1, 2, 3) and not is_inverted:
                raise create_read_error(
                    "its photometric interpretation is not MinIsBlack, RGB or Palette"
                )
            if spec.getattribute("Orientation") not in (None, 1):
                raise create_read_error("it is marked as rotated or flipped")
            pixels = image.read_image(spec.format)
            if pixels is None:
                raise create_read_error(image.geterror())
        finally:
            image.close()
    return pixels, points
