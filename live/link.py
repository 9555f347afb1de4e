"""Implements the host's side of the box's serial protocol."""

import math
import re
import secrets
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from time import monotonic
from typing import Protocol

from ..base.errors import LinkError
from ..base.option_names import format_option
from ..base.progress import AdvanceCallback
from ..gen.box.contents import TableUpload
from ..hw.box.control import CHECKSUM_BYTES, CHECKSUM_OFFSET
from ..hw.box.serial import PacketCommand, ReplyStatus
from .packets import (
    SEQUENCE_MASK,
    LinkReply,
    LinkRequest,
    RequestBatch,
    count_reply_characters,
    encode_packet,
    encode_writes,
)

# Limits on what is sent ahead of its acknowledgements, which hides the USB's latency.
WINDOW_PACKETS, WINDOW_BYTES = 128, 1 << 14
NONCE_STEP = 0x9E37  # 2**16 / golden ratio, so a nonce is far from recent sequence numbers
MAX_LINE_BYTES = 1 << 15
TIMEOUT_S = 1.0
# More than can be in flight, so a device that exceeds it is not a box.
MAX_REPLY_LINES = 2 * WINDOW_PACKETS
# An FTDI chip forwards data without waiting for its latency timer once it has a full USB transfer,
# which is at most 510 characters on Linux. The reply to a READ of this size is longer.
FLUSH_BYTES = 256
REPLY_TIME_MARGIN = 1.125  # the box's characters can take this much longer than the host's
BATCH_LIFETIME_S = 0.25  # a batch that was sent in advance is sent again if it is older
_REPLY_TEXT = re.compile(rb"[0-9a-f\n]*")
_READ_CHECKSUM = LinkRequest(PacketCommand.READ, CHECKSUM_OFFSET, CHECKSUM_BYTES)
_BEGIN_REQUESTS = (LinkRequest(PacketCommand.BEGIN), _READ_CHECKSUM)
_POLL_REQUESTS = (_READ_CHECKSUM,)
_FLUSH_REQUEST = LinkRequest(PacketCommand.READ, 0, FLUSH_BYTES)


class Link(ABC):
    """A transport over which a host reads a box's description and loads its tables."""

    committed = False  # whether a commit may have reached the box since the last `begin`
    early_tables: Mapping[int, TableUpload] = {}  # already written in the load that `begin` opened

    @abstractmethod
    def read(self, offset: int, byte_count: int) -> bytes:
        """Return `byte_count` bytes at `offset` in the window that holds the description and the
        directory.
        """

    def read_checksum(self) -> int:
        """Return the box's CRC-32 of its active directory."""
        return int.from_bytes(self.read(CHECKSUM_OFFSET, CHECKSUM_BYTES), "little")

    def prepare_begin(self) -> None:  # noqa: B027 (only a link with latency needs it)
        """Send the requests of the next `begin` now, without waiting for their replies."""

    def write_early(self, tables: Mapping[int, TableUpload]) -> None:  # noqa: B027 (as above)
        """Write `tables` in the load of `prepare_begin` without waiting, or else do nothing."""

    @abstractmethod
    def begin(self) -> int:
        """Start a load, and abort any earlier one that has not taken effect. Return the checksum of
        the directory that is then active.
        """

    @abstractmethod
    def commit(self, tables: Mapping[int, TableUpload], advance: AdvanceCallback) -> None:
        """Write `tables`, keyed by table index, and request the bank switch. Report the bytes
        written to `advance`. `tables` must include `early_tables`, which are not written again.
        """

    @abstractmethod
    def is_busy(self) -> bool:
        """Return whether a bank switch is pending."""

    def poll_switch(self) -> int | None:
        """Return None if a bank switch is pending, or else the checksum of the active directory."""
        return None if self.is_busy() else self.read_checksum()


class SerialStream(Protocol):
    """The subset of pyserial that a link needs. `read` may return fewer bytes after a timeout."""

    @property
    def in_waiting(self) -> int: ...

    def read(self, size: int, /) -> bytes: ...

    def write(self, data: bytes, /) -> int | None: ...


class SerialLink(Link):
    """A link over a serial `stream`, which fails once `retries` consecutive retries have failed.

    `timeout_s` is the timeout of the stream's `read`. Set `has_latency_timer` if the stream may
    hold back short replies. `bytes_sent` and `bytes_received` count the bytes on the wire.
    `last_batch` is the last batch, until anything else is sent.
    """

    def __init__(
        self,
        stream: SerialStream,
        name: str,
        retries: int = 5,
        timeout_s: float = TIMEOUT_S,
        has_latency_timer: bool = False,
    ) -> None:
        self._stream, self._name, self._has_latency_timer = stream, name, has_latency_timer
        self.retries, self.timeout_s = retries, timeout_s
        self._buffer = b""
        self._saw_invalid_data = False  # whether the last wait received anything but valid replies
        # Random, so that late replies to an earlier host are not taken for replies to this one.
        self._next_sequence = self._nonce = secrets.randbits(16)
        self.bytes_sent = self.bytes_received = 0
        self.last_batch: RequestBatch | None = None
        self._early_writes: list[tuple[bytes, int]] = []

    def read(self, offset: int, byte_count: int) -> bytes:
        return self._send_request(PacketCommand.READ, offset, byte_count).data

    def read_checksum(self) -> int:
        if batch := self._get_prepared_batch(_BEGIN_REQUESTS):
            return int.from_bytes(self._wait_for_replies(batch)[-1].data, "little")
        return super().read_checksum()

    def prepare_begin(self) -> None:
        self.send_batch(_BEGIN_REQUESTS)

    def write_early(self, tables: Mapping[int, TableUpload]) -> None:
        if not (batch := self._get_prepared_batch(_BEGIN_REQUESTS)):
            return
        tables = {index: x for index, x in tables.items() if batch.early_tables.get(index) != x}
        begin_sequence = next(iter(batch.requests))
        writes = encode_writes(tables, begin_sequence + 1 + len(batch.early_writes))
        sizes = [len(packet) for packet, _ in batch.early_writes + writes]
        if len(sizes) <= WINDOW_PACKETS and sum(sizes) <= WINDOW_BYTES:
            self._write(b"".join(packet for packet, _ in writes))
            self.last_batch = batch
            batch.early_writes += writes
            batch.early_tables |= tables

    def begin(self) -> int:
        # The box rejects the writes if a reset or another BEGIN has followed this one, so the
        # checksum remains valid however early the two requests were sent.
        self.committed = False
        batch = self._get_prepared_batch(_BEGIN_REQUESTS) or self.send_batch(_BEGIN_REQUESTS)
        begin_reply, checksum_reply = self._wait_for_replies(batch)
        was_resent, self.last_batch = self.last_batch is not batch, None
        self._next_sequence = begin_reply.expected_sequence
        self.early_tables = {} if was_resent else batch.early_tables
        self._early_writes = [] if was_resent else batch.early_writes
        # After a retry, the reply with the checksum may be older than the last BEGIN.
        return self.read_checksum() if was_resent else int.from_bytes(checksum_reply.data, "little")

    def is_busy(self) -> bool:
        return self.poll_switch() is None

    def poll_switch(self) -> int | None:
        batch = self._get_prepared_batch(_POLL_REQUESTS) or self.send_batch(_POLL_REQUESTS)
        self.last_batch = None
        (reply,) = self._wait_for_replies(batch)
        return None if ReplyStatus.BUSY in reply.status else int.from_bytes(reply.data, "little")

    def commit(self, tables: Mapping[int, TableUpload], advance: AdvanceCallback) -> None:
        first_sequence, early_writes = self._next_sequence, self._early_writes
        tables = {index: x for index, x in tables.items() if index not in self.early_tables}
        writes = early_writes + encode_writes(tables, first_sequence + len(early_writes))
        packets, payload_sizes = [packet for packet, _ in writes], [size for _, size in writes]
        packets.append(encode_packet(PacketCommand.COMMIT, first_sequence + len(packets)))
        # Go-back-N: after a lost packet, query how many the box accepted, and resend from there.
        acked_count, sent_count, failure_count = 0, len(early_writes), 0
        offsets = [0, *accumulate(map(len, packets))]
        self._nonce = first_sequence + len(packets)
        while acked_count < len(packets):
            window_end = bisect_right(offsets, offsets[acked_count] + WINDOW_BYTES) - 1
            if sent_count < (window_end := min(window_end, acked_count + WINDOW_PACKETS)):
                self.committed |= window_end == len(packets)
                self._write(b"".join(packets[sent_count:window_end]))
                sent_count = window_end
                if sent_count == len(packets):  # the first poll shares this round trip
                    self.send_batch(_POLL_REQUESTS)
            previous_acked_count = acked_count
            if self._wait_for_ack((first_sequence + acked_count) & SEQUENCE_MASK):
                acked_count, failure_count = acked_count + 1, 0
            else:
                acked_count = sent_count = self._query_accepted_count(
                    first_sequence, range(acked_count, sent_count + 1), len(packets)
                )
                failure_count = failure_count + 1 if acked_count == previous_acked_count else 1
                if failure_count > self.retries and acked_count < len(packets):
                    raise LinkError(
                        f"{self._name}: packet {acked_count + 1} of {len(packets)} was not "
                        f"acknowledged after {self.retries} retries; check the cable and "
                        f"{format_option('--baud')}"
                    )
            advance(sum(payload_sizes[previous_acked_count:acked_count]))

    def _wait_for_ack(self, sequence: int) -> bool:
        """Return whether the next reply without data, within one timeout, acknowledges the packet
        `sequence`.
        """
        reply = next((reply for reply in self._read_replies(1) if not (reply and reply.data)), None)
        return bool(reply and ReplyStatus.ACCEPTED in reply.status and reply.sequence == sequence)

    def _query_accepted_count(
        self, first_sequence: int, possible_counts: range, packet_count: int
    ) -> int:
        """Return how many of the `packet_count` packets from `first_sequence` the box has accepted.

        Raise LinkError if that is not in `possible_counts`, or if the load is open or closed when
        it should not be.
        """
        reply = self._send_request(PacketCommand.READ)
        accepted_count = (reply.expected_sequence - first_sequence) & SEQUENCE_MASK
        should_be_open = accepted_count != packet_count  # the last packet closes the load
        if (
            accepted_count not in possible_counts
            or (ReplyStatus.OPEN in reply.status) != should_be_open
        ):
            raise LinkError(f"{self._name}: the box was reset, or another host is loading it")
        return accepted_count

    def _send_request(
        self, command: PacketCommand, offset: int = 0, byte_count: int = 0
    ) -> LinkReply:
        """Send `command` with retries, and return its reply. Raise LinkError if there is none."""
        batch = self.send_batch([LinkRequest(command, offset, byte_count)], is_padded=False)
        self.last_batch = None
        return self._wait_for_replies(batch)[0]

    def try_requests(
        self, requests: Sequence[LinkRequest], gap_bytes: int
    ) -> list[LinkReply | None]:
        """Send `requests` once, with `gap_bytes` zeros after each payload. Return the reply to
        each, or None. Raise LinkError if the box does not answer a READ that follows them.
        """
        batch = self.send_batch(requests, gap_bytes=gap_bytes)
        self._wait_for_replies(self.send_batch([LinkRequest(PacketCommand.READ)]), batch)
        return [batch.replies.get(sequence) for sequence in batch.requests]

    def send_batch(
        self, requests: Sequence[LinkRequest], is_padded: bool = True, gap_bytes: int = 0
    ) -> RequestBatch:
        """Send `requests` in one write, and return without waiting for their replies.

        The box drops a reply that is due during another, so zeros follow each request for as long
        as its reply needs. Without `is_padded`, nothing at all follows the last request.
        """
        flush_requests = [_FLUSH_REQUEST] * (is_padded and self._has_latency_timer)
        sequences, data, padding = [], b"", b""
        for request in [*requests, *flush_requests]:
            self._nonce = (self._nonce + NONCE_STEP) & SEQUENCE_MASK
            sequences.append(self._nonce)
            fields = request.table, request.address, request.byte_count, request.payload
            data += padding + encode_packet(request.command, self._nonce, *fields)
            extra_count = count_reply_characters(request.reply_bytes) - count_reply_characters(0)
            padding = bytes(
                gap_bytes if request.payload else math.ceil(REPLY_TIME_MARGIN * extra_count)
            )
        batch = RequestBatch(
            dict(zip(sequences, requests, strict=False)), data + padding * is_padded, monotonic()
        )
        self._write(batch.data)
        self.last_batch = batch
        return batch

    def _get_prepared_batch(self, requests: tuple[LinkRequest, ...]) -> RequestBatch | None:
        """Return the last batch if it consists of `requests`, and is recent."""
        batch = self.last_batch
        if batch and tuple(batch.requests.values()) == requests:
            is_stale = monotonic() > batch.send_time_s + BATCH_LIFETIME_S
            return None if is_stale else batch
        return None

    def _wait_for_replies(
        self, batch: RequestBatch, earlier_batch: RequestBatch | None = None
    ) -> list[LinkReply]:
        """Return the replies to `batch`, with retries. Raise LinkError if one is missing.

        Every retry has the same sequence numbers, so a delayed reply is still accepted. Replies
        to `earlier_batch` are recorded too.
        """
        if replies := batch.get_replies():
            return replies
        saw_invalid_data = False
        for attempt in range(self.retries + 1):
            if attempt:
                self._write(batch.data)
            # A silent box may be slow, so each wait is longer. Invalid data means another device.
            for reply in self._read_replies(1 if saw_invalid_data else 1 + attempt):
                if reply and earlier_batch:
                    earlier_batch.add_reply(reply)
                if reply and batch.add_reply(reply) and (replies := batch.get_replies()):
                    return replies
            saw_invalid_data |= self._saw_invalid_data
        hint = (
            f"the port sends unrecognised data: check {format_option('--port')} and "
            f"{format_option('--baud')}"
            if saw_invalid_data
            else (
                f"check the cable, the bitstream and {format_option('--baud')}, or allow a longer "
                f"{format_option('--timeout')}"
            )
        )
        raise LinkError(f"{self._name}: no box answers; {hint}")

    def _read_replies(self, max_timeouts: int) -> Iterator[LinkReply | None]:
        """Yield each reply, or None for an invalid line, until `max_timeouts` consecutive reads
        time out.

        Valid replies may arrive at any rate. After invalid data, reading ends within one more
        timeout.
        """
        self._saw_invalid_data, timeout_count, line_count, deadline = False, 0, 0, math.inf

        def mark_invalid_data() -> None:
            nonlocal deadline
            self._saw_invalid_data, deadline = True, min(deadline, monotonic() + self.timeout_s)

        while True:
            chunk = (
                b"" if b"\n" in self._buffer else self._stream.read(self._stream.in_waiting or 1)
            )
            self.bytes_received += len(chunk)
            self._buffer += chunk
            if len(self._buffer) > MAX_LINE_BYTES or not _REPLY_TEXT.fullmatch(chunk):
                self._buffer = self._buffer[-MAX_LINE_BYTES:]
                mark_invalid_data()
            timeout_count = 0 if chunk or b"\n" in self._buffer else timeout_count + 1
            while b"\n" in self._buffer:
                line, _, self._buffer = self._buffer.partition(b"\n")
                line_count += 1
                if not (reply := LinkReply.parse(line)) or line_count > MAX_REPLY_LINES:
                    mark_invalid_data()
                yield reply
            if timeout_count >= max_timeouts or monotonic() > deadline:
                if not _REPLY_TEXT.fullmatch(self._buffer):  # it would corrupt the next line
                    self._buffer = b""
                return

    def receive_replies(self, blocking: bool) -> list[LinkReply | None]:
        """Return the replies that have arrived, with None for each invalid line. With `blocking`,
        first wait up to one timeout for a byte.
        """
        while byte_count := self._stream.in_waiting or int(blocking):
            chunk, blocking = self._stream.read(byte_count), False
            self.bytes_received += len(chunk)
            self._buffer += chunk
            if len(self._buffer) > MAX_LINE_BYTES:
                break
        *lines, self._buffer = self._buffer.split(b"\n")
        if len(self._buffer) > MAX_LINE_BYTES:
            lines, self._buffer = [*lines, self._buffer], b""
        return [LinkReply.parse(line) for line in lines]

    def _write(self, data: bytes) -> None:
        self.last_batch = None
        self._stream.write(data)
        self.bytes_sent += len(data)
