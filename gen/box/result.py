"""Defines the result of fitting a look to a box, and compares its error with a bound."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ...base.errors import ErrorFigures, InfeasibleError
from ...base.option_names import format_option
from ...base.plural import format_count
from ...hw.datapath.fixed_point import Ints
from ..compiler.design import Design, VisibleError
from ..compiler.failures import round_error_up, suggest_delta_e
from ..compiler.tolerance import DeltaEBound, Tolerance
from ..compiler.visible_error import measure_max_delta_e, measure_rounding_delta_e
from ..ir.pixel_error import compute_pixel_errors
from ..ir.steps import Floats
from ..ir.stimulus import compute_median_error
from .compression_error import describe_compression_limit, is_limited_by_compression
from .shape import BoxShape

DELTA_E_SPEEDUP = 2  # of the search for the visible error
TYPICAL_PIXELS = 512


@dataclass(frozen=True)
class BoxFit:
    """Holds a look's `design` for a box. `error` is a proved bound or, if `sampled`, the largest
    that a search found. `fast_reference` may replace `design.reference` in a statistic.
    """

    design: Design
    error: float
    sampled: bool
    fast_reference: Callable[[Ints], Floats] | None = field(default=None, kw_only=True)

    @cached_property
    def _typical_sample(self) -> tuple[Ints, Floats, Floats]:
        """The outputs and the reference of uniform pixels, and the reference's change to a
        neighbour, in codes.
        """
        design, span = self.design, self.design.input.span
        codes = np.random.default_rng(0).integers(span.low, span.high + 1, (TYPICAL_PIXELS, 3))
        outputs = design.model(codes)
        references = np.split(
            (self.fast_reference or design.reference)(np.vstack([codes, codes ^ 1])), 2
        )
        errors, neighbour_errors = (design.output.compute_error(outputs, x) for x in references)
        return outputs, references[0], errors - neighbour_errors

    @cached_property
    def typical_error(self) -> float | None:
        """The median worst-channel error of an approximation on uniform pixels, or None for an
        exact fit.

        Pixels at which the look is constant are excluded.
        """
        if not self.design.notes:
            return None
        outputs, reference, changes = self._typical_sample
        errors = compute_pixel_errors(self.design.output.compute_error(outputs, reference))
        return compute_median_error(errors, changes)

    def measure_typical_delta_e(self, delta_e: DeltaEBound | None) -> float | None:
        """Return the median Delta E of the pixels of `typical_error`, if the display is known."""
        if not (delta_e and self.design.notes):
            return None
        outputs, reference, changes = self._typical_sample
        tolerance = Tolerance(self.design.output, self.design.bound, delta_e)
        errors = tolerance.compute_delta_e(self.design.output.decode(outputs), reference)
        return compute_median_error(errors, changes)

    def measure_delta_e(self) -> float | None:
        """Return the largest Delta E that a search finds among the pixels over the design's bound,
        or None if it cannot be known.
        """
        delta_e = measure_max_delta_e(self.design, DELTA_E_SPEEDUP)
        if self.design.notes:
            return delta_e
        return max(delta_e, measure_rounding_delta_e(self.design, DELTA_E_SPEEDUP))

    def add_visible_error(self, bound: float, delta_e: DeltaEBound | None) -> "BoxFit":
        """Return the fit with `bound` and `delta_e` in its request, and with its visible error.

        `delta_e` is left out if that error cannot be known.
        """
        if not delta_e:
            return self
        request = replace(self.design.request, bound=bound, delta_e=delta_e)
        fit = replace(self, design=replace(self.design, request=request))
        if (figure := fit.measure_delta_e() if self.error > bound else 0.0) is None:
            request, figure = replace(request, delta_e=None), 0.0
        design = replace(fit.design, request=request, visible_error=VisibleError(figure))
        return replace(fit, design=design)

    def require_bound(self, bound: float, shape: BoxShape, suggestions: Iterable[str] = ()) -> None:
        """Raise `FitError` if `error` exceeds `bound`, unless the visible error is within a limit
        that `add_visible_error` has set. `suggestions` is iterated only when that error is read.
        """
        design, delta_e = self.design, self.design.max_delta_e_itp
        tolerance = replace(design.request.tolerance, max_error=bound)
        if tolerance.accepts(self.error, delta_e):
            return
        origin = design.look.origin
        causes = design.notes or ["the box's widths are too narrow for it"]
        if shape.fixed and not design.notes:
            core_error = format_count(shape.fixed.port.error, "codes", ".3g")
            causes = [f"the fixed look alone takes {core_error}"]
        if not design.notes and is_limited_by_compression(design, self.error):
            causes = [describe_compression_limit(design)]
        sufficient_bound = round_error_up(self.error)
        basis = "sampled" if self.sampled else "proved"
        details = [causes[0]]
        if self.typical_error is not None:
            details.append(f"the typical error is {self.typical_error:.2g}")
        if delta_e is not None:
            details.append(f"{tolerance.describe_delta_e(delta_e)} (sampled)")
        if tolerance.suggested and tolerance.suggested.accepts(self.error, delta_e):
            suggestions = chain([suggest_delta_e()], suggestions)
        raise InfeasibleError(
            f"{origin}{': ' * bool(origin)}on a box of the shape {shape.names} the error is "
            f"{format_count(self.error, 'codes', '.3g')} ({basis}), over the bound of "
            f"{bound:g}: {'; '.join(details)}",
            chain(suggestions, [f"{format_option('--max-error', sufficient_bound)} accepts that"]),
            acceptable_bound=sufficient_bound,
            figures=ErrorFigures(
                self.error,
                self.typical_error,
                bound,
                self.sampled,
                causes[0],
                **tolerance.summarise_delta_e(delta_e),
            ),
        )
