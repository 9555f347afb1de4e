"""Makes a core round a few chosen inputs correctly, which a bound of one code does not
guarantee.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...base.errors import issue_warning
from ...hw.datapath.fixed_point import Ints
from ..ir.pixel_error import compute_pixel_errors
from ..ir.processlist import ProcessList
from .design import Design
from .request import CompileRequest

BUDGET_FRACTIONS = [4.0**-k for k in range(1, 7)]  # of the bound minus the output's rounding error
TIE_TOLERANCE = 1e-6  # a reference this close to the middle between two codes may round either way


def find_misrounded_inputs(design: Design) -> Ints:
    """Return those input codes of `design.request.exact` that `design` does not round correctly."""
    codes = np.array(design.request.exact, np.int64).reshape(-1, 3)
    if not len(codes):
        return codes
    return codes[
        compute_pixel_errors(design.errors(codes)) > design.output.rounding_error + TIE_TOLERANCE
    ]


def enforce_exact_rounding(
    design: Design, try_compile: Callable[[ProcessList, CompileRequest], Design | None]
) -> Design:
    """Return `design`, or a design for a tighter bound, in which `request.exact` is rounded
    correctly.

    Return `design` unchanged if `request.widths` is set, `design.notes` lists a lossy step, or
    `request.bound` exceeds the default. Warn and return `design` if no tighter design works.
    """
    request, port = design.request, design.output
    if request.widths or design.notes or request.bound > port.default_bound:
        return design

    if not len(find_misrounded_inputs(design)) or design.is_estimate:
        return design
    for fraction in BUDGET_FRACTIONS:
        bound = port.rounding_error + fraction * (request.bound - port.rounding_error)
        tighter_design = try_compile(
            design.look, replace(request.tighten_bound(bound), exact=(), certify=False)
        )
        if tighter_design is None or tighter_design.notes:
            break
        if not len(find_misrounded_inputs(replace(tighter_design, request=request))):
            return replace(tighter_design, request=request)
    message = "colour bars can be one code off: a core that rounds them all correctly does not fit"
    issue_warning(message)
    return design
