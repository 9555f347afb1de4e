"""The gamut compression of ACES 2.0, in the plane of lightness and colourfulness of one hue.

Both are relative to the peak's lightness. A colour moves along a straight line towards the grey
axis. The functions accept both symbolic formula values and arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...ir.formula import MIN_DIVISOR, Number, curve, maximum, minimum, sqrt, where
from ...ir.steps import Floats
from .appearance import LIGHTNESS_POWER, compute_grey_lightness
from .tone import ToneScale

CUSP_SMOOTHING = 0.12
FOCUS_BLEND, FLATTENING_BLEND = 1.3, 0.3
COMPRESSION_THRESHOLD = 0.75  # at least this fraction of the boundary's colourfulness is unchanged
MIN_WHITE_DISTANCE = 1e-7  # a lightness this close to the peak has no colourfulness
MAX_POLE_FRACTION = 0.999  # of the excess at which the inverse is infinite


class Cusp(NamedTuple):
    """The display's most colourful point at a hue, and the boundary's exponent above it."""

    lightness: Number
    colourfulness: Number
    upper_power: Number


class CompressionLine(NamedTuple):
    """The line along which a colour is compressed: `lightness = intercept + slope * colourfulness`.

    `cusp_intercept` is the intercept of the corresponding line through the cusp.
    """

    intercept: Number
    slope: Number
    cusp_intercept: Number


@dataclass(frozen=True)
class GamutMapper:
    """Compresses colours into the gamut of a display with the tone scale `tone`, and back."""

    tone: ToneScale

    def compute_flattening(self, lightness: Number, cusp: Cusp) -> Number:
        """Return how many decades closer to white `lightness` is than where lines start to flatten.

        The result is 0 below that point.
        """
        log_white_distance = curve(
            np.log10, maximum(1 - lightness, 1e-6 / self.tone.peak_lightness)
        )
        return maximum(curve(_compute_flattening_start, cusp.lightness) - log_white_distance, 0)

    def compute_line(
        self, lightness: Number, colourfulness: Number, cusp: Cusp, flattening: Number
    ) -> CompressionLine:
        """Return the compression line through a colour.

        Lines slope towards a focus lightness, and a larger `flattening` reduces their slope.
        """
        mid_lightness = compute_grey_lightness(self.tone.display_grey) / self.tone.peak_lightness
        blend = minimum(FOCUS_BLEND - cusp.lightness, 1)
        focus = cusp.lightness + blend * (mid_lightness - cusp.lightness)
        focus_distance = 1.35 * (1 + 1.75 * self.tone.peak_decades)
        slope_gain = curve(lambda d: 1 / (focus_distance * (1 + d * d)), flattening) / focus

        intercept, unscaled_slope = _intersect_grey_axis(
            lightness, colourfulness, focus, slope_gain
        )
        cusp_intercept, _ = _intersect_grey_axis(
            cusp.lightness, cusp.colourfulness, focus, slope_gain
        )
        return CompressionLine(intercept, unscaled_slope * slope_gain, cusp_intercept)

    def estimate_boundary(self, line: CompressionLine, cusp: Cusp) -> Number:
        """Return ACES's estimate of the colourfulness where `line` leaves the display gamut."""
        power = 1 / (1.14 + 0.07 * self.tone.peak_decades)
        tilt = line.slope * cusp.colourfulness
        height = curve(lambda j: j**power, line.intercept) * curve(
            lambda j: j ** (1 - power), line.cusp_intercept
        )
        lower = height / (cusp.lightness - tilt)

        white_distance = 1 - line.intercept
        log_ratio = curve(_compute_clamped_log, white_distance) - curve(
            _compute_clamped_log, 1 - line.cusp_intercept
        )
        white_distance = white_distance * curve(np.exp, (cusp.upper_power - 1) * log_ratio)
        upper = white_distance / (1 - cusp.lightness + tilt)

        overlap = maximum(CUSP_SMOOTHING - abs(lower - upper), 0)
        smoothing = curve(lambda x: x * x * x / (6 * CUSP_SMOOTHING**2), overlap)
        return (minimum(lower, upper) - smoothing) * cusp.colourfulness

    def compress_colour(
        self, lightness: Number, colourfulness: Number, cusp: Cusp, reach: Number
    ) -> list[Number]:
        """Compress `lightness` and `colourfulness` so that `reach` maps to the gamut boundary."""
        flattening = self.compute_flattening(minimum(lightness, 1), cusp)
        return self._move_along_line(
            _compress_excess, lightness, colourfulness, cusp, reach, flattening
        )

    def expand_colour(
        self, lightness: Number, colourfulness: Number, cusp: Cusp, reach: Number
    ) -> list[Number]:
        """Return the lightness and colourfulness before `compress_colour`.

        The line depends on the original lightness, so ACES estimates that in a first pass.
        """
        flattening = self.compute_flattening(lightness, cusp)
        estimate, _ = self._move_along_line(
            _expand_excess, lightness, colourfulness, cusp, reach, flattening
        )
        flattening = where(flattening > 0, self.compute_flattening(estimate, cusp), 0)
        return self._move_along_line(
            _expand_excess, lightness, colourfulness, cusp, reach, flattening
        )

    def _move_along_line(
        self,
        remap: Callable[[Number, Number], Number],
        lightness: Number,
        colourfulness: Number,
        cusp: Cusp,
        reach: Number,
        flattening: Number,
    ) -> list[Number]:
        """Move a colour along its line, and return its new lightness and colourfulness.

        `remap(excess, headroom)` changes the part of the colourfulness that exceeds a threshold.
        """
        clamped_lightness = minimum(lightness, 1)  # anything lighter than the peak becomes grey
        line = self.compute_line(clamped_lightness, colourfulness, cusp, flattening)
        boundary = maximum(self.estimate_boundary(line, cusp), 0)
        reach_boundary = reach * curve(lambda j: j ** (1 / LIGHTNESS_POWER), line.intercept)
        boundary_ratio = boundary * (1 - line.slope * reach) / maximum(reach_boundary, MIN_DIVISOR)
        clamped_ratio = minimum(boundary_ratio, 1)

        excess = maximum(
            colourfulness - boundary * maximum(clamped_ratio, COMPRESSION_THRESHOLD), 0
        )
        headroom = boundary * curve(_compute_headroom, clamped_ratio)
        new_colourfulness = colourfulness - excess + remap(excess, headroom)
        # The transform jumps here: if the boundary is beyond the reach, nothing is compressed.
        new_colourfulness = where(boundary_ratio < 1, new_colourfulness, colourfulness)
        new_lightness = where(
            boundary > 0, line.intercept + new_colourfulness * line.slope, clamped_lightness
        )
        return [
            maximum(new_lightness + lightness - clamped_lightness, 0),
            where(boundary > 0, new_colourfulness, 0),
        ]


def _compute_flattening_start(cusp_lightness: Floats) -> Floats:
    """Return log10 of the distance from white at which compression lines start to flatten."""
    return np.log10((1 - FLATTENING_BLEND) * (1 - cusp_lightness))


def _compress_excess(excess: Number, headroom: Number) -> Number:
    """Compress `excess` with a Reinhard curve whose asymptote is `headroom`."""
    return headroom * (excess / maximum(excess + headroom, MIN_DIVISOR))


def _expand_excess(excess: Number, headroom: Number) -> Number:
    """Invert `_compress_excess`.

    No compressed value reaches `headroom`. As in ACES, an `excess` near or above it maps to
    `headroom`.
    """
    fraction = excess / maximum(headroom, excess, MIN_DIVISOR)
    return headroom * curve(_compute_odds, where(fraction < MAX_POLE_FRACTION, fraction, 0.5))


def _compute_odds(fraction: Floats) -> Floats:
    """Return `fraction / (1 - fraction)`, with the divisor limited to avoid the pole at 1."""
    return fraction / np.maximum(1 - fraction, (1 - MAX_POLE_FRACTION) / 2)


def _intersect_grey_axis(
    lightness: Number, colourfulness: Number, focus: Number, slope_gain: Number
) -> list[Number]:
    """Return the intercept of the line through a colour, and its slope divided by `slope_gain`.

    Below the focus, the line with intercept `j` has the slope `slope_gain * j * (j - focus)`, which
    gives a quadratic in `j`. Above the focus, the geometry is mirrored.
    """
    is_below_focus = lightness < focus
    lightness, focus = (
        where(is_below_focus, lightness, 1 - lightness),
        where(is_below_focus, focus, 1 - focus),
    )
    quadratic = colourfulness * slope_gain
    linear = 1 - quadratic * focus
    root = sqrt(linear * linear + 4 * (quadratic * lightness))
    intercept = 2 * lightness / maximum(linear + root, MIN_DIVISOR)
    unscaled_slope = intercept * (intercept - focus)
    return [
        where(is_below_focus, intercept, 1 - intercept),
        where(is_below_focus, unscaled_slope, -unscaled_slope),
    ]


def _compute_clamped_log(white_distance: Floats) -> Floats:
    """Return the natural logarithm of `max(white_distance, MIN_WHITE_DISTANCE)`."""
    return np.log(np.maximum(white_distance, MIN_WHITE_DISTANCE))


def _compute_headroom(ratio: Floats) -> Floats:
    """Return the asymptote of the compressed excess, as a multiple of the boundary's colourfulness.

    `ratio` is the boundary divided by the reach. The asymptote is such that the reach maps to the
    boundary.
    """
    below_threshold = (
        (1 - COMPRESSION_THRESHOLD)
        * (1 - COMPRESSION_THRESHOLD * ratio)
        / (1 - np.minimum(ratio, COMPRESSION_THRESHOLD))
    )
    return where(ratio < COMPRESSION_THRESHOLD, below_threshold, 1 - ratio * ratio)
