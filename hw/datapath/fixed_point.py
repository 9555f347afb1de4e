"""Integer ranges and fixed-point arithmetic for the models, exact even for products wider than 64
bits.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]

MAX_SIGNAL_BITS = 60  # the sum of a few such signals still fits the models' int64
_TRAILING_ZEROS_OF_ZERO = 1 << 10  # represents infinity: it exceeds every signal's width


@dataclass(frozen=True)
class Span:
    """The range of integers from `low` to `high`, inclusive."""

    low: int
    high: int

    @property
    def signed(self) -> bool:
        return self.low < 0

    @property
    def bits(self) -> int:
        """Return the width that holds every value in the range, including a sign bit if one is
        needed.
        """
        if self.signed:
            return 1 + max((~self.low).bit_length(), max(self.high, 0).bit_length())
        return self.high.bit_length()

    @classmethod
    def from_values(cls, values: Ints) -> "Span":
        """Return the smallest span that contains all of `values`."""
        return cls(int(values.min()), int(values.max()))

    @classmethod
    def from_width(cls, bits: int, signed: bool = False) -> "Span":
        """Return the full range of an integer that is `bits` wide, in two's complement if
        `signed`.
        """
        return cls(-(1 << (bits - 1)), (1 << (bits - 1)) - 1) if signed else cls(0, (1 << bits) - 1)

    def clip(self, other: "Span") -> "Span":
        """Return the range of the values in `other` after they are clamped to this span."""
        return Span(*(min(max(end, self.low), self.high) for end in (other.low, other.high)))

    def format_q_notation(self, frac_bits: int) -> str:
        """Return the fixed-point format as `UQ(i, f)` or `SQ(i, f)`, where `f` is `frac_bits` and
        `i` includes the sign.
        """
        return f"{'S' if self.signed else 'U'}Q({self.bits - frac_bits}, {frac_bits})"


def ceil_div(a: int, b: int) -> int:
    """Return `a / b`, rounded up."""
    return -(-a // b)


def get_rounding_bias(shift: int) -> int:
    """Return the constant to add so that `>> shift` rounds half up: `2**(shift - 1)`, or 0 if
    `shift <= 0`.
    """
    return (1 << max(shift, 0)) >> 1


def count_trailing_zeros(value: int) -> int:
    """Return the number of 0 bits below the lowest 1 bit of `value`. For 0, it exceeds any signal's
    width.
    """
    if value == 0:
        return _TRAILING_ZEROS_OF_ZERO
    lowest_one = value & -value
    return lowest_one.bit_length() - 1


def to_signed_digits(value: int) -> list[tuple[int, int]]:
    """Return the canonical signed digits of `value`: the shortest list of (sign, shift) whose `sign
    << shift` sum to it.
    """
    digits = []
    while value:
        shift = count_trailing_zeros(value)
        starts_run = (value >> shift) & 0b11 == 0b11  # a run of ones is cheaper as 2**n - 1
        sign = -1 if starts_run else 1
        digits.append((sign, shift))
        value -= sign << shift
    return digits


def shift_and_saturate(x: Ints, shift: int, limits: Span) -> Ints:
    """Return `x >> shift`, saturated to `limits`. A negative `shift` shifts left."""
    shifted = x >> shift if shift >= 0 else x << -shift
    return shifted.clip(limits.low, limits.high, out=shifted).astype(np.int64, copy=False)


def multiply_and_shift(a: Ints, b: Ints | int, shift: int, product_bits: int) -> Ints:
    """Return `floor(a * b / 2**shift)` exactly, where the full product has up to `product_bits`
    bits.
    """
    if shift <= 0:
        return (a * b) << -shift
    if product_bits < 63:  # the product fits an int64
        return (a * b) >> shift
    # A 128-bit product: `a * b` wraps to its low 64 bits, and `high` is made from 32-bit halves.
    mask = 0xFFFF_FFFF
    a0, a1, b0, b1 = a & mask, a >> 32, b & mask, b >> 32
    middle = a1 * b0 + (((a0 * b0) >> 32) & mask)
    high = a1 * b1 + (middle >> 32) + ((a0 * b1 + (middle & mask)) >> 32)
    if shift >= 64:
        return high >> min(shift - 64, 63)
    return (high << (64 - shift)) | (((a * b) >> shift) & ((1 << (64 - shift)) - 1))
