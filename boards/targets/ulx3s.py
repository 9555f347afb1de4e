"""Radiona's ULX3S in its four sizes: video in on J1 and J2, and out of the GPDI socket."""

from amaranth.build import Attrs, DiffPairs, Pins, PinsN, Resource, Subsignal
from amaranth_boards import ulx3s

from ..families.devices import find_device
from ..tops.board import Board
from ..tops.flash import DEFAULT_FLASH_LAYOUT
from ..tops.outputs import Tmds


def _define_channel_pins(first_pair: int) -> Pins:
    """Return the eight input pins of four consecutive GPIO pairs, starting at `first_pair`."""
    names = " ".join(f"{pair}+ {pair}-" for pair in range(first_pair, first_pair + 4))
    return Pins(names, dir="i", conn=("gpio", 0))


# GP0 is a clock pin. Pairs 11 to 17 are not used, because they also connect to the ESP32 and ADC.
VIDEO_IN = Resource(
    "video_in",
    0,
    Subsignal("clk", Pins("0+", dir="i", conn=("gpio", 0))),
    Subsignal("de", Pins("1+", dir="i", conn=("gpio", 0))),
    Subsignal("hsync", Pins("2+", dir="i", conn=("gpio", 0))),
    Subsignal("vsync", Pins("2-", dir="i", conn=("gpio", 0))),
    Subsignal("r", _define_channel_pins(3)),
    Subsignal("g", _define_channel_pins(7)),
    Subsignal("b", _define_channel_pins(22)),
    Attrs(IO_TYPE="LVCMOS33", PULLMODE="DOWN"),
)

# A GPDI Pmod on J1. Its pairs are coupled by capacitors and only their + legs are biased, so they
# need the FPGA's own resistor. It would put 5 V on the cable unless GN7 were low.
LVDS_PAIR = Attrs(IO_TYPE="LVDS", DIFFRESISTOR="100")
SINGLE_ENDED, PULLED_UP, GPIO = Attrs(IO_TYPE="LVCMOS33"), Attrs(PULLMODE="UP"), ("gpio", 0)
HDMI_RX = Resource(
    "hdmi_rx",
    0,
    Subsignal("clk", DiffPairs("12+", "12-", dir="i", conn=GPIO), LVDS_PAIR),
    Subsignal("d", DiffPairs("9+ 10+ 11+", "9- 10- 11-", dir="i", conn=GPIO), LVDS_PAIR),
    Subsignal("scl", Pins("8-", dir="i", conn=GPIO), SINGLE_ENDED, PULLED_UP),
    Subsignal("sda", Pins("8+", dir="io", conn=GPIO), SINGLE_ENDED, PULLED_UP),
    Subsignal("hpd", Pins("13-", dir="o", conn=GPIO), SINGLE_ENDED),
    Subsignal("enable", PinsN("7-", dir="o", conn=GPIO), SINGLE_ENDED),
)
HDMI_INPUT_WARNING = (
    "the HDMI input is experimental: no ECP5 receiver is known to work above 640x480, and 720p's "
    "742.5 Mb/s per lane is beyond the input registers' rating at this speed grade"
)

# While its GPIO0 is low, the ESP32 may reconfigure the FPGA. That is L2 up to v3.0 and F1 from
# v3.1 on, so both are held high. The other is the ESP32's enable or its GPIO22.
WEAK_DRIVE = Attrs(IO_TYPE="LVCMOS33", DRIVE="4")
ESP32_GPIO0 = (
    Resource("esp32_gpio0", 0, Pins("L2", dir="o"), WEAK_DRIVE),
    Resource("esp32_gpio0", 1, Pins("F1", dir="o"), WEAK_DRIVE),
)

BOARDS = [
    Board(
        name=f"ulx3s-{size}f",
        platform=getattr(ulx3s, f"ULX3S_{size}F_Platform"),
        device=find_device(f"ecp5-{size}f"),
        loaders=("ulx3s",),
        # LVCMOS33 outputs are rated to 150 MHz at fast slew: 300 Mb/s, or 30 M pixels per second.
        output=Tmds("hdmi", max_pixel_mhz=74.25, rated_pixel_mhz=30),
        attributes={"hdmi": {"SLEWRATE": "FAST"}},
        default_mode="720p60",
        # An HDMI input takes a third PLL, and the two smaller FPGAs have two.
        resources=(VIDEO_IN, *ESP32_GPIO0, *([HDMI_RX] if size >= 45 else [])),
        hdmi_input_warning=HDMI_INPUT_WARNING,
        driven_high=(("esp32_gpio0", 0), ("esp32_gpio0", 1)),
        buttons=(("button_fire", 0),),
        led=("led", 0),
        flash_layout=DEFAULT_FLASH_LAYOUT,
    )
    for size in (85, 45, 25, 12)
]
