"""The elementwise functions of models and references that numpy's protocols cannot intercept.

Each dispatches on its first argument, so that a tracer can register its own array type.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from .fixed_point import Ints, Span


@singledispatch
def read_column(address: Any, column: np.ndarray) -> Any:
    """Return `column[address]`, with `address` clamped to the column."""
    return column.take(address, mode="clip")  # the fastest mode


@singledispatch
def select_integers(condition: Any, if_true: Any, if_false: Any) -> Ints:
    """Return `if_true` where `condition` is 1, and `if_false` where it is 0.

    `np.where` branches, which is slow when neighbouring pixels differ in `condition`.
    """
    return if_false + condition * (if_true - if_false)


@singledispatch
def select_floats(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return the same as `select_integers` for floats, by masking their bits."""
    true_bits, false_bits = (np.asarray(x, np.float64).view(np.int64) for x in (if_true, if_false))
    return ((true_bits ^ false_bits) * condition ^ false_bits).view(np.float64)


@singledispatch
def count_bits(x: Any) -> Ints:
    """Return the bit length of each non-negative integer in `x`."""
    # float64 holds 53 bits, so without the mask a run of ones could round up to the next power.
    return np.frexp(x & ~(x >> 8))[1].astype(np.int64)


@singledispatch
def floor_to_int(x: Any, max_value: int) -> Ints:
    """Return the floats `x`, which lie from 0 to below `max_value + 1`, rounded down."""
    return x.astype(np.int64)


@singledispatch
def assume_span(x: Any, span: Span) -> Ints:
    """Return the integers `x`, which must lie in `span` for every input.

    A tracer can then use narrower words than interval arithmetic would allow.
    """
    return x
