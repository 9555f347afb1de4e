"""Tests looks with formulas, from the choice of their widths to their Verilog."""

import json
import re

import numpy as np
import pytest

import lutloom
from lutloom.base.digest import hash_content
from lutloom.gen.bound.edges import DecisionEdges
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.compiler.error_search import FormulaErrorSearch
from lutloom.gen.emit.files import build_manifest
from lutloom.gen.ir.formula import curve, where
from lutloom.gen.ir.nodes import CDL, Exponent, Matrix
from lutloom.gen.ir.stimulus import find_worst_pixel, generate_stimulus
from lutloom.gen.lower.look import build_sections
from lutloom.gen.native import adaptive
from lutloom.gen.native.library import load_runtime
from lutloom.sim.measure.grid import measure_rows
from lutloom.sim.run.core import SimulatedCore
from support.cycle_accurate import assert_equals_model
from support.formulas import (
    HLG_LOOK,
    SRGB_LOOK,
    CustomFormulaNode,
    apply_every_operation,
    compile_cached,
    create_formula_look,
    create_outlier_cube_look,
)
from support.native import assert_native_model_is_exact, assert_native_reference_matches


def compute_all_errors(design):
    """Return the error at every input of an 8-bit `design` whose blue input has no effect."""
    red, green = np.mgrid[:256, :256].reshape(2, -1)
    return np.abs(design.errors(np.stack([red, green, 0 * red], axis=1))).max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [apply_every_operation, HLG_LOOK, SRGB_LOOK], ids=["everything", "hlg", "aces2"]
)
def test_it_is_within_one_code_and_its_verilog_equals_its_model(source):
    design = compile_cached(source)
    assert find_worst_pixel(design.input, design.errors, 100_000)[0] <= design.error_budget <= 1
    assert design.plan.fabric.find_overflows(design.resources) == []
    simulator = SimulatedCore.from_design(design, optimise=False).simulator
    assert_equals_model(simulator, design.plan, generate_stimulus(design.input, 6000))


def test_every_output_states_that_the_error_is_measured(tmp_path):
    design = compile_cached(HLG_LOOK)
    lutloom.build(design, tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["error_basis"] == "measured"
    assert "measured, not proved" in str(design)
    assert "measured, not proved" in (tmp_path / "lutloom_core.v").read_text()
    proved_design = lutloom.compile(lutloom.ProcessList([Exponent(2.2)]))
    assert build_manifest(proved_design)["error_basis"] == "proved" and "measured" not in str(
        proved_design
    )


def compute_small_jump(red, green, _):
    """This formula jumps by up to 6 codes of 8 bits, at an edge that few inputs are close to."""
    return [where(red * red < 0.37 * green + 0.01, red * green, red * green * 0.96), green, red]


@pytest.mark.slow
def test_an_uncertifiable_jump_is_rejected_and_a_looser_bound_coarsens_no_other_pixels():
    look, bits = create_formula_look(compute_small_jump), {"in_bits": 14, "out_bits": 8}
    with pytest.raises(
        lutloom.FitError,
        match=r"input \(\d+, \d+, \d+\).*\(measured\), beside a discontinuity.* of 32,768",
    ) as error:
        lutloom.compile(look, **bits)
    suggested_bound = float(re.search(r"max_error=(\S+) would work", str(error.value))[1])
    jump = 255 * 0.04 * 0.38**0.5
    assert jump < suggested_bound < 1.5 * jump
    for bound in suggested_bound, 100:
        design = lutloom.compile(look, max_error=bound, **bits)
        errors = np.abs(design.errors(generate_stimulus(design.input, 100_000))).max(axis=1)
        assert errors.max() <= design.error_budget <= bound
        assert np.mean(errors > 1) < 0.001


@pytest.mark.slow
def test_equal_curves_on_unequal_ranges_may_feed_a_matrix():
    unequal = CustomFormulaNode(lambda r, g, b: [r * g, 0.7 * g * b, 0.4 * b * r])
    look = lutloom.ProcessList([unequal, Exponent(2.0), Matrix(0.2 + 0.4 * np.eye(3))])
    design = lutloom.compile(look)
    assert find_worst_pixel(design.input, design.errors, 20_000)[0] <= design.error_budget <= 1


@pytest.mark.slow
def test_the_budget_holds_on_every_input_at_an_infinite_slope():
    cancelling = Matrix([[1.7, -0.7, 0], [-0.4, 1.4, 0], [0, 0, 1]])
    nodes = [
        CustomFormulaNode(lambda r, g, _: [r / (0.3 + g), g * r, r]),
        cancelling,
        Exponent(1 / 2.6),
    ]
    design = lutloom.compile(lutloom.ProcessList(nodes), in_bits=8, max_error=8)
    errors = compute_all_errors(design)
    assert errors.max() <= design.error_budget <= 8
    assert np.mean(errors > 1) < 0.001


def test_the_budget_has_a_margin_over_the_true_and_the_searched_max_error():
    design = lutloom.compile(create_formula_look(lambda r, g, _: [r * g, g * g, r * r]), in_bits=8)
    stages = [fitted for fitted in design.stages if fitted.section_range]
    edges = DecisionEdges(build_sections(design.look, design.input, design.output))
    *_, searched_error = FormulaErrorSearch(edges, design.output, stages).iter_max_errors()
    proved = 0.5 + stages[-1].error
    max_error = max(searched_error, compute_all_errors(design).max() - proved)
    assert design.error_budget - proved > 1.1 * max_error > 0.05


def test_the_search_climbs_to_a_peak_that_its_sample_barely_touches():
    """The look has a peak of 40 codes, a few inputs wide, that the core does not implement."""

    def make_peaked_look(height):
        def compute_formula(r, g, b):
            x, y, z = r - 0.4, g - 0.6, b - 0.3
            return [r + height * curve(lambda d: 1e-5 / (1e-5 + d), x * x + y * y + z * z), g, b]

        return create_formula_look(compute_formula)

    design, look = lutloom.compile(make_peaked_look(1e-9)), make_peaked_look(40 / 1023)
    edges = DecisionEdges(build_sections(look, design.input, design.output))
    edges.sample.pixels = edges.sample.pixels[:4000]  # without those that found its ranges
    first, *_, last = [
        *FormulaErrorSearch(edges, design.output, design.stages).iter_max_errors()
    ] * 2
    assert first < 10 and last > 38


@pytest.mark.slow
def test_a_measured_error_over_the_bound_is_rejected_even_if_no_input_reaches_it():
    """Between the codes lies an infinite slope, but no input comes near it."""
    offset = Matrix(np.eye(3), [-100.5 / 255, 0, 0])
    nodes = [CustomFormulaNode(lambda r, g, b: [r, g * b, b]), offset, Exponent(1 / 8)]
    look, options = lutloom.ProcessList(nodes), {"in_bits": 8, "certify": False}
    with pytest.raises(lutloom.FitError, match=r"(?s)between input codes.*certifying") as error:
        lutloom.compile(look, **options)
    bound = float(re.search(r"max_error=(\S+) would work", str(error.value))[1])
    design = lutloom.compile(look, max_error=bound, **options)
    assert compute_all_errors(design).max() <= 1 < design.error_budget <= bound


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_budget_holds_around_an_outlier_cube_entry(seed):
    look = create_outlier_cube_look(seed)
    design = lutloom.compile(look, in_bits=8, max_error=50, certify=False)
    codes = np.mgrid[:256:2, 1:256:2, :256:2].reshape(3, -1).T
    assert np.abs(design.errors(codes)).max() <= design.error_budget < 3


@pytest.mark.slow
def test_an_inactive_gamut_compression_needs_no_extra_bits():
    view = "Rec.2100-PQ - Display -> ACES 2.0 - HDR 4000 nits (Rec.2020)"
    look = lutloom.load(f"ocio://studio-config-latest#Gamma 2.2 Encoded AdobeRGB -> {view}")
    design = lutloom.compile(look, in_bits=8, out_bits=8, max_error=50, certify=False)
    errors = np.abs(design.errors(generate_stimulus(design.input, 20_000)))
    assert np.percentile(errors, 99.9) <= 1 and errors.max() <= design.error_budget


@pytest.mark.slow
@pytest.mark.parametrize(
    "before, source",
    [
        ([], "sRGB Encoded Rec.709 (sRGB)"),
        ([CDL(saturation=0)], "ACEScct"),
        ([CDL(slope=0, offset=0.4)], "ACEScct"),
    ],
    ids=["video", "black and white", "slope 0"],
)
def test_exact_greys_into_aces_2(before, source):
    look = lutloom.ProcessList(before) + lutloom.load(SRGB_LOOK.replace("ARRI LogC4", source))
    design = lutloom.compile(look, certify=False)
    assert find_worst_pixel(design.input, design.errors, 20_000)[0] <= design.error_budget <= 1


@pytest.mark.slow
def test_half_floats_lanes_and_a_device_without_lut_ram():
    look = create_formula_look(lambda r, g, b: [r * (g / (1 + abs(g))), g, b])
    halves = lutloom.compile(look, in_format="half", out_format="half", pixels_per_clock=2)
    small = lutloom.compile(look, in_bits=8, out_bits=8, device="ice40-up5k")
    for design in halves, small:
        assert find_worst_pixel(design.input, design.errors, 50_000)[0] <= design.error_budget
        assert design.error_budget <= design.bound


def test_width_overrides_and_non_finite_formulas_are_rejected():
    with pytest.raises(lutloom.InputError, match="no widths to set"):
        lutloom.compile(
            create_formula_look(apply_every_operation), widths={2: lutloom.Widths(output=9)}
        )
    with pytest.raises(lutloom.InputError, match="NaN or infinity"):
        lutloom.compile(create_formula_look(lambda r, g, b: [r / g, g, b]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [apply_every_operation, HLG_LOOK, SRGB_LOOK], ids=["everything", "hlg", "aces2"]
)
def test_native_code_equals_numpy(source):
    design = compile_cached(source)
    assert_native_model_is_exact(design, is_fused=source is apply_every_operation)
    assert_native_reference_matches(design.look, design.input)


@pytest.mark.slow
def test_a_design_is_the_same_with_and_without_native_code(monkeypatch):
    digests = []
    load_runtime()
    for min_traced_pixels in 1, 1 << 60:
        monkeypatch.setattr(adaptive, "MIN_TRACED_PIXELS", min_traced_pixels)
        design = lutloom.compile(create_formula_look(apply_every_operation), certify=False)
        digests.append(hash_content(design.plan.stages, design.error_budget))
    assert digests[0] == digests[1]


def test_a_report_on_every_input_runs_the_same_arithmetic():
    design = compile_cached(apply_every_operation)
    row = np.stack(np.broadcast_arrays(3, 5, np.arange(1024)), axis=1)
    statistics = measure_rows(design, range(3 * 1024 + 5, 3 * 1024 + 6))
    assert statistics.max_error == pytest.approx(np.abs(design.errors(row)).max())


@pytest.mark.slow
def test_convert_warns_that_clf_has_no_formulas_and_states_a_valid_error(tmp_path):
    look = lutloom.load(HLG_LOOK)
    with pytest.warns(lutloom.LutloomWarning) as caught:
        lutloom.save(look, tmp_path / "hlg.clf")
    warning_text = " ".join(str(warning.message) for warning in caught)
    stated = re.search(r"CLF has no formulas.* ([\d.]+) at 99%", warning_text)
    pixels = np.random.default_rng(5).random((20_000, 3))
    errors = 1023 * np.abs(lutloom.load(tmp_path / "hlg.clf")(pixels) - look(pixels)).max(axis=1)
    assert np.percentile(errors, 99) == pytest.approx(float(stated[1]), rel=0.15)
    assert np.percentile(errors, 99) < 5


@pytest.mark.slow
def test_a_box_reports_that_it_has_no_formulas_and_states_its_error():
    shape = BoxShape.parse("curve,cube,curve")
    fit = fit_box(create_formula_look(apply_every_operation), shape)
    assert fit.sampled
    assert fit.error >= np.abs(fit.design.errors(generate_stimulus(shape.input, 1000))).max() > 1
    with pytest.raises(lutloom.FitError, match=r"codes \(sampled\).*a box has no formulas"):
        fit.require_bound(1, shape)
