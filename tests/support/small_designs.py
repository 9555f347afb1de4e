"""Provides designs with so few inputs that a test can evaluate them all."""

from functools import cache

import numpy as np

from lutloom.gen.compiler.driver import compile_look
from lutloom.gen.compiler.request import CompileRequest
from lutloom.gen.ir.nodes import CDL, LUT3D, Exponent, Matrix
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.ports import IntPort, create_port
from lutloom.gen.ir.processlist import ProcessList
from lutloom.hw.datapath.fixed_point import Span

MIX = Matrix([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [-0.05, 0.1, 0.95]])
LOOKS = {
    "curve": [CDL(power=(0.8, 1.1, 1.3))],
    "folded": [Exponent(2.2), MIX],
    "matrix": [MIX],
    "cube": [LUT3D(create_identity_lattice(5)[..., ::-1] ** 1.5)],
}


@cache
def compile_small_design(look_name, low=0, high=31, out_format="int"):
    """Return the cached design for `LOOKS[look_name]`, with input codes from `low` to `high`."""
    output = create_port("out", out_format, None)
    request = CompileRequest(IntPort(Span(low, high), high), output, output.default_bound)
    return compile_look(ProcessList(LOOKS[look_name]), request)


def list_all_inputs(design):
    """Return every input pixel of `design`, with red varying slowest."""
    span = design.input.span
    return span.low + np.indices([span.high - span.low + 1] * 3).reshape(3, -1).T


def has_equal_fields(a, b):
    """Return whether the error statistics `a` and `b` are exactly equal."""
    return all(np.array_equal(value, vars(b)[name]) for name, value in vars(a).items())
