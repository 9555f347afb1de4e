"""Simulates the Verilog that LiteX generates for the examples."""

import re
import runpy
import subprocess
import sys

import numpy as np

import lutloom
from support.lint import needs_icarus
from support.scripts import ROOT

WORDS = 200
# A word is {last, first, b, g, r}. Both ends stall at random.
BENCH = f"""
module bench;
  reg clk = 0, rst = 1, valid = 0, ready = 0;
  reg [31:0] words [0:{WORDS - 1}];
  integer sent = 0;
  wire [31:0] in = words[sent];
  wire [31:0] out;
  wire sink_ready, source_valid;
  top dut (
    .sys_clk(clk), .sys_rst(rst), .sink_valid(valid), .sink_ready(sink_ready),
    .sink_payload_r(in[9:0]), .sink_payload_g(in[19:10]), .sink_payload_b(in[29:20]),
    .sink_first(in[30]), .sink_last(in[31]), .source_valid(source_valid), .source_ready(ready),
    .source_payload_r(out[9:0]), .source_payload_g(out[19:10]), .source_payload_b(out[29:20]),
    .source_first(out[30]), .source_last(out[31]));
  always #1 clk = !clk;
  initial begin $readmemh("words.hex", words); #4 rst = 0; #{20 * WORDS} $finish; end
  always @(posedge clk) if (!rst) begin
    if (source_valid && ready) $display("word %h", out);
    sent <= sent + (valid && sink_ready);
    if (!valid || sink_ready) valid <= sent + valid < {WORDS} && $random % 2;
    ready <= $random;
  end
endmodule
"""


def pack_words(pixels, flags):
    """Return each of `pixels` with its `flags` as a 32-bit word in hexadecimal."""
    return [f"{word:08x}" for word in (pixels << [0, 10, 20]).sum(axis=1) + (flags << 30)]


@needs_icarus
def test_the_endpoints_match_the_model_with_first_and_last(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples/in_litex.py"), run_name="__main__")
    rng = np.random.default_rng(0)
    pixels, flags = rng.integers(0, 1024, (WORDS, 3)), rng.integers(0, 4, WORDS)
    (tmp_path / "bench.v").write_text(capsys.readouterr().out + BENCH)
    (tmp_path / "words.hex").write_text("\n".join(pack_words(pixels, flags)))
    sources = [path for path, *_ in example["platform"].sources]
    subprocess.run(["iverilog", "-o", "bench", "bench.v", *sources], check=True)
    output = subprocess.run(["vvp", "bench"], check=True, capture_output=True, text=True).stdout
    received = [line.split()[1] for line in output.splitlines() if line.startswith("word")]
    assert received == pack_words(example["grade"].design.model(pixels), flags)


def test_the_firmware_loads_a_look_into_a_box_in_a_soc(cli, tmp_path):
    options = "--name", "grade", "--control", "axi", "--interface", "stream", "--async-control"
    assert cli("box", *options, "--shape", "curve,cube3,curve", "-o", tmp_path).status == 0
    look, path = lutloom.ProcessList([lutloom.Exponent(2)]), tmp_path / "look.bin"
    loaded = lutloom.write_load_file(look, path, manifest=tmp_path / "manifest.json")
    command = [sys.executable, ROOT / "examples/box_in_litex.py", tmp_path, path]
    output = subprocess.check_output(command, text=True, cwd=ROOT)
    rows = np.array(re.findall(r"\d+", output), int).reshape(3, -1, 2, 3)
    inputs, (at_power_up, with_file, negative) = rows[0, :, 0], rows[:, :, 1]
    assert (at_power_up == inputs).all() and (with_file == loaded.design.model(inputs)).all()
    cdl = lutloom.ProcessList([lutloom.CDL((1.1, 1, 0.9), (0.02, 0, -0.02), 0.9)])
    assert np.abs(negative - 1023 * (1 - cdl(inputs / 1023))).max() < 1
