"""Prints a scope as a Verilog module."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

from .expressions import ExpressionWriter, format_block
from .graph import LOGIC_KINDS, ONE, ZERO, RtlGraph, RtlNode, to_constant_bits
from .scopes import ModuleScope
from .syntax import (
    format_attributes,
    format_initial_blocks,
    format_list,
    format_literal,
    format_memory_init,
    format_parameter_value,
    format_sized_name,
    format_slice,
    indent_lines,
    sanitise_comment,
    wrap_line,
)

_REGISTER_KINDS = "register", "read"
MAX_ONE_PER_LINE_PINS = 24  # an instance with more pins has several on each line


def format_modules(graph: RtlGraph, scope: ModuleScope) -> Iterator[str]:
    """Yield the Verilog of the module `scope`, and then of each of its descendants."""
    yield _ModulePrinter(graph, scope).format_module()
    for child in scope.children:
        yield from format_modules(graph, child)


class _ModulePrinter:
    """Formats one scope as a Verilog module."""

    def __init__(self, graph: RtlGraph, scope: ModuleScope) -> None:
        self._scope, self._names, self._local_nodes = scope, scope.names, set(scope.nodes)
        self._writer = ExpressionWriter(graph, scope)

    def format_module(self) -> str:
        """Return the module's complete text."""
        scope = self._scope
        internal_nodes = [node for node in self._names if node not in scope.ports]
        sections = [
            [
                f"{self._format_declaration(node)};"
                for node in internal_nodes
                if node.kind != "instance"
            ],
            [line for node in scope.nodes if (line := self._format_assignment(node))],
            *self._format_always_blocks(),
            *(self._format_instance(node) for node in scope.nodes if node.kind == "instance"),
            *map(self._format_submodule, scope.children),
            self._format_unused_bits(),
            list(self._format_initial_values()),
        ]
        body = [line for section in sections if section for line in ("", *section)][1:]
        ports = [
            self._format_declaration(node, f"{direction} ")
            for node, direction in scope.ports.items()
        ]
        lines = [
            *(f"// {sanitise_comment(remark)}" for remark in scope.remarks),
            f"module {scope.type}(",
            *format_list(ports),
            ");",
            *indent_lines(body),
            "endmodule",
        ]
        return "".join(f"{wrapped_line}\n" for line in lines for wrapped_line in wrap_line(line))

    def _format_declaration(self, node: RtlNode, direction: str = "") -> str:
        """Return the `reg` or `wire` declaration of `node`, without a semicolon."""
        is_local = node in self._local_nodes
        net_type = "reg" if is_local and node.kind in (*_REGISTER_KINDS, "memory") else "wire"
        depth = f" [0:{len(node.detail) - 1}]" if node.kind == "memory" else ""
        prefix = format_attributes(node.attributes) if is_local else ""
        sized_name = format_sized_name(self._names[node], node.width)
        return f"{prefix}{direction}{net_type} {sized_name}{depth}"

    def _format_assignment(self, node: RtlNode) -> str | None:
        """Return the continuous assignment for `node`, or None if it needs none."""
        writer = self._writer
        if node.kind == "drive":
            pad, value, enable = node.operands
            if enable == ONE:
                return f"assign {writer.format_target(pad)} = {writer.format_expression(value)};"
            tristate = (
                f"{writer.format_operand(enable)} ? {writer.format_operand(value)} : {len(pad)}'bz"
            )
            return f"assign {writer.format_target(pad)} = {tristate};"
        if node.kind == "lookup":
            return f"assign {self._names[node]} = {self._format_memory_word(node, 0)};"
        if node.kind in LOGIC_KINDS and node in self._names:
            return f"assign {self._names[node]} = {writer.format_logic(node)};"
        return None

    def _format_memory_word(self, port: RtlNode, address_operand_index: int) -> str:
        """Return the memory word that `port` accesses, using its operand
        `address_operand_index`.
        """
        address_text = self._writer.format_expression(port.operands[address_operand_index])
        return f"{self._names[port.detail.memory]}[{address_text}]"

    def _format_always_blocks(self) -> Iterator[list[str]]:
        """Yield the lines of one `always` block for each clock edge.

        A register with an asynchronous reset gets a block of its own.
        """
        writer, blocks = self._writer, defaultdict(list)
        for node in self._scope.nodes:
            if node.kind not in (*_REGISTER_KINDS, "write"):
                continue
            event = f"{node.detail.edge}edge {writer.format_expression(node.operands[0])}"
            if node.kind != "register":
                blocks[event] += self._format_memory_port(node)
                continue
            _, reset, value = node.operands
            load_lines = writer.format_statements(node.bits, value)
            if reset == ZERO:
                blocks[event] += load_lines
                continue
            reset_value = writer.format_expression(to_constant_bits(node.detail.init, node.width))
            reset_line = f"{self._names[node]} <= {reset_value};"
            lines = [
                *format_block(f"if ({writer.format_expression(reset)})", [reset_line]),
                *format_block("else", load_lines),
            ]
            yield [
                f"always @({event} or posedge {writer.format_expression(reset)})",
                *indent_lines(lines),
            ]
        for event, lines in blocks.items():
            yield [f"always @({event}) begin", *indent_lines(lines), "end"]

    def _format_memory_port(self, port: RtlNode) -> list[str]:
        """Return the statements of a synchronous memory `port`, with any write-through bypass."""
        writer, width = self._writer, port.detail.memory.width
        _, enable, address, *other_operands = port.operands
        if port.kind == "write":
            (lane,), (data,) = port.detail.lanes, other_operands
            target = format_slice(self._format_memory_word(port, 2), width, lane.start, lane.stop)
            lines = [f"{target} <= {writer.format_expression(data)};"]
        else:
            lines = [f"{self._names[port]} <= {self._format_memory_word(port, 2)};"]
            for index, lane in enumerate(port.detail.lanes):
                write_enable, write_address, data = other_operands[3 * index : 3 * index + 3]
                same_address = (
                    f"{writer.format_operand(write_address)} == {writer.format_operand(address)}"
                )
                bypass = (
                    f"{writer.format_target(port.bits[lane])} <= {writer.format_expression(data)};"
                )
                lines += format_block(
                    f"if ({writer.format_operand(write_enable)} && {same_address})", [bypass]
                )
        return (
            lines
            if enable == ONE
            else format_block(f"if ({writer.format_expression(enable)})", lines)
        )

    def _format_instance(self, node: RtlNode) -> list[str]:
        """Return the lines that instantiate the external module of `node`."""
        instance, writer = node.detail, self._writer
        pins = dict(zip(instance.inputs, map(writer.format_expression, node.operands), strict=True))
        pins |= {port: writer.format_target(bits) for port, bits in instance.outputs.items()}
        header = [format_attributes(node.attributes) + instance.type]
        if parameters := {
            name: format_parameter_value(value) for name, value in instance.parameters.items()
        }:
            header = [f"{header[0]} #(", *format_list(_format_connections(parameters)), ")"]
        connections = _format_connections(pins)
        if len(connections) > MAX_ONE_PER_LINE_PINS:
            connections = [", ".join(connections)]
        return [
            *header[:-1],
            f"{header[-1]} {self._names[node]} (",
            *format_list(connections),
            ");",
        ]

    def _format_submodule(self, child: ModuleScope) -> list[str]:
        """Return the lines that instantiate the scope `child`."""
        writer = self._writer
        pins = {
            child.names[node]: (
                writer.format_expression if direction == "input" else writer.format_target
            )(node.bits)
            for node, direction in child.ports.items()
        }
        return [f"{child.type} {child.instance} (", *format_list(_format_connections(pins)), ");"]

    def _format_unused_bits(self) -> list[str]:
        """Return the lines that connect every unread bit to a net called `unused`.

        Linters treat the bits of such a net as intentionally unused. Call this after every
        expression has been formatted.
        """
        scope, unused_slices = self._scope, []
        for node, name in self._names.items():
            if scope.ports.get(node, "input") != "input" or node.kind in ("memory", "instance"):
                continue
            start = 0
            for is_read, group in groupby(
                to_constant_bits(self._writer.read_masks[node], node.width)
            ):
                stop = start + len(list(group))
                unused_slices += [] if is_read else [format_slice(name, node.width, start, stop)]
                start = stop
        if not unused_slices:
            return []
        return [
            "// Bits that nothing needs, such as those rounded off.",
            f"wire {scope.unused_net_name} = &{{1'b0, {', '.join(unused_slices)}}};",
        ]

    def _format_initial_values(self) -> list[str]:
        """Return the blocks that initialise the module's registers and memories."""
        nodes, names = self._scope.nodes, self._names
        registers = [
            f"{names[node]} = {format_literal(node.detail.init, node.width)};"
            for node in nodes
            if node.kind in _REGISTER_KINDS
        ]
        lines = [*format_initial_blocks(registers)]
        # Each memory has blocks of its own, which a simulator can then replace with a file.
        for memory in (node for node in nodes if node.kind == "memory"):
            words = format_memory_init(names[memory], memory.width, memory.detail)
            lines += format_initial_blocks(words)
        return lines


def _format_connections(values: dict[str, str]) -> list[str]:
    return [f".{name}({value})" for name, value in values.items()]
