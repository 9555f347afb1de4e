"""Generates the Verilog around a box: a video source, a sink, and a master for its control port.

Python only sets a few inputs and exchanges files with it, so it never runs on a clock edge.
"""

import re
from string import Template
from typing import Any

HARNESS_MODULE = "lutloom__harness"
MAX_COMMAND_COUNT = 1 << 16
VIDEO_TIMEOUT_CYCLES = 10_000
BACKDOOR_CYCLES = 8  # for each byte that bypasses the UART's receiver

HARNESS_VERILOG = """\
module $module (
$ports
);
  $top dut (
$connections
  );

  // A word's low bits say that it ends a frame, that a gap may precede it, and that one must.
  reg [$word_msb:0] words [0:$last_word];
  reg [$word_msb:0] word = 0, next_word;
  reg is_valid = 0, is_ready = 0, is_accepted, was_stalled = 0, previous_flush = 0;
  reg has_input = 0, has_output = 0;
  reg [31:0] noise = 1;
  integer frames_file, outputs_file, index = 0, gap_cycles = 0, stall_cycles = 0;
  integer blank_cycles = 1 << 30, idle_cycles = 0, frame_total = 0;
  wire is_paused = rst || word_limit == 0;
  wire source_valid = is_valid && !rst, sink_ready = is_ready && !rst;
  wire source_ready = $source_ready, sink_valid = $sink_valid;
  // An idle stream carries noise. Plain ports already carry the next word, so its marker rises.
  wire [$word_msb:0] source_word = $is_stream && !is_valid ? ~word : word;

  initial begin
    $$readmemh("words.hex", words);
    frames_file = $$fopen("frames.txt", "w");
    outputs_file = $$fopen("outputs.txt", "w");
  end

  always @(posedge clk) begin
    noise = noise ^ (noise << 13);
    noise = noise ^ (noise >> 17);
    noise = noise ^ (noise << 5);
    if (sink_ready && sink_valid !== 1'b0)
      if (sink_valid) $$fwrite(outputs_file, "$output_format\\n", $output_signals);
      else $$fwrite(outputs_file, "undefined valid\\n");
    if (was_stalled && !rst && !sink_valid) $$fwrite(outputs_file, "withdrawn valid\\n");
    was_stalled = !rst && sink_valid && !sink_ready;

    is_accepted = source_valid && source_ready;
    if (is_accepted) index = word[0] && index + 1 >= word_limit ? 0 : index + 1;
    if (rst) index = 0;
    if (is_accepted && word[0]) begin
      $$fwrite(frames_file, "%0d\\n", index);
      frame_total = frame_total + 1;
      blank_cycles = 0;
    end
    frame_count <= frame_total;
    is_past_loop <= index >= $loop_words;
    idle_cycles = is_paused || (sink_ready && sink_valid) ? 0 : idle_cycles + 1;
    if (idle_cycles > $timeout_cycles) timed_out <= 1;

    has_input = !rst && (has_input || is_accepted);
    has_output = !rst && (has_output || sink_valid);
    if (has_input && !has_output) latency_cycles <= latency_cycles + 1;
    if (has_input && source_valid && !source_ready) has_stalled_input <= 1;

    // A rate is in 256ths of the cycles, and a few pauses are long enough to fill the box.
    if (blank_cycles < blanking_cycles) begin
      blank_cycles = blank_cycles + 1;
      gap_cycles = 1;
    end else if (gap_cycles > 0) gap_cycles = gap_cycles - 1;
    else if (noise[7:0] < gap_rate) gap_cycles = noise[16:8] == 0 ? noise[25:17] : 1;
    if (blanking_cycles == 0) blank_cycles = 1 << 30;
    if (stall_cycles > 0) stall_cycles = stall_cycles - 1;
    else if (noise[31:24] < stall_rate) stall_cycles = noise[23:15] == 0 ? noise[14:6] : 1;
    is_ready <= !$is_stream || stall_cycles == 0;
    if (!source_valid || is_accepted) begin
      next_word = words[index];
      word <= next_word;
      is_valid <= !is_paused && !(is_accepted && next_word[2]) && !(gap_cycles > 0 && next_word[1]);
    end

    previous_flush <= flush;
    if (flush != previous_flush) begin
      $$fflush(frames_file);
      $$fflush(outputs_file);
    end
  end

  // When `start` toggles, the master runs the commands in a file, and then `finished` toggles.
  reg [63:0] commands [0:$last_command];
  reg [63:0] command = 0;
  reg is_running = 0, has_new_command;
  integer replies_file, command_index = 0;
  initial replies_file = $$fopen("replies.txt", "w");

  // This starts the command at `command_index`, unless one is running or none is left.
  task start_command;
    has_new_command = 0;
    if (!is_running && start != finished) begin
      if (command_index == 0) $$readmemh("commands.hex", commands, 0, command_count - 1);
      if (command_index == command_count) begin
        $$fflush(replies_file);
        command_index = 0;
        finished <= start;
      end else begin
        command <= commands[command_index];
        {is_running, has_new_command} = 2'b11;
      end
    end
  endtask
$master
endmodule
"""

# A command has the data in bits 0 to 31, then a 16-bit address, and then 1 for a read.
AXI_MASTER_VERILOG = """\
  reg awvalid = 0, wvalid = 0, arvalid = 0, response_ready = 0;
  reg needs_address = 0, needs_data = 0;
  reg [15:0] delays = 1;
  assign irq = dut.irq;

  always @(posedge $clock) begin
    delays <= {delays[14:0], delays[15] ^ delays[13] ^ delays[12] ^ delays[10]};
    response_ready <= delays[1:0] != 0;
    if (dut.s_axi_awready) awvalid <= 0;
    if (dut.s_axi_wready) wvalid <= 0;
    if (dut.s_axi_arready) arvalid <= 0;
    if (response_ready && is_running && (dut.s_axi_bvalid || dut.s_axi_rvalid)) begin
      if (command[48] ? dut.s_axi_rresp : dut.s_axi_bresp)
        $$fwrite(replies_file, "SLVERR at 0x%0h\\n", command[47:32]);
      else if (command[48]) $$fwrite(replies_file, "%0h\\n", dut.s_axi_rdata);
      is_running = 0;
      command_index = command_index + 1;
    end
    start_command;
    if (has_new_command) begin
      arvalid <= commands[command_index][48];
      {needs_address, needs_data} = commands[command_index][48] ? 2'b00 : 2'b11;
    end
    if (needs_address && delays[5:4] != 0) begin
      awvalid <= 1;
      needs_address = 0;
    end
    if (needs_data && delays[9:8] != 0) begin
      wvalid <= 1;
      needs_data = 0;
    end
  end
"""

# A command has a byte, then 1 if it bypasses the receiver, then 1 to wait for a reply's line.
UART_MASTER_VERILOG = """\
  reg uart_rx = 1, is_receiving = 0, has_reply = 0, is_injected = 0;
  reg [7:0] reply_byte = 0;
  wire [9:0] frame_bits = {1'b1, command[7:0], 1'b0};
  integer send_cycles = 0, send_bit, receive_cycles = 0, receive_bit;

  always @(posedge clk) begin
    is_injected <= is_running && command[8] && send_cycles == 0;
    if (is_running) begin
      send_bit = send_cycles * 256 / $bit_period;
      uart_rx <= command[8] || send_bit > 9 || frame_bits[send_bit];
      send_cycles = send_cycles + 1;
      if (command[8] ? send_cycles == $backdoor_cycles : send_bit > 9)
        if (has_reply || !command[9]) begin
          is_running = 0;
          command_index = command_index + 1;
        end
    end
    start_command;
    if (has_new_command) {send_cycles, has_reply} = 0;

    if (is_receiving) begin
      receive_cycles = receive_cycles + 1;
      if (receive_cycles == ((2 * receive_bit + 1) * $bit_period) / 512) begin
        if (receive_bit == 9) begin
          $$fwrite(replies_file, "%c", reply_byte);
          if (reply_byte == 10) has_reply = 1;
          is_receiving = 0;
        end
        reply_byte = {dut.uart_tx, reply_byte[7:1]};
        receive_bit = receive_bit + 1;
      end
    end else if (!dut.uart_tx) begin
      is_receiving = 1;
      {receive_cycles, receive_bit} = 0;
    end
  end
"""
BACKDOOR_VERILOG = """\
  always @(negedge clk) if (is_injected) begin
    $receiver.uart_strobe <= 1;
    $receiver.uart_byte <= command[7:0];
  end
"""

_AXI_NETS = {
    "awaddr": "command[46:32]",
    "araddr": "command[46:32]",
    "wdata": "command[31:0]",
    "wstrb": "4'hf",
    **{name: name for name in ("awvalid", "wvalid", "arvalid")},
    **dict.fromkeys(("bready", "rready"), "response_ready"),
}
_INPUT_BITS = {
    **dict.fromkeys(("clk", "rst", "control_clk", "control_rst", "flush", "start"), 1),
    **dict.fromkeys(("gap_rate", "stall_rate"), 8),
    **dict.fromkeys(("word_limit", "blanking_cycles", "command_count"), 32),
}
_OUTPUT_BITS = {
    **dict.fromkeys(("is_past_loop", "timed_out", "has_stalled_input", "finished"), 1),
    **dict.fromkeys(("frame_count", "latency_cycles"), 32),
}


def find_uart_receiver(verilog: str) -> str | None:
    """Return the hierarchical name of the module with the UART's receiver, if `verilog` has it."""
    modules = dict(re.findall(r"^module (\w+)(.*?)^endmodule", verilog, re.M | re.S))
    module = next((name for name in modules if "reg uart_strobe" in modules[name]), None)
    if module is None:
        return None
    path = ""
    while True:
        matches = {name: re.search(rf"\b{module} (\w+) \(", modules[name]) for name in modules}
        parent = next((name for name in modules if matches[name]), None)
        if parent is None or not (match := matches[parent]):
            return f"dut{path}"
        module, path = parent, f".{match[1]}{path}"


def generate_harness(
    setup: dict[str, Any],
    input_fields: dict[str, tuple[int, int]],
    output_ports: list[str],
    receiver: str | None,
) -> str:
    """Return the top module of the simulation of the box that `setup` describes.

    `input_fields` has the offset and the width of each video input in a word. `receiver` is the
    result of `find_uart_receiver`.
    """
    source, sink = setup["input"], setup["output"]
    nets = {
        "clk": "clk",
        "rst": "rst",
        source["valid"]: "source_valid",
        sink["ready"]: "sink_ready",
    }
    nets |= {port: f"source_word[{low} +: {bits}]" for port, (low, bits) in input_fields.items()}
    ports = [f"input wire [{bits - 1}:0] {name}" for name, bits in _INPUT_BITS.items()]
    ports += [f"output reg [{bits - 1}:0] {name}" for name, bits in _OUTPUT_BITS.items()]
    ports = [port.replace("[0:0] ", "") for port in ports]
    if setup["control"] == "axi":
        nets |= {f"s_axi_{port}": net for port, net in _AXI_NETS.items()}
        if setup["async_control"]:
            nets |= {"s_axi_aclk": "control_clk", "s_axi_aresetn": "!control_rst"}
        ports.append("output wire irq")
        clock = "control_clk" if setup["async_control"] else "clk"
        master = Template(AXI_MASTER_VERILOG).substitute(clock=clock)
    else:
        nets["uart_rx"] = "uart_rx"
        master = Template(UART_MASTER_VERILOG + BACKDOOR_VERILOG * bool(receiver)).substitute(
            bit_period=round(256 * setup["cycles_per_bit"]),
            backdoor_cycles=BACKDOOR_CYCLES,
            receiver=receiver,
        )
    return Template(HARNESS_VERILOG).substitute(
        module=HARNESS_MODULE,
        top=setup["top"],
        ports=",\n".join(
            f"  {port} /*verilator public_flat_rw*/" + " = 0" * (" reg " in port) for port in ports
        ),
        connections=",\n".join(f"    .{port}({net})" for port, net in nets.items() if port),
        word_msb=max(map(sum, input_fields.values())) - 1,
        last_word=setup["transfers"][0] - 1,
        loop_words=setup["loop_words"],
        source_ready=f"dut.{source['ready']}" if source["ready"] else "1'b1",
        sink_valid=f"dut.{sink['valid']}",
        is_stream=int(bool(sink["ready"])),
        output_format=" ".join(["%0h"] * len(output_ports)),
        output_signals=", ".join(f"dut.{port}" for port in output_ports),
        timeout_cycles=VIDEO_TIMEOUT_CYCLES,
        last_command=MAX_COMMAND_COUNT - 1,
        master=master,
    )
