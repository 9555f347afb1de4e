"""A design with a large cube meets the default clock rate, and a miss suggests what to change."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.cli.results import show_synthesis

MIN_MARGIN = 1.05


@pytest.fixture(scope="module")
def look():
    axis = np.linspace(0, 1, 33)
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    mixed = 0.8 * grid + 0.2 * grid[..., [1, 2, 0]] * grid[..., [2, 0, 1]]
    return lutloom.ProcessList([lutloom.LUT3D(np.sin(mixed * np.pi / 2), "tetrahedral")])


@pytest.mark.slow
def test_a_33_point_cube_closes_the_default_clock_at_the_first_seed(
    look, cli, tmp_path, monkeypatch
):
    """The cube replaces the look of `lutloom demo`, so that one route tests both.

    `bench/routes.py` records the route of the demo's own look.
    """
    monkeypatch.setattr("lutloom.cli.core.load", {"builtin:demo": look}.get)
    outcome = cli("demo", "-o", tmp_path)
    assert outcome.status == 0, outcome.err
    assert all(word in outcome.out for word in ("Error", "Latency", "Area", "MHz"))
    report = json.loads((tmp_path / "synth.json").read_text())
    assert (report["device"], report["speed"], report["seed"]) == ("ecp5-85f", 6, 1)
    assert report["freq_mhz"] == 148.5 and report["fmax_mhz"] >= MIN_MARGIN * 148.5
    resources = lutloom.compile(look).resources
    assert report["brams"] == resources.brams >= 60
    assert report["multipliers"] == resources.multipliers
    assert report["luts"] > 0 and report["ffs"] > 0
    assert report["critical_stage"].startswith("stage")


@pytest.mark.slow
def test_a_miss_suggests_a_clock_rate_that_adds_registers(look):
    design = lutloom.compile(look, freq_mhz=100)
    missed = lutloom.Synthesis("ecp5-85f", 6, 100, 95.0, 1, 1, 68, 9, 1, "stage2_cube", {})
    with pytest.raises(lutloom.FitError, match=r"95\.0 MHz misses 100 MHz") as error:
        show_synthesis(missed, design)
    suggested_mhz = int(re.search(r"--freq (\d+) adds pipeline registers", str(error.value))[1])
    assert lutloom.compile(look, freq_mhz=suggested_mhz).latency > design.latency

    with pytest.raises(lutloom.FitError) as error:  # the next rate exceeds the block RAM's rating
        show_synthesis(replace(missed, freq_mhz=200), lutloom.compile(look, freq_mhz=200))
    assert "adds pipeline registers" not in str(error.value)
