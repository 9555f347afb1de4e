from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom import InputError, ProcessList, Widths
from lutloom.hw.datapath.fabric import Resources
from lutloom.sim.measure.sweep import (
    Sweep,
    SweepTrial,
    get_overridable_widths,
    list_trials,
    run_sweep,
)
from lutloom.sim.workers import create_workers
from support.small_designs import LOOKS

LOOK = ProcessList([*LOOKS["matrix"], *LOOKS["cube"]])


@pytest.fixture(scope="module")
def design():
    return lutloom.compile(LOOK)


@pytest.mark.slow
def test_the_default_sweep_varies_every_width_and_marks_the_pareto_front(design):
    points, infeasible_options = run_sweep(
        design, list_trials(design, Sweep()), create_workers(1), 5000, 0
    )
    all_options = " ".join([*(point.options for point in points), *infeasible_options])
    assert all(
        f"--width {number}.{name}=" in all_options
        for number, name in get_overridable_widths(design)
    )
    by_options = {point.options: point for point in points}
    assert by_options["--max-error 0.6"].max_error <= 0.6 < by_options["--max-error 4"].max_error

    costs = np.array([(p.max_error, p.brams, p.multipliers, p.luts) for p in points])
    for point, point_costs in zip(points, costs, strict=True):
        assert (
            point.is_pareto_optimal
            != ((costs <= point_costs).all(axis=1) & (costs < point_costs).any(axis=1)).any()
        )
    assert 0 < sum(point.is_pareto_optimal for point in points) < len(points)


@pytest.mark.slow
def test_a_point_matches_the_design_compiled_with_its_option(design):
    last_stage_number = len(design.stages)
    sweep_trials = list_trials(
        design, Sweep(widths={(last_stage_number, "table"): [7]}, cube_sizes=[3])
    )
    (baseline, narrow, resampled), infeasible_options = run_sweep(
        design, sweep_trials, create_workers(1), 5000, 0
    )
    expected_design = lutloom.compile(LOOK, widths={last_stage_number: Widths(table=7)})
    assert get_overridable_widths(expected_design)[last_stage_number, "table"] == 7
    assert (narrow.error_budget, narrow.luts) == (
        expected_design.error_budget,
        expected_design.resources.luts,
    )
    assert baseline.max_error <= 1 < narrow.max_error <= narrow.error_budget
    assert resampled.error_budget is None
    assert resampled.max_error > 10
    assert not infeasible_options


def test_infeasible_trials_are_listed(design):
    fabric = replace(design.request.fabric, capacity=Resources())
    trial = SweepTrial("bound", "--max-error 1", replace(design.request, fabric=fabric))
    points, infeasible_options = run_sweep(design, [trial], create_workers(1), 100, 0)
    assert (len(points), infeasible_options) == (1, ["--max-error 1"])


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (Sweep(bounds=[0.1]), "rounding alone"),
        (Sweep(bounds=[float("nan")]), "rounding alone"),
        (Sweep(widths={(9, "table"): [8]}), "no width 9.table"),
        (Sweep(widths={(1, "output"): [99]}), "from 2 to 48"),
        (Sweep(cube_sizes=[1]), "2 or more"),
    ],
)
def test_invalid_settings_are_rejected(design, sweep, message):
    with pytest.raises(InputError, match=message):
        list_trials(design, sweep)
