"""FPGA families: their devices, hard blocks, PLLs and pins."""
