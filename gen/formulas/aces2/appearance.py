"""The colour appearance model of ACES 2.0: a simplified Hellwig 2022, for a dim surround.

Reference white, 100 nits, is 1 in linear light, in each cone's response and in lightness.
Colourfulness is in the unit of lightness, and hue is in turns. The functions accept both symbolic
formula values and arrays.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...ir.formula import Number, apply_odd_curve, curve, to_polar
from ...ir.steps import Floats

# The x and y of red, green, blue and white.
AP0 = (0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077, 0.32168, 0.33767)
AP1 = (0.713, 0.293, 0.165, 0.83, 0.128, 0.044, 0.32168, 0.33767)
CONE_PRIMARIES = (0.8336, 0.1735, 2.3854, -1.4659, 0.087, -0.125, 0.333, 0.333)

REFERENCE_NITS = 100.0
ADAPTING_NITS, BACKGROUND_NITS = 100.0, 20.0
SURROUND_IMPACT, CHROMATIC_INDUCTION = 0.59, 0.9
CONE_POWER, HALF_SATURATION = 0.42, 27.13
MAX_RESPONSE_FRACTION = 0.99  # of the saturated response, at which the inverse has a pole

LIGHTNESS_POWER = SURROUND_IMPACT * (1.48 + math.sqrt(BACKGROUND_NITS / REFERENCE_NITS))
_K4 = (5 * ADAPTING_NITS + 1) ** -4
_ADAPTATION = _K4 * ADAPTING_NITS + 0.1 * (1 - _K4) ** 2 * (5 * ADAPTING_NITS) ** (1 / 3)
_KNEE = HALF_SATURATION / _ADAPTATION**CONE_POWER
_SATURATED_RESPONSE = 1 + _KNEE  # the response to infinite light

# From the three responses to the achromatic signal and the two opponent signals. The weights are
# kept simple for the hardware, so the signals must be multiplied by the two units below.
OPPONENT_MATRIX = np.array([[2, 1, 1 / 20], [11, -12, 1], [11 / 9, 11 / 9, -22 / 9]])
ACHROMATIC_UNIT = 1 / OPPONENT_MATRIX[0].sum()
COLOURFULNESS_UNIT = 4 * 43 * CHROMATIC_INDUCTION / (11 * _SATURATED_RESPONSE)


def compute_xyz_matrix(primaries: Sequence[float]) -> Floats:
    """Return the matrix from RGB with `primaries` to XYZ, in which white has a luminance of 1."""
    x, y = np.reshape(primaries, (4, 2)).T
    xyz = np.array([x, y, 1 - x - y])
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3] / y[3])


def compute_cone_matrix(primaries: Sequence[float]) -> Floats:
    """Return the matrix from RGB to cone signals, fully adapted to the white of `primaries`."""
    matrix = np.linalg.solve(compute_xyz_matrix(CONE_PRIMARIES), compute_xyz_matrix(primaries))
    return matrix / matrix.sum(axis=1, keepdims=True)


def compute_cone_response(light: Number) -> Number:
    """Return a cone's compressive response to the linear `light`."""
    power = light**CONE_POWER
    return _SATURATED_RESPONSE * power / (_KNEE + power)


def invert_cone_response(response: Floats) -> Floats:
    """Return the linear light that gives `response`, which is first limited to below saturation."""
    response = np.minimum(response, MAX_RESPONSE_FRACTION * _SATURATED_RESPONSE)
    return (_KNEE * response / (_SATURATED_RESPONSE - response)) ** (1 / CONE_POWER)


def compute_grey_lightness(light: Number) -> Number:
    """Return the lightness of a grey with the linear value `light`."""
    return compute_cone_response(light) ** LIGHTNESS_POWER


def compute_appearance_signals(cones: Sequence[Number]) -> tuple[Number, Number, Number]:
    """Return the achromatic signal, the colourfulness and the hue for the linear signals `cones`.

    The first two are not yet multiplied by `ACHROMATIC_UNIT` and `COLOURFULNESS_UNIT`.
    """
    long, medium, short = (apply_odd_curve(compute_cone_response, light) for light in cones)
    red_green = 11 * long - 12 * medium + short
    yellow_blue = (long + medium - 2 * short) * (11 / 9)
    return 2 * long + medium + short / 20, *to_polar(red_green, yellow_blue)


def convert_lightness_to_cones(
    lightness: Number, colourfulness: Number, hue: Number, unit: float
) -> list[Number]:
    """Return the cone signals of `lightness` and `colourfulness` in `unit`s, at `hue`."""
    grey_response = curve(lambda j: (j * unit) ** (1 / LIGHTNESS_POWER), lightness)
    return convert_response_to_cones(grey_response, colourfulness, hue, unit)


def convert_response_to_cones(
    grey_response: Number, colourfulness: Number, hue: Number, unit: float
) -> list[Number]:
    """Return the linear cone signals of a colour, with `colourfulness` in `unit`s.

    `grey_response` is the cone response to the grey of the same lightness.
    """
    weights = np.linalg.inv(OPPONENT_MATRIX)[:, 1:] * (unit / COLOURFULNESS_UNIT)
    hue_factors = [curve(partial(_evaluate_sinusoid, *row), hue) for row in weights]
    return [
        apply_odd_curve(invert_cone_response, grey_response + colourfulness * hue_factor)
        for hue_factor in hue_factors
    ]


def _evaluate_sinusoid(cosine: float, sine: float, hue: Floats) -> Floats:
    """Return `cosine * cos(angle) + sine * sin(angle)` for an angle of `hue` turns."""
    return math.hypot(cosine, sine) * np.cos(math.tau * hue - math.atan2(sine, cosine))
