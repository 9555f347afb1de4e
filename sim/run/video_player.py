"""Plays images as video into a simulated box."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...gen.box.build import BoxDesign
from ...gen.ir.ports import create_port
from ...gen.ir.signals import VideoSignal
from ...gen.ir.steps import Floats
from ...hw.box.grab import DE_BIT, VSYNC_BIT, count_sample_bytes
from ...hw.datapath.fixed_point import Ints
from ...live.grab import SamplingGrid
from ..images.codes import read_codes
from .box import UART_FRAME_BITS, SimulatedBox
from .verilator import pack_fields

BLANK_LINES, MIN_BLANK_CYCLES = 4, 8
LINE_TIME_MARGIN = 1.06  # a line lasts this much longer than the UART's bits for one sample
STEP_CYCLES = 1 << 13  # simulated at a time, so that the time goes to Verilator and not to Python
_IMAGE_PORT = create_port("in", "int", 16)


class VideoPlayer:
    """Drives the video input of `box` with the images that `get_image` returns at each frame start.

    `encode` converts an image to codes of `bits` bits. A line is long enough for the UART to send a
    sample. The box has measured the raster when the constructor returns.
    """

    def __init__(
        self,
        box: SimulatedBox,
        bits: int,
        get_image: Callable[[], Floats],
        encode: Callable[[Floats], Ints],
    ) -> None:
        self._box, self._bits, self._get_image, self._encode = box, bits, get_image, encode
        self._image: Floats | None = None
        self._start_frame()
        box.get_video_inputs, box.step_cycles = self._get_inputs, STEP_CYCLES
        first_pixel_cycle = int(np.argmax(self._user == 1 << DE_BIT))
        box.drive_uart(np.ones(len(self._user) + first_pixel_cycle + MIN_BLANK_CYCLES, np.uint8))

    def _start_frame(self) -> None:
        """Go to the first cycle of a frame, and encode the image if it has changed."""
        self._cycle = 0
        if (image := self._get_image()) is self._image:
            return
        self._image, (height, width, _) = image, image.shape
        sample_bits = 2 * count_sample_bytes(self._bits) * UART_FRAME_BITS
        sample_cycles = math.ceil(LINE_TIME_MARGIN * sample_bits * self._box.cycles_per_bit)
        raster = BLANK_LINES + height, max(width + MIN_BLANK_CYCLES, sample_cycles)
        codes, user = np.zeros((*raster, 3), np.int64), np.zeros(raster, np.uint8)
        codes[BLANK_LINES:, :width], user[BLANK_LINES:, :width] = self._encode(image), 1 << DE_BIT
        user[0] = 1 << VSYNC_BIT
        lane_count = self._box.simulator.inputs["in_data"] // (3 * self._bits)
        self._data = pack_fields(np.tile(codes.reshape(-1, 3), lane_count), self._bits)
        self._user = user.ravel()
        self._box.reply_timeout_cycles = 2 * user.size  # a strip may wait for a frame start

    def _get_inputs(self, cycle_count: int) -> dict[str, Any]:
        """Return the box's video inputs for the next `cycle_count` cycles."""
        data, user = [self._data[:0]], [self._user[:0]]
        while cycle_count:
            if self._cycle == len(self._user):
                self._start_frame()
            cycles = slice(self._cycle, self._cycle + cycle_count)
            data.append(self._data[cycles])
            user.append(self._user[cycles])
            self._cycle, cycle_count = self._cycle + len(user[-1]), cycle_count - len(user[-1])
        return {"in_valid": 1, "in_data": np.concatenate(data), "in_user": np.concatenate(user)}


class ImageFile:
    """The image at `path` as full-range R'G'B', reduced as a grab would reduce it. Every simulated
    pixel costs time, and a load has to wait for the end of a frame.

    The constructor raises InputError if the file cannot be read.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._version, self._pixels = self._get_version(), self._read_pixels()

    def _get_version(self) -> object:
        """Return a value that changes whenever the file does."""
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _read_pixels(self) -> Floats:
        codes = read_codes(self._path, _IMAGE_PORT)
        grid = SamplingGrid.from_raster(codes.shape[1], codes.shape[0])
        return _IMAGE_PORT.decode(codes[np.ix_(grid.rows, grid.columns)])

    def get_pixels(self) -> Floats:
        """Return the file's current image, or the last one while the file cannot be read."""
        if (version := self._get_version()) != self._version:
            self._version = version
            with suppress(InputError):  # It may be partly written, and will then change again.
                self._pixels = self._read_pixels()
        return self._pixels


def play_image_file(box: SimulatedBox, design: BoxDesign, image: ImageFile) -> None:
    """Play `image` into `box`, which simulates `design`, in the signal that it was built for."""
    port = design.shape.input
    encoder = VideoSignal.parse(design.contents.signal_names[0] or "rgb").build_encoder(port.bits)
    VideoPlayer(box, port.bits, image.get_pixels, lambda rgb: port.encode(encoder(rgb)))
