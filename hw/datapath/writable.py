"""A pipeline whose tables can be rewritten while pixels flow.

Each table has two banks, and writes go to the inactive one. A pulse that travels with one pixel
swaps the banks of the tables that were written. Every pixel therefore sees one complete look, and
an unchanged table never has to be sent. A table with `single_bank` is written in place instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import data

from . import delays
from .cells import Cells, MemoryReadPort, MemoryWritePort, add_generic_memory
from .delays import OperationDelay
from .fabric import MAX_LUT_TABLE_DEPTH, Fabric, Resources
from .fixed_point import Span, ceil_div
from .pipeline import LUT_ENTRIES, NodeSignals, Pipeline
from .table import BitMatrix, Table, to_words
from .wire import PipelineNode, Wire

BUS_ADDRESS_BITS = 16
TABLES_PER_BUS_REGISTER = 4  # the bus is a chain through the tables, registered at this interval

# Estimates of the logic that takes writes from the bus.
_TABLE_CONTROL_LUTS = 6
_TABLE_CONTROL_FFS = 12
_ROW_CONTROL_FFS = 14
_SHARED_PORT_LUTS = 10  # the address multiplexer

_LUT_COLUMN_BITS = 18  # of a deep table in LUT RAM; this limits the fanout of an address register

# An entry arrives one byte per `push`, highest byte first, and `last` marks its final byte.
# `table` and `address` are stable from two cycles before a byte until two cycles after it.
# `forget` discards the writes since the last bank swap.
TABLE_BUS = data.StructLayout(
    {"table": 8, "address": BUS_ADDRESS_BITS, "byte": 8, "push": 1, "last": 1, "forget": 1}
)


@dataclass
class _BankedTable:
    """A writable table, and the nodes that read it.

    Its banks form one memory of words, in which the bank is the lowest address bit.
    """

    table: Table
    # Selects the active bank; for a table of one entry, holds that entry.
    bank_node: PipelineNode
    bank_wire: Wire
    # For each lane, the words, the bits and the node of each read from LUT RAM.
    lut_reads: list[list[tuple[range, range, PipelineNode]]] = field(default_factory=list)
    # For each lane, the words and the node of each row of block RAM.
    bram_reads: list[list[tuple[range, PipelineNode]]] = field(default_factory=list)
    shared_rows: list[range] = field(default_factory=list)  # the rows that serve two lanes

    @property
    def bank_count(self) -> int:
        return 1 if self.table.single_bank else 2

    @property
    def word_count(self) -> int:
        return self.bank_count * self.table.depth

    def list_bram_copies(self) -> list[tuple[range, list[PipelineNode]]]:
        """Return the words and the read nodes of each row of block RAM to build."""
        copies = []
        for lane, reads in enumerate(self.bram_reads):
            for index, (row, node) in enumerate(reads):
                if row not in self.shared_rows:
                    copies.append((row, [node]))
                elif lane % 2 == 0:
                    copies.append((row, [x[index][1] for x in self.bram_reads[lane : lane + 2]]))
        return copies


class WritablePipeline(Pipeline):
    """A pipeline in which the tables in `table_numbers` are written through a bus.

    `table_numbers` gives each table's number on the bus. Each of those tables is read once by each
    of `lane_count` lanes. The input `flip` swaps the banks, and is high one cycle before the first
    pixel of the new look.
    """

    def __init__(
        self, fabric: Fabric, table_numbers: Mapping[Table, int], lane_count: int = 1
    ) -> None:
        super().__init__(fabric)
        self._table_numbers, self._lane_count = table_numbers, lane_count
        self._banked_tables: dict[Table, _BankedTable] = {}
        self.flip = Wire.create_input("in_flip", Span(0, 1))

    @cached_property
    def bus(self) -> tuple[Any, Any]:
        """Return the signals of the incoming bus, and of the outgoing bus for the next stage."""
        return Signal(TABLE_BUS, name="in_bus"), Signal(TABLE_BUS, name="out_bus")

    def read_scalar(self, table: Table) -> Wire:
        if table not in self._table_numbers:
            return super().read_scalar(table)
        return self._ensure_banked_table(table).bank_wire.extract_field(0, table.spans[0])

    def _ensure_banked_table(self, table: Table) -> _BankedTable:
        """Return the record of the writable `table`. The first call adds its bank register."""
        if table not in self._banked_tables:
            if table.depth == 1:
                delay = OperationDelay(delays.LUT_NS, latency_cycles=1, clock_to_out_ns=0)
                register = self._add_node("number", Span.from_width(table.width), delay, self.flip)
            else:
                delay = delays.estimate_register_delay(1)
                register = self._add_node("bank", Span(0, 1), delay, self.flip)
            self._banked_tables[table] = _BankedTable(table, *register)
        return self._banked_tables[table]

    def _read_word(self, table: Table, address: Wire) -> Wire:
        if table not in self._table_numbers:  # a constant table
            return super()._read_word(table, address)
        banked_table = self._ensure_banked_table(table)
        if table.depth == 1:
            return banked_table.bank_wire
        if not table.single_bank:
            address = (address << 1).merge_low_bits(banked_table.bank_wire)
        address = address.extract_field(0, Span(0, address.span.high))
        # With several lanes, each would fill a few percent of its own block RAMs.
        depth = table.depth if self._lane_count > 1 else banked_table.word_count
        if self.fabric.has_lut_ram and depth <= MAX_LUT_TABLE_DEPTH:
            return self._read_lut_ram(banked_table, address)
        rows, banked_table.shared_rows = self._split_banks_into_rows(banked_table)
        word, reads = self._read_bram_rows(
            rows, Span.from_width(table.width), address, banked_table.shared_rows
        )
        banked_table.bram_reads.append(reads)
        return word

    def _read_lut_ram(self, banked_table: _BankedTable, address: Wire) -> Wire:
        """Add one lane's copy of `banked_table` in LUT RAM, and return the word at `address`.

        A deep table is split into rows and columns. Each part is read in a cycle of its own, and so
        has its own address register.
        """
        word_count, width = banked_table.word_count, banked_table.table.width
        rows = _split_range(word_count, MAX_LUT_TABLE_DEPTH)
        row_bits, word, reads = (MAX_LUT_TABLE_DEPTH - 1).bit_length(), None, []
        for bits in _split_range(width, _LUT_COLUMN_BITS if len(rows) > 1 else width):
            parts = []
            for row in rows:
                luts_per_bit = ceil_div(len(row), LUT_ENTRIES)
                delay = delays.estimate_lut_ram_delay(luts_per_bit, len(bits))
                node, part = self._add_node(
                    "word", Span.from_width(len(bits)), delay, address.take_low_bits(row_bits)
                )
                self._lut_count += 2 * len(bits) * luts_per_bit
                reads.append((row, bits, node))
                parts.append(part)
            column = self.add_mux(address >> row_bits, parts, "word")
            word = column if word is None else (column << bits.start).merge_low_bits(word)
        self.constraints += [(a, b, 1) for (*_, a), (*_, b) in pairwise(reads)]
        banked_table.lut_reads.append(reads)
        assert word is not None
        return word

    def _split_banks_into_rows(self, banked_table: _BankedTable) -> tuple[list[range], list[range]]:
        """Return the words in each row of block RAM, and those rows that serve two lanes.

        A row that holds one bank is written only while no pixel needs it, so both its ports can
        read. A row that holds both banks needs a port for writing, so each lane has its own copy,
        which is still cheaper for a few entries.
        """
        fabric, table, bank_count = self.fabric, banked_table.table, banked_table.bank_count
        if self._lane_count == 1 or fabric.bram_read_ports == 1:
            return fabric.split_into_rows(
                banked_table.word_count, table.width, table.single_bank
            ), []
        rows, shared_rows, (max_depth, _) = [], [], fabric.bram_shapes[-1]
        for entries in fabric.split_into_rows(table.depth, table.width):
            words = range(bank_count * entries.start, bank_count * entries.stop)
            shared_brams = bank_count * fabric.count_brams(len(entries), table.width)
            if (
                len(words) <= max_depth
                and 2 * fabric.count_brams(len(words), table.width, True) <= shared_brams
            ):
                rows.append(words)
            else:
                banks = [range(words.start + k, words.stop, bank_count) for k in range(bank_count)]
                rows += banks
                shared_rows += banks
        return rows, shared_rows

    @property
    def base_resources(self) -> Resources:
        resources = super().base_resources
        for banked_table in self._banked_tables.values():
            width = banked_table.table.width
            # The incoming entry, and the active one at depth 1 or its copy for each further lane.
            register_count = 2 if banked_table.table.depth == 1 else len(banked_table.lut_reads)
            resources += Resources(
                luts=_TABLE_CONTROL_LUTS, ffs=max(register_count, 1) * width + _TABLE_CONTROL_FFS
            )
            for row, nodes in banked_table.list_bram_copies():
                brams = self.fabric.count_brams(len(row), width, single_read=len(nodes) == 1)
                resources += Resources(brams=brams, ffs=width + _ROW_CONTROL_FFS)
                if row in banked_table.shared_rows:
                    resources += Resources(luts=_SHARED_PORT_LUTS, ffs=2 * _SHARED_PORT_LUTS)
        return resources

    def build_storage_and_blocks(
        self, m: Module, cells: Cells, node_signals: Mapping[PipelineNode, NodeSignals]
    ) -> None:
        super().build_storage_and_blocks(m, cells, node_signals)
        bus, bus_out = self.bus
        for index, banked_table in enumerate(self._banked_tables.values()):
            if index % TABLES_PER_BUS_REGISTER == 0 or banked_table.bram_reads:
                bus = _add_register(m, "bus", bus)
            self._build_banked_table(m, cells, banked_table, bus, node_signals)
        m.d.comb += bus_out.eq(bus)

    def _build_banked_table(
        self,
        m: Module,
        cells: Cells,
        banked_table: _BankedTable,
        bus: Any,
        node_signals: Mapping[PipelineNode, NodeSignals],
    ) -> None:
        """Add to `m` the banks of `banked_table`, the logic that writes them from `bus`, and the
        bank swap.
        """
        table, table_number = banked_table.table, self._table_numbers[banked_table.table]
        _, (flip,), bank = node_signals[banked_table.bank_node]
        selected = _add_register(m, "selected", bus.table == table_number)
        entry = Signal(table.width, name="entry", reset_less=True)
        written = Signal(name="written", reset_less=True)
        # A byte remains on the bus after `push`, so the enable can be registered.
        with m.If(_add_register(m, "push", selected & bus.push)):
            m.d.sync += [entry.eq(Cat(bus.byte, entry)), written.eq(1)]
        with m.If(bus.forget | flip):
            m.d.sync += written.eq(0)
        swap, contents = flip & written, table.bit_matrix
        if table.depth == 1:
            active_entry = Signal(table.width, init=to_words(contents)[0], reset_less=True)
            with m.If(_add_register(m, "swap", swap)):
                m.d.sync += active_entry.eq(entry)
            m.d.comb += bank.eq(active_entry)
            return

        address = bus.address[: (table.depth - 1).bit_length()]
        if not table.single_bank:
            with m.If(swap):
                m.d.sync += bank.eq(~bank)
            # The inactive bank is initially zero.
            contents = np.stack([contents, np.zeros_like(contents)], 1).reshape(-1, table.width)
            address = Cat(~bank, address)
        entry_complete = _add_register(
            m, "complete", _add_register(m, "complete", selected & bus.push & bus.last)
        )
        write_port = MemoryWritePort(address, entry, entry_complete)
        if banked_table.lut_reads:
            _build_lut_rams(
                m, f"writable{table_number}", banked_table, contents, write_port, node_signals
            )
        else:
            _build_bram_rows(
                m, cells, f"memory{table_number}", banked_table, contents, write_port, node_signals
            )


def _build_lut_rams(
    m: Module,
    name: str,
    banked_table: _BankedTable,
    contents: BitMatrix,
    write_port: MemoryWritePort,
    node_signals: Mapping[PipelineNode, NodeSignals],
) -> None:
    """Add each lane's LUT RAM for `banked_table`. `write_port` passes from lane to lane."""
    address, entry, enable, _ = write_port
    row_bits, index = (MAX_LUT_TABLE_DEPTH - 1).bit_length(), 0
    for reads in banked_table.lut_reads:
        if len(banked_table.lut_reads) > 1:
            address = _add_register(m, "address", address)
            entry, enable = _add_register(m, "entry", entry), _add_register(m, "complete", enable)
        for row, bits, node in reads:
            _, read_address, result = node_signals[node]
            row_enable = enable & _match_row(address, row, row_bits)
            (word,) = add_generic_memory(
                m,
                f"{name}_{index}" if index else name,
                contents[row.start : row.stop, bits.start : bits.stop],
                read_address,
                MemoryWritePort(address, entry[bits.start : bits.stop], row_enable),
                "distributed",
                synchronous=False,
            )
            m.d.comb += result.eq(word)
            index += 1


def _build_bram_rows(
    m: Module,
    cells: Cells,
    name: str,
    banked_table: _BankedTable,
    contents: BitMatrix,
    write_port: MemoryWritePort,
    node_signals: Mapping[PipelineNode, NodeSignals],
) -> None:
    """Add the rows of block RAM for `banked_table`. `write_port` passes from row to row.

    Its data stay valid for four cycles after its enable, so they need one register less.
    """
    address, entry, entry_complete, _ = write_port
    copies = banked_table.list_bram_copies()
    row_bits = (copies[0][0].stop - 1).bit_length()
    for index, (row, nodes) in enumerate(copies):
        enable = _add_register(m, "enable", entry_complete & _match_row(address, row, row_bits))
        address = _add_register(m, "address", address)
        entry_complete = _add_register(m, "complete", entry_complete)
        entry = _add_register(m, "entry", entry) if index else entry
        row_address = address[row.step - 1 :]
        addresses = [node_signals[node].operands[0] for node in nodes]
        if row in banked_table.shared_rows:
            row_address = row_address[: max(len(row) - 1, 1).bit_length()]
            addresses[0] = Mux(enable, row_address, addresses[0])
            addresses = [_add_register(m, "port_address", x) for x in addresses]
            row_address, enable = addresses[0], _add_register(m, "enable", enable)
        read_ports = [
            MemoryReadPort(read_address, node_signals[node].result)
            for read_address, node in zip(addresses, nodes, strict=True)
        ]
        cells.add_memory(
            m,
            f"{name}_{index}",
            contents[row.start : row.stop : row.step],
            read_ports,
            MemoryWritePort(row_address, entry, enable, allow_folding=True),
        )


def _match_row(address: Value, row: range, row_bits: int) -> Value:
    """Return whether `address` selects `row`, in a memory whose rows each span `2**row_bits`
    addresses.
    """
    matches = (address >> row_bits) == (row.start >> row_bits)
    return matches & (address[0] == row.start % 2) if row.step > 1 else matches


def _split_range(count: int, max_length: int) -> list[range]:
    """Return `range(count)` in consecutive parts of up to `max_length`."""
    return [range(start, min(start + max_length, count)) for start in range(0, count, max_length)]


def _add_register(m: Module, name: str, value: Any) -> Any:
    """Return `value` delayed by one cycle, in a register called `name` that has no reset."""
    register = Signal.like(value, name=name, reset_less=True)
    m.d.sync += register.eq(value)
    return register
