"""Sends a reduced frame of the box's input over the UART, with no frame buffer.

The link carries only a few samples in the time between two sampled lines. Each frame therefore
contributes one vertical strip of the reduced image, through a small FIFO.
"""

import math
from typing import Any

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In

from ..core.core import delay_signal
from ..datapath.cells import MemoryWritePort, add_generic_memory
from ..datapath.fabric import Fabric, Resources
from ..datapath.fixed_point import ceil_div
from ..video.timers import add_register, detect_rising_edge
from .peripheral import Transfer
from .serial import PacketCommand, UartPort

DE_BIT, VSYNC_BIT = 0, 2  # of `in_user`
_REQUIRED_LUTS = 2000  # about 500 for the grabber, and the rest for a board's own logic
RASTER_OFFSET = 4032  # of `RASTER_STATUS`, in the window
RASTER_STATUS = data.StructLayout(
    {
        "width": 16,  # in words, each of `pixels_per_word` pixels
        "lines": 16,
        "line_cycles": 16,
        "frame_cycles": 32,  # 0 without video
        "character_cycles": 32,  # the time to send one character of a reply
        "pixels_per_word": 8,
    }
)
# A pixel or line is sampled whenever an accumulator of this width, which starts at half of its
# range, overflows. It advances by a `rate` from 1 to `RATE_SCALE`.
RATE_BITS = 8
RATE_SCALE = 1 << RATE_BITS
MAX_STRIP_COLUMNS = 31
FIFO_DEPTH = 32
FIFO_LIMIT = 28  # a grab stops at this level; the other entries take the samples still in flight
_POSITION_BITS = 13
_LINE_CYCLE_BITS, _FRAME_CYCLE_BITS = 15, 24
_CHARACTER_BITS, _CHARACTER_GAP_CYCLES = 10, 2
_PIXEL_DELAY_CYCLES = 5  # from the input to the FIFO


def count_sample_bytes(channel_bits: int) -> int:
    """Return the number of bytes in a sample that has three channels of `channel_bits`."""
    return ceil_div(3 * channel_bits, 8)


def has_grabber_capacity(fabric: Fabric, used_resources: Resources) -> bool:
    """Return whether `fabric` can hold a grabber beside a box that takes `used_resources`."""
    required = Resources(luts=used_resources.luts + _REQUIRED_LUTS)
    return fabric.has_lut_ram and not fabric.find_overflows(required)


class FrameGrabber(wiring.Component):
    """Measures the raster of its input, and answers the GRAB command of `link`.

    Create it before `link` is elaborated. `pixel` is the first of the `pixels_per_word` pixels in a
    word, and has `pixel_bits` bits.

    Members
    -------
    valid, pixel
        The video. A valid word is a pixel if `de` is high.
    de, vsync
        They are sampled on every cycle, whether valid or not. `de` is high throughout a line, and
        low for at least four cycles after it. A frame starts when `vsync` rises.
    """

    valid: Signal
    pixel: Signal
    de: Signal
    vsync: Signal

    def __init__(self, link: UartPort, pixel_bits: int, pixels_per_word: int = 1) -> None:
        self._port = link.add_peripheral({PacketCommand.GRAB: Transfer.NONE}, RASTER_OFFSET)
        self._stream, self._pixels_per_word = link.add_stream(), pixels_per_word
        self._character_cycles = (
            math.ceil(_CHARACTER_BITS * link.cycles_per_bit) + _CHARACTER_GAP_CYCLES
        )
        super().__init__({"valid": In(1), "pixel": In(pixel_bits), "de": In(1), "vsync": In(1)})

    def connect_input(self, m: Module, box: Any) -> None:
        """Add this grabber to `m`, and connect it to the input ports of `box`."""
        m.submodules.grabber = self
        m.d.comb += [
            self.valid.eq(box.in_valid),
            self.pixel.eq(box.in_data[: len(self.pixel)]),
            self.de.eq(box.in_user[DE_BIT]),
            self.vsync.eq(box.in_user[VSYNC_BIT]),
        ]

    def elaborate(self, platform: object) -> Module:
        m, port = Module(), self._port
        # These are a cycle apart, so that one word may start a frame and a line, and be a pixel.
        frame_start = detect_rising_edge(m, self.vsync, "frame_start")
        line_start = add_register(m, detect_rising_edge(m, self.de, "de_rises"), "line_start")
        is_pixel = delay_signal(m, self.valid & self.de, 3, "is_pixel")
        width_changed = self._measure_raster(m, frame_start, line_start, is_pixel)

        # The header holds the request's fields until the next packet, which cancels the grab.
        strip_columns = port.table[: MAX_STRIP_COLUMNS.bit_length()]
        x_rate, y_rate = port.count[RATE_BITS:], port.count[:RATE_BITS]
        is_sample = _build_decimator(m, line_start, is_pixel, x_rate, "column")
        is_sampled_line = _build_decimator(m, frame_start, line_start, y_rate, "row", hold=True)

        # These counters hold one less than the number of samples, so their sign bits end them.
        strip_start, skip_count = (
            Signal(range(-1, 1 << _POSITION_BITS), name=name, reset_less=True)
            for name in ("strip_start", "skip_count")
        )
        take_count = Signal(range(-1, MAX_STRIP_COLUMNS), reset_less=True)
        last_take_index = add_register(m, strip_columns - 1, "last_take_index")
        with m.If(line_start):
            m.d.sync += [skip_count.eq(strip_start), take_count.eq(last_take_index)]
        with m.Elif(is_sample & ~skip_count[-1]):
            m.d.sync += skip_count.eq(skip_count - 1)
        with m.Elif(is_sample & ~take_count[-1]):
            m.d.sync += take_count.eq(take_count - 1)

        armed, capturing, push, has_sample, parity = (
            Signal(name=name) for name in ("armed", "capturing", "push", "has_sample", "parity")
        )
        in_strip = skip_count[-1] & ~take_count[-1]
        m.d.comb += port.ready.eq(1)
        m.d.sync += push.eq(capturing & is_sampled_line & is_sample & in_strip)
        with m.If(~capturing):
            m.d.sync += strip_start.eq(port.address[:_POSITION_BITS] - 1)
        with m.Elif(frame_start):
            m.d.sync += strip_start.eq(strip_start + strip_columns)
        with m.If(push):
            m.d.sync += has_sample.eq(1)
        with m.If(frame_start):  # A frame with no sample in its strip ends the grab.
            m.d.sync += [armed.eq(0), capturing.eq(armed | (capturing & has_sample))]
            m.d.sync += [has_sample.eq(0), parity.eq(~parity)]
        with m.If(port.start):
            m.d.sync += armed.eq(1)

        pixel = delay_signal(m, self.pixel, _PIXEL_DELAY_CYCLES, "pixel")
        is_full = self._build_sender(m, push, pixel, parity, capturing)
        with m.If(self._stream.cancel | is_full | width_changed):
            m.d.sync += capturing.eq(0)
        with m.If(self._stream.cancel):
            m.d.sync += [armed.eq(0), push.eq(0)]
        return m

    def _measure_raster(
        self, m: Module, frame_start: Value, line_start: Value, is_pixel: Value
    ) -> Value:
        """Drive the status in the window. Return a pulse for each change of the line's width."""
        column_count, line_count, width, lines = (
            Signal(_POSITION_BITS, name=name)
            for name in ("column_count", "line_count", "width", "lines")
        )
        line_timer = _build_saturating_timer(m, line_start, _LINE_CYCLE_BITS, "line_timer")
        frame_timer = _build_saturating_timer(m, frame_start, _FRAME_CYCLE_BITS, "frame_timer")
        line_cycles, frame_cycles = Signal.like(line_timer), Signal(_FRAME_CYCLE_BITS)
        has_line = Signal()  # whether this frame has had a line
        m.d.sync += [
            column_count.eq(Mux(line_start, 0, column_count + is_pixel)),
            line_count.eq(Mux(frame_start, 0, line_count + line_start)),
            has_line.eq(line_start | (has_line & ~frame_start)),
        ]
        with m.If(line_start):
            m.d.sync += width.eq(column_count)
        with m.If(line_start & has_line):
            m.d.sync += line_cycles.eq(line_timer)
        with m.If(frame_start):
            m.d.sync += [lines.eq(line_count), frame_cycles.eq(frame_timer)]
        with m.If(frame_timer[-1]):
            m.d.sync += frame_cycles.eq(0)
        fields = {
            "width": width,
            "lines": lines,
            "line_cycles": line_cycles,
            "frame_cycles": frame_cycles,
            "character_cycles": self._character_cycles,
            "pixels_per_word": self._pixels_per_word,
        }
        status: Any = Signal(RASTER_STATUS)
        m.d.comb += [status[name].eq(value) for name, value in fields.items()]
        m.d.comb += self._port.status.eq(status)
        return add_register(m, width != add_register(m, width, "last_width"), "width_changed")

    def _build_sender(
        self, m: Module, push: Value, pixel: Value, parity: Value, capturing: Value
    ) -> Value:
        """Queue `pixel` on each `push`, and send each frame's samples as one reply of the stream.

        `parity` alternates between frames. Return whether the FIFO has reached `FIFO_LIMIT`.
        """
        stream, address_bits = self._stream, (FIFO_DEPTH - 1).bit_length()
        write_index, read_index, level = (
            Signal(address_bits, name=name) for name in ("write_index", "read_index", "level")
        )
        (head,) = add_generic_memory(
            m,
            "fifo",
            np.zeros((FIFO_DEPTH, len(pixel) + 1), np.uint8),
            [read_index],
            MemoryWritePort(write_index, Cat(parity, pixel), push),
            style="distributed",
        )
        m.d.sync += [write_index.eq(write_index + push), level.eq(write_index - read_index)]
        byte_count = count_sample_bytes(len(pixel) // 3)
        sample = Cat(head[1:], Const(0, 8 * byte_count - len(pixel)))
        byte_index = Signal(range(byte_count))
        m.d.sync += stream.byte.eq(sample.word_select(byte_index, 8))

        in_reply, reply_parity = Signal(), Signal()
        has_head = add_register(m, level.any(), "has_head")
        # Delayed, so that `has_head` already shows the strip's last sample.
        strip_ended = delay_signal(m, ~capturing | (parity != reply_parity), 5, "strip_ended")
        settled = Signal(3, name="settled")  # The flags follow `read_index` within three cycles.
        m.d.sync += settled.eq(Cat(1, settled))
        with m.If(stream.take):
            m.d.sync += [stream.valid.eq(0), settled.eq(0), in_reply.eq(~stream.end)]
            with m.If(~stream.end):
                m.d.sync += byte_index.eq(byte_index + 1)
                with m.If(byte_index == byte_count - 1):
                    m.d.sync += [byte_index.eq(0), read_index.eq(read_index + 1)]
        with m.Elif(settled[-1] & ~stream.valid):
            is_next_strip = in_reply & (head[0] != reply_parity)
            m.d.sync += [
                stream.valid.eq(has_head | (in_reply & strip_ended)),
                stream.end.eq(~has_head | is_next_strip),
            ]
        with m.If(~in_reply):
            m.d.sync += reply_parity.eq(head[0])
        with m.If(stream.cancel):
            m.d.sync += [write_index.eq(0), read_index.eq(0), byte_index.eq(0)]
            m.d.sync += [stream.valid.eq(0), settled.eq(0), in_reply.eq(0)]
        return level >= FIFO_LIMIT


def _build_decimator(
    m: Module, restart: Value, advance: Value, rate_field: Value, name: str, hold: bool = False
) -> Value:
    """Return a flag that follows `rate_field + 1` of every `RATE_SCALE` pulses of `advance`.

    The flag lasts one cycle, or with `hold` until the next pulse.
    """
    phase = Signal(RATE_BITS + 1, name=f"{name}_phase", reset_less=True)
    rate = add_register(m, rate_field + 1, f"{name}_rate")
    with m.If(restart):
        m.d.sync += phase.eq(RATE_SCALE // 2)
    with m.Elif(advance):
        m.d.sync += phase.eq(phase[:-1] + rate)
    if not hold:
        with m.If(~advance):
            m.d.sync += phase[-1].eq(0)
    return phase[-1]


def _build_saturating_timer(m: Module, restart: Value, bits: int, name: str) -> Signal:
    """Return the number of cycles since `restart`, up to `2**bits`, which is its initial value."""
    timer = Signal(bits + 1, name=name, init=1 << bits)
    with m.If(restart | ~timer[-1]):
        m.d.sync += timer.eq(Mux(restart, 1, timer + 1))
    return timer
