// An input queue in front of an ARRIRAW front end. stream.py defines the macros.
module raw_stream (
    input clk, rst, push,
    input [33:0] entry,  // the pause flag, the first-word flag and the word
    input [12:0] frame_width, frame_height,
    input [1:0] bayer,
    input [31:0] gain_r, gain_g, gain_b,
    output [`QUEUE_BITS-1:0] queued,  // the queue's level after this cycle
    output out_valid,
    output [`OUT_BITS-1:0] out_data,
    output [2:0] out_user
);
  reg [33:0] entries[0:(1 << `QUEUE_BITS) - 1];
  reg [61:0] settings_low[0:(1 << `QUEUE_BITS) - 1], settings_high[0:(1 << `QUEUE_BITS) - 1];
  reg [`QUEUE_BITS-1:0] head = 0, tail = 0;

  wire ready;
  wire pause = entries[head][33], first = entries[head][32];
  wire pop = head != tail && (pause || ready);
  // A front end that reads its settings on the wrong cycle gets their complement.
  wire [61:0] low = first ? settings_low[head] : ~settings_low[head];
  wire [61:0] high = first ? settings_high[head] : ~settings_high[head];
  assign queued = tail + push - head - pop;

  always @(posedge clk) begin
    entries[tail] <= entry;
    settings_low[tail] <= {gain_g[1:0], gain_r, bayer, frame_height, frame_width};
    settings_high[tail] <= {gain_b, gain_g[31:2]};
    head <= rst ? 0 : head + pop;
    tail <= rst ? 0 : tail + push;
  end

  `TOP dut (
      .clk(clk), .rst(rst),
      .in_valid(head != tail && !pause), .in_ready(ready),
      .in_data(entries[head][31:0]), .in_user(first),
      .frame_width(low[12:0]), .frame_height(low[25:13]), .bayer(low[27:26]),
      .gain_r(low[59:28]), .gain_g({high[29:0], low[61:60]}), .gain_b(high[61:30]),
      .out_valid(out_valid), .out_data(out_data), .out_user(out_user)
  );
endmodule
