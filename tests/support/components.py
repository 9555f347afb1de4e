"""Builds the Verilog and the simulator of one Amaranth component."""

from lutloom.gen.emit.verilog import to_verilog
from lutloom.hw.datapath.cells import Cells
from lutloom.sim.run.verilator import Simulator


def generate_verilog(component):
    return to_verilog(component, "top", Cells()).replace("__", "_")  # which Verilator would escape


def build_simulator(component):
    return Simulator({"top.v": generate_verilog(component)}, "top", optimise=False)
