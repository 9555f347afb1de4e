"""Adjusts the entries of a sampled cube, to reduce its interpolation error."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..ir.steps import Floats, Step, apply_steps
from .arrange import SampledCube, make_grid

CENTRING_ROUNDS, UNCONSTRAINED_CENTRING_ROUNDS = 8, 12  # of entry adjustment
CENTRING_DAMPING = 0.7  # the fraction of an excess error that one round corrects
# A parabola's mean error in a cell, for each unit of error halfway along an edge that moves along
# one, two or three axes. It is 1/5 for each of a tetrahedron's six edges.
MEAN_ERROR_WEIGHTS = {1: 1 / 5, 2: 2 / 15, 3: 1 / 5}


class EntryOptimiser:
    """Adjusts a cube's entries away from the sampled function, to reduce the interpolation error.

    At the midpoint of a tetrahedron's edge the cube gives the mean of the edge's ends, and a smooth
    function's error peaks there. With `keep_greys`, the entries on the diagonal are unchanged.
    """

    def __init__(self, baked: SampledCube, steps: Sequence[Step], keep_greys: bool) -> None:
        half_step_knots = [
            np.interp(np.arange(2 * len(x) - 1) / 2, range(len(x)), x) for x in baked.knots
        ]
        exact = apply_steps(steps, make_grid(half_step_knots))
        # For each direction: its length, where its edges start and end, and their exact middles.
        # The direction (0, 0, 0) gives the lattice points themselves.
        self._baked, self._keep_greys, self._edges = baked, keep_greys, []
        for direction in product((0, 1), repeat=3):
            starts = tuple(slice(None, -1 if d else None) for d in direction)
            ends = tuple(slice(d, None) for d in direction)
            midpoints = tuple(slice(d, None, 2) for d in direction)
            self._edges.append((sum(direction), starts, ends, exact[midpoints].copy()))

    def _subtract_offsets(self, table: Floats, offsets: Floats) -> Floats:
        """Return `table - offsets`. If greys are kept, the diagonal of `offsets` is first set to
        0.
        """
        diagonal = np.arange(len(table) if self._keep_greys else 0)
        offsets[diagonal, diagonal, diagonal] = 0
        return table - offsets

    def remove_bias(self) -> SampledCube:
        """Return the cube with its mean error removed where the function is smooth, which halves
        the median error.
        """
        table = self._baked.table.copy()
        bias = np.zeros_like(table)
        for length, a, b, midpoint_values in self._edges[1:]:
            error = (table[a] + table[b]) / 2 - midpoint_values
            leaving, arriving = np.zeros_like(table), np.zeros_like(table)
            leaving[a], arriving[b] = error, error
            # The smaller of the two, or 0 if they disagree, as they do beside a corner.
            common_error = leaving.clip(np.minimum(arriving, 0), np.maximum(arriving, 0))
            bias += MEAN_ERROR_WEIGHTS[length] * common_error
        return self._baked.replace_table(self._subtract_offsets(table, bias))

    def balance_errors(self) -> SampledCube:
        """Return the cube with its largest errors balanced around zero, which can halve them.

        If greys are kept, this starts from the result of `remove_bias`.
        """
        table = (self.remove_bias() if self._keep_greys else self._baked).table
        max_error = max(
            np.abs((table[a] + table[b]) / 2 - exact).max() for _, a, b, exact in self._edges
        )
        target_error = max_error / 2
        for _ in range(CENTRING_ROUNDS if self._keep_greys else UNCONSTRAINED_CENTRING_ROUNDS):
            # For each entry, the most by which one of its edges is too high, and too low.
            over, under = np.zeros_like(table), np.zeros_like(table)
            for _, a, b, midpoint_values in self._edges:
                error = (table[a] + table[b]) / 2 - midpoint_values
                for end in a, b:
                    np.maximum(over[end], error - target_error, out=over[end])
                    np.minimum(under[end], error + target_error, out=under[end])
            table = self._subtract_offsets(table, CENTRING_DAMPING * (over + under))
        return self._baked.replace_table(table)
