"""Lists the error analyses that the box's fitter tries in turn, from the fastest."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..bound.analysis import ENCLOSED, AnalysisMethod, ErrorAnalysis, analyse_sections
from ..bound.coarse import COARSE, get_uniform_sensitivity
from ..bound.sensitivity import Sensitivities, Sensitivity
from ..ir.ports import Port
from ..ir.steps import Floats, Lattice
from ..lower.sections import CubeSection, Section
from .cache import CUBE_WEIGHT, FIT_CACHE, SMALL_WEIGHT
from .shape import BoxShape
from .slots import CompressedCubeSlot

MAX_UNPROVED_RISE = 2.0**36  # in budgets, over the range of a signal; no word is more precise


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _get_shared_sensitivity(edges: bytes, slopes: bytes) -> Sensitivity:
    """Return one object for all sensitivities with these float64 `edges` and `slopes`."""
    return Sensitivity(np.frombuffer(edges), np.frombuffer(slopes))


def _restrict_sensitivities(
    sensitivities: Sensitivities, ranges: Floats, budget: float
) -> tuple[Sensitivities, float]:
    """Return the result of `ENCLOSED.restrict`, with shared sensitivities."""
    restricted, area = ENCLOSED.restrict(sensitivities, ranges, budget)
    keys = ((x.edges.astype(float).tobytes(), x.slopes.astype(float).tobytes()) for x in restricted)
    return tuple(_get_shared_sensitivity(*key) for key in keys), area


def _propagate_sensitivities(
    section: Section, sensitivities: Sensitivities
) -> tuple[Sensitivities, float]:
    """Return the result of `ENCLOSED.propagate`, which is cached for a cube."""
    if isinstance(section, CubeSection):
        return _propagate_through_cube(section.lattice, sensitivities)
    return ENCLOSED.propagate(section, sensitivities)


@FIT_CACHE.memoise(CUBE_WEIGHT)
def _propagate_through_cube(
    lattice: Lattice, sensitivities: Sensitivities
) -> tuple[Sensitivities, float]:
    """Return the result of `ENCLOSED.propagate` for the whole of `lattice`."""
    ranges = np.stack([np.zeros(3), lattice.max_index], axis=1)
    return ENCLOSED.propagate(CubeSection(ranges, (), lattice), sensitivities)


def _propagate_without_allowance(
    section: Section, sensitivities: Sensitivities
) -> tuple[Sensitivities, float]:
    """Return the result of `COARSE.propagate`, with limited slopes and no allowance."""

    def limit_slope(x: Sensitivity) -> Sensitivity:
        max_slope = MAX_UNPROVED_RISE / (max(-x.low, x.high) or 1.0)
        return get_uniform_sensitivity(x.low, x.high, min(x.max_slope, max_slope))

    return tuple(map(limit_slope, COARSE.propagate(section, sensitivities)[0])), 0.0


# Equal sensitivities become one object, so a new grade does not analyse a large cube again.
CACHED_ENCLOSED = replace(
    ENCLOSED, restrict=_restrict_sensitivities, propagate=_propagate_sensitivities
)
# For a low power before a steep cube, whose slope at black is beyond any proof in float64.
UNPROVED = replace(COARSE, propagate=_propagate_without_allowance)


def list_analysis_attempts(
    shape: BoxShape, is_approximation: bool = False
) -> list[tuple[AnalysisMethod, float]]:
    """Return each method to try for `shape`, with each curve's fraction of the budget."""
    attempts = [(COARSE, 0.08), (CACHED_ENCLOSED, 0.03)]
    # Without an exact fit, the grade would be baked, and the cube sent again.
    if is_approximation or any(isinstance(slot, CompressedCubeSlot) for slot in shape.slots):
        attempts.insert(1, (UNPROVED, 0.08))
    return attempts


def analyse_slots(
    sections: Sequence[Section], output: Port, bound: float, method: AnalysisMethod
) -> ErrorAnalysis:
    """Return `analyse_sections` by `method`. The allowance of `UNPROVED` is all of `output`."""
    analysis = analyse_sections(sections, output, bound, method)
    if method is not UNPROVED:
        return analysis
    return replace(analysis, allowance=(output.span.high - output.span.low) / analysis.budget_unit)
