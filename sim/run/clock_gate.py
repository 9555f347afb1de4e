"""Stops the clock of a simulated box's core between loads, when nothing reads its pixels."""

import re

from ...base.errors import LutloomError


def gate_core_clock(verilog: str) -> str:
    """Return a box's `verilog` with the core clocked only during a reset, a load or a switch.

    The core takes most of the simulation's time, and a frame grab takes ten million cycles. The
    clock stops high, so that the gate adds no edge. The box's pixel outputs become meaningless.
    """
    flags = re.search(
        r" controller \([^;]*\.requests_open\((\w+)\)[^;]*\.requests_busy\((\w+)\)", verilog
    )
    core_clock = re.search(r" core \(\s*\.clk\(clk", verilog[flags.end() :]) if flags else None
    if not (flags and core_clock):
        raise LutloomError("the box's Verilog has no instances `controller` and `core`")
    offset = flags.end() + core_clock.end()
    return f"{verilog[:offset]} | ~(rst | {flags[1]} | {flags[2]}){verilog[offset:]}"
