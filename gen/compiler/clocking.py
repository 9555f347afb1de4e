"""Places a design's registers for a clock rate, and chooses the storage of its delay lines.

The stages were chosen at one fixed rate, so the integer model is the same at every rate.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ...hw.core.plan import Plan
from ...hw.datapath.delay_lines import TimingSettings
from ...hw.datapath.fabric import Resources
from .design import Design
from .request import check_freq

# LUT and flip-flop counts are estimates, and the placer needs a margin.
MAX_LOGIC_UTILISATION = 0.75
FREQ_STEP = 1.15  # between the clock rates that are suggested after a timing failure


def schedule_registers(
    design: Design, freq_mhz: float, reserved_resources: Resources | None = None
) -> Design:
    """Return `design` with its registers placed for `freq_mhz`.

    Its delay lines use none of the block RAM in `reserved_resources`.
    """

    def count_resources(plan: Plan) -> Resources:
        return replace(design, plan=plan).resources + (reserved_resources or Resources())

    plan = schedule_plan_registers(design.plan, freq_mhz, count_resources)
    return replace(design, plan=plan, request=replace(design.request, freq_mhz=freq_mhz))


def find_freq_with_more_registers(design: Design, max_freq_mhz: float) -> int | None:
    """Return a clock rate up to `max_freq_mhz` at which `design` gets a longer pipeline, if any."""
    freq_mhz = design.freq_mhz
    while (freq_mhz := math.ceil(freq_mhz * FREQ_STEP)) <= max_freq_mhz:
        if schedule_registers(design, freq_mhz).latency > design.latency:
            return freq_mhz
    return None


def schedule_plan_registers(
    plan: Plan, freq_mhz: float, count_resources: Callable[[Plan], Resources]
) -> Plan:
    """Return `plan` with its registers placed for `freq_mhz`.

    Long delay lines become circular buffers in RAM, unless the device is then fuller than with
    registers. `count_resources` returns all that the device must hold with a given plan.
    """
    check_freq(freq_mhz)
    capacity, timing = plan.fabric.capacity, TimingSettings(float(freq_mhz))
    base_resources = count_resources(replace(plan, timing=timing))
    free_brams = max(capacity.brams - base_resources.brams, 0) if capacity else math.inf
    timing = replace(timing, max_delay_brams=free_brams)

    def compute_utilisation(plan: Plan) -> tuple[bool, float]:
        """Return whether `plan` overflows, and its logic utilisation, at least
        `MAX_LOGIC_UTILISATION`.
        """
        resources = count_resources(plan)
        utilisation = (
            max(resources.luts / capacity.luts, resources.ffs / capacity.ffs) if capacity else 0
        )
        return bool(plan.fabric.find_overflows(resources.without_ffs)), max(
            utilisation, MAX_LOGIC_UTILISATION
        )

    with_buffers = replace(plan, timing=timing)
    if compute_utilisation(with_buffers) == (False, MAX_LOGIC_UTILISATION):
        return with_buffers
    return min(
        with_buffers,
        replace(plan, timing=replace(timing, use_lut_ram=False)),
        key=compute_utilisation,
    )
