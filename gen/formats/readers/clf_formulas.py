"""Reads the CLF operators that have parameters: Range, Log, Exponent and ASC_CDL."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ....base.printable import quote_text
from ...ir.nodes import Exponent, Log, Matrix, Node, Range
from ...ir.nodes.log import CLF_ATTRIBUTE_NAMES, FIXED_BASES, PARAMETER_DEFAULTS
from .cdl_xml import SAT_NAMES, SOP_NAMES, parse_correction
from .clf_dialect import ClfOperator, Dialect, check_attributes

_RANGE_LIMIT_TAGS = {
    f"{end}_{side.lower()}": (f"{end}{side}Value", f"{end}Value{side}")
    for side in ("In", "Out")
    for end in ("min", "max")
}


def read_range(operator: ClfOperator) -> list[Node]:
    """Return the node of a `<Range>`. Before CLF v3, one that only changes the bit depth is
    neutral.
    """
    element, dialect = operator.element, operator.dialect
    operator.check_contents(
        ("style",), (name for names in _RANGE_LIMIT_TAGS.values() for name in names)
    )
    style = element.get("style") or "Clamp"
    if style.lower() not in ("clamp", "noclamp"):
        raise element.create_error(
            f"Range: unknown style {quote_text(style)}; use Clamp or noClamp"
        )
    clamp = style.lower() == "clamp"
    limits: dict[str, Any] = {
        field: child.parse_values(1).item()
        / (operator.in_scale if field.endswith("in") else operator.out_scale)
        for field, names in _RANGE_LIMIT_TAGS.items()
        if (child := element.find(*names))
    }
    if dialect == Dialect.V1 and set(limits) in ({"min_in", "max_in"}, {"min_out", "max_out"}):
        limits = {"min_in": 0, "max_in": 1, "min_out": 0, "max_out": 1} | limits
    is_one_sided = set(limits) in ({"min_in", "min_out"}, {"max_in", "max_out"})
    if dialect < Dialect.V3 and (not limits or (is_one_sided and not clamp)):
        in_limit, out_limit = limits.values() or (0, 0)
        if np.isclose(in_limit, out_limit, rtol=1e-6, atol=1e-6):
            return [Matrix(np.eye(3))]  # only a change of bit depth
    return [Range(**limits, clamp=clamp)]


def read_cdl(operator: ClfOperator) -> list[Node]:
    """Return the node of an `<ASC_CDL>`."""
    operator.check_contents(("style",), (*SOP_NAMES, *SAT_NAMES))
    return [parse_correction(operator.element, operator.element.get("style") or "Fwd")]


def read_exponent(operator: ClfOperator) -> list[Node]:
    """Return the node of an `<Exponent>`. A channel without parameters is unchanged."""
    channels = _parse_channel_parameters(operator, "ExponentParams", ("exponent", "offset"))
    # The draft puts the direction before Mirror and Passthru.
    style = re.sub(
        r"(?i)(fwd|rev)(mirror|passthru)$", r"\2\1", operator.element.require_attribute("style")
    )
    required = ("exponent", "offset") if style.lower().startswith("moncurve") else ("exponent",)
    specified_channels = [channel for channel in channels if channel is not None]
    if not specified_channels or any(
        name not in channel for channel in specified_channels for name in required
    ):
        raise operator.element.create_error(
            f"Exponent: needs <ExponentParams> with {' and '.join(required)}"
        )
    exponents = [(channel or {}).get("exponent", 1) for channel in channels]
    return [Exponent(exponents, [(channel or {}).get("offset", 0) for channel in channels], style)]


def read_log(operator: ClfOperator) -> list[Node]:
    """Return the node of a `<Log>`, with the dialect's defaults for missing parameters."""
    element = operator.element
    channels = [
        parameters or {}
        for parameters in _parse_channel_parameters(
            operator, "LogParams", CLF_ATTRIBUTE_NAMES.values()
        )
    ]
    style = element.require_attribute("style")
    if style.lower() in map(str.lower, FIXED_BASES):
        if any(channels):
            element.warn(f"the style {style} takes no <LogParams>; they are ignored")
        return [Log(style)]

    def get_channel_values(field: str, defaults: Any) -> list[Any]:
        pairs = zip(channels, np.broadcast_to(defaults, 3), strict=True)
        return [channel.get(CLF_ATTRIBUTE_NAMES[field], default) for channel, default in pairs]

    def get_specified_values(field: str) -> list[float]:
        return [value for value in get_channel_values(field, None) if value is not None]

    base = 10 if operator.dialect == Dialect.DRAFT else 2
    if 0 < len(get_specified_values("base")) < 3:
        base = get_specified_values("base")[0]
        element.warn(f"only some channels name a base; the others take {base:g} too")
    elif not get_specified_values("base") and base == 10:
        element.warn("the Log has no base; it is 10 in this draft of CLF, but other readers take 2")
    if 0 < len(get_specified_values("lin_side_break")) < 3:
        raise element.create_error("Log: every channel needs linSideBreak, or none")
    curve: dict[str, Any] = {
        field: get_channel_values(field, default) for field, default in PARAMETER_DEFAULTS.items()
    }
    node = Log(
        style,
        base=get_channel_values("base", base),
        lin_side_break=get_specified_values("lin_side_break") or None,
        **curve,
    )
    for toe_index, field in enumerate(("linear_slope", "linear_offset"), 1):
        if get_specified_values(field):  # channels without it keep the derived value
            derived = 0 if node.lin_side_break is None else node.compute_toe()[toe_index]
            node = replace(node, **{field: get_channel_values(field, derived)})
    return [node]


def _parse_channel_parameters(
    operator: ClfOperator, name: str, attributes: Iterable[str]
) -> list[dict[str, float] | None]:
    """Return the values of `attributes` in the children called `name`, for red, green and blue.

    A channel that no child applies to gives None.
    """
    element, attributes = operator.element, tuple(attributes)
    if operator.dialect < Dialect.DRAFT:
        raise element.create_error(
            f"{element.label} needs CLF version 3, but compCLFversion is not 3.0"
        )
    operator.check_contents(("style",), (name,))
    channels: dict[str, dict[str, float]] = {}
    for child in element.find_all(name):
        check_attributes(child, ("channel", *attributes))
        child.check_contents(children=())
        channel = (child.get("channel") or "").upper()
        if channel not in ("", "R", "G", "B"):
            raise child.create_error(f"the channel must be R, G or B, not {quote_text(channel)}")
        if channel in channels:
            raise child.create_error(f"{child.label} is given twice for the same channel")
        values = {attribute: child.parse_attribute(attribute) for attribute in attributes}
        channels[channel] = {key: value for key, value in values.items() if value is not None}
    return [channels.get(channel, channels.get("")) for channel in "RGB"]
