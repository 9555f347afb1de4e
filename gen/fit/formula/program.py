"""Fixed-point arithmetic that is recorded as a program of integer operations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ....hw.datapath import operations as ops
from ....hw.datapath.arithmetic import BIT_SPAN
from ....hw.datapath.fixed_point import MAX_SIGNAL_BITS, Span, count_trailing_zeros
from ....hw.datapath.pipeline import compute_product_span
from ....hw.datapath.table import Table
from ...lower.transfer import UnfitError
from ..target import FixedPointFormat, find_frac_bits_for_step


@dataclass(frozen=True)
class FixedPointValue:
    """The result of the operation at `operation_index`, an integer scaled by `2**-frac_bits`."""

    operation_index: int
    span: Span
    frac_bits: int

    @property
    def is_constant(self) -> bool:
        return self.span.low == self.span.high

    @property
    def step(self) -> float:
        return 2.0**-self.frac_bits

    @property
    def max_magnitude(self) -> float:
        """The largest absolute value that it can represent."""
        return max(-self.span.low, self.span.high) * self.step

    def shift_binary_point(self, exponent: int) -> "FixedPointValue":
        """Return this value times `2**exponent`, by reinterpreting the same bits."""
        return replace(self, frac_bits=self.frac_bits - exponent)


SignedTerm = tuple[int, FixedPointValue]  # a sign, 1 or -1, and a value


class ProgramBuilder:
    """Collects integer operations, merging duplicates and folding constant results."""

    def __init__(self, inputs: Sequence[FixedPointFormat], multiplier_bits: int) -> None:
        self.multiplier_bits = multiplier_bits
        self.operations: list[ops.IntOperation] = [ops.InputOrConstant((), x.span) for x in inputs]
        self.inputs = [
            FixedPointValue(index, x.span, x.frac_bits) for index, x in enumerate(inputs)
        ]
        self._operation_indices: dict[ops.IntOperation, int] = {}

    def _add_operation(self, operation: ops.IntOperation, frac_bits: int) -> FixedPointValue:
        """Append `operation` unless an equal one exists, and return its result with `frac_bits`."""
        span = operation.span
        if span.bits > MAX_SIGNAL_BITS:
            raise UnfitError(
                f"one of its values needs {span.bits} bits; the limit is {MAX_SIGNAL_BITS}"
            )
        if span.low == span.high:
            operation = ops.InputOrConstant((), span)
        if operation not in self._operation_indices:
            self._operation_indices[operation] = len(self.operations)
            self.operations.append(operation)
        return FixedPointValue(self._operation_indices[operation], span, frac_bits)

    def emit_integer(self, word: int, frac_bits: int = 0) -> FixedPointValue:
        """Emit the constant `word`, interpreted with `frac_bits` fraction bits."""
        return self._add_operation(ops.InputOrConstant((), Span(word, word)), frac_bits)

    def emit_constant(self, value: float, frac_bits: int) -> FixedPointValue:
        """Emit `value` rounded to `frac_bits` fraction bits, without its trailing zero bits."""
        word = round(math.ldexp(value, frac_bits))
        zero_bits = count_trailing_zeros(word) if word else frac_bits
        return self.emit_integer(word >> max(zero_bits, 0), frac_bits - zero_bits)

    def resize_fraction(self, x: FixedPointValue, frac_bits: int) -> FixedPointValue:
        """Return `x` with exactly `frac_bits` fraction bits, rounded down or padded with zeros."""
        shift = x.frac_bits - frac_bits
        if not shift:
            return x
        shift = min(shift, MAX_SIGNAL_BITS)
        ends = (end >> shift if shift > 0 else end << -shift for end in (x.span.low, x.span.high))
        return self._add_operation(ops.Shift((x.operation_index,), Span(*ends), shift), frac_bits)

    def truncate_fraction(self, x: FixedPointValue, frac_bits: int) -> FixedPointValue:
        """Return `x` rounded down to at most `frac_bits` fraction bits."""
        return self.resize_fraction(x, min(x.frac_bits, frac_bits))

    def extract_low_bits(self, x: FixedPointValue, bit_count: int) -> FixedPointValue:
        """Return the lowest `bit_count` bits of `x`, as an unsigned value with the same step."""
        mask = (1 << bit_count) - 1
        if x.span.low >= 0 and x.span.high <= mask:
            return x
        span = Span(x.span.low & mask, x.span.low & mask) if x.is_constant else Span(0, mask)
        return self._add_operation(ops.LowBits((x.operation_index,), span, bit_count), x.frac_bits)

    def emit_sum(
        self, terms: Sequence[SignedTerm], frac_bits: int | None = None, offset: float = 0
    ) -> FixedPointValue:
        """Emit the sum of `terms` and `offset`, each truncated to `frac_bits` if that is set.

        The mean truncation error is added back if the sum has a constant anyway, or if it exceeds
        one LSB.
        """
        offset += sum(sign * x.span.low * x.step for sign, x in terms if x.is_constant)
        max_frac_bits = max((x.frac_bits for _, x in terms), default=0)
        frac_bits = max_frac_bits if frac_bits is None else frac_bits
        terms = [(sign, x) for sign, x in terms if not x.is_constant]
        mean_truncation_error = sum(sign / 2 for sign, x in terms if x.frac_bits > frac_bits)
        if offset or abs(mean_truncation_error) > 1:
            offset += math.ldexp(mean_truncation_error, -frac_bits)
        constant = self.emit_constant(offset, frac_bits)
        terms += [(1, constant)] * (constant.span.low != 0)
        if not terms:
            return constant
        frac_bits = min(frac_bits, max(x.frac_bits for _, x in terms))
        signs = tuple(sign for sign, _ in terms)
        words = [self.resize_fraction(x, frac_bits) for _, x in terms]
        if signs == (1,):
            return words[0]
        term_ranges = [
            sorted((s * x.span.low, s * x.span.high)) for s, x in zip(signs, words, strict=True)
        ]
        span = Span(*map(sum, zip(*term_ranges, strict=True)))
        return self._add_operation(
            ops.Sum(tuple(x.operation_index for x in words), span, signs), frac_bits
        )

    def emit_partial_products(
        self, a: FixedPointValue, b: FixedPointValue, step: float
    ) -> list[SignedTerm]:
        """Emit products that each fit a multiplier and sum to within a few `step` of `a * b`."""
        if a.max_magnitude * b.max_magnitude <= step / 2:
            return []
        a, b = (
            self.truncate_operand(a, step / b.max_magnitude),
            self.truncate_operand(b, step / a.max_magnitude),
        )
        if a.span.bits < b.span.bits:
            a, b = b, a
        excess_bits = a.span.bits - self.multiplier_bits
        if excess_bits <= 0:
            product = ops.Product(
                (a.operation_index, b.operation_index), compute_product_span(a.span, b.span)
            )
            return [(1, self._add_operation(product, a.frac_bits + b.frac_bits))]
        parts = (
            self.resize_fraction(a, a.frac_bits - excess_bits),
            self.extract_low_bits(a, excess_bits),
        )
        return [term for part in parts for term in self.emit_partial_products(part, b, step)]

    def truncate_operand(self, x: FixedPointValue, step: float) -> FixedPointValue:
        """Truncate `x` to an LSB of `step`, or by one more bit if it then fits a multiplier."""
        x = self.truncate_fraction(x, find_frac_bits_for_step(step))
        if x.span.bits == self.multiplier_bits + 1 and x.step <= step:
            return self.truncate_fraction(x, x.frac_bits - 1)
        return x

    def emit_saturation(self, x: FixedPointValue, limits: Span) -> FixedPointValue:
        """Return `x` saturated to `limits`. No operation is emitted if it is always within them."""
        span = limits.clip(x.span)
        return (
            x
            if span == x.span
            else self._add_operation(ops.Saturate((x.operation_index,), span), x.frac_bits)
        )

    def emit_greater_equal(self, a: FixedPointValue, b: FixedPointValue) -> FixedPointValue:
        """Emit the one-bit comparison `a >= b`."""
        frac_bits = max(a.frac_bits, b.frac_bits)
        a, b = self.resize_fraction(a, frac_bits), self.resize_fraction(b, frac_bits)
        span = Span(int(a.span.low >= b.span.high), int(a.span.high >= b.span.low))
        return self._add_operation(
            ops.GreaterEqual((a.operation_index, b.operation_index), span), 0
        )

    def emit_select(
        self, bit: FixedPointValue, if_clear: FixedPointValue, if_set: FixedPointValue
    ) -> FixedPointValue:
        """Emit a multiplexer that gives `if_set` if `bit` is 1, and `if_clear` otherwise."""
        if bit.span != BIT_SPAN:
            return if_set if bit.span.low else if_clear
        frac_bits = max(if_clear.frac_bits, if_set.frac_bits)
        a, b = self.resize_fraction(if_clear, frac_bits), self.resize_fraction(if_set, frac_bits)
        span = Span(min(a.span.low, b.span.low), max(a.span.high, b.span.high))
        return self._add_operation(
            ops.Select((bit.operation_index, a.operation_index, b.operation_index), span), frac_bits
        )

    def emit_bit_length(self, x: FixedPointValue) -> FixedPointValue:
        """Emit a priority encoder that gives the number of significant bits in the word of `x`."""
        return self._add_operation(ops.BitLength((x.operation_index,), Span(0, x.span.bits)), 0)

    def emit_rescale(
        self,
        x: FixedPointValue,
        exponent: FixedPointValue,
        result_format: FixedPointFormat,
        is_range_proved: bool,
    ) -> FixedPointValue:
        """Emit `x / 2**exponent` in `result_format`, saturated unless `is_range_proved`."""
        x = self.truncate_fraction(x, result_format.frac_bits)
        left_shift = result_format.frac_bits - x.frac_bits
        rescale = ops.VariableShift(
            (x.operation_index, exponent.operation_index),
            result_format.span,
            left_shift,
            active_limits=(not is_range_proved, not is_range_proved),
        )
        return self._add_operation(rescale, result_format.frac_bits)

    def emit_lookup(self, table: Table, address: FixedPointValue) -> list[FixedPointValue]:
        """Emit a read of `table` at `address`, and return each column as an integer.

        `table` must have a row for every possible address.
        """
        assert 0 <= address.span.low <= address.span.high < table.depth
        if address.is_constant:
            return [self.emit_integer(int(word)) for word in table.columns[:, address.span.low]]
        return [
            self._add_operation(ops.Lookup((address.operation_index,), span, table, column), 0)
            for column, span in enumerate(table.spans)
        ]

    def extract_live_operations(
        self, outputs: Sequence[FixedPointValue]
    ) -> tuple[tuple[ops.IntOperation, ...], tuple[int, ...]]:
        """Return the inputs and the operations that `outputs` depend on, renumbered in order, and
        the new indices of `outputs`.
        """
        live_indices = {x.operation_index for x in (*self.inputs, *outputs)}
        for index in reversed(range(len(self.operations))):
            if index in live_indices:
                live_indices.update(self.operations[index].operands)
        new_indices = {old: new for new, old in enumerate(sorted(live_indices))}
        operations = [self.operations[old] for old in new_indices]
        operations = [
            replace(op, operands=tuple(new_indices[k] for k in op.operands)) for op in operations
        ]
        return tuple(operations), tuple(new_indices[x.operation_index] for x in outputs)
