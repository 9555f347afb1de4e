"""Selects the reader of an XML file by its root element."""

from . import cdl_xml, clf, xmltree
from .entries import LookEntry, Reader, ReaderOptions, defer_reader
from .ocio import ctf
from .signatures import AMF_ROOT_TAG
from .source import ARRI_LOOK_ERROR, SourceFile
from .xmltree import XmlElement


def read_entries(read_file: Reader, source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Parse an XML file, and pass it to the reader that its root element selects.

    `read_file` reads any file that it names.
    """
    root = xmltree.parse_document(source)
    if root.key == AMF_ROOT_TAG:
        from . import amf  # It is slow to import.

        return amf.read_entries(root, options, read_file)
    if root.key == "adicam":
        raise root.create_error(ARRI_LOOK_ERROR)
    if root.key == "look" and root.find_all("LUT", "shaders"):
        return defer_reader("ocio.file_formats", ".look")(source, options)
    if root.key == "processlist" and _is_ctf(root):
        return defer_reader("ocio.file_formats", ".ctf")(source, options)
    if process_lists := [root] if root.key == "processlist" else root.find_all("ProcessList"):
        return clf.read_entries(process_lists)
    entries = cdl_xml.read_entries(root, options)
    if not entries and root.key not in cdl_xml.ROOT_TAGS:
        raise root.create_error(
            f"the root element is {root.label}, not <ProcessList> or one of ASC CDL, AMF or .look"
        )
    return entries


def _is_ctf(root: XmlElement) -> bool:
    """Return whether the `<ProcessList>` `root` is CTF and not CLF.

    CTF has more operators, and may have `version` in place of `compCLFversion`.
    """
    suffix, has_version = root.source.path.suffix.lower(), root.get("version") is not None
    has_ctf_operators = any(
        element.key not in clf.OPERATOR_READERS for element in root.find_all(*ctf.OPERATOR_TAGS)
    )
    if root.get("compCLFversion") is not None or suffix == ".clf":
        return (
            has_ctf_operators and has_version
            if suffix != ".ctf"
            else has_ctf_operators or has_version
        )
    return has_version or has_ctf_operators or suffix == ".ctf"
