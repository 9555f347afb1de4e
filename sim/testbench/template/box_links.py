"""Reads load files, and sends their tables to a box over AXI4-Lite or the UART."""

import os
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cocotb.triggers import First, Timer, ValueChange

from .box_harness import MAX_COMMAND_COUNT
from .files import BENCH_DIRECTORY

VIDEO_PERIOD_PS = 10_000
STATUS_OPEN, STATUS_BUSY = 2, 4
CHECKSUM_OFFSET = 4092
COMMAND_TIMEOUT_CYCLES, BATCH_TIMEOUT_CYCLES = 200, 5000


class Upload(NamedTuple):
    """The entries of one table, from `first_index` on."""

    first_index: int
    entry_bytes: int
    data: bytes
    single_bank: bool = False
    digest: bytes = b""


def read_uploads(file_name: str) -> list[Upload]:
    """Return the tables in the load file `file_name`, by their numbers."""
    data = (BENCH_DIRECTORY / file_name).read_bytes()
    is_intact = len(data) >= 40 and zlib.crc32(data[:36]) == int.from_bytes(data[36:40], "little")
    assert is_intact, f"{file_name} is damaged"
    file_format, size, table_count, metadata_bytes, checksum = struct.unpack_from(
        "<8xII10xHII", data
    )
    assert file_format == 1, f"{file_name} is not of format 1"
    assert zlib.crc32(data[40:size]) == checksum, f"{file_name} is damaged"
    uploads, offset = [], 40 + metadata_bytes
    for _ in range(table_count):
        first_index, entry_bytes, flags, size, digest = struct.unpack_from("<HBBI8s", data, offset)
        offset += 16 + size
        entries = data[offset - size : offset]
        uploads.append(Upload(first_index, entry_bytes, entries, bool(flags & 1), digest))
    return uploads


class Link(ABC):
    """Runs commands on the harness's master. `slowest_period_ps` scales their timeouts."""

    def __init__(self, dut: Any, command_timeout_cycles: float) -> None:
        self.dut, self.command_timeout_cycles = dut, command_timeout_cycles
        self.slowest_period_ps, self.reply_offset = VIDEO_PERIOD_PS, 0

    async def run_commands(self, commands: list[int]) -> list[str]:
        """Run `commands`, and return the lines that the master has logged since the last call."""
        dut = self.dut
        for start in range(0, len(commands), MAX_COMMAND_COUNT):
            batch = commands[start : start + MAX_COMMAND_COUNT]
            Path("commands.hex").write_text("\n".join(map("{:x}".format, batch)) + "\n")
            dut.command_count.value, dut.start.value = len(batch), 1 - int(dut.finished.value)
            cycle_count = BATCH_TIMEOUT_CYCLES + round(len(batch) * self.command_timeout_cycles)
            timeout = Timer(cycle_count * self.slowest_period_ps, "ps")
            trigger = await First(ValueChange(dut.finished), timeout)
            assert trigger is not timeout, "the box does not answer on its control port"
        text = Path("replies.txt").read_text("latin-1")[self.reply_offset :]
        self.reply_offset += text.rfind("\n") + 1
        return text.split("\n")[:-1]

    @abstractmethod
    async def begin_load(self) -> None: ...

    @abstractmethod
    async def write_tables(self, uploads: Mapping[int, Upload]) -> None: ...

    @abstractmethod
    async def commit_load(self) -> None: ...

    @abstractmethod
    async def read_status(self) -> int: ...

    @abstractmethod
    async def read_checksum(self) -> int:
        """Return the CRC-32 of the active directory."""


class AxiLink(Link):
    """Accesses the AXI4-Lite registers."""

    CONTROL, SELECT, DATA, BYTE, IRQ_STATUS, IRQ_ENABLE = range(0, 24, 4)
    WINDOW = 0x4000

    def __init__(self, dut: Any) -> None:
        super().__init__(dut, COMMAND_TIMEOUT_CYCLES)

    async def run_accesses(self, commands: list[int]) -> list[int]:
        """Run `commands`, which must all succeed, and return the values that were read."""
        replies = await self.run_commands(commands)
        for reply in replies:
            assert not reply.strip("0123456789abcdef"), f"an AXI4-Lite access returned {reply}"
        return [int(reply, 16) for reply in replies]

    async def write_register(self, address: int, value: int) -> None:
        await self.run_accesses([(address << 32) | value])

    async def read_registers(self, *addresses: int) -> list[int]:
        return await self.run_accesses([(1 << 48) | (address << 32) for address in addresses])

    async def begin_load(self) -> None:
        await self.write_register(self.CONTROL, 1)

    async def write_tables(self, uploads: Mapping[int, Upload]) -> None:
        commands = []
        for number, (first_index, _, data, *_) in uploads.items():
            word_count = len(data) // 4
            commands.append((self.SELECT << 32) | (number << 16) | first_index)
            commands += [(self.DATA << 32) | x for x in struct.unpack_from(f"<{word_count}I", data)]
            commands += [(self.BYTE << 32) | x for x in data[4 * word_count :]]
        await self.run_accesses(commands)

    async def commit_load(self) -> None:
        await self.write_register(self.CONTROL, 2)

    async def read_status(self) -> int:
        return (await self.read_registers(self.CONTROL))[0]

    async def read_checksum(self) -> int:
        addresses = (self.WINDOW + 4 * (CHECKSUM_OFFSET + k) for k in range(4))
        return int.from_bytes(bytes(await self.read_registers(*addresses)), "little")


def append_crc(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4, "little")


def encode_cobs(data: bytes) -> bytes:
    """Return `data` in consistent overhead byte stuffing."""
    blocks = []
    for run in data.split(b"\0"):
        for start in range(0, len(run) + 1, 254):
            blocks.append(bytes([len(block := run[start : start + 254]) + 1]) + block)
    return b"".join(blocks)


class UartLink(Link):
    """Exchanges packets over the UART. With `has_backdoor`, most writes bypass its receiver."""

    READ, BEGIN, WRITE, COMMIT = range(1, 5)
    BACKDOOR_FLAG, AWAIT_REPLY_FLAG = 1 << 8, 1 << 9
    MAX_PAYLOAD_BYTES = 0xFFFF
    # A write's reply has 19 bytes, with short pauses between them.
    REPLY_WAIT_BITS = 240

    def __init__(self, dut: Any, cycles_per_bit: float, has_backdoor: bool) -> None:
        super().__init__(dut, 50 * cycles_per_bit)
        self.has_backdoor = has_backdoor and os.environ.get("FULL_UART", "0") == "0"
        self.sequence = 0
        self.write_reply_ps = round(self.REPLY_WAIT_BITS * cycles_per_bit) * VIDEO_PERIOD_PS

    def encode_request(
        self, command: int, table: int = 0, address: int = 0, count: int = 0, data: bytes = b""
    ) -> bytes:
        """Return a request with the next sequence number."""
        header = struct.pack(">BHBHH", command, self.sequence, table, address, count)
        self.sequence = (self.sequence + (command != self.READ)) & 0xFFFF
        return b"\0" + encode_cobs(append_crc(header) + (data and append_crc(data)))

    async def send_request(self, command: int, address: int = 0, count: int = 0) -> bytes:
        """Send a request through the pins, and return the status and the data of its reply."""
        *first_bytes, last_byte = self.encode_request(command, 0, address, count)
        lines = await self.run_commands([*first_bytes, last_byte | self.AWAIT_REPLY_FLAG])
        line = lines[-1]
        is_hexadecimal = len(line) == 2 * (9 + count) and not line.strip("0123456789abcdef")
        reply = bytes.fromhex(line) if is_hexadecimal else b""
        assert reply == append_crc(reply[:-4]), f"the reply {line!r} is damaged"
        assert reply[0] & 1, f"the box rejected command {command}, or a write before it: {line}"
        return reply[:1] + reply[5:-4]

    async def begin_load(self) -> None:
        await self.send_request(self.BEGIN)

    async def write_tables(self, uploads: Mapping[int, Upload]) -> None:
        """Send `uploads` without reading the replies. A lost write makes the commit fail."""
        commands: list[int] = []
        for number, (first_index, entry_bytes, data, *_) in uploads.items():
            # The first write is short, since it always goes through the pins.
            offset, step = 0, self.MAX_PAYLOAD_BYTES // entry_bytes * entry_bytes
            while payload := data[offset : offset + (step if commands else entry_bytes)]:
                address = first_index + offset // entry_bytes
                request = self.encode_request(self.WRITE, number, address, len(payload), payload)
                flag = self.BACKDOOR_FLAG if commands and self.has_backdoor else 0
                # A zero lets the receiver finish before the first byte that bypasses it.
                commands += [byte | flag for byte in request] if commands else [*request, 0]
                offset += len(payload)
        await self.run_commands(commands)
        # A reply that is due while another is being sent would be dropped.
        await Timer(self.write_reply_ps, "ps")

    async def commit_load(self) -> None:
        await self.send_request(self.COMMIT)

    async def read_status(self) -> int:
        return (await self.send_request(self.READ))[0]

    async def read_checksum(self) -> int:
        reply = await self.send_request(self.READ, CHECKSUM_OFFSET, 4)
        return int.from_bytes(reply[1:], "little")
