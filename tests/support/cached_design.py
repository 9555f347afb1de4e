"""Provides a box design that many simulated boxes can share."""

from functools import cache


class CachedDesign:
    """A box design whose Verilog is generated once, instead of once for each `SimulatedBox`."""

    def __init__(self, design):
        self._design, self.generate_verilog = design, cache(design.generate_verilog)
        self.without_wrappers = self

    def __getattr__(self, name):
        return getattr(self._design, name)
