// Delays a lane by `bench.latency` plus `delay` on its path to a register. Near a transition, the
// level is noise, which closes a quarter of the eye at 742.5 Mb/s.
module lane_delay(input in, input [63:0] delay, output out);
  localparam [63:0] JITTER = 64'd170_000_000;
  reg level = 0;
  reg [63:0] edge_time0 = 0, edge_time1 = 0, edge_time2 = 0, edge_time3 = 0, edge_time4 = 0;
  reg [30:0] noise = 1;
  always @(posedge bench.clk)
    if (in != level) begin
      {level, edge_time0, edge_time1, edge_time2, edge_time3, edge_time4} <=
          {in, bench.now, edge_time0, edge_time1, edge_time2, edge_time3};
      noise <= {noise[29:0], noise[30] ^ noise[27]};
    end
  wire [63:0] sample_time = bench.now - bench.latency - delay - (noise[0] ? 2 * JITTER : 0);
  assign out = level ^ (edge_time0 > sample_time) ^ (edge_time1 > sample_time)
      ^ (edge_time2 > sample_time) ^ (edge_time3 > sample_time) ^ (edge_time4 > sample_time);
endmodule
