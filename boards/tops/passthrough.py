"""Carries an HDMI source's audio, timecode, HDR metadata and AVMUTE to a board's output."""

from dataclasses import replace
from typing import Any

from amaranth import Cat, Const, DomainRenamer, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer

from ...gen.ir.signals import VideoSignal
from ...hw.video.hdmi.packet_queue import PacketQueue
from ...hw.video.hdmi.packets import build_hdr_info_frame
from ...hw.video.hdmi.receiver import HdmiReceiver
from ...hw.video.mode import CHANNEL_BITS, VIDEO_WORD, VideoMode
from ...hw.video.timers import add_register
from .outputs import OutputFeed
from .signals import VideoIoConfig

LEGAL_BLACK_CODE, NEUTRAL_CHROMA_CODE = 16, 128  # in the 8 bits of a lane


def add_passthrough(
    parent: Module,
    feed: OutputFeed,
    receiver: HdmiReceiver,
    io_config: VideoIoConfig,
    mode: VideoMode,
    *,
    input_selected: Value,
    bypassed: Value,
) -> OutputFeed:
    """Return `feed` with the mute and the packets of the source that `receiver` decodes.

    `input_selected` is high unless the test pattern replaces the input, and `bypassed` while the
    whole frame bypasses the look. Both are asynchronous.
    """
    m = Module()
    parent.submodules.passthrough = DomainRenamer("pixel")(m)
    flags = Signal(5)
    m.submodules.flags = FFSynchronizer(
        Cat(input_selected, bypassed, receiver.muted, receiver.has_hdr, receiver.wide_gamut), flags
    )
    uses_input, bypass, muted, has_hdr, source_wide_gamut = flags
    out_signal, video = io_config.core_signals[1], VIDEO_WORD(feed.video)
    lanes = Mux(add_register(m, uses_input & muted, "muted"), _encode_black(out_signal), video.rgb)
    muted_video = add_register(m, Cat(lanes, feed.video[len(lanes) :]), "video")
    if not feed.info_frames:
        return replace(feed, video=muted_video)

    # The source's description of its colours is true only of its own colours, in the whole frame.
    # `--hdr` overrides it, except in bypass.
    is_original = uses_input & (bypass | (io_config.is_identity_look and not io_config.hdr))
    # The AVI InfoFrame of Y'CbCr ties the primaries to the matrix, which is fixed.
    can_state_gamut = out_signal.is_rgb or (
        source_wide_gamut == (out_signal.encoding == "ycbcr2020")
    )
    passes_hdr = add_register(m, is_original & has_hdr & can_state_gamut, "passes_hdr")
    sends_own_hdr = ~is_original & bool(io_config.hdr)
    # A monitor may stay in HDR until it is told otherwise, even across a restart of the clock.
    has_sent_hdr = Signal(reset_less=True)
    m.d.sync += has_sent_hdr.eq(has_sent_hdr | passes_hdr | sends_own_hdr)

    def list_avi_frames(wide_gamut: bool) -> list[bytes]:
        return io_config.build_avi_info_frames(mode, wide_gamut)

    # Each InfoFrame has a variant for each raster, and a flag that enables it.
    raster_count = len(feed.info_frames)
    frames: list[tuple[list[bytes], Value]]
    if out_signal.is_rgb:
        wide_gamut = Mux(is_original, source_wide_gamut, bool(io_config.hdr))
        frames = [(list_avi_frames(False), ~wide_gamut), (list_avi_frames(True), wide_gamut)]
    else:
        frames = [(list_avi_frames(False), Const(1))]
    if io_config.hdr:
        frames.append(([build_hdr_info_frame(io_config.hdr)] * raster_count, sends_own_hdr))
    sends_sdr = has_sent_hdr & ~passes_hdr & ~sends_own_hdr
    frames.append(([build_hdr_info_frame(None)] * raster_count, sends_sdr))
    variants, enable_flags = zip(*frames, strict=True)

    m.submodules.queue = queue = PacketQueue(source_domain="input")
    wiring.connect(m, receiver.packets, queue.packets)
    m.d.comb += [queue.enabled.eq(uses_input), queue.accepts_hdr.eq(passes_hdr)]
    return replace(
        feed,
        video=muted_video,
        info_frames=list(zip(*variants, strict=True)),
        info_frame_mask=add_register(m, Cat(enable_flags), "info_frame_mask"),
        packets=queue.reader,
    )


def _encode_black(signal: VideoSignal) -> Any:
    """Return the red, green and blue lanes of a black pixel in `signal`."""
    luma = LEGAL_BLACK_CODE if signal.legal else 0
    if signal.is_rgb:
        codes = luma, luma, luma
    else:  # At 4:2:2, the blue lane has the low bits of the other two.
        codes = NEUTRAL_CHROMA_CODE, luma, 0 if signal.subsampled else NEUTRAL_CHROMA_CODE
    return Cat(Const(code, CHANNEL_BITS) for code in codes)
