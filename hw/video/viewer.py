"""Inserts a processor into a video stream, with a button that compares its input and output."""

from dataclasses import dataclass
from typing import Any

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from ..core.core import delay_signal
from ..datapath.cells import Cells
from ..datapath.delay_lines import DelayLine, StandaloneDelayLine, TimingSettings
from ..datapath.fabric import Fabric
from .convert import (
    MAX_CHANNEL_BITS,
    ColourConverter,
    Pixel,
    channels_to_lanes,
    lanes_to_channels,
    pack_to_422,
    split_channels,
    unpack_to_444,
)
from .mode import CHANNEL_BITS, VIDEO_WORD
from .status import PIXEL_FORMAT
from .timers import detect_rising_edge

COLUMN_BITS = 13
LONG_PRESS_FRAMES = 32  # a power of two


@dataclass(frozen=True)
class ViewerCoding:
    """The formats and converters between the stream's lanes and the processor's channels.

    Parameters
    ----------
    input_format, output_format
        The processor's signals, as constants of `PIXEL_FORMAT`. The output lanes use the second.
    bypass_converter
        Converts the processor's input to the output format, for the views without the look.
    input_converter
        For a stream that reports its own format: converts codes of `MAX_CHANNEL_BITS` to the
        processor's input, by a transform that the format's value selects. If it is None, the lanes
        are assumed to be in `input_format`, at 4:4:4.
    """

    input_format: Any
    output_format: Any
    bypass_converter: ColourConverter
    input_converter: ColourConverter | None = None


def get_transmitted_bits(out_bits: int, subsampled: bool) -> int:
    """Return how many top bits of an `out_bits`-wide output channel the board transmits."""
    return min(out_bits, MAX_CHANNEL_BITS) if subsampled else CHANNEL_BITS


class ComparisonViewer(wiring.Component):
    """Shows the processed video, a split screen or the original, as a button selects.

    Each press advances to the next of those views. The split screen has the original on the left.
    If the processor has presets, that takes a press of `LONG_PRESS_FRAMES`, except from the
    original, and a shorter press selects the next preset.

    Parameters
    ----------
    processor
        Has a core's ports and `latency`. Its `user` bits 0, 1 and 2 are DE, hsync and vsync. It
        may have the ports `has_presets`, `next_preset` and `no_preset` of a `PresetPort`.

    Members
    -------
    in_valid, in_video, out_valid, out_video
        The streams. Blanking words are also valid. The video holds its value on invalid cycles.
    in_format
        Used only with `coding.input_converter`. It must change only during vertical blanking.
    button
        Asynchronous. It is sampled once per frame, so it is debounced and never acts mid-frame.
    bypassed
        High while the whole frame is the original.
    """

    in_valid: Signal
    in_video: Signal
    in_format: Signal
    out_valid: Signal
    out_video: Signal
    button: Signal
    bypassed: Signal

    def __init__(self, processor: Any, coding: ViewerCoding, cells: Cells, fabric: Fabric) -> None:
        self._processor, self._coding, self._cells, self._fabric = processor, coding, cells, fabric
        super().__init__(
            {
                "in_valid": In(1),
                "in_video": In(VIDEO_WORD.size),
                "in_format": In(PIXEL_FORMAT.size),
                "out_valid": Out(1),
                "out_video": Out(VIDEO_WORD.size),
                "button": In(1),
                "bypassed": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m, coding = Module(), self._coding
        m.submodules.processor = core = self._processor
        valid, input_pixel = (
            self._convert_input(m) if coding.input_converter else self._get_unconverted_input()
        )
        extra_bits = len(core.in_data) // 3 - len(input_pixel.channels[0])
        m.d.comb += [
            core.in_valid.eq(valid),
            core.in_data.eq(
                Cat(self._widen_code(code, extra_bits) for code in input_pixel.channels)
            ),
            core.in_user.eq(input_pixel.syncs),
        ]
        transmitted_bits = get_transmitted_bits(
            len(core.out_data) // 3, coding.output_format.subsampled
        )
        latency = max(core.latency, coding.bypass_converter.latency) + 1
        bypass_delay = DelayLine(
            "before", len(Cat(input_pixel.channels)), latency - coding.bypass_converter.latency
        )
        delayed_input = StandaloneDelayLine(
            bypass_delay, self._fabric, TimingSettings()
        ).build_delay(m, Cat(input_pixel.channels), self._cells)
        original_pixel = Cat(
            coding.bypass_converter.instantiate(
                m, "original", split_channels(delayed_input), self._cells
            )
        )
        truncated_output = Cat(code[-transmitted_bits:] for code in split_channels(core.out_data))
        valid, syncs, processed_pixel = (
            delay_signal(m, value, latency - core.latency, name)
            for name, value in {
                "valid": core.out_valid,
                "syncs": core.out_user[:3],
                "after": truncated_output,
            }.items()
        )
        split_screen, bypass = self._build_view_selector(m, syncs[2])
        m.d.comb += self.bypassed.eq(bypass)
        show_original = bypass | (split_screen & _detect_left_half(m, valid, syncs[0]))
        channels = split_channels(Mux(show_original, original_pixel, processed_pixel))
        if coding.output_format.subsampled:
            lanes, syncs = pack_to_422(m, valid, Pixel(channels, syncs))
        else:
            lanes = channels_to_lanes(channels, ycbcr=bool(coding.output_format.encoding))
        m.d.sync += [
            self.out_valid.eq(valid),
            self.out_video.eq(Cat(Mux(syncs[0], lanes, 0), syncs)),
        ]
        return m

    def _get_unconverted_input(self) -> tuple[Value, Pixel]:
        """Return the input's valid flag and pixel, for lanes that are already in the input
        format.
        """
        channels = lanes_to_channels(
            VIDEO_WORD(self.in_video).rgb, bool(self._coding.input_format.encoding)
        )
        return self.in_valid, Pixel(channels, self.in_video[3 * CHANNEL_BITS :])

    def _convert_input(self, m: Module) -> tuple[Value, Pixel]:
        """Return the input's valid flag and pixel, converted from `in_format` for the processor."""
        converter, source_format = self._coding.input_converter, PIXEL_FORMAT(self.in_format)
        assert converter
        lanes, syncs = VIDEO_WORD(self.in_video).rgb, self.in_video[3 * CHANNEL_BITS :]
        ycbcr = source_format.encoding.any()
        pixel_444 = unpack_to_444(
            m, self.in_valid, lanes, syncs, ycbcr, ycbcr & source_format.subsampled
        )
        codes = converter.instantiate(m, "sources", pixel_444.channels, self._cells, self.in_format)
        valid = delay_signal(m, self.in_valid, converter.latency + 1, "converted")
        return valid, Pixel(codes, delay_signal(m, pixel_444.syncs, converter.latency, "timing"))

    def _widen_code(self, code: Value, extra_bits: int) -> Value:
        """Return `code` with `extra_bits` more low bits.

        Full-range R'G'B' repeats its top bits, so that white stays white. Other signals are padded
        with zeros, which preserves their levels.
        """
        if self._coding.input_format.encoding or self._coding.input_format.legal:
            return code.shift_left(extra_bits)
        return Cat(code[len(code) - extra_bits :], code)

    def _build_view_selector(self, m: Module, vsync: Value) -> tuple[Value, Value]:
        """Return the flags for the split screen and the bypass, which each button press
        advances.
        """
        button, was_pressed = Signal(), Signal()
        split_screen, bypass = Signal(reset_less=True), Signal(reset_less=True)
        m.submodules.button = FFSynchronizer(self.button, button)
        frame_start, next_view = detect_rising_edge(m, vsync, "frame"), button & ~was_pressed
        if hasattr(self._processor, "next_preset"):
            next_view = self._build_preset_selector(m, frame_start, button, next_view, bypass)
        with m.If(frame_start):
            m.d.sync += was_pressed.eq(button)
            with m.If(next_view):
                m.d.sync += [split_screen.eq(~split_screen & ~bypass), bypass.eq(split_screen)]
        return split_screen, bypass

    def _build_preset_selector(
        self, m: Module, frame_start: Value, button: Value, is_new_press: Value, bypass: Value
    ) -> Value:
        """Request the next preset after a short press. Return whether to advance the view at the
        next `frame_start`.
        """
        processor, is_undecided, view_pending = self._processor, Signal(), Signal()
        frame_count = Signal(LONG_PRESS_FRAMES.bit_length())
        can_step, is_long = processor.has_presets & ~bypass, frame_count[-1]
        m.d.sync += processor.next_preset.eq(frame_start & is_undecided & ~button)
        with m.If(frame_start):
            m.d.sync += view_pending.eq(is_undecided & button & is_long)
            m.d.sync += frame_count.eq(Mux(is_undecided, frame_count + 1, 0))
            m.d.sync += is_undecided.eq(
                Mux(is_new_press, can_step, is_undecided & button & ~is_long)
            )
        with m.If(processor.no_preset):
            m.d.sync += view_pending.eq(1)
        return view_pending | (is_new_press & ~can_step)


def _detect_left_half(m: Module, valid: Value, de: Value) -> Value:
    """Return a flag that is high in the left half of each line.

    It uses the width of the previous line, which need not equal the mode's width.
    """
    column, half_width = Signal(COLUMN_BITS), Signal(COLUMN_BITS - 1)
    centre_offset, previous_de = Signal(range(-1 << COLUMN_BITS, 1 << COLUMN_BITS)), Signal()
    with m.If(valid):  # `centre_offset` counts up from `-half_width`, so its sign is the result
        m.d.sync += [
            previous_de.eq(de),
            column.eq(Mux(de, column + 1, 0)),
            centre_offset.eq(Mux(de, centre_offset, ~Cat(half_width, 0, 0)) + 1),
        ]
        with m.If(previous_de & ~de):
            m.d.sync += half_width.eq(column >> 1)
    return centre_offset[-1]
