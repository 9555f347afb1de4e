"""Runs Yosys and nextpnr, and reads their reports. Results are cached."""

import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from ...base import progress
from ...base.cache import ensure_cache_entry
from ...base.digest import hash_syntax
from ...base.errors import FitError, InputError, ToolError
from ...base.option_names import format_option
from ...base.tool import count_processors, open_tool_pool, run_tool
from ...gen.emit.verilog import TIMESCALE
from ...hw.datapath.fabric import RESOURCE_NAMES, Fabric, Resources
from ..families.device import Device, Family, YosysModule

DEFAULT_SEEDS = 5
# Above either, a design needs a floorplan.
FLOORPLAN_CELL_THRESHOLD, FLOORPLAN_BLOCK_THRESHOLD = 22_000, 30
MAX_PARALLEL_ROUTES = 4  # Each run of nextpnr takes about 1 GB.


def run_yowasp(package: str, tool: str, arguments: Sequence[str], directory: Path) -> None:
    """Run `tool` from the PyPI package `yowasp-{package}` in `directory`.

    Paths in `arguments` must be relative, because the tool cannot reliably access others.
    """
    module, function = f"yowasp_{package}".replace("-", "_"), f"run_{tool}".replace("-", "_")
    program = f"import sys, {module}; sys.exit({module}.{function}(sys.argv[1:]))"
    run_tool(tool, [sys.executable, "-P", "-c", program, *arguments], directory)


def get_tool_version(package: str) -> str:
    """Return the installed version of the PyPI package `yowasp-{package}`."""
    return version(f"yowasp-{package}")


def _precompile_tool(package: str) -> None:
    """Run the YoWASP tool `package` once, under a lock, because its first run compiles it."""

    def build_entry(directory: Path) -> None:
        with progress.track_task(
            f"Preparing {package} for its first run, which takes a minute or two"
        ):
            run_yowasp(package, package, ["-V"], directory)

    ensure_cache_entry(
        "warm",
        [package, get_tool_version(package), version("wasmtime")],
        build_entry,
        exclusive=True,
    )


def synthesise_netlist(family: Family, verilog: str, top: str, standalone: bool = False) -> Path:
    """Synthesise `verilog` for `family`, and return the cache directory that holds `netlist.json`.

    With `standalone`, only the clocks and the reset of the module `top` remain ports.
    """
    control_clock = f"{top}/w:s_axi_aclk %u " if "input wire s_axi_aclk" in verilog else ""
    script = [
        "read_verilog design.v",
        f"{family.synthesis_command} -top {top} -run :map_ffs",
        # Yosys turns a choice of a constant, as in a clamp, into a flip-flop's reset. That pin is
        # slow to reach, and shared with its neighbours. The stages have no real reset.
        "dffunmap -srst-only w:*stage*.* %ci1:+[Q]",
        *family.pre_mapping_commands,
        # Later steps only rename cells.
        f"{family.synthesis_command} -top {top} -run map_ffs:check",
        "hierarchy -check",
        "blackbox =A:whitebox",
        "write_verilog -noattr netlist.v",
        # Every other port becomes a plain wire, so that the core needs no pins.
        *(
            [f"delete -port {top}/x:* {top}/w:clk {top}/w:rst %u {control_clock}%d"]
            if standalone
            else []
        ),
        "write_json netlist.json",
    ]

    def build_entry(directory: Path) -> None:
        run_yosys(script, verilog, directory)

    return ensure_cache_entry(
        "netlist", [get_tool_version("yosys"), script, strip_comments(verilog)], build_entry
    )


def run_yosys(script: Sequence[str], verilog: str, directory: Path) -> None:
    """Write `verilog` to `design.v` in `directory`, and run the Yosys `script` there."""
    _precompile_tool("yosys")
    (directory / "design.v").write_text(verilog)
    (directory / "script.ys").write_text("\n".join(script) + "\n")
    with progress.track_task("Synthesising"):
        run_yowasp("yosys", "yosys", ["script.ys"], directory)


def strip_comments(verilog: str) -> str:
    """Return `verilog` without its comments and timescale, which do not affect the netlist."""
    return re.sub(r"(?m)^//.*\n", "", verilog.replace(TIMESCALE, ""))


@dataclass(frozen=True)
class ClockTiming:
    """The achieved and the target frequency of one clock.

    `limited_by` names the hard blocks whose rating sets `fmax_mhz`, if the logic is faster than
    that.
    """

    fmax_mhz: float
    target_mhz: float
    limited_by: str | None = None

    def limit_to_rating(self, rating_mhz: float, block_name: str) -> "ClockTiming":
        """Return this timing with `fmax_mhz` capped at `rating_mhz`, the rating of `block_name`."""
        return (
            ClockTiming(rating_mhz, self.target_mhz, block_name)
            if rating_mhz < self.fmax_mhz
            else self
        )

    def apply_ratings(self, family: Family, speed: int, counts: Mapping[str, int]) -> "ClockTiming":
        """Return this timing capped at the rating, at grade `speed`, of each resource used in
        `counts`.
        """
        clock = self
        for resource, mhz in family.ratings_mhz[speed if family.speed_grades else None].items():
            clock = (
                clock.limit_to_rating(mhz, RESOURCE_NAMES[resource]) if counts[resource] else clock
            )
        return clock


@dataclass(frozen=True)
class RouteResult:
    """The result of one run of nextpnr. `directory` holds its log and its output files.

    `crossings_ns` has the longest delay from each clock to each other, which nextpnr does not
    check.
    """

    directory: Path
    seed: int
    clocks: Mapping[str, ClockTiming]
    counts: Mapping[str, int]
    critical_stage: str | None
    crossings_ns: Mapping[tuple[str, str], float] = field(default_factory=dict)

    @property
    def critical_clock(self) -> ClockTiming:
        """The clock with the lowest ratio of achieved to target frequency."""
        return min(self.clocks.values(), key=lambda clock: clock.fmax_mhz / clock.target_mhz)

    @property
    def timing_ratio(self) -> float:
        """The critical clock's ratio of achieved to target frequency. It is at least 1 if timing is
        met.
        """
        return self.critical_clock.fmax_mhz / self.critical_clock.target_mhz


class TooLargeError(FitError):
    """The resource `counts` of a netlist exceed the capacity of the device."""

    def __init__(self, counts: Mapping[str, int], fabric: Fabric) -> None:
        self.counts = counts
        overflows = fabric.find_overflows(Resources(**counts))
        super().__init__("; ".join(f"the design {overflow}" for overflow in overflows))


def get_speed_options(device: Device, speed: int) -> list[str]:
    """Return nextpnr's options for the speed grade `speed`. Raise `InputError` if `device` lacks
    it.
    """
    grades = device.family.speed_grades
    if grades and speed not in grades:
        raise InputError(
            f"{format_option('--speed')} of {device.name} must be one of {grades}, not {speed}"
        )
    return ["--speed", str(speed)] if grades else []


def check_seeds(seed: int, seeds: int) -> None:
    """Raise `InputError` unless `seed` is a valid placer seed and the count `seeds` is positive."""
    if seeds < 1 or not 0 <= seed < 1 << 31:
        raise InputError(
            f"{format_option('--seeds')} must be 1 or more and {format_option('--seed')} 0 or "
            f"more, not {seeds}, {seed}"
        )


def hash_route_code(family_name: str) -> str:
    """Return a digest of the code that edits a netlist of that family for nextpnr."""
    return hash_syntax(f"boards/families/{family_name}*.py", "boards/flow/tools.py")


def route_netlist(
    netlist_directory: Path,
    family: Family,
    options: Sequence[str],
    files: Mapping[str, str] | None = None,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
    fabric: Fabric | None = None,
    output_options: Sequence[str] = (),
    adjust_timing: Callable[[RouteResult], RouteResult] = lambda route_result: route_result,
    place_cells: Callable[[YosysModule], None] | None = None,
) -> RouteResult:
    """Place and route a netlist with up to `seeds` seeds, from `seed` on.

    Return the first result that meets timing, or else the best. Seeds after the first run in
    parallel. `files` are written beside the netlist, and `output_options` are the nextpnr options
    that need a routed design. `adjust_timing` may amend each result's clocks. `place_cells` may
    assign sites to cells of the top module, by a rule that depends only on that module, `options`
    and `files`. Raise `TooLargeError` if the design exceeds the capacity of `fabric`.
    """
    check_seeds(seed, seeds)
    package = f"nextpnr-{family.name}"
    _precompile_tool(package)
    cell_types = re.findall(
        r"(?m)^  (\w+) (?:#\(|\S+ +\()$", (netlist_directory / "netlist.v").read_text()
    )
    block_count = sum(
        cell_types.count(family.report_cell_types[name]) for name in ("brams", "multipliers")
    )
    needs_floorplan = (
        len(cell_types) > FLOORPLAN_CELL_THRESHOLD or block_count > FLOORPLAN_BLOCK_THRESHOLD
    )

    def run_nextpnr(seed: int, *extra_options: str) -> Path:
        """Run nextpnr with `seed` and `extra_options`, and return its cache directory."""
        arguments = [*options, "--json", "netlist.json", "--report", "report.json", *extra_options]
        arguments += ["--seed", str(seed)]

        def build_entry(directory: Path) -> None:
            design = json.loads((netlist_directory / "netlist.json").read_text())
            top = next(x for x in design["modules"].values() if "top" in x["attributes"])
            if place_cells:
                place_cells(top)
            if needs_floorplan and fabric and family.floorplan:
                family.floorplan(top["cells"], fabric.name, seed)
            type_counts = Counter(cell["type"] for cell in top["cells"].values())
            (directory / "netlist.json").write_text(json.dumps(design))
            (directory / "cells.json").write_text(json.dumps(type_counts))
            del design, top  # This frees memory for nextpnr.
            for name, text in (files or {}).items():
                (directory / name).write_text(text)
            run_yowasp(package, package, arguments, directory)
            (directory / "netlist.json").unlink()

        key = [
            get_tool_version(package),
            netlist_directory.name,
            arguments,
            files,
            needs_floorplan,
            bool(place_cells),
        ]
        return ensure_cache_entry("routed", [*key, hash_route_code(family.name)], build_entry)

    def check_capacity(counts: Mapping[str, int]) -> None:
        if fabric and fabric.find_overflows(Resources(**counts)):
            raise TooLargeError(counts, fabric) from None

    def route_with_seed(seed: int) -> RouteResult:
        """Return the adjusted result for `seed`. Raise `TooLargeError` if the design does not
        fit.
        """
        try:
            # Without this flag, nextpnr writes no report if timing fails. The caller checks it.
            route_result = read_report(
                run_nextpnr(seed, *output_options, "--timing-allow-fail"), family, seed
            )
        except ToolError:
            with suppress(ToolError):  # The first failure is more informative.
                check_capacity(_read_resource_counts(run_nextpnr(seed, "--pack-only"), family))
            raise
        check_capacity(route_result.counts)  # nextpnr gives a 12F the capacity of a 25F.
        return adjust_timing(route_result)

    thread_count = min(count_processors(), MAX_PARALLEL_ROUTES)
    later_seeds = range(seed + 1, seed + seeds)
    later_batches = [
        later_seeds[start : start + thread_count]
        for start in range(0, len(later_seeds), thread_count)
    ]
    results: list[RouteResult] = []
    for batch in [[seed], *later_batches]:
        seed_text = ", ".join(map(str, batch))
        with (
            progress.track_task(f"Placing and routing, seed {seed_text}"),
            open_tool_pool(thread_count) as pool,
        ):
            results += pool.map(route_with_seed, batch)
        if passing_results := [result for result in results if result.timing_ratio >= 1]:
            return passing_results[0]
        if any(result.critical_clock.limited_by for result in results):
            break  # No other seed can exceed a rating.
    return max(results, key=lambda result: result.timing_ratio)


def _read_resource_counts(directory: Path, family: Family) -> dict[str, int]:
    """Return the resource counts from the nextpnr report in `directory`."""
    try:
        utilisation = json.loads((directory / "report.json").read_text())["utilization"]
        counts = {
            resource: utilisation[name]["used"]
            for resource, name in family.report_cell_types.items()
        }
        if prefix := family.flip_flop_prefix:
            cells = json.loads((directory / "cells.json").read_text())
            counts["ffs"] = sum(
                count for cell_type, count in cells.items() if cell_type.startswith(prefix)
            )
    except (OSError, ValueError, KeyError) as error:
        raise ToolError(f"{directory}: nextpnr's report lacks a figure: {error!r}") from None
    return counts


def read_report(directory: Path, family: Family, seed: int) -> RouteResult:
    """Return the clocks, resource counts and critical stage from the nextpnr report in
    `directory`.
    """
    report_path = directory / "report.json"
    try:
        report = json.loads(report_path.read_text())
        clocks = {
            name: ClockTiming(clock["achieved"], clock["constraint"])
            for name, clock in report["fmax"].items()
        }
        paths = report["critical_paths"]
    except (OSError, ValueError, KeyError) as error:
        raise ToolError(f"{report_path}: nextpnr's report lacks a figure: {error!r}") from None
    if not clocks:
        raise ToolError(f"{report_path}: nextpnr timed no clock")
    critical_clock_name = min(
        clocks, key=lambda name: clocks[name].fmax_mhz / clocks[name].target_mhz
    )
    steps = [
        step
        for path in paths
        if path["from"] == path["to"] and path["to"].endswith(critical_clock_name)
        for step in path["path"]
    ]
    # Find the stage that the path names most often. Reversing it resolves a tie to its end.
    stage_counts = Counter(re.findall(r"stage\d+_[a-z_]+?(?=\.)", json.dumps(steps[::-1])))
    crossings_ns = {
        (path["from"].split()[-1], path["to"].split()[-1]): sum(s["delay"] for s in path["path"])
        for path in paths
        if path["from"] != path["to"]
    }
    critical_stage = stage_counts.most_common(1)[0][0] if stage_counts else None
    return RouteResult(
        directory,
        seed,
        clocks,
        _read_resource_counts(directory, family),
        critical_stage,
        crossings_ns,
    )
