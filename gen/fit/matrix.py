"""Quantises a matrix, or folds it into the ROMs of a preceding curve with a narrow input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...hw.datapath.arithmetic import ADDER_LUTS_PER_BIT, build_product
from ...hw.datapath.fixed_point import MAX_SIGNAL_BITS, Span, get_rounding_bias
from ...hw.datapath.pipeline import Pipeline
from ...hw.datapath.table import Table
from ...hw.datapath.wire import Wire
from ...hw.stages.matrix import FoldedMatrixStage, MatrixStage, MatrixTerm
from ..bound.curve_cost import ExactCurve, get_truncation_error_range
from ..bound.gradients import find_robust_max
from ..bound.linear_cost import compute_folded_error_cost, compute_matrix_error_cost
from ..bound.sampled import SampledSignal
from ..bound.sensitivity import Sensitivity
from ..ir.steps import Floats
from ..lower.sections import CurveSection, MatrixSection
from .horner import build_uniform_table
from .target import (
    FittedStage,
    FixedPointFormat,
    StageTarget,
    compute_inner_span,
    compute_max_step,
    find_frac_bits_for_error,
    find_frac_bits_for_step,
    find_frac_bits_for_width,
    quantise_values,
    require_bits,
    to_signed_digits,
)

MAX_FOLDED_INPUTS = 1 << 14  # beyond this, nine ROMs are never cheaper

# Fractions of a row's tolerance. Products and sums divide what the output's rounding leaves.
OUTPUT_FRACTION = 0.45
PRODUCT_FRACTION = 0.8
SUM_FRACTION = 0.2
FOLDED_OUTPUT_FRACTION = 0.6
COEFFICIENT_FRACTION = 0.6  # of a product's tolerance; the remainder is for truncating its input
DIGITS_PER_TERM = 3  # in a sampled fit, the signed digits that share one truncated input


@dataclass(frozen=True)
class _ConstantProduct:
    """The product of `mantissa * 2**exponent` and an input shifted right by `dropped_bits`."""

    mantissa: int
    exponent: int
    dropped_bits: int

    @classmethod
    def from_digits(cls, digits: Sequence[float], dropped_bits: int = 0) -> "_ConstantProduct":
        """Build the product whose coefficient is the sum of the signed powers of two `digits`."""
        exponent = min(math.frexp(digit)[1] for digit in digits) - 1
        return cls(
            sum(round(math.ldexp(digit, -exponent)) for digit in digits), exponent, dropped_bits
        )

    def compute_area_cost(self, x: FixedPointFormat, target: StageTarget) -> float:
        """Return the area cost of this product for an input of format `x`, including its adder."""
        p = Pipeline(target.fabric)
        build_product(
            p,
            Wire.create_input("x", x.span) >> self.dropped_bits,
            Wire.from_constant(self.mantissa),
        )
        # The row's adder.
        return target.fabric.compute_area_cost(p.resources) + ADDER_LUTS_PER_BIT * x.span.bits


def _choose_products(
    coefficient: float, x: FixedPointFormat, max_error: float, target: StageTarget
) -> list[_ConstantProduct]:
    """Return the cheapest products whose sum is within `max_error` of `coefficient * x`."""
    # The offset cancels the error at mid-range.
    half_range = (x.span.high - x.span.low) * x.step / 2
    digits = (
        to_signed_digits(coefficient, COEFFICIENT_FRACTION * max_error / half_range)
        if half_range
        else []
    )
    if not digits:
        return []
    coefficient_error = coefficient - sum(digits)

    def build_truncated_product(digits: list[float]) -> _ConstantProduct:
        """Return the product for `digits`, dropping as many input bits as the error allows."""
        max_input_error = (max_error - abs(coefficient_error) * half_range) / (
            abs(sum(digits)) * x.step
        )
        return _ConstantProduct.from_digits(
            digits, min(int(math.log2(2 * max_input_error + 1)), x.span.bits - 1)
        )

    options = [[build_truncated_product(digits)]]
    if len(digits) > 1:  # without its leading digit, a product may fit one multiplier
        options.append(
            [_ConstantProduct.from_digits(digits[:1]), build_truncated_product(digits[1:])]
        )
    return min(
        options, key=lambda products: sum(term.compute_area_cost(x, target) for term in products)
    )


def compute_mean_sum(terms: Sequence[MatrixTerm], words: Floats) -> float:
    """Return the sum of a row's `terms` at the input `words`, with mean truncation errors."""
    total = 0.0
    for term in terms:
        gain = math.ldexp(term.coefficient.columns.item(), -term.input_shift - term.product_shift)
        total += gain * (words[term.input] + get_truncation_error_range(term.input_shift).mean())
        total += math.ldexp(
            get_truncation_error_range(term.product_shift).mean(), -term.product_shift
        )
    return total


@dataclass(frozen=True)
class _MatrixRow:
    """One row of a matrix: (input index, product) pairs, summed with `sum_bits` fraction bits."""

    products: list[tuple[int, _ConstantProduct]]
    sum_bits: int
    frac_bits: int
    limits: Span


def _build_matrix_stage(
    rows: Sequence[_MatrixRow], inputs: Sequence[FixedPointFormat], x: Floats, y: Floats
) -> MatrixStage:
    """Build the matrix stage for `rows`, with offsets that map the input `x` to `y`."""
    terms, offsets, words = [], [], x / [input_format.step for input_format in inputs]
    guard_bits = tuple(row.sum_bits - row.frac_bits for row in rows)
    for c, row in enumerate(rows):
        row_terms = []
        for j, row_product in row.products:
            require_bits(abs(row_product.mantissa), 0, MAX_SIGNAL_BITS)
            shift = (
                inputs[j].frac_bits - row_product.dropped_bits - row_product.exponent - row.sum_bits
            )
            row_terms.append(
                MatrixTerm(
                    c, j, row_product.dropped_bits, Table.from_columns(row_product.mantissa), shift
                )
            )
        offset = round(math.ldexp(y[c], row.sum_bits) - compute_mean_sum(row_terms, words))
        offsets.append(Table.from_columns(offset + get_rounding_bias(guard_bits[c])))
        terms += row_terms
    spans, limits = (
        tuple(input_format.span for input_format in inputs),
        tuple(row.limits for row in rows),
    )
    return MatrixStage(spans, tuple(terms), tuple(offsets), guard_bits, limits)


def fit_matrix(
    section: MatrixSection, inputs: Sequence[FixedPointFormat], target: StageTarget
) -> FittedStage:
    """Quantise `section` into a matrix stage that meets the budget of `target` for every input.

    The offsets centre the error on the middle of the input range.
    """
    matrix, offsets = _simplify_constant_rows(section, target)
    frac_bits = [target.choose_frac_bits(c, OUTPUT_FRACTION) for c in range(3)]
    remaining_tolerance = np.array(
        [
            target.compute_tolerance(c) - target.get_quantisation_error(frac_bits[c])
            for c in range(3)
        ]
    )
    product_tolerance = (
        PRODUCT_FRACTION * remaining_tolerance / np.maximum(np.count_nonzero(matrix, axis=1), 1)
    )
    rows = []
    for c, row in enumerate(matrix):
        products = []
        for j, x in enumerate(inputs):
            # Rows with the same coefficient get the same product, and so share it.
            is_same_coefficient = np.isclose(matrix[:, j], row[j], rtol=1e-12, atol=0)
            input_products = _choose_products(
                matrix[is_same_coefficient, j][0],
                x,
                product_tolerance[is_same_coefficient].min(),
                target,
            )
            if target.widths.coefficient:
                input_products = _quantise_coefficient(row[j], matrix, target.widths.coefficient)
            products += [(j, term) for term in input_products]
        bits = target.override_frac_bits(c, frac_bits[c])
        sum_bits = max(
            find_frac_bits_for_error(SUM_FRACTION * remaining_tolerance[c] / (len(products) + 1)),
            bits,
        )
        require_bits(_bound_row_sum(row, inputs, offsets[c]), sum_bits, MAX_SIGNAL_BITS)
        rows.append(_MatrixRow(products, sum_bits, bits, target.compute_limits(c, bits)))

    # For a constant input, use its exact value, which its word may only approximate.
    middle = np.clip([x.coding.get_value_range().mean() for x in inputs], *section.inputs.T)
    stage = _build_matrix_stage(rows, inputs, middle, matrix @ middle + offsets)
    compute_cost = partial(
        compute_matrix_error_cost,
        stage,
        section,
        [x.coding for x in inputs],
        sensitivities=target.sensitivities,
    )
    return FittedStage.from_stage(
        stage, inputs, [row.frac_bits for row in rows], compute_cost, target
    )


def fit_sampled_matrix(
    section: MatrixSection,
    inputs: Sequence[FixedPointFormat],
    target: StageTarget,
    sample_inputs: Floats,
    signal: SampledSignal,
    tolerance: float,
) -> FittedStage:
    """Quantise `section` so that each rounding costs at most `tolerance` on `sample_inputs`.

    `signal` is the section's sampled output, and the offsets centre the error on black. A bright
    pixel tolerates a larger error here, whereas `fit_matrix` applies the darkest pixel's tolerance
    to all.
    """
    pairs = zip(signal.sensitivities, np.abs(signal.limits).max(axis=1), strict=True)
    steps = [
        compute_max_step(tolerance, find_robust_max(sensitivities), max_magnitude)
        for sensitivities, max_magnitude in pairs
    ]
    # Equal curves may follow.
    frac_bits = max(*map(find_frac_bits_for_step, steps), target.min_frac_bits)
    rows = []
    for row, sensitivities, limits in zip(
        section.affine.matrix, signal.sensitivities, signal.limits, strict=True
    ):
        digit_groups = []
        for j, weight in enumerate(row):
            weight_tolerance = compute_max_step(
                tolerance / 2,
                find_robust_max(sensitivities * np.abs(sample_inputs[j])),
                np.abs(row).max(),
            )
            digits = to_signed_digits(weight, weight_tolerance)
            starts = range(0, len(digits), DIGITS_PER_TERM)
            digit_groups += [(j, digits[start : start + DIGITS_PER_TERM]) for start in starts]
        sum_bits = frac_bits + len(digit_groups).bit_length() // 2 + (len(digit_groups) > 1)
        require_bits(
            np.abs(row) @ np.abs(section.inputs).max(axis=1), sum_bits, MAX_SIGNAL_BITS - 2
        )
        products = []
        for j, digits in digit_groups:  # drop the input bits that would fall below the sum's LSB
            excess_bits = inputs[j].frac_bits - math.frexp(digits[0])[1] + 1 - sum_bits
            products.append(
                (
                    j,
                    _ConstantProduct.from_digits(
                        digits, min(max(excess_bits, 0), inputs[j].span.bits)
                    ),
                )
            )
        rows.append(
            _MatrixRow(products, sum_bits, frac_bits, compute_inner_span(limits, frac_bits))
        )
    stage = _build_matrix_stage(rows, inputs, np.zeros(3), section.affine.offset)
    return FittedStage.from_stage(stage, inputs, [frac_bits] * 3, lambda _: 0.0, target)


def _simplify_constant_rows(section: MatrixSection, target: StageTarget) -> tuple[Floats, Floats]:
    """Return the matrix and offsets, with a constant row where only one value is needed."""
    varies = np.array([sensitivity.low < sensitivity.high for sensitivity in target.sensitivities])
    offsets = np.where(
        varies, section.affine.offset, [sensitivity.low for sensitivity in target.sensitivities]
    )
    return section.affine.matrix * varies[:, None], offsets


def _quantise_coefficient(
    coefficient: float, matrix: np.ndarray, width: int
) -> list[_ConstantProduct]:
    """Round `coefficient` to the `width`-bit format that holds all of `matrix`.

    Return it as one product, or as none if it rounds to 0.
    """
    frac_bits = find_frac_bits_for_width(width, matrix.min(), matrix.max())
    mantissa = round(math.ldexp(coefficient, frac_bits))
    return [_ConstantProduct(mantissa, -frac_bits, 0)] if mantissa else []


def _bound_row_sum(row: np.ndarray, inputs: Sequence[FixedPointFormat], offset: float) -> float:
    """Return an upper bound on the magnitude of any partial sum of `row`, including `offset`."""
    max_magnitudes = [max(-x.span.low, x.span.high) * x.step for x in inputs]
    return 2 * float(np.abs(row) @ max_magnitudes) + abs(offset)


def can_fold(inputs: Sequence[FixedPointFormat]) -> bool:
    """Return whether `inputs` are narrow enough to fold a curve and a matrix into ROMs."""
    return all(x.span.high - x.span.low < MAX_FOLDED_INPUTS for x in inputs)


def fit_folded_matrix(
    curve: CurveSection,
    curve_sensitivities: Sequence[Sensitivity],
    section: MatrixSection,
    inputs: Sequence[FixedPointFormat],
    target: StageTarget,
) -> FittedStage:
    """Fold `curve` and the matrix `section` into one ROM of partial products per input.

    `curve_sensitivities` are those at the curve's outputs, and their ranges set where it saturates.
    """
    curves = [
        ExactCurve(transfer, x.coding, sensitivity)
        for transfer, x, sensitivity in zip(
            curve.channels, inputs, curve_sensitivities, strict=True
        )
    ]
    # At a limit that is rounded inward, the output error can be a whole step instead of half.
    output_fraction = FOLDED_OUTPUT_FRACTION if target.exact_ranges is None else 0.5
    columns, frac_bits, guard_bits = [], [], []
    for c, (row, offset) in enumerate(zip(*_simplify_constant_rows(section, target), strict=True)):
        # Each partial product starts at 0, which saves a sign bit. The largest has the offset.
        partial_products = [
            gain * exact_curve.all_outputs for gain, exact_curve in zip(row, curves, strict=True)
        ]
        offset += sum(partial_product.min() for partial_product in partial_products)
        partial_products = [
            partial_product - partial_product.min() for partial_product in partial_products
        ]
        offset_index = int(
            np.argmax([partial_product.max() for partial_product in partial_products])
        )
        partial_products[offset_index] += offset
        bits = target.choose_frac_bits(c, output_fraction)
        sum_bits = max(
            find_frac_bits_for_error(
                (target.compute_tolerance(c) - target.get_quantisation_error(bits)) / 3
            ),
            bits,
        )
        bits = target.override_frac_bits(c, bits)
        if width := target.widths.table:
            sum_bits = min(
                find_frac_bits_for_width(width, partial_product.min(), partial_product.max())
                for partial_product in partial_products
            )
        entries = [
            quantise_values(partial_product, sum_bits) for partial_product in partial_products
        ]
        entries[offset_index] += get_rounding_bias(sum_bits - bits)
        columns.append(entries)
        frac_bits.append(bits)
        guard_bits.append(sum_bits - bits)
    roms = [
        build_uniform_table(x.span, 0, np.array([row[j] for row in columns]))
        for j, x in enumerate(inputs)
    ]
    stage = FoldedMatrixStage(
        indices=tuple(index for index, _ in roms),
        product_tables=tuple(table for _, table in roms),
        guard_bits=tuple(guard_bits),
        limits=tuple(map(target.compute_limits, range(3), frac_bits)),
    )
    compute_cost = partial(
        compute_folded_error_cost, stage, curves, section, sensitivities=target.sensitivities
    )
    return FittedStage.from_stage(stage, inputs, frac_bits, compute_cost, target)
