"""Finds the range of each value in a formula from a sample, and from interval arithmetic where that
is tight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from operator import mul

import numpy as np

from ...base import deadline
from ...hw.datapath.fixed_point import Span
from ..ir.formula import Formula
from ..ir.node_inputs import find_node_inputs
from ..ir.steps import Floats, Step, apply_steps
from ..ir.stimulus import HillClimbSearch, generate_test_ranks
from .enclosure import Interval
from .transfer import NotFiniteError

SAMPLE_PIXEL_COUNT = 5 << 13
BLOCK_PIXELS = 1 << 13  # keeps a formula's values in the processor's cache
RANGE_SEARCH_ROUNDS = 12  # of hill climbing towards each value's minimum and maximum
RANGE_MARGIN = 1.2  # a factor on each range, for inputs that the sample missed
MAX_ENCLOSURE_RATIO = 2  # an enclosure within this factor of the sample costs at most one bit
RELATIVE_DITHER = 2.0**-16  # as a fraction of each value


@dataclass(frozen=True)
class ValueRange:
    """Holds the sampled range of one value in a formula, and an `enclosure` that is certain to
    contain it.
    """

    low: float
    high: float
    enclosure: tuple[float, float] = (-math.inf, math.inf)  # from interval arithmetic

    @property
    def max_magnitude(self) -> float:
        """The largest absolute value in the range."""
        return max(-self.low, self.high)

    @property
    def with_margin(self) -> "ValueRange":
        """The range extended by `RANGE_MARGIN`, and further to the ends of `enclosure` if those are
        close.

        An end never crosses 0, where the domains of many functions end.
        """
        ends = [
            end * factor
            for end in (self.low, self.high)
            for factor in (RANGE_MARGIN, 1 / RANGE_MARGIN)
        ]
        ends += [
            end
            for end in self.enclosure
            if MAX_ENCLOSURE_RATIO * self.low <= end < 0
            or 0 < end <= MAX_ENCLOSURE_RATIO * self.high
        ]
        return ValueRange(min(ends), max(ends))


def iter_blocks(pixels: np.ndarray) -> Iterator[np.ndarray]:
    """Yield `pixels` in blocks of `BLOCK_PIXELS` rows, and check the deadline before each block."""
    for start in range(0, len(pixels), BLOCK_PIXELS):
        deadline.check_deadline()
        yield pixels[start : start + BLOCK_PIXELS]


def run_in_blocks(steps: Sequence[Step], rgb: Floats) -> Floats:
    """Return the result of `steps` for the pixels `rgb`, computed one block at a time."""
    return np.vstack([apply_steps(steps, block) for block in iter_blocks(rgb)])


def add_dither(rgb: Floats, limits: Floats) -> Floats:
    """Return `rgb` with relative noise that imitates the hardware's rounding, clipped to `limits`.

    An exact grey has no hue, but its rounded channels can have any hue.
    """
    noise = np.random.default_rng(5).uniform(-RELATIVE_DITHER, RELATIVE_DITHER, rgb.shape)
    return (rgb * (1 + noise)).clip(*limits.T)


def _enclose_operations(formula: Formula, inputs: Floats) -> list[tuple[float, float]]:
    """Return an interval for each operation of `formula` that is certain to contain its values on
    `inputs`.

    These intervals are often far wider than the true ranges.
    """
    intervals = [Interval(*ends) for ends in inputs[..., None]]
    for operation in formula.operations[len(intervals) :]:
        x, y = [intervals[k] for k in operation.operands], Interval.from_samples(np.full(1, np.nan))
        match operation.kind:
            case "sum":
                weights, offset = operation.data
                terms = map(mul, x, map(Interval.from_samples, np.reshape(weights, (-1, 1))))
                y = sum(terms, Interval.from_samples(np.full(1, offset)))
            case "product":
                y = x[0] * x[1]
            case "quotient" if x[1].min_magnitude.item():
                y = x[0] * Interval.from_samples(1 / x[1].low, 1 / x[1].high)
            case "choice":
                y = Interval.from_samples(x[1].low, x[1].high, x[2].low, x[2].high)
            case "table":
                y = Interval.from_samples(*operation.points[1][:, None])
        intervals.append(y)
    return [(y.low.item(), y.high.item()) for y in intervals]


class InputSample:
    """Holds sample inputs of `steps` in `pixels`, as floating-point ranks within `span`.

    `find_ranges` adds the inputs at which a value reaches an end of its range.
    """

    def __init__(self, steps: Sequence[Step], span: Span) -> None:
        self.span, self._rng = span, np.random.default_rng(0)
        corners = np.array(list(product((span.low, span.high), repeat=3)))
        pixels = (
            generate_test_ranks(self._rng, span, SAMPLE_PIXEL_COUNT),
            corners,
            find_node_inputs(steps, span),
        )
        self.pixels = np.vstack(pixels).astype(np.float64)

    def perturb_pixels(self, pixels: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return a neighbour of each of `pixels` at a random scale, and a second random vector of
        the same scale.
        """
        radius = (self.span.high - self.span.low) * 2.0 ** rng.uniform(-13, -3, (len(pixels), 1))
        moves, directions = rng.standard_normal((2, *pixels.shape)) * radius
        return self.clip_to_inputs(pixels + moves), directions

    def clip_to_inputs(self, pixels: Floats) -> Floats:
        """Return `pixels` clipped to `span`, and rounded to integers where their magnitude is below
        1.

        No real input is a small fraction of the first code.
        """
        span = self.span
        return np.where(np.abs(pixels) < 1, np.rint(pixels), pixels).clip(span.low, span.high)

    def find_ranges(
        self, preceding_steps: Sequence[Step], formula: Formula, inputs: Floats
    ) -> list[ValueRange]:
        """Return the range of each operation of `formula`, by hill climbing towards both of its
        ends.

        `preceding_steps` compute the formula's inputs, which lie in the ranges `inputs`. Raises
        `NotFiniteError` if a value is NaN or infinite.
        """
        operation_count = len(formula.operations)

        def score_pixels(pixels: Floats) -> Iterator[Floats]:
            """Return the negated values of every operation at `pixels`, followed by the values
            themselves.
            """
            with np.errstate(all="ignore"):
                values = formula.evaluate_operations(
                    list(add_dither(apply_steps(preceding_steps, pixels), inputs).T),
                    range(operation_count),
                )
            if not all(np.isfinite(value).all() for value in values):
                raise NotFiniteError("it gives NaN or infinity for some inputs")
            return (sign * np.ravel(value) for sign in (-1.0, 1.0) for value in values)

        climb = HillClimbSearch(score_pixels, [1] * 2 * operation_count)
        for block in iter_blocks(self.pixels):
            climb.visit_points(block)
        for _ in range(RANGE_SEARCH_ROUNDS):
            deadline.check_deadline()
            climb.visit_points(
                self.perturb_pixels(self._rng.choice(climb.points, BLOCK_PIXELS), self._rng)[0]
            )
        self.pixels = np.vstack([self.pixels, np.unique(np.rint(climb.points), axis=0)])
        ends = zip(
            *climb.best_scores.reshape(2, -1), _enclose_operations(formula, inputs), strict=True
        )
        return [ValueRange(-low, high, enclosure) for low, high, enclosure in ends]
