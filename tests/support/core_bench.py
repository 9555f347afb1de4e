"""A cocotb bench for any core. The variable `CORE` is the prefix of its ports in the top module."""

import os
import pickle
from collections import deque
from pathlib import Path

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.triggers import FallingEdge


def pack_word(codes, bits):
    """Return `codes` as one integer of `bits`-wide fields, the first lowest."""
    return sum(int(code) << (k * bits) for k, code in enumerate(np.ravel(codes)))


@cocotb.test()
async def equals_the_model(dut):
    """Check the outputs at the declared latency, with gaps in `in_valid` and across resets."""
    plan, codes = pickle.loads(Path(os.environ["CASE"]).read_bytes())

    def get_port(name):
        return getattr(dut, os.environ["CORE"] + name)

    rng, latency = np.random.default_rng(0), plan.latency
    words = codes.reshape(-1, plan.pixels_per_clock, 3)
    Clock(dut.clk, 10, "ns").start()
    dut.rst.value = 1
    await FallingEdge(dut.clk)
    await FallingEdge(dut.clk)
    expected_data, expected_users, checked_count = (
        deque([None] * latency),
        deque([None] * latency),
        0,
    )
    for cycle, (pixels, result) in enumerate(zip(words, plan.model(words), strict=True)):
        expected, user = expected_data.popleft(), expected_users.popleft()
        assert bool(get_port("out_valid").value) == (expected is not None), f"cycle {cycle}"
        assert user is None or int(get_port("out_user").value) == user, f"cycle {cycle}"
        if expected is not None:
            assert int(get_port("out_data").value) == expected, f"cycle {cycle}"
            checked_count += 1
        reset, valid = cycle in (250, 400, 401), rng.random() < 0.8
        expected_users.append(int(rng.integers(1 << plan.user_bits)))
        expected_data.append(pack_word(result, plan.output.bits) if valid else None)
        if reset:
            expected_data = deque([None] * latency)
        dut.rst.value = int(reset)
        get_port("in_valid").value = int(valid)
        get_port("in_data").value = pack_word(pixels, plan.input.bits)
        get_port("in_user").value = expected_users[-1]
        await FallingEdge(dut.clk)
    assert checked_count > len(words) // 3
