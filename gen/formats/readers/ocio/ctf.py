"""Rejects content of a CTF or CLF file that affects the image but that OpenColorIO would ignore."""

import math

from .....base.printable import quote_text
from ..clf_dialect import reject_bypass
from ..xmltree import XmlElement, is_operator

OPERATOR_TAGS = (
    *("ACES", "ASC_CDL", "Exponent", "ExposureContrast", "FixedFunction", "Function", "Gamma"),
    *("GradingHueCurve", "GradingPrimary", "GradingRGBCurve", "GradingTone", "InverseLUT1D"),
    *("InverseLUT3D", "Log", "LUT1D", "LUT3D", "Matrix", "Range", "Reference"),
)
_OFFSET_TOLERANCE = 1e-5  # published constants are rounded to six decimals


def check_operators(root: XmlElement) -> None:
    """Raise an InputError that names any operator of `root` that cannot be applied as written."""
    known = root.find_all(*OPERATOR_TAGS)
    for element in filter(is_operator, root.children):
        if element not in known:
            raise element.create_error(f"unknown operator {element.label} in CTF")
        reject_bypass(element)
        if element.key == "reference" and (alias := element.get("alias")):
            raise element.create_error(
                f"the CTF operator Reference names the alias {quote_text(alias)}, which only the "
                "program that wrote it can resolve; export the transform with its references baked"
            )
        if element.key == "reference" and element.source.is_sandboxed:
            raise element.create_error(
                "it must be self-contained, and a Reference names another file"
            )
        for parameters in element.find_all("LogParams"):
            _check_linear_offset(parameters)


def _check_linear_offset(parameters: XmlElement) -> None:
    """Raise an InputError if `linearOffset` is not the value that OpenColorIO derives instead."""

    def get_number(name: str, default: float) -> float:
        return default if (value := parameters.parse_attribute(name)) is None else value

    offset, break_input = (
        parameters.parse_attribute("linearOffset"),
        parameters.parse_attribute("linSideBreak"),
    )
    if offset is None or break_input is None:
        return
    base, input_slope = get_number("base", 2), get_number("linSideSlope", 1)
    argument = input_slope * break_input + get_number("linSideOffset", 0)
    if argument <= 0 or base <= 0 or base == 1:
        return
    gain = get_number("logSideSlope", 1) / math.log(base)
    slope = get_number("linearSlope", gain * input_slope / argument)
    derived = gain * math.log(argument) + get_number("logSideOffset", 0) - slope * break_input
    if abs(derived - offset) > _OFFSET_TOLERANCE:
        message = f"OpenColorIO would replace the linearOffset {offset:g} by {derived:g}"
        raise parameters.create_error(f"{message}; load the Log from a CLF file of its own")
