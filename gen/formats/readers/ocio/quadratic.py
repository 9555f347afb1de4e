"""The spline of OpenColorIO's grading curves, which is Schumaker's shape-preserving quadratic.

Between two points it is one parabola if their slopes allow that, and otherwise two with a common
tangent at a knot. Beyond the end points it is linear.

Where three points are collinear or two have equal values, the last bit of a slope decides between
very different shapes. So slopes and knots are computed in float32, rounded as OpenColorIO rounds
them, and the order of the arithmetic matters. The parabolas themselves are in float64.
"""

import numpy as np
from numpy.typing import NDArray

from .....base.errors import InputError
from ....ir.nodes.arcs import Arc, Parabola, create_line
from ....ir.nodes.piecewise import ArcCurve
from ....ir.steps import Floats

FloatArray = NDArray[np.floating]

_CHORD_TOLERANCE, _SINGLE_PARABOLA_TOLERANCE = 1e-6, 2e-6  # smaller slope differences count as zero
_MIN_END_SLOPE = 0.01
_MIN_INVERTIBLE_SLOPE = 1e-5  # the inverse of an end with a lower slope is constant
_RETAINED_SLOPE_FRACTION = 0.01  # of the mean slope, where the curve would otherwise decrease
_MIN_SPAN_FRACTION = 1e-7  # of an interval, for one parabola


def create_quadratic_spline(
    x: Floats, y: Floats, specified_slopes: Floats | None, *, inverse: bool
) -> ArcCurve:
    """Return the curve through the points `(x, y)`, or its inverse.

    The slopes are estimated if `specified_slopes` is None.
    """
    if np.any(np.diff(x) <= 0):
        raise InputError("GradingRGBCurve: each point must lie to the right of the one before")
    x, y, slopes = _compute_knots(x, y, specified_slopes)
    if inverse:
        if np.any(np.diff(y) < -_CHORD_TOLERANCE * np.diff(x)) or np.any(
            slopes < -_MIN_INVERTIBLE_SLOPE
        ):
            raise InputError("GradingRGBCurve: a curve that falls cannot be reversed")
        y, slopes = np.maximum.accumulate(y), slopes.clip(0)
    widths = np.diff(x)
    curvatures = (np.diff(y) / widths - slopes[:-1]) / widths
    arcs: list[Arc] = [
        Parabola(float(curvature), float(slope), b=-float(start), lift=float(value))
        for curvature, slope, start, value in zip(curvatures, slopes, x, y, strict=False)
    ]
    if not inverse:
        ends = [create_line(slopes[end], x[end], y[end]) for end in (0, -1)]
        return ArcCurve((ends[0], *arcs, ends[1]), tuple(x.tolist()))
    ends = [
        create_line(1 / slopes[e] if slopes[e] >= _MIN_INVERTIBLE_SLOPE else 0, y[e], x[e])
        for e in (0, -1)
    ]
    rising = (arc.invert() for arc, rise in zip(arcs, np.diff(y), strict=True) if rise)
    return ArcCurve((ends[0], *rising, ends[1]), tuple(np.unique(y).tolist()))


def _compute_knots(x: Floats, y: Floats, specified_slopes: Floats | None) -> Floats:
    """Return rows of the knots' inputs, values and slopes. The slope is linear between knots."""
    x32, y32 = x.astype(np.float32), y.astype(np.float32)
    slopes32 = (
        _estimate_slopes(x32, y32)
        if specified_slopes is None
        else specified_slopes.astype(np.float32)
    )
    _enforce_monotonicity(x32, y32, slopes32)
    slopes = slopes32.astype(np.float64)
    knots = [(x[0], y[0], slopes[0])]
    for i, knot in enumerate(_find_interior_knots(x32, y32, slopes32)):
        if knot is not None:
            margin = _MIN_SPAN_FRACTION * (x[i + 1] - x[i])
            knot = np.clip(np.float64(knot), x[i] + margin, x[i + 1] - margin)
            slope = _compute_knot_slope(x, y, slopes, i, knot)
            knots.append((knot, y[i] + (slopes[i] + slope) / 2 * (knot - x[i]), slope))
        knots.append((x[i + 1], y[i + 1], slopes[i + 1]))
    return np.array(knots).T


def _estimate_slopes(x: FloatArray, y: FloatArray) -> FloatArray:
    """Return each point's slope: the mean of its chords, weighted by their straight runs'
    lengths.
    """
    chords = np.diff(y) / np.diff(x)
    if len(chords) == 1:
        return np.repeat(chords, 2)
    run_indices = np.r_[0, np.cumsum(np.abs(np.diff(chords)) >= _CHORD_TOLERANCE)]
    lengths = np.zeros_like(chords)
    np.add.at(lengths, run_indices, np.sqrt(np.diff(x) ** 2 + np.diff(y) ** 2))
    weights = lengths[run_indices]
    weighted = weights * chords
    inner = (weighted[1:] + weighted[:-1]) / (weights[1:] + weights[:-1])
    first, last = (max((3 * chords[end] - inner[end]) / 2, _MIN_END_SLOPE) for end in (0, -1))
    return np.array([first, *inner, last], x.dtype)


def _find_interior_knots(
    x: FloatArray, y: FloatArray, slopes: FloatArray
) -> list[np.floating | None]:
    """Return where the two parabolas of each interval meet, or None if one parabola is enough."""
    knots: list[np.floating | None] = []
    for i, chord in enumerate(np.diff(y) / np.diff(x)):
        left, right = slopes[i] - chord, slopes[i + 1] - chord
        if abs(slopes[i] + slopes[i + 1] - 2 * chord) < _SINGLE_PARABOLA_TOLERANCE:
            knots.append(None)
        elif left * right >= 0:
            knots.append((x[i] + x[i + 1]) / 2)
        else:
            end, excess = (x[i + 1], left) if abs(left) > abs(right) else (x[i], right)
            knots.append(end + excess * (x[i + 1] - x[i]) / (slopes[i + 1] - slopes[i]))
    return knots


def _compute_knot_slope(
    x: FloatArray, y: FloatArray, slopes: FloatArray, i: int, knot: np.floating
) -> np.floating:
    """Return the slope at `knot` that makes interval `i` end at its required value."""
    before, after = (knot - x[i]) * slopes[i], (x[i + 1] - knot) * slopes[i + 1]
    return (2 * (y[i + 1] - y[i]) - before - after) / (x[i + 1] - x[i])


def _enforce_monotonicity(x: FloatArray, y: FloatArray, slopes: FloatArray) -> None:
    """Scale down, in place, the `slopes` at both ends of each interval where the curve would fall.

    An interval without an interior knot is tested at its end. The ACES 1.1 tone curves for HDR
    depend on that.
    """
    for i, knot in enumerate(_find_interior_knots(x, y, slopes)):
        knot = x[i + 1] if knot is None or knot == x[i] else knot
        if _compute_knot_slope(x, y, slopes, i, knot) < 0:
            width = x[i + 1] - x[i]
            chord = (y[i + 1] - y[i]) / width
            mean = ((knot - x[i]) * slopes[i] + (x[i + 1] - knot) * slopes[i + 1]) / width
            retained_slope = min(_RETAINED_SLOPE_FRACTION / 2 * (slopes[i] + slopes[i + 1]), chord)
            slopes[i : i + 2] *= (2 * chord - retained_slope) / mean
