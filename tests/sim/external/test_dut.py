"""Tests the measurement of a user's Verilog."""

import json
import re

import lxml.html
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import lutloom
from lutloom import InputError, LutloomWarning, ProcessList
from lutloom.api.external import _create_specification
from lutloom.gen.ir.nodes import CDL
from lutloom.sim.external.dut import DutDesign
from lutloom.sim.measure.accuracy import sample_errors
from lutloom.sim.run import dut
from support.scripts import ROOT
from support.small_designs import LOOKS

pytestmark = pytest.mark.slow

PORTS_8_BIT = {"in_bits": 8, "out_bits": 8}
IDENTITY = ProcessList([CDL()])
PACKAGE = """\
package modes;
  typedef enum logic [3:0] {
    CLEAN, VARIABLE, EARLY, SWAPPED, SILENT, DROPS, STUCK, FINISHES, FATAL, HANGS, OSCILLATES
  } mode_t;
endpackage
"""
MODES = re.findall(r"[A-Z]{5,}", PACKAGE)
# One simulator serves every test, since it reads its mode from a file when it starts.
MODULE = """\
`include "widths.svh"
module faulty import modes::*; (
  input clk, rst_n, in_valid, spare, input [`WORD-1:0] in_data,
  output logic out_valid, output logic [`WORD-1:0] out_data
);
  logic [3:0] mode[1];
  initial $readmemh("mode.hex", mode);
  logic [`WORD-1:0] queue[256], delayed;
  logic [7:0] head, tail;
  logic [15:0] cycle;
  wire [2:0] truncated = cycle;
  wire loop = mode[0] == OSCILLATES && in_valid && !loop;
  wire pops = head != tail && !(mode[0] == VARIABLE && cycle[9:0] == 0);
  always @(posedge clk) begin
    cycle <= cycle + 1;
    if (in_valid && !(mode[0] == DROPS && in_data[7:0] == 7)) begin
      queue[head] <= mode[0] == SWAPPED ? {<<8{in_data}} : in_data ^ loop;
      head <= head + 1;
    end
    tail <= tail + pops;
    out_valid <= #1 mode[0] == STUCK || (pops && mode[0] != SILENT);
    delayed <= queue[tail];
    out_data <= mode[0] == EARLY ? delayed : queue[tail];
    if (in_valid && truncated == 0) $display("pixel %h", in_data);
    if (in_valid && mode[0] == FINISHES) $finish;
    if (in_valid && mode[0] == FATAL) $fatal(1, "bad pixel");
    for (int k = 0; in_valid && mode[0] == HANGS && k < 8; k = k & 7) $fflush;
    if (!rst_n) {head, tail} <= 0;
  end
endmodule
"""


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("rtl")


def load_faulty_design(directory, mode, **options):
    (directory / "include").mkdir(exist_ok=True)
    (directory / "include/widths.svh").write_bytes(b"// 3 \xd7 8\r\n`define WORD 24\r\n")
    (directory / "include/mode.hex").write_text(f"{MODES.index(mode):x}\n")
    (directory / "faulty.sv").write_text(MODULE)
    (directory / "modes.sv").write_text(PACKAGE)
    files = [directory / name for name in ("faulty.sv", "modes.sv", "include")]
    specification = _create_specification(IDENTITY, PORTS_8_BIT | options)
    return DutDesign.from_files(specification, files, None)


@pytest.mark.parametrize(
    ("mode", "mistakes", "is_latency_fixed"),
    [
        ("CLEAN", [], True),
        ("VARIABLE", [], False),
        ("EARLY", ["order_dependent"], True),
        ("SWAPPED", ["swapped_channels"], True),
    ],
)
def test_a_design_of_several_files_is_measured(directory, capfd, mode, mistakes, is_latency_fixed):
    with pytest.warns(LutloomWarning, match="held at 0: spare$"):
        design = load_faulty_design(directory, mode)
    assert [mistake.kind for mistake in design.mistakes] == mistakes
    assert (sample_errors(design.input, design.errors, 1000, 0).max_error < 1e-9) != bool(mistakes)
    assert design.to_json()["dut"] == {"top": "faulty", "min_latency": 2}
    assert (design.latency == 2) == is_latency_fixed
    assert directory / "include/mode.hex" in design.files
    assert "pixel" not in capfd.readouterr().out


@pytest.mark.filterwarnings("ignore:these inputs")
@pytest.mark.parametrize(
    ("mode", "options", "message"),
    [
        ("SILENT", {}, "did not raise out_valid within 65,536 cycles"),
        ("DROPS", {}, r"raised out_valid in 16,\d+ cycles for 16,384 input words"),
        ("STUCK", {}, "raised out_valid in 16,640 cycles"),
        ("FINISHES", {}, r"faulty.sv:25: Verilog \$finish"),
        ("FATAL", {}, "faulty.sv:26: .*bad pixel"),
        ("HANGS", {}, "in 1 s; it may have an endless loop"),
        ("OSCILLATES", {}, "it has a combinational loop"),
        ("CLEAN", {"out_bits": 10}, "has 24 bits in out_data, but 30 are expected"),
    ],
)
def test_a_faulty_design_gets_a_clear_error(directory, monkeypatch, mode, options, message):
    if mode == "HANGS":
        monkeypatch.setattr(dut, "TIMEOUT_S", 1)
    with pytest.raises(InputError, match=message):
        load_faulty_design(directory, mode, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("module a;\n wire w = ;\nendmodule", [], r"does not compile.*\n.*top.v:2:\d+: syntax"),
        ('`include "missing.vh"', [], "top.v:1:.*missing.vh"),
        ("module a;\n b b();\nendmodule", [], "top.v:2:.*'b'"),
        ("module a; endmodule module b; endmodule", [], "with --dut-top; the files have a, b"),
        ("module a; endmodule", ["--dut-top", "b"], "no module 'b'; the files have a"),
        ("a.v", [], "top.v: found no module"),
        ("\0".join("module a; endmodule"), [], "top.v: it is binary or UTF-16"),
        ("module a; endmodule", ["--dut", 'a"b.v'], 'a"b.v: Verilator cannot open a path'),
        ("module a; endmodule", ["--sweep"], "only to lutloom's own cores"),
        ("module a; endmodule", ["--interface", "axi"], "needs plain 4:4:4 ports"),
        ("module a; endmodule", ["--box"], "--box cannot go with --dut"),
    ],
)
def test_bad_input_writes_nothing(cli, tmp_path, text, options, message):
    (tmp_path / "top.v").write_text(text)
    arguments = ["--dut", tmp_path / "top.v", "-o", tmp_path / "out", *options]
    outcome = cli("report", "builtin:identity", *arguments)
    assert outcome.status == 2
    assert re.search(message, outcome.err), outcome.err
    assert not (tmp_path / "out").exists()


def test_verilog_2005_may_use_keywords_of_systemverilog_as_names(tmp_path):
    paths = [tmp_path / name for name in ("it's old.v", "top.sv")]
    paths[0].write_text(
        "module a$1(input [24:0] bit, output [24:0] new); assign new = bit; endmodule"
    )
    paths[1].write_text(
        "module top(input logic in_valid, [23:0] in_data, output logic out_valid, [23:0] out_data);"
        "a$1 inner({in_valid, in_data}, {out_valid, out_data}); endmodule"
    )
    design = DutDesign.from_files(_create_specification(IDENTITY, PORTS_8_BIT), paths, None)
    assert (design.name, design.model(np.array([1, 2, 3])).tolist()) == ("top", [1, 2, 3])


def test_a_core_gets_the_figures_of_its_model_and_a_changed_entry_is_found(tmp_path):
    look, options = ProcessList(LOOKS["curve"]), {"pixels": 4000, "display": "srgb", "jobs": 1}
    design = lutloom.compile(look, pixels_per_clock=2, **PORTS_8_BIT)
    lutloom.build(design, tmp_path)
    verilog, ports = tmp_path / "lutloom_core.v", PORTS_8_BIT | {"pixels_per_clock": 2}
    expected = lutloom.report(design, tmp_path / "model", **options).figures
    figures = lutloom.report_dut(look, verilog, tmp_path / "dut", **options, **ports).figures
    unknown = "device error_budget error_basis brams multipliers luts ffs stages"
    assert [key for key in expected if figures[key] != expected[key]] == unknown.split()
    assert figures["mistakes"] == []
    assert all(
        expected[key] == value
        for key, value in figures["lutloom_core"].items()
        if key != "error_budget"
    )

    del options["display"]
    text = verilog.read_text()
    entry = re.search(r"\[200\] = 8'h(\w+)", text)
    verilog.write_text(f"{text[: entry.start(1)]}{int(entry[1], 16) ^ 8:x}{text[entry.end(1) :]}")
    result = lutloom.report_dut(
        look, verilog, tmp_path / "dut", exhaustive=True, **options, **ports
    )
    assert (result.pixels, result.passed, result.figures["error_basis"]) == (
        1 << 24,
        False,
        "exhaustive",
    )
    channel = np.abs(result.figures["worst_errors"]).argmax()
    assert result.worst_pixel[channel] == 200
    assert result.max_error == pytest.approx(8, abs=1)


def test_the_trilinear_example_agrees_with_scipy(cli, tmp_path, monkeypatch):
    """lutloom cannot fit the look at this bound, and still measures the design."""
    look = ProcessList(LOOKS["folded"], title="<b>&")
    lutloom.save(look, tmp_path / "look.clf")
    axes = [np.arange(17) * 64] * 3
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    entries = np.rint(look(points / 1023).clip(0, 1) * 1023 * 16).astype(int)
    monkeypatch.chdir(tmp_path)
    arguments = ["--dut", ROOT / "examples/trilinear17.sv", "--pixels", 40000, "-o", "out"]
    assert "$readmem file not found" in cli("report", "look.clf", *arguments).err
    np.savetxt("cube17.hex", entries.reshape(-1, 3)[:, ::-1], "%04x", delimiter="")
    outcome = cli("report", "look.clf", *arguments, "--max-error", 0.4)
    data = json.loads((tmp_path / "out/report.json").read_text())

    def compute_errors(codes):
        outputs = np.floor(RegularGridInterpolator(axes, entries / 16)(codes) + 0.5)
        return outputs - look(np.divide(codes, 1023)).clip(0, 1) * 1023

    errors = np.abs(compute_errors(np.random.default_rng(5).integers(0, 1024, (100000, 3))))
    assert compute_errors([data["worst_pixel"]])[0] == pytest.approx(data["worst_errors"])
    assert data["max_error"] >= np.percentile(errors.max(axis=1), 99.99)
    assert data["mean_error"] == pytest.approx(errors.max(axis=1).mean(), rel=0.02)
    assert (outcome.status, data["latency"], data["mistakes"]) == (1, 2, [])
    assert data["lutloom_core"] is None
    page = lxml.html.parse(tmp_path / "out/report.html").getroot()
    assert data["lutloom_core_unfit"] in page.text_content()
    assert page.findtext(".//h1") == "<b>&"
