import numpy as np
import pytest

import lutloom
from lutloom.sim.measure import grid
from lutloom.sim.measure.accuracy import ErrorStatistics, add_pixels
from support.small_designs import LOOKS, compile_small_design, list_all_inputs


def assert_matches_per_pixel_result(design, codes, rows):
    """Assert that measuring `rows` gives the same statistics as evaluating each of `codes`."""
    expected, actual = ErrorStatistics(), grid.measure_rows(design, rows)
    add_pixels(expected, design.input, codes, design.errors(codes), is_uniform=True)
    assert actual.pixel_count == len(codes)
    assert np.abs(design.errors(actual.worst_pixel)).max() == pytest.approx(expected.max_error)
    for name in "max_error", "error_sum", "signed_error_sums", "band_min_errors", "band_max_errors":
        assert getattr(actual, name) == pytest.approx(getattr(expected, name), abs=1e-7), name


@pytest.mark.slow
@pytest.mark.parametrize("look", LOOKS)
@pytest.mark.parametrize(("low", "out_format"), [(0, "int"), (-5, "int"), (0, "half")])
def test_the_grid_matches_per_pixel_evaluation(look, low, out_format, monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_PIXELS", 400)  # does not divide a plane
    design = compile_small_design(look, low, out_format=out_format)
    row_length = grid.count_channel_codes(design)
    assert_matches_per_pixel_result(
        design, list_all_inputs(design)[3 * row_length :], range(3, row_length**2)
    )


def test_half_floats_are_numbered_by_rank():
    design = lutloom.compile(lutloom.ProcessList(LOOKS["curve"]), in_format="half")
    row_length, blue = grid.count_channel_codes(design), np.arange(-0x7BFF, 0x7C00)
    codes = design.input.encode_ranks(np.stack(np.broadcast_arrays(0x3800, -1, blue), axis=1))
    row = (0x7BFF + 0x3800) * row_length + 0x7BFF - 1
    assert_matches_per_pixel_result(design, codes, range(row, row + 1))
