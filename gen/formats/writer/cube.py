"""Samples a look into a basic `.cube`, as cameras and monitors read it, and measures the error."""

import textwrap
import unicodedata

import numpy as np

from ....base.errors import InputError
from ...ir.approximation import MAX_10_BIT_CODE, UNIFORM_PIXEL_COUNT, measure_loss
from ...ir.nodes import LUT3D
from ...ir.nodes.tables import create_identity_lattice
from ...ir.processlist import ProcessList
from ...ir.steps import Clamp, Floats
from ..rows import format_rows

DEFAULT_CUBE_POINTS, MAX_CUBE_POINTS = 33, 129
DECIMALS = 6
_MAX_LINE_LENGTH = 78  # devices read lines into small buffers


def encode_cube(look: ProcessList, points: int = DEFAULT_CUBE_POINTS) -> tuple[bytes, str]:
    """Return the bytes of a cube with `points` per axis, and a note on its error.

    The note is also a comment in the file. The cube has no shaper and no domain, and its entries
    are in 0..1, since many devices accept nothing else.
    """
    if not 2 <= points <= MAX_CUBE_POINTS:
        raise InputError(f"a cube's size must be from 2 to {MAX_CUBE_POINTS}, not {points}")
    # No minus zero.
    table = _clip_to_unit_range(look(create_identity_lattice(points))).round(DECIMALS) + 0.0
    note = _describe_loss(look, table)
    ascii_title = unicodedata.normalize("NFKD", look.title).encode("ascii", "ignore").decode()
    title = (
        "".join(filter(str.isprintable, ascii_title))
        .replace('"', "'")
        .strip()[: _MAX_LINE_LENGTH - 8]
    )
    lines = [
        f"# {line}" for line in textwrap.wrap(f"Written by lutloom; {note}.", _MAX_LINE_LENGTH - 2)
    ]
    lines += [f'TITLE "{title}"'] * bool(title) + [f"LUT_3D_SIZE {points}"]
    rows = format_rows(table.transpose(2, 1, 0, 3).reshape(-1, 3), f"%.{DECIMALS}f")  # red fastest
    return "\n".join([*lines, "".join(rows)]).encode(), note


def _clip_to_unit_range(values: Floats) -> Floats:
    return Clamp.from_limits(0, 1).apply(values)


def get_distance_codes(values: Floats, reference: Floats) -> Floats:
    """Return each channel's error in 10-bit codes, with both arguments clipped to 0..1."""
    return MAX_10_BIT_CODE * np.abs(_clip_to_unit_range(values) - _clip_to_unit_range(reference))


def _describe_loss(look: ProcessList, table: Floats) -> str:
    """Return a note with the sampled error of `table` against `look`, and on any clipping."""
    tetrahedral, trilinear = (
        measure_loss(look, ProcessList([LUT3D(table, method)]), get_distance_codes)
        for method in ("tetrahedral", "trilinear")
    )
    note = (
        f"a {len(table)}-point cube only samples the look, over inputs from 0 to 1. Its sampled "
        f"error in 10-bit codes is {tetrahedral.describe()}, or {trilinear.worst:.2f} on a device "
        "that interpolates trilinearly"
    )
    exact = look(np.random.default_rng(0).random((UNIFORM_PIXEL_COUNT, 3)))
    if (
        fraction := (np.abs(exact - _clip_to_unit_range(exact)) > 0.5 / MAX_10_BIT_CODE)
        .any(axis=1)
        .mean()
    ):
        note += f". Besides, the results for {100 * fraction:.3g}% of inputs are clipped to 0..1"
    return note
