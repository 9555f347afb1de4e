"""Encodes the requests of the box's serial protocol, and parses its replies."""

import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cobs import cobs

from ..gen.box.contents import TableUpload
from ..hw.box.presets.layout import PresetCommand
from ..hw.box.serial import PacketCommand, ReplyStatus

SEQUENCE_MASK = 0xFFFF  # sequence numbers have 16 bits, and wrap
PAYLOAD_BYTES = 1024
REPLY_HEADER_BYTES, CRC_BYTES = 5, 4
MIN_PACKET_BYTES = 24  # requests are padded to this, so that the box has time to send each reply
_READ_COMMANDS = PacketCommand.READ, PresetCommand.READ_FLASH, PresetCommand.IDENTIFY_FLASH


def count_reply_characters(data_bytes: int) -> int:
    """Return the length of a reply with `data_bytes` bytes of data, including its line feed."""
    return 2 * (REPLY_HEADER_BYTES + data_bytes + CRC_BYTES) + 1


def _append_crc(data: bytes) -> bytes:
    """Return `data` followed by its little-endian CRC-32."""
    return data + struct.pack("<I", zlib.crc32(data))


def encode_packet(
    command: int,
    sequence: int,
    table: int = 0,
    address: int = 0,
    count: int = 0,
    data: bytes = b"",
) -> bytes:
    """Return a request as it is sent: zero delimiters, then the COBS-encoded header and `data`,
    each with its CRC.
    """
    header = struct.pack(">BHBHH", command, sequence & SEQUENCE_MASK, table, address, count)
    body = cobs.encode(_append_crc(header) + (_append_crc(data) if data else b""))
    return (b"\0" + body).rjust(MIN_PACKET_BYTES, b"\0")


def encode_writes(
    tables: Mapping[int, TableUpload], first_sequence: int
) -> list[tuple[bytes, int]]:
    """Return the WRITE packets for `tables`, numbered from `first_sequence`, each with the size of
    its payload.
    """
    writes = []
    for table_index, table in tables.items():
        payload_bytes = PAYLOAD_BYTES // table.entry_bytes * table.entry_bytes
        for offset in range(0, len(table.data), payload_bytes):
            payload = table.data[offset : offset + payload_bytes]
            address = table.first_index + offset // table.entry_bytes
            fields = first_sequence + len(writes), table_index, address, len(payload), payload
            writes.append((encode_packet(PacketCommand.WRITE, *fields), len(payload)))
    return writes


@dataclass(frozen=True)
class LinkReply:
    """The box's reply to the request numbered `sequence`. `expected_sequence` is the next number
    that it accepts.
    """

    status: ReplyStatus
    sequence: int
    expected_sequence: int
    data: bytes

    @classmethod
    def parse(cls, line: bytes) -> "LinkReply | None":
        """Return the reply in a `line` of hexadecimal digits, or None if the line or its CRC is
        invalid.
        """
        try:
            data = bytes.fromhex(line.decode("ascii"))
        except ValueError:
            return None
        if len(data) < REPLY_HEADER_BYTES + CRC_BYTES or _append_crc(data[:-CRC_BYTES]) != data:
            return None
        status, sequence, expected_sequence = struct.unpack(">BHH", data[:REPLY_HEADER_BYTES])
        return cls(
            ReplyStatus(status), sequence, expected_sequence, data[REPLY_HEADER_BYTES:-CRC_BYTES]
        )


class LinkRequest(NamedTuple):
    """A request that needs no particular sequence number."""

    command: int
    address: int = 0
    byte_count: int = 0
    table: int = 0
    payload: bytes = b""

    @property
    def reply_bytes(self) -> int:
        """The number of data bytes in the reply."""
        return self.byte_count if self.command in _READ_COMMANDS else 0


@dataclass(eq=False)
class RequestBatch:
    """Requests that were sent together as `data`, and the replies so far, by sequence number.

    `early_writes` are the packets for `early_tables` that have followed a BEGIN in this batch.
    """

    requests: dict[int, LinkRequest]
    data: bytes
    send_time_s: float
    replies: dict[int, LinkReply] = field(default_factory=dict)
    early_tables: dict[int, TableUpload] = field(default_factory=dict)
    early_writes: list[tuple[bytes, int]] = field(default_factory=list)

    def add_reply(self, reply: LinkReply) -> bool:
        """Record `reply` if it answers one of the requests. Return whether it does."""
        request = self.requests.get(reply.sequence)
        if request is None or len(reply.data) != request.reply_bytes:
            return False
        self.replies[reply.sequence] = reply
        return True

    def get_replies(self) -> list[LinkReply]:
        """Return the replies in the order of the requests, or [] while any is missing."""
        is_complete = len(self.replies) == len(self.requests)
        return [self.replies[sequence] for sequence in self.requests] if is_complete else []
