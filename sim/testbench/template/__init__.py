"""The source of an exported bench, which `bundle.py` joins into one script.

These modules run without lutloom. They import only each other, `sim/run/tables.py`, the standard
library, cocotb and pytest, and their top-level names must differ.
"""
