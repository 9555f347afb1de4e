"""The operations on individual photosites: linearisation (RDD 31, 5.1.3) and white balance
(5.2).
"""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out
from numpy.typing import ArrayLike

from ..datapath.arithmetic import (
    BIT_SPAN,
    add,
    build_partial_products,
    compare_ge,
    saturate,
    subtract,
    sum_addends,
)
from ..datapath.cells import Cells
from ..datapath.circuit import Circuit
from ..datapath.delay_lines import FULLY_PIPELINED
from ..datapath.fabric import Fabric
from ..datapath.fixed_point import Ints, Span, get_rounding_bias, to_signed_digits
from ..datapath.pipeline import Pipeline
from ..datapath.wire import Wire
from .settings import GAIN_FRAC_BITS, SENSOR_BLACK, SENSOR_SPAN
from .unpack import CODE_BITS

CODE_SPAN = Span.from_width(CODE_BITS)
_BLACK_PLUS_ROUNDING = (SENSOR_BLACK << GAIN_FRAC_BITS) + get_rounding_bias(GAIN_FRAC_BITS)

# A code is a small float: octave bits above mantissa bits. The first two octaves are linear.
_MANTISSA_BITS = 9
_OCTAVE_CODES = 1 << _MANTISSA_BITS
_LINEAR_CODES = 2 * _OCTAVE_CODES
_SHIFTED_OCTAVES = 6


def linearise_codes(codes: ArrayLike) -> Ints:
    """Return the 16-bit linear value of each of the 12-bit `codes`."""
    codes = np.asarray(codes, dtype=np.int64)
    octave, offset = codes >> _MANTISSA_BITS, codes & (_OCTAVE_CODES - 1)
    expanded = ((_LINEAR_CODES + 2 * offset + 1) << np.maximum(octave - 2, 0)) - 1
    return np.where(codes < _LINEAR_CODES, codes, expanded)


def build_linearise(p: Pipeline, code: Wire) -> Wire:
    """Add the hardware for `linearise_codes` to `p`, and return the linear value of `code`.

    Each octave is a left shift that fills with ones, so it needs no table and no adder.
    """
    mantissa = add(p, Wire.from_constant(_OCTAVE_CODES), code.take_low_bits(_MANTISSA_BITS))
    shifted = [
        add(p, mantissa << (k + 1), Wire.from_constant((1 << k) - 1))
        for k in range(_SHIFTED_OCTAVES)
    ]
    linear = code.take_low_bits(_MANTISSA_BITS + 1)
    return p.add_mux(code >> _MANTISSA_BITS, [linear, linear, *shifted], "linear")


CLIPPED_VALUE = int(linearise_codes(CODE_SPAN.high))  # the linear value of a saturated photosite


def apply_white_balance(linear: Ints, gain: int, ceiling: int = SENSOR_SPAN.high) -> Ints:
    """Return `linear` scaled about black by the UQ(4, 28) `gain`, rounded half up and limited to
    `ceiling`.

    Values below black are preserved.
    """
    return np.minimum(
        ((linear - SENSOR_BLACK) * gain + _BLACK_PLUS_ROUNDING) >> GAIN_FRAC_BITS, ceiling
    )


def compute_ceiling(gains: Sequence[int]) -> int:
    """Return the value at which all colours must saturate under `gains`, so that a clipped
    highlight is neutral.

    A gain below 1 keeps its colour below full scale, and the other colours must then saturate at
    the same value.
    """
    min_gain = min(gains)
    return (
        SENSOR_SPAN.high
        if min_gain >> GAIN_FRAC_BITS
        else int(apply_white_balance(linearise_codes(CODE_SPAN.high), min_gain))
    )


def build_white_balance(p: Pipeline, linear: Wire, gain: Wire, ceiling: Wire) -> Wire:
    """Add the hardware for `apply_white_balance` to `p`, and return the balanced value of
    `linear`.
    """
    addends = build_partial_products(p, subtract(p, linear, Wire.from_constant(SENSOR_BLACK)), gain)
    scaled = sum_addends(p, [*addends, (1, Wire.from_constant(_BLACK_PLUS_ROUNDING))])
    return build_minimum(p, saturate(p, scaled >> GAIN_FRAC_BITS, SENSOR_SPAN), ceiling).narrow_to(
        SENSOR_SPAN
    )


def build_ceiling(p: Pipeline, gains: Sequence[Wire]) -> Wire:
    """Add the hardware for `compute_ceiling` to `p`, and return the ceiling for `gains`."""
    min_gain = reduce(partial(build_minimum, p), gains)
    fraction = min_gain.take_low_bits(GAIN_FRAC_BITS)
    # The constant has four signed digits, so its product takes no multiplier.
    addends = [
        (sign, fraction << shift) for sign, shift in to_signed_digits(CLIPPED_VALUE - SENSOR_BLACK)
    ]
    reduced_ceiling = (
        sum_addends(p, [*addends, (1, Wire.from_constant(_BLACK_PLUS_ROUNDING))]) >> GAIN_FRAC_BITS
    )
    at_least_unity = p.add_logic(
        "at_least_unity", BIT_SPAN, lambda value: value.any(), min_gain >> GAIN_FRAC_BITS
    )
    choices = [
        reduced_ceiling.narrow_to(Span(SENSOR_BLACK, CLIPPED_VALUE)),
        Wire.from_constant(SENSOR_SPAN.high),
    ]
    return p.add_mux(at_least_unity, choices, "ceiling")


def build_minimum(p: Pipeline, a: Wire, b: Wire) -> Wire:
    """Return a wire for the smaller of `a` and `b`."""
    return p.add_mux(compare_ge(p, a, b), [a, b], "lesser")


class Lineariser(wiring.Component):
    """Expands ARRIRAW codes to linear values (RDD 31, 5.1.3), one per cycle in the `sync` domain.

    Attributes
    ----------
    latency : int
        The number of cycles from `code` to `value`.

    Members
    -------
    code : In(12)
        A photosite's code, sampled in every cycle.
    value : Out(16)
        Its linear value, with black at 256.
    """

    code: Signal
    value: Signal

    def __init__(self) -> None:
        super().__init__({"code": In(CODE_BITS), "value": Out(16)})
        p, code = Pipeline(Fabric()), Wire.create_input("code", CODE_SPAN)
        self._circuit = Circuit(p, [code], {"value": build_linearise(p, code)}, FULLY_PIPELINED)
        self.latency = self._circuit.latency

    def elaborate(self, platform: object) -> Module:
        m, ((code,), (value,)) = Module(), self._circuit.ports
        m.submodules.logic = self._circuit.build_module(Cells())
        m.d.comb += [code.eq(self.code), self.value.eq(value)]
        return m
