"""Digilent's Arty Z7-20 and TUL's PYNQ-Z2, which are identical in every pin that is used here."""

from amaranth.build import Attrs, Pins, Resource, Subsignal
from amaranth_boards.arty_z7 import ArtyZ720Platform

from ..families import xc7
from ..tops.board import Board
from ..tops.outputs import Tmds

# The USB socket's UART belongs to the ARM cores. This is a Pmod USBUART in the top row of Pmod B.
UART = Resource(
    "uart",
    0,
    Subsignal("tx", Pins("2", dir="o", conn=("pmod", 1))),
    Subsignal("rx", Pins("3", dir="i", conn=("pmod", 1)), Attrs(PULLUP="TRUE")),
    Attrs(IOSTANDARD="LVCMOS33"),
)

# The oscillator is the Ethernet PHY's, and may stop without a link. No other clock can replace it:
# the PS's clocks depend on what the ARM cores have booted, and CFGMCLK may be 50% off its rate.
BOARDS = [
    Board(
        name=name,
        platform=ArtyZ720Platform,
        device=xc7.get_device("xc7z020"),
        loaders=(name.replace("-", "_"),),
        output=Tmds("hdmi_tx", max_pixel_mhz=74.25),
        default_mode="720p60",
        resources=(UART,),
        buttons=(("button", 0),),
        led=("led", 0),
        has_flash=False,
    )
    for name in ("arty-z7-20", "pynq-z2")
]
