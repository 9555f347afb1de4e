"""Converts each of OpenColorIO's operators to nodes. One in neither table is rejected by name.

`TRANSFORM_CONVERTERS` is keyed by the transform's class without the suffix Transform, and
`FIXED_FUNCTION_CONVERTERS` by the style without the prefix FIXED_FUNCTION_. Each converter takes
the transform, which may be an inverse, and returns nodes or raises `UnsupportedOperatorError`.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .....base.errors import InputError
from ....ir.nodes import (
    CDL,
    LUT1D,
    LUT3D,
    Exponent,
    InverseLUT1D,
    InverseLUT3D,
    Log,
    Matrix,
    Node,
    Range,
)
from .. import limits
from ..source import SourceFile
from . import encodings, grading, rendering, tone
from .transform import UnsupportedOperatorError, is_inverse

TransformConverter = Callable[[Any], list[Node]]

_NEGATIVE_STYLES = {"NEGATIVE_MIRROR": "Mirror", "NEGATIVE_PASS_THRU": "PassThru"}
_LOG_FIELDS = ("log_side_slope", "log_side_offset", "lin_side_slope", "lin_side_offset")


def _get_direction_suffix(transform: Any) -> str:
    return "Rev" if is_inverse(transform) else "Fwd"


def _convert_matrix(transform: Any) -> list[Node]:
    matrix, offset = np.reshape(transform.getMatrix(), (4, 4)), np.array(transform.getOffset())
    if matrix[:3, 3].any():
        raise UnsupportedOperatorError("Matrix that mixes alpha into colour")
    matrix, offset = matrix[:3, :3], offset[:3]
    if is_inverse(transform):
        try:
            matrix = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise InputError("Matrix: it is singular, and has no inverse") from None
        offset = -matrix @ offset
    return [Matrix(matrix, offset)]


def _convert_range(transform: Any) -> list[Node]:
    sides = ("Out", "In") if is_inverse(transform) else ("In", "Out")
    ends = [f"{end}{side}Value" for side in sides for end in ("Min", "Max")]
    bounds: list[Any] = [
        getattr(transform, f"get{end}")() if getattr(transform, f"has{end}")() else None
        for end in ends
    ]
    return [Range(*bounds, clamp=transform.getStyle().name == "RANGE_CLAMP")]


def _convert_cdl(transform: Any) -> list[Node]:
    style = _get_direction_suffix(transform) + (
        "" if transform.getStyle().name == "CDL_ASC" else "NoClamp"
    )
    sop = transform.getSlope(), transform.getOffset(), transform.getPower()
    return [CDL(*sop, transform.getSat(), style)]


def _convert_exponent(transform: Any) -> list[Node]:
    negatives = _NEGATIVE_STYLES.get(transform.getNegativeStyle().name, "")
    return [
        Exponent(
            transform.getValue()[:3], style=f"basic{negatives}{_get_direction_suffix(transform)}"
        )
    ]


def _convert_exponent_with_linear(transform: Any) -> list[Node]:
    style = "monCurve" + _NEGATIVE_STYLES.get(transform.getNegativeStyle().name, "")
    curve = transform.getGamma()[:3], transform.getOffset()[:3]
    return [Exponent(*curve, style + _get_direction_suffix(transform))]


def _convert_log(transform: Any) -> list[Node]:
    """Convert a Log, LogAffine or LogCamera transform. Each adds parameters to the previous one."""

    def get_parameter(field: str) -> Any:
        return getattr(transform, f"get{field.title().replace('_', '')}Value")()

    style, fields = "LogToLin" if is_inverse(transform) else "LinToLog", []
    if hasattr(transform, "getLogSideSlopeValue"):
        fields += _LOG_FIELDS
    if hasattr(transform, "getLinSideBreakValue"):
        style = f"camera{style}"
        fields += ["lin_side_break", *["linear_slope"] * transform.isLinearSlopeValueSet()]
    return [
        Log(style, base=transform.getBase(), **{field: get_parameter(field) for field in fields})
    ]


def _convert_lut1d(transform: Any) -> list[Node]:
    if transform.getHueAdjust().name != "HUE_NONE":
        raise UnsupportedOperatorError("LUT1D with hueAdjust")
    _check_size("a LUT1D's length", transform.getLength(), limits.MAX_CURVE_ENTRIES)
    table = np.reshape(transform.getData(), (-1, 3))
    if np.array_equal(table, table[:, [0, 0, 0]], equal_nan=True):
        table = table[:, :1]
    node = LUT1D(table, transform.getInputHalfDomain())
    return [InverseLUT1D(node) if is_inverse(transform) else node]


def _convert_lut3d(transform: Any) -> list[Node]:
    size = transform.getGridSize()
    _check_size("a LUT3D's size", size, limits.MAX_CUBE_POINTS)
    is_tetrahedral = transform.getInterpolation().name in ("INTERP_TETRAHEDRAL", "INTERP_BEST")
    table = np.reshape(transform.getData(), (size, size, size, 3))
    node = LUT3D(table, "tetrahedral" if is_tetrahedral else "trilinear")
    return [InverseLUT3D(node) if is_inverse(transform) else node]


def _check_size(label: str, size: int, max_size: int) -> None:
    if size > max_size:
        raise InputError(f"{label} is {size}, above the limit of {max_size}")


def _convert_fixed_function(transform: Any) -> list[Node]:
    style = transform.getStyle().name.removeprefix("FIXED_FUNCTION_")
    if style not in FIXED_FUNCTION_CONVERTERS:
        raise UnsupportedOperatorError(f"FixedFunction {style}")
    try:
        return FIXED_FUNCTION_CONVERTERS[style](transform)
    except ZeroDivisionError:
        raise InputError("FixedFunction: a slope of 0 cannot be reversed") from None


TRANSFORM_CONVERTERS: dict[str, TransformConverter] = {
    "CDL": _convert_cdl,
    "Exponent": _convert_exponent,
    "ExponentWithLinear": _convert_exponent_with_linear,
    "ExposureContrast": grading.convert_exposure_contrast,
    "FixedFunction": _convert_fixed_function,
    "GradingPrimary": grading.convert_primary,
    "GradingRGBCurve": grading.convert_rgb_curve,
    "GradingTone": tone.convert_tone,
    "Log": _convert_log,
    "LogAffine": _convert_log,
    "LogCamera": _convert_log,
    "Lut1D": _convert_lut1d,
    "Lut3D": _convert_lut3d,
    "Matrix": _convert_matrix,
    "Range": _convert_range,
}
FIXED_FUNCTION_CONVERTERS: dict[str, TransformConverter] = {
    "LIN_TO_DOUBLE_LOG": encodings.convert_double_log,
    "LIN_TO_GAMMA_LOG": encodings.convert_gamma_log,
    "LIN_TO_PQ": encodings.convert_pq,
    **rendering.FORMULA_CONVERTERS,
}


def convert_transforms(
    source: SourceFile, transforms: Iterable[Any], label: str, line: int = 0
) -> list[Node]:
    """Return the nodes, at least one, for the `transforms` of a processor's group.

    Raises an InputError about `label`, at that `line` of `source`, that names each unsupported
    operator.
    """
    transforms = list(transforms)
    if len(transforms) > limits.MAX_NODES:
        message = f"{len(transforms)} operators are more than the limit of {limits.MAX_NODES}"
        raise source.create_error(line, message)
    nodes: list[Node] = []
    unsupported: dict[str, None] = {}
    node_cache: dict[Hashable, list[Node]] = {}
    for transform in transforms:
        kind = type(transform).__name__.removesuffix("Transform")
        try:
            if kind not in TRANSFORM_CONVERTERS:
                raise UnsupportedOperatorError(kind)
            if (key := _compute_table_key(transform)) is None or key not in node_cache:
                with source.locate_errors(line):
                    metadata = transform.getFormatMetadata()
                    node_cache[key] = _attach_metadata(
                        TRANSFORM_CONVERTERS[kind](transform), metadata
                    )
            nodes += node_cache[key]
        except UnsupportedOperatorError as operator:
            unsupported[str(operator)] = None
    if unsupported:
        noun = "operator" if len(unsupported) == 1 else "operators"
        message = (
            f"{label} needs the {noun} {', '.join(unsupported)}, for which there is no hardware yet"
        )
        raise source.create_error(line, message)
    return nodes or [Matrix(np.eye(3))]


def _compute_table_key(transform: Any) -> Hashable:
    """Return a key that is equal for two uses of one table, or None for another operator."""
    if not hasattr(transform, "getData"):
        return None
    metadata = transform.getFormatMetadata()
    descriptions = tuple(child.getElementValue() for child in metadata.getChildElements())
    digest = hashlib.sha256(transform.getData()).digest()
    return repr(transform), metadata.getName(), descriptions, digest


def _attach_metadata(nodes: list[Node], metadata: Any) -> list[Node]:
    """Return `nodes` with the operator's name and descriptions added to the first one."""
    descriptions = [
        child.getElementValue()
        for child in metadata.getChildElements()
        if child.getElementName().endswith("Description")
    ]
    if nodes and (metadata.getName() or descriptions):
        first = nodes[0]
        descriptions = [*filter(None, descriptions), *first.descriptions]
        nodes[0] = replace(first, name=metadata.getName() or first.name, descriptions=descriptions)
    return nodes
