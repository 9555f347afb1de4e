"""Video modes, and the layout of the word that carries one cycle of video."""

from dataclasses import dataclass

from amaranth.lib.data import StructLayout

CHANNEL_BITS = 8
# R, G, B from the low bits up. The syncs are active high everywhere but at the pins.
VIDEO_WORD = StructLayout({"rgb": 3 * CHANNEL_BITS, "de": 1, "hsync": 1, "vsync": 1})


@dataclass(frozen=True)
class AxisTiming:
    """The timing of one axis of a raster, in pixels or in lines."""

    active: int
    front_porch: int
    sync: int
    back_porch: int

    @property
    def total(self) -> int:
        return self.active + self.front_porch + self.sync + self.back_porch


@dataclass(frozen=True)
class VideoMode:
    """A video mode's raster and pixel clock.

    `vic` is its video identification code in CTA-861. If it is `interlaced`, `vertical` describes
    the first field.
    """

    name: str
    vic: int
    pixel_mhz: float
    horizontal: AxisTiming
    vertical: AxisTiming
    syncs_active_low: bool = False
    interlaced: bool = False

    @property
    def frame_cycles(self) -> int:
        return self.horizontal.total * self.vertical.total

    @property
    def frame_seconds(self) -> float:
        return self.frame_cycles / self.pixel_mhz / 1e6

    @property
    def is_standard_definition(self) -> bool:
        """Whether the mode is SD, so that its aspect ratio is 4:3 and Y'CbCr defaults to BT.601."""
        return self.pixel_mhz <= 27

    @property
    def compatible_modes(self) -> list["VideoMode"]:
        """This mode, followed by the others with its pixel clock, which the same build can show."""
        others = (mode for mode in (*MODES.values(), *INTERLACED_MODES) if mode.name != self.name)
        return [self, *(mode for mode in others if mode.pixel_mhz == self.pixel_mhz)]


_VERTICAL_720, _VERTICAL_1080, _VERTICAL_540 = (
    AxisTiming(720, 5, 5, 20),
    AxisTiming(1080, 4, 5, 36),
    AxisTiming(540, 2, 5, 15),
)

MODES = {
    mode.name: mode
    for mode in (
        VideoMode("1080p60", 16, 148.5, AxisTiming(1920, 88, 44, 148), _VERTICAL_1080),
        VideoMode("1080p50", 31, 148.5, AxisTiming(1920, 528, 44, 148), _VERTICAL_1080),
        VideoMode("720p60", 4, 74.25, AxisTiming(1280, 110, 40, 220), _VERTICAL_720),
        VideoMode("720p50", 19, 74.25, AxisTiming(1280, 440, 40, 220), _VERTICAL_720),
        VideoMode("1080p30", 34, 74.25, AxisTiming(1920, 88, 44, 148), _VERTICAL_1080),
        VideoMode("1080p25", 33, 74.25, AxisTiming(1920, 528, 44, 148), _VERTICAL_1080),
        VideoMode("1080p24", 32, 74.25, AxisTiming(1920, 638, 44, 148), _VERTICAL_1080),
        VideoMode(
            "480p60",
            2,
            27,
            AxisTiming(720, 16, 62, 60),
            AxisTiming(480, 9, 6, 30),
            syncs_active_low=True,
        ),
        VideoMode(
            "576p50",
            17,
            27,
            AxisTiming(720, 12, 64, 68),
            AxisTiming(576, 5, 5, 39),
            syncs_active_low=True,
        ),
        VideoMode(
            "640x480",
            1,
            25.175,
            AxisTiming(640, 16, 96, 48),
            AxisTiming(480, 10, 2, 33),
            syncs_active_low=True,
        ),
    )
}
# These modes can only be passed through, because the test pattern is progressive.
INTERLACED_MODES = (
    VideoMode("1080i60", 5, 74.25, AxisTiming(1920, 88, 44, 148), _VERTICAL_540, interlaced=True),
    VideoMode("1080i50", 20, 74.25, AxisTiming(1920, 528, 44, 148), _VERTICAL_540, interlaced=True),
)
