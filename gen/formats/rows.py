"""Formats a table of numbers as lines of text."""

from collections.abc import Iterator

from ..ir.steps import Floats

_BLOCK_ROWS = 4096  # One call for many rows is about twice as fast as one for each.


def format_rows(rows: Floats, number_format: str) -> Iterator[str]:
    """Yield blocks of lines, with one for each of `rows`. `number_format` is in the `%` style."""
    line_format = " ".join([number_format] * rows.shape[1]) + "\n"
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = rows[start : start + _BLOCK_ROWS]
        yield (line_format * len(block)) % tuple(block.ravel().tolist())
