"""Runs random chains, cube sizes and bit depths through the reference, the model and the
Verilog.
"""

import numpy as np
import pytest

import lutloom
from lutloom.gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from lutloom.gen.ir.ports import create_port
from lutloom.gen.ir.steps import apply_steps
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.gen.lower.look import build_sections
from lutloom.sim.run.verilator import Simulator
from support.accuracy import assert_within_budget
from support.chains import (
    create_random_cube,
    create_random_formula_look,
    create_random_look,
    create_random_options,
)
from support.cycle_accurate import assert_equals_model


def assert_verilog_equals_model(design, seed):
    simulator = Simulator(
        {"core.v": generate_core_verilog(design)}, DEFAULT_CORE_NAME, optimise=False
    )
    assert_equals_model(simulator, design.plan, generate_stimulus(design.input, 20_000, seed), seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 140))
def test_the_model_holds_the_bound(seed):
    assert_within_budget(lutloom.compile(create_random_look(seed), **create_random_options(seed)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_the_verilog_equals_the_model(seed):
    design = lutloom.compile(create_random_look(seed, 3), **create_random_options(seed))
    assert_within_budget(design)
    assert_verilog_equals_model(design, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_chains_with_formulas(seed):
    options = {"in_bits": 8 + seed % 5, "max_error": 30, "device": "generic", "certify": False}
    design = lutloom.compile(create_random_formula_look(seed), **options)
    assert design.error_basis == "measured"
    assert_within_budget(design)
    if seed < 2:
        assert_verilog_equals_model(design, seed)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["tetrahedral", "trilinear"])
@pytest.mark.parametrize("sizes", [[2], [3], [6], [16], [7, 2, 12]], ids=str)
def test_cubes_of_any_size(sizes, interpolation):
    seed = sum(sizes)
    look = lutloom.ProcessList(
        [create_random_cube(np.random.default_rng(seed), sizes, interpolation)]
    )
    design = lutloom.compile(look, **create_random_options(seed))
    assert_within_budget(design)
    assert_verilog_equals_model(design, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_grouping_into_sections_changes_no_value(seed):
    look, codes = create_random_look(seed, 7), create_port("in", "int", 12)
    pixels = generate_stimulus(codes, 2000, seed)
    sections = build_sections(look, codes, codes)
    values = pixels.astype(float)
    for section in sections:
        slack = 1e-9 * np.abs(section.inputs).max()
        assert (values >= section.inputs[:, 0] - slack).all()
        assert (values <= section.inputs[:, 1] + slack).all()
        values = apply_steps(section.steps, values)
    np.testing.assert_allclose(values, np.clip(look(pixels / 4095), 0, 1) * 4095, atol=1e-3)
