"""A fast error analysis, for a look that changes many times a second.

It follows `analysis.py`, but uses one slope for each channel of a signal, rounded up. Any larger
slope is sound, so the bound is still proved, but is looser. In return, a section that a grade does
not affect receives identical sensitivities again, so its results can be cached.
"""

import math
from functools import lru_cache

import numpy as np

from ..ir.steps import Floats, Lattice
from ..lower.enclosure import Interval
from ..lower.sections import CubeSection, CurveSection, MatrixSection, Section
from ..lower.transfer import TransferFunction
from .analysis import AnalysisMethod
from .backward import propagate_sensitivities, propagate_through_transfer
from .sensitivity import Sensitivities, Sensitivity

LEVELS_PER_OCTAVE = 8  # slopes are rounded up to these levels
PEAK_BUDGET = 0.3  # for `Sensitivity.clip_peaks`; wide words tolerate a steep slope
MAX_SINGLE_PASS_BREAKPOINTS = 48  # a curve with more is subdivided adaptively
GRID_OCTAVES = 48  # of refinement towards a breakpoint, where the slope may be unbounded


def make_graded_grid(octaves: int, octave_step: int = 1) -> Floats:
    """Return points from 0 to 1, uniform in the middle and geometrically denser near both ends.

    The distance to an end falls from `2**-5` to about `2**-octaves`, by `octave_step` octaves at a
    time.
    """
    end_offsets = 2.0 ** -np.arange(5, octaves + 1, octave_step)
    return np.concatenate([[0], end_offsets[::-1], np.arange(1, 16) / 16, 1 - end_offsets, [1]])


_GRID_FRACTIONS = make_graded_grid(GRID_OCTAVES, 2)


def round_range_outward(low: float, high: float) -> tuple[float, float]:
    """Widen `low` and `high` to multiples of a power of two, which a grade rarely changes."""
    if not low < high:
        return low, high
    unit = 2.0 ** (math.ceil(math.log2(high - low)) - 1)
    return math.floor(low / unit) * unit, math.ceil(high / unit) * unit


@lru_cache(256)
def get_uniform_sensitivity(low: float, high: float, slope: float) -> Sensitivity:
    """Return a cached sensitivity with one `slope` from `low` to `high`."""
    return Sensitivity(np.array([low, high]), np.array([slope]))


def _propagate_sensitivities(
    section: Section, output_sensitivities: Sensitivities
) -> tuple[Sensitivities, float]:
    """Return one slope for each input of `section`, and the allowance for its jumps and peaks."""
    if isinstance(section, CurveSection):
        input_sensitivities, allowances = zip(
            *map(_propagate_through_curve, section.channels, output_sensitivities), strict=True
        )
        return input_sensitivities, max(allowances)
    if isinstance(section, MatrixSection):
        return _propagate_through_matrix(section, output_sensitivities), 0.0
    assert isinstance(section, CubeSection)
    return _propagate_through_cube(section.lattice, output_sensitivities), 0.0


COARSE = AnalysisMethod(
    make_output_sensitivity=lambda edges, slopes: get_uniform_sensitivity(
        edges[0], edges[-1], slopes.max()
    ),
    restrict=lambda sensitivities, *_: (sensitivities, 0.0),  # a grade would change the ranges
    propagate=_propagate_sensitivities,
)


def _round_slope_up(slope: float) -> float:
    """Round `slope` up to one of `LEVELS_PER_OCTAVE` logarithmically spaced levels."""
    if not 0 < slope < math.inf:
        return slope
    return max(
        2 ** (math.ceil(math.log2(slope) * LEVELS_PER_OCTAVE - 1e-9) / LEVELS_PER_OCTAVE), slope
    )


def _propagate_through_matrix(
    section: MatrixSection, output_sensitivities: Sensitivities
) -> Sensitivities:
    """Return one slope for each input: the largest weighted gain of any whole row that reads it."""
    gains = np.abs(section.affine.matrix)
    row_slopes = gains.sum(axis=1) * [sensitivity.max_slope for sensitivity in output_sensitivities]
    slopes = np.where(gains > 0, row_slopes[:, None], 0).max(axis=0)
    return tuple(
        get_uniform_sensitivity(low, high, _round_slope_up(slope) if low < high else 0.0)
        for (low, high), slope in zip(section.inputs.tolist(), slopes.tolist(), strict=True)
    )


@lru_cache(8)
def _propagate_through_cube(lattice: Lattice, output_sensitivities: Sensitivities) -> Sensitivities:
    """Return one slope for each input of `lattice`: the maximum over all cells, rounded up."""
    input_ranges = np.stack([np.zeros(3), lattice.max_index], axis=1)
    input_sensitivities, _ = propagate_sensitivities(
        CubeSection(input_ranges, (), lattice), output_sensitivities
    )
    return tuple(
        get_uniform_sensitivity(0.0, last_index, _round_slope_up(sensitivity.max_slope))
        for sensitivity, last_index in zip(
            input_sensitivities, lattice.max_index.tolist(), strict=True
        )
    )


@lru_cache(128)
def _propagate_through_curve(
    transfer: TransferFunction, output_sensitivity: Sensitivity
) -> tuple[Sensitivity, float]:
    """Return one slope for the input of `transfer`, and the allowance for jumps and peaks."""
    with np.errstate(all="ignore"):
        if len(transfer.breakpoints) > MAX_SINGLE_PASS_BREAKPOINTS or transfer.low == transfer.high:
            input_sensitivity, jump_cost = propagate_through_transfer(transfer, output_sensitivity)
        else:
            input_sensitivity, jump_cost = _propagate_on_fixed_grid(
                transfer.clamp_output(output_sensitivity.low, output_sensitivity.high),
                output_sensitivity.max_slope,
            )
    input_sensitivity, peak_area = input_sensitivity.clip_peaks(PEAK_BUDGET)
    low, high = round_range_outward(input_sensitivity.low, input_sensitivity.high)
    low, high = max(low, transfer.low), min(high, transfer.high)
    return get_uniform_sensitivity(
        low, high, _round_slope_up(input_sensitivity.max_slope)
    ), jump_cost + peak_area


def _propagate_on_fixed_grid(
    transfer: TransferFunction, output_slope: float
) -> tuple[Sensitivity, float]:
    """Return the input sensitivity of `transfer` on a fixed grid of cells, and an allowance.

    `output_slope` is the sensitivity at its output. The allowance is the weighted rise of the cells
    whose slope is unbounded.
    """
    breakpoints = transfer.breakpoints
    interior_points = breakpoints[:-1, None] + np.diff(breakpoints)[:, None] * _GRID_FRACTIONS[1:-1]
    edges = np.union1d(breakpoints, interior_points.clip(transfer.low, transfer.high))
    enclosure = transfer.enclose(Interval(edges[:-1], edges[1:]))
    slopes = enclosure.slope.max_magnitude
    is_bounded = np.isfinite(slopes)
    jump_cost = (
        output_slope * float(enclosure.value.width[~is_bounded].sum()) if output_slope else 0.0
    )
    return Sensitivity.from_cells(edges, output_slope * np.where(is_bounded, slopes, 0)), jump_cost
