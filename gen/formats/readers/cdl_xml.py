"""Reads ASC CDL in XML: corrections, collections, decision lists and the references between
them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import PureWindowsPath

from ....base.errors import InputError
from ....base.printable import quote_text, sanitise_text
from ...ir.nodes import CDL
from ...ir.processlist import ProcessList
from . import xmltree
from .entries import LookEntry, ReaderOptions, get_grade_key
from .source import SourceFile
from .xmltree import XmlElement

SOP_NAMES = ("SOPNode", "ASC_SOP")
SAT_NAMES = ("SatNode", "ASC_SAT")
ROOT_TAGS = ("colorcorrection", "colorcorrectioncollection", "colordecision", "colordecisionlist")
# ASC CDL has no field for the style, so an export states it in this description. Stored files
# depend on the exact text.
UNCLAMPED_DESCRIPTION = "Graded without the clamps of ASC CDL 1.2."
_SOP_TAGS = ("Slope", "Offset", "Power")
_DESCRIPTION_TAGS = ("Description", "InputDescription", "ViewingDescription")


def parse_correction(element: XmlElement, style: str, *, strict: bool = True) -> CDL:
    """Return the CDL node that the SOP and saturation children of `element` describe.

    With `strict`, an unknown element inside those children is an error instead of a warning.
    """
    sop, saturation, descriptions = [], 1.0, []
    if node := element.find(*SOP_NAMES):
        node.check_contents(children=(*_SOP_TAGS, *_DESCRIPTION_TAGS), strict=strict)
        sop = [node.require_child(name).parse_values(3) for name in _SOP_TAGS]
        descriptions += node.get_child_texts(*_DESCRIPTION_TAGS)
    if node := element.find(*SAT_NAMES):
        node.check_contents(children=("Saturation", *_DESCRIPTION_TAGS), strict=strict)
        if node.children or node.text or node.attributes:  # an empty one is neutral
            saturation = node.require_child("Saturation").parse_values(1).item()
        descriptions += node.get_child_texts(*_DESCRIPTION_TAGS)
    slope, offset, power = sop or (1, 0, 1)
    with element.source.locate_errors(element.line):
        return CDL(slope, offset, power, saturation, style, descriptions=descriptions)


def read_entries(root: XmlElement, options: ReaderOptions) -> list[LookEntry]:
    """Return an entry for each `<ColorCorrection>` and `<ColorCorrectionRef>` below `root`."""
    references = ReferenceResolver(root.source, options, root)
    entries = []
    for *parents, element in _find_element_paths(root, "colorcorrection", "colorcorrectionref"):
        if element.key == "colorcorrection":
            name = element.get("id") or element.get("name") or ""
            read_look = partial(_read_look, options, *parents, element)
        else:
            name = element.get("ref") or ""
            read_look = partial(references.resolve_reference, element.line, name)
        in_decision = parents and parents[-1].key == "colordecision"
        media_refs = parents[-1].find_all("MediaRef") if in_decision else []
        media = [PureWindowsPath(medium.get("ref") or "").name for medium in media_refs]
        entries.append(LookEntry([name, *media], read_look))
    if entries and root.key not in ROOT_TAGS:
        root.warn(f"only the ASC CDL corrections in {root.label} are applied")
    return entries


def _find_element_paths(element: XmlElement, *keys: str) -> Iterator[tuple[XmlElement, ...]]:
    """Yield the chain of elements from `element` to each descendant whose tag is in `keys`."""
    if element.key in keys:
        yield (element,)
    else:
        yield from (
            (element, *path)
            for child in element.children
            for path in _find_element_paths(child, *keys)
        )


def _read_look(options: ReaderOptions, *path: XmlElement) -> ProcessList:
    """Return the look of the `<ColorCorrection>` that ends `path`, with its ancestors'
    descriptions.
    """
    element = path[-1]
    for child in element.children:
        values = _find_element_paths(child, *map(str.lower, (*_SOP_TAGS, "Saturation")))
        if child not in element.find_all(*SOP_NAMES, *SAT_NAMES) and (
            value_path := next(values, None)
        ):
            raise child.create_error(
                f"{value_path[-1].label} must be inside a <SOPNode> or a <SatNode>"
            )
    element.check_contents(children=(*SOP_NAMES, *SAT_NAMES, *_DESCRIPTION_TAGS), strict=False)
    if not element.find_all(*SOP_NAMES, *SAT_NAMES):
        element.warn(f"{element.label} has neither <SOPNode> nor <SatNode>, so it is neutral")

    def collect_texts(name: str) -> list[str]:
        return [text for level in path for text in level.get_child_texts(name)]

    grade = parse_correction(element, options.cdl_style, strict=False)
    words = " ".join((*grade.descriptions, *element.get_child_texts("Description"))).lower().split()
    if UNCLAMPED_DESCRIPTION.lower().rstrip(".") in " ".join(words):
        grade = replace(grade, style="FwdNoClamp")
    return ProcessList(
        [grade],
        element.get("id") or "",
        [
            *collect_texts("Description"),
            *(f"Viewing: {text}" for text in collect_texts("ViewingDescription")),
        ],
        input_descriptor=" / ".join(collect_texts("InputDescription")),
    )


CorrectionIndex = dict[str, list[tuple[XmlElement, ...]]]


class ReferenceResolver:
    """Finds corrections by id, first in the file itself and then in adjacent .ccc and .cc files."""

    def __init__(
        self, source: SourceFile, options: ReaderOptions, root: XmlElement | None = None
    ) -> None:
        self._source, self._options = source, options
        self._own_index: CorrectionIndex = {}
        self._read_errors: list[str] = []
        if root:
            _index_corrections(root, self._own_index)

    def resolve_reference(self, line: int, reference: str) -> ProcessList:
        """Return the correction whose id is `reference`, which appears on `line`.

        Raises an InputError if there is none, or if several with that id differ.
        """
        # A reference is a URI, so it may read `grades.ccc#id`.
        ids = (reference, reference.rpartition("#")[2])
        paths = _lookup_first_id(self._own_index, ids) or _lookup_first_id(
            self._adjacent_index, ids
        )
        if not paths:
            cause = f"no correction {quote_text(reference)} here or in a .ccc or .cc file beside it"
            raise self._source.create_error(
                line, "; not read: ".join([cause, *self._read_errors[:3]])
            )
        looks = [_read_look(self._options, *path) for path in paths]
        for path, look in zip(paths, looks, strict=True):
            if get_grade_key(look) != get_grade_key(looks[0]):
                first_location, second_location = (
                    f"{sanitise_text(element.source.path.name)} line {element.line}"
                    for element in (paths[0][-1], path[-1])
                )
                raise self._source.create_error(
                    line,
                    f"{quote_text(reference)} differs in {first_location} and {second_location}",
                )
        return looks[0]

    @cached_property
    def _adjacent_index(self) -> CorrectionIndex:
        """The corrections in the .ccc and .cc files of the source's directory, by id."""
        index: CorrectionIndex = {}
        for path in sorted(self._source.path.parent.glob("*.[cC][cC]*")):
            try:
                if path.suffix.lower() in (".cc", ".ccc") and path.is_file():
                    _index_corrections(xmltree.parse_document(SourceFile.open(path)), index)
            except (InputError, OSError) as error:
                self._read_errors.append(str(error))
        return index


def _index_corrections(root: XmlElement, index: CorrectionIndex) -> None:
    """Add the path of each correction below `root` to `index`, under its id."""
    for path in _find_element_paths(root, "colorcorrection"):
        if name := path[-1].get("id"):
            index.setdefault(name, []).append(path)


def _lookup_first_id(index: CorrectionIndex, ids: tuple[str, ...]) -> list[tuple[XmlElement, ...]]:
    """Return the paths that `index` holds for the first of `ids` that it contains."""
    return next((index[name] for name in ids if name in index), [])
