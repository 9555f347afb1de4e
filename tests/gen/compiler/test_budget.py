"""Tests the error budget of whole designs, and the checks that enforce it."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lutloom
from lutloom import CDL, LUT1D, Exponent, Matrix, ProcessList
from lutloom.base import deadline
from lutloom.gen.compiler import driver, suggestions
from lutloom.gen.ir.stimulus import find_worst_pixel
from support import chains, difficult_looks

GREYS = np.arange(1 << 16).repeat(3).reshape(-1, 3)
MIX = Matrix(np.eye(3) * 1.3 - 0.1)


def assert_budget_holds(design):
    error, _ = find_worst_pixel(design.input, design.errors, 30_000)
    assert error <= design.error_budget <= design.bound


def test_a_table_and_its_inverse_power_on_every_input():
    """Between the table's first two entries, the result deviates from a straight line by six
    codes.
    """
    look = ProcessList([LUT1D(np.linspace(0, 1, 1024) ** (1 / 2.6)), Exponent(2.6)])
    design = lutloom.compile(look, in_bits=16, out_bits=14)
    assert np.abs(design.errors(GREYS)).max() == pytest.approx(design.error_budget, abs=1e-6)
    assert design.error_budget <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_hard_curves_on_every_input(seed):
    design = lutloom.compile(
        ProcessList(difficult_looks.create_difficult_curve(seed)), in_bits=16, out_bits=12
    )
    assert np.abs(design.errors(GREYS)).max() <= design.error_budget <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_hard_chains(seed):
    assert_budget_holds(
        lutloom.compile(
            difficult_looks.create_difficult_chain(seed),
            in_bits=10 + 2 * (seed % 4),
            device="generic",
        )
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_hard_curves_in_the_box(seed):
    look = ProcessList([CDL(saturation=0.8), *difficult_looks.create_difficult_curve(seed)])
    design = lutloom.compile_box(look, shape="matrix,curve", max_error=1e9).fit.design
    assert find_worst_pixel(design.input, design.errors, 30_000)[0] <= design.error_budget


def test_the_budget_is_the_sum_of_the_stage_errors_and_the_allowance():
    design = lutloom.compile(ProcessList([MIX, Exponent(1 / 2.6)]))
    allowance = design.error_budget - 0.5 - sum(stage.error for stage in design.stages)
    assert 0.02 < allowance < 0.2


def test_a_stage_before_a_matrix_stays_within_its_exact_range():
    design = lutloom.compile(ProcessList([CDL(0.7123, 0.1234, 1.3), MIX]), in_bits=16)
    low, high = design.stages[0].outputs[0].coding.get_value_range()
    assert 0.1234**1.3 <= low < high <= (0.7123 + 0.1234) ** 1.3


def test_a_design_that_exceeds_its_budget_is_not_written(tmp_path):
    design = lutloom.compile(ProcessList([MIX]))
    spike = np.linspace(0, 1, 1024)
    spike[700] += 0.01
    wrong = replace(design, look=ProcessList([LUT1D(spike), MIX]))
    for write in lutloom.build, lutloom.testbench:
        with pytest.raises(lutloom.LutloomError, match=r"(?s)700.* off by .*bug in lutloom"):
            write(wrong, tmp_path / "core")
    box = lutloom.compile_box(shape="curve")
    box = replace(box, fit=replace(box.fit, design=replace(box.fit.design, look=wrong.look)))
    with pytest.raises(lutloom.LutloomError, match="bug in lutloom"):
        lutloom.build_box(box, tmp_path / "core")
    assert list(tmp_path.iterdir()) == []


def test_a_resampled_design_is_checked_against_its_approximation(tmp_path):
    look = ProcessList([chains.create_random_cube(np.random.default_rng(0), [9])])
    design = lutloom.compile(look, cube_size=3)
    assert find_worst_pixel(design.input, design.errors, 1000)[0] > 10
    lutloom.build(design, tmp_path)
    assert (tmp_path / "manifest.json").exists()


def make_discontinuous_look(jump_codes):
    toe = {"lin_side_break": 0.5, "linear_slope": 1, "linear_offset": jump_codes / 1023}
    return ProcessList([MIX, lutloom.Log("cameraLinToLog", log_side_offset=1.5, **toe)])


def test_a_rejection_gives_its_cause_before_it_searches_for_suggestions(monkeypatch):
    calls, original = [], driver.try_compile
    monkeypatch.setattr(driver, "try_compile", lambda *job: calls.append(job) or original(*job))
    with pytest.raises(lutloom.FitError) as error:
        lutloom.compile(make_discontinuous_look(3))
    assert "by 3 codes" in next(error.value.iter_lines()) and not calls
    assert str(error.value).endswith("\n  max_error=4 would work") and calls
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)
    assert_budget_holds(lutloom.compile(make_discontinuous_look(3), max_error=4))


def test_the_search_for_suggestions_returns_partial_results_on_timeout(monkeypatch):
    def compile_only_loosest_bound(look, request):
        while request.bound < 256:
            deadline.check_deadline()
        return "a design"

    monkeypatch.setattr(suggestions, "TIMEOUT_S", 0.05)
    request = lutloom.compile(ProcessList()).request
    messages = list(suggestions.suggest_options(ProcessList(), request, compile_only_loosest_bound))
    assert messages == ["max_error=256 would work"]
    with pytest.raises(deadline.DeadlineExceeded), deadline.limit_cpu_time(0):
        lutloom.compile(ProcessList([MIX]))


def test_the_manuals_example():
    page = (Path(__file__).parents[3] / "docs/bound.md").read_text()
    names = {"lutloom": lutloom}
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], names)
    costs, budget = [stage.error for stage in names["design"].stages], names["design"].error_budget
    quoted = [float(figure) for figure in re.findall(r"(?m)\| (0\.\d{3}) \|$", page)]
    assert quoted == pytest.approx([0.5, budget - 0.5 - sum(costs), *costs, budget], abs=1e-3)
