"""Tests each kind of stage, and whole cores, under cocotb. A new stage needs one entry in
`CASES`.
"""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.compiler.assemble import replace_stages
from lutloom.gen.emit.files import generate_core_verilog
from lutloom.gen.ir.nodes import CDL, Exponent, Range
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.table import Table
from lutloom.hw.stages.cube import TetrahedralCube
from lutloom.hw.stages.cube_corners import TrilinearCube
from lutloom.hw.stages.curve import CurveStage, SegmentTree, UniformSegments
from lutloom.hw.stages.greys import GreyAction, GreyCorrectionStage
from lutloom.hw.stages.half import FromHalfStage, ToHalfStage
from lutloom.hw.stages.matrix import FoldedMatrixStage, MatrixStage
from support import chains
from support.cocotb_run import CocotbBench


def create_rng():
    return np.random.default_rng(0)


def match_curve(segments_type, is_polynomial):
    """Return a predicate for a curve stage with `segments_type`, whose degree is above 0 exactly if
    `is_polynomial`.
    """
    return lambda stage: (
        isinstance(stage, CurveStage)
        and isinstance(stage.channels[0].segments, segments_type)
        and bool(stage.channels[0].degree) == is_polynomial
    )


def match_type(stage_type):
    """Return a predicate for a stage of `stage_type`."""
    return lambda stage: isinstance(stage, stage_type)


SIXTEEN_BIT_PORTS = {"in_bits": 16, "out_bits": 16}
DEMO_NODES = lutloom.load("builtin:demo").nodes
# The nodes, the compile options, and a predicate for the stage that the case must contain.
CASES = {
    "rom": ([Exponent(2.2)], {"in_bits": 8}, match_curve(UniformSegments, False)),
    "uniform": ([Exponent(2.0)], SIXTEEN_BIT_PORTS, match_curve(UniformSegments, True)),
    "tree": (
        [chains.create_random_matrix(create_rng()), Exponent(0.45)],
        {"in_bits": 16},
        match_curve(SegmentTree, True),
    ),
    "scale": ([Range(0.1, 0.9, 0, 1)], {}, match_type(MatrixStage)),
    "matrix": (
        [chains.create_random_matrix(create_rng())],
        SIXTEEN_BIT_PORTS,
        match_type(MatrixStage),
    ),
    "folded": (
        [Exponent(2.4), chains.create_random_matrix(create_rng())],
        {"out_bits": 16},
        match_type(FoldedMatrixStage),
    ),
    "tetrahedral": (
        [chains.create_random_cube(create_rng(), [8], "tetrahedral")],
        {},
        match_type(TetrahedralCube),
    ),
    "trilinear": (
        [chains.create_random_cube(create_rng(), [4, 5, 6], "trilinear")],
        {},
        match_type(TrilinearCube),
    ),
    "from_half": ([], {"in_format": "half"}, match_type(FromHalfStage)),
    "to_half": ([Range(0, 1, -3000, 60000)], {"out_format": "half"}, match_type(ToHalfStage)),
    "lanes": (
        [CDL(1.2, -0.1, 0.8, 1.3)],
        {"pixels_per_clock": 4, "user_bits": 9},
        match_type(object),
    ),
    "neutral": ([chains.create_random_matrix(create_rng())], {}, match_type(GreyCorrectionStage)),
    "greys": (
        [chains.create_random_matrix(create_rng())],
        {"pixels_per_clock": 2},
        match_type(GreyCorrectionStage),
    ),
    "whole": (DEMO_NODES, {}, match_type(TetrahedralCube)),
}
GREY_TABLE_COLUMNS = np.vstack(
    [create_rng().integers(0, len(GreyAction), 103), create_rng().integers(0, 1024, (3, 103))]
)
# Final stages that are appended by hand, because the compiler adds them only for rare roundings.
APPENDED_STAGES = {
    "neutral": GreyCorrectionStage(
        SegmentTree(()), Table.from_columns([[GreyAction.NEUTRAL], [0], [0], [0]]), 512, 512
    ),
    "greys": GreyCorrectionStage(
        SegmentTree.from_starts(np.arange(0, 1024, 10), sentinel=1024),
        Table.from_columns(GREY_TABLE_COLUMNS),
    ),
}


@pytest.fixture(scope="module")
def designs():
    compiled = {
        name: lutloom.compile(lutloom.ProcessList(nodes), **options)
        for name, (nodes, options, _) in CASES.items()
    }
    for name, stage in APPENDED_STAGES.items():
        stages = compiled[name].stages
        compiled[name] = replace_stages(
            compiled[name], [*stages, replace(stages[-1], stage=stage, sources=())]
        )
        assert not compiled[name].resources.brams
    return compiled


@pytest.fixture(scope="module")
def bench(designs, tmp_path_factory):
    """Return a bench with all the cores in one top module, so that Verilator runs once."""
    ports, instances = ["input clk", "input rst"], []
    for name, design in designs.items():
        plan = design.plan
        channel_count = 3 * plan.pixels_per_clock
        members = {
            "in_valid": 1,
            "in_data": channel_count * plan.input.bits,
            "in_user": plan.user_bits,
        }
        members |= {"out_valid": 1, "out_data": channel_count * plan.output.bits}
        members |= {"out_user": plan.user_bits}
        ports += [
            f"{port.split('_')[0]}put [{bits - 1}:0] {name}_{port}"
            for port, bits in members.items()
        ]
        wires = "".join(f", .{port}({name}_{port})" for port in members)
        instances.append(f"core_{name} core_{name}(.clk(clk), .rst(rst){wires});")
    top = "\n".join([f"module top({', '.join(ports)});", *instances, "endmodule"])
    cores = [generate_core_verilog(design, f"core_{name}") for name, design in designs.items()]
    return CocotbBench("\n".join([top, *cores]), "top", tmp_path_factory.mktemp("stages"))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_verilog_equals_the_model(bench, designs, name, tmp_path):
    plan = designs[name].plan
    assert any(map(CASES[name][2], plan.stages)), designs[name]
    codes = generate_stimulus(designs[name].input, 800 * plan.pixels_per_clock)
    if name in APPENDED_STAGES:
        greys = np.arange(1024)[:, None].repeat(3, axis=1)
        codes = np.vstack([codes, greys, np.where([True, False, False], greys, 512)])
    codes = create_rng().permutation(codes)
    (tmp_path / "case").write_bytes(pickle.dumps((plan, codes)))
    bench.run("core_bench", "equals_the_model", CORE=f"{name}_", CASE=tmp_path / "case")
