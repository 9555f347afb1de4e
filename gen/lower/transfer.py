"""Represents one channel's function over its input range, split into smooth monotonic pieces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial, reduce

import numpy as np

from ..ir.steps import Affine, Clamp, Floats, Function, Quotient, Shaper
from .enclosure import Enclosure, Interval, enclose_chain, expand_ranges

SeparableStep = Affine | Clamp | Shaper  # an Affine only if it is diagonal

MAX_BREAKPOINTS = 4_000_000
CACHE_SIZE = 128  # lets a new grade reuse the transfer functions that it does not change
MAX_CACHED_CHAIN_LENGTH = 16  # up to this length, a chain reuses the results of its prefix
MAX_TRACED_FUNCTIONS = 24  # of one chain, whose knots become its breakpoints
ROOT_SEARCH_POINTS = 256  # evaluated per round of the root search, over all roots


class UnfitError(Exception):
    """Raised when a stage cannot be built. The caller adds which stage it is, and what would
    work.
    """


class NotFiniteError(UnfitError):
    """Raised when an input can reach a NaN or an infinite value, such as a table entry."""


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """Represents the composition of `functions`, in order, on inputs from `low` to `high`."""

    functions: tuple[Function, ...]
    low: float
    high: float
    _clamp_cache: dict[tuple[float, float], "TransferFunction"] = field(
        default_factory=dict, init=False
    )

    def __call__(self, x: Floats, function_count: int | None = None) -> Floats:
        """Evaluate the first `function_count` functions, or all of them, at `x` clipped to the
        domain.
        """
        x = np.minimum(np.maximum(x, self.low), self.high)
        with np.errstate(all="ignore"):
            for function in self.functions[:function_count]:
                x = function.evaluate(x)
        return x

    def append_function(self, function: Function) -> "TransferFunction":
        """Return the chain followed by `function`, reusing the breakpoints that are already
        known.
        """
        extended = TransferFunction((*self.functions, function), self.low, self.high)
        vars(extended)["breakpoints"] = extended._add_knot_crossings(
            self.breakpoints, len(self.functions)
        )
        return extended

    def clamp_output(self, low: float, high: float) -> "TransferFunction":
        """Return the chain with its output clamped to the range from `low` to `high`.

        Equal limits give the same object, so that its breakpoints are computed once.
        """
        if low <= self.output_range[0] and self.output_range[1] <= high:
            return self
        if (low, high) not in self._clamp_cache:
            if len(self._clamp_cache) > CACHE_SIZE:
                self._clamp_cache.clear()
            self._clamp_cache[low, high] = self.append_function(get_clamp_function(low, high))
        return self._clamp_cache[low, high]

    def enclose(self, x: Interval) -> Enclosure:
        """Return the enclosure of the chain on the intervals `x`, which are clamped to the
        domain.
        """
        if x.low.size and self.low <= x.low.min() and x.high.max() <= self.high:
            return enclose_chain(self.functions, x)
        return enclose_chain([get_clamp_function(self.low, self.high), *self.functions], x)

    @property
    def _prefix(self) -> "TransferFunction | None":
        """The cached chain without the last function, or None if the chain is too short or too
        long.

        Channels and grades often have the same prefix, and then share the work on it.
        """
        is_cached = 1 < len(self.functions) <= MAX_CACHED_CHAIN_LENGTH
        return _get_cached_transfer(self.functions[:-1], self.low, self.high) if is_cached else None

    @cached_property
    def output_range(self) -> tuple[float, float]:
        """The minimum and the maximum output. Raises `NotFiniteError`."""
        if prefix := self._prefix:
            return _compute_output_range(self.functions[-1], *prefix.output_range)
        return reduce(
            lambda y, function: _compute_output_range(function, *y),
            self.functions,
            (self.low, self.high),
        )

    @cached_property
    def breakpoints(self) -> Floats:
        """The ends of the domain, and an input just below and just above every knot of the
        functions that `_select_traced_functions` returns.

        They guide segmentation and sampling. No error bound relies on them.
        """
        if prefix := self._prefix:
            return self._add_knot_crossings(prefix.breakpoints, len(prefix.functions))
        return self._trace_knots(self._select_traced_functions())

    @cached_property
    def all_breakpoints(self) -> Floats:
        """The breakpoints for every function's knots. The chain is monotonic between them."""
        is_short = len(self.functions) <= MAX_TRACED_FUNCTIONS
        return self.breakpoints if is_short else self._trace_knots(range(len(self.functions)))

    def _trace_knots(self, indices: Sequence[int]) -> Floats:
        """Return the breakpoints for the knots of the functions at `indices`."""
        return reduce(self._add_knot_crossings, indices, np.unique([self.low, self.high]))

    def _select_traced_functions(self) -> list[int]:
        """Return the indices of the functions whose knots become breakpoints, in order.

        Tracing one function's knots back to the input evaluates the chain, so tracing them all
        takes quadratic time. Beyond `MAX_TRACED_FUNCTIONS`, those with the most reachable knots are
        selected, and the last, which is usually the output's clamp.
        """
        indices = [index for index, function in enumerate(self.functions) if len(function.knots)]
        if len(indices) <= MAX_TRACED_FUNCTIONS:
            return indices
        y, knot_counts = np.linspace(self.low, self.high, ROOT_SEARCH_POINTS), []
        with np.errstate(all="ignore"):
            for function in self.functions:
                knots = function.knots
                knot_counts.append(np.count_nonzero((y.min() < knots) & (knots < y.max())))
                y = function.evaluate(y)
        # Among similar counts the earliest function wins, because it is the quickest to trace.
        by_knot_count = sorted(indices[:-1], key=lambda k: -int(knot_counts[k]).bit_length())
        return [*sorted(by_knot_count[: MAX_TRACED_FUNCTIONS - 1]), indices[-1]]

    @cached_property
    def chord_deviations(self) -> Floats:
        """An upper bound on the distance from a straight line, between each two consecutive
        breakpoints.
        """
        cells = Interval(self.breakpoints[:-1], self.breakpoints[1:])
        with np.errstate(all="ignore"):
            return self.enclose(cells).curvature.max_magnitude * cells.width**2 / 8

    def _add_knot_crossings(self, x: Floats, index: int) -> Floats:
        """Return the breakpoints `x`, with added inputs on both sides of where function `index`
        reaches a knot.
        """
        function, prefix = self.functions[index], partial(self, function_count=index)
        if not len(knots := function.knots):
            return x
        y = prefix(x)
        first_knot = np.searchsorted(knots, np.minimum(y[:-1], y[1:]), "left")
        counts = np.searchsorted(knots, np.maximum(y[:-1], y[1:]), "right") - first_knot
        counts[y[:-1] == y[1:]] = 0
        if counts.sum() > MAX_BREAKPOINTS:
            raise UnfitError(f"its tables together have more than {MAX_BREAKPOINTS:,} breakpoints")
        if not counts.any():
            return x
        piece, knot_index = expand_ranges(first_knot, first_knot + counts)
        knot = knots[knot_index]
        a, b, sign = x[piece], x[piece + 1], np.where(y[piece + 1] > y[piece], 1, -1)
        with np.errstate(all="ignore"):
            root = np.nan_to_num(a + (b - a) * (knot - y[piece]) / (y[piece + 1] - y[piece]))

        def compute_bracket(root: Floats) -> tuple[Floats, Floats]:
            """Return the inputs just below and just above `root`, within its piece."""
            margin = 2.0**-46 * np.maximum(np.abs(root), 2.0**-30 * (b - a))
            return (root - margin).clip(a, b), (root + margin).clip(a, b)

        left, right = compute_bracket(root)
        left_residual, right_residual = sign * (prefix(np.array([left, right])) - knot)
        if (missed := (left_residual > 0) | (right_residual < 0)).any():  # the piece is not linear
            root[missed] = _find_roots(prefix, a[missed], b[missed], knot[missed], sign[missed])
            left, right = compute_bracket(root)
        return np.unique(np.concatenate([x, left, right]))


def _find_roots(
    function: Callable[[Floats], Floats], a: Floats, b: Floats, value: Floats, sign: Floats
) -> Floats:
    """Return the input between `a` and `b` at which the monotonic `function` reaches each `value`.

    `sign` is 1 where the function rises and -1 where it falls. A call costs about the same for one
    point as for hundreds, so with few roots each round splits their intervals into many parts.
    """
    part_count = max(ROOT_SEARCH_POINTS // len(a), 2)

    def count_before_root(ranks: np.ndarray) -> np.ndarray:
        """Return how many of the floats in each column of `ranks` lie before that column's root."""
        return (sign * (function(from_float_rank(ranks)) - value) < 0).sum(axis=0)

    low, high, steps = to_float_rank(a), to_float_rank(b), np.arange(2 * part_count)[:, None]
    while (stride := np.maximum(high // part_count - low // part_count - 1, 0)).any():
        passed_count = count_before_root(low + stride * steps[1:part_count])
        low += stride * passed_count
        high = np.where(passed_count < part_count - 1, low + stride, high)
    return from_float_rank(np.minimum(low + count_before_root(np.minimum(low + steps, high)), high))


def build_transfers(steps: Sequence[SeparableStep], ranges: Floats) -> tuple[TransferFunction, ...]:
    """Return the transfer function of each channel of `steps`, on the input `ranges`.

    Equal transfer functions are one object, so they share their cached results.
    """
    identities = _get_scaling_function(1.0, 0.0), get_clamp_function(-np.inf, np.inf)
    chains = ([_get_channel_function(step, c) for step in steps] for c in range(3))
    functions = [
        tuple(function for function in chain if function not in identities) or identities[:1]
        for chain in chains
    ]
    return tuple(map(_get_cached_transfer, functions, *ranges.T.tolist()))


_get_cached_transfer = lru_cache(CACHE_SIZE)(TransferFunction)


def _get_channel_function(step: SeparableStep, channel: int) -> Function:
    """Return the function that `step` applies to `channel`. Equal scalings are one object, and so
    are equal clamps.
    """
    if isinstance(step, Shaper):
        return step.functions[channel]
    if isinstance(step, Quotient):
        return _get_quotient_function(step.divisor)
    if isinstance(step, Affine):
        return _get_scaling_function(step.matrix[channel, channel], step.offset[channel])
    return get_clamp_function(step.low[channel], step.high[channel])


@lru_cache(CACHE_SIZE)
def _get_quotient_function(divisor: float) -> Function:
    """Return the cached function that divides by `divisor`."""
    return Function.from_slopes(
        partial(Quotient.from_divisor(divisor).apply_to_channel, 0), 1 / divisor
    )


@lru_cache(4 * CACHE_SIZE)
def _get_scaling_function(gain: float, offset: float) -> Function:
    """Return the cached function `gain * x + offset`."""
    return Function.from_slopes(partial(Affine.from_scale(gain, offset).apply_to_channel, 0), gain)


@lru_cache(4 * CACHE_SIZE)
def get_clamp_function(low: float, high: float) -> Function:
    """Return the cached function that clamps to the range from `low` to `high`. Either may be
    infinite.
    """
    limits = np.array([low, high], np.float64)
    has_low, has_high = finite = np.isfinite(limits)
    slopes = np.array([0.0, 1.0, 0.0])[[has_low, True, has_high]]
    return Function.from_slopes(
        partial(Clamp.from_limits(low, high).apply_to_channel, 0), slopes, limits[finite]
    )


def _compute_output_range(function: Function, low: float, high: float) -> tuple[float, float]:
    """Return the minimum and the maximum of `function` from `low` to `high`. Raises
    `NotFiniteError`.
    """
    if function.continuous:  # it is monotone between knots
        knots = function.knots
        with np.errstate(all="ignore"):
            y = function.evaluate(np.concatenate([[low, high], knots.clip(low, high)]))
        if np.isfinite(y).all():
            return y.min().item(), y.max().item()
    _require_finite(function, np.array([low, high]))
    interval = enclose_chain([function], Interval(np.full(1, low), np.full(1, high))).value
    return interval.low.item(), interval.high.item()


def _require_finite(function: Function, y: Floats) -> None:
    """Raise `NotFiniteError` if `function` is NaN at `y`, or is not finite among its knots in the
    range of `y`.

    A power may overflow before a clamp, but a table entry must be finite.
    """
    knots = function.knots
    with np.errstate(all="ignore"):
        reached_knots = knots[(knots >= y.min()) & (knots <= y.max())]
        if len(knots) > 1:
            reached_knots = np.append(
                reached_knots, np.clip([y.min(), y.max()], knots[0], knots[-1])
            )
        invalid_inputs = reached_knots[~np.isfinite(function.evaluate(reached_knots))]
        invalid_inputs = np.append(invalid_inputs, y[np.isnan(function.evaluate(y))])
    if len(invalid_inputs):
        raise NotFiniteError(f"it gives NaN or infinity for an input of {invalid_inputs[0]:.6g}")


def to_float_rank(x: Floats) -> np.ndarray:
    """Map the floats `x` to integers in the same order, so that bisection resolves every
    magnitude.
    """
    return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)


def from_float_rank(rank: np.ndarray) -> Floats:
    """Return the floats that `to_float_rank` maps to `rank`."""
    return np.copysign(np.abs(rank).view(np.float64), rank)
