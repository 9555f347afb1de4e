"""Translates numpy's int64 arithmetic into graph nodes, exactly.

Each value carries its range, and uses 32-bit lanes if the range fits them.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from ...hw.datapath.fixed_point import Span
from .graph import Graph, Node, UntraceableError, VectorType

INT_SPAN, LONG_SPAN = Span.from_width(32, signed=True), Span.from_width(64, signed=True)
# The low bits of these results depend only on the low bits of the operands.
_MODULAR_OPERATIONS = {"add", "subtract", "multiply", "bitwise_and", "bitwise_or", "bitwise_xor"}
_MAX_NARROWING_DEPTH = 4


class Integer(NamedTuple):
    """A traced integer from `low` to `high`. The result of a comparison also has its `mask`."""

    node: Node
    low: int
    high: int
    mask: Node | None = None

    def get_constant(self) -> int | None:
        return self.low if self.low == self.high else None


def create_constant(graph: Graph, value: int) -> Integer:
    if not LONG_SPAN.low <= value <= LONG_SPAN.high:
        raise UntraceableError(f"the constant {value} exceeds 64 bits")
    return Integer(graph.add_constant(value, _select_type(value, value)), value, value)


def create_integer(graph: Graph, node: Node, low: int, high: int) -> Integer:
    """Return the value of `node`, which lies from `low` to `high` unless it wraps at 64 bits."""
    if low < LONG_SPAN.low or high > LONG_SPAN.high:
        return Integer(node, LONG_SPAN.low, LONG_SPAN.high)
    if low == high:
        return create_constant(graph, low)
    return Integer(convert_node(graph, node, _select_type(low, high)), low, high)


def _select_type(low: int, high: int) -> VectorType:
    return "Int" if INT_SPAN.low <= low and high <= INT_SPAN.high else "Long"


def _get_widest_type(*values: Integer) -> VectorType:
    return "Long" if any(x.node.type == "Long" for x in values) else "Int"


def convert_node(graph: Graph, node: Node, vector_type: VectorType, depth: int = 0) -> Node:
    """Return `node` sign-extended or truncated to `vector_type`.

    Truncation moves into the operands where that avoids a 64-bit operation.
    """
    if node.type == vector_type:
        return node
    operation, operands = node.operation, node.operands
    if operation == "constant":
        return graph.add_constant(node.data, vector_type)
    if vector_type == "Long":
        return graph.add_node("widen", "Long", node)
    if operation in ("widen", "join"):
        return operands[0]
    if operation == "multiply_wide":
        return graph.add_node("multiply", "Int", *operands)
    # The `data` of a shift is its largest count.
    if operation in ("right_shift", "logical_shift") and node.data <= 32:
        x, count = operands
        if x.operation == "multiply_wide":
            return graph.add_node("multiply_and_narrow", "Int", *x.operands, count)
        return graph.add_node("shift_and_narrow", "Int", x, count)
    is_modular = operation in _MODULAR_OPERATIONS or (operation == "left_shift" and node.data < 32)
    if is_modular and depth < _MAX_NARROWING_DEPTH:
        narrowed = (convert_node(graph, x, "Int", depth + 1) for x in operands)
        return graph.add_node(operation, "Int", *narrowed, data=node.data)
    return graph.add_node("narrow", "Int", node)


def _add_operation(
    graph: Graph, operation: str, vector_type: VectorType, *values: Integer, data: int | None = None
) -> Node:
    operands = (convert_node(graph, x.node, vector_type) for x in values)
    return graph.add_node(operation, vector_type, *operands, data=data)


def _get_corner_range(function: Callable[[int, int], int], a: Integer, b: Integer) -> list[int]:
    """Return the lowest and the highest result of `function`, which is monotone in each operand."""
    results = [function(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    return [min(results), max(results)]


def _apply_modular(graph: Graph, name: str, a: Integer, b: Integer, low: int, high: int) -> Integer:
    node = _add_operation(graph, name, _select_type(low, high), a, b)
    return create_integer(graph, node, low, high)


def add(graph: Graph, a: Integer, b: Integer) -> Integer:
    if 0 in (a.get_constant(), b.get_constant()):
        return b if a.get_constant() == 0 else a
    low, high = a.low + b.low, a.high + b.high
    if b.mask:  # A mask is the negated flag.
        return _apply_modular(graph, "subtract", a, Integer(b.mask, -1, 0), low, high)
    return _apply_modular(graph, "add", a, b, low, high)


def subtract(graph: Graph, a: Integer, b: Integer) -> Integer:
    if b.get_constant() == 0:
        return a
    return _apply_modular(graph, "subtract", a, b, a.low - b.high, a.high - b.low)


def multiply(graph: Graph, a: Integer, b: Integer) -> Integer:
    low, high = _get_corner_range(operator.mul, a, b)
    for x, factor in (a, b), (b, a):
        if factor.get_constant() == 1:
            return x
        if factor.mask:
            return select(graph, factor, x, create_constant(graph, 0))
    if _select_type(low, high) == "Long" and _get_widest_type(a, b) == "Int":
        node = graph.add_node("multiply_wide", "Long", a.node, b.node)
        return create_integer(graph, node, low, high)
    return _apply_modular(graph, "multiply", a, b, low, high)


def _get_covering_span(a: Integer, b: Integer) -> Span:
    """Return the range of the narrowest word that holds both `a` and `b`."""
    span = Span(min(a.low, b.low), max(a.high, b.high))
    return Span.from_width(span.bits, span.signed)


def bitwise_and(graph: Graph, a: Integer, b: Integer) -> Integer:
    for x, mask in (a, b), (b, a):
        if (
            mask.low == mask.high
            and not mask.low & (mask.low + 1)
            and 0 <= x.low <= x.high <= mask.low
        ):
            return x
    span = _get_covering_span(a, b)
    if limits := [x.high for x in (a, b) if x.low >= 0]:
        span = Span(0, min(limits))
    return _apply_bitwise(graph, "bitwise_and", a, b, span)


def bitwise_or(graph: Graph, a: Integer, b: Integer) -> Integer:
    if 0 in (a.get_constant(), b.get_constant()):
        return b if a.get_constant() == 0 else a
    return _apply_bitwise(graph, "bitwise_or", a, b, _get_covering_span(a, b))


def bitwise_xor(graph: Graph, a: Integer, b: Integer) -> Integer:
    return _apply_bitwise(graph, "bitwise_xor", a, b, _get_covering_span(a, b))


def _apply_bitwise(graph: Graph, name: str, a: Integer, b: Integer, span: Span) -> Integer:
    if a.mask and b.mask:
        vector_type = a.mask.type if a.mask.type == b.mask.type else "Int"
        masks = (convert_node(graph, x, vector_type) for x in (a.mask, b.mask))
        return from_mask(graph, graph.add_node(name, vector_type, *masks))
    return _apply_modular(graph, name, a, b, span.low, span.high)


def _limit_shift_count(graph: Graph, count: Integer, max_count: int) -> Integer:
    if count.low < 0:
        raise UntraceableError(f"a shift count may be {count.low}")
    return minimum(graph, count, create_constant(graph, max_count))


def left_shift(graph: Graph, x: Integer, count: Integer) -> Integer:
    if count.get_constant() == 0:
        return x
    limited = _limit_shift_count(graph, count, 63)
    low, high = _get_corner_range(operator.lshift, x, limited)
    vector_type = _select_type(low, high) if limited.high < 32 else "Long"
    node = _add_operation(graph, "left_shift", vector_type, x, limited, data=limited.high)
    is_excessive = greater(graph, count, create_constant(graph, 63))
    shifted = create_integer(graph, node, low, high)
    return select(graph, is_excessive, create_constant(graph, 0), shifted)


def right_shift(graph: Graph, x: Integer, count: Integer) -> Integer:
    if count.get_constant() == 0:
        return x
    count = _limit_shift_count(graph, count, 31 if x.node.type == "Int" else 63)
    # AVX2 has no arithmetic shift of 64-bit lanes.
    operation = "logical_shift" if x.node.type == "Long" and x.low >= 0 else "right_shift"
    node = _add_operation(graph, operation, x.node.type, x, count, data=count.high)
    return create_integer(graph, node, *_get_corner_range(operator.rshift, x, count))


def maximum(graph: Graph, a: Integer, b: Integer) -> Integer:
    if a.low >= b.high or b.low >= a.high:
        return a if a.low >= b.high else b
    node = _add_operation(graph, "larger", _get_widest_type(a, b), a, b)
    return create_integer(graph, node, max(a.low, b.low), max(a.high, b.high))


def minimum(graph: Graph, a: Integer, b: Integer) -> Integer:
    if a.high <= b.low or b.high <= a.low:
        return a if a.high <= b.low else b
    if a.node.operation == "larger" and _get_widest_type(a, b) == "Int":
        node = graph.add_node("clamp", "Int", *a.node.operands, b.node)
    else:
        node = _add_operation(graph, "smaller", _get_widest_type(a, b), a, b)
    return create_integer(graph, node, min(a.low, b.low), min(a.high, b.high))


def from_mask(graph: Graph, mask: Node) -> Integer:
    """Return the integer that is 1 where `mask` is set, and otherwise 0."""
    operands = graph.add_constant(0, "Int"), convert_node(graph, mask, "Int")
    return Integer(graph.add_node("subtract", "Int", *operands), 0, 1, mask)


def greater(graph: Graph, a: Integer, b: Integer) -> Integer:
    if a.low > b.high or a.high <= b.low:
        return create_constant(graph, int(a.low > b.high))
    return from_mask(graph, _add_operation(graph, "greater", _get_widest_type(a, b), a, b))


def greater_equal(graph: Graph, a: Integer, b: Integer) -> Integer:
    if b.low == b.high > LONG_SPAN.low:
        return greater(graph, a, create_constant(graph, b.low - 1))
    return invert_flag(graph, greater(graph, b, a))


def equal(graph: Graph, a: Integer, b: Integer) -> Integer:
    if a.node is b.node:
        return create_constant(graph, 1)
    return from_mask(graph, _add_operation(graph, "equal", _get_widest_type(a, b), a, b))


def invert_flag(graph: Graph, x: Integer) -> Integer:
    """Return `1 - x`, where `x` is 0 or 1."""
    if not x.mask:
        return subtract(graph, create_constant(graph, 1), x)
    ones = graph.add_constant(-1, x.mask.type)
    return from_mask(graph, graph.add_node("bitwise_xor", x.mask.type, x.mask, ones))


def select_node(graph: Graph, condition: Integer, if_true: Node, if_false: Node) -> Node:
    """Return `if_true` where `condition` is not 0, and otherwise `if_false`."""
    if (constant := condition.get_constant()) is not None:
        return if_true if constant else if_false
    mask = (
        condition.mask
        or invert_flag(graph, equal(graph, condition, create_constant(graph, 0))).mask
    )
    assert mask
    if mask.operation == "bitwise_xor" and mask.operands[1] is graph.add_constant(-1, mask.type):
        mask, if_true, if_false = mask.operands[0], if_false, if_true
    if mask.operation == "greater" and {if_true, if_false} == set(mask.operands):
        operation = "larger" if if_true is mask.operands[0] else "smaller"
        return graph.add_node(operation, if_true.type, if_true, if_false)
    mask = convert_node(graph, mask, "Int" if if_true.type == "Int" else "Long")
    if if_false.type != "Real" and if_false is graph.add_constant(0, if_false.type):
        return graph.add_node("bitwise_and", if_true.type, mask, if_true)
    return graph.add_node("choose", if_true.type, mask, if_true, if_false)


def select(graph: Graph, condition: Integer, if_true: Integer, if_false: Integer) -> Integer:
    if (constant := condition.get_constant()) is not None:
        return if_true if constant else if_false
    vector_type = _get_widest_type(if_true, if_false)
    choices = (convert_node(graph, x.node, vector_type) for x in (if_true, if_false))
    low, high = min(if_true.low, if_false.low), max(if_true.high, if_false.high)
    return create_integer(graph, select_node(graph, condition, *choices), low, high)


def absolute(graph: Graph, x: Integer) -> Integer:
    zero = create_constant(graph, 0)
    result = maximum(graph, x, subtract(graph, zero, x))
    return result if x.low == LONG_SPAN.low else result._replace(low=max(result.low, 0))


def count_bits(graph: Graph, x: Integer) -> Integer:
    """Return the bit length of `x`, or 0 where it is negative."""
    x = maximum(graph, x, create_constant(graph, 0))
    if x.node.type == "Int":
        node = graph.add_node("bit_length", "Int", x.node)
        return create_integer(graph, node, x.low.bit_length(), x.high.bit_length())
    split_bits = create_constant(graph, 31)
    upper = count_bits(graph, right_shift(graph, x, split_bits))
    lower = count_bits(graph, bitwise_and(graph, x, create_constant(graph, INT_SPAN.high)))
    return select(graph, upper, add(graph, upper, split_bits), lower)
