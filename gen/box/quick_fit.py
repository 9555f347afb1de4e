"""Splits a smooth curve into segments in one pass, from finite differences.

It uses a few more segments than a search, and a twentieth of the time. It checks nothing, so the
caller must compute the error of the result.
"""

import math

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ..bound.coarse import make_graded_grid
from ..bound.curve_cost import ExactCurve
from ..fit.polynomial import get_chebyshev_solver
from ..fit.segments import SegmentPolynomials
from ..ir.steps import Floats

MAX_CORNERS = 24  # each corner starts a segment, which is wasteful for a table with many
# The argument's range, a power of two, is up to twice the segment's length.
ARGUMENT_RANGE_RATIO = 2.2


def fit_in_one_pass(
    exact: ExactCurve,
    tolerance: float,
    max_coefficients: Floats,
    max_segments: int,
    max_corners: int = MAX_CORNERS,
) -> tuple[SegmentPolynomials, Ints] | None:
    """Fit at most `max_segments` polynomials to `exact` for `tolerance`, or return None if that is
    too few.

    Also return a mesh of inputs that is densest near the curve's corners. `max_coefficients` limits
    each coefficient from degree 1, in the curve's unit. A curve with over `max_corners` corners
    gives None.
    """
    span, order = exact.input.span, len(max_coefficients) + 1
    corners = np.union1d([span.low], exact.corner_inputs)
    if len(corners) > max_corners:
        return None
    lengths = np.append(corners[1:] - 1, span.high) - corners
    # A row for each smooth piece.
    mesh = corners[:, None] + lengths[:, None] * make_graded_grid(span.bits)
    widths = np.diff(mesh)
    differences = exact(mesh[:, :-1] + widths * np.linspace(0, 1, order + 1)[:, None, None])

    # How many segments each cell needs: for each coefficient to fit, and then for the error,
    # which on a length L is the next derivative times L**order / (order! * 2**(2 * order - 1)).
    coefficient_limits = max_coefficients / ARGUMENT_RANGE_RATIO ** np.arange(1, order)
    segment_fractions = np.zeros(widths.shape)
    for k, limit in enumerate([*coefficient_limits, tolerance * 2 ** (2 * order - 1)], 1):
        differences = differences[1:] - differences[:-1]
        size = np.abs(differences).max(axis=0) / (math.factorial(k) * limit)
        segment_fractions = np.maximum(segment_fractions, order * size ** (1 / k))
    # No segment is shorter than one input.
    segment_fractions = np.minimum(segment_fractions, widths) + 1e-9
    counts = np.ceil(segment_fractions.sum(axis=1))
    if not counts.sum() <= max_segments:
        return None
    cuts = [
        np.interp(np.arange(1, count) * (fractions.sum() / count), fractions.cumsum(), x[1:])
        for count, fractions, x in zip(counts, segment_fractions, mesh, strict=True)
        if count > 1
    ]
    starts = np.unique(np.ceil(np.concatenate([corners, *cuts]))).astype(np.int64)
    ends = np.append(starts[1:] - 1, span.high)

    solver = get_chebyshev_solver(order, order - 1, start=-1)
    coefficients = solver.fit_polynomials(
        exact(starts[:, None] + (ends - starts)[:, None] * solver.nodes)
    )
    placeholder = np.zeros(len(starts))
    return SegmentPolynomials(starts, ends, coefficients, placeholder, placeholder), mesh.astype(
        np.int64
    ).ravel()
