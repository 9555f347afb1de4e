import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lutloom
from lutloom.sim.run.core import MismatchError, SimulatedCore
from lutloom.sim.run.simulate import simulate_search
from lutloom.sim.run.tables import extract_tables
from lutloom.sim.run.verilator import Simulator, pack_fields, unpack_fields


@given(st.integers(1, 13), st.integers(1, 17))
def test_packing_puts_the_first_field_lowest(count, bits):
    fields = np.random.default_rng(count).integers(0, 1 << bits, (5, count))
    words = pack_fields(fields, bits)
    expected = sum(int(field) << (k * bits) for k, field in enumerate(fields[0]))
    assert int.from_bytes(words[0].tobytes(), "little") == expected
    np.testing.assert_array_equal(unpack_fields(words, count, bits), fields)


@pytest.mark.slow
def test_hardware_that_differs_from_the_model_is_detected():
    design, other_design = (
        lutloom.compile(lutloom.ProcessList([lutloom.Exponent(g)])) for g in (2, 2.001)
    )
    with pytest.raises(MismatchError, match="the Verilog gives"):
        simulate_search(
            design, 10_000, hardware=SimulatedCore.from_design(other_design, optimise=False)
        )


def test_a_tool_failure_points_to_its_log():
    with pytest.raises(lutloom.ToolError, match=r"verilator\.log"):
        Simulator({"bad.v": "module bad("}, "bad")


ROM = """\
module rom(input wire clk, input wire [1:0] address, output wire [69:0] data);
  reg [69:0] mem [0:3];
  assign data = mem[address];
  initial begin
    mem[3] = 70'h3f0000000000000001;
    mem[0] = 70'h5;
  end
  initial begin
    mem[1] = 70'h7;
  end
  initial begin
    mem[2] = 70'h1 + 70'h1;
  end
endmodule
"""


def test_only_blocks_of_literals_become_tables():
    tables = []
    verilog = extract_tables(ROM, lambda text: tables.append(text) or '"path"')
    assert tables == ["@3 3f0000000000000001\n@0 5\n@1 7\n"]
    assert verilog.splitlines()[3].strip() == 'initial $readmemh("path", mem);'
    assert verilog.splitlines()[10:] == ROM.splitlines()[10:]


@pytest.mark.parametrize(
    "declaration",
    ["reg [3:0][69:0] mem;", "reg [7:0] mem [0:3];", "reg [69:0] mem [0:2];", "reg [3:0] mem;"],
    ids=["packed", "narrow", "short", "vector"],
)
def test_only_a_memory_that_holds_its_literals_becomes_a_table(declaration):
    verilog = ROM.replace("reg [69:0] mem [0:3];", declaration)
    assert extract_tables(ROM + verilog, lambda _: '"path"').endswith(verilog)


def test_simulator_reads_its_tables_from_any_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = Simulator({"rom.v": ROM}, "rom", optimise=False).run(4, address=range(4))["data"]
    assert [int.from_bytes(row.tobytes(), "little") for row in data] == [5, 7, 2, (0x3F << 64) | 1]
