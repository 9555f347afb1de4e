"""Approximates what a box's shape cannot hold, by sampling a run of sections into its cube."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product

import numpy as np

from ..ir.steps import Clamp, Floats, Lattice, Step, apply_steps
from ..lower.sections import (
    CubeSection,
    CurveSection,
    Section,
    SourceNodes,
    collect_sources,
    concatenate_steps,
)
from .arrange import (
    SampledCube,
    find_cube_slot,
    find_shaper_slot,
    make_uniform_knots,
    place_sections,
)
from .cache import CUBE_WEIGHT, FIT_CACHE
from .entries import EntryOptimiser
from .grouping import BakedSection
from .scoring import (
    MAX_GREY_ERROR_CODES,
    ApproximationScorer,
    Score,
    build_grey_correction,
    build_grey_curves,
)
from .slots import CubeSlot, CurveSlot, Slot

# Knots are adjusted this often for every run of sections, and for the finalists.
SCREENING_ROUNDS, SHAPING_ROUNDS = 2, 5
FINALIST_COUNT = 2  # runs of sections, in addition to the whole look
# A formula is slow to sample, so only this many of the best trials continue after each round.
FORMULA_SURVIVOR_COUNTS = (3, 2, 1, 1, 1)
MAX_LINEAR_MEDIAN = 0.1  # of its range; the median of linear light is lower
KNOT_DENSITY_EXPONENT = 0.4  # slightly below the 1/2 that suits an error quadratic in the spacing
DIAGONAL_POINTS = 65
ERROR_FLOOR = 0.02  # of the largest error; added to each interval's, so that all keep knots
ERROR_CEILING = 1e6  # replaces an infinite error
UNIFORM_BLEND_FRACTION = 1e-6  # of uniform spacing, which separates coincident knots
OVERSHOOT_FRACTION = 0.125  # of the range, by which the entries may exceed the final clamp
MIN_OVERSHOOT_CELLS = 1.5  # so that in a small cube no cell that crosses the clamp is clipped
CORRECTION_SEGMENT_FRACTION = 0.7  # of the next curve's segments, for the grey correction


@dataclass(frozen=True)
class BoxCandidate:
    """Describes one way to fit a look: the section, or None, in each slot, and the contents of the
    cube.
    """

    placement: list[Section | None]
    baked: SampledCube | None
    approximated_nodes: SourceNodes = ()


def iter_approximations(
    sections: Sequence[Section], slots: Sequence[Slot], scorer: ApproximationScorer
) -> Iterator[BoxCandidate]:
    """Yield the most promising candidates that approximate `sections` in `slots`, as `scorer` ranks
    them.

    Each bakes `sections[start:stop]` into the cube, and puts the other sections in the slots around
    it.
    """
    cube_index, section_count = find_cube_slot(slots), len(sections)
    if cube_index is None:
        yield from _approximate_without_cube(sections, slots, scorer)
        return
    searches = []
    for start in range(section_count):
        if head := place_sections(sections[:start], slots[:cube_index]):
            stops = range(start + 1, section_count + 1)
            tails = {
                k: tail
                for k in stops
                if (tail := place_sections(sections[k:], slots[cube_index + 1 :]))
            }
            for stop in sorted({section_count, min(tails)}, reverse=True):
                searches.append(_KnotSearch(head, sections[start:stop], tails[stop], slots, scorer))
    whole_look_search = searches[0]
    finalists = searches  # screening is unreliable if only the largest error counts
    if scorer.grey_count and isinstance(sections[-1], BakedSection):
        finalists = [_select_by_elimination(searches)]
    elif scorer.grey_count:
        finalists = sorted(
            searches,
            key=lambda candidate_search: candidate_search.optimise_knots(SCREENING_ROUNDS)[0],
        )[:FINALIST_COUNT]
    for search in dict.fromkeys([*finalists, whole_look_search]):
        sources = collect_sources(search.sections)
        replacement = replace(search.sections[0], sources=sources)
        yield BoxCandidate(
            [*search.head, replacement, *search.tail], search.find_best_cube(), sources
        )


def _select_by_elimination(searches: Sequence["_KnotSearch"]) -> "_KnotSearch":
    """Return the search with the best trial, and stop the worst trials after each round.

    A head that only decodes a log to linear light is not tried, since it makes a worse shaper.
    """

    def only_linearises(search: _KnotSearch) -> bool:
        low, high = np.quantile(search.inputs, [0, 1])
        is_linear = np.median(search.inputs) - low < MAX_LINEAR_MEDIAN * (high - low)
        return bool(is_linear) and [type(x) for x in search.head if x] == [CurveSection]

    entries = [(x, trial) for x in searches if not only_linearises(x) for trial in x.trials]
    for round_count, survivor_count in enumerate(FORMULA_SURVIVOR_COUNTS, 1):
        entries = sorted(entries, key=lambda x: x[1].run_rounds(round_count)[0])[:survivor_count]
    ((search, trial),) = entries
    search.trials[:] = [trial]
    return search


def resample_own_cube(
    placement: list[Section | None], slots: Sequence[Slot], scorer: ApproximationScorer
) -> BoxCandidate:
    """Return the candidate for a `placement` whose cube the box cannot hold, with that cube
    resampled.

    No other node affects the entries, so a grade does not change them.
    """
    cube_index = find_cube_slot(slots)
    assert cube_index is not None
    section = placement[cube_index]
    assert isinstance(section, CubeSection)
    search = _KnotSearch(
        placement[:cube_index], [section], placement[cube_index + 1 :], slots, scorer
    )
    point_count = search.slot.choose_resampled_point_count(section.lattice)
    baked = replace(
        _downsample_lattice(section.lattice, point_count, scorer.grey_count > 0),
        following_steps=(section.clamp,),
    )
    _, baked, _ = search.score_cube(baked, [section.lattice])
    return BoxCandidate(placement, baked, section.sources)


@FIT_CACHE.memoise(CUBE_WEIGHT)
def _downsample_lattice(lattice: Lattice, point_count: int, keep_greys: bool) -> SampledCube:
    """Return `lattice` resampled to `point_count` points per axis, with its entries adjusted to
    reduce the error.

    With `keep_greys`, the mean error is reduced and the diagonal is unchanged. Otherwise the
    largest error is reduced.
    """
    knots = [np.linspace(0, last, point_count) for last in lattice.max_index]
    optimiser = EntryOptimiser(SampledCube.from_steps([lattice], knots), [lattice], keep_greys)
    return optimiser.remove_bias() if keep_greys else optimiser.balance_errors()


_ScoredCube = tuple[Score, SampledCube, list[Step]]  # with the steps that are baked into it


class _KnotTrial:
    """Keeps the `rounds` of knot adjustment from one starting point, and runs them on demand."""

    def __init__(self, rounds: Iterator[_ScoredCube]) -> None:
        self._rounds, self._results = rounds, []

    def run_rounds(self, round_count: int) -> _ScoredCube:
        """Run until `round_count` rounds are complete, and return the best result."""
        self._results += islice(self._rounds, max(round_count - len(self._results), 0))
        return min(self._results, key=lambda result: result[0])


@dataclass(frozen=True, eq=False)
class _KnotSearch:
    """Searches for the cube that best approximates `sections`, as scored at the box's output.

    `head` and `tail` hold the section, or None, in each slot before and after the cube.
    """

    head: Sequence[Section | None]  # in the slots before the cube
    sections: Sequence[Section]
    tail: Sequence[Section | None]
    slots: Sequence[Slot]
    scorer: ApproximationScorer

    @property
    def slot(self) -> CubeSlot:
        """The box's cube slot."""
        slot = self.slots[len(self.head)]
        assert isinstance(slot, CubeSlot)
        return slot

    @cached_property
    def inputs(self) -> Floats:
        """The scorer's sample pixels at the input of the cube."""
        return apply_steps(concatenate_steps(self.head), self.scorer.codes)

    @cached_property
    def trials(self) -> list[_KnotTrial]:
        """A trial for each choice of initial knots and of the final clamp's position.

        The knots can be non-uniform only if the cube has a shaper. Otherwise a trial has one round.
        """
        point_count = self.slot.points
        has_shaper = find_shaper_slot(self.head, self.slots) is not None
        initial_knots = [make_uniform_knots(self.sections[0].inputs, point_count)]
        if has_shaper:  # knots at the pixels' quantiles, which suit linear light
            quantiles = np.linspace(0, 1, point_count)
            initial_knots.append([np.quantile(x, quantiles) for x in self.inputs.T])
        return [
            _KnotTrial(islice(self._iter_rounds(knots, *placement), None if has_shaper else 1))
            for knots, placement in product(initial_knots, self._iter_clamp_placements())
        ]

    def _iter_rounds(
        self, knots: Sequence[Floats], steps: list[Step], following_steps: tuple[Clamp, ...]
    ) -> Iterator[_ScoredCube]:
        """Yield the cube that samples `steps` at `knots`, and then at ever better knots."""
        while True:
            knots = _make_strictly_increasing(knots, self.sections[0].inputs)
            score, baked, errors = self.score_cube(
                SampledCube.from_steps(steps, knots, following_steps), steps
            )
            yield score, baked, steps
            errors = np.minimum(errors, ERROR_CEILING)
            grey_errors = errors[: self.scorer.grey_count]
            # Weight them like the worst colours.
            if grey_errors.max(initial=0) > MAX_GREY_ERROR_CODES:
                grey_errors *= errors.max() / grey_errors.max()
            knots = [
                _redistribute_knots(axis, x, errors)
                for axis, x in zip(knots, self.inputs.T, strict=True)
            ]

    def optimise_knots(self, round_count: int) -> _ScoredCube:
        """Adjust the knots of every trial for `round_count` rounds, and return the best result."""
        return min((x.run_rounds(round_count) for x in self.trials), key=lambda result: result[0])

    def find_best_cube(self) -> SampledCube:
        """Return the cube with the best knots, and with adjusted entries if those score better."""
        score, baked, steps = self.optimise_knots(SHAPING_ROUNDS)
        uncorrected = replace(
            baked, following_steps=tuple(x for x in baked.following_steps if isinstance(x, Clamp))
        )
        optimiser = EntryOptimiser(uncorrected, steps, keep_greys=self.scorer.grey_count > 0)
        adjusted = [
            self.score_cube(cube, steps)[:2]
            for cube in (optimiser.remove_bias(), optimiser.balance_errors())
        ]
        return min([(score, baked), *adjusted], key=lambda result: result[0])[1]

    def _iter_clamp_placements(self) -> Iterator[tuple[list[Step], tuple[Clamp, ...]]]:
        """Yield pairs of the steps to bake and the clamp to apply after the cube.

        A cube interpolates a corner badly, so a final clamp is also tried in the curve after it.
        """
        steps = concatenate_steps(self.sections)
        yield steps, ()
        if isinstance(clamp := steps[-1], Clamp):
            low, high = self.sections[-1].outputs.T
            margin = max(OVERSHOOT_FRACTION, MIN_OVERSHOOT_CELLS / (self.slot.points - 1)) * (
                high - low
            )
            yield [*steps[:-1], Clamp(low - margin, high + margin)], (clamp,)

    def score_cube(
        self, baked: SampledCube, steps: Sequence[Step]
    ) -> tuple[Score, SampledCube, Floats]:
        """Return the score of `baked` as an approximation of `steps`, the scored cube, and each
        pixel's error.

        The scored cube includes a grey correction if that scores better. The entries are rounded to
        the width of the box's table for scoring.
        """
        scorer, greys = self.scorer, self.inputs[: self.scorer.grey_count]
        lsb = np.ptp(baked.table.reshape(-1, 3).T.copy(), axis=1) / 2**self.slot.entry_bits + 1e-300
        quantised = baked.replace_table(np.rint(baked.table / lsb) * lsb)
        values = apply_steps([baked.position_step, quantised.lattice], self.inputs)

        def score_variant(baked: SampledCube) -> tuple[Score, SampledCube, Floats]:
            errors = scorer.compute_errors(
                apply_steps([*baked.following_steps, *concatenate_steps(self.tail)], values)
            )
            return scorer.compute_score(errors), baked, errors

        results = [score_variant(baked)]
        # The hardware adds its rounding to the greys' errors, so correct them below the limit.
        if (
            results[0][-1][: scorer.grey_count].max(initial=0) > 0.8 * MAX_GREY_ERROR_CODES
            and np.isfinite(exact := apply_steps(steps, greys)).all()
        ):
            next_slot = self.slots[len(self.head) + 1]
            assert isinstance(next_slot, CurveSlot)
            corner_count = int(CORRECTION_SEGMENT_FRACTION * next_slot.segments)
            unrounded = apply_steps([baked.position_step, baked.lattice], greys)
            correction = build_grey_correction(unrounded, exact, corner_count)
            results.insert(
                0,
                score_variant(replace(baked, following_steps=(correction, *baked.following_steps))),
            )
        return min(results, key=lambda result: result[0])


def _make_strictly_increasing(knots: Sequence[Floats], ranges: Floats) -> list[Floats]:
    """Return `knots`, adjusted to increase strictly from one end of each of `ranges` to the
    other.
    """
    uniform = make_uniform_knots(ranges, len(knots[0]))
    pinned = [np.concatenate([e[:1], x[1:-1], e[-1:]]) for x, e in zip(knots, uniform, strict=True)]
    return [x + UNIFORM_BLEND_FRACTION * (e - x) for x, e in zip(pinned, uniform, strict=True)]


def _redistribute_knots(knots: Floats, x: Floats, errors: Floats) -> Floats:
    """Return the `knots` of one axis, moved closer together where the pixels at `x` have the
    largest `errors`.
    """
    max_errors = np.zeros(len(knots) - 1)
    np.maximum.at(max_errors, np.searchsorted(knots[1:-1], x), errors)
    density = (max_errors + ERROR_FLOOR * max_errors.max() + 1e-12) ** KNOT_DENSITY_EXPONENT
    integral = np.append(0, density.cumsum())
    return np.interp(np.linspace(0, integral[-1], len(knots)), integral, knots)


def _approximate_without_cube(
    sections: Sequence[Section], slots: Sequence[Slot], scorer: ApproximationScorer
) -> Iterator[BoxCandidate]:
    """Yield candidates that keep the first `sections`, and replace the rest by a curve that is
    exact for greys.
    """
    for start in reversed(range(len(sections))):
        if scorer.grey_count:
            x = apply_steps(concatenate_steps(sections[:start]), scorer.codes[: scorer.grey_count])
        else:  # use the diagonal of the whole input range, so that the curve covers every colour
            x = np.stack(make_uniform_knots(sections[start].inputs, DIAGONAL_POINTS), axis=-1)
        curves = build_grey_curves(x, apply_steps(concatenate_steps(sections[start:]), x))
        replacement = CurveSection(sections[start].inputs, (), (curves,))
        if placement := place_sections([*sections[:start], replacement], slots):
            yield BoxCandidate(placement, None, collect_sources(sections[start:]))
