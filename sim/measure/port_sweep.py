"""Compiles a look for every pair of port widths, and measures each against unrounded input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

from ...base import progress
from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.compiler.arguments import CompileArguments
from ...gen.compiler.certify import estimate_table_resources
from ...gen.compiler.design import Design
from ...gen.compiler.failures import list_looser_bounds, round_error_up
from ...gen.compiler.grey_ramp import build_grey_ramp
from ...gen.compiler.request import CompileRequest
from ...gen.ir.ports import IntPort, Port, create_port
from ...gen.ir.processlist import ProcessList
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints
from ..workers import Workers
from .perceptual import (
    ErrorCriterion,
    ErrorSummary,
    convert_output_to_rgb,
    decode_output_codes,
    sample_colours,
)
from .ramps import RampSteps
from .sweep import compile_variant

PORT_BITS = range(8, 17)


@dataclass(frozen=True)
class CandidateCore:
    """The error and the resources of the core for one pair of port widths.

    `area_cost` combines the resources into one number, in LUTs. `has_relaxed_bound` is set if
    `bound` is above the requested one. `is_estimate` is set if the core is not yet certified, so
    that the size of its exception table is estimated.
    """

    error: ErrorSummary
    grey_steps: RampSteps | None
    bound: float
    has_relaxed_bound: bool
    is_estimate: bool
    brams: float
    multipliers: int
    luts: int
    latency: int
    area_cost: int


@dataclass(frozen=True)
class PortChoice:
    """The result of the sweep for one pair of port widths.

    `input_error` and `output_error` are the errors of rounding at that port alone. `core` is None
    if no core can be built. `is_chosen` marks the cheapest choice that meets the threshold.
    """

    in_bits: int
    out_bits: int
    options: str
    input_error: ErrorSummary
    output_error: ErrorSummary
    core: CandidateCore | None
    meets_threshold: bool
    is_chosen: bool = False


def check_sweep_bits(bits: Sequence[int]) -> None:
    """Raise `InputError` unless each of `bits` is a valid port width."""
    for width in bits:
        if width not in PORT_BITS:
            raise InputError(
                f"{format_option('--sweep-bits')}: a port has from 8 to 16 bits, not {width!r}"
            )


def list_port_trials(design: Design, bits: Sequence[int]) -> list[CompileArguments]:
    """Return the compiler's arguments for every pair of input and output widths in `bits`.

    A half-float port and a sensor's input keep their format.
    """
    check_sweep_bits(bits)
    if not len(bits):
        return []
    arguments = design.arguments or CompileArguments(design.look, design.request)

    def list_ports(side: str, design_port: Port, requested_port: Port) -> list[Port]:
        return (
            [create_port(side, "int", width) for width in sorted(set(bits))]
            if _has_selectable_width(design_port)
            else [requested_port]
        )

    if not (_has_selectable_width(design.input) or _has_selectable_width(design.output)):
        raise InputError(
            f"{format_option('--sweep-bits')} needs an integer port, since no other has a choice "
            "of width"
        )
    inputs = list_ports("in", design.input, arguments.request.input)
    outputs = list_ports("out", design.output, arguments.request.output)
    return [
        replace(arguments, request=replace(arguments.request, input=input, output=output))
        for input, output in product(inputs, outputs)
    ]


def _has_selectable_width(port: Port) -> bool:
    """Return whether `port` holds unsigned integers, the only format with a choice of width."""
    return isinstance(port, IntPort) and not port.span.signed


def sweep_ports(
    design: Design,
    trials: list[CompileArguments],
    criterion: ErrorCriterion,
    workers: Workers,
    pixel_count: int,
    seed: int,
) -> list[PortChoice]:
    """Measure each of `trials`, and mark the cheapest that meets the threshold of `criterion`."""
    choices = []
    with progress.track_task("Sweeping the port widths", len(trials)) as advance:
        for choice in workers.map(_measure_trial, (design, criterion, pixel_count, seed), trials):
            choices.append(choice)
            advance(1)
    costs = [
        (c.core.area_cost, index) for index, c in enumerate(choices) if c.core and c.meets_threshold
    ]
    if costs:
        _, cheapest_index = min(costs)
        choices[cheapest_index] = replace(choices[cheapest_index], is_chosen=True)
    return choices


def _measure_trial(
    shared: tuple[Design, ErrorCriterion, int, int], trial: CompileArguments
) -> PortChoice:
    """Compile `trial`, and measure it against the look evaluated on unrounded input."""
    original_design, criterion, pixel_count, seed = shared
    look, request = trial.apply_adapters()
    values = sample_colours(request, pixel_count, seed)
    codes, exact = request.input.encode(values), look(values)
    reference_rgb = convert_output_to_rgb(request, exact)

    def summarise_errors(rgb: Floats) -> ErrorSummary:
        return ErrorSummary.from_errors(
            criterion.compute_errors(rgb, reference_rgb), criterion.threshold
        )

    has_same_ports = (request.input, request.output) == (
        original_design.input,
        original_design.output,
    )
    design, core = (
        original_design if has_same_ports else _compile_with_relaxation(look, request),
        None,
    )
    sides = ("in", request.input), ("out", request.output)
    options = [
        f"--{side}-bits {side_port.bits}"
        for side, side_port in sides
        if _has_selectable_width(side_port)
    ]
    if design:
        core = _summarise_core(
            design, request, criterion, summarise_errors(_compute_output_rgb(design, codes))
        )
        options += [f"--max-error {core.bound:g}"] * core.has_relaxed_bound
    return PortChoice(
        in_bits=request.input.bits,
        out_bits=request.output.bits,
        options=" ".join(options),
        input_error=summarise_errors(
            convert_output_to_rgb(request, look(request.input.decode(codes)))
        ),
        output_error=summarise_errors(
            decode_output_codes(request, request.output.encode_finite(exact))
        ),
        core=core,
        meets_threshold=core is not None and core.error.p999 <= criterion.threshold,
    )


def _compile_with_relaxation(look: ProcessList, request: CompileRequest) -> Design | None:
    """Compile `look` at the requested bound or else at a relaxed one. Return None if all fail.

    With wider ports a code is smaller, so a relaxed bound may still meet the threshold.
    """

    def compile_at_bound(bound: float) -> Design | None:
        return compile_variant(
            look, replace(request, bound=bound, certify=request.certify is not False)
        )

    if design := compile_at_bound(request.bound):
        return design
    relaxed_bounds = list_looser_bounds(request)
    if not (relaxed_bounds and (loosest_design := compile_at_bound(relaxed_bounds[-1]))):
        return None
    # With formulas, any bound above the measured error gives the same hardware.
    if loosest_design.error_basis == "measured" and not loosest_design.notes:
        bound = max(round_error_up(loosest_design.error_budget), request.bound)
        return replace(loosest_design, request=replace(loosest_design.request, bound=bound))
    return next(filter(None, map(compile_at_bound, relaxed_bounds[:-1])), loosest_design)


def _compute_output_rgb(design: Design, codes: Ints) -> Floats:
    """Return the R'G'B' that `design` outputs for the input `codes`.

    If the design still awaits certification, outputs that miss the bound are corrected as its
    exception table will correct them.
    """
    outputs = design.model(codes)
    if design.is_estimate:
        reference = design.reference(codes)
        missed = design.request.tolerance.find_failures(
            design.request.tolerance.measure_outputs(outputs, reference)
        )
        outputs[missed] = design.output.encode_finite(reference[missed])
    return decode_output_codes(design.request, outputs)


def _summarise_core(
    design: Design, request: CompileRequest, criterion: ErrorCriterion, error: ErrorSummary
) -> CandidateCore:
    """Return the resources and the grey steps of `design`, together with its measured `error`."""
    resources, greys, display = design.resources, build_grey_ramp(request), criterion.display
    if design.measured and design.measured.estimated_miss_count:
        resources += estimate_table_resources(design, design.measured.estimated_miss_count)
    steps = display and RampSteps.from_ramp(
        display, criterion.threshold, greys, _compute_output_rgb(design, greys)
    )
    return CandidateCore(
        error=error,
        grey_steps=steps,
        bound=design.bound,
        has_relaxed_bound=design.bound > request.bound,
        is_estimate=design.is_estimate,
        brams=resources.brams,
        multipliers=resources.multipliers,
        luts=resources.luts,
        latency=design.latency,
        area_cost=round(request.fabric.compute_area_cost(resources)),
    )
