"""Formats words as Verilog expressions, and register updates as statements.

Every word is unsigned and every operand has its operator's width, so Verilog's implicit extension
rules never apply. The exceptions, such as a product, always get a statement of their own.
"""

from collections import defaultdict
from itertools import groupby

from .graph import BIT_INDEX_MASK, Bits, RtlGraph, RtlNode, split_runs, to_integer
from .scopes import ModuleScope
from .syntax import format_literal, format_slice, indent_lines

_UNARY_OPERATORS = {"~": "~", "negate": "-", "r|": "|", "r&": "&", "r^": "^"}
_SHIFT_OPERATORS = "<<", ">>", ">>>"


class ExpressionWriter:
    """Formats expressions for one scope, and records in `read_masks` which bits of each node it
    read.
    """

    def __init__(self, graph: RtlGraph, scope: ModuleScope) -> None:
        self._graph, self._names = graph, scope.names
        self.read_masks: dict[RtlNode, int] = defaultdict(int)

    def format_expression(self, bits: Bits) -> str:
        """Return `bits` as an expression without enclosing parentheses."""
        node = self._get_inlined_node(bits)
        return self.format_logic(node) if node else self._format_concatenation(bits, is_read=True)

    def format_target(self, bits: Bits) -> str:
        """Return `bits` as the target of an assignment, without recording them as read."""
        return self._format_concatenation(bits, is_read=False)

    def format_operand(self, bits: Bits, after_unary: bool = False) -> str:
        """Return `bits` as an operand, in parentheses if needed.

        `after_unary` means that the operand follows a unary operator.
        """
        node = self._get_inlined_node(bits)
        omit_parentheses = node is None or (node.kind == "~" and not after_unary)
        return (
            self.format_expression(bits)
            if omit_parentheses
            else f"({self.format_expression(bits)})"
        )

    def format_logic(self, node: RtlNode) -> str:
        """Return the expression that computes the combinational `node` from its operands."""
        kind, operands = node.kind, node.operands
        if kind == "wire":
            return self.format_expression(operands[0])
        if kind in _UNARY_OPERATORS:
            prefix = "!" if (kind, node.width) == ("~", 1) else _UNARY_OPERATORS[kind]
            return prefix + self.format_operand(operands[0], after_unary=True)
        if kind == "mux":
            selector, if_true, if_false = operands
            condition, then_text = self.format_operand(selector), self.format_operand(if_true)
            return f"{condition} ? {then_text} : {self._format_else_operand(if_false)}"
        if kind == "case":
            selector, default, *arms = operands
            text = ""
            for labels, arm in zip(node.detail, arms, strict=True):
                comparisons = (
                    f"{self.format_expression(selector)} == {self.format_expression(label)}"
                    for label in labels
                )
                text += f"({' || '.join(comparisons)}) ? {self.format_operand(arm)} : "
            return text + self._format_else_operand(default)
        a, b = operands
        if kind.startswith("s"):
            right = (
                self.format_operand(b)
                if kind[1:] in _SHIFT_OPERATORS
                else f"$signed({self.format_expression(b)})"
            )
            return f"$signed({self.format_expression(a)}) {kind[1:]} {right}"
        return f"{self.format_operand(a)} {kind} {self.format_operand(b)}"

    def format_statements(self, target: Bits, value: Bits) -> list[str]:
        """Return the lines that assign `value` to the register bits `target`.

        Inlined multiplexer and case nodes in `value` become `if` and `case` statements.
        """
        if value == target:
            return []
        node = self._get_inlined_node(value)
        if node and node.kind == "mux":
            return self._format_if(target, *node.operands)
        if node and node.kind == "case":
            return self._format_case(target, node)
        fields = list(split_runs(value))
        if node or not any(self._is_inlined_selection(field) for field in fields):
            return [f"{self.format_target(target)} <= {self.format_expression(value)};"]
        lines = []
        for field in fields:
            lines += self.format_statements(target[: len(field)], field)
            target = target[len(field) :]
        return lines

    def _format_if(self, target: Bits, selector: Bits, if_true: Bits, if_false: Bits) -> list[str]:
        """Return the lines of an `if` statement that assigns `if_true` or `if_false` to
        `target`.
        """
        then_lines, else_lines = (
            self.format_statements(target, if_true),
            self.format_statements(target, if_false),
        )
        if not then_lines:
            return format_block(
                f"if (!{self.format_operand(selector, after_unary=True)})", else_lines
            )
        lines = format_block(f"if ({self.format_expression(selector)})", then_lines)
        node = self._get_inlined_node(if_false)
        if else_lines and node and node.kind == "mux":
            return [*lines, f"else {else_lines[0]}", *else_lines[1:]]
        return lines + format_block("else", else_lines) if else_lines else lines

    def _format_case(self, target: Bits, node: RtlNode) -> list[str]:
        """Return the lines of a `case` statement that assigns the case `node` to `target`."""
        selector, default, *arms = node.operands
        lines = []
        for labels, arm in zip(node.detail, arms, strict=True):
            lines += format_block(
                f"{', '.join(map(self.format_expression, labels))}:",
                self.format_statements(target, arm),
            )
        lines += format_block("default:", self.format_statements(target, default))
        return [f"case ({self.format_expression(selector)})", *indent_lines(lines), "endcase"]

    def _get_inlined_node(self, bits: Bits) -> RtlNode | None:
        """Return the node whose whole output is `bits` if it has no name in this scope, or else
        None.
        """
        node = self._graph.find_exact_driver(bits)
        return None if node in self._names else node

    def _is_inlined_selection(self, bits: Bits) -> bool:
        """Return whether `bits` is the output of an inlined multiplexer or case node."""
        node = self._get_inlined_node(bits)
        return node is not None and node.kind in ("mux", "case")

    def _format_else_operand(self, bits: Bits) -> str:
        """Return `bits` as the last operand of `?:`, where another `?:` needs no parentheses."""
        return (
            self.format_expression(bits)
            if self._is_inlined_selection(bits)
            else self.format_operand(bits)
        )

    def _format_concatenation(self, bits: Bits, is_read: bool) -> str:
        """Return `bits` as a concatenation of runs, in which repeats become replications."""
        parts = []
        for run, copies in groupby(split_runs(bits)):
            text, count = self._format_run(run, is_read), len(list(copies))
            parts.append(text if count == 1 else f"{{{count}{{{text}}}}}")
        return parts[0] if len(parts) == 1 else f"{{{', '.join(reversed(parts))}}}"

    def _format_run(self, run: Bits, is_read: bool) -> str:
        """Return `run` as a literal, an inlined expression or a slice of a named node.

        If `is_read` is set, record the slice in `read_masks`.
        """
        if run[0] <= 1:
            return format_literal(to_integer(run), len(run))
        node, start = self._graph.get_driver(run[0]), run[0] & BIT_INDEX_MASK
        if node not in self._names:
            return self.format_operand(run)
        if is_read:
            self.read_masks[node] |= ((1 << len(run)) - 1) << start
        return format_slice(self._names[node], node.width, start, start + len(run))


def format_block(header: str, body: list[str]) -> list[str]:
    """Return the lines of `body` after `header`, which is an `if`, an `else` or a case label.

    `begin` and `end` are added unless `body` is empty or is one line that is not an `if`.
    """
    if len(body) <= 1 and not any(line.startswith("if (") for line in body):
        return [f"{header} {''.join(body) or ';'}"]
    return [f"{header} begin", *indent_lines(body), "end"]
