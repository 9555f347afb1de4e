"""Defines the public functions that measure a live box's clock rate and accuracy."""

from dataclasses import dataclass, replace
from json import loads
from typing import Any

from ..base.errors import InputError
from ..base.option_names import format_option
from ..base.output import PathLike
from ..boards.families.devices import check_device_freq
from ..boards.flow.box import generate_box_files
from ..boards.flow.core_directory import CoreDirectory, list_synth_files
from ..boards.flow.synth import DEFAULT_SPEED, Synthesis, SynthesisSources
from ..boards.flow.tools import DEFAULT_SEEDS
from ..gen.box.build import DEFAULT_BOX_NAME, BoxDesign
from ..gen.box.control import VSYNC_BIT, ControlConfig
from ..gen.box.fixed_fit import insert_core_plan
from ..gen.compiler.design import Design
from ..gen.ir.processlist import ProcessList, require_look
from ..gen.video.adapter import Video
from ..hw.box.uart import DEFAULT_BAUD
from ..hw.datapath.fabric import Resources
from ..live.fitting import fit_look, resolve_delta_e, resolve_signals
from ..sim.report import Report, report


def synthesise_box(
    design: BoxDesign,
    output_directory: PathLike | None = None,
    *,
    name: str = DEFAULT_BOX_NAME,
    control: str = "uart",
    async_control: bool = False,
    baud: int = DEFAULT_BAUD,
    frame_bit: int = VSYNC_BIT,
    speed: int = DEFAULT_SPEED,
    freq_mhz: float | None = None,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
    overwrite: bool = False,
) -> Synthesis:
    """Places and routes a box on the device that it was compiled for, as `synthesise` does a core.

    Parameters
    ----------
    design : BoxDesign
        Compiled for any device but "generic".
    output_directory : path, optional
        The directory for the files of `build_box`, the Verilog with the device's primitives, and
        `synth.json`.
    name, control, async_control, baud, frame_bit, freq_mhz, overwrite : optional
        As for `build_box`. A control clock is timed at the same rate as the video clock.
    speed, seed, seeds : int
        As for `synthesise`.

    Returns
    -------
    Synthesis
        The area and the clock rate. A miss raises no error: see `Synthesis.passed`.

    Raises
    ------
    InputError
        If the device is "generic", `name` cannot name a module, or an option is out of range.
    FitError
        If the netlist is too large for the device.
    ToolError
        If Yosys or nextpnr fails.
    """
    plan, directory = design.contents.plan, None
    freq_mhz = plan.timing.freq_mhz if freq_mhz is None else freq_mhz
    check_device_freq(plan.fabric.name, freq_mhz)
    config = ControlConfig(control, freq_mhz, baud, frame_bit, async_control=async_control)
    if output_directory is not None:
        directory = CoreDirectory(output_directory, name, overwrite, design.source_files)
        directory.check_files(list_synth_files(name, plan.fabric.name, control == "axi"))
    if freq_mhz != plan.timing.freq_mhz:
        design = design.schedule_registers(freq_mhz)
    sources = SynthesisSources(
        name,
        plan.fabric,
        lambda: generate_box_files(design, config, name),
        lambda cells: design.generate_verilog(config, name, cells),
    )
    return sources.synthesise(directory, speed, freq_mhz, seed, seeds)


def report_box(
    design: BoxDesign,
    look: ProcessList,
    output_directory: PathLike,
    *,
    max_error: float = 1.0,
    max_delta_e: float | None = None,
    display: str | None = None,
    video: Video | None = None,
    **options: Any,
) -> Report:
    """Measures the codes that a box gives once `look` is loaded, and writes a report of them.

    Parameters
    ----------
    design : BoxDesign
        As `compile_box` returns it, with an RGB input. The report gives its cost.
    look : ProcessList
        The look, which is fitted as `Box.load` fits it, and measured whatever its error.
    output_directory : path
        The directory for `report.html` and `report.json`.
    max_error : float
        The bound that the result is compared with, in output codes.
    max_delta_e, display : optional
        As for `Box.load`.
    video : Video, optional
        The signals on either side of the look, if the box was not compiled with them.
    **options
        Those of `report`, except for the sweeps, since a box's widths are fixed.

    Returns
    -------
    Report
        The measurements. A missed bound raises no exception: see `Report.passed`.

    Raises
    ------
    InputError
        If the box has an ARRIRAW input, or as for `report`.
    FitError
        If the box's stages cannot take the look at all.
    """
    require_look(look)
    if design.shape.raw:
        raise InputError("a report measures a box with RGB input, not ARRIRAW")
    if options.get("sweep") or options.get("sweep_bits"):
        raise InputError(f"a box's widths are fixed, so it has no {format_option('--sweep')}")
    video = resolve_signals(loads(design.contents.description), video, "the box")
    delta_e = resolve_delta_e(look, design.shape, max_delta_e, display, video)
    loaded, _ = fit_look(look, design.shape, max_error, video, enforce_bound=False)
    fitted = insert_core_plan(loaded.design, design.fixed_core_plan)
    source_files = (*look.source_files, *design.source_files)
    fields = vars(fitted) | {
        "look": replace(fitted.look, source_files=source_files),
        "plan": replace(design.contents.plan, stages=fitted.plan.stages),
        "request": replace(design.fit.design.request, bound=max_error, delta_e=delta_e),
    }
    cost = {"box_resources": design.resources, "box_latency": design.contents.latency}
    return report(_LoadedBoxDesign(**fields, **cost), output_directory, **options)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LoadedBoxDesign(Design):
    """The design of a look in a box, with the cost of the whole box."""

    box_resources: Resources
    box_latency: int

    @property
    def resources(self) -> Resources:
        return self.box_resources

    @property
    def latency(self) -> int:
        return self.box_latency
