"""Detects a file's format by a signature in its content, or else by its suffix."""

import re
from typing import NamedTuple

from ....base.printable import quote_text
from . import cube, davinci, lustre, resolve_curves
from .entries import LookEntry, Reader, ReaderOptions, defer_reader
from .lines import LineReader
from .signatures import CONFIG_SUFFIXES, EVENT_PATTERN, is_xml
from .source import IMAGE_SIGNATURE, SourceFile

_HEAD_CHARACTERS = 1 << 18
_IMAGE_SUFFIXES = (".png", ".tif", ".tiff")


class FileFormat(NamedTuple):
    """A file format's suffixes, signature pattern and reader."""

    suffixes: tuple[str, ...]
    signature: str  # matches the start of one of its lines; empty if there is no signature
    read: Reader
    allows_sandbox: bool = False  # whether `read` opens no other file for a sandboxed source


def _create_ocio_format(signature: str, *suffixes: str) -> FileFormat:
    """Return a format that OpenColorIO parses under the first of `suffixes`."""
    return FileFormat(suffixes, signature, defer_reader("ocio.file_formats", suffixes[0]))


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Detect the format of `source`, and return its entries."""
    return select_reader(source)(source, options)


read_xml_entries = defer_reader("xml_formats", read_entries)

# The first that matches wins, so formats with free text come before those it could mention.
FORMATS = (
    FileFormat((".csp",), r"CSPLUTV", defer_reader("csp"), allows_sandbox=True),
    FileFormat(
        (".spi3d",), r"SPILUT\b", defer_reader("spi", name="read_spi3d"), allows_sandbox=True
    ),
    FileFormat(
        (".ale",), r"\"?(?:Heading|Column)[\" \t,;]*+$", defer_reader("ale"), allows_sandbox=True
    ),
    FileFormat(
        (".cube", ".itx", ".vlt"),
        r"LUT_[13]D_SIZE|DOMAIN_M(?:IN|AX)",
        cube.read_entries,
        allows_sandbox=True,
    ),
    FileFormat((".dat",), davinci.SIGNATURE, davinci.read_entries, allows_sandbox=True),
    _create_ocio_format(r"LUT:[ \t]*+(?:\d++[ \t]++\d|\n\s*+(?:RGB|Pre|3D|R)?\s*+\{)", ".lut"),
    _create_ocio_format(r"#[ \t]*+Truelight[ \t]++Cube", ".cub"),
    _create_ocio_format(r"#Inventor[ \t]", ".vf"),
    _create_ocio_format(r"channel[ \t]++3d\b", ".m3d", ".mga"),
    FileFormat(resolve_curves.SUFFIXES, "", resolve_curves.read_entries, allows_sandbox=True),
    _create_ocio_format("", ".spimtx"),
    _create_ocio_format("", ".icc", ".icm"),
    FileFormat(_IMAGE_SUFFIXES, "", defer_reader("hald")),
    FileFormat(
        (".spi1d",),
        r"(?:Length|Components)[ \t]*+\d",
        defer_reader("spi", name="read_spi1d"),
        allows_sandbox=True,
    ),
    FileFormat(
        (".flex", ".flx"),
        r"100[ \t]++Edit[ \t]++\d|70[12][ \t]*+ASC_|000[ \t]++Manuf",
        defer_reader("flex"),
        allows_sandbox=True,
    ),
    FileFormat(
        (".edl",),
        rf"FCM:|\*?[ \t]*+ASC_(?:SOP|SAT|CC_XML)|{EVENT_PATTERN}",
        defer_reader("edl"),
        allows_sandbox=True,
    ),
    FileFormat((".3dl",), r"3DMESH|Mesh[ \t]++\d", lustre.read_entries, allows_sandbox=True),
    FileFormat(
        (".clf", ".ctf", ".xml", ".cc", ".ccc", ".cdl", ".amf"),
        r"<\?xml",
        read_xml_entries,
        allows_sandbox=True,
    ),
    FileFormat((".look",), "", read_xml_entries),
)
SUFFIXES = sorted(
    [*CONFIG_SUFFIXES, *(suffix for file_format in FORMATS for suffix in file_format.suffixes)]
)


def select_reader(source: SourceFile) -> Reader:
    """Return the reader for the format of `source`, or raise an InputError if none is
    recognised.
    """
    suffix = source.path.suffix.lower()
    if IMAGE_SIGNATURE.match(source.binary):
        if suffix in SUFFIXES and suffix not in _IMAGE_SUFFIXES:
            raise source.create_error(
                1, f"this is a PNG or TIFF image, and not the text of a {suffix}"
            )
        return defer_reader("hald")
    if source.binary:
        return defer_reader("ocio.file_formats", ".icc")
    if is_xml(source):
        return read_xml_entries
    head = source.text[:_HEAD_CHARACTERS]
    for file_format in FORMATS:
        if file_format.signature and re.search(
            rf"^[ \t]*+(?:{file_format.signature})", head, re.I | re.M
        ):
            return file_format.read
    if lustre.has_leading_mesh(source):
        return lustre.read_entries
    # The content is damaged or has no header. The suffix's reader gives the most precise error.
    for file_format in FORMATS:
        if suffix in file_format.suffixes:
            return file_format.read
    lines = LineReader(source)
    first_line, known_suffixes = lines.peek_line() or "", ", ".join(SUFFIXES)
    if re.fullmatch(r"[-+.,\de \t]++", first_line):
        raise lines.create_error(
            "bare rows of numbers do not state their format: a curve or a cube, its order or its "
            f"scale. If you know the format, give the file its suffix: {known_suffixes}"
        )
    raise lines.create_error(
        f"{quote_text(first_line, 40)} starts no known format; supported are {known_suffixes}"
    )
