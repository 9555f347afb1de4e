"""The interface through which a peripheral of the box gets commands and replies over the UART."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..core.core import delay_signal
from .control import WINDOW_BITS

STATUS_BYTES = 16  # a peripheral's bytes of the window, at a multiple of this

# Directions are the link's. `start` follows the sampling of `ready` by up to three cycles.
PERIPHERAL_SIGNATURE = wiring.Signature(
    {
        "ready": In(1),  # a request is rejected, with no `start` and no data, unless this is high
        "start": Out(1),  # a pulse for each accepted request
        # The header's fields, which are valid from 8 cycles before `start` until 32 after it.
        "command": Out(8),
        "table": Out(8),
        "address": Out(16),
        "count": Out(16),
        # High from `start` until the payload has been received, or the reply's data have been sent.
        "active": Out(1),
        "push": Out(1),  # a pulse for each `byte` of a payload
        "byte": Out(8),  # held for at least 32 cycles
        "intact": Out(1),  # whether the payload's CRC matched, for 32 cycles after `active` falls
        "offset": Out(16),  # counts the reply's data bytes, from `address`
        "data": In(8),  # the byte at `offset`, due within one character time (at least 32 cycles)
        "pop": Out(1),  # a pulse after `data` was taken and `offset` has advanced
        "status": In(8 * STATUS_BYTES),  # readable in the window, the lowest byte first
    }
)

# Further replies to the last request, each as a sequence of bytes that an `end` item closes.
STREAM_SIGNATURE = wiring.Signature(
    {
        "valid": In(1),  # `end` and `byte` hold an item; it must fall in the cycle after `take`
        "end": In(1),
        "byte": In(8),
        "take": Out(1),  # a pulse after an item was taken
        "cancel": Out(1),  # a pulse when a packet starts; the link closes an open reply itself
    }
)


class Transfer(Enum):
    """The data that go with a peripheral's command."""

    NONE = auto()
    PAYLOAD = auto()  # `count` bytes and their CRC follow the header
    REPLY = auto()  # the reply has `count` bytes, at most 4,096


@dataclass(frozen=True, eq=False)
class Peripheral:
    """A peripheral's command codes, the offset of its status in the window, and its `port`.

    These commands ignore sequence numbers, and leave an open load as it is.
    """

    commands: Mapping[int, Transfer]
    status_offset: int
    port: Any


class PeripheralHub:
    """Connects the link's packet logic to `peripherals`, by the command in `header`.

    `byte` is the link's received byte, and `has_payload` is whether the header's count is above 0.
    The link drives every attribute but `is_command` and `accepted`, which hold a flag for each kind
    of `Transfer`: whether the header has such a command, and whether it can be accepted now.
    """

    def __init__(
        self,
        m: Module,
        peripherals: Sequence[Peripheral],
        header: Any,
        byte: Value,
        has_payload: Value,
    ) -> None:
        self.start, self.push, self.pop = Signal(), Signal(), Signal()
        self.receiving, self.intact = Signal(), Signal()
        self.sender_idle, self.reply_ends = Signal(), Signal()
        self.offset = Signal(16 if peripherals else WINDOW_BITS)
        self._peripherals, self._replying = peripherals, []
        matches: dict[Transfer, list[tuple[Value, Value]]] = {kind: [] for kind in Transfer}
        for peripheral in peripherals:
            port, replying, flags = peripheral.port, Signal(), {}
            for kind in Transfer:
                codes = [code for code, other in peripheral.commands.items() if other is kind]
                flags[kind] = delay_signal(m, header.command.matches(*codes), 1, "is_command")
                matches[kind].append((flags[kind], port.ready))
            receiving = self.receiving & flags[Transfer.PAYLOAD]
            with m.If(self.reply_ends):
                m.d.sync += replying.eq(0)
            with m.If(self.start & flags[Transfer.REPLY]):
                m.d.sync += replying.eq(1)
            self._replying.append(replying)
            m.d.sync += [
                port.start.eq(self.start & Cat(flags.values()).any()),
                port.push.eq(self.push & receiving),
                port.pop.eq(self.pop & replying),
                port.active.eq(receiving | replying | (self.start & flags[Transfer.REPLY])),
            ]
            for name in "command", "table", "address", "count":
                m.d.comb += getattr(port, name).eq(header[name])
            m.d.comb += [port.byte.eq(byte), port.offset.eq(self.offset)]
            m.d.comb += port.intact.eq(self.intact)

        # A reply is dropped while another is being sent, so a command for data is then rejected.
        conditions = {
            Transfer.NONE: Const(1),
            Transfer.PAYLOAD: has_payload,
            Transfer.REPLY: self.sender_idle,
        }
        self.is_command = {
            kind: Cat(flag for flag, _ in pairs).any() for kind, pairs in matches.items()
        }
        self.accepted = {
            kind: delay_signal(
                m, Cat(flag & ready for flag, ready in pairs).any() & conditions[kind], 1, "accepts"
            )
            if pairs
            else Const(0)
            for kind, pairs in matches.items()
        }

    def select_reply_data(self, m: Module, window_byte: Value) -> Value:
        """Return the reply's byte at `offset`: a peripheral's data or status, or `window_byte`."""
        selected_byte, index_bits = window_byte, STATUS_BYTES.bit_length() - 1
        for peripheral in self._peripherals:
            block_index = peripheral.status_offset >> index_bits
            in_status = self.offset[index_bits:WINDOW_BITS] == block_index
            status_byte = peripheral.port.status.word_select(self.offset[:index_bits], 8)
            selected_byte = Mux(
                delay_signal(m, in_status, 1, "in_status"),
                delay_signal(m, status_byte, 1, "status_byte"),
                selected_byte,
            )
        for peripheral, replying in zip(self._peripherals, self._replying, strict=True):
            selected_byte = Mux(replying, peripheral.port.data, selected_byte)
        return delay_signal(m, selected_byte, 1 if self._peripherals else 0, "reply_byte")
