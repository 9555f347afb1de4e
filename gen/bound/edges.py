"""Finds input pixels on the edges of a look with formulas.

An edge is a surface in the input space at which the look can jump or have an infinite slope.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...hw.datapath.fixed_point import Ints
from ..ir.steps import Floats, apply_steps
from ..lower.ranges import iter_blocks, run_in_blocks
from ..lower.sections import CurveSection, FormulaSection, Section, concatenate_steps

PAIRS_PER_EDGE, PAIRS_PER_STEEP_EDGE = 256, 1024
EDGES_PER_CURVE = 2  # the steepest points of each channel count as edges
LONG_BISECTIONS, SHORT_BISECTIONS = 28, 22  # between arbitrary pixels, and between neighbours
EDGE_MOVE_COUNT = 2048
FREE_MOVES_PER_EDGE_MOVE = 4  # unconstrained moves need no bisection, so they are much faster
NO_EDGE = -1


def label_points(ranks: Floats, edges: Ints | int = NO_EDGE) -> Floats:
    """Return points with the input `ranks` in three columns, and the edge index in a fourth."""
    return np.column_stack([ranks, np.broadcast_to(edges, len(ranks))])


class DecisionEdges:
    """The edges of `sections`: each formula's comparisons, then each curve's steepest points.

    `comparisons` lists the section index and the operation index of each comparison. The margin of
    a comparison `a < b` is `a - b`, so it is negative on the true side.
    """

    def __init__(self, sections: Sequence[Section]) -> None:
        self.sections = sections
        self.sample = next(
            section.sample for section in sections if isinstance(section, FormulaSection)
        )
        self.comparisons = [
            (section_index, k)
            for section_index, section in enumerate(sections)
            if isinstance(section, FormulaSection)
            for k, operation in enumerate(section.formula.operations)
            if operation.kind == "less"
        ]
        self._curve_thresholds = {
            section_index: _find_steepest_inputs(section)
            for section_index, section in enumerate(sections)
            if section_index and isinstance(section, CurveSection)
        }

    def compute_margins(self, ranks: Floats, edge_indices: Sequence[int]) -> Floats:
        """Return the margin of each comparison in `edge_indices` at each of the pixels `ranks`."""
        x, margins, comparisons = ranks, {}, [self.comparisons[edge] for edge in edge_indices]
        with np.errstate(all="ignore"):
            for section_index, section in enumerate(self.sections[: max(comparisons)[0] + 1]):
                if isinstance(section, FormulaSection):
                    formula = section.formula
                    comparison_indices = [
                        k for owner_index, k in comparisons if owner_index == section_index
                    ]
                    operand_indices = [
                        j for k in comparison_indices for j in formula.operations[k].operands
                    ]
                    values = formula.evaluate_operations(
                        list(x.T), [*formula.outputs, *operand_indices]
                    )
                    x = np.array(values[:3]).T
                    for k, a, b in zip(comparison_indices, values[3::2], values[4::2], strict=True):
                        margins[section_index, k] = a - b
                else:
                    x = apply_steps(section.steps, x)
        return np.array([margins[comparison] for comparison in comparisons])

    def compute_sides(self, ranks: Floats) -> NDArray[np.bool_]:
        """Return, by (edge, pixel), whether the pixels `ranks` are on each edge's true side."""
        x, sides, curve_sides = ranks, [], []
        with np.errstate(all="ignore"):
            for section_index, section in enumerate(self.sections):
                curve_sides += [
                    x[:, c] < threshold
                    for c, threshold in self._curve_thresholds.get(section_index, ())
                ]
                if isinstance(section, FormulaSection):
                    formula = section.formula
                    comparison_indices = [
                        k for owner_index, k in self.comparisons if owner_index == section_index
                    ]
                    values = formula.evaluate_planes(x.T, [*formula.outputs, *comparison_indices])
                    x, sides = values[:3].T, [*sides, *(values[3:] != 0)]
                elif section_index < len(self.sections) - 1:
                    x = apply_steps(section.steps, x)
        return np.array(sides + curve_sides).reshape(-1, len(ranks))

    def _is_on_true_side(self, points: Floats) -> NDArray[np.bool_]:
        """Return whether each of the labelled `points` is on the true side of its own edge."""
        block_sides = (
            self.compute_sides(x[:, :3])[x[:, 3].astype(int), range(len(x))]
            for x in iter_blocks(points)
        )
        return np.concatenate([np.empty(0, bool), *block_sides])

    def _bisect_edges(
        self, true_points: Floats, false_points: Floats, edges: Ints, bisection_count: int
    ) -> Floats:
        """Bisect between `true_points` and `false_points`, which straddle `edges`.

        Return labelled points just on the true side of each edge, followed by those just on its
        false side.
        """
        for _ in range(bisection_count):
            middle = (true_points + false_points) / 2
            is_true = self._is_on_true_side(label_points(middle, edges))[:, None]
            true_points, false_points = (
                np.where(is_true, middle, true_points),
                np.where(is_true, false_points, middle),
            )
        return label_points(
            self.sample.clip_to_inputs(np.vstack([true_points, false_points])), np.tile(edges, 2)
        )

    @cached_property
    def _sample_sides(self) -> NDArray[np.bool_]:
        return np.hstack(list(map(self.compute_sides, iter_blocks(self.sample.pixels))))

    def _sample_edge_points(self, edge_mask: NDArray[np.bool_], pair_count: int) -> Floats:
        """Return `pair_count` random pairs of points across each edge selected by `edge_mask`.

        Edges that the sample does not straddle are skipped.
        """
        rng, sample, sides = np.random.default_rng(1), self.sample.pixels, self._sample_sides
        (straddled_edges,) = np.nonzero(edge_mask & sides.any(axis=1) & ~sides.all(axis=1))
        a, b = (
            np.reshape(
                [rng.choice(sample[sides[k] == side], pair_count) for k in straddled_edges], (-1, 3)
            )
            for side in (True, False)
        )
        return self._bisect_edges(a, b, np.repeat(straddled_edges, pair_count), LONG_BISECTIONS)

    @cached_property
    def _curve_edge_mask(self) -> NDArray[np.bool_]:
        return np.arange(len(self._sample_sides)) >= len(self.comparisons)

    @cached_property
    def steep_points(self) -> Floats:
        """Points on the edges of curves, where the output is most sensitive to upstream errors."""
        return self._sample_edge_points(self._curve_edge_mask, PAIRS_PER_STEEP_EDGE)

    @cached_property
    def start_points(self) -> Floats:
        """The sample's pixels, then points on every edge, each edge's true side first."""
        comparison_points = self._sample_edge_points(~self._curve_edge_mask, PAIRS_PER_EDGE)
        return np.vstack([label_points(self.sample.pixels), self.steep_points, comparison_points])

    @cached_property
    def reference_outputs(self) -> Floats:
        """The float64 reference output at each of `start_points`."""
        return run_in_blocks(concatenate_steps(self.sections), self.start_points[:, :3])

    def sample_neighbours(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Return random neighbours of `points`: some unconstrained, and some on the same edges."""
        free_points = label_points(
            self.sample.perturb_pixels(
                rng.choice(points[:, :3], FREE_MOVES_PER_EDGE_MOVE * EDGE_MOVE_COUNT), rng
            )[0]
        )
        if not len(points := points[points[:, 3] != NO_EDGE]):
            return free_points
        points = rng.choice(points, EDGE_MOVE_COUNT)
        (moved, steps), edges = (
            self.sample.perturb_pixels(points[:, :3], rng),
            points[:, 3].astype(int),
        )
        a, b = (self.sample.clip_to_inputs(moved + multiple * steps) for multiple in (2, -2))
        side_a, side_b = (self._is_on_true_side(label_points(x, edges)) for x in (a, b))
        a, b = (np.where(side[:, None], a, b)[side_a != side_b] for side in (side_a, side_b))
        return np.vstack(
            [free_points, self._bisect_edges(a, b, edges[side_a != side_b], SHORT_BISECTIONS)]
        )


def _find_steepest_inputs(section: CurveSection) -> list[tuple[int, float]]:
    """Return (channel, input) for the `EDGES_PER_CURVE` steepest points of each channel.

    Breakpoints closely bracket every jump and infinite slope, so slopes between them are compared.
    """
    steepest_inputs = []
    for c, transfer in enumerate(section.channels):
        x = transfer.breakpoints
        with np.errstate(all="ignore"):
            slopes = np.abs(np.diff(transfer(x)) / np.diff(x))
        steepest_inputs += [
            (c, (x[k] + x[k + 1]) / 2) for k in np.argsort(-slopes)[:EDGES_PER_CURVE]
        ]
    return steepest_inputs
