"""Reads `.cube` files of Iridas (Adobe) and DaVinci Resolve, and Panasonic's integer `.vlt`."""

import re

import numpy as np

from ....base.printable import quote_text
from ...ir.nodes import LUT1D, LUT3D, Node, Range
from ...ir.steps import Floats, broadcast_to_rgb
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .input_mapping import create_domain_nodes
from .lines import LineReader, reshape_red_fastest
from .source import SourceFile

_SIZE_LIMITS = {"LUT_1D_SIZE": limits.MAX_CURVE_ENTRIES, "LUT_3D_SIZE": limits.MAX_CUBE_POINTS}
# How many numbers each keyword takes.
_KEYWORD_VALUE_COUNTS = {
    "LUT_1D_SIZE": 1,
    "LUT_3D_SIZE": 1,
    "LUT_1D_INPUT_RANGE": 2,
    "LUT_3D_INPUT_RANGE": 2,
    "DOMAIN_MIN": 3,
    "DOMAIN_MAX": 3,
    "LUT_IN_VIDEO_RANGE": 0,
    "LUT_OUT_VIDEO_RANGE": 0,
}
_PIXEL_KEYWORD = re.compile(
    r"LUT_\w*(?:SIZE|RANGE|BITS|DEPTH|SCALE|ORDER)\w*|LUT_\w*_RANG|DOMAIN\w*"
)
_VLT_COMMENT = re.compile(r"(?:panasonic|source)\s+vlt\s+file", re.I)
_VLT_FULL_SCALE = 4095
_LEGAL_RANGE = 64 / 1023, 940 / 1023


class _CubeHeader:
    """The keywords of a `.cube` file, with the values and the line number of each."""

    def __init__(self, lines: LineReader) -> None:
        self.lines = lines
        self.title = ""
        self.values: dict[str, Floats] = {}
        self.line_numbers: dict[str, int] = {}

    def get_size(self, kind: str) -> int:
        """Return the declared size of the "1D" or "3D" table, or 0 if there is none."""
        return int(self.values.get(f"LUT_{kind}_SIZE", [0])[0])

    @property
    def row_count(self) -> int:
        """The number of rows in both tables together."""
        return self.get_size("1D") + self.get_size("3D") ** 3

    def read_keyword_line(self, rows_read: int) -> None:
        """Read the next line as a keyword. `rows_read` is the number of table rows before it."""
        lines = self.lines
        keyword, rest = lines.read_keyword()
        if keyword == "TITLE":
            self.title = rest.strip('"\u201c\u201d ')
        elif keyword in _KEYWORD_VALUE_COUNTS:
            if keyword.startswith("DOMAIN") and len(rest.split()) == 1 and "," not in rest:
                rest = f"{rest} {rest} {rest}"
            values = lines.read_numbers(keyword, _KEYWORD_VALUE_COUNTS[keyword], rest)
            if keyword in _SIZE_LIMITS:
                lines.check_size(keyword, values[0], _SIZE_LIMITS[keyword])
            if keyword == "LUT_1D_SIZE" and rows_read and keyword not in self.values:
                raise lines.create_error(
                    "LUT_1D_SIZE follows a table, but the shaper must come first"
                )
            if not np.array_equal(self.values.setdefault(keyword, values), values):
                raise lines.create_error(f"{keyword} contradicts line {self.line_numbers[keyword]}")
            self.line_numbers.setdefault(keyword, lines.line)
        elif 0 < rows_read < self.row_count:
            raise lines.create_error(f"{quote_text(f'{keyword} {rest}')} is not a row of numbers")
        elif _PIXEL_KEYWORD.fullmatch(keyword) and not re.fullmatch(r"0(\.0*)?\s+1(\.0*)?", rest):
            raise lines.create_error(
                f"the unknown keyword {quote_text(keyword)} would change the image"
            )
        else:
            lines.warn(f"the unknown keyword {quote_text(keyword or rest)} is ignored")

    def apply_mislabelled_range(self) -> None:
        """Apply an input range that names the absent kind of table to the only table, and warn."""
        absent, present = ("3D", "1D") if self.get_size("1D") else ("1D", "3D")
        mislabelled_keyword, correct_keyword = (
            f"LUT_{absent}_INPUT_RANGE",
            f"LUT_{present}_INPUT_RANGE",
        )
        if self.get_size(absent) or list(self.values.get(mislabelled_keyword, (0, 1))) == [0, 1]:
            return
        outcome = "it is ignored"
        if not self.values.keys() & {correct_keyword, "DOMAIN_MIN", "DOMAIN_MAX"}:
            self.values[correct_keyword], self.line_numbers[correct_keyword] = (
                self.values[mislabelled_keyword],
                self.line_numbers[mislabelled_keyword],
            )
            outcome = f"it is applied to the {present} table, though other readers ignore it"
        self.lines.source.warn(
            self.line_numbers[mislabelled_keyword],
            f"{mislabelled_keyword} has no {absent} table; {outcome}",
        )

    def create_domain_nodes(self, kind: str) -> list[Node]:
        """Return the nodes that map the input range of the "1D" or "3D" table to 0..1.

        Resolve gives each table a range. The Iridas domain applies to the first table.
        """
        source, keyword = self.lines.source, f"LUT_{kind}_INPUT_RANGE"
        is_first_table = kind == "1D" or not self.get_size("1D")
        ends = list(map(broadcast_to_rgb, self.values.get(keyword, (0, 1))))
        line = self.line_numbers.get(keyword, 1)
        for end, name in enumerate(("DOMAIN_MIN", "DOMAIN_MAX")):
            if is_first_table and name in self.values:
                if keyword in self.values and np.any(self.values[name] != ends[end]):
                    raise source.create_error(
                        self.line_numbers[name], f"{name} contradicts {keyword}"
                    )
                ends[end], line = self.values[name], self.line_numbers[name]
        return create_domain_nodes(source, line, *ends)

    def select_video_range_nodes(self, side: str, node: Range) -> list[Node]:
        """Return `node` in a list, with a warning, if the video-range flag for `side` is set."""
        keyword = f"LUT_{side}_VIDEO_RANGE"
        if keyword not in self.values:
            return []
        scaled = "input is scaled to" if side == "IN" else "output is scaled from"
        self.lines.source.warn(
            self.line_numbers[keyword], f"{keyword}: the {scaled} legal range, 64..940"
        )
        return [node]


def _is_vlt(lines: LineReader, rows: Floats) -> bool:
    """Return whether `rows` are the integer codes of a `.vlt`, which a comment or the suffix marks.

    Converters keep either mark in an ordinary cube, so the values are checked too.
    """
    has_vlt_suffix = lines.source.path.suffix.lower() == ".vlt"
    if not has_vlt_suffix and not any(map(_VLT_COMMENT.match, lines.comments)):
        return False
    if rows.max() > 1 and np.all(rows == np.floor(rows)):
        if not _VLT_FULL_SCALE / 3 < rows.max() <= _VLT_FULL_SCALE + 1:
            message = f"a .vlt holds codes of 0..{_VLT_FULL_SCALE}, and these reach {rows.max():g}"
            lines.source.warn(None, message)
        return True
    lines.source.warn(None, "the .vlt's entries are not integer codes, so 1 is taken as full scale")
    return False


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a `.cube` or `.vlt` file, which has a curve, a cube or both."""
    lines = LineReader(source)
    header = _CubeHeader(lines)
    blocks, row_count = [], 0
    while lines.peek_line() is not None:
        if lines.is_at_word():
            header.read_keyword_line(row_count)
        elif header.row_count:
            blocks.append(lines.read_rows(3, header.row_count - row_count))
            row_count += len(blocks[-1])
        else:
            break
    if not header.row_count:
        raise lines.create_error("LUT_3D_SIZE or LUT_1D_SIZE must come before the table")
    lines.check_row_count(row_count, header.row_count)
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if _is_vlt(lines, rows):
        rows = rows / _VLT_FULL_SCALE
    header.apply_mislabelled_range()
    curve_size, cube_size = header.get_size("1D"), header.get_size("3D")

    nodes = header.select_video_range_nodes(
        "IN", Range(0, 1, *_LEGAL_RANGE, clamp=False, name="to legal range")
    )
    if curve_size:
        nodes += [*header.create_domain_nodes("1D"), LUT1D(rows[:curve_size])]
    if cube_size:
        table = reshape_red_fastest(rows[curve_size:], cube_size, cube_size, cube_size)
        nodes += [*header.create_domain_nodes("3D"), LUT3D(table, options.interpolation)]
    nodes += header.select_video_range_nodes(
        "OUT", Range(*_LEGAL_RANGE, 0, 1, clamp=False, name="to full range")
    )
    return create_single_entry(nodes, header.title, lines.comments)
