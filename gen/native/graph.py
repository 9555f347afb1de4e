"""Defines the graph that a trace records: operations on vectors of `Int`, `Long` or `Real`."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

# A plane is a 1D array with one element for each pixel.
Planes = Sequence[np.ndarray] | np.ndarray
PlanarFunction = Callable[[list[Any]], Sequence[Any]]
VectorType = Literal["Int", "Long", "Real"]

_ARITHMETIC = "add", "subtract", "multiply", "larger", "smaller"
_BITWISE = "bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift"
APPROXIMATIONS = "fast_exp", "fast_log", "fast_cos", "fast_arctan"
# Each function of operations.h, with the type of its result and then those of its operands.
SIGNATURES: list[tuple[str, ...]] = [
    *((name, t, t, t) for name in _ARITHMETIC for t in ("Int", "Long", "Real")),
    *((name, t, t, t) for name in _BITWISE for t in ("Int", "Long")),
    *((name, t, t, t) for name in ("greater", "equal") for t in ("Int", "Long")),
    *((name, "Long", "Real", "Real") for name in ("greater", "greater_equal", "equal")),
    *((name, "Real", "Real", "Real") for name in ("divide", "copysign")),
    *((name, "Real", "Real") for name in ("sqrt", *APPROXIMATIONS)),
    *((name, "Int", "Int", "Int", "Int") for name in ("clamp", "choose")),
    *(("choose", t, "Long", t, t) for t in ("Long", "Real")),
    ("logical_shift", "Long", "Long", "Long"),
    ("narrow", "Int", "Long"),
    ("widen", "Long", "Int"),
    ("join", "Long", "Int", "Int"),
    ("multiply_wide", "Long", "Int", "Int"),
    ("shift_and_narrow", "Int", "Long", "Long"),
    ("multiply_and_narrow", "Int", "Int", "Int", "Long"),
    ("bit_length", "Int", "Int"),
    ("reinterpret", "Real", "Long"),
    ("to_real", "Real", "Int"),
    ("floor_to_int", "Int", "Real"),
]


class UntraceableError(TypeError):
    """The traced code uses a numpy operation that has no native equivalent."""


@dataclass(eq=False, slots=True)
class Node:
    """One operation of a graph, which is a function in `SIGNATURES` or one of these:

    - `constant`, whose `data` is its bit pattern;
    - `input`, whose `data` is its plane's index and, for integers, their span;
    - `read`, whose `data` is the index in `Graph.columns` of the column that its operand addresses;
    - `ufunc`, whose `data` is a numpy ufunc on floats.
    """

    operation: str
    type: VectorType
    operands: tuple["Node", ...]
    data: Any


class Graph:
    """The nodes of one trace, in which equal operations share a node.

    If `is_approximate` is set, floats may differ from numpy's by about 1e-12.
    """

    def __init__(self, is_approximate: bool = False) -> None:
        self.is_approximate = is_approximate
        self.columns: list[np.ndarray] = []
        self._nodes: dict[Hashable, Node] = {}
        self._array_results: dict[Hashable, tuple[np.ndarray, Any]] = {}

    def add_node(
        self, operation: str, vector_type: VectorType, *operands: Node, data: Any = None
    ) -> Node:
        key = operation, vector_type, operands, data
        return self._nodes.get(key) or self._nodes.setdefault(key, Node(*key))

    def add_constant(self, value: float, vector_type: VectorType) -> Node:
        """Return the node for `value`. An integer wraps to the width of `vector_type`."""
        if vector_type == "Real":
            return self.add_node("constant", "Real", data=int(np.float64(value).view(np.int64)))
        half_range = 1 << (31 if vector_type == "Int" else 63)
        wrapped = (int(value) + half_range) % (2 * half_range) - half_range
        return self.add_node("constant", vector_type, data=wrapped)

    def add_column(self, column: np.ndarray) -> int:
        """Store the low 32 bits of the integers in `column`, and return the column's index."""
        self.columns.append(column.astype(np.int32))
        return len(self.columns) - 1

    def compute_once(self, function: Callable[["Graph", np.ndarray], Any], x: np.ndarray) -> Any:
        """Return `function(self, x)`, which is cached for every view of the same memory as `x`."""
        key = function, x.ctypes.data, x.shape, x.strides, x.dtype
        if key not in self._array_results:
            # The reference to `x` prevents another array from reusing its address.
            self._array_results[key] = x, function(self, x)
        return self._array_results[key][1]

    def list_live_nodes(self, results: Iterable[Node]) -> Sequence[Node]:
        """Return the nodes on which `results` depend, each after its operands.

        Every input is live, because its range is checked.
        """
        live_nodes = set(results)
        for node in reversed(self._nodes.values()):
            if node in live_nodes or node.operation == "input":
                live_nodes.update([node, *node.operands])
        return [node for node in self._nodes.values() if node in live_nodes]
