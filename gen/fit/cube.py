"""Chooses the widths of an uncompressed cube's entries and outputs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...hw.datapath.fixed_point import Span, get_rounding_bias
from ...hw.stages.cube import TetrahedralCube
from ...hw.stages.cube_corners import TrilinearCube
from ..bound.linear_cost import compute_cube_error_cost
from ..lower.sections import CubeSection
from .target import (
    FittedStage,
    FixedPointFormat,
    StageTarget,
    find_frac_bits_for_error,
    find_frac_bits_for_width,
    quantise_values,
)

# Fractions of a channel's tolerance. Entries cost block RAM, so they get the remainder.
OUTPUT_FRACTION = 0.2
INTERPOLATION_FRACTION = 0.12
SAMPLE_STRIDE = 101  # a prime, so that the sample covers every axis of a lattice


def fit_cube(
    section: CubeSection, inputs: Sequence[FixedPointFormat], target: StageTarget
) -> FittedStage:
    """Quantise the lattice of `section` into a cube stage that meets `target`."""
    is_trilinear = section.lattice.interpolation == "trilinear"
    frac_bits, entry_bits, channels, guard_bits = [], [], [], 0
    for c, sensitivity in enumerate(target.sensitivities):
        values = np.ascontiguousarray(section.lattice.table[..., c])
        if sensitivity.low == sensitivity.high:
            values = np.full_like(values, sensitivity.low)
        tolerance, bits = target.compute_tolerance(c), target.choose_frac_bits(c, OUTPUT_FRACTION)
        interpolation_error = INTERPOLATION_FRACTION * tolerance if is_trilinear else 0
        max_entry_error = tolerance - interpolation_error - target.get_quantisation_error(bits)
        entry_frac_bits = _choose_entry_frac_bits(values, max_entry_error, target)
        channels.append(quantise_values(values, entry_frac_bits))
        frac_bits.append(target.override_frac_bits(c, bits))
        entry_bits.append(entry_frac_bits)
        guard_bits = max(
            guard_bits,
            find_frac_bits_for_error(INTERPOLATION_FRACTION * tolerance / 2) - entry_frac_bits,
        )

    # Entries are stored relative to their minimum, which saves a sign bit and often one more.
    minima = [int(channel.min()) for channel in channels]
    channels = [channel - minimum for channel, minimum in zip(channels, minima, strict=True)]
    lattice, spans = np.stack(channels, axis=-1), tuple(map(Span.from_values, channels))
    limits = tuple(map(target.compute_limits, range(3), frac_bits))
    make_stage = partial(TrilinearCube, guard_bits=guard_bits) if is_trilinear else TetrahedralCube
    position_bits = tuple(x.frac_bits for x in inputs)
    # The offsets and shifts depend on how many bits the interpolation adds.
    stage = make_stage(lattice, spans, position_bits, offsets=(), shifts=(), limits=limits)
    shifts = [
        entry_frac_bits + stage.extra_bits - bits
        for entry_frac_bits, bits in zip(entry_bits, frac_bits, strict=True)
    ]
    offsets = [
        (minimum << stage.extra_bits) + get_rounding_bias(shift)
        for minimum, shift in zip(minima, shifts, strict=True)
    ]
    stage = replace(stage, offsets=tuple(offsets), shifts=tuple(shifts))
    compute_cost = partial(
        compute_cube_error_cost, stage, section, sensitivities=target.sensitivities
    )
    return FittedStage.from_stage(stage, inputs, frac_bits, compute_cost, target)


def _choose_entry_frac_bits(values: np.ndarray, max_error: float, target: StageTarget) -> int:
    """Return the minimum number of fraction bits that represent `values` to within `max_error`.

    A table that was saved as integers may need fewer than the worst case. A table width in
    `target.widths` overrides the choice.
    """
    value_range = float(np.ptp(values))
    if width := target.widths.table:
        bits = find_frac_bits_for_width(width, 0, value_range)
        return bits - (int(np.ptp(quantise_values(values, bits))).bit_length() > width)
    max_frac_bits = find_frac_bits_for_error(max_error)
    min_frac_bits = min(find_frac_bits_for_error(value_range or 1), max_frac_bits)
    # A sample of the values rejects most widths, in a fraction of the time.
    subsets = values.ravel()[::SAMPLE_STRIDE], values
    for bits in range(min_frac_bits, max_frac_bits):
        if all(
            np.abs(quantise_values(x, bits) * 2.0**-bits - x).max() <= max_error for x in subsets
        ):
            return bits
    return max_frac_bits
