"""The video outputs of a board."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from amaranth import Array, Cat, Const, DomainRenamer, ResetInserter, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer

from ...hw.video.hdmi.packets import AVI_LAYOUT, HEADER_BYTES, YCBCR_422, YCBCR_444
from ...hw.video.hdmi.transmitter import HdmiTransmitter
from ...hw.video.i2c import I2cConfigurator, RegisterWrite
from ...hw.video.mode import CHANNEL_BITS, VIDEO_WORD, VideoMode
from ...hw.video.timers import add_register
from ...hw.video.tmds import SERIAL_CLOCK_RATIO
from ..families.shell import PlatformPort, add_open_drain_buffer, add_output_buffer
from .context import TopContext

_IT6613_ADDRESS = 0x4C
_IT6613_FAST_MHZ = 80  # above this pixel rate its PLLs take other settings
# In bank 1: the AVI InfoFrame's checksum and bytes, and the header and body of one more packet.
_IT6613_AVI_REGISTERS = (0x5D, *range(0x58, 0x5D), *range(0x5E, 0x66))
_IT6613_PACKET_REGISTERS = range(0x38, 0x57)


@dataclass(frozen=True)
class OutputFeed:
    """The video, InfoFrames and forwarded packets for an output to send."""

    video: Value  # in `pixel`, with the syncs at the mode's polarity
    clock_stable: Value  # in `sync`: high while the pixel clock is stable
    timing_index: Value  # in `sync`: the entry of `info_frames` that describes the video
    info_frames: Sequence[Sequence[bytes]]  # each entry starts with the AVI; empty for DVI
    info_frame_mask: Value | None = None  # in `pixel`: the packets of an entry to send, if not all
    packets: Any = None  # a `PacketQueue`'s reader


@dataclass(frozen=True)
class VideoOutput(ABC):
    """A video output on the pins of the platform resource named `resource`.

    Modes up to `max_pixel_mhz` are supported. Those above `rated_pixel_mhz` cause a warning, which
    cites `rating_source` for that rating.
    """

    resource: str
    max_pixel_mhz: float
    rated_pixel_mhz: float | None = None
    rating_source: str = "the FPGA's data sheet"

    serial_ratio: ClassVar[int] = 1  # serial cycles per pixel
    supports_hdmi: ClassVar[bool] = True  # if false, it sends only DVI

    @abstractmethod
    def build(self, top: TopContext, feed: OutputFeed) -> None:
        """Add the logic that sends `feed` to `top`."""
        ...


class Tmds(VideoOutput):
    """Sends HDMI or DVI directly from the FPGA, on the pairs `clk` and `d` (lanes 0, 1 and 2)."""

    serial_ratio = SERIAL_CLOCK_RATIO

    def build(self, top: TopContext, feed: OutputFeed) -> None:
        m, pins, transmitter = (
            top.m,
            top.request_port(self.resource),
            HdmiTransmitter(feed.info_frames),
        )
        m.submodules.transmitter = DomainRenamer("pixel")(transmitter)
        # The index changes once per new raster. At worst, one InfoFrame then has the wrong VIC.
        timing = Signal.like(transmitter.timing)
        m.submodules.timing = FFSynchronizer(feed.timing_index, timing, o_domain="pixel")
        m.d.comb += [transmitter.video.eq(feed.video), transmitter.timing.eq(timing)]
        if feed.info_frame_mask is not None:
            m.d.comb += transmitter.info_frame_mask.eq(feed.info_frame_mask)
        if feed.packets:
            wiring.connect(m, feed.packets, transmitter.packets)
        top.shell.serialise_tmds(m, pins.d + pins.clk, transmitter.symbols)


class Parallel(VideoOutput):
    """Drives a DVI transmitter chip on `pclk`, `de`, `hsync`, `vsync`, `d.r`, `d.g` and `d.b`.

    Each channel is aligned to the most significant pin. The clock rises in the middle of each word.
    """

    supports_hdmi = False

    def build(self, top: TopContext, feed: OutputFeed) -> None:
        self._drive_video_pins(top, top.request_port(self.resource), feed.video)

    def _drive_video_pins(self, top: TopContext, pins: PlatformPort, video: Value) -> None:
        """Drive `pins` with `video` and its pixel clock, from output registers."""
        word, channels = VIDEO_WORD(video), (pins.d.r, pins.d.g, pins.d.b)
        codes = (
            Cat(Const(0, len(port)), word.rgb.word_select(index, CHANNEL_BITS))[-len(port) :]
            for index, port in enumerate(channels)
        )
        levels = add_register(
            top.m, Cat(*codes, word.de, word.hsync, word.vsync), "levels", "pixel"
        )
        port = pins.d.r + pins.d.g + pins.d.b + pins.de + pins.hsync + pins.vsync + pins.pclk
        top.shell.drive_ddr_outputs(top.m, port, Cat(levels, 0), Cat(levels, 1), "pixel")


class IT6613(Parallel):
    """Drives ITE's IT6613 HDMI transmitter, which also needs the pins `rst`, `scl` and `sda`.

    The chip is reset and reconfigured whenever the pixel clock or an InfoFrame has changed.
    """

    supports_hdmi = True

    def build(self, top: TopContext, feed: OutputFeed) -> None:
        m, pins = top.m, top.request_port(self.resource)
        self._drive_video_pins(top, pins, feed.video)
        writes = _list_it6613_writes(top.mode, feed)
        configurator = I2cConfigurator(_IT6613_ADDRESS, writes, top.clock_plan.steady_mhz)
        needs_reconfiguration = ~feed.clock_stable
        if feed.info_frames:
            needs_reconfiguration |= feed.timing_index != add_register(
                m, feed.timing_index, "timing_before"
            )
        m.submodules.setup = ResetInserter(add_register(m, needs_reconfiguration, "stopped"))(
            configurator
        )
        add_output_buffer(m, pins.rst, configurator.chip_reset)
        add_open_drain_buffer(m, pins.scl, configurator.scl_low)
        m.d.comb += configurator.sda.eq(add_open_drain_buffer(m, pins.sda, configurator.sda_low))


def _list_it6613_writes(mode: VideoMode, feed: OutputFeed) -> list[RegisterWrite]:
    """Return the register writes that configure an IT6613 for `mode` and the InfoFrames of
    `feed`.
    """
    is_fast, is_hdmi, input_mode = mode.pixel_mhz > _IT6613_FAST_MHZ, bool(feed.info_frames), 0
    if is_hdmi:
        body = feed.info_frames[0][0][HEADER_BYTES:][: AVI_LAYOUT.size // 8]
        sampling = AVI_LAYOUT.from_bits(int.from_bytes(body, "little"))["sampling"]
        input_mode = {YCBCR_422: 0x40, YCBCR_444: 0x80}.get(sampling, 0x00)
    return [
        RegisterWrite(0x0F, 0x00, delay_seconds=1e-3),  # register bank 0
        RegisterWrite(0x04, 0x3D),  # reset the reference clock, video, audio and HDCP
        RegisterWrite(0x04, 0x1D, delay_seconds=1e-3),  # release the reference clock
        RegisterWrite(0x70, input_mode),  # with separate syncs, on one edge
        RegisterWrite(0x72, 0x00),  # no colour conversion, no dither
        RegisterWrite(0xC0, int(is_hdmi)),
        *(_list_it6613_packet_writes(feed) if is_hdmi else ()),
        RegisterWrite(0x04, 0x15),  # release video
        RegisterWrite(0x61, 0x10),  # hold the line drivers in reset
        RegisterWrite(0x62, 0x88 if is_fast else 0x18),  # the link's PLL
        RegisterWrite(0x63, 0x10),  # the drivers' current
        RegisterWrite(0x64, 0x84 if is_fast else 0x0C),  # the input's PLL
        # Drive, once the video is stable.
        RegisterWrite(0x61, 0x00, delay_seconds=6 * mode.frame_seconds),
        RegisterWrite(0xC1, 0x00),  # unmute
    ]


def _list_it6613_packet_writes(feed: OutputFeed) -> list[RegisterWrite]:
    """Return the register writes that load and enable the InfoFrames of `feed` in an IT6613."""

    def select_for_timing(octets: Sequence[int]) -> Value | int:
        return octets[0] if len(set(octets)) == 1 else Value.cast(Array(octets)[feed.timing_index])

    avi_byte_variants = zip(*(frames[0][HEADER_BYTES:] for frames in feed.info_frames), strict=True)
    other_packets = feed.info_frames[0][1:]
    packet = b"".join(
        other_packet.ljust(len(_IT6613_PACKET_REGISTERS), b"\0") for other_packet in other_packets
    )
    return [
        RegisterWrite(0x0F, 0x01),
        *map(RegisterWrite, _IT6613_AVI_REGISTERS, map(select_for_timing, avi_byte_variants)),
        *map(RegisterWrite, _IT6613_PACKET_REGISTERS, packet),
        RegisterWrite(0x0F, 0x00),
        # Send and repeat the general control packet, the AVI InfoFrame, and any other.
        *(RegisterWrite(register, 0x03) for register in (0xC6, 0xCD, *[0xC9] * len(other_packets))),
    ]
