"""The error analysis of a look with formulas, which estimates sensitivities on sample pixels.

It proves nothing, so the costs are not summed. Every rounding gets the same tolerance, and the
total error is measured afterwards.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from ...base import deadline
from ..ir.ports import Port
from ..ir.steps import Floats, apply_steps
from ..lower.ranges import add_dither, run_in_blocks
from ..lower.sections import CurveSection, FormulaSection, MatrixSection, Section
from .analysis import ErrorAnalysis
from .discontinuities import Discontinuity
from .edges import DecisionEdges
from .gradients import (
    OUTPUT_COUNT,
    RELATIVE_DELTA,
    OperationSensitivity,
    SensitivityProfile,
    differentiate_formula,
)
from .sensitivity import Sensitivities, Sensitivity

LAST_STAGE_FRACTION = 0.2  # of the bound that remains after the output's rounding
ROUNDINGS_PER_STAGE = 2  # a curve or a cube may cost as much as this many roundings
MIN_VALUE_BITS = 8  # even for a value with zero sensitivity on the whole sample

# A display curve has an infinite slope at 0. If another channel is bright, no practical width
# resolves that, so the slope is a secant over this fraction of the pixel's largest channel.
SECANT_FRACTION = 2.0**-13
MIN_SECANT_RISE = 0.5  # as a fraction of the output's rounding error


@dataclass(frozen=True, eq=False)
class SampledSignal:
    """The output of one section on the sample. Each array has a row for each channel."""

    limits: Floats  # the minimum and maximum value that must be represented
    values: Floats  # on the sample
    sensitivities: Floats  # to an error in each of the values

    @cached_property
    def profile(self) -> SensitivityProfile:
        """The sensitivity as a function of the value, for all channels together."""
        return SensitivityProfile.from_samples(self.values.ravel(), self.sensitivities.ravel())


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledAnalysis(ErrorAnalysis):
    """An analysis in which each rounding may cost `tolerance`, in the output's unit.

    Only the error of the last stage is proved.
    """

    gradients: "SampledGradients"
    tolerance: float


class SampledGradients:
    """The gradients of a look's output with respect to its inner values, on a sample of pixels.

    `signals` has one entry for each section. `formula_sensitivities` maps the index of each formula
    section to the sensitivities of its operations.
    """

    def __init__(self, edges: DecisionEdges, output: Port, jumps: Sequence[Discontinuity]) -> None:
        self.sections, self.output = edges.sections, output
        self.metric = Sensitivity(*output.get_error_slopes())
        steep_pixels = edges.steep_points[:, :3]
        self.sample = np.vstack([edges.sample.pixels, steep_pixels, *(j.points for j in jumps)])
        self._jumps: dict[int, dict[int, np.ndarray]] = defaultdict(dict)  # by section, operation
        end = len(self.sample)
        for jump in reversed(jumps):
            section_index, k = edges.comparisons[jump.edge]
            self._jumps[section_index][k] = np.zeros(len(self.sample), np.float32)
            self._jumps[section_index][k][end - len(jump.points) : end] = jump.sensitivity
            end -= len(jump.points)
        self.formula_sensitivities: dict[int, list[OperationSensitivity]] = {}
        with np.errstate(all="ignore"):
            self.signals = self._propagate_gradients()

    def build_analysis(self, budget_unit: float, tolerance: float) -> SampledAnalysis:
        """Return the analysis in which each rounding may cost `tolerance`.

        `budget_unit` is what remains of the bound after the output's rounding.
        """
        *inner_indices, last_index = range(len(self.sections))
        metric = Sensitivity(self.metric.edges, self.metric.slopes / budget_unit)
        sensitivities = [
            _build_channel_sensitivities(
                partial(self._build_sensitivity, section_index, tolerance),
                self._get_output_limits(section_index),
            )
            for section_index in inner_indices
        ]
        return SampledAnalysis(
            sections=tuple(self.sections),
            sensitivities=(
                *sensitivities,
                _build_channel_sensitivities(
                    metric.restrict_range, self.sections[last_index].outputs
                ),
            ),
            output=self.output,
            budget_unit=budget_unit,
            allowance=0.0,
            section_budgets=(1.0,) * len(inner_indices) + (LAST_STAGE_FRACTION,),
            gradients=self,
            tolerance=tolerance,
        )

    def get_section_inputs(self, section_index: int) -> Floats:
        """Return the sample at the input of section `section_index`, by (channel, pixel)."""
        return self.signals[section_index - 1].values if section_index else self.sample.T

    def _get_output_limits(self, section_index: int) -> Floats:
        """Return the range that each output channel of section `section_index` must represent."""
        next_section, limits = self.sections[section_index + 1], self.signals[section_index].limits
        if isinstance(next_section, MatrixSection):  # a curve's range covers all its channels
            return limits.clip(*next_section.inputs.T[..., None])
        return limits

    def _build_sensitivity(
        self, section_index: int, tolerance: float, low: float, high: float
    ) -> Sensitivity:
        """Return the sampled sensitivity at a section's output, from `low` to `high`.

        Its cells are at most half an octave of the value wide, and its slopes are scaled by
        `tolerance`.
        """
        profile, max_magnitude = self.signals[section_index].profile, max(-low, high) or 1.0
        min_slope = 2**MIN_VALUE_BITS / max_magnitude
        if low == high:
            return Sensitivity.from_constant(low, max(profile.max_slope / tolerance, min_slope))
        magnitudes = max_magnitude * 2.0 ** -np.arange(0, 30, 0.5)
        edges = np.unique(
            np.clip([*magnitudes, *-magnitudes, *np.linspace(low, high, 17)], low, high)
        )
        slopes = np.pad(profile.find_max_slopes(edges), 1) / (ROUNDINGS_PER_STAGE * tolerance)
        # A cell may contain few samples, so each takes the maximum of itself and its neighbours.
        return Sensitivity(
            edges, np.max([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0) + min_slope
        )

    def _propagate_gradients(self) -> list[SampledSignal]:
        """Propagate each pixel's gradients back from the output, and return each section's signal.

        This also fills `formula_sensitivities`.
        """
        values = [self.sample]
        for section in self.sections:
            values.append(run_in_blocks(section.steps, values[-1]))
        y = values[-1].T
        gradients = np.eye(3, OUTPUT_COUNT)[..., None] * self.metric.find_max_slope(y, y)[:, None]
        signals = []
        for section_index, section in reversed(list(enumerate(self.sections))):
            deadline.check_deadline()
            x, y = values[section_index], values[section_index + 1].T
            sensitivities = np.abs(gradients).max(axis=1)
            # Interval arithmetic can give far wider ranges than any input produces.
            margin = np.ptp(y, axis=1) / 2
            sampled_range = np.stack([y.min(axis=1) - margin, y.max(axis=1) + margin], axis=1)
            limits = sampled_range.clip(*section.outputs.T[..., None])
            signals.append(SampledSignal(limits, y, sensitivities))
            if isinstance(section, FormulaSection):
                x, jumps = add_dither(x, section.inputs), self._jumps[section_index]
                self.formula_sensitivities[section_index], gradients = differentiate_formula(
                    section.formula, x, gradients, jumps
                )
            elif section_index:
                delta = RELATIVE_DELTA * (np.abs(x) + RELATIVE_DELTA)
                if isinstance(section, CurveSection) and not self.formula_sensitivities:
                    delta = self._find_secant_delta(section, x, y.T, sensitivities.T)
                gradients = np.einsum(
                    "jcp,cop->jop", _compute_jacobian(section, x, delta), gradients
                )
        return signals[::-1]

    def _find_secant_delta(
        self, section: CurveSection, x: Floats, y: Floats, weights: Floats
    ) -> Floats:
        """Return the finite-difference step at each input `x` of a curve after the last formula.

        It is `SECANT_FRACTION` of the pixel's largest channel, but at least the step whose weighted
        rise is about `MIN_SECANT_RISE` roundings of the output.
        """
        high_exponent, low_exponent = np.log2(np.abs(x).max() or 1) - np.array([12, 44])
        while high_exponent - low_exponent > 1:
            middle = (high_exponent + low_exponent) / 2
            rise = np.abs(apply_steps(section.steps, x + 2**middle) - y) * weights
            if rise.max() > MIN_SECANT_RISE * self.output.rounding_error:
                high_exponent = middle
            else:
                low_exponent = middle
        return np.maximum(
            SECANT_FRACTION * np.abs(x).max(axis=1, keepdims=True), np.full(3, 2**low_exponent)
        )


def _build_channel_sensitivities(
    build_sensitivity: Callable[[float, float], Sensitivity], ranges: Floats
) -> Sensitivities:
    """Call `build_sensitivity` with the range of each channel in `ranges`.

    Channels with equal ranges share one object, so that equal curves are fitted once.
    """
    return tuple(map(cache(build_sensitivity), *ranges.T.tolist()))


def _compute_jacobian(section: Section, x: Floats, delta: Floats) -> Floats:
    """Return the Jacobian of `section` at `x` by central differences, as (input, output, pixel)."""
    columns = []
    for j, axis in enumerate(np.eye(3)):
        rise = apply_steps(section.steps, x + axis * delta) - apply_steps(
            section.steps, x - axis * delta
        )
        columns.append(rise.T / (2 * delta[:, j]))
    return np.nan_to_num(columns, posinf=0, neginf=0)
