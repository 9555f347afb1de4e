"""Reads uploaded looks in a way that cannot cause another file to be read.

`load` is not used, because it interprets `#`, `builtin:` and the like, and some of its formats name
other files. An upload gets only a reader whose entry in `FORMATS` has `allows_sandbox`, so a new
format is rejected by default. The upload is read from memory, under a path in a directory that does
not exist, so a CDL's search for neighbouring files finds nothing. It is also sandboxed: a CTF that
names a file is rejected, and an AMF can name only the files that are bundled with it.
"""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

import numpy as np

from ...base.errors import InputError
from ...base.plural import format_count
from ...base.printable import quote_text, sanitise_text
from ...gen.formats.readers import amf, cdl_xml, xmltree
from ...gen.formats.readers.entries import LookEntry, ReaderOptions
from ...gen.formats.readers.formats import FORMATS, read_entries, read_xml_entries, select_reader
from ...gen.formats.readers.plausibility import check_table_scale
from ...gen.formats.readers.signatures import AMF_ROOT_TAG, is_amf, is_xml
from ...gen.formats.readers.source import SourceFile
from ...gen.ir.processlist import ProcessList
from .amf import get_aces_names, split_amf
from .bundles import Bundle, normalize_file_name
from .colorbox import formats as colorbox
from .records import SCRATCH_PREFIX, Layer

MAX_LOOK_BYTES = 64 << 20  # a cube of 129 points
MAX_ENTRIES = 10_000
MAX_WARNINGS = 5

_UPLOAD_FORMATS = [file_format for file_format in FORMATS if file_format.allows_sandbox]
SUFFIXES = (
    *(suffix for file_format in _UPLOAD_FORMATS for suffix in file_format.suffixes),
    *colorbox.MATRIX_READERS,
)
_OPTIONS = ReaderOptions()
NOT_UPLOADED_MESSAGE = "which has not been uploaded"
_SELF_CONTAINED_MESSAGE = "an upload must be self-contained"


@dataclass(frozen=True)
class UploadContents:
    """The looks in an uploaded file. An unusable look is replaced by its error message, and does
    not affect the others.

    An AMF also has `parts`, which are entries too, the `aces_names` of its camera, display and
    view, and the normalised `attachment_names` of the files that are bundled with it.
    """

    labels: Sequence[str]
    looks: Sequence[ProcessList | str]
    warnings: Sequence[str] = ()
    parts: Mapping[int, ProcessList] = field(default_factory=dict)
    aces_names: Mapping[str, str] = field(default_factory=dict)
    attachment_names: Sequence[str] = ()
    entries: Sequence[LookEntry] = ()  # the names of each look, with no `read`

    def has_attachment(self, layer: Layer) -> bool:
        """Return whether `layer` is a file that this AMF applies itself."""
        return normalize_file_name(layer.name) in self.attachment_names

    def get_look(self, entry: int) -> ProcessList:
        """Return look number `entry`. Raise InputError if it is missing or unusable."""
        if entry in self.parts:
            return self.parts[entry]
        if entry >= len(self.looks):
            raise InputError(f"it has no look number {entry + 1}")
        if isinstance(look := self.looks[entry], str):
            raise InputError(look)
        return look

    @property
    def first_usable_entry(self) -> int:
        return next(
            (index for index, look in enumerate(self.looks) if not isinstance(look, str)), 0
        )


@dataclass(eq=False)
class _UploadSource(SourceFile):
    """An uploaded file that collects its own warnings, since Python's warning filters are not
    thread-safe.
    """

    warnings: list[str] = field(default_factory=list)
    attachments: Mapping[str, bytes] = field(default_factory=dict)

    def open_attachment(self, line: int, name: str) -> tuple[SourceFile, bytes]:
        base = get_base_name(name)
        if (data := self.attachments.get(normalize_file_name(name))) is None:
            raise self.create_error(
                line, f"it names the file {quote_text(base, 200)}, {NOT_UPLOADED_MESSAGE}"
            )
        path = self.path.parent / normalize_file_name(name)  # it is never opened
        try:
            source = _open_upload(path, data)
        except InputError as error:
            raise InputError(
                str(error).replace(sanitise_text(str(path)), sanitise_text(base))
            ) from None
        source.label, source.warnings = base, self.warnings
        return source, data

    def warn(self, line: int | None, message: str) -> None:
        prefix = f"{sanitise_text(self.label)}: " if self.label else ""
        self.warnings.append(prefix + (f"line {line}: {message}" if line else message))


def _open_upload(path: Path, data: bytes) -> _UploadSource:
    source = _UploadSource.from_bytes(path, data)
    assert isinstance(source, _UploadSource)
    source.is_sandboxed = True
    return source


def get_base_name(name: str) -> str:
    """Return the file `name` without the directories that some clients send."""
    return name.replace("\\", "/").rpartition("/")[2] or "untitled"


def get_upload_suffix(name: str) -> str:
    """Return the suffix of `name` if it is in `SUFFIXES`, and otherwise `.txt`. It is only a hint
    of the format.
    """
    suffix = PureWindowsPath(name).suffix.lower()
    return suffix if suffix in SUFFIXES else ".txt"


def read_upload(data: bytes, suffix: str, store_directory: Path) -> UploadContents:
    """Parse the upload `data`, and write nothing to `store_directory`.

    Raise InputError if it has no usable look. The message omits the file's name, which the caller
    adds.
    """
    path = store_directory / f"{SCRATCH_PREFIX}{secrets.token_hex()}" / f"upload{suffix}"

    def strip_path(error: InputError) -> str:
        return str(error).replace(f"{sanitise_text(str(path))}: ", "")

    try:
        bundle = Bundle.from_bytes(data)
        source = _open_upload(path, bundle.data)
        source.attachments = bundle.attachments
        with np.errstate(all="ignore"):  # an overflow is rejected by the node that it reaches
            entries = [entry for entry in _read_entries(source) if entry.read]
    except InputError as error:
        raise InputError(strip_path(error)) from None
    if not entries:
        raise InputError("it holds no ASC CDL correction")
    if len(entries) > MAX_ENTRIES:
        raise InputError(f"it holds more corrections than the limit of {MAX_ENTRIES}")
    looks: list[ProcessList | str] = []
    for read in filter(None, (entry.read for entry in entries)):
        try:
            with np.errstate(all="ignore"):
                check_table_scale(source, look := read())
            looks.append(replace(look, origin=""))
        except InputError as error:
            looks.append(strip_path(error))
    warnings = list(dict.fromkeys(source.warnings))
    if len(warnings) > MAX_WARNINGS:
        warnings[MAX_WARNINGS:] = [
            f"and {format_count(len(warnings) - MAX_WARNINGS, 'more warnings')}"
        ]
    unread = [replace(entry, read=None) for entry in entries]
    contents = UploadContents([entry.label for entry in entries], looks, warnings, entries=unread)
    contents.get_look(contents.first_usable_entry)  # raises if there is none
    root = is_amf(source) and is_xml(source) and xmltree.parse_document(source)
    if root and root.key == AMF_ROOT_TAG:
        stages = amf.read_stages(root, _read_entries)
        names = get_aces_names(stages)
        return replace(
            contents,
            parts=split_amf(stages, names),
            aces_names=names,
            attachment_names=list(bundle.attachments),
        )
    return contents


def _read_entries(source: SourceFile, options: ReaderOptions = _OPTIONS) -> list[LookEntry]:
    """Return the entries of `source`. Raise InputError unless its format is known to be
    self-contained.
    """
    read_matrix = colorbox.MATRIX_READERS.get(source.path.suffix)
    if read_matrix and not is_xml(source):
        return read_matrix(source)
    if (reader := select_reader(source)) is read_xml_entries:
        return _read_self_contained_xml(xmltree.parse_document(source), options)
    if all(reader is not file_format.read for file_format in _UPLOAD_FORMATS):
        raise source.create_error(
            None, f"{_SELF_CONTAINED_MESSAGE}, and this format is not known to be"
        )
    return reader(source, options)


def _read_self_contained_xml(root: xmltree.XmlElement, options: ReaderOptions) -> list[LookEntry]:
    if root.key in cdl_xml.ROOT_TAGS:
        return cdl_xml.read_entries(root, options)
    if root.key == AMF_ROOT_TAG:
        return amf.read_entries(root, options, _read_entries)
    if root.key != "processlist":
        raise root.create_error(f"{_SELF_CONTAINED_MESSAGE}, and {root.label} is not known to be")
    return read_entries(root.source, options)
