"""Reduces channel errors to one error per pixel, and tracks the pixel with the largest error."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ...hw.datapath.fixed_point import Ints
from .steps import Floats


def compute_pixel_errors(channel_errors: Floats) -> Floats:
    """Return each pixel's error: the largest magnitude along the last axis of `channel_errors`."""
    return _reduce_planes(np.moveaxis(channel_errors, -1, 0))


def _reduce_planes(planes: Sequence[Floats] | Floats) -> Floats:
    """Return the elementwise largest magnitude of `planes`, which hold one channel each."""
    return reduce(np.maximum, map(np.abs, planes))  # `max` is slower along a short axis.


@dataclass
class MaxErrorTracker:
    """The number of pixels measured so far, their largest error, and the first input that had it.

    `max_error` is negative until a pixel is added. `max_delta_e` is the largest Delta E that
    `track_delta_e` has received.
    """

    pixel_count: int = 0
    max_error: float = -1.0
    worst_pixel: tuple[int, ...] = ()
    max_delta_e: float = field(default=0.0, kw_only=True)

    def track_delta_e(self, delta_e: Floats) -> None:
        """Add the Delta E of some pixels."""
        self.max_delta_e = float(delta_e.max(initial=self.max_delta_e))

    def track_pixels(self, codes: Ints, channel_errors: Floats) -> Floats:
        """Add the inputs `codes`, with one row per pixel, and return each pixel's error."""
        return self.track_planes(codes.T, channel_errors.T)

    def track_planes(
        self, codes: Sequence[Ints] | Ints, channel_errors: Sequence[Floats] | Floats
    ) -> Floats:
        """Add the inputs `codes`, with one array per channel, and return each pixel's error.

        `codes` may be the open axes of a grid, which broadcast to the shape of `channel_errors`.
        """
        pixel_errors = _reduce_planes(channel_errors)
        self.pixel_count += pixel_errors.size
        if pixel_errors.max() > self.max_error:
            self.max_error, worst_index = float(pixel_errors.max()), pixel_errors.argmax()
            self.worst_pixel = tuple(
                int(np.broadcast_to(x, pixel_errors.shape).flat[worst_index]) for x in codes
            )
        return pixel_errors
