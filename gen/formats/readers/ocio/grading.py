"""Converts OpenColorIO's grading operators, with their controls at the values in the file."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .....base.errors import InputError
from ....ir.nodes import Exponent, Matrix, Node, Piecewise, Range
from ....ir.nodes.arcs import Logarithm, create_line
from ....ir.nodes.cdl import REC709_LUMA_WEIGHTS
from ....ir.nodes.piecewise import ArcCurve
from ....ir.steps import Floats, broadcast_to_rgb
from .quadratic import create_quadratic_spline
from .transform import is_inverse

_GREY = 0.18
_MIN_PIVOT_AND_CONTRAST = 0.001
_VIDEO_POWER = 1 / 1.83
_BRIGHTNESS_STEP = 6.25 / 1023  # a quarter of a printer light, in Cineon codes
# Curves of the linear style work in stops about grey. The toe is straight, and tangent to the log.
_TOE_SHIFT, _TOE_END = -0.000157849851665374, 0.0041318374739483946
_LOG = Logarithm(
    scale=1 / math.log(2), a=1 / (_GREY + _TOE_SHIFT), b=_TOE_SHIFT / (_GREY + _TOE_SHIFT)
)
TO_STOPS = ArcCurve(
    (create_line(363.034608563, _TOE_END, float(_LOG(_TOE_END))), _LOG), (_TOE_END,)
)


def _create_scale_node(gain: ArrayLike, offset: ArrayLike = 0.0) -> Node:
    """Return a node that computes `gain * x + offset` for each channel."""
    return Matrix(np.diag(broadcast_to_rgb(gain)), offset)


def _create_power_nodes(low: float, high: float, exponent: ArrayLike, style: str) -> list[Node]:
    """Return the nodes of a power function that leaves `low` and `high` unchanged."""
    if np.all(broadcast_to_rgb(exponent) == 1):
        return []
    span = high - low
    return [
        _create_scale_node(1 / span, -low / span),
        Exponent(exponent, style=style),
        _create_scale_node(span, low),
    ]


def _apply_direction(transform: Any, nodes: list[Node]) -> list[Node]:
    """Return `nodes`, or their inverses in reverse order if `transform` is an inverse."""
    return [_invert_node(node) for node in reversed(nodes)] if is_inverse(transform) else nodes


def _invert_node(node: Node) -> Node:
    """Return the inverse of an Exponent or a Matrix. A clamp is returned unchanged."""
    if isinstance(node, Exponent):
        return Exponent(node.exponent, style=node.style.replace("Fwd", "Rev"))
    if isinstance(node, Matrix):
        if np.linalg.matrix_rank(np.asarray(node.matrix)) < 3:
            raise InputError("a contrast, gain or saturation of 0 cannot be reversed")
        inverse = np.linalg.inv(np.asarray(node.matrix))
        return Matrix(inverse, -inverse @ broadcast_to_rgb(node.offset))
    return node  # a clamp


def convert_exposure_contrast(transform: Any) -> list[Node]:
    """Return the nodes for an exposure in stops followed by a contrast about a pivot.

    The transform's style selects linear, video or logarithmic values.
    """
    style, stops = transform.getStyle().name, np.float64(transform.getExposure())
    contrast = max(transform.getContrast() * transform.getGamma(), _MIN_PIVOT_AND_CONTRAST)
    pivot = max(transform.getPivot(), _MIN_PIVOT_AND_CONTRAST)
    if style == "EXPOSURE_CONTRAST_LOGARITHMIC":
        step = transform.getLogExposureStep()
        pivot = max(math.log2(pivot / _GREY) * step + transform.getLogMidGray(), 0)
        return _apply_direction(
            transform, [_create_scale_node(contrast, (stops * step - pivot) * contrast + pivot)]
        )
    power = _VIDEO_POWER if style == "EXPOSURE_CONTRAST_VIDEO" else 1
    nodes = [
        _create_scale_node(2 ** (stops * power)),
        *_create_power_nodes(0, pivot**power, contrast, "basicFwd"),
    ]
    return _apply_direction(transform, nodes)


def convert_primary(transform: Any) -> list[Node]:
    """Return the nodes of a GradingPrimary: the style's controls, then saturation, then clamps."""
    grade, style = transform.getValue(), transform.getStyle().name

    def add_master(control: Any) -> Floats:
        return np.array([control.red, control.green, control.blue]) + control.master

    def multiply_by_master(control: Any) -> Floats:
        return np.array([control.red, control.green, control.blue]) * control.master

    black, white = grade.pivotBlack, grade.pivotWhite
    if style == "GRADING_LIN":
        gain = 2 ** add_master(grade.exposure)
        nodes = [_create_scale_node(gain, add_master(grade.offset) * gain)]
        pivot = _GREY * np.exp2(grade.pivot)
        nodes += _create_power_nodes(0, pivot, multiply_by_master(grade.contrast), "basicMirrorFwd")
    else:
        if style == "GRADING_LOG":
            slope, pivot = multiply_by_master(grade.contrast), 0.5 + 0.5 * grade.pivot
            offset = add_master(grade.brightness) * _BRIGHTNESS_STEP
        else:
            lift, pivot = add_master(grade.lift), black
            slope = (white - black) / (white / multiply_by_master(grade.gain) + lift - black)
            offset = add_master(grade.offset) + lift
        nodes = [_create_scale_node(slope, (offset - pivot) * slope + pivot)]
        nodes += _create_power_nodes(
            black, white, 1 / multiply_by_master(grade.gamma), "basicMirrorFwd"
        )
    if grade.saturation != 1:
        nodes.append(
            Matrix(grade.saturation * np.eye(3) + (1 - grade.saturation) * REC709_LUMA_WEIGHTS)
        )
    low = grade.clampBlack if grade.clampBlack > grade.NoClampBlack else None
    high = grade.clampWhite if grade.clampWhite < grade.NoClampWhite else None
    if (low, high) != (None, None):
        nodes.append(Range(low, high, low, high))
    return _apply_direction(transform, nodes)


def convert_rgb_curve(transform: Any) -> list[Node]:
    """Return the nodes of a GradingRGBCurve: a spline per channel, and then the master spline."""
    value = transform.getValue()
    red, green, blue, master = (
        _convert_spline(curve, is_inverse(transform))
        for curve in (value.red, value.green, value.blue, value.master)
    )
    stages = [(red, green, blue), (master,) * 3][:: -1 if is_inverse(transform) else 1]
    curves: list[Any] = [stage for stage in stages if set(stage) != {IDENTITY_CURVE}]
    if not curves:
        return []
    if transform.getStyle().name == "GRADING_LIN" and not transform.getBypassLinToLog():
        curves = [TO_STOPS, *curves, TO_STOPS.invert()]
    return [Piecewise("inverse " * is_inverse(transform) + "grading curves", curves)]


IDENTITY_CURVE = ArcCurve((create_line(1),))


def _convert_spline(curve: Any, inverse: bool) -> ArcCurve:
    """Return the curve through the control points of an OpenColorIO spline, or its inverse."""
    x, y = np.array([(point.x, point.y) for point in curve.getControlPoints()]).T
    slopes = None if curve.slopesAreDefault() else np.array(curve.getSlopes())
    if slopes is None and np.array_equal(x, y):
        return IDENTITY_CURVE
    return create_quadratic_spline(x, y, slopes, inverse=inverse)
