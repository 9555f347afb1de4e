"""Collects the operations of feed-forward logic into a graph, and estimates their resources."""

import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from amaranth import Cat, Module, Mux, Signal, Value

from . import delays
from .cells import Cells, MemoryReadPort, add_generic_memory
from .delays import OperationDelay
from .fabric import MAX_LUT_TABLE_DEPTH, Fabric, Resources
from .fixed_point import Span, ceil_div
from .schedule import ScheduleConstraint
from .table import Table
from .wire import PipelineNode, Wire

LUT_ENTRIES = 16  # the depth of a one-bit table in a four-input LUT
MAX_MUX_INPUTS = 5  # a larger multiplexer becomes a tree of four-input ones
ONE_LUT_DELAY = delays.estimate_lut_delay()


class NodeSignals(NamedTuple):
    """A node's unique `name`, its operand values in the cycle in which it starts, and its result
    signal.
    """

    name: str
    operands: list[Value]
    result: Signal


class Pipeline:
    """A graph of logic, tables and multipliers. A `Circuit` later assigns its operations to cycles.

    Nothing is elaborated here, so the compiler also uses it to estimate a candidate's area cost.
    Reads of equal tables, from any channel or lane, share the ports of one memory.
    """

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self.nodes: list[PipelineNode] = []
        self.constraints: list[ScheduleConstraint] = []  # in addition to the data dependencies
        self._lut_count = 0
        self._estimated_ffs = 0
        self._delayed_wires: dict[Wire, Wire] = {}
        self._multiplier_nodes: list[PipelineNode] = []
        self._earlier_multiplier_count = 0  # used by the preceding stages
        self._bram_tables: dict[bytes, Table] = {}
        self._lut_reads: list[tuple[Table, PipelineNode]] = []
        self._bram_reads: dict[tuple[bytes, range], list[PipelineNode]] = defaultdict(list)

    def _add_node(
        self,
        name: str,
        span: Span,
        delay: OperationDelay,
        *operands: Wire,
        logic: Callable[..., Value] | None = None,
        low_zero_bits: int = 0,
    ) -> tuple[PipelineNode, Wire]:
        """Add a node that reads `operands`, and return it with the wire for its result."""
        self.nodes.append(
            node := PipelineNode(name, span, delay, tuple(self.align_wires(operands)), logic)
        )
        depth = max(wire.depth for wire in operands) + delay.latency_cycles
        if delay.clock_to_out_ns is None:
            depth += 1
            self._estimated_ffs += span.bits - low_zero_bits
        return node, Wire.from_node(node, depth, low_zero_bits)

    def add_logic(
        self,
        name: str,
        span: Span,
        logic: Callable[..., Value],
        *operands: Wire,
        delay: OperationDelay = ONE_LUT_DELAY,
        lut_count: float | None = None,
        low_zero_bits: int = 0,
    ) -> Wire:
        """Add an operation that computes `logic(*operands)`, and return its result, which must lie
        in `span`.

        `lut_count` defaults to one LUT per result bit. The lowest `low_zero_bits` bits of the
        result must be 0.
        """
        if span.low == span.high:
            return Wire.from_constant(span.low)
        self._lut_count += span.bits if lut_count is None else round(lut_count)
        return self._add_node(
            name, span, delay, *operands, logic=logic, low_zero_bits=low_zero_bits
        )[1]

    def add_flag(self, name: str, logic: Callable[[Value], Value], x: Wire) -> Wire:
        """Add the one-bit test `logic(x)` of a few bits, and return its result. It is too small to
        count in the resources.
        """
        self.nodes.append(node := PipelineNode(name, Span(0, 1), ONE_LUT_DELAY, (x,), logic))
        return Wire.from_node(node, x.depth)

    def delay_to_depth(self, wire: Wire, depth: int) -> Wire:
        """Return `wire` delayed to the pipeline depth `depth`, and add its flip-flops to the
        resource estimate.

        They are counted once, however many fields are later extracted from the result.
        """
        while not wire.is_constant and wire.depth < depth:
            if wire not in self._delayed_wires:
                self._delayed_wires[wire] = Wire(
                    wire.bit_factory, wire.span, wire.depth + 1, wire.low_zero_bits
                )
                self._estimated_ffs += wire.span.bits - wire.low_zero_bits
            wire = self._delayed_wires[wire]
        return wire

    def align_wires(self, wires: Sequence[Wire]) -> list[Wire]:
        """Return `wires`, each delayed to the depth of the deepest."""
        depth = max(wire.depth for wire in wires)
        return [self.delay_to_depth(wire, depth) for wire in wires]

    def begin_stage(self, fabric: Fabric) -> None:
        """Start another stage in this pipeline, with the cost weights and the multiplier limit of
        `fabric`.
        """
        self.fabric, self._earlier_multiplier_count = fabric, len(self._multiplier_nodes)

    @property
    def has_free_multiplier(self) -> bool:
        """Return whether the current stage uses fewer than `fabric.max_stage_multipliers`
        multipliers.
        """
        return (
            len(self._multiplier_nodes) - self._earlier_multiplier_count
            < self.fabric.max_stage_multipliers
        )

    def add_multiplier(self, a: Wire, b: Wire) -> Wire:
        """Add one hard multiplier, and return `a * b`. The operands must fit the multiplier."""
        node, product = self._add_node(
            "product", compute_product_span(a.span, b.span), delays.MULTIPLIER_DELAY, a, b
        )
        self._multiplier_nodes.append(node)
        return product

    def add_mux(
        self, index: Wire, choices: Sequence[Wire], name: str = "selected", long_route: bool = False
    ) -> Wire:
        """Add a multiplexer, and return `choices[index]`. An `index` past the end selects an
        arbitrary choice.

        `long_route` allows for the routing delay between choices that lie far apart on the device.
        """
        if index.is_constant or len(choices) == 1:
            return choices[min(index.span.low, len(choices) - 1)]
        if len(choices) > MAX_MUX_INPUTS:
            low_index = index.take_low_bits(2)
            groups = [
                self.add_mux(low_index, choices[start : start + 4])
                for start in range(0, len(choices), 4)
            ]
            return self.add_mux(index >> 2, groups, name)
        span = Span(min(c.span.low for c in choices), max(c.span.high for c in choices))
        lut_count = span.bits * sum(not choice.is_constant for choice in choices) / 2
        delay = delays.estimate_mux_delay(len(choices), span.bits)
        if long_route:
            delay = replace(
                delay, logic_ns=delay.logic_ns + delays.BRAM_ROW_ROUTING_NS - delays.LUT_NS
            )
        return self.add_logic(
            name, span, _build_mux_tree, index, *choices, delay=delay, lut_count=lut_count
        )

    def read_table(self, table: Table, address: Wire) -> list[Wire]:
        """Return a wire for each column of `table` at `address`. An `address` past the end reads an
        arbitrary word.
        """
        if not table.width:
            return [Wire.from_constant(span.low) for span in table.spans]
        word = self._read_word(table, address)
        starts = accumulate(table.widths[:-1], initial=0)
        return [
            word.extract_field(start, span) for start, span in zip(starts, table.spans, strict=True)
        ]

    def read_scalar(self, table: Table) -> Wire:
        """Return a wire for the single entry of `table`."""
        return Wire.from_constant(table.columns.item())

    def _read_word(self, table: Table, address: Wire) -> Wire:
        """Return the whole word of `table` at `address`, from LUTs if the table is shallow and
        otherwise from block RAM.
        """
        span = Span.from_width(table.width)
        if table.depth <= MAX_LUT_TABLE_DEPTH:
            luts_per_bit = ceil_div(table.depth, LUT_ENTRIES)
            delay = delays.estimate_mux_delay(2 * luts_per_bit, table.width * luts_per_bit)
            node, word = self._add_node("word", span, delay, address)
            self._lut_reads.append((table, node))
            if table.depth > 2:
                self._lut_count += table.width * luts_per_bit
            return word
        self._bram_tables[table.digest] = table
        word, reads = self._read_bram_rows(
            self.fabric.split_into_rows(table.depth, table.width), span, address
        )
        for row, node in reads:
            self._bram_reads[table.digest, row].append(node)
        return word

    def _read_bram_rows(
        self, rows: Sequence[range], span: Span, address: Wire, shared_rows: Collection[range] = ()
    ) -> tuple[Wire, list[tuple[range, PipelineNode]]]:
        """Add a read of a block RAM memory. Return the word, and each of `rows` with its read node.

        A row is the range of addresses that it holds, with a step of 1 or 2. The rows can lie far
        apart, so the address and the word are passed along a chain from row to row. A read of one
        of `shared_rows` takes an extra cycle, in which a write can replace its address.
        """
        result, reads, row_bits = None, [], (rows[0].stop - 1).bit_length()
        for index, row in enumerate(rows):
            if index > 1 and not address.is_constant:  # the first two rows are read together
                _, address = self._add_node(
                    "address", address.span, delays.BRAM_ROW_HOP_DELAY, address, logic=Value.cast
                )
            step_bits = row.step - 1
            row_address = (address >> step_bits).take_low_bits(max(len(row) - 1, 1).bit_length())
            delay = delays.estimate_row_delay(self.fabric.count_brams(len(row), span.bits))
            if row in shared_rows:
                delay = replace(delay, latency_cycles=delay.latency_cycles + 1)
            node, word = self._add_node("word", span, delay, row_address)
            reads.append((row, node))
            if result is None:
                result = word if len(rows) > 1 else self.delay_to_depth(word, word.depth + 1)
            else:
                key = address >> row_bits
                if step_bits:
                    key = (key << 1).merge_low_bits(address.take_low_bits(1))
                row_key = ((row.start >> row_bits) << step_bits) | (row.start & step_bits)
                row_selected = self.add_logic("row", Span(0, 1), partial(operator.eq, row_key), key)
                result = self.add_mux(row_selected, [result, word], "word", long_route=True)
        assert result is not None
        return result, reads

    def _list_bram_rows(self) -> list[tuple[Table, range, list[PipelineNode]]]:
        """Return the table, address range and read nodes of each row of block RAM to build.

        A row is duplicated if it has more reads than ports.
        """
        port_count = self.fabric.bram_read_ports
        return [
            (self._bram_tables[digest], row, reads[start : start + port_count])
            for (digest, row), reads in self._bram_reads.items()
            for start in range(0, len(reads), port_count)
        ]

    @property
    def base_resources(self) -> Resources:
        """Return the resources that are independent of the clock frequency: all except the pipeline
        registers.
        """
        brams = sum(
            self.fabric.count_brams(len(row), table.width, single_read=len(reads) == 1)
            for table, row, reads in self._list_bram_rows()
        )
        return Resources(brams, len(self._multiplier_nodes), self._lut_count)

    @property
    def resources(self) -> Resources:
        """Return the resources as if every operation were registered, so that no area cost depends
        on the clock frequency.
        """
        return self.base_resources + Resources(ffs=self._estimated_ffs)

    def build_storage_and_blocks(
        self, m: Module, cells: Cells, node_signals: Mapping[PipelineNode, NodeSignals]
    ) -> None:
        """Add to `m` the hardware that drives each node without `logic`: the multipliers, memories
        and other state.
        """
        for name, (a, b), product in (node_signals[node] for node in self._multiplier_nodes):
            cells.add_multiplier(m, name, a, b, product)
        for table, node in self._lut_reads:
            name, (address,), word = node_signals[node]
            (data,) = add_generic_memory(
                m, name, table.bit_matrix, [address], style="logic", synchronous=False
            )
            m.d.comb += word.eq(data)
        contents_by_digest = {
            digest: table.bit_matrix for digest, table in self._bram_tables.items()
        }
        for index, (table, row, reads) in enumerate(self._list_bram_rows()):
            ports = [
                MemoryReadPort(node_signals[node].operands[0], node_signals[node].result)
                for node in reads
            ]
            cells.add_memory(
                m, f"memory{index}", contents_by_digest[table.digest][row.start : row.stop], ports
            )


def compute_product_span(a: Span, b: Span) -> Span:
    """Return the range of `x * y` for `x` in `a` and `y` in `b`."""
    corner_products = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    return Span(min(corner_products), max(corner_products))


def _build_mux_tree(index: Value, *choices: Value) -> Value:
    """Return `choices[index]` as a tree of two-input multiplexers, which never gives X for an
    `index` past the end.
    """
    level = list(choices)
    for bit in Cat(index):
        pairs = zip(level[::2], level[1::2], strict=False)
        unpaired = level[-1:] if len(level) % 2 else []
        level = [Mux(bit, odd, even) for even, odd in pairs] + unpaired
    return level[0]
