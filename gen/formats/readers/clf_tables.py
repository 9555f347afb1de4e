"""Reads the CLF operators that have an Array: LUT1D, LUT3D and Matrix."""

import numpy as np

from ....base.plural import format_count
from ....base.printable import quote_text
from ...ir.nodes import LUT1D, LUT3D, Matrix, Node
from ...ir.nodes.tables import HALF_CODE_COUNT, decode_halves
from ...ir.steps import Floats
from . import limits
from .clf_dialect import ClfOperator, Dialect, check_attributes
from .input_mapping import create_spline
from .numbers import parse_numbers
from .xmltree import XmlElement


def read_matrix(operator: ClfOperator) -> list[Node]:
    """Return the node of a `<Matrix>`, scaled for its input and output bit depths."""
    operator.check_contents((), ("Array",))
    array, dim = _find_array(operator)
    if dim[:2] not in ([3, 3], [3, 4], [4, 4]) or dim[2:] not in ([], [3]):
        raise _create_dim_error(array, "'3 3' or '3 4'")
    row_count, column_count = int(dim[0]), int(dim[1])
    values = array.parse_values(row_count * column_count).reshape(row_count, column_count)
    if row_count == 4 and values[3].tolist() != [0, 0, 0, 1]:
        raise array.create_error(
            "the last row of a 4x4 matrix must be 0 0 0 1; offsets go in column 4"
        )
    offset = values[:3, 3] / operator.out_scale if column_count == 4 else 0
    return [Matrix(values[:3, :3] * (operator.in_scale / operator.out_scale), offset)]


def read_lut1d(operator: ClfOperator) -> list[Node]:
    """Return the nodes of a `<LUT1D>`: any IndexMap, and then the table."""
    operator.check_contents(("interpolation", "halfDomain", "rawHalfs"), ("Array", "IndexMap"))
    _parse_interpolation(operator, {"linear": "linear"})
    half_domain, raw_halfs = (
        _parse_flag(operator.element, name) for name in ("halfDomain", "rawHalfs")
    )
    array, dim = _find_array(operator)
    if dim[1:] not in ([1], [3]):
        raise _create_dim_error(array, "a length, then 1 or 3")
    size = array.source.check_size(array.line, "the length", dim[0], limits.MAX_CURVE_ENTRIES)
    table = array.parse_values(size * int(dim[1]), finite=False).reshape(size, -1)
    if raw_halfs:
        if not np.all((table >= 0) & (table < HALF_CODE_COUNT) & (table == np.floor(table))):
            raise array.create_error(
                "with rawHalfs, every entry must be a whole number from 0 to 65535"
            )
        table = decode_halves(table)
    if half_domain and operator.element.find_all("IndexMap"):
        raise operator.element.create_error("a halfDomain table cannot have an IndexMap")
    return [*_read_index_maps(operator, size), LUT1D(table / operator.out_scale, half_domain)]


def read_lut3d(operator: ClfOperator) -> list[Node]:
    """Return the nodes of a `<LUT3D>`: any IndexMap, and then the cube."""
    operator.check_contents(("interpolation",), ("Array", "IndexMap"))
    method = _parse_interpolation(operator, {"trilinear": "linear", "tetrahedral": "tetra"})
    array, dim = _find_array(operator)
    if dim[3:] != [3] or len(set(dim[:3])) != 1:
        raise _create_dim_error(array, "three equal sizes, then 3")
    size = array.source.check_size(array.line, "the cube's size", dim[0], limits.MAX_CUBE_POINTS)
    table = array.parse_values(size**3 * 3, finite=False).reshape(size, size, size, 3)
    table /= operator.out_scale
    cube = LUT3D(table, "tetrahedral" if method == "tetrahedral" else "trilinear")
    return [*_read_index_maps(operator, size), cube]


def _find_array(operator: ClfOperator) -> tuple[XmlElement, list[float]]:
    """Return the operator's `<Array>` element and the numbers in its `dim` attribute."""
    array = operator.element.require_child("Array")
    check_attributes(array, ("dim",))
    return array, parse_numbers(
        array.source, array.line, array.require_attribute("dim")[:200], "dim"
    ).tolist()


def _create_dim_error(array: XmlElement, expected: str) -> Exception:
    return array.create_error(
        f"the Array's dim must be {expected}, not {quote_text(array.require_attribute('dim'))}"
    )


def _parse_flag(element: XmlElement, name: str) -> bool:
    """Return whether the attribute `name` is present. Its only valid value is "true"."""
    value = element.get(name)
    if value is not None and value.lower() != "true":
        raise element.create_error(f"{name} can only be 'true', not {quote_text(value)}")
    return value is not None


def _parse_interpolation(operator: ClfOperator, methods: dict[str, str]) -> str:
    """Return the interpolation that the node specifies, or by default the first of `methods`.

    Old versions of CLF allow free text, so `methods` maps each method to a fragment that identifies
    it.
    """
    default = next(iter(methods))
    text = (operator.element.get("interpolation") or default).lower()
    if text in methods:
        return text
    message = f"unknown interpolation {quote_text(text)}"
    if operator.dialect >= Dialect.DRAFT:
        raise operator.element.create_error(f"{message}; use {' or '.join(methods)}")
    for method, fragment in reversed(methods.items()):
        if fragment in text:
            return method
    operator.element.warn(f"{message}; {default} is used instead")
    return default


def _read_index_maps(operator: ClfOperator, size: int) -> list[Node]:
    """Return a spline for the IndexMaps of a table with `size` entries per axis, if it has any."""
    maps = operator.element.find_all("IndexMap")
    if not maps:
        return []
    if operator.dialect == Dialect.V3:
        raise maps[0].create_error("<IndexMap> is not allowed in CLF v3; use a Range")
    if len(maps) not in (1, 3):
        raise maps[1].create_error(f"a table takes one IndexMap or three, not {len(maps)}")
    curves = [_parse_index_map(operator, element, size - 1) for element in maps]
    return [create_spline(maps[0].source, maps[0].line, curves, "linear", "IndexMap")]


def _parse_index_map(
    operator: ClfOperator, element: XmlElement, max_index: int
) -> tuple[Floats, Floats]:
    """Return the inputs and table positions of an `<IndexMap>`, both normalised to a full scale of
    1.
    """
    element.check_contents(attributes=("dim",))
    text = element.get_data_text()
    item_count = text.count("@")
    element.source.check_size(
        element.line, "the IndexMap's length", item_count, limits.MAX_CURVE_ENTRIES
    )
    if element.parse_attribute("dim") not in (None, item_count):
        raise element.create_error(
            f"the IndexMap's dim is {element.parse_attribute('dim'):g}, "
            f"not its {format_count(item_count, 'items')}"
        )
    is_draft = operator.dialect == Dialect.DRAFT
    if is_draft and item_count != 2:
        raise element.create_error(
            f"the draft of CLF v3 allows an IndexMap 2 items, not {item_count}"
        )
    values = parse_numbers(
        element.source, element.line, text.replace("@", " "), "<IndexMap>", 2 * item_count
    )
    if any(len(between.replace(",", " ").split()) < 2 for between in text.split("@")[1:-1]):
        raise element.create_error("each item of an IndexMap must be input@index")
    inputs, indices = values.reshape(-1, 2).T
    if is_draft and operator.element.key == "lut3d" and indices[-1] == 1:
        indices = indices * max_index
    if (indices.min(), indices.max()) != (0, max_index):
        element.warn(
            f"the IndexMap spans {indices.min():g}..{indices.max():g} "
            f"and not the table's 0..{max_index}"
        )
    return inputs / operator.in_scale, indices / max_index
