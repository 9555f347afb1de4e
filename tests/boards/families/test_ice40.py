"""The iCE40's hard blocks as lutloom configures them, simulated with Yosys's models."""

import numpy as np
import pytest
from amaranth import Module, Shape, Signal
from amaranth.lib import wiring

import lutloom
from lutloom.boards.families.ice40 import ICE40Cells
from lutloom.gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from lutloom.gen.emit.verilog import to_verilog
from lutloom.gen.ir.nodes import CDL, LUT1D
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.cells import MemoryReadPort, MemoryWritePort
from lutloom.hw.datapath.table import to_bit_matrix
from lutloom.sim.run.verilator import Simulator
from support.cycle_accurate import assert_equals_model
from support.models import add_cell_models

MEMORY_SHAPES = [(200, 21), (512, 9), (1024, 5), (2048, 3)]  # every mode, and a part-filled column
OPERAND_SIGNEDNESS = [(False, False), (False, True), (True, False), (True, True)]


def build_simulator(verilog, top):
    return Simulator(add_cell_models(verilog, "ice40"), top, optimise=False)


class Ice40Blocks(wiring.Component):
    """One memory for each of `MEMORY_SHAPES`, and one multiplier for each signedness."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.words = [rng.integers(0, 1 << width, depth) for depth, width in MEMORY_SHAPES]
        members = {name: wiring.In(16) for name in ("a", "b")}
        members |= {"value": wiring.In(21), "write": wiring.In(1)}
        members |= {f"word{k}": wiring.Out(width) for k, (_, width) in enumerate(MEMORY_SHAPES)}
        super().__init__(
            members | {f"product{k}": wiring.Out(32) for k in range(len(OPERAND_SIGNEDNESS))}
        )

    def elaborate(self, platform):
        m, cells = Module(), ICE40Cells()
        for k, (_, width) in enumerate(MEMORY_SHAPES):
            read = MemoryReadPort(self.a, getattr(self, f"word{k}"))
            write = MemoryWritePort(self.b, self.value[:width], self.write)
            cells.add_memory(m, f"memory{k}", to_bit_matrix(self.words[k], width), [read], write)
        for k, signs in enumerate(OPERAND_SIGNEDNESS):
            a, b = (x.as_signed() if s else x for x, s in zip((self.a, self.b), signs, strict=True))
            product = Signal(Shape(32, any(signs)))
            cells.add_multiplier(m, f"multiplier{k}", a, b, product)
            m.d.comb += getattr(self, f"product{k}").eq(product)
        return m


@pytest.mark.slow
def test_every_word_of_every_mode_and_products_of_every_sign():
    top, rng = Ice40Blocks(), np.random.default_rng(1)
    simulator = build_simulator(to_verilog(top, "top", ICE40Cells()), "top")
    words = top.words
    for _ in range(2):  # the second time, after writing
        outputs = simulator.run(2050, a=np.arange(2050), write=0)
        for k, (depth, _) in enumerate(MEMORY_SHAPES):
            np.testing.assert_array_equal(outputs[f"word{k}"][2:][:depth], words[k][:depth])
        values = rng.integers(0, 1 << 21, 2048)
        simulator.run(2048, b=np.arange(2048), value=values, write=1)
        words = [values[-max(depth, 256) :] % (1 << width) for depth, width in MEMORY_SHAPES]

    corner_values = np.array([0, 1, 0x7FFF, 0x8000, 0xFFFF])
    a, b = (
        np.append(corners, rng.integers(0, 1 << 16, 2000))
        for corners in (corner_values.repeat(5), np.tile(corner_values, 5))
    )
    outputs = simulator.run(len(a), a=a, b=b, write=0)
    for k, signs in enumerate(OPERAND_SIGNEDNESS):
        x, y = (
            operand - ((operand >> 15) << 16) * is_signed
            for operand, is_signed in zip((a, b), signs, strict=True)
        )
        np.testing.assert_array_equal(outputs[f"product{k}"][3:], (x * y)[:-3] % (1 << 32))


@pytest.mark.slow
def test_an_up5k_core_equals_its_model_and_uses_the_estimated_blocks():
    random_curve = LUT1D(np.random.default_rng(0).random(1024))
    look = lutloom.ProcessList([random_curve, CDL((1, 1, 1), (0, 0, 0), (1, 1, 1), 0.713)])
    design = lutloom.compile(look, device="ice40-up5k")
    verilog = generate_core_verilog(design, cells=ICE40Cells())
    assert verilog.count("SB_RAM40_4K #") == design.resources.brams > 0
    assert verilog.count("SB_MAC16 #") == design.resources.multipliers
    simulator = build_simulator(verilog, DEFAULT_CORE_NAME)
    assert_equals_model(simulator, design.plan, generate_stimulus(design.input, 5000))
