"""Packs an AMF and the files that it names into one self-contained upload.

A bundle is `SIGNATURE`, a header of one line of JSON, the attached files in the header's order,
and then the AMF. The page sends this format, and the store holds it under the suffix `.amf`.
"""

import json
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Annotated, Self
from urllib.parse import unquote

from pydantic import NonNegativeInt, ValidationError

from ...base.errors import InputError
from ...gen.formats.readers import amf, xmltree
from ...gen.formats.readers.signatures import AMF_ROOT_TAG, is_amf
from ...gen.formats.readers.source import SourceFile
from .amf import AMF_SUFFIX
from .records import Layer, Name, Record, json_key

SIGNATURE = b"lutloom-bundle "
FORMAT = 1

ReadFile = Callable[[str], bytes]  # from a file's ID in the store


class _BundleHeader(Record):
    format: Annotated[int, json_key("format")]
    name: Annotated[Name, json_key("name")]
    sizes: Annotated[tuple[tuple[str, NonNegativeInt], ...], json_key("sizes")]


def normalize_file_name(path: str) -> str:
    """Return the last component of a path or URL, in the form in which names are compared."""
    return unicodedata.normalize("NFC", PureWindowsPath(unquote(path)).name).lower()


@dataclass(frozen=True)
class Bundle:
    """An uploaded file's `data`, and its `attachments` by normalised file name."""

    name: str
    data: bytes
    attachments: Mapping[str, bytes] = field(default_factory=dict)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Unpack `data`. Any file that is not a bundle has no name and no attachments."""
        if not data.startswith(SIGNATURE):
            return cls("", data)
        line, _, payload = data.removeprefix(SIGNATURE).partition(b"\n")
        try:
            header = _BundleHeader.from_json(line)
        except ValidationError:
            raise InputError("the bundle's header is damaged") from None
        if header.format != FORMAT:
            raise InputError(f"the bundle has format {header.format}, and lutloom reads {FORMAT}")
        attachments, offset = {}, 0
        for name, size in header.sizes:
            attachments[normalize_file_name(name)] = payload[offset : offset + size]
            offset += size
        if offset >= len(payload):
            raise InputError("the bundle is truncated")
        return cls(header.name, payload[offset:], attachments)

    def to_bytes(self) -> bytes:
        """Pack the bundle. Without attachments, the result is the uploaded file itself."""
        if not self.attachments:
            return self.data
        sizes = [(name, len(data)) for name, data in self.attachments.items()]
        header = json.dumps({"format": FORMAT, "name": self.name, "sizes": sizes}).encode()
        return b"".join([SIGNATURE, header, b"\n", *self.attachments.values(), self.data])


def find_references(data: bytes) -> list[str]:
    """Return the normalised names of the files that `data` names, if it is a well-formed AMF."""
    with suppress(InputError):  # `read_upload` reports it
        source = SourceFile.from_bytes(Path(), data)
        if is_amf(source) and (root := xmltree.parse_document(source)).key == AMF_ROOT_TAG:
            return list(dict.fromkeys(map(normalize_file_name, amf.find_file_names(root))))
    return []


def prepare_upload(
    name: str, data: bytes, layers: Sequence[Layer], read_file: ReadFile
) -> tuple[str, bytes, str | None]:
    """Return the name and the content to store for an upload to the chain `layers`.

    An AMF takes the files that it names from its own attachments, or else from the chain. A file
    that the chain's AMF names replaces that attachment, so the result is then the revised AMF.
    The third value is the store's ID for the AMF that was revised, and otherwise None.
    """
    upload, key = Bundle.from_bytes(data), normalize_file_name(name)
    bundles = dict(_read_bundles(layers, read_file))
    if references := find_references(upload.data):
        available = dict(_read_named_files(layers, references, read_file))
        for bundle in *bundles.values(), upload:
            available |= bundle.attachments
        attachments = {name: available[name] for name in references if name in available}
        return name, Bundle(name, upload.data, attachments).to_bytes(), None
    for file, bundle in bundles.items():
        if key in bundle.attachments:
            revised = replace(bundle, attachments={**bundle.attachments, key: upload.data})
            return bundle.name, revised.to_bytes(), file
    return name, upload.data, None


def _read_bundles(layers: Sequence[Layer], read_file: ReadFile) -> Iterator[tuple[str, Bundle]]:
    for file in dict.fromkeys(getattr(layer, "file", None) for layer in layers):
        if file and file.endswith(AMF_SUFFIX):
            with suppress(InputError):  # a damaged file has to be uploaded again
                yield file, Bundle.from_bytes(read_file(file))


def _read_named_files(
    layers: Sequence[Layer], names: Sequence[str], read_file: ReadFile
) -> Iterator[tuple[str, bytes]]:
    for layer in layers:
        name, file = normalize_file_name(layer.name), getattr(layer, "file", None)
        if file and name in names:
            with suppress(InputError):  # a damaged file has to be uploaded again
                yield name, read_file(file)
