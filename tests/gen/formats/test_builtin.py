import numpy as np
import pytest

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import load


@pytest.mark.parametrize(
    ("name", "gain", "exponent", "toe"),
    [
        ("rec709", 1.097, 2.725, 12.00796),
        ("p3dci", 1.112, 3, 16.23957),
        ("p3d65", 1.112, 3, 16.23957),
    ],
)
def test_greys_follow_the_published_tone_map_and_gamma(name, gain, exponent, toe):
    result = load(f"builtin:logc-{name}")([[0.05] * 3, [0.5] * 3, [1.5] * 3])
    expected = [toe * 0.0016395, gain * 0.3000142 ** (1 / exponent) - (gain - 1), 1]
    np.testing.assert_allclose(result, np.repeat(expected, 3).reshape(3, 3), atol=1e-5)


def test_the_demo_stays_in_gamut_and_keeps_a_ramp_rising():
    look = load("builtin:demo")
    cube = look.nodes[-1].table
    assert cube.min() == 0 and cube.max() == 1
    assert np.all(np.diff(look(np.linspace([0.1] * 3, [0.9] * 3, 500)), axis=0) > 0)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'dmeo'.*builtin:demo, builtin:identity"):
        load("builtin:dmeo")
