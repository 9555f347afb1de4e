"""Reads DaVinci Resolve's `.ilut` and `.olut` curves, which have a row per input code and no
header.
"""

import numpy as np

from ...ir.nodes import LUT1D
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .lines import LineReader
from .source import SourceFile

SUFFIXES = (".ilut", ".olut")
_BITS_BY_ROW_COUNT = {1 << bits: bits for bits in (10, 12, 14, 16)}


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Read rows of R, G and B codes, followed by alpha (`.ilut`) or by a copy of them (`.olut`)."""
    lines = LineReader(source)
    column_count = len(LineReader(source).read_numbers("the first row of a Resolve curve"))
    if column_count not in (3, 4, 6):
        lines.peek_line()
        raise lines.create_error(
            f"a row of a Resolve curve has 3, 4 or 6 codes, not {column_count}"
        )
    rows = lines.read_rows(column_count, limits.MAX_CURVE_ENTRIES)
    if len(rows) not in _BITS_BY_ROW_COUNT or lines.peek_line():
        expected = "16384 rows (.ilut) or 4096 (.olut)"
        raise lines.create_error(
            f"a Resolve curve has {expected}, but this one ends after {len(rows)}"
        )
    bits, codes = _BITS_BY_ROW_COUNT[len(rows)], rows[:, :3]
    if np.any(codes != np.floor(codes)) or codes.max() >= 2 << bits:
        message = f"a Resolve curve of {len(rows)} rows holds whole {bits}-bit codes"
        raise source.create_error(
            None, f"{message}, but these run from {codes.min():g} to {codes.max():g}"
        )
    if column_count == 6 and rows[:, 3:].any() and not np.array_equal(codes, rows[:, 3:]):
        raise source.create_error(
            None, "columns 1-3 and 4-6 of this Resolve curve hold different curves"
        )
    if np.all(codes == codes[:, :1]):
        codes = codes[:, :1]
    return create_single_entry([LUT1D(codes / (len(rows) - 1))], "", lines.comments)
