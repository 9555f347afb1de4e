"""Decodes a box's status record, which describes the video at its input."""

from dataclasses import dataclass
from typing import Any

from ..gen.ir.signals import VideoSignal
from ..hw.video.status import ENCODINGS, INPUT_STATUS, RATE_UNIT

STATUS_BYTES = INPUT_STATUS.size // 8
MIN_PIXEL_CLOCK_MHZ = 5  # below any video's clock, and above the noise on an open input


@dataclass(frozen=True)
class Source:
    """The video at a board's input, as `Box.source` returns it. `str` gives a one-line summary.

    Attributes
    ----------
    problem : str or None
        Why the box shows its test pattern or black. The other attributes are then None or False.
    link : str or None
        "HDMI", "DVI" or "parallel".
    width, height : int or None
        The size of a whole frame, in pixels.
    interlaced : bool
        Whether a frame comes as two fields.
    rate_hz : float or None
        Frames a second, or fields if `interlaced`, to two decimals, by the board's oscillator.
    signal : str or None
        The signal that the source declares, such as "ycbcr709-legal-422". None on a parallel input.
    audio : bool
        Whether audio is passing through.
    """

    problem: str | None = None
    link: str | None = None
    width: int | None = None
    height: int | None = None
    interlaced: bool = False
    rate_hz: float | None = None
    signal: str | None = None
    audio: bool = False

    def __str__(self) -> str:
        if self.problem:
            return self.problem
        mode = f"{self.width}x{self.height}{'i' if self.interlaced else 'p'}{self.rate_hz:g}"
        return ", ".join(filter(None, [self.link, mode, self.signal, "audio" * self.audio]))


def decode_source_status(record: bytes, clock_mhz: float) -> Source:
    """Return the input's status from the bytes of `record`, whose counters run at `clock_mhz`."""
    status: Any = INPUT_STATUS.from_bits(int.from_bytes(record, "little"))
    link, pixel_mhz = status.link, status.rate / RATE_UNIT * clock_mhz
    if pixel_mhz < MIN_PIXEL_CLOCK_MHZ:
        return Source("no signal")
    if not status.at_rate:
        return Source(f"a pixel clock of {pixel_mhz:.1f} MHz, which this box was not built for")
    if not link.locked:
        return Source("a clock, but the lanes cannot be read")
    if not link.readable:
        return Source("a format that the box cannot read")
    if not (status.present and status.field_clocks):
        return Source("a clock, but no picture")
    if status.muted:
        return Source("the source has muted its video and audio")
    coding = link.format
    signal = VideoSignal(ENCODINGS[coding.encoding], bool(coding.legal), bool(coding.subsampled))
    return Source(
        link="parallel" if status.wired else "HDMI" if link.hdmi else "DVI",
        width=status.width,
        height=status.lines * (2 if status.interlaced else 1),
        interlaced=bool(status.interlaced),
        rate_hz=round(clock_mhz * 1e6 / status.field_clocks, 2),
        signal=None if status.wired else str(signal),
        audio=bool(link.audio),
    )
