"""Emits a design's Verilog, its manifest, and scripts for other tools."""
