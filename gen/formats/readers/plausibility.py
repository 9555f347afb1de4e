"""Detects tables that appear to have another scale or row order than their file declares."""

import numpy as np

from ...ir.nodes import LUT1D, LUT3D
from ...ir.processlist import ProcessList
from ...ir.steps import Floats
from .source import SourceFile

# No camera curve decodes a mid-level signal to so high a value, and no look has so low a peak.
_MAX_PLAUSIBLE_GREY, _MIN_PLAUSIBLE_PEAK = 16, 1 / 200


def check_table_scale(source: SourceFile, look: ProcessList) -> None:
    """Warn if the table that ends `look` has implausibly large or small entries.

    Earlier tables are not checked, since a later node may scale their results.
    """
    last_node = look.nodes[-1]
    if not isinstance(last_node, LUT1D | LUT3D) or (
        isinstance(last_node, LUT1D) and last_node.half_domain
    ):
        return
    table = np.asarray(last_node.table)
    middle = tuple(slice((size - 1) // 2, size // 2 + 1) for size in table.shape[:-1])
    grey, peak = table[middle].mean(), max(table.max(), -table.min())
    if _MAX_PLAUSIBLE_GREY < grey < np.inf:
        message = f"the table gives {grey:.4g} at its middle and reaches {peak:.6g}"
        source.warn(None, f"{message}, where 1 is full scale; are its entries codes or nits?")
    elif 0 < peak < _MIN_PLAUSIBLE_PEAK:
        message = f"the table reaches only {peak:.3g} of full scale"
        source.warn(None, f"{message}; is its bit depth declared correctly?")


def compute_axis_gains(table: Floats) -> Floats:
    """Return the mean increase of each channel (a column) along each axis (a row) of a cube."""
    faces = np.array([[table.take(end, axis) for axis in range(3)] for end in (0, -1)])
    first, last = faces.mean(axis=(2, 3), dtype=np.float64)
    return last - first


def has_swapped_channels(table: Floats, first: int, second: int) -> bool:
    """Return whether the channels `first` and `second` each follow the other's axis."""
    pair = compute_axis_gains(table)[np.ix_([first, second], [first, second])]
    return bool(abs(pair[0, 1] + pair[1, 0]) > 2 * abs(pair[0, 0] + pair[1, 1]))


def check_row_order(source: SourceFile, line: int, table: Floats, *, may_be_curve: bool) -> None:
    """Check rows that were read as a cube with blue fastest, although the file does not state that.

    Swapped red and blue give a warning. If `may_be_curve` is set, because the file has no header,
    they are an error, and so are monotonic rows.
    """
    differences = np.diff(table.reshape(-1, 3), axis=0)
    if may_be_curve and (np.all(differences >= 0) or np.all(differences <= 0)):
        raise source.create_error(
            line, "the rows are monotonic, so they are a curve in another format"
        )
    if may_be_curve and has_swapped_channels(table, 0, 2):
        message = "the rows have no header, and with blue fastest the cube swaps red and blue"
        raise source.create_error(line, f"{message}; if red changes fastest, save them as a .cube")
    if has_swapped_channels(table, 0, 2):
        source.warn(line, "the cube swaps red and blue; is it another format, with red fastest?")
