"""The nodes that are formulas. They are defined with the arithmetic of `gen/ir/formula.py`."""
