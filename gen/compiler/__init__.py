"""This package runs the compiler's passes in order, to turn a look and a `CompileRequest` into a
`Design`.
"""
