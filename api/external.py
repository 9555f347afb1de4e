"""Defines the public functions that measure another author's design or device."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.errors import FitError, InfeasibleError, InputError
from ..base.option_names import format_option
from ..base.output import OutputGuard, PathLike
from ..gen.compiler.specification import Specification
from ..gen.ir.processlist import ProcessList
from ..sim.external.dut import DutDesign
from ..sim.external.response import ResponseDesign
from ..sim.external.stimulus import DEFAULT_SIZE, generate_stimulus_image
from ..sim.images.codes import check_writable, warn_of_unlabelled_ycbcr, write_codes
from ..sim.measure.external import ExternalDesign
from ..sim.report import Report, report
from ..sim.report.write import check_report_output
from ..sim.run.simulate import DEFAULT_PIXEL_COUNT, check_sample_options
from .core import compile, create_compile_arguments

_REPORT_OPTIONS = inspect.signature(report).parameters.keys()
_COMPILE_OPTIONS = inspect.signature(compile).parameters.keys()
_PORT_OPTIONS = inspect.signature(create_compile_arguments).parameters.keys()


def report_dut(
    look: ProcessList,
    files: PathLike | Sequence[PathLike],
    output_directory: PathLike,
    *,
    top: str | None = None,
    **options: Any,
) -> Report:
    """Measures your Verilog against a look in Verilator, and writes a report as `report` does.

    Parameters
    ----------
    look : ProcessList
        The transform that the design is meant to apply.
    files : path or sequence of paths
        Verilog or SystemVerilog files, and any further directories of includes and data files.
    output_directory : path
        The directory for `report.html` and `report.json`.
    top : str, optional
        The module with a core's plain ports. The default is the only one that none instantiates.
    **options
        Those of `report`, except for the sweeps, and those of `compile`. The latter give the ports
        and the bound, and the core that the design is compared with.

    Returns
    -------
    Report
        The measurements, which are sampled or exhaustive. A missed bound raises no exception.

    Raises
    ------
    InputError
        If the design does not compile, has other ports, stops, hangs, or drops pixels.
    """
    paths = [files] if isinstance(files, str | os.PathLike) else files
    return _report_external(
        look, lambda x: DutDesign.from_files(x, paths, top), output_directory, options
    )


def write_stimulus(
    look: ProcessList,
    path: PathLike,
    *,
    layout: str = "pixels",
    size: tuple[int, int] = DEFAULT_SIZE,
    seed: int = 0,
    **options: Any,
) -> None:
    """Writes a test image for a device or a program, whose result `report_response` measures.

    Parameters
    ----------
    look : ProcessList
        The transform. The image includes inputs for which it is hard to approximate.
    path : path
        A DPX, EXR, TIFF, PNG or `.npy` file.
    layout : {"pixels", "patches"}
        Patches hold fewer colours, but survive 4:2:2, scaling and noise.
    size : tuple of int
        The width and the height, each from 96 to 4096.
    seed : int
        Seeds the colours.
    **options
        Those of `compile` that define the ports, such as `in_bits` and `video`.

    Raises
    ------
    InputError
        If an option is invalid, or the file cannot be written.
    """
    check_writable(path)
    check_sample_options(1, seed)
    specification = _create_specification(look, options)
    (signal, _), guard = specification.request.signals, OutputGuard(look.source_files)
    codes = generate_stimulus_image(specification, layout, size, seed)
    warn_of_unlabelled_ycbcr([Path(path)], signal)
    write_codes(path, codes, specification.input, signal, guard=guard)


def report_response(
    look: ProcessList,
    stimulus: PathLike,
    response: PathLike,
    output_directory: PathLike,
    **options: Any,
) -> Report:
    """Measures what a device or a program made of a stimulus, and writes a report of it.

    Parameters
    ----------
    look : ProcessList
        The transform that the device is meant to apply.
    stimulus, response : path
        The file that `write_stimulus` wrote, and the image or `.npy` file that came back.
    output_directory : path
        The directory for `report.html` and `report.json`.
    **options
        Those of `compile`, as for `report_dut`, and `display`, `threshold`, `baseline` and
        `overwrite` of `report`.

    Returns
    -------
    Report
        The sampled measurements. `figures["mistakes"]` names the likely causes of a large error.

    Raises
    ------
    InputError
        If a file cannot be read, or the response has another size and does not show the stimulus.
    """
    defaults = {"image": None, "layer": None, "exhaustive": False, "pixels": DEFAULT_PIXEL_COUNT}
    for name, default in defaults.items():
        if options.get(name, default) != default:
            raise InputError(
                f"{format_option(f'--{name}')} does not apply to a response, which is measured on "
                "its stimulus"
            )
    return _report_external(
        look, lambda x: ResponseDesign.from_files(x, stimulus, response), output_directory, options
    )


def _create_specification(look: ProcessList, options: dict[str, Any]) -> Specification:
    """Return `look` between the ports that the `options` of `compile` describe."""
    if unknown_names := options.keys() - _COMPILE_OPTIONS:
        raise TypeError(f"unexpected keyword argument {min(unknown_names)!r}")
    port_options = {name: x for name, x in options.items() if name in _PORT_OPTIONS}
    arguments = create_compile_arguments(look, **port_options)
    specification = Specification(*arguments.apply_adapters())
    if specification.input.span.signed:
        raise InputError("another design is measured on RGB or Y'CbCr input, not on ARRIRAW")
    return specification


def _report_external(
    look: ProcessList,
    create_design: Callable[[Specification], ExternalDesign],
    output_directory: PathLike,
    options: dict[str, Any],
) -> Report:
    """Write the report of the design that `create_design` returns, beside lutloom's own core."""
    if options.get("sweep") or options.get("sweep_bits"):
        raise InputError(f"{format_option('--sweep')} applies only to lutloom's own cores")
    report_options = {name: x for name, x in options.items() if name in _REPORT_OPTIONS}
    compile_options = {
        name: x
        for name, x in options.items()
        if name in _COMPILE_OPTIONS or name not in _REPORT_OPTIONS
    }
    check_report_output(output_directory, options.get("overwrite", False))
    design = create_design(_create_specification(look, compile_options))
    try:
        core = compile(look, **compile_options)
    except FitError as error:  # The suggestions of an `InfeasibleError` are slow to compute.
        core = (error.message if isinstance(error, InfeasibleError) else str(error)).split("\n")[0]
    return report(replace(design, core=core), output_directory, **report_options)
