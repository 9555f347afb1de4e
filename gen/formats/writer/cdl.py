"""Writes ASC CDL as a `.cdl` or a `.ccc`, with numbers at full precision."""

from collections.abc import Sequence

import numpy as np
from lxml import etree

from ...ir.nodes import CDL
from ...ir.steps import broadcast_to_rgb
from ..readers.cdl_xml import UNCLAMPED_DESCRIPTION

_NAMESPACE = "urn:ASC:CDL:v1.2"


def encode_cdl(grade: CDL) -> bytes:
    """Return a decision list with one forward correction, whose id is the name of `grade`."""
    root = _create_root("ColorDecisionList")
    _add_correction(_add_element(root, "ColorDecision"), grade, _get_grade_id(grade))
    return _serialize_document(root)


def encode_ccc(grades: Sequence[CDL]) -> bytes:
    """Return a collection of forward corrections. A duplicate name gets a numeric suffix."""
    root, used_ids = _create_root("ColorCorrectionCollection"), set()
    names = set(map(_get_grade_id, grades))
    for grade in grades:
        name, number = _get_grade_id(grade), 1
        while name in used_ids or (number > 1 and name in names):
            number += 1
            name = f"{_get_grade_id(grade)}-{number}"
        used_ids.add(name)
        _add_correction(root, grade, name)
    return _serialize_document(root)


def _get_grade_id(grade: CDL) -> str:
    return "".join(filter(str.isprintable, grade.name))


def _create_root(tag: str) -> etree._Element:
    return etree.Element(f"{{{_NAMESPACE}}}{tag}", nsmap={None: _NAMESPACE})


def _add_element(parent: etree._Element, tag: str, *values: float) -> etree._Element:
    """Append and return a child `tag` whose text lists `values`."""
    element = etree.SubElement(parent, f"{{{_NAMESPACE}}}{tag}")
    element.text = " ".join(np.format_float_positional(v, trim="0") for v in values) or None
    return element


def _add_correction(parent: etree._Element, grade: CDL, name: str) -> None:
    """Append `grade` to `parent` as a `<ColorCorrection>` with the id `name`."""
    correction = _add_element(parent, "ColorCorrection")
    correction.set("id", name)
    sop = _add_element(correction, "SOPNode")
    if grade.style != "Fwd":  # the format has no field for it
        _add_element(sop, "Description").text = UNCLAMPED_DESCRIPTION
    for tag, values in ("Slope", grade.slope), ("Offset", grade.offset), ("Power", grade.power):
        _add_element(sop, tag, *broadcast_to_rgb(values))
    _add_element(_add_element(correction, "SatNode"), "Saturation", grade.saturation)


def _serialize_document(root: etree._Element) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
