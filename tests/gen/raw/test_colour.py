import numpy as np
import pytest

import lutloom
from lutloom.gen.formats.log_c import (
    HIGH_EXPOSURE_INDICES,
    LOG_C_PARAMETERS,
    compute_log_c_parameters,
)
from lutloom.gen.ir.nodes import CDL
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.gen.raw import RawHeader, add_header_cdl, log_c
from lutloom.gen.raw.colour import SENSOR_PORT, VIDEO_CDL_MODES, get_colour_matrix
from lutloom.gen.raw.tables import MATRICES, ND_MATRICES
from support.ari import to_log_c


def test_the_tables_are_complete_and_consistent():
    assert len(LOG_C_PARAMETERS) == 11
    for table in MATRICES, ND_MATRICES:
        assert table.shape == (17, 10)
        assert np.abs(table[:, 1:].reshape(-1, 3).sum(axis=1) - 1).max() < 2.5e-6  # white is kept
    for cut, a, b, c, d, e, f in LOG_C_PARAMETERS.values():
        assert c * np.log10(a * cut + b) + d == pytest.approx(e * cut + f, abs=3e-6)


@pytest.mark.parametrize("exposure_index", LOG_C_PARAMETERS)
def test_log_c_follows_the_formulas_and_puts_grey_at_400(exposure_index):
    look = log_c(RawHeader(kelvin=5600, exposure_index=exposure_index))
    sensor = generate_stimulus(SENSOR_PORT, 3000)
    assert np.allclose(
        look(sensor / 65535), to_log_c(sensor, exposure_index=exposure_index), atol=1e-9
    )
    assert look([256 / 65535 + 4 / exposure_index] * 3) == pytest.approx(400 / 1023, abs=2e-6)


def test_the_published_rule_gives_the_table_and_arris_own_numbers_beyond_it():
    for exposure_index, row in LOG_C_PARAMETERS.items():
        assert compute_log_c_parameters(exposure_index) == pytest.approx(row, abs=2e-5)
    # b, c, d, e and f in the ALEXA input transforms of ACES 1.0.
    assert compute_log_c_parameters(2000)[2:] == pytest.approx(
        (0.033994, 0.234752, 0.387599, 5.097573, 0.092829), abs=2e-5
    )
    assert compute_log_c_parameters(3200)[2:] == pytest.approx(
        (0.023830, 0.228372, 0.388671, 4.959040, 0.092840), abs=2e-5
    )


@pytest.mark.parametrize("exposure_index", HIGH_EXPOSURE_INDICES)
def test_above_1600_the_shoulder_brings_clipping_to_1(exposure_index):
    look = log_c(RawHeader(kelvin=5600, exposure_index=exposure_index, matrix=np.eye(3).ravel()))
    sensor = np.arange(-3840, 65536)
    actual = look(np.repeat(sensor[:, None], 3, axis=1) / 65535)[:, 0]
    cut, a, b, c, d, e, f = compute_log_c_parameters(exposure_index)
    light = (sensor - 256) / 65535 * 0.18 * exposure_index / 4
    uncompressed = np.where(
        light > cut, c * np.log10(a * np.maximum(light, cut) + b) + d, e * light + f
    )
    # ARRI's decoding of the shoulder, written out in Hermite's basis.
    s, peak = np.clip((actual - 0.8) / 0.2, 0, 1), uncompressed[-1]
    ends = 0.8 * (1 + 2 * s) * (1 - s) ** 2 + peak * (3 - 2 * s) * s**2
    slopes = 0.2 * s * (1 - s) * ((1 - s) - s * ((peak - 0.8) / 0.2) ** 2)
    assert np.abs(np.where(actual > 0.8, ends + slopes, actual) - uncompressed).max() < 5e-6
    assert peak > 1.01 and actual[-1] == pytest.approx(1)
    assert look([256 / 65535 + 4 / exposure_index] * 3) == pytest.approx(400 / 1023, abs=2e-6)


def test_matrices_are_interpolated_in_reciprocal_temperature():
    halfway = 2 / (1 / 9000 + 1 / 11000)
    assert get_colour_matrix(RawHeader(kelvin=halfway))[0, 0] == pytest.approx(
        (1.227895 + 1.250764) / 2
    )
    assert get_colour_matrix(RawHeader(kelvin=3200, nd_filter=1))[2, 1] == pytest.approx(-0.420177)


@pytest.mark.parametrize(("kelvin", "row"), [(1500, 2000), (20000, 11000)])
def test_a_temperature_off_the_table_takes_the_nearest_row(kelvin, row):
    with pytest.warns(lutloom.LutloomWarning, match=f"row for {row} K"):
        actual = get_colour_matrix(RawHeader(kelvin=kelvin))
    assert np.array_equal(actual, get_colour_matrix(RawHeader(kelvin=row)))


@pytest.mark.parametrize(("mode", "node_index"), [(1, -1), (2, -1), (3, 0)])
def test_the_cdl_mode_sets_the_position_of_the_header_cdl(mode, node_index):
    header = RawHeader(cdl=(0.5, 1, 2, 3, 0.1, 0.2, 0.3, 4, 5, 6), cdl_mode=mode)
    node = add_header_cdl(header, lutloom.load("builtin:logc-rec709")).nodes[node_index]
    assert isinstance(node, CDL)
    assert (node.saturation, *node.slope, *node.offset, *node.power) == header.cdl


def test_asking_for_a_missing_cdl_gets_a_warning():
    with pytest.warns(lutloom.LutloomWarning, match="no CDL"):
        assert not add_header_cdl(RawHeader(), lutloom.ProcessList()).nodes


def test_a_header_cdl_for_video_needs_a_look():
    header = RawHeader(cdl_mode=min(VIDEO_CDL_MODES), cdl=(1, 1, 1, 1, 0, 0, 0, 1, 1, 1))
    with pytest.raises(lutloom.InputError, match="for video, so it needs a look"):
        add_header_cdl(header, lutloom.ProcessList())
