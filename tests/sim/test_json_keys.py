"""Pins the keys of the JSON files that `sim/` writes, so that a rename cannot change them."""

import json

import numpy as np
import pytest

import lutloom
from lutloom.sim.measure.accuracy import ErrorStatistics
from lutloom.sim.measure.certificate import _save_result
from lutloom.sim.measure.checkpoint import Checkpoint, ChecksummedJsonFile
from lutloom.sim.measure.prefilter import VerificationResult
from support.small_designs import LOOKS, compile_small_design

STATISTICS = "pixels max_error p999_error mean_error bias worst_pixel passed tier histogram"
ERROR_SUMMARY = "mean p999 max share_over"
RAMP_STEPS = "largest at nits visible_nits profile"
GREYS = "codes neutral tinted max_tint backward_steps"
# Maps the path of an object to its keys, in order. A path descends into a list's first item.
REPORT_KEYS = {
    "": "format generator title in_bits out_bits in_format out_format pixels_per_clock device "
    f"error_budget error_basis notes descriptions wrappers unit bound exhaustive seed {STATISTICS} "
    "worst_output worst_errors latency brams multipliers luts ffs stages levels picture baked "
    "sweep sweep_unfit delta_e_itp greys sweep_bits",
    "tier": "name limit passed",
    "histogram": "pixels edges shares",
    "levels": "from lowest highest",
    "picture": "name pixels max_error baked_max_error",
    "baked": f"points {STATISTICS}",
    "sweep": "kind options max_error budget brams multipliers luts latency best",
    "delta_e_itp": "display peak_nits threshold pixels core rounding baked ramps",
    "delta_e_itp core": f"{ERROR_SUMMARY} worst_pixel",
    "delta_e_itp ramps": "grey red green blue",
    "delta_e_itp ramps grey": "core reference",
    "delta_e_itp ramps grey core": RAMP_STEPS,
    "greys": f"{GREYS} largest_step baked",
    "greys baked": GREYS,
    "sweep_bits": "unit threshold chosen choices",
    "sweep_bits choices": "in_bits out_bits options input output core meets chosen",
    "sweep_bits choices input": ERROR_SUMMARY,
    "sweep_bits choices output": ERROR_SUMMARY,
    "sweep_bits choices core": "error grey_steps bound loosened forecast brams multipliers luts "
    "latency price",
    "sweep_bits choices core error": ERROR_SUMMARY,
    "sweep_bits choices core grey_steps": RAMP_STEPS,
}
BENCH_KEYS = {
    "": "format top verilog transfers input output short patience constants latency user_bits "
    "line_ends pixels",
    "input": "valid ready",
    "output": "valid ready",
    "pixels": "input output lanes",
    "pixels input": "channels bits",
    "pixels output": "channels bits",
}


@pytest.fixture(scope="module")
def design():
    return lutloom.compile(lutloom.ProcessList(LOOKS["matrix"]), in_bits=8, out_bits=8)


def assert_has_keys(file, expected_keys):
    document = json.loads(file.read_text())
    for path, expected in expected_keys.items():
        value = document
        for key in path.split():
            value = value[key][0] if isinstance(value[key], list) else value[key]
        assert list(value) == expected.split(), path


@pytest.mark.slow
def test_report_keys(design, tmp_path):
    sweeps = {"sweep": lutloom.Sweep(bounds=[2]), "sweep_bits": [8]}
    lutloom.report(design, tmp_path, pixels=100, display="pq", jobs=1, **sweeps)
    assert_has_keys(tmp_path / "report.json", REPORT_KEYS)


def test_exported_bench_keys(design, tmp_path):
    lutloom.testbench(design, tmp_path, name="core")
    assert_has_keys(tmp_path / "core.bench.json", BENCH_KEYS)


def test_exported_box_bench_keys(tmp_path):
    lutloom.testbench(lutloom.compile_box(shape="curve", in_bits=8), tmp_path, name="box")
    keys = "format top verilog transfers input output loop_words frame_ends line_ends "
    keys += "pixels latency control async_control cycles_per_bit looks"
    expected = BENCH_KEYS | {"": keys, "looks": "title file words"}
    assert_has_keys(tmp_path / "box.bench.json", expected)


def test_checkpoint_keys(tmp_path):
    checkpoint = Checkpoint(compile_small_design("matrix"), tmp_path)
    checkpoint.save(ErrorStatistics())
    state_keys = "pixels max_error worst_pixel histogram total signed_totals lowest highest"
    state_keys += " delta_e"
    assert_has_keys(checkpoint.path, {"": "format digest tally", "tally": state_keys})


def test_certificate_keys(tmp_path):
    file = ChecksummedJsonFile(tmp_path, "certificate", "findings", ())
    _save_result(file, VerificationResult(1, np.zeros((1, 3), int), 0.5, np.zeros((1, 2), bool)))
    assert_has_keys(file.path, {"findings": "inputs misses worst acting delta_e"})
