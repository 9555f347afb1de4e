"""Checks that enclosures contain the functions' true values, which requires each node's derivatives
to be correct.
"""

import numpy as np
import pytest

from lutloom import LUT1D, Exponent, Log, ProcessList, Range
from lutloom.gen.ir.steps import Affine, Clamp, Shaper
from lutloom.gen.lower.enclosure import Interval
from lutloom.gen.lower.transfer import build_transfers
from support import difficult_looks
from support.looks import create_random_nodes

FALLING_LOG = Log("linToLog", lin_side_slope=-2, lin_side_offset=1.5)


def is_separable(step):
    return isinstance(step, Clamp | Shaper) or (isinstance(step, Affine) and step.is_diagonal)


def build_transfer(nodes, low=-0.6, high=1.4):
    """Return the green channel's transfer function for the per-channel steps of `nodes`."""
    steps = [step for node in nodes for step in node.steps() if is_separable(step)]
    return build_transfers(steps or [Affine.from_scale(1)], np.tile([low, high], (3, 1)))[1]


def assert_enclosed(transfer, seed):
    """Assert that the enclosures of `transfer` on random intervals contain its values and finite
    differences.
    """
    rng = np.random.default_rng(seed)
    width = 10 ** rng.uniform(-4, 0, 600)
    low = rng.uniform(transfer.low - 0.1, transfer.high, len(width))
    enclosure = transfer.enclose(Interval(low, low + width))
    y, step = transfer(np.linspace(low, low + width, 9)), width / 8
    noise = 1e-13 * (1 + np.abs(y).max(axis=0))
    for order, bounds in enumerate([enclosure.value, enclosure.slope, enclosure.curvature]):
        differences = np.diff(y, order, axis=0) / step**order
        slack = noise / step**order + 1e-9 * np.abs(differences)
        assert (differences >= bounds.low - slack).all(), order
        assert (differences <= bounds.high + slack).all(), order
    return enclosure, width


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_node_declares_its_derivatives(seed):
    for node in [*create_random_nodes(seed), FALLING_LOG]:
        enclosure, width = assert_enclosed(build_transfer([node]), seed)
        # The enclosures must also be tight: the slope in a narrow cell is nearly constant.
        narrow = width < 3e-4
        spread = enclosure.slope.width[narrow] / (enclosure.slope.max_magnitude[narrow] + 1)
        assert np.median(np.nan_to_num(spread, nan=1)) < 0.5, node


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_chains_follow_the_chain_rule(seed):
    rng = np.random.default_rng(seed)
    nodes = [node for node in create_random_nodes(seed) if "anti" not in getattr(node, "style", "")]
    picked = [nodes[k] for k in rng.integers(0, len(nodes), 2)]
    assert_enclosed(build_transfer([picked[0], Range(-1, 2, -1, 2), picked[1]]), seed)
    assert_enclosed(build_transfer(difficult_looks.create_difficult_curve(seed)), seed)


def test_a_discontinuity_has_an_unbounded_slope_and_encloses_both_sides():
    toe = {"lin_side_break": 0.5, "linear_slope": 1, "linear_offset": 0}
    falling = build_transfer([Log("cameraLinToLog", **toe)], 0.25, 0.75)
    cells = Interval(np.array([0.4, 0.5]), np.array([0.6, 0.6]))
    enclosure = falling.enclose(cells)
    assert np.isinf(enclosure.slope.max_magnitude).all()
    assert [*enclosure.value.low, *enclosure.value.high] == pytest.approx([-1, -1, 0.5, 0.5])


def test_the_output_range_includes_the_minimum_of_a_notch():
    """Under a low power, an input next to the minimum gives an output far above it."""
    notch = ProcessList([LUT1D([1, 0.3, 0, 0.3]), Exponent(0.1)])
    assert build_transfer(notch.nodes, 0, 1).output_range == pytest.approx((0, 1), abs=1e-9)
