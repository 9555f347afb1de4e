"""Tests the computed error cost of a fitted curve against its model's error on every input."""

from dataclasses import replace

import numpy as np
import pytest

from lutloom import LUT1D, Exponent, Widths
from lutloom.gen.bound import curve_cost as curves
from lutloom.gen.bound.coding import SignalCoding
from lutloom.gen.bound.curve_cost import ExactCurve, compute_curve_error_cost
from lutloom.gen.bound.sensitivity import Sensitivity
from lutloom.gen.box.curves import fill_curve
from lutloom.gen.box.slots import CurveSlot
from lutloom.gen.fit import curve as curve_fitting
from lutloom.gen.fit.curve import fit_curve
from lutloom.gen.fit.segments import TargetFunction
from lutloom.gen.fit.target import FixedPointFormat
from lutloom.gen.lower.transfer import UnfitError
from lutloom.hw.datapath.fixed_point import Span
from lutloom.hw.datapath.table import Table
from support import difficult_looks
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

WIDE_FORMAT = FixedPointFormat(Span(-3, (1 << 18) + 5), 18)  # a little beyond 0..1 at both ends
SLACK = 0.005


def measure_curve_cost(piecewise, exact, output):
    """Return the maximum error cost of `piecewise` against `exact`, by running every input."""
    actual = output.to_values(piecewise.model(exact.all_inputs))
    return exact.sensitivity.compute_distance(exact.all_outputs, actual).max()


def fit_wide_curve(nodes, slopes=(2000.0,), **settings):
    """Fit `nodes`; return the stage, and channel 0's hardware, reference and output coding."""
    section = make_curve_section(nodes)
    stage_target = make_target(section, slopes, **settings)
    fitted = fit_curve(section, [WIDE_FORMAT] * 3, stage_target)
    exact = ExactCurve(section.channels[0], WIDE_FORMAT.coding, stage_target.sensitivities[0])
    assert exact.input_count > curves.MAX_EXHAUSTIVE_INPUTS
    return fitted, fitted.stage.channels[0], exact, fitted.outputs[0].coding


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_wide_curve_costs_no_more_than_is_proved(seed):
    """For two seeds in three, a narrow range of values has a much higher sensitivity."""
    slopes = np.where(np.arange(301) == 17 * seed + 5, 30_000.0, 1000) if seed % 3 else [2000.0]
    fitted, *channel = fit_wide_curve(difficult_looks.create_difficult_curve(seed), slopes)
    assert 0.6 * fitted.error < measure_curve_cost(*channel) <= fitted.error <= BUDGET


def test_the_search_checks_both_sides_of_every_corner():
    x = np.linspace(0, 1, 700)
    section = make_curve_section([LUT1D(x**2)])
    exact = ExactCurve(
        section.channels[0], WIDE_FORMAT.coding, make_target(section).sensitivities[0]
    )
    checked, _, _ = TargetFunction(exact, BUDGET).check_points
    assert np.isin([np.floor(x / WIDE_FORMAT.step), np.ceil(x / WIDE_FORMAT.step)], checked).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_first_search_passes_the_proof(seed, monkeypatch):
    monkeypatch.setattr(curve_fitting, "MAX_SEARCH_ATTEMPTS", 1)
    assert fit_wide_curve(difficult_looks.create_difficult_curve(seed), [300.0])[0].error <= BUDGET


def test_counterexamples_from_the_proof_correct_the_next_search(monkeypatch):
    monkeypatch.setattr(TargetFunction, "_choose_probe_inputs", lambda _: np.empty(0, np.int64))
    look = [LUT1D(np.linspace(0, 1, 1024) ** (1 / 2.6)), Exponent(2.6)]
    fitted, *channel = fit_wide_curve(look, [20_000.0])
    assert measure_curve_cost(*channel) <= fitted.error <= BUDGET
    monkeypatch.setattr(curve_fitting, "MAX_SEARCH_ATTEMPTS", 1)
    with pytest.raises(UnfitError):
        fit_wide_curve(look, [20_000.0])


@pytest.mark.parametrize("worst_channel", range(3))
def test_the_cost_of_a_curve_is_that_of_its_worst_channel(worst_channel):
    table = np.linspace(0, 1, 33)[:, None] ** np.where(np.arange(3) == worst_channel, 1.7, 1)
    section, inputs = make_curve_section([LUT1D(table)]), get_codings(NARROW_FORMATS)
    stage_target, output_codings = make_target(section), [SignalCoding(Span(0, 1024), 1 / 1024)] * 3
    fitted = fit_curve(section, NARROW_FORMATS, stage_target)
    assert_tight_bound(fitted, section.steps, UNIT_CUBE, stage_target, 0.99)
    signals = section.channels, tuple(inputs), stage_target.sensitivities, tuple(output_codings)
    filled = fill_curve(
        0, CurveSlot(max_output=1024), *signals, rounding=0.5, budget=BUDGET, needs_full_range=False
    )
    actual_cost = measure_stage_cost(
        filled.stage, section.steps, UNIT_CUBE, inputs, output_codings, stage_target.sensitivities
    )
    assert 0.5 < actual_cost == pytest.approx(filled.error)


def test_the_truncations_of_a_polynomial_have_no_bias():
    widths = Widths(table=14, output=14)  # no guard bit hides them
    _, piecewise, exact, output = fit_wide_curve([Exponent(1.5)], [2e5], widths=widths)
    errors = piecewise.model(exact.all_inputs) - output.to_words(exact.all_outputs)
    assert piecewise.degree and abs(errors.mean()) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "widths", [Widths(coefficient=2), Widths(coefficient=6), Widths(table=9), Widths(output=7)]
)
@pytest.mark.parametrize("seed", [3, 6, 7])
def test_each_rounding_of_a_wide_curve_is_counted(seed, widths):
    fitted, *channel = fit_wide_curve(difficult_looks.create_difficult_curve(seed), widths=widths)
    assert 0.25 * fitted.error < measure_curve_cost(*channel) <= fitted.error


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_cost_against_a_different_curve_is_tight(seed):
    """With negligible rounding errors, the bound depends only on the curves' shapes."""
    rng = np.random.default_rng(seed)
    smooth = [Exponent(rng.uniform(1, 1.5))] if seed % 2 else [LUT1D([0, 0.5, 1])]
    _, piecewise, exact, output = fit_wide_curve(smooth, [1e7])
    sensitivity = Sensitivity(np.array([0.0, 1]), np.array([2000.0]))
    other = ExactCurve(
        make_curve_section([*difficult_looks.create_difficult_curve(seed // 2), *smooth]).channels[
            0
        ],
        exact.input,
        sensitivity,
    )
    actual_cost = measure_curve_cost(piecewise, other, output)
    assert (
        actual_cost
        <= compute_curve_error_cost(piecewise, other, output, SLACK).max_cost
        < actual_cost + 2 * SLACK
    )
    # Before any cell is divided.
    assert actual_cost <= compute_curve_error_cost(piecewise, other, output, np.inf).max_cost


def test_a_deviation_between_check_points_is_detected():
    _, piecewise, exact, output = fit_wide_curve([Exponent(2)], [1e6])
    line = ExactCurve(
        make_curve_section([LUT1D(np.linspace(0, 1, 17) ** 2)]).channels[0],
        exact.input,
        exact.sensitivity,
    )
    actual_cost = measure_curve_cost(piecewise, line, output)
    assert 900 < actual_cost <= compute_curve_error_cost(piecewise, line, output, np.inf).max_cost


def test_a_wrong_limit_or_origin_raises_the_cost_of_a_wide_curve():
    _, piecewise, exact, output = fit_wide_curve(difficult_looks.create_difficult_curve(6))
    limits = Span(piecewise.limits.low, piecewise.limits.high - 100)
    columns = piecewise.table.columns.copy()
    columns[1] += 1 << (piecewise.argument_bits - 2)  # the argument now wraps around
    for corrupted in (
        replace(piecewise, limits=limits),
        replace(piecewise, table=Table.from_columns(columns)),
    ):
        actual_cost = measure_curve_cost(corrupted, exact, output)
        cost = compute_curve_error_cost(corrupted, exact, output, SLACK).max_cost
        assert 2 * BUDGET < actual_cost <= cost * (1 + 1e-9)
    assert cost == np.inf  # no polynomial describes it
