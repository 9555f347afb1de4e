"""Places and routes a standalone core, or counts its cells if nextpnr does not support the
device.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from amaranth import Module
from amaranth.lib import wiring

from ...base.errors import LutloomWarning
from ...base.output import PathLike
from ...gen.compiler.clocking import schedule_registers
from ...gen.compiler.design import Design
from ...gen.compiler.request import check_freq
from ...gen.emit.files import (
    DEFAULT_CORE_NAME,
    component,
    format_json,
    generate_core_files,
    generate_core_verilog,
)
from ...gen.emit.verilog import to_verilog
from ...hw.datapath.cells import Cells
from ...hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ...hw.datapath.fabric import Fabric
from ..families import xc7
from ..families.device import Device
from ..families.devices import check_device_freq, find_device
from .core_directory import CoreDirectory, list_synth_files
from .count import count_xc7_resources
from .tools import (
    DEFAULT_SEEDS,
    RouteResult,
    get_speed_options,
    get_tool_version,
    route_netlist,
    synthesise_netlist,
)

DEFAULT_SPEED = 6
SYNTH_FORMAT = 1


@dataclass(frozen=True)
class Synthesis:
    """nextpnr's figures after routing, as `synthesise` returns them.

    For an AMD device they are Yosys's counts, and nothing is timed: `fmax_mhz`, `passed`, `speed`,
    `seed` and `critical_stage` are then None.

    Attributes
    ----------
    device : str
        The device's name.
    speed : int or None
        The speed grade, or None where the family has no grades.
    freq_mhz, fmax_mhz : float
        The clock rate that was asked for, and the highest that both the routed logic and
        the hard blocks' own ratings allow.
    passed : bool
        Whether `fmax_mhz` reaches `freq_mhz`.
    luts, ffs, brams, multipliers : int
        The LUTs, flip-flops, block RAMs and hard multipliers in use. On an AMD device a block RAM
        has 36 kbit, and `brams` may end in a half.
    seed : int
        The placer's seed that gave these figures.
    critical_stage : str or None
        The instance name of the stage with most of the slowest path, such as "stage2_matrix", or
        None if that path is in no stage.
    tools : mapping
        The versions of Yosys and nextpnr, by name.
    limited_by : str or None
        The blocks whose rating is `fmax_mhz`, such as "block RAMs", or None if the logic sets it.
    """

    device: str
    speed: int | None
    freq_mhz: float
    fmax_mhz: float | None
    luts: int
    ffs: int
    brams: float
    multipliers: int
    seed: int | None
    critical_stage: str | None
    tools: Mapping[str, str]
    limited_by: str | None = field(default=None, kw_only=True)

    @classmethod
    def from_route(
        cls, route_result: RouteResult, device: Device, speed: int, freq_mhz: float
    ) -> "Synthesis":
        """Return the figures of one run of nextpnr. `fmax_mhz` is rounded down to two decimals."""
        tools = {
            name: get_tool_version(name) for name in ("yosys", f"nextpnr-{device.family.name}")
        }
        return cls(
            device=device.name,
            speed=speed if device.family.speed_grades else None,
            freq_mhz=freq_mhz,
            fmax_mhz=math.floor(route_result.critical_clock.fmax_mhz * 100) / 100,
            **route_result.counts,
            seed=route_result.seed,
            critical_stage=route_result.critical_stage,
            tools=tools,
            limited_by=route_result.critical_clock.limited_by,
        )

    @property
    def passed(self) -> bool | None:
        return None if self.fmax_mhz is None else self.fmax_mhz >= self.freq_mhz

    def as_dict(self) -> dict[str, object]:
        """Return the content of `synth.json`."""
        return {"format": SYNTH_FORMAT, **self._serialise_fields(), "passed": self.passed}

    def _serialise_fields(self) -> dict[str, object]:
        """Return the keys of `synth.json` that a subclass extends."""
        return {
            "device": self.device,
            "speed": self.speed,
            "freq_mhz": self.freq_mhz,
            "fmax_mhz": self.fmax_mhz,
            "luts": self.luts,
            "ffs": self.ffs,
            "brams": self.brams,
            "multipliers": self.multipliers,
            "seed": self.seed,
            "critical_stage": self.critical_stage,
            "tools": dict(self.tools),
            "limited_by": self.limited_by,
        }


def route_standalone(
    verilog: str,
    top: str,
    device: Device,
    speed: int = DEFAULT_SPEED,
    freq_mhz: float = DEFAULT_FREQ_MHZ,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
) -> Synthesis:
    """Route the module `top` of `verilog` on `device`, and return its register-to-register timing.

    Its clock is `clk`, and any `s_axi_aclk` must reach the same rate. Its data ports get no pins.
    """
    check_freq(freq_mhz)
    options = [
        *device.nextpnr_options,
        *get_speed_options(device, speed),
        "--freq",
        f"{freq_mhz:g}",
    ]
    netlist = synthesise_netlist(device.family, verilog, top, standalone=True)

    def apply_ratings(route_result: RouteResult) -> RouteResult:
        clocks = {
            name: clock.apply_ratings(device.family, speed, route_result.counts)
            for name, clock in route_result.clocks.items()
        }
        return replace(route_result, clocks=clocks)

    route_result = route_netlist(
        netlist,
        device.family,
        options,
        seed=seed,
        seeds=seeds,
        fabric=device.fabric,
        adjust_timing=apply_ratings,
    )
    return Synthesis.from_route(route_result, device, speed, freq_mhz)


class _OutputRegisterWrapper(wiring.Component):
    """Registers the outputs of a core, so that one with a latency of 1 has a path that can be
    timed.
    """

    def __init__(self, core: Any) -> None:
        self._core = core
        super().__init__(core.signature)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = self._core
        for name, member in self.signature.members.items():
            outer, inner = getattr(self, name), getattr(self._core, name)
            if member.flow == wiring.Out:
                m.d.sync += outer.eq(inner)
            else:
                m.d.comb += inner.eq(outer)
        return m


def synthesise(
    design: Design,
    folder: PathLike | None = None,
    *,
    name: str = DEFAULT_CORE_NAME,
    speed: int = DEFAULT_SPEED,
    freq_mhz: float | None = None,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
    overwrite: bool = False,
) -> Synthesis:
    """Places and routes the core on the device that it was compiled for.

    For an AMD device it only synthesises the core, and gives Yosys's counts without any timing.

    Parameters
    ----------
    design : Design
        Compiled for any device but "generic".
    folder : path, optional
        The directory for the files of `build`, the Verilog with the device's primitives, and
        `synth.json`.
    name : str
        The Verilog module's name.
    speed : int
        The speed grade: 6, 7 or 8 for an ECP5. A family without grades ignores it.
    freq_mhz : float, optional
        The clock rate to aim for, up to the device's rating. By default, the one that `design` was
        compiled for. For a higher one, its registers are placed again.
    seed, seeds : int
        Up to `seeds` placements are tried, from `seed` on, until one reaches `freq_mhz`.
    overwrite : bool
        Whether to replace files in `folder` that lutloom did not write. An input is never replaced.

    Returns
    -------
    Synthesis
        The figures of the first seed that reaches `freq_mhz`, or else of the fastest. A miss raises
        no error: see `Synthesis.passed`.

    Raises
    ------
    InputError
        If the device is "generic", `name` cannot name a module, or an option is out of range.
    FitError
        If the netlist is too large for the device.
    ToolError
        If Yosys or nextpnr fails.

    Warns
    -----
    LutloomWarning
        If `freq_mhz` makes the latency of the core in `folder` differ from that of `design`.
    """
    freq_mhz = design.freq_mhz if freq_mhz is None else freq_mhz
    check_device_freq(design.plan.fabric.name, freq_mhz)
    directory = None
    if folder is not None:
        directory = CoreDirectory(folder, name, overwrite, design.look.source_files)
        directory.check_files(list_synth_files(name, design.plan.fabric.name))
    if freq_mhz > design.freq_mhz:
        latency, design = design.latency, schedule_registers(design, freq_mhz)
        if folder is not None and design.latency != latency:
            message = (
                f"at {freq_mhz:g} MHz the core takes {design.latency} cycles, not {latency}; "
                f"compile it with freq_mhz={freq_mhz:g}"
            )
            warnings.warn(message, LutloomWarning, stacklevel=2)

    def generate_timed_verilog(cells: Cells) -> str:
        """Return a core with a latency of 1 between registers."""
        return to_verilog(_OutputRegisterWrapper(component(design, cells)), name, cells)

    sources = SynthesisSources(
        name,
        design.plan.fabric,
        lambda: generate_core_files(design, name),
        lambda cells: generate_core_verilog(design, name, cells),
        generate_timed_verilog if design.latency == 1 and not design.wrappers else None,
    )
    return sources.synthesise(directory, speed, freq_mhz, seed, seeds)


@dataclass(frozen=True)
class SynthesisSources:
    """Generates the module `name` for `fabric`.

    `generate_files` returns its vendor-neutral files by name, and `generate_verilog` its Verilog
    with a family's cells. `generate_timed_verilog`, if set, returns the Verilog to route instead.
    """

    name: str
    fabric: Fabric
    generate_files: Callable[[], dict[str, str]]
    generate_verilog: Callable[[Cells], str]
    generate_timed_verilog: Callable[[Cells], str] | None = None

    def synthesise(
        self, directory: CoreDirectory | None, speed: int, freq_mhz: float, seed: int, seeds: int
    ) -> Synthesis:
        """Return the module's figures, and write them with its files to `directory`, if any.

        An AMD device gets only Yosys's counts for the vendor-neutral Verilog, from which its hard
        blocks are inferred.
        """
        name = self.name
        if xc7.DEVICE_NAME_PATTERN.match(self.fabric.name):
            files = self.generate_files()
            result = synthesise_untimed(files[f"{name}.v"], name, self.fabric, freq_mhz)
        else:
            device = find_device(self.fabric.name)
            timed_verilog = verilog = self.generate_verilog(device.family.cells())
            if self.generate_timed_verilog:
                timed_verilog = self.generate_timed_verilog(device.family.cells())
            result = route_standalone(timed_verilog, name, device, speed, freq_mhz, seed, seeds)
            files = self.generate_files() if directory else {}
            files |= {f"{device.family.name}/{name}.v": verilog}
        if directory:
            directory.write_files(files | {"synth.json": format_json(result.as_dict())})
        return result


def synthesise_untimed(verilog: str, top: str, fabric: Fabric, freq_mhz: float) -> Synthesis:
    """Return a `Synthesis` with Yosys's resource counts for the AMD device `fabric`, and no
    timing.
    """
    return Synthesis(
        device=fabric.name,
        speed=None,
        freq_mhz=freq_mhz,
        fmax_mhz=None,
        **vars(count_xc7_resources(verilog, top, fabric)),
        seed=None,
        critical_stage=None,
        tools={"yosys": get_tool_version("yosys")},
    )
