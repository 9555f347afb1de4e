"""The front end's run-time settings, and the number formats that its parts share."""

from dataclasses import dataclass

from amaranth.lib.data import StructLayout

from ..datapath.fixed_point import Span, ceil_div
from .unpack import CODE_BITS, WORD_BITS

SENSOR_BLACK = 256
GAIN_FRAC_BITS = 28
GAIN_SPAN = Span.from_width(32)  # UQ(4, 28) holds every float32 from 1/32 to below 16
# From a photosite of 0 at the largest gain, up to the clipping value.
SENSOR_SPAN = Span(SENSOR_BLACK - 16 * SENSOR_BLACK, 65535)

MIN_WIDTH, MAX_WIDTH = 8, 6560
MIN_HEIGHT, MAX_HEIGHT = 4, 8191

# Indexed by the `bayer` port, whose bits are the column and the row of the red photosite.
BAYER_ORDERS = ("RGGB", "GRBG", "GBRG", "BGGR")

FRAME_START, LINE_END, FRAME_END = 1, 2, 4  # in `out_user`
FRAME_MARKER_BITS = 3

SETTINGS_PORT_BITS = {
    "frame_width": MAX_WIDTH.bit_length(),
    "frame_height": MAX_HEIGHT.bit_length(),
    "bayer": 2,
    "gain_r": GAIN_SPAN.bits,
    "gain_g": GAIN_SPAN.bits,
    "gain_b": GAIN_SPAN.bits,
}
SETTINGS_LAYOUT = StructLayout(SETTINGS_PORT_BITS)


@dataclass(frozen=True)
class FrontEndSettings:
    """The values of the front end's settings ports for one frame."""

    frame_width: int
    frame_height: int
    bayer: int
    gain_r: int = 1 << GAIN_FRAC_BITS
    gain_g: int = 1 << GAIN_FRAC_BITS
    gain_b: int = 1 << GAIN_FRAC_BITS

    @property
    def word_count(self) -> int:
        """Return the number of packed words in the frame."""
        return ceil_div(self.frame_width * self.frame_height * CODE_BITS, WORD_BITS)
