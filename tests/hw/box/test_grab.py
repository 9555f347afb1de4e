"""Tests the frame grab, from the video ports of the box's Verilog to `Box.grab`."""

from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.hw.box.serial import PacketCommand
from lutloom.hw.video.mode import INTERLACED_MODES, MODES
from lutloom.live.grab import SamplingGrid, plan_grab
from lutloom.live.packets import LinkRequest
from lutloom.sim.run.box import FAST_UART_CONTROL, SimulatedBox
from lutloom.sim.run.verilator import pack_fields

pytestmark = pytest.mark.xdist_group("box")

BITS = 10
LOOK = lutloom.ProcessList([lutloom.Exponent(2)])


@pytest.fixture(scope="module")
def design():
    return lutloom.compile_box(shape="curve", in_bits=BITS, out_bits=8)


@pytest.fixture(scope="module")
def shared_box(design):
    return SimulatedBox(design)


@pytest.fixture
def box(shared_box):
    """Return the shared box after a reset, with no video."""
    shared_box.get_video_inputs = lambda _: {"in_valid": 0, "in_user": 0}
    shared_box.simulator.run(8, rst=1, in_valid=0, in_user=0)
    shared_box.read(1 << 20)
    return shared_box


def make_image(width, height, seed=0):
    return np.random.default_rng(seed).integers(0, 1 << BITS, (height, width, 3))


class Camera:
    """Sends `images` in turn, each with blanking. Every `stall_period`-th cycle is invalid, and has
    random data. `cycle_count` counts the cycles sent.
    """

    def __init__(self, box, *images, line_words=400, blank_lines=3, stall_period=0):
        frames = [self.encode_frame(image, line_words, blank_lines) for image in images]
        self.data, self.user = np.hstack(frames)
        self.valid = np.ones(len(self.data), bool)
        if stall_period:
            stalls = np.arange(1, len(self.data), stall_period - 1)
            self.data = np.insert(self.data, stalls, 0x2AAAAAAA)
            self.user = np.insert(self.user, stalls, self.user[stalls - 1])
            self.valid = np.insert(self.valid, stalls, False)
        self.cycle_count = 0
        box.get_video_inputs, box.step_cycles = self.get_inputs, 2000
        box.reply_timeout_cycles = 2 * len(self.data)
        box.drive_uart(np.ones(len(self.data) + 100, np.uint8))

    @staticmethod
    def encode_frame(image, line_words, blank_lines):
        height, width, _ = image.shape
        frame = np.zeros((2, blank_lines + height, line_words), np.uint32)
        frame[0, blank_lines:, :width] = pack_fields(image.reshape(-1, 3), BITS).reshape(-1, width)
        frame[1, blank_lines:, :width] = 1
        frame[1, 0, :2] |= 4
        return frame.reshape(2, -1)

    def get_inputs(self, cycle_count):
        index = np.arange(self.cycle_count, self.cycle_count + cycle_count) % len(self.data)
        self.cycle_count += cycle_count
        return {
            "in_valid": self.valid[index],
            "in_data": self.data[index],
            "in_user": self.user[index],
        }


@pytest.fixture
def small_grabs(monkeypatch):
    """Reduce frames to 24x9, which is quick to simulate."""
    monkeypatch.setattr("lutloom.live.grab.MIN_GRAB_WIDTH", 24)
    monkeypatch.setattr("lutloom.live.grab.MIN_GRAB_HEIGHT", 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "timing", "rows", "columns"),
    [
        ((192, 72), {}, np.s_[3::8], np.s_[3::8]),
        ((96, 36), {"stall_period": 7, "line_words": 1500}, np.s_[1::4], np.s_[1::4]),
        ((24, 9), {"line_words": 9000}, np.s_[:], np.s_[:]),  # adjacent pixels fill the FIFO
        ((48, 18), {"blank_lines": 0}, np.s_[::2], np.s_[::2]),  # vsync is on the first pixel
        ((5, 1), {}, np.s_[:], np.s_[:]),
    ],
)
def test_a_grab_has_the_codes_of_a_regular_grid(box, small_grabs, size, timing, rows, columns):
    image = make_image(*size)
    Camera(box, image, image, **timing)
    frame = box.connect(retries=0).grab()
    np.testing.assert_array_equal(frame.codes, image[rows, columns])
    assert (frame.bits, frame.signal) == (BITS, "rgb-full")


@pytest.mark.slow
def test_each_strip_comes_from_one_frame(box, small_grabs):
    Camera(box, *(np.full((27, 72, 3), level) for level in range(5)))
    levels = box.connect().grab().codes[..., 0]
    assert (levels == levels[0]).all()
    assert set(np.diff(levels[0]) % 5) == {0, 1}


@pytest.mark.slow
def test_a_load_interrupts_a_grab_at_once_and_the_grab_resumes(box, small_grabs):
    image = make_image(48, 18)
    Camera(box, image)
    host = box.connect(retries=0)  # so no reply may be dropped
    grab, rng = host.start_grab(), np.random.default_rng(0)
    for step_index in range(1000):
        if frame := grab.advance(blocking=True):
            break
        box.drive_uart(np.ones(rng.integers(1, 9000), np.uint8))
        if step_index % 4 == 3:
            host.load(lutloom.ProcessList([lutloom.CDL([1 - step_index / 100, 1, 1])]))
    assert step_index > 8
    np.testing.assert_array_equal(frame.codes, image[::2, ::2])


@pytest.mark.slow
def test_a_request_is_answered_at_every_phase_of_a_grab(box):
    Camera(box, make_image(6, 2), line_words=900, blank_lines=1)
    link = box.connect(retries=0)._link
    for delay_cycles in range(0, 6000, 29):
        link.send_batch([LinkRequest(PacketCommand.GRAB, 0, 0xFFFF, 2)], is_padded=False)
        box.drive_uart(np.ones(1 + delay_cycles, np.uint8))
        assert link.read(0, 2) == b'{"'


@pytest.mark.slow
def test_the_box_falls_silent_after_the_last_strip(box, small_grabs):
    Camera(box, make_image(6, 2), line_words=900, blank_lines=1)
    link = box.connect()._link
    link.send_batch([LinkRequest(PacketCommand.GRAB, 1, 0xFFFF, 2)], is_padded=False)
    box.drive_uart(np.ones(50_000, np.uint8))
    assert [len(reply.data) for reply in link.receive_replies(False)] == [0, 16, 16, 8]


@pytest.mark.slow
def test_a_damaged_strip_and_an_overflow_are_repaired(box, small_grabs, monkeypatch):
    image, read, rng = make_image(48, 18), box.read, np.random.default_rng(0)
    Camera(box, image)
    host = box.connect()
    monkeypatch.setattr("lutloom.live.grab.choose_strip_columns", lambda *_: 12)
    monkeypatch.setattr(box, "read", lambda size: read(size)[int(rng.random() < 0.1) :])
    np.testing.assert_array_equal(host.grab().codes, image[::2, ::2])


@pytest.mark.slow
@pytest.mark.parametrize("other_size", [(24, 12), (30, 9)])
def test_a_changing_raster_is_reported(box, small_grabs, other_size):
    Camera(box, *[make_image(24, 9)] * 3, *[make_image(*other_size)] * 4)
    with pytest.raises(lutloom.LinkError, match="raster keeps changing"):
        box.connect().grab()


@pytest.mark.slow
def test_a_grab_starts_again_after_one_change_of_raster(box, small_grabs):
    Camera(box, make_image(24, 9))
    grab, image = box.connect().start_grab(), make_image(48, 20, seed=1)
    while grab.done_fraction < 0.5:
        grab.advance(blocking=True)
    Camera(box, image)
    while not (frame := grab.advance(blocking=True)):
        pass
    np.testing.assert_array_equal(frame.codes, image[::2, ::2])


@pytest.mark.slow
def test_missing_video_and_a_slow_link_are_reported(box):
    with pytest.raises(lutloom.LinkError, match="no input to grab: it receives no frames"):
        box.connect().grab()
    Camera(box, make_image(40, 100), line_words=50)
    with pytest.raises(lutloom.LinkError, match=r"too slow.*higher .baud"):
        box.connect().grab()


@pytest.mark.slow
def test_a_box_without_a_grabber_is_reported(design):
    box = SimulatedBox(design, replace(FAST_UART_CONTROL, frame_bit=0), optimise=False)
    with pytest.raises(lutloom.LinkError, match="cannot grab frames"):
        box.connect().grab()


@pytest.mark.parametrize("mode", [*MODES.values(), *INTERLACED_MODES], ids=lambda mode: mode.name)
@pytest.mark.parametrize("sample_bytes", [3, 4, 5])
def test_every_mode_needs_frames_for_less_than_two_seconds(mode, sample_bytes):
    """The raster is what a box measures on a clock 2% above the pixel clock, at 3 Mbaud."""

    class Raster:
        line_cycles = round(1.02 * mode.horizontal.total)
        frame_cycles = round(1.02 * mode.frame_cycles)
        character_cycles = np.ceil(1.02 * mode.pixel_mhz * 10 / 3) + 2

    grid = SamplingGrid.from_raster(
        mode.horizontal.active, mode.vertical.active, field_count=1 + mode.interlaced
    )
    grid, strip_columns = plan_grab(Raster, grid, sample_bytes)
    assert len(grid.columns) >= 240 and len(grid.rows) >= 135
    strip_count = np.ceil(len(grid.columns) / strip_columns)
    assert (strip_count + 1) * mode.frame_seconds < 1.9
