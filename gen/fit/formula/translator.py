"""Translates a formula into integer operations, with widths from the sampled sensitivities."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ....hw.datapath.fabric import Fabric, Resources
from ....hw.datapath.fixed_point import Span
from ....hw.stages.formula import FormulaStage
from ...bound.gradients import OperationSensitivity, SensitivityProfile
from ...bound.sampled import MIN_VALUE_BITS
from ...ir.steps import Floats
from ...lower.ranges import ValueRange
from ...lower.sections import FormulaSection
from ..target import (
    FittedStage,
    FixedPointFormat,
    compute_inner_span,
    compute_max_step,
    find_frac_bits_for_step,
    to_signed_digits,
)
from .functions import PieceLocator, TabulatedFunction
from .program import FixedPointValue, ProgramBuilder, SignedTerm

MAX_UNNORMALISED_RATIO = 16  # of a divisor's maximum to its minimum; a wider one is normalised
MANTISSA_OFFSET_RANGE = ValueRange(0, math.nextafter(0.5, 0))  # the range of a mantissa minus 1/2

# Each operation's tabulated function, whose candidate tables are reused for the next tolerance.
_function_cache: WeakKeyDictionary[OperationSensitivity, TabulatedFunction] = WeakKeyDictionary()


def fit_formula(
    section: FormulaSection,
    sensitivities: Sequence[OperationSensitivity],
    inputs: Sequence[FixedPointFormat],
    tolerance: float,
    fabric: Fabric,
) -> FittedStage:
    """Return a stage for `section` in which each rounding costs at most `tolerance` on the sample.

    The stage has no hard multipliers yet: `assign_multipliers` allocates them.
    """
    program = ProgramBuilder(inputs, fabric.multiplier_bits)
    words = _FormulaTranslator(
        section, sensitivities, program, tolerance, fabric
    ).translate_formula()
    results = [
        program.emit_saturation(y, compute_inner_span(value_range, y.frac_bits))
        for y, value_range in zip(words, section.outputs, strict=True)
    ]
    stage = FormulaStage(*program.extract_live_operations(results))
    outputs = tuple(FixedPointFormat(y.span, y.frac_bits) for y in results)
    return FittedStage(stage, tuple(inputs), outputs, 0, Resources())


class _FormulaTranslator:
    """Emits each operation of a formula into `program`, in fixed point."""

    def __init__(
        self,
        section: FormulaSection,
        sensitivities: Sequence[OperationSensitivity],
        program: ProgramBuilder,
        tolerance: float,
        fabric: Fabric,
    ) -> None:
        self.formula, self.ranges, self.sensitivities = (
            section.formula,
            section.ranges,
            sensitivities,
        )
        self.program, self.tolerance, self.fabric = program, tolerance, fabric
        self.operations = section.formula.operations
        self.words = list(program.inputs)
        self._piece_locators: dict[object, PieceLocator] = {}

    def translate_formula(self) -> list[FixedPointValue]:
        """Emit every operation of the formula, and return the values of its outputs."""
        for index in range(len(self.words), len(self.operations)):
            # A value that is 0 on the whole sample has no range from which to derive a step.
            is_always_zero = (
                self.operations[index].kind != "less" and not self.ranges[index].max_magnitude
            )
            self.words.append(
                self.program.emit_integer(0)
                if is_always_zero
                else self._saturate_to_range(index, self._emit_operation(index))
            )
        return [self.words[k] for k in self.formula.outputs]

    def _compute_step(self, index: int, sensitivity: float | None = None) -> float:
        """Return the step for operation `index` at `sensitivity`, by default its result's."""
        sensitivity = self.sensitivities[index].to_result if sensitivity is None else sensitivity
        return compute_max_step(self.tolerance, sensitivity, self.ranges[index].max_magnitude)

    def _saturate_to_range(self, index: int, x: FixedPointValue) -> FixedPointValue:
        """Saturate `x` to the minimum width for operation `index`'s range, so it never wraps."""
        if self.operations[index].kind == "less" or x.is_constant:
            return x
        limits = _compute_full_width_span(self.ranges[index].with_margin, x.frac_bits)
        is_narrower = limits.clip(x.span).bits < x.span.bits or limits.signed < x.span.signed
        return self.program.emit_saturation(x, limits) if is_narrower else x

    def _emit_operation(self, index: int) -> FixedPointValue:
        """Emit the integer code for the formula's operation `index`, and return its result."""
        program, operation, sensitivity = (
            self.program,
            self.operations[index],
            self.sensitivities[index],
        )
        x, step = [self.words[k] for k in operation.operands], self._compute_step(index)
        match operation.kind:
            case "sum":
                return self._emit_weighted_sum(index, x, step)
            case "product":
                operand_sensitivities = zip(
                    operation.operands, sensitivity.to_operands, strict=True
                )
                a, b = (
                    program.truncate_operand(self.words[k], self._compute_step(k, s))
                    for k, s in operand_sensitivities
                )
                return self._emit_product(a, b, step)
            case "quotient":
                return self._emit_quotient(index, *x)
            case "less":  # stored inverted, because the hardware comparison is >=
                frac_bits = max((word.frac_bits for word in x if not word.is_constant), default=0)
                return program.emit_greater_equal(
                    *(self._limit_frac_bits(word, frac_bits) for word in x)
                )
            case "choice":
                frac_bits = find_frac_bits_for_step(step)
                return program.emit_select(
                    x[0], *(self._limit_frac_bits(word, frac_bits) for word in x[1:])
                )
            case "curve":
                assert sensitivity.profile
                input_range = self.ranges[operation.operands[0]]
                return self._emit_function(
                    index, TabulatedFunction(operation.data, input_range, sensitivity.profile), x[0]
                )
            case "table":
                key = operation.operands, operation.data[0]
                knots, outputs = operation.points
                self._piece_locators[key] = self._piece_locators.get(key) or PieceLocator(
                    program, x[0], knots
                )
                return self._piece_locators[key].interpolate_table(outputs, step)
        raise AssertionError(operation.kind)

    def _limit_frac_bits(self, x: FixedPointValue, frac_bits: int) -> FixedPointValue:
        """Limit `x` to `frac_bits` fraction bits: round a constant, and truncate a variable."""
        if x.is_constant:
            return self.program.emit_constant(x.span.low * x.step, frac_bits)
        return self.program.truncate_fraction(x, frac_bits)

    def _emit_weighted_sum(
        self, index: int, x: Sequence[FixedPointValue], step: float
    ) -> FixedPointValue:
        """Emit the weighted sum of `x` as shifts and adds, to save multipliers for products."""
        weights, offset = self.operations[index].data
        if not weights:  # a constant, which each operation that uses it rounds
            return self.program.emit_constant(offset, 40 - math.frexp(offset)[1])
        terms: list[SignedTerm] = []
        for weight, word, sensitivity in zip(
            weights, x, self.sensitivities[index].to_weights, strict=True
        ):
            for digit in to_signed_digits(
                weight, compute_max_step(self.tolerance / 2, sensitivity, abs(weight))
            ):
                terms.append(
                    (1 if digit > 0 else -1, word.shift_binary_point(math.frexp(digit)[1] - 1))
                )
        guard_bits = len(terms).bit_length() // 2 + (len(terms) > 2)
        total = self.program.emit_sum(terms, find_frac_bits_for_step(step) + guard_bits, offset)
        return self.program.truncate_fraction(total, find_frac_bits_for_step(step))

    def _emit_product(self, a: FixedPointValue, b: FixedPointValue, step: float) -> FixedPointValue:
        """Emit `a * b`, accurate to about `step`."""
        terms = self.program.emit_partial_products(a, b, step)
        total = self.program.emit_sum(terms, find_frac_bits_for_step(step) + (len(terms) > 1))
        return self.program.truncate_fraction(total, find_frac_bits_for_step(step))

    def _emit_function(
        self, index: int, function: TabulatedFunction, x: FixedPointValue
    ) -> FixedPointValue:
        """Emit `function` of `x`, reusing the cached function of operation `index`, if any."""
        function = _function_cache.setdefault(self.sensitivities[index], function)
        return function.build(self.program, x, self.tolerance, self.fabric)

    def _emit_quotient(
        self, index: int, dividend: FixedPointValue, divisor: FixedPointValue
    ) -> FixedPointValue:
        """Emit `dividend / divisor` as a product with the divisor's tabulated reciprocal.

        Unless the divisor is positive with a narrow range, both are first normalised by the same
        sign and shift.
        """
        program, sensitivity, step = (
            self.program,
            self.sensitivities[index],
            self._compute_step(index),
        )
        dividend_index, divisor_index = self.operations[index].operands
        divisor_range = self.ranges[divisor_index]
        dividend = program.truncate_fraction(
            dividend,
            find_frac_bits_for_step(self._compute_step(dividend_index, sensitivity.to_operands[0]))
            + 1,
        )
        if (
            sensitivity.profile
            and 0 < divisor_range.high < MAX_UNNORMALISED_RATIO * divisor_range.low
        ):
            reciprocal = self._emit_function(
                index, TabulatedFunction(np.reciprocal, divisor_range, sensitivity.profile), divisor
            )
            return self._emit_product(dividend, reciprocal, step)

        is_nonnegative = program.emit_greater_equal(divisor, program.emit_integer(0))
        dividend, divisor = (
            program.emit_select(is_nonnegative, program.emit_sum([(-1, x)]), x)
            for x in (dividend, divisor)
        )
        divisor = program.emit_saturation(divisor, Span(0, divisor.span.high))
        exponent = program.emit_bit_length(divisor)
        mantissa_bits = (
            find_frac_bits_for_step(compute_max_step(self.tolerance, sensitivity.to_weights[0], 1))
            + 2
        )
        integer_divisor, dividend = (
            x.shift_binary_point(divisor.frac_bits) for x in (divisor, dividend)
        )
        mantissa = program.emit_rescale(
            integer_divisor,
            exponent,
            FixedPointFormat(Span.from_width(mantissa_bits), mantissa_bits),
            is_range_proved=True,
        )
        mantissa_offset = program.extract_low_bits(mantissa, mantissa_bits - 1)
        profile = SensitivityProfile.from_slope(
            max(sensitivity.to_weights[0], self.tolerance * 2**MIN_VALUE_BITS)
        )
        function = TabulatedFunction(
            _compute_mantissa_reciprocal, MANTISSA_OFFSET_RANGE, profile, is_range_proved=True
        )
        reciprocal = self._emit_function(index, function, mantissa_offset)

        result_range = self.ranges[index].with_margin
        frac_bits = find_frac_bits_for_step(step) + 1
        shifted_format = FixedPointFormat(
            _compute_full_width_span(result_range, frac_bits), frac_bits
        )
        return self._emit_product(
            program.emit_rescale(dividend, exponent, shifted_format, False), reciprocal, step
        )


def _compute_mantissa_reciprocal(mantissa_offset: Floats) -> Floats:
    """Return the reciprocal of the mantissa `0.5 + mantissa_offset`."""
    return 1 / (0.5 + mantissa_offset)


def _compute_full_width_span(value_range: ValueRange, frac_bits: int) -> Span:
    """Return the full span of the narrowest word that holds `value_range` with `frac_bits`."""
    ends = (math.ldexp(end, frac_bits) for end in (value_range.low, value_range.high))
    span = Span(math.floor(next(ends)), math.ceil(next(ends)))
    return Span.from_width(max(span.bits, 1), span.signed)
