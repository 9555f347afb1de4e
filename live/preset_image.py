"""Encodes a preset as it is stored in a box's flash, and decodes its header.

docs/protocol.md specifies the format.
"""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

from ..gen.box.contents import TableUpload, encode_directory
from ..hw.box.control import BYPASS_TABLE
from ..hw.box.presets.layout import (
    HEADER_KIND,
    LAYOUT_FORMAT,
    MAX_PRESET_NUMBER,
    SECTOR_BYTES,
    RecordFlag,
)
from ..hw.datapath.fixed_point import ceil_div

MAGIC = b"lutloom:"
MAX_HEADER_BYTES = 1024
RECORD_DATA_BYTES = 1 << 14
CRC_BYTES = 4
_RECORD_FIELDS = struct.Struct(">BBHH")  # flags, table, address, count
PREFIX_BYTES = _RECORD_FIELDS.size + len(MAGIC)
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class PresetHeader:
    """What a preset's first record says about it. The field names are the keys of its JSON.

    `sectors` is the number of sectors that it reserves, and `checksum` is the CRC-32 of its
    directory.
    """

    number: int
    name: str
    shape: str
    shape_id: int
    sectors: int
    checksum: int


def compute_record_crc(data: bytes, shape_id: int) -> bytes:
    """Return the big-endian CRC-32/MPEG-2 of `data`, with `shape_id` as its initial value."""
    # zlib's CRC has the same polynomial, but is reflected and inverted.
    initial = int.from_bytes(shape_id.to_bytes(CRC_BYTES).translate(_REVERSED_BITS), "little")
    crc = zlib.crc32(data.translate(_REVERSED_BITS), initial ^ 0xFFFFFFFF) ^ 0xFFFFFFFF
    return crc.to_bytes(CRC_BYTES, "little").translate(_REVERSED_BITS)


def count_reserved_sectors(uploads: Sequence[TableUpload]) -> int:
    """Return the sectors that a preset of `uploads` would take if all its tables were complete.

    Presets of one shape thus reserve equal spaces, so replacing them does not fragment the flash.
    """
    sizes = [upload.first_index * upload.entry_bytes + len(upload.data) for upload in uploads]
    sizes.append(len(encode_directory(uploads)))
    record_count = 4 + sum(2 + size // RECORD_DATA_BYTES for size in sizes)
    overhead_bytes = MAX_HEADER_BYTES + record_count * (_RECORD_FIELDS.size + CRC_BYTES)
    return ceil_div(sum(sizes) + overhead_bytes, SECTOR_BYTES)


def encode_preset(header: PresetHeader, uploads: Sequence[TableUpload]) -> bytes:
    """Return the records of the preset with `header`, which load `uploads` and their directory."""
    image = bytearray()
    for flags, table, address, data in _iter_records(header, uploads):
        record = _RECORD_FIELDS.pack(flags, table, address, len(data)) + data
        image += record + compute_record_crc(record, header.shape_id)
    return bytes(image)


def _iter_records(
    header: PresetHeader, uploads: Sequence[TableUpload]
) -> Iterator[tuple[int, int, int, bytes]]:
    """Yield the flags, table, address and data of each record of a preset."""
    text = json.dumps(asdict(header), ensure_ascii=False, separators=(",", ":"))
    yield HEADER_KIND, header.number, LAYOUT_FORMAT, MAGIC + text.encode()
    if any(upload.single_bank for upload in uploads):
        yield RecordFlag.WRITE | RecordFlag.COMMIT, BYPASS_TABLE, 0, b"\1"
        yield RecordFlag.BEGIN, 0, 0, b""
    for table, upload in enumerate([*uploads, TableUpload(0, 1, encode_directory(uploads))]):
        record_bytes = RECORD_DATA_BYTES // upload.entry_bytes * upload.entry_bytes
        for offset in range(0, len(upload.data), record_bytes):
            address = upload.first_index + offset // upload.entry_bytes
            yield RecordFlag.WRITE, table, address, upload.data[offset : offset + record_bytes]
    yield RecordFlag.COMMIT | RecordFlag.LAST, 0, 0, b""


def measure_header(prefix: bytes) -> int:
    """Return the bytes to read for the header that starts with `prefix`, or 0 if it is no header.

    Either the fields or the magic identify a header, so a damaged one can still be reported.
    """
    flags, number, layout_format, count = _RECORD_FIELDS.unpack_from(prefix)
    has_fields = (flags, layout_format) == (HEADER_KIND, LAYOUT_FORMAT)
    if prefix.endswith(MAGIC) or (has_fields and 1 <= number <= MAX_PRESET_NUMBER):
        return min(max(_RECORD_FIELDS.size + count + CRC_BYTES, PREFIX_BYTES), MAX_HEADER_BYTES)
    return 0


def decode_header(record: bytes) -> tuple[PresetHeader, int | None]:
    """Return the header in `record` and its format number, which is None if it is damaged.

    Of a damaged header, only the preset's number is kept, which is 0 if that too is unreadable.
    """
    _, number, layout_format, _ = _RECORD_FIELDS.unpack_from(record)
    try:
        fields = json.loads(record[PREFIX_BYTES:-CRC_BYTES])
        header = PresetHeader(**{key: fields[key] for key in PresetHeader.__annotations__})
        if compute_record_crc(record[:-CRC_BYTES], header.shape_id) == record[-CRC_BYTES:]:
            return header, layout_format
        # If the fields are what is damaged, the JSON has the right number.
        count = len(record) - _RECORD_FIELDS.size - CRC_BYTES
        repaired = _RECORD_FIELDS.pack(HEADER_KIND, header.number, LAYOUT_FORMAT, count)
        repaired += record[_RECORD_FIELDS.size : -CRC_BYTES]
        if compute_record_crc(repaired, header.shape_id) == record[-CRC_BYTES:]:
            return header, None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, struct.error):
        pass
    return PresetHeader(number if number <= MAX_PRESET_NUMBER else 0, "", "", 0, 1, 0), None
