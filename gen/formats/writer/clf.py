"""Writes CLF v3 files. Every node has the bit depth 32f, and numbers keep full precision."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree
from numpy.typing import ArrayLike

from ....base.errors import InputError, LutloomWarning
from ....base.output import OutputGuard, PathLike, write_files
from ....base.printable import sanitise_text
from ...ir.approximation import MAX_10_BIT_CODE, measure_loss
from ...ir.node_labels import list_node_labels
from ...ir.nodes import CDL, LUT1D, LUT3D, Exponent, Log, Matrix, Node, Range
from ...ir.nodes.log import CLF_ATTRIBUTE_NAMES, FIXED_BASES
from ...ir.processlist import Info, ProcessList
from ...ir.steps import broadcast_to_rgb
from ..rows import format_rows
from .bake import bake_formulas
from .rewrite import get_relative_errors, rewrite_node

_NAMESPACE = "urn:AMPAS:CLF:v3.0"
_FLOAT_ROUNDING_ERROR = 1e-12  # an error below it is that of float64 itself
_NOTICEABLE_CODES = 0.5  # a smaller error needs no percentiles
TOO_LARGE_FOR_OCIO = "the table is larger than OpenColorIO reads"
_OCIO_MAX_SIZES = {LUT1D: 300_000, LUT3D: 129}  # the largest tables that OpenColorIO reads


def save(look: ProcessList, path: PathLike) -> None:
    """Write a look as one CLF v3 file.

    Parameters
    ----------
    look : ProcessList
        The look to write.
    path : str or path
        The file, which is replaced if it exists. It may be a `.clf` that `look` was read from.

    Raises
    ------
    InputError
        If the file cannot be written, or if `look` was read from it and replacing it would change
        its format or rewrite a node.

    Warns
    -----
    LutloomWarning
        If a node that v3 cannot express, such as an ACES output transform, is approximated. The
        warning states the error, and so does a description in the file.
    """
    path = Path(path)
    if path.name in ("", ".."):
        raise InputError(f"{path}: cannot write: it is a directory")
    data, notes = encode_clf(look)
    is_lossless = path.suffix.lower() == ".clf" and not notes
    guard = OutputGuard(() if is_lossless else look.source_files)
    write_files(path.parent, {path.name: data}, guard)
    for note in notes:
        warnings.warn(note, LutloomWarning, stacklevel=2)


def encode_clf(look: ProcessList) -> tuple[bytes, list[str]]:
    """Return the bytes of the CLF file, and notes on what was rewritten or approximated."""
    nodes, notes = _convert_to_clf_nodes(look)
    root = etree.Element(_format_tag("ProcessList"), nsmap={None: _NAMESPACE})
    root.set("compCLFversion", "3.0")
    _add_text_elements(root, "Description", [*look.descriptions, *notes])
    _add_text_elements(root, "InputDescriptor", [look.input_descriptor])
    _add_text_elements(root, "OutputDescriptor", [look.output_descriptor])
    _add_info(root, look)
    for node in nodes or [Matrix(np.eye(3))]:
        _add_node(root, node)
    if look.title:
        root.set("name", _sanitize_text(look.title))
    root.set("id", "lutloom-" + hashlib.sha256(etree.tostring(root)).hexdigest()[:32])
    etree.indent(root)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8") + b"\n", notes


def _convert_to_clf_nodes(look: ProcessList) -> tuple[list[Node], list[str]]:
    """Return nodes that CLF v3 can express for `look`, and notes on each change and its error."""
    nodes: list[Node] = []
    notes, is_rewritten = [], False
    bake = bake_formulas(look)
    labels = list_node_labels(look)
    for number, node in enumerate(look.nodes, 1):
        if bake and number - 1 in bake.replaced_indices:
            if number == bake.replaced_indices.stop:
                nodes, notes, is_rewritten = [*nodes, *bake.nodes], [*notes, bake.note], True
            continue
        label, result = labels[number - 1], rewrite_node(node)
        *before, last = result.nodes
        if last is not node:
            last = replace(last, name=node.name, descriptions=node.descriptions)
        nodes += [*before, last]
        if result.missing_feature:
            is_rewritten = True
            method = "approximated by" if result.error > _FLOAT_ROUNDING_ERROR else "written as"
            kinds = " and a ".join(type(part).__name__ for part in result.nodes)
            note = f"{label}: CLF v3 has no {result.missing_feature}, so it is {method} a {kinds}"
            if result.error != np.inf:
                note += f", with a largest error of {_format_error(result.error)}"
            notes.append(note)
        if (
            isinstance(last, LUT1D | LUT3D)
            and np.shape(last.table)[0] > _OCIO_MAX_SIZES[type(last)]
        ):
            notes.append(f"{label}: {TOO_LARGE_FOR_OCIO}")
    if is_rewritten:
        notes.append(_describe_loss(look, ProcessList(nodes)))
    return nodes, notes


def _describe_loss(look: ProcessList, approximation: ProcessList) -> str:
    """Return a note with the sampled error of `approximation` against `look`."""
    loss = measure_loss(
        look, approximation, lambda *pair: MAX_10_BIT_CODE * get_relative_errors(*pair)
    )
    note = (
        "the whole chain, on sampled inputs in 0..1: a largest error of "
        f"{_format_error(loss.worst / MAX_10_BIT_CODE)}"
    )
    return note + f"; in 10-bit codes, {loss.describe()}" * (loss.worst >= _NOTICEABLE_CODES)


def _add_info(root: Any, look: ProcessList) -> None:
    """Append the look's `<Info>` to `root`.

    A ProcessList has only one, so each part of a chain gets its own `<Part>`, whose ids apply to it
    alone.
    """
    if not look.info:
        return
    if len(look.info) == 1 and not look.parts:
        _add_metadata(root, look.info[0])
        return
    parent = _add_element(root, "Info")
    for part in look.parts or (look,):
        for info in part.info:
            _add_metadata(parent, replace(info, name="Part")).set(
                "name", _sanitize_text(part.title)
            )


def _add_metadata(parent: Any, info: Info) -> Any:
    """Append `info` and its descendants to `parent`, and return the new element."""
    name = info.name
    element: Any = etree.SubElement(parent, name if name.startswith("{") else _format_tag(name))
    element.text = "\n".join(map(_sanitize_text, info.text.splitlines())) or None
    element.attrib.update({key: _sanitize_text(value) for key, value in info.attributes})
    for child in info.children:
        _add_metadata(element, child)
    return element


def _format_error(error: float) -> str:
    """Format a relative `error`, also in 10-bit codes."""
    return (
        f"{error:.3g} ({error * MAX_10_BIT_CODE:.4g} of a 10-bit code)"
        if error > _FLOAT_ROUNDING_ERROR
        else "0"
    )


def _add_node(root: Any, node: Node) -> None:
    """Append the CLF element for `node` to `root`."""
    element = _add_element(root, "ASC_CDL" if isinstance(node, CDL) else type(node).__name__)
    if node.name:
        element.set("name", _sanitize_text(node.name))
    element.attrib.update({"inBitDepth": "32f", "outBitDepth": "32f"})
    _add_text_elements(element, "Description", node.descriptions)
    if isinstance(node, CDL | Log | Exponent):
        element.set("style", node.style)
    match node:
        case Matrix():
            rows = np.column_stack([np.asarray(node.matrix), broadcast_to_rgb(node.offset)])
            _add_array(element, rows if np.any(node.offset) else rows[:, :3])
        case LUT1D():
            if node.half_domain:
                element.set("halfDomain", "true")
            _add_array(element, node.table)
        case LUT3D():
            element.set("interpolation", node.interpolation)
            _add_array(element, node.table)
        case Range():
            element.set("style", "Clamp" if node.clamp else "noClamp")
            limits = node.min_in, node.max_in, node.min_out, node.max_out
            for name, value in zip(("minIn", "maxIn", "minOut", "maxOut"), limits, strict=True):
                if value is not None:
                    _add_element(element, f"{name}Value", _format_numbers(value))
        case CDL():
            sop = _add_element(element, "SOPNode")
            for name in ("Slope", "Offset", "Power"):
                _add_element(sop, name, _format_numbers(getattr(node, name.lower())))
            _add_element(
                _add_element(element, "SatNode"), "Saturation", _format_numbers(node.saturation)
            )
        case Exponent():
            offset = node.offset if node.style.startswith("monCurve") else None
            _add_parameters(
                element, "ExponentParams", {"exponent": node.exponent, "offset": offset}
            )
        case Log():
            if node.style not in FIXED_BASES:
                values = {name: getattr(node, field) for field, name in CLF_ATTRIBUTE_NAMES.items()}
                _add_parameters(element, "LogParams", values)
        case _:
            raise InputError(f"CLF cannot hold a {type(node).__name__}")


def _add_parameters(parent: Any, name: str, values: Mapping[str, ArrayLike | None]) -> None:
    """Append `values` as attributes of one element `name`, or of one per channel if they differ."""
    channel_values = {
        key: broadcast_to_rgb(value) for key, value in values.items() if value is not None
    }
    is_uniform = all(np.all(value == value[0]) for value in channel_values.values())
    for channel_index, channel in enumerate([""] if is_uniform else "RGB"):
        element = _add_element(parent, name)
        if channel:
            element.set("channel", channel)
        element.attrib.update(
            {key: _format_numbers(value[channel_index]) for key, value in channel_values.items()}
        )


def _add_array(parent: Any, table: ArrayLike) -> None:
    """Append `table` to `parent` as an `<Array>`."""
    table = np.asarray(table)
    text = "".join(format_rows(table.reshape(-1, table.shape[-1]), "%r"))
    _add_element(parent, "Array", f"\n{text}    ").set("dim", " ".join(map(str, table.shape)))


def _add_text_elements(parent: Any, name: str, texts: Sequence[str]) -> None:
    """Append an element `name` for each non-empty string in `texts`."""
    for text in filter(None, texts):
        _add_element(parent, name, "\n".join(map(_sanitize_text, text.splitlines())))


def _sanitize_text(text: str) -> str:
    """Return `text` without control characters, U+FFFE and U+FFFF, which XML cannot contain."""
    return sanitise_text(text).replace("\ufffe", "").replace("\uffff", "")


def _format_numbers(values: ArrayLike) -> str:
    return " ".join(map(repr, np.ravel(values).tolist()))


def _add_element(parent: Any, name: str, text: str | None = None) -> Any:
    element: Any = etree.SubElement(parent, _format_tag(name))
    element.text = text
    return element


def _format_tag(name: str) -> str:
    return f"{{{_NAMESPACE}}}{name}"
