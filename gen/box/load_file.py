"""Encodes and decodes load files, which hold the tables of one look for one shape of box.

docs/driver.md specifies the format. The generated C driver reads it too.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from ...base.errors import InputError
from ...base.output import PathLike
from ...base.printable import sanitise_text
from ...base.signatures import LOAD_FILE_MAGIC
from ..compiler.tolerance import DeltaEFigures, serialise_delta_e
from .contents import TableUpload

LOAD_FILE_FORMAT = 1
MAX_LOAD_FILE_BYTES = 64 << 20
ERROR_UNITS_PER_CODE = 1000
SAMPLED_FLAG = 1  # of the header
SINGLE_BANK_FLAG = 1  # of a table
# The keys of a box's description that determine what its tables mean. Drivers in the field compare
# the checksum of these, so a key may be added only if it is absent from every existing description.
SHAPE_KEYS = "fixed", "in_bits", "max_width", "out_bits", "packing", "single_bank", "slots"

_HEADER_FIELDS = struct.Struct("<8sIIIIHHII")
_CHECKSUM = struct.Struct("<I")
_TABLE_HEADER = struct.Struct("<HBBI8s")  # first index, entry bytes, flags, data bytes, digest
HEADER_BYTES = _HEADER_FIELDS.size + _CHECKSUM.size


class _Header(NamedTuple):
    """The fields at the start of a load file, in order. Their checksum follows them."""

    magic: bytes
    format: int
    file_bytes: int
    shape_checksum: int
    max_error_units: int
    flags: int
    table_count: int
    metadata_bytes: int
    body_checksum: int


def extract_shape_fields(description: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a box's `description` on which a load file for that box depends."""
    fields = {key: description[key] for key in SHAPE_KEYS if description.get(key) is not None}
    if signals := description.get("signals"):  # The tables see 4:4:4 in either case.
        fields["signals"] = [name and name.removesuffix("-422") for name in signals]
    return fields


def compute_shape_checksum(description: Mapping[str, Any]) -> int:
    """Return the number that identifies the shape of the box with `description` in a load file."""
    fields = extract_shape_fields(description)
    return zlib.crc32(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode())


def compute_description_checksum(description: Mapping[str, Any]) -> int:
    """Return the number by which an edit of `description` in a manifest is detected."""
    return zlib.crc32(json.dumps(description, sort_keys=True).encode())


@dataclass(frozen=True)
class LoadFile(DeltaEFigures):
    """The contents of a load file, as `read_load_file` and `Box.load_file` return them.

    Attributes
    ----------
    title : str
        The look's title, which may be empty.
    max_error : float
        The look's stated error, in output codes: a proved bound, unless `sampled`.
    sampled : bool
        Whether `max_error` is the worst that a search found, and so is no bound.
    typical_error : float or None
        If the look was approximated: the median error of evenly spread pixels that are not clipped.
    notes : tuple of str
        What was approximated.
    tables_sent, bytes_sent : int
        After `Box.load_file`: as in `Loaded`. Otherwise 0.
    bound, display, max_delta_e, max_delta_e_itp : optional
        If the display was known when the file was written: as in `Simulation`.
    """

    description: Mapping[str, Any] = field(repr=False)
    uploads: tuple[TableUpload, ...] = field(repr=False)
    title: str
    max_error: float
    sampled: bool
    typical_error: float | None = None
    notes: tuple[str, ...] = ()
    tables_sent: int = 0
    bytes_sent: int = 0
    bound: float | None = None


def encode_load_file(load_file: LoadFile) -> bytes:
    """Return the bytes of `load_file`. They do not depend on the time or on the computer."""
    metadata = {
        "generator": f"lutloom {version('lutloom')}",
        "description": load_file.description,
        "title": load_file.title,
        "max_error": load_file.max_error,
        "typical_error": load_file.typical_error,
        "notes": load_file.notes,
        **({"bound": load_file.bound} if load_file.display else {}),
        **serialise_delta_e(load_file),
    }
    parts = [json.dumps(metadata, separators=(",", ":"), allow_nan=False).encode()]
    for upload in load_file.uploads:
        flags = SINGLE_BANK_FLAG if upload.single_bank else 0
        fields = upload.first_index, upload.entry_bytes, flags, len(upload.data), upload.digest
        parts += [_TABLE_HEADER.pack(*fields), upload.data]
    body = b"".join(parts)
    header = _HEADER_FIELDS.pack(
        *_Header(
            magic=LOAD_FILE_MAGIC,
            format=LOAD_FILE_FORMAT,
            file_bytes=HEADER_BYTES + len(body),
            shape_checksum=compute_shape_checksum(load_file.description),
            max_error_units=math.ceil(load_file.max_error * ERROR_UNITS_PER_CODE),
            flags=SAMPLED_FLAG if load_file.sampled else 0,
            table_count=len(load_file.uploads),
            metadata_bytes=len(parts[0]),
            body_checksum=zlib.crc32(body),
        )
    )
    return header + _CHECKSUM.pack(zlib.crc32(header)) + body


def _decode_delta_e(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `LoadFile` for its visible error, if `metadata` has a display."""
    if "display" not in metadata:
        return {}
    limit = metadata["max_delta_e"]
    return {
        "bound": float(metadata["bound"]),
        "display": sanitise_text(metadata["display"]),
        "max_delta_e": None if limit is None else float(limit),
        "max_delta_e_itp": float(metadata["max_delta_e_itp"]),
    }


def decode_load_file(data: bytes) -> LoadFile:
    """Return the load file that `data` encodes. Raise `ValueError` with the cause if it is
    invalid.
    """
    header = _decode_header(data)
    if len(data) < header.file_bytes:
        raise ValueError(
            f"the load file is truncated: it has {len(data):,} of its {header.file_bytes:,} bytes"
        )
    # Bytes past the stated size are ignored, since flash and XMODEM pad a file.
    body = data[HEADER_BYTES : header.file_bytes]
    if zlib.crc32(body) != header.body_checksum:
        raise ValueError("the load file is damaged: the checksum of its contents does not match")
    try:
        metadata = json.loads(body[: header.metadata_bytes])
        uploads = tuple(_iter_uploads(body, header.metadata_bytes))
        description, typical_error = metadata["description"], metadata["typical_error"]
        if len(uploads) != header.table_count:
            raise ValueError(f"it has {len(uploads)} tables instead of {header.table_count}")
        if compute_shape_checksum(description) != header.shape_checksum:
            raise ValueError("its description does not match the shape checksum")
        return LoadFile(
            description=description,
            uploads=uploads,
            title=sanitise_text(metadata["title"]),
            max_error=float(metadata["max_error"]),
            sampled=bool(header.flags & SAMPLED_FLAG),
            typical_error=None if typical_error is None else float(typical_error),
            notes=tuple(map(sanitise_text, metadata["notes"])),
            **_decode_delta_e(metadata),
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, struct.error) as error:
        raise ValueError(f"the load file is malformed: {error}") from None


def _decode_header(data: bytes) -> _Header:
    """Return the header at the start of `data`, or raise `ValueError`."""
    if not LOAD_FILE_MAGIC.startswith(data[: len(LOAD_FILE_MAGIC)]):
        raise ValueError("it is not a load file, or its first bytes are damaged")
    if len(data) < HEADER_BYTES:
        raise ValueError(
            f"the load file is truncated: it has {len(data)} of its header's {HEADER_BYTES} bytes"
        )
    (checksum,) = _CHECKSUM.unpack_from(data, _HEADER_FIELDS.size)
    if zlib.crc32(data[: _HEADER_FIELDS.size]) != checksum:
        raise ValueError("the load file is damaged: the checksum of its header does not match")
    header = _Header(*_HEADER_FIELDS.unpack_from(data))
    if header.format != LOAD_FILE_FORMAT:
        raise ValueError(
            f"the load file has format {header.format}, and this lutloom reads only format "
            f"{LOAD_FILE_FORMAT}; upgrade it"
        )
    return header


def _iter_uploads(body: bytes, offset: int) -> Iterator[TableUpload]:
    """Yield each table in `body` from `offset` on. Raise `ValueError` if one is inconsistent."""
    while offset < len(body):
        first_index, entry_bytes, flags, size, digest = _TABLE_HEADER.unpack_from(body, offset)
        data = body[offset + _TABLE_HEADER.size :][:size]
        upload = TableUpload(
            first_index, entry_bytes, data, single_bank=bool(flags & SINGLE_BANK_FLAG)
        )
        if not (size and entry_bytes) or size % entry_bytes or upload.digest != digest:
            raise ValueError(f"the table at byte {HEADER_BYTES + offset} does not match its header")
        yield upload
        offset += _TABLE_HEADER.size + size


def read_load_file(path: PathLike) -> LoadFile:
    """Read and verify a load file, without a box.

    Parameters
    ----------
    path : path
        A file that `write_load_file` or `lutloom load --manifest` wrote.

    Returns
    -------
    LoadFile
        The look's title and its stated error.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged or truncated, or has a later format.
    """
    try:
        with Path(path).open("rb") as stream:
            return decode_load_file(stream.read(MAX_LOAD_FILE_BYTES))
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
