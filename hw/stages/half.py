"""The stages that convert from and to IEEE 754 half floats at a core's ports."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from amaranth import Mux, Value

from ..datapath.arithmetic import BIT_SPAN, add, compare_ge, subtract, sum_addends
from ..datapath.delays import estimate_lut_delay
from ..datapath.elementwise import count_bits
from ..datapath.fixed_point import Ints, Span
from ..datapath.half_format import HALF_INFINITY_CODE, HALF_SIGN_MASK, MAX_FINITE_HALF_CODE
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .stage import Stage

HALF_FRAC_BITS = 24  # the smallest subnormal is 2**-24
_SIGN_BIT = 15
_MANTISSA_BITS = 10
_UNROUNDED_BITS = _MANTISSA_BITS + 1  # the mantissa plus one rounding bit


@dataclass(frozen=True)
class FromHalfStage(Stage):
    """Converts a half float to its rank, a signed integer that increases with the value.

    NaN becomes 0, and an infinity becomes the largest finite half of the same sign. The following
    curve stage takes the rank as its input, so its segments are spaced by octaves automatically.
    """

    kind = "From half"

    @property
    def is_per_channel(self) -> bool:
        return True

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        ranks = []
        for x in rgb:
            magnitude = x & ~HALF_SIGN_MASK
            is_nan = magnitude > HALF_INFINITY_CODE
            magnitude = np.where(is_nan, 0, np.minimum(magnitude, MAX_FINITE_HALF_CODE))
            ranks.append(np.where(x & HALF_SIGN_MASK, -magnitude, magnitude))
        return ranks

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        def get_finite_magnitude(x: Value) -> Value:
            """Return the half `x` without its sign, with NaN mapped to 0 and infinity to the
            largest finite half.
            """
            mantissa, exponent = x[:_MANTISSA_BITS], x[_MANTISSA_BITS:_SIGN_BIT]
            return Mux(exponent.all(), Mux(mantissa.any(), 0, MAX_FINITE_HALF_CODE), x[:_SIGN_BIT])

        magnitudes = [
            p.add_logic(
                "size",
                Span(0, MAX_FINITE_HALF_CODE),
                get_finite_magnitude,
                x,
                delay=estimate_lut_delay(3),
            )
            for x in rgb
        ]
        return [
            p.add_mux(
                x >> _SIGN_BIT, [magnitude, subtract(p, Wire.from_constant(0), magnitude)], "rank"
            )
            for x, magnitude in zip(rgb, magnitudes, strict=True)
        ]

    @property
    def tables(self) -> list[Table]:
        return []

    def __str__(self) -> str:
        return "orders the bit patterns"


@dataclass(frozen=True)
class ToHalfStage(Stage):
    """Rounds fixed-point values to the nearest half float, with ties away from zero.

    Channel `c` has `frac_bits[c]` fraction bits, and a magnitude of at most 65504.
    """

    frac_bits: tuple[int, ...]

    kind = "To half"

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        results = []
        for x, frac_bits in zip(rgb, self.frac_bits, strict=True):
            shift = HALF_FRAC_BITS + 1 - frac_bits  # includes one rounding bit
            magnitude = (np.abs(x) << max(shift, 0)) >> max(-shift, 0)
            exponent = np.maximum(count_bits(magnitude) - (_UNROUNDED_BITS + 1), 0)
            # The leading one, and any carry from rounding, add into the exponent field.
            unrounded = (exponent << _UNROUNDED_BITS) + (magnitude >> exponent)
            results.append(((unrounded + 1) >> 1) + np.where(x < 0, HALF_SIGN_MASK, 0))
        return results

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        return [
            self._build_channel(p, x, bits) for x, bits in zip(rgb, self.frac_bits, strict=True)
        ]

    def _build_channel(self, p: Pipeline, x: Wire, frac_bits: int) -> Wire:
        """Return the half-float code of `x`, which has `frac_bits` fraction bits."""
        is_negative, magnitude = Wire.from_constant(int(x.span.high < 0)), x
        if x.span.signed:
            is_negative = (
                is_negative if x.span.high < 0 else x.extract_field(x.span.bits - 1, BIT_SPAN)
            )
            magnitude = p.add_mux(is_negative, [x, subtract(p, Wire.from_constant(0), x)], "size")
            magnitude = magnitude.narrow_to(Span(0, max(-x.span.low, x.span.high)))
        magnitude <<= HALF_FRAC_BITS + 1 - frac_bits
        exponent = Wire.from_constant(0)
        for step in 16, 8, 4, 2, 1:  # normalises, one bit of the exponent at a time
            bits = _UNROUNDED_BITS + step
            needs_shift = compare_ge(p, magnitude, Wire.from_constant(1 << bits))
            magnitude = p.add_mux(needs_shift, [magnitude, magnitude >> step], "normal").narrow_to(
                Span.from_width(bits)
            )
            exponent = add(p, exponent << 1, needs_shift)
        addends = [(1, exponent << _UNROUNDED_BITS), (1, Wire.from_constant(1)), (1, magnitude)]
        rounded = sum_addends(p, addends) >> 1
        return add(p, is_negative << _SIGN_BIT, rounded.narrow_to(Span(0, MAX_FINITE_HALF_CODE)))

    @property
    def tables(self) -> list[Table]:
        return []

    def __str__(self) -> str:
        return "normalises and rounds"
