"""Builds piecewise cubic Hermite curves. Importing SciPy's would triple a short command's time."""

import numpy as np

from ..steps import Floats, Function, PieceIndices


def create_hermite_function(x: Floats, y: Floats, slopes: Floats, monotone: bool) -> Function:
    """Return the cubic spline with `slopes` at the points `(x, y)`, constant beyond its ends.

    If `monotone` is set, its extrema lie only at its points.
    """
    widths = np.diff(x)
    chords = np.diff(y) / widths
    excess = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
    # Each interval is `a * t**3 + b * t**2 + c * t + y`, where `t` is the distance from its start.
    a, b, c = excess / widths, (chords - slopes[:-1]) / widths - excess, slopes[:-1]

    def evaluate(v: Floats) -> Floats:
        v = np.fmin(np.fmax(v, x[0]), x[-1])
        index = x[1:-1].searchsorted(v, "right")
        t = v - x[index]
        square = t * t
        return y[index] + c[index] * t + b[index] * square + a[index] * (square * t)

    with np.errstate(all="ignore"):
        roots = [-b / (3 * a)]  # of the second derivative
        if not monotone:  # This form of the quadratic formula is also accurate where `a` is small.
            q = -(b + np.copysign(np.sqrt(b * b - 3 * a * c), b))
            roots += [q / (3 * a), c / q]
    knots = np.unique(np.concatenate([x, *((x[:-1] + t)[(t > 0) & (t < widths)] for t in roots)]))
    # The two outer pieces are constant.
    interval_indices = x[1:-1].searchsorted(knots[:-1], "right")
    origins, cubic, quadratic, linear = (np.pad(v[interval_indices], 1) for v in (x, a, b, c))

    def compute_derivatives(v: Floats, piece: PieceIndices) -> tuple[Floats, Floats]:
        t, a, b = v.clip(x[0], x[-1]) - origins[piece], cubic[piece], quadratic[piece]
        return (3 * a * t + 2 * b) * t + linear[piece], 6 * a * t + 2 * b

    return Function(evaluate, compute_derivatives, knots, continuous=True)


def compute_pchip_slopes(x: Floats, y: Floats) -> Floats:
    """Return the slopes of the monotone cubic through three or more points `(x, y)`.

    An inner slope is a weighted harmonic mean of the adjacent chords (Fritsch and Butland, 1984).
    """
    widths = np.diff(x)
    chords = np.diff(y) / widths
    left_weights, right_weights = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    with np.errstate(all="ignore"):
        inverse_sums = left_weights / chords[:-1] + right_weights / chords[1:]
        means = 1 / (inverse_sums / (left_weights + right_weights))
    inner = np.where(np.sign(chords[:-1]) * np.sign(chords[1:]) > 0, means, 0)
    first, last = (_compute_end_slope(widths[::step], chords[::step]) for step in (1, -1))
    return np.r_[first, inner, last]


def _compute_end_slope(widths: Floats, chords: Floats) -> float:
    """Return the end slope of the parabola through the first three points, limited so that the
    first interval is monotone.
    """
    near, far = widths[:2]
    slope = ((2 * near + far) * chords[0] - near * chords[1]) / (near + far)
    low, high = sorted([0, 3 * chords[0]])
    return min(max(slope, low), high)
