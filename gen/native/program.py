"""Schedules a graph into instructions, each of which processes one tile of pixels.

An interpreted program has one instruction of the runtime library for each operation, and needs no
compiler run of its own. A fused program compiles runs of operations into loops.
"""

import ctypes
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from .graph import APPROXIMATIONS, Graph, Node, UntraceableError
from .library import TILE_PIXELS, UNROLL_COUNT, get_instruction_name, load_library, load_runtime

# A longer loop would stall on its dependency chain.
MAX_OPERATIONS_PER_LOOP = 48
# Looking past this many nodes fills a loop, and keeps few more buffers live.
MAX_DEFERRED_NODES = 24
ROW_COLUMN_COUNT = 4  # An instruction reads up to this many columns at once.
SHORT_COLUMN_DEPTH = 8  # A column of up to this many entries fits a vector register.
ALIGNMENT_BYTES = 64
CONSTANT_BYTES = 64 * UNROLL_COUNT
_UNFUSED_OPERATIONS = {"input", "read", "ufunc", *APPROXIMATIONS}


@dataclass
class Instruction:
    """A call of the function `name`, whose arguments are `prefix`, the buffers of `inputs` and
    `outputs`, and `suffix`.
    """

    name: str
    inputs: Sequence[Node]
    outputs: Sequence[Node]
    prefix: Sequence[int] = ()
    suffix: Sequence[int] = ()


@dataclass
class Program:
    """The encoded instructions for `run_program`, with the memory that they refer to.

    The arena starts with `constants`, and its offset 0 follows them.
    """

    code: np.ndarray
    constants: np.ndarray
    buffer_bytes: int
    tables: list[np.ndarray] = field(repr=False)


def assemble_program(
    graph: Graph, results: Sequence[Node], input_count: int, is_fused: bool
) -> Program:
    """Return the program that computes `results`, into the planes after the `input_count` inputs.

    Raise `ToolError` if a library cannot be compiled.
    """
    scheduler = _Scheduler(graph, results, input_count)
    instructions = list(scheduler.iter_instructions(is_fused))
    runtime = library = load_runtime()
    if scheduler.loops:
        library = load_library("\n".join(scheduler.loops.values()), graph.is_approximate)
    offsets, buffer_bytes = _allocate_buffers(instructions)
    constants = [node for node in scheduler.nodes if node.operation == "constant"]
    offsets |= {node: (k - len(constants)) * CONSTANT_BYTES for k, node in enumerate(constants)}
    code = []
    for x in instructions:
        function = getattr(library if x.name in scheduler.loops else runtime, x.name)
        buffers = [offsets[node] for node in (*x.inputs, *x.outputs)]
        arguments = [*x.prefix, *buffers, *x.suffix]
        code += [ctypes.c_void_p.from_buffer(function).value, len(arguments), *arguments]
    patterns = np.array([node.data for node in constants], np.int64)
    is_narrow = np.array([node.type == "Int" for node in constants], bool)
    patterns = np.where(is_narrow, (patterns << 32) | (patterns & 0xFFFF_FFFF), patterns)
    return Program(
        np.array([*code, 0], np.int64),
        patterns.repeat(CONSTANT_BYTES // 8).view(np.uint8),
        buffer_bytes,
        list(scheduler.tables.values()),
    )


class _Scheduler:
    """Turns the live nodes of `graph` into instructions, and collects their tables and loops."""

    def __init__(self, graph: Graph, results: Sequence[Node], input_count: int) -> None:
        self.nodes = graph.list_live_nodes(results)
        self.tables: dict[tuple[int, ...], np.ndarray] = {}
        self.loops: dict[str, str] = {}  # The C++ source of each fused loop, by name.
        self._graph, self._results, self._input_count = graph, results, input_count
        self._readers: dict[Node, set[Node | None]] = defaultdict(set)
        self._table_reads: dict[tuple[Node, int], list[Node]] = defaultdict(list)
        for node in self.nodes:
            for operand in node.operands:
                self._readers[operand].add(node)
            if node.operation == "read":
                self._table_reads[self._get_read_key(node)].append(node)
        for node in results:
            self._readers[node].add(None)

    def _get_read_key(self, node: Node) -> tuple[Node, int]:
        """Return the address and the depth of the read `node`. Reads with equal keys share rows."""
        return node.operands[0], len(self._graph.columns[node.data])

    def iter_instructions(self, is_fused: bool) -> Iterator[Instruction]:
        """Yield the instructions in execution order."""
        nodes = deque(node for node in self.nodes if node.operation != "constant")
        while is_fused and nodes:
            loop_nodes, unfused_nodes = _take_next_loop(nodes)
            yield from self._fuse_nodes(loop_nodes)
            yield from self._translate_nodes(unfused_nodes)
        yield from self._translate_nodes(nodes)
        for plane_index, node in enumerate(self._results, self._input_count):
            if node.operation != "constant":  # `Kernel` fills such a plane.
                yield Instruction("store_plane", [node], [], suffix=[plane_index])

    def _translate_nodes(self, nodes: Iterable[Node]) -> Iterator[Instruction]:
        return chain.from_iterable(map(self._translate_node, nodes))

    def _translate_node(self, node: Node) -> Iterator[Instruction]:
        """Yield the runtime's instructions for `node`."""
        match node.operation:
            case "input":
                plane_index, span = node.data
                yield Instruction("load_plane", [], [node], suffix=[plane_index])
                if span:
                    yield Instruction("check_range", [node], [], suffix=[span.low, span.high])
            case "read":
                reads = self._table_reads.pop(self._get_read_key(node), [])
                for start in range(0, len(reads), ROW_COLUMN_COUNT):
                    yield self._translate_reads(reads[start : start + ROW_COLUMN_COUNT])
            case "ufunc":
                prefix = _get_ufunc_loop(node.data)[0], len(node.operands) + 1
                yield Instruction("call_ufunc", node.operands, [node], prefix)
            case _:
                signature = node.operation, node.type, *(x.type for x in node.operands)
                yield Instruction(get_instruction_name(signature), node.operands, [node])

    def _translate_reads(self, reads: Sequence[Node]) -> Instruction:
        """Return one instruction for `reads`, which have the same address."""
        key, width = tuple(node.data for node in reads), ROW_COLUMN_COUNT if reads[1:] else 1
        if key not in self.tables:
            columns = [self._graph.columns[index] for index in key]
            self.tables[key] = _copy_aligned(np.stack((columns * width)[:width], axis=1))
        table = self.tables[key]
        name = "read_short_column" if len(table) <= SHORT_COLUMN_DEPTH else "read_column"
        name = f"read_{len(reads)}_columns" if width > 1 else name
        return Instruction(name, reads[0].operands, reads, [table.ctypes.data])

    def _fuse_nodes(self, nodes: Sequence[Node]) -> Iterator[Instruction]:
        """Yield an instruction that computes `nodes` in one loop, and add its source to `loops`."""
        if len(nodes) < 2:
            yield from self._translate_nodes(nodes)
            return
        members = set(nodes)
        operands = list(dict.fromkeys(x for node in nodes for x in node.operands))
        inputs = [x for x in operands if x not in members and x.operation != "constant"]
        outputs = [node for node in nodes if not self._readers[node] <= members]
        expressions = {
            x: f"broadcast_{x.type}({x.data % (1 << 64):#x}ULL)"
            for x in operands
            if x.operation == "constant"
        }
        name = f"loop_{len(self.loops)}"
        lines = [f"INSTRUCTION({name}) {{"]
        for k, node in enumerate((*inputs, *outputs)):
            lines.append(f"  {node.type} *__restrict buffer{k} = BUFFER({node.type}, {k});")
            expressions[node] = f"buffer{k}[i]"
        lines.append("  for (int i = 0; i < VECTOR_COUNT; i++) {")
        for k, node in enumerate(nodes):
            arguments = ", ".join(expressions[x] for x in node.operands)
            lines.append(f"    const {node.type} v{k} = {node.operation}({arguments});")
            lines += [f"    store({expressions[node]}, v{k});"] if node in outputs else []
            expressions[node] = f"v{k}"
        self.loops[name] = "\n".join([*lines, "  }", "  return true;", "}"])
        yield Instruction(name, inputs, outputs)


def _take_next_loop(nodes: deque[Node]) -> tuple[list[Node], list[Node]]:
    """Remove and return the nodes of the next loop, and the unfused nodes that run after it.

    A node that needs the result of an unfused one is deferred, as are those that depend on it.
    """
    loop_nodes: list[Node] = []
    unfused_nodes: list[Node] = []
    deferred_nodes: list[Node] = []
    while (
        nodes
        and len(loop_nodes) < MAX_OPERATIONS_PER_LOOP
        and len(deferred_nodes) < MAX_DEFERRED_NODES
    ):
        node = nodes.popleft()
        is_unfused = node.operation in _UNFUSED_OPERATIONS
        later_nodes = deferred_nodes if is_unfused else deferred_nodes + unfused_nodes
        if any(operand in later_nodes for operand in node.operands):
            deferred_nodes.append(node)
        else:
            (unfused_nodes if is_unfused else loop_nodes).append(node)
    nodes.extendleft(reversed(deferred_nodes))
    return loop_nodes, unfused_nodes


def allocate_aligned(byte_count: int) -> np.ndarray:
    """Return uninitialised bytes that start a cache line, followed by at least one spare line."""
    memory = np.empty(byte_count + 2 * ALIGNMENT_BYTES, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT_BYTES :][:byte_count]


def _copy_aligned(table: np.ndarray) -> np.ndarray:
    aligned = allocate_aligned(table.nbytes).view(table.dtype).reshape(table.shape)
    aligned[:] = table
    return aligned


def _allocate_buffers(instructions: Sequence[Instruction]) -> tuple[dict[Node, int], int]:
    """Return the offset of each output's buffer, and their total size in bytes.

    A buffer is reused after its last read, most recent first, so that it is still in the cache.
    """
    last_use = {node: k for k, x in enumerate(instructions) for node in x.inputs}
    offsets: dict[Node, int] = {}
    free_offsets: dict[bool, list[int]] = defaultdict(list)
    total_bytes = 0
    for index, instruction in enumerate(instructions):
        for node in instruction.outputs:
            if not (candidates := free_offsets[node.type == "Int"]):
                candidates.append(total_bytes)
                # The padding keeps buffers from mapping to the same cache sets.
                total_bytes += (4 if node.type == "Int" else 8) * TILE_PIXELS + ALIGNMENT_BYTES
            offsets[node] = candidates.pop()
        for node in dict.fromkeys(instruction.inputs):
            if last_use[node] == index and node in offsets:
                free_offsets[node.type == "Int"].append(offsets[node])
    return offsets, total_bytes


@cache
def _get_ufunc_loop(ufunc: Any) -> tuple[int, object]:
    """Return the address of numpy's `ufunc_call_info` for the float64 loop of `ufunc`, and the
    capsule that owns it.
    """
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    try:
        _, capsule = ufunc._resolve_dtypes_and_context((np.dtype(np.float64),) * ufunc.nargs)
        ufunc._get_strided_loop(capsule)
        # The capsule's name changes with its layout.
        return get_pointer(capsule, b"numpy_1.24_ufunc_call_info"), capsule
    except (AttributeError, ValueError) as error:
        raise UntraceableError(f"numpy does not expose the loop of {ufunc.__name__}") from error
