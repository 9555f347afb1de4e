# amaranth: UnusedElaboratable=no
"""Tests that the front end's Verilog matches steps 1 to 3 of RDD 31 exactly."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from lutloom.gen.emit.verilog import VerilogCells, to_verilog
from lutloom.gen.raw import RawHeader, get_settings
from lutloom.hw.raw.demosaic import demosaic_frame
from lutloom.hw.raw.front_end import (
    FrontEnd,
    build_frame_markers,
    compute_frame_cycles,
    compute_sensor_rgb,
)
from lutloom.hw.raw.settings import (
    BAYER_ORDERS,
    FRAME_END,
    FRAME_START,
    SENSOR_SPAN,
    FrontEndSettings,
)
from lutloom.sim.raw.stream import PAUSE_FLAG, RawStream, to_queue_entries
from lutloom.sim.run.verilator import unpack_fields
from support.ari import apply_white_balance, pack_alexa


@dataclass
class RawTestFrame:
    """A frame's settings, its input words and its expected sensor RGB."""

    settings: FrontEndSettings
    words: np.ndarray
    rgb: np.ndarray


def make_random_frame(rng, width, height, order=None, factors=None):
    """Return a frame of noise over a random range of codes, with clipped and dead photosites."""
    order = order or rng.choice(BAYER_ORDERS)
    factors = factors or tuple(rng.uniform(0.6, 3, 3))
    low, high = [(0, 4096), (240, 280), (1500, 1600), (0, 1024)][rng.integers(4)]
    codes = rng.integers(low, high, (height, width))
    codes = np.where(rng.random(codes.shape) < 0.1, rng.choice([0, 4095], codes.shape), codes)
    settings = get_settings(RawHeader(size=(width, height), bayer=order, white_balance=factors))
    rgb = demosaic_frame(apply_white_balance(codes, order, factors), BAYER_ORDERS.index(order))
    return RawTestFrame(settings, to_queue_entries(pack_alexa(codes)[: settings.word_count]), rgb)


class FrontEndHarness:
    """Simulates the front end's Verilog at `lane_count` pixels per cycle."""

    def __init__(self, lane_count):
        cells = VerilogCells("front_end")
        verilog = to_verilog(FrontEnd(pixels_per_clock=lane_count, cells=cells), "front_end", cells)
        self.lane_count = lane_count
        self.stream = RawStream(
            verilog, "front_end", 3 * lane_count * SENSOR_SPAN.bits, optimise=False
        )

    def run_frames(self, frames, drain_cycles=800):
        """Send `frames`, and return the pixels and the markers of each frame whose output
        begins.
        """
        parts = [part for f in frames for part in self.stream.send(f.words, f.settings)]
        parts += self.stream.drain(drain_cycles)
        data, markers = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        fields = unpack_fields(data, 3 * self.lane_count, SENSOR_SPAN.bits)
        fields -= (fields >> (SENSOR_SPAN.bits - 1)) << SENSOR_SPAN.bits
        starts = np.flatnonzero(markers & FRAME_START)
        assert not len(markers) or starts[0] == 0
        images = [part.reshape(-1, 3) for part in np.split(fields, starts)]
        return list(zip(images, np.split(markers, starts), strict=True))[1:]

    def assert_frame_equal(self, result, input_frame):
        assert np.array_equal(result[0], input_frame.rgb.reshape(-1, 3))
        assert np.array_equal(result[1], build_frame_markers(input_frame.settings, self.lane_count))

    def assert_frames_exact(self, frames, **keywords):
        for result, input_frame in zip(self.run_frames(frames, **keywords), frames, strict=True):
            self.assert_frame_equal(result, input_frame)


@pytest.fixture(scope="module", params=[1, 2])
def shared_harness(request):
    return FrontEndHarness(request.param)


@pytest.fixture
def harness(shared_harness):
    shared_harness.stream.reset()
    return shared_harness


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def insert_stalls(rng, input_frame, stall_probability):
    """Return `input_frame` with pauses inserted, so that each cycle is a pause with
    `stall_probability`.
    """
    pauses = rng.geometric(1 - stall_probability, len(input_frame.words)) - 1
    indices = np.repeat(np.arange(len(input_frame.words)), pauses)
    garbage = rng.integers(0, PAUSE_FLAG, len(indices), np.uint64) | np.uint64(PAUSE_FLAG)
    return replace(input_frame, words=np.insert(input_frame.words, indices, garbage))


@pytest.mark.slow
@pytest.mark.parametrize("order", BAYER_ORDERS)
def test_frames_of_every_shape_back_to_back(harness, rng, order):
    sizes = [(8, 4), (10, 5), (8, 7), (12, 4), (14, 9), (64, 40), (8, 4), (30, 6)]
    harness.assert_frames_exact([make_random_frame(rng, *size, order) for size in sizes])


@pytest.mark.parametrize("stall_probability", [0.1, 0.5, 0.95])
def test_stalls_and_new_settings_for_each_frame(harness, rng, stall_probability):
    frames = [
        make_random_frame(rng, 2 * rng.integers(4, 20), rng.integers(4, 12)) for _ in range(12)
    ]
    harness.assert_frames_exact(
        [insert_stalls(rng, input_frame, stall_probability) for input_frame in frames]
    )


def test_the_model_equals_the_reference(rng):
    for order in BAYER_ORDERS:
        input_frame = make_random_frame(rng, 14, 7, order)
        assert np.array_equal(
            compute_sensor_rgb(input_frame.words, input_frame.settings), input_frame.rgb
        )


@pytest.mark.parametrize("factors", [(0.7, 1, 1.9), (1.5, 0.9, 1.2), (2, 1, 0.5), (0.8, 0.6, 0.7)])
def test_a_clipped_highlight_is_neutral_when_a_factor_is_below_1(harness, factors):
    settings = get_settings(RawHeader(size=(8, 4), bayer="GRBG", white_balance=factors))
    white = np.full((4, 8, 3), round(256 + 65247 * float(np.float32(min(factors)))))
    words = pack_alexa(np.full((4, 8), 4095))
    assert np.array_equal(compute_sensor_rgb(words, settings), white)
    harness.assert_frames_exact([RawTestFrame(settings, to_queue_entries(words), white)])


def test_a_ramp_through_every_code(harness):
    codes = np.arange(4096).repeat(2)[None, :].repeat(4, axis=0)
    for part, factors in zip(np.hsplit(codes, 2), [(15.5, 1, 3.3), (1.01, 1, 1.7)], strict=True):
        settings = get_settings(RawHeader(size=(4096, 4), bayer="RGGB", white_balance=factors))
        rgb = demosaic_frame(apply_white_balance(part, "RGGB", factors), 0)
        harness.assert_frames_exact(
            [RawTestFrame(settings, to_queue_entries(pack_alexa(part)), rgb)], drain_cycles=17_500
        )


def test_extreme_gains(harness, rng):
    largest = float(np.nextafter(np.float32(16), 0))
    factors = [(largest,) * 3, (1 / 32,) * 3, (largest, 1 / 32, largest), (1 / 32, largest, 1.5)]
    harness.assert_frames_exact([make_random_frame(rng, 32, 16, factors=f) for f in factors * 4])


@pytest.mark.slow
@pytest.mark.parametrize("stall_probability", [0, 0.5])
def test_truncated_frame_does_not_corrupt_the_next(harness, rng, stall_probability):
    for length in range(1, FrontEndSettings(16, 8, 0).word_count):
        truncated, next_frame = make_random_frame(rng, 16, 8), make_random_frame(rng, 12, 5)
        truncated.words = truncated.words[:length]
        *partial_results, result = harness.run_frames(
            [insert_stalls(rng, f, stall_probability) for f in (truncated, next_frame)], 400
        )
        harness.assert_frame_equal(result, next_frame)
        for pixels, markers in partial_results:
            assert np.array_equal(pixels, truncated.rgb.reshape(-1, 3)[: len(pixels)])
            assert not np.any(markers & FRAME_END)


def test_words_outside_a_frame_are_dropped(harness, rng):
    frames = [make_random_frame(rng, 10, 5) for _ in range(8)]
    for extra, input_frame in enumerate(frames):
        garbage = rng.integers(0, 1 << 32, extra * extra, np.uint64)
        input_frame.words = np.concatenate([garbage[:2], input_frame.words, garbage])
    harness.assert_frames_exact(frames)


@pytest.mark.parametrize("size", [(0, 0), (2, 1), (7, 3), (8191, 8191)])
def test_front_end_recovers_from_an_invalid_size(harness, rng, size):
    invalid_frame, next_frame = make_random_frame(rng, 16, 8), make_random_frame(rng, 12, 5)
    invalid_frame.settings = FrontEndSettings(*size, 0)
    harness.assert_frame_equal(harness.run_frames([invalid_frame, next_frame])[-1], next_frame)


def test_reset_in_mid_frame_clears_all_state(harness, rng):
    input_frame = make_random_frame(rng, 32, 16)
    assert harness.run_frames([replace(input_frame, words=input_frame.words[:150])], drain_cycles=1)
    list(harness.stream.send(input_frame.words[150:], input_frame.settings))
    harness.stream.reset()
    harness.assert_frames_exact([make_random_frame(rng, 12, 5)])


@pytest.mark.slow
def test_the_widest_and_the_tallest_frame(harness, rng):
    harness.assert_frames_exact(
        [make_random_frame(rng, 8, 8191), make_random_frame(rng, 6560, 6)], drain_cycles=27_000
    )


def test_frame_period_matches_the_computed_cycle_count(harness, rng):
    input_frame, frame_count = make_random_frame(rng, 96, 20), 6
    repeated = replace(input_frame, words=np.tile(input_frame.words, frame_count))
    list(harness.stream.send(repeated.words, repeated.settings))
    outputs = harness.stream.simulator.run(
        frame_count * compute_frame_cycles(96, 20, harness.lane_count), push=0
    )
    starts = np.flatnonzero(outputs["out_user"] & FRAME_START)
    assert set(np.diff(starts)) == {compute_frame_cycles(96, 20, harness.lane_count)}
    assert 148.5e6 / compute_frame_cycles(3424, 2202, 2) > 30


@pytest.mark.parametrize(
    "keywords", [{"pixels_per_clock": 4}, {"max_width": 6562}, {"packing": "lf"}]
)
def test_parameters_are_checked(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        FrontEnd(**keywords)
