"""Computes, by interval arithmetic, ranges that are certain to contain a function's values and
derivatives.

Each array element is one interval of inputs, so thousands are enclosed at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..ir.steps import Floats, Function


@dataclass(frozen=True)
class Interval:
    """Holds an array of intervals from `low` to `high`. An end is infinite where no bound is
    known.
    """

    low: Floats
    high: Floats

    @classmethod
    def from_samples(cls, *samples: Floats) -> "Interval":
        """Return the smallest intervals that contain all of `samples`. A NaN makes its interval
        unbounded.
        """
        low, high = reduce(np.minimum, samples), reduce(np.maximum, samples)
        return cls(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # fmax and fmin ignore NaN

    @property
    def width(self) -> Floats:
        return self.high - self.low

    @property
    def max_magnitude(self) -> Floats:
        """The largest absolute value in each interval."""
        return np.maximum(-self.low, self.high)

    @property
    def min_magnitude(self) -> Floats:
        """The smallest absolute value in each interval."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    def widen(self, margin: Floats) -> "Interval":
        """Return the intervals extended by `margin` at both ends."""
        return Interval(self.low - margin, self.high + margin)

    def make_unbounded(self, mask: np.ndarray) -> "Interval":
        """Return the intervals with infinite ends wherever `mask` is true."""
        if not mask.any():
            return self
        return Interval(np.where(mask, -np.inf, self.low), np.where(mask, np.inf, self.high))

    def __add__(self, other: "Interval") -> "Interval":
        return Interval.from_samples(self.low + other.low, self.high + other.high)

    def __sub__(self, other: "Interval") -> "Interval":
        return self + Interval(-other.high, -other.low)

    def __mul__(self, other: "Interval") -> "Interval":
        products = np.array([a * b for a in (self.low, self.high) for b in (other.low, other.high)])
        products[np.isnan(products)] = 0  # 0 * inf is 0, since a constant has no slope
        return Interval(products.min(axis=0), products.max(axis=0))


@dataclass(frozen=True)
class Enclosure:
    """Encloses the value and the derivatives of a chain of functions, on an array of input
    intervals.

    `derivatives` has the first and second derivative of each function, over the inputs that reach
    it. The slope is unbounded across a discontinuity, and the curvature is also unbounded across a
    corner.
    """

    value: Interval
    derivatives: Sequence[tuple[Interval, Interval]]

    @cached_property
    def _partial_slopes(self) -> list[Interval]:
        """The slope of the chain up to and including each function."""
        slopes = [self.derivatives[0][0]]
        with np.errstate(all="ignore"):
            for slope, _ in self.derivatives[1:]:
                slopes.append(slopes[-1] * slope)
        return slopes

    @property
    def slope(self) -> Interval:
        """The first derivative of the whole chain."""
        return self._partial_slopes[-1]

    @property
    def curvature(self) -> Interval:
        """The second derivative of the whole chain, by the rule `g(f)'' = g''(f) * f'**2 + g'(f) *
        f''`.
        """
        result = self.derivatives[0][1]
        with np.errstate(all="ignore"):
            for inner_slope, (slope, curvature) in zip(
                self._partial_slopes, self.derivatives[1:], strict=False
            ):
                result = slope * result
                if curvature.low.any() or curvature.high.any():
                    result += curvature * Interval(
                        inner_slope.min_magnitude**2, inner_slope.max_magnitude**2
                    )
        return result


def enclose_chain(functions: Sequence[Function], x: Interval) -> Enclosure:
    """Return the enclosure of `functions`, applied in order to the input intervals `x`."""
    derivatives = []
    with np.errstate(all="ignore"):
        for function in functions:
            x, slope, curvature = _enclose_function(function, x)
            derivatives.append((slope, curvature))
    return Enclosure(x, derivatives)


def _enclose_function(function: Function, x: Interval) -> tuple[Interval, Interval, Interval]:
    """Return enclosures of the value, the slope and the curvature of `function` on the intervals
    `x`.

    All three are monotonic between knots, so their extremes lie at the ends of each piece.
    """
    knots = function.knots
    first_piece = knots.searchsorted(x.low, "right")
    last_piece = np.maximum(knots.searchsorted(x.high, "left"), first_piece)
    has_corner = last_piece > first_piece

    # Cut each interval at the knots inside it, into parts that each lie in one smooth piece.
    piece, low, high, starts = first_piece, x.low, x.high, first_piece
    if is_split := has_corner.any():
        interval_index, piece = expand_ranges(first_piece, last_piece + 1)
        starts = interval_index.searchsorted(np.arange(len(first_piece)))
        limits = np.concatenate([[-np.inf], knots, [np.inf]])
        low, high = (
            np.maximum(low[interval_index], limits[piece]),
            np.minimum(high[interval_index], limits[piece + 1]),
        )

    def merge_pieces(*samples: Floats) -> Interval:
        """Return, for each interval of `x`, the hull of `samples` over all of its pieces."""
        parts = Interval.from_samples(*samples)
        if parts.low.shape != low.shape:  # a constant
            parts = Interval(np.full(low.shape, parts.low), np.full(low.shape, parts.high))
        if not is_split:
            return parts
        return Interval(
            np.minimum.reduceat(parts.low, starts), np.maximum.reduceat(parts.high, starts)
        )

    ends, has_jump = [low, high], np.zeros_like(has_corner)
    if len(knots) and not function.continuous:  # the value at a knot may be the other piece's
        ends += [np.nextafter(low, high), np.nextafter(high, low)]
        has_jump = np.searchsorted(knots, x.low, "left") < np.searchsorted(knots, x.high, "right")
    value = merge_pieces(*map(function.evaluate, ends))
    low_derivatives, high_derivatives = (
        function.derivatives(low, piece),
        function.derivatives(high, piece),
    )
    slope, curvature = map(
        merge_pieces, map(np.asarray, low_derivatives), map(np.asarray, high_derivatives)
    )
    return value, slope.make_unbounded(has_jump), curvature.make_unbounded(has_jump | has_corner)


def expand_ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Enumerate the integer ranges from `starts` up to `stops`, and return each element's range
    index and value.
    """
    counts = stops - starts
    range_index = np.repeat(np.arange(len(counts)), counts)
    return range_index, np.arange(len(range_index)) + (stops - counts.cumsum())[range_index]
