"""Tests the bound for curves with many small jumps, such as inverses of tables with flat spots."""

import numpy as np
import pytest

import lutloom
from lutloom import CDL, LUT1D, ProcessList
from lutloom.gen.bound.backward import convert_jumps_to_slopes, propagate_through_transfer
from lutloom.gen.bound.sensitivity import Sensitivity
from lutloom.gen.ir.nodes import InverseLUT1D
from lutloom.gen.ir.stimulus import find_worst_pixel
from lutloom.gen.lower.transfer import TransferFunction
from support.looks import CASES


def make_table_with_flat_spots(seed, entry_count):
    """Return a rising 1D LUT with random flat intervals, most of them single and some in pairs."""
    rises = np.geomspace(1, 30, entry_count - 1)
    rises[np.random.default_rng(seed).random(entry_count - 1) < 0.15] = 0
    rises[1:-1][(rises[:-2] == 0) & (rises[2:] == 0)] += 1
    return LUT1D(np.r_[0, rises.cumsum()] / rises.sum())


@pytest.mark.parametrize("seed", range(20))
def test_the_slopes_and_the_allowance_cover_every_run_of_cells(seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum(10.0 ** rng.uniform(-14, 0, 61))
    jumps = rng.random(60) * rng.choice([0, 0, 1e-7, 0.3], 60)
    added_slopes, allowance = convert_jumps_to_slopes(edges, jumps)
    assert (
        added_slopes.min() >= 0 and not added_slopes[jumps > 0].any() and allowance <= jumps.sum()
    )
    excess = jumps - added_slopes * np.diff(edges)
    assert max(excess[a:b].sum() for b in range(61) for a in range(b)) <= allowance + 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_no_distance_grows_by_more_than_the_allowance(seed):
    table = make_table_with_flat_spots(seed, 200)
    functions = [step.functions[0] for step in InverseLUT1D(table).steps()]
    transfer, output_sensitivity = (
        TransferFunction(tuple(functions), 0, 1),
        Sensitivity(np.arange(2.0), np.full(1, 20)),
    )
    input_sensitivity, allowance = propagate_through_transfer(transfer, output_sensitivity)
    x = np.unique([table.table[:, 0] + offset for offset in (-1e-3, -1e-12, 0, 1e-12)]).clip(0, 1)
    y = transfer(x)
    growth = output_sensitivity.compute_distance(
        y[:, None], y
    ) - input_sensitivity.compute_distance(x[:, None], x)
    assert allowance / 2 < growth.max() <= allowance + 1e-9 < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "saturation"), [(0, 0.8), (1, 1.2)])
def test_the_bound_holds_on_every_input(seed, saturation):
    table = make_table_with_flat_spots(seed, 2048)
    look = ProcessList([table, CDL(saturation=saturation), InverseLUT1D(table)])
    design = lutloom.compile(look, in_bits=8, out_bits=8, max_error=1.25)
    codes, max_error = np.indices((1, 256, 256)).reshape(3, -1).T, 0
    for red in range(256):
        codes[:, 0] = red
        max_error = max(max_error, np.abs(design.errors(codes)).max())
    assert not design.measured and 0.5 < max_error <= design.error_budget <= 1.25


def test_a_log_table_with_a_thousand_flat_spots_meets_one_code():
    design = lutloom.compile(lutloom.load(f"{CASES}/flat_spots/config.ocio#log -> sat -> log"))
    assert find_worst_pixel(design.input, design.errors, 100_000)[0] <= design.error_budget <= 1
