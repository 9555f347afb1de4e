"""Parses pixels that are given as lines of text."""

from pathlib import Path

from ....base.printable import quote_text
from ...ir.steps import Floats
from .lines import LineReader
from .source import SourceFile, decode_text


def parse_pixels(data: bytes, name: str) -> Floats:
    """Return the `r g b` lines in `data` as an array. `name` identifies the input in messages."""
    lines = LineReader(SourceFile(Path(name), decode_text(data)))
    pixels = lines.read_rows(3, len(data), finite=False)
    if text := lines.peek_line():
        raise lines.create_error(f"{quote_text(text)} is not three numbers")
    return pixels
