"""Implements the host's side of the box's AXI4-Lite registers."""

import struct
from collections.abc import Callable, Mapping

from ..base.progress import AdvanceCallback
from ..gen.box.contents import TableUpload
from ..hw.box import axi
from .link import Link


class RegisterLink(Link):
    """A link over functions that `read` and `write` the 32-bit register at a byte offset."""

    def __init__(self, read: Callable[[int], int], write: Callable[[int, int], object]) -> None:
        self._read, self._write = read, write

    def read(self, offset: int, byte_count: int) -> bytes:
        return bytes(
            self._read(axi.WINDOW_BASE + 4 * (offset + k)) & 0xFF for k in range(byte_count)
        )

    def begin(self) -> int:
        self.committed = False
        self._write(axi.CONTROL_REGISTER, axi.CONTROL_BEGIN)
        return self.read_checksum()

    def is_busy(self) -> bool:
        return bool(self._read(axi.CONTROL_REGISTER) & axi.STATUS_BUSY)

    def commit(self, tables: Mapping[int, TableUpload], advance: AdvanceCallback) -> None:
        for table_index, table in tables.items():
            data = table.data
            aligned_bytes = len(data) - len(data) % 4
            self._write(axi.SELECT_REGISTER, (table_index << 16) | table.first_index)
            for (word,) in struct.iter_unpack("<I", data[:aligned_bytes]):
                self._write(axi.DATA_REGISTER, word)
            for byte in data[aligned_bytes:]:
                self._write(axi.BYTE_REGISTER, byte)
            advance(len(data))
        self.committed = True
        self._write(axi.CONTROL_REGISTER, axi.CONTROL_COMMIT)
