"""Tests of the load controller alone."""

import pytest
from amaranth import ClockDomain, Module
from amaranth.sim import Simulator

from lutloom.hw.box.control import LoadController
from lutloom.hw.datapath.table import Table

SETTLE_CYCLES = 20


@pytest.mark.parametrize("delay_cycles", [0, 1, 5, SETTLE_CYCLES - 2])
def test_a_load_after_a_reset_waits_for_the_swap_to_reach_every_table(delay_cycles):
    m = Module()
    m.domains.sync = domain = ClockDomain()
    m.submodules.controller = controller = LoadController(
        [Table.from_columns([0, 255])], SETTLE_CYCLES
    )
    requests, samples = controller.requests, []

    async def send_pulse(context, signal):
        context.set(signal, 1)
        await context.posedge(domain.clk)
        context.set(signal, 0)

    async def run_bench(context):
        context.set(controller.boundary, 1)
        await send_pulse(context, requests.begin)
        await context.tick().until(requests.open)
        await send_pulse(context, requests.commit)
        await context.posedge(controller.flip)
        for _ in range(delay_cycles):
            await context.posedge(domain.clk)
        await send_pulse(context, domain.rst)
        await send_pulse(context, requests.begin)
        for _ in range(2 * SETTLE_CYCLES):
            await context.posedge(domain.clk)
            samples.append((context.get(requests.switched), context.get(controller.bus.forget)))

    simulator = Simulator(m)
    simulator.add_clock(1e-8)
    simulator.add_testbench(run_bench)
    simulator.run()
    assert SETTLE_CYCLES - delay_cycles <= samples.index((1, 0)) < samples.index((0, 1))
