"""Tests that native code equals numpy for every kind of stage and step."""

from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.fit import fit_box
from lutloom.gen.compiler.assemble import add_exceptions
from lutloom.gen.ir.ports import create_port
from lutloom.gen.native.adaptive import MIN_TRACED_PIXELS
from lutloom.gen.native.library import load_runtime
from lutloom.gen.native.model import get_fast_model
from lutloom.hw.datapath.fixed_point import Span
from lutloom.hw.datapath.table import Table
from lutloom.hw.stages.curve import SegmentTree
from lutloom.hw.stages.greys import GreyCorrectionStage
from support.chains import (
    create_random_cube,
    create_random_formula_look,
    create_random_look,
    create_random_options,
)
from support.native import assert_native_model_is_exact, assert_native_reference_matches

pytestmark = pytest.mark.slow


def create_cube_look(interpolation):
    return lutloom.ProcessList([create_random_cube(np.random.default_rng(0), [9], interpolation)])


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_model_of_a_random_chain_is_exact(seed):
    design = lutloom.compile(create_random_look(seed, 3), **create_random_options(seed))
    assert_native_model_is_exact(design, is_fused=seed < 3)


@pytest.mark.parametrize("seed", range(20))
def test_the_reference_of_a_random_chain_matches(seed):
    assert_native_reference_matches(create_random_formula_look(seed), create_port("in", "int", 10))


@pytest.mark.parametrize(
    ("interpolation", "options"),
    [
        ("trilinear", {}),
        ("tetrahedral", {"compress_cubes": True}),
        ("tetrahedral", {"in_format": "half", "out_format": "half"}),
    ],
)
def test_the_model_of_a_cube_is_exact(interpolation, options):
    assert_native_model_is_exact(lutloom.compile(create_cube_look(interpolation), **options))


@pytest.mark.parametrize("interpolation", ["trilinear", "tetrahedral"])
def test_the_model_of_a_box_is_exact(interpolation):
    box = lutloom.compile_box(shape="curve,matrix,cube9,curve")
    assert_native_model_is_exact(fit_box(create_cube_look(interpolation), box.shape).design)


def test_the_stages_that_read_the_input_are_exact():
    design, rng = lutloom.compile(create_cube_look("tetrahedral")), np.random.default_rng(0)
    design = add_exceptions(design, rng.integers(0, 1024, (300, 3)))
    table = Table.from_columns([[2, 0, 1], *rng.integers(0, 1024, (3, 3))])
    greys = GreyCorrectionStage(SegmentTree.from_starts(np.array([0, 300, 700]), 1024), table)
    plan = replace(design.plan, stages=(*design.plan.stages, greys))
    assert_native_model_is_exact(replace(design, plan=plan))


@pytest.mark.parametrize("dtype", [np.int64, np.uint16, np.int32, np.uint64, ">i4"])
def test_a_design_runs_native_code_for_a_large_input(dtype):
    design = lutloom.compile(create_cube_look("tetrahedral"))
    codes = np.random.default_rng(0).integers(0, 1024, (2, MIN_TRACED_PIXELS, 3)).astype(dtype)
    model = get_fast_model(design.plan.stages, (Span(0, 1023),) * 3)
    load_runtime()
    design.model(codes[0, :100])
    assert model.kernel is None
    np.testing.assert_array_equal(design.model(codes[:, ::-1]), design.plan.model(codes[:, ::-1]))
    assert model.kernel is not None
    codes[1, -1, 2] = 1024
    with pytest.raises(lutloom.InputError, match="from 0 to 1023"):
        design.model(codes)
