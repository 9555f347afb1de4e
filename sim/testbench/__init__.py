"""Exports a cocotb bench that needs no lutloom."""
