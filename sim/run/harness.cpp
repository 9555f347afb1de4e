// Runs a Verilated model over arrays, one element per cycle. ports.h lists the model's ports.
#include <cstring>

#include "Vdut.h"
#include "ports.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

double sc_time_stamp() { return 0; }

struct Simulation {
  VerilatedContext context;
  Vdut* dut;
};

EXPORT Simulation* start(const char* plusarg) {
  auto* simulation = new Simulation;
  simulation->context.threads(1);
  simulation->context.commandArgs(1, &plusarg);
  simulation->dut = new Vdut(&simulation->context);
  return simulation;
}

EXPORT void stop(Simulation* simulation) {
  Verilated::threadContextp(&simulation->context);
  delete simulation->dut;
  delete simulation;
}

// An input without an array keeps its value. Outputs are sampled just before the rising edge.
EXPORT void run(Simulation* simulation, size_t cycle_count, const char** inputs, char** outputs) {
  Verilated::threadContextp(&simulation->context);
  Vdut& dut = *simulation->dut;
  for (size_t cycle = 0; cycle < cycle_count; cycle++) {
#define DRIVE(k, port) \
  if (inputs[k]) std::memcpy(&dut.port, inputs[k] + cycle * sizeof dut.port, sizeof dut.port);
#define SAMPLE(k, port) \
  std::memcpy(outputs[k] + cycle * sizeof dut.port, &dut.port, sizeof dut.port);
    INPUTS(DRIVE)
#ifdef CLOCK
    dut.CLOCK = 0;
#endif
    dut.eval();
    OUTPUTS(SAMPLE)
#ifdef CLOCK
    dut.CLOCK = 1;
    dut.eval();
#endif
  }
}
