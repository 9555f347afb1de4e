"""Builds neighbourhood windows over a stream of lines that may pause in any cycle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from amaranth import Cat, Module, Mux, Value

from ..datapath import delays
from ..datapath.arithmetic import BIT_SPAN
from ..datapath.cells import Cells, MemoryReadPort, MemoryWritePort
from ..datapath.delays import OperationDelay
from ..datapath.fabric import Fabric, Resources
from ..datapath.fixed_point import Span
from ..datapath.pipeline import NodeSignals, Pipeline
from ..datapath.wire import PipelineNode, Wire

MAX_WRITE_BACK_CYCLES = 10  # from a word's read to its write; shorter than any line
_BRAM_WRITE_DELAY = OperationDelay(delays.BRAM_DELAY.logic_ns, clock_to_out_ns=0)


@dataclass(frozen=True)
class _LineBufferRow:
    """One block RAM row of a line buffer. Each word is read, modified, and written back a few
    cycles later.
    """

    depth: int
    read: PipelineNode
    write: PipelineNode


class FrameEdges(NamedTuple):
    """The incoming line's position relative to the frame's top and bottom, with one bit per line of
    radius.
    """

    top: Wire  # bit k: it is line k + 1
    past: Wire  # bit k: it is more than k lines past the last


class RasterPipeline(Pipeline):
    """A pipeline with shift registers and line buffers, which advance on each step.

    A step is a cycle in which `valid` is high. `line_start` marks the first step of a line, and a
    line has at most `max_line_steps` steps.
    """

    def __init__(self, fabric: Fabric, valid: Wire, line_start: Wire, max_line_steps: int) -> None:
        super().__init__(fabric)
        self._valid, self._line_start, self._max_line_steps = valid, line_start, max_line_steps
        self._history_nodes: list[PipelineNode] = []
        self._column_counters: list[PipelineNode] = []
        self._buffers: list[_LineBufferRow] = []

    def add_shift_register(self, wire: Wire, step_count: int) -> list[Wire]:
        """Return `wire`, followed by its values from 1 to `step_count` steps earlier."""
        wires, delay = [wire], delays.estimate_register_delay(wire.span.bits)
        for _ in range(step_count):
            node, earlier = self._add_node("earlier", wire.span, delay, self._valid, wires[-1])
            self._history_nodes.append(node)
            wires.append(earlier)
        return wires

    def add_line_buffers(self, sample: Sequence[Wire], edges: FrameEdges) -> list[list[Wire]]:
        """Return `sample` on the incoming line and on the lines above it, mirrored at the frame's
        top and bottom.

        `edges` has one bit per line of radius. A radius of r gives 2r + 1 lines, from 2r line
        buffers.
        """
        radius, span = edges.top.span.bits, sample[0].span
        assert all(wire.span == span for wire in sample)
        field_count = 2 * radius * len(sample)
        address, word_span = self._add_column_counter(), Span.from_width(field_count * span.bits)
        rows = self.fabric.split_into_rows(self._max_line_steps, word_span.bits)
        row_depth = self.fabric.choose_row_depth(self._max_line_steps, word_span.bits)
        row_addresses = [address.take_low_bits((len(row) - 1).bit_length() or 1) for row in rows]
        reads = [
            self._add_node("lines", word_span, delays.BRAM_DELAY, row_address)
            for row_address in row_addresses
        ]
        row_index = address >> (row_depth.bit_length() - 1)
        word = self.add_mux(row_index, [word for _, word in reads], "lines", long_route=True)
        stored = [word.extract_field(k * span.bits, span) for k in range(field_count)]
        windows = [
            self._mirror_at_edges([incoming, *stored[k :: len(sample)]], edges)
            for k, incoming in enumerate(sample)
        ]
        window = [list(line) for line in zip(*windows, strict=True)]

        write_data = [wire for line in window[:-1] for wire in line]
        for index, (row, row_address, (read, _)) in enumerate(
            zip(rows, row_addresses, reads, strict=True)
        ):
            enable = self.add_logic(
                "write",
                BIT_SPAN,
                lambda valid, selected_row, index=index: valid & (selected_row == index),
                self._valid,
                row_index,
            )
            write, _ = self._add_node(
                "written", BIT_SPAN, _BRAM_WRITE_DELAY, enable, row_address, *write_data
            )
            self.constraints.append((write, read, -MAX_WRITE_BACK_CYCLES))
            self._buffers.append(_LineBufferRow(len(row), read, write))
        return window

    def _add_column_counter(self) -> Wire:
        """Return the index of the current step within its line. Counting it where it is needed
        saves a delay line.
        """
        span = Span.from_width((self._max_line_steps - 1).bit_length())
        delay = delays.estimate_register_delay(span.bits, latency_cycles=1)
        node, column = self._add_node("column", span, delay, self._valid, self._line_start)
        self._column_counters.append(node)
        return column

    def _mirror_at_edges(self, lines: Sequence[Wire], edges: FrameEdges) -> list[Wire]:
        """Return the window `lines`, newest first, mirrored at the frame's top and bottom.

        Line k replaces line -k, and line last - k replaces line last + k.
        """

        def select_incoming(past: Value, newest: Value, *mirrored_lines: Value) -> Value:
            for bit, mirrored in zip(Cat(past), mirrored_lines, strict=True):
                newest = Mux(bit, mirrored, newest)
            return newest

        newest, span = lines[0], lines[0].span
        delay = delays.estimate_mux_delay(1 + len(lines[2::2]), span.bits)
        first_line = self.add_logic(
            "line", span, select_incoming, edges.past, newest, *lines[2::2], delay=delay
        )
        window = [first_line, *lines[1:]]
        for k in range(edges.top.span.bits):
            is_top_line = edges.top.extract_field(k, BIT_SPAN)
            window[2 * k + 2] = self.add_mux(is_top_line, [lines[2 * k + 2], newest], "line")
        return window

    @property
    def base_resources(self) -> Resources:
        brams = sum(
            self.fabric.count_brams(buffer.depth, buffer.read.span.bits) for buffer in self._buffers
        )
        ffs = sum(node.span.bits for node in self._history_nodes + self._column_counters)
        return super().base_resources + Resources(brams=brams, ffs=ffs)

    def build_storage_and_blocks(
        self, m: Module, cells: Cells, node_signals: Mapping[PipelineNode, NodeSignals]
    ) -> None:
        super().build_storage_and_blocks(m, cells, node_signals)
        for _, (valid, current), earlier in (node_signals[node] for node in self._history_nodes):
            with m.If(valid):
                m.d.sync += earlier.eq(current)
        for _, (valid, start), column in (node_signals[node] for node in self._column_counters):
            with m.If(valid):
                m.d.sync += column.eq(Mux(start, 0, column + 1))
        for index, buffer in enumerate(self._buffers):
            _, (address,), word = node_signals[buffer.read]
            enable, row_address, *write_data = node_signals[buffer.write].operands
            contents = np.zeros((buffer.depth, len(word)), np.uint8)
            write_port = MemoryWritePort(row_address, Cat(write_data), enable)
            cells.add_memory(
                m, f"line_buffer{index}", contents, [MemoryReadPort(address, word)], write_port
            )
