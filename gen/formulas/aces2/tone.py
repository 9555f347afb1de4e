"""The tone scale of ACES 2.0, and its chroma compression."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...ir.formula import MIN_DIVISOR, Number, Value, curve, maximum, sqrt, where
from ...ir.steps import Floats
from .appearance import (
    ACHROMATIC_UNIT,
    COLOURFULNESS_UNIT,
    LIGHTNESS_POWER,
    REFERENCE_NITS,
    compute_cone_response,
    compute_grey_lightness,
    invert_cone_response,
)

CONTRAST, FLARE = 1.15, 0.04
SCENE_GREY, GREY_NITS, GREY_RISE_PER_STOP = 0.18, 10.013, 0.14
SCENE_PEAK_100_NITS, SCENE_PEAK_10000_NITS = 128.0, 896.0  # the scene values that reach the peak

# The colourfulness of a typical gamut, as a Fourier series in hue.
NORM_MEAN = 77.12896
NORM_HARMONICS = ((11.34072, 14.66441), (16.46899, -6.37224), (7.8838, 9.19364))  # cosine, sine
TOE_MARGIN = 0.001
MIN_RESPONSE = 1e-9  # a smaller response is treated as black


@dataclass(frozen=True)
class ToneScale:
    """The tone scale and chroma compression for a display white of `peak` times 100 nits."""

    peak: float

    @property
    def peak_decades(self) -> float:
        return math.log10(self.peak)

    @property
    def peak_lightness(self) -> float:
        """The lightness of the peak, which is the unit of display lightness and colourfulness."""
        return compute_grey_lightness(self.peak)

    @property
    def scene_peak(self) -> float:
        """The linear scene value that maps to the display's peak."""
        return (
            SCENE_PEAK_100_NITS
            + (SCENE_PEAK_10000_NITS - SCENE_PEAK_100_NITS) * self.peak_decades / 2
        )

    @property
    def display_grey(self) -> float:
        """The linear display value to which scene grey maps."""
        return GREY_NITS / REFERENCE_NITS * (1 + GREY_RISE_PER_STOP * math.log2(self.peak))

    @cached_property
    def _shoulder(self) -> tuple[float, float]:
        """The gain and knee that map scene grey to `display_grey`, and `scene_peak` to `peak`."""

        peak = _invert_flare(self.peak)
        initial_gain = peak * (1 + peak / self.scene_peak) ** CONTRAST
        knee = SCENE_GREY * (
            (initial_gain / _invert_flare(self.display_grey)) ** (1 / CONTRAST) - 1
        )
        return peak * (1 + knee / self.scene_peak) ** CONTRAST, knee

    def _compute_display_response(self, achromatic: Floats) -> Floats:
        """Return the cone response to the tone-mapped grey, for the scene's `achromatic` signal."""
        gain, knee = self._shoulder
        scene = invert_cone_response(achromatic * ACHROMATIC_UNIT)
        light = gain * (scene / (scene + knee)) ** CONTRAST
        return compute_cone_response(light * light / (light + FLARE))

    def _compute_scene_response(self, display_response: Floats) -> Floats:
        """Return the cone response to the scene grey that is tone-mapped to `display_response`."""
        gain, knee = self._shoulder
        max_light = self.peak * (1 + knee / self.scene_peak) ** CONTRAST
        light = _invert_flare(np.minimum(invert_cone_response(display_response), max_light))
        ratio = (light / gain) ** (1 / CONTRAST)
        return compute_cone_response(knee * ratio / (1 - ratio))

    def _compute_chroma_norm(self, hue: Floats) -> Floats:
        """Return the colourfulness of a typical gamut at `hue`, by which chroma is normalised."""
        total = NORM_MEAN
        for order, (cosine, sine) in enumerate(NORM_HARMONICS, 1):
            angle = order * math.tau * hue - math.atan2(sine, cosine)
            total = total + math.hypot(cosine, sine) * np.cos(angle)
        scale = (0.03379 * REFERENCE_NITS * self.peak) ** 0.30596 - 0.45135
        return total * (scale / (100 * self.peak_lightness))

    def apply_forward(
        self, achromatic: Value, radius: Value, hue: Value, reach: Value
    ) -> list[Value]:
        """Return the display lightness and colourfulness for a scene colour's appearance signals.

        `radius` is the scene's unscaled colourfulness, and `reach` is the maximum colourfulness at
        the peak.
        """
        achromatic = maximum(achromatic, 0)
        lightness = curve(
            lambda a: self._compute_display_response(a) ** LIGHTNESS_POWER / self.peak_lightness,
            achromatic,
        )
        # Colourfulness is scaled by the same factor as the achromatic signal, and then normalised.
        unit = COLOURFULNESS_UNIT / (ACHROMATIC_UNIT * self.peak_lightness)
        attenuation = curve(
            lambda a: unit * self._compute_display_response(a) / np.maximum(a, MIN_DIVISOR),
            achromatic,
        )
        norm = curve(self._compute_chroma_norm, hue)
        inverse_norm = curve(lambda h: 1 / self._compute_chroma_norm(h), hue)
        chroma = radius * attenuation * inverse_norm
        limit = curve(
            lambda a: self._compute_display_response(a) / compute_cone_response(self.peak),
            achromatic,
        ) * (reach * inverse_norm)

        chroma = limit - _apply_toe(
            limit - chroma, limit - TOE_MARGIN, *self._compute_expansion_toe(lightness)
        )
        return [
            lightness,
            _apply_toe(chroma, limit, *self._compute_compression_toe(lightness)) * norm,
        ]

    def apply_inverse(
        self, lightness: Value, colourfulness: Value, hue: Value, reach: Value
    ) -> list[Value]:
        """Return the scene's grey response and colourfulness for a display colour."""
        display_response = curve(
            lambda j: (j * self.peak_lightness) ** (1 / LIGHTNESS_POWER), lightness
        )
        inverse_norm = curve(lambda h: 1 / self._compute_chroma_norm(h), hue)
        limit = display_response * (reach * inverse_norm) / compute_cone_response(self.peak)
        chroma = colourfulness * inverse_norm
        chroma = where(
            chroma > limit,
            chroma,
            _invert_toe(chroma, limit, *self._compute_compression_toe(lightness)),
        )
        unexpanded = limit - _invert_toe(
            limit - chroma, limit - TOE_MARGIN, *self._compute_expansion_toe(lightness)
        )
        chroma = where(chroma < TOE_MARGIN, chroma, unexpanded)
        grey_response = curve(self._compute_scene_response, display_response)
        return [
            grey_response,
            grey_response
            * (chroma / maximum(display_response, MIN_RESPONSE))
            * curve(self._compute_chroma_norm, hue),
        ]

    def _compute_expansion_toe(self, lightness: Value) -> tuple[Value, Value]:
        """Return the bend and the knee of the toe that adds saturation to shadows and mid-tones."""
        expansion = max(0.2, 1.3 * (1 - 0.69 * self.peak_decades))
        threshold = 0.5 / (REFERENCE_NITS * self.peak)
        bend = curve(
            lambda j: np.sqrt((expansion * np.maximum(1 - j, 0)) ** 2 + j * j + threshold),
            lightness,
        )
        return bend, curve(lambda j: np.sqrt(j * j + threshold), lightness)

    def _compute_compression_toe(self, lightness: Value) -> tuple[Value, Value]:
        """Return the bend and the knee of the toe that removes saturation from highlights."""
        compression = 2.4 * (1 + 3.3 * self.peak_decades)
        bend = curve(
            lambda j: np.sqrt((compression * j) ** 2 + np.maximum(1 - j, TOE_MARGIN) ** 2),
            lightness,
        )
        return bend, maximum(1 - lightness, TOE_MARGIN)


def _invert_flare(light: Number) -> Number:
    """Return the `x` for which the flare compensation `x * x / (x + FLARE)` gives `light`."""
    return (light + (light * (light + 4 * FLARE)) ** 0.5) / 2


def _apply_toe(x: Value, limit: Value, bend: Value, knee: Value) -> Value:
    """Lower `x` between 0 and `limit`, and leave larger values unchanged.

    The result is the root `y` of `y * (y + bend) = u * (y + knee)`, where `u` is `x` scaled so that
    `limit` maps to itself.
    """
    u = x * ((limit + bend) / (limit + knee))
    offset = u - bend
    return where(x > limit, x, (offset + sqrt(offset * offset + 4 * (knee * u))) / 2)


def _invert_toe(y: Value, limit: Value, bend: Value, knee: Value) -> Value:
    """Invert `_apply_toe` for `y` up to `limit`, avoiding the pole at `-knee`."""
    u = y * ((y + bend) / maximum(y + knee, TOE_MARGIN / 2))
    return u * ((limit + knee) / (limit + bend))
