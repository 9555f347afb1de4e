"""Reads DaVinci's `.dat`: an optional `3DLUTSIZE` line, and then a cube with blue fastest."""

from ....base.printable import quote_text
from ...ir.nodes import LUT3D
from . import limits
from .entries import LookEntry, ReaderOptions, create_single_entry
from .lines import LineReader
from .plausibility import check_row_order
from .source import SourceFile

SIGNATURE = "3DLUTSIZE"


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of a `.dat` file."""
    lines = LineReader(source)
    has_size = (lines.peek_line() or "").upper().startswith(SIGNATURE)
    line = lines.line
    if has_size:
        (size,) = lines.read_numbers(SIGNATURE, 1, lines.read_keyword()[1])
        cube_size = lines.check_size(SIGNATURE, size, limits.MAX_CUBE_POINTS)
        rows = lines.read_table(cube_size**3, 3)
    elif lines.is_at_word():
        raise lines.create_error(
            f"{quote_text(lines.peek_line() or '', 40)} is neither {SIGNATURE} nor a row"
        )
    else:
        rows = lines.read_rows(3, limits.MAX_CUBE_POINTS**3)
        cube_size = max(round(len(rows) ** (1 / 3)), 2)
        if len(rows) != cube_size**3:
            message = (
                f"there is no {SIGNATURE} before the rows, and {len(rows)} is not a cube number"
            )
            raise lines.create_error(message)
    lines.warn_of_trailing_text()
    table = rows.reshape(cube_size, cube_size, cube_size, 3)
    check_row_order(source, line, table, may_be_curve=not has_size)
    return create_single_entry([LUT3D(table, options.interpolation)], "", lines.comments)
