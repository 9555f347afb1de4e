"""Searches for the input at which a design with formulas has its largest error.

Large errors occur where the look is discontinuous or infinitely steep. Few inputs lie close enough
to such an edge, so a random sample misses them. The search therefore uses points between the input
codes, bisects up to every edge, and hill-climbs along it.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ...base import deadline
from ...hw.datapath.fixed_point import Ints
from ..bound.edges import DecisionEdges
from ..bound.sensitivity import Sensitivity
from ..fit.target import FittedStage
from ..ir.ports import IntPort, Port
from ..ir.steps import Floats, apply_steps
from ..ir.stimulus import HillClimbSearch
from ..lower.ranges import BLOCK_PIXELS, iter_blocks, run_in_blocks
from ..lower.sections import concatenate_steps
from ..native.model import get_fast_model
from .tolerance import PixelErrors, Tolerance

CLIMB_ROUNDS, CLIMBER_COUNT, CLIMBERS_PER_EDGE = 16, 128, 4
INPUT_CODE_ROUNDS = 24
SAFETY_FACTOR = 1.2  # on the errors that the search finds
CELL_CORNERS = np.array(list(product((0, 1), repeat=3)))


class FormulaErrorSearch:
    """Searches for the largest error of all `stages` but the last, whose own error is proved.

    With a `tolerance` that limits Delta E, it also climbs towards the largest Delta E of a pixel
    that may be over the bound. `max_delta_e` holds that figure, with `SAFETY_FACTOR` and any error
    of the last stage.
    """

    def __init__(
        self,
        edges: DecisionEdges,
        output: Port,
        stages: Sequence[FittedStage],
        tolerance: Tolerance | None = None,
    ) -> None:
        self.edges, self.output, self.stages = edges, output, stages
        self._tolerance = tolerance if tolerance and tolerance.max_delta_e else None
        self.max_delta_e = 0.0
        self._metric, self._steps = (
            Sensitivity(*output.get_error_slopes()),
            concatenate_steps(edges.sections),
        )
        self._exact_steps = [
            concatenate_steps(edges.sections[k] for k in each.section_range) for each in stages
        ]
        self.pixel_count = 0

    def _iter_stage_outputs(self, ranks: Floats) -> Iterator[NDArray]:
        """Yield the outputs of each stage but the last for the input `ranks`, as real values.

        For fractional `ranks`, the first stage is assumed to have the same error as at the nearest
        code.
        """
        nearest, first_stage = np.rint(ranks), self.stages[0]
        words = first_stage.stage.model(list(np.ascontiguousarray(nearest.T, np.int64)))
        exact_offsets = apply_steps(self._exact_steps[0], ranks) - apply_steps(
            self._exact_steps[0], nearest
        )
        words = [
            (x + np.rint(offset / y.step)).clip(y.span.low, y.span.high).astype(np.int64)
            for x, offset, y in zip(words, exact_offsets.T, first_stage.outputs, strict=True)
        ]
        for index, fitted in enumerate(self.stages[:-1]):
            if index and fitted.stage.is_formula:
                spans = tuple(y.span for y in self.stages[index - 1].outputs)
                words = list(get_fast_model((fitted.stage,), spans)(words))
            elif index:
                words = fitted.stage.model(words)
            yield np.array([x * y.step for x, y in zip(words, fitted.outputs, strict=True)]).T

    def convert_distance_to_budget(self, distance: float) -> float:
        """Return the error budget of the whole design, if the search found `distance`."""
        return self.output.convert_distance_to_error(
            SAFETY_FACTOR * distance + self.stages[-1].error
        )

    def _compute_scores(self, ranks: Floats, references: Floats) -> Floats:
        """Return a row for each objective, with a score for each of `ranks`.

        The first is the worst-channel error against `references`, with an exact last stage.
        """
        scores, input_limits = [], self.edges.sections[-1].inputs.T
        for start in range(0, len(ranks), BLOCK_PIXELS):
            deadline.check_deadline()
            *_, x = self._iter_stage_outputs(ranks[start : start + BLOCK_PIXELS])
            y = apply_steps(self._exact_steps[-1], x.clip(*input_limits))
            expected = references[start : start + BLOCK_PIXELS]
            rows = [self._metric.compute_distance(expected, y).max(axis=1)]
            if self._tolerance:
                pixels = self._measure_visible_error(self._tolerance, rows[0], y, expected)
                self.max_delta_e = max(self.max_delta_e, float(pixels.delta_e.max()))
                rows.append(pixels.compute_visible_scores(self._tolerance.max_error))
            scores.append(rows)
        self.pixel_count += len(ranks)
        return np.hstack(scores)

    def _measure_visible_error(
        self, tolerance: Tolerance, distances: Floats, outputs: Floats, expected: Floats
    ) -> PixelErrors:
        """Return the errors that the unrounded `outputs` can have after the last stage.

        They are `distances` from `expected`, and both are in the last stage's scale.
        """
        port = self.output
        scale = port.full_scale if isinstance(port, IntPort) else 1
        return tolerance.measure_uncertain_values(
            np.array([self.convert_distance_to_budget(x) for x in distances.tolist()]),
            (expected + SAFETY_FACTOR * (outputs - expected)) / scale,
            expected / scale,
            self.convert_distance_to_budget(0),
        )

    def iter_max_errors(self) -> Iterator[float]:
        """Run the hill climb, and yield the largest error so far at the start and after each
        round.
        """
        rng, start_points = np.random.default_rng(2), self.edges.start_points
        edges = np.unique(start_points[:, 3])

        def score_points(points: Floats) -> list[Floats]:
            """Return the errors of all `points`, and separately of those on each edge, so that
            every edge keeps its climbers.
            """
            ranks = points[:, :3]
            references = (
                self.edges.reference_outputs
                if points is start_points
                else run_in_blocks(self._steps, ranks)
            )
            masks = [True, *(points[:, 3] == edge for edge in edges)]
            rows = self._compute_scores(ranks, references)
            return [np.where(mask, scores, -np.inf) for scores in rows for mask in masks]

        objective_count = 2 if self._tolerance else 1
        self._climb = climb = HillClimbSearch(
            score_points, ([CLIMBER_COUNT] + [CLIMBERS_PER_EDGE] * len(edges)) * objective_count
        )
        climb.visit_points(start_points)
        for _ in range(CLIMB_ROUNDS * objective_count):
            yield float(climb.best_scores[0])
            climb.visit_points(self.edges.sample_neighbours(climb.points, rng))
        yield float(climb.best_scores[0])

    def evaluate_nearby_inputs(
        self, compute_errors: Callable[[Ints], Floats]
    ) -> tuple[Ints, Floats, Ints]:
        """Return the ranks of the input codes around the worst points, with their errors and their
        edges.

        `iter_max_errors` must have run first. `compute_errors` maps ranks to one error for each
        pixel.
        """
        rng, span, results = np.random.default_rng(7), self.edges.sample.span, []
        points = np.vstack([self.edges.start_points[-BLOCK_PIXELS:], self._climb.points])
        for _ in range(INPUT_CODE_ROUNDS):
            cells, first_indices = np.unique(
                np.floor(points[:, :3]).astype(np.int64), axis=0, return_index=True
            )
            ranks = np.minimum(cells[:, None] + CELL_CORNERS, span.high).reshape(-1, 3)
            errors = np.concatenate(list(map(compute_errors, iter_blocks(ranks))))
            worst_indices = np.argsort(-errors)[:BLOCK_PIXELS]
            results.append(
                (
                    ranks[worst_indices],
                    errors[worst_indices],
                    points[first_indices[worst_indices // len(CELL_CORNERS)], 3].astype(int),
                )
            )
            points = self.edges.sample_neighbours(self._climb.points, rng)
        ranks, errors, edges = map(np.concatenate, zip(*results, strict=True))
        ranks, first_indices = np.unique(ranks, axis=0, return_index=True)
        return ranks, errors[first_indices], edges[first_indices]

    def measure_stage_errors(self) -> list[float]:
        """Return the largest error that each stage but the last causes at the output, on a small
        sample.
        """
        ranks = self.edges.sample.pixels[:: len(self.edges.sample.pixels) // BLOCK_PIXELS]
        results = [apply_steps(self._steps, ranks)]
        for index, x in enumerate(self._iter_stage_outputs(ranks), 1):
            results.append(
                apply_steps([step for steps in self._exact_steps[index:] for step in steps], x)
            )
        stage_errors = np.abs(np.diff(self._metric.compute_integral(np.array(results)), axis=0))
        return stage_errors.max((1, 2), initial=0).tolist()
