"""A board's top module: clocks, and video in and out."""

TOP_MODULE_NAME = "lutloom_top"
