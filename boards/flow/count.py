"""Counts the cells that a core uses on an AMD 7-series device, with Yosys."""

import json
from pathlib import Path

from ...base.cache import ensure_cache_entry
from ...base.errors import ToolError
from ...hw.datapath.fabric import RESOURCE_NAMES, Fabric, Resources
from ..families import xc7
from .tools import TooLargeError, get_tool_version, run_yosys, strip_comments


def count_xc7_resources(verilog: str, top: str, fabric: Fabric) -> Resources:
    """Return the resources of the module `top` in `verilog`, as Yosys maps it for the 7-series.

    Raise `TooLargeError` if they exceed the capacity of `fabric`.
    """
    script = [
        "read_verilog design.v",
        "proc",
        "memory_collect",  # Otherwise each table word is a cell, which every pass visits.
        f"{xc7.SYNTHESIS_COMMAND} -top {top} -run :map_memory",
        # Block RAM's contents change no count from here on, and take minutes to lay out.
        "setparam -set INIT 0 a:rom_style=block a:ram_style=block",
        f"{xc7.SYNTHESIS_COMMAND} -top {top} -run map_memory:check",
        "tee -q -o cells.json stat -json",
    ]

    def build_entry(directory: Path) -> None:
        run_yosys(script, verilog, directory)

    key = [get_tool_version("yosys"), script, strip_comments(verilog)]
    report_path = ensure_cache_entry("counted", key, build_entry) / "cells.json"
    try:
        cell_counts = json.loads(report_path.read_text())["design"]["num_cells_by_type"]
    except (OSError, ValueError, KeyError) as error:
        raise ToolError(f"{report_path}: Yosys's report lacks a figure: {error!r}") from None
    used_resources = Resources(
        **{
            name: sum(
                cell_count * getattr(xc7.get_cell_resources(cell), name)
                for cell, cell_count in cell_counts.items()
            )
            for name in RESOURCE_NAMES
        }
    )
    if fabric.find_overflows(used_resources):
        raise TooLargeError(vars(used_resources), fabric)
    return used_resources
