"""Measures the raster of a video stream."""

from collections.abc import Sequence

from amaranth import Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from .mode import VIDEO_WORD, VideoMode
from .timers import add_register, detect_rising_edge

POSITION_BITS = 13
FIELD_CYCLE_BITS = 24  # enough for 24 Hz on a clock of up to 400 MHz


class RasterMeter(wiring.Component):
    """Measures the raster of the last field, and identifies it among `modes`.

    Members
    -------
    valid, video
        The input, with active-high syncs. `video` holds its value while `valid` is low.
    width, lines, interlaced, field_clocks
        The measurements, as defined in `INPUT_STATUS`.
    timing
        The index of the matching entry of `modes`, counted from 1, or 0 if none matches.
    """

    valid: Signal
    video: Signal
    width: Signal
    lines: Signal
    interlaced: Signal
    field_clocks: Signal
    timing: Signal

    def __init__(self, modes: Sequence[VideoMode]) -> None:
        self._modes = modes
        output_widths = {"width": POSITION_BITS, "lines": POSITION_BITS, "interlaced": 1}
        output_widths |= {"field_clocks": FIELD_CYCLE_BITS, "timing": len(modes).bit_length()}
        outputs = {name: Out(bits) for name, bits in output_widths.items()}
        super().__init__({"valid": In(1), "video": In(VIDEO_WORD.size)} | outputs)

    def elaborate(self, platform: object) -> Module:
        m, video = Module(), VIDEO_WORD(self.video)
        valid = add_register(m, self.valid, "valid")
        line_start, line_end = (
            detect_rising_edge(m, video.de, "starts"),
            detect_rising_edge(m, ~video.de, "ends"),
        )
        hsync, vsync = (
            detect_rising_edge(m, video.hsync, "hsync"),
            detect_rising_edge(m, video.vsync, "vsync"),
        )
        column, line_cycles, row_count = (
            Signal(POSITION_BITS, name=name) for name in ("x", "total", "y")
        )
        field_cycles, parity, last_parity = Signal(FIELD_CYCLE_BITS), Signal(), Signal()
        m.d.sync += [
            column.eq(Mux(line_start, 1, column + valid)),
            row_count.eq(Mux(vsync, 0, row_count + line_start)),
            field_cycles.eq(Mux(vsync, 1, field_cycles + 1)),
            parity.eq((parity & ~vsync) ^ hsync),
        ]
        with m.If(line_start):
            m.d.sync += line_cycles.eq(column)
        with m.If(line_end):
            m.d.sync += self.width.eq(column)
        with m.If(vsync):  # an interlaced frame has an odd number of lines
            m.d.sync += [self.lines.eq(row_count), self.field_clocks.eq(field_cycles)]
            m.d.sync += [last_parity.eq(parity), self.interlaced.eq(parity != last_parity)]

        def match_mode(mode: VideoMode) -> Value:
            line_matches = (self.width == mode.horizontal.active) & (
                line_cycles == mode.horizontal.total
            )
            return add_register(m, line_matches & (row_count == mode.vertical.active), "matches")

        mode_matches = [match_mode(mode) for mode in self._modes]
        with m.If(vsync):
            m.d.sync += self.timing.eq(0)
            for index, match in enumerate(mode_matches, 1):
                with m.If(match):
                    m.d.sync += self.timing.eq(index)
        return m
