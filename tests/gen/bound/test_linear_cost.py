"""Tests the computed error costs of matrices and cubes against their errors on every input."""

from dataclasses import replace

import numpy as np
import pytest

from lutloom import Exponent, Widths
from lutloom.gen.bound.coding import SignalCoding
from lutloom.gen.bound.curve_cost import ExactCurve
from lutloom.gen.bound.linear_cost import (
    compute_cube_error_cost,
    compute_folded_error_cost,
    compute_matrix_error_cost,
)
from lutloom.gen.box.slots import CubeSlot
from lutloom.gen.box.tables import fill_cube
from lutloom.gen.fit.cube import fit_cube
from lutloom.gen.fit.matrix import fit_folded_matrix, fit_matrix
from lutloom.gen.fit.target import FixedPointFormat
from lutloom.gen.ir.steps import Affine, Clamp, Lattice
from lutloom.gen.lower.sections import CubeSection, MatrixSection
from lutloom.hw.datapath.fixed_point import Span, get_rounding_bias
from lutloom.hw.datapath.table import Table
from lutloom.hw.stages.matrix import MatrixStage, MatrixTerm
from support import chains, difficult_looks
from support.stage_costs import (
    BUDGET,
    NARROW_FORMATS,
    UNIT_CUBE,
    assert_tight_bound,
    get_codings,
    make_curve_section,
    make_target,
    measure_stage_cost,
)


def make_random_matrix(rng, ranges=UNIT_CUBE):
    affine = Affine(np.eye(3) + rng.normal(0, 0.4, (3, 3)), rng.normal(0, 0.1, 3))
    return MatrixSection(ranges, (), affine, Clamp.from_limits(0.0123, 0.9876))


@pytest.mark.parametrize("slope", [2.0, 30.0, 2000.0])  # at the lowest, input bits are dropped
@pytest.mark.parametrize("seed", range(6))
def test_the_cost_of_a_matrix_is_tight(seed, slope):
    section = make_random_matrix(np.random.default_rng(seed))
    widths = Widths(coefficient=5) if seed == 5 else Widths()
    stage_target = make_target(
        section, [slope], widths=widths, exact_ranges=section.outputs if seed % 2 else None
    )
    assert_tight_bound(
        fit_matrix(section, NARROW_FORMATS, stage_target),
        section.steps,
        UNIT_CUBE,
        stage_target,
        0.5,
    )


def test_the_cost_of_truncated_products_is_exact():
    section = MatrixSection(UNIT_CUBE, (), Affine(np.full((3, 3), 0.25), np.zeros(3)))
    sensitivities, outputs = (
        make_target(section).sensitivities,
        [SignalCoding(Span(0, 24), 1 / 32)] * 3,
    )
    stage = MatrixStage(
        input_spans=(NARROW_FORMATS[0].span,) * 3,
        terms=tuple(MatrixTerm(c, j, 0, Table.from_columns(1), 2) for c, j in np.ndindex(3, 3)),
        offsets=(Table.from_columns(0),) * 3,
        guard_bits=(0,) * 3,
        limits=(outputs[0].span,) * 3,
    )
    actual_cost = measure_stage_cost(
        stage, section.steps, UNIT_CUBE, get_codings(NARROW_FORMATS), outputs, sensitivities
    )
    assert compute_matrix_error_cost(
        stage, section, get_codings(NARROW_FORMATS), outputs, sensitivities
    ) == pytest.approx(actual_cost)


def test_the_cost_of_a_matrix_includes_out_of_range_inputs():
    ranges = np.array([[0.01, 0.99], [0, 1], [0.3, 0.3]])
    section = make_random_matrix(np.random.default_rng(0), ranges)
    inputs = [*NARROW_FORMATS[:2], FixedPointFormat(Span(10, 10), 5)]
    stage_target = make_target(section)
    fitted = fit_matrix(section, inputs, stage_target)
    actual_cost = measure_stage_cost(
        fitted.stage,
        section.steps,
        ranges,
        *map(get_codings, (inputs, fitted.outputs)),
        stage_target.sensitivities,
    )
    # For the first input; the constant one costs nothing.
    assert 15 < actual_cost <= fitted.error < 30


@pytest.mark.parametrize("change", [(-40, 0), (40, 0), (0, 40), (0, -40)])
def test_a_wrong_limit_raises_the_cost_of_a_matrix(change):
    section = make_random_matrix(np.random.default_rng(1))
    stage_target = make_target(section)
    fitted = fit_matrix(section, NARROW_FORMATS, stage_target)
    limits = [Span(span.low + change[0], span.high + change[1]) for span in fitted.stage.limits]
    corrupted, signals = (
        replace(fitted.stage, limits=limits),
        (get_codings(NARROW_FORMATS), get_codings(fitted.outputs)),
    )
    actual_cost = measure_stage_cost(
        corrupted, section.steps, UNIT_CUBE, *signals, stage_target.sensitivities
    )
    assert (
        2 * BUDGET
        < actual_cost
        <= compute_matrix_error_cost(corrupted, section, *signals, stage_target.sensitivities)
        + 1e-9
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_cost_of_a_folded_matrix_is_tight(seed):
    curve_section = make_curve_section(difficult_looks.create_difficult_curve(seed))
    section = make_random_matrix(np.random.default_rng(seed), curve_section.outputs)
    for widths in Widths(), Widths(table=20):
        stage_target = make_target(
            section, exact_ranges=section.outputs if seed % 2 else None, widths=widths
        )
        fitted = fit_folded_matrix(
            curve_section,
            make_target(curve_section).sensitivities,
            section,
            NARROW_FORMATS,
            stage_target,
        )
        assert_tight_bound(
            fitted, [*curve_section.steps, *section.steps], UNIT_CUBE, stage_target, 0.6
        )


def test_a_folded_matrix_that_does_not_round_is_charged_a_whole_step():
    curve_section = make_curve_section([Exponent(2)])
    section = make_random_matrix(np.random.default_rng(0), curve_section.outputs)
    stage_target, curve_sensitivities = (
        make_target(section, widths=Widths(table=20)),
        make_target(curve_section).sensitivities,
    )
    fitted = fit_folded_matrix(
        curve_section, curve_sensitivities, section, NARROW_FORMATS, stage_target
    )
    first, *others = fitted.stage.product_tables
    biases = [[get_rounding_bias(bits)] for bits in fitted.stage.guard_bits]
    corrupted = replace(
        fitted.stage, product_tables=(Table.from_columns(first.columns - biases), *others)
    )
    outputs, exact = (
        get_codings(fitted.outputs),
        [ExactCurve(curve_section.channels[0], NARROW_FORMATS[0].coding, curve_sensitivities[0])]
        * 3,
    )
    actual_cost = measure_stage_cost(
        corrupted,
        [*curve_section.steps, *section.steps],
        UNIT_CUBE,
        get_codings(NARROW_FORMATS),
        outputs,
        stage_target.sensitivities,
    )
    assert (
        1.9 * fitted.error
        < actual_cost
        <= compute_folded_error_cost(corrupted, exact, section, outputs, stage_target.sensitivities)
    )


def make_random_cube(seed, interpolation):
    table = np.asarray(chains.create_random_cube(np.random.default_rng(seed), [3]).table)
    return CubeSection(2 * UNIT_CUBE, (), Lattice(table, interpolation))


POSITION_FORMATS = [FixedPointFormat(Span(0, 32), 4)] * 3


@pytest.mark.parametrize("interpolation", ["tetrahedral", "trilinear"])
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_of_a_cube_is_tight(seed, interpolation):
    section = make_random_cube(seed, interpolation)
    stage_target = make_target(section)
    fitted = fit_cube(section, POSITION_FORMATS, stage_target)
    assert_tight_bound(fitted, section.steps, section.inputs, stage_target, 0.5)


def test_cube_outputs_are_rounded_to_nearest():
    section = make_random_cube(0, "tetrahedral")
    fitted = fit_cube(
        section, POSITION_FORMATS, make_target(section, widths=Widths(table=20, output=8))
    )
    assert fitted.error == pytest.approx(2000 * max(y.step for y in fitted.outputs) / 2, rel=0.01)


def test_the_cost_of_trilinear_interpolation_roundings_is_tight():
    """The entries are exact and the output keeps every bit, so there is no other error."""
    table = np.random.default_rng(0).integers(0, 256, (3, 3, 3, 3)) / 256
    section = CubeSection(2 * UNIT_CUBE, (), Lattice(table, "trilinear"))
    stage_target = make_target(section, [100.0], widths=Widths(table=8, output=30))
    assert_tight_bound(
        fit_cube(section, POSITION_FORMATS, stage_target),
        section.steps,
        section.inputs,
        stage_target,
        0.7,
    )


@pytest.mark.parametrize("interpolation", ["tetrahedral", "trilinear"])
def test_the_cost_of_a_cube_slot_bounds_its_error(interpolation):
    section = make_random_cube(0, interpolation)
    sensitivities = make_target(section).sensitivities
    slot = CubeSlot(max_output=(1 << 14) - 1, points=3, entry_bits=12, frac_bits=4, extra_bits=2)
    filled = fill_cube(slot, section.lattice, sensitivities)
    inputs = [SignalCoding(Span(0, 32), 1 / 16)] * 3
    actual_cost = measure_stage_cost(
        filled.stage, section.steps, section.inputs, inputs, filled.outputs, sensitivities
    )
    assert 0.1 * filled.error < actual_cost <= filled.error
    assert filled.error == compute_cube_error_cost(
        filled.stage, section, filled.outputs, sensitivities
    )
