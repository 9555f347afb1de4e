"""The box's side of the serial protocol, which docs/protocol.md defines."""

from collections.abc import Mapping
from enum import IntEnum, IntFlag
from typing import Any, ClassVar

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.wiring import In, Out

from ..core.core import delay_signal
from ..video.timers import build_timeout
from .control import REQUEST_SIGNATURE, WINDOW_BITS
from .peripheral import PERIPHERAL_SIGNATURE, STREAM_SIGNATURE, Peripheral, PeripheralHub, Transfer
from .uart import build_uart_receiver, build_uart_transmitter

# The first byte on the wire is the highest.
HEADER_LAYOUT = data.StructLayout(
    {"count": 16, "address": 16, "table": 8, "sequence": 16, "command": 8}
)
CRC_BYTES = 4
PAYLOAD_TIMEOUT_BITS = 1 << 17  # in bit periods of the UART: 44 ms at the default rate
_REPLY_HEADER_BYTES = 5  # the status, the request's sequence number and the next expected one


class PacketCommand(IntEnum):
    """The values of the `command` field of a packet's header."""

    READ = 1
    BEGIN = 2
    WRITE = 3
    COMMIT = 4
    GRAB = 8


class ReplyStatus(IntFlag):
    """The flags in the status byte of a reply."""

    ACCEPTED = 1
    OPEN = 2
    BUSY = 4


class UartPort(wiring.Component):
    """Converts packets from a UART into `requests` to the controller, and replies to them.

    A payload is written directly to the inactive banks, before its checksum is known. That is safe
    because the header has its own checksum, and because a payload with a bad checksum blocks the
    sequence number, and therefore the commit, until it has been sent again.
    """

    uart_rx: Signal
    uart_tx: Signal
    requests: Any

    PORTS: ClassVar = {"uart_rx": In(1, init=1), "uart_tx": Out(1, init=1)}  # pyright: ignore

    def __init__(self, cycles_per_bit: float) -> None:
        self.cycles_per_bit = cycles_per_bit
        self._stream: Any = None
        self._peripherals: list[Peripheral] = []
        super().__init__(self.PORTS | {"requests": Out(REQUEST_SIGNATURE)})

    def add_peripheral(self, commands: Mapping[int, Transfer], status_offset: int) -> Any:
        """Return a new port of `PERIPHERAL_SIGNATURE`, which receives the requests whose codes are
        in `commands`. Its `status` is at `status_offset` in the window.

        Call this before the link is elaborated.
        """
        port = PERIPHERAL_SIGNATURE.create(path=(f"peripheral{len(self._peripherals)}",))
        self._peripherals.append(Peripheral(commands, status_offset, port))
        return port

    def add_stream(self) -> Any:
        """Return the link's one port of `STREAM_SIGNATURE`. Call this before it is elaborated."""
        self._stream = STREAM_SIGNATURE.create(path=("stream",))
        return self._stream

    def _connect_requests(self, m: Module) -> Any:
        """Return the port for the host's requests. A subclass can add its own logic to `m`."""
        return self.requests

    def elaborate(self, platform: object) -> Module:
        m = Module()
        requests = self._connect_requests(m)
        delimiter, strobe, byte = _build_cobs_decoder(
            m, *build_uart_receiver(m, self.uart_rx, self.cycles_per_bit)
        )
        m.submodules.crc_checker = crc_checker = _create_crc32()
        m.d.comb += [crc_checker.data.eq(byte), crc_checker.valid.eq(strobe)]
        crc_matches = delay_signal(m, crc_checker.match_detected, 1, "intact")

        header: Any = Signal(HEADER_LAYOUT, reset_less=True)
        # `bytes_remaining` counts down the current field.
        bytes_remaining, expected_sequence = Signal(16), Signal(16)
        accepted, start_reply, in_sequence = Signal(), Signal(), Signal()
        field_done = delay_signal(m, bytes_remaining == 0, 1, "done") & delay_signal(
            m, strobe, 4, "counted"
        )
        m.d.sync += in_sequence.eq(
            delay_signal(m, header.sequence == expected_sequence, 1, "sequence_matches")
            & requests.open
        )
        commands = {
            command: delay_signal(m, header.command == command, 1, command.name.lower())
            for command in PacketCommand
            if command != PacketCommand.GRAB  # a peripheral's
        }
        has_payload = delay_signal(m, header.count != 0, 1, "has_payload")
        hub = PeripheralHub(m, self._peripherals, header, byte, has_payload)
        pulses = (
            start_reply,
            hub.start,
            hub.push,
            requests.begin,
            requests.commit,
            requests.select,
            requests.push,
            crc_checker.start,
        )
        m.d.sync += [pulse.eq(0) for pulse in pulses]
        m.d.comb += [requests.table.eq(header.table), requests.address.eq(header.address)]
        m.d.comb += requests.byte.eq(byte)
        with m.If(strobe):
            m.d.sync += bytes_remaining.eq(bytes_remaining - 1)

        def expect_bytes(byte_count: Value | int, state: str) -> None:
            """Go to `state`, which receives the next `byte_count` bytes."""
            m.d.sync += bytes_remaining.eq(byte_count)
            m.next = state

        def finish_packet(success: Value, advance: Value) -> None:
            """Start a reply that reports `success`. If `advance` is high, also advance the expected
            sequence number.
            """
            m.d.sync += [start_reply.eq(1), accepted.eq(success)]
            with m.If(advance):
                m.d.sync += expected_sequence.eq(header.sequence + 1)
            m.next = "skip"

        def restart_on_delimiter() -> None:
            """Start a new packet on a delimiter. This overrides the state's earlier assignments."""
            with m.If(delimiter):
                m.d.sync += [crc_checker.start.eq(1), hub.receiving.eq(0)]
                expect_bytes(HEADER_LAYOUT.size // 8, "header")

        payload_timed_out = self._detect_payload_timeout(m, strobe | ~hub.receiving)

        def end_incomplete_payload() -> None:
            """Leave a payload on a delimiter, or on a timeout, which gets no reply."""
            with m.If(payload_timed_out):
                m.d.sync += hub.receiving.eq(0)
                m.next = "skip"
            restart_on_delimiter()

        with m.FSM():
            with m.State("skip"):
                restart_on_delimiter()
            with m.State("header"):
                with m.If(strobe):
                    m.d.sync += header.eq(Cat(byte, header))
                with m.If(field_done):
                    expect_bytes(CRC_BYTES, "header's checksum")
                restart_on_delimiter()
            with m.State("header's checksum"):
                with m.If(field_done):
                    m.next = "execute"
                restart_on_delimiter()
            with m.State("execute"):
                is_begin, is_commit = (
                    commands[PacketCommand.BEGIN],
                    commands[PacketCommand.COMMIT] & in_sequence,
                )
                with m.If(~crc_matches):
                    m.next = "skip"
                with m.Elif(commands[PacketCommand.WRITE] & in_sequence & has_payload):
                    m.d.sync += [requests.select.eq(1), crc_checker.start.eq(1)]
                    expect_bytes(header.count, "payload")
                with m.Elif(hub.accepted[Transfer.PAYLOAD]):
                    m.d.sync += [hub.start.eq(1), hub.receiving.eq(1), accepted.eq(0)]
                    m.d.sync += crc_checker.start.eq(1)
                    expect_bytes(header.count, "payload")
                with m.Else():
                    is_peripheral = hub.accepted[Transfer.NONE] | hub.accepted[Transfer.REPLY]
                    m.d.sync += [requests.begin.eq(is_begin), requests.commit.eq(is_commit)]
                    m.d.sync += hub.start.eq(is_peripheral)
                    finish_packet(
                        success=is_begin | is_commit | commands[PacketCommand.READ] | is_peripheral,
                        advance=is_begin | is_commit,
                    )
            with m.State("payload"):
                m.d.sync += requests.push.eq(strobe & ~hub.receiving)
                m.d.sync += hub.push.eq(strobe)
                with m.If(field_done):
                    expect_bytes(CRC_BYTES, "payload's checksum")
                end_incomplete_payload()
            with m.State("payload's checksum"):
                with m.If(field_done):
                    m.d.sync += hub.receiving.eq(0)
                    finish_packet(success=crc_matches, advance=crc_matches & ~hub.receiving)
                end_incomplete_payload()

        # The reply is delayed until the controller's flags reflect the request.
        reply_header = Cat(
            expected_sequence, header.sequence, accepted, requests.open, requests.busy
        )
        has_data = commands[PacketCommand.READ] | hub.is_command[Transfer.REPLY]
        byte_count = Mux(delay_signal(m, has_data & accepted, 1, "has_data"), header.count, 0)
        start = delay_signal(m, start_reply, 4, "answer")
        m.d.comb += [hub.intact.eq(accepted), requests.offset.eq(hub.offset)]
        if self._stream:
            m.d.sync += self._stream.cancel.eq(delimiter)
        self._build_reply_sender(m, start, reply_header, header.address, byte_count, hub)
        return m

    def _detect_payload_timeout(self, m: Module, restart: Value) -> Value:
        """Return a flag that is high once `restart` has been low for `PAYLOAD_TIMEOUT_BITS`.

        Without it, a host that is unplugged during a peripheral's payload would keep that
        peripheral busy until the next packet.
        """
        if not any(Transfer.PAYLOAD in each.commands.values() for each in self._peripherals):
            return Value.cast(0)
        cycle_count = round(PAYLOAD_TIMEOUT_BITS * self.cycles_per_bit)
        return build_timeout(
            m, cycle_count, delay_signal(m, restart, 1, "restart"), "payload_timer"
        )

    def _build_reply_sender(
        self,
        m: Module,
        start: Value,
        reply_header: Value,
        offset: Value,
        byte_count: Value,
        hub: PeripheralHub,
    ) -> None:
        """Add the reply logic. On `start`, it sends one line of hex: `reply_header`, `byte_count`
        bytes of the window or of a peripheral from `offset`, and a checksum. When it is idle, it
        sends the stream's bytes in the same way.
        """
        send, character = Signal(), Signal(8, reset_less=True)
        reply_data = hub.select_reply_data(m, self.requests.data)
        busy = build_uart_transmitter(m, self.uart_tx, send, character, self.cycles_per_bit)
        m.submodules.crc_generator = crc_generator = _create_crc32()
        queue_bits = 8 * _REPLY_HEADER_BYTES  # the highest byte goes first
        queue, queued_bytes = (
            Signal(queue_bits, reset_less=True),
            Signal(range(_REPLY_HEADER_BYTES + 1)),
        )
        unread_bytes, has_unread, crc_queued = Signal(WINDOW_BITS + 1), Signal(), Signal()
        byte, nibble = crc_generator.data, Signal(4, reset_less=True)
        m.d.sync += [
            send.eq(0),
            hub.pop.eq(0),
            hub.reply_ends.eq(0),
            crc_generator.valid.eq(0),
            crc_generator.start.eq(0),
            has_unread.eq(unread_bytes != 0),
        ]

        def send_character(code: Value | int, next_state: str) -> None:
            """Send the character `code` once the transmitter is idle, and then go to
            `next_state`.
            """
            with m.If(~busy & ~send):
                m.d.sync += [send.eq(1), character.eq(code)]
                m.next = next_state

        stream, streaming = self._stream, Signal()
        if stream:
            m.d.sync += stream.take.eq(0)
        digit = Mux(nibble < 10, nibble + ord("0"), nibble + (ord("a") - 10))
        with m.FSM():
            with m.State("idle"):
                m.d.sync += [queue.eq(reply_header), queued_bytes.eq(_REPLY_HEADER_BYTES)]
                m.d.sync += [crc_queued.eq(0), crc_generator.start.eq(1)]
                m.d.sync += [hub.offset.eq(offset), unread_bytes.eq(byte_count)]
                m.d.comb += hub.sender_idle.eq(1)
                with m.If(start):
                    m.next = "fetch"
                if stream:
                    with m.Elif(stream.valid):
                        m.d.sync += streaming.eq(1)
                        m.next = "fetch"
            with m.State("fetch"):
                with m.If(queued_bytes != 0):
                    m.d.sync += [
                        byte.eq(queue[-8:]),
                        queue.eq(queue << 8),
                        queued_bytes.eq(queued_bytes - 1),
                    ]
                    m.next = "split"
                if stream:
                    with m.Elif(streaming):
                        m.d.sync += [byte.eq(stream.byte), stream.take.eq(stream.valid)]
                        m.d.sync += streaming.eq(~(stream.valid & stream.end))
                        with m.If(stream.valid & ~stream.end):
                            m.next = "split"
                with m.Elif(has_unread):
                    m.d.sync += [byte.eq(reply_data), unread_bytes.eq(unread_bytes - 1)]
                    m.d.sync += [hub.offset.eq(hub.offset + 1), hub.pop.eq(1)]
                    m.next = "split"
                with m.Elif(~crc_queued):
                    crc_bytes = Cat(crc_generator.crc.word_select(k, 8) for k in (3, 2, 1, 0))
                    m.d.sync += [
                        queue[8:].eq(crc_bytes),
                        queued_bytes.eq(CRC_BYTES),
                        crc_queued.eq(1),
                        hub.reply_ends.eq(1),
                    ]
                with m.Else():
                    m.next = "newline"
            with m.State("split"):
                m.d.sync += [crc_generator.valid.eq(1), nibble.eq(byte[4:])]
                m.next = "high"
            with m.State("high"):
                send_character(digit, "between")
            with m.State("between"):
                m.d.sync += nibble.eq(byte[:4])
                m.next = "low"
            with m.State("low"):
                send_character(digit, "fetch")
            with m.State("newline"):
                send_character(ord("\n"), "idle")
        if stream:
            with m.If(stream.cancel):
                m.d.sync += streaming.eq(0)


def _create_crc32() -> Any:
    """Return a component that computes zlib's CRC-32, one byte at a time."""
    return CRC32_ISO_HDLC(8).create()


def _build_cobs_decoder(m: Module, received: Value, code: Value) -> tuple[Value, Value, Value]:
    """Add a decoder for consistent overhead byte stuffing (COBS), which takes the byte `code` on
    each pulse of `received`.

    Return a pulse for each packet delimiter, a pulse for each decoded byte, and that byte.
    """
    delimiter, strobe, byte = Signal(), Signal(), Signal(8, reset_less=True)
    block_remaining, zero_pending = Signal(8), Signal()
    is_zero, block_ends = (
        delay_signal(m, value == 0, 1, "zero") for value in (code, block_remaining)
    )
    m.d.sync += [delimiter.eq(0), strobe.eq(0)]
    with m.If(delay_signal(m, received, 1, "received", reset=True)):
        with m.If(is_zero):
            m.d.sync += [delimiter.eq(1), block_remaining.eq(0), zero_pending.eq(0)]
        with m.Elif(block_ends):
            m.d.sync += [strobe.eq(zero_pending), byte.eq(0), block_remaining.eq(code - 1)]
            m.d.sync += zero_pending.eq(code != 0xFF)
        with m.Else():
            m.d.sync += [strobe.eq(1), byte.eq(code), block_remaining.eq(block_remaining - 1)]
    return delimiter, strobe, byte
