"""Tests the perfect hash of the exception table."""

import numpy as np
import pytest

from lutloom.gen.fit.exceptions import estimate_exception_resources, fit_exceptions
from lutloom.hw.core.plan import Plan
from lutloom.hw.datapath.fabric import Fabric
from lutloom.hw.datapath.fixed_point import Span

SPAN = Span(-32, 31)
CODES = np.mgrid[-32:32, -32:32, -32:32].reshape(3, -1).T


@pytest.mark.slow
@pytest.mark.parametrize("in_rows", [False, True], ids=["scattered", "in rows"])
@pytest.mark.parametrize("count", [1, 2, 5, 59, 951, 3000, 9000])
def test_only_the_listed_inputs_are_replaced(count, in_rows):
    rng = np.random.default_rng(count)
    indices = np.arange(count) + 777 if in_rows else rng.permutation(len(CODES))[:count]
    expected = CODES.copy()
    expected[indices] = rng.integers(-32, 32, (count, 3))
    stage = fit_exceptions(CODES[indices], expected[indices], SPAN)
    plan = Plan((stage,), SPAN, SPAN)
    np.testing.assert_array_equal(plan.model(CODES), expected)
    estimate = estimate_exception_resources(count, SPAN, SPAN, Fabric()).brams
    assert plan.resources.brams <= 1.1 * estimate + 1
