"""The requirements and the result of fitting a stage, and fixed-point helper functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...hw.core.plan import build_stage_lanes
from ...hw.datapath.fabric import Fabric, Resources
from ...hw.datapath.fixed_point import MAX_SIGNAL_BITS, Ints, Span
from ...hw.datapath.pipeline import Pipeline
from ...hw.stages.stage import Stage
from ..bound.coding import SignalCoding
from ..bound.sampled import MIN_VALUE_BITS
from ..bound.sensitivity import Sensitivities
from ..ir.steps import Floats
from ..lower.sections import SourceNodes, describe_section, format_title
from ..lower.transfer import UnfitError

MAX_FLOAT_BITS = 50  # fitting runs in float64, which cannot verify wider values


@dataclass(frozen=True)
class FixedPointFormat:
    """A fixed-point format: each integer `word` in `span` represents `word * 2**-frac_bits`."""

    span: Span
    frac_bits: int

    @property
    def step(self) -> float:
        return 2.0**-self.frac_bits

    @property
    def coding(self) -> SignalCoding:
        return SignalCoding(self.span, self.step)

    def __str__(self) -> str:
        return self.span.format_q_notation(self.frac_bits)


@dataclass(frozen=True)
class Widths:
    """Widths in bits that replace the compiler's choice for one stage.

    The design's `error_budget` then includes their effect, and may exceed its `bound`.
    `compile` raises `InputError` for a width outside 2 to 48, or one that the stage lacks.

    Parameters
    ----------
    table : int, optional
        The width of a ROM's or a cube's entries, or of a polynomial's constant term.
    coefficient : int, optional
        The width of a matrix's coefficients, or of a polynomial's argument.
    output : int, optional
        The width of the signal to the next stage.
    """

    table: int | None = None
    coefficient: int | None = None
    output: int | None = None


@dataclass(frozen=True, eq=False)
class StageTarget:
    """The requirements for one stage. Costs and `budget` are fractions of the design's budget."""

    sensitivities: Sensitivities  # at the stage's outputs
    budget: float
    fabric: Fabric
    lanes: int = 1
    # Allowed in addition to the budget, if the stage rounds to output codes.
    final_rounding_error: float = 0.0
    min_frac_bits: int = -1000
    # Set if a matrix follows. It does not saturate its inputs, so the outputs must stay in these.
    exact_ranges: Floats | None = None
    widths: Widths = Widths()

    @property
    def has_integer_output(self) -> bool:
        """Whether the stage rounds to the integer codes of the core's output."""
        return self.final_rounding_error > 0

    def compute_tolerance(self, c: int) -> float:
        """Return the error in channel `c` that is within the budget at every value."""
        return self.sensitivities[c].compute_min_tolerance(self.budget)

    def choose_frac_bits(self, c: int, budget_fraction: float) -> int:
        """Return the fraction bits that keep channel `c`'s rounding to `budget_fraction`."""
        if self.has_integer_output:
            return 0
        return max(
            find_frac_bits_for_error(budget_fraction * self.compute_tolerance(c)),
            self.min_frac_bits,
        )

    def override_frac_bits(self, c: int, frac_bits: int) -> int:
        """Return channel `c`'s fraction bits at the user's output width, or else `frac_bits`."""
        if self.widths.output is None or self.has_integer_output:
            return frac_bits
        user_frac_bits = find_frac_bits_for_width(
            self.widths.output, self.sensitivities[c].low, self.sensitivities[c].high
        )
        return max(user_frac_bits, self.min_frac_bits)

    def get_quantisation_error(self, frac_bits: int) -> float:
        """Return half an LSB at `frac_bits`, or 0 if `final_rounding_error` covers it."""
        return 0.0 if self.has_integer_output else 2.0 ** -(frac_bits + 1)

    def compute_limits(self, c: int, frac_bits: int) -> Span:
        """Return the words at which channel `c` saturates, with `frac_bits` fraction bits.

        They are the ends of the range that affects anything downstream, rounded inward to lie
        within `exact_ranges` if that is set.
        """
        required_span = Span.from_values(
            quantise_values(
                np.array([self.sensitivities[c].low, self.sensitivities[c].high]), frac_bits
            )
        )
        if self.exact_ranges is None:
            return required_span
        low, high = self.exact_ranges[c] * 2.0**frac_bits
        inner_span = Span(math.ceil(low), math.floor(high))
        return (
            inner_span.clip(required_span) if inner_span.low <= inner_span.high else required_span
        )


@dataclass(frozen=True)
class FittedStage:
    """A stage with its formats and resources, and the maximum `error` cost that it adds."""

    stage: Stage
    inputs: tuple[FixedPointFormat, ...]
    outputs: tuple[FixedPointFormat, ...]
    error: float
    resources: Resources
    sources: SourceNodes = ()  # the nodes that it implements, for display
    section_range: range = range(0)  # the indices of the sections that it implements
    budget: float = 0.0  # the error budget that it was fitted to

    @classmethod
    def from_stage(
        cls,
        stage: Stage,
        inputs: Sequence[FixedPointFormat],
        frac_bits: Sequence[int],
        compute_cost: Callable[[list[SignalCoding]], float],
        target: StageTarget,
    ) -> "FittedStage":
        """Build `stage` to find its output ranges and resources, and compute its error.

        `compute_cost` returns the stage's error cost from the codings of its outputs.
        """
        p = Pipeline(target.fabric)
        _, results = build_stage_lanes(stage, [x.span for x in inputs], p, target.lanes)
        outputs = [
            FixedPointFormat(y.span, bits) for y, bits in zip(results, frac_bits, strict=False)
        ]
        error = max(
            compute_cost([output.coding for output in outputs]) - target.final_rounding_error, 0.0
        )
        return cls(stage, tuple(inputs), tuple(outputs), error, p.resources)

    @property
    def title(self) -> str:
        return format_title(self.stage.kind, self.sources)

    @property
    def description(self) -> str:
        """The stage's name in a message, which identifies its nodes by type and file."""
        return describe_section(self.stage.kind, self.sources)

    @property
    def output_formats_text(self) -> str:
        """The formats of the outputs as text: one if all channels agree, or else all three."""
        names = [str(output) for output in self.outputs]
        return names[0] if len(set(names)) == 1 else ", ".join(names)


def find_frac_bits_for_step(step: float) -> int:
    """Return the minimum number of fraction bits whose LSB is at most `step`."""
    return math.ceil(-math.log2(step))


def find_frac_bits_for_error(error: float) -> int:
    """Return the minimum number of fraction bits whose rounding error is at most `error`."""
    return find_frac_bits_for_step(error) - 1


def find_frac_bits_for_width(width: int, low: float, high: float) -> int:
    """Return the maximum number of fraction bits at which `low` and `high` fit in `width` bits."""
    bits = width - math.frexp(max(-low, high))[1] + 1
    while Span(math.floor(low * 2.0**bits + 0.5), math.floor(high * 2.0**bits + 0.5)).bits > width:
        bits -= 1
    return bits


def compute_inner_span(value_range: Floats, frac_bits: int) -> Span:
    """Return the span of the words, with `frac_bits` fraction bits, that lie in `value_range`.

    If there are none, return the span of the one word just below it.
    """
    low, high = (math.ldexp(end, frac_bits) for end in value_range)
    return Span(min(math.ceil(low), math.floor(high)), math.floor(high))


def compute_max_step(tolerance: float, sensitivity: float, max_magnitude: float) -> float:
    """Return the error that costs `tolerance` in a value with `sensitivity`.

    It is limited so that a value of `max_magnitude` keeps at least `MIN_VALUE_BITS` bits.
    """
    step_limit = math.ldexp(max_magnitude or 1, -MIN_VALUE_BITS)
    return min(tolerance / sensitivity, step_limit) if sensitivity else step_limit


def to_signed_digits(weight: float, max_error: float) -> list[float]:
    """Return a short list of signed powers of two whose sum is within `max_error` of `weight`."""
    digits = []
    while abs(weight) > max_error:
        digits.append(math.copysign(2.0 ** math.floor(math.log2(abs(weight) * 4 / 3)), weight))
        weight -= digits[-1]
    return digits


def require_bits(max_magnitude: float, frac_bits: int, max_bits: int = MAX_FLOAT_BITS) -> None:
    """Raise `UnfitError` if `max_magnitude` at `frac_bits` needs more than `max_bits` bits."""
    bits = math.frexp(max_magnitude)[1] + frac_bits if math.isfinite(max_magnitude) else math.inf
    if max_magnitude and bits > max_bits:
        raise UnfitError(
            f"it must represent values up to {max_magnitude:.3g} "
            f"in steps of {2.0**-frac_bits:.3g}, which needs more than {max_bits} bits"
        )


def quantise_values(values: Floats, frac_bits: int, max_bits: int = MAX_FLOAT_BITS) -> Ints:
    """Round `values` half up to words with `frac_bits` fraction bits.

    Raise `UnfitError` if they need more than `max_bits` bits.
    """
    require_bits(float(np.abs(values).max()), frac_bits, min(max_bits, MAX_SIGNAL_BITS))
    return np.floor(values * 2.0**frac_bits + 0.5).astype(np.int64)
