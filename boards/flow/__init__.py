"""Turns Verilog into a bitstream, with Yosys and nextpnr or with Vivado."""
