"""The glow and the red modifier of ACES 1, which mix the channels before its tone curves."""

import math
from dataclasses import dataclass

import numpy as np

from ..ir.formula import MIN_DIVISOR, Formula, Value, curve, maximum, minimum, sqrt, to_polar, where
from ..ir.nodes import Node
from ..ir.steps import Floats, Step

NOISE_FLOOR = 0.01  # saturation fades to 0 for a largest channel below this
CHROMA_WEIGHT = 1.75  # of chroma in the glow's measure of brightness
RED_WIDTH_TURNS = 135 / 360
RED_PIVOT, RED_SCALE = 0.03, 0.82


@dataclass(frozen=True, eq=False)
class Glow(Node):
    """The ACES 1 glow, which brightens dark, saturated colours by up to `gain`.

    The effect falls to 0 at a brightness of twice `middle`.
    """

    gain: float = 0.05
    middle: float = 0.08
    inverse: bool = False

    def steps(self) -> list[Step]:
        return [Formula(self._apply_glow)]

    def _apply_glow(self, red: Value, green: Value, blue: Value) -> list[Value]:
        """Return the pixel with the glow applied, or with it removed if `inverse` is set."""
        chroma, _ = _compute_chroma_and_hue(red, green, blue)
        thrice_brightness = red + green + blue + CHROMA_WEIGHT * chroma
        clamped_brightness = minimum(maximum(thrice_brightness, 2 * self.middle), 6 * self.middle)
        fade = curve(
            lambda clamped_brightness: self.gain * (3 * self.middle / clamped_brightness - 0.5),
            clamped_brightness,
        )
        saturation = _compute_saturation(red, green, blue)
        if self.inverse:
            # The input is the brightened colour, so the full glow extends to a higher brightness.
            glow = -minimum(
                fade * curve(self._compute_inverse_fade_factor, saturation),
                curve(self._compute_inverse_full_glow, saturation),
            )
        else:
            glow = fade * curve(_evaluate_sigmoid, saturation)
        return [x + x * glow for x in (red, green, blue)]

    def _compute_inverse_fade_factor(self, saturation: Floats) -> Floats:
        """Return the inverse's attenuation per unit of fade, where the glow is fading."""
        return _evaluate_sigmoid(saturation) / (1 - self.gain * _evaluate_sigmoid(saturation) / 2)

    def _compute_inverse_full_glow(self, saturation: Floats) -> Floats:
        """Return the inverse's attenuation for dark colours, which have the full glow."""
        return 1 - 1 / (1 + self.gain * _evaluate_sigmoid(saturation))

    def _describe_parameters(self) -> str:
        return f"ACES 1, gain {self.gain:g} around {self.middle:g}" + ", in reverse" * self.inverse


@dataclass(frozen=True, eq=False)
class RedModifier(Node):
    """The ACES 1 red modifier, which moves the red channel of saturated reds towards a dark pivot.

    The `inverse` is the published one. It uses the hue of the modified colour, so it is not exact.
    """

    inverse: bool = False

    def steps(self) -> list[Step]:
        return [Formula(self._apply_inverse if self.inverse else self._apply_forward)]

    def _apply_forward(self, red: Value, green: Value, blue: Value) -> list[Value]:
        """Return the pixel with red moved towards `RED_PIVOT`, by its hue and saturation."""
        _, hue = _compute_chroma_and_hue(red, green, blue)
        weight = curve(_evaluate_red_window, minimum(hue, 1 - hue)) * _compute_saturation(
            red, green, blue
        )
        return [red + weight * (RED_PIVOT - red), green, blue]

    def _apply_inverse(self, red: Value, green: Value, blue: Value) -> list[Value]:
        """Invert the modifier by solving a quadratic, assuming red is the largest channel."""
        _, hue = _compute_chroma_and_hue(red, green, blue)
        weight, min_channel = (
            curve(_evaluate_red_window, minimum(hue, 1 - hue)),
            minimum(green, blue),
        )
        constant = weight * ((red - RED_PIVOT) * (red - min_channel))
        linear = (red + weight * (RED_PIVOT + min_channel - 2 * red)) / 2
        root = sqrt(linear * linear + (1 - weight) * constant)
        return [red + constant / maximum(linear + root, MIN_DIVISOR), green, blue]

    def _describe_parameters(self) -> str:
        return "ACES 1" + ", in reverse" * self.inverse


def _compute_chroma_and_hue(red: Value, green: Value, blue: Value) -> tuple[Value, Value]:
    """Return the chroma, and the hue in turns from red."""
    return to_polar(red - (green + blue) / 2, (green - blue) * (math.sqrt(3) / 2))


def _compute_saturation(*rgb: Value) -> Value:
    """Return the ACES 1 saturation of `rgb`: the channels' range divided by their maximum."""
    largest, smallest = maximum(*rgb, 1e-10), maximum(minimum(*rgb), 1e-10)
    return (largest - smallest) / maximum(largest, NOISE_FLOOR)


def _evaluate_sigmoid(saturation: Floats) -> Floats:
    """Evaluate an S-curve of two parabolas, rising from 0 at `saturation` 0 to 1 at 0.8."""
    x = saturation / 0.4 - 1
    tail = np.maximum(1 - np.abs(x), 0) ** 2 / 2
    return where(x < 0, tail, 1 - tail)


def _evaluate_red_window(turns_from_red: Floats) -> Floats:
    """Return the hue weight: a cubic B-spline with a peak of `1 - RED_SCALE` at red."""
    knot_distance = np.abs(turns_from_red) * (4 / RED_WIDTH_TURNS)
    return (1 - RED_SCALE) * (
        np.maximum(2 - knot_distance, 0) ** 3 / 4 - np.maximum(1 - knot_distance, 0) ** 3
    )
