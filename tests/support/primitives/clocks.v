// Clocks for a bench that takes one step for each clock edge. Times are in attoseconds.
// `bench.next_edge_time` is the earliest `next` of all oscillators.

module oscillator(input [63:0] half_period, input on, input align, input [63:0] skew,
                  output reg out = 0, output reg [63:0] next = 1);
  always @(posedge bench.clk)
    if (align) begin
      out <= 1;
      next <= bench.next_edge_time + half_period + skew;
    end else if (next == bench.next_edge_time) begin
      out <= ~out & on;
      next <= next + half_period;
    end
endmodule

// Follows the period of its reference, and locks only within the given limits. Out of lock it runs
// 20% fast in reset and slow otherwise, and its outputs jump in phase when it acquires the reference.
// Once it has lost lock, as when the reference stops, it does not lock again until it is reset.
module pll #(parameter DIVIDE = 1, MULTIPLY = 1, OUT0_EIGHTHS = 0, OUT1 = 0, VCO_LOW = 0, VCO_HIGH = 0)
    (input reference, input reset, output out0, output out1, output locked, output [63:0] next);
  localparam [63:0] MICROSECOND = 64'd1_000_000_000_000;
  reg [63:0] last_edge_time = 0, period = 0, vco_period = 0;
  reg [8:0] stable_count = 0;
  reg tracking = 0, has_locked = 0;
  always @(posedge reference) begin : measure
    reg [63:0] measured;
    measured = bench.now - last_edge_time;
    last_edge_time <= bench.now;
    period <= measured;
    vco_period <= measured * DIVIDE / MULTIPLY;
    if (reset || measured > period + (period >> 10) || measured < period - (period >> 10))
      stable_count <= 0;
    else if (!stable_count[8])
      stable_count <= stable_count + 1;
  end
  wire legal = period * DIVIDE <= MICROSECOND / 10
      && vco_period * VCO_LOW <= MICROSECOND && vco_period * VCO_HIGH >= MICROSECOND;
  wire can_track = stable_count >= 128 && legal && !reset && bench.now - last_edge_time < 4 * period
      && (tracking || !has_locked);
  always @(posedge bench.clk) {tracking, has_locked} <= {can_track, !reset && (has_locked || locked)};
  assign locked = tracking && stable_count[8];
  wire [63:0] half_period = tracking || can_track ? vco_period >> 1 : MICROSECOND / (reset ? 1920 : 700);
  wire [63:0] next0, next1;
  oscillator first(half_period * OUT0_EIGHTHS >> 3, 1'b1, can_track && !tracking, 64'd0, out0, next0);
  generate if (OUT1) begin
    oscillator second(half_period * OUT1, 1'b1, can_track && !tracking, bench.skew, out1, next1);
    assign next = next0 < next1 ? next0 : next1;
  end else
    assign next = next0;
  endgenerate
endmodule

module EHXPLLL #(
    parameter CLKI_DIV = 1, CLKFB_DIV = 1, CLKOP_DIV = 8, CLKOS_DIV = 8, CLKOS2_DIV = 8,
    CLKOP_CPHASE = 0, CLKOS_CPHASE = 0, CLKOS2_CPHASE = 0, FEEDBK_PATH = "CLKOP",
    CLKOP_ENABLE = "ENABLED", CLKOS_ENABLE = "DISABLED", CLKOS2_ENABLE = "DISABLED",
    PLLRST_ENA = "DISABLED")
    (input CLKI, CLKFB, RST, STDBY, PHASESEL0, PHASESEL1, PHASEDIR, PHASESTEP, PHASELOADREG,
     PLLWAKESYNC, output CLKOP, CLKOS, CLKOS2, LOCK);
  wire [63:0] next;
  pll #(CLKI_DIV, CLKFB_DIV * CLKOP_DIV, 8 * CLKOS_DIV, CLKOS2_ENABLE == "ENABLED" ? CLKOS2_DIV : 0,
        400, 800)
      loop(CLKI, RST && PLLRST_ENA == "ENABLED" || STDBY, CLKOS, CLKOS2, LOCK, next);
endmodule

module SB_HFOSC #(parameter CLKHF_DIV = "0b00") (input CLKHFPU, CLKHFEN, output CLKHF);
  localparam [63:0] HALF_PERIOD = 64'd10_416_666_667 << {CLKHF_DIV[8], CLKHF_DIV[0]};
  wire [63:0] next;
  oscillator internal(HALF_PERIOD, CLKHFPU && CLKHFEN, 1'b0, 64'd0, CLKHF, next);
endmodule

module SB_PLL40_PAD #(parameter FEEDBACK_PATH = "", DIVR = 0, DIVF = 0, DIVQ = 0, FILTER_RANGE = 0)
    (input PACKAGEPIN, RESETB, BYPASS, output PLLOUTGLOBAL, LOCK);
  wire [63:0] next;
  pll #(DIVR + 1, DIVF + 1, 8 << DIVQ, 0, 533, 1066)
      loop(PACKAGEPIN, !RESETB || BYPASS, PLLOUTGLOBAL, , LOCK, next);
endmodule
