// The ECP5's pin cells, without their delays.

module IB(input I, output O);
  assign O = I;
endmodule

module OBZ(input I, T, output O);
  assign O = I & !T;
endmodule

module BB(input I, T, output O, inout B);
  assign B = T ? 1'bz : I;
  assign O = B;
endmodule

module DELAYG #(parameter DEL_MODE = "", DEL_VALUE = 0) (input A, output Z);
  assign Z = A;
endmodule

module IDDRX1F(input SCLK, RST, D, output reg Q0 = 0, Q1 = 0);
  reg rising = 0, falling = 0;
  always @(posedge SCLK) {rising, Q0, Q1} <= {D, rising, falling};
  always @(negedge SCLK) falling <= D;
endmodule

module ODDRX1F(input SCLK, RST, D0, D1, output Q);
  reg [1:0] input_bits = 0, output_bits = 0;
  always @(posedge SCLK) {input_bits, output_bits} <= {D1, D0, input_bits};
  assign Q = SCLK ? output_bits[0] : output_bits[1];
endmodule

module USRMCLK(input USRMCLKI, USRMCLKTS);
  wire pin = USRMCLKI && !USRMCLKTS;
endmodule
