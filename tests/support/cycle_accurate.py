"""Compares a simulated core with its model on every cycle."""

import numpy as np

from lutloom.sim.run.verilator import pack_fields, unpack_fields


def assert_equals_model(simulator, plan, codes, seed=0):
    """Assert that `simulator` matches the model of `plan` on `codes`, with random gaps and
    resets.
    """
    rng, latency, lanes = np.random.default_rng(seed), plan.latency, plan.pixels_per_clock
    words = codes[: len(codes) // lanes * lanes].reshape(-1, lanes, 3)
    extra_word_count = 6 * latency + 60
    words = np.concatenate([words[rng.integers(0, len(words), extra_word_count)], words])
    cycle_count = len(words) * 9 // 8 + latency
    valid = np.zeros(cycle_count, bool)
    valid[rng.permutation(cycle_count - latency)[: len(words)]] = True
    data = rng.integers(0, 1 << plan.input.bits, (cycle_count, lanes, 3))  # noise in the gaps
    data[valid] = words
    reset = np.isin(np.arange(cycle_count), [2 * latency + 10, 4 * latency + 30, 4 * latency + 31])
    user = rng.integers(0, 1 << plan.user_bits, cycle_count)

    simulator.run(1, rst=1, in_valid=0)
    packed = pack_fields(data.reshape(cycle_count, -1), plan.input.bits)
    outputs = simulator.run(cycle_count, rst=reset, in_valid=valid, in_data=packed, in_user=user)

    survives = valid & (np.convolve(reset, np.ones(latency))[latency - 1 :] == 0)
    assert survives.sum() < valid.sum()
    np.testing.assert_array_equal(outputs["out_valid"], np.roll(survives, latency))
    np.testing.assert_array_equal(outputs["out_user"][latency:], user[:-latency])
    output_codes = unpack_fields(
        outputs["out_data"][outputs["out_valid"] == 1], 3 * lanes, plan.output.bits
    )
    np.testing.assert_array_equal(output_codes.reshape(-1, lanes, 3), plan.model(data[survives]))
