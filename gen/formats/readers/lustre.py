"""Reads the `.3dl` of Lustre and Flame: a line of mesh points, then integer rows, blue fastest."""

import re

import numpy as np

from ....base.errors import InputError
from ....base.printable import quote_text
from ...ir.nodes import LUT1D, LUT3D, Node
from ...ir.steps import Floats
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .lines import LineReader
from .plausibility import check_row_order
from .source import SourceFile

_MIN_PEAK_CODE = 128  # if no entry reaches this, they are probably not integer codes
_MAX_BITS = 32
_DEPTH_COMMENT = re.compile(
    r"(INPUT|OUTPUT)[\s_]*+(?:RANGE|(?:BIT[\s_]*+)?DEPTH|BITS)[\s:=]*+"
    r"\[?(?:0(?:[-.,\s]|to)++)?(\d{1,10})]?(?:[-\s]*+bits?)?\.?(?:\s*+\(.*\))?",
    re.I,
)


def has_leading_mesh(source: SourceFile) -> bool:
    """Return whether `source` starts like a `.3dl` without keywords.

    Such a file has a line of numbers that increase from 0, followed by a row of three codes.
    """
    lines = LineReader(source)
    if not re.fullmatch(r"0[ \t]++\d{1,9}|0(?:[ \t]++\d{1,9}+){3,}+", lines.peek_line() or ""):
        return False
    is_increasing = np.all(np.diff(lines.read_numbers("the mesh")) > 0)
    return bool(
        is_increasing and re.fullmatch(r"(?:-?\d++[ \t]*+){3}(?:#.*)?", lines.peek_line() or "")
    )


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a `.3dl` file, normalised by its declared or inferred bit
    depth.
    """
    lines = LineReader(source)
    size, bits = _read_keywords(lines)
    line = lines.line
    first_row = lines.read_numbers("the first row")
    declared = _parse_declared_depths(lines)
    if bits and declared.get("OUTPUT", bits) != bits:
        raise lines.create_error(
            f"Mesh declares {bits} bits, but OUTPUT RANGE {declared['OUTPUT']}"
        )
    rows = lines.read_rows(3, limits.MAX_CUBE_POINTS**3)
    # A mesh of three points looks like a row, but 3**3 rows follow it.
    mesh = None if len(first_row) == 3 and len(rows) != 3**3 else first_row
    if mesh is None:
        rows = np.vstack([first_row, rows])
    points = max(round(len(rows) ** (1 / 3)), 2)
    if size is None and points**3 != len(rows):
        size = len(mesh) if mesh is not None and len(mesh) <= limits.MAX_CUBE_POINTS else points
    points = size or points
    lines.check_row_count(len(rows), points**3)
    if len(rows) > points**3:
        raise lines.create_error(f"a cube of {points} points has {points**3} rows, not {len(rows)}")
    _read_keywords(lines)
    if lines.peek_line():
        raise lines.create_error("there are more numbers after the end of the table")
    if bits is not None and rows.max() >= 2 * 2**bits:
        source.warn(line, f"the entries are far beyond the {bits} bits that Mesh declares")
        bits = None
    table = rows.reshape(points, points, points, 3)
    if mesh is None:
        check_row_order(source, line, table, may_be_curve=True)
    table /= (
        2 ** (bits or _select_bit_depth(source, line, rows, "table", declared.get("OUTPUT"))) - 1
    )
    shaper = _create_mesh_shaper(source, line, mesh, points, declared.get("INPUT"))
    return create_single_entry([*shaper, LUT3D(table, options.interpolation)], "", lines.comments)


def check_ocio_bit_depth(source: SourceFile) -> None:
    """Raise an InputError if OpenColorIO would infer another bit depth than the declared one."""
    lines = LineReader(source)
    try:
        with source.disable_warnings():
            _, bits = _read_keywords(lines)
            lines.read_line()  # the mesh, or the row of black
            if not (bits := bits or _parse_declared_depths(lines).get("OUTPUT")):
                return
            peak = lines.read_rows(3, limits.MAX_CUBE_POINTS**3).max(initial=0)
    except InputError:
        return  # OpenColorIO then reads or rejects the file
    if (guess := infer_bit_depth(peak)) != bits:
        message = f"the table declares {bits} bits, but OpenColorIO takes it as {guess}"
        raise source.create_error(None, f"{message}; make a CLF file of it with `lutloom convert`")


def _parse_declared_depths(lines: LineReader) -> dict[str, int]:
    """Return the INPUT and OUTPUT bit depths that comments declare, in bits or as a largest
    code.
    """
    depths = {}
    lines.peek_line()  # collects the comments up to the next row
    for match in filter(None, map(_DEPTH_COMMENT.fullmatch, lines.comments)):
        value = int(match[2])
        bits = value if value <= _MAX_BITS else round(np.log2(value))
        if 1 < value <= _MAX_BITS or (value > _MAX_BITS and 2**bits - value in (0, 1)):
            depths[match[1].upper()] = bits
        elif value != 1:  # 0..1 is the range that the codes stand for
            raise lines.create_error(
                f"{quote_text(match[0])} gives neither a bit depth nor a full scale"
            )
    return depths


def _read_keywords(lines: LineReader) -> tuple[int | None, int | None]:
    """Read up to the next number, and return the cube size and output bits that `Mesh` declares."""
    size = bits = None
    while lines.is_at_word() or (lines.peek_line() or "").upper().startswith("3DMESH"):
        keyword, rest = lines.read_keyword()
        if keyword == "MESH":
            depths = lines.read_numbers("Mesh", 2, rest)
            if not all(depth in range(_MAX_BITS + 1) for depth in depths) or depths[1] == 0:
                raise lines.create_error(f"Mesh takes two bit depths, not {quote_text(rest)}")
            size = lines.check_size("the cube's size", 2 ** depths[0] + 1, limits.MAX_CUBE_POINTS)
            bits = int(depths[1])
        elif keyword == "GAMMA":
            if (gamma := lines.read_numbers("gamma", 1, rest)[0]) != 1:
                lines.warn(f"gamma {gamma:g} is not applied")
        elif keyword != "3DMESH" and not (keyword.startswith("LUT") and keyword[3:].isdigit()):
            lines.warn(f"the unknown keyword {quote_text(keyword or rest)} is ignored")
    return size, bits


def _select_bit_depth(
    source: SourceFile, line: int, codes: Floats, label: str, declared: int | None
) -> int:
    """Return the `declared` bit depth, or else the one that the largest of `codes` suggests."""
    peak = codes.max(initial=0)
    if declared:
        if peak >= 2 * 2**declared:
            raise source.create_error(
                line, f"the {label} reaches {peak:g}, but declares {declared} bits"
            )
        return declared
    if peak < _MIN_PEAK_CODE:
        message = f"the {label}'s largest value, {peak:g}, is too small to tell its bit depth"
        raise source.create_error(line, f"{message}; a 3dl file holds integer codes")
    bits = infer_bit_depth(peak)
    if not 0.6 * 2**bits < peak <= 2**bits:
        source.warn(line, f"the {label} is taken as {bits} bits, from its largest value, {peak:g}")
    return bits


def infer_bit_depth(peak: float) -> int:
    """Return the smallest of 8, 10, 12 and 16 bits for `peak`, which may reach twice full scale."""
    return next((bits for bits in (8, 10, 12) if peak < 2 * 2**bits), 16)


def _create_mesh_shaper(
    source: SourceFile, line: int, mesh: Floats | None, points: int, bits: int | None
) -> list[Node]:
    """Return a curve that applies an unevenly spaced `mesh`, or no node for an even one."""
    if mesh is None:
        return []
    source.check_size(line, "the mesh's length", len(mesh), limits.MAX_CURVE_ENTRIES)
    full_scale = 2 ** _select_bit_depth(source, line, mesh, "mesh", bits) - 1
    # An even mesh is rounded, and often steps by 2^n / (points - 1).
    if np.abs(mesh - np.linspace(0, full_scale, len(mesh))).max() < 2:
        if len(mesh) != points:
            source.warn(line, f"the mesh has {len(mesh)} points, but the cube has {points}")
        return []
    source.warn(line, "the mesh is uneven; it is applied as a curve before the cube")
    return [LUT1D(mesh / full_scale, name="mesh")]
