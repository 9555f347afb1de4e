"""Tests register scheduling and delay lines."""

import math
from itertools import product

import numpy as np
import pytest
from amaranth import Module, Signal
from amaranth.sim import Simulator

from lutloom.hw.datapath.arithmetic import add, compare_ge
from lutloom.hw.datapath.cells import Cells
from lutloom.hw.datapath.circuit import Circuit
from lutloom.hw.datapath.delay_lines import DelayLine, DelayLineAllocator, TimingSettings
from lutloom.hw.datapath.delays import compute_logic_budget_ns
from lutloom.hw.datapath.fabric import Fabric
from lutloom.hw.datapath.fixed_point import Span
from lutloom.hw.datapath.pipeline import Pipeline
from lutloom.hw.datapath.wire import Wire


def build_random_program(rng):
    """Build a pipeline of three inputs and five random sums or comparisons.

    Return it with all eight wires, each operation's operand indices, and the indices of the
    outputs.
    """
    p = Pipeline(Fabric())
    wires = [Wire.create_input(f"in_{c}", Span.from_width(int(rng.integers(2, 20)))) for c in "rgb"]
    operand_indices = [rng.choice(index, 2, replace=False).tolist() for index in range(3, 8)]
    for a, b in operand_indices:
        wires.append((compare_ge if rng.random() < 0.4 else add)(p, wires[a], wires[b]))
    return p, wires, operand_indices, sorted(set(range(8)) - set(np.ravel(operand_indices)))


@pytest.mark.parametrize("freq_mhz", [100, 160, 400])
@pytest.mark.parametrize("seed", range(6))
def test_schedule_minimises_latency_and_then_stored_bits(seed, freq_mhz):
    p, wires, operand_indices, outputs = build_random_program(np.random.default_rng(seed))
    budget_ns = compute_logic_budget_ns(freq_mhz)

    def compute_cost(cycles):
        """Return the latency and the stored bits for the start `cycles`. The latency is infinite if
        they are infeasible.
        """
        start_cycles, ready_ns, last_use = [0, 0, 0, *cycles], [0, 0, 0], [0] * 8
        for node, operands, cycle in zip(p.nodes, operand_indices, cycles, strict=True):
            before_ns = max(ready_ns[k] * (start_cycles[k] == cycle) for k in operands)
            ready_ns.append(before_ns + node.delay.logic_ns)
            if max(start_cycles[k] for k in operands) > cycle or (
                before_ns and ready_ns[-1] > budget_ns
            ):
                return math.inf, 0
            for k in operands:
                last_use[k] = max(last_use[k], cycle)
        latency = max(cycles) + 1
        stored_cycles = [
            (latency if k in outputs else last_use[k]) - start_cycles[k] for k in range(8)
        ]
        return latency, sum(
            cycle_count * wire.span.bits
            for cycle_count, wire in zip(stored_cycles, wires, strict=True)
        )

    timing = TimingSettings(freq_mhz, use_lut_ram=False)
    circuit = Circuit(p, wires[:3], {f"y{k}": wires[k] for k in outputs}, timing)
    assert (circuit.latency, circuit.resources.ffs) == min(
        map(compute_cost, product(range(5), repeat=5))
    )


DELAY_LINE_SIZES = (
    (3, 1),
    (9, 4),
    (5, 17),
    (8, 18),
    (1, 40),
    (20, 35),
    (30, 140),
    (7, 90),
    (12, 100),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fabric", "timing", "brams"),
    [
        (Fabric(), TimingSettings(use_lut_ram=False), 0),
        (Fabric(), TimingSettings(), 0),
        (Fabric(), TimingSettings(max_delay_brams=1), 1),
        (Fabric(bram_cost_weight=20), TimingSettings(max_delay_brams=math.inf), 3),
        (Fabric(bram_cost_weight=1e6), TimingSettings(max_delay_brams=math.inf), 0),
        (Fabric(has_lut_ram=False), TimingSettings(max_delay_brams=2), 2),
    ],
)
def test_every_delay_line_is_exact_from_power_up(fabric, timing, brams):
    lines = [
        DelayLine(f"x{k}", bits, cycle_count)
        for k, (bits, cycle_count) in enumerate(DELAY_LINE_SIZES)
    ]
    m, x, allocator = Module(), Signal(30), DelayLineAllocator(lines, fabric, timing)
    outputs = [allocator.build_line(m, line, x[: line.bits]) for line in lines]
    allocator.build_brams(m, Cells())
    assert allocator.resources.brams == brams
    values = np.random.default_rng(0).integers(0, 1 << 30, 300).tolist()

    async def run_bench(context):
        for cycle, value in enumerate(values):
            context.set(x, value)
            for line, y in zip(lines, outputs, strict=True):
                expected = values[cycle - line.cycle_count] if cycle >= line.cycle_count else 0
                assert context.get(y) == expected % (1 << line.bits)
            await context.tick()

    simulator = Simulator(m)
    simulator.add_clock(1e-6)
    simulator.add_testbench(run_bench)
    simulator.run()
