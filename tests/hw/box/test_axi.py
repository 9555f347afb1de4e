import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.sim.run.box import FAST_UART_CONTROL, SimulatedBox
from lutloom.sim.run.verilator import pack_fields
from support import chains
from support.cocotb_run import CocotbBench


@pytest.mark.slow
def test_axi_loads_the_same_look_as_the_uart(tmp_path):
    rng = np.random.default_rng(0)
    look = lutloom.ProcessList(
        [lutloom.Exponent(2), chains.create_random_cube(rng, [3], "tetrahedral")]
    )
    design = lutloom.compile_box(shape="curve,cube3,curve", in_bits=8, out_bits=8)
    box, pixels = SimulatedBox(design, optimise=False), rng.integers(0, 256, (300, 3))
    outputs_before = box.core(pixels)
    box.connect().load(look)
    outputs_after = box.core(pixels)
    assert (outputs_before == pixels).all() and (outputs_after != pixels).any()
    case = look, pack_fields(pixels, 8).tolist(), pack_fields(outputs_after, 8).tolist()
    (tmp_path / "case").write_bytes(pickle.dumps(case))
    bench = CocotbBench(
        design.generate_verilog(replace(FAST_UART_CONTROL, kind="axi")), "lutloom_box", tmp_path
    )
    bench.run("axi_box_bench", "loads_like_the_uart", CASE=tmp_path / "case")


def test_box_writes_verilog_for_an_integrator(cli, tmp_path):
    outcome = cli("box", "-o", tmp_path, "--control", "axi", "--shape", "curve", "--name", "grade")
    assert outcome.status == 0, outcome.err
    assert json.loads((tmp_path / "manifest.json").read_text())["box"]["control"] == "axi"
    assert "s_axi_awaddr" in (tmp_path / "grade.v").read_text()
