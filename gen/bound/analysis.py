"""Computes the sensitivity of every signal in a look, before any width is chosen."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...base.plural import format_count
from ..ir.ports import IntPort, Port
from ..ir.steps import Floats
from ..lower.sections import MatrixSection, Section, SectionError
from ..lower.transfer import UnfitError
from .backward import propagate_sensitivities
from .sensitivity import Sensitivities, Sensitivity

# The maximum float64 error of a signal, as a fraction of its largest value. A matrix row rounds
# four times, by 2**-53 each, and both the reference and the compiler evaluate it.
FLOAT_ROUNDOFF = 2.0**-50
BLACK_WEIGHT = 1 / 64  # the weight of a change in the lowest half code, if black is discounted


@dataclass(frozen=True, eq=False)
class ErrorAnalysis:
    """The sensitivities of a look's sections, and the error budget that their stages may use.

    A stage's error cost is the output error that it can cause. Costs and budgets are fractions of
    `budget_unit`, which is what remains of the bound after the output's rounding.
    """

    sections: tuple[Section, ...]
    sensitivities: tuple[Sensitivities, ...]  # at each section's outputs
    output: Port
    budget_unit: float
    allowance: float  # the cost of jumps, infinite slopes and float64, which no width reduces
    discounts_black: bool = False
    # A fixed budget for each section, if costs are not summed. Otherwise the planner sets them.
    section_budgets: tuple[float, ...] = ()

    @property
    def available_budget(self) -> float:
        """The budget that remains for all stages together, after the allowance."""
        return 1 - self.allowance

    def get_final_rounding_error(self, index: int) -> float:
        """Return the part of the cost of section `index` that `budget_unit` already excludes.

        This is the rounding to integer codes for the last section of an integer output, and 0
        otherwise.
        """
        rounds_to_codes = isinstance(self.output, IntPort) and index == len(self.sections) - 1
        return self.output.rounding_error / self.budget_unit if rounds_to_codes else 0.0

    def compute_error_budget(self, costs: Iterable[float]) -> float:
        """Return the maximum output error, in the port's unit, for the stages' error `costs`."""
        distance = float(self.budget_unit * (self.allowance + sum(costs)))
        black_error = math.floor(1 + distance) if self.discounts_black else 0
        return max(self.output.convert_distance_to_error(distance), float(black_error))


@dataclass(frozen=True)
class AnalysisMethod:
    """The functions that prove sensitivities. `ENCLOSED` is tight, and `coarse.COARSE` is fast.

    `restrict` and `propagate` also return an allowance for the error that their slopes omit.
    """

    # From a port's edges and slopes.
    make_output_sensitivity: Callable[[Floats, Floats], Sensitivity]
    restrict: Callable[[Sensitivities, Floats, float], tuple[Sensitivities, float]]
    propagate: Callable[[Section, Sensitivities], tuple[Sensitivities, float]]


def _restrict_sensitivities(
    sensitivities: Sensitivities, ranges: Floats, budget: float
) -> tuple[Sensitivities, float]:
    """Clip the narrow peaks of `sensitivities`, and restrict each channel to its row of `ranges`.

    Also return the largest area that was clipped. Channels that share a sensitivity and a range
    still share one object.
    """
    clipped = {sensitivity: sensitivity.clip_peaks(budget) for sensitivity in set(sensitivities)}
    keys = list(zip(sensitivities, map(tuple, ranges), strict=True))
    restricted = {
        (sensitivity, value_range): clipped[sensitivity][0].restrict_range(*value_range)
        for sensitivity, value_range in set(keys)
    }
    return tuple(restricted[key] for key in keys), max(area for _, area in clipped.values())


ENCLOSED = AnalysisMethod(Sensitivity, _restrict_sensitivities, propagate_sensitivities)


def analyse_sections(
    sections: Sequence[Section],
    output: Port,
    bound: float,
    method: AnalysisMethod = ENCLOSED,
    discount_black: bool = False,
) -> ErrorAnalysis:
    """Propagate sensitivities from `output` back through `sections`, for the error `bound`.

    `discount_black` requires integer codes and an integer `bound`. It saves two bits before a pure
    power, and lets the error at black reach the whole bound: see docs/bound.md. Raise
    `SectionError` if the allowance alone uses the whole bound.
    """
    budget_unit = max(output.convert_error_to_distance(bound), 1e-9 * bound)
    edges, slopes = output.get_error_slopes()
    sensitivities: Sensitivities = (
        method.make_output_sensitivity(edges, slopes / budget_unit),
    ) * 3
    ranges, output_sensitivities, allowance = sections[-1].outputs, [], 0.0
    for index, section in reversed(list(enumerate(sections))):
        sensitivities, peak_area = method.restrict(sensitivities, ranges, 1 - allowance)
        output_sensitivities.append(sensitivities)
        allowance += peak_area + _compute_roundoff_cost(sensitivities)
        if discount_black and len(output_sensitivities) == 1:  # the last stage is not discounted
            sensitivities = tuple(map(cache(_discount_black), sensitivities))
        jump_cost = 0.0
        try:
            # The input is exact, so its sensitivities are needed only for a matrix's roundoff.
            if index or isinstance(section, MatrixSection):
                with np.errstate(all="ignore"):
                    sensitivities, jump_cost = method.propagate(section, sensitivities)
                allowance += jump_cost if index else _compute_roundoff_cost(sensitivities)
            if not allowance < 1:
                raise UnfitError(
                    _describe_exhausted_budget(
                        output, budget_unit * jump_cost, jump_cost >= allowance / 2
                    )
                )
        except UnfitError as error:
            raise SectionError(index, section, error) from None
        ranges = section.inputs
    return ErrorAnalysis(
        tuple(sections),
        tuple(reversed(output_sensitivities)),
        output,
        budget_unit,
        allowance,
        discount_black,
    )


def _discount_black(sensitivity: Sensitivity) -> Sensitivity:
    """Return `sensitivity` weighted by `BLACK_WEIGHT` where values round to the lowest code."""
    black_limit = math.floor(sensitivity.low) + 0.5
    if not sensitivity.low < black_limit < sensitivity.high:
        return sensitivity
    edges = np.array([sensitivity.low, black_limit, sensitivity.high])
    return Sensitivity(edges, sensitivity.max_slope * np.array([BLACK_WEIGHT, 1]))


def _compute_roundoff_cost(sensitivities: Sensitivities) -> float:
    """Return the error cost of float64 rounding in the worst channel of a signal."""
    return max(
        FLOAT_ROUNDOFF * max(-sensitivity.low, sensitivity.high) * sensitivity.max_slope
        for sensitivity in sensitivities
    )


def _describe_exhausted_budget(output: Port, jump_error: float, is_due_to_jumps: bool) -> str:
    """Return the error message for an allowance that uses the whole bound."""
    if is_due_to_jumps:
        return (
            f"its jumps can change the output by {format_count(jump_error, output.unit, '.3g')}, "
            "and no width of the preceding stage keeps every input on the correct side of them"
        )
    return "the ratio of its value range to its error tolerance exceeds the precision of float64"
