"""Measures a look before OpenColorIO builds it.

OpenColorIO copies a table for each use of its file, and cannot be interrupted. So a look is first
resolved with a stub in place of each large file. The name of the stub's operator holds the size of
the file's tables.
"""

import math
import re
from collections.abc import Iterable
from functools import cache
from typing import Any

from lxml import etree

from .. import cdl_xml, limits
from ..source import SourceFile
from ..xmltree import XmlElement
from .library import import_ocio

_STUB_NAME = "lutloom table entries: "
_MIN_STUB_ENTRIES = 1000  # the limit on operators bounds the total of smaller tables
_MAX_ENTRY_CHARACTERS = 64
_BIT_DEPTHS = {"inBitDepth": "32f", "outBitDepth": "32f"}
_ICC_ENTRY_BYTES = 6
_BLANK_LINE = re.compile(r"\n(?=\n)")


def estimate_entries(source: SourceFile, root: XmlElement | None) -> int:
    """Return about how many table entries a file has. `root` is given if the file is XML."""
    if root and root.key == "processlist":
        arrays = (array for operator in root.children for array in operator.find_all("Array"))
        shapes = (re.findall(r"\d{1,9}", array.get("dim") or "")[:-1][:3] for array in arrays)
        return sum(math.prod(map(int, shape)) for shape in shapes)
    if root and root.key in cdl_xml.ROOT_TAGS:
        return 0
    row_count = source.text.count("\n") - len(_BLANK_LINE.findall(source.text))
    size = len(source.text) // _MAX_ENTRY_CHARACTERS + len(source.binary) // _ICC_ENTRY_BYTES
    return max(row_count, size)


def create_stub(entry_count: int, root: XmlElement | None) -> bytes | None:
    """Return a ProcessList with the file's references, or None if the file needs no stub."""
    if entry_count < _MIN_STUB_ENTRIES:
        return None
    references = root.find_all("Reference") if root else []
    version = {"version": "2"} if references else {"compCLFversion": "3"}
    stub = etree.Element("ProcessList", {"id": "stub", **version})
    matrix = etree.SubElement(stub, "Matrix", _BIT_DEPTHS, name=f"{_STUB_NAME}{entry_count}")
    etree.SubElement(matrix, "Array", dim="3 3").text = "2 0 0 0 2 0 0 0 2"
    for reference in references:
        names = "path", "basePath", "inverted"
        attributes = {name: value for name in names if (value := reference.get(name))}
        etree.SubElement(stub, "Reference", _BIT_DEPTHS | attributes)
    return etree.tostring(stub, pretty_print=True, encoding="utf-8")


def count_stub_entries(transforms: Iterable[Any]) -> int:
    """Return the total size of the tables that the stubs among `transforms` stand for."""
    names = (transform.getFormatMetadata().getName() for transform in transforms)
    matches = (re.fullmatch(rf"{_STUB_NAME}(\d{{1,40}})", name) for name in names)
    return sum(int(match[1]) for match in matches if match)


def count_transforms(config: Any, transform: Any) -> int:
    """Return an upper estimate of how many transforms `transform` expands to in `config`.

    Colour spaces and looks may be defined by each other, so the count can grow exponentially.
    """
    ocio = import_ocio()
    directions = ocio.COLORSPACE_DIR_TO_REFERENCE, ocio.COLORSPACE_DIR_FROM_REFERENCE
    active_names: set[str] = set()

    @cache
    def count_named(name: str) -> int:
        if name in active_names or len(active_names) > limits.MAX_XML_DEPTH:
            return 1  # OpenColorIO reports a cycle itself
        active_names.add(name)
        definitions = []
        if space := config.getColorSpace(name):
            definitions += map(space.getTransform, directions)
        if named := config.getNamedTransform(name):
            both = ocio.TRANSFORM_DIR_FORWARD, ocio.TRANSFORM_DIR_INVERSE
            definitions += map(named.getTransform, both)
        if look := config.getLook(name):
            definitions += look.getTransform(), look.getInverseTransform()
        count = max(map(count_nested, definitions), default=0)
        active_names.remove(name)
        return count

    def count_nested(item: Any) -> int:
        if isinstance(item, ocio.GroupTransform):
            return sum(map(count_nested, item))
        if isinstance(item, ocio.DisplayViewTransform):
            view = item.getDisplay(), item.getView()
            names = item.getSrc(), config.getDisplayViewColorSpaceName(*view)
            looks = config.getDisplayViewLooks(*view)
        elif isinstance(item, ocio.ColorSpaceTransform | ocio.LookTransform):
            names = item.getSrc(), item.getDst()
            looks = item.getLooks() if isinstance(item, ocio.LookTransform) else ""
        else:
            return int(item is not None)
        look_names = (name.strip(" +-") for name in re.split("[,:|]", looks))
        return sum(map(count_named, filter(None, (*names, *look_names))))

    return count_nested(transform)
