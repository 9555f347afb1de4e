"""Assigns each module its ports and names, and decides which logic is inlined into its reader."""

from collections import defaultdict
from dataclasses import dataclass, field

from .graph import LOGIC_KINDS, TOP_MODULE_INDEX, RtlGraph, RtlNode, split_runs
from .syntax import NameAllocator

MAX_NESTING_DEPTH = 6  # of operators in one statement; deeper ones get a wire
# Verilog takes the width and sign of these from the enclosing expression, so they are never nested.
_STANDALONE_KINDS = {"*", "s*", "s/", "s%", "s>>>"}
# The operands that must have a name: clocks, those that are printed more than once, and factors,
# which Verilog would evaluate at the product's width.
_NAMED_OPERANDS = {
    "*": lambda operand_index: True,
    "case": lambda operand_index: operand_index == 0,
    "register": lambda operand_index: operand_index < 2,
    "write": lambda operand_index: operand_index == 0,
    "read": lambda operand_index: operand_index in (0, 2),
}


@dataclass(eq=False)
class ModuleScope:
    """One Verilog module. `names` maps every node that it declares, including ports, to its
    name.
    """

    type: str
    instance: str
    remarks: list[str]
    nodes: list[RtlNode] = field(default_factory=list)
    ports: dict[RtlNode, str] = field(default_factory=dict)  # each with its direction
    children: list["ModuleScope"] = field(default_factory=list)
    names: dict[RtlNode, str] = field(default_factory=dict)
    unused_net_name: str = "unused"


def build_scopes(graph: RtlGraph) -> ModuleScope:
    """Return the scope of the top module of `graph`, with ports and names assigned throughout.

    A node that has no name in its own scope is inlined into its reader.
    """
    suffixes, scopes_by_index = NameAllocator(["tb"]), {}  # the test bench uses this suffix
    for index, ((name, *path), _, remarks) in graph.modules.items():
        module_name = f"{name}_{suffixes.allocate_name('_'.join(path))}" if path else name
        scopes_by_index[index] = ModuleScope(module_name, path[-1] if path else name, list(remarks))
    top = scopes_by_index[TOP_MODULE_INDEX]
    top.ports = dict(graph.ports)
    for node in graph.nodes.values():
        scopes_by_index[node.module].nodes.append(node)
    for index, module in reversed(graph.modules.items()):
        scope = scopes_by_index[index]
        if module.parent is not None and (scope.nodes or scope.children):
            scopes_by_index[module.parent].children.insert(0, scope)
    readers = _connect_ports(graph, scopes_by_index)
    _assign_names(top, _select_inlined_nodes(graph, readers), top.type)
    return top


def _connect_ports(
    graph: RtlGraph, scopes_by_index: dict[int, ModuleScope]
) -> dict[RtlNode, list[RtlNode | ModuleScope | None]]:
    """Add a port wherever a node crosses a module boundary, and return each node's local readers.

    A reader of None means that the node needs a name, for example because it is sliced or drives an
    output port.
    """
    scope_paths: dict[int, list[ModuleScope]] = {}
    for index, module in graph.modules.items():
        parent_path = [] if module.parent is None else scope_paths[module.parent]
        scope_paths[index] = [*parent_path, scopes_by_index[index]]
    readers: dict[RtlNode, list[RtlNode | ModuleScope | None]] = defaultdict(list)

    def route_to_module(source: RtlNode, module: int) -> None:
        source_path, reader_path = scope_paths[source.module], scope_paths[module]
        exited_scopes = [scope for scope in source_path if scope not in reader_path]
        entered_scopes = [scope for scope in reader_path if scope not in source_path]
        if exited_scopes or source not in entered_scopes[0].ports:
            readers[source].append(None if exited_scopes else entered_scopes[0])
        for direction, crossed_scopes in ("output", exited_scopes), ("input", entered_scopes):
            for scope in crossed_scopes:
                scope.ports[source] = direction

    for node in graph.nodes.values():
        for operand_index, operand in enumerate(node.operands):
            needs_name = node.kind in _NAMED_OPERANDS and _NAMED_OPERANDS[node.kind](operand_index)
            for run in split_runs(operand):
                if run[0] <= 1:
                    continue
                source = graph.get_driver(run[0])
                if source.module != node.module:
                    route_to_module(source, node.module)
                    continue
                is_whole_statement = node.kind in ("wire", "register") and run == operand
                can_inline = len(run) == source.width and (
                    is_whole_statement or source.kind not in _STANDALONE_KINDS
                )
                readers[source].append(node if can_inline and not needs_name else None)
    return readers


def _select_inlined_nodes(
    graph: RtlGraph, readers: dict[RtlNode, list[RtlNode | ModuleScope | None]]
) -> set[RtlNode]:
    """Return the nodes to inline: logic with one reader, and wires that only feed a submodule.

    An expression is nested to a depth of at most `MAX_NESTING_DEPTH`.
    """
    inlined_operands: dict[RtlNode, list[RtlNode]] = defaultdict(list)
    candidates = set()
    for node, (reader, *other_readers) in readers.items():
        if node.kind not in LOGIC_KINDS or node.keep or other_readers:
            continue
        if isinstance(reader, RtlNode) and node.kind != "wire":
            inlined_operands[reader].append(node)
            candidates.add(node)
        elif isinstance(reader, ModuleScope) and node.kind == "wire":
            source = graph.find_exact_driver(node.operands[0])
            if not (source and source.kind in _STANDALONE_KINDS):
                candidates.add(node)
    pending = [
        (node, 0) for node in inlined_operands if node not in candidates or node.kind == "wire"
    ]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_NESTING_DEPTH:
            candidates.remove(node)
            depth = 0
        pending += [(operand, depth + 1) for operand in inlined_operands.get(node, ())]
    return candidates


def _assign_names(scope: ModuleScope, inlined: set[RtlNode], top_name: str) -> None:
    """Give a unique name to everything that `scope` and its descendants declare.

    Ports and nodes with `keep` have priority for their preferred names.
    """
    if scope.type == top_name:
        scope.names = {node: str(node.name) for node in scope.ports}
    else:
        scope.ports = dict(sorted(scope.ports.items(), key=_get_port_sort_key))
    allocator = NameAllocator([top_name, scope.instance, *scope.names.values()])
    child_output_names = {}
    for child in scope.children:
        child.instance = allocator.allocate_name(child.instance)
        _assign_names(child, inlined, top_name)
        for node, direction in child.ports.items():
            if direction == "output":
                prefix = "" if node.attributes else f"{child.instance}_"
                child_output_names[node] = prefix + child.names[node]
    local_nodes = [
        node for node in scope.nodes if node not in inlined and node.kind not in ("write", "drive")
    ]
    for node in [
        *scope.ports,
        *(node for node in local_nodes if node.keep),
        *child_output_names,
        *local_nodes,
    ]:
        if node not in scope.names:
            preferred_name = (
                child_output_names.get(node) or node.name or LOGIC_KINDS.get(node.kind) or node.kind
            )
            scope.names[node] = allocator.allocate_name(preferred_name)
    scope.unused_net_name = allocator.allocate_name(scope.unused_net_name)


def _get_port_sort_key(port: tuple[RtlNode, str]) -> tuple[bool, bool, int]:
    """Return a key that sorts inputs before outputs, each with clocks and resets first."""
    node, direction = port
    return direction == "output", not str(node.name).endswith(("clk", "rst")), node.index
