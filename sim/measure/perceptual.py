"""Measures perceptual error: on colours typical of images, and in the light of a display."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.compiler.request import CompileRequest
from ...gen.formulas.displays import (
    JUST_NOTICEABLE_DELTA_E,
    DisplayModel,
    get_display,
)
from ...gen.ir.ports import MAX_HALF, RELATIVE_FLOOR, HalfPort
from ...gen.ir.steps import Floats
from ...gen.ir.stimulus import find_worst_pixel
from ...hw.datapath.fixed_point import Ints
from .baked import BakedCube
from .external import AnyDesign, RecordedDesign

MAX_COLOUR_COUNT = 1 << 18  # This leaves 262 samples beyond the 99.9th percentile.
NEAR_GREY_OFFSET = 0.1  # of full scale, in each channel
# Sensor codes are linear, so a uniform sample would be mostly highlights.
SENSOR_SAMPLING_EXPONENT = 4
PREVIEW_TOLERANCE = 0.002  # of full scale, in the ACES Preview tier


@dataclass(frozen=True)
class ErrorCriterion:
    """An error metric, and the `threshold` above which an error counts as visible.

    The metric is Delta E ITP on `display`. Without a display it is that of the ACES tiers: the
    error of the worst channel as a fraction of full scale or, if `is_relative`, of the reference.
    """

    display: DisplayModel | None
    threshold: float
    is_relative: bool

    @classmethod
    def from_options(
        cls, design: AnyDesign, display: str | None, threshold: float | None
    ) -> "ErrorCriterion":
        """Return the criterion for `design`. `display` and `threshold` get defaults if they are
        None.
        """
        check_criterion(display, threshold)
        if display is None and design.request.delta_e:
            display = design.request.delta_e.display
        selected_display = None if display is None else get_display(display)
        is_relative = isinstance(design.output, HalfPort)
        tier_tolerance = HalfPort.default_bound if is_relative else PREVIEW_TOLERANCE
        return cls(
            selected_display,
            float(threshold or (JUST_NOTICEABLE_DELTA_E if selected_display else tier_tolerance)),
            is_relative,
        )

    def compute_errors(self, rgb: Floats, reference: Floats) -> Floats:
        """Return the error of each R'G'B' pixel of `rgb` against `reference`, in this metric."""
        if self.display:
            return self.display.compute_delta_e(rgb, reference)
        limits = (-MAX_HALF, MAX_HALF) if self.is_relative else (0, 1)
        rgb, reference = (np.nan_to_num(values).clip(*limits) for values in (rgb, reference))
        scale = np.maximum(np.abs(reference), RELATIVE_FLOOR) if self.is_relative else 1
        return (np.abs(rgb - reference) / scale).max(axis=-1)


def check_criterion(display: str | None, threshold: float | None) -> None:
    """Raise `InputError` if `display` is unknown, or `threshold` is not a finite positive
    number.
    """
    if display is not None:
        get_display(display)
    if threshold is not None and not (isinstance(threshold, Real) and 0 < threshold < math.inf):
        raise InputError(
            f"{format_option('--threshold')} must be a number above 0, not {threshold!r}"
        )


def sample_colours(request: CompileRequest, colour_count: int, seed: int) -> Floats:
    """Return up to `colour_count` random input values, which are not rounded to integer codes.

    Half are uniformly distributed. Most of those are more saturated than anything that a camera
    records, so the other half lie near grey.
    """
    rng = np.random.default_rng([seed, 2])
    rgb = rng.random((min(colour_count, MAX_COLOUR_COUNT), 3))
    near_grey = rgb[: len(rgb) // 2]
    near_grey[:] = rng.random((len(near_grey), 1)) + NEAR_GREY_OFFSET * (2 * near_grey - 1)
    # Reflect at 0 and 1, since clipping would concentrate samples on one code.
    rgb = 1 - np.abs(1 - np.abs(rgb))
    return to_input_values(
        request, rgb**SENSOR_SAMPLING_EXPONENT if request.input.span.signed else rgb
    )


def to_input_values(request: CompileRequest, rgb: Floats) -> Floats:
    """Return the unrounded input values for R'G'B' in 0..1.

    For a half-float input, 0..1 is mapped linearly to the codes of the non-negative finite values.
    """
    port, (signal, _) = request.input, request.signals
    if isinstance(port, HalfPort):
        return port.decode(np.rint(rgb * port.rank_span.high))
    return rgb if signal.is_full_range_rgb else signal.build_encoder(port.bits)(rgb)


def convert_output_to_rgb(request: CompileRequest, values: Floats) -> Floats:
    """Return the R'G'B' that the output signal's normalised `values` represent."""
    _, signal = request.signals
    return values if signal.is_full_range_rgb else signal.build_decoder(request.output.bits)(values)


def decode_output_codes(request: CompileRequest, codes: Ints) -> Floats:
    """Return the R'G'B' that the output `codes` represent."""
    return convert_output_to_rgb(request, request.output.decode(codes))


@dataclass(frozen=True)
class ErrorSummary:
    """The mean, 99.9th percentile and maximum of errors, and the fraction above a threshold."""

    mean: float
    p999: float
    max: float
    fraction_over_threshold: float

    @classmethod
    def from_errors(cls, errors: Floats, threshold: float) -> "ErrorSummary":
        statistics = errors.mean(), np.percentile(errors, 99.9), errors.max()
        return cls(
            *map(float, statistics), fraction_over_threshold=float((errors > threshold).mean())
        )


@dataclass(frozen=True)
class DeltaEResult:
    """The Delta E ITP between a model and the reference, for the same input codes.

    `errors` and `summary` cover the colours of `sample_colours`. `summary.max`, which occurs at
    `worst_pixel`, also covers every grey and a search. A recorded design has only its own inputs.
    """

    summary: ErrorSummary
    worst_pixel: list[int]
    errors: Floats


def measure_delta_e(
    design: AnyDesign, baked: BakedCube, criterion: ErrorCriterion, pixel_count: int, seed: int
) -> dict[str, DeltaEResult]:
    """Return the Delta E ITP of three models, by name.

    They are the `core`, the `rounding` of the reference to output codes, and the `baked` cube.
    """
    request = design.request
    if isinstance(design, RecordedDesign):
        codes = design.inputs.reshape(-1, 3)
        codes = codes[:: -(-len(codes) // MAX_COLOUR_COUNT)]
    else:
        codes = design.input.encode(sample_colours(request, pixel_count, seed))
    reference = design.reference(codes)

    def measure_model(model: Callable[[Ints, Floats], Ints]) -> DeltaEResult:
        def compute_delta_e(codes: Ints, reference: Floats) -> Floats:
            outputs = decode_output_codes(request, model(codes, reference))
            return criterion.compute_errors(outputs, convert_output_to_rgb(request, reference))

        errors = compute_delta_e(codes, reference)
        results = [(errors.max(), codes[errors.argmax()])]
        if not isinstance(design, RecordedDesign):
            search_result = find_worst_pixel(
                design.input,
                lambda codes: compute_delta_e(codes, design.reference(codes))[:, None],
                len(errors),
            )
            results.insert(0, search_result)
        max_error, worst_codes = max(results, key=lambda pair: pair[0])
        summary = replace(
            ErrorSummary.from_errors(errors, criterion.threshold), max=float(max_error)
        )
        return DeltaEResult(summary, worst_codes.tolist(), errors)

    return {
        "core": measure_model(lambda codes, _: design.model(codes)),
        "rounding": measure_model(lambda _, reference: design.output.encode_finite(reference)),
        "baked": measure_model(lambda codes, _: baked.model(codes)),
    }
