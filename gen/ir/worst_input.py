"""Searches for the input at which an approximation of a look has its largest error.

That error has a local maximum in nearly every cell of a cube, and the highest ones are narrow
ridges along the look's clamps. A random sample misses them, and a single hill climb ends on the
nearest one. This search therefore climbs from many separate regions at once.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from ...base import deadline
from ...hw.datapath.fixed_point import Ints, Span
from .node_inputs import find_node_inputs
from .steps import Floats, Step
from .stimulus import generate_test_ranks

SAMPLE_PIXELS = 1 << 16
GREY_COUNT = 1024
REGIONS_PER_AXIS = 32
CLIMBER_COUNTS = (2048, 1024, 512, 256, 128, 64, 32, 16, 8, 4)  # one for each phase of the climb
ROUNDS_PER_PHASE = 3
PIXELS_PER_ROUND = 1 << 12
FIXED_AXIS_PROBABILITY = 0.25  # keeps a move on a face of the RGB cube or of a cell


def list_greys(span: Span) -> Ints:
    """Return evenly spaced greys from `span.low` to `span.high`, in the shape `(n, 3)`."""
    levels = np.rint(np.linspace(span.low, span.high, GREY_COUNT)).astype(np.int64)
    return levels[:, None].repeat(3, axis=1)


def find_worst_input(
    span: Span, get_errors: Callable[[Ints], Floats], steps: Sequence[Step] = (), speedup: int = 1
) -> tuple[float, Ints]:
    """Return the largest error found, and the ranks of its input. It is sampled, and not a bound.

    `get_errors` maps ranks in `span`, of shape `(n, 3)`, to one error for each pixel. `steps` are
    those of the exact look, starting from ranks. The nodes of their cubes are tried too.
    The search evaluates about 220,000 pixels and those nodes, or that count divided by `speedup`.
    """
    rng = np.random.default_rng(0)

    def evaluate(pixels: Ints) -> Floats:
        deadline.check_deadline()
        return np.nan_to_num(get_errors(pixels), nan=0.0, posinf=np.inf)

    pixels = np.vstack(
        [_generate_sample(rng, span, SAMPLE_PIXELS // speedup), find_node_inputs(steps, span)]
    )
    pixels, errors = select_best_per_region(span, pixels, evaluate(pixels))
    origins = pixels.copy()
    for phase, climber_count in enumerate(CLIMBER_COUNTS):
        best = np.argsort(-errors, kind="stable")[: max(climber_count // speedup, 1)]
        pixels, errors, origins = pixels[best], errors[best], origins[best]
        rows = np.arange(len(pixels))
        for _ in range(ROUNDS_PER_PHASE):
            candidates = _generate_neighbours(
                rng, span, pixels, pixels - origins, phase, PIXELS_PER_ROUND // speedup
            )
            scores = evaluate(candidates.reshape(-1, 3)).reshape(len(pixels), -1)
            columns = scores.argmax(axis=1)
            improved = scores[rows, columns] > errors
            origins[improved] = (origins[improved] + pixels[improved]) // 2
            pixels[improved] = candidates[rows, columns][improved]
            errors[improved] = scores[rows, columns][improved]
    return float(errors.max()), pixels[errors.argmax()]


def _generate_sample(rng: np.random.Generator, span: Span, pixel_count: int) -> Ints:
    """Return the standard test pixels, and pixels with channels at or near the ends of `span`."""
    shape = pixel_count // 2, 3
    extent = span.high - span.low
    offsets = np.rint(extent * rng.random(shape) ** rng.choice([1, 1, 4, np.inf], shape))
    near_ends = np.where(rng.random(shape) < 0.5, span.low + offsets, span.high - offsets)
    corners = np.array(list(product((span.low, span.high), repeat=3)))
    sample = (
        generate_test_ranks(rng, span, pixel_count),
        near_ends.astype(np.int64),
        corners,
        list_greys(span),
    )
    return np.vstack(sample)


def select_best_per_region(
    span: Span, pixels: Ints, errors: Floats, regions_per_axis: int = REGIONS_PER_AXIS
) -> tuple[Ints, Floats]:
    """Return the pixel with the largest error in each region of a grid, and those errors."""
    red, green, blue = ((pixels - span.low) * regions_per_axis // (span.high - span.low + 1)).T
    regions = red + regions_per_axis * (green + regions_per_axis * blue)
    max_errors = np.full(regions_per_axis**3, -np.inf)
    np.fmax.at(max_errors, regions, errors)  # A NaN must not hide the other errors of its region.
    (indices,) = np.nonzero(errors == max_errors[regions])
    best = indices[np.unique(regions[indices], return_index=True)[1]]
    return pixels[best], errors[best]


def _generate_neighbours(
    rng: np.random.Generator,
    span: Span,
    pixels: Ints,
    directions: Ints,
    phase: int,
    candidate_count: int,
) -> Ints:
    """Return a row of candidates around each of `pixels`. Later phases include shorter moves.

    Half of the moves also continue along the pixel's recent `directions`, which follows a ridge.
    """
    shape, extent = (len(pixels), candidate_count // len(pixels), 1), span.high - span.low
    shortest = max(-7.0 - phase, -np.log2(extent))
    moves = rng.standard_normal((*shape[:2], 3)) * extent * 2 ** rng.uniform(shortest, -5, shape)
    moves *= rng.random(moves.shape) >= FIXED_AXIS_PROBABILITY
    moves += directions[:, None] * rng.exponential(1, shape) * (rng.random(shape) < 0.5)
    return (pixels[:, None] + np.rint(moves).astype(np.int64)).clip(span.low, span.high)
