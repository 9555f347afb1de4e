"""Tests the basis of the proof: no section increases the distance between two pixels."""

import itertools
from functools import partial

import numpy as np
import pytest

import lutloom
from lutloom import CDL, Exponent, Log, Matrix, ProcessList
from lutloom.gen.bound.analysis import analyse_sections
from lutloom.gen.bound.backward import propagate_sensitivities
from lutloom.gen.bound.coarse import COARSE, get_uniform_sensitivity
from lutloom.gen.bound.sensitivity import Sensitivity
from lutloom.gen.compiler import driver
from lutloom.gen.ir.ports import create_port
from lutloom.gen.ir.steps import Affine, Lattice, apply_steps
from lutloom.gen.lower.look import build_sections
from lutloom.gen.lower.sections import CubeSection, CurveSection, MatrixSection
from support import chains, difficult_looks

UNIT_CUBE = np.tile([0.0, 1.0], (3, 1))
SIGNS = np.array(list(itertools.product((-1, 1), repeat=3)))
CODE_PORT = create_port("in", "int", 10)


def compute_pixel_distance(sensitivities, x, y):
    """Return the distance between the pixels `x` and `y`, clamped to each sensitivity's range."""
    return np.max(
        [
            sensitivity.compute_distance(
                *np.clip([x[:, c], y[:, c]], sensitivity.low, sensitivity.high)
            )
            for c, sensitivity in enumerate(sensitivities)
        ],
        axis=0,
    )


def make_random_sensitivities(ranges, rng):
    """Return a sensitivity over each of `ranges`, with slopes between 10 and 1000."""
    return tuple(
        Sensitivity(np.linspace(low, high, 8), 10 ** rng.uniform(1, 3, 7)) for low, high in ranges
    )


def sample_pixel_pairs(ranges, rng, count=30_000):
    """Return `count` pairs of pixels in `ranges`, at every scale of distance and often near an end.

    In half of the pairs, all channels differ by the same fraction of their range.
    """
    low, high = ranges.T
    x = rng.random((count, 3)) ** rng.choice([1, 1, 8, 1 / 8], (count, 1))
    directions = np.where(
        rng.random((count, 1)) < 0.5, rng.choice(SIGNS, count), rng.normal(size=x.shape)
    )
    y = np.clip(x + directions * 10 ** rng.uniform(-7, 0, (count, 1)), 0, 1)
    return low + (high - low) * x, low + (high - low) * y


def assert_nonexpansive(
    section, rng, min_tightness=0.5, propagate=propagate_sensitivities, output_sensitivities=None
):
    """Assert that `section` increases no distance by more than its allowance, and return that.

    The ratio of output to input distance must also exceed `min_tightness` for some pair.
    """
    output_sensitivities = output_sensitivities or make_random_sensitivities(section.outputs, rng)
    with np.errstate(all="ignore"):
        input_sensitivities, allowance = propagate(section, output_sensitivities)
    x, y = sample_pixel_pairs(section.inputs, rng)
    input_distance = compute_pixel_distance(input_sensitivities, x, y)
    output_distance = compute_pixel_distance(
        output_sensitivities, apply_steps(section.steps, x), apply_steps(section.steps, y)
    )
    assert (output_distance <= (1 + 1e-6) * input_distance + allowance + 1e-9).all()
    # The slopes are reasonably tight.
    assert (output_distance / np.maximum(input_distance, 1e-6)).max() > min_tightness
    return allowance


def make_curve_section(nodes):
    return CurveSection(UNIT_CUBE, (), tuple(step for node in nodes for step in node.steps()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_curve_is_nonexpansive(seed):
    assert_nonexpansive(
        make_curve_section(difficult_looks.create_difficult_curve(seed)),
        np.random.default_rng(seed),
        min_tightness=0.95,
    )


def test_a_curve_with_a_fine_ripple_is_nonexpansive():
    ripple = np.linspace(0, 1, 4097) + 1e-4 * np.sin(np.arange(4097) * np.pi / 2)
    assert_nonexpansive(
        make_curve_section([lutloom.LUT1D(ripple), Exponent(1.1)]), np.random.default_rng(0)
    )


def test_a_jump_is_charged_its_height():
    toe = {"lin_side_break": 0.5, "linear_slope": 1, "linear_offset": -1.6}
    section = make_curve_section([Log("cameraLinToLog", **toe)])
    sensitivities = (Sensitivity(section.outputs[0], np.full(1, 7.0)),) * 3
    assert propagate_sensitivities(section, sensitivities)[1] == pytest.approx(7 * 0.1)
    assert assert_nonexpansive(section, np.random.default_rng(0)) > 1


@pytest.mark.parametrize("seed", range(8))
def test_a_matrix_is_nonexpansive(seed):
    rng = np.random.default_rng(seed)
    matrix = np.eye(3) + rng.normal(0, 0.05 if seed % 2 else 1, (3, 3)) * (rng.random((3, 3)) < 0.8)
    ranges = np.sort(rng.uniform(-2, 2, (3, 2)))
    assert_nonexpansive(MatrixSection(ranges, (), Affine(matrix, rng.normal(size=3))), rng)


@pytest.mark.parametrize("interpolation", ["tetrahedral", "trilinear"])
@pytest.mark.parametrize("seed", range(6))
def test_a_cube_is_nonexpansive(seed, interpolation):
    rng = np.random.default_rng(seed)
    table = np.asarray(chains.create_random_cube(rng, [2 + seed, 2, 2 + seed // 2]).table)
    lattice = Lattice(table + rng.normal(0, 0.3 * (seed % 2), table.shape), interpolation)
    assert_nonexpansive(
        CubeSection(UNIT_CUBE * lattice.max_index[:, None], (), lattice), rng, min_tightness=0.2
    )


def analyse_nodes(nodes, output=CODE_PORT, bound=1.0):
    return analyse_sections(build_sections(ProcessList(nodes), CODE_PORT, output), output, bound)


@pytest.mark.parametrize("exponent", [1 / 2.6, (1 / 2.6, 1, 1)])
def test_an_infinite_slope_is_charged_to_the_allowance(exponent):
    """Between black and very small values, the capped slope alone underestimates the cost."""
    analysis = analyse_nodes([Matrix(np.eye(3) * 1.3 - 0.1), Exponent(exponent)])
    light = np.geomspace(1e-15, 1e-3, 200)
    codes = 1023 * light ** (1 / 2.6)
    distance = analysis.sensitivities[0][0].compute_distance(0 * light, light)
    excess = (codes / analysis.budget_unit - distance).max()
    assert 0.05 < excess <= analysis.allowance < 1.2 * excess
    assert analysis.available_budget == 1 - analysis.allowance
    assert analysis.compute_error_budget([0.1, 0.2]) == pytest.approx(
        0.5 + (0.3 + analysis.allowance) / 2
    )


def test_a_small_jump_after_a_matrix_is_charged_to_the_allowance():
    toe = {"lin_side_break": 0.5, "linear_slope": 1, "linear_offset": 0.2 / 1023}
    analysis = analyse_nodes(
        [CDL(saturation=0.9), Log("cameraLinToLog", log_side_offset=1.5, **toe)]
    )
    assert analysis.allowance * analysis.budget_unit == pytest.approx(0.2, rel=0.01)


def test_float64_roundoff_is_charged_where_significant():
    """Near 2**40, floats are 2**-12 apart, which is a quarter of a code."""
    mix = np.eye(3) * 0.7 + 0.1
    round_trip = [Matrix(mix, 2.0**36), Exponent(1.0001), Matrix(mix, -((2.0**36) ** 1.0001))]
    assert analyse_nodes(round_trip).allowance * 0.5 > 1023 * np.spacing(2.0**36)
    assert analyse_nodes([Matrix(mix), Exponent(2)]).allowance < 1e-9
    with pytest.raises(lutloom.FitError, match="float64"):
        lutloom.compile(
            ProcessList(
                [Matrix(mix, 2.0**40), Exponent(1.0001), Matrix(mix, -((2.0**40) ** 1.0001))]
            )
        )


def make_cancelling_look(gain):
    """Return a look whose matrix, scaled by `gain`, cancels to near black before a pure power."""
    matrix = gain * np.array([[1.3, -0.7, 0], [-0.4, 1.1, 0], [0, 0, 1]])
    return ProcessList([Exponent(2.2), Matrix(matrix), Exponent(1 / 2.6)])


def measure_red_green_error(design):
    """Return the maximum error of `design` over all red and green, with blue equal to red."""
    red, green = np.mgrid[:1024, :1024].reshape(2, -1)
    return np.abs(design.errors(np.stack([red, green, red], axis=1))).max()


@pytest.mark.slow
def test_black_is_discounted_only_if_float64_is_insufficient():
    assert lutloom.compile(make_cancelling_look(1e4)).error_budget < 1
    design = lutloom.compile(make_cancelling_look(1e6))
    assert measure_red_green_error(design) <= design.error_budget == 1


@pytest.mark.slow
def test_a_discounted_black_saves_bits_and_keeps_the_bound(monkeypatch):
    look = make_cancelling_look(1e-3)  # so dark that many inputs lie near black
    default_design = lutloom.compile(look)
    monkeypatch.setattr(driver, "analyse_sections", partial(analyse_sections, discount_black=True))
    design = lutloom.compile(look)
    discounted_curve, default_curve = (
        [x for x in d.stages if x.stage.kind == "Curve"][-1] for d in (design, default_design)
    )
    assert discounted_curve.inputs[0].frac_bits < default_curve.inputs[0].frac_bits
    assert measure_red_green_error(design) <= design.error_budget == 1


@pytest.mark.parametrize("bound", [0.002, 0.5])
def test_a_half_float_is_within_the_error_that_its_distance_implies(bound):
    half, rng = create_port("out", "half", None), np.random.default_rng(0)
    sensitivity, max_distance = (
        Sensitivity(*half.get_error_slopes()),
        half.convert_error_to_distance(bound),
    )
    exact = rng.choice([-1, 1], 50_000) * 10 ** rng.uniform(-2, 4, 50_000)
    edges = sensitivity.edges
    perturbed = np.interp(
        sensitivity.compute_integral(exact) + max_distance,
        sensitivity.compute_integral(edges),
        edges,
    )
    max_error = np.abs(half.compute_error(half.encode(perturbed), exact)).max()
    assert (
        0.9 * bound
        < max_error
        <= bound
        == pytest.approx(half.convert_distance_to_error(max_distance))
    )


@pytest.mark.parametrize("seed", range(6))
def test_sections_are_nonexpansive_in_the_coarse_analysis(seed):
    rng = np.random.default_rng(seed)
    matrix = MatrixSection(UNIT_CUBE, (), Affine(rng.normal(size=(3, 3)), rng.normal(size=3)))
    cube = CubeSection(3 * UNIT_CUBE, (), Lattice(rng.random((4, 4, 4, 3)), "tetrahedral"))
    for section in matrix, cube, make_curve_section([Exponent(rng.uniform(1, 2.6))]):
        sensitivities = tuple(
            get_uniform_sensitivity(*value_range, rng.uniform(10, 100))
            for value_range in section.outputs.tolist()
        )
        assert_nonexpansive(
            section, rng, propagate=COARSE.propagate, output_sensitivities=sensitivities
        )
