"""Lowers an Amaranth component to an `RtlGraph`.

Only this module and `conditionals` read Amaranth's netlist, which is private to its version 0.5.
"""

from collections import defaultdict
from importlib import import_module
from inspect import cleandoc
from itertools import groupby
from typing import Any

from amaranth import Value
from amaranth.hdl import Fragment
from amaranth.lib.wiring import Component, In

from ....hw.datapath.commented_module import CommentedModule
from .conditionals import ConditionalLowering
from .graph import (
    BIT_INDEX_MASK,
    BIT_INDEX_WIDTH,
    TOP_MODULE_INDEX,
    ZERO,
    Bits,
    InstanceConfig,
    ModuleInfo,
    RtlGraph,
    RtlNode,
    StorageConfig,
    to_constant_bits,
)

ir: Any = import_module("amaranth.hdl._ir")
nir: Any = import_module("amaranth.hdl._nir")

_OPERATOR_KINDS = {"b": "r|", "m": "mux", "s>>": "s>>>"}  # where Amaranth's name differs from ours


def lower_component(component: Component, name: str) -> RtlGraph:
    """Elaborate `component` and return it as a graph, whose top module is called `name`."""
    directions = ir.PortDirection
    ports = {
        "__".join(map(str, path)): (
            Value.cast(value),
            directions.Input if member.flow == In else directions.Output,
        )
        for path, member, value in component.signature.flatten(component)
    }
    fragment: Any = Fragment.get(component, None)
    return _NetlistLowering(fragment.prepare(ports=ports, hierarchy=(name,))).graph


class _NetlistLowering:
    """Creates nodes for Amaranth's cells and signals, and replaces each of its nets by a node's
    bit.
    """

    def __init__(self, design: Any) -> None:
        self._design, self._netlist = design, nir.Netlist()
        self._emitter = ir.NetlistEmitter(self._netlist, design)
        self._emitter.emit_fragment(design.fragment, None)
        self._netlist.check_comb_cycles()
        self._cells = self._netlist.cells
        self.graph = graph = RtlGraph(first_index=len(self._cells))
        graph.aliases.update(self._netlist.connections)
        self._conditionals = ConditionalLowering(graph, self._cells)
        self._module_owners = self._add_modules()
        self._pads = [self._add_pad(port) for port in self._netlist.io_ports]
        self._inputs = [self._add_input(*port) for port in self._netlist.top.ports_i.items()]
        self._memories: dict[int, RtlNode] = {}  # the memories, by cell
        self._write_nodes: dict[int, list[RtlNode]] = {}  # each write port's lanes, by cell
        # For each output of an instance, that instance.
        self._unnamed_outputs: dict[int, RtlNode] = {}
        for index, cell in enumerate(self._cells):
            if bits := self._lower_cell(index, cell, self._module_owners[cell.module_idx]):
                graph.replace_bits(_list_cell_nets(index, 0, len(bits)), bits)
        self._assign_signal_names()
        self._add_ports()

    def _add_modules(self) -> list[int]:
        """Add the named modules, and return the index of the module that owns each one's logic.

        An anonymous module, such as a pin's buffer, is merged into its parent.
        """
        fragments: dict[int, Any] = {
            index: fragment
            for fragment, index in self._emitter.fragment_module_idx.items()
            if type(fragment) is Fragment
        }
        owners: list[int] = []
        for index, module in enumerate(self._netlist.modules):
            if any(part.startswith("U$") for part in module.name):
                owners.append(owners[module.parent])
            else:
                owners.append(index)
                remarks = _get_module_remarks(fragments[index].origins or ())
                self.graph.modules[index] = ModuleInfo(module.name, module.parent, remarks)
        return owners

    def _add_pad(self, port: Any) -> RtlNode:
        """Add and return the node for `port`, an `IOPort` of the top module."""
        name = next(name for name, connection, _ in self._design.ports if connection is port)
        return self.graph.add_node(
            "pad", TOP_MODULE_INDEX, len(port), name=name, attributes=port.attrs, keep=True
        )

    def _add_input(self, name: str, bit_range: tuple[int, int]) -> RtlNode:
        """Add and return the node for the input port `name`; `bit_range` is its start and width."""
        start, width = bit_range
        node = self.graph.add_node("input", TOP_MODULE_INDEX, width, name=name, keep=True)
        self.graph.replace_bits(_list_cell_nets(0, start, width), node.bits)
        return node

    def _get_pad_bits(self, nets: Bits) -> Bits:
        """Return the bits of the pad nodes that correspond to Amaranth's I/O `nets`."""
        return tuple(self._pads[net >> BIT_INDEX_WIDTH].bits[net & BIT_INDEX_MASK] for net in nets)

    def _lower_cell(self, index: int, cell: Any, module: int) -> Bits | None:
        """Add the nodes for `cell` to `module`, and return its output bits, if it has any."""
        add_node = self.graph.add_node
        match type(cell).__name__:
            case "Operator" if cell.operator[1:] in ("//", "%"):
                return self._lower_division(module, cell.operator, *cell.inputs)
            case "Operator":
                kind = _OPERATOR_KINDS.get(cell.operator) or cell.operator.removeprefix("u")
                kind = "negate" if (kind, len(cell.inputs)) == ("-", 1) else kind
                return add_node(kind, module, cell.width, *cell.inputs).bits
            case "Part":
                return self._lower_part_select(module, cell)
            case "Matches":
                return self._conditionals.lower_matches(module, cell.value, cell.patterns)
            case "AssignmentList":
                return self._conditionals.lower_assignments(
                    module, tuple(cell.default), cell.assignments
                )
            case "FlipFlop":
                operands, storage = (
                    ((cell.clk,), (cell.arst,)),
                    StorageConfig(cell.clk_edge, cell.init),
                )
                node = add_node(
                    "register", module, len(cell.data), *operands, cell.data, detail=storage
                )
                return node.bits
            case "Memory":
                fields = {"name": cell.name, "attributes": cell.attributes, "detail": cell.init}
                self._memories[index] = add_node("memory", module, cell.width, **fields)
            case "SyncWritePort":
                self._write_nodes[index] = self._lower_write_port(module, cell)
            case "SyncReadPort" | "AsyncReadPort":
                return self._lower_read_port(module, cell).bits
            case "Instance":
                self._lower_instance(index, cell, TOP_MODULE_INDEX if cell.ports_io else module)
            case "IOBuffer":
                pad = self._get_pad_bits(cell.port)
                if cell.o is not None:
                    add_node("drive", TOP_MODULE_INDEX, 0, pad, cell.o, (cell.oe,), keep=True)
                return pad
            case "Top" | "PriorityMatch":
                pass
            case "SyncPrint" | "AsyncPrint" | "SyncProperty" | "AsyncProperty":
                pass  # they are for Amaranth's simulator
            case other:
                raise TypeError(f"Amaranth's {other} has no synthesisable Verilog")
        return None

    def _lower_division(self, module: int, operator: str, a: Bits, b: Bits) -> Bits:
        """Return the quotient or remainder of `a` and `b`, as `operator` specifies.

        Amaranth rounds down and gives 0 for a divisor of 0, whereas Verilog truncates and gives X,
        so the result is corrected for both.
        """

        def add_word_node(kind: str, *operands: Bits) -> Bits:
            return self.graph.add_node(kind, module, len(a), *operands).bits

        def add_bit_node(kind: str, *operands: Bits) -> Bits:
            return self.graph.add_node(kind, module, 1, *operands).bits

        is_quotient = operator.endswith("/")
        if operator.startswith("u"):
            result = add_word_node("/" if is_quotient else "%", a, b)
        else:
            remainder = add_word_node("s%", a, b)
            rounded_up = add_bit_node(
                "&", add_bit_node("r|", remainder), add_bit_node("^", remainder[-1:], b[-1:])
            )
            result = add_word_node("s/", a, b) if is_quotient else remainder
            floored = (
                add_word_node("-", result, to_constant_bits(1, len(a)))
                if is_quotient
                else add_word_node("+", result, b)
            )
            result = add_word_node("mux", rounded_up, floored, result)
        return add_word_node("mux", add_bit_node("r|", b), result, to_constant_bits(0, len(a)))

    def _lower_part_select(self, module: int, cell: Any) -> Bits:
        """Lower a `bit_select` or `word_select` cell to a right shift, and return its output
        bits.
        """
        value, shift_amount = tuple(cell.value), tuple(cell.offset)
        value += (value[-1:] if cell.value_signed else ZERO) * (cell.width - len(value))
        width = len(shift_amount) + cell.stride.bit_length()
        if cell.stride.bit_count() == 1:
            shift_amount = ZERO * (cell.stride.bit_length() - 1) + shift_amount
        else:
            shift_amount += ZERO * (width - len(shift_amount))
            shift_amount = self.graph.add_node(
                "*", module, width, shift_amount, to_constant_bits(cell.stride, width)
            ).bits
        kind = "s>>>" if cell.value_signed else ">>"
        return self.graph.add_node(kind, module, len(value), value, shift_amount).bits[: cell.width]

    def _lower_write_port(self, module: int, cell: Any) -> list[RtlNode]:
        """Add and return a write node for each lane of the word that has its own enable."""
        memory, writes, start = self._memories[cell.memory], [], 0
        for enable, group in groupby(cell.en):
            lane = slice(start, start := start + len(list(group)))
            operands = (cell.clk,), (enable,), cell.addr or ZERO, cell.data[lane]
            storage = StorageConfig(cell.clk_edge, memory=memory, lanes=(lane,))
            writes.append(self.graph.add_node("write", module, 0, *operands, detail=storage))
        memory.dependencies += writes
        return writes

    def _lower_read_port(self, module: int, cell: Any) -> RtlNode:
        """Add and return the node for a memory's synchronous or asynchronous read port."""
        memory, address = self._memories[cell.memory], cell.addr or ZERO
        if isinstance(cell, nir.AsyncReadPort):
            kind, operands, storage = "lookup", [address], StorageConfig(memory=memory)
        else:
            transparent_writes = [
                write for port in cell.transparent_for for write in self._write_nodes[port]
            ]
            lanes = tuple(write.detail.lanes[0] for write in transparent_writes)
            operands = [(cell.clk,), (cell.en,), address]
            operands += [operand for write in transparent_writes for operand in write.operands[1:]]
            kind, storage = "read", StorageConfig(cell.clk_edge, memory=memory, lanes=lanes)
        return self.graph.add_node(
            kind, module, cell.width, *operands, detail=storage, dependencies=[memory]
        )

    def _lower_instance(self, index: int, cell: Any, module: int) -> None:
        """Add the node for an `Instance` cell, and record its output nets as still unnamed."""
        inputs = {port: bits for port, bits in cell.ports_i.items() if bits}
        inputs |= {port: self._get_pad_bits(nets) for port, (nets, _) in cell.ports_io.items()}
        outputs = {
            port: _list_cell_nets(index, *bit_range)
            for port, bit_range in cell.ports_o.items()
            if bit_range[1]
        }
        node = self.graph.add_node("instance", module, 0, *inputs.values(), keep=True)
        node.name = cell.type.lower() if cell.name.startswith("U$") else cell.name
        node.attributes = cell.attributes
        node.detail = InstanceConfig(cell.type, cell.parameters, list(inputs), outputs)
        self._unnamed_outputs |= {net: node for nets in outputs.values() for net in nets}

    def _assign_signal_names(self) -> None:
        """Give each signal's name and attributes to the node that drives it."""
        graph, owners = self.graph, defaultdict(set)
        for module, owner in zip(self._netlist.modules, self._module_owners, strict=True):
            for signal in module.signal_names:
                owners[id(signal)].add(owner)
        for signal, nets in self._netlist.signals.items():
            if node := self._lower_signal(signal, nets):
                node.name = node.name or signal.name or None
                node.is_shared = len(owners[id(signal)]) > 1
                node.attributes = signal.attrs
                node.keep |= bool(signal.attrs)
        for net in list(self._unnamed_outputs):  # outputs that fill only a part of some signal
            if instance := self._unnamed_outputs.get(net):
                outputs = instance.detail.outputs.items()
                port, nets = next((port, nets) for port, nets in outputs if net in nets)
                nets = [net for net in nets if self._unnamed_outputs.pop(net, None)]
                node = graph.add_node(
                    "pins", instance.module, len(nets), name=f"{instance.name}_{port}"
                )
                graph.replace_bits(nets, node.bits)

    def _lower_signal(self, signal: Any, nets: Bits) -> RtlNode | None:
        """Return the single node that drives all of `signal`, or None.

        A new node is added for the outputs of an instance, and a wire for a combinational signal.
        """
        graph, drivers = self.graph, list(self._emitter.drivers.get(signal, ()))
        driving_nets: Bits = tuple(self._netlist.connections[net] for net in nets)
        instances = [self._unnamed_outputs.get(net) for net in driving_nets]
        modules = {instance and instance.module for instance in instances}
        if len(modules) == 1 and (module := modules.pop()) is not None:
            node = graph.add_node("pins", module, len(nets))
            graph.replace_bits(driving_nets, node.bits)
            for net in driving_nets:
                del self._unnamed_outputs[net]
            return node
        if nets and len(drivers) == 1 and drivers[0][1] is None:  # (module, domain)
            node = graph.add_node(
                "wire", self._module_owners[drivers[0][0]], len(nets), driving_nets
            )
            graph.replace_bits(nets, node.bits)
            return node
        # Follow only one alias, or a signal that copies a register would be mistaken for it.
        resolved_bits = tuple(graph.aliases.get(net, net) for net in driving_nets)
        node = (
            graph.find_exact_driver(resolved_bits)
            if resolved_bits and resolved_bits[0] >> BIT_INDEX_WIDTH in graph.nodes
            else None
        )
        return node if node and node.kind in ("register", "read", "lookup") else None

    def _add_ports(self) -> None:
        """Record the top module's inputs, outputs and pads in `graph.ports`, in Amaranth's
        order.
        """
        graph = self.graph
        graph.ports |= {node: "input" for node in self._inputs if node.width}
        for name, nets in self._netlist.top.ports_o.items():
            node = graph.find_exact_driver(graph.resolve_aliases(nets))
            if (
                not node
                or node.module != TOP_MODULE_INDEX
                or node.kind == "pad"
                or node in graph.ports
            ):
                node = graph.add_node("wire", TOP_MODULE_INDEX, len(nets), nets)
            if nets:
                node.name, node.keep, graph.ports[node] = name, True, "output"
        pad_directions = defaultdict(set)
        for net, direction in (use for cell in self._cells for use in cell.io_nets()):
            pad_directions[net >> BIT_INDEX_WIDTH].add(direction.value)
        for index, pad in enumerate(self._pads):
            graph.ports[pad] = (
                pad_directions[index].pop() if len(pad_directions[index]) == 1 else "inout"
            )
        # Amaranth's own back end lists the first port last, and instances may rely on the order.
        for first_port in list(graph.ports)[:1]:
            graph.ports[first_port] = graph.ports.pop(first_port)


def _list_cell_nets(cell_index: int, start: int, width: int) -> Bits:
    """Return `width` of Amaranth's output nets of the cell `cell_index`, from bit `start`."""
    first_net = (cell_index << BIT_INDEX_WIDTH) + start
    return tuple(range(first_net, first_net + width))


def _get_module_remarks(origins: tuple[object, ...]) -> list[str]:
    """Return a module's header comments: its own remarks, or the first line of its docstring."""
    for origin in origins:
        if isinstance(origin, CommentedModule):
            return list(origin.comments)
        if isinstance(origin, Component) and (docstring := type(origin).__doc__):
            return [cleandoc(docstring).splitlines()[0].replace("`", "")]
    return []
