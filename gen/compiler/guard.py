"""Checks a design before it is written, by searching for a pixel that exceeds its error budget."""

from dataclasses import replace
from functools import partial

from ...base.errors import BugError
from ..ir.node_inputs import find_node_inputs
from ..ir.stimulus import find_worst_pixel
from .design import Design
from .visible_error import find_max_delta_e, measure_design_pixels

SEARCH_PIXEL_COUNT = 60_000  # in addition to every grey
DELTA_E_SEARCH_SPEEDUP = 4  # gives about as many pixels


def check_budget(design: Design) -> None:
    """Raise `BugError` if a short search on the integer model finds an error over the budget of
    `design`.

    After a lossy step, the stages' own budget is checked against the approximation. A design that
    relies on a limit on Delta E is searched for a pixel over that limit too.
    """
    if design.error_budget > design.bound and design.meets_tolerance:
        tolerance = design.request.tolerance
        delta_e = find_max_delta_e(
            design.input,
            partial(measure_design_pixels, design),
            design.bound,
            speedup=DELTA_E_SEARCH_SPEEDUP,
        )
        if not tolerance.accepts(design.error_budget, delta_e):
            raise _make_bug_error(design, tolerance.describe_delta_e(delta_e))
    if design.approximation is not None and design.stage_budget is not None:
        design = replace(design, look=design.approximation, error_budget=design.stage_budget)
    steps = design.input.get_input_steps() + design.look.steps()
    lattice_inputs = find_node_inputs(steps, design.input.rank_span) if design.measured else None
    error, codes = find_worst_pixel(design.input, design.errors, SEARCH_PIXEL_COUNT, lattice_inputs)
    if not error <= design.error_budget:
        raise _make_bug_error(
            design,
            f"the input {tuple(codes.tolist())} is off by {error:.4g} {design.output.unit}, which "
            f"is over the error budget of {design.error_budget:.4g}",
        )


def _make_bug_error(design: Design, cause: str) -> BugError:
    """Return the error for a `design` that breaks its stated bound, as `cause` describes."""
    origin = f"{design.look.origin}: " if design.look.origin else ""
    return BugError(
        f"{origin}{cause}\n  This is a bug in lutloom, and nothing was written. Please report it, "
        "with the look and the options."
    )
