"""The HDMI receiver, which decodes three lanes of bits into video, its format and packets."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, ResetInserter, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from ..mode import VIDEO_WORD, VideoMode
from ..status import ENCODINGS, LINK_STATUS
from ..timers import add_register, detect_rising_edge
from ..tmds import CONTROL_SYMBOLS, SYMBOL_BITS
from . import packets
from .lanes import TAP_BITS, LaneAligner, deskew_lanes
from .packets import AVI_LAYOUT, PACKET_CYCLES, PACKET_SLICE, PacketType, update_parity
from .symbols import (
    ISLAND_GUARD,
    ISLAND_PREAMBLE,
    TERC4,
    VIDEO_GUARD,
    VIDEO_PREAMBLE,
    decode_symbol_index,
    decode_tmds_byte,
    is_control_symbol,
)

MAX_LINE_LENGTH_RATIO = 2.5  # relative to the mode's line: 720p25 has 2.4 times that of 720p60
AVI_TIMEOUT_FIELDS = 4  # a source must send an AVI InfoFrame at least every two fields
HDR_TIMEOUT_FIELDS = 3  # the same applies to an HDR InfoFrame
DVI_DETECT_PERIODS = 8  # this many consecutive periods without a guard band indicate DVI
VGA_VIC = 1  # the one format of CTA-861 whose R'G'B' is at full range by default

# Packets, one slice per cycle. `at` is the index of the slice in its packet. The other members
# are pulses that coincide with the last slice.
PACKET_STREAM = wiring.Signature(
    {
        "slice": Out(PACKET_SLICE.size),
        "at": Out(range(PACKET_CYCLES)),
        "intact": Out(1),  # all five parity bytes are correct
        "audio": Out(1),  # an intact audio packet, other than the samples of a muted source
        "vendor": Out(1),  # an intact vendor InfoFrame that does not describe the image
        "hdr": Out(1),  # an intact HDR InfoFrame
    }
)


class HdmiReceiver(wiring.Component):
    """Decodes HDMI or DVI in `sync`, which runs at the pixel clock of `mode`.

    Members
    -------
    bits, taps
        The received bits and the delay setting of each `LaneAligner`, lane 0 lowest.
    video
        The decoded video, with the syncs at the source's polarity.
    link
        A `LINK_STATUS`. Its format changes as soon as an InfoFrame is received.
    packets
        Every received packet, of any type.
    muted
        High from the source's Set_AVMUTE until its Clear_AVMUTE, or until the HDMI link ends.
    has_hdr, wide_gamut
        High while the source sends HDR InfoFrames, and while it states BT.2020.
    """

    bits: Signal
    taps: Signal
    video: Signal
    link: Signal
    packets: Any
    muted: Signal
    has_hdr: Signal
    wide_gamut: Signal

    def __init__(self, mode: VideoMode) -> None:
        self._mode = mode
        ports = {
            "bits": In(3 * SYMBOL_BITS),
            "taps": Out(3 * TAP_BITS),
            "video": Out(VIDEO_WORD.size),
        }
        ports |= {"muted": Out(1), "has_hdr": Out(1), "wide_gamut": Out(1)}
        super().__init__(ports | {"link": Out(LINK_STATUS.size), "packets": Out(PACKET_STREAM)})

    def elaborate(self, platform: object) -> Module:
        m, link = Module(), LINK_STATUS(self.link)
        lanes = [
            LaneAligner(round(MAX_LINE_LENGTH_RATIO * self._mode.horizontal.total))
            for _ in range(3)
        ]
        for index, lane in enumerate(lanes):
            m.submodules[f"lane{index}"] = lane
            m.d.comb += lane.bits.eq(self.bits.word_select(index, SYMBOL_BITS))
        m.d.comb += self.taps.eq(Cat(lane.tap for lane in lanes))
        m.d.sync += link.locked.eq(Cat(lane.locked for lane in lanes).all())

        decoder = Module()  # its state is reset whenever the lanes lose lock
        m.submodules.decoder = ResetInserter(~link.locked)(decoder)
        symbols = deskew_lanes(m, [lane.symbol for lane in lanes])
        is_hdmi, in_island, packet_slice = self._decode_periods(decoder, symbols)
        field_start = detect_rising_edge(decoder, VIDEO_WORD(self.video).vsync, "field")
        pixel_format, readable, has_audio = self._decode_islands(
            decoder, is_hdmi, in_island, packet_slice, field_start
        )
        m.d.sync += [
            link.format.eq(pixel_format),
            link.readable.eq(readable & link.locked),
            link.hdmi.eq(is_hdmi),
            link.audio.eq(has_audio),
        ]
        return m

    def _decode_periods(self, m: Module, symbols: list[Value]) -> tuple[Value, Value, Value]:
        """Classify `symbols` into control, data island and video periods, and drive `video`.

        Return a flag for HDMI rather than DVI, a flag for a data island, and the current packet
        slice. No decision depends on a single symbol of a single lane, so a bit error cannot
        disturb the timing.
        """

        def register_lanes(values: Any, name: str) -> Value:
            return add_register(m, Cat(values), name)

        control_flags = register_lanes(map(is_control_symbol, symbols), "controls")
        control_bits = register_lanes(
            (decode_symbol_index(CONTROL_SYMBOLS, symbol) for symbol in symbols), "control_bits"
        )
        nibbles = register_lanes(
            (decode_symbol_index(TERC4, symbol) for symbol in symbols), "nibbles"
        )
        pixel = register_lanes(map(decode_tmds_byte, reversed(symbols)), "pixel")
        video_guards = register_lanes(
            (symbol == guard for symbol, guard in zip(symbols, VIDEO_GUARD, strict=True)), "guards"
        )
        island_guard = add_register(
            m, Cat(symbol == ISLAND_GUARD for symbol in symbols[1:]).any(), "guard"
        )
        has_syncs = add_register(m, symbols[0].matches(*TERC4), "has_syncs")

        de, in_island, in_control = Signal(), Signal(), _compute_majority(control_flags)
        preamble, preamble_bits = Signal(4), control_bits[2:]
        preamble_sample = Cat(control_flags[1:].all(), preamble_bits)
        with m.If(
            in_control
            & preamble_sample[0]
            & (preamble_sample == add_register(m, preamble_sample, "preamble_sample"))
        ):
            m.d.sync += preamble.eq(preamble_bits)
        with m.Elif(de):
            m.d.sync += preamble.eq(0)

        # Noise can corrupt all lanes at once, so one period without guard bands does not imply DVI.
        guard_history, is_hdmi = Signal(DVI_DETECT_PERIODS), Signal()
        m.d.sync += is_hdmi.eq(guard_history.any())
        video_begins = (preamble == VIDEO_PREAMBLE) & _compute_majority(video_guards)
        island_begins = (preamble == ISLAND_PREAMBLE) & island_guard
        with m.FSM():
            with m.State("control"), m.If(~in_control):
                m.d.sync += guard_history.eq(Cat(video_begins | island_begins, guard_history))
                with m.If(video_begins | (is_hdmi & (preamble == VIDEO_PREAMBLE))):
                    m.next = "video's guard"
                with m.Elif(island_begins | is_hdmi):  # the parity check rejects any noise
                    m.next = "island's guard"
                with m.Else():
                    m.d.comb += de.eq(1)
                    m.next = "video"
            for period, active in ("island", in_island), ("video", de):
                with m.State(f"{period}'s guard"):
                    m.next = period
                with m.State(period):
                    m.d.comb += active.eq(~in_control)
                    with m.If(in_control):
                        m.next = "control"

        # One bit error can turn a control symbol into another, so take the median of three cycles.
        syncs = Signal(2)
        sync_history = [syncs, add_register(m, syncs, "syncs_before")]
        sync_history.append(add_register(m, sync_history[-1], "syncs_earlier"))
        filtered_syncs = Cat(
            _compute_majority(Cat(sample[bit] for sample in sync_history)) for bit in range(2)
        )
        with m.If(in_control & control_flags[0]):
            m.d.sync += syncs.eq(control_bits[:2])
        with m.Elif(~in_control & ~de & has_syncs & (preamble != VIDEO_PREAMBLE)):
            m.d.sync += syncs.eq(nibbles[:2])
        with m.Else():
            m.d.sync += syncs.eq(filtered_syncs)
        pixel_and_de = delay_signal(m, Cat(Mux(de, pixel, 0), de), 2, "pixel_and_de")
        m.d.sync += self.video.eq(Cat(pixel_and_de, filtered_syncs))
        packet_slice = add_register(m, Cat(nibbles[2], nibbles[4:]), "packet_slice")
        return is_hdmi, add_register(m, in_island, "in_island"), packet_slice

    def _decode_islands(
        self, m: Module, is_hdmi: Value, valid: Value, packet_slice: Value, field_start: Value
    ) -> tuple[Value, Value, Value]:
        """Check the packets in `packet_slice`, drive `packets`, and track the AVI InfoFrame.

        Return the pixel format, whether that is known and supported, and whether the last field had
        audio samples.
        """
        slice_index, bits, stream = (
            Signal(range(PACKET_CYCLES)),
            PACKET_SLICE(packet_slice),
            self.packets,
        )
        # A trailing guard band never completes a packet.
        m.d.sync += slice_index.eq(Mux(valid, slice_index + 1, 0))
        packet_ended = add_register(m, valid & slice_index.all(), "ended")
        parity_ok = _check_parity(m, bits, is_first_slice=slice_index == 0)
        packet_type, body = Signal(8), Signal(AVI_LAYOUT.size)
        with m.If(slice_index < len(packet_type)):
            m.d.sync += packet_type.eq(Cat(packet_type[1:], bits.header))
        with m.If(slice_index < len(body) // 2):
            m.d.sync += body.eq(Cat(body[2:], bits.even[0], bits.odd[0]))
        packet_ok = packet_ended & parity_ok.all()
        self._classify_packets(m, packet_ok, packet_type, body, field_start)
        with m.If(~is_hdmi):
            m.d.sync += self.muted.eq(0)
        m.d.comb += Cat(stream.slice, stream.at).eq(
            delay_signal(m, Cat(packet_slice, slice_index), 2, "packet")
        )

        # Without an AVI InfoFrame the video is R'G'B', but one may still arrive. After a
        # corrupt one, the last valid one stays in effect.
        avi, has_avi, fields_since_avi = (
            Signal(AVI_LAYOUT.size),
            Signal(),
            Signal(range(AVI_TIMEOUT_FIELDS + 1)),
        )
        checksum_ok = _check_avi_checksum(m, bits, slice_index)
        with m.If(packet_ended & parity_ok[0] & (packet_type == PacketType.AVI)):
            m.d.sync += fields_since_avi.eq(0)
            with m.If(parity_ok.all() & checksum_ok):
                m.d.sync += [avi.eq(body), has_avi.eq(1)]
        with m.Elif(fields_since_avi == AVI_TIMEOUT_FIELDS):
            m.d.sync += [avi.eq(0), has_avi.eq(0)]
        with m.Elif(field_start):
            m.d.sync += fields_since_avi.eq(fields_since_avi + 1)
        with m.If(~is_hdmi):
            m.d.sync += [avi.eq(0), has_avi.eq(0), fields_since_avi.eq(0)]
        # Until the first active pixel, DVI cannot be distinguished from HDMI.
        had_active_video = Signal()
        m.d.sync += had_active_video.eq(had_active_video | VIDEO_WORD(self.video).de)
        fields = AVI_LAYOUT(avi)
        pixel_format, supported = self._decode_format(fields, is_hdmi, has_avi)
        m.d.sync += self.wide_gamut.eq(
            (fields.colorimetry == packets.EXTENDED)
            & (fields.extended_colorimetry == packets.BT2020)
        )
        format_known = Mux(
            is_hdmi, has_avi | (fields_since_avi == AVI_TIMEOUT_FIELDS), had_active_video
        )

        audio_in_field, has_audio = Signal(), Signal()
        with m.If(field_start):
            m.d.sync += [has_audio.eq(audio_in_field), audio_in_field.eq(0)]
        with m.If(packet_ok & (packet_type == PacketType.AUDIO_SAMPLES)):
            m.d.sync += audio_in_field.eq(1)
        return pixel_format, format_known & supported, has_audio

    def _classify_packets(
        self, m: Module, packet_ok: Value, packet_type: Value, body: Value, field_start: Value
    ) -> None:
        """Drive the pulses of `packets`, and `muted` and `has_hdr`.

        `packet_ok` is high on the cycle after an intact packet, whose body starts with `body`.
        """

        def has_type(name: str, *types: PacketType) -> Value:
            return add_register(m, packet_type.matches(*types), f"is_{name}")

        stream, vendor = self.packets, packets.VENDOR_LAYOUT(body[: packets.VENDOR_LAYOUT.size])
        describes_image = add_register(
            m, vendor.oui.matches(*packets.IMAGE_METADATA_OUIS), "describes_image"
        )
        is_audio = has_type("audio_format", PacketType.AUDIO_CLOCK, PacketType.AUDIO_INFO)
        is_audio |= has_type("audio_samples", PacketType.AUDIO_SAMPLES) & ~self.muted
        m.d.sync += [
            stream.intact.eq(packet_ok),
            stream.audio.eq(packet_ok & is_audio),
            stream.vendor.eq(packet_ok & has_type("vendor", PacketType.VENDOR) & ~describes_image),
            stream.hdr.eq(packet_ok & has_type("hdr", PacketType.HDR)),
        ]
        with m.If(packet_ok & has_type("control", PacketType.GENERAL_CONTROL)):
            m.d.sync += self.muted.eq(
                (self.muted | body[packets.SET_AVMUTE_BIT]) & ~body[packets.CLEAR_AVMUTE_BIT]
            )
        hdr_history = Signal(HDR_TIMEOUT_FIELDS)  # one flag per field, the current one lowest
        m.d.sync += [
            hdr_history.eq(Mux(field_start, hdr_history << 1, hdr_history) | stream.hdr),
            self.has_hdr.eq(hdr_history.any()),
        ]

    def _decode_format(self, avi: Any, is_hdmi: Value, has_avi: Value) -> tuple[Value, Value]:
        """Return the `PIXEL_FORMAT` in `avi`, or the CTA-861 default, and whether it is
        supported.
        """
        rgb, bt601, bt709, bt2020 = (Const(index, 2) for index in range(len(ENCODINGS)))
        extended = avi.colorimetry == packets.EXTENDED

        def has_extended_colorimetry(*codes: int) -> Value:
            return extended & avi.extended_colorimetry.matches(*codes)

        is_601 = (avi.colorimetry == packets.BT601) | has_extended_colorimetry(
            packets.XV_601, packets.S_601, packets.OP_601
        )
        is_601 |= (avi.colorimetry == packets.UNSPECIFIED) & self._mode.is_standard_definition
        matrix = Mux(has_extended_colorimetry(packets.BT2020), bt2020, Mux(is_601, bt601, bt709))
        is_rgb, subsampled = avi.sampling == packets.RGB, avi.sampling == packets.YCBCR_422
        # Computer formats, which have no VIC, default to full range, as does DVI.
        legal_by_default = is_hdmi & (Mux(has_avi, avi.vic, self._mode.vic) > VGA_VIC)
        rgb_legal = Mux(avi.rgb_range == 0, legal_by_default, avi.rgb_range == packets.RGB_LEGAL)
        legal = Mux(is_rgb, rgb_legal, avi.ycbcr_range != packets.YCBCR_FULL)
        unsupported_matrix = (
            extended & ~is_601 & ~has_extended_colorimetry(packets.XV_709, packets.BT2020)
        )
        unsupported = (avi.sampling > packets.YCBCR_444) | (subsampled & avi.repetition.any())
        unsupported |= ~is_rgb & unsupported_matrix
        return Cat(Mux(is_rgb, rgb, matrix), legal[0], subsampled), ~unsupported


def _compute_majority(bits: Value) -> Value:
    """Return the majority vote of the three `bits`."""
    a, b, c = bits
    return (a & b) | (c & (a | b))


def _check_parity(m: Module, packet_slice: Any, is_first_slice: Value) -> Value:
    """Return one flag for the header and one for each subpacket, high if its parity is correct.

    The flags are valid on the cycle after the packet's last slice.
    """
    streams = [[packet_slice.header], *zip(packet_slice.even, packet_slice.odd, strict=True)]
    parity_ok = []
    for index, stream in enumerate(streams):
        remainder = Signal(8, name=f"remainder{index}", reset_less=True)
        next_remainder = Mux(is_first_slice, 0, remainder)
        for bit in stream:
            next_remainder = update_parity(next_remainder, bit)[:8]
        m.d.sync += remainder.eq(next_remainder)
        parity_ok.append(remainder == 0)
    return Cat(parity_ok)


def _check_avi_checksum(m: Module, packet_slice: Any, slice_index: Value) -> Value:
    """Return whether the packet's AVI InfoFrame checksum is correct, on the cycle after the packet.

    The InfoFrame fills the first two subpackets, and a later version uses one byte of the third.
    """
    pairs = [Cat(packet_slice.even[k], packet_slice.odd[k]) for k in range(3)]
    body = pairs[0] + pairs[1] + Mux(slice_index < 4, pairs[2], 0)
    body_term = Mux(slice_index < 4 * packets.SUBPACKET_BYTES, body << Cat(0, slice_index[:2]), 0)
    header_term = Mux(
        slice_index < 8 * packets.HEADER_BYTES, packet_slice.header << slice_index[:3], 0
    )
    slice_sum, checksum = add_register(m, (body_term + header_term)[:8], "slice_sum"), Signal(8)
    # The last slice contains only parity.
    m.d.sync += checksum.eq(Mux(slice_index == 0, 0, checksum + slice_sum))
    return checksum == 0
