// Simulates the SoC of box_in_litex.py. The firmware runs on the host, and each of its register
// accesses becomes a Wishbone cycle. Video flows meanwhile, because a look switches between frames.

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <iterator>
#include <string>

#include "Vsoc.h"
#include "box_firmware.c"

static const unsigned FRAME[][3] = {
    {0, 0, 0}, {512, 512, 512}, {900, 300, 100}, {1023, 1023, 1023}};
static const unsigned PIXEL_COUNT = sizeof FRAME / sizeof FRAME[0];
static const unsigned FLUSH_CYCLES = 1000;  // more than the box's latency

double sc_time_stamp() { return 0; }  // Verilator needs it.

static Vsoc *soc;
static unsigned input_count, output_count, output_frame[PIXEL_COUNT][3];

static void run_cycle() {
  const unsigned *pixel = FRAME[input_count % PIXEL_COUNT];
  soc->sink_payload_r = pixel[0], soc->sink_payload_g = pixel[1], soc->sink_payload_b = pixel[2];
  soc->sink_first = input_count % PIXEL_COUNT == 0;
  soc->sink_valid = soc->source_ready = !soc->sys_rst;
  soc->sys_clk = 0;
  soc->eval();
  input_count += soc->sink_valid && soc->sink_ready;
  if (soc->source_valid && soc->source_ready) {
    unsigned *rgb = output_frame[output_count++ % PIXEL_COUNT];
    rgb[0] = soc->source_payload_r, rgb[1] = soc->source_payload_g, rgb[2] = soc->source_payload_b;
  }
  soc->sys_clk = 1;
  soc->eval();
}

static uint32_t access_bus(uint32_t offset, bool is_write, uint32_t value) {
  soc->cpu_adr = (GRADE_BASE + offset) / 4;
  soc->cpu_we = is_write, soc->cpu_dat_w = value;
  soc->cpu_sel = 0xF, soc->cpu_cyc = soc->cpu_stb = 1;
  do run_cycle();
  while (!soc->cpu_ack);
  value = soc->cpu_dat_r;
  run_cycle();
  soc->cpu_cyc = soc->cpu_stb = 0;
  return value;
}

static uint32_t read_bus(void *, uint32_t offset) { return access_bus(offset, false, 0); }
static void write_bus(void *, uint32_t offset, uint32_t value) { access_bus(offset, true, value); }

// Prints the `status` of `step` and then a frame's pixels, or exits if the step has failed.
static void print_result(const char *step, grade_status status) {
  std::printf("%s: %s\n", step, grade_get_status_text(status));
  if (status < 0) std::exit(1);
  for (unsigned cycle = 0; cycle < FLUSH_CYCLES; cycle++) run_cycle();
  for (unsigned k = 0; k < PIXEL_COUNT; k++) {
    const unsigned *in = FRAME[k], *out = output_frame[k];
    std::printf("  %4u %4u %4u -> %4u %4u %4u\n", in[0], in[1], in[2], out[0], out[1], out[2]);
  }
}

int main(int, char **arguments) {
  std::ifstream stream(arguments[1], std::ios::binary);
  if (!stream) return std::perror(arguments[1]), 1;
  std::string file(std::istreambuf_iterator<char>(stream), {});
  soc = new Vsoc;
  soc->sys_rst = 1;
  for (int cycle = 0; cycle < 4; cycle++) run_cycle();
  soc->sys_rst = 0;

  print_result("Power-up", connect_box(read_bus, write_bus, nullptr));
  print_result("Load file", apply_look(file.data(), file.size()));
  if (GRADE_HAS_CDL && GRADE_CUBE_POINTS) print_result("CDL and cube", apply_negative());
}
