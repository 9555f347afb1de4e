"""Scores approximations by their errors on greys and on typical pixels, and corrects their
greys.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ..ir.approximation import sample_into_cube
from ..ir.ports import Port
from ..ir.steps import Floats, Shaper, Step, apply_steps
from ..ir.stimulus import generate_stimulus
from .polyline import PolylineShaper

SCORED_PIXELS = 12_000  # the first half of them are uniform
MAX_ERROR_PIXELS = 30_000
GREY_COUNT = 1024
MAX_GREY_ERROR_CODES = 1.0  # a larger error on a grey counts as a violation
MEDIAN_TOLERANCE_CODES = 0.01  # covers the sampling noise of a median
RELATIVE_ENTRY_STEP = 2.0**-12  # one step of a cube's entries, as a fraction of its range

Score = tuple[int, float]  # the violation count and an error measure; lower is better


@dataclass(frozen=True, eq=False)
class ApproximationScorer:
    """Scores approximations on the sample pixels `codes`, whose exact output codes are `reference`.

    The first `grey_count` pixels are the greys from black to white. `baseline_median` is the median
    error of the whole look sampled into one uniform cube, as an ordinary LUT box runs it. If it is
    None, only the largest error is scored.
    """

    codes: Ints
    grey_count: int
    reference: Floats
    baseline_median: float | None = None

    @classmethod
    def from_steps(cls, steps: list[Step], port: Port, point_count: int) -> "ApproximationScorer":
        """Return a scorer for the exact `steps` that favours accurate greys and a small median
        error.

        Its baseline is a uniform cube of `point_count` points per axis over the inputs of `port`.
        """
        span = port.rank_span
        ramp = np.linspace(span.low, span.high, GREY_COUNT)
        if span.high > GREY_COUNT:  # the input may be linear light, so add more dark greys
            ramp = np.append(ramp, np.geomspace(1, span.high, GREY_COUNT // 4))
        greys = np.unique(np.rint(ramp).astype(np.int64))
        codes = np.vstack(
            [np.repeat(greys[:, None], 3, axis=1), generate_stimulus(port, SCORED_PIXELS)]
        )
        scorer = cls(codes, len(greys), apply_steps(steps, codes))
        baseline = apply_steps(
            sample_into_cube(partial(apply_steps, steps), span, point_count), codes
        )
        return cls(
            codes,
            len(greys),
            scorer.reference,
            scorer.compute_median(scorer.compute_errors(baseline)),
        )

    @classmethod
    def create_for_max_error(cls, steps: list[Step], port: Port) -> "ApproximationScorer":
        """Return a scorer for the exact `steps` that considers only the largest error."""
        codes = generate_stimulus(port, MAX_ERROR_PIXELS)
        return cls(codes, 0, apply_steps(steps, codes))

    def compute_errors(self, results: Floats | Ints) -> Floats:
        """Return the worst-channel error of each row of `results`, which are first rounded if greys
        are scored.
        """
        r, g, b = np.abs((np.rint(results) if self.grey_count else results) - self.reference).T
        return np.nan_to_num(np.maximum(np.maximum(r, g), b), nan=np.inf)

    def compute_median(self, errors: Floats) -> float:
        """Return the median of `errors` over the uniform pixels of the sample."""
        return float(np.median(errors[self.grey_count : self.grey_count + SCORED_PIXELS // 2]))

    def compute_score(self, errors: Floats) -> Score:
        """Return the score of an approximation that has these `errors`. Lower is better.

        Its first element counts the violated limits, on greys and on the median. Its second element
        combines the largest, the median and the grey error.
        """
        if self.baseline_median is None:
            return 0, float(errors.max())
        grey_error, median = float(errors[: self.grey_count].max()), self.compute_median(errors)
        violation_count = (grey_error > MAX_GREY_ERROR_CODES) + (
            median > self.baseline_median + MEDIAN_TOLERANCE_CODES
        )
        return violation_count, float(errors.max()) * max(median, 0.25) * max(
            grey_error, MAX_GREY_ERROR_CODES
        )


def build_grey_curves(x: Floats, y: Floats) -> Shaper:
    """Return per-channel curves that map each grey from `x` to `y`, and are constant beyond
    them.
    """
    pairs = (_select_monotonic_points(a, b, 0) for a, b in zip(x.T, y.T, strict=True))
    return PolylineShaper(pairs)


def build_grey_correction(baked: Floats, exact: Floats, max_corners: int) -> Shaper:
    """Return per-channel curves of at most `max_corners` corners that map the `baked` greys to the
    `exact` ones.

    Values beyond the greys are shifted by the correction of the nearest grey.
    """
    points = []
    for x, y in zip(baked.T, exact.T, strict=True):
        step = RELATIVE_ENTRY_STEP * np.ptp(x)
        x, y = _select_monotonic_points(x, y, step)
        corner_indices = [0, len(x) - 1] if len(x) > 1 else [0]
        while len(corner_indices) < max_corners:  # add a corner where the error is largest
            errors = np.abs(np.interp(x, x[corner_indices], y[corner_indices]) - y)
            if errors.max() <= step:
                break
            corner_indices = sorted([*corner_indices, int(errors.argmax())])
        extension = 4 / RELATIVE_ENTRY_STEP * max(np.ptp(baked), 1e-9)  # beyond any entry
        x, y = (
            np.concatenate([[z[0] - extension], z[corner_indices], [z[-1] + extension]])
            for z in (x, y)
        )
        points.append((x, y))
    return PolylineShaper(points)


def _select_monotonic_points(x: Floats, y: Floats, step: float) -> tuple[Floats, Floats]:
    """Return the points of `x` and `y` at which `x` passes all earlier values by about `step`, in
    ascending order.
    """
    sign = 1 if x[-1] >= x[0] else -1
    running_max = np.maximum.accumulate(sign * (x - x[0]))
    _, indices = np.unique(np.floor(running_max / step) if step else running_max, return_index=True)
    return x[indices][::sign], y[indices][::sign]
