"""Estimates the error of live stages and a fixed core together, on a host that lacks the core."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ..compiler.design import Design
from ..compiler.tolerance import Tolerance
from ..compiler.visible_error import DELTA_E_MARGIN
from ..ir.pixel_error import compute_pixel_errors
from ..ir.ports import Port
from ..ir.processlist import ProcessList
from ..ir.steps import Clamp, Floats
from ..ir.stimulus import find_worst_pixel
from .clipping import compile_look_function
from .error_search import LIVE_SEARCH_PIXELS, LIVE_SPEEDUP, find_worst_error, get_quick_check_pixels
from .fixed_look import FixedCorePort, FixedLook
from .parts import NodeSequence
from .result import BoxFit

UNIT_CLAMP = Clamp.from_limits(0, 1)  # which also replaces NaN by 0


@dataclass(frozen=True, eq=False)
class LiveStages:
    """The `design` of the live stages, which computes `head` and drives `core_port`.

    Their errors are measured at the `output` of the exact fixed look, which is `tail`.
    `is_approximate` says that they are more than rounding errors, and `is_within_budget` that very
    few pixels can exceed the stages' part of the bound.
    """

    design: Design
    head: ProcessList
    tail: ProcessList
    core_port: FixedCorePort
    output: Port
    is_approximate: bool
    is_within_budget: bool

    def _compute_outputs(self, codes: Ints) -> list[Floats]:
        """Return the actual and the expected output values for the input `codes`."""
        actual = self.core_port.decode(self.design.model(codes))
        values = np.hstack([actual.T, self.head(self.design.input.decode(codes)).T]).T
        outputs = compile_look_function(NodeSequence(self.tail.nodes))(values)
        return np.split(UNIT_CLAMP.apply(outputs), 2)

    @cached_property
    def _sample_outputs(self) -> list[Floats]:
        return self._compute_outputs(get_quick_check_pixels(self.design.input))

    def find_maximum(self, compute_scores: Callable[[Floats, Floats], Floats]) -> float:
        """Return the largest score found. `compute_scores` takes the actual and expected values."""

        def score_codes(codes: Ints) -> Floats:
            return compute_scores(*self._compute_outputs(codes))[:, None]

        if self.is_approximate:
            return find_worst_error(self.design.input, score_codes, speedup=LIVE_SPEEDUP)
        if self.is_within_budget:  # A search would delay live grading.
            return float(compute_scores(*self._sample_outputs).max())
        return find_worst_pixel(self.design.input, score_codes, LIVE_SEARCH_PIXELS)[0]

    def compute_errors(self, actual: Floats, expected: Floats) -> Floats:
        """Return the error of each pixel of `actual` in its worst channel, in output codes."""
        return compute_pixel_errors((actual - expected) * self.output.span.high)


@dataclass(frozen=True)
class FixedBoxFit(BoxFit):
    """The fit of `live` stages before the look `fixed`, which is None if its core is bypassed."""

    live: LiveStages
    fixed: FixedLook | None

    def measure_delta_e(self) -> float | None:
        """Return an estimate of the largest Delta E of a pixel over the bound.

        The core's output is taken to be anywhere within its stated error of the exact one. A core
        that was built for a limit on Delta E has rare pixels beyond that, whose own Delta E is
        added to that of the live stages. Return None if a measured core has such pixels, and their
        Delta E on this display is unknown.
        """
        tolerance, live = self.design.request.tolerance, self.live
        assert tolerance.delta_e
        outliers = self.fixed and self.fixed.outliers
        if not (outliers and outliers.delta_e and outliers.display == tolerance.delta_e.display):
            core_error = live.core_port.error
            if self.fixed and not self.fixed.proved and core_error > tolerance.max_error:
                return None
            return self._find_delta_e(tolerance, core_error, core_error)
        # At the bound of the box, the live stages add only pixels beside the core's own outliers.
        is_tighter = tolerance.max_error < outliers.max_error
        uncertainty = outliers.core_bound if is_tighter else live.output.rounding_error
        return max(
            outliers.delta_e + live.find_maximum(tolerance.compute_delta_e),
            self._find_delta_e(tolerance, outliers.core_bound, uncertainty),
        )

    def _find_delta_e(self, tolerance: Tolerance, core_error: float, uncertainty: float) -> float:
        """Return the largest Delta E within `uncertainty` of the live stages' result, among the
        pixels that `core_error` can take over the bound.
        """

        def compute_scores(actual: Floats, expected: Floats) -> Floats:
            errors = core_error + self.live.compute_errors(actual, expected)
            pixels = tolerance.measure_uncertain_values(errors, actual, expected, uncertainty)
            return pixels.compute_visible_scores(tolerance.max_error)

        return DELTA_E_MARGIN * max(self.live.find_maximum(compute_scores) - tolerance.max_error, 0)
