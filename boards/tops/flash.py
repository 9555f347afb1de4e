"""The pins of a board's configuration flash."""

from typing import Any

from amaranth import Const
from amaranth.build import Attrs, Pins, PinsN, Resource, Subsignal

from ...hw.box.presets.layout import FlashLayout
from ..families.shell import add_input_buffer, add_output_buffer
from .context import TopContext

FLASH_RESOURCE = "spi_flash"
ECP5_BITSTREAM_SECTORS = 40  # 2.5 MiB; an 85F's uncompressed bitstream has up to 2.3 MiB
# That of the ULX3S, one batch of which has a flash of 4 MiB. A box without a board simulates it.
DEFAULT_FLASH_LAYOUT = FlashLayout(ECP5_BITSTREAM_SECTORS, min_sectors=64)


def define_flash(attributes: Attrs, *, cs: str, copi: str, cipo: str, wp: str, hold: str) -> Any:
    """Return the resource for a flash on these package pins. Its clock has a dedicated pin."""
    return Resource(
        FLASH_RESOURCE,
        0,
        Subsignal("cs", PinsN(cs, dir="o")),
        Subsignal("copi", Pins(copi, dir="o")),
        Subsignal("cipo", Pins(cipo, dir="i")),
        Subsignal("wp", PinsN(wp, dir="o")),
        Subsignal("hold", PinsN(hold, dir="o")),
        attributes,
    )


def connect_flash(top: TopContext, processor: Any) -> None:
    """Connect the flash ports of `processor` to the board's flash."""
    m, pins = top.m, top.request_port(FLASH_RESOURCE)
    top.shell.drive_flash_clock(m, processor.flash_sck)
    add_output_buffer(m, pins.cs, processor.flash_cs)
    add_output_buffer(m, pins.copi, processor.flash_copi)
    m.d.comb += processor.flash_cipo.eq(add_input_buffer(m, pins.cipo))
    for unused_pin in pins.wp, pins.hold:
        add_output_buffer(m, unused_pin, Const(0))
