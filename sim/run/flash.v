// A serial NOR flash in SPI mode 0, with the commands that the data sheets of the W25Q128JV,
// IS25LP032D, IS25LP128F and S25FL256S have in common. `clk` samples the pins, and is the unit of
// time. The contents are the caller's `1 << address_bits` bytes at the pointer `memory`.
module spi_flash(
    input clk, sck, cs_n, copi, hold_n,
    output cipo,
    input [63:0] memory,
    input [4:0] address_bits,
    input [31:0] program_cycles, erase_cycles,
    // Unless `cut_memory` is 0, it points to a copy of the contents. That gets what a power cut would
    // now leave of a program or erase: a part of its bits, chosen by `seed`.
    input [63:0] cut_memory,
    input [31:0] seed,
    output busy);
  localparam [7:0] PAGE_PROGRAM = 8'h02, READ = 8'h03, WRITE_DISABLE = 8'h04, READ_STATUS = 8'h05,
                   WRITE_ENABLE = 8'h06, READ_ID = 8'h9f, BLOCK_ERASE = 8'hd8, IGNORED = 8'h00;

  reg previous_sck = 0, write_enabled = 0, erasing = 0, held_bit = 1;
  reg [7:0] opcode = IGNORED, in_byte = 0, out_byte = 8'hff;
  reg [7:0] page_buffer [0:255];
  reg [31:0] bit_count = 0, address = 0, write_address = 0, remaining_cycles = 0, random = 1;

  assign busy = remaining_cycles != 0;
  assign cipo = cs_n || (sck ? held_bit : out_byte[7]);  // It changes after each falling edge.

  wire [31:0] address_mask = (32'd1 << address_bits) - 1;  // The chip ignores higher bits.
  wire [7:0] received = {in_byte[6:0], copi};
  wire [31:0] byte_index = bit_count >> 3;
  wire [7:0] first_byte = busy && received != READ_STATUS ? IGNORED : received;
  wire [7:0] command = byte_index == 0 ? first_byte : opcode;
  wire [31:0] next_address = byte_index <= 3 ? {8'd0, address[15:0], received} : address + 1;

  function automatic [7:0] read_byte(input [31:0] offset);
    return $c8("((unsigned char*)", memory, ")[", offset & address_mask, "]");
  endfunction

  // Returns a byte in which each bit is 1 with a probability of `threshold` / 65536.
  function automatic [7:0] draw_bits(input [16:0] threshold);
    for (int k = 0; k < 8; k++) begin
      random = random * 32'd1664525 + 32'd1013904223;
      draw_bits[k] = {1'b0, random[31:16]} < threshold;
    end
  endfunction

  // Applies the program or erase to a fraction `threshold` / 65536 of its bits. An interrupted erase
  // may be in its first phase, which programs every bit.
  task automatic apply_write(input [63:0] destination, input [16:0] threshold);
    for (int k = 0; k < (erasing ? 65536 : 256); k++) begin
      reg [31:0] offset = (write_address + k) & address_mask;
      reg [7:0] changed = threshold[16] ? 8'hff : draw_bits(threshold), value = read_byte(offset);
      if (!erasing) value = value & (page_buffer[k] | ~changed);
      else if (threshold[16] || seed[1:0] < 2) value = value | changed;
      else value = seed[0] ? value & ~changed : changed;
      $c("((unsigned char*)", destination, ")[", offset, "] = ", value, ";");
    end
  endtask

  always @(posedge clk) begin
    previous_sck <= sck;
    if (!sck) held_bit <= out_byte[7];

    if (!cs_n && hold_n && sck && !previous_sck) begin
      bit_count <= bit_count + 1;
      in_byte <= received;
      out_byte <= {out_byte[6:0], 1'b1};
      if (bit_count[2:0] == 7) begin
        opcode <= command;
        address <= next_address;
        case (command)
          READ_STATUS: out_byte <= {6'd0, write_enabled, busy};
          READ_ID: out_byte <= byte_index == 0 ? 8'hef : byte_index == 1 ? 8'h40 : address_bits;
          READ: if (byte_index >= 3) out_byte <= read_byte(next_address);
          PAGE_PROGRAM:  // The address wraps within the page.
            if (byte_index == 0) for (int k = 0; k < 256; k++) page_buffer[k] = 8'hff;
            else if (byte_index > 3) page_buffer[address[7:0]] = received;
          default: ;
        endcase
        if (byte_index == 3 && command != IGNORED && command != READ_STATUS) begin
          erasing <= command == BLOCK_ERASE;
          write_address <= next_address & (command == BLOCK_ERASE ? ~32'hffff : ~32'hff);
        end
      end
    end

    if (busy) begin
      remaining_cycles <= remaining_cycles - 1;
      if (cut_memory != 0) begin
        automatic reg [63:0] total_cycles = erasing ? erase_cycles : program_cycles;
        automatic reg [63:0] fraction = ((total_cycles - remaining_cycles) << 16) / total_cycles;
        random = seed;
        apply_write(cut_memory, fraction >> (seed[3:2] == 0 ? 12 : 0));  // or only a few bits
      end
      if (remaining_cycles == 1) begin
        apply_write(memory, 17'h10000);
        write_enabled <= 0;
      end
    end

    // A command that writes runs only if the chip is deselected after a whole byte.
    if (cs_n && bit_count != 0 && bit_count[2:0] == 0)
      case (opcode)
        WRITE_ENABLE: if (byte_index == 1) write_enabled <= 1;
        WRITE_DISABLE: if (byte_index == 1) write_enabled <= 0;
        PAGE_PROGRAM: if (byte_index > 4 && write_enabled) remaining_cycles <= program_cycles;
        BLOCK_ERASE: if (byte_index == 4 && write_enabled) remaining_cycles <= erase_cycles;
        default: ;
      endcase
    if (cs_n) {bit_count, opcode, out_byte} <= {32'd0, IGNORED, 8'hff};
  end
endmodule
