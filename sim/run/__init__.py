"""Runs Verilog in Verilator, and checks it against the model and the reference."""
