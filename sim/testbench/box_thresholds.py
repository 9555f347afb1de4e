"""Chooses the thresholds of a test pattern's curve segments, so that stuck bits are detected.

A stuck bit moves a threshold by a power of two, which is detected only if the threshold passes an
input. A threshold that equals an input detects every increase, and one just above it detects every
decrease.
"""

import numpy as np

from ...hw.datapath.fixed_point import Ints, Span


class ThresholdChooser:
    """Chooses the thresholds for successive loads of one bank of one channel of a curve.

    The curve has `segment_count` segments, and its inputs lie in `span`.
    """

    def __init__(self, segment_count: int, span: Span) -> None:
        # For each threshold, masks of the bits not yet tested for being stuck at 1 and at 0.
        self._untested_bits = np.full((2, segment_count, 1), (1 << span.bits) - 1)

    def choose_starts(self, x: Ints, window: tuple[float, float]) -> Ints:
        """Return the starts of segments that share the inputs `x` about equally.

        Only inputs within `window`, in fractions of their range, are shared. Of the values near
        each start, the one that tests the most untested bits is chosen.
        """
        count = self._untested_bits.shape[1]
        values = np.unique(np.append(x, [0, 1]))
        first, last = np.searchsorted(values, np.multiply(window, values[-1]))
        radius = max((last - first) // count // 3, 1)
        centres = first + np.arange(count) * (last - first) // count
        indices = (centres[:, None] + np.arange(-radius, radius)).clip(1, len(values) - 1)
        below, above = np.tile(values[indices - 1], 2), np.tile(values[indices], 2)
        candidates = np.hstack([values[indices], values[indices - 1] + 1])
        tested_bits = self._untested_bits & [
            ~candidates & _mask_bits_over(above - candidates),
            candidates & _mask_bits_over(candidates - below - 1),
        ]
        choices = np.arange(count), np.bitwise_count(tested_bits).sum(axis=0).argmax(axis=1)
        self._untested_bits ^= tested_bits[:, *choices, None]
        return np.sort(candidates[choices])


def _mask_bits_over(distances: Ints) -> Ints:
    """Return, for each of `distances`, a mask of the bits whose weight exceeds it."""
    return -1 << np.frexp(distances)[1].astype(np.int64)
