"""Compresses a lattice for a box, with the smallest error that the cube slot's memory allows.

The result depends on neither the bound nor the rest of the look, so no grade changes it.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base.result_cache import load_or_compute
from ...hw.datapath.fixed_point import Ints
from ...hw.stages.cube_bricks import BRICK_SIZE, BRICK_SIZE_BITS, CompressedLattice
from ...hw.stages.cube_writable import BrickMemory
from ..fit.brick_packing import BrickLayout, pack_residuals, place_bricks
from ..fit.bricks import CompressedChannel, get_brick_grid
from ..ir.steps import Floats

# An entry's error is at most one step. At level k, the step is the smallest possible one times
# 2**(k / LEVELS_PER_OCTAVE).
LEVELS_PER_OCTAVE = 16
TYPICAL_STEP_RATIO = 4.0  # to the smallest step; the bases are optimised for it
MARGIN_STEPS = 2 * BRICK_SIZE  # below the lowest value, so that no entry is negative
# The values span all entries but this many. The rest divide evenly into the bricks of a ramp.
RESERVED_STEPS = 64
GREY_TOLERANCE_STEPS = 0.25  # of the smallest step; it covers the rounding of a file's decimals


@dataclass(frozen=True, eq=False)
class CompressedEntries:
    """Holds a compressed lattice, in which an entry `e` represents `origin + e * step`."""

    bricks: CompressedLattice
    step: float
    origin: float


@dataclass(frozen=True, eq=False)
class _NeutralChannel(CompressedChannel):
    """A channel whose entries on the diagonal are even, provided that its bases there are.

    Channels with equal values there then have equal entries, so neutral greys stay neutral.
    """

    @cached_property
    def centres_and_radii(self) -> tuple[Floats, Floats]:
        centres, radii = (x.copy() for x in super().centres_and_radii)
        diagonal = _list_diagonal_bricks(self)
        # A residual is even if its centre is odd and its width is at least 1.
        centres[diagonal] += 1 - centres[diagonal] % 2
        radii[diagonal] = np.maximum(radii[diagonal] + 1, 2)
        return centres, radii


def compress_table(table: Floats, memory: BrickMemory) -> CompressedEntries:
    """Return the finite entries `table[r, g, b, channel]`, compressed to fit `memory`.

    The result is cached on disk.
    """
    return load_or_compute("cube", (table, memory), lambda: _compress_table(table, memory))


def _compress_table(table: Floats, memory: BrickMemory) -> CompressedEntries:
    """Implement `compress_table`, by a bisection on the step."""
    low = float(table.min())
    min_step = (float(table.max()) - low or 1.0) / ((1 << memory.entry_bits) - RESERVED_STEPS)
    table = _equalise_greys(table, GREY_TOLERANCE_STEPS * min_step)
    exponents = np.zeros(math.prod(get_brick_grid(table.shape[:3]).shape), np.int64)
    originals = [
        CompressedChannel.from_lattice(
            (values - low) / min_step, TYPICAL_STEP_RATIO, exponents, 0
        ).optimise_bases()
        for values in np.moveaxis(table, 3, 0)
    ]

    def quantise_channels(level: int) -> list[CompressedChannel]:
        return [_quantise_channel(x, 2 ** (level / LEVELS_PER_OCTAVE), memory) for x in originals]

    # At the last level, all values are within one step.
    levels = range(LEVELS_PER_OCTAVE * memory.entry_bits)
    level = bisect_left(
        levels, True, key=lambda k: bool(_find_layout(quantise_channels(k), memory))
    )
    channels = quantise_channels(level)
    if level:  # Refining the bases usually gains a level.
        refined = [_round_diagonal_bases(x.refine_bases()) for x in quantise_channels(level - 1)]
        if _find_layout(refined, memory):
            channels, level = refined, level - 1
    layout = _find_layout(channels, memory)
    assert layout is not None
    header, words = pack_residuals(channels, layout)
    bases = [channel.bases for channel in channels]
    bricks = CompressedLattice(
        channels[0].grid, bases, header, words, memory.word_bits, (0,) * 3, (1,) * 3
    )
    step = min_step * 2 ** (level / LEVELS_PER_OCTAVE)
    return CompressedEntries(bricks, step, low - MARGIN_STEPS * step)


def _equalise_greys(table: Floats, tolerance: float) -> Floats:
    """Return `table` with equal channels at each grey that is neutral within `tolerance`."""
    diagonal, result = (np.arange(len(table)),) * 3, table.copy()
    greys = table[diagonal]
    is_neutral = np.ptp(greys, axis=1, keepdims=True) < tolerance
    result[diagonal] = np.where(is_neutral, greys.mean(axis=1, keepdims=True), greys)
    return result


def _quantise_channel(
    original: CompressedChannel, step: float, memory: BrickMemory
) -> CompressedChannel:
    """Return `original` in units of `step`, with bases and centres that fit `memory`."""
    bases = np.rint((original.bases / step + MARGIN_STEPS) / BRICK_SIZE).astype(np.int64)
    channel = _NeutralChannel(
        grid=original.grid,
        values=original.values / step + MARGIN_STEPS,
        residual_unit=1.0,
        exponents=original.exponents,
        bases=bases.clip(0, memory.base_span.high),
        base_frac_bits=-BRICK_SIZE_BITS,
        centre_bits=memory.centre_bits,
    )
    return _round_diagonal_bases(channel)


def _list_diagonal_bricks(channel: CompressedChannel) -> Ints:
    """Return the indices of the bricks of `channel` that contain greys."""
    shape = channel.grid.shape
    return np.asarray(np.ravel_multi_index((np.arange(min(shape)),) * 3, shape))


def _round_diagonal_bases(channel: CompressedChannel) -> CompressedChannel:
    """Return `channel` with its bases on the diagonal rounded down to even numbers."""
    bases = channel.bases.copy()
    bases[_list_diagonal_bricks(channel)] &= ~1
    return replace(channel, bases=bases)


def _find_layout(channels: Sequence[CompressedChannel], memory: BrickMemory) -> BrickLayout | None:
    """Return the layout of the residuals of `channels` in `memory`, or None if they do not fit."""
    widths = np.array([channel.widths for channel in channels])
    if widths.max() > memory.max_width or widths.sum(axis=0).max() > memory.word_bits:
        return None
    layout = place_bricks(channels[0].grid, widths.sum(axis=0), memory.word_bits)
    return layout if layout.row_count <= memory.row_count else None
