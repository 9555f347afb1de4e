"""Chooses the bases of one channel of a compressed cube, so that its residuals are narrow.

The choice does not affect the error, because the residuals compensate for any bases.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ...base import deadline
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.stages.cube_bricks import BASE_WEIGHTS, BRICK_CORNERS, BRICK_SIZE, BrickGrid
from ..ir.steps import Floats

# Parameters of the gradient descent. Tripling the iterations saves about 1% of a show LUT's bits.
ITERATION_COUNT = 20
LEARNING_RATE = 2.5  # the initial value, which decays linearly to 0
MOMENTUM = 0.6
SQUARING_COUNT = 3  # a point's weight is its position in the range, squared this many times
DAMPING = 0.25  # added to each brick's curvature, so that flat bricks stay flat
MIN_RADIUS = 0.01  # in residual units; prevents a division by 0 for a flat brick

REFINEMENT_STEPS = (0.15, 0.05, 0.0)  # as fractions of the residual ranges around a base
TIE_BREAK_WEIGHT = 0.5  # of a brick's log radius relative to its width, in the refinement

Float32s = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class CompressedChannel:
    """One channel of a compressed cube: its `values` by (point, brick), and their `bases`.

    Bases are in steps of `2**-base_frac_bits`. A brick's residuals are in units of `residual_unit *
    2**exponent`. They are quantised in steps of two units, so an entry's error is at most one. A
    centre has `centre_bits` bits, or is unlimited if that is None.
    """

    grid: BrickGrid
    values: Floats
    residual_unit: float
    exponents: Ints
    bases: Ints
    base_frac_bits: int
    centre_bits: int | None = None

    @classmethod
    def from_lattice(
        cls, values: Floats, residual_unit: float, exponents: Ints, base_frac_bits: int
    ) -> "CompressedChannel":
        """Build a channel whose bases are entries of `values`, extrapolated past its ends."""
        grid = get_brick_grid(values.shape)
        padding = [(0, (1 - size) % BRICK_SIZE) for size in values.shape]
        coarse_lattice = np.pad(values, padding, "reflect", reflect_type="odd")[
            ::BRICK_SIZE, ::BRICK_SIZE, ::BRICK_SIZE
        ]
        bases = np.rint(coarse_lattice.ravel() * 2.0**base_frac_bits).astype(np.int64)
        return cls(
            grid, grid.gather_bricks(values), residual_unit, exponents, bases, base_frac_bits
        )

    def round_bases(self, frac_bits: int) -> "CompressedChannel":
        """Return a copy whose bases are rounded to `frac_bits` fraction bits."""
        bases = np.rint(self.bases * 2.0 ** (frac_bits - self.base_frac_bits)).astype(np.int64)
        return replace(self, bases=bases, base_frac_bits=frac_bits)

    @cached_property
    def residuals(self) -> Floats:
        """The unrounded residuals. A point outside the lattice repeats the first of its brick."""
        bases = self.bases * 2.0**-self.base_frac_bits
        predicted = (BASE_WEIGHTS / BRICK_SIZE) @ bases[self.grid.corner_indices]
        residuals = (self.values - predicted) / np.ldexp(self.residual_unit, self.exponents)
        return _fill_absent_points(self.grid, residuals)

    @cached_property
    def centres_and_radii(self) -> tuple[Floats, Floats]:
        """Each brick's centre, and the largest distance of its residuals from that."""
        return compute_centres_and_radii(*find_residual_ranges(self.residuals), self.centre_bits)

    @property
    def widths(self) -> Ints:
        """The width of each brick's residuals, in bits."""
        return compute_residual_widths(self.centres_and_radii[1])

    def encode_residuals(self) -> tuple[Ints, Ints, Ints]:
        """Return each brick's residual width and centre, and each point's stored bit field."""
        (centres, _), widths = self.centres_and_radii, self.widths
        masks = (1 << widths) - 1
        fields = np.rint((self.residuals - centres + masks) / 2).astype(np.int64).clip(0, masks)
        return widths, centres.astype(np.int64), fields

    def optimise_bases(self) -> "CompressedChannel":
        """Return a copy whose bases reduce the sum of the log residual ranges of the bricks.

        This is gradient descent with momentum. A brick's range is a soft maximum minus a soft
        minimum, so every point near either extreme contributes to the gradient.
        """
        grid, base_span = self.grid, Span.from_values(self.bases)
        weights = (BASE_WEIGHTS / BRICK_SIZE).astype(np.float32)
        initial_residuals, gains = self.residuals.astype(np.float32), self._base_gains
        absent = ~grid.point_mask
        displacement = velocity = np.zeros(len(self.bases))
        for iteration in range(ITERATION_COUNT):
            deadline.check_deadline()
            positions = initial_residuals - weights @ (
                displacement[grid.corner_indices] * gains
            ).astype(np.float32)
            np.copyto(positions, positions[0].copy(), where=absent)
            low, high = positions.min(axis=0), positions.max(axis=0)
            radius = np.maximum((high - low) / 2, MIN_RADIUS)
            positions -= (low + high) / 2
            positions /= radius  # from -1 to 1
            point_weights = positions * grid.point_mask
            for _ in range(SQUARING_COUNT):
                point_weights *= point_weights
            unsigned_sums, signed_sums = (
                weights.T @ point_weights,
                weights.T @ np.copysign(point_weights, positions, out=positions),
            )
            # The two ends of a range have equal weight, however many points each has.
            up, down = (
                side / (side.sum(axis=0) + 1e-3)
                for side in (unsigned_sums + signed_sums, unsigned_sums - signed_sums)
            )
            # The slope of the logarithm. A radius below 1 saves no further bits.
            log_slopes = gains / radius * np.minimum(radius, 1) ** 4
            negative_gradient = _sum_at_bases(grid, (up - down) * log_slopes)
            curvature = (np.abs(up + down) + DAMPING) * (gains / radius.clip(1)) ** 2
            velocity = MOMENTUM * velocity + negative_gradient / _sum_at_bases(grid, curvature)
            displacement = (
                displacement + LEARNING_RATE * (1 - iteration / ITERATION_COUNT) * velocity
            )
            displacement = displacement.clip(
                base_span.low - self.bases, base_span.high - self.bases
            )
        return replace(self, bases=self.bases + np.rint(displacement).astype(np.int64))

    def refine_bases(self) -> "CompressedChannel":
        """Return a copy whose bases reduce the sum of the residual widths, by coordinate descent.

        Bases of equal parity share no brick, so they are updated together.
        """
        bases, base_span = self.bases.copy(), Span.from_values(self.bases)
        residuals, gains = self.residuals.astype(np.float32), self._base_gains
        point_counts = self.grid.point_mask.sum(axis=0)

        def score_ranges(low: Floats, high: Floats) -> Floats:
            """Return each brick's residual width, plus a tie-breaking term for its radius."""
            _, radius = compute_centres_and_radii(low, high, self.centre_bits)
            return compute_residual_widths(radius) + TIE_BREAK_WEIGHT * np.log2(radius + 1)

        low, high = find_residual_ranges(residuals)
        for step_fraction, (base_indices, weights) in product(
            REFINEMENT_STEPS, _group_bases_by_parity(self.grid)
        ):
            deadline.check_deadline()
            sum_per_base = partial(np.bincount, base_indices, minlength=len(bases))
            mean_log_range = sum_per_base(
                np.log2((high - low + 1) / gains) * point_counts
            ) / sum_per_base(point_counts).clip(1)
            moves = np.rint(step_fraction * np.exp2(mean_log_range)).clip(1).astype(np.int64)
            change = weights * (moves[base_indices] * gains).astype(np.float32)
            trials = [
                (low, high),
                find_residual_ranges(residuals - change),
                find_residual_ranges(residuals + change),
            ]
            scores = np.array(
                [sum_per_base(score_ranges(*trial) * point_counts) for trial in trials]
            )
            scores[1, bases + moves > base_span.high] = np.inf
            scores[2, bases - moves < base_span.low] = np.inf
            best = scores.argmin(axis=0)
            signs = np.array([0, 1, -1], np.int8)[best]
            bases += signs * moves
            residuals -= change * signs[base_indices]
            low, high = (
                np.choose(best[base_indices], trial_ends)
                for trial_ends in zip(*trials, strict=True)
            )
        return replace(self, bases=bases)

    @property
    def _base_gains(self) -> Floats:
        """The step of a base, in each brick's residual units."""
        return 2.0**-self.base_frac_bits / np.ldexp(self.residual_unit, self.exponents)


def _sum_at_bases(grid: BrickGrid, corner_values: Floats) -> Floats:
    """Return, for each base, the sum of the `corner_values` (corner, brick) that refer to it."""
    sums = np.bincount(grid.corner_indices.ravel(), corner_values.ravel(), corner_values.shape[1])
    return np.asarray(sums, np.float64)


def find_residual_ranges(residuals: Floats | Float32s) -> tuple[Floats, Floats]:
    """Return the minimum and the maximum of each brick's `residuals`."""
    return residuals.min(axis=0).astype(np.float64), residuals.max(axis=0).astype(np.float64)


def compute_centres_and_radii(
    low: Floats, high: Floats, centre_bits: int | None
) -> tuple[Floats, Floats]:
    """Return each brick's integer centre, and the maximum distance of `low` and `high` from it.

    The centres are saturated to `centre_bits` bits, unless that is None.
    """
    centres = np.rint((low + high) / 2)
    if centre_bits is not None:
        span = Span.from_width(centre_bits, signed=centre_bits > 0)
        centres = centres.clip(span.low, span.high)
    return centres, np.maximum(high - centres, centres - low)


def compute_residual_widths(radius: Floats) -> Ints:
    """Return the field width that each `radius` requires.

    A field of `width` bits represents any residual up to `2**width` from the centre to within one
    unit.
    """
    return np.ceil(np.log2(np.maximum(radius, 1))).astype(np.int64)


@lru_cache(maxsize=2)
def get_brick_grid(lattice_shape: tuple[int, ...]) -> BrickGrid:
    """Return a shared `Grid` for `lattice_shape`, so that its cached properties are reused."""
    return BrickGrid(lattice_shape)


@lru_cache(maxsize=1)
def _group_bases_by_parity(grid: BrickGrid) -> list[tuple[Ints, Float32s]]:
    """Return, for each parity, each brick's base of that parity and its point weights."""
    indices = np.indices(grid.shape).reshape(3, -1)
    groups = []
    for parity in BRICK_CORNERS:
        corners = np.array([4, 2, 1]) @ ((indices + parity[:, None]) % 2)
        weights = _fill_absent_points(grid, BASE_WEIGHTS[:, corners] / BRICK_SIZE)
        base_indices = np.take_along_axis(grid.corner_indices, corners[None], axis=0)[0]
        groups.append((base_indices, weights.astype(np.float32, order="C")))
    return groups


def _fill_absent_points(grid: BrickGrid, point_values: Floats) -> Floats:
    """Replace `point_values` outside the lattice by the brick's first, or 0 if it is empty."""
    return np.where(grid.point_mask, point_values, point_values[0] * grid.point_mask[0])
