"""Compiles a look again with other bounds and widths, and measures each result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from warnings import catch_warnings

from ...base import progress
from ...base.errors import FitError, InputError, LutloomWarning
from ...base.option_names import format_option
from ...gen.compiler.design import Design
from ...gen.compiler.driver import compile_look
from ...gen.compiler.request import CompileRequest
from ...gen.fit.target import FittedStage, Widths
from ...gen.ir.ports import IntPort
from ...gen.ir.processlist import ProcessList
from ...gen.lower.resample import get_max_cube_size
from ...hw.stages.cube import CubeStage
from ...hw.stages.curve import CurveStage
from ...hw.stages.matrix import MatrixStage
from ..workers import Workers
from .accuracy import sample_errors

# Each scales the default bound's margin above the rounding error.
BOUND_MARGIN_FACTORS = (0.2, 0.5, 1, 3, 7)
WIDTH_REDUCTIONS_BITS = (2, 4)
CUBE_SIZES = (33, 25, 17, 9)
WIDTH_BITS = range(2, 49)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The settings that `report(sweep=...)` compiles and measures, one at a time.

    If none is given, values near those of the design are used. `report` validates them.

    Parameters
    ----------
    bounds : sequence of float
        Values for `max_error`.
    widths : mapping, optional
        From a stage's number and `table`, `coefficient` or `output` to the widths to try, from 2 to
        48 bits. For example, `{(1, "table"): [12, 14]}`.
    cube_sizes : sequence of int
        Points per axis to which the look's cubes are resampled.
    """

    bounds: Sequence[float] = ()
    widths: Mapping[tuple[int, str], Sequence[int]] | None = None
    cube_sizes: Sequence[int] = ()


@dataclass(frozen=True)
class SweepTrial:
    """One changed `request`, with the command-line `options` that make the change."""

    kind: str
    options: str
    request: CompileRequest


@dataclass(frozen=True)
class SweepPoint:
    """The result of a trial. `error_budget` is None after a lossy step, since none is then
    proved.
    """

    kind: str
    options: str
    max_error: float
    error_budget: float | None
    brams: float
    multipliers: int
    luts: int
    latency: int
    is_pareto_optimal: bool = False

    @classmethod
    def from_design(cls, design: Design, kind: str, options: str, max_error: float) -> "SweepPoint":
        resources, error_budget = design.resources, None if design.notes else design.error_budget
        return cls(
            kind=kind,
            options=options,
            max_error=max_error,
            error_budget=error_budget,
            brams=resources.brams,
            multipliers=resources.multipliers,
            luts=resources.luts,
            latency=design.latency,
        )

    def is_better_than(self, other: "SweepPoint") -> bool:
        """Return whether this point Pareto-dominates `other` in error, block RAMs, multipliers
        and LUTs.
        """
        own_costs, other_costs = (
            (p.max_error, p.brams, p.multipliers, p.luts) for p in (self, other)
        )
        return own_costs != other_costs and all(
            a <= b for a, b in zip(own_costs, other_costs, strict=True)
        )


def get_overridable_widths(design: Design) -> dict[tuple[int, str], int]:
    """Return each width that `design` lets the user override, by stage number and name.

    The value is the current number of bits in the widest channel.
    """
    if design.measured:
        return {}
    widths = {
        (stage_number, name): _get_width_bits(fitted, name)
        for stage_number, fitted in enumerate(design.stages, 1)
        for name in fitted.stage.adjustable_widths
    }
    if isinstance(design.output, IntPort):
        last_stage_number = sum(not stage.reads_input for stage in design.plan.stages)
        widths.pop((last_stage_number, "output"), None)  # --out-bits sets this width.
    return widths


def _get_width_bits(fitted: FittedStage, name: str) -> int:
    """Return the bits of the stage's `table`, `coefficient` or `output` in its widest channel."""
    match fitted.stage, name:
        case _, "output":
            return max(output.span.bits for output in fitted.outputs)
        case CurveStage(channels), "coefficient":
            return max(channel.argument_bits for channel in channels)
        case CurveStage(channels), "table":
            return max(channel.table.spans[2].bits for channel in channels)
        case MatrixStage() as matrix, "coefficient":
            return max((term.coefficient.spans[0].bits for term in matrix.terms), default=0)
        case CubeStage() as cube, "table":
            return cube.entry_bits
        case stage, _:
            return max(span.bits for table in stage.tables for span in table.spans)


def list_trials(design: Design, sweep: Sweep) -> list[SweepTrial]:
    """Return the distinct trials of `sweep`, or those of the default sweep if it is empty."""
    if not (sweep.bounds or sweep.widths or sweep.cube_sizes):
        sweep = _create_default_sweep(design)
    return list({trial.options: trial for trial in _generate_trials(design, sweep)}.values())


def _create_default_sweep(design: Design) -> Sweep:
    """Return a sweep of bounds near the default, narrower widths and smaller cubes than
    `design`.
    """
    port = design.output
    bounds = (
        port.rounding_error + factor * (port.default_bound - port.rounding_error)
        for factor in BOUND_MARGIN_FACTORS
    )
    if design.measured:  # With formulas, a bound above the default gives the same hardware.
        bounds = (bound for bound in bounds if bound < port.default_bound)
    cubes = [stage for stage in design.plan.stages if stage.is_cube]
    return Sweep(
        bounds=[b for b in (float(f"{bound:.2g}") for bound in bounds) if b != design.bound],
        widths={
            key: [bits - reduction for reduction in WIDTH_REDUCTIONS_BITS if bits - reduction >= 4]
            for key, bits in get_overridable_widths(design).items()
        },
        cube_sizes=[size for size in CUBE_SIZES if cubes and size < get_max_cube_size(design.look)],
    )


def _generate_trials(design: Design, sweep: Sweep) -> Iterator[SweepTrial]:
    """Yield one trial for each setting of `sweep`. Raise `InputError` for an invalid setting."""
    request, overridable_widths = design.request, get_overridable_widths(design)
    for bound in sweep.bounds:
        if not design.output.rounding_error <= bound < float("inf"):
            raise InputError(
                f"{format_option('--sweep-bound')} {bound:g}: rounding alone costs "
                f"{design.output.rounding_error:.2g}"
            )
        yield SweepTrial("bound", f"--max-error {bound:g}", replace(request, bound=bound))
    for (stage_number, name), choices in (sweep.widths or {}).items():
        if (stage_number, name) not in overridable_widths:
            known_widths = (
                ", ".join(f"{stage_number}.{name}" for stage_number, name in overridable_widths)
                or "none"
            )
            raise InputError(
                f"{format_option('--sweep-width')}: there is no width {stage_number}.{name}; "
                f"there are {known_widths}"
            )
        for bits in choices:
            if bits not in WIDTH_BITS:
                raise InputError(
                    f"{format_option('--sweep-width')}: a width is from 2 to 48 bits, not {bits}"
                )
            stage_widths = replace(request.widths.get(stage_number, Widths()), **{name: bits})
            changed_request = replace(
                request, widths={**request.widths, stage_number: stage_widths}
            )
            yield SweepTrial("width", f"--width {stage_number}.{name}={bits}", changed_request)
    for size in sweep.cube_sizes:
        if size < 2 or not get_max_cube_size(design.look):
            raise InputError(
                f"{format_option('--sweep-cube')} {size}: the look needs a cube, and the size "
                "must be 2 or more"
            )
        yield SweepTrial("cube", f"--cube-size {size}", replace(request, cube_size=size))


def run_sweep(
    design: Design, trials: list[SweepTrial], workers: Workers, pixel_count: int, seed: int
) -> tuple[list[SweepPoint], list[str]]:
    """Compile and measure `trials`, and mark the Pareto-optimal points.

    Return the points, of which the first is that of `design` itself, and the options of the trials
    that cannot be built.
    """
    # It is sampled like the trials.
    baseline = sample_errors(design.input, design.errors, pixel_count, seed)
    points, infeasible_options = (
        [SweepPoint.from_design(design, "design", "", baseline.max_error)],
        [],
    )
    with progress.track_task("Sweeping", len(trials)) as advance:
        results = workers.map(_measure_trial, (design, pixel_count, seed), trials)
        for trial, point in zip(trials, results, strict=True):
            if point:
                points.append(point)
            else:
                infeasible_options.append(trial.options)
            advance(1)
    return [
        replace(p, is_pareto_optimal=not any(other.is_better_than(p) for other in points))
        for p in points
    ], infeasible_options


def compile_variant(look: ProcessList, request: CompileRequest) -> Design | None:
    """Return the design that `build` would compile for `request`, or None if it cannot be built.

    If `build` would certify it, the result is an uncertified estimate. Warnings are suppressed,
    since they would seem to be about the user's own core.
    """
    # An InputError means that the stages have changed, and an overridden width no longer exists.
    with suppress(FitError, InputError), catch_warnings(action="ignore", category=LutloomWarning):
        return compile_look(look, request)


def _measure_trial(shared: tuple[Design, int, int], trial: SweepTrial) -> SweepPoint | None:
    """Compile `trial` and measure it on a sample. Return None if it cannot be built."""
    original, pixel_count, seed = shared
    design = compile_variant(original.look, replace(trial.request, certify=False))
    if design is None:
        return None
    statistics = sample_errors(design.input, design.errors, pixel_count, seed)
    return SweepPoint.from_design(design, trial.kind, trial.options, statistics.max_error)
