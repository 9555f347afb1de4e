"""Generates a short, self-checking test bench in one file, for FuseSoC's `sim` target."""

from collections.abc import Mapping
from string import Template

from ..compiler.design import Design
from ..compiler.vectors import (
    VALID_ONLY_HANDSHAKES,
    BenchVectors,
    PortColumns,
    build_bench_setup,
    pack_words,
)
from ..ir.stimulus import generate_stimulus
from .rtl.syntax import (
    format_initial_blocks,
    format_list,
    format_literal,
    format_memory_init,
    format_slice,
    indent_lines,
)
from .verilog import TIMESCALE, VerilogPort

BENCH_PIXEL_COUNT = 256
IDLE_HIGH_PORTS = {"uart_rx"}

_BENCH_TEMPLATE = """\
// Sends $inputs transfers to $name, and expects what lutloom's bit-exact model gives.
// `lutloom testbench` writes a far more thorough bench. This file is yours, under any licence.
${timescale}module ${name}_tb;
  localparam INPUTS = $inputs, OUTPUTS = $outputs, TIMEOUT_CYCLES = $timeout_cycles;

  reg [$in_bits:0] inputs [0:INPUTS-1];  // The top bit requests an idle cycle afterwards.
  reg [$out_top:0] expected [0:OUTPUTS-1];
  reg clk = 1'b0, rst = 1'b1, pause = 1'b0;
  integer in_index = 0, out_index = 0, idle_cycles = 0;

  wire in_valid = !rst && !pause && in_index < INPUTS;
  wire [$in_bits:0] word = in_valid ? inputs[in_index] : '0;
  wire [$out_top:0] actual;
  wire in_ready$always_ready;
  wire out_valid;

  $name dut (
$connections
  );

  always #5 clk <= !clk;

  always @(posedge clk) begin
    rst <= 1'b0;
    pause <= in_valid && in_ready && word[$in_bits];
    if (in_valid && in_ready) in_index <= in_index + 1;
    idle_cycles <= idle_cycles + 1;
    if (idle_cycles > TIMEOUT_CYCLES) $$fatal(1, "FAIL: output %0d timed out", out_index);
    if (!rst && out_valid !== 1'b0) begin
      if (out_valid !== 1'b1 || actual !== expected[out_index])
        $$fatal(1, "FAIL: output %0d is %h, not %h", out_index, actual, expected[out_index]);
      out_index <= out_index + 1;
      idle_cycles <= 0;
      if (out_index == OUTPUTS - 1) begin
        $$display("PASS: %0d outputs equal the model's", OUTPUTS);
        $$finish;
      end
    end
  end

$vectors
endmodule
"""


def generate_bench(design: Design, name: str, ports: Mapping[str, VerilogPort]) -> str:
    """Return a SystemVerilog bench for the module `name`, which implements `design` and has
    `ports`.

    Inputs that the test vectors do not drive are tied to their idle levels.
    """
    vectors = _build_vectors(design)
    settings = vectors.setup
    source, sink = settings["input"], settings["output"]
    in_fields, input_words, in_bits = _pack_columns("word", vectors.inputs, ports, extra_bits=1)
    out_fields, expected_words, out_bits = _pack_columns("actual", vectors.outputs, ports)
    for line_end in settings["line_ends"] or ():
        input_words[line_end] |= 1 << in_bits

    idle_levels = dict.fromkeys([*IDLE_HIGH_PORTS, sink["ready"]], 1) | settings["constants"]
    wires = {"clk": "clk", "rst": "rst", **in_fields, **out_fields, sink["valid"]: "out_valid"}
    wires |= {source["valid"]: "in_valid", source["ready"]: "in_ready"}
    connections = []
    for port, (direction, width) in ports.items():
        idle_value = format_literal(idle_levels.get(port, 0), width) if direction == "input" else ""
        connections.append(f".{port}({wires.get(port, idle_value)})")
    assignments = format_memory_init("inputs", in_bits + 1, input_words) + format_memory_init(
        "expected", out_bits, expected_words
    )
    return Template(_BENCH_TEMPLATE).substitute(
        name=name,
        timescale=TIMESCALE,
        inputs=len(input_words),
        outputs=len(expected_words),
        timeout_cycles=settings["patience"] + design.latency,
        in_bits=in_bits,
        out_top=out_bits - 1,
        always_ready="" if source["ready"] else " = 1'b1",
        connections="\n".join(indent_lines(format_list(connections))),
        vectors="\n".join(indent_lines(format_initial_blocks(assignments))),
    )


def _build_vectors(design: Design) -> BenchVectors:
    """Return the input words for `BENCH_PIXEL_COUNT` test pixels, and the model's output words."""
    plan, pixels = design.plan, generate_stimulus(design.input, BENCH_PIXEL_COUNT)
    if design.wrappers:
        return design.wrappers[-1].generate_vectors(
            plan, pixels, seed=0, short_run_count=BENCH_PIXEL_COUNT
        )
    word_count = BENCH_PIXEL_COUNT // plan.pixels_per_clock
    input_words = pack_words(pixels.reshape(word_count, -1), plan.input.bits)
    expected_words = pack_words(plan.model(pixels).reshape(word_count, -1), plan.output.bits)
    return BenchVectors(
        {"in_data": input_words},
        {"out_data": expected_words},
        build_bench_setup(*VALID_ONLY_HANDSHAKES, short_run_counts=(word_count, word_count)),
    )


def _pack_columns(
    word_name: str, columns: PortColumns, ports: Mapping[str, VerilogPort], extra_bits: int = 0
) -> tuple[dict[str, str], list[int], int]:
    """Concatenate the values of `columns` into one word for each transfer.

    Return each port's part-select of the Verilog net `word_name`, the words, and their width. The
    net is `extra_bits` wider than the words.
    """
    width = sum(ports[port].width for port in columns)
    fields, rows, bit_offset = {}, [0] * len(next(iter(columns.values()))), 0
    for port, column in columns.items():
        fields[port] = format_slice(
            word_name, width + extra_bits, bit_offset, bit_offset + ports[port].width
        )
        rows = [row | (value << bit_offset) for row, value in zip(rows, column, strict=True)]
        bit_offset += ports[port].width
    return fields, rows, width
