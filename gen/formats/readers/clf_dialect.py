"""Detects which version of CLF a file follows, and checks the attributes that it allows."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from enum import IntEnum

from ....base.printable import quote_text, sanitise_text
from .xmltree import XmlElement

SMPTE_NAMESPACE = "http://www.smpte-ra.org/ns/2136-1/2024"
_UUID = re.compile(r"urn:uuid:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.I)
_LABEL_ATTRIBUTES = ("id", "name")
_FLAG_ATTRIBUTES = ("bypass", "halfdomain", "hueadjust", "inverse", "inverted", "rawhalfs")
_PIXEL_ATTRIBUTES = (
    *_FLAG_ATTRIBUTES,
    "direction",
    "style",
    "gamma",
    "highlight",
    "refblack",
    "refwhite",
    "shadow",
)
_INACTIVE_VALUES = ("", "false", "none", "forward")
_MISSPELLING_SIMILARITY = 0.85  # the minimum similarity ratio, from 0 to 1


class Dialect(IntEnum):
    """A version of CLF. Later versions compare as greater."""

    V1 = 1
    V2 = 2
    DRAFT = 3  # the 2019 draft of v3
    V3 = 4  # and SMPTE ST 2136-1


def detect_dialect(root: XmlElement) -> Dialect:
    """Return the CLF version of the `<ProcessList>` `root`, and check its ids."""
    dialect = _parse_version(root)
    if not root.get("id") and not _has_smpte_namespace(root):
        if dialect >= Dialect.DRAFT:
            raise root.create_error("<ProcessList> needs an id that is not empty")
        root.warn("<ProcessList> has no id")
    for element in root.find_all("Id"):
        if not _UUID.fullmatch(element.text):
            raise element.create_error(
                f"<Id> must be urn:uuid: and a UUID, not {quote_text(element.text)}"
            )
    return dialect


def _has_smpte_namespace(root: XmlElement) -> bool:
    return root.namespace.lower() == SMPTE_NAMESPACE


def _parse_version(root: XmlElement) -> Dialect:
    """Return the dialect that the namespace and `compCLFversion` of `root` declare."""
    namespace, version = root.namespace.lower(), root.get("compCLFversion")
    if "smpte-ra.org" in namespace and not _has_smpte_namespace(root):
        raise root.create_error(
            f"unsupported version of ST 2136-1, {quote_text(root.namespace)}; "
            "2024 is the latest known"
        )
    has_natas_namespace = namespace.startswith("urn:natas:")
    if _has_smpte_namespace(root) and (version is None or version.upper() == "ST2136-1:2024"):
        return Dialect.V3
    if version is None:
        if has_natas_namespace or not namespace:
            return Dialect.V1
        if not (version_match := re.fullmatch(r"urn:ampas:clf:v([\d.]{1,9})", namespace)):
            raise root.create_error(
                f"no compCLFversion, and an unknown namespace {quote_text(root.namespace)}"
            )
        version = version_match[1]
        root.warn(f"no compCLFversion; the namespace's version {version} is taken")
    parts = re.fullmatch(r"(\d+(?:\.\d+)?)(?:\.0)?", version)
    if not parts or not 0 < float(parts[1]) <= 3:
        raise root.create_error(
            f"unsupported compCLFversion {quote_text(version)}; versions up to 3.0 are known, "
            "and ST2136-1:2024 in its own namespace"
        )
    if float(parts[1]) == 3:
        return Dialect.DRAFT if has_natas_namespace else Dialect.V3
    return Dialect.V1 if float(parts[1]) < 2 else Dialect.V2


def reject_bypass(element: XmlElement) -> None:
    """Raise an InputError if a CTF operator has `bypass` set, since only some programs honour
    it.
    """
    if (element.get("bypass") or "false").lower() not in ("false", "0"):
        raise element.create_error(
            f"{element.label} has bypass set; remove the attribute or the operator"
        )


def check_attributes(element: XmlElement, known: Iterable[str]) -> None:
    """Warn of attributes that are not in `known`, and reject those that could change the image.

    These are attributes that affect pixels elsewhere in CLF or CTF, and misspellings of known ones.
    """
    known = [name.lower() for name in known]
    pixel_attributes = [
        *_PIXEL_ATTRIBUTES,
        *(name for name in known if name not in _LABEL_ATTRIBUTES),
    ]
    for name, value in element.attributes.items():
        inactive_values = (
            (*_INACTIVE_VALUES, "0") if name.lower() in _FLAG_ATTRIBUTES else _INACTIVE_VALUES
        )
        is_unknown = name.lower() not in known and value.strip().lower() not in inactive_values
        if is_unknown and get_close_matches(
            name.lower()[:100], pixel_attributes, 1, _MISSPELLING_SIMILARITY
        ):
            raise element.create_error(
                f"{element.label} with {sanitise_text(name[:60])}={quote_text(value)} "
                "cannot be applied: CLF has no such attribute here, and it would change the image"
            )
    element.check_contents(attributes=known)


@dataclass(frozen=True)
class ClfOperator:
    """A CLF node's element, with the values that represent 1.0 at its input and at its output."""

    element: XmlElement
    dialect: Dialect
    in_scale: float
    out_scale: float

    def check_contents(self, attributes: Iterable[str], children: Iterable[str]) -> None:
        """Check that the element has only `attributes` and `children`, besides those of every
        node.
        """
        check_attributes(
            self.element, (*_LABEL_ATTRIBUTES, "inBitDepth", "outBitDepth", *attributes)
        )
        self.element.check_contents(children=("Description", *children))
