// A conventional 17-point cube with trilinear interpolation, for `lutloom report --dut`.
// Each line of cube17.hex is one entry, with blue varying fastest. It holds red, green and blue from
// the low bits up, in 16 bits each, in sixteenths of a 10-bit code.
module trilinear17 (
    input logic clk, rst, in_valid,
    input logic [29:0] in_data,
    output logic out_valid,
    output logic [29:0] out_data
);
  logic [47:0] cube[17*17*17];
  initial $readmemh("cube17.hex", cube);

  logic valid;
  logic [47:0] corners[8];
  logic [18:0] weights[8];

  // The top four bits of a channel select its cell, and the other six are its fraction.
  always_ff @(posedge clk) begin
    valid <= in_valid && !rst;
    for (int corner = 0; corner < 8; corner++) begin
      automatic int address = 0, weight = 1;
      for (int channel = 0; channel < 3; channel++) begin
        automatic int index = int'(in_data[10*channel+6+:4]);
        automatic int fraction = int'(in_data[10*channel+:6]);
        address = 17 * address + index + int'(corner[channel]);
        weight *= corner[channel] ? fraction : 64 - fraction;
      end
      corners[corner] <= cube[address];
      weights[corner] <= 19'(weight);
    end
  end

  always_ff @(posedge clk) begin
    out_valid <= valid && !rst;
    for (int channel = 0; channel < 3; channel++) begin
      automatic logic [31:0] sum = 1 << 21;  // This rounds to the nearest code.
      for (int corner = 0; corner < 8; corner++)
        sum += 32'(weights[corner]) * 32'(corners[corner][16*channel+:16]);
      out_data[10*channel+:10] <= sum[31:22];
    end
  end
endmodule
