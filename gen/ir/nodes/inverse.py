"""Defines the node for the exact inverse of a 1D table."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..steps import Floats, Function, Shaper, Step
from .base import Node
from .tables import ASCENDING_HALF_CODES, LUT1D, decode_halves

# A flat spot narrower than this comes from rounding the entries, and counts as one point.
_MIN_FLAT_SPOT_WIDTH = 1e-6
_HALF_ONE = 0x3C00  # the bit pattern of 1.0
_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class InverseLUT1D(Node):
    """The inverse of a `LUT1D`. Values beyond the table's range are clamped.

    Where the table reverses direction, it counts as flat until it passes its previous extreme. A
    flat spot at an end of the table is omitted, and one inside it becomes a jump in the inverse.

    Parameters
    ----------
    forward : LUT1D
        The table to invert. It rises if its value at 1 is above that at 0, and otherwise falls.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If a channel of the table is constant, or holds NaN.
    """

    forward: LUT1D

    def __post_init__(self) -> None:
        super().__post_init__()
        for _, values in self.get_monotone_points():
            self._require(~np.isnan(values), "a table with NaN cannot be inverted")
            self._require(values[0] < values[-1], "a constant table cannot be inverted")

    def get_monotone_points(self) -> list[tuple[Floats, Floats]]:
        """Return the inputs and the values of each column, ordered so that the values never
        fall.
        """
        return [self._make_monotone(column) for column in np.asarray(self.forward.table).T]

    def _make_monotone(self, column: Floats) -> tuple[Floats, Floats]:
        """Return the inputs and the values of `column`, with each reversal replaced by a flat
        spot.
        """
        inputs, zero_index, one_index = np.linspace(0, 1, len(column)), 0, len(column) - 1
        if self.forward.half_domain:
            inputs, column = decode_halves(ASCENDING_HALF_CODES), column[ASCENDING_HALF_CODES]
            zero_index = len(column) // 2
            one_index = zero_index + _HALF_ONE
        sign = 1 if column[zero_index] < column[one_index] else -1
        rising = sign * column.clip(-_FLOAT32_MAX, _FLOAT32_MAX)
        below_zero = np.minimum.accumulate(rising[zero_index::-1])[:0:-1]
        values = sign * np.r_[below_zero, np.maximum.accumulate(rising[zero_index:])]
        return inputs[::sign], values[::sign]

    def steps(self) -> list[Step]:
        """Return a shaper that omits the flat spots, and one that jumps over them if there are any.

        Keeping the two separate tells the error analysis at which few knots the curve is
        discontinuous.
        """
        invert = cache(lambda points: _invert_points(*np.frombuffer(points).reshape(2, -1)))
        columns = [invert(np.array(points).tobytes()) for points in self.get_monotone_points()]
        curves, jumps = zip(*columns * (3 // len(columns)), strict=True)
        has_jumps = any(len(jump.knots) for jump in jumps)
        return [Shaper(curves), Shaper(jumps)] if has_jumps else [Shaper(curves)]

    def _describe_parameters(self) -> str:
        return self.forward._describe_parameters()


def _invert_points(inputs: Floats, values: Floats) -> tuple[Function, Function]:
    """Return the inverse of a monotone table as two functions, to be applied in order.

    The first is continuous, and inverts the table with its flat spots removed. The second adds the
    width of each flat spot as a jump.
    """
    levels, first_indices, counts = np.unique(values, return_index=True, return_counts=True)
    flat_starts, flat_ends = inputs[first_indices], inputs[first_indices + counts - 1]
    flat_starts[0], flat_ends[-1] = flat_ends[0], flat_starts[-1]
    is_wide = np.abs(flat_ends - flat_starts) >= _MIN_FLAT_SPOT_WIDTH
    flat_starts = np.where(is_wide, flat_starts, (flat_starts + flat_ends) / 2)
    skipped_widths = np.r_[0, np.cumsum(np.where(is_wide, flat_ends - flat_starts, 0))]
    # The inputs, with the wide flat spots removed.
    compacted_inputs = flat_starts - skipped_widths[:-1]

    # At the value of a flat spot, the result is the end of it that is nearer the table's start.
    direction = 1 if inputs[0] < inputs[-1] else -1
    knots, offsets = (
        compacted_inputs[is_wide][::direction],
        np.r_[0, skipped_widths[1:][is_wide]][::direction],
    )
    jumps = Function(lambda x: x + offsets[np.searchsorted(knots, x)], lambda *_: (1.0, 0.0), knots)
    return (
        Function.from_points(
            levels,
            compacted_inputs,
            lambda y: np.interp(np.fmax(y, levels[0]), levels, compacted_inputs),
        ),
        jumps,
    )
