"""Propagates sensitivities from a section's outputs back to its inputs.

Clamps propagate with them, as ranges of zero sensitivity. Every slope is an upper bound over its
whole cell, so the cell size affects only how tight the bound is.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import permutations, product

import numpy as np

from ...base import deadline
from ..ir.steps import Floats, Interpolation
from ..lower.enclosure import Interval, expand_ranges
from ..lower.sections import CubeSection, CurveSection, MatrixSection, Section
from ..lower.transfer import TransferFunction
from .sensitivity import Sensitivities, Sensitivity

# The criteria to stop subdividing a curve's cell. Rises are fractions of the whole budget.
TIGHT_SLOPE_RATIO = 1.04  # the cell's slope is known to within this factor
NEGLIGIBLE_RISE = 2e-4  # at its maximum slope, the cell rises less than this
NEGLIGIBLE_JUMP = 1e-6  # the slope is unbounded, but the cell rises less than this
MIN_RELATIVE_WIDTH = 2.0**-50  # relative to its position, the cell is at float64's resolution
MIN_SPREAD_SAVING = 0.05  # jumps are spread into slopes if that saves more allowance than this
JUMP_MERGE_DISTANCE = 2.0**-40  # relative to their position; closer jumps count as one
INITIAL_CELL_COUNT = 256
SUBCELL_COUNT = 4  # per subdivision of a cell
LONG_CHAIN_FUNCTION_COUNT = 64
MAX_LONG_CHAIN_SPLITS = 1024  # of cells with a bounded slope, in each round

CORNERS = list(product((0, 1), repeat=3))


def propagate_sensitivities(
    section: Section, output_sensitivities: Sensitivities
) -> tuple[Sensitivities, float]:
    """Return the sensitivities at the inputs of `section`, from those at its outputs.

    Also return the allowance for the section's jumps and infinite slopes.
    """
    if isinstance(section, CurveSection):
        pairs = list(zip(section.channels, output_sensitivities, strict=True))
        results = {pair: propagate_through_transfer(*pair) for pair in set(pairs)}
        return tuple(results[pair][0] for pair in pairs), max(
            allowance for _, allowance in results.values()
        )
    if isinstance(section, MatrixSection):
        return tuple(
            _propagate_through_matrix(section, output_sensitivities, j) for j in range(3)
        ), 0.0
    assert isinstance(section, CubeSection), "the slopes of a formula cannot be proved"
    return _propagate_through_cube(section, output_sensitivities), 0.0


def propagate_through_transfer(
    transfer: TransferFunction, output_sensitivity: Sensitivity
) -> tuple[Sensitivity, float]:
    """Return the sensitivity at the input of `transfer`, and the allowance for its jumps.

    The result bounds the slope of `W(transfer(x))`, where `W` is the integral of
    `output_sensitivity`. A cell with a jump or an infinite slope is charged its rise instead.
    """
    if transfer.low == transfer.high:
        return Sensitivity.from_constant(transfer.low), 0.0  # the output is constant
    weighted_transfer = transfer.append_function(output_sensitivity.integral_function)
    edges = np.union1d(
        weighted_transfer.breakpoints,
        np.linspace(transfer.low, transfer.high, INITIAL_CELL_COUNT + 1),
    )
    cells = Interval(edges[:-1], edges[1:])
    starts, slopes, jumps = [], [], []
    while len(cells.low):
        deadline.check_deadline()
        enclosure = weighted_transfer.enclose(cells)
        slope, rise = enclosure.slope.max_magnitude, enclosure.value.width
        is_bounded = np.isfinite(slope)
        is_tight = (slope <= TIGHT_SLOPE_RATIO * enclosure.slope.min_magnitude) | (
            slope * cells.width < NEGLIGIBLE_RISE
        )
        if len(transfer.functions) > LONG_CHAIN_FUNCTION_COUNT:
            # The cells that a tight slope needs grow with the chain, so split only the steepest.
            loose_slopes = np.sort(slope[is_bounded & ~is_tight])
            is_tight |= slope <= loose_slopes[:-MAX_LONG_CHAIN_SPLITS].max(initial=0)
        has_slope = is_bounded & is_tight
        is_indivisible = cells.width < np.maximum(MIN_RELATIVE_WIDTH * cells.max_magnitude, 1e-100)
        is_jump = ~has_slope & (is_indivisible | (~is_bounded & (rise < NEGLIGIBLE_JUMP)))
        is_done = has_slope | is_jump
        starts.append(cells.low[is_done])
        slopes.append(np.where(has_slope, slope, 0)[is_done])
        jumps.append(np.where(is_jump, rise, 0)[is_done])
        cells = _subdivide_cells(cells.low[~is_done], cells.high[~is_done])
    order = np.argsort(np.concatenate(starts))
    starts, slopes, jumps = (np.concatenate(arrays)[order] for arrays in (starts, slopes, jumps))
    edges = np.append(starts, transfer.high)
    added_slopes, allowance = convert_jumps_to_slopes(edges, jumps)
    return Sensitivity.from_cells(edges, slopes + added_slopes), allowance


def convert_jumps_to_slopes(edges: Floats, jumps: Floats) -> tuple[Floats, float]:
    """Return a slope to add to each cell, and an allowance, which together cover `jumps`.

    Only a large error can cross many jumps. So each jump is also spread as a slope over the gap to
    the next, and the allowance is the maximum by which the jumps in any run of cells exceed the
    rise added there. This is sound for any choice of slopes.
    """
    added_slopes, jump_sum = np.zeros_like(jumps), float(jumps.sum())
    if not MIN_SPREAD_SAVING < jump_sum < np.inf:
        return added_slopes, jump_sum
    (jump_cells,) = np.nonzero(jumps > NEGLIGIBLE_JUMP)
    start, stop = edges[jump_cells[:-1] + 1], edges[jump_cells[1:]]
    (gaps,) = np.nonzero(
        stop - start > JUMP_MERGE_DISTANCE * np.maximum(np.abs(start), np.abs(stop))
    )
    heights = np.diff(jumps[jump_cells].cumsum()[gaps], prepend=0)
    gap_indices, cell_indices = expand_ranges(jump_cells[gaps] + 1, jump_cells[gaps + 1])
    added_slopes[cell_indices] = (heights / (stop - start)[gaps])[gap_indices] * (
        jumps[cell_indices] == 0
    )
    excess = np.concatenate([[0], (jumps - added_slopes * np.diff(edges)).cumsum()])
    allowance = float((excess - np.minimum.accumulate(excess)).max())
    return (
        (added_slopes, allowance)
        if jump_sum - allowance > MIN_SPREAD_SAVING
        else (0 * added_slopes, jump_sum)
    )


def _subdivide_cells(low: Floats, high: Floats) -> Interval:
    """Split each cell from `low` to `high` into `SUBCELL_COUNT` parts, dropping empty ones."""
    cuts = np.linspace(low, high, SUBCELL_COUNT + 1)
    low, high = cuts[:-1].ravel(), cuts[1:].ravel()
    return Interval(low[low < high], high[low < high])


def _propagate_through_matrix(
    section: MatrixSection, output_sensitivities: Sensitivities, j: int
) -> Sensitivity:
    """Return the sensitivity of input `j` of a matrix, with the other inputs anywhere in range.

    Input `j` is assumed to have the largest error, so it is charged with the gain of the whole row.
    """
    low, high = section.inputs[j]
    if low == high:
        return Sensitivity.from_constant(low)  # the stage folds the exact value into its offsets
    # Uniform cells, plus geometrically finer ones near 0 and both ends, where slopes tend to peak.
    steps = (high - low) * 2.0 ** -np.arange(0, 50, 0.25)
    grid = [np.linspace(low, high, 65), low + steps, high - steps, steps, -steps]
    edges = np.unique(np.clip(np.concatenate(grid), low, high))
    slopes = np.zeros(len(edges) - 1)
    affine = section.affine
    for row, offset, sensitivity in zip(
        affine.matrix, affine.offset, output_sensitivities, strict=True
    ):
        if row[j]:
            other_terms_range = np.sort(row[:, None] * section.inputs)[np.arange(3) != j].sum(
                axis=0
            )
            term_range = np.sort(row[j] * np.stack([edges[:-1], edges[1:]]), axis=0) + offset
            max_slopes = sensitivity.find_max_slope(
                term_range[0] + other_terms_range[0], term_range[1] + other_terms_range[1]
            )
            slopes = np.maximum(slopes, np.abs(row).sum() * max_slopes)
    return Sensitivity.from_cells(edges, slopes)


def _propagate_through_cube(
    section: CubeSection, output_sensitivities: Sensitivities
) -> Sensitivities:
    """Return the sensitivity of each input of a cube: the maximum slope in each slab of cells."""
    table = section.lattice.table
    cell_counts = tuple(size - 1 for size in table.shape[:3])

    def get_corner_values(array: Floats, corner: Sequence[int]) -> Floats:
        """Return the element of `array` at `corner` of every cell."""
        return array[tuple(slice(k, k + n) for k, n in zip(corner, cell_counts, strict=True))]

    max_slopes = np.zeros(cell_counts)
    for entries, sensitivity in zip(np.moveaxis(table, 3, 0), output_sensitivities, strict=True):
        rises = [np.abs(np.diff(entries, axis=axis)) for axis in range(3)]
        gain = np.zeros(cell_counts)
        for edges in _list_gradient_edges(section.lattice.interpolation):
            gain = np.maximum(
                gain, reduce(np.add, (get_corner_values(rises[axis], x) for axis, x in edges))
            )
        values = Interval.from_samples(*(get_corner_values(entries, corner) for corner in CORNERS))
        slope = sensitivity.find_max_slope(values.low, values.high)
        max_slopes = np.maximum(max_slopes, gain * slope)
    slabs = (max_slopes.max(axis=tuple({0, 1, 2} - {axis})) for axis in range(3))
    return tuple(Sensitivity.from_cells(np.arange(len(slopes) + 1.0), slopes) for slopes in slabs)


def _list_gradient_edges(interpolation: Interpolation) -> list[list[tuple[int, list[int]]]]:
    """List the triples of cell edges whose rises can form the gradient, as (axis, lower corner).

    In a tetrahedron they are the path between opposite corners of the cell. A trilinear cell is
    steepest at a corner, where they are the three edges that meet.
    """
    if interpolation == "tetrahedral":
        return [
            [(axis, [int(a in path[:k]) for a in range(3)]) for k, axis in enumerate(path)]
            for path in permutations(range(3))
        ]
    return [
        [(axis, [0 if a == axis else v for a, v in enumerate(corner)]) for axis in range(3)]
        for corner in CORNERS
    ]
