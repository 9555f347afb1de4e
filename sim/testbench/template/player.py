"""Streams transfers through a design from Verilog, and records its ports on every cycle.

Python only starts a run and reads its trace, so it is free to drive other ports meanwhile.
"""

import random
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from string import Template
from typing import Any

from cocotb.clock import Clock
from cocotb.triggers import FallingEdge, RisingEdge

from .files import Columns

PLAYER_MODULE = "lutloom__player"
CLOCK_PERIOD_NS = 10
PATTERN_CYCLES = 16381  # The pauses and the user bits repeat with this period.
MAX_PAUSE_CYCLES = 400  # This is enough to fill or drain a whole design.

Trace = dict[str, list[str]]  # For each signal, its hexadecimal value just before each rising edge.

PLAYER_VERILOG = """\
module $module (
$ports
);
  // A word's low bits say whether a gap may precede it, and whether one must follow it.
  reg [$word_msb:0] words [0:$last_word];
  reg [$word_msb:0] word = 0;
  // A pattern's low bits request a gap at the source and a stall at the sink. User bits follow.
  reg [$pattern_msb:0] patterns [0:$last_pattern];
  reg [$pattern_msb:0] pattern = 0, next_pattern;
  reg is_valid = 0, is_ready = 0, is_accepted;
  integer trace_file, cycle, idle_cycles, sent_count, received_count;

  wire source_valid = is_valid && !rst, sink_ready = is_ready && !rst;
  wire source_ready = $source_ready, sink_valid = $sink_valid;

  $top dut (
$connections
  );

  always @(posedge clk) if (rst || !done) begin
    if (rst) begin
      $$readmemh("words.hex", words, 0, input_count - 1);
      $$readmemh("patterns.hex", patterns);
      trace_file = $$fopen("trace.txt", "w");
      {cycle, idle_cycles, sent_count, received_count} = 0;
    end
    $$fwrite(trace_file, "$trace_format\\n", $trace_signals);

    is_accepted = source_valid && source_ready === 1'b1;
    if (is_accepted) sent_count = sent_count + 1;
    if (sink_ready && sink_valid) received_count = received_count + 1;
    idle_cycles = rst || is_accepted || sink_valid === 1'b1 ? 0 : idle_cycles + 1;

    next_pattern = patterns[cycle % $pattern_cycles];
    cycle = cycle + 1;
    pattern <= next_pattern;
    is_ready <= $always_ready || !next_pattern[1] || received_count >= output_count;
    if (!source_valid || is_accepted) begin
      is_valid <= 0;
      if (sent_count < input_count && !(is_accepted && word[1]))
        if (!(next_pattern[0] && words[sent_count][0])) begin
          is_valid <= 1;
          word <= words[sent_count];
        end
    end

    done <= 0;
    if (sent_count == stop_count || received_count > output_count
        || idle_cycles >= (received_count < output_count ? $timeout_cycles : $drain_cycles)) begin
      $$fclose(trace_file);
      done <= 1;
    end
  end
endmodule
"""


class Player:
    """Sends `inputs` to the design that `setup` describes, and records `output_ports`.

    `control_ports` gives the direction and the width of each further port that Python accesses.
    """

    def __init__(
        self,
        setup: dict[str, Any],
        inputs: Columns,
        output_ports: Iterable[str],
        control_ports: Mapping[str, tuple[str, int]],
    ) -> None:
        self.setup, self.inputs, self.control_ports = setup, inputs, control_ports
        self.random = random.Random(1)
        self.signals = {
            name: name for name in ("source_valid", "source_ready", "sink_valid", "sink_ready")
        }
        user_ports = ["in_user", "out_user"] if setup["user_bits"] else []
        self.signals |= {port: f"dut.{port}" for port in (*output_ports, *user_ports)}
        # The offset and the width of each input port in a word, above the two flags.
        self.fields, self.word_bits = {}, 2
        for port, values in inputs.items():
            self.fields[port] = self.word_bits, max(max(values).bit_length(), 1)
            self.word_bits += self.fields[port][1]

    def generate_verilog(self) -> str:
        """Return the module that instantiates the design, and is the top of the simulation."""
        setup, user_bits = self.setup, self.setup["user_bits"] or 0
        source, sink, latency = setup["input"], setup["output"], setup["latency"]
        shared_ports = {"clk": ("input", 1), "rst": ("input", 1), **self.control_ports}
        ports = shared_ports | {f"{k}_count": ("input", 32) for k in ("input", "output", "stop")}
        declarations = [
            f"{direction} wire {f'[{bits - 1}:0] ' * (bits > 1)}{port}"
            for port, (direction, bits) in ports.items()
        ]
        nets = {port: port for port in shared_ports}
        nets |= {port: f"word[{offset} +: {bits}]" for port, (offset, bits) in self.fields.items()}
        nets |= {source["valid"]: "source_valid", sink["ready"]: "sink_ready"}
        nets |= {"in_user": f"pattern[2 +: {user_bits}]"} if user_bits else {}
        return Template(PLAYER_VERILOG).substitute(
            module=PLAYER_MODULE,
            top=setup["top"],
            ports=",\n".join(
                f"  {declaration} /*verilator public_flat_rw*/"
                for declaration in [*declarations, "output reg done"]
            ),
            connections=",\n".join(f"    .{port}({net})" for port, net in nets.items() if port),
            word_msb=self.word_bits - 1,
            last_word=setup["transfers"][0] - 1,
            pattern_msb=user_bits + 1,
            last_pattern=PATTERN_CYCLES - 1,
            pattern_cycles=PATTERN_CYCLES,
            source_ready=f"dut.{source['ready']}" if source["ready"] else "1'b1",
            sink_valid=f"dut.{sink['valid']}",
            always_ready=int(not sink["ready"]),
            trace_format=" ".join(["%h"] * len(self.signals)),
            trace_signals=", ".join(self.signals.values()),
            timeout_cycles=setup["patience"] + 2 * (latency or 0),
            drain_cycles=2 * (latency or 100),
        )

    def start_clock(self, dut: Any) -> None:
        """Start the clock, which runs without Python."""
        dut.rst.value = 1
        Clock(dut.clk, CLOCK_PERIOD_NS, "ns", impl="gpi").start(start_high=False)

    async def start_run(
        self,
        dut: Any,
        counts: tuple[int, int],
        gap_probability: float = 0,
        stall_probability: float = 0,
        stop_after: int | None = None,
    ) -> None:
        """Reset the design for one cycle, and start a run with `counts` input and output transfers.

        If `stop_after` is set, the run ends as soon as that many inputs have been accepted.
        """
        self.write_words(counts[0])
        self.write_patterns(gap_probability, stall_probability)
        dut.input_count.value, dut.output_count.value = counts
        dut.stop_count.value = counts[0] + 1 if stop_after is None else stop_after
        dut.rst.value = 1
        await RisingEdge(dut.clk)
        await FallingEdge(dut.clk)
        dut.rst.value = 0

    async def read_trace(self, dut: Any) -> Trace:
        """Wait until the run ends or times out, and return its trace. Cycle 0 is the reset."""
        if not dut.done.value:
            await RisingEdge(dut.done)
        await FallingEdge(dut.clk)
        values = Path("trace.txt").read_text().split()
        return {name: values[k :: len(self.signals)] for k, name in enumerate(self.signals)}

    def write_words(self, input_count: int) -> None:
        """Write the first `input_count` inputs, with flags that keep each line unbroken."""
        line_ends = set(self.setup["line_ends"] or ())
        words = [
            (not line_ends or not k or k - 1 in line_ends) | ((k in line_ends) << 1)
            for k in range(input_count)
        ]
        for port, (offset, _) in self.fields.items():
            words = [
                word | (x << offset) for word, x in zip(words, self.inputs[port], strict=False)
            ]
        Path("words.hex").write_text("".join(f"{word:x}\n" for word in words))

    def write_patterns(self, gap_probability: float, stall_probability: float) -> None:
        """Write the pauses and the random user bits of each cycle."""
        gaps, stalls = map(self.generate_pauses, (gap_probability, stall_probability))
        patterns = (
            gap | (stall << 1) | (self.random.getrandbits(self.setup["user_bits"] or 0) << 2)
            for gap, stall in islice(zip(gaps, stalls, strict=True), PATTERN_CYCLES)
        )
        Path("patterns.hex").write_text("".join(f"{pattern:x}\n" for pattern in patterns))

    def generate_pauses(self, probability: float) -> Iterator[bool]:
        """Yield whether to pause on each cycle, which happens with `probability`.

        Occasionally a pause lasts for up to `MAX_PAUSE_CYCLES`.
        """
        while True:
            if self.random.random() < probability / 100:
                yield from [True] * self.random.randrange(MAX_PAUSE_CYCLES)
            yield self.random.random() < probability
