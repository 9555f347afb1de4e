"""Searches for the largest Delta E ITP among the pixels that exceed a design's bound in codes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ..ir.approximation import get_steps_from_ranks
from ..ir.pixel_error import MaxErrorTracker
from ..ir.ports import Port
from ..ir.steps import Floats, Step
from ..ir.worst_input import find_worst_input
from .design import Design, VisibleError
from .request import CompileRequest
from .tolerance import Mask, PixelErrors

DELTA_E_MARGIN = 1.05  # on the largest Delta E that the search finds, as for a loss in codes
NEAR_BOUND_FRACTION = 0.6  # of the bound, above which a pixel's error can guide a search


class MeasuredDesign(Protocol):
    """What is needed of a design to measure its visible error."""

    @property
    def request(self) -> CompileRequest: ...

    def model(self, codes: Ints, /) -> Ints: ...

    def reference(self, codes: Ints, /) -> Floats: ...


def measure_design_pixels(design: MeasuredDesign, codes: Ints) -> PixelErrors:
    """Return the errors by which the tolerance of `design` judges the inputs `codes`."""
    return design.request.tolerance.measure_outputs(design.model(codes), design.reference(codes))


def find_max_delta_e(
    port: Port,
    measure_pixels: Callable[[Ints], PixelErrors],
    max_error: float,
    steps: Sequence[Step] = (),
    speedup: int = 1,
) -> float:
    """Return the largest Delta E that a search finds among the pixels over `max_error`, or 0.

    `measure_pixels` takes codes of the input `port`. The other arguments are those of
    `find_worst_input`.
    """

    def compute_scores(ranks: Ints) -> Floats:
        return measure_pixels(port.encode_ranks(ranks)).compute_visible_scores(max_error)

    return max(find_worst_input(port.rank_span, compute_scores, steps, speedup)[0] - max_error, 0.0)


def track_visible_error(
    tracker: MaxErrorTracker, design: MeasuredDesign, codes: Sequence[Ints] | Ints, errors: Floats
) -> Floats:
    """Add the Delta E of the pixels whose `errors` exceed the bound of `design` to `tracker`, and
    return the scores for a search.

    `codes` has an array for each channel, which broadcasts to the shape of `errors`.
    """

    def evaluate_pixels(mask: Mask) -> tuple[Ints, Floats]:
        pixels = np.column_stack([np.broadcast_to(x, mask.shape)[mask] for x in codes])
        return design.model(pixels), design.reference(pixels)

    tolerance = design.request.tolerance
    if not tolerance.delta_e:
        return errors
    pixels = tolerance.add_delta_e(errors, evaluate_pixels)
    tracker.track_delta_e(pixels.delta_e)
    return tolerance.compute_search_scores(pixels)


def measure_max_delta_e(design: Design, speedup: int = 1) -> float:
    """Return the largest Delta E of the pixels of `design` that are over its bound.

    It is sampled, and includes `DELTA_E_MARGIN`.
    """
    return DELTA_E_MARGIN * find_max_delta_e(
        design.input,
        partial(measure_design_pixels, design),
        design.bound,
        get_steps_from_ranks(design.look, design.input),
        speedup,
    )


def measure_rounding_delta_e(design: Design, speedup: int = 1) -> float:
    """Return a result like that of `measure_max_delta_e`, for errors that resemble noise.

    Few pixels then exceed the bound, and they are isolated. This search is therefore guided by the
    Delta E of pixels that are only near the bound, although it counts only those over it.
    """
    tolerance = replace(design.request.tolerance, max_error=NEAR_BOUND_FRACTION * design.bound)
    maxima = []

    def compute_scores(ranks: Ints) -> Floats:
        codes = design.input.encode_ranks(ranks)
        errors, delta_e = tolerance.measure_outputs(design.model(codes), design.reference(codes))
        maxima.append(delta_e[errors > design.bound].max(initial=0))
        return delta_e * np.minimum(errors / design.bound, 1) ** 2

    steps = get_steps_from_ranks(design.look, design.input)
    find_worst_input(design.input.rank_span, compute_scores, steps, speedup)
    return DELTA_E_MARGIN * float(max(maxima))


def add_visible_error(design: Design) -> Design:
    """Return `design` with a sampled `max_delta_e_itp` against its look, if its display is known.

    Any figure that `design` already has is kept as a minimum.
    """
    if not design.request.delta_e or design.error_budget <= design.bound:
        return design
    delta_e = max(measure_max_delta_e(design), design.visible_error.delta_e)
    return replace(design, visible_error=VisibleError(delta_e))
