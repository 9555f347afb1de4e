"""Simulates a box with AXI4-Lite and a stream interface, while frames flow with random stalls."""

from string import Template

import numpy as np

import lutloom
from lutloom.gen.box.control import ControlConfig
from lutloom.gen.emit.verilog import parse_ports
from lutloom.sim.run.verilator import Simulator, unpack_fields

LINE_WORDS, FRAME_WORDS, IDLE_CYCLES = 6, 24, 256
BURST_CYCLES = 56  # more than a write takes
WORD_MULTIPLIER = 0x9E3779B97F4A7C15F39CC0605CEDC835  # word n is the top bits of n times this
VIDEO_PINS = {
    "axi": """.s_axis_tdata(word), .s_axis_tuser(first), .s_axis_tlast(last), .s_axis_tvalid(valid),
      .s_axis_tready(ready), .m_axis_tdata(result), .m_axis_tvalid(result_valid),
      .m_axis_tready(sink_ready)""",
    "stream": """.i__payload({last, first, 2'b0, word}), .i__valid(valid), .i__ready(ready),
      .o__payload(result), .o__valid(result_valid), .o__ready(sink_ready)""",
}
# While `valid` is low, the frame marker is random.
BENCH = Template("""
module bench(input clk, rst, aclk, aresetn, source_enable, sink_ready, noise, start, is_write,
    input [14:0] address, input [31:0] write_data, word_limit, output irq, output reg done, error,
    output reg [31:0] read_data, sent, received, output reg [127:0] output_word);
  reg valid = 0, started = 0, awvalid = 0, wvalid = 0, arvalid = 0;
  wire ready, result_valid, awready, wready, arready, bvalid, rvalid;
  wire [127:0] result, product = sent * 128'h$multiplier;
  wire [$word_bits - 1:0] word = product[127 -: $word_bits];
  wire first = valid ? sent % $frame_words == 0 : noise;
  wire last = sent % $line_words == $line_words - 1;
  wire [31:0] rdata, next_sent = sent + (valid && ready);
  wire [1:0] bresp, rresp;
  lutloom_box box(.clk(clk), .rst(rst), $pins, .irq(irq), .s_axi_awaddr(address),
    .s_axi_awvalid(awvalid), .s_axi_awready(awready), .s_axi_wdata(write_data), .s_axi_wstrb(4'hf),
    .s_axi_wvalid(wvalid), .s_axi_wready(wready), .s_axi_bresp(bresp), .s_axi_bvalid(bvalid),
    .s_axi_bready(1'b1), .s_axi_araddr(address), .s_axi_arvalid(arvalid), .s_axi_arready(arready),
    .s_axi_rdata(rdata), .s_axi_rresp(rresp), .s_axi_rvalid(rvalid), .s_axi_rready(1'b1));
  always @(posedge clk) begin
    sent <= next_sent;
    if (!valid || ready) valid <= source_enable && next_sent < word_limit;
    if (result_valid && sink_ready) {received, output_word} <= {received + 32'd1, result};
  end
  always @(posedge aclk) begin
    if (awready) awvalid <= 0;
    if (wready) wvalid <= 0;
    if (arready) arvalid <= 0;
    started <= start;
    if (start != started) {awvalid, wvalid, arvalid} <= {is_write, is_write, !is_write};
    if (bvalid || rvalid) {done, error, read_data} <= {start, bvalid ? bresp[1] : rresp[1], rdata};
    if (!aresetn) {awvalid, wvalid, arvalid, done} <= {3'b0, start};
  end
endmodule
""")


class StreamBoxRig:
    """A simulated box. An access that gets SLVERR raises OSError.

    `half_periods` holds those of the video clock and the control clock, in steps. `stall_rates`
    holds the probabilities that the source and the sink pause. The source stops at `word_limit`.
    """

    def __init__(self, design, async_control=False):
        control = ControlConfig(
            "axi", 1, video_timeout_s=IDLE_CYCLES * 1e-6, async_control=async_control
        )
        verilog, self.design = design.generate_verilog(control), design
        self.ports, manifest = parse_ports(verilog, "lutloom_box"), design.build_manifest(control)
        self._lanes, self._bits = (
            manifest["pixels_per_clock"],
            (design.shape.in_bits, design.shape.out_bits),
        )
        self._channels = manifest["in_channels"], manifest["out_channels"]
        self._word_bits = self._lanes * self._bits[0] * len(self._channels[0])
        clock_pins = ", .s_axi_aclk(aclk), .s_axi_aresetn(aresetn)" * async_control
        bench = BENCH.substitute(
            pins=VIDEO_PINS[design.interface] + clock_pins,
            multiplier=f"{WORD_MULTIPLIER:x}",
            word_bits=self._word_bits,
            frame_words=FRAME_WORDS,
            line_words=LINE_WORDS,
        )
        self._simulator = Simulator({"box.v": verilog, "bench.v": bench}, "bench", None, False)
        self._rng, self._step, self._start = np.random.default_rng(0), 0, 0
        self.half_periods, self.stall_rates, self.word_limit = (1, 1), (0.2, 0.2), 2**31
        self._received, self._words, self._first_index = 0, [], 0
        self.run(16, rst=1, aresetn=0, source_enable=0)
        self.run(2, rst=0, aresetn=1)

    def run(self, step_count, **inputs):
        """Simulate `step_count` steps, and keep the outputs of the last in `pins`."""
        steps, noise = self._step + np.arange(step_count), self._rng.random((3, step_count))
        self._step += step_count
        clocks = [steps // half_period % 2 for half_period in self.half_periods]
        defaults = {
            "clk": clocks[0],
            "aclk": clocks[1],
            "word_limit": self.word_limit,
            "source_enable": noise[0] >= self.stall_rates[0],
            "sink_ready": noise[1] >= self.stall_rates[1],
            "noise": noise[2] < 0.5,
        }
        outputs = self._simulator.run(step_count, **defaults | inputs)
        is_new = np.diff(outputs["received"], prepend=self._received) != 0
        self._words.append(outputs["output_word"][is_new])
        self.pins = {name: values[-1] for name, values in outputs.items()}
        self._received = self.pins["received"]

    def run_cycles(self, cycle_count, **inputs):
        """Simulate `cycle_count` cycles of the slower clock."""
        self.run(2 * max(self.half_periods) * cycle_count, **inputs)

    def start_access(self, address, value=None):
        self._start ^= 1
        self.run(
            1, start=self._start, address=address, is_write=value is not None, write_data=value or 0
        )

    def finish_access(self):
        for _ in range(100):
            self.run_cycles(40)
            if self.pins["done"] == self._start:
                if self.pins["error"]:
                    raise OSError("SLVERR")
                return int(self.pins["read_data"])
        raise AssertionError("the access got no response")

    def access(self, address, value=None):
        """Write `value` to the register at `address`, or else return its contents."""
        self.start_access(address, value)
        return self.finish_access()

    def write_burst(self, address, values):
        """Write each of `values` to `address` at a fixed rate, which is far faster to simulate."""
        step_count = 2 * max(self.half_periods) * BURST_CYCLES
        starts = (self._start + 1 + np.arange(len(values))) % 2
        self._start = int(starts[-1])
        start, write_data = (np.repeat(x, step_count) for x in (starts, values))
        self.run(len(start), start=start, address=address, is_write=1, write_data=write_data)
        assert self.pins["done"] == self._start and not self.pins["error"]

    def connect(self):
        return lutloom.Box.over_registers(self.access, self.access)

    def take_frames(self):
        """Return the input and the output of each whole frame since the last call.

        They have the shape `(lines, width, channels)`, with R'G'B' in that order.
        """
        words = np.vstack(self._words)
        word_count = len(words) // FRAME_WORDS * FRAME_WORDS
        indices = range(self._first_index, self._first_index + word_count)
        self._words, self._first_index = [words[word_count:]], indices.stop
        data = b"".join(
            ((k * WORD_MULTIPLIER % 2**128) >> (128 - self._word_bits)).to_bytes(16, "little")
            for k in indices
        )
        sides = []
        for port, bits, names in zip(
            (np.frombuffer(data, np.uint32).reshape(-1, 4), words[:word_count]),
            self._bits,
            self._channels,
            strict=True,
        ):
            fields = unpack_fields(port, self._lanes * len(names), bits)
            frames = fields.reshape(
                -1, FRAME_WORDS // LINE_WORDS, LINE_WORDS * self._lanes, len(names)
            )
            sides.append(frames[..., [names.index(c) for c in "RGB"]] if "R" in names else frames)
        return list(zip(*sides, strict=True))

    def take_look_names(self, **models):
        """Return the name of the one of `models` that gave each run of frames since the last call.

        Fail if a frame is not wholly the output of one.
        """
        frames, names = self.take_frames(), []
        inputs, outputs = (np.array(side) for side in zip(*frames, strict=True))
        matches = [(model(inputs) == outputs).all(axis=(1, 2, 3)) for model in models.values()]
        assert np.all(np.sum(matches, axis=0) == 1), "a frame is not wholly one look"
        for index in np.argmax(matches, axis=0):
            name = list(models)[index]
            names += [name] if [name] != names[-1:] else []
        return names
