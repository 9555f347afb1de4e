"""The storage format of a compressed cube, and its decoding into lattice entries.

The lattice is divided into bricks of 4x4x4 points. Their origins form a coarse lattice of *bases*.
An entry is the tetrahedral interpolation of the bases plus a *residual*, which has as many bits as
its brick and channel need, often none.

Residuals are stored in four banks, as uncompressed entries are, so a brick has 16 points in each.
It occupies the same few bit columns of 16 consecutive words, and shares those words with other
bricks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..datapath.fixed_point import Ints, Span, ceil_div
from ..datapath.table import Table
from ..datapath.wire import Wire
from .cube import TetrahedralBanks

BANK_COUNT = 4  # of the bases, and of the residuals
BRICK_SIZE_BITS = 2
BRICK_SIZE = 1 << BRICK_SIZE_BITS  # points along a brick's edge
# (axis, point, 1): each point within its brick.
POINT_OFFSETS = np.indices((BRICK_SIZE,) * 3).reshape(3, -1, 1)
BRICK_CORNERS = np.indices((2,) * 3).reshape(3, -1).T  # (corner, axis): the bases around a brick

IntsOrWire = TypeVar("IntsOrWire", Ints, Wire)
Element = TypeVar("Element", bound=np.generic)


@dataclass(frozen=True)
class BrickHeader(Generic[IntsOrWire]):
    """The location and encoding of a brick's residuals. In the model, each field is an array over
    the bricks.

    Point (r, g, b) of the brick is in word `4 * row + 4 * r + g` of bank `(r + g + b) mod 4`. A
    brick with `is_thin` has one plane of green or blue, and needs only the words `4 * row + r`.
    Three bit fields of `widths` bits begin at `start_bit` of that word. A residual is `(2 * field -
    (2**width - 1) + centre) << exponent`.
    """

    row: IntsOrWire
    is_thin: IntsOrWire
    start_bit: IntsOrWire
    widths: Sequence[IntsOrWire]
    centres: Sequence[IntsOrWire]
    exponents: Sequence[IntsOrWire]

    @classmethod
    def from_columns(cls, columns: Sequence[IntsOrWire]) -> "BrickHeader[IntsOrWire]":
        """Return the header whose `columns` property equals `columns`."""
        row, is_thin, start_bit = columns[:3]
        return cls(row, is_thin, start_bit, columns[3:6], columns[6:9], columns[9:])

    @property
    def columns(self) -> list[IntsOrWire]:
        """Return all the header's values, in the order in which they are stored."""
        return [
            self.row,
            self.is_thin,
            self.start_bit,
            *self.widths,
            *self.centres,
            *self.exponents,
        ]


@dataclass(frozen=True)
class BrickGrid:
    """Divides a lattice of `lattice_shape` into bricks. Arrays are indexed by brick, or by (point,
    brick).
    """

    lattice_shape: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the coarse lattice, which covers every cell. Its last bricks may have
        no points.
        """
        return tuple(ceil_div(size - 1, BRICK_SIZE) + 1 for size in self.lattice_shape)

    def gather_bricks(self, lattice: NDArray[Element]) -> NDArray[Element]:
        """Return one channel of `lattice`, indexed by (point, brick), with zeros for points beyond
        the lattice.
        """
        padding = [
            (0, BRICK_SIZE * n - size)
            for n, size in zip(self.shape, self.lattice_shape, strict=True)
        ]
        split = np.pad(lattice, padding).reshape([k for n in self.shape for k in (n, BRICK_SIZE)])
        return split.transpose(1, 3, 5, 0, 2, 4).reshape(BRICK_SIZE**3, -1)

    def scatter_bricks(self, bricks: NDArray[Element]) -> NDArray[Element]:
        """Return `bricks`, which is indexed by (point, brick), as a lattice. It is the inverse of
        `gather_bricks`.
        """
        split = bricks.reshape((BRICK_SIZE,) * 3 + self.shape).transpose(3, 0, 4, 1, 5, 2)
        return split.reshape([BRICK_SIZE * n for n in self.shape])[
            tuple(map(slice, self.lattice_shape))
        ]

    @cached_property
    def point_mask(self) -> NDArray[np.bool_]:
        """Return whether each (point, brick) lies within the lattice."""
        return self.gather_bricks(np.ones(self.lattice_shape, bool))

    @cached_property
    def corner_indices(self) -> Ints:
        """Return the indices of the bases around each brick, by (corner, brick). Corners beyond the
        grid have weight 0.
        """
        indices = np.indices(self.shape).reshape(3, 1, -1) + BRICK_CORNERS.T[..., None]
        return np.asarray(np.ravel_multi_index(tuple(indices), self.shape, mode="clip"))

    def interpolate_bases(self, bases: Ints) -> Ints:
        """Return `BRICK_SIZE` times the interpolation of one channel's `bases`, by (point,
        brick).
        """
        return np.einsum("pc,cb->pb", BASE_WEIGHTS, bases[self.corner_indices])


def _compute_base_weights() -> Ints:
    """Return the tetrahedral weights within a brick, by (point, corner). Each point's weights sum
    to `BRICK_SIZE`.
    """
    offsets = POINT_OFFSETS.transpose(1, 2, 0)
    min_on_far_axes = np.where(BRICK_CORNERS == 1, offsets, BRICK_SIZE).min(axis=2)
    max_on_near_axes = np.where(BRICK_CORNERS == 0, offsets, 0).max(axis=2)
    return np.maximum(min_on_far_axes - max_on_near_axes, 0)


BASE_WEIGHTS = _compute_base_weights()


def compute_word_addresses(row: Ints, is_thin: Ints) -> tuple[Ints, Ints]:
    """Return the bank of each point, and its word address by (point, brick), for the header fields
    `row` and `is_thin`.
    """
    r, g, _ = POINT_OFFSETS
    return POINT_OFFSETS.sum(axis=0) % 4, BRICK_SIZE * row + np.where(
        is_thin, r, BRICK_SIZE * r + g
    )


@dataclass(frozen=True, eq=False)
class CompressedLattice:
    """A compressed lattice. `words[bank]` holds one bank's residuals, in words of `word_bits` bits.

    In channel `c`, an entry is `(grid.interpolate_bases(bases[c]) << base_shifts[c]) + residual *
    gains[c]`.
    """

    grid: BrickGrid
    bases: Sequence[Ints]
    header: BrickHeader[Ints]
    words: Ints
    word_bits: int
    base_shifts: tuple[int, ...]
    gains: tuple[int, ...]

    @cached_property
    def residuals(self) -> list[Ints]:
        """Return each channel's decoded residuals, by (point, brick)."""
        header = self.header
        banks, addresses = compute_word_addresses(header.row, header.is_thin)
        # Other points have no word.
        is_stored = self.grid.point_mask & np.any(header.widths, axis=0)
        words = self.words[banks, np.where(is_stored, addresses, 0)] >> header.start_bit
        residuals = []
        for width, centre, exponent in zip(
            header.widths, header.centres, header.exponents, strict=True
        ):
            mask = (1 << width) - 1
            residuals.append(
                ((2 * (words & mask) - mask + centre) << exponent) * self.grid.point_mask
            )
            words >>= width
        return residuals

    def decode_lattice(self) -> Ints:
        """Return the decoded entries, indexed by `[r, g, b, channel]`."""
        channels = [
            self.grid.scatter_bricks(
                (self.grid.interpolate_bases(bases) << shift) + residuals * gain
            )
            for bases, shift, residuals, gain in zip(
                self.bases, self.base_shifts, self.residuals, self.gains, strict=True
            )
        ]
        return np.stack(channels, axis=-1)

    @cached_property
    def coarse_tables(self) -> list[Table]:
        """Return the four banks of the coarse lattice. Each brick's word holds its three bases,
        then its header.
        """
        columns = [*self.bases, *self.header.columns]
        lattice = np.stack(columns, axis=-1).reshape(*self.grid.shape, -1)
        return TetrahedralBanks(self.grid.shape).split_lattice(
            lattice, list(map(compute_stored_span, columns))
        )

    @cached_property
    def residual_tables(self) -> list[Table]:
        """Return the four banks of residual words."""
        return [Table.from_columns(bank, [Span.from_width(self.word_bits)]) for bank in self.words]


def compute_stored_span(column: Ints) -> Span:
    """Return the span in which to store `column`.

    Unless the column is constant, the span includes 0, which an address past the end may read.
    """
    span = Span.from_values(column)
    return span if span.low == span.high else Span(min(span.low, 0), max(span.high, 0))
