"""Simulates each board's top, from its input pins to its output pins."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from amaranth import Module, Signal
from amaranth.lib import wiring

import lutloom
from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.gen.ir.nodes import CDL
from lutloom.hw.video.mode import AxisTiming
from support.monitor import ATTOSECONDS_PER_SECOND, decode_i2c_writes
from support.rig import BAR_COLOURS, BoardRig, find_source_frame_number, generate_test_pattern

LOOK = lutloom.ProcessList([CDL((1.2, 0.9, 1.1), (-0.02, 0.03, 0), (0.8, 1.1, 1.3), 0.7)])
BOARDS_WITH_INPUT = ["ulx3s-85f", "ecpix5-85f"]
# CEA-861's formats 4, 16 and 1: the clock, the timing, and whether the syncs are active low.
STANDARD_TIMINGS = {
    "ulx3s-85f": (74.25, ((1280, 110, 40, 220), (720, 5, 5, 20)), False),
    "ecpix5-85f": (148.5, ((1920, 88, 44, 148), (1080, 4, 5, 36)), False),
    "icebreaker": (25.175, ((640, 16, 96, 48), (480, 10, 2, 33)), True),
}
SMALL_RASTER = (64, 6, 4, 10), (16, 2, 2, 4)
SETTLING_SECONDS = 1.5e-3


def shrink_raster(mode, **changes):
    return replace(
        mode,
        horizontal=AxisTiming(*SMALL_RASTER[0]),
        vertical=AxisTiming(*SMALL_RASTER[1]),
        **changes,
    )


@cache
def get_cached_rig_and_model(board_name):
    board = find_board(board_name)
    design = lutloom.compile(LOOK, in_bits=8, out_bits=8, device=board.device.name)
    rig = BoardRig(lambda cells, _: lutloom.component(design, cells), board, board.find_mode())
    return rig, design.model


def create_rig_and_model(board_name):
    """Return a newly powered-up rig of `board_name` with `LOOK`, and the look's integer model."""
    rig, model = get_cached_rig_and_model(board_name)
    return rig.copy_at_power_up(), model


def assert_shows_input(rig, look, mode, rate_error=0.0):
    """Assert that three consecutive source frames are output, with the input's timing and rate."""
    frames = rig.capture_frames(3, mode)
    frame_numbers = [find_source_frame_number(frame, look) for frame in frames]
    assert None not in frame_numbers and set(np.diff(frame_numbers) % 256) == {1}
    for frame in frames:
        assert (frame.timing, frame.syncs_active_low) == (SMALL_RASTER, rig.mode.syncs_active_low)
        assert frame.pixel_mhz == pytest.approx(mode.pixel_mhz * (1 + rate_error), rel=1e-6)
    assert rig.run(1e-6).get_pin_levels("led").all()


def assert_shows_bars(rig, look):
    """Assert that the output switches to the pattern, from a line at the top of its first frame."""
    trace = rig.run(SETTLING_SECONDS + 0.3e-3)
    signal, width = trace.decode_video(), rig.mode.horizontal.active
    start = np.flatnonzero(np.diff(signal.de.astype(int)) > 0)[-2] + 1
    line = signal.rgb[start : start + width]
    np.testing.assert_array_equal(line, look(BAR_COLOURS).repeat(width // 8, axis=0))
    assert not trace.get_pin_levels("led")[-1]


@pytest.mark.slow
@pytest.mark.parametrize("board_name", STANDARD_TIMINGS)
def test_whole_frames_have_the_standard_timing_and_the_models_pixels(board_name):
    rig, look = create_rig_and_model(board_name)
    pixel_mhz, timing, syncs_active_low = STANDARD_TIMINGS[board_name]
    frame_seconds = sum(timing[0]) * sum(timing[1]) / pixel_mhz / 1e6
    (frame,) = rig.run(frame_seconds * 1.05).decode_frames()
    assert (frame.timing, frame.syncs_active_low) == (timing, syncs_active_low)
    assert frame.pixel_mhz == pytest.approx(pixel_mhz, rel=0.005)
    output_mask = 0xF0 if board_name == "icebreaker" else 0xFF
    expected = look(generate_test_pattern(timing[0][0], timing[1][0])) & output_mask
    np.testing.assert_array_equal(frame.pixels, expected)

    if board_name in BOARDS_WITH_INPUT:
        # A small frame is detected sooner.
        rig.connect_source(shrink_raster(rig.mode), rate_error=-0.001)
        rig.run(SETTLING_SECONDS)
        rig.connect_source(rate_error=-0.001)
        rig.run(frame_seconds * 0.9)
        (frame,) = rig.run(frame_seconds * 1.15).decode_frames()
        assert (frame.timing, frame.syncs_active_low) == (timing, syncs_active_low)
        assert frame.pixel_mhz == pytest.approx(pixel_mhz * 0.999, rel=1e-6)
        assert find_source_frame_number(frame, look) is not None


@pytest.mark.slow
@pytest.mark.parametrize("board_name", BOARDS_WITH_INPUT)
def test_the_input_connects_and_disconnects_without_a_reset(board_name):
    rig, look = create_rig_and_model(board_name)
    mode = shrink_raster(rig.mode)
    for rate_error, syncs_active_low in (0.005, False), (-0.006, True):
        rig.connect_source(replace(mode, syncs_active_low=syncs_active_low), rate_error)
        rig.run(SETTLING_SECONDS)
        assert_shows_input(rig, look, mode, rate_error)
        rig.disconnect_source()
        assert_shows_bars(rig, look)


@pytest.mark.slow
@pytest.mark.parametrize("board_name", BOARDS_WITH_INPUT)
def test_the_top_recovers_from_dropouts_too_short_to_count_as_signal_loss(board_name):
    rig, look = create_rig_and_model(board_name)
    mode = shrink_raster(rig.mode)
    rig.connect_source(mode)
    rig.run(SETTLING_SECONDS)
    for step_count in 20, 150, 3000:
        rig.run_steps(step_count, source_clocked=0)
        rig.set_inputs(source_clocked=1)
        rig.run(SETTLING_SECONDS)
        assert_shows_input(rig, look, mode)


@pytest.mark.slow
@pytest.mark.parametrize("board_name", STANDARD_TIMINGS)
def test_the_steady_pll_is_reset_after_a_break_in_the_oscillator(board_name):
    rig, _ = create_rig_and_model(board_name)
    for step_count in 300, 30_000:
        rig.run(1e-3)
        rig.run_steps(step_count, oscillator_stopped=1)
        rig.set_inputs(oscillator_stopped=0)
        rig.run(0.4e-3)
        signal = rig.run(0.15e-3).decode_video()
        line_times = signal.time[1:][np.diff(signal.hsync.astype(int)) > 0]
        assert np.diff(line_times)[-1] / ATTOSECONDS_PER_SECOND == pytest.approx(
            rig.mode.horizontal.total / STANDARD_TIMINGS[board_name][0] / 1e6, rel=0.005
        )


@pytest.mark.slow
@pytest.mark.parametrize("rate_error", [-0.5, -0.012, 0.012, 1.0])
def test_an_input_at_another_rate_gives_the_pattern(rate_error):
    rig, look = create_rig_and_model("ulx3s-85f")
    rig.connect_source(shrink_raster(rig.mode), rate_error)
    assert_shows_bars(rig, look)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [0.01, 0.5, 0.99, 3.3])
def test_the_serialiser_works_at_any_phase_of_its_clock(skew):
    rig, look = create_rig_and_model("ulx3s-85f")
    rig.connect_source(
        shrink_raster(rig.mode), skew=round(skew * ATTOSECONDS_PER_SECOND / 371.25e6)
    )
    rig.run(SETTLING_SECONDS)
    assert_shows_input(rig, look, shrink_raster(rig.mode))


def press_button(rig, mode):
    """Bounce the button, hold it for two frames and release it. Return the frames output
    meanwhile.
    """
    rig.run_steps(400, pressed=np.arange(400) // 50 % 2)
    rig.set_inputs(pressed=1)
    frames = rig.capture_frames(2, mode)
    rig.set_inputs(pressed=0)
    return frames + rig.capture_frames(1, mode)


@pytest.mark.slow
@pytest.mark.parametrize("board_name", BOARDS_WITH_INPUT)
def test_the_button_splits_bypasses_and_restores(board_name):
    rig, look = create_rig_and_model(board_name)
    mode = shrink_raster(rig.mode)
    rig.connect_source(mode)
    rig.run(SETTLING_SECONDS)

    def apply_split_screen(image):
        return np.where(np.arange(image.shape[1])[:, None] < 32, image, look(image))

    for view in apply_split_screen, np.asarray, look:
        assert all(
            find_source_frame_number(frame, view) is not None
            for frame in press_button(rig, mode)[1:]
        )


@pytest.mark.slow
def test_the_icebreakers_button_splits_its_pattern():
    rig, look = create_rig_and_model("icebreaker")
    rig.run(1e-3)
    rig.set_inputs(pressed=1)
    frame, image = rig.capture_frames(1)[-1], generate_test_pattern(640, 480)
    np.testing.assert_array_equal(frame.pixels[:, :320], image[:, :320] & 0xF0)
    np.testing.assert_array_equal(frame.pixels[:, 320:], look(image[:, 320:]) & 0xF0)


class ProbeProcessor(wiring.Component):
    """A 10-bit processor that outputs its padding bits, and a divided clock on its UART."""

    latency = 1

    def __init__(self):
        ports = {"valid": 1, "data": 30, "user": 3}
        members = {f"in_{name}": wiring.In(width) for name, width in ports.items()}
        members |= {f"out_{name}": wiring.Out(width) for name, width in ports.items()}
        super().__init__(members | {"uart_rx": wiring.In(1), "uart_tx": wiring.Out(1)})

    def elaborate(self, platform):
        m, count = Module(), Signal(10)
        m.d.sync += [
            self.out_valid.eq(self.in_valid),
            self.out_user.eq(self.in_user),
            count.eq(count + 1),
            self.uart_tx.eq(count[-1] & self.uart_rx),
        ]
        for channel in range(3):
            code = self.in_data.word_select(channel, 10)
            m.d.sync += self.out_data.word_select(channel, 10).eq(code.rotate_right(2))
        return m

    @staticmethod
    def model(codes):
        return (codes & 0xC0) | (codes >> 2)


@pytest.fixture
def probe_rig():
    """An ECPIX-5 with a small raster, which shortens every delay that is counted in frames."""
    board, clock_rates_mhz = find_board("ecpix5-85f"), []

    def create_processor(cells, clock_mhz):
        clock_rates_mhz.append(clock_mhz)
        return ProbeProcessor()

    rig = BoardRig(
        create_processor,
        board,
        shrink_raster(board.find_mode()),
        VideoIoConfig(input_edge="falling"),
    )
    rig.set_inputs(source_falling=1)
    return rig, clock_rates_mhz[0]


@pytest.mark.slow
def test_the_processor_clock_and_uart_are_unaffected_by_the_input(probe_rig):
    rig, clock_mhz = probe_rig
    rig.run(0.1e-3)
    times, levels = [], []
    for change_input in rig.connect_source, rig.disconnect_source, rig.connect_source:
        change_input()
        trace = rig.run(1e-3)
        times.append(trace.time)
        levels.append(trace.get_pin_levels("uart_tx"))
    edges = np.concatenate(times)[1:][np.diff(np.concatenate(levels))]
    assert len(edges) > 800
    np.testing.assert_allclose(
        np.diff(edges) / ATTOSECONDS_PER_SECOND, 512 / clock_mhz / 1e6, rtol=1e-6
    )
    assert_shows_input(rig, ProbeProcessor.model, rig.mode)
    rig.set_inputs(uart_rx=0)
    assert not rig.run(20e-6).get_pin_levels("uart_tx")[10:].any()


@pytest.mark.slow
def test_a_clock_without_active_video_gives_the_pattern(probe_rig):
    rig, _ = probe_rig
    for has_active_video in 0, 1, 0:
        rig.connect_source(source_framed=has_active_video)
        rig.run(1e-3)
        (frame, *_) = rig.capture_frames(1)
        if has_active_video:
            assert find_source_frame_number(frame, ProbeProcessor.model) is not None
        else:
            np.testing.assert_array_equal(
                frame.pixels, ProbeProcessor.model(generate_test_pattern(64, 16))
            )


@pytest.mark.slow
def test_the_it6613_is_reconfigured_for_each_new_clock(probe_rig):
    rig, _ = probe_rig
    for change_input in rig.disconnect_source, rig.connect_source:
        change_input()
        trace = rig.run(9e-3)
        writes = decode_i2c_writes(
            trace.time, trace.get_pin_levels("scl"), trace.get_pin_levels("sda")
        )
        assert all(acknowledged and octets[0] == 0x98 for _, octets, acknowledged in writes)
        register_writes = [octets[1:] for _, octets, _ in writes]
        # The vendor's order: reset, DVI, the PLLs for over 80 MHz with the drivers held, drive.
        expected_order = [(4, 0x3D), (0xC0, 0), (4, 0x15), (0x61, 0x10), (0x62, 0x88), (0x63, 0x10)]
        expected_order += [(0x64, 0x84), (0x61, 0), (0xC1, 0)]
        assert [
            register_write for register_write in register_writes if register_write in expected_order
        ] == expected_order
        reset_times = trace.time[~trace.get_pin_levels("chip_reset_n")] / ATTOSECONDS_PER_SECOND
        assert np.ptp(reset_times) >= 1e-3 and writes[0][0] - reset_times[-1] >= 0.99e-3
