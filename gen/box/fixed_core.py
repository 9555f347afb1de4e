"""Compiles a box's fixed look as an ordinary core, and computes what a host must know about it."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from ...base.errors import FitError, InfeasibleError, InputError
from ...base.option_names import format_option
from ...base.printable import sanitise_text
from ...hw.datapath.fabric import RESOURCE_NAMES, Fabric, Resources
from ..bound.analysis import analyse_sections
from ..compiler.attempts import ResourceOverflowError
from ..compiler.design import Design
from ..compiler.driver import compile_stages, try_compile
from ..compiler.failures import (
    format_bound_suggestion,
    list_looser_bounds,
    search_bounds,
    suggest_delta_e,
    translate_section_error,
)
from ..compiler.request import CompileRequest
from ..compiler.trials import ErrorBoundError
from ..formulas.displays import JUST_NOTICEABLE_DELTA_E
from ..ir.node_labels import strip_directory
from ..ir.ports import MAX_HALF, Port
from ..ir.processlist import ProcessList
from ..ir.stimulus import generate_stimulus
from ..lower.look import build_sections, get_rank_ranges, has_formula
from ..lower.resample import has_inverse_cube
from ..lower.sections import IDENTITY, MatrixSection, SectionError
from .fixed_look import CoreOutliers, FixedCorePort, FixedLook, compute_fingerprint
from .parts import NodeSequence, find_input_range
from .slots import CODED_BITS, MAX_WORD_BITS

CORE_BUDGET_FRACTION = 0.7  # of the bound minus the output's rounding; the live stages get the rest
CORE_DELTA_E_FRACTION = 0.9  # of a limit on Delta E
MAX_CODES_PER_WORD = 0.05
MAX_PROVABLE_SLOPE = 0.2  # in codes per word at the widest port; beyond it no chain is provable
MAX_PORT_BITS = MAX_WORD_BITS - 2  # leaves guard bits for a matrix
SLOPE_PIXELS, SLOPE_PERCENTILE = 1 << 14, 99
MIN_SLOPE = 1e-9  # in codes per word, for a look that ignores its input
MAX_NAME_BYTES = 160  # in the box's description


class CoreOverflowError(InfeasibleError):
    """Raised when the fixed core does not fit the device with these live stages. It may fit with
    fewer.
    """


def analyse_fixed_look(look: ProcessList, output: Port) -> FixedLook:
    """Return what a host must know about the fixed `look`, except for the error of its core.

    A steep look gets a wider input port, so that one input step costs at most `MAX_CODES_PER_WORD`.
    Raises `InputError` if `look` is empty or has an inverse cube.
    """
    if not look.nodes:
        raise InputError(f"{format_option('--fixed')}: the look is empty")
    if has_inverse_cube(look):
        raise InputError(
            f"{format_option('--fixed')} {format_look_name(look)}: an inverse cube cannot be held "
            "exactly; `lutloom convert` samples it into a cube, which can"
        )
    low, high, saturates = find_input_range(look)
    narrowest_port = FixedCorePort.from_bits(output.bits + CODED_BITS, low, high)
    proof = None if has_formula(look) else _prove_slope(look, narrowest_port, output)
    if proof and proof[0] > MAX_PROVABLE_SLOPE * 2.0 ** (MAX_PORT_BITS - narrowest_port.bits):
        proof = None
    slope, jump_error = proof or (_measure_slope(look, narrowest_port, output), 0.0)
    slope = max(slope, MIN_SLOPE)
    bits = min(
        narrowest_port.bits + max(math.ceil(math.log2(slope / MAX_CODES_PER_WORD)), 0),
        MAX_PORT_BITS,
    )
    core_port = FixedCorePort.from_bits(
        bits, low, high, _round_up(slope * 2.0 ** (narrowest_port.bits - bits)), jump_error
    )
    sums = compute_fingerprint(NodeSequence(look.nodes), low, high)
    return FixedLook(format_look_name(look), sums, core_port, saturates, proved=bool(proof))


def format_look_name(look: ProcessList, default_name: str = "an unnamed one") -> str:
    """Return the file names of `look` without directories, or else its title, truncated to
    `MAX_NAME_BYTES`.
    """

    def format_part_name(part: ProcessList) -> str:
        return strip_directory(part.origin) or part.title

    text = (
        sanitise_text(" + ".join(filter(None, map(format_part_name, look.parts or [look]))))
        or default_name
    )
    while len(json.dumps(text)) > MAX_NAME_BYTES:
        text = text.removesuffix("...")[:-1] + "..."
    return text


def compile_fixed_core(
    look: ProcessList, fixed: FixedLook, request: CompileRequest, used_resources: Resources
) -> tuple[Design, FixedLook]:
    """Compile `look` for the part of the device that `used_resources` leaves free.

    Return the core, and `fixed` with the core's error added. `request` is that of the whole box.
    Raises `CoreOverflowError`, another `FitError`, or `InputError` if the look is not finite.
    """
    fabric, rounding = (
        _subtract_resources(request.fabric, used_resources),
        request.output.rounding_error,
    )

    def build_core_request(bound: float) -> CompileRequest:
        """Return the request for the core, given the `bound` of the whole box."""
        core_bound = rounding + CORE_BUDGET_FRACTION * (bound - rounding)
        delta_e = request.delta_e
        if delta_e and delta_e.limit:
            delta_e = replace(delta_e, limit=CORE_DELTA_E_FRACTION * delta_e.limit)
        return replace(request, input=fixed.port, bound=core_bound, fabric=fabric, delta_e=delta_e)

    def suggest_looser_bound() -> Iterator[str]:
        """Yield a looser bound for the whole box at which the core compiles, if one is found."""
        if not has_formula(look):
            suggestions = search_bounds(
                list_looser_bounds(request), lambda x: try_compile(look, build_core_request(x))
            )
            yield from list(suggestions)[-1:]
        # A formula's widths are the same for any loose bound.
        elif core := try_compile(look, build_core_request(MAX_HALF)):
            bound = math.ceil(rounding + (core.error_budget - rounding) / CORE_BUDGET_FRACTION)
            suggestion = format_bound_suggestion(bound)
            if core.measured:
                suggestion += (
                    f", and its core keeps 99.9% of a sample within {core.measured.p999:.2f}"
                )
            if bound > request.bound:
                yield suggestion

    subject, tolerance = f"{format_option('--fixed')} {fixed.name}", request.tolerance
    if request.bound <= rounding:
        raise FitError(
            f"{subject}: rounding alone costs {rounding:g} code; raise "
            f"{format_option('--max-error')}"
        )
    if overflows := request.fabric.find_overflows(used_resources.without_ffs):
        raise CoreOverflowError(f"{subject}: the live part of the box {overflows[0]}")
    # The default bound is tried first, so that a looser bound does not give a worse core.
    default_bound = request.output.default_bound
    core = (
        request.bound > default_bound
        and not has_formula(look)
        and try_compile(look, build_core_request(default_bound))
    )
    if not core and tolerance.max_delta_e and not has_formula(look):
        # The fit of the whole chain then decides whether a looser core is within the limit.
        bounds = request.bound, *list_looser_bounds(request)
        core = next(filter(None, (try_compile(look, build_core_request(x)) for x in bounds)), None)
    try:
        core = core or compile_stages(look, build_core_request(request.bound))
    except ResourceOverflowError as error:
        raise CoreOverflowError(f"{subject}: {error}", suggest_looser_bound()) from None
    except SectionError as error:
        raise translate_section_error(
            error, f"{subject}: ", request.bound, suggest_looser_bound()
        ) from None
    except ErrorBoundError as failure:
        message = f"its formulas cannot meet {tolerance.format_options()} after a live grade"
        suggestions = []
        if failure.delta_e is not None:
            message += f"; {tolerance.describe_delta_e(failure.delta_e)} (sampled)"
            max_core_delta_e = CORE_DELTA_E_FRACTION * JUST_NOTICEABLE_DELTA_E
            if tolerance.suggested and failure.delta_e <= max_core_delta_e:
                suggestions = [suggest_delta_e()]
            elif tolerance.max_delta_e:
                message += f", and the fixed core may use {CORE_DELTA_E_FRACTION:.0%} of that"
        raise InfeasibleError(
            f"{subject}: {message}", chain(suggestions, suggest_looser_bound())
        ) from None
    error = _round_up(fixed.port.error + core.error_budget)
    fixed = replace(fixed, port=replace(fixed.port, error=error))
    if request.delta_e and (limit := request.delta_e.limit):
        figures = map(_round_up, (core.bound, core.max_delta_e_itp or 0))
        outliers = CoreOutliers(request.delta_e.display, request.bound, limit, *figures)
        fixed = replace(fixed, outliers=outliers)
    return core, fixed


def _subtract_resources(fabric: Fabric, used_resources: Resources) -> Fabric:
    """Return `fabric` with its capacity reduced by `used_resources`."""
    if not fabric.capacity:
        return fabric
    remaining = (
        max(getattr(fabric.capacity, x) - getattr(used_resources, x), 0) for x in RESOURCE_NAMES
    )
    return replace(fabric, name=f"the rest of {fabric.name}", capacity=Resources(*remaining))


def _prove_slope(look: ProcessList, input: Port, output: Port) -> tuple[float, float] | None:
    """Return a proved slope of `look` in output codes per input word, and an allowance in codes, or
    None.

    The allowance covers discontinuities, and peaks above that slope.
    """
    input_section = MatrixSection(get_rank_ranges(input), (), IDENTITY)
    unit = (1 - CORE_BUDGET_FRACTION) * output.convert_error_to_distance(output.default_bound)
    with suppress(SectionError):
        sections = [input_section, *build_sections(look, input, output)]
        analysis = analyse_sections(sections, output, output.convert_distance_to_error(unit))
        return unit * max(
            sensitivity.max_slope for sensitivity in analysis.sensitivities[0]
        ), unit * analysis.allowance
    return None


def _measure_slope(look: ProcessList, input: Port, output: Port) -> float:
    """Return the `SLOPE_PERCENTILE` percentile of the sampled slope of `look`, in output codes per
    input word.

    It only guides the fit, whose error is then measured.
    """
    words = generate_stimulus(input, SLOPE_PIXELS)
    neighbours = words + np.random.default_rng(0).choice([-1, 1], words.shape)
    outputs, neighbour_outputs = np.nan_to_num(look(input.decode([words, neighbours]))).clip(0, 1)
    return (
        float(np.percentile(np.abs(neighbour_outputs - outputs).max(axis=1), SLOPE_PERCENTILE))
        * output.span.high
    )


def _round_up(number: float) -> float:
    """Return `number` rounded up to four significant digits, which keeps the box's description
    short.
    """
    return float(f"{number * 1.0005:.4g}")
