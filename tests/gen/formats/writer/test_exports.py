"""The `.cube` and `.ccc` files that go to other programs, as OpenColorIO reads them."""

import re

import numpy as np
import pytest

import lutloom
from lutloom.gen.formats.writer.cdl import encode_ccc
from lutloom.gen.formats.writer.cube import encode_cube
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from support import opencolor
from support.serving import make_warm_cube

PIXELS = opencolor.generate_pixels()


@pytest.mark.slow
def test_a_cube_states_its_true_error(tmp_path):
    look = lutloom.load("builtin:demo")
    data, note = encode_cube(look, 17)
    (path := tmp_path / "look.cube").write_bytes(data)
    errors = 1023 * np.abs(opencolor.apply_file(path, PIXELS) - look(PIXELS).clip(0, 1)).max(axis=1)
    median, percentile_99, _, worst, _ = map(float, re.findall(r"\d+\.\d\d", note)[:5])
    is_varying = (
        np.abs(look(PIXELS).clip(0, 1) - look(PIXELS + 0.001).clip(0, 1)).max(axis=1) > 1e-6
    )
    assert median == pytest.approx(np.median(errors[is_varying]), rel=0.1)
    assert percentile_99 == pytest.approx(np.percentile(errors, 99), rel=0.1)
    assert 1 < errors.max() <= worst < 1.2 * errors.max()


def test_the_worst_error_is_found_on_a_narrow_ridge():
    """A clamp before a square root bends the look along a plane, and two points miss that bend."""
    mix = lutloom.Matrix([[1, -0.3, 0], [0, 0, 0], [0, 0, 0]])
    look = lutloom.ProcessList([mix, lutloom.Range(0, 1, 0, 1), lutloom.Exponent(0.5)])
    note = encode_cube(look, 2)[1]
    # At (0.3, 1, any blue) the look gives 0, and either interpolation 0.3 of red's sqrt(0.7).
    # Along green = 0 the look gives sqrt(red) and the cube red, which differ by at most 0.25.
    stated = [float(x) for x in re.findall(r"\d+\.\d\d", note)[3:5]]
    assert stated == pytest.approx([1023 * 0.3 * 0.7**0.5] * 2, abs=0.05)
    assert "sampled" in note


@pytest.mark.slow
def test_the_worst_error_is_found_at_one_stray_node():
    table = create_identity_lattice(65)
    table[21, 41, 11, 1] -= 0.25
    look = lutloom.ProcessList([lutloom.LUT3D(table, "tetrahedral")])
    assert "255.75 at worst" in encode_cube(look, 17)[1]


def test_constant_regions_do_not_lower_the_median_error():
    look = lutloom.ProcessList([lutloom.Range(0, 0.1, 0, 1), lutloom.Exponent(2)])
    assert float(re.findall(r"\d+\.\d\d", encode_cube(look, 9)[1])[0]) > 100


def test_a_cube_of_the_same_size_is_exact_and_its_text_is_ascii(tmp_path):
    look = lutloom.ProcessList(
        [lutloom.LUT3D(make_warm_cube(5), "tetrahedral")], 'Caf\xe9 "\u591c"\n' * 30
    )
    data, note = encode_cube(look, 5)
    (path := tmp_path / "look.cube").write_bytes(data)
    assert "0.00 at worst" in note and "clipped" not in note
    assert data.isascii() and max(map(len, data.splitlines())) < 80
    np.testing.assert_allclose(opencolor.apply_file(path, PIXELS), look(PIXELS), atol=2e-6)


def test_a_cube_reports_clipping():
    assert re.search(
        r"87.\d% of inputs are clipped",
        encode_cube(lutloom.ProcessList([lutloom.Matrix(2 * np.eye(3))]), 3)[1],
    )


def test_every_grade_of_a_collection_has_its_own_id(tmp_path):
    names = "A", "A", "A-2", "<é & b>"
    grades = [lutloom.CDL(1 - n / 7, n / 99, 1.1, 0.9, name=name) for n, name in enumerate(names)]
    (path := tmp_path / "day.ccc").write_bytes(encode_ccc(grades))
    for name, grade in zip(("A", "A-3", *names[2:]), grades, strict=True):
        expected = opencolor.apply_file(path, PIXELS, correction=name)
        np.testing.assert_allclose(expected, lutloom.ProcessList([grade])(PIXELS), atol=1e-4)
