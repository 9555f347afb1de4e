"""Computes the tables over hue that ACES 2.0 derives for a display.

The transform is defined by these exact samples and by searches of a fixed accuracy, so both are
kept as published, although finer ones would be easy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ...ir.steps import Floats
from .appearance import (
    ACHROMATIC_UNIT,
    AP1,
    COLOURFULNESS_UNIT,
    LIGHTNESS_POWER,
    compute_appearance_signals,
    compute_cone_matrix,
    convert_lightness_to_cones,
)
from .gamut import CUSP_SMOOTHING, Cusp, GamutMapper
from .tone import ToneScale

HUE_SAMPLE_COUNT = 360
# Red, yellow, green, cyan, blue and magenta.
CORNERS = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [1, 0, 1]], float).T
CUSP_WIDENING = 1 + 0.27 * CUSP_SMOOTHING  # compensates for the smoothing
HULL_TEST_POSITIONS = (0.01, 0.1, 0.5, 0.8, 0.99)  # from the cusp's lightness (0) to white's (1)

Predicate = Callable[[Floats], ArrayLike]  # returns a boolean for each element


@dataclass(frozen=True)
class HueTables:
    """The reach and the cusp, tabulated for hues from 0 to 1.

    The cusp's hues include those of the corners of the display's gamut and of AP1.
    """

    reach_hues: Floats
    reach: Floats  # the colourfulness of AP1's boundary at the peak's lightness
    cusp_hues: Floats
    cusp: Cusp

    @classmethod
    def from_display(cls, tone: ToneScale, primaries: Sequence[float]) -> "HueTables":
        """Compute the tables for the tone scale `tone` and the limiting `primaries`."""
        uniform_hues = np.arange(HUE_SAMPLE_COUNT + 1) / HUE_SAMPLE_COUNT
        corners = tone.peak * compute_cone_matrix(primaries) @ CORNERS
        hues = _choose_sample_hues(
            np.union1d(
                compute_appearance_signals(list(corners))[2], _compute_reach_corner_hues(tone)
            )
        )
        lightness, colourfulness, _ = _compute_appearance(_find_cusp_colours(corners, hues), tone)
        cusp = Cusp(lightness, colourfulness * CUSP_WIDENING, 1.0)
        cusp = cusp._replace(upper_power=_fit_upper_powers(tone, primaries, cusp, hues))
        periodic_cusp = Cusp(*(np.append(column, column[0]) for column in cusp))
        return cls(
            uniform_hues, _compute_reach(tone, uniform_hues), np.append(hues, 1), periodic_cusp
        )


def _compute_appearance(cones: Floats, tone: ToneScale) -> tuple[Floats, Floats, Floats]:
    """Return the lightness and colourfulness of `cones`, in peak lightnesses, and the hue."""
    achromatic, radius, hue = compute_appearance_signals(list(cones))
    lightness = (achromatic * ACHROMATIC_UNIT) ** LIGHTNESS_POWER
    return lightness / tone.peak_lightness, radius * COLOURFULNESS_UNIT / tone.peak_lightness, hue


def _bisect_predicate(
    predicate: Predicate, low: ArrayLike, width: float, accuracy: float
) -> Floats:
    """Return where `predicate` becomes true between `low` and `low + width`, to within `accuracy`.

    The result is the upper end of the final interval.
    """
    low = np.asarray(low, np.float64)
    while width > accuracy:
        width /= 2
        low = np.where(predicate(low + width), low, low + width)
    return low + width


def _find_first_true(
    predicate: Predicate, count: int, step: float, end: float, accuracy: float
) -> Floats:
    """Return the first value at which each of the `count` elements of `predicate` becomes true.

    The search goes from 0 to `end` in increments of `step`, and then bisects to within `accuracy`.
    """
    low = np.zeros(count)
    for _ in np.arange(step, end, step):
        low = np.where(predicate(low + step), low, low + step)
    return _bisect_predicate(predicate, low, step, accuracy)


def _compute_reach(tone: ToneScale, hues: Floats) -> Floats:
    """Return the colourfulness of AP1's boundary at, and relative to, the peak's lightness."""
    to_ap1 = np.linalg.inv(compute_cone_matrix(AP1))

    def is_outside_ap1(colourfulness: Floats) -> ArrayLike:
        return (
            to_ap1 @ convert_lightness_to_cones(tone.peak_lightness, colourfulness, hues, unit=1)
            < 0
        ).any(axis=0)

    return (
        _find_first_true(is_outside_ap1, len(hues), step=0.5, end=13, accuracy=1e-4)
        / tone.peak_lightness
    )


def _compute_reach_corner_hues(tone: ToneScale) -> Floats:
    """Return the hues of AP1's primaries and secondaries, each scaled to the peak's lightness."""
    corners = compute_cone_matrix(AP1) @ CORNERS

    def has_peak_lightness(gain: Floats) -> ArrayLike:
        return _compute_appearance(corners * gain, tone)[0] >= 1

    return _compute_appearance(
        corners * _bisect_predicate(has_peak_lightness, np.zeros(6), 8 * tone.scene_peak, 1e-3),
        tone,
    )[2]


def _choose_sample_hues(corner_hues: Floats) -> Floats:
    """Return about one hue per degree, with each of `corner_hues` at the nearest free index."""
    indices: list[int] = []
    for hue in corner_hues:
        min_index = indices[-1] if indices else int(hue > 0)
        index = min(max(int(hue * HUE_SAMPLE_COUNT + 0.5), min_index), HUE_SAMPLE_COUNT - 1)
        if indices and index == indices[-1]:
            if len(indices) > 1 and indices[-2] != index - 1:
                indices[-1] -= 1
            else:
                index += 1
        indices.append(min(index, HUE_SAMPLE_COUNT - 1))
    anchors = [(0, 0.0), *zip(indices, corner_hues, strict=True), (HUE_SAMPLE_COUNT, 1.0)]
    runs = [np.linspace(a, b, j - i, endpoint=False) for (i, a), (j, b) in pairwise(anchors)]
    return np.concatenate(runs)


def _find_cusp_colours(corners: Floats, hues: Floats) -> Floats:
    """Return the colour of each of `hues` on the six gamut edges that join `corners`."""
    corner_hues = compute_appearance_signals(list(corners))[2]
    edge = ((hues[:, None] - corner_hues) % 1).argmin(axis=1)
    start, direction = corners[:, edge], corners[:, (edge + 1) % 6] - corners[:, edge]

    def is_past_hue(fraction: Floats) -> ArrayLike:
        hue_offset = (
            compute_appearance_signals(list(start + fraction * direction))[2] - corner_hues[edge]
        ) % 1
        return hue_offset > (hues - corner_hues[edge]) % 1

    return start + direction * _bisect_predicate(is_past_hue, np.zeros(len(hues)), 1, 1e-9)


def _fit_upper_powers(
    tone: ToneScale, primaries: Sequence[float], cusp: Cusp, hues: Floats
) -> Floats:
    """Return the exponent of the upper gamut boundary at each of `hues`.

    It gives the tightest boundary that is outside the display's gamut at all `HULL_TEST_POSITIONS`.
    """
    gamut, to_display = GamutMapper(tone), np.linalg.inv(compute_cone_matrix(primaries))
    test_lightnesses = cusp.lightness + np.array(HULL_TEST_POSITIONS)[:, None] * (
        1 - cusp.lightness
    )
    line = gamut.compute_line(
        test_lightnesses, cusp.colourfulness, cusp, gamut.compute_flattening(test_lightnesses, cusp)
    )

    def is_outside_display(gamma: Floats) -> ArrayLike:
        boundary = gamut.estimate_boundary(line, cusp._replace(upper_power=1 / gamma))
        cones = convert_lightness_to_cones(
            line.intercept + line.slope * boundary, boundary, hues, tone.peak_lightness
        )
        return (np.tensordot(to_display, cones, 1) > tone.peak).any(axis=0).all(axis=0)

    return 1 / _find_first_true(is_outside_display, len(hues), step=0.4, end=5, accuracy=1e-5)
