"""Reads the Common LUT Format's ProcessList element, and checks the bit depths between its
nodes.
"""

import re
from dataclasses import replace
from functools import partial

from ....base.printable import quote_text
from ...ir.nodes import Node
from ...ir.processlist import ProcessList
from . import clf_formulas, clf_tables, limits
from .clf_dialect import ClfOperator, Dialect, detect_dialect
from .entries import LookEntry
from .xmltree import XmlElement

OPERATOR_READERS = {
    "lut1d": clf_tables.read_lut1d,
    "lut3d": clf_tables.read_lut3d,
    "matrix": clf_tables.read_matrix,
    "range": clf_formulas.read_range,
    "log": clf_formulas.read_log,
    "exponent": clf_formulas.read_exponent,
    "asc_cdl": clf_formulas.read_cdl,
}
_METADATA_TAGS = ("Id", "Description", "InputDescriptor", "OutputDescriptor", "Info")
_BIT_DEPTHS = ("8i", "10i", "12i", "16i", "16f", "32f")


def read_entries(process_lists: list[XmlElement]) -> list[LookEntry]:
    """Return an entry for each `<ProcessList>` element in `process_lists`."""
    return [
        LookEntry(get_list_names(root), partial(_read_process_list, root)) for root in process_lists
    ]


def get_list_names(root: XmlElement) -> list[str]:
    """Return the id and the name by which `FILE#ID` selects the `<ProcessList>` `root`."""
    return [root.get("id") or "", root.get("name") or ""]


def _read_process_list(root: XmlElement) -> ProcessList:
    """Return the look of the `<ProcessList>` `root`, with every node normalised to a full scale of
    1.
    """
    dialect = detect_dialect(root)
    root.check_contents(
        attributes=("id", "name", "compCLFversion", "inverseOf"),
        children=(*_METADATA_TAGS, *OPERATOR_READERS),
    )
    elements = root.find_all(*OPERATOR_READERS)
    if not elements:
        raise root.create_error("<ProcessList> holds no operator")
    if len(elements) > limits.MAX_NODES:
        raise root.create_error(
            f"{len(elements)} nodes are more than the limit of {limits.MAX_NODES}"
        )
    nodes: list[Node] = []
    last_out = None
    for element in elements:
        in_depth, out_depth = (
            _parse_bit_depth(element, attribute, dialect)
            for attribute in ("inBitDepth", "outBitDepth")
        )
        if last_out not in (None, in_depth):
            raise element.create_error(
                f"bit depth mismatch: inBitDepth is {in_depth}, "
                f"but the node before gives {last_out}"
            )
        last_out = out_depth
        operator = ClfOperator(
            element, dialect, _get_full_scale(in_depth), _get_full_scale(out_depth)
        )
        with element.source.locate_errors(element.line):
            *before, node = OPERATOR_READERS[element.key](operator)
        descriptions = [*element.get_child_texts("Description"), *node.descriptions]
        nodes += [*before, replace(node, name=element.get("name") or "", descriptions=descriptions)]
    return create_process_list(root, nodes)


def create_process_list(root: XmlElement, nodes: list[Node]) -> ProcessList:
    """Return `nodes` as a look, with the title and metadata of the CLF or CTF element `root`."""
    return ProcessList(
        nodes,
        root.get("name") or root.get("id") or "",
        root.get_child_texts("Description"),
        input_descriptor=" / ".join(root.get_child_texts("InputDescriptor")),
        output_descriptor=" / ".join(root.get_child_texts("OutputDescriptor")),
        info=[element.to_info(root.namespace) for element in root.find_all("Info")],
    )


def _parse_bit_depth(element: XmlElement, attribute: str, dialect: Dialect) -> str:
    """Return the bit depth in `attribute`, such as "10i", if `dialect` allows it."""
    depth = element.require_attribute(attribute).lower()
    is_legacy_depth = dialect <= Dialect.V2 and re.fullmatch(
        r"64f|[1-9]i|[1-5][0-9]i|6[0-4]i", depth
    )
    if depth not in _BIT_DEPTHS and not is_legacy_depth:
        raise element.create_error(
            f"unknown {attribute} {quote_text(depth)}; use {', '.join(_BIT_DEPTHS)}"
        )
    return depth


def _get_full_scale(depth: str) -> float:
    """Return the value that represents 1.0 at the bit depth `depth`."""
    return 2.0 ** int(depth[:-1]) - 1 if depth.endswith("i") else 1.0
