import numpy as np
import pytest
from skimage import data

import lutloom
from lutloom.hw.datapath.fabric import Fabric
from lutloom.hw.raw.compand import LEVEL_SPAN, compand_values, expand_levels
from lutloom.hw.raw.demosaic import demosaic_frame
from lutloom.hw.raw.front_end import FrontEndDatapath
from lutloom.hw.raw.settings import BAYER_ORDERS, SENSOR_SPAN
from support.ari import measure_demosaic_psnr, sample_bayer, simulate_lens

every_order = pytest.mark.parametrize("order", BAYER_ORDERS)


def run_bayer_round_trip(rgb, order="GRBG"):
    """Return `rgb` after sampling it with the Bayer `order` and demosaicing it."""
    return demosaic_frame(sample_bayer(np.asarray(rgb, int), order), BAYER_ORDERS.index(order))


def measure_max_chroma(sites):
    """Return the largest spread between channels after demosaicing `sites`, in 8-bit codes of the
    Rec.709 rendering.
    """
    header = lutloom.RawHeader(kelvin=5600, exposure_index=800)
    look = lutloom.log_c(header) + lutloom.load("builtin:logc-rec709")
    return 255 * np.ptp(look(demosaic_frame(sites, 1) / 65535).clip(0, 1), axis=-1).max()


@pytest.mark.parametrize("white", [1820, 16000, 65279])
def test_mean_psnr_on_photographs(white):
    photos = data.astronaut(), data.chelsea(), data.coffee()
    assert (
        np.mean([measure_demosaic_psnr(demosaic_frame, photo, white) for photo in photos]) >= 36.3
    )


def test_companding_is_lossless():
    values = np.arange(SENSOR_SPAN.low, SENSOR_SPAN.high + 1)
    assert np.array_equal(expand_levels(compand_values(values)), values)
    assert compand_values(values)[[0, -1]].tolist() == [LEVEL_SPAN.low, LEVEL_SPAN.high]
    assert LEVEL_SPAN.low >= 0 and LEVEL_SPAN.bits == SENSOR_SPAN.bits


@pytest.mark.parametrize("seed", range(6))
def test_edge_of_a_neutral_highlight_has_low_chroma(seed):
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:256, :256] / 4
    inside = np.hypot(x - rng.uniform(31, 33), y - rng.uniform(31, 33)) < rng.uniform(8, 26)
    assert measure_max_chroma(simulate_lens(np.where(inside, 1024 >> seed, 0.25))) <= 80


def test_speculars_have_low_chroma_at_every_position():
    y, x = np.mgrid[:376, :360] / 4  # eight complete speculars along each axis
    inside = np.hypot(x % 11.3 - 6, y % 11.7 - 6) < 0.9
    assert measure_max_chroma(simulate_lens(np.where(inside, 64, 0.5))) <= 40


def test_noise_around_black_keeps_its_mean():
    sites = np.rint(np.random.default_rng(0).normal(256, 12, (128, 128))).astype(int)
    rgb = demosaic_frame(sites, 1)
    assert np.abs(rgb.mean(axis=(0, 1)) - 256).max() < 0.75
    assert 0.45 < np.mean(rgb < 256) < 0.5


@every_order
@pytest.mark.parametrize("colour", [(3000, 200, 65535), (SENSOR_SPAN.low, 256, 257), (65535,) * 3])
def test_a_flat_colour_is_exact_up_to_the_borders(order, colour):
    rgb = np.full((37, 10, 3), colour)
    assert np.array_equal(run_bayer_round_trip(rgb, order), rgb)


@every_order
@pytest.mark.parametrize("axis", [0, 1])
def test_grey_stripes_get_no_colour_fringes(order, axis):
    levels = np.random.default_rng(0).choice([5000, 20000, 60000], 40)
    rgb = np.broadcast_to(np.expand_dims(levels, 1 - axis)[..., None], (40, 40, 3))
    result = run_bayer_round_trip(rgb, order)
    assert np.mean(result == rgb) > 0.9
    assert np.mean(np.ptp(result, axis=2) == 0) > 0.8


@every_order
def test_photosites_are_preserved_and_result_is_mirror_symmetric(order):
    sites = np.random.default_rng(1).integers(SENSOR_SPAN.low, SENSOR_SPAN.high + 1, (70, 12))
    bayer = BAYER_ORDERS.index(order)
    rgb = demosaic_frame(sites, bayer)
    assert np.array_equal(sample_bayer(rgb, order), sites)
    assert SENSOR_SPAN.low <= rgb.min() <= rgb.max() <= SENSOR_SPAN.high
    assert np.array_equal(demosaic_frame(sites[:, ::-1], bayer ^ 1), rgb[:, ::-1])
    assert np.array_equal(demosaic_frame(sites[::-1], bayer ^ 2), rgb[::-1])


def test_a_highlight_leaves_no_black_specks():
    rgb = np.full((32, 32, 3), 1256)
    rgb[np.hypot(*np.ogrid[-16:16, -16:16]) < 6] = 65535
    assert run_bayer_round_trip(rgb).min() >= 756


def test_demosaic_needs_at_most_eight_line_buffers():
    fabric = Fabric(bram_shapes=((1024, 1),))  # a block for each bit of a pair
    bits = FrontEndDatapath.build(2000, fabric).resources.brams
    assert 0 < bits <= 8 * 2 * SENSOR_SPAN.bits
