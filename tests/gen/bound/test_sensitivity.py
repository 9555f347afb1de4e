"""Tests each operation on a sensitivity against brute force."""

import numpy as np
import pytest

from lutloom.gen.bound.sensitivity import Sensitivity
from lutloom.gen.lower.enclosure import Interval

for_each_seed = pytest.mark.parametrize("seed", range(8))


def make_peaked_sensitivity(seed, cell_count=40):
    """Return a random sensitivity and its generator.

    The slopes span three decades, the largest are in the narrowest cells, and a few are 0.
    """
    rng = np.random.default_rng(seed)
    slopes = 10 ** rng.uniform(0, 3, cell_count)
    widths = rng.uniform(0.5, 1.5, cell_count) / slopes**1.5
    slopes[rng.integers(1, cell_count - 1, 3)] = 0
    return Sensitivity(np.append(0, widths.cumsum()), slopes), rng


@for_each_seed
def test_merging_cells_never_lowers_a_slope(seed):
    rng = np.random.default_rng(seed)
    edges, slopes = np.arange(201.0), np.pad(1.01 ** rng.normal(0, 2, 196).cumsum(), 2)
    merged = Sensitivity.from_cells(edges, slopes)
    assert (merged.low, merged.high) == (2, 198) and len(merged.slopes) < 150
    ratio = merged.compute_distance(edges[2:-3], edges[3:-2]) / slopes[2:-2]
    assert ratio.min() > 1 - 1e-12 and ratio.max() < 1.05


@for_each_seed
def test_the_max_slope_in_an_interval_matches_brute_force(seed):
    sensitivity, rng = make_peaked_sensitivity(seed)
    edges = sensitivity.edges
    low, high = np.sort(rng.choice([*edges, *rng.uniform(-1, edges[-1] + 1, 40)], (2, 300)), axis=0)
    touched = (edges[:-1] <= high[:, None]) & (edges[1:] >= low[:, None])
    assert (sensitivity.find_max_slope(low, high) == (touched * sensitivity.slopes).max(1)).all()


@for_each_seed
def test_the_interval_cost_matches_brute_force(seed):
    sensitivity, rng = make_peaked_sensitivity(seed)
    low = rng.uniform(0, sensitivity.high, 200)
    high = np.minimum(low + rng.uniform(0, 0.2, 200), sensitivity.high)
    error = 10 ** rng.uniform(-2.5, -1, 200)
    y = np.linspace(low, high, 2001)
    sampled_costs = np.maximum(
        sensitivity.compute_distance(y, y + error), sensitivity.compute_distance(y, y - error)
    )
    interval_costs = sensitivity.compute_interval_cost(Interval(low, high), error)
    assert (interval_costs >= sampled_costs.max(axis=0) - 1e-12).all()
    assert (
        interval_costs
        <= sampled_costs.max(axis=0) + sensitivity.max_slope * (high - low) / 2000 + 1e-12
    ).all()


def test_a_value_outside_the_range_is_charged_at_the_nearest_slope():
    sensitivity = Sensitivity(np.array([0.0, 1, 2]), np.array([3.0, 5]))
    assert sensitivity.compute_distance(np.array([0.0, 2]), np.array([-10.0, 12])).tolist() == [
        30,
        50,
    ]


@for_each_seed
def test_a_tolerance_costs_its_budget(seed):
    sensitivity, rng = make_peaked_sensitivity(seed)
    y = rng.uniform(0, sensitivity.high, 300)
    assert sensitivity.compute_error_cost(
        y, sensitivity.compute_tolerance(y, 0.05)
    ) == pytest.approx(0.05)


@for_each_seed
def test_the_clipped_area_of_a_peak_is_charged(seed):
    sensitivity, _ = make_peaked_sensitivity(seed)
    clipped, area = sensitivity.clip_peaks(1.0)
    x, y = np.meshgrid(sensitivity.edges, sensitivity.edges)
    assert clipped.max_slope < sensitivity.max_slope / 2 and 0 < area < 0.4
    assert (
        sensitivity.compute_distance(x, y) <= clipped.compute_distance(x, y) + area + 1e-12
    ).all()


def test_a_constant_keeps_the_slope_at_its_value():
    sensitivity = Sensitivity(np.array([0.0, 1, 2]), np.array([3.0, 5]))
    ranges = (0.5, 0.5), (1, 1), (2, 3), (2.5, 3)
    assert [sensitivity.restrict_range(*value_range).max_slope for value_range in ranges] == [
        3,
        5,
        5,
        0,
    ]
