"""Tests each formula, and every view of the studio configs, against OpenColorIO."""

import numpy as np
import PyOpenColorIO as ocio
import pytest

import lutloom
from lutloom.gen.formats.readers.ocio.rendering import FORMULA_CONVERTERS
from lutloom.gen.formulas.aces2 import Aces2Output
from lutloom.gen.formulas.aces2.appearance import AP0, AP1, compute_xyz_matrix
from support import opencolor
from support.formulas import ACES1_CONFIG, ACES2_CONFIG

FORWARD, INVERSE = ocio.TRANSFORM_DIR_FORWARD, ocio.TRANSFORM_DIR_INVERSE
REC709 = [0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329]
CASES = [
    ("ACES_DARK_TO_DIM_10", [], FORWARD),
    ("ACES_DARK_TO_DIM_10", [], INVERSE),
    ("ACES_GAMUT_COMP_13", [1.147, 1.264, 1.312, 0.815, 0.803, 0.88, 1.2], FORWARD),
    ("ACES_GAMUT_COMP_13", [1.5, 1.01, 2, 0, 0.5, 0.95, 3], FORWARD),
    ("ACES_GLOW_03", [], FORWARD),
    ("ACES_GLOW_10", [], FORWARD),
    ("ACES_RED_MOD_10", [], FORWARD),
    ("ACES_GAMUT_COMP_13", [1.147, 1.264, 1.312, 0.815, 0.803, 0.88, 1.2], INVERSE),
    ("ACES_GLOW_03", [], INVERSE),
    ("ACES_GLOW_10", [], INVERSE),
    ("ACES_RED_MOD_10", [], INVERSE),
    ("REC2100_SURROUND", [0.78], FORWARD),
    ("REC2100_SURROUND", [0.8333], INVERSE),
    ("ACES_OUTPUT_TRANSFORM_20", [100, *REC709], FORWARD),
    ("ACES_OUTPUT_TRANSFORM_20", [48, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.314, 0.351], FORWARD),
    ("ACES_OUTPUT_TRANSFORM_20", [10_000, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06, 0.31, 0.33], FORWARD),
]


def make_fixed_function(style, parameters, direction):
    return ocio.FixedFunctionTransform(
        getattr(ocio, f"FIXED_FUNCTION_{style}"), parameters, direction
    )


@pytest.mark.parametrize("style, parameters, direction", CASES)
def test_a_formula_matches_opencolorio(style, parameters, direction):
    rng = np.random.default_rng(0)
    light = np.exp(rng.uniform(-12, 5, (10_000, 1)) + rng.normal(0, 1.5, (10_000, 3)))
    if style == "ACES_OUTPUT_TRANSFORM_20":  # which is only meant for colours inside AP1
        light = light @ np.linalg.solve(compute_xyz_matrix(AP0), compute_xyz_matrix(AP1)).T
    elif (style, direction) == ("ACES_RED_MOD_10", INVERSE):  # OpenColorIO gives NaN below 0
        light *= rng.choice([1, 1, 1, 0], light.shape)
    else:
        light *= rng.choice([1, 1, 1, -0.1, 0], light.shape)
    light, operator = light.astype(np.float32), make_fixed_function(style, parameters, direction)
    actual, expected = (
        lutloom.ProcessList(FORMULA_CONVERTERS[style](operator))(light),
        opencolor.apply_transform(operator, light),
    )
    errors = np.abs(actual - expected).max(axis=1) / np.maximum(np.abs(actual).max(axis=1), 1e-6)
    is_steep = direction == INVERSE and style in ("ACES_GAMUT_COMP_13", "ACES_RED_MOD_10")
    assert np.percentile(errors, 99.9) < (1e-4 if "OUTPUT" in style or is_steep else 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Raw")
@pytest.mark.parametrize("name", [ACES2_CONFIG, ACES1_CONFIG])
def test_every_view_matches_opencolorio(name):
    config, pixels = ocio.Config.CreateFromFile(name), opencolor.generate_pixels(5000)
    views = [
        (display, view) for display in config.getDisplays() for view in config.getViews(display)
    ]
    errors = {}
    for display, view in views:
        # OpenColorIO must merge its matrices: in float32, two that cancel leave 1e-7 in a channel
        # that should be 0, which a pure power amplifies to 1e-3.
        processor = config.getProcessor(ocio.DisplayViewTransform("ARRI LogC4", display, view))
        expected = pixels.copy()
        processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS).applyRGB(expected)
        actual = lutloom.load(f"{name}#ARRI LogC4 -> {display} -> {view}")(pixels)
        errors[display, view] = opencolor.measure_relative_error(actual, expected)
    assert len(errors) > 30
    assert {view: error for view, error in errors.items() if not error < 1e-4} == {}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Raw")
@pytest.mark.parametrize("name", [ACES2_CONFIG, ACES1_CONFIG])
def test_every_inverse_view_matches_opencolorio(name):
    config, pixels = ocio.Config.CreateFromFile(name), opencolor.generate_pixels(2000)
    errors = {}
    for display in config.getDisplays():
        for view in config.getViews(display):
            inverse_transform = ocio.DisplayViewTransform(
                "ACES2065-1", display, view, direction=INVERSE
            )
            expected, processor = pixels.copy(), config.getProcessor(inverse_transform)
            processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS).applyRGB(expected)
            actual = lutloom.load(f"{name}#{display} -> {view} -> ACES2065-1")(pixels)
            assert np.isfinite(actual).all()
            errors[display, view] = opencolor.measure_relative_error(actual, expected, 99)
    assert len(errors) > 30
    assert {view: error for view, error in errors.items() if not error < 5e-4} == {}


@pytest.mark.parametrize(
    "peak, primaries, message",
    [(0, REC709, "peak"), (10, REC709, "10 nits"), (100, [0.3] * 8, "gamut"), (100, [1], "pairs")],
)
def test_an_invalid_display_is_rejected(peak, primaries, message):
    with pytest.raises(lutloom.InputError, match=message):
        Aces2Output(peak, primaries)
