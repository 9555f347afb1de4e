import re
import warnings

import numpy as np
import pytest

from lutloom.gen.formats.readers import load
from lutloom.gen.formats.writer import save
from lutloom.gen.ir.nodes import LUT1D, Exponent, InverseLUT1D, Log, Piecewise, Range, Spline
from lutloom.gen.ir.processlist import ProcessList
from support import opencolor
from support.looks import CASES, create_ocio_curve_nodes, create_random_nodes

PIXELS = opencolor.generate_pixels(3000, -0.25, 1.5)


def list_exact_and_spline_nodes(seed):
    return [n for n in create_random_nodes(seed) if not isinstance(n, InverseLUT1D | Piecewise)]


def save_and_reload(look, path):
    """Return the look as it is read back, and the total error that saving it stated for its
    nodes.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        save(look, path)
    notes = [str(warning.message) for warning in caught]
    stated_error = [re.search(r"error of (\S+)", note) for note in notes if "CLF v3 has no" in note]
    with warnings.catch_warnings(action="error"):
        return load(path), sum(float(match[1]) for match in stated_error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_node_keeps_its_values_here_and_in_opencolorio(seed, tmp_path):
    for node in list_exact_and_spline_nodes(seed):
        look, path = ProcessList([node]), tmp_path / "out.clf"
        reloaded, stated_error = save_and_reload(look, path)
        assert stated_error < (1e-4 if isinstance(node, Spline) else 1e-12), node
        # The stated error has two digits.
        assert (
            opencolor.measure_relative_error(look(PIXELS), reloaded(PIXELS), 100)
            <= 1.05 * stated_error + 1e-12
        ), node
        assert (
            opencolor.measure_relative_error(look(PIXELS), opencolor.apply_file(path, PIXELS))
            < 1e-4
        ), node


@pytest.mark.slow
@pytest.mark.parametrize("which", [1, 3])
def test_curves_that_clf_lacks_become_tables_with_their_error_stated(which, tmp_path):
    look = ProcessList([create_ocio_curve_nodes(0)[which]])
    reloaded, stated_error = save_and_reload(look, tmp_path / "out.clf")
    assert (
        0
        < opencolor.measure_relative_error(look(PIXELS), reloaded(PIXELS), 100)
        <= 1.05 * stated_error
    )
    assert (
        opencolor.measure_relative_error(
            look(PIXELS), opencolor.apply_file(tmp_path / "out.clf", PIXELS), 99
        )
        < 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_chains_come_back_bit_for_bit_and_write_the_same_bytes(seed, tmp_path):
    nodes = np.random.default_rng(seed).choice(list_exact_and_spline_nodes(seed), 5)
    first, _ = save_and_reload(ProcessList(nodes), tmp_path / "a.clf")
    second, stated_error = save_and_reload(first, tmp_path / "b.clf")
    save_and_reload(first, tmp_path / "c.clf")
    assert stated_error == 0
    np.testing.assert_array_equal(first(PIXELS), second(PIXELS))
    assert (tmp_path / "b.clf").read_bytes() == (tmp_path / "c.clf").read_bytes()


@pytest.mark.parametrize("name", ["uneven.csp", "version1.clf"])
def test_unequal_axes_and_whole_code_index_maps_are_exact(name, tmp_path):
    look = load(CASES / name)
    reloaded, stated_error = save_and_reload(look, tmp_path / "out.clf")
    assert stated_error == 0
    np.testing.assert_allclose(reloaded(PIXELS), look(PIXELS), atol=1e-12)


def test_a_log_shaper_keeps_its_shadows(tmp_path):
    look = ProcessList([Spline([(np.logspace(-6, 3, 200), np.linspace(0, 1, 200))], "cinespace")])
    reloaded, stated_error = save_and_reload(look, tmp_path / "out.clf")
    pixels = np.logspace([-6] * 3, [3] * 3, 5000)
    assert (
        opencolor.measure_relative_error(look(pixels), reloaded(pixels), 100)
        <= 1.05 * stated_error
        < 1e-4
    )


@pytest.mark.parametrize("style", ["cameraLinToLog", "cameraLogToLin"])
def test_a_linear_offset_survives_a_reader_that_ignores_it(style, tmp_path):
    curve = {"base": 10, "log_side_slope": 0.25, "log_side_offset": 0.6, "lin_side_offset": 0.01}
    look = ProcessList([Log(style, **curve, lin_side_break=0.01, linear_offset=0.1)])
    _, stated_error = save_and_reload(look, tmp_path / "out.clf")
    assert stated_error > 1e-3  # the jump at the break
    assert (
        opencolor.measure_relative_error(
            look(PIXELS), opencolor.apply_file(tmp_path / "out.clf", PIXELS), 99
        )
        < 1e-5
    )


def test_extreme_values_are_written_so_that_both_readers_accept_them(tmp_path):
    for nodes in ([], [Range(0.5, 0.5 + 2**-22, 0, 1)], [LUT1D([0, 1, 1, 1, 1, 1, 1, 1, np.inf])]):
        look, pixels = ProcessList(nodes), [[0.1, 0.6, 0.7]]
        reloaded, _ = save_and_reload(look, tmp_path / "out.clf")
        np.testing.assert_allclose(reloaded(pixels), look(pixels))
        np.testing.assert_allclose(
            opencolor.apply_file(tmp_path / "out.clf", pixels), look(pixels), 1e-6
        )


def test_names_and_descriptions_are_kept(tmp_path):
    node = Exponent(2, name='"é"', descriptions="a <b>\n& c")
    look = ProcessList([node], "Title\x1b", ["one", "two"], input_descriptor="log")
    reloaded, _ = save_and_reload(look, tmp_path / "out.clf")
    assert str(reloaded) == f"{tmp_path / 'out.clf'}: {look}"


def test_the_inverse_of_a_table_that_overflows_keeps_its_useful_range(tmp_path):
    look = load("ocio://studio-config-latest#ACEScg -> Apple Log")
    reloaded, stated_error = save_and_reload(look, tmp_path / "out.clf")
    assert (
        opencolor.measure_relative_error(look(PIXELS), reloaded(PIXELS), 100)
        <= 1.05 * stated_error
        < 2e-4
    )
