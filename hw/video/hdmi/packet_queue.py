"""Passes packets, including their parity, from the receiver's clock to the transmitter's.

The two pixel clocks are locked, so the source's N and CTS values are also valid for the output.
"""

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from ..crossing import synchronise_counter
from .packets import PACKET_CYCLES, PACKET_SLICE
from .receiver import PACKET_STREAM

# Stereo at 48 kHz sends at most two per line, a field adds a few InfoFrames, and each line drains
# the queue.
QUEUE_DEPTH_PACKETS = 8

# `waiting` is high while a packet is queued, and `at` is the index of the slice to read from it.
PACKET_READ_PORT = wiring.Signature(
    {
        "waiting": Out(1),
        "at": In(range(PACKET_CYCLES)),
        "slice": Out(PACKET_SLICE.size),  # one cycle after its index
        "done": In(1),  # a pulse that advances to the next packet
    }
)


class PacketQueue(wiring.Component):
    """A FIFO of packets in LUT RAM. The writer never stalls, so it cannot deadlock.

    Members
    -------
    packets
        The received packets, in `source_domain`. Those marked `audio` or `vendor` are queued.
    enabled
        While it is low, and in a reset, packets are dropped.
    accepts_hdr
        Asynchronous. While it is high, the packets marked `hdr` are queued too.
    reader
        The read port, in `sync`.
    """

    packets: Any
    enabled: Signal
    accepts_hdr: Signal
    reader: Any

    def __init__(self, *, source_domain: str) -> None:
        self._source_domain = source_domain
        inputs = {"packets": In(PACKET_STREAM), "enabled": In(1), "accepts_hdr": In(1)}
        super().__init__(inputs | {"reader": Out(PACKET_READ_PORT)})

    def elaborate(self, platform: object) -> Module:
        m, packets, reader = Module(), self.packets, self.reader
        m.submodules.slots = memory = Memory(
            shape=PACKET_SLICE.size,
            depth=QUEUE_DEPTH_PACKETS * PACKET_CYCLES,
            init=[],
            attrs={"ram_style": "distributed"},
        )
        write_pointer, read_pointer = (
            Signal(range(QUEUE_DEPTH_PACKETS), name=name, reset_less=True)
            for name in ("write", "read")
        )
        write_port, read_port = (
            memory.write_port(domain=self._source_domain),
            memory.read_port(domain="comb"),
        )
        m.d.comb += [
            write_port.addr.eq(Cat(packets.at, write_pointer)),
            write_port.data.eq(packets.slice),
            write_port.en.eq(1),  # a packet that is not queued is overwritten by the next
            read_port.addr.eq(Cat(reader.at, read_pointer)),
        ]
        accepts_hdr, enabled = Signal(), Signal()
        m.submodules.hdr = FFSynchronizer(
            self.accepts_hdr, accepts_hdr, o_domain=self._source_domain
        )
        with m.If(packets.audio | packets.vendor | (packets.hdr & accepts_hdr)):
            m.d[self._source_domain] += write_pointer.eq(write_pointer + 1)
        synchronised_write_pointer = synchronise_counter(m, write_pointer, self._source_domain)
        m.d.sync += enabled.eq(self.enabled)
        m.d.sync += [
            reader.slice.eq(read_port.data),
            reader.waiting.eq(enabled & (synchronised_write_pointer != read_pointer)),
        ]
        with m.If(enabled):
            m.d.sync += read_pointer.eq(read_pointer + reader.done)
        with m.Else():
            m.d.sync += read_pointer.eq(synchronised_write_pointer)
        return m
