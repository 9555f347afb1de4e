"""Fits a look to a box's shape, exactly if every section has a slot, and otherwise
approximately.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from ...base.errors import FitError
from ...base.result_cache import load_or_compute
from ...hw.datapath.fabric import Fabric
from ..compiler.assemble import assemble_design
from ..compiler.design import Design
from ..compiler.failures import translate_section_error
from ..compiler.request import CompileRequest
from ..ir.approximation import get_steps_from_ranks
from ..ir.processlist import ProcessList
from ..ir.steps import Affine, Lattice, Shaper
from ..ir.stimulus import find_worst_pixel
from ..lower.look import get_cached_steps, get_rank_ranges, has_formula, list_labelled_steps
from ..lower.resample import has_inverse_cube, sample_inverse_cubes
from ..lower.sections import CubeSection, Section, SectionError, concatenate_steps, describe_section
from ..lower.transfer import UnfitError
from .analysis_methods import analyse_slots, list_analysis_attempts
from .arrange import align_sections, find_cube_slot, subdivide_cube
from .bake import BoxCandidate, iter_approximations, resample_own_cube
from .compression_error import is_baking_futile, relax_for_compression
from .error_search import find_worst_error, get_quick_check_pixels
from .fill import fill_slots
from .grouping import Placement, build_box_sections, contains_grade, has_grade, iter_placements
from .observer import report_plan
from .parts import StepsNode
from .result import BoxFit
from .scoring import ApproximationScorer, Score
from .shape import DEFAULT_POINTS, BoxShape
from .slots import CubeSlot, CurveSlot, MatrixSlot

MIN_BUDGET_CODES = 0.1  # beyond the output's rounding; a slot's fixed widths allow no less
MEASURED_PIXELS = 400_000
MIN_RESAMPLING_ERROR_CODES = 4  # resampling a look's own cube seldom has a smaller error
# The first two slots, whose errors are near 2**-34 of the range.
WIDE_SLOT_TYPES = CurveSlot, MatrixSlot
MAX_PREFERRED_ERROR_RATIO = 2  # to the smallest error; the most that accurate greys may cost
SHORTLIST_ERROR_RATIO = 1.5  # to the smallest error on a small sample, whose ranking is rough


@np.errstate(all="ignore")
def fit_box(
    look: ProcessList,
    shape: BoxShape,
    bound: float = 1.0,
    fabric: Fabric = Fabric(),  # noqa: B008 (frozen)
    user_bits: int = 3,
) -> BoxFit:
    """Return the best fit of `look` that was found for `shape`. The caller must compare its error
    with `bound`.

    Stages are cached across calls by the nodes that they implement. The cache only saves time: a
    look always gives the same tables. Raises `FitError` if there is no fit at all.
    """
    if has_inverse_cube(look):
        sampled_look, notes = sample_inverse_cubes(look, _get_cube_size(shape))
        design = fit_box(sampled_look, shape, bound, fabric, user_bits).design
        return _measure_fit(
            replace(
                design,
                look=look,
                notes=(*notes, *design.notes),
                approximation=design.approximation or sampled_look,
            )
        )
    fitter = BoxFitter.from_bound(look, shape, bound, fabric=fabric, user_bits=user_bits)
    exact_fit = fitter.find_exact_fit()
    if exact_fit:
        # Baking a grade into the cube would upload the cube again at every change of the grade.
        has_own_cube = any(x.stage.is_cube and x.sources for x in exact_fit.design.stages)
        acceptable_error = (
            bound
            if has_grade(look)
            else max(fitter.target_error, MIN_RESAMPLING_ERROR_CODES * has_own_cube)
        )
        if exact_fit.error <= min(acceptable_error, bound):
            return exact_fit
        if is_baking_futile(exact_fit.design, exact_fit.error):
            return exact_fit
    # These hold closures or belong to the caller, so the cache refers to them.
    steps = [step for step, _ in list_labelled_steps(look, shape.input, shape.output)]
    steps += get_cached_steps(shape.input.get_output_steps)
    shared = [look, *look.nodes, *(x for x in steps if isinstance(x, Shaper))]
    key = look.nodes, shape, bound, fabric, user_bits
    return load_or_compute("box-fit", key, lambda: _choose_fit(fitter, exact_fit), shared)


def _choose_fit(fitter: "BoxFitter", exact_fit: BoxFit | None) -> BoxFit:
    """Return the best of `exact_fit` and the approximations. Raises `FitError` if there is none."""
    shape, bound = fitter.shape, fitter.request.bound
    preferred = fitter.find_preferred_fit(exact_fit)
    if preferred and preferred.error <= min(MAX_PREFERRED_ERROR_RATIO * fitter.target_error, bound):
        return preferred
    # For these looks, the other fits take seconds, and seldom gain `MAX_PREFERRED_ERROR_RATIO`.
    if (
        preferred
        and (has_formula(fitter.look) or fitter.lacks_only_interpolation)
        and not bound < preferred.error <= MAX_PREFERRED_ERROR_RATIO * bound
    ):
        return preferred
    fits = [fit for fit in (preferred, exact_fit, *fitter.find_min_error_fits()) if fit]
    if not fits:
        raise FitError(
            f"{fitter.message_prefix}no part of the look fits a box of the shape {shape.names}"
        )
    # The preferred fit must meet any bound that another meets, and have no far larger error.
    closest = min(fits, key=lambda fit: fit.error)
    max_allowed_error = min(
        MAX_PREFERRED_ERROR_RATIO * closest.error, bound if closest.error <= bound else math.inf
    )
    return fits[0] if fits[0].error <= max_allowed_error else closest


def _get_cube_size(shape: BoxShape) -> int:
    """Return the points per axis of the cube in `shape`, or `DEFAULT_POINTS` if it has none."""
    return next((x.points for x in shape.slots if isinstance(x, CubeSlot)), DEFAULT_POINTS)


def _measure_fit(design: Design) -> BoxFit:
    """Return the fit of `design`, with the largest error that a search finds.

    An approximation's error has peaks, so it gets a hill climb. Rounding errors get a larger sample
    instead.
    """
    if not design.notes:
        return BoxFit(
            design, find_worst_pixel(design.input, design.errors, MEASURED_PIXELS)[0], True
        )
    steps = get_steps_from_ranks(design.look, design.input)
    error = find_worst_error(design.input, design.errors, steps)
    return BoxFit(design.set_sampled_error(error), error, True)


@dataclass(frozen=True, eq=False)
class BoxFitter:
    """Implements the steps of `fit_box` for one `look`."""

    look: ProcessList
    shape: BoxShape
    request: CompileRequest
    grade_budget: float = 0  # as in `fill_slots`; set if `look` is itself an approximation
    may_scale_grade: bool = False  # as in `fill_slots`
    # Of the designs that `find_preferred_fit` has tried.
    _scores: dict[Design, Score] = field(default_factory=dict)

    @classmethod
    def from_bound(
        cls, look: ProcessList, shape: BoxShape, bound: float, **options: Any
    ) -> "BoxFitter":
        """Return a fitter whose request has the ports of `shape`, `bound` and any other
        `options`.
        """
        return cls(look, shape, CompileRequest(shape.input, shape.output, bound, **options))

    @property
    def target_error(self) -> float:
        """The requested bound, limited to the default one, so that a looser bound does not give a
        worse fit.
        """
        return min(self.request.bound, self.shape.output.default_bound)

    @property
    def message_prefix(self) -> str:
        """The look's origin, as the start of an error message."""
        return f"{self.look.origin}: " if self.look.origin else ""

    @cached_property
    def sections(self) -> list[Section]:
        """The fewest sections that compute the look. A formula's section has no slot, so it is
        always baked.
        """
        try:
            return build_box_sections(self.look, self.shape)
        except SectionError as error:
            raise translate_section_error(error, self.message_prefix) from None

    @cached_property
    def _unheld_cube(self) -> tuple[Placement, Lattice, CubeSlot] | None:
        """The look's first placement, its lattice and the slot, if that slot cannot hold it."""
        placement = next(iter_placements(self.look, self.shape), [])
        cube = self._find_own_cube(placement) if placement else None
        if cube and not cube[1].can_hold(cube[0].lattice):
            return placement, cube[0].lattice, cube[1]
        return None

    @property
    def lacks_only_interpolation(self) -> bool:
        """Whether the shape has slots and points for the look, but not its cube's interpolation.

        Other knots would then miss the cube's corners, so only the cube itself is resampled.
        """
        cube = self._unheld_cube
        return cube is not None and bool(cube[1].max_index.max() < cube[2].points)

    def find_preferred_fit(self, exact_fit: BoxFit | None) -> BoxFit | None:
        """Return the fit with the best score, among `exact_fit` and the approximations, or None.

        The score favours accurate greys first, and then a small typical error. The first
        approximation that violates neither and meets `target_error` is returned at once.
        """
        scorer = ApproximationScorer.from_steps(
            concatenate_steps(self.sections), self.shape.input, _get_cube_size(self.shape)
        )
        scores = self._scores
        max_count = 1 if has_formula(self.look) and find_cube_slot(self.shape.slots) else None
        approximations = islice(self._iter_approximations(scorer), max_count)
        for design in chain([exact_fit.design] if exact_fit else [], approximations):
            errors = scorer.compute_errors(design.model(scorer.codes))
            violation_count, _ = scores[design] = scorer.compute_score(errors)
            is_promising = (
                design.notes and not violation_count and errors.max() <= self.target_error
            )
            if is_promising and (fit := _measure_fit(design)).error <= self.target_error:
                return fit
        best = min(scores, key=scores.__getitem__, default=None)
        return exact_fit if best is None or not best.notes else _measure_fit(best)

    def find_min_error_fits(self) -> list[BoxFit]:
        """Return the approximations whose largest errors are the smallest, regardless of their
        greys.
        """
        scorer = ApproximationScorer.create_for_max_error(
            concatenate_steps(self.sections), self.shape.input
        )
        designs = chain(
            (candidate_design for candidate_design in self._scores if candidate_design.notes),
            self._iter_approximations(scorer),
        )
        max_errors = {
            candidate_design: scorer.compute_errors(candidate_design.model(scorer.codes)).max()
            for candidate_design in designs
        }
        threshold = SHORTLIST_ERROR_RATIO * min(max_errors.values(), default=0)
        return [_measure_fit(design) for design, error in max_errors.items() if error <= threshold]

    def iter_exact_candidates(self) -> Iterator[BoxCandidate]:
        """Yield the candidates that give every section a slot, and therefore have only rounding
        errors.
        """
        for placement in iter_placements(self.look, self.shape):
            cube = self._find_own_cube(placement)
            if cube and not cube[1].can_hold(cube[0].lattice):
                return
            yield BoxCandidate(placement, cube and subdivide_cube(*cube))

    def find_first_design(self) -> Design | None:
        """Return the first design of any exact candidate, whatever its error budget, or None."""
        return next(
            chain.from_iterable(map(self._iter_designs, self.iter_exact_candidates())), None
        )

    def find_exact_fit(self) -> BoxFit | None:
        """Return the first exact candidate's fit that meets `target_error`, or else the closest, or
        None.
        """
        designs = []
        for candidate in self.iter_exact_candidates():
            for design in self._iter_designs(candidate):
                target_error = relax_for_compression(design, self.target_error, self.request.bound)
                if design.error_budget <= target_error:
                    return BoxFit(design, design.error_budget, False)
                partial_bound = self._bound_error_after_wide_slots(design, candidate.placement)
                if partial_bound <= target_error:
                    report_plan(self.shape.slots, design.plan)
                    codes = get_quick_check_pixels(design.input)
                    if (max_error := float(np.abs(design.errors(codes)).max())) <= target_error:
                        # So small a sample misses the worst roundings of the later slots.
                        return BoxFit(design, max(max_error, partial_bound), True)
                designs.append(design)
        return (
            _measure_fit(min(designs, key=lambda candidate_design: candidate_design.error_budget))
            if designs
            else None
        )

    def _bound_error_after_wide_slots(self, design: Design, placement: Placement) -> float:
        """Return the error bound of `design` without the wide slots before its grade, or infinity
        if its grade does not follow them.

        A power below 1 amplifies their errors for a pixel within a millionth of the level that it
        maps to black. A long search would rarely find such a pixel, and would delay live grading.
        """
        wide_slot_count = len(WIDE_SLOT_TYPES)
        grade_indices = (
            k for k, section in enumerate(placement) if section and contains_grade(section.sources)
        )
        if (
            tuple(map(type, self.shape.slots[:wide_slot_count])) != WIDE_SLOT_TYPES
            or next(grade_indices, None) != wide_slot_count
        ):
            return math.inf
        return design.output.convert_distance_to_error(
            sum(x.error for x in design.stages[wide_slot_count:])
        )

    def _find_own_cube(self, placement: Placement) -> tuple[CubeSection, CubeSlot] | None:
        """Return the look's cube section in `placement` and its slot, or None."""
        for section, slot in zip(placement, self.shape.slots, strict=True):
            if isinstance(section, CubeSection) and isinstance(slot, CubeSlot):
                return section, slot
        return None

    def _iter_approximations(self, scorer: ApproximationScorer) -> Iterator[Design]:
        """Yield a design for each approximation of the look, with a note that names what is
        approximated.
        """
        slots = self.shape.slots
        method_text = (
            "kept only for greys"
            if find_cube_slot(slots) is None
            else "sampled into the box's cube"
        )
        if has_formula(self.look):
            method_text += ", since a box has no formulas"
        # An approximation's error is never proved, so the first analysis that succeeds is enough.
        if self._unheld_cube:
            placement, lattice, slot = self._unheld_cube
            size = int(lattice.max_index.max()) + 1
            points = slot.choose_resampled_point_count(lattice)
            kind = "cube" if size > points else f"{lattice.interpolation} cube"
            note = f"its {size}-point {kind} is resampled to {points} tetrahedral points"
            yield from islice(
                self._iter_designs(resample_own_cube(placement, slots, scorer), note), 1
            )
        if self.lacks_only_interpolation:
            return
        for candidate in iter_approximations(self.sections, slots, scorer):
            note = f"{describe_section('a part', candidate.approximated_nodes)} is {method_text}"
            yield from islice(self._iter_designs(candidate, note), 1)

    def _iter_designs(self, candidate: BoxCandidate, *notes: str) -> Iterator[Design]:
        """Yield a design of `candidate` for each analysis that succeeds. `notes` mark
        it as lossy.
        """
        shape, inputs = self.shape, get_rank_ranges(self.shape.input)
        target_error = max(
            self.target_error, shape.output.convert_distance_to_error(MIN_BUDGET_CODES)
        )
        for method, curve_budget in list_analysis_attempts(shape, self.grade_budget > 0):
            design = None
            with suppress(SectionError, UnfitError), np.errstate(all="ignore"):
                sections = align_sections(candidate.placement, shape.slots, inputs, candidate.baked)
                analysis = analyse_slots(sections, shape.output, target_error, method)
                options = curve_budget, self.grade_budget, self.may_scale_grade
                stages = list(fill_slots(analysis, shape, *options))
                design = assemble_design(self.look, self.request, analysis, stages, writable=True)
                if notes:
                    design = replace(
                        design, notes=notes, approximation=self._convert_to_look(sections)
                    )
            if design:
                yield design

    def _convert_to_look(self, sections: Sequence[Section]) -> ProcessList:
        """Return `sections`, which map input codes to output codes, as a look that maps their
        values.
        """
        input, output = self.shape.input, self.shape.output
        zero, one = output.decode([0, 1])
        steps = (
            *get_cached_steps(input.get_output_steps),
            *concatenate_steps(sections),
            Affine.from_scale(one - zero, zero),
        )
        return ProcessList([StepsNode(steps)])
