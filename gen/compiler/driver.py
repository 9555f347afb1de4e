"""Compiles a `ProcessList` into a `Design`, or raises an error with the cause and options that
work.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from ...base import deadline
from ...base.errors import FitError, InfeasibleError, InputError
from ...base.option_names import format_option
from ...base.result_cache import Result, load_or_compute, load_or_generate
from ...hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ...hw.datapath.fabric import Fabric
from ..bound.analysis import analyse_sections
from ..ir.ports import IntPort
from ..ir.processlist import ProcessList
from ..lower.look import build_sections, has_formula
from ..lower.resample import (
    DEFAULT_INVERSE_POINTS,
    get_max_cube_size,
    has_inverse_cube,
    resample_cubes,
)
from ..lower.sections import CubeSection, CurveSection, FormulaSection, Section, SectionError
from ..lower.transfer import NotFiniteError, UnfitError
from .assemble import find_resource_overflows
from .attempts import ResourceOverflowError, fit_to_device
from .certify import Certifier, find_certified_design, is_certifiable
from .clocking import schedule_registers
from .design import Design
from .exact_rounding import enforce_exact_rounding
from .extreme_entries import MAX_FITTABLE_ENTRY, describe_extreme_entry
from .failures import list_looser_bounds, search_bounds, suggest_delta_e, translate_section_error
from .grey_correction import correct_greys_cheaply
from .loss import LossError, add_loss, sample_inverses_within_bound
from .precision import find_measured_design
from .request import CompileRequest
from .suggestions import TIMEOUT_S, suggest_options
from .trials import FINEST_MEASURED_LEVEL, ErrorBoundError, PrecisionTrials
from .visible_error import add_visible_error

MIN_BITS_PER_ENTRY = 0.5  # of any cube; the headers of a compressed cube use nearly this
SMALLER_CUBE_SIZES = 17, 9  # suggested if the default size for an inverse cube does not fit


class _Failure(NamedTuple):
    """Why a look is infeasible. If `suggestions` is empty, they remain to be searched for."""

    message: str
    suggestions: tuple[str, ...] = ()


def compile_look(
    look: ProcessList, request: CompileRequest, certifier: Certifier | None = None
) -> Design:
    """Compile `look` into a design that meets `request`, with its registers placed.

    Without a `certifier`, a design that needs certifying is only an estimate. Raises `FitError` if
    the bound or the device cannot be met, and `InputError` if the look cannot become hardware at
    all. The result is cached.
    """
    key = look, request, certifier is None and has_formula(look)
    result = _load_or_compile(
        "design", key, partial(_compile_within_tolerance, look, request, certifier), look
    )
    if isinstance(result, Design):
        return result
    suggestions = result.suggestions or load_or_generate(
        "suggestions", key, _suggest_options(look, request)
    )
    raise InfeasibleError(result.message, suggestions)


def _load_or_compile(
    kind: str, key: object, compute: Callable[[], Result], look: ProcessList
) -> Result:
    """Return the cached result of `compute`, which compiles `look`, or run it on one thread."""

    def compute_on_one_thread() -> Result:
        # The matrices are too small to gain from threads, and idle ones spin.
        with threadpool_limits(1, user_api="blas"):
            return compute()

    return load_or_compute(kind, key, compute_on_one_thread, (look, *look.nodes))


def _compile_within_tolerance(
    look: ProcessList, request: CompileRequest, certifier: Certifier | None
) -> Design | _Failure:
    """Do the work of `compile_look`. If the bound in codes cannot be met, a limit on Delta E may be
    met with a looser one.
    """
    try:
        result = _compile_uncached(look, request, certifier)
    except FitError:
        if design := _compile_for_delta_e(look, request, certifier):
            return design
        raise
    if isinstance(result, Design):
        return result
    return _compile_for_delta_e(look, request, certifier) or result


def _compile_for_delta_e(
    look: ProcessList, request: CompileRequest, certifier: Certifier | None = None
) -> Design | None:
    """Return the design for the first looser bound that compiles, if a search finds that it meets
    the limit on Delta E in `request`. Otherwise return None.

    The widths of formulas are the same for all bounds above the default, and already use the limit.
    """
    if not request.tolerance.max_delta_e:
        return None
    max_bound = request.output.default_bound if has_formula(look) else math.inf
    for bound in (x for x in list_looser_bounds(request) if x <= max_bound):
        with suppress(FitError):
            design = _compile_uncached(look, replace(request, bound=bound), certifier)
            if isinstance(design, Design):
                design = replace(design, request=replace(design.request, bound=request.bound))
                design = add_visible_error(design)
                return design if design.meets_tolerance else None
    return None


def _suggest_options(look: ProcessList, request: CompileRequest) -> Iterator[str]:
    """Yield the options with which `look` compiles, including a limit on Delta E if that works."""
    yield from suggest_options(look, request, try_compile)
    yield from _suggest_delta_e(look, request)


def _suggest_delta_e(look: ProcessList, request: CompileRequest) -> list[str]:
    """Return the suggestion of a limit on Delta E, if `look` compiles with it in `TIMEOUT_S`."""
    if tolerance := request.tolerance.suggested:
        with suppress(deadline.DeadlineExceeded), deadline.limit_cpu_time(TIMEOUT_S):
            if _compile_for_delta_e(look, replace(request, delta_e=tolerance.delta_e)):
                return [suggest_delta_e()]
    return []


def _compile_uncached(
    look: ProcessList, request: CompileRequest, certifier: Certifier | None
) -> Design | _Failure:
    """Compile `look` for `request`. The failures that are slow to find are returned, so that they
    are cached too.
    """
    prefix = f"{look.origin}: " if look.origin else ""
    if request.bound < request.output.rounding_error:
        raise FitError(
            f"{prefix}the last stage's rounding to {request.output} alone costs "
            f"{request.output.rounding_error:.2g} {request.output.unit}\n"
            f"  a {format_option('--max-error')} above that would work"
        )
    try:
        design = enforce_exact_rounding(
            _compile_with_resampling(look, request, certifier), try_compile
        )
        design = add_loss(correct_greys_cheaply(design, try_compile))
        # The stages may have been fitted to what a loss leaves of the bound.
        design = replace(design, request=replace(design.request, bound=request.bound))
        if design.notes or request.widths:
            design = add_visible_error(design)
        return _schedule_for_requested_freq(design, prefix)
    except LossError as error:
        suggestions = _suggest_accepting_loss(look, request, error)
        raise InfeasibleError(f"{prefix}{error}", suggestions) from None
    except SectionError as error:
        entry_text = describe_extreme_entry(look, MAX_FITTABLE_ENTRY)
        if entry_text and not isinstance(error.cause, NotFiniteError):
            message = f"{prefix}a table entry is too large for fixed-point hardware{entry_text}"
            raise InputError(message) from NotFiniteError(message)  # it is as good as infinite
        suggestions = _suggest_options(look, request)
        raise translate_section_error(
            error, prefix, request.bound, suggestions, describe_extreme_entry(look)
        ) from error.cause
    except ResourceOverflowError as error:
        failure_message = f"{prefix}{error}"
    except ErrorBoundError as error:
        failure_message = (
            f"{prefix}its formulas cannot meet {request.tolerance.format_options()}: {error}"
        )
        if has_inverse_cube(look) and request.cube_size is None:
            # The bounds that `error` suggests would leave nothing for this loss.
            failure_message += ". The loss of sampling an inverse cube takes part of the bound"
        elif error.suggestions:  # the general search for suggestions would time out on formulas
            return _Failure(failure_message, tuple(error.suggestions))
    return _Failure(failure_message + describe_extreme_entry(look))


def _suggest_accepting_loss(
    look: ProcessList, request: CompileRequest, error: LossError
) -> Iterator[str]:
    """Yield the options that accept the loss in `error`, each after it has compiled."""
    yield from _suggest_delta_e(look, request)
    request = replace(request, fast=True)
    yield from search_bounds(
        [error.required_bound], lambda bound: try_compile(look, replace(request, bound=bound))
    )
    for size in DEFAULT_INVERSE_POINTS, *SMALLER_CUBE_SIZES:
        if try_compile(look, replace(request, cube_size=size)):
            loss = (
                "that loss" if size == DEFAULT_INVERSE_POINTS else "the loss of a cube of that size"
            )
            yield f"{format_option('--cube-size', size)} would work, and accepts {loss}"
            return


def _schedule_for_requested_freq(design: Design, prefix: str) -> Design:
    """Return `design` with its registers placed for the requested clock rate.

    `design` fits the device at the default rate, but a higher rate needs more registers. If those
    do not fit, raise a `FitError` whose message starts with `prefix`.
    """
    freq_mhz = design.request.freq_mhz
    design = schedule_registers(design, freq_mhz)
    if freq_mhz > DEFAULT_FREQ_MHZ and (overflows := find_resource_overflows(design)):
        message = f"{prefix}at {freq_mhz:g} MHz the design {overflows[0]}"
        raise InfeasibleError(message, [f"{format_option('--freq', DEFAULT_FREQ_MHZ)} would work"])
    return design


def compile_stages(look: ProcessList, request: CompileRequest) -> Design:
    """Compile `look` as part of a larger design, with no register placement and no stage that reads
    the input codes.

    Raises `SectionError`, `ResourceOverflowError` or `ErrorBoundError`. The result is cached.
    """
    compute = partial(_compile_with_resampling, look, replace(request, certify=False))
    return _load_or_compile("stages", (look, request), compute, look)


def try_compile(look: ProcessList, request: CompileRequest) -> Design | None:
    """Return the design of `look` for `request`, or None if it is infeasible. No suggestions are
    sought.
    """
    try:
        return _compile_with_resampling(look, request)
    except (SectionError, ResourceOverflowError, ErrorBoundError, LossError):
        return None


def _compile_with_resampling(
    look: ProcessList, request: CompileRequest, certifier: Certifier | None = None
) -> Design:
    """Apply the lossy steps that `request.cube_size` or an inverse cube requires, and compile the
    result.
    """
    if request.cube_size == "auto" and (design := _find_largest_fitting_cube(look, request)):
        return (
            _compile_with_resampling(look, design.request, certifier)
            if design.is_estimate
            else design
        )
    approximation, notes = look, ()
    if request.cube_size is not None and request.cube_size != "auto":
        approximation, notes = resample_cubes(look, request.cube_size)
    elif has_inverse_cube(look):
        approximation, notes, stage_bound = sample_inverses_within_bound(look, request)
        request = replace(request, bound=stage_bound)
    if not notes:
        return _compile_losslessly(look, request, certifier)
    return replace(
        _compile_losslessly(approximation, request, certifier),
        look=look,
        notes=notes,
        approximation=approximation,
    )


def _find_largest_fitting_cube(look: ProcessList, request: CompileRequest) -> Design | None:
    """Return the design with the largest cube size that compiles, found by bisection, or None."""
    best_design, feasible_size, infeasible_size = None, 1, get_max_cube_size(look) + 1
    size = infeasible_size - 1  # the lossless size is tried first
    while size > feasible_size:
        if design := try_compile(look, replace(request, cube_size=size)):
            best_design, feasible_size = design, size
        else:
            infeasible_size = size
        size = (feasible_size + infeasible_size) // 2
    return best_design


def _compile_losslessly(
    look: ProcessList, request: CompileRequest, certifier: Certifier | None
) -> Design:
    """Group `look` into sections and fit a stage to each, with no resampling."""
    sections = build_sections(look, request.input, request.output)
    _reject_oversized_cubes(sections, request.fabric)
    if any(isinstance(section, FormulaSection) for section in sections):
        return _compile_formulas(
            partial(PrecisionTrials, look, request, sections), request, certifier
        )
    analyses = [partial(analyse_sections, sections, request.output, request.bound)]
    if _has_final_rounded_curve(sections, request) and (integer_bound := math.floor(request.bound)):
        analyses.append(
            partial(analyse_sections, sections, request.output, integer_bound, discount_black=True)
        )
    return fit_to_device(look, request, *analyses)


def _compile_formulas(
    make_trials: Callable[..., PrecisionTrials],
    request: CompileRequest,
    certifier: Certifier | None,
) -> Design:
    """Return a measured or a certified design, according to `request.certify` and the number of
    inputs.

    `make_trials` takes the remaining keyword arguments of `PrecisionTrials`.
    """
    if not is_certifiable(request.input):
        return find_measured_design(
            make_trials(widen_comparisons=False, finest_level=FINEST_MEASURED_LEVEL)
        )
    if request.certify is None and certifier:
        with suppress(ErrorBoundError):
            return find_measured_design(
                make_trials(widen_comparisons=False), diagnose_failure=False
            )
    elif not request.certify:
        suggestion = "certifying checks every input, and stores the outputs of the few that miss"
        return find_measured_design(
            make_trials(widen_comparisons=False, finest_level=FINEST_MEASURED_LEVEL),
            extra_suggestions=[suggestion],
        )
    return find_certified_design(make_trials(widen_comparisons=True), certifier)


def _has_final_rounded_curve(sections: Sequence[Section], request: CompileRequest) -> bool:
    """Return whether the last of several `sections` is a curve that rounds to integer codes, with
    no widths set.
    """
    ends_in_curve = len(sections) > 1 and isinstance(sections[-1], CurveSection)
    return ends_in_curve and isinstance(request.output, IntPort) and not request.widths


def _reject_oversized_cubes(sections: Sequence[Section], fabric: Fabric) -> None:
    """Raise `SectionError`, before any analysis, for a cube that no compression can fit into
    `fabric`.
    """
    if fabric.capacity is None:
        return
    depth, width = fabric.bram_shapes[0]
    for index, section in enumerate(sections):
        if isinstance(section, CubeSection):
            entry_count = section.lattice.table.size
            if MIN_BITS_PER_ENTRY * entry_count > fabric.capacity.brams * depth * width:
                cause = f"its {entry_count:,} entries are far beyond the block RAM of {fabric.name}"
                raise SectionError(index, section, UnfitError(cause))
