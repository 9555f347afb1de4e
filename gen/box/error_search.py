"""Provides the samples and the search with which a box's error is measured."""

from collections.abc import Callable, Sequence

from ...hw.datapath.fixed_point import Ints
from ..ir.pixel_error import compute_pixel_errors
from ..ir.ports import Port
from ..ir.steps import Floats, Step
from ..ir.stimulus import generate_stimulus
from ..ir.worst_input import find_worst_input
from .cache import FIT_CACHE, SMALL_WEIGHT

LIVE_SEARCH_PIXELS = 40_000  # a shorter search, for live grading
LIVE_SPEEDUP = 4  # of the search for an approximation's worst input, during live grading
QUICK_CHECK_PIXELS = 4096  # used if the bound is proved for nearly all inputs


@FIT_CACHE.memoise(SMALL_WEIGHT)
def get_quick_check_pixels(port: Port) -> Ints:
    """Return the `QUICK_CHECK_PIXELS` input codes of `port` on which every grade is checked."""
    return generate_stimulus(port, QUICK_CHECK_PIXELS)


def find_worst_error(
    port: Port,
    compute_errors: Callable[[Ints], Floats],
    steps: Sequence[Step] = (),
    speedup: int = 1,
) -> float:
    """Return the largest worst-channel error that a search finds among the inputs of `port`.

    `compute_errors` maps input codes to signed errors. The search also tries the lattice points of
    the cubes in `steps`, and `speedup` divides its pixel count.
    """

    def get_errors(ranks: Ints) -> Floats:
        return compute_pixel_errors(compute_errors(port.encode_ranks(ranks)))

    return find_worst_input(port.rank_span, get_errors, steps, speedup)[0]
