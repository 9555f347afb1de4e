"""Checks that the clock rate changes only the registers and the delay lines."""

from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.compiler.assemble import find_resource_overflows
from lutloom.gen.compiler.clocking import schedule_registers
from lutloom.gen.emit.files import DEFAULT_CORE_NAME, build_manifest, generate_core_verilog
from lutloom.gen.ir.nodes import Exponent
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.fabric import Resources
from lutloom.sim.run.verilator import Simulator
from support import chains
from support.cycle_accurate import assert_equals_model

FREQS_MHZ = 1, 74.25, 148.5, 476


@pytest.fixture(scope="module")
def designs():
    rng = np.random.default_rng(0)
    nodes = [
        chains.create_random_matrix(rng),
        Exponent(0.45),
        chains.create_random_cube(rng, [5], "tetrahedral"),
    ]
    look = lutloom.ProcessList(nodes)
    return [lutloom.compile(look, in_bits=12, freq_mhz=mhz) for mhz in FREQS_MHZ]


@pytest.mark.slow
def test_a_lower_rate_takes_fewer_registers_for_the_same_stages(designs):
    assert [build_manifest(design)["freq_mhz"] for design in designs] == list(FREQS_MHZ)
    for figures in [d.latency for d in designs], [d.resources.ffs for d in designs]:
        assert figures == sorted(set(figures))
    codes = generate_stimulus(designs[0].input, 5000)
    assert len({(d.model(codes).tobytes(), d.error_budget) for d in designs}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, -1], ids=["slowest", "fastest"])
def test_the_verilog_equals_the_model_at_the_lowest_and_highest_rate(designs, index):
    design = designs[index]
    simulator = Simulator(
        {"core.v": generate_core_verilog(design)}, DEFAULT_CORE_NAME, optimise=False
    )
    assert_equals_model(simulator, design.plan, generate_stimulus(design.input, 2000))


def schedule_on_device(design, user_bits=3, **capacity):
    """Return `design` scheduled for 1000 MHz on a device with this `capacity` and cheap block
    RAM.
    """
    plan = design.plan
    fabric = replace(
        plan.fabric, bram_cost_weight=50, capacity=replace(plan.fabric.capacity, **capacity)
    )
    return schedule_registers(
        replace(design, plan=replace(plan, fabric=fabric, user_bits=user_bits)), 1000
    )


def test_delay_lines_use_only_free_block_ram(designs):
    table_brams = designs[0].resources.brams
    ample, tight = (
        schedule_on_device(designs[-1], 72, brams=table_brams + free_brams) for free_brams in (2, 1)
    )
    assert (ample.resources.brams, tight.resources.brams) == (table_brams + 2, table_brams)
    assert ample.resources.luts < tight.resources.luts and not find_resource_overflows(ample)
    assert schedule_registers(ample, 1000, Resources(brams=1)).resources.brams == table_brams


def test_delay_lines_stay_in_registers_if_luts_overflow(designs):
    used = designs[-1].resources
    tight = schedule_on_device(designs[-1], luts=used.luts - 1)
    assert tight.resources.luts < used.luts and tight.resources.ffs > used.ffs
    assert not tight.plan.fabric.find_overflows(tight.resources.without_ffs)


@pytest.mark.parametrize("mhz", [0, -5, 1001, float("nan"), "fast", None])
def test_a_rate_out_of_range_is_rejected(mhz):
    for compile_design in (
        lambda **x: lutloom.compile(lutloom.ProcessList(), **x),
        lutloom.compile_box,
    ):
        with pytest.raises(lutloom.InputError, match="`freq_mhz` must be from 1 to 1000"):
            compile_design(freq_mhz=mhz)
