"""Traces numpy code on pixels, and runs the trace as vectorised native code."""
