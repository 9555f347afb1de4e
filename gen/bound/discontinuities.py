"""Finds the comparisons at which a look is discontinuous.

No width puts every input on the correct side of such a comparison. But each extra bit in its
operands halves the number of inputs on the wrong side, and so the exceptions that a certified core
needs.
"""

from dataclasses import dataclass

import numpy as np

from ..ir.steps import Floats
from .edges import DecisionEdges
from .sensitivity import Sensitivity

MAX_MARGIN_JUMP_RATIO = 1e-2  # a continuous margin's change across its edge, over that for one code
COST_PER_CODE = 8  # units of error that are charged for displacing a jump by one input code


@dataclass(frozen=True, eq=False)
class Discontinuity:
    """A jump in the look at the comparison with index `edge`.

    `points` are pixels on that edge. A change of one code in each input changes the comparison's
    margin (the difference of its operands) by `slope`.
    """

    edge: int
    points: Floats
    slope: float

    @property
    def sensitivity(self) -> float:
        """The cost that is assigned to a unit of error in the comparison's margin."""
        return COST_PER_CODE / self.slope


def find_discontinuities(
    edges: DecisionEdges, metric: Sensitivity, min_jump: float
) -> list[Discontinuity]:
    """Return the comparisons in `edges` across which the output jumps by more than `min_jump`.

    The size of a jump is its distance under `metric`.
    """
    starts, discontinuities = edges.start_points, []
    for edge in range(len(edges.comparisons)):
        (on_edge,) = np.nonzero(starts[:, 3] == edge)
        jump_sizes = metric.compute_distance(*np.split(edges.reference_outputs[on_edge], 2)).max(
            axis=1
        )
        true_points, false_points = (
            side[jump_sizes > min_jump] for side in np.split(starts[on_edge, :3], 2)
        )
        if not len(true_points):
            continue
        point_sets = [
            true_points,
            false_points,
            *(edges.sample.clip_to_inputs(true_points + axis) for axis in np.eye(3)),
        ]
        margins, *other_margins = (
            edges.compute_margins(points, [edge])[0] for points in point_sets
        )
        change_across, *axis_changes = np.abs(np.array(other_margins) - margins)
        slopes = np.sum(axis_changes, axis=0)
        # A comparison whose own operands jump is a consequence of another jump, so it is skipped.
        if (is_cause := change_across < MAX_MARGIN_JUMP_RATIO * slopes).any():
            discontinuities.append(
                Discontinuity(edge, true_points[is_cause], float(np.median(slopes[is_cause])))
            )
    return discontinuities
