"""Reads Sony Pictures Imageworks' `.spi1d` and `.spi3d` files."""

import re
from math import prod

import numpy as np

from ....base.printable import quote_text
from ...ir.nodes import LUT1D, LUT3D
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .input_mapping import create_domain_nodes
from .lines import LineReader
from .source import SourceFile

_HEADER = re.compile(r"(version|from|length|components)(.*)", re.I)


def read_spi1d(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a `.spi1d` curve."""
    lines = LineReader(source)
    nodes, length, components = [], 0, 0
    while not (text := lines.read_line("the table's '{'")).startswith("{"):
        if not (field := _HEADER.match(text)):
            lines.warn(f"the unknown line {quote_text(text)} is ignored")
            continue
        name = field[1].title()
        values = lines.read_numbers(name, 2 if name == "From" else 1, field[2])
        if name == "From":
            nodes = create_domain_nodes(source, lines.line, *values)
        elif name == "Length":
            length = lines.check_size(name, values[0], limits.MAX_CURVE_ENTRIES)
        elif name == "Components" and values[0] in (1, 2, 3):
            components = int(values[0])
        elif values[0] != 1:
            allowed = "1" if name == "Version" else "1, 2 or 3"
            raise lines.create_error(f"{name} must be {allowed}, not {values[0]:g}")
    if not length or not components:
        raise lines.create_error("Length and Components must come before the table")
    table = lines.read_table(length, components)
    if components == 2:
        source.warn(None, "the table has two components, so blue becomes 0")
        table = np.pad(table, ((0, 0), (0, 1)))
    if lines.peek_line() == "}":
        lines.read_line()
    lines.warn_of_trailing_text()
    return create_single_entry([*nodes, LUT1D(table)], "", lines.comments)


def read_spi3d(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a `.spi3d` cube, whose rows may be in any order."""
    lines = LineReader(source)
    if not lines.read_line("SPILUT").upper().startswith("SPILUT"):
        raise lines.create_error("the first line must be SPILUT 1.0")
    if lines.read_numbers("the count of channels", 2).tolist() != [3, 3]:
        raise lines.create_error("the table must have 3 channels in and 3 out")
    label = "the cube's size"
    sizes = [
        lines.check_size(label, size, limits.MAX_CUBE_POINTS)
        for size in lines.read_numbers(label, 3)
    ]
    line = lines.line
    rows = lines.read_table(prod(sizes), 6)
    points = rows[:, :3]
    is_outside = np.any((points < 0) | (points >= sizes) | (points != np.floor(points)), axis=1)
    if is_outside.any():
        point = " ".join(f"{index:g}" for index in points[is_outside.argmax()])
        raise source.create_error(line, f"the point {point} is not in a cube of this size")
    flat_indices = np.ravel_multi_index(tuple(points.T.astype(np.intp)), sizes)
    counts = np.bincount(flat_indices, minlength=len(rows))
    if not counts.all():
        repeated, missing = (
            " ".join(map(str, np.unravel_index(flat_index, sizes)))
            for flat_index in (counts.argmax(), counts.argmin())
        )
        raise source.create_error(
            line, f"the point {repeated} is repeated, and {missing} is missing"
        )
    table = np.empty((*sizes, 3))
    table.reshape(-1, 3)[flat_indices] = rows[:, 3:]
    lines.warn_of_trailing_text()
    return create_single_entry([LUT3D(table, options.interpolation)], "", lines.comments)
