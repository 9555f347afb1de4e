"""Converts GradingTone, which has five tonal zones and an S-shaped contrast, to exact curves.

Each control is a curve whose slope changes linearly between knots, or the inverse of one. A control
is neutral at 1, and other values give slopes of `1 - abs(control - 1)`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....ir.nodes import Node, Piecewise, Range
from ....ir.nodes.arcs import Parabola, create_line
from ....ir.nodes.piecewise import ArcCurve
from ....ir.steps import MAX_HALF
from .grading import IDENTITY_CURVE, TO_STOPS
from .transform import is_inverse


class _ToneRange(NamedTuple):
    """The levels between which the midtones act, and the pivot and top of the contrast."""

    bottom: float
    top: float
    pivot: float
    contrast_top: float


_SIGNAL_RANGE, _STOPS_RANGE = _ToneRange(0, 1, 0.4, 1), _ToneRange(-5.5, 7.5, 0, 6.5)
_MIN_ZONE_WIDTH = 0.01
# The change of slope inside the zone, and at its edge.
_MIDTONE_STRENGTH, _MIDTONE_EDGE_STRENGTH = 0.9, 0.4
# Of the distance from the contrast's pivot, and of the remainder.
_LINEAR_FRACTION, _MIN_CURVED_FRACTION = 0.25, 0.3
# Raised whites continue with their curvature at this fraction of the width.
_WHITES_TANGENT_FRACTION = 0.99


def convert_tone(transform: Any) -> list[Node]:
    """Return the nodes of a GradingTone transform.

    Midtones, highlights, whites, shadows and blacks are each applied per channel and then as a
    master control. The contrast follows.
    """
    grade, is_linear = transform.getValue(), transform.getStyle().name == "GRADING_LIN"
    scale = _STOPS_RANGE if is_linear else _SIGNAL_RANGE
    # In these two zones, `width` holds the pivot.
    highlights = partial(_create_inner_zone_curve, grade.highlights.start, grade.highlights.width)
    shadows = partial(_create_inner_zone_curve, grade.shadows.start, grade.shadows.width)
    # The whites and blacks zones move with the levels that highlights and shadows change.
    whites = _map_zone_ends(
        highlights(grade.highlights.master), grade.whites.start, grade.whites.width
    )
    blacks = _map_zone_ends(shadows(grade.shadows.master), grade.blacks.start, -grade.blacks.width)
    zones: list[tuple[Any, Callable[[float], ArcCurve]]] = [
        (
            grade.midtones,
            partial(_create_midtones_curve, scale, grade.midtones.start, grade.midtones.width),
        ),
        (grade.highlights, highlights),
        (grade.whites, partial(_create_outer_zone_curve, *whites)),
        (grade.shadows, shadows),
        (grade.blacks, partial(_create_outer_zone_curve, *blacks)),
    ]
    stages = [
        [IDENTITY_CURVE if control == 1 else curve(control) for control in controls]
        for zone, curve in zones
        for controls in ((zone.red, zone.green, zone.blue), (zone.master,) * 3)
        if set(controls) != {1}
    ]
    if grade.scontrast != 1:
        stages.append([_create_contrast_curve(scale, grade.scontrast)] * 3)
    if not stages:
        return []
    if is_inverse(transform):
        stages = [[curve.invert() for curve in stage] for stage in reversed(stages)]
    curves = [TO_STOPS, *stages, TO_STOPS.invert()] if is_linear else stages
    kind = "inverse " * is_inverse(transform) + "tone grade"
    return [Piecewise(kind, curves), Range(max_in=MAX_HALF, max_out=MAX_HALF)]


def _integrate_slopes(
    knots: Sequence[float], slopes: Sequence[float], fixed_knot: float
) -> ArcCurve:
    """Return the curve that has `slopes` at `knots`, and that maps `fixed_knot` to itself."""
    x, slope = np.array(sorted(zip(knots, slopes, strict=True))).T
    y = np.r_[0, np.cumsum(np.diff(x) * (slope[:-1] + slope[1:]) / 2)]
    y += fixed_knot - y[x == fixed_knot]
    curvatures = np.diff(slope) / (2 * np.diff(x))
    arcs = (
        Parabola(float(curvature), float(slope[i]), b=-float(x[i]), lift=float(y[i]))
        for i, curvature in enumerate(curvatures)
    )
    first, last = (create_line(slope[end], x[end], y[end]) for end in (0, -1))
    return ArcCurve((first, *arcs, last), tuple(x.tolist()))


def _map_zone_ends(curve: ArcCurve, start: float, width: float) -> list[float]:
    """Return the values of `curve` at both ends of the zone from `start` to `start + width`."""
    return curve.to_function().evaluate(np.array([start, start + width])).tolist()


def _create_midtones_curve(
    scale: _ToneRange, centre: float, width: float, control: float
) -> ArcCurve:
    """Return a curve that is steeper on one side of `centre` and flatter on the other.

    The ends of `scale` are unchanged.
    """
    width = float(np.clip(width, _MIN_ZONE_WIDTH, 0.95 * (scale.top - scale.bottom)))
    centre = float(np.clip(centre, scale.bottom + 0.51 * width, scale.top - 0.51 * width))
    x = np.r_[scale.bottom, centre + width * np.array([-0.5, -0.25, 0.25, 0.5]), scale.top]
    change = (control - 1) * _MIDTONE_STRENGTH
    excess = change * np.array([0, _MIDTONE_EDGE_STRENGTH, 1, -1, -_MIDTONE_EDGE_STRENGTH, 0])
    # The edge with the larger margin beyond it gets the slope that leaves the top unchanged.
    edge = 4 if centre <= (scale.bottom + scale.top) / 2 else 1
    excess[edge] -= np.trapezoid(excess, x) / ((x[edge + 1] - x[edge - 1]) / 2)
    return _integrate_slopes(x.tolist(), (1 + excess).tolist(), scale.bottom)


def _create_inner_zone_curve(start: float, pivot: float, control: float) -> ArcCurve:
    """Return the highlights or shadows curve, which bulges from `start` to `pivot`.

    It has another slope beyond `pivot`.
    """
    slope = 1 - abs(control - 1)
    curve = _integrate_slopes(
        [start, (start + pivot) / 2, pivot], [1, (3 - slope) / 2, slope], start
    )
    return curve if (control > 1) == (pivot > start) else curve.invert()


def _create_outer_zone_curve(start: float, end: float, control: float) -> ArcCurve:
    """Return the whites or blacks curve, whose slope changes from 1 between `start` and `end`."""
    slope, width = 1 - abs(control - 1), end - start
    if (control > 1) != (width > 0):
        return _integrate_slopes([start, end], [1, slope], start)
    end_value = start + width / ((1 + slope) / 2)
    curve = _integrate_slopes([start, end_value], [1, slope], start).invert()
    if width < 0:
        return curve
    earlier_slope = 1 + _WHITES_TANGENT_FRACTION * (slope - 1)
    curvature = (1 / slope - 1 / earlier_slope) / (2 * (1 - _WHITES_TANGENT_FRACTION) * width)
    return ArcCurve(
        (*curve.arcs[:-1], Parabola(curvature, 1 / slope, b=-end, lift=end_value)), curve.breaks
    )


def _create_contrast_curve(scale: _ToneRange, control: float) -> ArcCurve:
    """Return an S-curve that is linear about the pivot and leaves the ends of `scale` unchanged."""
    slope = 1 / (1 - 0.8125 * (control - 1)) if control > 1 else 1 + 0.71875 * (control - 1)
    # These are fractions of the distance from the pivot to an end. The curved section is centred
    # where the two tangents meet.
    start = _LINEAR_FRACTION / slope
    stop = max(2 / (1 + slope) - start, start + _MIN_CURVED_FRACTION * (1 - start))
    middle = (start + stop) / 2
    outer_slope = (1 - slope * middle) / (1 - middle)
    knots, slopes = [scale.pivot], [slope]
    for end in scale.bottom, scale.contrast_top:
        knots += [scale.pivot + fraction * (end - scale.pivot) for fraction in (start, stop)]
        slopes += [slope, outer_slope]
    return _integrate_slopes(knots, slopes, scale.pivot)
