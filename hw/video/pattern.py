"""Generates the raster of a video mode, filled with a test pattern."""

from amaranth import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import Out

from ..datapath.fixed_point import ceil_div
from .mode import CHANNEL_BITS, VIDEO_WORD, AxisTiming, VideoMode
from .timers import add_register

RAMP_FRAC_BITS = 14  # enough that rounding the step up never carries past the last code
# The channels that are on in each bar or ramp, with red in bit 0.
BAR_CHANNEL_MASKS = (0b111, 0b011, 0b110, 0b010, 0b101, 0b001, 0b100, 0b000)
RAMP_CHANNEL_MASKS = (0b111, 0b001, 0b010, 0b100)


class PatternGenerator(wiring.Component):
    """Generates 100% colour bars above ramps of grey, red, green and blue.

    Members
    -------
    video
        One word per cycle. Vsync changes with the leading edge of hsync, as in CEA-861.
    """

    video: Signal

    def __init__(self, mode: VideoMode) -> None:
        self._mode = mode
        super().__init__({"video": Out(VIDEO_WORD.size)})

    def elaborate(self, platform: object) -> Module:
        m, mode = Module(), self._mode
        line_end, hsync, in_line, x_ramp = _build_axis_counter(
            m, mode.horizontal, Const(1), "column"
        )
        _, vsync, in_frame, y_ramp = _build_axis_counter(m, mode.vertical, line_end, "line")
        bar, ramp = Array(BAR_CHANNEL_MASKS)[x_ramp[-3:]], Array(RAMP_CHANNEL_MASKS)[y_ramp[-3:-1]]
        channel_mask = add_register(m, Value.cast(Mux(y_ramp[-1], ramp, bar)), "channel_mask")
        level = add_register(m, Mux(y_ramp[-1], x_ramp, (1 << CHANNEL_BITS) - 1), "level")
        syncs = add_register(m, Cat(in_line & in_frame, hsync, vsync), "syncs")
        m.d.sync += self.video.eq(
            Cat(*(Mux(channel_on & syncs[0], level, 0) for channel_on in channel_mask), syncs)
        )
        return m


def _build_axis_counter(
    m: Module, axis: AxisTiming, enable: Value, name: str
) -> tuple[Value, Value, Value, Value]:
    """Add a position counter for `axis`, which advances while `enable` is high.

    It counts from the start of the sync pulse, and resets to the position before that. Return flags
    for the last position, the sync pulse and the active region, and a code that ramps from black to
    white across the active region.
    """
    position = Signal(range(axis.total), init=axis.total - 1, name=name)
    sync, active = Signal(name=f"{name}_sync"), Signal(name=f"{name}_active")
    last = Signal(init=1, name=f"{name}_last")
    ramp = Signal(CHANNEL_BITS + RAMP_FRAC_BITS, name=f"{name}_ramp")
    active_start = axis.sync + axis.back_porch
    with m.If(enable):
        m.d.sync += [
            position.eq(Mux(last, 0, position + 1)),
            last.eq(position == axis.total - 2),
            sync.eq(last | (sync & (position != axis.sync - 1))),
            active.eq(
                (position == active_start - 1)
                | (active & (position != active_start + axis.active - 1))
            ),
            ramp.eq(Mux(active, ramp + ceil_div(1 << len(ramp), axis.active), 0)),
        ]
    return last, sync, active, ramp[-CHANNEL_BITS:]
