"""This package is the compiler. It turns look files into a `ProcessList`, then into steps, a `Plan`
and Verilog.
"""
