"""The HDMI transmitter, which encodes video and packets as three lanes of symbols."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from amaranth import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from ...datapath.cells import Cells, add_generic_memory
from ...datapath.delay_lines import DelayLine, StandaloneDelayLine, TimingSettings
from ...datapath.fabric import Fabric
from ...datapath.table import to_bit_matrix
from ..mode import VIDEO_WORD
from ..timers import add_register, detect_rising_edge
from ..tmds import ENCODER_LATENCY_CYCLES, SYMBOL_BITS, TmdsEncoder
from .packet_queue import PACKET_READ_PORT
from .packets import PACKET_CYCLES, PACKET_SLICE, encode_packet
from .symbols import (
    GUARD_CYCLES,
    ISLAND_GUARD,
    ISLAND_PREAMBLE,
    MIN_CONTROL_CYCLES,
    PREAMBLE_CYCLES,
    TERC4,
    VIDEO_GUARD,
    VIDEO_PREAMBLE,
)

# Each data island carries one packet. These cycles are counted from the start of its preamble.
PACKET_START_CYCLE = PREAMBLE_CYCLES + GUARD_CYCLES
ISLAND_END_CYCLE = PACKET_START_CYCLE + PACKET_CYCLES + GUARD_CYCLES
IDLE_CYCLES = MIN_CONTROL_CYCLES - PREAMBLE_CYCLES  # before any preamble
# The video is delayed by this much, so that a data island starts only if it will end before the
# next active pixel, whatever the raster. The delay covers the island, a control period, a guard
# band and a margin.
LOOKAHEAD_CYCLES = 64


class HdmiTransmitter(wiring.Component):
    """Encodes video as HDMI, or as DVI if `info_frames` is empty.

    Parameters
    ----------
    info_frames
        For each value of `timing`, the packets to send after every vsync. All have equal counts.

    Members
    -------
    video
        The video, with the syncs at their output polarity.
    timing
        The index of the current video format in `info_frames`.
    info_frame_mask
        One bit for each packet of an entry of `info_frames`, which enables it. It is sampled at
        vsync. If it is unconnected, all are sent.
    packets
        The source's packets to forward. If it is unconnected, none are sent.
    symbols
        The symbols of lanes 0, 1 and 2.
    """

    video: Signal
    timing: Signal
    info_frame_mask: Signal
    packets: Any
    symbols: Signal

    def __init__(self, info_frames: Sequence[Sequence[bytes]] = ()) -> None:
        self._info_frames = info_frames
        ports = {"video": In(VIDEO_WORD.size), "timing": In(range(max(len(info_frames), 2)))}
        mask_bits = len(info_frames[0]) if info_frames else 1
        ports["info_frame_mask"] = In(mask_bits, init=(1 << mask_bits) - 1)  # pyright: ignore
        super().__init__(ports | {"packets": In(PACKET_READ_PORT), "symbols": Out(3 * SYMBOL_BITS)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        if not self._info_frames:
            m.d.sync += self.symbols.eq(_encode_dvi(m, VIDEO_WORD(self.video), Const(0, 4)))
            return m

        # The next DE to be output is in the top bit.
        de_lookahead = Signal(LOOKAHEAD_CYCLES, reset_less=True)
        m.d.sync += de_lookahead.eq(Cat(VIDEO_WORD(self.video).de, de_lookahead))
        video_delay = StandaloneDelayLine(
            DelayLine("video", VIDEO_WORD.size, LOOKAHEAD_CYCLES), Fabric(), TimingSettings()
        )
        video = VIDEO_WORD(video_delay.build_delay(m, self.video, Cells()))
        guard = ~video.de & de_lookahead[-1 - GUARD_CYCLES :].any()
        preamble = ~video.de & ~guard & de_lookahead[-1 - GUARD_CYCLES - PREAMBLE_CYCLES :].any()
        blanking_cycles = Signal(range(LOOKAHEAD_CYCLES + IDLE_CYCLES + 1))  # counted at the input
        island_fits = blanking_cycles == LOOKAHEAD_CYCLES + IDLE_CYCLES
        m.d.sync += blanking_cycles.eq(
            Mux(VIDEO_WORD(self.video).de, 0, blanking_cycles + ~island_fits)
        )

        island_preamble, in_island, nibbles, island_guard = self._schedule_islands(
            m, island_fits, video
        )
        control = Mux(island_preamble, ISLAND_PREAMBLE, Mux(preamble, VIDEO_PREAMBLE, 0))
        terc4 = [Value.cast(Array(TERC4)[nibble]) for nibble in nibbles]
        island = Cat(terc4[0], *(Mux(island_guard, ISLAND_GUARD, lane) for lane in terc4[1:]))
        video_guard = Cat(Const(symbol, SYMBOL_BITS) for symbol in VIDEO_GUARD)
        # These symbols replace control symbols, so the encoders' disparity is zero after them.
        override = Cat(Mux(guard, video_guard, island), guard | in_island)
        override = delay_signal(m, override, ENCODER_LATENCY_CYCLES, "override")
        m.d.sync += self.symbols.eq(
            Mux(override[-1], override[:-1], _encode_dvi(m, video, control))
        )
        return m

    def _schedule_islands(
        self, m: Module, island_fits: Value, video: Any
    ) -> tuple[Value, Value, list[Value], Value]:
        """Start a data island when `island_fits` is high and an InfoFrame or queued packet is
        pending.

        Return a flag for the island's preamble, a flag for the island, the TERC4 nibble of each
        lane, and a flag for its guard bands.
        """
        info_frame_count, queue = len(self._info_frames[0]), self.packets
        unsent_mask = Signal(info_frame_count)
        info_frame_index = Signal(range(max(info_frame_count, 2)))
        timing, sending_info_frame, busy = Signal.like(self.timing), Signal(), Signal()
        cycle = Signal(range(ISLAND_END_CYCLE + IDLE_CYCLES))
        with m.If(busy):
            m.d.sync += [cycle.eq(cycle + 1), busy.eq(cycle != ISLAND_END_CYCLE + IDLE_CYCLES - 2)]
        with m.Elif(island_fits & (unsent_mask.any() | queue.waiting)):
            m.d.sync += [
                busy.eq(1),
                cycle.eq(0),
                timing.eq(self.timing),
                sending_info_frame.eq(unsent_mask.any()),
            ]
            for index in range(info_frame_count):
                with m.If(unsent_mask[index] & ~unsent_mask[:index].any()):
                    m.d.sync += [info_frame_index.eq(index), unsent_mask[index].eq(0)]
        with m.If(detect_rising_edge(m, video.vsync, "field")):
            m.d.sync += unsent_mask.eq(self.info_frame_mask)

        def build_interval_flag(start: int, stop: int, name: str) -> Value:
            return add_register(m, busy & (cycle >= start) & (cycle < stop), name)

        slice_index = (cycle - PACKET_START_CYCLE)[: len(queue.at)]
        m.d.comb += [
            queue.at.eq(slice_index),
            queue.done.eq(busy & ~sending_info_frame & (cycle == ISLAND_END_CYCLE)),
        ]
        rows = [
            [*frames, *[b""] * ((1 << len(info_frame_index)) - info_frame_count)]
            for frames in self._info_frames
        ]
        words = np.array([encode_packet(packet) for row in rows for packet in row]).ravel()
        address = Cat(slice_index, info_frame_index, timing)
        (info_frame_slice,) = add_generic_memory(
            m, "frames", to_bit_matrix(words, PACKET_SLICE.size), [address], style="logic"
        )
        packet_slice = PACKET_SLICE(Mux(sending_info_frame, info_frame_slice, queue.slice))
        in_guard = ~build_interval_flag(
            PACKET_START_CYCLE, PACKET_START_CYCLE + PACKET_CYCLES, "in_packet"
        )
        is_first_slice = build_interval_flag(PACKET_START_CYCLE, PACKET_START_CYCLE + 1, "first")
        lane0 = Cat(video.hsync, video.vsync, packet_slice.header | in_guard, ~is_first_slice)
        in_island = build_interval_flag(PREAMBLE_CYCLES, ISLAND_END_CYCLE, "in_island")
        return (
            build_interval_flag(0, PREAMBLE_CYCLES, "preamble"),
            in_island,
            [lane0, packet_slice.even, packet_slice.odd],
            in_guard,
        )


def _encode_dvi(m: Module, video: Any, control: Value) -> Value:
    """Return the DVI symbols of three lanes for `video`, with CTL0 to CTL3 from `control`."""
    controls, symbols = Cat(video.hsync, video.vsync, control, 0), []
    for lane, channel in enumerate((2, 1, 0)):
        m.submodules[f"encoder{lane}"] = encoder = TmdsEncoder()
        m.d.comb += [
            encoder.de.eq(video.de),
            encoder.data.eq(video.rgb.word_select(channel, 8)),
            encoder.control.eq(controls.word_select(lane, 2)),
        ]
        symbols.append(encoder.symbol)
    return Cat(symbols)
