"""Unit tests of the TMDS encoder, the elastic buffers, the I2C configurator and the genlock."""

import numpy as np
import pytest
from amaranth import ClockDomain, DomainRenamer, Module
from amaranth.lib import wiring
from amaranth.sim import Simulator as PythonSimulator
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lutloom.gen.emit.verilog import to_verilog
from lutloom.hw.datapath.cells import Cells
from lutloom.hw.video.crossing import FastToSlowFifo, SlowToFastFifo
from lutloom.hw.video.genlock import LOCK_TIMEOUT_S, Genlock
from lutloom.hw.video.i2c import I2cConfigurator, RegisterWrite
from lutloom.hw.video.tmds import TmdsEncoder
from lutloom.sim.run.verilator import Simulator
from support.hdmi import encode_dvi_symbol
from support.monitor import (
    ATTOSECONDS_PER_SECOND,
    CONTROL_BITS_BY_SYMBOL,
    compute_running_disparity,
    decode_i2c_writes,
    decode_symbols,
)


def build_simulator(component: wiring.Component):
    return Simulator({"top.v": to_verilog(component, "top", Cells())}, "top", optimise=False)


@pytest.mark.slow
def test_the_encoder_follows_dvi_for_every_byte_at_every_disparity():
    prefixes = {0: []}  # the bytes that lead to each disparity
    for _ in range(8):
        for disparity, prefix in list(prefixes.items()):
            for byte in range(256):
                prefixes.setdefault(encode_dvi_symbol(byte, disparity)[1], [*prefix, byte])
    # Each line is one case, with a byte after it that shows the disparity it left.
    lines = [[-1, -1, *prefix, byte, 1] for prefix in prefixes.values() for byte in range(256)]
    words = np.concatenate([*lines, [-1] * 4])
    cycle_count, de, data = len(words), words >= 0, words & 255
    control = np.random.default_rng(0).integers(0, 4, cycle_count)
    symbols = build_simulator(TmdsEncoder()).run(cycle_count, de=de, data=data, control=control)[
        "symbol"
    ]
    symbols, expected, disparity, covered_cases = symbols[4:].astype(np.int16), [], 0, set()
    control_symbols = {bits: symbol for symbol, bits in CONTROL_BITS_BY_SYMBOL.items()}
    for enabled, byte, bits in zip(de.tolist(), data.tolist(), control.tolist(), strict=True):
        covered_cases |= {(byte, disparity)} if enabled else set()
        symbol, disparity = (
            encode_dvi_symbol(byte, disparity) if enabled else (control_symbols[bits], 0)
        )
        expected.append(symbol)
    np.testing.assert_array_equal(symbols, expected[:-4])
    assert covered_cases == {
        (byte, disparity) for byte in range(256) for disparity in range(-8, 9, 2)
    }
    np.testing.assert_array_equal(decode_symbols(symbols)[de[:-4]], data[:-4][de[:-4]])
    assert np.abs(compute_running_disparity(symbols, de[:-4])).max() == 8


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])
@given(st.floats(1.002, 1.2), st.floats(0, 1), st.floats(0, 1))
def test_two_buffers_are_a_fixed_delay_at_any_ratio_and_phase(ratio, steady_phase, pixel_phase):
    m = Module()
    m.domains += [ClockDomain("sync"), ClockDomain("input"), pixel := ClockDomain("pixel")]
    m.submodules.inward = input_fifo = SlowToFastFifo(12, source_domain="input")
    output_fifo = FastToSlowFifo(12, source_domain="steady")
    m.submodules.outward = DomainRenamer({"sync": "pixel", "steady": "sync"})(output_fifo)
    m.d.input += input_fifo.in_data.eq(input_fifo.in_data + 1)
    m.d.comb += [
        output_fifo.in_valid.eq(input_fifo.out_valid),
        output_fifo.in_data.eq(input_fifo.out_data),
    ]
    outputs = []

    async def record_outputs(context):
        for cycle in range(800):
            context.set(pixel.rst, cycle < 40)
            outputs.append((await context.tick("pixel").sample(output_fifo.out_data))[-1])

    simulator = PythonSimulator(m)
    simulator.add_clock(1e-8, domain="input")
    simulator.add_clock(1e-8, phase=1e-8 * pixel_phase, domain="pixel")
    simulator.add_clock(1e-8 / ratio, phase=1e-8 * steady_phase)
    simulator.add_testbench(record_outputs)
    simulator.run()
    assert set(np.diff(outputs[50:])) == {1}


WRITES = [
    RegisterWrite(0x12, 0xA5, 0.5e-3),
    RegisterWrite(0xFF, 0x00),
    RegisterWrite(0x00, 0xFF, 2e-3),
]


@pytest.mark.slow
@pytest.mark.parametrize("acknowledges", [True, False])
def test_the_configurator_writes_in_order_or_restarts_after_a_nack(acknowledges):
    cycle_count, clock_mhz = 12_000, 2
    outputs = build_simulator(I2cConfigurator(0x4C, WRITES, clock_mhz)).run(
        cycle_count, sda=not acknowledges
    )
    time = np.arange(cycle_count) * (ATTOSECONDS_PER_SECOND // clock_mhz // 10**6)
    transfers = decode_i2c_writes(time, outputs["scl_low"] == 0, outputs["sda_low"] == 0)
    sent_bytes = [octets for _, octets, _ in transfers]
    reset_count = 1 + np.count_nonzero(np.diff(outputs["chip_reset"].astype(int)) > 0)
    if acknowledges:
        assert sent_bytes == [(0x98, write.register, write.value) for write in WRITES]
        assert transfers[2][0] - transfers[1][0] > 2e-3 > transfers[1][0] - transfers[0][0]
    else:
        assert sent_bytes == [(0x98, 0x12, 0xA5)] * 3
    assert (bool(outputs["done"][-1]), reset_count > 1) == (acknowledges, not acknowledges)


@pytest.mark.slow
def test_a_pll_that_does_not_lock_is_reset_again_and_its_reference_changes_only_in_reset():
    timeout_cycles = round(LOCK_TIMEOUT_S * 0.2e6)
    simulator = build_simulator(Genlock(0.2))
    outputs = simulator.run(3 * timeout_cycles, locked=0)
    assert np.count_nonzero(np.diff(outputs["restart"].astype(int)) > 0) == 2
    assert not outputs["running"].any()

    present = np.random.default_rng(0).integers(0, 2, 60).repeat(np.tile([1, 3, 300, 6000], 15))
    outputs = simulator.run(len(present), present=present, locked=1)
    changes = np.flatnonzero(np.diff(outputs["external"]))
    assert len(changes) > 10 and outputs["running"].any()
    for cycles in changes, changes + 1:
        assert outputs["restart"][cycles].all() and not outputs["running"][cycles].any()
