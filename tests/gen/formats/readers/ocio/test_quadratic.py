"""Tests hand-drawn curves, whose round numbers make points collinear or equal in value."""

import numpy as np
import PyOpenColorIO as ocio
import pytest

import lutloom
from lutloom.gen.formats.readers.ocio.grading import convert_rgb_curve
from lutloom.gen.ir.processlist import ProcessList
from support import opencolor

GREYS = np.repeat(np.linspace(-0.1, 1.1, 101) + 1e-4, 3).reshape(-1, 3)
CLIPPED = [0, 0.2, 0.5, 0.8, 1], [0, 0, 0.5, 1, 1]
KNOT_ON_A_POINT = [0, 0.2, 0.3, 0.4, 0.6, 0.8, 1], [0, 0, 0.1, 0.5, 0.6, 0.7, 1]
DIRECTIONS = [ocio.TRANSFORM_DIR_FORWARD, ocio.TRANSFORM_DIR_INVERSE]


def create_master_curve(x, y, direction):
    curves = ocio.GradingRGBCurve(ocio.GRADING_LOG)
    curves.master = ocio.GradingBSplineCurve(np.c_[x, y].ravel().tolist())
    transform = ocio.GradingRGBCurveTransform(curves, ocio.GRADING_LOG)
    transform.setDirection(direction)
    return transform


def generate_drawn_curves():
    rng = np.random.default_rng(0)
    yield from (CLIPPED, KNOT_ON_A_POINT)
    for _ in range(50):
        x, y = rng.integers(1, 10, 2) / 20
        yield [0, x, 0.5, 1 - x, 1], [0, y, 0.5, 1 - y, 1]
        inner = rng.choice(np.arange(1, 10), 4, replace=False), rng.integers(0, 11, 4)
        yield tuple(np.r_[0, np.sort(tenths) / 10, 1] for tenths in inner)


@pytest.mark.parametrize("direction", DIRECTIONS, ids=["forward", "inverse"])
def test_drawn_curves_agree_with_opencolorio(direction):
    for x, y in generate_drawn_curves():
        transform = create_master_curve(x, y, direction)
        actual = ProcessList(convert_rgb_curve(transform))(GREYS)
        assert (
            opencolor.measure_relative_error(
                actual, opencolor.apply_transform(transform, GREYS), 100
            )
            < 2e-4
        ), (x, y)


@pytest.mark.parametrize("direction", DIRECTIONS, ids=["forward", "inverse"])
def test_a_curve_with_a_knot_beside_a_point_compiles_within_its_bound(direction):
    look = ProcessList(convert_rgb_curve(create_master_curve(*CLIPPED, direction)))
    design, codes = lutloom.compile(look), np.repeat(np.arange(1024), 3).reshape(-1, 3)
    exact = look(codes / 1023).clip(0, 1) * 1023
    assert np.abs(design.model(codes) - exact).max() <= design.error_budget <= 1
