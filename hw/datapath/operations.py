"""Integer operations as data, each with its model and its hardware.

A list of operations is a program: `operands` are the indices of earlier operations, and every
result lies in its `span`.
"""

import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from amaranth import Cat, Const, Mux, Value

from .arithmetic import BIT_SPAN, Addend, compare_ge, saturate, shift_right, sum_addends
from .delays import estimate_adder_delay, estimate_lut_delay
from .elementwise import assume_span, count_bits, read_column, select_integers
from .fixed_point import Ints, Span
from .pipeline import Pipeline, compute_product_span
from .table import Table
from .wire import Wire

SCAN_BITS = 6  # the bits that one operation searches for a leading one
SCANS_PER_MERGE = 4  # the scan results that each later operation combines
SCAN_DELAY = estimate_lut_delay(2)


@dataclass(frozen=True)
class IntOperation(ABC):
    """An operation of an integer program. It reads the results at `operands`, and its result lies
    in `span`.
    """

    operands: tuple[int, ...]
    span: Span

    @abstractmethod
    def evaluate(self, *x: Ints) -> Any:
        """Return the result for the operand values `x`, bit for bit as in hardware."""

    @abstractmethod
    def build(self, p: Pipeline, *x: Wire) -> Wire:
        """Add the hardware to `p`, and return the result for the operand wires `x`."""


@dataclass(frozen=True)
class InputOrConstant(IntOperation):
    """A program input, or a constant if `span` contains a single value."""

    def evaluate(self, *x: Ints) -> Any:
        return np.int64(self.span.low)

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return Wire.from_constant(self.span.low)


@dataclass(frozen=True)
class Shift(IntOperation):
    """Shifts the operand right by `count` bits, rounding down. A negative `count` shifts left."""

    count: int

    def evaluate(self, *x: Ints) -> Ints:
        return x[0] >> self.count if self.count > 0 else x[0] << -self.count

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return x[0] >> self.count


@dataclass(frozen=True)
class LowBits(IntOperation):
    """Extracts the low `count` bits of the operand."""

    count: int

    def evaluate(self, *x: Ints) -> Ints:
        return x[0] & ((1 << self.count) - 1)

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return x[0].take_low_bits(self.count)


@dataclass(frozen=True)
class Sum(IntOperation):
    """Adds the operands, each multiplied by its entry in `signs`, which is 1 or -1."""

    signs: tuple[int, ...]

    def evaluate(self, *x: Ints) -> Ints:
        result = x[0] if self.signs[0] > 0 else -x[0]
        for sign, term in zip(self.signs[1:], x[1:], strict=True):
            result = result + term if sign > 0 else result - term
        return result

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return sum_addends(p, zip(self.signs, x, strict=True))


@dataclass(frozen=True)
class Product(IntOperation):
    """Multiplies two operands that fit one hard multiplier. Unless `uses_multiplier` is set, it is
    built from adders.
    """

    uses_multiplier: bool = False

    def evaluate(self, *x: Ints) -> Ints:
        return x[0] * x[1]

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        if self.uses_multiplier:
            return p.add_multiplier(*x)
        narrow, other = sorted(x, key=lambda wire: wire.span.bits)
        rows: list[Addend] = []
        for bit_index in range(0, narrow.span.bits, 2):  # long multiplication, two bits a row
            digit = narrow >> bit_index
            digit = digit.take_low_bits(2) if digit.span.bits > 2 else digit
            span = compute_product_span(digit.span, other.span)
            lut_count = other.span.bits * (2 * digit.span.bits - 1)
            bits = other.span.bits
            delay = (
                estimate_adder_delay(bits, 1, bits)
                if digit.span.bits > 1
                else estimate_lut_delay(fanout=bits)
            )
            row = p.add_logic(
                "row", span, _multiply_by_digit, digit, other, delay=delay, lut_count=lut_count
            )
            rows.append((1, row << bit_index))
        return sum_addends(p, rows)


def _multiply_by_digit(digit: Value, x: Value) -> Value:
    """Return `digit * x` for a `digit` of one or two bits, which may be signed."""
    *lower_terms, top_term = (
        Mux(bit, x, 0).shift_left(bit_index) for bit_index, bit in enumerate(Cat(digit))
    )
    low_term = lower_terms[0] if lower_terms else Const(0)
    return low_term - top_term if digit.shape().signed else low_term + top_term


@dataclass(frozen=True)
class SaturatingOperation(IntOperation):
    """An operation whose result saturates to `span`.

    `active_limits` says whether the hardware implements the lower and the upper limit. With a limit
    omitted, the hardware equals the model only if no input needs that limit, which a certificate
    must show.
    """

    active_limits: tuple[bool, bool] = field(default=(True, True), kw_only=True)

    @abstractmethod
    def evaluate_unsaturated(self, *x: Ints) -> Ints:
        """Return the result before saturation. A result beyond a limit may be replaced by another
        value beyond that limit.
        """

    def evaluate(self, *x: Ints) -> Ints:
        return np.minimum(np.maximum(self.evaluate_unsaturated(*x), self.span.low), self.span.high)

    def _build_saturation(self, p: Pipeline, x: Wire) -> Wire:
        """Return `x` saturated to `span`, with logic only for the `active_limits`."""
        clamped_span = self.span.clip(x.span)
        low = x.span.low if self.active_limits[0] else clamped_span.low
        high = x.span.high if self.active_limits[1] else clamped_span.high
        return saturate(p, x.narrow_to(Span(low, high)), self.span)


@dataclass(frozen=True)
class Saturate(SaturatingOperation):
    """Clamps the operand to `span`."""

    def evaluate_unsaturated(self, *x: Ints) -> Ints:
        return x[0]

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return self._build_saturation(p, x[0])


@dataclass(frozen=True)
class GreaterEqual(IntOperation):
    """Gives 1 where the first operand is greater than or equal to the second, and otherwise 0."""

    def evaluate(self, *x: Ints) -> Ints:
        return (x[0] >= x[1]).astype(np.int64)

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        if x[1].span == Span(0, 0) and x[0].span.signed:  # only the sign matters
            return p.add_flag(
                "positive", operator.invert, x[0].extract_field(x[0].span.bits - 1, BIT_SPAN)
            )
        return compare_ge(p, *x)


@dataclass(frozen=True)
class Select(IntOperation):
    """Selects the second operand where the first is 0, and the third where it is 1."""

    def evaluate(self, *x: Ints) -> Ints:
        return select_integers(x[0], x[2], x[1])

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return p.add_mux(x[0], x[1:])


@dataclass(frozen=True)
class BitLength(IntOperation):
    """Gives the bit length of a non-negative operand, as `int.bit_length` does."""

    def evaluate(self, *x: Ints) -> Ints:
        return count_bits(x[0])

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        # Per chunk: whether it is non-zero, and the bit length if it has the leading one.
        scans = []
        for bit_index in range(0, x[0].span.bits, SCAN_BITS):
            chunk = (x[0] >> bit_index).take_low_bits(SCAN_BITS)
            length = p.add_logic(
                "length",
                self.span,
                partial(_compute_bit_length, bit_index),
                chunk,
                delay=SCAN_DELAY,
                lut_count=5,
            )
            scans.append(
                (
                    p.add_logic(
                        "nonzero", BIT_SPAN, Value.any, chunk, delay=SCAN_DELAY, lut_count=2
                    ),
                    length,
                )
            )
        while len(scans) > 1:
            groups = [
                scans[start : start + SCANS_PER_MERGE]
                for start in range(0, len(scans), SCANS_PER_MERGE)
            ]
            scans = [
                (
                    p.add_logic("nonzero", BIT_SPAN, lambda *bits: Cat(bits).any(), *dict(group)),
                    p.add_logic(
                        "length",
                        self.span,
                        _select_highest_scan,
                        *sum(group, ()),
                        delay=SCAN_DELAY,
                        lut_count=12,
                    ),
                )
                for group in groups
            ]
        return scans[0][1]


def _compute_bit_length(offset: int, chunk: Value) -> Value:
    """Return `offset` plus the bit length of `chunk`."""
    result: Value = Const(offset)
    for length, bit in enumerate(Cat(chunk), offset + 1):
        result = Mux(bit, length, result)
    return result


def _select_highest_scan(*scans: Value) -> Value:
    """Return the length from the last non-zero chunk. `scans` alternates non-zero flags and
    lengths, lowest chunk first.
    """
    result = scans[1]
    for is_nonzero, length in zip(scans[2::2], scans[3::2], strict=True):
        result = Mux(is_nonzero, length, result)
    return result


@dataclass(frozen=True)
class VariableShift(SaturatingOperation):
    """Computes `(first << left_shift) >> second` from its two operands, saturated to `span`."""

    left_shift: int

    def evaluate_unsaturated(self, *x: Ints) -> Ints:
        left_bits, right_bits = (
            np.maximum(self.left_shift - x[1], 0),
            np.maximum(x[1] - self.left_shift, 0),
        )
        # Clamp before the left shift as well, so that it cannot overflow.
        clamped = (x[0] >> right_bits).clip(
            (self.span.low >> left_bits) - 1, (self.span.high >> left_bits) + 1
        )
        excess = 2 << max(self.left_shift, 0)  # The clamp rounds outwards, and adds one more step.
        return assume_span(
            np.left_shift(clamped, left_bits), Span(self.span.low - excess, self.span.high + excess)
        )

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        value, amount = x[0] << self.left_shift, x[1]
        if not any(self.active_limits):
            return shift_right(p, value, amount, self.span.bits).extract_field(0, self.span)
        for bit_index in reversed(range(0, amount.span.bits, 2)):
            digit = (amount >> bit_index).take_low_bits(2)
            steps = range(digit.span.high + 1)
            value = p.add_mux(digit, [value >> (step << bit_index) for step in steps], "shifted")
        return self._build_saturation(p, value)


@dataclass(frozen=True)
class Lookup(IntOperation):
    """Reads `column` of `table` at the operand. Lookups of one table at one address share a
    read.
    """

    table: Table
    column: int

    def evaluate(self, *x: Ints) -> Ints:
        return read_column(x[0], self.table.columns[self.column])

    def build(self, p: Pipeline, *x: Wire) -> Wire:
        return p.read_table(self.table, x[0])[self.column]
