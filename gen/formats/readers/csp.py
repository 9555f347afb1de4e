"""Reads cineSpace `.csp` files, which have a shaper per channel and then a curve or a cube."""

import re
from math import prod

import numpy as np

from ....base.errors import InputError
from ....base.printable import quote_text
from ...ir.nodes import LUT1D, LUT3D, Node
from ...ir.steps import Floats
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .input_mapping import create_spline
from .lines import LineReader, reshape_red_fastest
from .source import SourceFile

_METADATA_BEGIN, _METADATA_END = (
    re.compile(rf"\n[ \t]*+{w}[ \t]++METADATA.*", re.I) for w in ("BEGIN", "END")
)
_CONTINUED_LINES = re.compile(r"^(?:.*\\[ \t]*+\n)++.*", re.M)
_INDENTED_LINE = re.compile(r"\n[ \t]++[^\n].*")
_INDENTED_COMMENT = re.compile(
    r"\n[ \t]++(?![-+.\d][-+.,;\de \t]*+$|[13]D\s*?$|CSPLUTV).+", re.I | re.M
)
_IDENTITY = np.array([0.0, 1.0])


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a `.csp` file."""
    text, metadata = _extract_metadata(source)
    if "\\" in text:
        text = _CONTINUED_LINES.sub(_join_continued_lines, text)
    unindented_text, indented_count = _INDENTED_LINE.subn("\n", text)
    try:
        nodes = _read_nodes(LineReader(source, unindented_text), options)
    except InputError as error:
        # The format ignores indented lines, but some programs align their numbers with spaces.
        if not indented_count:
            raise
        try:
            nodes = _read_nodes(LineReader(source, _INDENTED_COMMENT.sub("\n", text)), options)
        except InputError as retry_error:
            mostly_indented = 2 * indented_count > text.count("\n")
            raise (retry_error if mostly_indented else error) from None
        source.warn(None, "indented numbers are read, since the table is incomplete without them")
    return create_single_entry(nodes, "", metadata)


def _join_continued_lines(continued: re.Match[str]) -> str:
    """Return continued lines as one, followed by their line breaks to preserve later line
    numbers.
    """
    return re.sub(r"[\\\n]", " ", continued[0]) + "\n" * continued[0].count("\n")


def _extract_metadata(source: SourceFile) -> tuple[str, list[str]]:
    """Return the text with its METADATA blocks blanked, and the contents of those blocks."""
    text, text_parts, metadata, offset = source.text, [], [], 0
    while begin := _METADATA_BEGIN.search(text, offset):
        if not (end := _METADATA_END.search(text, begin.end())):
            raise source.create_error(
                source.get_line_number(begin.end()), "BEGIN METADATA has no END METADATA"
            )
        metadata.append(text[begin.end() : end.start()].strip())
        text_parts += [
            text[offset : begin.start()],
            "\n" * text.count("\n", begin.start(), end.end()),
        ]
        offset = end.end()
    return "".join([*text_parts, text[offset:]]), list(filter(None, metadata))


def _read_nodes(lines: LineReader, options: ReaderOptions) -> list[Node]:
    """Read the header, the three shapers and the table from `lines`, and return their nodes."""
    version, kind = lines.read_keyword()
    if version != "CSPLUTV100":
        raise lines.create_error(f"the first line must be CSPLUTV100, not {quote_text(version)}")
    kind = (kind or lines.read_line("1D or 3D")).upper()
    if kind not in ("1D", "3D"):
        raise lines.create_error(f"the type must be 1D or 3D, not {quote_text(kind)}")
    lines.peek_line()
    line = lines.line
    curves = [_read_shaper(lines, f"the {channel} shaper") for channel in ("red", "green", "blue")]
    nodes: list[Node] = []
    if not all(np.array_equal(side, _IDENTITY) for curve in curves for side in curve):
        nodes.append(create_spline(lines.source, line, curves, "cinespace", "shaper"))
    if kind == "1D":
        label = "the table's length"
        length = lines.check_size(label, lines.read_numbers(label, 1)[0], limits.MAX_CURVE_ENTRIES)
        nodes.append(LUT1D(lines.read_table(length, 3)))
    else:
        label = "the cube's size"
        sizes = [
            lines.check_size(label, size, limits.MAX_CUBE_POINTS)
            for size in lines.read_numbers(label, 3)
        ]
        nodes.append(
            LUT3D(
                reshape_red_fastest(lines.read_table(prod(sizes), 3), *sizes), options.interpolation
            )
        )
    lines.warn_of_trailing_text()
    return nodes


def _read_shaper(lines: LineReader, label: str) -> tuple[Floats, Floats]:
    """Read one channel's shaper, and return its inputs and outputs. `label` names it in
    messages.
    """
    count = lines.read_numbers(f"the length of {label}", 1)[0]
    if count == 0:
        return _IDENTITY, _IDENTITY
    count = lines.check_size(f"the length of {label}", count, limits.MAX_CURVE_ENTRIES)
    inputs = lines.read_numbers(f"the input of {label}", count)
    outputs = lines.read_numbers(f"the output of {label}", count)
    return inputs, outputs
