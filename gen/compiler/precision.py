"""Implements the precision search without a certificate, which widens a design until its measured
error meets the bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...base.plural import format_count
from ...hw.datapath.fixed_point import Ints
from ..bound.edges import NO_EDGE
from ..ir.pixel_error import compute_pixel_errors
from ..ir.steps import Floats
from .design import Design, ErrorMeasurement, VisibleError
from .failures import suggest_bound, suggest_delta_e
from .tolerance import Tolerance
from .trials import SAMPLE_PIXEL_COUNT, ErrorBoundError, PrecisionTrials

MAX_PROGRESS_RATIO = 0.95  # two levels must reduce the error to at most this fraction
MAX_OUTLIER_FRACTION = 1e-4  # of a sample; well below the documented 0.1%
MIN_SUGGESTION_RATIO = 1.5  # between two suggested bounds


def find_measured_design(
    trials: PrecisionTrials, diagnose_failure: bool = True, extra_suggestions: Sequence[str] = ()
) -> Design:
    """Return the coarsest design of `trials` whose measured error meets the bound.

    That error includes points between the input codes, since a real input may lie anywhere near
    them. Raises `ErrorBoundError`, `ResourceOverflowError` or `SectionError` if there is no such
    design. With `diagnose_failure`, an `ErrorBoundError` names the worst input code, and lists
    `extra_suggestions`, a bound that works, and a limit on Delta E if that works.
    """
    measured_trials: list[_MeasuredTrial] = []
    for design in trials:
        measured_trials.append(trial := _MeasuredTrial(trials, design, trials.request.tolerance))
        if trial.has_few_outliers and trial.meets_bound:
            break
        if (
            trial.has_few_outliers
            and measured_trials[2:]
            and trial.initial_error > MAX_PROGRESS_RATIO * measured_trials[-3].initial_error
        ):
            break
    if measured_trials[-1].meets_bound:
        return measured_trials[-1].build_design()
    if not diagnose_failure:
        raise ErrorBoundError("its measured error is over the bound")
    finest = measured_trials[-1]
    smallest = next((trial for trial in measured_trials if trial.has_few_outliers), finest)
    suggestions = [*extra_suggestions, suggest_bound(min(finest.error, smallest.error))]
    if smallest.error > MIN_SUGGESTION_RATIO * finest.error:
        suggestions.append(f"{suggest_bound(smallest.error)}, with the smallest core")
    message, tolerance, delta_e = _describe_miss(trials, finest), trials.request.tolerance, None
    if tolerance.max_delta_e:
        delta_e = finest.search.max_delta_e
    elif suggested := tolerance.suggested:
        # That option would select the first of these trials that passes, or else the finest.
        for trial in (x for x in measured_trials if x.has_few_outliers or x is finest):
            visible_trial = _MeasuredTrial(trials, trial.unmeasured_design, suggested)
            is_invisible, delta_e = visible_trial.meets_bound, visible_trial.search.max_delta_e
            if is_invisible:
                suggestions.insert(0, suggest_delta_e())
                break
    if delta_e is not None:
        message += f"; {tolerance.describe_delta_e(delta_e)} (sampled)"
    raise ErrorBoundError(message, *suggestions, delta_e=delta_e)


def _describe_miss(trials: PrecisionTrials, finest: "_MeasuredTrial") -> str:
    """Return the cause for an error message, given the `finest` trial, whose error exceeds the
    bound.
    """
    design, request = finest.unmeasured_design, trials.request

    def compute_errors(ranks: Ints) -> Floats:
        return compute_pixel_errors(design.errors(design.input.encode_ranks(ranks)))

    error_text = format_count(finest.error, design.output.unit, ".3g")
    ranks, input_errors, edges = finest.search.evaluate_nearby_inputs(compute_errors)
    uniform_errors = trials.compute_uniform_errors(design)
    if max(input_errors.max(), uniform_errors.max()) <= request.bound:
        return (
            f"between input codes the error reaches {error_text} (measured), which an input "
            f"that the search missed may reach too, and {trials.stop_reason}"
        )
    worst_index = int(input_errors.argmax())
    location = ""
    if any(jump.edge == edges[worst_index] for jump in trials.discontinuities):
        location = ", beside a discontinuity in the look"
    elif edges[worst_index] != NO_EDGE and edges[worst_index] >= len(trials.edges.comparisons):
        location = ", where a curve is steepest, as a display's is at black"
    return (
        f"the input {tuple(design.input.encode_ranks(ranks[worst_index]).tolist())} is off by "
        f"{format_count(input_errors[worst_index], design.output.unit, '.3g')} (measured)"
        f"{location}, and {trials.stop_reason}. Over the bound are "
        f"{np.count_nonzero(uniform_errors > request.bound):,} of "
        f"{SAMPLE_PIXEL_COUNT:,} evenly spread inputs, and "
        f"{np.count_nonzero(input_errors > request.bound):,} that a search found"
    )


class _MeasuredTrial:
    """Measures the error of one choice of widths. The search runs only as far as each query
    needs.
    """

    def __init__(self, trials: PrecisionTrials, design: Design, tolerance: Tolerance) -> None:
        self._trials, self.unmeasured_design, self._tolerance = trials, design, tolerance
        self.search = trials.create_search(design, tolerance)
        self._rounds, self._round_errors = self.search.iter_max_errors(), []

    @cached_property
    def has_few_outliers(self) -> bool:
        """Whether at most `MAX_OUTLIER_FRACTION` of the sampled pixels exceed the default bound."""
        return self._trials.measure_outlier_fraction(self.unmeasured_design) <= MAX_OUTLIER_FRACTION

    def _search_until(self, should_stop: Callable[[float], bool]) -> float:
        """Continue the search until `should_stop` is true for its error or it ends, and return that
        error.
        """
        while not (self._round_errors and should_stop(self._round_errors[-1])):
            if (distance := next(self._rounds, None)) is None:
                break
            self._round_errors.append(self.search.convert_distance_to_budget(distance))
        return self._round_errors[-1]

    @property
    def initial_error(self) -> float:
        """The error at the search's starting points, before any hill climbing."""
        self._search_until(lambda _: True)
        return self._round_errors[0]

    @property
    def error(self) -> float:
        """The error after the complete search, including its safety factor."""
        return self._search_until(lambda _: False)

    @property
    def meets_bound(self) -> bool:
        """Whether the complete search finds no pixel that fails the tolerance."""

        def has_failed(error: float) -> bool:
            return not self._tolerance.accepts(error, self.search.max_delta_e)

        return not has_failed(self._search_until(has_failed))

    def build_design(self) -> Design:
        """Return the design with its measured errors, and with that of each stage."""
        error, visible_error = self.error, VisibleError(self.search.max_delta_e)
        measurement = ErrorMeasurement(
            self.search.pixel_count, self._trials.measure_p999_error(self.unmeasured_design)
        )
        design = self._trials.set_stage_errors(self.unmeasured_design)
        return replace(
            design, error_budget=error, measured=measurement, visible_error=visible_error
        )
