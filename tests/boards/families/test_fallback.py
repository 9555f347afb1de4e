"""`ECP5Cells` falls back to generic cells where Amaranth cannot handle the primitives."""

import numpy as np
import pytest
from amaranth import EnableInserter, Module, Signal
from amaranth.back import rtlil
from amaranth.sim import Simulator

import lutloom
from lutloom.base.errors import LutloomWarning
from lutloom.gen.ir.nodes import Exponent
from support import chains

PRIMITIVES = "DP16KD", "MULT18X18D"


@pytest.fixture(scope="module")
def design():
    nodes = [Exponent(2.2), chains.create_random_cube(np.random.default_rng(0), [3], "tetrahedral")]
    return lutloom.compile(lutloom.ProcessList(nodes), in_bits=8, out_bits=8)


def build_core_with_enable(design):
    """Return a module with an ECP5 core under an `EnableInserter`, the enable, and the core."""
    m, enable, core = Module(), Signal(), lutloom.component(design, lutloom.ECP5Cells())
    m.submodules.core = EnableInserter(enable)(core)
    return m, enable, core


def assert_simulation_equals_model(design, top, core, enable=None):
    rng = np.random.default_rng(1)
    codes, outputs = rng.integers(0, 256, (40, 3)), []

    async def run_testbench(context):
        for r, g, b in codes.tolist():
            while enable is not None and rng.random() < 0.4:
                context.set(enable, 0)
                await context.tick()
            if enable is not None:
                context.set(enable, 1)
            context.set(core.in_data, r | (g << 8) | (b << 16))
            outputs.append(list(context.get(core.out_data).to_bytes(3, "little")))
            await context.tick()

    simulator = Simulator(top)
    simulator.add_clock(1e-6)
    simulator.add_testbench(run_testbench)
    simulator.run()
    assert outputs[design.latency :] == design.model(codes)[: -design.latency].tolist()


def test_cells_simulate_as_the_model_and_convert_to_primitives(design):
    core = lutloom.component(design, lutloom.ECP5Cells())
    assert_simulation_equals_model(design, core, core)
    text = rtlil.convert(lutloom.component(design, lutloom.ECP5Cells()))
    assert all(name in text for name in PRIMITIVES)


@pytest.mark.slow
def test_a_clock_enable_stops_the_whole_core_with_a_warning(design):
    with pytest.warns(LutloomWarning, match="EnableInserter"):
        m, enable, core = build_core_with_enable(design)
        assert_simulation_equals_model(design, m, core, enable)
        m, enable, core = build_core_with_enable(design)
        text = rtlil.convert(m, ports=[enable, core.in_data, core.out_data])
    assert not any(name in text for name in PRIMITIVES)
