"""Checks the clocks of a routed board design, and suggests options if one is too slow."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ...base.errors import ToolError
from ...base.option_names import format_option
from ...base.plural import format_count
from ...gen.compiler.clocking import FREQ_STEP
from ...hw.video.mode import VideoMode
from ..families.device import Family
from ..tops.board import Board
from .tools import ClockTiming, RouteResult

# The destination cycles that a path between two domains may take. A Gray-coded pointer
# allows one, and `TmdsSerialiser` allows two.
MAX_CROSSING_CYCLES = {"steady": 1, "input": 1, "gear": 1, "pixel": 1, "serial": 2}


def map_clocks_to_domains(
    route_result: RouteResult, targets_mhz: Mapping[str, float]
) -> RouteResult:
    """Return `route_result` with its clocks keyed by domain name instead of by net name.

    The tightest path between two domains is added as a clock called "crossing". Raise `ToolError`
    unless nextpnr timed exactly the domains and rates in `targets_mhz`.
    """

    def find_domain(net: str) -> str | None:
        return next((name for name in targets_mhz if re.search(rf"\b{name}_clk\b", net)), None)

    timed_clocks = {find_domain(net): clock for net, clock in route_result.clocks.items()}
    # nextpnr only warns of a constraint that it cannot apply.
    if set(timed_clocks) != set(targets_mhz) or not all(
        math.isclose(timed_clocks[name].target_mhz, mhz, rel_tol=0.002)
        for name, mhz in targets_mhz.items()
    ):
        timed_text = ", ".join(
            f"{net} at {c.target_mhz:g} MHz" for net, c in route_result.clocks.items()
        )
        raise ToolError(
            f"{route_result.directory}: nextpnr timed {timed_text}; the design has {targets_mhz}"
        )
    clocks = {
        name: ClockTiming(timed_clocks[name].fmax_mhz, mhz) for name, mhz in targets_mhz.items()
    }
    crossings = []
    for (source, destination), delay_ns in route_result.crossings_ns.items():
        destination_domain = find_domain(destination)
        if find_domain(source) and destination_domain:
            fmax_mhz = 1000 * MAX_CROSSING_CYCLES[destination_domain] / delay_ns
            crossings.append(ClockTiming(fmax_mhz, targets_mhz[destination_domain]))
    if crossings:
        clocks["crossing"] = min(crossings, key=lambda clock: clock.fmax_mhz / clock.target_mhz)
    return replace(route_result, clocks=clocks)


def apply_clock_ratings(route_result: RouteResult, family: Family, speed: int) -> RouteResult:
    """Return `route_result` with each clock's `fmax_mhz` limited to the ratings of the cells it
    drives.

    All block RAMs are taken to be in the processor, on the "steady" clock.
    """
    shell, clocks = family.shell, dict(route_result.clocks)
    clocks["steady"] = clocks["steady"].apply_ratings(family, speed, route_result.counts)
    if "input" in clocks:
        clocks["input"] = clocks["input"].limit_to_rating(shell.max_input_mhz, "input pins")
    output_domain = next(name for name in ("serial", "pixel", "steady") if name in clocks)
    # A faster mode has caused a warning.
    if clocks[output_domain].target_mhz <= shell.max_output_mhz:
        clocks[output_domain] = clocks[output_domain].limit_to_rating(
            shell.max_output_mhz, "output registers"
        )
    return replace(route_result, clocks=clocks)


def describe_timing_failure(
    route_result: RouteResult, board: Board, mode: VideoMode, seed: int, seeds: int
) -> Iterator[str]:
    """Yield the lines of the error for a route that misses timing: the clock, then suggestions."""
    clock_name = next(
        clock_name
        for clock_name, clock in route_result.clocks.items()
        if clock is route_result.critical_clock
    )
    stage = (
        re.match(r"stage(\d+)_(\w+)", route_result.critical_stage or "")
        if clock_name == "steady"
        else None
    )
    location = f"stage {stage[1]}, the {stage[2].replace('_', ' ')}" if stage else "the other logic"
    path_text = (
        f" with the best of {format_count(seeds, 'seeds')}; the critical path is in {location}"
    )
    limiting_blocks = route_result.critical_clock.limited_by
    yield (
        f"{board.name} misses timing at {mode.name}: the {clock_name} clock reaches "
        f"{route_result.critical_clock.fmax_mhz:.1f} of "
        f"{route_result.critical_clock.target_mhz:.1f} MHz"
        + (f", which is the rating of the {limiting_blocks}" if limiting_blocks else path_text)
    )

    def is_mode_feasible(other: VideoMode) -> bool:
        is_steady_met = (
            route_result.clocks["steady"].fmax_mhz >= board.plan_clocks(other).steady_mhz
        )
        return is_steady_met and other.pixel_mhz <= mode.pixel_mhz * route_result.timing_ratio

    if feasible_modes := [other.name for other in board.modes if is_mode_feasible(other)]:
        yield (
            f"these clock rates are enough for {format_option('--mode')} "
            f"{' or '.join(feasible_modes)}"
        )
    if not limiting_blocks:
        if stage:
            freq_mhz = math.ceil(route_result.critical_clock.target_mhz * FREQ_STEP)
            yield (
                f"for `bitstream`, {format_option('--freq', freq_mhz)} or higher gives the look "
                "more registers"
            )
        yield (
            f"other placements may be faster: try {format_option('--seed', seed + seeds)}, or "
            f"more {format_option('--seeds')}"
        )
