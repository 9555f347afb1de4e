// A board's environment: its oscillator, a receiver chip's video or an HDMI source, and I2C.
// Each `clk` is one step, to the next edge of any clock.
module bench(
    input clk,
    input [63:0] oscillator_half, source_half, skew,
    input oscillator_stopped, source_clocked, source_framed, source_falling, source_low,
    input [15:0] h_active, h_front, h_sync, h_back, v_active, v_front, v_sync, v_back,
`ifdef CABLE
    input [63:0] latency,
    input [21:0] cable_start, cable_stop, cable_address,
    input [29:0] cable_word,
    input [14:0] cable_lags,
    input cable_write, scl_low, sda_low,
`endif
`ifdef FLASH
    input [63:0] flash_memory, flash_cut_memory,
    input [31:0] flash_address_bits, flash_program_cycles, flash_erase_cycles, flash_seed,
`endif
    input pressed, uart_rx, acknowledging,
    output reg [63:0] now = 0,
    output [39:0] video,
    output [5:0] slow);  // SCL, SDA, the transmitter's reset, the LED, the UART, hot-plug
  wire [63:0] oscillator_next, source_next, board_next;
  wire [63:0] outside_next = oscillator_next < source_next ? oscillator_next : source_next;
  wire [63:0] next_edge_time = outside_next < board_next ? outside_next : board_next;
  always @(posedge clk) now <= next_edge_time;

  wire crystal, source_clk;
  oscillator crystal_oscillator(oscillator_half, !oscillator_stopped, 1'b0, 64'd0, crystal, oscillator_next);
  oscillator source_oscillator(source_half, source_clocked, 1'b0, 64'd0, source_clk, source_next);

`ifdef CABLE
  // Repeats the symbols from `cable_start` to before `cable_stop`, at one bit per `source_half`.
  // Each lane is delayed by its five bits of `cable_lags`.
  reg [29:0] symbols [0:(1 << 22) - 1];
  reg [21:0] symbol_index = 0, stop = 0;
  reg [3:0] bit_index = 0;
  reg [31:0] lane0 = 0, lane1 = 0, lane2 = 0;
  wire [29:0] sending = symbols[symbol_index] >> bit_index;
  always @(posedge clk) begin
    if (cable_write) symbols[cable_address] <= cable_word;
    if (source_next == next_edge_time && source_clocked) begin
      {lane0, lane1, lane2} <= {lane0[30:0], sending[0], lane1[30:0], sending[10], lane2[30:0], sending[20]};
      bit_index <= bit_index == 9 ? 0 : bit_index + 1;
      if (bit_index == 9) {symbol_index, stop} <=
        symbol_index + 1 >= stop ? {cable_start, cable_stop} : {symbol_index + 22'd1, stop};
    end
  end
  wire [3:0] cable =
    {bit_index < 5, lane2[cable_lags[14:10]], lane1[cable_lags[9:5]], lane0[cable_lags[4:0]]};
`else
  // The raster starts with its first pixel. Words are valid at one edge and inverted at the other.
  reg [15:0] x = 0, y = 0;
  reg [7:0] frame = 0;
  always @(negedge source_clk) begin
    x <= x + 1;
    if (x + 1 >= h_active + h_front + h_sync + h_back) begin
      x <= 0;
      y <= y + 1;
      if (y + 1 >= v_active + v_front + v_sync + v_back) {y, frame} <= {16'd0, frame + 8'd1};
    end
  end
  wire [15:0] line = y + (x >= h_active + h_front);  // counted from each hsync
  wire [31:0] noise = {frame, y[11:0], x[11:0]} * 32'h9E3779B1;
  wire in_vsync = line >= v_active + v_front && line < v_active + v_front + v_sync;
  wire in_hsync = x >= h_active + h_front && x < h_active + h_front + h_sync;
  wire [2:0] timing = source_framed ? {in_vsync, in_hsync, x < h_active && y < v_active} : 0;
  wire [26:0] word = {timing ^ {source_low, source_low, 1'b0}, noise[31:8]};
  wire source_pin = source_clk ^ source_falling;
  reg delayed_clk = 0;  // one step behind, which gives the pins a hold time
  always @(posedge clk) delayed_clk <= source_clk;
  reg [26:0] source = 0;
  always @(posedge clk) if (delayed_clk != source_clk) source <= source_clk ? ~word : word;
`endif

  // Acknowledges every ninth bit after a start.
  tri1 scl, sda;
  wire chip_reset_n, led, uart_tx, hot_plug;
  reg [3:0] bits = 0;
  reg previous_scl = 1, previous_sda = 1, sda_pulled_low = 0;
  always @(posedge clk) begin
    {previous_scl, previous_sda} <= {scl, sda};
    if (!chip_reset_n || scl && previous_scl && sda != previous_sda) {bits, sda_pulled_low} <= 0;
    else if (scl && !previous_scl) bits <= bits == 8 ? 0 : bits + 1;
    else if (!scl && previous_scl) sda_pulled_low <= bits == 8 && acknowledging;
  end
  assign sda = sda_pulled_low ? 1'b0 : 1'bz;
`ifdef CABLE
  assign scl = scl_low ? 1'b0 : 1'bz;
  assign sda = sda_low ? 1'b0 : 1'bz;
`endif
  assign slow = {hot_plug, uart_tx, led, chip_reset_n, sda, scl};

  // BOARD
endmodule
