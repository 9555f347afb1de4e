"""Describes an FPGA family and a device to the synthesis and place-and-route tools."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ...hw.datapath.cells import Cells
from ...hw.datapath.fabric import Fabric
from .shell import Shell

YosysCell = dict[str, Any]  # as in the JSON that Yosys writes
YosysModule = dict[str, Any]  # a module of that JSON


@dataclass(frozen=True, eq=False)
class Family:
    """The primitives, tool settings and clock ratings common to one family's devices."""

    name: str  # as in `nextpnr-NAME`
    cells: Callable[[], Cells]
    shell: Shell
    synthesis_command: str  # the Yosys command
    speed_grades: tuple[int, ...]  # those that nextpnr can time; empty if it has only one
    report_cell_types: Mapping[str, str]  # for each resource, its name in nextpnr's report
    # By speed grade (or None), the highest clock rate of each resource. nextpnr checks none.
    ratings_mhz: Mapping[int | None, Mapping[str, float]]
    flip_flop_prefix: str | None = None  # of the flip-flop cell types, if the report omits them
    pre_mapping_commands: tuple[str, ...] = ()  # for Yosys, before it maps flip-flops and LUTs
    # Prepares the cells of a large design for nextpnr, given the device's name and the seed.
    floorplan: Callable[[dict[str, YosysCell], str, int], None] | None = None


@dataclass(frozen=True)
class Device:
    """An FPGA: its resources, its family and its nextpnr options."""

    fabric: Fabric
    family: Family
    nextpnr_options: tuple[str, ...]  # these select the part and package

    @property
    def name(self) -> str:
        return self.fabric.name
