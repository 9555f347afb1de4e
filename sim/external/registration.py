"""Locates the expected image in a response that may be shifted, scaled or flipped.

Both images are one plane of brightness. Pairs of numbers are vertical first.
"""

from dataclasses import dataclass

import numpy as np

from ...gen.ir.steps import Floats
from .stimulus import RAMP_ROW_DIVISOR

SAMPLE_POINTS = 1 << 14
MIN_CORRELATION = 0.25  # Below this, the response does not show the expected image.
MIN_CORRELATION_GAIN = 0.005  # A transform must improve on no transform by this much.
GOOD_CORRELATION = 0.9
TEMPLATE_CELLS, MAX_TEMPLATE_PIXELS = 64, 320  # for each side
ZOOM_FACTORS = np.geomspace(0.8, 1.25, 31)  # overscan and underscan
ZOOM_MARGIN_PIXELS = 96


@dataclass(frozen=True)
class Placement:
    """Maps a position in the stimulus to `position * scale + offset` in the response.

    Positions are continuous, so the centre of the first pixel is at 0.5.
    """

    scale: Floats
    offset: Floats

    def map_indices(self, axis: int, indices: np.ndarray) -> np.ndarray:
        """Return the response's pixel indices along `axis` for the stimulus's `indices`."""
        return np.floor((indices + 0.5) * self.scale[axis] + self.offset[axis]).astype(int)


def locate_image(
    expected: Floats, response: Floats, cell_shape: tuple[int, int]
) -> Placement | None:
    """Return where `expected` lies in `response`, or None if it cannot be found."""
    matcher, size = _Matcher(expected, response, cell_shape), np.array(expected.shape)
    ratio = response.shape / size
    resized = Placement(ratio, np.zeros(2))
    best_correlation = resized_correlation = matcher.compute_correlation(resized)
    if resized_correlation > 1 - MIN_CORRELATION_GAIN:
        return resized
    best = resized
    scales = [(1, 1), ratio, ratio[[0, 0]], ratio[[1, 1]], ratio * (-1, 1), ratio * (1, -1), -ratio]
    trials = [(scale, max(response.shape)) for scale in dict.fromkeys(map(tuple, scales))]
    trials += [(tuple(ratio * factor), ZOOM_MARGIN_PIXELS) for factor in ZOOM_FACTORS]
    best_peak, found = 0.0, resized
    for scale, margin in trials:
        placement, peak = matcher.find_offset(np.array(scale, float), margin)
        if peak > best_peak:
            best_peak, found = peak, placement
        if peak > GOOD_CORRELATION:
            break
    # Of equally good placements, the first and simplest one is kept.
    for placement in found, matcher.refine_placement(found):
        correlation = matcher.compute_correlation(placement)
        if correlation > best_correlation + MIN_CORRELATION_GAIN:
            best, best_correlation = placement, correlation
    return best if best_correlation > MIN_CORRELATION else None


class _Matcher:
    """Compares placements of `expected` in `response` by their correlation."""

    def __init__(self, expected: Floats, response: Floats, cell_shape: tuple[int, int]) -> None:
        self._response, self._size = response, np.array(expected.shape)
        # The ramps are left out, since they are smooth, and the same in every stimulus.
        first_point, rng = (self._size[0] // RAMP_ROW_DIVISOR, 0), np.random.default_rng(0)
        self._points = rng.integers(first_point, self._size, (SAMPLE_POINTS, 2))
        self._values = expected[tuple(self._points.T)]
        sides = np.minimum(np.multiply(cell_shape, TEMPLATE_CELLS), MAX_TEMPLATE_PIXELS)
        sides = np.minimum(sides, -(-self._size // 2))
        self._start = top, left = (self._size - sides) // 2
        self._template = expected[top : top + sides[0], left : left + sides[1]]

    def compute_correlation(self, placement: Placement, reach: float = 1, order: int = 0) -> float:
        """Return the correlation of the sample points, up to `reach` of the way to the edges.

        An `order` of 1 interpolates, which is smooth but averages noise, and so favours a shift.
        """
        from scipy.ndimage import map_coordinates  # SciPy's modules are slow to import.

        is_near = (np.abs(2 * self._points - self._size) <= reach * self._size).all(axis=1)
        positions = (self._points[is_near] + 0.5) * placement.scale + placement.offset - 0.5
        values = map_coordinates(self._response, positions.T, order=order, cval=np.nan)
        is_inside = ~np.isnan(values)
        if 4 * is_inside.sum() <= len(values):
            return 0.0
        return _correlate(values[is_inside], self._values[is_near][is_inside])

    def find_offset(self, scale: Floats, margin: int) -> tuple[Placement, float]:
        """Return the best placement with `scale` and the correlation of the central template.

        The search extends `margin` pixels from the centre of the response.
        """
        from scipy.signal import fftconvolve

        template, indices, first_positions = self._template, [], []
        for side, length, factor in zip(template.shape, self._response.shape, scale, strict=True):
            origin = length if factor < 0 else 0
            count = int(length / abs(factor))
            first = max((count - side) // 2 - margin, 0)
            positions = (np.arange(first, count - first) + 0.5) * factor + origin
            indices.append(positions.astype(int))
            first_positions.append(first * factor + origin)
        window = self._response[np.ix_(*indices)]
        if (np.array(window.shape) < template.shape).any():
            return Placement(scale, np.zeros(2)), 0.0
        kernel = (template - template.mean())[::-1, ::-1]
        scores = fftconvolve(window - window.mean(), kernel, "valid")
        top, left = np.unravel_index(scores.argmax(), scores.shape)
        match = window[top : top + template.shape[0], left : left + template.shape[1]]
        offset = first_positions + ((top, left) - np.array(self._start)) * scale
        return Placement(scale, offset), _correlate(match, template)

    def refine_placement(self, placement: Placement) -> Placement:
        """Return the best placement near `placement`, fitted from the centre outwards.

        An axis within half a pixel of a plain shift is returned as that shift.
        """
        from scipy.optimize import minimize

        def create_placement(corners: Floats) -> Placement:
            return Placement((corners[2:] - corners[:2]) / self._size, corners[:2])

        corners = np.append(placement.offset, placement.offset + placement.scale * self._size)
        for reach in 0.1, 0.3, 1:
            steps = np.diag(np.full(4, 0.7 / reach))
            corners = minimize(
                lambda x, reach=reach: -self.compute_correlation(create_placement(x), reach, 1),
                corners,
                method="Nelder-Mead",
                options={
                    "initial_simplex": np.vstack([corners, corners + steps]),
                    "xatol": 0.1 / reach,
                    "fatol": 1,
                },
            ).x
        fitted = create_placement(corners)
        signs = np.sign(fitted.scale)
        is_unscaled = np.abs(fitted.scale - signs) * self._size < 1
        shift = np.rint((corners[:2] + corners[2:] - signs * self._size) / 2)
        return Placement(
            np.where(is_unscaled, signs, fitted.scale), np.where(is_unscaled, shift, fitted.offset)
        )


def _correlate(first: Floats, second: Floats) -> float:
    """Return the correlation coefficient of two arrays, or 0 if either is constant."""
    first, second = (x - x.mean(dtype=float) for x in (first, second))
    norm = np.linalg.norm(first) * np.linalg.norm(second)
    return float((first * second).sum() / norm) if norm > 1e-9 else 0.0
