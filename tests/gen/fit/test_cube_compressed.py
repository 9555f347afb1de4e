"""Tests when cubes are compressed, the resources that they use, and that they meet the bound."""

import re
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.bound.analysis import analyse_sections
from lutloom.gen.bound.linear_cost import compute_cube_error_cost
from lutloom.gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from lutloom.gen.ir.nodes import CDL, LUT3D, Exponent, Range
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.gen.lower.look import build_sections
from lutloom.hw.stages.cube_compressed import CompressedCube
from lutloom.sim.measure.sweep import get_overridable_widths
from lutloom.sim.run.verilator import Simulator
from lutloom.sim.testbench.coverage import find_covering_pixels
from support.accuracy import assert_within_budget, measure_max_error
from support.cycle_accurate import assert_equals_model

SRGB = Exponent(2.4, 0.055, "monCurveRev")


def make_table(sizes, noise=0.0, seed=0, clipped=True):
    """Return a smooth lattice plus `noise` in 10-bit codes, clamped to 0..1 if `clipped`."""
    rng, points = np.random.default_rng(seed), create_identity_lattice(*sizes)
    values = 1.2 * points - 0.1 + 0.1 * np.sin(points @ rng.uniform(-3, 3, (3, 3)))
    values += rng.normal(0, noise / 1023, values.shape)
    return values.clip(0, 1) if clipped else values


def compile_nodes(*nodes, **options):
    return lutloom.compile(lutloom.ProcessList(nodes), **options)


def find_compressed_stages(design):
    return [stage for stage in design.plan.stages if isinstance(stage, CompressedCube)]


def make_table_with_noisy_corner(sizes):
    values = make_table(sizes)
    values[-3:, -3:, -3:] = np.random.default_rng(0).random((3, 3, 3, 3))
    return values


HARDWARE_CASES = {
    "rough": ([LUT3D(make_table([23], noise=3))], {}),
    "unequal axes, two lanes": (
        [LUT3D(make_table_with_noisy_corner([14, 21, 16]))],
        {"pixels_per_clock": 2},
    ),
    "steps that vary": (
        [LUT3D(make_table([21, 20, 25], clipped=False) ** 2), Exponent(0.6)],
        {"in_bits": 8},
    ),
    "flat and straight channels": (
        [LUT3D(create_identity_lattice(17) ** [0, 1, 2])],
        {"in_bits": 8},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARDWARE_CASES)
def test_the_verilog_equals_the_model(name):
    nodes, options = HARDWARE_CASES[name]
    design = compile_nodes(*nodes, compress_cubes=True, **options)
    (stage,) = find_compressed_stages(design)
    assert np.any(stage.bricks.header.exponents) or "vary" not in name
    simulator = Simulator(
        {"core.v": generate_core_verilog(design)}, DEFAULT_CORE_NAME, optimise=False
    )
    assert_equals_model(simulator, design.plan, generate_stimulus(design.input, 30_000))
    assert_within_budget(design)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_cubes_meet_the_bound(seed):
    rng = np.random.default_rng(seed)
    cube = LUT3D(make_table(rng.integers(21, 28, 3), rng.choice([0, 0, 1, 4]), seed, seed % 2))
    nodes_before = [[], [CDL(1.1, -0.02, 1.2, 0.8)], [Range(0, 1, 0.05, 0.9)]][seed % 3]
    nodes_after = [[], [SRGB], [Exponent(2.4)], [Range(0.2, 0.7, 0, 1)]][seed % 4]
    bound = rng.choice([0.7, 1, 2])
    design = compile_nodes(*nodes_before, cube, *nodes_after, compress_cubes=True, max_error=bound)
    assert find_compressed_stages(design)
    assert_within_budget(design, 20_000)


@pytest.mark.slow
def test_a_cube_that_fits_is_uncompressed_by_default():
    cube = LUT3D(make_table([33]))
    uncompressed, requested = compile_nodes(cube), compile_nodes(cube, compress_cubes=True)
    forced = compile_nodes(cube, device="ecp5-25f")
    assert (
        not find_compressed_stages(uncompressed)
        and find_compressed_stages(requested)
        and find_compressed_stages(forced)
    )
    assert forced.resources.brams == requested.resources.brams < uncompressed.resources.brams / 2
    assert forced.latency > uncompressed.latency and not forced.notes


def test_cubes_that_gain_nothing_stay_uncompressed():
    for cube in LUT3D(make_table([5])), LUT3D(make_table([17]), "trilinear"):
        assert not find_compressed_stages(compile_nodes(cube, compress_cubes=True))
    with pytest.raises(lutloom.FitError) as exc_info:
        compile_nodes(LUT3D(make_table([33]), "trilinear"), device="ecp5-25f")
    assert "only tetrahedral cubes can be compressed" in next(exc_info.value.iter_lines())


@pytest.mark.slow
def test_a_65_point_cube_fits_and_a_second_lane_shares_its_memory():
    design = compile_nodes(LUT3D(make_table([65])), pixels_per_clock=2)
    (stage,) = find_compressed_stages(design)
    stored_bits = sum(memory.depth * memory.width for memory in stage.tables)
    assert design.resources.brams < min(100, 1.5 * stored_bits / (18 * 1024))
    assert_within_budget(design)


@pytest.mark.slow
def test_a_noisy_cube_is_rejected_with_valid_suggestions():
    cube, options = LUT3D(make_table([29], noise=30)), {"device": "ecp5-12f"}
    with pytest.raises(lutloom.FitError) as exc_info:
        compile_nodes(cube, **options)
    message, bound_suggestion, size_suggestion = str(exc_info.value).splitlines()
    assert re.search(r"needs \d+ block RAMs and ecp5-12f has 32; .* compressed", message)
    assert_within_budget(
        compile_nodes(
            cube, max_error=float(re.search(r"max_error=([\d.]+)", bound_suggestion)[1]), **options
        )
    )
    resampled = compile_nodes(
        cube, cube_size=int(re.search(r"cube_size=(\d+)", size_suggestion)[1]), **options
    )
    assert float(size_suggestion.split()[-2]) == pytest.approx(
        measure_max_error(resampled), rel=0.3
    )


def test_the_budget_is_read_from_the_stored_words():
    design = compile_nodes(LUT3D(make_table([17])), compress_cubes=True)
    sections = build_sections(design.look, design.input, design.output)
    analysis, fitted = analyse_sections(sections, design.output, design.bound), design.stages[-1]

    def compute_error_in_codes(words):
        stage = replace(fitted.stage, bricks=replace(fitted.stage.bricks, words=words))
        outputs = [output.coding for output in fitted.outputs]
        return (
            compute_cube_error_cost(stage, sections[-1], outputs, analysis.sensitivities[-1])
            * analysis.budget_unit
        )

    corrupted = fitted.stage.bricks.words.copy()
    corrupted[2, 5] ^= 0b1010
    assert (
        compute_error_in_codes(fitted.stage.bricks.words) <= 1 < compute_error_in_codes(corrupted)
    )


def test_a_table_width_sets_the_step():
    cube = LUT3D(make_table([21]))
    design = compile_nodes(cube, compress_cubes=True, widths={2: lutloom.Widths(table=8)})
    assert find_compressed_stages(design) and get_overridable_widths(design)[2, "table"] == 8
    assert 2 < measure_max_error(design) <= design.error_budget < 5


@pytest.mark.slow
def test_the_exported_pixels_detect_a_change_to_any_stored_word():
    design = compile_nodes(LUT3D(0.1 + 0.8 * make_table([17, 14, 16])), compress_cubes=True)
    *earlier_stages, stage = design.plan.stages[:2]
    inputs = list(
        replace(design.plan, stages=tuple(earlier_stages)).model(find_covering_pixels(design)).T
    )
    expected, bricks = stage.model(inputs), stage.bricks
    for index in map(tuple, np.argwhere(bricks.words)[::5]):
        words = bricks.words.copy()
        words[index] ^= (1 << bricks.word_bits) - 1
        changed = replace(stage, bricks=replace(bricks, words=words))
        assert not np.array_equal(changed.model(inputs), expected), index


def test_an_identity_cube_needs_no_residuals():
    design = compile_nodes(LUT3D(create_identity_lattice(21)), compress_cubes=True)
    (stage,) = find_compressed_stages(design)
    assert not np.any(stage.bricks.header.widths)
    assert_within_budget(design)
