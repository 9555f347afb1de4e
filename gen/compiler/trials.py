"""Compiles a look with formulas at successively finer widths, for the precision searches to choose
from.

The trials are the same for every bound that is looser than the port's default. Such a bound applies
only to the few pixels at a discontinuity or an infinite slope, and does not coarsen the others.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.datapath.fixed_point import Ints
from ..bound.discontinuities import Discontinuity, find_discontinuities
from ..bound.edges import DecisionEdges
from ..bound.sampled import SampledGradients
from ..bound.sensitivity import Sensitivity
from ..ir.pixel_error import compute_pixel_errors
from ..ir.processlist import ProcessList
from ..ir.steps import Floats
from ..ir.stimulus import generate_stimulus
from ..lower.ranges import iter_blocks
from ..lower.sections import Section, SectionError
from .assemble import replace_stages
from .attempts import ResourceOverflowError, fit_to_device
from .design import Design
from .error_search import FormulaErrorSearch
from .request import CompileRequest
from .tolerance import PixelErrors, Tolerance

INITIAL_TOLERANCE = 0.5  # per rounding, as a fraction of the budget; each level halves it
FINEST_LEVEL, COARSEST_LEVEL = 8, -6
# Without an exception table only more bits reduce the error, up to float64's or the device's limit.
FINEST_MEASURED_LEVEL = 32
SAMPLE_PIXEL_COUNT = 1 << 15  # in the uniform sample, and in the sample of test pixels


class ErrorBoundError(Exception):
    """Raised when a look's formulas cannot meet the bound. `message` gives the cause.

    `delta_e` is the largest Delta E of the pixels over the bound, if it was measured.
    """

    def __init__(self, message: str, *suggestions: str, delta_e: float | None = None) -> None:
        super().__init__(message)
        self.suggestions, self.delta_e = suggestions, delta_e


class PrecisionTrials:
    """Iterates over the designs of `look` that fit the device, from the coarsest widths to the
    finest.

    Each level up to `finest_level` halves the tolerance of every rounding. With
    `widen_comparisons`, the comparisons at which the look is discontinuous get more bits.
    `stop_reason` says why the iteration ended.
    """

    def __init__(
        self,
        look: ProcessList,
        request: CompileRequest,
        sections: Sequence[Section],
        widen_comparisons: bool,
        finest_level: int = FINEST_LEVEL,
    ) -> None:
        if request.widths:
            raise InputError(
                f"{format_option('--width')}: a look with formulas has no widths to set; use "
                f"{format_option('--max-error')}"
            )
        self.look, self.request, port = look, request, request.output
        self.finest_level = finest_level
        self.target_bound = min(request.bound, port.default_bound)
        self.unit = max(port.convert_error_to_distance(self.target_bound), 1e-6 * self.target_bound)
        self.edges = DecisionEdges(sections)
        self.gradients = SampledGradients(
            self.edges, port, self.discontinuities if widen_comparisons else []
        )
        self.stop_reason = "finer widths do not lower it"
        self._uniform_samples: list[tuple[Ints, Floats]] = []

    @property
    def allows_outliers(self) -> bool:
        """Whether the request lets a pixel exceed `target_bound`."""
        return self.request.bound > self.target_bound or bool(self.request.tolerance.max_delta_e)

    @cached_property
    def discontinuities(self) -> list[Discontinuity]:
        """The discontinuities of the look that exceed half of the error budget."""
        metric = Sensitivity(*self.request.output.get_error_slopes())
        return find_discontinuities(self.edges, metric, self.unit / 2)

    def __iter__(self) -> Iterator[Design]:
        """Yield each design. Raises `ResourceOverflowError` or `SectionError` if there is none."""
        first_level = 0
        for first_level in range(0, COARSEST_LEVEL, -2):
            with suppress(ResourceOverflowError):
                design = self._compile_level(first_level)
                break
        else:
            design = self._compile_level(first_level := COARSEST_LEVEL)
        yield design
        for level in range(first_level + 1, self.finest_level + 1):
            try:
                design = self._compile_level(level)
            except (SectionError, ResourceOverflowError) as error:
                cause = error.cause if isinstance(error, SectionError) else error
                self.stop_reason = f"with finer widths, {cause}"
                return
            yield design

    def _compile_level(self, level: int) -> Design:
        """Return the design for the rounding tolerance of `level`."""
        tolerance = math.ldexp(INITIAL_TOLERANCE * self.unit, -level)
        return fit_to_device(
            self.look, self.request, partial(self.gradients.build_analysis, self.unit, tolerance)
        )

    def compute_uniform_errors(self, design: Design) -> Floats:
        """Return the worst-channel error of `design` at each pixel of the first uniform sample."""
        return self.measure_uniform_pixels(design).errors

    def measure_uniform_pixels(self, design: Design, batch_index: int = 0) -> PixelErrors:
        """Return the errors of `design` at the pixels of the uniform sample `batch_index`."""
        port = self.request.input
        while len(self._uniform_samples) <= batch_index:
            rng, span = np.random.default_rng([3, len(self._uniform_samples)]), port.rank_span
            codes = port.encode_ranks(
                rng.integers(span.low, span.high + 1, (SAMPLE_PIXEL_COUNT, 3))
            )
            self._uniform_samples.append(
                (codes, np.vstack(list(map(design.reference, iter_blocks(codes)))))
            )
        codes, references = self._uniform_samples[batch_index]
        return design.request.tolerance.measure_outputs(design.model(codes), references)

    def measure_outlier_fraction(self, design: Design) -> float:
        """Return the fraction of pixels at which the error of `design` exceeds `target_bound`.

        It is the larger of two: that of uniform pixels, and that of test pixels with more greys,
        shadows and extremes.
        """
        test_pixel_errors = compute_pixel_errors(
            design.errors(generate_stimulus(design.input, SAMPLE_PIXEL_COUNT, seed=4))
        )
        return float(
            max(
                np.mean(errors > self.target_bound)
                for errors in (self.compute_uniform_errors(design), test_pixel_errors)
            )
        )

    def measure_p999_error(self, design: Design) -> float:
        """Return the 99.9th percentile of the errors of `design` on uniform pixels."""
        return float(np.percentile(self.compute_uniform_errors(design), 99.9))

    def create_search(
        self, design: Design, tolerance: Tolerance | None = None
    ) -> FormulaErrorSearch:
        """Return a search for the largest error of `design`, and for any Delta E in `tolerance`."""
        stages = [fitted for fitted in design.stages if fitted.section_range]
        return FormulaErrorSearch(self.edges, design.output, stages, tolerance)

    def set_stage_errors(self, design: Design) -> Design:
        """Return `design` with the measured error of each stage. The last section's stage keeps its
        proved error.
        """
        errors = iter(self.create_search(design).measure_stage_errors())
        stages = [
            replace(x, error=next(errors, x.error)) if x.section_range else x for x in design.stages
        ]
        return replace_stages(design, stages)
