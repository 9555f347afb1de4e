"""Plans an analysed look for a device, and retries with other options after each failure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from ...hw.datapath.fabric import Fabric, ResourceOverflow, Resources
from ..bound.analysis import ErrorAnalysis
from ..fit.cube_compressed import is_compressible
from ..fit.planner import Planner
from ..fit.target import FixedPointFormat
from ..ir.processlist import ProcessList
from ..lower.sections import SectionError
from .assemble import find_resource_overflows, plan_stages
from .design import Design
from .request import CompileRequest

MAX_COST_ADJUSTMENTS = 3
# Factors on the cost weight of a resource that overflows.
BRAM_COST_FACTOR, MULTIPLIER_COST_FACTOR = 5, 4
# No cost weight helps if the cubes need this multiple of the block RAM.
MAX_BRAM_OVERFLOW_RATIO = 1.1


class ResourceOverflowError(Exception):
    """Raised when `design` exceeds the device's capacity. `resources` names the resources that
    overflow.
    """

    def __init__(self, design: Design, resources: Sequence[str]) -> None:
        super().__init__(design, resources)
        self.design, self.resources = design, resources

    def __str__(self) -> str:
        # The counts need a schedule, which is slow, and most failures are never reported.
        return _describe_overflow(self.design, find_resource_overflows(self.design)[0])


@dataclass(frozen=True)
class _Attempt:
    """Holds the inputs of one planning attempt. `request` has its cost weights and options.

    `earlier_overflows` lists the failures after which those weights were raised.
    """

    # The current analysis, followed by the fallbacks.
    analyses: tuple[Callable[[], ErrorAnalysis], ...]
    request: CompileRequest
    earlier_overflows: tuple[ResourceOverflowError, ...] = ()


PlanningFailure = SectionError | ResourceOverflowError


def fit_to_device(
    look: ProcessList, request: CompileRequest, *analyses: Callable[[], ErrorAnalysis]
) -> Design:
    """Return the first design of `look` that fits the device, trying `RETRY_STRATEGIES` after each
    failure.

    Each of `analyses` computes an error analysis on demand, and all but the first are fallbacks.
    Raises `SectionError` or `ResourceOverflowError` if no attempt succeeds.
    """

    @cache
    def get_planner(
        analysis: Callable[[], ErrorAnalysis], fabric: Fabric, compress: bool
    ) -> Planner:
        """Return the planner for these options, which is cached across attempts."""
        input_format = FixedPointFormat(request.input.rank_span, 0)
        return Planner(analysis(), input_format, fabric, request.pixels_per_clock, compress)

    attempt, failures = _Attempt(tuple(map(cache, analyses)), request), []
    while attempt:
        attempt_request = attempt.request
        try:
            design = plan_stages(
                look,
                attempt_request,
                get_planner(
                    attempt.analyses[0], attempt_request.fabric, attempt_request.compress_cubes
                ),
            )
            if not (overflows := _list_overflowing_resources(design)):
                return replace(design, request=request)
            failures.append((attempt_request, ResourceOverflowError(design, overflows)))
        except SectionError as error:
            failures.append((attempt_request, error))
        retries = (retry(attempt, failures[-1][1], request) for retry in RETRY_STRATEGIES)
        attempt = next(filter(None, retries), None)
    raise _select_reported_failure(failures)


def _list_overflowing_resources(design: Design) -> list[str]:
    """Return the names of the resources for which `design` exceeds the device's capacity.

    If its cubes are oversized, only block RAM is named, and `design` is not scheduled.
    """
    if _has_oversized_cubes(design):
        return ["brams"]
    return [overflow.resource for overflow in find_resource_overflows(design)]


def _raise_cost_weights(
    attempt: _Attempt, failure: PlanningFailure, _: CompileRequest
) -> _Attempt | None:
    """Return a new attempt with a higher cost weight for each resource in `failure.resources`.

    If the multiplier weight is already raised, cap the multipliers per stage. Return None if
    `failure` is no overflow, or if higher weights cannot help.
    """
    if (
        not isinstance(failure, ResourceOverflowError)
        or len(attempt.earlier_overflows) == MAX_COST_ADJUSTMENTS
    ):
        return None
    design, overflowing, fabric = failure.design, failure.resources, attempt.request.fabric
    # Only multipliers can always be replaced, so stop when the block RAM count no longer falls.
    earlier_bram_counts = [each.design.resources.brams for each in attempt.earlier_overflows]
    is_stalled = _has_oversized_cubes(design) or any(
        brams <= design.resources.brams for brams in earlier_bram_counts[-1:]
    )
    if "luts" in overflowing or "ffs" in overflowing or ("brams" in overflowing and is_stalled):
        return None
    if "brams" in overflowing:
        fabric = replace(fabric, bram_cost_weight=BRAM_COST_FACTOR * fabric.bram_cost_weight)
    if (
        "multipliers" in overflowing
        and fabric.multiplier_cost_weight == Fabric.multiplier_cost_weight
    ):
        fabric = replace(
            fabric, multiplier_cost_weight=MULTIPLIER_COST_FACTOR * fabric.multiplier_cost_weight
        )
    elif "multipliers" in overflowing and fabric.capacity:
        stage_counts = [used.multipliers for _, used in design.plan.stage_costs]
        available_count = fabric.capacity.multipliers - (
            design.resources.multipliers - sum(stage_counts)
        )
        feasible_limits = (
            k
            for k in range(max(stage_counts))
            if sum(min(n, k) for n in stage_counts) <= available_count
        )
        fabric = replace(fabric, max_stage_multipliers=max(feasible_limits, default=0))
    new_request = replace(attempt.request, fabric=fabric)
    return _Attempt(attempt.analyses, new_request, (*attempt.earlier_overflows, failure))


def _switch_to_fast_plan(
    attempt: _Attempt, failure: PlanningFailure, request: CompileRequest
) -> _Attempt | None:
    """Return an attempt that uses the fast planner after an overflow, or None if that does not
    apply.

    Suggestions are verified with the fast planner, so its designs must compile even where a cheaper
    one does not fit.
    """
    if (
        attempt.request.fast
        or not isinstance(failure, ResourceOverflowError)
        or attempt.analyses[0]().section_budgets
    ):
        return None
    return _Attempt(attempt.analyses, replace(attempt.request, fabric=request.fabric, fast=True))


def _switch_cube_compression(
    attempt: _Attempt, failure: PlanningFailure, request: CompileRequest
) -> _Attempt | None:
    """Return an attempt with the other form of cube, or None if that was tried or cannot help.

    A compressed cube uses less block RAM, and an uncompressed one uses less of every other
    resource.
    """
    first_failure = (*attempt.earlier_overflows, failure)[0]
    if attempt.request.compress_cubes != request.compress_cubes or not isinstance(
        first_failure, ResourceOverflowError
    ):
        return None
    compress = first_failure.resources[0] == "brams"
    if compress == request.compress_cubes or not any(
        map(is_compressible, attempt.analyses[0]().sections)
    ):
        return None
    return _Attempt(attempt.analyses, replace(request, compress_cubes=compress))


def _switch_to_next_analysis(
    attempt: _Attempt, failure: PlanningFailure, request: CompileRequest
) -> _Attempt | None:
    """Return an attempt with the next fallback analysis after a `SectionError`, or else None."""
    if not (isinstance(failure, SectionError) and attempt.analyses[1:]):
        return None
    return _Attempt(attempt.analyses[1:], request)


# The first strategy that applies is used.
RETRY_STRATEGIES = (
    _raise_cost_weights,
    _switch_to_fast_plan,
    _switch_cube_compression,
    _switch_to_next_analysis,
)


def _select_reported_failure(
    failures: Sequence[tuple[CompileRequest, PlanningFailure]],
) -> PlanningFailure:
    """Return the failure to report, which is normally the first of `failures`.

    If block RAM overflows both at first and with compressed cubes, return the failure with
    compressed cubes.
    """
    compressed_failures = (
        failure for attempt_request, failure in failures if attempt_request.compress_cubes
    )
    candidates = failures[0][1], next(compressed_failures, failures[0][1])
    return candidates[
        all(
            isinstance(candidate, ResourceOverflowError) and candidate.resources[0] == "brams"
            for candidate in candidates
        )
    ]


def _has_oversized_cubes(design: Design) -> bool:
    """Return whether the cubes of `design` alone exceed the block RAM by
    `MAX_BRAM_OVERFLOW_RATIO`.
    """
    brams = sum(fitted.resources.brams for fitted in design.stages if fitted.stage.is_cube)
    reduced_resources = Resources(brams=int(brams / MAX_BRAM_OVERFLOW_RATIO))
    return bool(design.plan.fabric.find_overflows(reduced_resources))


def _describe_overflow(design: Design, overflow: ResourceOverflow) -> str:
    """Return the message for `overflow`, which names the stage or wrapper that uses most of that
    resource.
    """
    plan, resource_name = design.plan, overflow.resource
    consumers = [
        (
            getattr(used, resource_name),
            f"stage {number}, the {fitted.description} ({fitted.stage}),",
        )
        for number, (fitted, (_, used)) in enumerate(
            zip(design.stages, plan.stage_costs, strict=True), 1
        )
    ]
    consumers += [
        (getattr(wrapper.estimate_resources(plan), resource_name), f"{wrapper}")
        for wrapper in design.wrappers
    ]
    max_count, largest_consumer = max(consumers)
    has_trilinear_cube = resource_name == "brams" and any(
        stage.interpolation == "trilinear" for stage in plan.stages
    )
    note = "; only tetrahedral cubes can be compressed" if has_trilinear_cube else ""
    return f"the design {overflow}; {largest_consumer} takes {max_count}{note}"
