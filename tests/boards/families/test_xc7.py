"""The AMD 7-series. Yosys is too slow for a test, so `bench/amd.py` runs it instead."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lutloom
from lutloom.boards.families.devices import find_fabric
from lutloom.boards.flow import count
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.arithmetic import build_product
from lutloom.hw.datapath.fixed_point import Span
from lutloom.hw.datapath.pipeline import Pipeline
from lutloom.hw.datapath.wire import Wire

ARTIX = find_fabric("xc7a100t")


def create_operand(bits):
    """Return a wire of `abs(bits)` bits, which is signed if `bits` is negative."""
    half = 1 << (abs(bits) - 1)
    return Wire.create_input("x", Span(-half, half - 1) if bits < 0 else Span.from_width(bits))


def list_multiplier_spans(a_bits, b_bits):
    """Return the operand spans of each hard multiplier in a product of `a_bits` by `b_bits`."""
    p = Pipeline(ARTIX)
    build_product(p, create_operand(a_bits), create_operand(b_bits))
    return [tuple(x.span for x in node.operands) for node in p._multiplier_nodes]


@pytest.mark.parametrize("name", ["XC7A100T", "xc7a100tcsg324-1", "xc7a100t-2fgg484"])
def test_a_part_number_selects_its_device(name):
    assert find_fabric(name) == ARTIX
    assert (ARTIX.capacity.brams, ARTIX.capacity.multipliers) == (135, 240)


def test_the_error_for_an_unknown_part_lists_the_known_devices():
    with pytest.raises(lutloom.InputError, match=r"xc7a100t.* or generic"):
        find_fabric("xc7a1000t")


@pytest.mark.parametrize(
    ("a", "b", "dsp_count"),
    [(-25, -18, 1), (-18, -25, 1), (24, 17, 1), (17, -25, 1), (-30, -24, 2), (-25, -25, 2)],
)
def test_a_product_uses_the_minimum_number_of_dsps(a, b, dsp_count):
    assert len(list_multiplier_spans(a, b)) == dsp_count


@pytest.mark.slow
@given(*[st.integers(3, 48) | st.integers(-48, -3)] * 2)
def test_every_product_fits_25_by_18_signed_bits(a, b):
    for operands in list_multiplier_spans(a, b):
        narrow, wide = sorted(span.bits + (not span.signed) for span in operands)
        assert narrow <= 18 and wide <= 25


@pytest.mark.parametrize(
    ("depth", "width", "single_read", "expected_blocks"),
    [
        (1024, 18, False, 0.5),
        (1024, 36, False, 1),
        (1024, 37, True, 1.5),
        (512, 72, True, 1),
        (512, 72, False, 2),
        (4096, 9, False, 1),
        (32768, 3, False, 3),
    ],
)
def test_memories_use_whole_and_half_blocks(depth, width, single_read, expected_blocks):
    assert ARTIX.count_brams(depth, width, single_read) == expected_blocks


@pytest.mark.slow
def test_the_demo_meets_its_error_bound():
    design = lutloom.compile(lutloom.load("builtin:demo"), device="xc7a35t")
    assert (
        np.abs(design.errors(generate_stimulus(design.input, 20_000))).max()
        <= design.error_budget
        <= 1
    )
    assert 0 < design.resources.brams < 18  # an ECP5 needs more, of half the size


@pytest.mark.parametrize("dsps", [3, 241])
def test_synth_reports_yosys_counts_and_no_timing(cli, tmp_path, monkeypatch, dsps):
    """The cell counts are mocked."""
    cells = {"LUT2": 5, "SRL16E": 2, "RAM32M": 1, "CARRY4": 9, "FDRE": 7, "FDSE": 1}
    cells |= {"RAMB36E1": 2, "RAMB18E1": 3, "DSP48E1": dsps}
    (tmp_path / "cells.json").write_text(json.dumps({"design": {"num_cells_by_type": cells}}))
    monkeypatch.setattr(count, "ensure_cache_entry", lambda *_: tmp_path)
    arguments = "synth", "builtin:identity", "--device", "xc7a100t", "-o", tmp_path / "out"
    outcome = cli(*arguments)
    if dsps > 240:
        assert outcome.status == 1 and "241 multipliers and xc7a100t has 240" in outcome.err
        return
    assert outcome.status == 0 and "no timing" in outcome.out and "MHz" not in outcome.out
    outcome = cli(*arguments, "--json")
    result = json.loads(outcome.out)
    assert result == json.loads((tmp_path / "out/synth.json").read_text())
    assert [result[key] for key in ("luts", "ffs", "brams", "multipliers")] == [11, 8, 3.5, 3]
    assert (result["fmax_mhz"], result["passed"]) == (None, None) and "no timing" in outcome.err
