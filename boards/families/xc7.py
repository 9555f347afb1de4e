"""The AMD 7-series: the block shapes and sizes of the common parts, which only Vivado can route."""

import re
from functools import cache

from ...gen.emit.verilog import VerilogCells
from ...hw.datapath.fabric import Fabric, Resources
from .device import Device, Family
from .xc7_shell import XC7Shell

SYNTHESIS_COMMAND = "synth_xilinx -family xc7 -flatten -noiopad -noclkbuf"
# Matches the device name at the start of a full part number, such as xc7a100tcsg324-1.
DEVICE_NAME_PATTERN = re.compile(r"xc7(?:[ak]\d+t|[sz]\d+)")


def _create_fabric(name: str, brams: int, multipliers: int, luts: int) -> Fabric:
    return Fabric(
        name,
        Resources(brams, multipliers, luts, ffs=2 * luts),
        bram_shapes=((1024, 36), (2048, 18), (4096, 9), (8192, 4), (16384, 2), (32768, 1)),
        has_half_brams=True,
        wider_multiplier_bits=25,
        has_unsigned_multiplier=False,
        bram_cost_weight=2 * Fabric.bram_cost_weight,
    )


# From AMD's DS180 and DS190: 36-kbit block RAMs, DSP48E1 slices and six-input LUTs.
FABRICS = (
    _create_fabric("xc7s25", brams=45, multipliers=80, luts=14_600),
    _create_fabric("xc7s50", brams=75, multipliers=120, luts=32_600),
    _create_fabric("xc7a35t", brams=50, multipliers=90, luts=20_800),
    _create_fabric("xc7a50t", brams=75, multipliers=120, luts=32_600),
    _create_fabric("xc7a75t", brams=105, multipliers=180, luts=47_200),
    _create_fabric("xc7a100t", brams=135, multipliers=240, luts=63_400),
    _create_fabric("xc7a200t", brams=365, multipliers=740, luts=134_600),
    _create_fabric("xc7k70t", brams=135, multipliers=240, luts=41_000),
    _create_fabric("xc7k160t", brams=325, multipliers=600, luts=101_400),
    _create_fabric("xc7k325t", brams=445, multipliers=840, luts=203_800),
    _create_fabric("xc7k410t", brams=795, multipliers=1540, luts=254_200),
    _create_fabric("xc7z010", brams=60, multipliers=80, luts=17_600),
    _create_fabric("xc7z020", brams=140, multipliers=220, luts=53_200),
    _create_fabric("xc7z030", brams=265, multipliers=400, luts=78_600),
    _create_fabric("xc7z045", brams=545, multipliers=900, luts=218_600),
)

# The global clock tree's rating at the fastest speed grade, from DS181, DS182, DS187, DS189 and
# DS191. The Kintex-7 and the Zynq parts with its fabric are the faster ones.
MAX_CLOCK_MHZ = {
    fabric.name: 741 if fabric.name.startswith(("xc7k", "xc7z030", "xc7z045")) else 628
    for fabric in FABRICS
}

XC7 = Family(
    name="xc7",
    cells=lambda: VerilogCells("lutloom"),  # the hard blocks are inferred
    shell=XC7Shell(),
    synthesis_command=SYNTHESIS_COMMAND,
    speed_grades=(),
    report_cell_types={},
    ratings_mhz={},
)


@cache
def get_device(name: str) -> Device:
    """Return the `Device` for the 7-series fabric `name`, for use in a board definition."""
    return Device(next(fabric for fabric in FABRICS if fabric.name == name), XC7, ())


# The resources that each Yosys cell type uses. Shift registers and distributed RAM are made of
# LUTs.
_CELL_RESOURCES = {
    r"LUT\d|INV|SRL\w+|RAM\d+X1S": Resources(luts=1),
    r"RAM(32|64)X1D": Resources(luts=2),
    r"RAM(32|64)M|RAM128X1D": Resources(luts=4),
    r"FD[CPRS]E": Resources(ffs=1),
    r"RAMB36E1": Resources(brams=1),
    r"RAMB18E1": Resources(brams=0.5),
    r"DSP48E1": Resources(multipliers=1),
}


def get_cell_resources(cell_type: str) -> Resources:
    """Return the resources that one Yosys cell of `cell_type` uses.

    Carry chains and wide multiplexers count as zero, because they come with their LUTs.
    """
    return next(
        (
            resources
            for pattern, resources in _CELL_RESOURCES.items()
            if re.fullmatch(pattern, cell_type)
        ),
        Resources(),
    )
