"""Provides the proxy for an array that records each numpy operation on it in a graph."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...hw.datapath import elementwise
from ...hw.datapath.fixed_point import Span
from . import floats, integers
from .graph import Graph, Node, UntraceableError
from .integers import Integer

Term = Integer | Node  # A bare node is a float.

_BITWISE_UFUNCS = {"bitwise_and", "bitwise_or", "bitwise_xor"}
_INTEGER_UFUNCS = _BITWISE_UFUNCS | {"add", "subtract", "multiply", "left_shift", "right_shift"}
_INTEGER_UFUNCS |= {"maximum", "minimum", "absolute", "greater", "greater_equal", "equal"}
_SWAPPED_COMPARISONS = {"less": np.greater, "less_equal": np.greater_equal}
_COMPARISONS = {"greater", "greater_equal", "equal"}
# `ndarray.__pow__` takes these shortcuts, whose last bit may differ from that of `np.power`.
_POWER_SHORTCUTS = {2: np.square, 0.5: np.sqrt, -1: np.reciprocal, 1: np.positive}
_INTERPOLATION_CELL_COUNT = 4096


class TracedArray(NDArrayOperatorsMixin):
    """A proxy for an array of int64, float64 or bool, with one element for each pixel."""

    __slots__ = "graph", "is_boolean", "term"

    def __init__(self, graph: Graph, term: Term, is_boolean: bool = False) -> None:
        self.graph, self.term, self.is_boolean = graph, term, is_boolean

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise UntraceableError("a traced array has no elements")

    def __bool__(self) -> bool:
        raise UntraceableError("a trace cannot branch on a pixel's value")

    def __pow__(self, exponent: Any) -> Any:
        shortcut = type(exponent) in (int, float) and _POWER_SHORTCUTS.get(exponent)
        return shortcut(self) if shortcut else np.power(self, exponent)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options:
            raise UntraceableError(f"{ufunc.__name__}.{method} has the options {list(options)}")
        return _store_result(self._apply_ufunc(ufunc, inputs), out)

    def _apply_ufunc(self, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
        graph, name = self.graph, ufunc.__name__
        if name in _SWAPPED_COMPARISONS:
            return self._apply_ufunc(_SWAPPED_COMPARISONS[name], inputs[::-1])
        if name == "not_equal":
            return ~self._apply_ufunc(np.equal, inputs)
        if name == "positive":
            return self.copy()
        is_boolean = all(isinstance(x, bool) or getattr(x, "is_boolean", False) for x in inputs)
        terms: Any = [to_term(graph, x) for x in inputs]
        if is_boolean and name == "invert":
            return TracedArray(graph, integers.invert_flag(graph, *terms), True)
        if is_boolean and name not in _BITWISE_UFUNCS:
            raise UntraceableError(f"{name} has only boolean operands")
        if not all(isinstance(x, Integer) for x in terms) or name == "divide":
            result = floats.apply_ufunc(graph, ufunc, *(floats.to_real(graph, x) for x in terms))
        elif name in ("negative", "invert"):
            return -int(name == "invert") - self
        elif name in _INTEGER_UFUNCS:
            result = getattr(integers, name)(graph, *terms)
        else:
            raise UntraceableError(f"{name} has integer operands")
        return TracedArray(graph, result, is_boolean or name in _COMPARISONS)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function not in _ARRAY_FUNCTIONS or options:
            raise UntraceableError(f"{function.__name__} has no native equivalent")
        return _ARRAY_FUNCTIONS[function](self.graph, *inputs)

    def copy(self) -> "TracedArray":
        return TracedArray(self.graph, self.term, self.is_boolean)

    def clip(self, low: Any, high: Any, out: Any = None) -> Any:
        return _store_result(np.minimum(np.maximum(self, low), high), out)

    def astype(self, dtype: Any, copy: bool = True) -> "TracedArray":
        if np.dtype(dtype) == np.float64:
            return TracedArray(self.graph, floats.to_real(self.graph, self.term))
        if np.dtype(dtype) != np.int64 or not isinstance(self.term, Integer):
            raise UntraceableError(f"the conversion to {dtype} has no native equivalent")
        return TracedArray(self.graph, self.term)


def _store_result(result: Any, out: Any) -> TracedArray:
    """Return `result`, after assigning it to the array `out` if that is not None."""
    if out is None:
        return result
    if not isinstance(out, TracedArray) or type(out.term) is not type(result.term):
        raise UntraceableError("`out` is not a traced array of the result's type")
    out.term = result.term
    return out


def to_term(graph: Graph, x: Any) -> Term:
    """Return the term for `x`, which is a traced array or a scalar."""
    if isinstance(x, TracedArray):
        return x.term
    if isinstance(x, np.ndarray | np.generic) and not x.ndim:
        x = x.item()
    if isinstance(x, int):
        return integers.create_constant(graph, int(x))
    if isinstance(x, float):
        return graph.add_constant(x, "Real")
    raise UntraceableError(f"an operand is a {type(x).__name__}")


def _to_integer(graph: Graph, x: Any) -> Integer:
    if not isinstance(term := to_term(graph, x), Integer):
        raise UntraceableError("an integer operand is a float")
    return term


def _trace_where(graph: Graph, condition: Any, *choices: Any) -> TracedArray:
    flag = _to_integer(graph, condition)
    terms: Any = [to_term(graph, x) for x in choices]
    if all(isinstance(x, Integer) for x in terms):
        return TracedArray(graph, integers.select(graph, flag, *terms))
    nodes = (floats.to_real(graph, x) for x in terms)
    return TracedArray(graph, integers.select_node(graph, flag, *nodes))


def _trace_full_like(graph: Graph, template: TracedArray, value: Any = 0) -> TracedArray:
    convert = int if isinstance(template.term, Integer) else float
    return TracedArray(graph, to_term(graph, convert(value)))


def _trace_interpolation(graph: Graph, x: Any, knots: np.ndarray, outputs: np.ndarray) -> Any:
    """Return `np.interp(x, knots, outputs)`, with the same operations as numpy."""
    knots, outputs = np.asarray(knots, np.float64), np.asarray(outputs, np.float64)
    slopes = np.append(np.diff(outputs) / np.diff(knots), 0)
    scale = _INTERPOLATION_CELL_COUNT / (knots[-1] - knots[0])
    if not (np.isfinite(slopes).all() and 0 < scale < math.inf and (np.diff(knots) > 0).all()):
        raise UntraceableError("an interpolated table is not finite and strictly ascending")

    def find_cells(values: Any) -> Any:
        return elementwise.floor_to_int((values - knots[0]) * scale, _INTERPOLATION_CELL_COUNT)

    # A uniform grid stores each cell's first piece, from which a short binary search continues.
    first_pieces = np.searchsorted(find_cells(knots[1:]), np.arange(_INTERPOLATION_CELL_COUNT + 2))
    x, padded_knots = x.clip(knots[0], knots[-1]), np.append(knots, np.inf)
    piece = _trace_read(find_cells(x), first_pieces)
    for bit_index in reversed(range(int(np.diff(first_pieces).max()).bit_length())):
        candidate = piece + (1 << bit_index)
        piece = np.where(x >= _trace_read(candidate, padded_knots), candidate, piece)
    slope, knot, output = (_trace_read(piece, column) for column in (slopes, knots, outputs))
    return slope * (x - knot) + output


_ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _trace_where,
    np.zeros_like: _trace_full_like,
    np.full_like: _trace_full_like,
    np.interp: _trace_interpolation,
    np.clip: lambda _, x, low, high: x.clip(low, high),
}


def _register_column(graph: Graph, column: np.ndarray) -> tuple[Span, list[int]]:
    """Add `column` to `graph` as one or two columns of 32 bits. Return the range of its bit
    patterns, and the indices of those columns.
    """
    if column.dtype not in (np.int64, np.float64):
        raise UntraceableError(f"a table holds {column.dtype}")
    words = column.view(np.int64)
    span = Span.from_values(words)
    is_narrow = column.dtype == np.int64 and integers.INT_SPAN.clip(span) == span
    return span, [graph.add_column(x) for x in ([words] if is_narrow else [words, words >> 32])]


@elementwise.read_column.register
def _trace_read(address: TracedArray, column: np.ndarray) -> Any:
    graph, index = address.graph, _to_integer(address.graph, address.clip(0, len(column) - 1))
    if index.low == index.high:
        return TracedArray(graph, to_term(graph, column[index.low]))
    span, column_indices = graph.compute_once(_register_column, column)
    parts = [graph.add_node("read", "Int", index.node, data=k) for k in column_indices]
    node = graph.add_node("join", "Long", *parts) if len(parts) > 1 else parts[0]
    if column.dtype == np.float64:
        return TracedArray(graph, graph.add_node("reinterpret", "Real", node))
    return TracedArray(graph, integers.create_integer(graph, node, span.low, span.high))


@elementwise.select_integers.register
@elementwise.select_floats.register
def _trace_select(condition: TracedArray, if_true: Any, if_false: Any) -> Any:
    return _trace_where(condition.graph, condition, if_true, if_false)


@elementwise.count_bits.register
def _trace_count_bits(x: TracedArray) -> Any:
    return TracedArray(x.graph, integers.count_bits(x.graph, _to_integer(x.graph, x)))


@elementwise.floor_to_int.register
def _trace_floor(x: TracedArray, max_value: int) -> Any:
    node = x.graph.add_node("floor_to_int", "Int", floats.to_real(x.graph, x.term))
    # The clamp keeps a table's address valid even for NaN.
    whole = TracedArray(x.graph, Integer(node, integers.INT_SPAN.low, integers.INT_SPAN.high))
    return whole.clip(0, max_value)


@elementwise.assume_span.register
def _trace_span(x: TracedArray, span: Span) -> Any:
    value = _to_integer(x.graph, x)
    narrowed = span.clip(Span(value.low, value.high))
    result = integers.create_integer(x.graph, value.node, narrowed.low, narrowed.high)
    return TracedArray(x.graph, result._replace(mask=value.mask))
