import shutil
import subprocess

import numpy as np
import pytest
from amaranth.sim import Simulator

from lutloom.gen.raw import read_header, read_words
from lutloom.hw.raw.unpack import Unpacker, unpack_codes
from support.ari import build_ari_file, pack_alexa, pack_mini


def simulate_unpacker(words, first_flags, pair_count, rng, stall_probability=0.3, packing="alexa"):
    """Return the `pair_count` output pairs and the cycles that they span, with random stalls on
    both streams.
    """
    dut, pairs, cycles = Unpacker(packing=packing), [], []

    async def drive_words(ctx):
        for word, first in zip(words, first_flags, strict=True):
            while rng.random() < stall_probability:
                ctx.set(dut.words.valid, 0)
                await ctx.tick()
            ctx.set(dut.words.payload, {"data": int(word), "first": int(first)})
            ctx.set(dut.words.valid, 1)
            await ctx.tick().until(dut.words.ready)
        ctx.set(dut.words.valid, 0)

    async def collect_pairs(ctx):
        for cycle in range(10 * pair_count):
            ready = rng.random() >= stall_probability
            ctx.set(dut.pairs.ready, ready)
            *_, valid, pair = await ctx.tick().sample(dut.pairs.valid, dut.pairs.payload)
            if valid and ready:
                pairs.append([*pair.codes, pair.first])
                cycles.append(cycle)

    simulator = Simulator(dut)
    simulator.add_clock(1e-8)
    simulator.add_testbench(drive_words, background=True)
    simulator.add_testbench(collect_pairs)
    simulator.run()
    assert len(pairs) == pair_count
    return np.array(pairs), cycles[-1] - cycles[0] + 1


def test_known_word_group_unpacks_correctly():
    words = np.frombuffer(bytes.fromhex("AB 23 61 45 7D 14 89 C7 58 92 36 EF"), "<u4")
    codes = [0x123, 0x456, 0x789, 0xABC, 0xDEF, 0x147, 0x258, 0x369]
    assert unpack_codes(words).tolist() == codes
    assert pack_alexa(codes).tolist() == words.tolist()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("dcraw"), reason="dcraw is not installed")
@pytest.mark.parametrize(("width", "height"), [(32, 24), (46, 28), (2880, 30), (6560, 22)])
def test_random_frames_unpack_as_in_dcraw(tmp_path, width, height):
    rng, file = np.random.default_rng(width), tmp_path / "frame.ari"
    header = build_ari_file(np.zeros((height, width), int))[:4096]
    file.write_bytes(header + rng.bytes(width * height * 3 // 2))
    pgm = subprocess.run(["dcraw", "-D", "-4", "-c", file], capture_output=True, check=True).stdout
    assert pgm.split()[:3] == [b"P5", b"%d" % width, b"%d" % height]
    expected = np.frombuffer(pgm[-2 * width * height :], ">u2")
    words = read_words(read_header(file))
    assert np.array_equal(unpack_codes(words), expected)
    pairs, _ = simulate_unpacker(words[:288], [0] * 288, 384, rng)
    assert np.array_equal(pairs[:, :2].ravel(), expected[:768])


def test_the_alexa_mini_packs_from_the_lowest_bit_up():
    words = np.frombuffer(bytes.fromhex("23 61 45 89 C7 AB EF 7D 14 58 92 36"), "<u4")
    codes = [0x123, 0x456, 0x789, 0xABC, 0xDEF, 0x147, 0x258, 0x369]
    assert unpack_codes(words, "mini").tolist() == codes
    assert pack_mini(codes).tolist() == words.tolist()
    pairs, _ = simulate_unpacker(words, [1, 0, 0], 4, np.random.default_rng(0), packing="mini")
    assert pairs[:, :2].ravel().tolist() == codes


@pytest.mark.parametrize("packing", ["alexa", "mini"])
def test_a_first_word_begins_a_new_group(packing):
    rng = np.random.default_rng(1)
    frames = [rng.integers(0, 1 << 32, count) for count in (1, 2, 3, 4, 5, 6, 1, 1, 9)]
    codes = [unpack_codes(frame, packing).reshape(-1, 2) for frame in frames]
    first_flags = np.concatenate([np.arange(len(frame)) == 0 for frame in frames])
    pairs, _ = simulate_unpacker(
        np.concatenate(frames), first_flags, sum(map(len, codes)), rng, packing=packing
    )
    assert np.array_equal(pairs[:, :2], np.concatenate(codes))
    assert np.array_equal(pairs[:, 2], np.concatenate([np.arange(len(c)) == 0 for c in codes]))


def test_one_pair_is_output_per_cycle():
    _, cycle_count = simulate_unpacker(
        range(30), [0] * 30, 40, np.random.default_rng(0), stall_probability=0
    )
    assert cycle_count == 40
