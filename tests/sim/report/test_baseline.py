"""Tests the comparison of a report with an earlier one."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lutloom
from lutloom import InputError, LutloomWarning
from lutloom.sim.report import page
from lutloom.sim.report.baseline import Baseline
from support.scripts import ROOT

pytestmark = pytest.mark.slow

GRADE = ROOT / "examples/grade.cc"
# Release 0.1.0 wrote this for `report examples/grade.cc --pixels 20000`.
RELEASED_REPORT = Path(__file__).parent / "cases/report-0.1.0.json"
LOW_FREQ_MHZ = 50  # At this rate, the latency is below that of the released core.


@pytest.fixture(scope="module")
def look():
    return lutloom.load(GRADE)


@pytest.fixture(scope="module")
def design(look):
    return lutloom.compile(look, freq_mhz=LOW_FREQ_MHZ)


@pytest.fixture
def skip_page(monkeypatch):
    monkeypatch.setattr(page, "render_page", lambda *_: "")


def write_baseline(directory, **changes):
    path = directory / "baseline.json"
    path.write_text(json.dumps(json.loads(RELEASED_REPORT.read_text()) | changes))
    return path


def test_a_released_report_is_a_baseline(cli, tmp_path):
    options = ["--pixels", 500, "--freq", 200, "-o", tmp_path]
    outcome = cli("report", GRADE, *options, "--baseline", RELEASED_REPORT)
    assert outcome.status == 1
    assert re.search(r"report-0.1.0.json: latency grew from 7 to \d+$", outcome.err)
    assert "has grown since report-0.1.0.json" in (tmp_path / "report.html").read_text()
    outcome = cli("report", GRADE, *options, "--baseline", tmp_path / "report.json")
    assert (outcome.status, "would replace an input" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"brams": 2, "latency": 1}, ["block RAMs", "latency"]),
        ({"brams": None, "multipliers": 5}, []),
        ({"max_error": 0.7}, ["worst error"]),
        ({"mean_error": 0.385}, ["mean error"]),
        ({"mean_error": 0.392}, []),
        ({"mean_error": 0.38, "exhaustive": True}, ["mean error"]),
        ({"max_error": 0.81}, []),
        ({"max_error": 0.81, "error_budget": 0.81}, ["worst error"]),
        ({"max_error": 0.81, "exhaustive": True}, ["worst error"]),
    ],
)
def test_each_growth_is_named(design, tmp_path, skip_page, changes, expected):
    result = lutloom.report(
        design, tmp_path, pixels=10, baseline=write_baseline(tmp_path, **changes)
    )
    assert [text.partition(" grew")[0] for text in result.regressions] == expected
    assert result.passed == (not expected)


def test_a_larger_sample_does_not_fail_by_chance(look, tmp_path, skip_page):
    design, image = lutloom.compile(look, max_error=4), tmp_path / "black.png"
    Image.new("RGB", (4, 4)).save(image)
    first = lutloom.report(design, tmp_path / "a", pixels=4, seed=3, image=image)
    second = lutloom.report(design, tmp_path / "b", pixels=20000, baseline=tmp_path / "a")
    assert second.max_error > 1.1 * first.max_error
    assert second.regressions == ()


def test_a_response_is_compared_on_the_same_stimulus(look, tmp_path, skip_page):
    stimulus, response = tmp_path / "stimulus.npy", tmp_path / "response.npy"

    def report_device(name, round_codes, seed=0, **options):
        lutloom.write_stimulus(look, stimulus, size=(96, 96), seed=seed)
        np.save(response, round_codes(look(np.load(stimulus) / 1023) * 1023).astype(int))
        return lutloom.report_response(look, stimulus, response, tmp_path / name, **options)

    report_device("a", np.rint)
    assert report_device("b", np.rint, baseline=tmp_path / "a").passed
    assert len(report_device("c", np.floor, baseline=tmp_path / "a").regressions) == 2
    with pytest.raises(InputError, match="measured on other inputs"):
        report_device("d", np.rint, seed=1, baseline=tmp_path / "a")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"out_bits": 12}, "other ports: its out_bits is 12, not 10"),
        ({"in_signal": "rgb-legal"}, "other ports: its in_signal"),
        ({"format": 2}, "it has format 2, not 1"),
        ({"max_error": "1"}, "max_error must be a number"),
        ({"picture": None}, "picture.pixels must be a number"),
        ({"worst_pixel": [1]}, "worst_pixel or worst_output is damaged"),
    ],
)
def test_an_unusable_baseline_is_rejected(design, tmp_path, changes, message):
    with pytest.raises(InputError, match=f"baseline.json: .*{message}"):
        lutloom.report(design, tmp_path / "out", baseline=write_baseline(tmp_path, **changes))
    assert not (tmp_path / "out").exists()


def test_a_baseline_for_another_look_or_device_gives_a_warning(design, tmp_path):
    identity = lutloom.compile(lutloom.load("builtin:identity"))
    with pytest.warns(LutloomWarning, match="for another look"):
        Baseline.from_file(RELEASED_REPORT).check_design(identity)
    with pytest.warns(LutloomWarning, match="device is 'generic', not 'ecp5-85f'"):
        Baseline.from_file(write_baseline(tmp_path, device="generic")).check_design(design)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_baseline_may_be_saved_by_a_windows_shell(tmp_path, encoding):
    (tmp_path / "report.json").write_text(RELEASED_REPORT.read_text(), encoding)
    assert Baseline.from_file(tmp_path).figures["latency"] == 7
