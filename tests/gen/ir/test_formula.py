"""Tests the arithmetic in which formulas are written."""

import numpy as np
import pytest

from lutloom.gen.ir.formula import Formula, maximum, to_polar
from support.formulas import apply_every_operation, create_formula_look

PIXELS = np.random.default_rng(0).random((2000, 3))


def list_operation_kinds(definition):
    return [operation.kind for operation in Formula(definition).operations[3:]]


def test_operations_match_the_definition_evaluated_on_arrays():
    expected = np.stack(apply_every_operation(*PIXELS.T), axis=-1)
    np.testing.assert_allclose(
        create_formula_look(apply_every_operation)(PIXELS), expected, atol=1e-14
    )
    assert create_formula_look(apply_every_operation)(PIXELS[0]).shape == (3,)


def test_polar_agrees_with_numpy_in_every_octant_and_at_the_origin():
    x, y = np.append(PIXELS[:, :2] - 0.5, [[0, 0], [-1, 0], [0, -1], [1, 1]], axis=0).T
    radius, turns = to_polar(x, y)
    np.testing.assert_allclose(radius, np.hypot(x, y), atol=1e-15)
    np.testing.assert_allclose(turns, np.arctan2(y, x) / (2 * np.pi) % 1, atol=1e-15)


def test_duplicate_and_unused_operations_are_eliminated():
    def compute_with_redundancy(red, green, blue):
        _ = red / blue
        return [red * green, red * green, 2 * (red - (green + blue / 4)) + 1]

    assert list_operation_kinds(compute_with_redundancy) == ["product", "sum"]
    assert list_operation_kinds(lambda *rgb: [maximum(*rgb[:2])] * 3) == ["less", "choice"]


def test_composed_formulas_apply_in_order():
    first, second = Formula(apply_every_operation), Formula(lambda r, g, b: [g * b, r, 1 - r])
    np.testing.assert_allclose(
        first.compose_with(second).apply(PIXELS), second.apply(first.apply(PIXELS))
    )


def test_branching_on_a_pixel_value_is_rejected():
    with pytest.raises(TypeError, match="use `where`"):
        list_operation_kinds(lambda r, g, b: [r if r < g else g, g, b])
