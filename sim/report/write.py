"""Runs the measurements of the accuracy report, and writes its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ...base import progress
from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.output import OutputGuard, PathLike, write_files
from ...gen.compiler.design import Design
from ...gen.compiler.tolerance import DeltaEFigures, is_within_bounds
from ...gen.emit.files import format_json
from ...gen.emit.provenance import is_generated_file
from ..measure.accuracy import ErrorFunction, ErrorStatistics, sample_errors
from ..measure.baked import BakedCube
from ..measure.checkpoint import Checkpoint
from ..measure.exhaustive import measure_all_inputs
from ..measure.external import AnyDesign, ExternalDesign, RecordedDesign
from ..measure.perceptual import ErrorCriterion
from ..measure.port_sweep import list_port_trials, sweep_ports
from ..measure.sweep import Sweep, list_trials, run_sweep
from ..run.simulate import DEFAULT_PIXEL_COUNT, check_sample_options
from ..workers import create_workers
from .baseline import Baseline, list_regressions
from .document import ReportMeasurements, build_report_document
from .perceptual import PerceptualMetrics
from .preview import ImagePreview


@dataclass(frozen=True)
class Report(DeltaEFigures):
    """The accuracy of a design's model, as `report` returns it.

    Attributes
    ----------
    pixels : int
        How many inputs were measured.
    exhaustive : bool
        Whether those are all that exist. If not, a worse one may have been missed.
    max_error : float
        The worst error found: in output codes, or relative for a half-float output.
    worst_pixel : tuple of int
        The input codes that gave it.
    bound : float
        The requested error bound.
    display, max_delta_e, max_delta_e_itp : optional
        As in `Simulation`.
    figures : mapping
        The content of `report.json`.
    """

    pixels: int
    exhaustive: bool
    max_error: float
    worst_pixel: tuple[int, ...]
    bound: float
    figures: Mapping[str, Any] = field(repr=False)

    @property
    def regressions(self) -> tuple[str, ...]:
        """A phrase for each error or cost that has grown since the baseline, if one was given."""
        return list_regressions(self.figures)

    @property
    def passed(self) -> bool:
        """Whether `max_error` is within `bound` or `max_delta_e_itp` within `max_delta_e`, and
        there are no `regressions`.
        """
        return is_within_bounds(self, self.max_error, self.bound) and not self.regressions


def check_report_output(
    directory: PathLike, overwrite: bool, input_files: Sequence[PathLike] = ()
) -> OutputGuard:
    """Check that a report's files may be written in `directory`, and return the guard for them."""
    guard = OutputGuard(input_files, overwrite, is_generated_file)
    guard.check_paths(Path(directory, name) for name in ("report.html", "report.json"))
    return guard


def report(
    design: AnyDesign,
    folder: PathLike,
    *,
    image: PathLike | None = None,
    layer: str | None = None,
    pixels: int = DEFAULT_PIXEL_COUNT,
    seed: int = 0,
    exhaustive: bool = False,
    sweep: Sweep | None = None,
    sweep_bits: Sequence[int] = (),
    display: str | None = None,
    threshold: float | None = None,
    baseline: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Report:
    """Measure the core's bit-exact model, and write `report.html` and `report.json`.

    Parameters
    ----------
    design : Design
        What `compile` returned.
    folder : str or path
        Where the files go.
    image : str or path, optional
        The image to show and measure. The default is a chart.
    layer : str, optional
        The layer or part of an EXR, or the page number of a TIFF. The default is the main one.
    pixels : int
        How many generated inputs to measure, besides those of the image.
    seed : int
        Seeds those inputs.
    exhaustive : bool
        Whether to measure every input that exists instead. A call that was interrupted resumes from
        its checkpoint in `folder`.
    sweep : Sweep, optional
        Other settings to compile and compare.
    sweep_bits : sequence of int
        Widths for the integer ports. Every pair is compiled, and the cheapest is chosen that keeps
        99.9% of colours within `threshold`, with the rounding of the input counted too.
    display : str, optional
        How the output becomes light, for Delta E ITP: `rec1886`, `srgb`, `p3-d65`, `pq`, `hlg` or
        another that docs/reports.md lists. The default is the display of `design`.
    threshold : float, optional
        The Delta E ITP that counts as visible, by default 1. Without a display it is a fraction of
        full scale, by default 0.002.
    baseline : str or path, optional
        An earlier `report.json` for the same ports. See `Report.regressions`.
    jobs : int, optional
        How many local processes run `exhaustive` and the sweeps.
    scheduler : str, optional
        The address of a Dask cluster to run them on instead.
    overwrite : bool
        Whether to replace files in `folder` that lutloom did not write. An input is never replaced.

    Returns
    -------
    Report
        The measurements. A missed bound raises no exception: see `Report.passed`.

    Raises
    ------
    InputError
        If an option, the image or the baseline is invalid, or `folder` cannot be written.
    ToolError
        If the worker processes or the cluster fail.
    """
    from .page import render_page  # matplotlib is slow to import, and only the report needs it.

    check_sample_options(pixels, seed)
    input_files = [*design.look.source_files, *([] if image is None else [image])]
    if earlier_report := baseline is not None and Baseline.from_file(baseline):
        earlier_report.check_design(design)
        input_files.append(earlier_report.path)
    if isinstance(design, ExternalDesign):
        input_files += design.files
        sweep_trials, port_width_trials = [], []
    else:
        sweep_trials = list_trials(design, sweep) if sweep else []
        port_width_trials = list_port_trials(design, sweep_bits)
    guard = check_report_output(folder, overwrite, input_files)
    criterion = ErrorCriterion.from_options(design, display, threshold)
    if scheduler is not None and not (exhaustive or sweep or port_width_trials):
        raise InputError(
            f"{format_option('--scheduler')} has nothing to run without "
            f"{format_option('--exhaustive')} or {format_option('--sweep')}"
        )
    write_files(folder, {})  # This detects an unwritable directory before the long run.
    baked, checkpoint = BakedCube(design), Checkpoint(design, folder)

    def measure_sample(
        get_errors: ErrorFunction, pixel_count: int, seed: int, subject: AnyDesign | None = None
    ) -> ErrorStatistics:
        if isinstance(design, RecordedDesign):  # Its image is all that can be measured.
            return ErrorStatistics()
        with progress.track_task("Measuring", pixel_count) as advance:
            return sample_errors(design.input, get_errors, pixel_count, seed, advance, subject)

    @cache
    def measure_design(pixel_count: int, seed: int, has_image: bool) -> ErrorStatistics:
        statistics = measure_sample(design.errors, pixel_count, seed, design)
        return statistics + preview.core.statistics if has_image else statistics

    with create_workers(jobs, scheduler) as pool:
        preview = ImagePreview.from_image(design, baked, image, layer)
        baked_statistics = measure_sample(baked.compute_errors, pixels, seed)
        baked_statistics += preview.baked.statistics
        own_core = None
        if isinstance(design, ExternalDesign) and isinstance(core := design.core, Design):
            own_core = measure_sample(core.errors, pixels, seed, core)
            own_core += preview.measure_core(design, core)
        with progress.track_task("Measuring the perceptual error"):
            perceptual = PerceptualMetrics.measure_design(design, baked, criterion, pixels, seed)
        if exhaustive:
            core_statistics = measure_all_inputs(design, pool, checkpoint)
        else:
            core_statistics = measure_design(pixels, seed, True)
        points, infeasible_options, port_choices = [], [], []
        if sweep and isinstance(design, Design):
            points, infeasible_options = run_sweep(design, sweep_trials, pool, pixels, seed)
        if port_width_trials and isinstance(design, Design):
            port_choices = sweep_ports(design, port_width_trials, criterion, pool, pixels, seed)
    measurements = ReportMeasurements(
        design=design,
        core=core_statistics,
        exhaustive=exhaustive,
        seed=seed,
        baked=baked_statistics,
        preview=preview,
        sweep_points=points,
        infeasible_options=infeasible_options,
        perceptual=perceptual,
        port_choices=port_choices,
        own_core=own_core,
    )
    with progress.track_task("Writing the report"):
        data = build_report_document(measurements)
        if earlier_report:
            data["baseline"] = earlier_report.compare_figures(data, measure_design)
        files = {"report.html": render_page(measurements, data), "report.json": format_json(data)}
        write_files(folder, files, guard)
    if exhaustive:
        checkpoint.remove()
    return Report(
        pixels=core_statistics.pixel_count,
        exhaustive=exhaustive,
        max_error=core_statistics.max_error,
        worst_pixel=core_statistics.worst_pixel,
        bound=design.bound,
        figures=data,
        **design.request.tolerance.summarise_delta_e(core_statistics.max_delta_e),
    )
