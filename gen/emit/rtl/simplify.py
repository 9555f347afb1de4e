"""Removes what a linter would report: constant logic, and bits that nothing reads."""

import operator
from collections.abc import Callable

from .graph import (
    BIT_INDEX_MASK,
    BIT_INDEX_WIDTH,
    LOGIC_KINDS,
    ONE,
    ZERO,
    Bits,
    RtlGraph,
    RtlNode,
    is_constant,
    split_runs,
    to_constant_bits,
    to_integer,
)

_ARITHMETIC_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "negate": operator.neg,
}
_BITWISE_OPERATORS = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_COMPARISON_OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

# The kinds whose low bits need only the low bits of these operands.
_NARROWABLE_OPERANDS = {
    **dict.fromkeys(["wire", "~", *_ARITHMETIC_OPERATORS, *_BITWISE_OPERATORS], slice(None)),
    **dict.fromkeys(["mux", "case"], slice(1, None)),
    "<<": slice(1),
    "register": slice(2, None),
}


def simplify_graph(graph: RtlGraph) -> None:
    """Fold constants, merge equal logic and remove unread bits in `graph`, in place."""
    while _fold_nodes(graph):
        pass
    _trim_unread_bits(graph)
    for node in graph.nodes.values():
        if node.kind == "*":
            _trim_factor_extensions(node)
        elif node.kind == "instance":
            outputs = node.detail.outputs
            outputs |= {port: graph.resolve_aliases(bits) for port, bits in outputs.items()}


def _fold_nodes(graph: RtlGraph) -> bool:
    """Replace each node that needs no logic, or duplicates another. Return whether any was
    replaced.
    """
    initial_count, unique_nodes = len(graph.nodes), {}
    for node in list(graph.nodes.values()):
        node.operands = [graph.resolve_aliases(operand) for operand in node.operands]
        if node.kind not in LOGIC_KINDS or node.keep:
            continue
        if node.kind == "s>=" and not any(node.operands[1]):
            node.kind, node.operands = "~", [node.operands[0][-1:]]  # it tests only the sign
        bits = _reduce_to_wiring(graph, node) if node.width else ()
        if bits is None and node.kind != "wire":
            equal_node = unique_nodes.setdefault(
                (node.kind, node.module, node.detail, *node.operands), node
            )
            bits = None if equal_node is node else equal_node.bits
        if bits is not None:
            graph.replace_bits(node.bits, bits)
            del graph.nodes[node.index]
    return len(graph.nodes) != initial_count


def _reduce_to_wiring(graph: RtlGraph, node: RtlNode) -> Bits | None:
    """Return the constant or existing bits that `node` equals, or None if it needs logic."""
    kind, operands, width = node.kind, node.operands, node.width
    if kind == "wire":
        return None if node.is_shared else _reduce_redundant_wire(graph, node)
    if kind in _ARITHMETIC_OPERATORS and all(map(is_constant, operands)):
        return to_constant_bits(_ARITHMETIC_OPERATORS[kind](*map(to_integer, operands)), width)
    if kind in _BITWISE_OPERATORS:
        return _reduce_bitwise(_BITWISE_OPERATORS[kind], *operands)
    if kind.removeprefix("s") in _COMPARISON_OPERATORS:
        return _reduce_comparison(
            _COMPARISON_OPERATORS[kind.removeprefix("s")], *operands, signed=kind.startswith("s")
        )
    match kind, *operands:
        case "~", a if is_constant(a):
            return to_constant_bits(~to_integer(a), width)
        case ("+" | "-", a, b) | ("+", b, a) if not any(b):
            return a
        case "-", a, b if a == b:
            return ZERO * width
        case "*", a, b if not any(a) or not any(b):
            return ZERO * width
        case "==" | "!=", a, b:
            return _reduce_equality(kind == "==", a, b)
        case "r|" | "r&" | "r^", a if len(a) == 1:
            return a
        case "r|" | "r&" | "r^", a if is_constant(a):
            return (int({"r|": any(a), "r&": all(a), "r^": sum(a) % 2}[kind]),)
        case "<<" | ">>" | "s>>>", a, amount if is_constant(amount) or not any(a):
            shift_count = min(to_integer(amount), width) if any(a) else 0
            fill = (a[-1:] if kind == "s>>>" else ZERO) * shift_count
            return (fill + a)[:width] if kind == "<<" else (a + fill)[shift_count:]
        case "mux", selector, a, b if is_constant(selector) or a == b:
            return b if selector == ZERO else a
        case "mux", selector, a, b if (a, b) == (ONE, ZERO):
            return selector
        case "case", selector, default, *arms if is_constant(selector) or not arms:
            labelled_arms = zip(node.detail, arms, strict=True)
            return next((arm for labels, arm in labelled_arms if selector in labels), default)
    return None


def _reduce_redundant_wire(graph: RtlGraph, wire: RtlNode) -> Bits | None:
    """Return the input bits of `wire` if the wire is redundant, or else None.

    It is redundant if it has no name, or if it carries a constant or a slice of one named node.
    """
    (bits,) = wire.operands
    if is_constant(bits) or wire.name is None:
        return bits
    if next(split_runs(bits)) != bits:
        return None
    source = graph.get_driver(bits[0])
    return bits if source.name else None


def _reduce_bitwise(operation: Callable[[int, int], int], a: Bits, b: Bits) -> Bits | None:
    """Return `operation` of `a` and `b` if each result bit is a constant or an input bit, else
    None.
    """
    result = []
    for x, y in zip(a, b, strict=True):
        low_bit, high_bit = sorted((x, y))
        if high_bit <= 1:
            result.append(operation(low_bit, high_bit))
            continue
        if low_bit > 1 and low_bit != high_bit:
            return None
        truth_table = tuple(operation(low_bit if low_bit <= 1 else bit, bit) for bit in (0, 1))
        if truth_table == (1, 0):
            return None  # an inverter
        result.append(high_bit if truth_table == (0, 1) else truth_table[0])
    return tuple(result)


def _reduce_equality(is_equal: bool, a: Bits, b: Bits) -> Bits | None:
    """Return `a == b` if it is a constant or an input bit, or else None.

    If `is_equal` is false, the comparison is `a != b`.
    """
    differing = [sorted(pair) for pair in zip(a, b, strict=True) if pair[0] != pair[1]]
    if not differing or [0, 1] in differing:
        return (int(is_equal != bool(differing)),)
    low_bit, high_bit = differing[0]
    return (high_bit,) if len(differing) == 1 and low_bit == is_equal else None


def _reduce_comparison(
    compare: Callable[[int, int], bool], a: Bits, b: Bits, signed: bool
) -> Bits | None:
    """Return `compare(a, b)` as a constant bit if the operands' ranges decide it, or else None."""
    if a == b:
        return (int(compare(0, 0)),)
    results = {
        compare(x, y)
        for x in _compute_value_range(a, signed)
        for y in _compute_value_range(b, signed)
    }
    return (int(results.pop()),) if len(results) == 1 else None


def _compute_value_range(bits: Bits, signed: bool) -> tuple[int, int]:
    """Return the minimum and maximum value of `bits`, given those of them that are constant."""
    weights = [1 << bit_index for bit_index in range(len(bits))]
    if signed:
        weights[-1] *= -1
    constant_part = sum(weight for bit, weight in zip(bits, weights, strict=True) if bit == 1)
    variable_weights = [weight for bit, weight in zip(bits, weights, strict=True) if bit > 1]
    return constant_part + sum(min(weight, 0) for weight in variable_weights), constant_part + sum(
        max(weight, 0) for weight in variable_weights
    )


def _trim_unread_bits(graph: RtlGraph) -> None:
    """Remove the nodes that nothing reads, and narrow the rest to the highest bit that is read."""
    widths: dict[int, int] = {}
    pending: list[RtlNode] = []

    def require_width(node: RtlNode, width: int) -> None:
        width = width if node.kind in _NARROWABLE_OPERANDS else node.width
        if width > widths.get(node.index, -1):
            widths[node.index] = width
            pending.append(node)

    for node in graph.nodes.values():
        if node.keep or node.kind == "pins":
            require_width(node, node.width)
    while pending:
        node = pending.pop()
        for dependency in node.dependencies:
            require_width(dependency, dependency.width)
        for operand in _narrow_operands(node, widths[node.index]):
            for *_, highest_bit in split_runs(operand):
                if highest_bit > 1:
                    require_width(
                        graph.nodes[highest_bit >> BIT_INDEX_WIDTH],
                        (highest_bit & BIT_INDEX_MASK) + 1,
                    )
    graph.nodes = {index: node for index, node in graph.nodes.items() if index in widths}
    for index, node in graph.nodes.items():
        node.operands, node.width = _narrow_operands(node, widths[index]), widths[index]


def _narrow_operands(node: RtlNode, width: int) -> list[Bits]:
    """Return the operands of `node`, truncated to what its low `width` bits depend on."""
    operands, narrowable = list(node.operands), _NARROWABLE_OPERANDS.get(node.kind, slice(0))
    operands[narrowable] = [operand[:width] for operand in operands[narrowable]]
    return operands


def _trim_factor_extensions(product: RtlNode) -> None:
    """Remove the zero or sign extension from the factors of `product`, in place.

    Synthesis can then see which products fit a hard multiplier.
    """
    unsigned_factors, signed_factors = [], []
    for bits in product.operands:
        bit_indices = range(len(bits) - 1, 0, -1)
        unsigned_factors.append(
            bits[: 1 + next((bit_index for bit_index in bit_indices if bits[bit_index]), 0)]
        )
        signed_factors.append(
            bits[
                : 1
                + next(
                    (
                        bit_index
                        for bit_index in bit_indices
                        if bits[bit_index] != bits[bit_index - 1]
                    ),
                    0,
                )
            ]
        )
    if sum(map(len, signed_factors)) < sum(map(len, unsigned_factors)):
        product.kind, product.operands = "s*", signed_factors
    else:
        product.operands = unsigned_factors
