"""Searches for the error of pixels that a grade takes beyond the input range of a baked cube.

It runs for every grade, so it is short, and a wide margin covers the narrow ridges that it misses.
"""

import math
from collections.abc import Callable

import numpy as np

from ...base.errors import ToolError
from ...hw.datapath.fixed_point import Ints, Span
from ..ir.approximate_steps import compile_approximate_reference
from ..ir.steps import Floats
from ..ir.worst_input import FIXED_AXIS_PROBABILITY, select_best_per_region
from ..lower.look import has_formula
from .cache import FIT_CACHE, SMALL_WEIGHT
from .parts import NodeSequence

SAMPLE_PIXELS, REGIONS_PER_AXIS = 2048, 6
# For each round: the climbers, the moves of each, and their spread, as a fraction of the range.
CLIMB_ROUNDS = (64, 10, 0.08), (24, 20, 0.035), (8, 48, 0.012)
MOVE_OCTAVES = -1.5, 1  # by which a move's length differs from that spread
# Beyond 0 and 1, so that many channels are at a limit, where a camera's gamut is widest.
SAMPLE_FRACTIONS = -0.3, 1.2
ERROR_MARGIN = 1.45
MAX_COINCIDENT_RATIO = 1.25  # to the cube's own error
MIN_CLIMB_FRACTION = 0.3  # of the cube's own error, below which no climb is expected to exceed it

PixelFunction = Callable[[Floats], Floats]


@FIT_CACHE.memoise(SMALL_WEIGHT)
def compile_look_function(part: NodeSequence) -> PixelFunction:
    """Return a fast function that is close to `part`. That is its look itself if it has no formula,
    or if there is no C++ compiler.
    """
    if not has_formula(look := part.look):
        return look
    try:
        function = compile_approximate_reference(look.steps())
    except ToolError:
        return look
    return lambda rgb: function(np.ascontiguousarray(rgb.T)).T


def find_clipping_error(
    span: Span, compute_errors: Callable[[Ints], Floats], cube_error: float
) -> float:
    """Return the largest of `compute_errors` that a search of `span` finds, with a margin.

    The search ends early if that is far below `cube_error`.
    """
    rng, extent = np.random.default_rng(0), span.high - span.low
    fractions = rng.uniform(*SAMPLE_FRACTIONS, (SAMPLE_PIXELS, 3)).clip(0, 1)
    codes = np.rint(span.low + extent * fractions).astype(np.int64)
    errors = compute_errors(codes)
    if errors.max() >= MIN_CLIMB_FRACTION * cube_error:
        codes, errors = select_best_per_region(span, codes, errors, REGIONS_PER_AXIS)
        for climber_count, move_count, spread in CLIMB_ROUNDS:
            best = np.argsort(-errors)[:climber_count]
            shape, rows = (len(best), move_count, 3), np.arange(len(best))
            moves = rng.normal(0, spread * extent, shape)
            moves *= 2 ** rng.uniform(*MOVE_OCTAVES, (*shape[:2], 1))
            moves *= rng.random(shape) > FIXED_AXIS_PROBABILITY
            moved = (codes[best, None] + np.rint(moves).astype(np.int64)).clip(span.low, span.high)
            moved_errors = compute_errors(moved.reshape(-1, 3)).reshape(shape[:2])
            columns = moved_errors.argmax(axis=1)
            is_better = moved_errors[rows, columns] > errors[best]
            codes = np.where(is_better[:, None], moved[rows, columns], codes[best])
            errors = np.maximum(moved_errors[rows, columns], errors[best])
    error = ERROR_MARGIN * float(errors.max())
    # The cube's own peaks are too narrow for this search, and one may coincide with clipping.
    return max(error, min(math.hypot(error, cube_error), MAX_COINCIDENT_RATIO * cube_error))
