"""The companding curve on which the demosaic interpolates, and its inverse. A round trip is exact.

In linear light, a small fraction of a highlight outweighs its surroundings, so its edge gets false
colour. A logarithm prevents that, but lets a colour's darkest channel disturb its brightest. This
curve is close to a square root, and slightly flatter in the highlights. It is piecewise linear with
slopes that are powers of two. No slope is below 1, so no two values map to the same companded
*level*.
"""

import numpy as np
from amaranth import Const, Mux, Value

from ..datapath.arithmetic import add, compare_ge, shift_right
from ..datapath.delays import estimate_lut_delay
from ..datapath.fixed_point import Span, get_rounding_bias
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .settings import SENSOR_BLACK, SENSOR_SPAN

# The values at which segments meet, and each segment's slope as a shift. The segment around black
# is wider than the sensor's noise, whose mean is therefore preserved. Each knee's level is a
# multiple of 2**_KNEE_ALIGN_BITS.
_KNEES = [SENSOR_BLACK + light for light in (-64, 64, 256, 1024, 2304, 6912, 16128)]
_SLOPE_SHIFTS = (0, 6, 5, 4, 3, 2, 1, 0)
_KNEE_ALIGN_BITS = 11

_VALUES = np.arange(SENSOR_SPAN.low, SENSOR_SPAN.high + 1, dtype=np.int32)
_SLOPES = np.take(
    [1 << shift for shift in _SLOPE_SHIFTS], np.searchsorted(_KNEES, _VALUES, "right")
)

# A level is as wide as a sensor value, so the line buffers do not grow. The top level is all ones.
_LEVEL_MODULUS = 1 << SENSOR_SPAN.bits
LEVEL_SPAN = Span(_LEVEL_MODULUS - int(_SLOPES.sum()), _LEVEL_MODULUS - 1)

# A value covers as many levels as its slope, and maps to the middle one, so that expanding rounds.
_FIRST_LEVELS = LEVEL_SPAN.low + np.cumsum(_SLOPES) - _SLOPES
_LEVEL_OF_VALUE = (_FIRST_LEVELS + _SLOPES // 2).astype(np.int32)
_VALUE_OF_LEVEL = np.repeat(_VALUES, _SLOPES)

_START_VALUES = [SENSOR_SPAN.low, *_KNEES]
_START_LEVELS = [int(_FIRST_LEVELS[value - SENSOR_SPAN.low]) for value in _START_VALUES]
# In each segment, a value's first level is `(value << shift) + offset`.
_OFFSETS = [
    level - (value << shift)
    for level, value, shift in zip(_START_LEVELS, _START_VALUES, _SLOPE_SHIFTS, strict=True)
]
assert all(level % (1 << _KNEE_ALIGN_BITS) == 0 for level in _START_LEVELS[1:])
BLACK_LEVEL = int(_FIRST_LEVELS[SENSOR_BLACK - SENSOR_SPAN.low])


def compand_values(values: np.ndarray) -> np.ndarray:
    """Return the companded level of each of `values`, which lie in `SENSOR_SPAN`."""
    return _LEVEL_OF_VALUE[values - SENSOR_SPAN.low]


def expand_levels(levels: np.ndarray) -> np.ndarray:
    """Return the sensor value nearest to each of `levels`, which lie in `LEVEL_SPAN`."""
    return _VALUE_OF_LEVEL[levels - LEVEL_SPAN.low]


def build_compand(p: Pipeline, value: Wire) -> Wire:
    """Add the hardware for `compand_values` to `p`, and return the level of `value`."""
    segment = _build_segment_index(p, value)
    # The sum is known to fit, so its operands need no higher bits.
    scaled = [(value << shift).take_low_bits(LEVEL_SPAN.bits) for shift in _SLOPE_SHIFTS]
    offsets = [
        Wire.from_constant((offset + get_rounding_bias(shift)) % _LEVEL_MODULUS)
        for offset, shift in zip(_OFFSETS, _SLOPE_SHIFTS, strict=True)
    ]
    level = add(p, p.add_mux(segment, scaled, "scaled"), p.add_mux(segment, offsets, "offset"))
    return level.take_low_bits(LEVEL_SPAN.bits).narrow_to(LEVEL_SPAN)


def build_expand(p: Pipeline, level: Wire) -> Wire:
    """Add the hardware for `expand_levels` to `p`, and return the sensor value of `level`.

    A level's top bits identify its segment, so a small table replaces the comparators.
    """
    segments = np.searchsorted(
        _START_LEVELS[1:], range(0, _LEVEL_MODULUS, 1 << _KNEE_ALIGN_BITS), "right"
    )
    shifts = np.take(_SLOPE_SHIFTS, segments)
    # Each offset is a multiple of its slope, so shifting it loses nothing.
    table = Table.from_columns([shifts, -np.take(_OFFSETS, segments) >> shifts])
    shift, offset = p.read_table(table, level >> _KNEE_ALIGN_BITS)
    return add(p, shift_right(p, level, shift, LEVEL_SPAN.bits), offset).narrow_to(SENSOR_SPAN)


def _build_segment_index(p: Pipeline, value: Wire) -> Wire:
    """Return the number of knees that are less than or equal to `value`."""

    def encode_priority(*reached: Value) -> Value:
        count: Value = Const(0)
        for index, flag in enumerate(reached, 1):
            count = Mux(flag, index, count)
        return count

    flags = [compare_ge(p, value, Wire.from_constant(knee)) for knee in _KNEES]
    return p.add_logic(
        "segment", Span(0, len(_KNEES)), encode_priority, *flags, delay=estimate_lut_delay(2)
    )
