"""Each operator of OpenColorIO, in both directions, against its own CPU path."""

from pathlib import Path

import numpy as np
import PyOpenColorIO as ocio
import pytest

import lutloom
from lutloom.base.errors import InputError
from lutloom.gen.formats.readers.ocio.operators import (
    FIXED_FUNCTION_CONVERTERS,
    TRANSFORM_CONVERTERS,
    convert_transforms,
)
from lutloom.gen.formats.readers.source import SourceFile
from lutloom.gen.ir.nodes import Matrix
from lutloom.gen.ir.processlist import ProcessList
from support import opencolor
from support.looks import create_ocio_curve_nodes
from support.operators import create_all_operators

PIXELS = np.r_[opencolor.generate_pixels(3000), opencolor.generate_pixels(1000, -0.5, 1.5)]
DIRECTIONS = [ocio.TRANSFORM_DIR_FORWARD, ocio.TRANSFORM_DIR_INVERSE]


def convert_to_look(transform):
    config = ocio.Config.CreateRaw()
    group = config.getProcessor(transform).createGroupTransform()
    return ProcessList(convert_transforms(SourceFile(Path("test"), ""), group, "it"))


@pytest.mark.slow
@pytest.mark.parametrize("direction", DIRECTIONS, ids=["forward", "inverse"])
@pytest.mark.parametrize("name", create_all_operators(0))
def test_an_operator_agrees_with_opencolorio(name, direction):
    for seed in range(3):
        transform = create_all_operators(seed)[name]
        transform.setDirection(direction)
        # In float32, the decoding of PQ and the SSE powers keep only four digits.
        assert (
            opencolor.measure_relative_error(
                convert_to_look(transform)(PIXELS), opencolor.apply_transform(transform, PIXELS)
            )
            < 2e-4
        )


@pytest.mark.parametrize("style", ocio.GradingStyle.__members__.values(), ids=str)
@pytest.mark.parametrize("zone", ["blacks", "shadows", "midtones", "highlights", "whites", None])
def test_each_tone_control_agrees_at_its_limits(style, zone):
    for level, shift, direction in zip(
        [0.2, 1.8] * 2, [-0.2, 0.2] * 2, sorted(DIRECTIONS * 2, key=int), strict=True
    ):
        grade = ocio.GradingTone(style)
        if zone:
            start, width = getattr(grade, zone).start + shift, getattr(grade, zone).width
            setattr(grade, zone, ocio.GradingRGBMSW(level, 1, 2 - level, 1.1, start, width))
        else:
            grade.scontrast = level
        transform = ocio.GradingToneTransform(grade, style, dir=direction)
        look = convert_to_look(transform)
        assert (
            opencolor.measure_relative_error(
                look(PIXELS), opencolor.apply_transform(transform, PIXELS)
            )
            < 2e-4
        )
        assert all(f.continuous for step in look.nodes[0].steps() for f in step.functions)


def test_a_tone_grade_compiles_within_one_code():
    transform = create_all_operators(0)["log tone"]
    transform.setDirection(DIRECTIONS[0])
    look = ProcessList([lutloom.CDL(saturation=1.2)]) + convert_to_look(transform)
    design, codes = lutloom.compile(look), np.random.default_rng(0).integers(0, 1024, (20_000, 3))
    exact = look(codes / 1023).clip(0, 1) * 1023
    assert np.abs(design.model(codes) - exact).max() <= design.error_budget <= 1


def test_piecewise_curves_compile_within_one_code():
    _, _, _, from_pq, _, _, _, _, to_canon_log, *_ = create_ocio_curve_nodes(0)
    look = ProcessList(
        [from_pq, Matrix([[0.8, 0.1, 0.1], [0, 0.9, 0.1], [0.1, 0, 0.9]]), to_canon_log]
    )
    design, codes = lutloom.compile(look), np.random.default_rng(0).integers(0, 1024, (20_000, 3))
    exact = look(codes / 1023).clip(0, 1) * 1023
    assert np.abs(design.model(codes) - exact).max() <= design.error_budget <= 1


def test_every_converter_is_tested():
    tested = create_all_operators(0).values()
    assert {type(t).__name__.removesuffix("Transform") for t in tested} == {
        *TRANSFORM_CONVERTERS
    } - {"Lut3D"}
    styles = {t.getStyle().name for t in tested if isinstance(t, ocio.FixedFunctionTransform)}
    assert styles == {
        f"FIXED_FUNCTION_{s}" for s in FIXED_FUNCTION_CONVERTERS if s.startswith("LIN_TO_")
    }


def test_every_unsupported_operator_is_named():
    hue = ocio.Lut1DTransform(4)
    hue.setHueAdjust(ocio.HUE_DW3)
    hsv = ocio.FixedFunctionTransform(ocio.FIXED_FUNCTION_RGB_TO_HSV)
    alpha = ocio.MatrixTransform((np.eye(4) + np.eye(4, k=3)).ravel())
    names = "LUT1D with hueAdjust, FixedFunction RGB_TO_HSV, Matrix that"
    with pytest.raises(InputError, match=f"it needs the operators {names} mixes alpha"):
        convert_to_look(ocio.GroupTransform([hue, hsv, alpha]))
