"""Converts the coding of pixels: between 4:2:2 and 4:4:4, and between matrices or ranges.

In the steady clock domain, video has invalid cycles, and blanking between its lines. The filters
here produce the same codes as the models in `hw.core.chroma`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from amaranth import Array, Cat, Const, Module, Mux, Signal, Value

from ..datapath.arithmetic import build_partial_products, saturate, sum_addends
from ..datapath.cells import Cells
from ..datapath.circuit import Circuit
from ..datapath.delay_lines import TimingSettings
from ..datapath.fabric import Fabric
from ..datapath.fixed_point import Span
from ..datapath.pipeline import Pipeline
from ..datapath.wire import Wire
from .mode import CHANNEL_BITS

MAX_CHANNEL_BITS = 12  # the depth of 4:2:2, which uses the same 24 bits per cycle as 8-bit 4:4:4
GUARD_BITS = 3  # three rounded coefficients then cause an error below 0.19 code


class Pixel(NamedTuple):
    """Three channels of equal width, and the DE, hsync and vsync bits of the same word."""

    channels: Sequence[Value]
    syncs: Value


@dataclass(frozen=True, eq=False)
class CodeTransform:
    """An affine map between integer codes: `output = matrix @ input + offset`."""

    matrix: np.ndarray
    offset: np.ndarray


class ColourConverter:
    """Applies one of `transforms`, selected at run time, then rounds and saturates to `out_bits`.

    A single transform is built from constant multiplications. An identity or a shift is exact.
    """

    def __init__(
        self,
        transforms: Sequence[CodeTransform],
        in_bits: int,
        out_bits: int,
        fabric: Fabric,
        timing: TimingSettings,
    ) -> None:
        p, frac_bits = Pipeline(fabric), in_bits + GUARD_BITS
        codes = [Wire.create_input(f"in_{channel}", Span.from_width(in_bits)) for channel in "rgb"]
        self._coefficient_tables: dict[Wire, list[int]] = {}
        outputs = {}
        for row, channel in enumerate("rgb"):
            # The offset includes the 0.5 that makes the final shift round to nearest.
            addends = [
                (
                    1,
                    self._create_coefficient(
                        [
                            (transform.offset[row] + 0.5) * (1 << frac_bits)
                            for transform in transforms
                        ]
                    ),
                )
            ]
            for column, code in enumerate(codes):
                gain = self._create_coefficient(
                    [transform.matrix[row, column] * (1 << frac_bits) for transform in transforms]
                )
                addends += build_partial_products(p, code, gain)
            rounded = sum_addends(p, addends) >> frac_bits
            outputs[f"out_{channel}"] = saturate(p, rounded, Span.from_width(out_bits))
        self._circuit = Circuit(p, [*codes, *self._coefficient_tables], outputs, timing)
        self.latency, self._out_bits = self._circuit.latency, out_bits

    def _create_coefficient(self, values: Sequence[float]) -> Wire:
        """Return a wire for a coefficient that has one of `values` per transform, rounded to
        integers.

        The wire is a constant if all the rounded values are equal, and a circuit input otherwise.
        """
        rounded_values = [round(value) for value in values]
        if len(set(rounded_values)) == 1:
            return Wire.from_constant(rounded_values[0])
        wire = Wire.create_input("coefficient", Span(min(rounded_values), max(rounded_values)))
        self._coefficient_tables[wire] = rounded_values
        return wire

    def instantiate(
        self,
        m: Module,
        name: str,
        codes: Sequence[Value],
        cells: Cells,
        transform_index: Value | int = 0,
    ) -> list[Value]:
        """Add the converter to `m` as submodule `name`, and return its three output channels.

        They follow `codes` by `latency` cycles, and `transform_index` by one cycle more.
        """
        m.submodules[name] = self._circuit.build_module(cells)
        inputs, outputs = self._circuit.ports
        m.d.comb += Cat(inputs[:3]).eq(Cat(codes))
        for port, coefficients in zip(inputs[3:], self._coefficient_tables.values(), strict=True):
            m.d.sync += port.eq(
                Array(Const(coefficient, port.shape()) for coefficient in coefficients)[
                    transform_index
                ]
            )
        return [Cat(output, Const(0, self._out_bits))[: self._out_bits] for output in outputs]


def lanes_to_channels(lanes: Value, ycbcr: Value | bool) -> list[Value]:
    """Return the 4:4:4 pixel on `lanes` as three channels, in the order of a core's ports.

    If `ycbcr` is set, the red lane carries Cr, the green lane Y' and the blue lane Cb.
    """
    return split_channels(Mux(ycbcr, lanes.rotate_right(CHANNEL_BITS), lanes))


def channels_to_lanes(channels: Sequence[Value], ycbcr: bool) -> Value:
    """Return `channels` packed onto the red, green and blue lanes; see `lanes_to_channels`."""
    return Cat(channels).rotate_left(CHANNEL_BITS if ycbcr else 0)


def split_channels(pixel: Value) -> list[Value]:
    """Return the three equal-width fields of `pixel`, least significant first."""
    return [pixel.word_select(channel, len(pixel) // 3) for channel in range(3)]


def _build_history(m: Module, valid: Value, value: Value, depth: int, name: str) -> list[Value]:
    """Return `value` as it was on each of the last `depth` valid cycles, most recent first."""
    shift_register = Signal(depth * len(value), name=name, reset_less=True)
    with m.If(valid):
        m.d.sync += shift_register.eq(Cat(value, shift_register))
    return [shift_register.word_select(age, len(value)) for age in range(depth)]


def _track_odd_column(m: Module, valid: Value, de: Value) -> Value:
    """Return a flag that is high while the word with data enable `de` is in an odd column."""
    odd = Signal(reset_less=True)
    with m.If(valid):
        m.d.sync += odd.eq(de & ~odd)
    return odd


def unpack_to_444(
    m: Module, valid: Value, lanes: Value, syncs: Value, ycbcr: Value, subsampled: Value
) -> Pixel:
    """Convert `lanes` in any HDMI format to a 4:4:4 pixel of `MAX_CHANNEL_BITS` per channel.

    `ycbcr` and `subsampled` give the format. The result is delayed by a few valid words.
    """
    red, green, blue = split_channels(lanes)
    channels_444 = [
        code.shift_left(MAX_CHANNEL_BITS - CHANNEL_BITS) for code in lanes_to_channels(lanes, ycbcr)
    ]
    word_422 = Cat(blue[:4], green, blue[4:], red)  # Y' in the low bits, then chroma
    words = _build_history(
        m, valid, Cat(Mux(subsampled, word_422, Cat(channels_444)), syncs), 4, "unpacking"
    )
    chroma_after_next, next_chroma, current_chroma, previous_chroma = (
        word[MAX_CHANNEL_BITS : 2 * MAX_CHANNEL_BITS] for word in words
    )
    luma, _, third_channel = split_channels(words[2][: -len(syncs)])
    next_syncs, syncs = (word[-len(syncs) :] for word in words[1:3])
    odd, next_de = _track_odd_column(m, valid, syncs[0]), next_syncs[0]
    # Each chroma channel is the mean of two samples, which are equal if no interpolation is needed.
    interpolating = subsampled & odd
    pairs = [
        (
            Mux(interpolating, previous_chroma, current_chroma),
            Mux(interpolating, Mux(next_de, next_chroma, previous_chroma), current_chroma),
        ),
        (
            Mux(subsampled, Mux(odd, current_chroma, next_chroma), third_channel),
            Mux(
                subsampled,
                Mux(odd, Mux(next_de, chroma_after_next, current_chroma), next_chroma),
                third_channel,
            ),
        ),
    ]
    means = []
    for pair in pairs:
        (neighbours,) = _build_history(m, valid, Cat(pair), 1, "neighbours")
        means.append(
            (neighbours[:MAX_CHANNEL_BITS] + neighbours[MAX_CHANNEL_BITS:] + 1)[
                1 : 1 + MAX_CHANNEL_BITS
            ]
        )
    (chroma,) = _build_history(m, valid, Cat(means), 1, "chroma")
    luma_and_syncs = _build_history(m, valid, Cat(luma, syncs), 2, "luma")[-1]
    return Pixel(
        split_channels(Cat(luma_and_syncs[:MAX_CHANNEL_BITS], chroma)),
        luma_and_syncs[MAX_CHANNEL_BITS:],
    )


def pack_to_422(m: Module, valid: Value, pixel: Pixel) -> tuple[Value, Value]:
    """Subsample the Y'CbCr `pixel`, and return it as HDMI 4:2:2 lanes with their syncs.

    Its channels have up to `MAX_CHANNEL_BITS`. The result is delayed by a few valid words.
    """
    bits = len(pixel.channels[0])
    words = _build_history(m, valid, Cat(*pixel.channels, pixel.syncs), 4, "packing")
    luma, cb, cr = zip(*(split_channels(word[: 3 * bits]) for word in words), strict=True)
    syncs = [word[3 * bits :] for word in words]
    odd = _track_odd_column(m, valid, syncs[1][0])
    # Word 1 is the output. In an even column it carries Cb, filtered around word 1. In an odd
    # column it carries Cr, filtered around word 2.
    left = Mux(odd, Mux(syncs[3][0], cr[3], cr[2]), Mux(syncs[2][0], cb[2], cb[1]))
    taps = Cat(left, Mux(odd, cr[2], cb[1]), Mux(odd, cr[1], cb[0]))
    left, middle, right = split_channels(_build_history(m, valid, taps, 1, "chroma_taps")[0])
    (outer_sum,) = _build_history(m, valid, left + right, 1, "outer")
    (centre_term,) = _build_history(m, valid, (middle + 1).shift_left(1), 1, "inner")
    (chroma,) = _build_history(m, valid, (outer_sum + centre_term)[2 : 2 + bits], 1, "filtered")
    luma_and_syncs = _build_history(m, valid, Cat(luma[1], syncs[1]), 3, "luma_and_syncs")[-1]
    y, c = (code.shift_left(MAX_CHANNEL_BITS - bits) for code in (luma_and_syncs[:bits], chroma))
    return Cat(c[4:], y[4:], y[:4], c[:4]), luma_and_syncs[bits:]
