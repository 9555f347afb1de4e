"""Implements the precision search with a certificate, which checks every input of a design.

The inputs that miss the bound go into an exception table. That allows narrower widths, so the
search selects the trial whose logic and table together cost least. The certificate also shows which
saturation limits are never reached, and their hardware is omitted.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...base.plural import format_count
from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Ints, ceil_div
from ..fit.exceptions import estimate_exception_resources
from ..ir.ports import Port
from ..lower.ranges import iter_blocks
from .assemble import add_exceptions, find_resource_overflows, replace_stages
from .design import Design, ErrorMeasurement, VisibleError
from .exact_rounding import find_misrounded_inputs
from .failures import suggest_bound
from .trials import SAMPLE_PIXEL_COUNT, ErrorBoundError, PrecisionTrials

MAX_CERTIFIED_INPUTS = 1 << 30
MAX_EXCEPTIONS = 1 << 16  # three quarters of the largest ECP5's block RAM
INPUTS_PER_SAMPLE = 1 << 10  # an estimate samples at most one input in this many
SUFFICIENT_MISS_COUNT = 24  # sampling stops early after this many misses
MAX_OUTLIER_FRACTION = 4e-4  # of a sample, over the default bound but within a looser one

# Marks the saturation limits that are reached, for each formula in order.
LimitMask = NDArray[np.bool_]


@dataclass(frozen=True)
class Certificate:
    """Records the result of checking a design on every input.

    `misses` holds the inputs that fail the tolerance. All others are within `max_error`, and
    those of them that exceed the bound are within `max_delta_e`.
    `active_limits` marks every saturation limit that an input needs and the design omitted.
    """

    misses: Ints
    max_error: float
    active_limits: LimitMask
    max_delta_e: float = 0.0


# A certifier checks a design on every input. It returns None beyond `MAX_EXCEPTIONS` misses.
Certifier = Callable[[Design], Certificate | None]


def count_inputs(port: Port) -> int:
    """Return the number of distinct RGB inputs of `port`."""
    return (port.rank_span.high - port.rank_span.low + 1) ** 3


def is_certifiable(port: Port) -> bool:
    """Return whether `port` has few enough RGB inputs to check all of them."""
    return count_inputs(port) <= MAX_CERTIFIED_INPUTS


def find_active_limits(design: Design, codes: Ints) -> LimitMask:
    """Return the mask of the saturation limits that the input `codes` reach in the formulas of
    `design`.
    """
    rgb, masks = list(np.ascontiguousarray(codes.T)), []
    for stage in design.plan.stages:
        masks.append(stage.find_active_limits(rgb))
        rgb = rgb if stage.reads_input else stage.model(rgb)
    return np.vstack(masks)


def estimate_table_resources(design: Design, miss_count: int) -> Resources:
    """Return the resources that an exception table of `miss_count` entries adds to `design`, for
    all lanes.
    """
    fabric = design.request.fabric
    table_resources = estimate_exception_resources(
        miss_count, design.input.span, design.output.span, fabric
    )
    return sum(
        [table_resources] * ceil_div(design.plan.pixels_per_clock, fabric.bram_read_ports),
        Resources(),
    )


def _keep_active_limits(design: Design, active_limits: LimitMask) -> Design:
    """Return `design` with only those saturation limits in its formulas that `active_limits`
    marks.
    """
    stages = []
    for fitted in design.stages:
        operation_count = len(fitted.stage.saturating_operations)
        stage_limits, active_limits = np.split(active_limits, [operation_count])
        stages.append(replace(fitted, stage=fitted.stage.keep_active_limits(stage_limits)))
    return replace_stages(design, stages)


def find_certified_design(trials: PrecisionTrials, certifier: Certifier | None) -> Design:
    """Return the cheapest design of `trials` that `certifier` certifies and that fits with its
    exception table.

    Without a `certifier`, return the uncertified design with an estimate of its misses. Raises
    `ErrorBoundError`, `ResourceOverflowError` or `SectionError` if there is no such design.
    """
    request, estimates = trials.request, []
    for estimate in _iter_candidates_by_cost(trials, estimates):
        design = trials.set_stage_errors(estimate.design)
        measurement = ErrorMeasurement(
            count_inputs(request.input), trials.measure_p999_error(design)
        )
        if certifier is None:
            measurement = replace(measurement, estimated_miss_count=estimate.miss_count)
            return replace(
                design, request=request, error_budget=request.bound, measured=measurement
            )
        if (certificate := certifier(design)) is None:
            continue
        design = _keep_active_limits(design, estimate.active_limits | certificate.active_limits)
        design = add_exceptions(
            design, np.vstack([certificate.misses, find_misrounded_inputs(design)])
        )
        if not find_resource_overflows(design):
            measurement = replace(measurement, exhaustive=True)
            return replace(
                design,
                request=request,
                error_budget=certificate.max_error,
                measured=measurement,
                visible_error=VisibleError(certificate.max_delta_e, exhaustive=True),
            )
        estimate.miss_count = len(certificate.misses)
    last_estimate = estimates[-1]
    miss_count = last_estimate.miss_count
    raise ErrorBoundError(
        f"about {miss_count:,} of its {count_inputs(request.input):,} inputs are over it, by up to "
        f"{format_count(last_estimate.max_error, request.output.unit, '.3g')} (sampled). That "
        f"is too many for an exception table on {request.fabric.name}, and "
        f"{trials.stop_reason}",
        *(
            [suggest_bound(last_estimate.max_error)]
            if last_estimate.max_error > request.bound
            else []
        ),
    )


class _CertificationEstimate:
    """Estimates from samples the result of certifying one trial. Misses are sampled only on demand.

    A loose bound or a limit on Delta E is meant for rare outliers only. If more than
    `MAX_OUTLIER_FRACTION` of the pixels exceed the default bound, a `strict` estimate counts all of
    those as misses.
    """

    def __init__(self, trials: PrecisionTrials, design: Design, strict: bool = True) -> None:
        self.trial = design
        if (
            strict
            and trials.allows_outliers
            and trials.measure_outlier_fraction(design) > MAX_OUTLIER_FRACTION
        ):
            design = replace(design, request=design.request.tighten_bound(trials.target_bound))
        codes = design.input.encode_ranks(np.rint(trials.gradients.sample).astype(np.int64))
        self.active_limits = np.any(
            [find_active_limits(design, block) for block in iter_blocks(codes)], axis=0
        )
        self._trials, self._fabric, self.max_error = trials, trials.request.fabric, 0.0
        self.design = _keep_active_limits(design, self.active_limits)
        self.logic_cost = self._fabric.compute_area_cost(self.design.resources)

    @cached_property
    def miss_count(self) -> int:
        """The estimated number of inputs over the bound, to two digits. Reading it also sets
        `max_error`.
        """
        design, input_count, sampled_count, sampled_miss_count = (
            self.design,
            count_inputs(self.design.input),
            0,
            0,
        )
        while sampled_miss_count < SUFFICIENT_MISS_COUNT and sampled_count < max(
            input_count // INPUTS_PER_SAMPLE, 1
        ):
            pixels = self._trials.measure_uniform_pixels(
                design, sampled_count // SAMPLE_PIXEL_COUNT
            )
            sampled_count, sampled_miss_count = (
                sampled_count + len(pixels.errors),
                sampled_miss_count
                + np.count_nonzero(design.request.tolerance.find_failures(pixels)),
            )
            self.max_error = max(self.max_error, float(pixels.errors.max()))
        return int(float(f"{sampled_miss_count * input_count / sampled_count:.2g}"))

    @cached_property
    def area_cost(self) -> float:
        """The area cost of the logic and the exception table, or infinity if they do not fit."""
        design, fabric = self.design, self._fabric
        table_resources = estimate_table_resources(design, self.miss_count)
        fits = self.miss_count <= MAX_EXCEPTIONS and not find_resource_overflows(
            design, table_resources
        )
        return self.logic_cost + fabric.compute_area_cost(table_resources) if fits else math.inf


def _iter_candidates_by_cost(
    trials: PrecisionTrials, estimates: list[_CertificationEstimate]
) -> Iterator[_CertificationEstimate]:
    """Yield the estimate of the cheapest trial, and then those of the finer trials that fit.

    Every estimate is also appended to `estimates`. With each level the logic grows and the table
    shrinks, so their total cost falls and then rises.
    """
    best = None
    for design in trials:
        estimates.append(estimate := _CertificationEstimate(trials, design))
        if best and not (
            estimate.logic_cost < best.area_cost and estimate.area_cost < best.area_cost
        ):
            yield best
            best = None
        best = estimate if estimate.area_cost < math.inf else best
        if best and not best.miss_count:
            yield best
            best = None
    if best:
        yield best
    # The device is full, so the loose bound applies to all pixels.
    if trials.allows_outliers:
        estimates.append(
            estimate := _CertificationEstimate(trials, estimates[-1].trial, strict=False)
        )
        if estimate.area_cost < math.inf:
            yield estimate
