"""Defines `Design`, a compiled look with its plan, its reference and its error budget."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...base.plural import format_count
from ...hw.core.plan import Plan
from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Ints
from ..fit.target import FittedStage
from ..ir.processlist import ProcessList
from ..ir.steps import Floats
from ..native.model import get_fast_model
from .arguments import CompileArguments
from .specification import Specification
from .wrapper import CoreWrapper


@dataclass(frozen=True)
class ErrorMeasurement:
    """Describes how the error of a design with formulas was measured.

    `pixels` is the number of inputs that were evaluated, which is all of them if `exhaustive` is
    true. Of a uniform sample, 99.9% were within `p999`. `estimated_miss_count` is set only before
    the core is certified, and is the number of inputs that are expected to need an exception.
    """

    pixels: int
    p999: float
    exhaustive: bool = False
    estimated_miss_count: int | None = None


@dataclass(frozen=True)
class VisibleError:
    """The largest `delta_e` of a design's pixels that are over its bound, and whether every input
    was checked for it.
    """

    delta_e: float = 0.0
    exhaustive: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Design(Specification):
    """A look compiled to fixed point, as `compile` returns it. Print it to see its stages.

    Errors are in output codes, or relative to the value for a half-float output.

    Attributes
    ----------
    look : ProcessList
        The float64 reference, with any conversions of the video signal or the sensor's colour.
    request : Request
        The options that it was compiled with.
    plan : Plan
        The fixed-point stages and their tables, from which the model and the Verilog both come.
    error_budget : float
        The largest error of the whole design against `look`; `error_basis` says how it is known.
        It is at most `bound`, unless `widths`, `cube_size` or `max_delta_e` was given.
    stages : tuple of Fitted
        Each stage with its output formats and its part of the error budget.
    notes : tuple of str
        The lossy steps, such as a resampled cube.
    approximation : ProcessList or None
        `look` after those steps, which is what the stages were fitted to.
    measured : Measurement or None
        None unless the look has formulas, such as an ACES output transform. See `error_basis`.
    arguments : Arguments or None
        The arguments of `compile`, from which a report compiles the look for other ports.
    stage_budget : float or None
        Set where `error_budget` comes from a search against `look`, as it does after a lossy step.
        It is then the budget of the stages alone.
    visible_error : VisibleError
        The source of `max_delta_e_itp`.
    """

    plan: Plan
    error_budget: float
    stages: tuple[FittedStage, ...]
    notes: tuple[str, ...] = ()
    approximation: ProcessList | None = None
    measured: ErrorMeasurement | None = None
    arguments: CompileArguments | None = None
    stage_budget: float | None = None
    visible_error: VisibleError = VisibleError()

    @property
    def max_delta_e_itp(self) -> float | None:
        """The largest Delta E ITP among the pixels over `bound`, or 0. It is None if the display is
        unknown, and sampled unless the design is certified.
        """
        if not self.request.delta_e:
            return None
        return self.visible_error.delta_e if self.error_budget > self.bound else 0.0

    @property
    def meets_tolerance(self) -> bool:
        """Whether `error_budget` is within `bound`, or `max_delta_e_itp` within `max_delta_e`."""
        return self.request.tolerance.accepts(self.error_budget, self.max_delta_e_itp)

    @property
    def error_basis(self) -> str:
        """How `error_budget` is known: `proved`, `exhaustive` or `measured`.

        It is `exhaustive` if every input was checked, and `measured` if it is the largest error
        that a search found. A design with a lossy step is always `measured`.
        """
        if self.stage_budget is not None:
            return "measured"
        if self.measured is None:
            return "proved"
        return "exhaustive" if self.measured.exhaustive else "measured"

    def set_sampled_error(self, error: float) -> "Design":
        """Return a copy whose budget is `error`, which a search found against `look`."""
        stage_budget = self.error_budget if self.stage_budget is None else self.stage_budget
        return replace(self, error_budget=error, stage_budget=stage_budget)

    @property
    def is_estimate(self) -> bool:
        """Whether the design only estimates the result of certifying. `compile` never returns an
        estimate.
        """
        return self.measured is not None and self.measured.estimated_miss_count is not None

    @property
    def exceptions(self) -> Ints:
        """The input codes whose outputs the core reads from a table, in the shape `(n, 3)`."""
        input_tables = (stage.exception_inputs for stage in self.plan.stages)
        return next(filter(len, input_tables), np.empty((0, 3), np.int64))

    @property
    def wrappers(self) -> tuple[CoreWrapper, ...]:
        """The hardware around the core: a video interface or the ARRIRAW front end."""
        return self.request.wrappers

    @property
    def without_wrappers(self) -> "Design":
        """The same design without its wrappers."""
        return replace(self, request=replace(self.request, wrappers=()))

    @property
    def freq_mhz(self) -> float:
        """The clock rate that the registers are placed for."""
        return self.plan.timing.freq_mhz

    @property
    def latency(self) -> int:
        """The number of cycles from the core's input to its output, without its wrappers."""
        return self.plan.latency

    @property
    def resources(self) -> Resources:
        """Block RAMs and multipliers (exact), LUTs and flip-flops (estimates), with wrappers."""
        return sum(
            (wrapper.estimate_resources(self.plan) for wrapper in self.wrappers),
            self.plan.resources,
        )

    def model(self, codes: ArrayLike) -> Ints:
        """Compute the core's output codes, bit for bit.

        Parameters
        ----------
        codes : array_like of int, of shape (..., 3)
            Input codes. A half float is its bit pattern.

        Returns
        -------
        ndarray of int
            Output codes, in the same shape.

        Raises
        ------
        InputError
            If `codes` are not integers of that shape, within the input's range.
        """
        codes = _require_pixels(codes)
        model = get_fast_model(tuple(self.plan.stages), (self.plan.input,) * 3)
        planes = codes.reshape(-1, 3).T
        # A kernel checks the range itself, which saves two passes over the codes.
        if (results := model.run_native(planes)) is None or codes.dtype == np.uint64:
            self.validate_codes(codes)
        return (model.run_numpy(planes) if results is None else results).T.reshape(codes.shape)

    def errors(self, codes: ArrayLike) -> Floats:
        """Compare the model with the reference, which is first limited to the output's range.

        Parameters
        ----------
        codes : array_like of int, of shape (..., 3)
            Input codes. A half float is its bit pattern.

        Returns
        -------
        ndarray of float
            The signed error in each channel, in the unit of `bound`.

        Raises
        ------
        InputError
            If `codes` are not integers of that shape, within the input's range.
        """
        return self.output.compute_error(self.model(codes), self.reference(codes))

    def validate_codes(self, codes: ArrayLike) -> Ints:
        """Return `codes` as an array, or raise `InputError` if they are not valid inputs of
        `model`.
        """
        codes, span = _require_pixels(codes), self.input.span
        if codes.size and not span.low <= codes.min() <= codes.max() <= span.high:
            raise InputError(f"codes must lie from {span.low} to {span.high}")
        return codes

    def __str__(self) -> str:
        resources, lanes = self.resources, self.plan.pixels_per_clock
        rate = f"{lanes} pixels a clock" if lanes > 1 else "1 pixel a clock"
        target = f"{self.plan.fabric.name} at {self.freq_mhz:g} MHz"
        lines = [f"{self.input} in, {self.output} out, {rate}, for {target}"]
        error_label = "measured error" if self.measured else "error up to"
        for number, (fitted, (latency, stage_resources)) in enumerate(
            zip(self.stages, self.plan.stage_costs, strict=True), 1
        ):
            lines += [
                f"{number:3}. {fitted.title}",
                f"       {fitted.stage}",
                f"       gives {fitted.output_formats_text}; {error_label} {fitted.error:.3g}; "
                f"{format_cost(latency, stage_resources)}",
            ]
        lines += [f"{name}: {text}" for name, text in self.request.signal_names.items()]
        lines += [f"Around it: {wrapper}" for wrapper in self.wrappers]
        lines += [f"Note: {note}" for note in self.notes]
        bound = format_count(self.bound, self.output.unit, "g")
        budget = f"{self.error_budget:.3g} of {bound}"
        if self.max_delta_e_itp:
            basis = "exhaustive" if self.visible_error.exhaustive else "sampled"
            delta_e_text = self.request.tolerance.describe_delta_e(self.max_delta_e_itp)
            lines.append(f"Visible error: {delta_e_text} ({basis})")
            if self.meets_tolerance:
                budget = format_count(self.error_budget, self.output.unit, ".3g")
        match self.measured:
            case _ if self.stage_budget is not None:
                if self.notes:
                    lines.append(f"Apart from that loss, the stages take {self.stage_budget:.3g}")
                lines.append(f"Error budget {budget} (measured, not proved)")
            case None:
                lines.append(f"Error budget {budget}")
            case ErrorMeasurement(pixels, p999, exhaustive=True):
                lines.append(
                    f"All {pixels:,} inputs were checked; 99.9% of a sample are within {p999:.2g}"
                )
                lines.append(f"Error budget {budget} (exhaustive)")
            case ErrorMeasurement(estimated_miss_count=int(miss_count)):
                miss_text = f"about {miss_count:,}" if miss_count else "few or no"
                lines.append(f"Certifying will check every input, and add {miss_text} exceptions")
                if limit := self.request.tolerance.max_delta_e:
                    bound += f" or {limit:g} Delta E ITP"
                lines.append(f"Error budget then at most {bound} (exhaustive)")
            case ErrorMeasurement(p999=p999):
                lines.append(f"99.9% of a sample are within {p999:.2g}")
                lines.append(f"Error budget {budget} (measured, not proved)")
        return "\n".join(lines) + f"; {format_cost(self.latency, resources)}"

    __repr__ = __str__


def _require_pixels(codes: ArrayLike) -> Ints:
    """Return `codes` as an array, or raise `InputError` unless it holds integer pixels."""
    codes = np.asarray(codes)
    if codes.shape[-1:] != (3,) or codes.dtype.kind not in "iu":
        raise InputError(
            f"codes must be integers of shape (..., 3), not {codes.dtype} of {codes.shape}"
        )
    return codes


def format_cost(latency: int, resources: Resources) -> str:
    """Return `latency` and the block RAM and multiplier counts of `resources` as a phrase."""
    counts = (
        (latency, "clocks"),
        (resources.brams, "block RAMs"),
        (resources.multipliers, "multipliers"),
    )
    return ", ".join(format_count(*count) for count in counts)
