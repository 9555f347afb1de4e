"""1BitSquared's iCEBreaker, with its 12-bit DVI Pmod on PMOD1A and PMOD1B."""

from amaranth.build import Attrs, Pins, Resource, Subsignal
from amaranth_boards.icebreaker import ICEBreakerPlatform

from ..families.devices import find_device
from ..tops.board import Board
from ..tops.outputs import Parallel


def _define_pmod_output(name: str, pmod: int, pin_numbers: str) -> Subsignal:
    return Subsignal(name, Pins(pin_numbers, dir="o", conn=("pmod", pmod)))


DVI_PMOD = Resource(
    "dvi",
    0,
    Subsignal(
        "d",
        _define_pmod_output("r", 0, "8 2 7 1"),
        _define_pmod_output("g", 0, "10 4 9 3"),
        _define_pmod_output("b", 1, "3 8 7 1"),
    ),
    _define_pmod_output("pclk", 1, "2"),
    _define_pmod_output("de", 1, "9"),
    _define_pmod_output("hsync", 1, "4"),
    _define_pmod_output("vsync", 1, "10"),
    Attrs(IO_STANDARD="SB_LVCMOS"),
)

BOARDS = [
    Board(
        name="icebreaker",
        platform=ICEBreakerPlatform,
        device=find_device("ice40-up5k"),
        loaders=("ice40_generic",),
        output=Parallel("dvi", max_pixel_mhz=27),
        default_mode="640x480",
        resources=(DVI_PMOD,),
        buttons=(("button", 0),),
    )
]
