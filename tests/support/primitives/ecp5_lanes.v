// The ECP5's cells for a fast input, after Lattice's High-Speed I/O Interface note.

module DELAYF #(parameter DEL_MODE = "", DEL_VALUE = 0)
    (input A, LOADN, MOVE, DIRECTION, output Z, CFLAG);
  reg [6:0] taps = DEL_VALUE;
  always @(negedge MOVE or negedge LOADN)
    if (!LOADN) taps <= DEL_VALUE;
    else if (!CFLAG) taps <= DIRECTION ? taps - 1 : taps + 1;
  assign CFLAG = taps == (DIRECTION ? 0 : 127);
  lane_delay line(A, taps * 64'd25_000_000, Z);
endmodule

module ECLKSYNCB(input ECLKI, STOP, output ECLKO);
  reg [1:0] stopped = 0;
  always @(negedge ECLKI) stopped <= {stopped[0], STOP};
  assign ECLKO = ECLKI && !stopped[1];
endmodule

module CLKDIVF #(parameter DIV = "2.0") (input CLKI, RST, ALIGNWD, output reg CDIVX = 0);
  always @(posedge CLKI or posedge RST) CDIVX <= !RST && !CDIVX;
endmodule

module IDDRX2F(input D, SCLK, ECLK, RST, ALIGNWD, output reg Q0 = 0, Q1 = 0, Q2 = 0, Q3 = 0);
  reg [3:0] bits = 0;
  always @(posedge ECLK or negedge ECLK) bits <= {D, bits[3:1]};
  always @(posedge SCLK) {Q3, Q2, Q1, Q0} <= RST ? 0 : bits;
endmodule
