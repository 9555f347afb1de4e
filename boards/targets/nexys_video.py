"""Digilent's Nexys Video, which has an HDMI input and output. amaranth-boards does not list it."""

from amaranth.build import Attrs, Clock, DiffPairs, Pins, Resource, Subsignal
from amaranth.vendor import XilinxPlatform

from ...hw.box.presets.layout import FlashLayout
from ..families import xc7
from ..tops.board import Board
from ..tops.flash import define_flash
from ..tops.outputs import Tmds

TMDS, LVCMOS33, LVCMOS25 = (Attrs(IOSTANDARD=name) for name in ("TMDS_33", "LVCMOS33", "LVCMOS25"))

# By default the FPGA reads its flash at 3 MHz. Its oscillator may be 50% fast, so 33 MHz stays
# within the S25FL256S's lowest read rating, 50 MHz. The bus stays one bit wide, because four bits
# need the flash's quad-enable bit, which openFPGALoader may leave clear.
CONFIGURATION_PROPERTIES = {
    "CFGBVS": "VCCO",
    "CONFIG_VOLTAGE": "3.3",
    "BITSTREAM.GENERAL.COMPRESS": "TRUE",
    "BITSTREAM.CONFIG.CONFIGRATE": "33",
    "BITSTREAM.CONFIG.SPI_FALL_EDGE": "YES",  # gives the flash a whole cycle to respond
}


class NexysVideoPlatform(XilinxPlatform):
    device, package, speed = "xc7a200t", "sbg484", "1"  # pyright: ignore
    default_clk = "clk100"
    connectors = ()  # pyright: ignore
    resources = (  # pyright: ignore
        Resource("clk100", 0, Pins("R4", dir="i"), Clock(100e6), LVCMOS33),
        Resource("led", 0, Pins("T14", dir="o"), LVCMOS25),
        Resource("button", 0, Pins("B22", dir="i"), Attrs(IOSTANDARD="LVCMOS12")),
        Resource(
            "uart",
            0,
            Subsignal("rx", Pins("V18", dir="i")),
            Subsignal("tx", Pins("AA19", dir="o")),
            LVCMOS33,
        ),
        define_flash(LVCMOS33, cs="T19", copi="P22", cipo="R22", wp="P21", hold="R21"),
        Resource(
            "hdmi_rx",
            0,
            Subsignal("clk", DiffPairs("V4", "W4", dir="i"), TMDS),
            Subsignal("d", DiffPairs("Y3 W2 U2", "AA3 Y2 V2", dir="i"), TMDS),
            Subsignal("scl", Pins("Y4", dir="i"), LVCMOS33),
            Subsignal("sda", Pins("AB5", dir="io"), LVCMOS33),
            Subsignal("hpd", Pins("AB12", dir="o"), LVCMOS25),
            Subsignal("enable", Pins("R3", dir="o"), LVCMOS33),  # the socket's buffer
        ),
        Resource(
            "hdmi_tx",
            0,
            Subsignal("clk", DiffPairs("T1", "U1", dir="o")),
            Subsignal("d", DiffPairs("W1 AA1 AB3", "Y1 AB1 AB2", dir="o")),
            TMDS,
        ),
    )


BOARDS = [
    Board(
        name="nexys-video",
        platform=NexysVideoPlatform,
        device=xc7.get_device("xc7a200t"),
        loaders=("nexysVideo",),
        # The DDR pins, in and out, are rated to 950 Mb/s.
        output=Tmds("hdmi_tx", max_pixel_mhz=148.5, rated_pixel_mhz=95),
        default_mode="720p60",
        buttons=(("button", 0),),
        led=("led", 0),
        constraints=tuple(
            f"set_property {name} {value} [current_design]"
            for name, value in CONFIGURATION_PROPERTIES.items()
        ),
        flash_layout=FlashLayout(first_sector=152),  # 9.5 MiB, for a bitstream of up to 9.3 MiB
    )
]
