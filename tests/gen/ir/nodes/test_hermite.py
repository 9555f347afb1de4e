import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from lutloom.gen.ir.nodes.hermite import compute_pchip_slopes, create_hermite_function


@pytest.mark.parametrize("seed", range(20))
def test_the_values_and_the_knots_equal_scipys(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.01, 1, 3 + seed).cumsum()
    y, slopes = rng.normal(size=(2, len(x))).round(seed % 3)
    inputs = np.linspace(x[0], x[-1], 200)
    pchip = create_hermite_function(x, y, compute_pchip_slopes(x, y), monotone=True)
    np.testing.assert_allclose(pchip.evaluate(inputs), PchipInterpolator(x, y)(inputs), atol=1e-12)

    function = create_hermite_function(x, y, slopes, monotone=False)
    expected = CubicHermiteSpline(x, y, slopes)
    np.testing.assert_allclose(function.evaluate(inputs), expected(inputs), atol=1e-12)
    for order in 1, 2:
        roots = expected.derivative(order).roots(discontinuity=False, extrapolate=False)
        assert all(np.abs(function.knots - root).min() < 1e-7 for root in roots[~np.isnan(roots)])
