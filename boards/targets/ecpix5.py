"""LambdaConcept's ECPIX-5: video in on Pmods 4 to 7, and out through its IT6613."""

from amaranth.build import Attrs, Pins, PinsN, Resource, Subsignal
from amaranth_boards.ecpix5 import ECPIX585Platform

from ...hw.box.presets.layout import FlashLayout
from ..families.devices import find_device
from ..tops.board import Board
from ..tops.flash import ECP5_BITSTREAM_SECTORS, define_flash
from ..tops.outputs import IT6613

PMOD_DATA_PINS = "1 2 3 4 7 8 9 10"
PULLED_UP = Attrs(IO_TYPE="LVCMOS33", PULLMODE="UP")

VIDEO_IN = Resource(
    "video_in",
    0,
    Subsignal("clk", Pins("7", dir="i", conn=("pmod", 7))),  # a clock pin
    Subsignal("de", Pins("2", dir="i", conn=("pmod", 7))),
    Subsignal("hsync", Pins("3", dir="i", conn=("pmod", 7))),
    Subsignal("vsync", Pins("4", dir="i", conn=("pmod", 7))),
    Subsignal("r", Pins(PMOD_DATA_PINS, dir="i", conn=("pmod", 4))),
    Subsignal("g", Pins(PMOD_DATA_PINS, dir="i", conn=("pmod", 5))),
    Subsignal("b", Pins(PMOD_DATA_PINS, dir="i", conn=("pmod", 6))),
    Attrs(IO_TYPE="LVCMOS33", PULLMODE="DOWN"),
)

# Published pin lists give either AB1 or N5 as the reset input, so both count as the button, and
# so does a switch from an unused Pmod pin to ground.
BUTTONS = (
    Resource("button", 0, PinsN("AB1 N5", dir="i"), PULLED_UP),
    Resource("button", 1, PinsN("10", dir="i", conn=("pmod", 7)), PULLED_UP),
)

# amaranth-boards has the two data pins swapped: AE2 is the FPGA's D0/MOSI.
FLASH = define_flash(PULLED_UP, cs="AA2", copi="AE2", cipo="AD2", wp="AF2", hold="AE1")

BOARDS = [
    Board(
        name="ecpix5-85f",
        platform=ECPIX585Platform,
        device=find_device("ecp5-85f"),
        loaders=("ecpix5", "ecpix5_r03"),
        output=IT6613(
            "it6613e", max_pixel_mhz=148.5, rated_pixel_mhz=74.25, rating_source="its maker"
        ),
        # The pins' 150 MHz rating assumes fast slew. The pull-ups are for the I2C lines.
        attributes={"it6613e": {"SLEWRATE": "FAST", "PULLMODE": "UP"}},
        default_mode="1080p60",
        resources=(VIDEO_IN, FLASH, *BUTTONS),
        buttons=(("button", 0), ("button", 1)),
        led=("rgb_led", 0),
        flash_layout=FlashLayout(ECP5_BITSTREAM_SECTORS),
        input_clock_lag_ns=(0.3, 0.5),  # C14 reaches its buffer through general routing
    )
]
