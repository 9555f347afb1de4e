"""A cocotb bench that loads a box over AXI4-Lite."""

import os
import pickle
from itertools import cycle
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.task import bridge, resume
from cocotb.triggers import ClockCycles, FallingEdge
from cocotbext.axi import AxiLiteBus, AxiLiteMaster, AxiResp

import lutloom


@cocotb.test()
async def loads_like_the_uart(dut):
    look, words, expected = pickle.loads(Path(os.environ["CASE"]).read_bytes())
    dut.in_valid.value, dut.rst.value = 0, 1
    Clock(dut.clk, 10, "ns").start()
    await ClockCycles(dut.clk, 2)
    master = AxiLiteMaster(AxiLiteBus.from_prefix(dut, "s_axi"), dut.clk)
    master.write_if.log.setLevel("WARNING")
    master.read_if.log.setLevel("WARNING")
    master.write_if.w_channel.set_pause_generator(cycle([1, 0, 1, 1, 0]))
    master.write_if.b_channel.set_pause_generator(cycle([1, 1, 0]))
    dut.rst.value = 0
    assert (await master.write(0x8, bytes(4))).resp == AxiResp.SLVERR  # data, with no load begun

    @resume
    async def read_register(offset):
        return await master.read_dword(offset)

    @resume
    async def write_register(offset, value):
        assert (await master.write(offset, value.to_bytes(4, "little"))).resp == AxiResp.OKAY

    await bridge(lambda: lutloom.Box.over_registers(read_register, write_register).load(look))()
    outputs = []
    for word in [*words, *[None] * 200]:
        await FallingEdge(dut.clk)
        dut.in_valid.value, dut.in_data.value = int(word is not None), word or 0
        outputs += [int(dut.out_data.value)] * int(dut.out_valid.value)
    assert outputs == expected
