"""The timing model: the propagation delay of each kind of operation, including the routing to it.

The figures are for an ECP5 of speed grade 6, from nextpnr's timing reports. `Fabric.delay_scale`
scales them. They determine only where registers go, and so never change a result.
"""

import math
from dataclasses import dataclass, replace

from .cells import BRAM_LATENCY_CYCLES, MULTIPLIER_LATENCY_CYCLES

# The figures are those of typical routes, but the slowest of thousands of paths sets the clock
# rate. At 148.5 MHz it takes about 6% longer than they predict; the rest of this factor is slack.
DELAY_MARGIN = 1.2
REGISTER_OVERHEAD_NS = 1.4  # of each clock period: a flip-flop's own delay, and the route from it
LUT_NS = 1.1
CARRY_OVERHEAD_NS, CARRY_NS_PER_BIT = 1.8, 0.035  # entry plus exit; propagation
FANOUT_NS_PER_LUT = 0.025  # for each LUT that one net drives
BRAM_ROW_ROUTING_NS = 2.0  # from one row of block RAM to the next
# An address reaches `NEAR_BLOCK_COUNT` block RAMs within the delay of `BRAM_DELAY`. Each further
# block in the row lengthens its route by `FURTHER_BLOCK_NS`.
NEAR_BLOCK_COUNT, FURTHER_BLOCK_NS = 8, 0.15


def compute_logic_budget_ns(freq_mhz: float, delay_scale: float = 1) -> float:
    """Return the sum of delays that fits between two registers at `freq_mhz`."""
    return 1000 / (freq_mhz * DELAY_MARGIN * delay_scale) - REGISTER_OVERHEAD_NS


@dataclass(frozen=True)
class OperationDelay:
    """The timing of one operation.

    The path from the operands to the result takes `logic_ns`, and that from the first operand takes
    `fanout_ns` more. If the operation has internal registers, these paths end at its first register
    instead. The result is then available `latency_cycles` later, `clock_to_out_ns` into that cycle.
    For combinational logic, `clock_to_out_ns` is None.
    """

    logic_ns: float
    fanout_ns: float = 0.0
    latency_cycles: int = 0
    clock_to_out_ns: float | None = None


def estimate_lut_delay(lut_levels: float = 1, fanout: int = 0) -> OperationDelay:
    """Return the delay of `lut_levels` levels of LUTs, where each bit of the first operand drives
    `fanout` LUTs.
    """
    return OperationDelay(lut_levels * LUT_NS, fanout * FANOUT_NS_PER_LUT)


def estimate_adder_delay(bits: int, lut_levels: float = 0, fanout: int = 0) -> OperationDelay:
    """Return the delay of an adder or comparator that is `bits` wide.

    `lut_levels` and `fanout` describe any logic before it, as for `estimate_lut_delay`.
    """
    return OperationDelay(
        CARRY_OVERHEAD_NS + bits * CARRY_NS_PER_BIT + lut_levels * LUT_NS,
        fanout * FANOUT_NS_PER_LUT,
    )


def estimate_mux_delay(input_count: int, bits: int) -> OperationDelay:
    """Return the delay of a multiplexer with `input_count` inputs that are `bits` wide.

    It also serves for a ROM in LUTs. The dedicated wide multiplexers that join LUTs need no
    routing.
    """
    return estimate_lut_delay(1 + math.log2(max(input_count / 2, 1)) / 2, fanout=bits)


def estimate_lut_ram_delay(luts_per_bit: int, bits: int) -> OperationDelay:
    """Return the read delay of a LUT RAM that is `bits` wide. Further LUTs join its `luts_per_bit`
    cells of 16 words.
    """
    return estimate_lut_delay(1 + math.log2(luts_per_bit) * 0.75, fanout=bits * luts_per_bit)


def estimate_clamp_delay(bits: int) -> OperationDelay:
    """Return the delay of a clamp's multiplexer, which is `bits` wide and has several operands as
    select inputs.
    """
    return OperationDelay(LUT_NS + bits * FANOUT_NS_PER_LUT)


def estimate_register_delay(bits: int, latency_cycles: int = 0) -> OperationDelay:
    """Return the delay of a register that is `bits` wide, whose first operand is its clock
    enable.
    """
    return OperationDelay(LUT_NS, bits * FANOUT_NS_PER_LUT, latency_cycles, clock_to_out_ns=0)


# Both inputs and outputs come from registers.
PORT_DELAY = OperationDelay(math.inf, clock_to_out_ns=0)
BRAM_ROW_HOP_DELAY = OperationDelay(BRAM_ROW_ROUTING_NS)
LUT_RAM_WRITE_NS = 1.2
# Hard blocks lie in dedicated rows, so these figures include the routing to and from the logic.
MULTIPLIER_DELAY = OperationDelay(
    2.2, latency_cycles=MULTIPLIER_LATENCY_CYCLES, clock_to_out_ns=1.6
)
BRAM_DELAY = OperationDelay(2.4, latency_cycles=BRAM_LATENCY_CYCLES, clock_to_out_ns=1.5)


def estimate_row_delay(bram_count: float) -> OperationDelay:
    """Return the delay of a read from `bram_count` block RAMs that share one address."""
    extra_routing_ns = max(bram_count - NEAR_BLOCK_COUNT, 0) * FURTHER_BLOCK_NS
    return replace(BRAM_DELAY, logic_ns=BRAM_DELAY.logic_ns + extra_routing_ns)
