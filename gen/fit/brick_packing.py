"""Packs the residuals of a compressed cube's bricks into the words of its four banks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ...hw.stages.cube_bricks import (
    BANK_COUNT,
    BRICK_SIZE,
    BrickGrid,
    BrickHeader,
    compute_word_addresses,
)
from .bricks import CompressedChannel


@dataclass(frozen=True, eq=False)
class BrickLayout:
    """Holds each brick's row and start bit, in `row_count` rows of `BRICK_SIZE` words."""

    rows: Ints
    start_bits: Ints
    row_count: int

    @property
    def word_count(self) -> int:
        """The number of words that each bank needs, at least 1."""
        return max(BRICK_SIZE * self.row_count, 1)


def find_thin_bricks(grid: BrickGrid) -> Ints:
    """Return 1 for each brick that has only one plane of green or of blue, and 0 for the others."""
    present = grid.point_mask.reshape(BRICK_SIZE, BRICK_SIZE, BRICK_SIZE, -1)
    return (present[0, 0, 0] & ~(present[0, 1, 0] & present[0, 0, 1])).astype(np.int64)


def place_bricks(grid: BrickGrid, widths: Ints, word_bits: int) -> BrickLayout:
    """Return a layout for the bricks of `grid`, whose `widths` must be at most `word_bits`.

    This is shelf packing: bricks of equal height are placed side by side in `word_bits` bits, and
    each shelf takes the widest bricks that still fit.
    """
    red_planes = grid.point_mask.reshape(BRICK_SIZE, BRICK_SIZE**2, -1)[:, 0].sum(axis=0)
    heights = np.where(find_thin_bricks(grid), 1, red_planes)
    rows, start_bits, row = np.zeros_like(widths), np.zeros_like(widths), 0
    for height in range(BRICK_SIZE, 0, -1):
        has_height = (heights == height) & (widths > 0)
        unplaced = {
            int(width): np.flatnonzero(has_height & (widths == width)).tolist()
            for width in np.unique(widths[has_height])[::-1]
        }
        while any(unplaced.values()):
            used_bits = 0
            for width, bricks in unplaced.items():
                while bricks and used_bits + width <= word_bits:
                    brick = bricks.pop()
                    rows[brick], start_bits[brick] = row, used_bits
                    used_bits += width
            row += height
    return BrickLayout(rows, start_bits, row)


def pack_residuals(
    channels: Sequence[CompressedChannel], layout: BrickLayout
) -> tuple[BrickHeader[Ints], Ints]:
    """Return the header of `channels` in `layout`, and their residuals by (bank, address)."""
    grid = channels[0].grid
    widths, centres, fields = zip(
        *(channel.encode_residuals() for channel in channels), strict=True
    )
    is_thin = find_thin_bricks(grid)
    words = np.zeros((BANK_COUNT, layout.word_count), np.int64)
    packed_fields = fields[0] | (fields[1] << widths[0]) | (fields[2] << (widths[0] + widths[1]))
    banks, addresses = compute_word_addresses(layout.rows, is_thin)
    is_stored = grid.point_mask & (packed_fields > 0)
    np.add.at(
        words.ravel(),
        (banks * words.shape[1] + addresses)[is_stored],
        (packed_fields << layout.start_bits)[is_stored],
    )
    exponents = [channel.exponents for channel in channels]
    return BrickHeader(layout.rows, is_thin, layout.start_bits, widths, centres, exponents), words
