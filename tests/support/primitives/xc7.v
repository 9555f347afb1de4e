// AMD's 7-series cells, as far as a board's top uses them, after UG471 and UG472.

module IBUF(input I, output O);
  assign O = I;
endmodule

module IBUFDS(input I, IB, output O);
  assign O = I && !IB;
endmodule

module OBUFT(input I, T, output O);
  assign O = I && !T;
endmodule

module OBUFDS(input I, output O, OB);
  assign {O, OB} = {I, !I};
endmodule

module IOBUF(input I, T, output O, inout IO);
  assign IO = T ? 1'bz : I;
  assign O = IO;
endmodule

module FDPE #(parameter INIT = 1) (input C, CE, D, PRE, output reg Q = INIT);
  always @(posedge C or posedge PRE) Q <= PRE || (CE ? D : Q);
endmodule

module BUFG(input I, output O);
  assign O = I;
endmodule

module BUFIO(input I, output O);
  assign O = I;
endmodule

module BUFR #(parameter BUFR_DIVIDE = "", SIM_DEVICE = "") (input I, CE, CLR, output O);
  reg [3:0] count = 0;
  always @(posedge I) count <= CLR || count + 1 == BUFR_DIVIDE - "0" ? 0 : count + CE;
  assign O = count >= (BUFR_DIVIDE - "0" + 1) / 2;
endmodule

// CLKOUT2 is not modelled, since only IDELAYCTRL uses it.
module MMCME2_ADV #(
    parameter real CLKIN1_PERIOD = 0, CLKIN2_PERIOD = 0, CLKFBOUT_MULT_F = 5, CLKOUT0_DIVIDE_F = 1,
    parameter DIVCLK_DIVIDE = 1, CLKOUT1_DIVIDE = 0, CLKOUT2_DIVIDE = 0)
    (input CLKIN1, CLKIN2, CLKINSEL, CLKFBIN, RST, PWRDWN, DCLK, DEN, DWE, PSCLK, PSEN, PSINCDEC,
     input [6:0] DADDR, input [15:0] DI, output CLKFBOUT, CLKOUT0, CLKOUT1, CLKOUT2, LOCKED);
  wire [63:0] next;
  pll #(DIVCLK_DIVIDE, $rtoi(CLKFBOUT_MULT_F), $rtoi(8 * CLKOUT0_DIVIDE_F), CLKOUT1_DIVIDE, 600, 1200)
      loop(CLKINSEL ? CLKIN1 : CLKIN2, RST || PWRDWN, CLKOUT0, CLKOUT1, LOCKED, next);
endmodule

module IDELAYCTRL(input REFCLK, RST, output RDY);
endmodule

module IDELAYE2 #(parameter IDELAY_TYPE = "FIXED", HIGH_PERFORMANCE_MODE = "",
                  parameter real REFCLK_FREQUENCY = 200)
    (input C, CE, INC, LD, LDPIPEEN, REGRST, CINVCTRL, DATAIN, IDATAIN, input [4:0] CNTVALUEIN,
     output DATAOUT);
  localparam [63:0] TAP = $rtoi(1e12 / 64 / REFCLK_FREQUENCY);  // 78 ps at 200 MHz
  reg [4:0] taps = 0;
  always @(posedge C) if (LD && IDELAY_TYPE == "VAR_LOAD") taps <= CNTVALUEIN;
  lane_delay line(IDATAIN, taps * TAP, DATAOUT);
endmodule

// The first bit in comes out at the highest Q, which is the slave's Q4 for ten bits.
module ISERDESE2 #(parameter DATA_RATE = "", DATA_WIDTH = 4, INTERFACE_TYPE = "", IOBDELAY = "",
                   SERDES_MODE = "MASTER")
    (input CLK, CLKB, CLKDIV, CLKDIVP, RST, CE1, CE2, BITSLIP, D, DDLY, DYNCLKDIVSEL, DYNCLKSEL,
     OCLK, OCLKB, OFB, SHIFTIN1, SHIFTIN2, output reg Q1, Q2, Q3, Q4, Q5, Q6, Q7, Q8,
     output SHIFTOUT1, SHIFTOUT2);
  reg [9:0] bits = 0;
  assign {SHIFTOUT2, SHIFTOUT1} = bits[9:8];
  generate if (SERDES_MODE == "MASTER") begin
    always @(posedge CLK or posedge CLKB) bits <= {bits[8:0], IOBDELAY == "IFD" ? DDLY : D};
    always @(posedge CLKDIV) {Q8, Q7, Q6, Q5, Q4, Q3, Q2, Q1} <= RST || !CE1 ? 0 : bits[7:0];
  end else
    always @(posedge CLKDIV) {Q4, Q3} <= RST || !CE1 ? 0 : {SHIFTIN2, SHIFTIN1};
  endgenerate
endmodule

// D1 leaves first, and the slave's D3 and D4 last.
module OSERDESE2 #(parameter DATA_RATE_OQ = "", DATA_RATE_TQ = "", DATA_WIDTH = 4,
                   TRISTATE_WIDTH = 4, SERDES_MODE = "MASTER")
    (input CLK, CLKDIV, RST, OCE, D1, D2, D3, D4, D5, D6, D7, D8, T1, T2, T3, T4, TBYTEIN, TCE,
     SHIFTIN1, SHIFTIN2, output OQ, SHIFTOUT1, SHIFTOUT2);
  reg [9:0] word = 0, bits = 0;
  reg load_toggle = 0, last_load_toggle = 0;
  assign {SHIFTOUT2, SHIFTOUT1} = {D4, D3};
  assign OQ = bits[0] && OCE && !RST;
  generate if (SERDES_MODE == "MASTER") begin
    always @(posedge CLKDIV)
      {load_toggle, word} <= {!load_toggle, SHIFTIN2, SHIFTIN1, D8, D7, D6, D5, D4, D3, D2, D1};
    always @(posedge CLK or negedge CLK)
      {last_load_toggle, bits} <= {load_toggle, load_toggle != last_load_toggle ? word : bits >> 1};
  end endgenerate
endmodule

// After UG470: the first three pulses after configuration do not reach the pin.
module STARTUPE2(input CLK, GSR, GTS, KEYCLEARB, PACK, USRCCLKO, USRCCLKTS, USRDONEO, USRDONETS);
  reg [2:0] pulses = 0;
  always @(negedge USRCCLKO) pulses <= {pulses[1:0], 1'b1};
  wire pin = USRCCLKO && pulses[2] && !USRCCLKTS && !GSR && !GTS;
endmodule
