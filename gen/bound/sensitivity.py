"""The output error that a change in a signal can cause, as a function of the signal's value.

Let `W` be the integral of a channel's slopes, and call `|W(y) - W(x)|` the distance between two
values. The distance between two pixels is the maximum over their channels. The slopes are chosen so
that no section increases the distance between two pixels by more than a fixed allowance. The error
costs of the stages therefore add. docs/bound.md has the full argument.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..ir.steps import Floats, Function
from ..lower.enclosure import Interval, expand_ranges

LEVELS_PER_OCTAVE = 16  # adjacent cells on one slope level are merged, at their maximum slope
MAX_PEAK_FRACTION = 0.4  # of the budget, that one signal's clipped peaks may cost


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A piecewise constant bound on the output error per unit of error in one channel of a signal.

    Between `edges[i]` and `edges[i + 1]`, a unit of change costs at most `slopes[i]`. Outside the
    edges nothing downstream changes, so a stage may saturate there. A value that is outside them
    nevertheless is charged at the nearest slope.
    """

    edges: Floats
    slopes: Floats

    @classmethod
    def from_cells(cls, edges: Floats, slopes: Floats) -> "Sensitivity":
        """Build a sensitivity, trimming zero slopes at the ends and merging similar cells."""
        (nonzero_cells,) = np.nonzero((slopes > 0) & (np.diff(edges) > 0))
        if not len(nonzero_cells):
            return cls.from_constant(edges[0])
        edges, slopes = (
            edges[nonzero_cells[0] : nonzero_cells[-1] + 2],
            slopes[nonzero_cells[0] : nonzero_cells[-1] + 1],
        )
        slope_levels = np.floor(LEVELS_PER_OCTAVE * np.log2(np.maximum(slopes, 1e-300)))
        (starts,) = np.nonzero(np.diff(slope_levels, prepend=np.nan))
        return cls(np.append(edges[starts], edges[-1]), np.maximum.reduceat(slopes, starts))

    @classmethod
    def from_constant(cls, value: float, slope: float = 0.0) -> "Sensitivity":
        """Build the sensitivity of a signal of which only one `value` is needed."""
        return cls(np.full(2, value), np.full(1, slope))

    @property
    def low(self) -> float:
        return float(self.edges[0])

    @property
    def high(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def max_slope(self) -> float:
        return float(self.slopes.max())

    def restrict_range(self, low: float, high: float) -> "Sensitivity":
        """Return the sensitivity for a signal that stays between `low` and `high`."""
        if high < self.low or low > self.high:
            return Sensitivity.from_constant(high if high < self.low else low)
        if low == high or high == self.low or low == self.high:  # a constant can have an error too
            value = np.clip([low], self.low, self.high)
            return Sensitivity.from_constant(value.item(), self.find_max_slope(value, value).item())
        return Sensitivity.from_cells(np.clip(self.edges, low, high), self.slopes)

    @cached_property
    def _integral_table(self) -> tuple[Floats, Floats]:
        """The edges, and `W` at each. For precision, `W` is 0 at the maximum slope."""
        rises = np.diff(self.edges) * self.slopes
        origin_index = int(self.slopes.argmax())
        below, above = rises[:origin_index][::-1].cumsum()[::-1], rises[origin_index:].cumsum()
        return self.edges, np.concatenate([-below, [0], above])

    def _interpolate_integral(self, y: Floats) -> Floats:
        """Return the integral `W(y)`, held constant outside the edges."""
        return np.interp(y, *self._integral_table)

    @cached_property
    def integral_function(self) -> Function:
        """The integral `W` as a `Function`, constant outside the edges."""
        return Function.from_slopes(self._interpolate_integral, np.pad(self.slopes, 1), self.edges)

    def compute_integral(self, y: Floats) -> Floats:
        """Return the integral `W(y)`, extrapolated linearly beyond both ends."""
        below, above = np.minimum(y - self.low, 0), np.maximum(y - self.high, 0)
        return self._interpolate_integral(y) + self.slopes[0] * below + self.slopes[-1] * above

    def compute_distance(self, x: Floats, y: Floats) -> Floats:
        """Return `|W(y) - W(x)|`, the error cost of producing `y` instead of `x`."""
        if len(self.slopes) == 1:
            return self.max_slope * np.abs(y - x)
        return np.abs(self.compute_integral(y) - self.compute_integral(x))

    def compute_error_cost(self, y: Floats, error: Floats) -> Floats:
        """Return the maximum cost of an error of up to `+-error` at each value `y`."""
        if len(self.slopes) == 1 and self.max_slope:
            return np.broadcast_to(self.max_slope * error, np.broadcast(y, error).shape)
        integral = self.compute_integral(y)
        return np.maximum(
            self.compute_integral(y + error) - integral, integral - self.compute_integral(y - error)
        )

    def compute_interval_cost(self, y: Interval, error: Floats) -> Floats:
        """Return the maximum of `compute_error_cost` over each of the intervals `y`.

        The cost is piecewise linear in `y`, with a corner wherever `y` or `y +- error` meets an
        edge.
        """
        if len(self.slopes) == 1:
            return self.compute_error_cost(y.low, error)
        max_cost = np.maximum(
            self.compute_error_cost(y.low, error), self.compute_error_cost(y.high, error)
        )
        for offset in 0 * error, error, -error:
            interval_indices, edge_indices = expand_ranges(
                *np.searchsorted(self.edges, [y.low + offset, y.high + offset])
            )
            np.maximum.at(
                max_cost,
                interval_indices,
                self.compute_error_cost(
                    self.edges[edge_indices] - offset[interval_indices], error[interval_indices]
                ),
            )
        return max_cost

    def compute_tolerance(self, y: Floats, budget: float) -> Floats:
        """Return the error at each value `y` whose cost equals `budget`."""
        min_tolerance = self.compute_min_tolerance(budget)
        if len(self.slopes) == 1:
            return np.full_like(y, min_tolerance)
        # A larger tolerance has no benefit.
        max_error = max(self.high - self.low, 2 * min_tolerance)
        edges = np.concatenate([[self.low - max_error], self.edges, [self.high + max_error]])
        edge_integrals, integral = self.compute_integral(edges), self.compute_integral(y)
        up, down = (np.interp(integral + step, edge_integrals, edges) for step in (budget, -budget))
        return np.maximum(np.minimum(up - y, y - down), min_tolerance)

    def compute_min_tolerance(self, budget: float) -> float:
        """Return the error whose cost is within `budget` at every value.

        It is limited to half of the range, so that the fixed-point formats stay reasonable.
        """
        half_range = (self.high - self.low) / 2 or 1.0
        return min(budget / self.max_slope, half_range) if self.max_slope else half_range

    @cached_property
    def _sparse_table(self) -> Floats:
        """A range-maximum table: row `k` holds the maximum of each run of `2**k` slopes."""
        rows, run_length = [np.pad(self.slopes, 1)], 1
        while 2 * run_length <= len(rows[0]):
            rows.append(
                np.maximum(rows[-1], np.append(rows[-1][run_length:], np.zeros(run_length)))
            )
            run_length *= 2
        return np.array(rows)

    def find_max_slope(self, low: Floats, high: Floats) -> Floats:
        """Return the maximum slope of the cells that each interval from `low` to `high` touches."""
        first = np.searchsorted(self.edges, low, "left")
        last = np.searchsorted(self.edges, high, "right")
        row = np.frexp(last - first + 1)[1] - 1
        return np.maximum(
            self._sparse_table[row, first], self._sparse_table[row, last + 1 - (1 << row)]
        )

    def clip_peaks(self, budget: float) -> tuple["Sensitivity", float]:
        """Return a copy with narrow peaks clipped, and their area, which is a fixed cost.

        A power below 1 has an infinite slope at 0, but changes the output only a little there. Any
        cap is sound. The chosen one minimises `cap / (budget - 2 * area)`, which is the reciprocal
        of the step that the signal needs. The factor 2 reserves the same area for the peaks of
        other signals.
        """
        if not self.max_slope or self.low == self.high:
            return self, 0.0
        order = np.argsort(-self.slopes)
        caps, widths = self.slopes[order], np.diff(self.edges)[order]
        areas = np.concatenate([[0], (widths.cumsum()[:-1] * -np.diff(caps)).cumsum()])
        is_allowed = (caps > 0) & (areas < MAX_PEAK_FRACTION * budget)
        best_index = int(np.argmin(caps[is_allowed] / (budget - 2 * areas[is_allowed])))
        return Sensitivity.from_cells(self.edges, np.minimum(self.slopes, caps[best_index])), float(
            areas[best_index]
        )


Sensitivities = tuple[Sensitivity, ...]  # one for each channel
