"""Implements the `build`, `sim`, `synth` and `demo` commands."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from ..api import core as api
from ..base.errors import FitError, InfeasibleError, InputError, LutloomWarning
from ..base.sequence import is_sequence, parse_frame_range
from ..boards.families.devices import DEFAULT_DEVICE
from ..boards.flow.core_directory import CoreDirectory, list_core_files, list_synth_files
from ..boards.flow.synth import synthesise
from ..gen.emit.files import DEFAULT_CORE_NAME, build_manifest, format_json
from ..gen.formats.readers import load
from ..sim.run.simulate import DEFAULT_PIXEL_COUNT, FrameSelection, Simulation
from .box_options import BOUND_OPTIONS, BoxOptions, BoxStageOptions
from .help import HelpHeading, declare_option
from .options import (
    DesignOptions,
    JsonFlag,
    ModuleNameOption,
    OutputDirectoryOption,
    OverwriteFlag,
    TimingOptions,
)
from .raw_options import FramesOption
from .results import show_resource_counts, show_simulation, show_synthesis, warn_if_over_bound


def run_build(
    output: OutputDirectoryOption,
    options: DesignOptions,
    name: ModuleNameOption = DEFAULT_CORE_NAME,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """The Verilog is one vendor-neutral file. The manifest states its ports, latency and cost."""
    CoreDirectory(output, name, overwrite).check_files(list_core_files(name))
    design = options.compile_design()
    warn_if_over_bound(design)
    api.build(design, output, name=name, overwrite=overwrite)
    print(
        format_json(build_manifest(design, name)) if json else f"{design}\nWrote {output}\n", end=""
    )


def run_sim(
    options: DesignOptions,
    box: BoxStageOptions,
    image: Annotated[
        list[Path] | None,
        declare_option(
            HelpHeading.SIMULATION,
            "A DPX, EXR, TIFF or PNG frame, a directory or a pattern. Repeat it for more.",
            metavar="FILE",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        declare_option(
            HelpHeading.OUTPUT,
            "The output image, or a directory or a pattern for several.",
            "--output",
            "-o",
            metavar="PATH",
        ),
    ] = None,
    frames: FramesOption = None,
    layer: Annotated[
        str | None,
        declare_option(
            HelpHeading.SIMULATION,
            "The EXR layer or part, or the TIFF page, to read.",
            metavar="NAME",
        ),
    ] = None,
    pixels: Annotated[
        int,
        declare_option(
            HelpHeading.SIMULATION, "How many pixels to generate, without --image.", metavar="N"
        ),
    ] = DEFAULT_PIXEL_COUNT,
    seed: Annotated[
        int,
        declare_option(HelpHeading.SIMULATION, "The seed for the generated pixels.", metavar="N"),
    ] = 0,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """The core runs cycle by cycle in Verilator. Every pixel must equal the integer model, and lie
    within the bound of the float reference.
    """
    images: list[Any] = image or []
    if selected_frames := parse_frame_range(frames):
        if not any(map(is_sequence, images)):
            raise InputError("--frames needs an --image that is a directory or a pattern")
        images = [
            FrameSelection(path, selected_frames) if is_sequence(path) else path for path in images
        ]
    simulation_arguments = {
        "images": images,
        "layer": layer,
        "output": output,
        "pixels": pixels,
        "seed": seed,
        "overwrite": overwrite,
    }
    if box.box:
        result, suggestions = _simulate_box(options, box, simulation_arguments)
        try:
            show_simulation(result, "codes", json)
        except FitError as error:
            raise InfeasibleError(str(error), suggestions) from None
    else:
        design = options.compile_design()
        warn_if_over_bound(design)
        show_simulation(api.simulate(design, **simulation_arguments), design.output.unit, json)


def _simulate_box(
    options: DesignOptions, box: BoxStageOptions, simulation_arguments: dict[str, Any]
) -> tuple[Simulation, Iterator[str]]:
    """Compile the box of `box`, load the look of `options` through its UART, and simulate it.

    Also return the lazy suggestions for a missed bound.
    """
    from ..api.box import compile_box, simulate_box  # They are slow to import.
    from ..live.fitting import resolve_signals, suggest_boxes

    arguments, look = box.to_compile_arguments(options), options.look.load_chain()
    bounds = {name: arguments.pop(name) for name in BOUND_OPTIONS if name in arguments}
    video = arguments.pop("video", None)
    # A fixed look has its bound and the output encoding compiled in, and Y'CbCr needs hardware.
    if box.fixed or (video and "ycbcr" in (video.in_signal + video.out_signal).lower()):
        arguments |= box.select_box_bounds(bounds) | {"video": video}
    video = video and replace(video, interface="plain")  # As for a core, it is not simulated.
    design = compile_box(**arguments)
    result = simulate_box(design, look, video=video, **bounds, **simulation_arguments)
    video = video and resolve_signals({"signals": [video.in_signal, video.out_signal]}, None, "")
    return result, suggest_boxes(look, design.shape, result.bound, video)


def run_synth(
    output: OutputDirectoryOption,
    options: DesignOptions,
    timing: TimingOptions,
    box: BoxOptions,
    name: ModuleNameOption = DEFAULT_CORE_NAME,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """Yosys and nextpnr time the core from register to register, and synth.json holds their
    figures. An AMD device gets only Yosys's resource counts, and no timing.
    """
    name = box.get_module_name(name)
    CoreDirectory(output, name, overwrite).check_files(list_synth_files(name, options.device))
    arguments, design = (
        {"name": name, "overwrite": overwrite, **timing.to_synthesis_arguments()},
        None,
    )
    if box.box:
        from ..api.box import compile_box  # They are slow to import.
        from ..api.box_measure import synthesise_box

        box_arguments = box.to_compile_arguments(options)
        box_design = compile_box(options.look.load_chain(), **box_arguments)
        result = synthesise_box(box_design, output, **vars(box.link), **arguments)
    else:
        design = options.compile_design()
        warn_if_over_bound(design)
        result = synthesise(design, output, **arguments)
    if result.fmax_mhz is None:
        show_resource_counts(result, f"{name}.vivado.tcl is a recipe for it", json)
    else:
        show_synthesis(result, design, json)


def run_demo(
    output: Annotated[
        Path | None,
        declare_option(
            HelpHeading.OUTPUT, "A directory to keep the files in.", "--output", "-o", metavar="DIR"
        ),
    ] = None,
    overwrite: OverwriteFlag = False,
) -> None:
    """The demo needs no input files, so it shows whether the tools are installed and working."""
    if output is not None:
        file_names = list_synth_files(DEFAULT_CORE_NAME, DEFAULT_DEVICE)
        CoreDirectory(output, DEFAULT_CORE_NAME, overwrite).check_files(file_names)
    elif overwrite:
        warnings.warn("--overwrite is ignored without --output", LutloomWarning, stacklevel=1)
    look = load("builtin:demo")
    design = api.compile(look)
    print(f"{look}\n\n{design}\n", flush=True)
    show_simulation(api.simulate(design), design.output.unit)
    show_synthesis(synthesise(design, output, overwrite=overwrite), design)
