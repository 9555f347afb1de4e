"""4:2:2 resampling on either side of a core. A 4:2:2 pixel has Y', then Cb if it is even or Cr if
it is odd.

Chroma is co-sited with the even pixels. Upsampling gives an odd pixel the mean of its neighbours.
Downsampling applies the filter (1, 2, 1) / 4. Both round half up, and repeat the pixels at a line's
ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..datapath.arithmetic import BIT_SPAN, sum_addends
from ..datapath.cells import Cells
from ..datapath.circuit import Circuit
from ..datapath.delay_lines import FULLY_PIPELINED
from ..datapath.fabric import Fabric, Resources
from ..datapath.fixed_point import Ints, Span
from ..datapath.pipeline import Pipeline
from ..datapath.wire import Wire
from .core import build_stream_members, delay_signal
from .plan import Plan

_INPUT_LATENCY_CYCLES = 2  # includes one cycle of lookahead, to detect the end of a line
_WINDOW_LATENCY_CYCLES = 2

PixelWires = Sequence[Wire]
# Takes the previous, current and following pixels, and whether the current one is odd.
ChromaKernel = Callable[[Pipeline, PixelWires, PixelWires, PixelWires, Wire], list[Wire]]


def upsample_chroma(line: Ints) -> Ints:
    """Return the 4:2:2 `line` of shape `(width, 2)` as 4:4:4 of shape `(width, 3)`, as in hardware.
    The width must be even.
    """
    even_chroma = line[:, 1].reshape(-1, 2)
    odd_chroma = (even_chroma + np.vstack([even_chroma[1:], even_chroma[-1:]]) + 1) >> 1
    return np.column_stack([line[:, 0], np.hstack([even_chroma, odd_chroma]).reshape(-1, 2)])


def downsample_chroma(line: Ints) -> Ints:
    """Return the 4:4:4 `line` of shape `(width, 3)` as 4:2:2 of shape `(width, 2)`, as in hardware.
    The width must be even.
    """
    chroma = np.vstack([line[:1, 1:], line[:, 1:]])
    filtered = (chroma[:-1:2] + 2 * chroma[1::2] + chroma[2::2] + 2) >> 2
    return np.column_stack([line[:, 0], filtered.ravel()])


def _repeat_chroma(
    p: Pipeline, previous: PixelWires, current: PixelWires, following: PixelWires, is_odd: Wire
) -> list[Wire]:
    """Return the `current` pixel with both the Cb and the Cr of its pixel pair."""
    return [
        current[0],
        p.add_mux(is_odd, [current[1], previous[1]]),
        p.add_mux(is_odd, [following[1], current[1]]),
    ]


def _interpolate_chroma(
    p: Pipeline, _: PixelWires, current: PixelWires, following: PixelWires, is_odd: Wire
) -> list[Wire]:
    """Return the `current` pixel with its chroma averaged with that of the `following` pixel.

    After `_repeat_chroma`, an even pixel has the same chroma as the next, so only odd pixels
    change.
    """
    sums = (
        sum_addends(p, [(1, current[c]), (1, following[c]), (1, Wire.from_constant(1))])
        for c in (1, 2)
    )
    return [current[0], *(value >> 1 for value in sums)]


def _filter_chroma(
    p: Pipeline, previous: PixelWires, current: PixelWires, following: PixelWires, is_odd: Wire
) -> list[Wire]:
    """Return the `current` pixel with Cb and Cr filtered by (1, 2, 1) / 4."""
    taps = ([previous[c], following[c], current[c] << 1, Wire.from_constant(2)] for c in (1, 2))
    return [current[0], *(sum_addends(p, [(1, tap) for tap in row]) >> 2 for row in taps)]


def _decimate_chroma(
    p: Pipeline, previous: PixelWires, current: PixelWires, _: PixelWires, is_odd: Wire
) -> list[Wire]:
    """Return the `current` pixel as 4:2:2, keeping the even pixel's chroma: Cb on that pixel, and
    Cr on the next.
    """
    return [current[0], p.add_mux(is_odd, [current[1], previous[2]])]


class _StreamWord(NamedTuple):
    """The signals of a pixel stream in one cycle. `last` marks the last word of a line."""

    valid: Value
    last: Value
    user: Value
    data: Value


class _ResamplingPass:
    """Applies `kernel` to each pixel and its two neighbours, in every lane.

    A word is held until the next word supplies its right-hand neighbour, unless it ends its line.
    """

    def __init__(
        self, kernel: ChromaKernel, channel_count: int, code_bits: int, lane_count: int
    ) -> None:
        span, p = Span.from_width(code_bits), Pipeline(Fabric())  # it has no hard blocks
        self.name, self.pixel_bits = kernel.__name__.strip("_"), channel_count * code_bits
        taps = [
            [Wire.create_input("tap", span) for _ in range(channel_count)]
            for _ in range(lane_count + 2)
        ]
        odd_input, results = Wire.create_input("odd", BIT_SPAN), []
        for lane in range(lane_count):
            is_odd = Wire.from_constant(lane % 2) if lane_count > 1 else odd_input
            results += kernel(p, taps[lane], taps[lane + 1], taps[lane + 2], is_odd)
        inputs = [*(wire for pixel in taps for wire in pixel), odd_input]
        outputs = {f"result{k}": wire for k, wire in enumerate(results)}
        self.circuit = Circuit(p, inputs, outputs, FULLY_PIPELINED)
        self.latency = _WINDOW_LATENCY_CYCLES + self.circuit.latency
        window_resources = Resources(
            luts=2 * self.pixel_bits, ffs=(2 * lane_count + 3) * self.pixel_bits
        )
        self.resources = self.circuit.resources + window_resources

    def build_pass(self, m: Module, word: _StreamWord, cells: Cells) -> _StreamWord:
        """Add the pass to `m`, with `word` as its input stream, and return its output stream."""
        name, pixel_bits = self.name, self.pixel_bits
        valid, last, user, data = registers = [
            Signal(len(value), name=f"{name}_{field}", reset_less=field != "valid")
            for field, value in word._asdict().items()
        ]
        previous = Signal(pixel_bits, name=f"{name}_before", reset_less=True)
        is_odd, awaiting_neighbour = Signal(name=f"{name}_odd", reset_less=True), valid & ~last
        with m.If(word.valid | ~awaiting_neighbour):
            m.d.sync += [
                register.eq(value) for register, value in zip(registers, word, strict=True)
            ]
            m.d.sync += previous.eq(
                Mux(awaiting_neighbour, data[-pixel_bits:], word.data[:pixel_bits])
            )
            m.d.sync += is_odd.eq(awaiting_neighbour & ~is_odd)
        following = Mux(last, data[-pixel_bits:], word.data[:pixel_bits])
        inputs, results = self.circuit.ports
        m.d.sync += Cat(inputs).eq(Cat(previous, data, following, is_odd))
        m.submodules[name] = self.circuit.build_module(cells)
        cycle_count = self.latency - 1
        return _StreamWord(
            delay_signal(m, valid & (word.valid | last), cycle_count, f"{name}_valid", reset=True),
            delay_signal(m, last, cycle_count, f"{name}_last"),
            delay_signal(m, user, cycle_count, f"{name}_user"),
            Cat(results),
        )


@dataclass(frozen=True)
class ChromaSubsampling:
    """Specifies whether the `input` and the `output` of a core are 4:2:2.

    With `has_line_marker`, the top user bit marks a line's last word, and `valid` may be low in any
    cycle. Otherwise a line is an unbroken run of valid words.
    """

    input: bool = False
    output: bool = False
    has_line_marker: bool = False

    def __bool__(self) -> bool:
        return self.input or self.output

    @property
    def channel_counts(self) -> tuple[int, int]:
        """Return the number of channels per pixel at the input and at the output."""
        return (2 if self.input else 3), (2 if self.output else 3)

    def build_passes(
        self, lane_count: int, in_bits: int, out_bits: int
    ) -> tuple[list[_ResamplingPass], list[_ResamplingPass]]:
        """Return new resampling passes: those before the core, and those after it."""
        input_kernels = ((_repeat_chroma, 2), (_interpolate_chroma, 3)) if self.input else ()
        output_kernels = ((_filter_chroma, 3), (_decimate_chroma, 3)) if self.output else ()
        return (
            [
                _ResamplingPass(kernel, channel_count, in_bits, lane_count)
                for kernel, channel_count in input_kernels
            ],
            [
                _ResamplingPass(kernel, channel_count, out_bits, lane_count)
                for kernel, channel_count in output_kernels
            ],
        )

    def compute_added_latency(self, lane_count: int, in_bits: int, out_bits: int) -> int:
        """Return the cycles that resampling adds to the latency, when a word arrives in every
        cycle.
        """
        input_passes, output_passes = self.build_passes(lane_count, in_bits, out_bits)
        input_cycles = _INPUT_LATENCY_CYCLES if self else 0
        return input_cycles + sum(
            resampling_pass.latency for resampling_pass in input_passes + output_passes
        )

    def compute_total_latency(self, plan: Plan) -> int:
        """Return the latency in cycles of the core `plan` and the resampling together."""
        return plan.latency + self.compute_added_latency(*_get_port_sizes(plan))

    def estimate_resources(self, plan: Plan) -> Resources:
        """Return the resources that resampling adds to the core `plan`."""
        input_passes, output_passes = self.build_passes(*_get_port_sizes(plan))
        return sum(
            (resampling_pass.resources for resampling_pass in input_passes + output_passes),
            Resources(),
        )

    def model(self, plan: Plan, lines: Sequence[Ints]) -> list[Ints]:
        """Return the output of the core `plan` with resampling, for `lines` that each have the
        shape `(width, channels)`.
        """
        pixels = plan.model(
            np.vstack([upsample_chroma(line) if self.input else line for line in lines])
        )
        results = np.split(pixels, np.cumsum([len(line) for line in lines])[:-1])
        return [downsample_chroma(line) if self.output else line for line in results]


def _get_port_sizes(plan: Plan) -> tuple[int, int, int]:
    """Return the lane count, the input code width and the output code width of `plan`."""
    return plan.pixels_per_clock, plan.input.bits, plan.output.bits


class SubsampledCore(wiring.Component):
    """A core with 4:2:2 on one side or both. It has the same members as `core`, with narrower
    data.
    """

    in_valid: Signal
    in_data: Signal
    in_user: Signal
    out_valid: Signal
    out_data: Signal
    out_user: Signal

    def __init__(self, core: Any, plan: Plan, chroma: ChromaSubsampling, cells: Cells) -> None:
        self._core, self._plan, self._chroma, self._cells = core, plan, chroma, cells
        self.latency = core.latency + chroma.compute_added_latency(*_get_port_sizes(plan))
        input_channels, output_channels = (
            channel_count * plan.pixels_per_clock for channel_count in chroma.channel_counts
        )
        data_members = {
            "in_data": In(input_channels * plan.input.bits),
            "out_data": Out(output_channels * plan.output.bits),
        }
        super().__init__(build_stream_members(plan) | data_members)

    def elaborate(self, platform: object) -> Module:
        m, core = Module(), self._core
        m.submodules.core = core
        user = delay_signal(m, self.in_user, _INPUT_LATENCY_CYCLES, "user")
        previous_valid = delay_signal(m, self.in_valid, 1, "previous", reset=True)
        word = _StreamWord(
            valid=delay_signal(m, previous_valid, _INPUT_LATENCY_CYCLES - 1, "valid", reset=True),
            last=user[-1] if self._chroma.has_line_marker else ~previous_valid,
            user=user,
            data=delay_signal(m, self.in_data, _INPUT_LATENCY_CYCLES, "data"),
        )
        input_passes, output_passes = self._chroma.build_passes(*_get_port_sizes(self._plan))
        for resampling_pass in input_passes:
            word = resampling_pass.build_pass(m, word, self._cells)
        m.d.comb += core.in_valid.eq(word.valid), core.in_data.eq(word.data)
        m.d.comb += core.in_user.eq(word.user)
        last = delay_signal(m, word.last, core.latency, "last")
        word = _StreamWord(core.out_valid, last, core.out_user, core.out_data)
        for resampling_pass in output_passes:
            word = resampling_pass.build_pass(m, word, self._cells)
        m.d.comb += self.out_valid.eq(word.valid), self.out_data.eq(word.data)
        m.d.comb += self.out_user.eq(word.user)
        return m
