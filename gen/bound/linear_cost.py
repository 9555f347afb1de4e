"""Computes the error cost of a fitted matrix or cube from the integers that the hardware stores.

Cores and the live box both use these functions, so a mistake in choosing those integers cannot make
an error budget too small.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...hw.datapath.fixed_point import Span
from ...hw.stages.cube import CubeStage
from ...hw.stages.cube_bricks import BRICK_SIZE, BrickGrid
from ...hw.stages.cube_compressed import CompressedCube
from ...hw.stages.matrix import FoldedMatrixStage, MatrixStage
from ..ir.steps import Floats
from ..lower.enclosure import Interval
from ..lower.sections import CubeSection, MatrixSection
from .coding import SignalCoding
from .curve_cost import ExactCurve, get_truncation_error_range
from .sensitivity import Sensitivities, Sensitivity


def compute_matrix_error_cost(
    stage: MatrixStage,
    section: MatrixSection,
    inputs: Sequence[SignalCoding],
    outputs: Sequence[SignalCoding],
    sensitivities: Sensitivities,
) -> float:
    """Return an upper bound on the error cost of the matrix `stage` against the exact `section`.

    A row's error is a sum of terms that each depend on one input, so their ranges add.
    """
    error_ranges = []
    for c, output in enumerate(outputs):
        sum_step = output.step * 2.0 ** -stage.guard_bits[c]
        # In LSBs of the sum: the gain on each input word, and the offset plus truncation errors.
        gains, constant_range = (
            np.zeros(3),
            get_truncation_error_range(stage.guard_bits[c]) + stage.offsets[c].columns.item(),
        )
        for term in (term for term in stage.terms if term.output == c):
            gain = math.ldexp(
                term.coefficient.columns.item(), -term.input_shift - term.product_shift
            )
            gains[term.input] += gain
            constant_range = constant_range + np.sort(
                gain * get_truncation_error_range(term.input_shift)
            )
            constant_range = (
                constant_range
                + get_truncation_error_range(term.product_shift) * 2.0**-term.product_shift
            )
        error_range = constant_range * sum_step + output.origin - section.affine.offset[c]
        for x, exact_range, gain, exact_gain in zip(
            inputs, section.inputs, gains, section.affine.matrix[c], strict=True
        ):
            # For the exact result, an input outside its exact range is clamped to that range.
            corners = np.concatenate([x.get_value_range(), exact_range.clip(*x.get_value_range())])
            deviations = gain * sum_step * x.to_words(corners) - exact_gain * corners.clip(
                *exact_range
            )
            error_range += deviations.min(), deviations.max()
        error_ranges.append(error_range)
    return _compute_saturated_cost(
        _compute_worst_case_costs(error_ranges, sensitivities),
        stage.effective_limits,
        section,
        outputs,
        sensitivities,
    )


def compute_folded_error_cost(
    stage: FoldedMatrixStage,
    curves: Sequence[ExactCurve],
    section: MatrixSection,
    outputs: Sequence[SignalCoding],
    sensitivities: Sensitivities,
) -> float:
    """Return an upper bound on the error cost of `stage` against `curves` followed by `section`.

    Each stored partial product is compared on every input, and the error ranges of a row add.
    """
    error_ranges = []
    for c, output in enumerate(outputs):
        sum_step = output.step * 2.0 ** -stage.guard_bits[c]
        error_range = (
            get_truncation_error_range(stage.guard_bits[c]) * sum_step
            + output.origin
            - section.affine.offset[c]
        )
        for curve, index, table, exact_gain in zip(
            curves, stage.indices, stage.product_tables, section.affine.matrix[c], strict=True
        ):
            partial_products = table.columns[c][index.model(curve.all_inputs)]
            deviations = partial_products * sum_step - exact_gain * curve.all_outputs
            error_range += deviations.min(), deviations.max()
        error_ranges.append(error_range)
    return _compute_saturated_cost(
        _compute_worst_case_costs(error_ranges, sensitivities),
        stage.limits,
        section,
        outputs,
        sensitivities,
    )


def compute_cube_error_cost(
    stage: CubeStage,
    section: CubeSection,
    outputs: Sequence[SignalCoding],
    sensitivities: Sensitivities,
) -> float:
    """Return an upper bound on the error cost of the cube `stage` against the exact `section`.

    A result is a weighted mean of a cell's entries, so its error is at most theirs, plus roundings.
    A compressed cube's entries are decoded from its memories. They are coarser where the
    sensitivity is lower, so each brick is charged at the values that it can produce.
    """
    costs = []
    for c, output in enumerate(outputs):
        result_step = output.step * 2.0 ** -stage.shifts[c]  # of the interpolated value
        entry_step = result_step * 2.0**stage.extra_bits
        stored = stage.lattice[..., c] * entry_step + (
            stage.offsets[c] * result_step + output.origin
        )
        exact = section.lattice.table[..., c]
        deviations = stored - exact
        interpolation_error = stage.bound_interpolation_error(c) * entry_step
        min_rounding, max_rounding = (
            np.array([-interpolation_error, interpolation_error])
            + get_truncation_error_range(stage.shifts[c]) * result_step
        )
        errors = np.maximum(-(deviations + min_rounding), deviations + max_rounding)
        if isinstance(stage, CompressedCube):
            grid, limits = stage.bricks.grid, output.get_value_range(stage.limits[c])
            brick_errors = grid.gather_bricks(errors).max(axis=0)
            costs.append(
                compute_brick_error_costs(
                    brick_errors, compute_brick_ranges(grid, exact), limits, sensitivities[c]
                ).max()
            )
        else:
            costs.append(errors.max() * sensitivities[c].max_slope)
    return _compute_saturated_cost(costs, stage.limits, section, outputs, sensitivities)


def compute_brick_ranges(grid: BrickGrid, exact: Floats) -> Interval:
    """Return the range of the lattice channel `exact` over all the cells that touch each brick."""
    padding = [
        (1, BRICK_SIZE * n + 1 - size)
        for n, size in zip(grid.shape, grid.lattice_shape, strict=True)
    ]
    low = high = np.pad(exact, padding, mode="edge")
    for axis in range(3):
        windows = (sliding_window_view(x, BRICK_SIZE + 2, axis) for x in (low, high))
        low, high = (
            np.moveaxis(x[(slice(None),) * axis + (np.s_[::BRICK_SIZE],)], 3, 0) for x in windows
        )
        low, high = reduce(np.minimum, low), reduce(np.maximum, high)
    return Interval(low.ravel(), high.ravel())


def compute_brick_error_costs(
    errors: Floats, values: Interval, limits: Floats, sensitivity: Sensitivity
) -> Floats:
    """Return each brick's cost for an error of up to `errors` in `values`, saturated at `limits`.

    A cell's error is at most that of its worst corner, and its values lie in the range of that
    corner's brick. An error costs nothing where the result saturates both with it and without it.
    """
    low, high = values.low - errors, values.high + errors
    is_saturated = (high < min(limits[0], sensitivity.low)) | (
        low > max(limits[1], sensitivity.high)
    )
    slopes = sensitivity.find_max_slope(*np.clip([low, high], sensitivity.low, sensitivity.high))
    return np.where(is_saturated, 0, errors * slopes)


def _compute_worst_case_costs(
    error_ranges: Sequence[Floats], sensitivities: Sensitivities
) -> list[float]:
    """Return the cost of each channel's (minimum, maximum) error at its maximum sensitivity."""
    return [
        np.abs(error_range).max() * sensitivity.max_slope
        for error_range, sensitivity in zip(error_ranges, sensitivities, strict=True)
    ]


def _compute_saturated_cost(
    costs: Sequence[float],
    limits: Sequence[Span],
    section: MatrixSection | CubeSection,
    outputs: Sequence[SignalCoding],
    sensitivities: Sensitivities,
) -> float:
    """Return the worst channel's error cost, from its `costs` before saturation at `limits`."""
    value_limits = (
        output.get_value_range(span) for output, span in zip(outputs, limits, strict=True)
    )
    return max(
        map(
            _compute_channel_cost,
            costs,
            value_limits,
            section.unclamped_outputs,
            section.outputs,
            sensitivities,
        )
    )


def _compute_channel_cost(
    cost: float,
    limits: Floats,
    unclamped_range: Floats,
    clamped_range: Floats,
    sensitivity: Sensitivity,
) -> float:
    """Return one channel's error cost, from its `cost` before saturation at `limits`.

    The exact result spans `unclamped_range` before the section's clamp, and `clamped_range` after
    it.
    """
    # Values beyond it have no effect downstream.
    required_range = clamped_range.clip(sensitivity.low, sensitivity.high)
    # Where the clamp acts, a limit outside the clamp lets the result overshoot.
    overshoots = np.array([clamped_range[0] - limits[0], limits[1] - clamped_range[1]])[
        unclamped_range != clamped_range
    ]
    max_cost = max(cost, overshoots.max(initial=0) * sensitivity.max_slope)
    # A limit inside the required range saturates the result too early.
    max_cost = max(
        max_cost, sensitivity.compute_distance(required_range, required_range.clip(*limits)).max()
    )
    # The result is always within the limits, which gives a tighter bound for a constant output.
    return float(min(max_cost, sensitivity.compute_distance(required_range, limits[::-1]).max()))
