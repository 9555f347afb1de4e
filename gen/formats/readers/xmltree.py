"""Parses XML, without entities or network access, into case-insensitive elements with line
numbers.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lxml import etree

from ....base.errors import InputError
from ....base.printable import quote_text, sanitise_text
from ...ir.processlist import Info
from ...ir.steps import Floats
from . import limits
from .numbers import parse_numbers
from .source import SourceFile

_DEPTH_ERROR = f"elements nest deeper than the limit of {limits.MAX_XML_DEPTH}"
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*>", re.I)
_MARKUP = re.compile(
    r"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:]]>|\Z)|\?.*?(?:\?>|\Z)|(!ENTITY)|([^!/]))", re.S
)
_BARE_AMPERSAND = re.compile(
    r"(<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:]]>|\Z))|&(?!#?[\w.:-]++;)", re.S
)


@dataclass(eq=False)
class XmlElement:
    """An XML element with its line number. Tags and attribute names match in any letter case."""

    source: SourceFile
    line: int
    name: str
    namespace: str
    attributes: dict[str, str]  # by their own names; those of other namespaces are left out
    children: list["XmlElement"]
    _node: Any

    @property
    def key(self) -> str:
        """The tag in lower case, without its namespace."""
        return self.name.lower()

    @property
    def label(self) -> str:
        """The tag in angle brackets, for messages."""
        return f"<{sanitise_text(self.name[:60])}>"

    @property
    def text(self) -> str:
        return "".join(self._node.itertext(etree.Element)).strip()

    def get(self, attribute: str) -> str | None:
        """Return the stripped value of `attribute`, or None if it is absent."""
        folded_name = attribute.lower()
        return next(
            (
                value.strip()
                for name, value in self.attributes.items()
                if name.lower() == folded_name
            ),
            None,
        )

    def require_attribute(self, attribute: str) -> str:
        """Return the value of `attribute`, or raise an InputError if it is absent or empty."""
        if not (value := self.get(attribute)):
            raise self.create_error(f"{self.label} needs the attribute {attribute}")
        return value

    def find_all(self, *names: str) -> list["XmlElement"]:
        """Return the children whose tag is one of `names`, in document order."""
        indices = (
            index for key in {*map(str.lower, names)} for index in self._child_indices.get(key, ())
        )
        return [self.children[index] for index in sorted(indices)]

    @cached_property
    def _child_indices(self) -> dict[str, list[int]]:
        """The children's indices by tag, cached because a long list is searched once per
        correction.
        """
        indices: dict[str, list[int]] = {}
        for index, child in enumerate(self.children):
            indices.setdefault(child.key, []).append(index)
        return indices

    def find(self, *names: str) -> "XmlElement | None":
        """Return the child whose tag is one of `names`, or None. A second such child is an
        error.
        """
        matches = self.find_all(*names)
        if len(matches) > 1:
            raise matches[1].create_error(f"{self.label} has more than one {matches[1].label}")
        return matches[0] if matches else None

    def require_child(self, name: str) -> "XmlElement":
        """Return the only child called `name`, or raise an InputError."""
        if (child := self.find(name)) is None:
            raise self.create_error(f"{self.label} has no <{name}>")
        return child

    def get_child_texts(self, *names: str) -> list[str]:
        """Return the non-empty texts of the children whose tag is one of `names`."""
        return [text for child in self.find_all(*names) if (text := child.text)]

    def parse_values(self, count: int, *, finite: bool = True) -> Floats:
        """Return the `count` numbers in the element's text."""
        return parse_numbers(
            self.source, self.line, self.get_data_text(), self.label, count, finite=finite
        )

    def get_data_text(self) -> str:
        """Return the text of an element without children. Comments are reduced to their line
        breaks.
        """
        self.check_contents(children=())
        pieces = [self._node.text or ""]
        for comment in self._node:
            pieces += [" ", "\n" * (comment.text or "").count("\n"), comment.tail or ""]
        return "".join(pieces)

    def parse_attribute(self, attribute: str) -> float | None:
        """Return the number in `attribute`, or None if it is absent."""
        if (value := self.get(attribute)) is None:
            return None
        return parse_numbers(self.source, self.line, value, attribute, 1).item()

    def check_contents(
        self,
        *,
        attributes: Iterable[str] | None = None,
        children: Iterable[str] | None = None,
        strict: bool = True,
    ) -> None:
        """Warn of attributes and children that are not listed in `attributes` and `children`.

        With `strict`, an unknown child is an error, unless it is in another namespace and is not an
        operator.
        """
        if attributes is not None:
            known = {name.lower() for name in attributes}
            for name in self.attributes:
                if name.lower() not in known:
                    self.warn(
                        f"the unknown attribute {quote_text(name)} of {self.label} is ignored"
                    )
        if children is not None:
            known = {name.lower() for name in children}
            for child in self.children:
                if child.key in known:
                    continue
                if strict and (child.namespace in ("", self.namespace) or is_operator(child)):
                    raise child.create_error(f"unknown element {child.label} in {self.label}")
                child.warn(f"the unknown element {child.label} in {self.label} is ignored")

    def to_info(self, default_namespace: str) -> Info:
        """Return the element and its descendants as metadata, with `default_namespace` left out of
        tags.
        """
        own_text = " ".join([self._node.text or "", *(child.tail or "" for child in self._node)])
        return Info(
            self.name if self.namespace == default_namespace else self._node.tag,
            own_text.strip(),
            tuple(self._node.items()),
            tuple(child.to_info(default_namespace) for child in self.children),
        )

    def create_error(self, message: str) -> InputError:
        """Return an error that names the file and the element's line."""
        return self.source.create_error(self.line, message)

    def warn(self, message: str) -> None:
        """Issue a warning that names the file and the element's line."""
        self.source.warn(self.line, message)


def is_operator(element: XmlElement) -> bool:
    """Return whether a child of a ProcessList, known or unknown, acts on pixels."""
    return element.get("inBitDepth") is not None


def strip_declaration(text: str) -> str:
    """Return `text` without its XML declaration, whose encoding no longer applies.

    Line breaks in the declaration are kept, to preserve line numbers.
    """
    declaration = _DECLARATION.match(text)
    return "\n" * declaration[0].count("\n") + text[declaration.end() :] if declaration else text


def normalize_xml(text: str) -> str:
    """Return `text` without its declaration, and with each `&` that starts no entity escaped."""
    text = strip_declaration(text)
    return _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", text) if "&" in text else text


def find_root_offset(text: str) -> int:
    """Return the offset of the root element's start tag in well-formed XML."""
    return next(markup.start() for markup in _MARKUP.finditer(text) if markup[2])


def parse_document(source: SourceFile) -> XmlElement:
    """Parse `source` as XML within the size limits, and return its root element."""
    lines = iter(_find_element_lines(source))
    text = normalize_xml(source.text)
    parser = etree.XMLParser(
        encoding="utf-8", resolve_entities=False, no_network=True, load_dtd=False, huge_tree=True
    )
    try:
        root = etree.fromstring(text.encode(errors="replace"), parser)
    except etree.XMLSyntaxError as error:
        message = re.sub(r", line \d+, column \d+$", "", error.msg or "")
        # Far past our limit, libxml2 reaches its own limit.
        if message.startswith("Excessive depth"):
            raise source.create_error(error.lineno, _DEPTH_ERROR) from None
        if message.startswith("Entity "):
            message += "; write a literal & as &amp;"
        raise source.create_error(
            error.lineno or 1, f"malformed XML: {sanitise_text(message[:200])}"
        ) from None

    def wrap_node(node: Any, depth: int) -> XmlElement:
        line = next(lines, 1)
        if depth > limits.MAX_XML_DEPTH:
            raise source.create_error(line, _DEPTH_ERROR)
        if any(child.tag is etree.Entity for child in node):
            raise source.create_error(line, "XML entities are not expanded; write the text itself")
        namespace, _, name = node.tag.rpartition("}")
        if len(node.attrib) > limits.MAX_XML_ATTRIBUTES:
            raise source.create_error(
                line, f"more attributes than the limit of {limits.MAX_XML_ATTRIBUTES}"
            )
        attributes = {key: value for key, value in node.items() if key[0] != "{"}
        children = [wrap_node(child, depth + 1) for child in node.iterchildren(etree.Element)]
        return XmlElement(source, line, name, namespace[1:], attributes, children, node)

    return wrap_node(root, 1)


def _find_element_lines(source: SourceFile) -> list[int]:
    """Return each element's line number. libxml2 stops counting at 65535, which a table can
    exceed.
    """
    text = source.text
    if text.count("<") + text.count("=") > limits.MAX_XML_ITEMS:
        raise source.create_error(
            None, f"more tags and attributes than the limit of {limits.MAX_XML_ITEMS}"
        )
    lines, line, offset = [], 1, 0
    for markup in _MARKUP.finditer(text):
        line += text.count("\n", offset, markup.start())
        offset = markup.start()
        if markup[1]:
            raise source.create_error(line, "XML entities are not expanded; remove the declaration")
        if markup[2]:
            lines.append(line)
    return lines
