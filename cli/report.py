"""Implements the `report` command."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from ..base.errors import FitError, InputError
from ..base.printable import quote_text
from ..gen.emit.files import format_json
from ..sim import report as reports
from ..sim.measure.perceptual import check_criterion
from ..sim.measure.port_sweep import check_sweep_bits
from ..sim.measure.sweep import Sweep
from ..sim.report.baseline import Baseline
from ..sim.report.write import check_report_output
from ..sim.run.simulate import DEFAULT_PIXEL_COUNT
from .box_options import BOUND_OPTIONS, BoxOptions
from .help import HelpHeading, declare_option
from .options import DesignOptions, JsonFlag, OutputDirectoryOption, OverwriteFlag
from .report_summary import format_summary
from .results import make_bound_error


@dataclass(frozen=True)
class SweepOptions:
    """The options that select other cores to compare with the reported one."""

    sweep: Annotated[
        bool,
        declare_option(HelpHeading.SWEEP, "Try other bounds, widths and cube sizes.", "--sweep"),
    ] = False
    sweep_bound: Annotated[
        list[float] | None,
        declare_option(
            HelpHeading.SWEEP, "Sweep this bound instead. Repeat it for more.", metavar="BOUND"
        ),
    ] = None
    sweep_width: Annotated[
        list[str] | None,
        declare_option(
            HelpHeading.SWEEP,
            "Sweep one width instead, as in 2.table=8..12.",
            metavar="STAGE.WHAT=LOW..HIGH",
        ),
    ] = None
    sweep_cube: Annotated[
        list[int] | None,
        declare_option(
            HelpHeading.SWEEP, "Sweep this cube size instead. Repeat it for more.", metavar="N"
        ),
    ] = None

    def to_sweep(self) -> Sweep | None:
        """Return the `Sweep` that these options describe, or None if none is set."""
        if not any(vars(self).values()):
            return None
        widths: dict[tuple[int, str], list[int]] = {}
        for text in self.sweep_width or ():
            match = re.fullmatch(r"([0-9]{1,4})\.([a-z]+)=([0-9]{1,4})(?:\.\.([0-9]{1,4}))?", text)
            if not match:
                raise InputError(f"--sweep-width {quote_text(text)}: write it as in 2.table=8..12")
            stage, width_kind, first, last = match.groups()
            low, high = sorted((int(first), int(last or first)))
            widths.setdefault((int(stage), width_kind), []).extend(range(low, high + 1))
        return Sweep(bounds=self.sweep_bound or (), widths=widths, cube_sizes=self.sweep_cube or ())


@dataclass(frozen=True)
class ViewingOptions:
    """The options that define a visible error, and the port widths to evaluate against it."""

    threshold: Annotated[
        float | None,
        declare_option(
            HelpHeading.MEASUREMENT,
            "The Delta E ITP that counts as visible; without a display, a part of full scale.",
            metavar="ERROR",
            default="1; 0.002",
        ),
    ] = None
    sweep_bits: Annotated[
        list[str] | None,
        declare_option(
            HelpHeading.SWEEP,
            "Try these port widths, as in 8,10,12, and choose the cheapest within --threshold.",
            metavar="N,N...",
        ),
    ] = None

    def to_report_arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of `report`.

        They are validated here as well as there, because compiling can take minutes.
        """
        texts = ",".join(self.sweep_bits).split(",") if self.sweep_bits else []
        if not all(re.fullmatch(r" *[0-9]{1,4} *", text) for text in texts):
            raise InputError(f"--sweep-bits {quote_text(','.join(texts))}: write it as in 8,10,12")
        bits = [int(text) for text in texts]
        check_sweep_bits(bits)
        check_criterion(None, self.threshold)
        return {"threshold": self.threshold, "sweep_bits": bits}


@dataclass(frozen=True)
class ExternalOptions:
    """The options that select a design to measure in place of lutloom's core."""

    dut: Annotated[
        list[Path] | None,
        declare_option(
            HelpHeading.EXTERNAL,
            "Measure this Verilog. Repeat it for more files, or for directories of includes.",
            metavar="FILE",
        ),
    ] = None
    dut_top: Annotated[
        str | None,
        declare_option(
            HelpHeading.EXTERNAL, "Its top module.", metavar="NAME", default="the only one"
        ),
    ] = None
    stimulus: Annotated[
        Path | None,
        declare_option(
            HelpHeading.EXTERNAL, "The image that 'lutloom stimulus' wrote.", metavar="FILE"
        ),
    ] = None
    response: Annotated[
        Path | None,
        declare_option(
            HelpHeading.EXTERNAL, "Measure what a device or program made of it.", metavar="FILE"
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.dut_top is not None and not self.dut:
            raise InputError("--dut-top needs --dut")
        if (self.stimulus is None) != (self.response is None):
            raise InputError("--stimulus and --response need each other")

    def prepare_report(self, options: DesignOptions) -> Callable[..., reports.Report]:
        """Return `report_dut` or `report_response`, for these files and the look of `options`."""
        from ..api.external import report_dut, report_response  # They are slow to import.

        look, arguments = options.look.load_chain(), options.to_compile_arguments()
        if self.stimulus and self.response:
            return partial(report_response, look, self.stimulus, self.response, **arguments)
        return partial(report_dut, look, self.dut or [], top=self.dut_top, **arguments)


def run_report(
    output: OutputDirectoryOption,
    options: DesignOptions,
    sweeps: SweepOptions,
    viewing: ViewingOptions,
    box: BoxOptions,
    external: ExternalOptions,
    image: Annotated[
        Path | None,
        declare_option(
            HelpHeading.OUTPUT,
            "A DPX, EXR, TIFF or PNG frame to show, not the chart.",
            metavar="FILE",
        ),
    ] = None,
    layer: Annotated[
        str | None,
        declare_option(
            HelpHeading.OUTPUT, "The EXR layer or part, or the TIFF page, to read.", metavar="NAME"
        ),
    ] = None,
    pixels: Annotated[
        int, declare_option(HelpHeading.MEASUREMENT, "How many pixels to sample.", metavar="N")
    ] = DEFAULT_PIXEL_COUNT,
    seed: Annotated[
        int,
        declare_option(HelpHeading.MEASUREMENT, "The seed for the sampled pixels.", metavar="N"),
    ] = 0,
    exhaustive: Annotated[
        bool,
        declare_option(
            HelpHeading.MEASUREMENT, "Measure every input. Run it again to resume.", "--exhaustive"
        ),
    ] = False,
    baseline: Annotated[
        Path | None,
        declare_option(
            HelpHeading.MEASUREMENT,
            "Exit with 1 if error or cost has grown since this report.json.",
            metavar="FILE",
        ),
    ] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """report.html shows where the error lies, and report.json holds the figures."""
    check_report_output(output, overwrite, [Baseline.from_file(baseline).path] if baseline else [])
    sweep, keywords = sweeps.to_sweep(), viewing.to_report_arguments()
    subjects = {"--box": box.box, "--dut": external.dut, "--response": external.response}
    if len(flags := [flag for flag, value in subjects.items() if value]) > 1:
        raise InputError(f"a report measures one design, so {flags[0]} cannot go with {flags[1]}")
    if external.dut or external.response:
        write_report, only_certified = external.prepare_report(options), False
    elif box.box:
        write_report, only_certified = _prepare_box_report(options, box), False
    else:
        design = options.compile_design()
        has_parallel_work = exhaustive or sweep or viewing.sweep_bits
        only_certified = design.error_basis == "exhaustive" and not has_parallel_work
        write_report = partial(reports.report, design)
    result = write_report(
        output,
        image=image,
        layer=layer,
        pixels=pixels,
        seed=seed,
        exhaustive=exhaustive,
        sweep=sweep,
        baseline=baseline,
        jobs=options.core.jobs,
        scheduler=None if only_certified else options.core.scheduler,
        overwrite=overwrite,
        **keywords,
    )
    print(format_json(result.figures) if json else format_summary(result, output), end="")
    if result.regressions:
        raise FitError(f"since {baseline}: {'; '.join(result.regressions)}")
    if not result.passed:
        raise make_bound_error(result.max_error, result.bound, result)


def _prepare_box_report(options: DesignOptions, box: BoxOptions) -> Callable[..., reports.Report]:
    """Compile the box of `box`, and return `report_box` for it and for the look of `options`."""
    from ..api.box import compile_box  # They are slow to import.
    from ..api.box_measure import report_box

    arguments, look = box.to_compile_arguments(options), options.look.load_chain()
    bounds = {name: arguments.pop(name) for name in BOUND_OPTIONS if name in arguments}
    video = arguments.get("video")
    video = video and replace(video, interface="plain")
    design = compile_box(**arguments, **box.select_box_bounds(bounds))
    return partial(report_box, design, look, video=video, **bounds)
