"""Fits a chain to a running box of any kind, as `load` and `serve` do."""

import math
from dataclasses import replace

import numpy as np

from ..ir.nodes import CDL, LUT3D
from ..ir.processlist import ProcessList
from ..ir.stimulus import generate_stimulus
from .fit import MAX_PREFERRED_ERROR_RATIO, BoxFitter, fit_box
from .fixed_fit import fit_before_fixed_look
from .grade_independent import (
    ROUNDING_PIXELS,
    fit_grade_independent,
    fit_reduced_head,
    has_slots,
    limit_last_grade,
    separate_saturation,
)
from .grouping import has_grade
from .observer import observe_tables
from .result import BoxFit
from .shape import BoxShape

MAX_ROUNDING_ERROR_CODES = 16  # an exact fit with a larger error is replaced by an approximation
MIN_SLOPE = 1e-6
MIN_GRADE_BUDGET = 0.01  # selects the fitter's fast analyses, and loosens no curve
PROBE_PIXEL_COUNT, VALUE_TOLERANCE = 4096, 1e-6


def fit_chain(
    look: ProcessList, shape: BoxShape, bound: float, bypass: bool = False, allow_refit: bool = True
) -> BoxFit:
    """Fit `look` to a box of `shape`, and prefer an approximation that does not depend on the
    grade.

    An approximation for this particular grade is used only if there is no other, or if
    `allow_refit` is true and it is needed to meet `bound`. `look` must end in the box's fixed look,
    if it has one, unless `bypass` is true.
    """
    if shape.fixed:
        return fit_before_fixed_look(look, shape, bound, bypass, is_live=True)
    is_loose = bound > MAX_ROUNDING_ERROR_CODES
    exact_error = _estimate_exact_error(look, shape)
    if exact_error <= MAX_ROUNDING_ERROR_CODES:
        # `fit_box` would search for this error again at every grade.
        if is_loose and exact_error > shape.output.default_bound:
            fit = fit_grade_independent(look, shape, bound, allow_baking=False)
            if fit and fit.error <= bound:
                return fit
        return fit_box(look, shape, bound)
    accepted_error = bound if allow_refit else math.inf
    independent_fit = fit_grade_independent(look, shape, accepted_error)
    may_refit = allow_refit
    if independent_fit:
        may_refit &= exact_error <= bound or _may_need_own_cube(look, independent_fit.error, bound)
    elif is_loose or not allow_refit:
        independent_fit = fit_reduced_head(look, shape, accepted_error)
        is_accepted = independent_fit and independent_fit.error <= accepted_error
        if not is_accepted and (separated := separate_saturation(look)):
            independent_fit = fit_grade_independent(separated, shape, accepted_error)
    if independent_fit and (independent_fit.error <= bound or not may_refit):
        return independent_fit
    fit = fit_box(limit_last_grade(look), shape, bound)
    return independent_fit if independent_fit and fit.error > bound else fit


def _estimate_exact_error(look: ProcessList, shape: BoxShape) -> float:
    """Return a quick estimate of the error if every section has a slot, and otherwise infinity.

    It is 0 unless `look` has a grade and no cube. Linear light may then exceed the widest slots, or
    have to pass through the idle cube.
    """
    if not has_slots(look, shape):
        return math.inf
    if not has_grade(look) or any(isinstance(node, LUT3D) for node in look.nodes):
        return 0
    fitter = replace(BoxFitter.from_bound(look, shape, 1.0), grade_budget=MIN_GRADE_BUDGET)
    with observe_tables((), lambda _: None):  # this design is never sent
        design = fitter.find_first_design()
    if not design:
        return math.inf
    if design.error_budget <= MAX_ROUNDING_ERROR_CODES:
        return design.error_budget
    errors = design.errors(generate_stimulus(shape.input, ROUNDING_PIXELS))
    return float(np.nan_to_num(np.abs(errors).max(), nan=math.inf))


def _may_need_own_cube(look: ProcessList, error: float, bound: float) -> bool:
    """Return whether a cube for this grade alone may meet `bound`, which `error` exceeds.

    Such a cube takes seconds. Its error falls at most with the square of the grade's slope.
    """
    grades = [node for node in look.nodes if isinstance(node, CDL)]
    zoom = math.prod(max(1 / max(np.max(x.slope), MIN_SLOPE), 1) for x in grades)
    return error <= bound * MAX_PREFERRED_ERROR_RATIO * zoom**2


def is_bypass(look: ProcessList, shape: BoxShape) -> bool:
    """Return whether `look` should bypass the fixed look of `shape`.

    That is so if `look` does not end in the fixed look, and is the identity or a constant colour.
    """
    if not shape.fixed or shape.fixed.find_start_index(look) is not None:
        return False
    results = look(pixels := np.random.default_rng(0).random((PROBE_PIXEL_COUNT, 3)))
    return any(np.allclose(results, x, rtol=0, atol=VALUE_TOLERANCE) for x in (pixels, results[0]))
