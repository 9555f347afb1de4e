"""Schedules a pipeline's registers for a clock frequency, and builds it as an Amaranth module."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

from amaranth import Cat, Const, Module, Signal, Value

from .cells import Cells
from .delay_lines import DelayLine, DelayLineAllocator, TimingSettings
from .delays import LUT_RAM_WRITE_NS, PORT_DELAY, compute_logic_budget_ns
from .fabric import Resources
from .fixed_point import Span
from .pipeline import NodeSignals, Pipeline
from .schedule import compute_arrival_times_ns, find_bit_readers, schedule_nodes
from .wire import PipelineNode, Wire, get_span_shape

_CHANNEL_PORT = re.compile(r"(?:in|out)_([rgb]\d?)")
BitSource = tuple[Value, int] | int  # (value, bit index), or the constant 0 or 1


class Circuit:
    """A `Pipeline` whose operations have been assigned to clock cycles.

    `inputs` are sampled in cycle 0, and `outputs` leave registers in cycle `latency`. Each register
    is named after its channel, its operation and its cycle, as in `g_sum_c3`.
    """

    def __init__(
        self,
        p: Pipeline,
        inputs: Sequence[Wire],
        outputs: Mapping[str, Wire],
        timing: TimingSettings,
    ) -> None:
        self.pipeline, self.outputs = p, outputs
        self.inputs = [_get_only_source_node(wire) for wire in inputs]
        self._output_node = PipelineNode("outputs", Span(0, 0), PORT_DELAY, tuple(outputs.values()))
        self._nodes = [*self.inputs, *p.nodes, self._output_node]
        self._budget_ns = compute_logic_budget_ns(timing.freq_mhz, p.fabric.delay_scale)
        self._start_cycles = schedule_nodes(
            self._nodes, len(inputs), self._budget_ns, p.constraints
        )
        self.latency = self._start_cycles[self._output_node]
        self._node_names = self._assign_node_names()
        self._delay_chains = dict(self._build_delay_chains())
        self.delay_lines = [
            line for chains in self._delay_chains.values() for _, chain in chains for line in chain
        ]
        self._delay_allocator = DelayLineAllocator(self.delay_lines, p.fabric, timing)

    @property
    def resources(self) -> Resources:
        """Return the resources of the operations and of the delay lines between them."""
        return self.pipeline.base_resources + self._delay_allocator.resources

    def _get_ready_cycle(self, node: PipelineNode) -> int:
        """Return the cycle in which the result of `node` becomes available."""
        return self._start_cycles[node] + node.delay.latency_cycles

    def _build_delay_chains(
        self,
    ) -> Iterator[tuple[PipelineNode, list[tuple[list[int], list[DelayLine]]]]]:
        """Yield each node with its chains of delay lines.

        Bits that are read in the same cycles form one chain: their indices, and the delay lines
        between those cycles. A result that arrives too late in its cycle for a LUT RAM write is
        registered first.
        """
        arrival_times_ns = compute_arrival_times_ns(self._start_cycles)
        for node, readers_by_bit in find_bit_readers(self._nodes).items():
            ready_cycle, bits_by_cycles = self._get_ready_cycle(node), defaultdict(list)
            needs_register_first = arrival_times_ns[node] + LUT_RAM_WRITE_NS > self._budget_ns
            for bit_index, readers in sorted(readers_by_bit.items()):
                cycles = {ready_cycle, *(self._start_cycles[reader] for reader in readers)}
                if needs_register_first and len(cycles) > 1:
                    cycles.add(ready_cycle + 1)
                bits_by_cycles[tuple(sorted(cycles))].append(bit_index)
            chains = []
            for cycles, bit_indices in bits_by_cycles.items():
                name = self._node_names[node] + (f"_from{bit_indices[0]}" if bit_indices[0] else "")
                delay_lines = [
                    DelayLine(name, len(bit_indices), end - start, start)
                    for start, end in pairwise(cycles)
                ]
                chains.append((bit_indices, delay_lines))
            yield node, chains

    def _assign_node_names(self) -> dict[PipelineNode, str]:
        """Return each node's name, prefixed by the output channels that it feeds or, if fewer, by
        the input channels that feed it.
        """
        downstream_channels: dict[PipelineNode, set[str]] = defaultdict(set)
        upstream_channels = defaultdict(
            set, {node: _parse_port_channels(node.name) for node in self.inputs}
        )
        for name, wire in self.outputs.items():
            for source in _get_source_nodes(wire):
                downstream_channels[source] |= _parse_port_channels(name)
        sources = {node: _get_source_nodes(*node.operands) for node in self.pipeline.nodes}
        for node in sources:
            upstream_channels[node] = set().union(
                *(upstream_channels[source] for source in sources[node])
            )
        for node in reversed(sources):
            for source in sources[node]:
                downstream_channels[source] |= downstream_channels[node]
        names = {node: node.name for node in self.inputs}
        for node in (*sources, self._output_node):
            channels = min(
                filter(None, (downstream_channels[node], upstream_channels[node])),
                key=len,
                default=(),
            )
            prefix = "".join(sorted(channels, key=lambda c: (c[1:], "rgb".index(c[0]))))
            names[node] = f"{prefix}_{node.name}" if prefix else node.name
        return names

    @cached_property
    def ports(self) -> tuple[list[Signal], list[Signal]]:
        """Return the module's input signals and its output signals."""
        return (
            [
                Signal(get_span_shape(node.span), name=node.name, reset_less=True)
                for node in self.inputs
            ],
            [Signal(get_span_shape(wire.span), name=name) for name, wire in self.outputs.items()],
        )

    def build_module(self, cells: Cells) -> Module:
        """Return the circuit as an Amaranth module, whose memories and multipliers are built by
        `cells`.
        """
        m, (inputs, outputs) = Module(), self.ports
        input_signals = dict(zip(self.inputs, inputs, strict=True))
        # By (node, bit index, cycle).
        bit_sources: dict[tuple[PipelineNode, int, int], BitSource] = {}
        node_signals: dict[PipelineNode, NodeSignals] = {}

        def get_wire_value(wire: Wire, cycle: int) -> Value:
            """Return the Amaranth value of `wire` in `cycle`."""
            value = _concatenate_bits(
                [b if isinstance(b, int) else bit_sources[*b, cycle] for b in wire.bits]
            )
            return value.as_signed() if wire.span.signed else value

        for node in self._nodes:
            operands = [get_wire_value(wire, self._start_cycles[node]) for wire in node.operands]
            ready_cycle, name = self._get_ready_cycle(node), self._node_names[node]
            result = input_signals.get(node)
            if result is None:
                signal_name = (
                    name if node.delay.clock_to_out_ns is None else f"{name}_c{ready_cycle}"
                )
                result = Signal(get_span_shape(node.span), name=signal_name, reset_less=True)
            inline_value = node.logic(*operands) if node.logic else None
            if inline_value is not None and not self._is_only_registered(node):
                m.d.comb += result.eq(inline_value)
                inline_value = None
            node_signals[node] = NodeSignals(
                f"{name}{len(node_signals)}_c{ready_cycle}", operands, result
            )
            for bit_indices, delay_lines in self._delay_chains[node]:
                bit_sources |= {
                    (node, bit_index, ready_cycle): (result, bit_index) for bit_index in bit_indices
                }
                value = (
                    _concatenate_bits([(result, k) for k in bit_indices])
                    if inline_value is None
                    else inline_value
                )
                for line in delay_lines:
                    value, cycle = (
                        self._delay_allocator.build_line(m, line, value),
                        line.start_cycle + line.cycle_count,
                    )
                    bit_sources |= {
                        (node, bit_index, cycle): (value, k)
                        for k, bit_index in enumerate(bit_indices)
                    }
        m.d.comb += [
            y.eq(value)
            for y, value in zip(outputs, node_signals[self._output_node].operands, strict=True)
        ]
        self._delay_allocator.build_brams(m, cells)
        self.pipeline.build_storage_and_blocks(m, cells, node_signals)
        return m

    def _is_only_registered(self, node: PipelineNode) -> bool:
        """Return whether the result of `node` goes directly into one register, and so needs no
        signal of its own.
        """
        if len(self._delay_chains[node]) != 1 or node in self._nodes_read_undelayed:
            return False
        ((bit_indices, _),) = self._delay_chains[node]
        return bit_indices == list(range(len(bit_indices)))

    @cached_property
    def _nodes_read_undelayed(self) -> set[PipelineNode]:
        """Return the nodes whose result is read in the cycle in which it becomes available."""
        return {
            source
            for node in self._nodes
            for source in _get_source_nodes(*node.operands)
            if self._get_ready_cycle(source) == self._start_cycles[node]
        }


def _get_source_nodes(*wires: Wire) -> set[PipelineNode]:
    """Return the nodes that drive any bit of `wires`."""
    return {node for wire in wires for node in wire.source_nodes}


def _get_only_source_node(wire: Wire) -> PipelineNode:
    """Return the single node that drives `wire`."""
    (node,) = _get_source_nodes(wire)
    return node


def _parse_port_channels(port_name: str) -> set[str]:
    """Return the channel in `port_name` as a set, such as `{"r0"}` for `in_r0`. It is empty for
    other ports.
    """
    match = _CHANNEL_PORT.fullmatch(port_name)
    return {match[1]} if match else set()


def _concatenate_bits(bits: Sequence[BitSource]) -> Value:
    """Return `bits`, lowest first, as an unsigned value.

    Consecutive bits are merged into slices, because Amaranth is slow on single bits.
    """
    runs: list[list[BitSource]] = []
    for source in bits:
        if runs and _is_same_run(source, runs[-1][-1]):
            runs[-1].append(source)
        else:
            runs.append([source])
    parts = []
    for run in runs:
        if isinstance(run[0], tuple):
            value, start = run[0]
            parts.append(value[start : start + len(run)])
        else:
            parts.append(Const(sum(1 << k for k, bit in enumerate(run) if bit), len(run)))
    return Cat(parts) if len(parts) > 1 else parts[0]


def _is_same_run(source: BitSource, previous: BitSource) -> bool:
    """Return whether `source` and `previous` are both constants, or are consecutive bits of one
    value.
    """
    if isinstance(source, int) or isinstance(previous, int):
        return isinstance(source, int) and isinstance(previous, int)
    return source[0] is previous[0] and source[1] == previous[1] + 1
