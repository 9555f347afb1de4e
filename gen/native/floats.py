"""Translates numpy's float64 ufuncs into graph nodes.

Arithmetic that IEEE 754 defines becomes vector operations. Any other ufunc runs numpy's own inner
loop, so that every result equals numpy's, unless the graph is approximate.
"""

import math

import numpy as np

from . import integers
from .graph import Graph, Node, UntraceableError
from .integers import Integer

_VECTOR_UFUNCS = {"add", "subtract", "multiply", "divide", "sqrt", "copysign"}
_LOG_BASES = {"log2": 2, "log10": 10}
_MAX_MULTIPLIED_EXPONENT = 4


def to_real(graph: Graph, x: Integer | Node) -> Node:
    """Return `x` as a float."""
    if isinstance(x, Node):
        return x
    if x.low == x.high:
        return graph.add_constant(x.low, "Real")
    if x.node.type != "Int":
        raise UntraceableError("an integer of more than 32 bits is converted to a float")
    return graph.add_node("to_real", "Real", x.node)


def _get_constant(x: Node) -> float | None:
    return float(np.int64(x.data).view(np.float64)) if x.operation == "constant" else None


def _apply(graph: Graph, operation: str, *operands: Node | float) -> Node:
    nodes = (x if isinstance(x, Node) else graph.add_constant(x, "Real") for x in operands)
    return graph.add_node(operation, "Real", *nodes)


def apply_ufunc(graph: Graph, ufunc: np.ufunc, *x: Node) -> Integer | Node:
    """Return the result of `ufunc` for the floats `x`."""
    match name := ufunc.__name__:
        case "divide" if graph.is_approximate and (divisor := _get_constant(x[1])):
            return _apply(graph, "multiply", x[0], 1 / divisor)
        case _ if name in _VECTOR_UFUNCS:
            return _apply(graph, name, *x)
        case "greater" | "greater_equal" | "equal":
            return integers.from_mask(graph, graph.add_node(name, "Long", *x))
        case "maximum" | "minimum" | "fmax" | "fmin":
            return _select_extreme(graph, name, *x)
        case "absolute":
            return _apply(graph, "copysign", x[0], 0)
        case "negative":
            return _apply(graph, "multiply", x[0], -1)
        case "square":
            return _apply(graph, "multiply", x[0], x[0])
        case "reciprocal":
            return _apply(graph, "divide", 1, x[0])
    if graph.is_approximate and (result := _approximate_ufunc(graph, name, *x)):
        return result
    if len(x) > 2 or f"{'d' * len(x)}->d" not in ufunc.types:
        raise UntraceableError(f"{name} does not map one or two floats to a float")
    return graph.add_node("ufunc", "Real", *x, data=ufunc)


def _select_extreme(graph: Graph, name: str, a: Node, b: Node) -> Node:
    """Return the result of the ufunc `name`: `maximum` and `minimum` propagate NaN, whereas `fmax`
    and `fmin` ignore it.
    """
    operation, ignores_nan = "larger" if "max" in name else "smaller", name.startswith("f")
    a, b = (b, a) if a.operation == "constant" else (a, b)
    if (limit := _get_constant(b)) is not None and not math.isnan(limit):
        if limit == (-math.inf if operation == "larger" else math.inf) and not ignores_nan:
            return a
        return _apply(graph, operation, *((a, b) if ignores_nan else (b, a)))
    other = b if ignores_nan else a
    is_number = graph.add_node("equal", "Long", other, other)
    return graph.add_node("choose", "Real", is_number, _apply(graph, operation, a, b), a)


def _approximate_ufunc(graph: Graph, name: str, x: Node, *others: Node) -> Node | None:
    """Return an approximation of the ufunc `name`, or None if there is none."""
    if name in ("exp", "log", "cos", "arctan"):
        return _apply(graph, f"fast_{name}", x)
    if name in _LOG_BASES:
        return _apply(
            graph, "multiply", _apply(graph, "fast_log", x), 1 / math.log(_LOG_BASES[name])
        )
    if name == "exp2":
        return _apply(graph, "fast_exp", _apply(graph, "multiply", x, math.log(2)))
    if name == "sin":
        return _apply(graph, "fast_cos", _apply(graph, "subtract", x, math.pi / 2))
    return _approximate_power(graph, x, *others) if name == "power" else None


def _approximate_power(graph: Graph, x: Node, y: Node) -> Node | None:
    """Return an approximation of `x ** y`, or None unless one of them is a suitable constant."""
    base, exponent = _get_constant(x), _get_constant(y)
    if base is not None and base > 0:
        return _apply(graph, "fast_exp", _apply(graph, "multiply", y, math.log(base)))
    if exponent is None:
        return None
    if exponent in range(1, _MAX_MULTIPLIED_EXPONENT + 1):
        result = x
        for _ in range(int(exponent) - 1):
            result = _apply(graph, "multiply", result, x)
        return result
    if not exponent % 1:
        return None
    logarithm = _apply(graph, "multiply", _apply(graph, "fast_log", x), y)
    is_positive = graph.add_node("greater", "Long", x, graph.add_constant(0, "Real"))
    value_at_zero = graph.add_constant(0 if exponent > 0 else 1e300, "Real")
    return graph.add_node(
        "choose", "Real", is_positive, _apply(graph, "fast_exp", logarithm), value_at_zero
    )
