"""Monitors the table bus, so that the directory never reports tables that were changed without
it.
"""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.wiring import In, Out

from ..core.core import delay_signal
from ..datapath.writable import TABLE_BUS
from .control import CHECKSUM_BYTES


class DirectoryValidator(wiring.Component):
    """Validates the directory, which is table `table_number` and has `size_bytes` bytes, at every
    look switch.

    A switch with no writes leaves both outputs unchanged. So does a reset, which also preserves the
    look.

    Members
    -------
    stale
        High if the active look's load wrote some data, but not the whole directory.
    checksum
        zlib's CRC-32 of the bytes that the load wrote to the directory. It is 0 after power-up.
    """

    bus: Any
    flip: Signal
    stale: Signal
    checksum: Signal

    def __init__(self, table_number: int, size_bytes: int) -> None:
        self._table_number, self._size_bytes = table_number, size_bytes
        outputs = {"stale": Out(1), "checksum": Out(8 * CHECKSUM_BYTES)}
        super().__init__({"bus": In(TABLE_BUS), "flip": In(1)} | outputs)

    def elaborate(self, platform: object) -> Module:
        m, bus = Module(), self.bus
        crc_unit: Any = CRC32_ISO_HDLC(8).create()
        m.submodules.crc_unit = crc_unit
        selected = delay_signal(m, bus.table == self._table_number, 1, "selected")
        forget = delay_signal(m, bus.forget, 1, "forget")
        m.d.sync += [crc_unit.valid.eq(selected & bus.push), crc_unit.data.eq(bus.byte)]
        m.d.comb += crc_unit.start.eq(forget)

        any_written, directory_complete, byte_count = (
            Signal(),
            Signal(),
            Signal(range(self._size_bytes + 1)),
        )
        with m.If(bus.push):
            m.d.sync += any_written.eq(1)
        with m.If(crc_unit.valid):
            m.d.sync += byte_count.eq(byte_count + 1)
        with m.If(byte_count == self._size_bytes):
            m.d.sync += directory_complete.eq(1)
        with m.If(forget):
            m.d.sync += [any_written.eq(0), directory_complete.eq(0), byte_count.eq(0)]

        # A reset in this same cycle cannot cancel the switch, and makes the directory stale.
        switched = delay_signal(m, self.flip & any_written, 1, "switched")
        result = Signal(1 + len(self.checksum), reset_less=True)
        with m.If(switched):
            m.d.sync += result[0].eq(~directory_complete)
            m.d.sync += result[1:].eq(crc_unit.crc)
        m.d.comb += [self.stale.eq(result[0]), self.checksum.eq(result[1:])]
        return m
