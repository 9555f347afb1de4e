from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.ir.nodes import CDL, LUT1D, LUT3D, Exponent, Log, Matrix, Range, Spline
from lutloom.gen.ir.nodes.tables import decode_halves
from lutloom.gen.ir.processlist import ProcessList
from lutloom.gen.ir.steps import Affine, Clamp, Shaper
from support.looks import create_random_nodes


def evaluate_greys(node, *values):
    """Return the red output of `node` for a grey at each of `values`."""
    return ProcessList([node])(np.repeat(values, 3).reshape(-1, 3))[:, 0]


def list_shaper_functions(seed):
    steps = ProcessList(create_random_nodes(seed)).steps()
    return [function for step in steps if isinstance(step, Shaper) for function in step.functions]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_functions_are_smooth_and_monotone_between_their_knots(seed):
    for function in list_shaper_functions(seed):
        knots = function.knots
        assert np.all(np.diff(knots) > 0)
        edges = np.r_[-1, knots[(knots > -1) & (knots < 2)], 2]
        for start, end in list(pairwise(edges))[:: len(edges) // 100 + 1]:
            increments = np.diff(
                function.evaluate(start + (end - start) * np.linspace(0.01, 0.99, 4000))
            )
            assert np.all(increments >= -1e-13) or np.all(increments <= 1e-13)
            assert np.abs(np.diff(increments)).max() <= 0.03 * np.abs(increments).max() + 1e-13


def test_functions_accept_any_shape_and_any_value():
    special_values = np.array([[np.nan, np.inf, -np.inf], [1e308, -0.0, 0.5]])
    with np.errstate(all="ignore"):
        for function in list_shaper_functions(0):
            assert function.evaluate(special_values)[1, 2] == approx(
                function.evaluate(np.array(0.5))
            )
            assert function.evaluate(np.empty((0, 4))).shape == (0, 4)


def test_equal_channels_share_a_function():
    [shaper] = LUT1D([[0, 0, 0], [0.2, 0.3, 0.2], [1, 1, 1]]).steps()
    red, green, blue = shaper.functions
    assert red is blue and red is not green


def test_a_power_of_one_adds_no_shaper():
    assert [type(step) for step in CDL(slope=2).steps()] == [Affine, Clamp, Clamp]
    assert [type(step) for step in Exponent(1).steps()] == [Clamp]


def test_published_values():
    srgb = Exponent(2.4, 0.055, "monCurveFwd")
    assert evaluate_greys(srgb, 0.5, 0.02) == approx([0.214041, 0.02 / 12.92], abs=1e-6)
    aces_cct = Log(
        "cameraLinToLog",
        log_side_slope=1 / 17.52,
        log_side_offset=9.72 / 17.52,
        lin_side_break=2**-7,
    )
    assert evaluate_greys(aces_cct, 0, 0.18) == approx([0.0729055342, 0.4135884])
    assert evaluate_greys(Log("log2"), 0, -1, 8) == approx([-126, -126, 3])


def test_cineon_parameters_map_reference_codes_to_linear_values():
    curve = Log.from_cineon(highlight=0.9, shadow=0.01)
    assert evaluate_greys(curve, 95 / 1023, 685 / 1023) == approx([0.01, 0.9])
    black = 10 ** ((95 - 685) / 300)
    assert evaluate_greys(Log.from_cineon(), 470 / 1023) == approx(
        (10 ** (-215 / 300) - black) / (1 - black)
    )
    assert evaluate_greys(Log.from_cineon("linToLog"), 1) == approx(685 / 1023)


def test_a_half_domain_table_is_linear_between_neighbouring_halves():
    table = np.random.default_rng(0).random(65536)
    table[0x8000] = table[0]
    codes = np.r_[0:0x7BFF, 0x8000:0xFBFF]
    x = 0.75 * decode_halves(codes) + 0.25 * decode_halves(codes + 1)
    node = LUT1D(table, half_domain=True)
    assert (
        np.abs(evaluate_greys(node, *x) - 0.75 * table[codes] - 0.25 * table[codes + 1]).max()
        < 1e-9
    )
    assert evaluate_greys(node, np.inf, -1e9) == approx(table[[0x7BFF, 0xFBFF]])


def test_an_infinite_entry_affects_only_its_own_cells():
    assert list(evaluate_greys(LUT1D([0, 1, np.inf]), 0.25, 0.5, 0.75)) == [0.5, 1, np.inf]


def test_a_node_copies_its_table():
    table = np.linspace(0, 1, 5)
    node = LUT1D(table)
    table[:] = 0
    assert evaluate_greys(node, 0.3) == approx(0.3)


@pytest.mark.parametrize(
    ("create_node", "message"),
    [
        (lambda: Matrix(np.eye(4)), "3 rows"),
        (lambda: Matrix(np.eye(3), np.nan), "finite"),
        (lambda: Matrix("wide"), "must be numbers"),
        (lambda: Range(0, 1, 0), "both an input and an output"),
        (lambda: Range(0, 1, 1, 0), "below the minimum"),
        (lambda: CDL(slope=-1), "slope must be 0 or more"),
        (lambda: CDL(offset=(0, 0)), "1 or 3 numbers"),
        (lambda: CDL(saturation=0, style="Rev"), "cannot be reversed"),
        (lambda: Exponent(0), "must lie in"),
        (lambda: Log("linToLog", base=1), "base"),
        (lambda: Log("log2", lin_side_slope=2), "no parameters"),
        (lambda: Log("cameraLinToLog", lin_side_break=-1), "undefined"),
        (lambda: Log.from_cineon(ref_black=700), "ref_white > ref_black"),
        (lambda: LUT1D([1]), "at least 2"),
        (lambda: LUT1D(np.zeros((4, 2))), "1 or 3 columns"),
        (lambda: LUT3D(np.zeros((2, 1, 2, 3))), "at least 2"),
        (lambda: LUT3D(np.zeros((2, 2, 2, 3)), "cubic"), "unknown interpolation"),
        (lambda: Spline([([0, 0], [0, 1])]), "above the one before"),
    ],
)
def test_invalid_parameters_are_rejected_at_construction(create_node, message):
    with pytest.raises(InputError, match=message):
        create_node()
