"""Writes any Amaranth design as readable Verilog-2001 that passes lint.

`lower` turns Amaranth's netlist into a `graph` of words, and `simplify` folds and trims it.
`scopes` assigns each module its ports and names, and `module` prints it, using `expressions` and
`syntax`.
"""
