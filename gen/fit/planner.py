"""Allocates the error budget among the sections, and fits a stage to each."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...base import deadline
from ...hw.datapath.fabric import Fabric, Resources
from ..bound.analysis import ErrorAnalysis
from ..bound.sampled import SampledAnalysis
from ..lower.sections import (
    CubeSection,
    CurveSection,
    FormulaSection,
    MatrixSection,
    SectionError,
    collect_sources,
)
from ..lower.transfer import UnfitError
from .cube import fit_cube
from .cube_compressed import fit_compressed_cube, is_compressible
from .curve import fit_curve
from .formula.translator import fit_formula
from .matrix import can_fold, fit_folded_matrix, fit_matrix, fit_sampled_matrix
from .target import FittedStage, FixedPointFormat, StageTarget, Widths

# The initial budget weights. A cube's is largest, because each extra bit costs block RAM.
BUDGET_WEIGHTS = {CurveSection: 1.0, MatrixSection: 0.8, CubeSection: 2.0, FormulaSection: 1.0}
COMPRESSED_WEIGHT = 8.0  # a compressed cube gains from every fraction of a bit
MAX_REWEIGHTED_STAGES = 3  # stages that are tried with a larger weight
MAX_RETRIES = 2  # each with a larger weight for the stage that failed
BUDGET_WEIGHT_FACTOR = 4  # multiplies the weight in both cases


@dataclass
class Planner:
    """Fits stages to the sections of `analysis`, within its error budget and at a low area cost.

    With `compress`, a cube is compressed if that takes fewer block RAMs.
    """

    analysis: ErrorAnalysis
    input: FixedPointFormat
    fabric: Fabric
    lanes: int
    compress: bool = False
    _fit_cache: dict[object, FittedStage | SectionError] = field(default_factory=dict)

    def find_cheapest_stages(self, fast: bool = False) -> list[FittedStage]:
        """Return the stages with the lowest area cost among several allocations of the budget.

        Each trial moves budget to one of the most expensive stages. With `fast`, return the first
        stages that meet the bound. Raise `SectionError` if a section cannot meet it.
        """
        weights = [
            COMPRESSED_WEIGHT
            if self.compress and is_compressible(section)
            else BUDGET_WEIGHTS[type(section)]
            for section in self.analysis.sections
        ]
        best, is_budget_shared = (
            self._try_weights(weights),
            len(weights) > 1 and not self.analysis.section_budgets,
        )
        for _ in range(MAX_RETRIES if is_budget_shared else 0):
            if isinstance(best, SectionError):
                weights = _scale_weights(weights, [best.index])
                best = self._try_weights(weights)
        if isinstance(best, SectionError):
            raise best
        if fast or not is_budget_shared:
            return best
        by_area_cost = sorted(best, key=lambda fitted: -self._compute_area_cost([fitted]))
        # A compressed cube saves more area with extra budget than any other stage does.
        compressed = [fitted for fitted in by_area_cost if fitted.stage.is_compressed]
        for fitted in (compressed or by_area_cost)[: min(MAX_REWEIGHTED_STAGES, len(best) - 1)]:
            trial_weights = _scale_weights(weights, fitted.section_range)
            result = self._try_weights(trial_weights)
            if not isinstance(result, SectionError) and self._compute_area_cost(
                result
            ) < self._compute_area_cost(best):
                best, weights = result, trial_weights
        return best

    def override_widths(
        self, stages: Sequence[FittedStage], widths: Mapping[int, Widths]
    ) -> list[FittedStage]:
        """Refit `stages` to their existing budgets, with the user's `widths` by stage index."""
        result, inputs = [], (self.input,) * 3
        for index, original in enumerate(stages):
            fitted = self._fit_cached(
                original.section_range, inputs, original.budget, widths.get(index, Widths())
            )
            result.append(fitted)
            inputs = fitted.outputs
        return result

    def _compute_area_cost(self, stages: Sequence[FittedStage]) -> float:
        """Return the total area cost of `stages`, in LUTs."""
        return self.fabric.compute_area_cost(
            sum((fitted.resources for fitted in stages), Resources())
        )

    def _try_weights(self, weights: Sequence[float]) -> list[FittedStage] | SectionError:
        """Fit all sections with the budget `weights`; return the stages or the `SectionError`."""
        try:
            return self._fit_remaining_sections(
                0, (self.input,) * 3, self.analysis.available_budget, weights
            )
        except SectionError as error:
            return error

    def _fit_remaining_sections(
        self,
        first_index: int,
        inputs: tuple[FixedPointFormat, ...],
        remaining_budget: float,
        weights: Sequence[float],
    ) -> list[FittedStage]:
        """Fit the sections from `first_index` on, passing unused budget to later stages."""
        stages: list[FittedStage] = []
        while first_index < len(weights):
            options, first_error = [], None
            for grouping in self._list_groupings(first_index, inputs):
                try:
                    options.append(self._fit_grouping(grouping, inputs, remaining_budget, weights))
                except SectionError as error:
                    first_error = first_error or error
            if not options:
                raise first_error or AssertionError
            stages += (cheapest := min(options, key=self._compute_area_cost))
            remaining_budget -= sum(fitted.error for fitted in cheapest)
            first_index, inputs = cheapest[-1].section_range.stop, cheapest[-1].outputs
        return stages

    def _list_groupings(
        self, first_index: int, inputs: Sequence[FixedPointFormat]
    ) -> list[list[range]]:
        """List the ways to group the sections at `first_index` into stages, as ranges of sections.

        A curve or diagonal matrix with a narrow input, and a matrix after it, can be one stage or
        two.
        """
        section, *later_sections = self.analysis.sections[first_index:]
        is_separable = isinstance(section, CurveSection) or (
            isinstance(section, MatrixSection) and section.affine.is_diagonal
        )
        single_section = range(first_index, first_index + 1)
        if (
            is_separable
            and later_sections
            and isinstance(later_sections[0], MatrixSection)
            and can_fold(inputs)
        ):
            folded, separate = (
                [range(first_index, first_index + 2)],
                [single_section, range(first_index + 1, first_index + 2)],
            )
            # Formulas run out of logic first, so always fold if each ROM fits one block RAM.
            fits_one_bram = all(1 << x.span.bits <= self.fabric.bram_shapes[0][0] for x in inputs)
            return (
                [folded] if fits_one_bram and self.analysis.section_budgets else [folded, separate]
            )
        return [[single_section]]

    def _fit_grouping(
        self,
        grouping: list[range],
        inputs: tuple[FixedPointFormat, ...],
        remaining_budget: float,
        weights: Sequence[float],
    ) -> list[FittedStage]:
        """Fit one stage to each range of sections in `grouping`.

        Each gets its fixed budget if the analysis has one, or else its weighted fraction of
        `remaining_budget`. Raise `SectionError` if that is exhausted.
        """
        stages, budgets = [], self.analysis.section_budgets
        for sections in grouping:
            budget_fraction = sum(weights[sections.start : sections.stop]) / sum(
                weights[sections.start :]
            )
            budget = (
                budgets[sections[-1]]
                if budgets
                else _quantise_budget(remaining_budget * budget_fraction)
            )
            stages.append(self._fit_cached(sections, inputs, budget))
            remaining_budget -= stages[-1].error
            if not (budgets or remaining_budget > 0):
                error = UnfitError(
                    f"its rounding error ({stages[-1].error:.2g} of the budget) exceeds "
                    f"the remaining error budget ({remaining_budget + stages[-1].error:.2g})"
                )
                raise SectionError(sections.start, self.analysis.sections[sections.start], error)
            inputs = stages[-1].outputs
        return stages

    def _fit_cached(
        self,
        section_range: range,
        inputs: tuple[FixedPointFormat, ...],
        budget: float,
        widths: Widths = Widths(),  # noqa: B008 (frozen)
    ) -> FittedStage:
        """Return the stage for `section_range` within `budget`, or raise `SectionError`.

        Both results are cached.
        """
        key = section_range, inputs, budget, widths
        sections = self.analysis.sections[section_range.start : section_range.stop]
        if key not in self._fit_cache:
            deadline.check_deadline()
            try:
                fitted = self._fit_stage(
                    section_range, inputs, self._build_target(section_range[-1], budget, widths)
                )
                sources = collect_sources(sections)
                self._fit_cache[key] = replace(
                    fitted, sources=sources, section_range=section_range, budget=budget
                )
            except UnfitError as error:
                self._fit_cache[key] = SectionError(section_range.start, sections[0], error)
        if isinstance(result := self._fit_cache[key], SectionError):
            raise result
        return result

    def _build_target(self, index: int, budget: float, widths: Widths) -> StageTarget:
        """Return the requirements for the stage that ends with section `index`."""
        sections = self.analysis.sections
        next_section = sections[index + 1] if index + 1 < len(sections) else None
        # A cube's positions and the core's outputs need a step of at most 1.
        needs_integer_bits = next_section is None or isinstance(next_section, CubeSection)
        return StageTarget(
            sensitivities=self.analysis.sensitivities[index],
            budget=budget,
            fabric=self.fabric,
            lanes=self.lanes,
            final_rounding_error=self.analysis.get_final_rounding_error(index),
            min_frac_bits=0 if needs_integer_bits else StageTarget.min_frac_bits,
            exact_ranges=next_section.inputs if isinstance(next_section, MatrixSection) else None,
            widths=widths,
        )

    def _fit_stage(
        self, section_range: range, inputs: tuple[FixedPointFormat, ...], target: StageTarget
    ) -> FittedStage:
        """Call the fitting function for the kinds of section in `section_range`."""
        analysis, index = self.analysis, section_range.start
        sampled = analysis if isinstance(analysis, SampledAnalysis) else None
        match analysis.sections[index : section_range.stop]:
            case [CurveSection() as curve]:
                return fit_curve(curve, inputs, target)
            case [MatrixSection() as matrix] if sampled and index < len(analysis.sections) - 1:
                x, y = sampled.gradients.get_section_inputs(index), sampled.gradients.signals[index]
                return fit_sampled_matrix(matrix, inputs, target, x, y, sampled.tolerance)
            case [MatrixSection() as matrix]:
                return fit_matrix(matrix, inputs, target)
            case [CubeSection() as cube]:
                forms = [fit_cube(cube, inputs, target)]
                if self.compress and is_compressible(cube) and forms[0].resources.brams:
                    with suppress(UnfitError):
                        forms.append(fit_compressed_cube(cube, inputs, target))
                return min(forms, key=lambda fitted: fitted.resources.brams)
            case [FormulaSection() as formula] if sampled:
                sensitivities = sampled.gradients.formula_sensitivities[index]
                return fit_formula(formula, sensitivities, inputs, sampled.tolerance, self.fabric)
            case [CurveSection() | MatrixSection() as head, MatrixSection() as matrix]:
                curve = head.to_curve() if isinstance(head, MatrixSection) else head
                return fit_folded_matrix(
                    curve, analysis.sensitivities[index], matrix, inputs, target
                )
        raise AssertionError(section_range)


def _scale_weights(weights: Sequence[float], section_indices: Sequence[int]) -> list[float]:
    """Return `weights` with those at `section_indices` multiplied by `BUDGET_WEIGHT_FACTOR`."""
    return [
        weight * (BUDGET_WEIGHT_FACTOR if index in section_indices else 1)
        for index, weight in enumerate(weights)
    ]


def _quantise_budget(budget: float) -> float:
    """Round `budget` down to about four significant bits, so that similar budgets reuse one fit."""
    step = 1 / 16
    while budget < 8 * step:
        step /= 2
    return budget // step * step
