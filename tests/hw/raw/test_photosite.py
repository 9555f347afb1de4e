import numpy as np
from amaranth.sim import Simulator
from hypothesis import given
from hypothesis import strategies as st

from lutloom.gen.raw import RawHeader, get_settings
from lutloom.hw.raw.photosite import Lineariser, apply_white_balance, linearise_codes
from lutloom.hw.raw.settings import SENSOR_SPAN
from support import ari
from support.ari import LINEARISATION_TABLE


def test_linearisation_of_every_code():
    assert linearise_codes([0, 1023, 1024, 1025, 4095]).tolist() == [0, 1023, 1024, 1026, 65503]
    assert np.array_equal(linearise_codes(np.arange(4096)), LINEARISATION_TABLE)
    assert np.all(np.diff(LINEARISATION_TABLE) > 0)


def test_the_hardware_linearises_every_code():
    dut, values = Lineariser(), []

    async def run_bench(ctx):
        for code in range(4096 + dut.latency):
            ctx.set(dut.code, code % 4096)
            values.append(ctx.get(dut.value))
            await ctx.tick()

    simulator = Simulator(dut)
    simulator.add_clock(1e-8)
    simulator.add_testbench(run_bench)
    simulator.run()
    assert values[dut.latency :] == LINEARISATION_TABLE.tolist()


@given(st.floats(1 / 32, 16, exclude_max=True, width=32))
def test_white_balance_is_exact_for_every_float32_factor(factor):
    header = RawHeader(size=(8, 4), bayer="RGGB", white_balance=(factor, 1, 1))
    result = apply_white_balance(LINEARISATION_TABLE, get_settings(header).gain_r)
    assert np.array_equal(
        result, ari.apply_white_balance(np.arange(4096)[None], "RGGB", [factor] * 3)[0]
    )
    assert result.min() >= SENSOR_SPAN.low


def test_white_balance_rounds_half_up_keeps_noise_and_saturates():
    one_and_a_half = 3 << 27
    result = apply_white_balance(np.array([0, 255, 256, 257, 65503]), one_and_a_half)
    assert result.tolist() == [-128, 255, 256, 258, 65535]
