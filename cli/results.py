"""Prints results, and turns a missed bound or clock rate into an error."""

import warnings

from ..base.errors import FitError, LutloomWarning
from ..base.plural import format_count
from ..boards.families.devices import find_device
from ..boards.flow.synth import Synthesis
from ..gen.compiler.clocking import find_freq_with_more_registers
from ..gen.compiler.design import Design
from ..gen.compiler.failures import suggest_delta_e
from ..gen.compiler.tolerance import DeltaEFigures, describe_delta_e, serialise_delta_e
from ..gen.emit.files import format_json
from ..gen.formulas.displays import JUST_NOTICEABLE_DELTA_E
from ..sim.run.simulate import Simulation


def make_bound_error(error: float, bound: float, figures: DeltaEFigures) -> FitError:
    """Return the `FitError` for a measured `error` that exceeds `bound`, with its `figures`."""
    digits = next((n for n in range(4, 17) if float(f"{error:.{n}g}") > bound), 4)
    message = f"the error of {error:.{digits}g} misses the bound of {bound:g}"
    if figures.max_delta_e_itp is not None:
        message += f"; {describe_delta_e(figures, bound)}"
        if not figures.max_delta_e and figures.max_delta_e_itp <= JUST_NOTICEABLE_DELTA_E:
            message += f"\n  {suggest_delta_e()}"
    return FitError(message)


def format_delta_e_lines(figures: DeltaEFigures, error: float, bound: float) -> list[str]:
    """Return the line that states the visible error, if it is known and `error` exceeds `bound`."""
    if figures.max_delta_e_itp is None or error <= bound:
        return []
    return [f"Visible    {describe_delta_e(figures, bound)}"]


def show_delta_e(figures: DeltaEFigures, error: float, bound: float) -> None:
    """Print the result of `format_delta_e_lines`."""
    for line in format_delta_e_lines(figures, error, bound):
        print(line)


def warn_if_over_bound(design: Design) -> None:
    """Warn if `--cube-size` or `--width` has raised the error budget of `design` above its
    bound.
    """
    if design.meets_tolerance:
        return
    causes = "; ".join(design.notes) or "widths were set"
    error = format_count(design.error_budget, design.output.unit, ".3g")
    message = (
        f"{causes}. The error can reach {error} ({design.error_basis}), which is over the bound "
        f"of {design.bound:g}"
    )
    if design.max_delta_e_itp is not None:
        message += (
            f"; {design.request.tolerance.describe_delta_e(design.max_delta_e_itp)} (sampled)"
        )
    warnings.warn(message, LutloomWarning, stacklevel=1)


def show_simulation(result: Simulation, unit: str, as_json: bool = False) -> None:
    """Print `result` as text or JSON, then raise `FitError` if its error exceeds the bound."""
    if as_json:
        record = {
            "pixels": result.pixels,
            "max_error": result.max_error,
            "worst_pixel": result.worst_pixel,
            "bound": result.bound,
            **serialise_delta_e(result),
            "latency": result.latency,
            "pixels_per_second": result.pixels_per_second,
            "passed": result.passed,
            "exhaustive": False,
        }
        print(format_json(record), end="")
    else:
        pixels = format_count(result.pixels, "simulated pixels")
        error = format_count(result.max_error, unit, ".4g")
        print(f"Verilog    equals the integer model on all {pixels}")
        print(
            f"Error      {error} is the worst found (sampled), at input "
            f"{list(result.worst_pixel)}; the bound is {result.bound:g}"
        )
        show_delta_e(result, result.max_error, result.bound)
        print(f"Latency    {format_count(result.latency, 'clocks')}")
    if not result.passed:
        raise make_bound_error(result.max_error, result.bound, result)


def show_resource_counts(result: Synthesis, suggestion: str, as_json: bool) -> None:
    """Print the resource counts of an untimed `result`, with a `suggestion` for getting its
    timing.
    """
    no_timing = f"there is no timing for {result.device}; {suggestion}"
    if as_json:
        warnings.warn(no_timing, LutloomWarning, stacklevel=1)
        print(format_json(result.as_dict()), end="")
    else:
        print(
            f"Area       {result.luts:,} LUTs, {result.ffs:,} flip-flops, "
            f"{format_count(result.brams, 'block RAMs')} of 36 kbit, "
            f"{format_count(result.multipliers, 'DSPs')}, as Yosys maps it"
        )
        print(f"Clock      {no_timing}")


def show_synthesis(result: Synthesis, design: Design | None = None, as_json: bool = False) -> None:
    """Print the area and clock rate of `result` as text or JSON. Raise `FitError` if it misses
    timing.
    """
    if as_json:
        print(format_json(result.as_dict()), end="")
    else:
        print(
            f"Area       {result.luts:,} LUTs, {result.ffs:,} flip-flops, "
            f"{format_count(result.brams, 'block RAMs')}, "
            f"{format_count(result.multipliers, 'multipliers')}"
        )
        grade = f", speed grade {result.speed}" if result.speed else ""
        seed = "" if result.seed is None else f", seed {result.seed}"
        rating = f" (the {result.limited_by}' rating)" if result.limited_by else ""
        print(
            f"Clock      {result.fmax_mhz:.1f} MHz{rating} on {result.device}{grade}{seed}; "
            f"{result.freq_mhz:g} MHz is needed"
        )
    if result.passed or result.fmax_mhz is None:
        return
    if result.limited_by:
        raise FitError(
            f"the {result.limited_by} are rated to {result.fmax_mhz:g} MHz, which misses "
            f"{result.freq_mhz:g} MHz\n  a faster --speed, or more --pixels-per-clock at a "
            "lower --freq, may work"
        )
    lines = [
        f"{result.fmax_mhz:.1f} MHz misses {result.freq_mhz:g} MHz; the critical path is in "
        f"{_describe_stage(result.critical_stage, design)}"
    ]
    rated_mhz = min(find_device(result.device).family.ratings_mhz[result.speed].values())
    if design and (freq_mhz := find_freq_with_more_registers(design, rated_mhz)):
        lines.append(
            f"--freq {freq_mhz} adds pipeline registers; use that core at {result.freq_mhz:g} MHz"
        )
    lines.append("a faster --speed, or more --pixels-per-clock at a lower --freq, may also work")
    raise FitError("\n  ".join(lines))


def _describe_stage(name: str | None, design: Design | None) -> str:
    """Return a description of the stage of `design` whose instance is `name`, such as
    `stage2_matrix`.
    """
    if name is None:
        return "the logic around the stages"
    number = int(name.removeprefix("stage").split("_")[0])
    return f"stage {number}, the {design.stages[number - 1].description}" if design else name
