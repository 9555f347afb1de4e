"""Adds back-pressure to a core that cannot stall, as an Amaranth stream and as AXI4-Stream.

Flow control is credit-based: a word is accepted only when a FIFO after the core has a free entry
for it. The FIFO holds more words than the core does, so the source never stalls while the sink is
ready.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from amaranth import Cat, Module, Signal, Value, signed
from amaranth.lib import data, stream, wiring
from amaranth.lib.fifo import SyncFIFOBuffered
from amaranth.lib.wiring import In, Out

from ..datapath.cells import BRAM_LATENCY_CYCLES, Cells, MemoryReadPort, MemoryWritePort
from ..datapath.fabric import Fabric, Resources
from ..datapath.fixed_point import ceil_div
from .core import delay_signal

# One extra register, for the long route from a block RAM.
FIFO_READ_CYCLES = BRAM_LATENCY_CYCLES + 1
FIFO_LATENCY_CYCLES = 2 + FIFO_READ_CYCLES + 2  # block RAM write, block RAM read, output FIFO
OUTPUT_FIFO_WORDS = 8  # covers the reads that are in flight when the sink stalls
FIFO_MARGIN_WORDS = 6  # covers the cycles that a credit takes to return
RGB_CHANNELS = ("r", "g", "b")


def compute_fifo_depth(latency: int) -> int:
    """Return the FIFO depth, a power of two, for a core with `latency` cycles."""
    return 1 << (latency + FIFO_MARGIN_WORDS - 1).bit_length()


def estimate_fifo_resources(fabric: Fabric, latency: int, width: int) -> Resources:
    """Return the resources that back-pressure adds to a core with `latency` cycles and words of
    `width` bits.
    """
    bram_count = fabric.count_brams(compute_fifo_depth(latency), width)
    bram_count += 0 if fabric.has_lut_ram else fabric.count_brams(OUTPUT_FIFO_WORDS, width)
    return Resources(brams=bram_count, luts=60 + 2 * width, ffs=50 + 3 * width)


class PayloadLayout(data.StructLayout):
    """The layout of a stream's word: `data`, `user`, and `last`, which marks the last word of a
    line.

    It compares equal to a `StructLayout` of those three fields. Its views also name the channels
    within `data`.
    """

    def __init__(
        self, data_bits: int, user_bits: int, channels: Sequence[str], lane_count: int
    ) -> None:
        super().__init__({"data": data_bits, "user": user_bits, "last": 1})
        self.pixel_layout = data.StructLayout(
            dict.fromkeys(channels, data_bits // lane_count // len(channels))
        )
        self.lane_count = lane_count

    def __call__(self, target: Any) -> "PayloadView":
        return PayloadView(self, target)


class PayloadView(data.View):
    """A view of a payload that adds `pixels[n].r` and so on, earliest pixel first.

    With one pixel per cycle, `r` alone also works.
    """

    def __getitem__(self, key: Any) -> Any:
        layout = self.shape()
        assert isinstance(layout, PayloadLayout)
        if key == "pixels":
            return data.ArrayLayout(layout.pixel_layout, layout.lane_count)(self["data"])
        if key not in layout.pixel_layout.members:
            return super().__getitem__(key)
        if layout.lane_count > 1:
            raise AttributeError(f"a word has {layout.lane_count} pixels; write pixels[0].{key}")
        return self["pixels"][0][key]


def _add_nonzero_counter(
    m: Module, name: str, max_count: int, initial_count: int, increment: Value, decrement: Value
) -> Value:
    """Add an up/down counter that starts at `initial_count`, and return whether its count is above
    zero.

    The register holds the count minus 1, so that its sign bit gives the result.
    """
    count = Signal(signed(max_count.bit_length() + 1), init=initial_count - 1, name=name)
    # -1, 0 or 1, without a subtractor.
    change = Cat(increment ^ decrement, decrement & ~increment).as_signed()
    m.d.sync += count.eq(count + change)
    return ~count[-1]


class StreamingCore(wiring.Component):
    """A core between two streams, at one word per cycle. There is no combinational path from
    `o.ready` to `i.ready`.

    Parameters
    ----------
    core
        A component with a core's ports and `latency`. Its top user bit carries `last`.
    channels
        For the input and the output: the names of a pixel's channels, from the low bits up.
    lane_count
        The number of pixels in a word.

    Members
    -------
    i, o
        Streams of `PayloadLayout`. Reset drops the words that are in flight.
    """

    i: Any
    o: Any

    def __init__(
        self,
        core: Any,
        cells: Cells,
        channels: Sequence[Sequence[str]] = (RGB_CHANNELS, RGB_CHANNELS),
        lane_count: int = 1,
    ) -> None:
        self._core, self._cells = core, cells
        self.latency = core.latency + FIFO_LATENCY_CYCLES
        i, o = (
            stream.Signature(PayloadLayout(len(port), len(core.in_user) - 1, names, lane_count))
            for port, names in zip((core.in_data, core.out_data), channels, strict=True)
        )
        super().__init__({"i": In(i), "o": Out(o)})
        self.source_valid: Value = self.i.valid

    def elaborate(self, platform: object) -> Module:
        m, core, i, o = Module(), self._core, self.i, self.o
        depth, width = compute_fifo_depth(core.latency), len(Value.cast(o.payload))
        m.submodules.core = core
        m.submodules.output_fifo = output_fifo = SyncFIFOBuffered(
            width=width, depth=OUTPUT_FIFO_WORDS + 1
        )

        read_enable, out_of_reset = Signal(), Signal()
        entry_freed = delay_signal(m, read_enable, 1, "freed", reset=True)
        m.d.sync += out_of_reset.eq(1)  # no word is accepted during reset
        m.d.comb += [
            i.ready.eq(
                out_of_reset
                & _add_nonzero_counter(m, "credits", depth, depth, entry_freed, core.in_valid)
            ),
            core.in_valid.eq(i.valid & i.ready),
            Cat(core.in_data, core.in_user).eq(i.payload),
        ]

        write_address, read_address, read_data = (
            Signal(range(depth)),
            Signal(range(depth)),
            Signal(width),
        )
        write_enable = delay_signal(m, core.out_valid, 1, "writing", reset=True)
        write_data = delay_signal(m, Cat(core.out_data, core.out_user), 1, "written")
        word_consumed = delay_signal(m, o.valid & o.ready, 1, "consumed", reset=True)
        has_data = _add_nonzero_counter(m, "stored", depth, 0, write_enable, read_enable)
        m.d.comb += read_enable.eq(
            has_data
            & _add_nonzero_counter(
                m,
                "output_credits",
                OUTPUT_FIFO_WORDS,
                OUTPUT_FIFO_WORDS,
                word_consumed,
                read_enable,
            )
        )
        with m.If(write_enable):
            m.d.sync += write_address.eq(write_address + 1)
        with m.If(read_enable):
            m.d.sync += read_address.eq(read_address + 1)
        contents = np.zeros((depth, width), np.uint8)
        write_port = MemoryWritePort(write_address, write_data, write_enable)
        self._cells.add_memory(
            m, "queue", contents, [MemoryReadPort(read_address, read_data)], write_port
        )

        m.d.comb += [
            output_fifo.w_en.eq(
                delay_signal(m, entry_freed, FIFO_READ_CYCLES - 1, "read", reset=True)
            ),
            output_fifo.w_data.eq(
                delay_signal(m, read_data, FIFO_READ_CYCLES - BRAM_LATENCY_CYCLES, "word")
            ),
        ]
        m.d.comb += (
            o.valid.eq(output_fifo.r_rdy),
            o.payload.eq(output_fifo.r_data),
            output_fifo.r_en.eq(o.ready),
        )
        return m


class AxiStreamCore(wiring.Component):
    """Wraps a `StreamingCore` with one user bit as AXI4-Stream video.

    Parameters
    ----------
    channel_orders
        For the input and the output: the channel in each field of a pixel, from the low bits up.
    code_bits
        For the input and the output: the width of one channel.

    Members
    -------
    s_axis_*, m_axis_*
        `tdata`, padded with zeros to whole bytes; `tvalid`; `tready`; `tuser`, high on a frame's
        first word; and `tlast`, high on a line's last.
    """

    def __init__(
        self,
        inner: StreamingCore,
        channel_orders: Sequence[Sequence[int]],
        code_bits: Sequence[int],
    ) -> None:
        self._inner, self._channel_orders, self._code_bits = inner, channel_orders, code_bits
        self.latency, self.source_valid = inner.latency, inner.source_valid
        members = {}
        for prefix, interface, forward_flow, reverse_flow in (
            ("s", inner.i, In, Out),
            ("m", inner.o, Out, In),
        ):
            members[f"{prefix}_axis_tdata"] = forward_flow(
                8 * ceil_div(len(interface.payload.data), 8)
            )
            members |= {
                f"{prefix}_axis_t{name}": forward_flow(1) for name in ("valid", "user", "last")
            }
            members[f"{prefix}_axis_tready"] = reverse_flow(1)
        super().__init__(members)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.stream = inner = self._inner
        sides = zip("sm", (inner.i, inner.o), self._channel_orders, self._code_bits, strict=True)
        for prefix, interface, order, code_bits in sides:
            words = interface.payload.data
            pixel_starts = range(0, len(words) // code_bits, len(order))
            fields = {
                "data": Cat(
                    words.word_select(start + c, code_bits) for start in pixel_starts for c in order
                ),
                "user": interface.payload.user,
                "last": interface.payload.last,
                "valid": interface.valid,
                "ready": interface.ready,
            }
            for name, field in fields.items():
                port = getattr(self, f"{prefix}_axis_t{name}")
                is_input = self.signature.members[f"{prefix}_axis_t{name}"].flow == In
                m.d.comb += field.eq(port) if is_input else port.eq(field)
        return m
