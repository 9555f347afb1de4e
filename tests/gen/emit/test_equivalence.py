"""Proves our Verilog equal to Amaranth's own netlist, and checks that the proof detects
mutations.
"""

import re

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.build import ControlConfig
from lutloom.gen.ir.nodes import Exponent
from support import chains
from support.equivalence import find_differences, generate_rtlil_and_verilog

EIGHT_BITS = {"in_bits": 8, "out_bits": 8}


def make_grade_factory():
    """Return a factory of a core with a matrix, a curve on free breakpoints and a cube."""
    rng = np.random.default_rng(0)
    nodes = [
        chains.create_random_matrix(rng),
        Exponent(0.45),
        chains.create_random_cube(rng, [5], "tetrahedral"),
    ]
    design = lutloom.compile(lutloom.ProcessList(nodes), in_bits=12, out_bits=8)
    return lambda: lutloom.component(design)


def make_stream_factory():
    video = lutloom.Video(in_signal="ycbcr709-422", out_signal="ycbcr709-422", interface="axi")
    design = lutloom.compile(lutloom.ProcessList(), video=video, freq_mhz=200, **EIGHT_BITS)
    return lambda: lutloom.component(design)


def make_box_factory():
    design = lutloom.compile_box(shape="matrix", **EIGHT_BITS)
    return lambda: design.build_component(ControlConfig())


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_factory", [make_grade_factory, make_stream_factory, make_box_factory]
)
def test_the_verilog_equals_amaranths_netlist(make_factory, tmp_path):
    assert find_differences(*generate_rtlil_and_verilog(make_factory()), tmp_path) == []


MUTATIONS = {
    r"(<= .*) \+ ": r"\1 - ",
    r"(valid_line\w+ = \d+'[dh])0;": r"\g<1>1;",  # only at power-up
    r"(\[1\] = \d+'[dh])\w+;": r"\g<1>7;",  # one word of a table
}


@pytest.mark.slow
def test_each_mutation_is_detected(tmp_path):
    look = lutloom.ProcessList(
        [chains.create_random_matrix(np.random.default_rng(0)), Exponent(2.0)]
    )
    design = lutloom.compile(look, **EIGHT_BITS)
    rtlil_text, verilog = generate_rtlil_and_verilog(lambda: lutloom.component(design))
    for pattern, replacement in MUTATIONS.items():
        verilog = re.sub(pattern, replacement, verilog, count=1)
    assert len(set(find_differences(rtlil_text, verilog, tmp_path))) == len(MUTATIONS)
