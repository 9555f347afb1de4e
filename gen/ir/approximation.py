"""Samples a look into a cube, and measures the error of an approximation against the exact look."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...hw.datapath.fixed_point import Ints, Span
from .nodes.tables import create_identity_lattice
from .ports import IntPort, Port
from .processlist import ProcessList
from .steps import Affine, Floats, Lattice, Step, apply_steps
from .stimulus import compute_median_error
from .worst_input import find_worst_input, list_greys

MAX_10_BIT_CODE = 1023  # errors in files are stated in 10-bit codes
UNIT_INTERVAL = IntPort(Span.from_width(24), 2**24 - 1)  # inputs in 0..1, as fine as float32
UNIFORM_PIXEL_COUNT = 20_000

# Maps approximate and exact results, both of shape (n, 3), to the error in each channel.
Distance = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Loss:
    """The sampled error of an approximation. A pixel's error is that of its worst channel.

    `median` and `p99` are taken over uniformly distributed pixels, and the median excludes those
    where the look is locally constant. `worst_grey` is the maximum over a grey ramp, and `worst` is
    the maximum that a search found.
    """

    median: float
    p99: float
    worst_grey: float
    worst: float

    def describe(self, number_format: str = ".2f") -> str:
        """Return the four figures as a phrase."""
        return (
            f"{self.median:{number_format}} at the median where the look is not flat, "
            f"{self.p99:{number_format}} at 99%, {self.worst_grey:{number_format}} on greys and "
            f"{self.worst:{number_format}} at worst"
        )


def sample_into_cube(
    function: Callable[[Floats], Floats], span: Span, point_count: int
) -> list[Step]:
    """Return a tetrahedral cube that samples `function` evenly over `span`, as steps from ranks."""
    extent = span.high - span.low
    scale = (point_count - 1) / extent
    table = function(span.low + create_identity_lattice(point_count) * extent)
    return [Affine.from_scale(scale, -scale * span.low), Lattice(table, "tetrahedral")]


def get_steps_from_ranks(look: ProcessList, port: Port) -> Sequence[Step]:
    """Return the steps of `look`, preceded by those that decode the ranks of `port`."""
    return [*_get_input_steps(port), *look.steps()]


@cache  # The same objects each time let `find_node_inputs` reuse its result.
def _get_input_steps(port: Port) -> Sequence[Step]:
    return port.get_input_steps()


@np.errstate(all="ignore")
def measure_loss(
    look: ProcessList, approximation: ProcessList, distance: Distance, port: Port = UNIT_INTERVAL
) -> Loss:
    """Return the error of `approximation` against `look`, over the input codes of `port`."""
    span = port.rank_span

    def evaluate(ranks: Ints) -> tuple[Floats, Floats]:
        values = port.decode(port.encode_ranks(ranks))
        exact = look(values)
        return distance(approximation(values), exact).max(axis=1), exact

    def get_errors(ranks: Ints) -> Floats:
        return evaluate(ranks)[0]

    uniform = np.random.default_rng(1).integers(span.low, span.high + 1, (UNIFORM_PIXEL_COUNT, 3))
    errors, exact = evaluate(uniform)
    neighbours = np.minimum(uniform + max((span.high - span.low) // MAX_10_BIT_CODE, 1), span.high)
    neighbour_distances = distance(apply_steps(get_steps_from_ranks(look, port), neighbours), exact)
    worst, _ = find_worst_input(span, get_errors, get_steps_from_ranks(look, port))
    return Loss(
        median=compute_median_error(errors, neighbour_distances),
        p99=float(np.percentile(errors, 99)),
        worst_grey=float(get_errors(list_greys(span)).max()),
        worst=max(worst, float(errors.max())),
    )
