"""Defines the primitive steps of which every node consists, and evaluates them in float64.

A node is defined by its list of steps. The reference evaluates them unchanged, and the compiler
regroups them into stages. Pixels have the shape `(..., 3)`, but `apply_steps` stores them in planar
order and the steps preserve that: numpy is many times slower along an axis of length three.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...base.errors import InputError
from ...hw.datapath.elementwise import floor_to_int, read_column
from ..native.adaptive import BLOCK_PIXELS, AdaptiveFunction
from .formula import Formula
from .inverse_lattice import InverseLattice

MAX_HALF = 65504.0  # the largest finite half float
MAX_JOINT_VALUES = 1 << 14  # up to which one call for all channels is faster than three calls

Floats = NDArray[np.float64]
PieceIndices = NDArray[np.intp]
Interpolation = Literal["tetrahedral", "trilinear"]
CornerWeights = Iterable[tuple[int | NDArray[np.integer], Floats]]

# Until it has freed one large block, glibc returns every temporary array to the system, and
# the page faults cost more than the arithmetic.
np.empty(24 << 20, np.uint8)


def broadcast_to_rgb(values: ArrayLike) -> Floats:
    """Return one number or three as a new array of three floats."""
    return np.full(3, np.asarray(values, dtype=np.float64))


def _to_planes(rgb: Floats) -> Floats:
    """Return the pixels `rgb` with one row per channel, in the shape `(3, n)`."""
    return rgb.reshape(-1, 3).T


def _from_planes(planes: Floats, template: Floats) -> Floats:
    """Return `planes` as pixels in the shape of `template`."""
    return planes.T.reshape(template.shape)


def _clamp_array(x: Floats, low: float, high: float, out: Floats | None = None) -> Floats:
    """Return `x` clamped to `low..high`, with `low` for NaN.

    `np.fmax` and `np.fmin` give the same result, but are three times slower.
    """
    result = x.clip(low, high, out=out)
    if np.isnan(result.max(initial=0)):
        result[np.isnan(result)] = min(low, high)
    return result


@dataclass(frozen=True, eq=False)
class Affine:
    """The step `matrix @ rgb + offset`."""

    matrix: Floats
    offset: Floats

    @classmethod
    def from_scale(cls, scale: ArrayLike, offset: ArrayLike = 0.0) -> "Affine":
        """Return the diagonal step `scale * rgb + offset`."""
        return cls(np.diag(broadcast_to_rgb(scale)), broadcast_to_rgb(offset))

    @cached_property
    def is_diagonal(self) -> bool:
        return not np.any(self.matrix[~np.eye(3, dtype=bool)])

    def compose_with(self, next_step: "Affine") -> "Affine":
        """Return the step that applies this one and then `next_step`."""
        return Affine(
            next_step.matrix @ self.matrix, next_step.matrix @ self.offset + next_step.offset
        )

    def apply_to_channel(self, channel: int, x: Floats) -> Floats:
        """Return the result for the values `x` of one `channel`. The matrix must be diagonal."""
        return x * self.matrix[channel, channel] + self.offset[channel]

    def apply(self, rgb: Floats) -> Floats:
        if self.is_diagonal:  # an infinity in one channel must not reach the others as 0 * inf
            result = _to_planes(rgb) * self.matrix.diagonal()[:, None]
        else:
            result = self.matrix @ _to_planes(rgb)
        if self.offset.any():
            result += self.offset[:, None]
        return _from_planes(result, rgb)


@dataclass(frozen=True, eq=False)
class Quotient(Affine):
    """The step that divides by `divisor`. Multiplying by the reciprocal can differ in the last
    bit.
    """

    divisor: float

    @classmethod
    def from_divisor(cls, divisor: float) -> "Quotient":
        return cls(np.eye(3) / divisor, np.zeros(3), divisor)

    def apply_to_channel(self, channel: int, x: Floats) -> Floats:
        return x / self.divisor

    def apply(self, rgb: Floats) -> Floats:
        return rgb / self.divisor


@dataclass(frozen=True, eq=False)
class Clamp:
    """The step that clamps each channel. An absent limit is infinite. NaN becomes the lower
    limit.
    """

    low: Floats
    high: Floats

    @classmethod
    def from_limits(cls, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> "Clamp":
        return cls(broadcast_to_rgb(low), broadcast_to_rgb(high))

    def apply_to_channel(self, channel: int, x: Floats) -> Floats:
        return np.fmin(np.fmax(x, self.low[channel]), self.high[channel])

    def apply(self, rgb: Floats) -> Floats:
        planes = _to_planes(rgb)
        result = np.empty(planes.shape)
        for c in range(3):
            _clamp_array(planes[c], self.low[c], self.high[c], result[c])
        return _from_planes(result, rgb)


@dataclass(frozen=True, eq=False)
class Function:
    """A piecewise smooth function of one number, from whose properties the error bound is proved.

    `knots` ascend, and piece `k` lies between knots `k - 1` and `k`. Within a piece, the function
    and its first two derivatives must each be monotone, so every corner, jump, infinite slope,
    turning point and inflection must be a knot. `derivatives(x, piece)` returns both derivatives of
    that piece, even at its ends. Unless the function is `continuous`, it may jump at any knot.
    """

    evaluate: Callable[[Floats], Floats]
    derivatives: Callable[[Floats, PieceIndices], tuple[ArrayLike, ArrayLike]]
    knots: Floats = field(default_factory=lambda: np.empty(0))
    continuous: bool = False

    @classmethod
    def from_slopes(
        cls, evaluate: Callable[[Floats], Floats], slopes: ArrayLike, knots: ArrayLike = ()
    ) -> "Function":
        """Return a continuous piecewise linear function with one more of `slopes` than `knots`."""
        slopes = np.atleast_1d(slopes)
        knots = np.asarray(knots, dtype=np.float64)
        return cls(evaluate, lambda _, piece: (slopes[piece], 0.0), knots, continuous=True)

    @classmethod
    def from_points(
        cls, x: Floats, y: Floats, evaluate: Callable[[Floats], Floats] | None = None
    ) -> "Function":
        """Return the function that interpolates linearly between the points `(x, y)`.

        It is constant beyond the first point and the last. `evaluate` may be a faster
        implementation of it.
        """
        with np.errstate(all="ignore"):
            slopes = np.pad(np.diff(y) / np.diff(x), 1)
        return cls.from_slopes(evaluate or (lambda v: np.interp(v, x, y)), slopes, x)


@dataclass(frozen=True, eq=False)
class Shaper:
    """The step that applies a separate function to each channel."""

    functions: Sequence[Function]

    def apply_to_channel(self, channel: int, x: Floats) -> Floats:
        return self.functions[channel].evaluate(x)

    def apply(self, rgb: Floats) -> Floats:
        red, green, blue = self.functions
        if red is green is blue and rgb.size <= MAX_JOINT_VALUES:
            return _from_planes(red.evaluate(_to_planes(rgb).ravel()).reshape(3, -1), rgb)
        return _from_planes(
            np.array([self.apply_to_channel(c, x) for c, x in enumerate(_to_planes(rgb))]), rgb
        )


@dataclass(frozen=True, eq=False)
class Lattice:
    """The step that interpolates a 3D table, indexed `[r, g, b, channel]`.

    The input is in lattice units, from 0 to n - 1.
    """

    table: Floats
    interpolation: Interpolation

    @property
    def max_index(self) -> Floats:
        """The highest index on each axis."""
        return np.array(self.table.shape[:3], dtype=np.float64) - 1

    @cached_property
    def flat_table(self) -> tuple[Floats, tuple[int, int, int], bool]:
        """The entries as one flat row per channel, the strides, and whether all are finite.

        Each axis is padded with one plane that always has zero weight, so that the last point is
        also the origin of a cell.
        """
        padded = np.pad(np.asarray(self.table, np.float64), [(0, 1)] * 3 + [(0, 0)])
        _, green_count, blue_count, _ = padded.shape
        return (
            _to_planes(padded).copy(),
            (green_count * blue_count, blue_count, 1),
            bool(np.isfinite(padded).all()),
        )

    def get_corner_weights(self, position: Sequence[Floats] | Floats) -> CornerWeights:
        """Return the flat index and the weight of each corner that interpolates `position`, which
        has one row per axis and lies within the lattice.
        """
        _, strides, _ = self.flat_table
        cells = [
            floor_to_int(x, size - 1) for x, size in zip(position, self.table.shape, strict=False)
        ]
        origin = cells[0] * strides[0] + cells[1] * strides[1] + cells[2]
        get_weights = (
            _get_tetrahedral_weights
            if self.interpolation == "tetrahedral"
            else _get_trilinear_weights
        )
        weights = get_weights(list(map(operator.sub, position, cells)), strides)
        return ((origin + offset, weight) for offset, weight in weights)

    @property
    def input_clamp(self) -> Clamp:
        """The step that limits an input to the lattice."""
        return Clamp(np.zeros(3), self.max_index)

    def interpolate_planes(self, position: Sequence[Floats]) -> list[Floats]:
        """Return the three output channels at `position`, as in `get_corner_weights`."""
        entries, _, is_finite = self.flat_table
        totals = [np.zeros_like(position[0]) for _ in entries]
        for address, weight in self.get_corner_weights(position):
            for channel, total in zip(entries, totals, strict=True):
                values = read_column(address, channel)
                if not is_finite:  # 0 * inf must not make the result NaN
                    values = np.where(weight == 0, 0.0, values)
                values *= weight
                total += values
        return totals

    def apply(self, rgb: Floats) -> Floats:
        position = _to_planes(self.input_clamp.apply(rgb))
        return _from_planes(_get_fast_interpolation(self)(position), rgb)


@lru_cache(4)
def _get_fast_interpolation(lattice: Lattice) -> AdaptiveFunction:
    """Return `lattice.interpolate_planes`, as a function that becomes native once that pays."""
    return AdaptiveFunction(lattice.interpolate_planes, [None] * 3, lattice.table.size)


def _get_tetrahedral_weights(fraction: Sequence[Floats], strides: Sequence[int]) -> CornerWeights:
    """Return the index offsets and the weights of the four corners of a tetrahedron.

    The corners are reached by stepping along the axes in order of decreasing `fraction`.
    """
    r, g, b = fraction
    upper, lower = np.maximum(r, g), np.minimum(r, g)
    high, low = np.maximum(upper, b), np.minimum(lower, b)
    middle = np.maximum(lower, np.minimum(upper, b))
    red_stride, green_stride, blue_stride = map(np.int32, strides)
    far_offset = sum(strides)
    # The strides of the axes with the largest and the smallest fraction, selected by arithmetic.
    # Where fractions tie, the corner between them has no weight, so either axis is valid.
    first_stride = np.maximum(
        (r == high) * red_stride, (g == high) * (green_stride - blue_stride) + blue_stride
    )
    last_stride = np.maximum(
        (r == low) * red_stride, (g == low) * (green_stride - blue_stride) + blue_stride
    )
    return (
        (0, 1 - high),
        (first_stride, high - middle),
        (far_offset - last_stride, middle - low),
        (far_offset, low),
    )


def _get_trilinear_weights(fraction: Sequence[Floats], strides: Sequence[int]) -> CornerWeights:
    """Return the index offsets and the weights of all eight corners of the cell."""
    r, g, b = ((1 - f, f) for f in fraction)
    for i, j in np.ndindex(2, 2):
        red_green_weight = r[i] * g[j]
        for k in range(2):
            yield i * strides[0] + j * strides[1] + k, red_green_weight * b[k]


Step = Affine | Clamp | Shaper | Lattice | Formula | InverseLattice


def apply_steps(steps: Iterable[Step], rgb: ArrayLike) -> Floats:
    """Apply `steps` in order to the pixels `rgb`, of shape `(..., 3)`."""
    rgb = np.asarray(rgb)
    result = _from_planes(np.array(_to_planes(rgb), dtype=np.float64, order="C"), rgb)
    with np.errstate(all="ignore"):
        for step in steps:
            result = step.apply(result)
    return result


def apply_in_blocks(function: Callable[[np.ndarray], Floats], rgb: ArrayLike) -> Floats:
    """Return the results of `function` for blocks of the pixels `rgb`, in the shape of `rgb`.

    Raise `InputError` if the last axis does not have three channels.
    """
    rgb = np.asarray(rgb)
    if rgb.shape[-1:] != (3,):
        raise InputError(f"pixels must have the shape (..., 3), not {rgb.shape}")
    pixels = rgb.reshape(-1, 3)
    result = np.empty((3, len(pixels))).T  # Each channel is contiguous in memory.
    for start in range(0, len(pixels), BLOCK_PIXELS):
        block = slice(start, start + BLOCK_PIXELS)
        result[block] = function(pixels[block])
    return result.reshape(rgb.shape)


def is_per_channel_step(step: Step) -> bool:
    """Return whether each output channel of `step` depends only on the same input channel."""
    return isinstance(step, Clamp | Shaper) or (isinstance(step, Affine) and step.is_diagonal)


def tabulate_leading_steps(steps: Sequence[Step], levels: Floats) -> tuple[Floats, Sequence[Step]]:
    """Apply the per-channel steps at the start of `steps` to the input values `levels`.

    Return a row of results for each channel, and the remaining steps.
    """
    leading_steps = list(takewhile(is_per_channel_step, steps))
    greys = np.broadcast_to(levels[:, None], (len(levels), 3))
    return apply_steps(leading_steps, greys).T, steps[len(leading_steps) :]
