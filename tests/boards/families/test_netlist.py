"""Compares the synthesised ECP5 netlist, with its hard blocks' registers enabled, to the model."""

import re

import numpy as np
import pytest
from amaranth import Module
from amaranth.lib import wiring

import lutloom
from lutloom.boards.families.ecp5 import ECP5, ECP5Cells
from lutloom.boards.flow.tools import synthesise_netlist
from lutloom.gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from lutloom.gen.emit.verilog import VerilogCells, to_verilog
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.cells import MemoryReadPort, MemoryWritePort
from lutloom.hw.datapath.table import to_bit_matrix
from support.chains import create_random_cube, create_random_matrix
from support.cycle_accurate import assert_equals_model
from support.ecp5_models import build_netlist_simulator

# Depth, width, reads and whether it is written: every mode of the block, and the folded ones.
MEMORY_SHAPES = [
    (300, 41, 1, False),
    (1024, 18, 2, False),
    (2048, 9, 2, False),
    (4096, 4, 1, False),
    (8192, 2, 2, False),
    (16384, 1, 1, False),
    (512, 36, 1, True),
    (128, 41, 1, True),
    (1024, 20, 1, True),
    (2048, 9, 1, True),
    (4096, 5, 1, True),
    (1024, 20, 2, True),
]


def synthesise_to_verilog(verilog, top):
    return (synthesise_netlist(ECP5, verilog, top, standalone=True) / "netlist.v").read_text()


class MemoryArray(wiring.Component):
    """One memory for each of `shapes`, built from `cells`."""

    def __init__(self, shapes, cells):
        self.shapes, self.cells = shapes, cells
        rng = np.random.default_rng(0)
        self.words = [rng.integers(0, 1 << width, depth) for depth, width, *_ in shapes]
        members = {f"address{k}": wiring.In(14) for k in range(2)}
        members |= {"write": wiring.In(1), "value": wiring.In(41)}
        for index, (_, width, read_count, _) in enumerate(shapes):
            members |= {f"data{index}_{k}": wiring.Out(width) for k in range(read_count)}
        super().__init__(members)

    def elaborate(self, platform):
        m = Module()
        for index, (depth, width, read_count, is_writable) in enumerate(self.shapes):
            addresses = [self.address0, self.address1]
            addresses = [address[: (depth - 1).bit_length()] for address in addresses]
            ports = [
                MemoryReadPort(addresses[k], getattr(self, f"data{index}_{k}"))
                for k in range(read_count)
            ]
            write = (
                MemoryWritePort(
                    addresses[2 - read_count], self.value[:width], self.write, allow_folding=True
                )
                if is_writable
                else None
            )
            self.cells.add_memory(
                m, f"m{index}", to_bit_matrix(self.words[index], width), ports, write
            )
        return m


@pytest.mark.slow
@pytest.mark.parametrize("inferred", [False, True], ids=["instantiated", "inferred"])
def test_every_word_of_every_block_mode(inferred):
    """The blocks that Yosys infers run on the same model, which verifies the model's layout."""
    cells = VerilogCells("top") if inferred else ECP5Cells()
    top = MemoryArray(MEMORY_SHAPES[1:7] if inferred else MEMORY_SHAPES, cells)
    netlist = synthesise_to_verilog(to_verilog(top, "top", cells), "top")
    assert "DP16KD" in netlist
    simulator = build_netlist_simulator(netlist, "top")
    rng = np.random.default_rng(1)
    for _ in range(2):  # the second time, after writing
        addresses = [rng.permutation(16384), rng.permutation(16384)]
        addresses = [np.append(permutation, [0, 0]) for permutation in addresses]
        outputs = simulator.run(16386, address0=addresses[0], address1=addresses[1], write=0)
        for index, (depth, _, read_count, _) in enumerate(top.shapes):
            for k in range(read_count):
                read_addresses = addresses[k][:-2] % (1 << (depth - 1).bit_length())
                data = outputs[f"data{index}_{k}"][2:][read_addresses < depth]
                np.testing.assert_array_equal(
                    data, top.words[index][read_addresses[read_addresses < depth]]
                )
        values = rng.integers(0, 1 << 41, 4096)
        addresses = dict.fromkeys(["address0", "address1"], np.arange(4096))
        simulator.run(4096, **addresses, value=values, write=1)
        for index, (depth, width, _, is_writable) in enumerate(top.shapes):
            if is_writable:
                top.words[index] = values[-depth:] % (1 << width)


@pytest.mark.slow
def test_a_write_that_shares_a_read_port_takes_no_further_block():
    cells = VerilogCells("top")
    verilog = to_verilog(MemoryArray([(1024, 18, 2, True)], cells), "top", cells)
    assert synthesise_to_verilog(verilog, "top").count("DP16KD") == 1


@pytest.mark.slow
def test_a_whole_netlist_equals_the_model():
    rng = np.random.default_rng(0)
    nodes = [create_random_matrix(rng), lutloom.Exponent(2)]
    look = lutloom.ProcessList([*nodes, create_random_cube(rng, [9], "tetrahedral")])
    design = lutloom.compile(look, in_bits=8, out_bits=8)
    resources = design.resources
    assert {"Curve", "Matrix", "Cube"} <= {stage.kind for stage in design.plan.stages}
    netlist = synthesise_to_verilog(
        generate_core_verilog(design, cells=ECP5Cells()), DEFAULT_CORE_NAME
    )
    assert len(re.findall(r'REGMODE_A\("OUTREG"\)', netlist)) == resources.brams > 0
    assert len(re.findall(r'REG_PIPELINE_CLK\("CLK0"\)', netlist)) == resources.multipliers > 0
    assert "TRELLIS_DPR16X4" in netlist  # a delay line in LUT RAM
    simulator = build_netlist_simulator(netlist, DEFAULT_CORE_NAME)
    assert_equals_model(simulator, design.plan, generate_stimulus(design.input, 30_000))
