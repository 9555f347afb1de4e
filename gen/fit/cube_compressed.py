"""Fits a tetrahedral cube in compressed form, minimising the number of block RAMs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np

from ...hw.datapath.fabric import Fabric
from ...hw.datapath.fixed_point import (
    MAX_SIGNAL_BITS,
    Ints,
    Span,
    count_trailing_zeros,
    get_rounding_bias,
)
from ...hw.datapath.pipeline import Pipeline
from ...hw.datapath.table import Table
from ...hw.datapath.wire import Wire
from ...hw.stages.cube import TetrahedralBanks
from ...hw.stages.cube_bricks import (
    BANK_COUNT,
    BRICK_SIZE,
    BRICK_SIZE_BITS,
    BrickGrid,
    CompressedLattice,
)
from ...hw.stages.cube_compressed import CompressedCube, read_table_folded
from ..bound.linear_cost import (
    compute_brick_error_costs,
    compute_brick_ranges,
    compute_cube_error_cost,
)
from ..ir.steps import Floats
from ..lower.sections import CubeSection, Section
from ..lower.transfer import UnfitError
from .brick_packing import BrickLayout, find_thin_bricks, pack_residuals, place_bricks
from .bricks import (
    CompressedChannel,
    compute_centres_and_radii,
    compute_residual_widths,
    find_residual_ranges,
    get_brick_grid,
)
from .target import (
    FittedStage,
    FixedPointFormat,
    StageTarget,
    find_frac_bits_for_width,
    require_bits,
)

OUTPUT_FRACTION = 0.06  # of a channel's tolerance; small, because residual bits cost block RAM
GAIN_BITS = 5  # of the residuals' step, which then uses at least 94% of the tolerance
MAX_EXPONENT_BITS = 5
MAX_CENTRE_BITS = 10
MAX_BASE_STEP_CHOICES = 5  # step sizes that are tried for a channel's bases
SHIFTER_LUTS = 100  # the area cost of one exponent bit, per channel and lane
MIN_COLUMN_BITS = 8  # a residual word is a multiple of a block RAM width of at least this
WORD_WIDTH_CHOICES = 3  # word widths that are tried, from the narrowest


def is_compressible(section: Section) -> bool:
    """Return whether `section` is a tetrahedral cube, the only kind that can be compressed.

    The eight corners of a trilinear cube would need twice as many decoders.
    """
    return isinstance(section, CubeSection) and section.lattice.interpolation == "tetrahedral"


def fit_compressed_cube(
    section: CubeSection, inputs: Sequence[FixedPointFormat], target: StageTarget
) -> FittedStage:
    """Encode the lattice of `section` as a compressed cube stage that meets `target`.

    Raise `UnfitError` if a point's three residuals are too wide for one word.
    """
    required_frac_bits = [target.choose_frac_bits(c, OUTPUT_FRACTION) for c in range(3)]
    frac_bits = [target.override_frac_bits(c, bits) for c, bits in enumerate(required_frac_bits)]
    origins, options = [], []
    for c, sensitivity in enumerate(target.sensitivities):
        values = np.ascontiguousarray(section.lattice.table[..., c])
        if sensitivity.low == sensitivity.high:
            values = np.full_like(values, sensitivity.low)
        origin, channel = _build_channel(values, c, required_frac_bits[c], target)
        origins.append(origin)
        options.append(_list_storage_options(channel.optimise_bases(), target))
    channels = [
        option.channel.refine_bases() for option in _select_storage_options(options, target)
    ]
    bricks, entry_frac_bits = _build_bricks(channels, target)

    weight_bits = max(x.frac_bits for x in inputs)
    shifts, offsets = [], []
    for origin, channel, stored_frac_bits, bits in zip(
        origins, channels, entry_frac_bits, frac_bits, strict=True
    ):
        min_base = origin + math.ldexp(channel.bases.min(), -channel.base_frac_bits)
        shifts.append(stored_frac_bits + weight_bits - bits)
        offsets.append(
            (round(min_base * 2.0**stored_frac_bits) << weight_bits) + get_rounding_bias(shifts[-1])
        )
    stage = CompressedCube(
        frac_bits=tuple(x.frac_bits for x in inputs),
        offsets=tuple(offsets),
        shifts=tuple(shifts),
        limits=tuple(map(target.compute_limits, range(3), frac_bits)),
        bricks=bricks,
        exclusive_ports=target.lanes == 1,
    )
    compute_cost = partial(
        compute_cube_error_cost, stage, section, sensitivities=target.sensitivities
    )
    return FittedStage.from_stage(stage, inputs, frac_bits, compute_cost, target)


def _build_channel(
    values: Floats, c: int, frac_bits: int, target: StageTarget
) -> tuple[float, CompressedChannel]:
    """Return the origin of the entries of channel `c`, and the channel's `values` relative to it.

    Each brick gets the coarsest residual step that is within the budget of `target`.
    """
    grid = get_brick_grid(values.shape)
    exponents = np.zeros(math.prod(grid.shape), np.int64)
    if width := target.widths.table:
        residual_unit = 2.0 ** -(find_frac_bits_for_width(width, 0, float(np.ptp(values))) + 1)
    else:
        mantissa, power = math.frexp(
            target.compute_tolerance(c) - target.get_quantisation_error(frac_bits)
        )
        residual_unit = math.ldexp(math.floor(math.ldexp(mantissa, GAIN_BITS)), power - GAIN_BITS)
        # Double each brick's step while the sensitivity at its values keeps it within the budget.
        step = 2.0**-frac_bits
        limits = FixedPointFormat(
            target.compute_limits(c, frac_bits), frac_bits
        ).coding.get_value_range()
        brick_ranges = compute_brick_ranges(grid, values)
        for exponent in range(1, 1 << MAX_EXPONENT_BITS):
            errors = np.full(len(exponents), residual_unit * 2**exponent + step / 2)
            costs = compute_brick_error_costs(errors, brick_ranges, limits, target.sensitivities[c])
            can_double = (costs <= target.budget + target.final_rounding_error) & (
                exponents == exponent - 1
            )
            if not can_double.any() or residual_unit * 2**exponent > np.ptp(values):
                break
            exponents += can_double
    _, unit_frac_bits = _to_fixed_point(residual_unit)
    require_bits(float(np.abs(values).max()), unit_frac_bits + BRICK_SIZE_BITS)
    origin = math.ldexp(round(math.ldexp(values.min(), unit_frac_bits)), -unit_frac_bits)
    base_frac_bits = 1 - math.frexp(residual_unit)[1]
    return origin, CompressedChannel.from_lattice(
        values - origin, residual_unit, exponents, base_frac_bits
    )


def _to_fixed_point(residual_unit: float) -> tuple[int, int]:
    """Return an odd `gain` and `frac_bits` such that `residual_unit == gain * 2**-frac_bits`."""
    mantissa, power = math.frexp(residual_unit)
    gain = int(math.ldexp(mantissa, GAIN_BITS))
    return gain >> count_trailing_zeros(gain), GAIN_BITS - power - count_trailing_zeros(gain)


@dataclass(frozen=True)
class _StorageOption:
    """One way to store a channel. `area_cost` is that of its residuals and shifters, in LUTs."""

    channel: CompressedChannel
    header_bits: int
    residual_bits: int
    area_cost: float


def _list_storage_options(channel: CompressedChannel, target: StageTarget) -> list[_StorageOption]:
    """Return the cheapest way to store `channel` for each possible header width.

    Wider bases, centres and exponents in the header give narrower residuals.
    """
    cost_per_bit = target.fabric.bram_cost_weight / math.prod(target.fabric.bram_shapes[0])
    point_counts, best_by_header_bits = (
        channel.grid.point_mask.sum(axis=0),
        dict[int, _StorageOption](),
    )
    max_dropped_bits = int(np.median(channel.exponents)) + 2
    for dropped_bits in np.unique(
        np.rint(np.linspace(0, max_dropped_bits, MAX_BASE_STEP_CHOICES)).astype(int)
    ).tolist():
        rounded = channel.round_bases(channel.base_frac_bits - dropped_bits)
        base_bits, (low, high) = (
            int(np.ptp(rounded.bases)).bit_length(),
            find_residual_ranges(rounded.residuals),
        )
        for exponent_bits in range(int(channel.exponents.max()).bit_length() + 1):
            exponents = np.minimum(channel.exponents, (1 << exponent_bits) - 1)
            scaled_ranges = np.ldexp([low, high], channel.exponents - exponents)
            for centre_bits in range(MAX_CENTRE_BITS + 1):
                widths = compute_residual_widths(
                    compute_centres_and_radii(scaled_ranges[0], scaled_ranges[1], centre_bits)[1]
                )
                header_bits = (
                    base_bits + exponent_bits + centre_bits + int(widths.max()).bit_length()
                )
                residual_bits = int(widths @ point_counts)
                area_cost = (
                    residual_bits * cost_per_bit + exponent_bits * SHIFTER_LUTS * target.lanes
                )
                if (
                    header_bits not in best_by_header_bits
                    or area_cost < best_by_header_bits[header_bits].area_cost
                ):
                    stored_channel = replace(rounded, exponents=exponents, centre_bits=centre_bits)
                    best_by_header_bits[header_bits] = _StorageOption(
                        stored_channel, header_bits, residual_bits, area_cost
                    )
    return list(best_by_header_bits.values())


def _select_storage_options(
    options: Sequence[list[_StorageOption]], target: StageTarget
) -> tuple[_StorageOption, ...]:
    """Return the combination of `options`, one for each channel, with the lowest area cost.

    The channels are chosen jointly, because their headers share one word whose cost rises in steps.
    """
    grid = options[0][0].channel.grid
    depth = TetrahedralBanks(grid.shape).depth
    # Estimate the width of the header's shared fields, assuming a typical word width.
    word_bits = 2 * target.fabric.bram_shapes[0][1]
    residual_bits = sum(
        np.median([option.residual_bits for option in channel_options])
        for channel_options in options
    )
    row_count = int(residual_bits / (BANK_COUNT * BRICK_SIZE * word_bits))
    shared_bits = (
        row_count.bit_length() + int(find_thin_bricks(grid).any()) + (word_bits - 1).bit_length()
    )

    get_header_cost = cache(partial(_compute_banks_area_cost, target.fabric, target.lanes, depth))

    def compute_area_cost(choice: tuple[_StorageOption, ...]) -> float:
        bits = shared_bits + sum(option.header_bits for option in choice)
        return get_header_cost(bits) + sum(option.area_cost for option in choice)

    return min(product(*options), key=compute_area_cost)


def _compute_banks_area_cost(fabric: Fabric, lanes: int, depth: int, width: int) -> float:
    """Return the area cost of four `depth` by `width` tables, each read by `lanes` lanes."""
    p, table = Pipeline(fabric), Table(np.zeros((1, depth), np.int64), (Span.from_width(width),))
    for _ in range(lanes):
        read_table_folded(
            p, table, Wire.create_input("address", Span(0, depth)), exclusive_ports=lanes == 1
        )
    return BANK_COUNT * fabric.compute_area_cost(p.resources)


def _build_bricks(
    channels: Sequence[CompressedChannel], target: StageTarget
) -> tuple[CompressedLattice, list[int]]:
    """Pack `channels` into memory words, and also return each one's entry fraction bits."""
    grid = channels[0].grid
    word_bits, layout = _choose_word_width(grid, np.sum([x.widths for x in channels], 0), target)
    header, words = pack_residuals(channels, layout)
    bases, base_shifts, gains, frac_bits = [], [], [], []
    for channel in channels:
        gain, gain_frac_bits = _to_fixed_point(channel.residual_unit)
        frac_bits.append(bits := max(gain_frac_bits, channel.base_frac_bits + BRICK_SIZE_BITS))
        bases.append(channel.bases - channel.bases.min())
        base_shifts.append(bits - (channel.base_frac_bits + BRICK_SIZE_BITS))
        gains.append(gain << (bits - gain_frac_bits))
    bricks = CompressedLattice(
        grid, bases, header, words, word_bits, tuple(base_shifts), tuple(gains)
    )
    return bricks, frac_bits


def _choose_word_width(
    grid: BrickGrid, widths: Ints, target: StageTarget
) -> tuple[int, BrickLayout]:
    """Return the word width with the lowest area cost, and the layout of the bricks in it."""
    max_width = int(widths.max())
    if max_width > MAX_SIGNAL_BITS:
        raise UnfitError(
            f"a point's residuals need {max_width} bits, but the limit is {MAX_SIGNAL_BITS}"
        )
    column_widths = [width for _, width in target.fabric.bram_shapes if width >= MIN_COLUMN_BITS]
    multiples = range(min(column_widths), MAX_SIGNAL_BITS + 1, min(column_widths))
    choices = [bits for bits in multiples if bits >= max_width > 0][:WORD_WIDTH_CHOICES] or [
        max_width
    ]
    layouts = {bits: place_bricks(grid, widths, bits) for bits in choices}

    def compute_area_cost(bits: int) -> float:
        depth = layouts[bits].word_count
        shifter_luts = 3 * bits * BANK_COUNT * target.lanes
        return _compute_banks_area_cost(target.fabric, target.lanes, depth, bits) + shifter_luts

    return (best_width := min(choices, key=compute_area_cost)), layouts[best_width]
