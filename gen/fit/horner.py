"""Converts real polynomials to the columns of a curve's table, for cores and the live box."""

import numpy as np

from ...hw.datapath.fixed_point import MAX_SIGNAL_BITS, Ints, Span, get_rounding_bias
from ...hw.datapath.table import Table
from ...hw.stages.curve import UniformSegments
from ..bound.curve_cost import substitute_variable
from ..ir.steps import Floats
from .segments import SegmentPolynomials
from .target import quantise_values


def build_uniform_table(span: Span, shift: int, columns: Ints) -> tuple[UniformSegments, Table]:
    """Return the index and the table for uniform segments of `2**shift` inputs over `span`.

    `columns` are in input order. Addresses wrap around, so that the index needs no adder.
    """
    first_segment, segment_count = span.low >> shift, columns.shape[1]
    index = UniformSegments(shift, (segment_count - 1).bit_length())
    addresses = np.arange(first_segment, first_segment + segment_count) % (1 << index.index_bits)
    rows = np.repeat(columns[:, :1], addresses.max() + 1, axis=1)
    rows[:, addresses] = columns
    return index, Table.from_columns(rows)


def compute_horner_error(degree: int) -> float:
    """Return the maximum rounding error of Horner's rule for a polynomial of `degree`, in LSBs.

    Each coefficient contributes half an LSB, and each product one.
    """
    return (degree + 1) / 2 + degree


def convert_to_hardware_argument(
    polynomials: SegmentPolynomials, origin: Ints, shift: Ints, argument_bits: int
) -> Floats:
    """Return the coefficients of `polynomials` in terms of the hardware's argument.

    That argument is `((x >> shift) - origin) / 2**argument_bits` for the input `x`.
    """
    step = 2.0**shift
    half_lengths = np.maximum(polynomials.ends - polynomials.starts, 1) / 2
    start = origin * step - polynomials.starts + np.maximum(step - 1, 0) / 2
    offset, gain = start / half_lengths - 1, step * 2.0**argument_bits / half_lengths
    return substitute_variable(polynomials.coefficients.T, offset, gain)


def compute_normalising_shifts(polynomials: SegmentPolynomials, argument_bits: int) -> Ints:
    """Return each segment's minimum shift at which its argument fits in `argument_bits` bits."""
    starts, ends = polynomials.starts, polynomials.ends
    shift = np.frexp(np.maximum(ends - starts, 1))[1].astype(np.int64) - argument_bits
    right_shift = np.maximum(shift, 0)
    return shift + (((ends >> right_shift) - (starts >> right_shift)) >> argument_bits > 0)


def shift_right(x: Ints, shift: Ints) -> Ints:
    """Return `x >> shift`, where a negative `shift` shifts to the left."""
    return (x << np.maximum(-shift, 0)) >> np.maximum(shift, 0)


def quantise_coefficients(coefficients: Floats, sum_frac_bits: int, guard_bits: int) -> Ints:
    """Round `coefficients` to `sum_frac_bits` fraction bits, cancelling later truncation biases.

    Those truncations are of each product, and of the `guard_bits` of the result.
    """
    biased = coefficients * 2.0**sum_frac_bits
    biased[:-1] += 0.5
    biased[0] += get_rounding_bias(guard_bits)
    return quantise_values(biased, 0, MAX_SIGNAL_BITS - 2)
