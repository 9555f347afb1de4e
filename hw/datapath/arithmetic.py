"""Pipelined integer operators. Each is exact, and its width follows from the operands' ranges."""

import heapq
import math
import operator
from collections.abc import Iterable
from itertools import count

from amaranth import Cat, Const, Mux, Value

from .delays import estimate_adder_delay, estimate_clamp_delay, estimate_lut_delay
from .fixed_point import Span, ceil_div, count_trailing_zeros, to_signed_digits
from .pipeline import Pipeline, compute_product_span
from .wire import Wire

Addend = tuple[int, Wire]  # a sign (1 or -1) and a value

BIT_SPAN = Span(0, 1)
# An operand this narrow is cheaper as gated addends than in a multiplier.
MAX_GATED_OPERAND_BITS = 2
ONE_LUT_COMPARE_BITS = 4  # a comparison this narrow takes one LUT
ADDER_LUTS_PER_BIT = 1.5  # the area cost of an adder, including its register


def add(p: Pipeline, a: Wire, b: Wire) -> Wire:
    """Return a wire for `a + b`. No adder is built if the operands' bits do not overlap."""
    span = Span(a.span.low + b.span.low, a.span.high + b.span.high)
    for upper, lower in (a, b), (b, a):
        if lower.span == Span(0, 0):
            return upper
        # The bits do not overlap.
        if not lower.span.signed and lower.span.bits <= upper.low_zero_bits:
            upper, lower = p.align_wires([upper, lower])
            return upper.merge_low_bits(lower)
    lut_count = max(span.bits - max(a.low_zero_bits, b.low_zero_bits), 0)
    low_zero_bits = min(a.low_zero_bits, b.low_zero_bits)
    return p.add_logic(
        "sum",
        span,
        operator.add,
        a,
        b,
        delay=estimate_adder_delay(lut_count),
        lut_count=lut_count,
        low_zero_bits=low_zero_bits,
    )


def subtract(p: Pipeline, a: Wire, b: Wire) -> Wire:
    """Return a wire for `a - b`."""
    if b.is_constant:
        return add(p, a, Wire.from_constant(-b.span.low))
    span = Span(a.span.low - b.span.high, a.span.high - b.span.low)
    return p.add_logic(
        "difference", span, operator.sub, a, b, delay=estimate_adder_delay(span.bits)
    )


def sum_addends(p: Pipeline, addends: Iterable[Addend]) -> Wire:
    """Return the signed sum of `addends`, built as an adder tree that adds the earliest operands
    first.
    """
    addends = list(addends)
    constant = sum(sign * wire.span.low for sign, wire in addends if wire.is_constant)
    addends = [(sign, wire) for sign, wire in addends if not wire.is_constant]
    if constant or all(sign < 0 for sign, _ in addends):
        addends.append((1, Wire.from_constant(constant)))
    tie_breaker = count()  # breaks ties between equal depths
    queue = [(wire.depth, next(tie_breaker), sign, wire) for sign, wire in addends]
    heapq.heapify(queue)
    while len(queue) > 1:
        _, _, sign_a, a = heapq.heappop(queue)
        _, _, sign_b, b = heapq.heappop(queue)
        if sign_a == sign_b:
            wire = add(p, a, b)
        else:
            wire = subtract(p, a, b) if sign_a > 0 else subtract(p, b, a)
        heapq.heappush(queue, (wire.depth, next(tie_breaker), max(sign_a, sign_b), wire))
    return queue[0][-1]


def build_partial_products(p: Pipeline, a: Wire, b: Wire) -> list[Addend]:
    """Return addends that sum to `a * b`: hard multiplier outputs, gated copies and shifted
    copies.
    """
    if a.is_constant and b.is_constant:
        return [(1, Wire.from_constant(a.span.low * b.span.low))]
    if a.is_constant:
        a, b = b, a
    a_max_bits, b_max_bits = _choose_operand_widths(p, a, b)
    if b.is_constant:
        digits = to_signed_digits(b.span.low)
        a_slice_count = ceil_div(a.span.bits - MAX_GATED_OPERAND_BITS, a_max_bits)
        b_slice_count = ceil_div(b.span.bits - b.low_zero_bits, b_max_bits)
        multiplier_cost = a_slice_count * b_slice_count * p.fabric.multiplier_cost_weight
        adder_cost = (len(digits) - 1) * a.span.bits * ADDER_LUTS_PER_BIT
        if len(digits) <= 1 or adder_cost <= multiplier_cost or not p.has_free_multiplier:
            return [(sign, a << shift) for sign, shift in digits]
    # Low bits that are known to be 0 need no multiplier inputs.
    for wide, other in (a, b), (b, a):
        if wide.low_zero_bits:
            return _shift_addends(
                build_partial_products(p, wide >> wide.low_zero_bits, other), wide.low_zero_bits
            )
    max_gated_bits = max(MAX_GATED_OPERAND_BITS, p.fabric.max_adder_operand_bits)
    for narrow, other in (a, b), (b, a):
        if not narrow.is_constant and narrow.span.bits <= max_gated_bits:
            return _build_gated_addends(p, narrow, other)
    # An operand wider than a multiplier is split in two.
    for wide, other, max_bits in (a, b, a_max_bits), (b, a, b_max_bits):
        excess_bits = wide.span.bits - max_bits
        if excess_bits > 0:
            upper_addends = _shift_addends(
                build_partial_products(p, wide >> excess_bits, other), excess_bits
            )
            return upper_addends + build_partial_products(p, wide.take_low_bits(excess_bits), other)
    if p.has_free_multiplier:
        return [(1, p.add_multiplier(a, b))]
    return (
        _build_gated_addends(p, a, b)
        if a.span.bits < b.span.bits
        else _build_gated_addends(p, b, a)
    )


def _choose_operand_widths(p: Pipeline, a: Wire, b: Wire) -> tuple[int, int]:
    """Return how many bits of `a` and of `b` one multiplier accepts.

    If the multiplier is asymmetric, the operand order that needs the fewest multipliers is chosen.
    """
    direct_widths, swapped_widths = p.fabric.get_multiplier_widths(a.span, b.span)
    if direct_widths == swapped_widths:
        return direct_widths

    def compute_cost(widths: tuple[int, int]) -> tuple[int, int]:
        """Return the multiplier count, and the number of operand bits that exceed `widths`."""
        operands = [
            (x.span.bits - x.low_zero_bits, max_bits)
            for x, max_bits in zip((a, b), widths, strict=True)
        ]
        multiplier_count = math.prod(
            max(ceil_div(bits - MAX_GATED_OPERAND_BITS, max_bits), 1) for bits, max_bits in operands
        )
        return multiplier_count, sum(max(bits - max_bits, 0) for bits, max_bits in operands)

    return min(direct_widths, swapped_widths, key=compute_cost)


def _shift_addends(addends: list[Addend], shift: int) -> list[Addend]:
    """Return `addends`, each shifted left by `shift` bits."""
    return [(sign, wire << shift) for sign, wire in addends]


def _build_gated_addends(p: Pipeline, narrow: Wire, other: Wire) -> list[Addend]:
    """Return the rows of a long multiplication: for each bit of `narrow`, a shifted copy of `other`
    gated by that bit.
    """
    span = Span(min(other.span.low, 0), max(other.span.high, 0))
    addends, delay = [], estimate_lut_delay(fanout=span.bits)
    for bit_index in range(narrow.span.bits):
        bit = narrow.extract_field(bit_index, BIT_SPAN)
        row = p.add_logic("gated", span, lambda gate, x: Mux(gate, x, 0), bit, other, delay=delay)
        is_sign_bit = narrow.span.signed and bit_index == narrow.span.bits - 1
        addends.append((-1 if is_sign_bit else 1, row << bit_index))
    return addends


def build_product(p: Pipeline, a: Wire, b: Wire) -> Wire:
    """Return a wire for `a * b`, built from hard multipliers, adders or both."""
    return sum_addends(p, build_partial_products(p, a, b)).narrow_to(
        compute_product_span(a.span, b.span)
    )


def compare_ge(p: Pipeline, a: Wire, b: Wire) -> Wire:
    """Return a one-bit wire that is 1 where `a >= b`."""
    if b.is_constant and b.span.low:
        a, b = a >> b.low_zero_bits, b >> b.low_zero_bits
    span = Span(int(a.span.low >= b.span.high), int(a.span.high >= b.span.low))
    width = max(a.span.bits, b.span.bits)
    return p.add_logic(
        "ge", span, _compute_ge_from_carry, a, b, delay=estimate_adder_delay(width), lut_count=width
    )


def _compute_ge_from_carry(a: Value, b: Value) -> Value:
    """Return `a >= b` as the top bit of a subtraction, so that its register lies in the carry
    chain.

    Yosys ends `>=` with a LUT, and the placer may put that LUT and the register far from the chain.
    """
    top_bit = len(a - b) - 1
    extension_bit = a[-1] if a.shape().signed else Const(0, 1)
    # `a + 2**top_bit`, wrapped.
    biased_a = Cat(a, extension_bit.replicate(top_bit - len(a)), ~extension_bit)
    return (biased_a - b)[top_bit]


def saturate(p: Pipeline, x: Wire, limits: Span) -> Wire:
    """Return `x` clamped to `limits`. No logic is added if the range of `x` is already within
    `limits`.
    """
    span = limits.clip(x.span)
    if span.low == span.high:
        return Wire.from_constant(span.low)
    if span == x.span:
        return x

    def compare_threshold(*thresholds: int) -> Wire:
        """Return `x >= threshold` for the cheapest of `thresholds`, which all give the same
        clamp.
        """
        threshold = max(thresholds, key=count_trailing_zeros)
        zero_bits = count_trailing_zeros(threshold)
        upper_bits = x >> min(zero_bits, x.span.bits)
        if upper_bits.span.bits > ONE_LUT_COMPARE_BITS:
            return compare_ge(p, x, Wire.from_constant(threshold))
        return p.add_flag("reaches", lambda value: value >= (threshold >> zero_bits), upper_bits)

    def select_clamped(above_low: Value, above_high: Value, value: Value) -> Value:
        return Mux(above_low, Mux(above_high, span.high, value), span.low)

    above_low = (
        compare_threshold(span.low, span.low + 1)
        if x.span.low < span.low
        else Wire.from_constant(1)
    )
    above_high = (
        compare_threshold(span.high, span.high + 1)
        if x.span.high > span.high
        else Wire.from_constant(0)
    )
    # The narrowed `x` wraps only for inputs at which a limit is selected instead.
    operands = above_low, above_high, x.narrow_to(span)
    return p.add_logic(
        "saturated", span, select_clamped, *operands, delay=estimate_clamp_delay(span.bits)
    )


def shift_right(p: Pipeline, x: Wire, amount: Wire, result_bits: int) -> Wire:
    """Return the low `result_bits` bits of `x >> amount`, built as a radix-4 barrel shifter.

    The largest shifts come first, so that the word narrows early.
    """
    if amount.is_constant:
        return (x >> amount.span.low).take_low_bits(result_bits)
    for bit_index in reversed(range(0, amount.span.bits, 2)):
        digit = (amount >> bit_index).take_low_bits(2)
        # Later steps can shift these into the result.
        needed_bits = result_bits + (1 << bit_index) - 1
        steps = range(digit.span.high + 1)
        x = p.delay_to_depth(x, digit.depth)
        x = p.add_mux(
            digit,
            [(x >> (step << bit_index)).take_low_bits(needed_bits) for step in steps],
            "shifted",
        )
    return x.take_low_bits(result_bits)
