"""Tests certified cores. Most have 6-bit inputs, so that numpy and Verilator can check every input
too.
"""

import json
import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import lutloom
from lutloom.gen.compiler import certify as certifying
from lutloom.gen.compiler import trials
from lutloom.gen.compiler.driver import compile_look
from lutloom.gen.compiler.request import CompileRequest
from lutloom.gen.ir.formula import maximum, where
from lutloom.gen.ir.nodes import LUT1D, Exponent, Matrix
from lutloom.gen.ir.ports import IntPort, create_port
from lutloom.hw.datapath.fabric import Resources
from lutloom.hw.datapath.fixed_point import Span
from lutloom.hw.stages.formula import FormulaStage
from lutloom.sim.measure import certificate, prefilter
from lutloom.sim.run.core import SimulatedCore
from lutloom.sim.testbench.coverage import find_covering_pixels
from support.cycle_accurate import assert_equals_model
from support.formulas import HLG_LOOK, SRGB_LOOK, CustomFormulaNode, create_outlier_cube_look
from support.small_designs import list_all_inputs

REC1886 = SRGB_LOOK.replace("sRGB - Display", "Rec.1886 Rec.709 - Display")


def compute_discontinuous_formula(red, green, blue):
    edge = red * red < 0.37 * green + 0.013 * blue
    # Roundings take it below 0.
    squared_difference = (green * green + blue * blue) - 2 * (green * blue)
    return [
        where(edge, 0.6 * red, 0.5 * red),
        squared_difference,
        abs(blue - red) / maximum(green, 0.3),
    ]


CANCELLING = Matrix([[1.7, -0.7, 0], [-0.4, 1.4, 0], [0, 0.2, 0.1]])
LOOKS = {
    "power": [CustomFormulaNode(compute_discontinuous_formula), CANCELLING, Exponent(1 / 2.6)],
    "falling and rising": [
        CustomFormulaNode(compute_discontinuous_formula),
        CANCELLING,
        LUT1D([0.3, 0.9, 0.1, 1.0]),
    ],
}


def compile_small_design(name="power", out_format="int", bound=None, lanes=1, **workers):
    """Compile and certify the look `name` for 6-bit inputs."""
    output = create_port("out", out_format, None)
    bound = bound or output.default_bound
    request = CompileRequest(
        IntPort(Span(0, 63), 63), output, bound, certify=True, pixels_per_clock=lanes
    )
    look = lutloom.ProcessList(LOOKS[name])
    return compile_look(look, request, partial(certificate.certify_design, **workers))


get_cached_design = cache(compile_small_design)


def remove_input_reading_stages(design):
    """Return `design` without its exception table and its grey correction."""
    stages = tuple(stage for stage in design.plan.stages if not stage.reads_input)
    return replace(design, plan=replace(design.plan, stages=stages))


def compute_pixel_errors(design, codes):
    return np.abs(design.errors(codes)).max(axis=1)


@pytest.fixture
def checked_rows(monkeypatch, tmp_path):
    """Start with no certificate in the cache, and return the list of the chunks that are checked
    from now on.
    """
    get_cached_design()
    monkeypatch.setattr(certificate, "_get_certificate_directory", lambda: tmp_path)
    rows, original = [], prefilter.verify_rows
    monkeypatch.setattr(certificate, "CHUNK_PIXELS", 1 << 16)
    monkeypatch.setattr(
        certificate, "verify_rows", lambda *job: rows.append(job[1]) or original(*job)
    )
    return rows


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, out_format", [("power", "int"), ("falling and rising", "int"), ("power", "half")]
)
def test_the_exceptions_are_the_inputs_that_miss_and_the_budget_is_the_max_error(
    name, out_format, monkeypatch
):
    if out_format == "half":  # where finer widths would cost less than any table
        monkeypatch.setattr(trials, "INITIAL_TOLERANCE", 8)
        monkeypatch.setattr(certifying, "estimate_exception_resources", lambda *_: Resources())
    design = get_cached_design(name, out_format)
    codes = list_all_inputs(design)
    max_error = compute_pixel_errors(design, codes).max()
    assert max_error <= design.error_budget <= min(design.bound, 1.03 * max_error)
    assert len(design.exceptions) > 1
    missed = codes[compute_pixel_errors(remove_input_reading_stages(design), codes) > design.bound]
    np.testing.assert_array_equal(design.exceptions, missed)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 2])
def test_the_verilog_equals_the_model_on_every_input_without_the_unused_limits(lanes):
    design = get_cached_design(lanes=lanes)
    (formula,) = (stage for stage in design.plan.stages if isinstance(stage, FormulaStage))
    assert not all(
        all(operation.active_limits) for operation in formula.saturating_operations.values()
    )
    simulator = SimulatedCore.from_design(design, optimise=False).simulator
    assert_equals_model(simulator, design.plan, list_all_inputs(design))


@pytest.mark.slow
def test_a_limit_that_the_sample_never_needed_is_kept_if_an_input_does(monkeypatch):
    monkeypatch.setattr(
        certifying,
        "find_active_limits",
        lambda *job: np.zeros_like(prefilter.find_active_limits(*job)),
    )
    design = compile_small_design()
    needed = prefilter.find_active_limits(design, list_all_inputs(design))
    (formula,) = (stage for stage in design.plan.stages if isinstance(stage, FormulaStage))
    assert needed.any()
    np.testing.assert_array_equal(
        [op.active_limits for op in formula.saturating_operations.values()], needed
    )


@pytest.mark.slow
def test_all_outputs_state_exhaustive_and_the_bench_covers_the_exceptions(tmp_path):
    design = get_cached_design()
    lutloom.build(design, tmp_path)
    lutloom.report(design, tmp_path, pixels=2000)
    for name in "manifest.json", "report.json":
        assert json.loads((tmp_path / name).read_text())["error_basis"] == "exhaustive"
    assert "(exhaustive)" in (tmp_path / "lutloom_core.v").read_text()
    page = (tmp_path / "report.html").read_text()
    assert "all 262,144 inputs were checked" in page and "not proved" not in page
    exceptions, bench_pixels = design.exceptions, set(map(tuple, find_covering_pixels(design)))
    for move in (0, 0, 0), (1, 0, 0), (0, 0, -1):
        assert set(map(tuple, (exceptions + move).clip(0, design.input.span.high))) <= bench_pixels


@pytest.mark.slow
def test_a_looser_bound_never_costs_more():
    area_costs = [
        x.request.fabric.compute_area_cost(x.resources)
        for x in (get_cached_design(), compile_small_design(bound=500))
    ]
    assert area_costs == sorted(area_costs, reverse=True)


@pytest.mark.slow
def test_a_certificate_is_resumed_and_then_cached(checked_rows, monkeypatch):
    check_and_record = certificate.verify_rows

    def check_or_interrupt(design, rows):
        if len(checked_rows) == 2:
            raise KeyboardInterrupt
        return check_and_record(design, rows)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(certificate, "verify_rows", check_or_interrupt)
        compile_small_design()
    for _ in range(2):
        design = compile_small_design()
        assert [rows.start for rows in checked_rows] == [0, 1024, 2048, 3072]
        np.testing.assert_array_equal(design.exceptions, get_cached_design().exceptions)
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert compile_small_design().error_budget == get_cached_design().error_budget


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["edited", "cut short"])
def test_a_damaged_certificate_is_not_used(checked_rows, tmp_path, damage):
    compile_small_design()
    (file,) = tmp_path.glob("*.json")
    saved = json.loads(file.read_text())
    saved["findings"]["misses"].pop()
    file.write_text(json.dumps(saved) if damage == "edited" else file.read_text()[:-9])
    with pytest.warns(lutloom.LutloomWarning, match="damaged"):
        np.testing.assert_array_equal(
            compile_small_design().exceptions, get_cached_design().exceptions
        )
    assert len(checked_rows) == 8


def test_a_certificate_is_not_used_for_another_look_with_the_same_core():
    design = remove_input_reading_stages(get_cached_design())
    nudged = design.look + lutloom.ProcessList([Matrix(np.eye(3) * 1.0007)])
    first, second = (
        certificate.certify_design(replace(design, look=x)) for x in (design.look, nudged)
    )
    assert len(second.misses) > len(first.misses)


@pytest.mark.slow
def test_a_faulty_kernel_certifies_nothing(checked_rows, monkeypatch):
    flag_candidates = prefilter._flag_candidates

    def pass_every_input(*arguments):
        flags, fingerprints = flag_candidates(*arguments)
        return [flags * 0, fingerprints]

    monkeypatch.setattr(prefilter, "_flag_candidates", pass_every_input)
    monkeypatch.setattr(prefilter, "AUDIT_STRIDE", 1)
    with pytest.raises(lutloom.LutloomError, match="nothing is certified"):
        compile_small_design()


@pytest.mark.slow
def test_too_many_misses_are_rejected_with_their_count(monkeypatch):
    monkeypatch.setattr(certifying, "MAX_EXCEPTIONS", -1)
    monkeypatch.setattr(trials, "FINEST_LEVEL", 1)
    with pytest.raises(lutloom.FitError) as error:
        compile_small_design()
    message = next(error.value.iter_lines())  # Each later line is a suggestion, which compiles.
    assert re.search(r"about [\d,]+ of its 262,144 inputs.*too many", message)


@pytest.mark.slow
def test_a_cube_with_an_outlier_entry_is_certified_on_two_processes():
    design = lutloom.compile(create_outlier_cube_look(5), in_bits=8, certify=True, jobs=2)
    codes = np.mgrid[:256:2, 1:256:2, :256:2].reshape(3, -1).T
    assert compute_pixel_errors(design, codes).max() <= design.error_budget <= 1


@pytest.mark.slow
def test_aces_2_on_rec_1886_from_the_command_line(cli, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CXX", "no-such-compiler")
        patch.setenv("LUTLOOM_CACHE", str(tmp_path / "cache"))
        info = cli("info", HLG_LOOK, "--in-bits", 8)
        assert "Certifying will check every input" in info.out and "at most 1 code" in info.out
        rejected = cli("build", HLG_LOOK, "--in-bits", 8, "-o", tmp_path / "core")
        assert rejected.status == 1 and "--no-certify" in rejected.err
    outcome = cli(
        "report", REC1886, "--in-bits", 8, "--exhaustive", "--jobs", 1, "--json", "-o", tmp_path
    )
    figures = json.loads(outcome.out)
    assert figures["error_basis"] == "exhaustive" and figures["exhaustive"]
    assert figures["max_error"] <= figures["error_budget"] <= 1
