"""Tests the bound on visible error: the rule for one pixel, and the cores that rely on it."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.base.errors import BugError
from lutloom.gen.compiler.guard import check_budget
from lutloom.gen.compiler.tolerance import DeltaEBound, Tolerance
from lutloom.gen.emit.files import build_manifest
from lutloom.gen.formulas.displays import DISPLAYS
from lutloom.gen.ir.ports import create_port
from lutloom.gen.ir.signals import VideoSignal
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.sim.measure.prefilter import verify_candidates
from lutloom.sim.run.simulate import simulate_search

PORT = create_port("out", "int", 10)
GAMMA = lutloom.ProcessList([lutloom.CDL(saturation=1.2), lutloom.Exponent(0.9)])
# An exact output, 8 codes in a channel at black beside bright ones, and 8 codes on a grey.
OUTPUTS = np.array([[500, 500, 500], [900, 700, 8], [508, 500, 500]])
REFERENCE = np.array([[500.4, 500, 500], [900, 700, 0], [500, 500, 500]]) / 1023


def compute_delta_e_over_bound(design, codes):
    """Return the largest Delta E on Rec.1886 of the pixels of `codes` that exceed the bound."""
    codes = codes[np.abs(design.errors(codes)).max(axis=1) > design.bound]
    outputs = design.output.decode(design.model(codes))
    return DISPLAYS["rec1886"].compute_delta_e(outputs, design.reference(codes)).max()


@pytest.mark.parametrize(
    ("limit", "expected"), [(None, [0, 1, 1]), (1, [0, 0, 1]), (50, [0, 0, 0]), (1e-6, [0, 1, 1])]
)
def test_a_pixel_passes_within_either_bound(limit, expected):
    tolerance = Tolerance(PORT, 1, DeltaEBound("rec1886", limit))
    pixels = tolerance.measure_outputs(OUTPUTS, REFERENCE)
    assert tolerance.find_failures(pixels).tolist() == expected
    assert pixels.delta_e[0] == 0 < pixels.delta_e[1] < 0.1 < 1 < pixels.delta_e[2]


@pytest.mark.parametrize("name", ["rgb-legal", "ycbcr709", "ycbcr2020-full"])
def test_an_output_signal_is_decoded_before_delta_e(name):
    signal, rgb = VideoSignal.parse(name), OUTPUTS / 1023
    encode = signal.build_encoder(10)
    tolerance = Tolerance(PORT, 1, DeltaEBound("pq", 1, signal))
    expected = DISPLAYS["pq"].compute_delta_e(rgb, REFERENCE)
    assert tolerance.compute_delta_e(encode(rgb), encode(REFERENCE)) == pytest.approx(expected)


def test_a_half_float_nan_never_passes():
    tolerance = Tolerance(create_port("out", "half", None), 0.002, DeltaEBound("srgb", 1))
    pixels = tolerance.measure_outputs(np.array([[0x7E00, 0, 0]]), np.zeros((1, 3)))
    assert tolerance.find_failures(pixels).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_delta_e": 1}, "`max_delta_e` needs `display`"),
        ({"max_delta_e": 0, "display": "pq"}, "must be a number above 0"),
        ({"max_delta_e": float("nan"), "display": "pq"}, "must be a number above 0"),
        ({"max_delta_e": "1", "display": "pq"}, "must be a number above 0"),
        ({"display": "crt"}, "is unknown"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(lutloom.InputError, match=message):
        lutloom.compile(GAMMA, **options)


def test_a_design_within_its_bound_is_unchanged():
    strict, design = lutloom.compile(GAMMA), lutloom.compile(GAMMA, max_delta_e=1, display="pq")
    figures = {"display": "pq", "max_delta_e": 1, "max_delta_e_itp": 0}
    assert build_manifest(design) == build_manifest(strict) | figures
    assert strict.max_delta_e_itp is None


def test_delta_e_takes_over_from_a_bound_that_cannot_be_met():
    options = {"max_error": 0.4, "display": "rec1886"}
    design = lutloom.compile(GAMMA, max_delta_e=2, **options)
    codes = generate_stimulus(design.input, 100_000, seed=9)
    assert design.bound < np.abs(design.errors(codes)).max() <= design.error_budget
    assert compute_delta_e_over_bound(design, codes) <= design.max_delta_e_itp <= 2
    check_budget(design)
    with pytest.raises(lutloom.FitError):
        lutloom.compile(GAMMA, max_delta_e=0.1, **options)

    stricter = replace(design.request, delta_e=DeltaEBound("rec1886", 0.1))
    understated = replace(design.visible_error, delta_e=0.05)
    with pytest.raises(BugError, match="Delta E ITP"):
        check_budget(replace(design, request=stricter, visible_error=understated))


@pytest.mark.parametrize(("limit", "passes"), [(None, False), (0.2, False), (30, True)])
def test_simulation_certificate_and_report_follow_the_rule(limit, passes, tmp_path):
    widths = {2: lutloom.Widths(table=7)}
    design = lutloom.compile(GAMMA, widths=widths, max_delta_e=limit, display="rec1886")
    assert design.error_budget > 1
    assert design.meets_tolerance == passes

    result = simulate_search(design, 20_000, hardware=design.model)
    assert result.passed == passes
    assert 0.2 < result.max_delta_e_itp <= design.max_delta_e_itp

    codes = generate_stimulus(design.input, 5000)
    verified = verify_candidates(design, codes)
    assert (len(verified.misses) == 0) == passes
    if passes:
        assert verified.max_delta_e == compute_delta_e_over_bound(design, codes)
        assert verified.max_error > 1
        report = lutloom.report(design, tmp_path, pixels=2000)
        figures = json.loads((tmp_path / "report.json").read_text())
        assert report.passed
        assert figures["passed"]
        assert figures["max_error"] > 1
        assert figures["max_delta_e_itp"] == report.max_delta_e_itp > 0.2
