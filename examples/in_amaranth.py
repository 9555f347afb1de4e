"""Puts a compiled look into an Amaranth design, and runs it in Amaranth's simulator."""

from pathlib import Path

from amaranth import Cat, Module, Signal
from amaranth.sim import Simulator, SimulatorContext

import lutloom

design = lutloom.compile(lutloom.load(Path(__file__).with_name("grade.cc")))

m = Module()
m.submodules.grade = grade = lutloom.component(design)  # on an ECP5, pass lutloom.ECP5Cells() too
r, g, b = Signal(10), Signal(10), Signal(10)
m.d.comb += [grade.in_valid.eq(1), grade.in_data.eq(Cat(r, g, b))]


async def run_bench(context: SimulatorContext) -> None:
    """Send one pixel through the core, and print its output beside the model's and the
    reference's.
    """
    pixel = [400, 512, 300]
    for channel, code in zip((r, g, b), pixel, strict=True):
        context.set(channel, code)
    await context.tick().repeat(design.latency)
    print("hardware ", [context.get(grade.out_data.word_select(c, 10)) for c in range(3)])
    print("model    ", design.model(pixel).tolist())
    print("reference", (design.reference(pixel) * 1023).round(2).tolist())


simulator = Simulator(m)
simulator.add_clock(1 / 148.5e6)
simulator.add_testbench(run_bench)
simulator.run()
