import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lutloom.gen.ir.ports import create_port
from lutloom.sim.measure.accuracy import ErrorStatistics, add_pixels, sample_errors, to_ranks

PORT = create_port("in", "int", 10)


@given(st.integers(0, 1 << 30), st.integers(2, 3000), st.sampled_from([1e-4, 0.3, 500]))
def test_partial_statistics_add_up_to_those_of_the_whole(seed, count, scale):
    rng = np.random.default_rng(seed)
    codes, errors = rng.integers(0, 1024, (count, 3)), rng.normal(0, scale, (count, 3))
    first, second = ErrorStatistics(), ErrorStatistics()
    add_pixels(first, PORT, codes[: count // 2], errors[: count // 2], is_uniform=True)
    add_pixels(second, PORT, codes[count // 2 :], errors[count // 2 :], is_uniform=True)
    statistics, pixel_errors = first + second, np.abs(errors).max(axis=1)

    assert (statistics.pixel_count, statistics.max_error) == (count, pixel_errors.max())
    assert statistics.worst_pixel == tuple(codes[pixel_errors.argmax()])
    assert statistics.mean_error == pytest.approx(pixel_errors.mean())
    assert statistics.bias == pytest.approx(errors.mean(axis=0))
    exact = np.percentile(pixel_errors, 90, method="inverted_cdf")
    assert exact <= statistics.estimate_percentile(90) <= exact * 1.002
    band = codes[:, 1] // 4 == codes[0, 1] // 4
    assert statistics.band_max_errors[1, codes[0, 1] // 4] == errors[band, 1].max()
    assert statistics.band_min_errors[1, codes[0, 1] // 4] == errors[band, 1].min()


def test_the_search_finds_the_worst_pixel_without_skewing_the_mean():
    def compute_errors(codes):
        distance = np.abs(codes - [700, 40, 333]).sum(axis=1, keepdims=True)
        return np.broadcast_to(1 / (1 + distance), codes.shape)

    statistics = sample_errors(PORT, compute_errors, 100_001, seed=1)
    assert (statistics.pixel_count, statistics.uniform_pixel_count) == (100_001, 50_001)
    assert statistics.worst_pixel == pytest.approx((700, 40, 333), abs=1)
    assert statistics.mean_error < 0.002


def test_one_pixel_without_error():
    statistics = sample_errors(PORT, lambda codes: np.zeros(codes.shape), 1, seed=0)
    assert (statistics.pixel_count, statistics.max_error, statistics.estimate_percentile(99.9)) == (
        1,
        0,
        0,
    )


def test_half_float_ranks_round_trip():
    half, ranks = create_port("in", "half", None), np.arange(-0x7BFF, 0x7C00)
    assert np.array_equal(to_ranks(half, half.encode_ranks(ranks)), ranks)
