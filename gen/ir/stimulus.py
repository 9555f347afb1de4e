"""Generates test pixels, and searches from them for the pixel with the largest error."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ...hw.datapath.fixed_point import Ints, Span
from .pixel_error import MaxErrorTracker
from .ports import Port
from .steps import Floats

BATCH_PIXELS = 1 << 16
CLIMBER_COUNT = 256  # The search continues around this many of the worst pixels so far.
CLIMB_FRACTION = 0.25
MAX_OBJECTIVES = 2  # the error in codes, and the visible error
# A smaller change between adjacent inputs is float64 rounding noise.
CONSTANT_TOLERANCE_CODES = 1e-6


def compute_median_error(errors: Floats, neighbour_deltas: Floats) -> float:
    """Return the median of `errors` over the pixels at which the look is not locally constant.

    `neighbour_deltas` is the change of the look's output, in codes, from each pixel to a neighbour.
    A look is constant for most codes of a log signal, which would otherwise dominate the median. If
    it is constant everywhere, all pixels count.
    """
    is_varying = np.abs(neighbour_deltas).max(axis=1) > CONSTANT_TOLERANCE_CODES
    return float(np.median(errors[is_varying] if is_varying.any() else errors))


class HillClimbSearch:
    """A hill climb on several objectives at once. The caller visits neighbours of `points`.

    `compute_scores` returns, for each objective, the score of each point. `keep_counts` gives the
    number of highest-scoring points to keep for each objective. Equal scores count once, so that
    one plateau cannot displace all other points.
    """

    def __init__(
        self, compute_scores: Callable[[np.ndarray], Iterable[Floats]], keep_counts: Sequence[int]
    ) -> None:
        self._compute_scores, self._keep_counts = compute_scores, keep_counts
        self._best_by_objective: list[tuple[np.ndarray, Floats]] = []

    def visit_points(self, points: np.ndarray) -> None:
        """Score `points`, and keep those that are among the best so far for an objective."""
        self._best_by_objective = self._best_by_objective or [(points[:0], np.empty(0))] * len(
            self._keep_counts
        )
        for objective, new_scores in enumerate(self._compute_scores(points)):
            (best_points, scores), keep_count = (
                self._best_by_objective[objective],
                self._keep_counts[objective],
            )
            (improved,) = np.nonzero(
                new_scores > (scores[0] if len(scores) == keep_count else -np.inf)
            )
            scores, indices = np.unique(np.append(scores, new_scores[improved]), return_index=True)
            self._best_by_objective[objective] = (
                np.vstack([best_points, points[improved]])[indices[-keep_count:]],
                scores[-keep_count:],
            )

    @property
    def points(self) -> np.ndarray:
        """The best points so far, grouped by objective and in order of increasing score."""
        return np.vstack([points for points, _ in self._best_by_objective])

    @property
    def best_scores(self) -> Floats:
        """The highest score so far for each objective."""
        return np.array([scores.max(initial=-np.inf) for _, scores in self._best_by_objective])


def generate_test_ranks(rng: np.random.Generator, span: Span, pixel_count: int) -> Ints:
    """Return `pixel_count` random pixels of ranks in `span`, half of them uniformly distributed.

    The others are cases that a uniform sample misses: greys, near greys, pixels with equal
    channels, pixels on the faces of the RGB cube, and shadows.
    """
    pixels = rng.integers(span.low, span.high + 1, (pixel_count, 3))
    _, grey, near_grey, tied, faces, dark = np.split(pixels, np.arange(5, 10) * pixel_count // 10)
    grey[:] = grey[:, :1]
    max_offset = (span.high - span.low) // 16 + 1
    near_grey[:] = near_grey[:, :1] + rng.integers(-max_offset, max_offset + 1, near_grey.shape)
    tied[:] = np.take_along_axis(tied, rng.integers(0, 3, tied.shape), axis=1)
    extremes = rng.choice([span.low, span.low + 1, span.high - 1, span.high], faces.shape)
    faces[:] = np.where(rng.random(faces.shape) < 0.4, extremes, faces)
    dark >>= rng.integers(1, max(span.bits - 2, 2), (len(dark), 1))
    return np.clip(pixels, span.low, span.high)


def generate_stimulus(port: Port, pixel_count: int, seed: int = 0) -> Ints:
    """Return test pixels as input codes of `port`, in the shape `(pixel_count, 3)`."""
    return port.encode_ranks(
        generate_test_ranks(np.random.default_rng(seed), port.rank_span, pixel_count)
    )


def run_error_search(
    port: Port, get_errors: Callable[[Ints], Floats], pixel_count: int, seed: int = 0
) -> Iterator[int]:
    """Call `get_errors` on `pixel_count` pixels in total, and yield the size of each finished
    batch.

    `get_errors` maps input codes to each pixel's error, or to a row of scores for each of up to
    `MAX_OBJECTIVES`. The last quarter of the pixels are neighbours, at all distances, of the worst
    ones so far.
    """
    rng, span = np.random.default_rng(seed), port.rank_span
    climb = HillClimbSearch(
        lambda pixels: np.atleast_2d(get_errors(port.encode_ranks(pixels))),
        [CLIMBER_COUNT] * MAX_OBJECTIVES,
    )
    climb_pixel_count = int(pixel_count * CLIMB_FRACTION)
    for batch_size in _split_into_batches(pixel_count - climb_pixel_count, BATCH_PIXELS):
        climb.visit_points(generate_test_ranks(rng, span, batch_size))
        yield batch_size
    for batch_size in _split_into_batches(
        climb_pixel_count, min(BATCH_PIXELS, climb_pixel_count // 8 + 1)
    ):
        max_offset = 1 << rng.integers(0, max(span.bits - 4, 2), (batch_size, 1))
        offsets = rng.integers(-max_offset, max_offset + 1, (batch_size, 3))
        climb.visit_points(
            np.clip(rng.choice(climb.points, batch_size) + offsets, span.low, span.high)
        )
        yield batch_size


def find_worst_pixel(
    port: Port,
    get_errors: Callable[[Ints], Floats],
    pixel_count: int,
    extra_ranks: Ints | None = None,
) -> tuple[float, Ints]:
    """Return the largest error on all greys and in a search of `pixel_count` pixels, and its input.

    `get_errors` maps input codes to each channel's signed error. `extra_ranks` are further pixels
    to evaluate. The result is sampled, so it is not a bound.
    """
    tracker = MaxErrorTracker()

    def measure_batch(codes: Ints) -> Floats:
        return tracker.track_pixels(codes, get_errors(codes))

    greys = port.encode_ranks(np.arange(port.rank_span.low, port.rank_span.high + 1))
    measure_batch(np.repeat(greys[:, None], 3, axis=1))
    if extra_ranks is not None and len(extra_ranks):
        measure_batch(port.encode_ranks(extra_ranks))
    for _ in run_error_search(port, measure_batch, pixel_count):
        pass
    return tracker.max_error, np.array(tracker.worst_pixel)


def _split_into_batches(total_count: int, batch_size: int) -> list[int]:
    """Return the sizes of the batches, of at most `batch_size`, that add up to `total_count`."""
    return [min(batch_size, total_count - start) for start in range(0, total_count, batch_size)]
