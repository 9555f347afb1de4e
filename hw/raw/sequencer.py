"""Converts a stream of photosite pairs into padded lines, so that later logic has no left or right
border.

It is the only part of the front end that counts, stalls or detects the end of a frame.
"""

from typing import NamedTuple

from amaranth import Array, Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import stream, wiring
from amaranth.lib.data import View
from amaranth.lib.wiring import In, Out

from .demosaic import DEMOSAIC_RADIUS, LAG_PAIRS
from .settings import FRAME_MARKER_BITS, GAIN_SPAN, SETTINGS_LAYOUT, SETTINGS_PORT_BITS
from .unpack import CODE_BITS, PAIR_LAYOUT


class _LineState(NamedTuple):
    """One state in the schedule of a line.

    If `consumes` is set, it accepts an input pair. If `output_lags` is set, it outputs a pair whose
    even and odd photosites come from that many input pairs earlier.
    """

    consumes: bool = False
    output_lags: tuple[int, int] | None = None


_BODY_STATE = _LineState(True, (LAG_PAIRS, LAG_PAIRS))  # repeats until the line ends
_MIRROR_STATES = [_LineState(output_lags=(k, k + 1)) for k in range(LAG_PAIRS)]
_LINE_STATES = [
    *[_LineState(consumes=True)] * (LAG_PAIRS + 1),  # fill the shift register
    *_MIRROR_STATES,  # the left border
    _BODY_STATE,
    *(_LineState(output_lags=(k, k)) for k in range(LAG_PAIRS, -1, -1)),  # drain the shift register
    *_MIRROR_STATES,  # the right border
    *[_LineState()] * 2,  # idle while the line counter updates
]
_FIRST_OUTPUT_INDEX = LAG_PAIRS + 1  # the first state that outputs a pair
_BODY_INDEX = _LINE_STATES.index(_BODY_STATE)
_LAST_OUTPUT_INDEX = len(_LINE_STATES) - 3  # the last state that outputs a pair
# Steps per line in addition to one per pair.
LINE_OVERHEAD_STEPS = len(_LINE_STATES) - 1 - _FIRST_OUTPUT_INDEX

# The width of each signal that the sequencer outputs with a step.
STEP_SIGNAL_BITS = {
    "valid": 1,
    "even": CODE_BITS,
    "odd": CODE_BITS,
    "line_start": 1,
    "top": DEMOSAIC_RADIUS,
    "past": DEMOSAIC_RADIUS,
    "colour_last": 1,
    "red": 1,
    "colour_gain": GAIN_SPAN.bits,
    "other_gain": GAIN_SPAN.bits,  # the gain of the colour that this line lacks
    "green_gain": GAIN_SPAN.bits,
    "keep": 1,  # this step's result is a pixel pair of the image
    "marks": FRAME_MARKER_BITS,
}


class Sequencer(wiring.Component):
    """Adds `LAG_PAIRS` mirrored pairs at both ends of a line, and `DEMOSAIC_RADIUS` lines after a
    frame.

    A pair marked `first` ends any frame in progress and begins a new one with `settings`, which are
    sampled while `opening` is high. Pairs outside a frame are dropped. With `half_rate`, no two
    steps are in consecutive cycles.
    """

    pairs: stream.Interface
    settings: View
    opening: Signal

    def __init__(self, half_rate: bool) -> None:
        self._half_rate = half_rate
        self.step = {
            name: Signal(bits, name=name, reset_less=name != "keep")
            for name, bits in STEP_SIGNAL_BITS.items()
        }
        super().__init__(
            {
                "pairs": In(stream.Signature(PAIR_LAYOUT)),
                "settings": In(SETTINGS_LAYOUT),
                "opening": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        """Build the state machine that turns `pairs` into steps, with mirrored pairs at both ends
        of each line and extra lines after each frame.
        """
        m, pairs, settings = Module(), self.pairs, self.settings
        state, idle = Signal(len(_LINE_STATES)), Signal(init=1)  # together one-hot
        needs_input, frame_opened, rate_pause = Signal(init=1), Signal(), Signal()
        past_end = Signal(DEMOSAIC_RADIUS + 1, reset_less=True)
        # The counter runs down through zero, so that its sign bit is the stop condition.
        body_length, body_remaining = (
            Signal(signed(SETTINGS_PORT_BITS["frame_width"]), name=name, reset_less=True)
            for name in ("body_length", "body_remaining")
        )

        pair_allowed = ~pairs.payload.first | frame_opened
        advance = Signal()
        m.d.comb += [
            pairs.ready.eq(needs_input & pair_allowed & ~rate_pause),
            advance.eq((~needs_input | (pairs.valid & pair_allowed)) & ~rate_pause),
        ]
        m.d.sync += self.opening.eq(needs_input & pairs.valid & ~pair_allowed & ~self.opening)
        if self._half_rate:
            m.d.sync += rate_pause.eq(advance)

        in_body = state[_BODY_INDEX - 1] | state[_BODY_INDEX]
        next_state = [state[-1] & ~past_end[-1], *state[:-1]]
        next_state[_BODY_INDEX : _BODY_INDEX + 2] = (
            in_body & ~body_remaining[-1],
            in_body & body_remaining[-1],
        )
        next_consumes = Cat(
            bit
            for bit, line_state in zip(next_state, _LINE_STATES, strict=True)
            if line_state.consumes
        ).any()
        frame_done = idle | (state[-1] & past_end[-1])
        with m.If(advance):
            m.d.sync += [
                state.eq(Cat(next_state)),
                idle.eq(frame_done),
                needs_input.eq((next_consumes & ~past_end[0]) | frame_done),
                frame_opened.eq(0),
                body_remaining.eq(Mux(in_body, body_remaining - 1, body_length)),
            ]
        with m.If(self.opening):
            m.d.sync += [state.eq(1), idle.eq(0), frame_opened.eq(1)]
            m.d.sync += body_length.eq((settings.frame_width >> 1) - _FIRST_OUTPUT_INDEX - 1)

        completed_state = Signal.like(state)  # the state that advanced in the previous cycle
        m.d.sync += completed_state.eq(Mux(advance, state, 0))
        self._build_pair_output(m, state, completed_state)
        self._count_lines(m, completed_state, past_end)
        return m

    def _build_pair_output(self, m: Module, state: Signal, completed_state: Signal) -> None:
        """Add the photosite shift registers, and drive the `even`, `odd`, `valid` and `line_start`
        outputs.

        The data follow the control by one cycle, so that `advance` does not drive their clock
        enables.
        """

        def is_in_states(one_hot: Signal, state_mask: list[bool]) -> Value:
            """Return whether `one_hot` is in one of the states that `state_mask` includes."""
            return Cat(
                bit for bit, is_included in zip(one_hot, state_mask, strict=True) if is_included
            ).any()

        pair_consumed = is_in_states(
            completed_state, [line_state.consumes for line_state in _LINE_STATES]
        )
        for parity, name in enumerate(("even", "odd")):
            latest, *shift_register = (
                Signal(CODE_BITS, name=f"{name}{k}", reset_less=True) for k in range(LAG_PAIRS + 2)
            )
            lag = Signal(range(len(shift_register)), name=f"{name}_lag", reset_less=True)
            lags = [
                line_state.output_lags[parity] if line_state.output_lags else 0
                for line_state in _LINE_STATES
            ]
            # `lags[state]` in binary: each bit is an OR of the states that set it.
            lag_bits = [
                is_in_states(state, [bool((state_lag >> bit) & 1) for state_lag in lags])
                for bit in range(len(lag))
            ]
            m.d.sync += [
                latest.eq(self.pairs.payload.codes[parity]),
                lag.eq(Cat(lag_bits)),
                self.step[name].eq(Array(shift_register)[lag]),
            ]
            with m.If(pair_consumed):
                m.d.sync += Cat(shift_register).eq(Cat(latest, *shift_register))
        m.d.sync += [
            self.step["valid"].eq(
                completed_state[_FIRST_OUTPUT_INDEX : _LAST_OUTPUT_INDEX + 1].any()
            ),
            self.step["line_start"].eq(completed_state[_FIRST_OUTPUT_INDEX]),
        ]

    def _count_lines(self, m: Module, completed_state: Signal, past_end: Signal) -> None:
        """Add the line counter, and drive the outputs that depend on the position in the frame or
        on its settings.
        """
        settings, step = self.settings, self.step
        frame_settings = Signal(SETTINGS_LAYOUT, reset_less=True)
        lines_remaining = Signal(signed(SETTINGS_PORT_BITS["frame_height"] + 1), reset_less=True)
        top = Signal(DEMOSAIC_RADIUS + 1, reset_less=True)  # one-hot, until the window is full
        colour_last, red = Signal(reset_less=True), Signal(reset_less=True)
        with m.If(self.opening):
            m.d.sync += [
                frame_settings.eq(settings),
                lines_remaining.eq(settings.frame_height - 2),
                top.eq(1),
                past_end.eq(0),
                colour_last.eq(settings.bayer.xor()),
                red.eq(~settings.bayer[1]),
            ]
        with m.Elif(completed_state[_LAST_OUTPUT_INDEX]):
            m.d.sync += [
                lines_remaining.eq(lines_remaining - 1),
                top.eq(top << 1),
                past_end.eq(Cat(lines_remaining[-1], past_end)),
                colour_last.eq(~colour_last),
                red.eq(~red),
            ]

        pair_emitted = completed_state[_FIRST_OUTPUT_INDEX : _LAST_OUTPUT_INDEX + 1].any()
        # A thermometer count of this line's steps.
        emitted_steps = Signal(2 * LAG_PAIRS + 1, reset_less=True)
        with m.If(completed_state[0]):
            m.d.sync += emitted_steps.eq(0)
        with m.Elif(pair_emitted):
            m.d.sync += emitted_steps.eq(Cat(1, emitted_steps))
        frame_start = top[DEMOSAIC_RADIUS] & ~emitted_steps[-1]
        m.d.sync += [
            step["keep"].eq(pair_emitted & emitted_steps[-2] & ~top[:DEMOSAIC_RADIUS].any()),
            step["marks"].eq(
                Cat(
                    frame_start,
                    completed_state[_LAST_OUTPUT_INDEX],
                    completed_state[_LAST_OUTPUT_INDEX] & past_end[DEMOSAIC_RADIUS - 1],
                )
            ),
            step["top"].eq(top[1:]),
            step["past"].eq(past_end),
            step["colour_last"].eq(colour_last),
            step["red"].eq(red),
            step["colour_gain"].eq(Mux(red, frame_settings.gain_r, frame_settings.gain_b)),
            step["other_gain"].eq(Mux(red, frame_settings.gain_b, frame_settings.gain_r)),
        ]
        m.d.comb += step["green_gain"].eq(frame_settings.gain_g)
