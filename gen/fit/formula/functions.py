"""Implements the functions of one variable in a formula as tables of polynomials.

Segments are either uniform, or grow with the input like the steps of a floating-point number. In
both cases a few bits of the input are the address, so the search of a Curve stage is not needed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyvander

from ....hw.datapath.fabric import MAX_LUT_TABLE_DEPTH, Fabric
from ....hw.datapath.fixed_point import Span, ceil_div
from ....hw.datapath.pipeline import LUT_ENTRIES
from ....hw.datapath.table import Table
from ...bound.gradients import SensitivityProfile
from ...ir.steps import Floats
from ...lower.ranges import ValueRange
from ...lower.transfer import UnfitError
from ..horner import quantise_coefficients
from ..polynomial import compute_chebyshev_nodes, get_chebyshev_solver
from ..target import FixedPointFormat, find_frac_bits_for_step, quantise_values
from .program import FixedPointValue, ProgramBuilder

DEGREES = (1, 2, 3)
ROW_COUNTS = (16, 32, 64, 512, 1024, 2048)
SPLIT_BITS_CHOICES = range(1, 9)  # log2 of the number of segments in an octave
MIN_LOGARITHMIC_RATIO = 4  # of an input's maximum to its minimum, for segments that grow
NODE_COUNT = 10
CHECK_POSITIONS = np.concatenate([compute_chebyshev_nodes(NODE_COUNT), [1e-9, 0.5, 1 - 1e-9]])
INDEX_CELL_COUNT = 512  # of the index table that finds a piece

LUTS_PER_BIT_PAIR = 2  # for a product that is built from adders
MULTIPLIER_AREA_COST = 300  # in LUTs; high, because formulas run out of multipliers first
NORMALISER_AREA_COST = 160


@dataclass(frozen=True)
class SegmentLayout:
    """The division of a function's input into segments, one for each table row.

    Segments have the length `2**log2_length`. If `split_bits` is set, the length doubles after the
    first `2**(split_bits + 1)` segments, and again after every further `2**split_bits`.
    """

    log2_length: int
    split_bits: int | None

    def compute_starts(self, rows: np.ndarray) -> Floats:
        """Return the input value at which the segment of each of `rows` starts."""
        if self.split_bits is None:
            return np.ldexp(rows, self.log2_length)
        doublings = np.maximum((rows >> self.split_bits) - 1, 0)
        return np.ldexp(rows - (doublings << self.split_bits), self.log2_length + doublings)

    def find_row(self, x: float) -> int:
        """Return the row of the segment that contains the input value `x`."""
        uniform_row = math.floor(math.ldexp(x, -self.log2_length))
        if self.split_bits is None:
            return uniform_row
        doublings = max(uniform_row.bit_length() - self.split_bits - 1, 0)
        return (uniform_row >> doublings) + (doublings << self.split_bits)


@dataclass(frozen=True)
class TableOption:
    """A candidate layout and polynomial degree for a function's table.

    `error` and `argument_sensitivity` are weighted by the sensitivity, so they are in the output's
    unit.
    """

    layout: SegmentLayout
    degree: int
    row_count: int
    error: float
    max_coefficients: Floats  # the largest coefficient magnitude for each degree
    argument_sensitivity: float


@dataclass(frozen=True, eq=False)
class TabulatedFunction:
    """A `function` to implement as a table of polynomials, for inputs sampled in `input_range`.

    The candidate tables are cached, so they are reused for other tolerances.
    """

    function: Callable[[Floats], Floats]
    input_range: ValueRange
    profile: SensitivityProfile
    is_range_proved: bool = False  # whether every input is known to lie in `input_range`

    @cached_property
    def _domain(self) -> ValueRange:
        return self.input_range if self.is_range_proved else self.input_range.with_margin

    def _sample_segments(self, layout: SegmentLayout, rows: np.ndarray) -> Floats:
        """Return the function at `CHECK_POSITIONS`, with a column for each of `rows`."""
        starts, ends = layout.compute_starts(rows), layout.compute_starts(rows + 1)
        x = starts[:, None] + (ends - starts)[:, None] * CHECK_POSITIONS
        is_outside = (ends <= self._domain.low) | (starts > self._domain.high)
        x[is_outside] = x[is_outside].clip(self._domain.low, self._domain.high)
        with np.errstate(all="ignore"):
            y = self.function(x)
        return np.where(np.isfinite(y), y, 0).T

    def _iter_layouts(self) -> Iterator[SegmentLayout]:
        """Yield uniform layouts for `ROW_COUNTS`, and growing ones for a wide unsigned range."""
        low, high = min(self._domain.low, 0), max(self._domain.high, 0)
        octaves = math.log2(high - low or 1)
        for row_count in ROW_COUNTS:
            yield SegmentLayout(math.ceil(octaves - math.log2(row_count)), None)
            if low == 0 and high > MIN_LOGARITHMIC_RATIO * self.input_range.low:
                for split_bits in SPLIT_BITS_CHOICES:
                    doublings = min((row_count >> split_bits) - 2, 40)
                    if doublings > 1:
                        yield SegmentLayout(
                            math.ceil(octaves) - doublings - split_bits - 1, split_bits
                        )

    @cached_property
    def _options(self) -> list[TableOption]:
        """Every combination of layout and degree, with its approximation error."""
        options = []
        for layout in dict.fromkeys(self._iter_layouts()):
            rows = np.arange(
                layout.find_row(self.input_range.low), layout.find_row(self.input_range.high) + 1
            )
            weights = self.profile.find_max_slopes(
                layout.compute_starts(np.append(rows, rows[-1] + 1))
            )
            row_count = (
                layout.find_row(self._domain.high) - layout.find_row(min(self._domain.low, 0)) + 1
            )
            y = self._sample_segments(layout, rows)
            for degree in DEGREES:
                coefficients = _fit_coefficients(y, degree)
                errors = np.abs(polyvander(CHECK_POSITIONS, degree) @ coefficients - y).max(axis=0)
                magnitudes = np.abs(coefficients)
                error, slope = (
                    (errors * weights).max(),
                    (magnitudes[1:].sum(axis=0) * weights).max(),
                )
                options.append(
                    TableOption(layout, degree, row_count, error, magnitudes.max(axis=1), slope)
                )
        return options

    def _select_option(self, step: float, tolerance: float, fabric: Fabric) -> TableOption:
        """Return the option with the lowest area cost whose error is within `tolerance`.

        The limit is raised to twice the smallest error of any option, if that is larger.
        """

        def estimate_area_cost(option: TableOption) -> float:
            bits = np.log2(np.maximum(2 * option.max_coefficients / step, 1)) + 1
            argument_bits = math.log2(max(option.argument_sensitivity / tolerance, 1)) + 1
            luts = sum(
                _estimate_product_area(b, min(b, argument_bits), fabric) + b for b in bits[1:]
            )
            luts += NORMALISER_AREA_COST * (option.layout.split_bits is not None)
            width = math.ceil(bits.sum())
            if option.row_count <= MAX_LUT_TABLE_DEPTH:
                return luts + width * ceil_div(option.row_count, LUT_ENTRIES)
            rows = fabric.split_into_rows(option.row_count, width)
            bram_count = sum(fabric.count_brams(len(row), width, single_read=True) for row in rows)
            return luts + bram_count * fabric.bram_cost_weight

        # If no option meets the tolerance, the design's measured error will show that.
        max_error = max(tolerance, 2 * min(option.error for option in self._options))
        return min(
            (option for option in self._options if option.error <= max_error),
            key=estimate_area_cost,
        )

    def build(
        self, program: ProgramBuilder, x: FixedPointValue, tolerance: float, fabric: Fabric
    ) -> FixedPointValue:
        """Emit the table lookup and Horner's rule for `x` into `program`; return the result.

        Its error is about `tolerance` or less, in the output's unit.
        """
        max_magnitude = self._options[0].max_coefficients[0] or 1.0
        step = min(tolerance / (self.profile.max_slope or 1e-30), max_magnitude)
        option = self._select_option(step, tolerance, fabric)
        layout, frac_bits = option.layout, find_frac_bits_for_step(step)
        argument_bits = max(
            find_frac_bits_for_step(tolerance / 2 / (option.argument_sensitivity or 1e-30)), 1
        )
        address, argument, rows = self._split_input(program, x, layout, argument_bits)

        guard_bits = 1
        real_coefficients = _fit_coefficients(self._sample_segments(layout, rows), option.degree)
        words = quantise_coefficients(real_coefficients, frac_bits + guard_bits, guard_bits)
        columns = program.emit_lookup(Table.from_columns(words), address)
        y, *lower_coefficients = (
            column.shift_binary_point(-frac_bits - guard_bits) for column in reversed(columns)
        )
        for coefficient in lower_coefficients:
            products = program.emit_partial_products(y, argument, coefficient.step)
            y = program.emit_sum([(1, coefficient), *products], coefficient.frac_bits)
        return program.truncate_fraction(y, frac_bits)

    def _split_input(
        self, program: ProgramBuilder, x: FixedPointValue, layout: SegmentLayout, argument_bits: int
    ) -> tuple[FixedPointValue, FixedPointValue, np.ndarray]:
        """Split `x` into a table address and a position from 0 to 1 within the segment.

        Also return the row of `layout` that is stored at each address.
        """
        first_row, last_row = (
            layout.find_row(min(self._domain.low, 0)),
            layout.find_row(self._domain.high),
        )
        x = program.truncate_fraction(x, argument_bits - layout.log2_length)
        ends = layout.compute_starts(np.array([first_row, last_row + 1])) / x.step
        x = program.emit_saturation(x, Span(math.floor(ends[0]), math.ceil(ends[1]) - 1))
        x = x.shift_binary_point(-layout.log2_length)  # in segments
        if layout.split_bits is None:
            address = program.resize_fraction(x, 0)
            rows = np.arange(address.span.high + 1)
            if address.span.signed:  # the address wraps, so that it needs no adder
                address_count = 1 << (address.span.high - address.span.low).bit_length()
                rows = (
                    np.arange(address_count) - address.span.low
                ) % address_count + address.span.low
                address = program.extract_low_bits(address, address_count.bit_length() - 1)
        else:
            doublings = program.emit_bit_length(program.resize_fraction(x, -layout.split_bits - 1))
            normalised_format = FixedPointFormat(
                Span.from_width(layout.split_bits + 1 + argument_bits), argument_bits
            )
            x = program.emit_rescale(x, doublings, normalised_format, is_range_proved=True)
            address = program.emit_sum(
                [
                    (1, doublings.shift_binary_point(layout.split_bits)),
                    (1, program.truncate_fraction(x, 0)),
                ]
            )
            rows = np.arange(address.span.high + 1)
        argument = program.extract_low_bits(x, max(x.frac_bits, 0))
        return address, argument, rows


def _fit_coefficients(y: Floats, degree: int) -> Floats:
    """Fit polynomials of `degree` to the values `y` at `CHECK_POSITIONS`, a column per segment."""
    return get_chebyshev_solver(NODE_COUNT, degree, start=0).fit_polynomials(y[:NODE_COUNT].T).T


def _estimate_product_area(a_bits: float, b_bits: float, fabric: Fabric) -> float:
    """Estimate the area cost, in LUTs, of a product of `a_bits` by `b_bits` bits."""
    excess_bit_pairs = sum(max(bits - fabric.multiplier_bits, 0) ** 2 for bits in (a_bits, b_bits))
    return (
        min(LUTS_PER_BIT_PAIR * a_bits * b_bits, MULTIPLIER_AREA_COST)
        + LUTS_PER_BIT_PAIR * excess_bit_pairs
    )


class PieceLocator:
    """Logic that finds the interval between `knots` that contains `x`.

    All piecewise linear tables on the same input and knots share it.
    """

    def __init__(self, program: ProgramBuilder, x: FixedPointValue, knots: Floats) -> None:
        self._program, self._knots = program, knots
        origin = math.floor(knots[0] / x.step)
        x = program.emit_sum([(1, x)], offset=-origin * x.step)
        x = program.emit_saturation(x, Span(0, math.ceil(knots[-1] / x.step) - origin - 1))
        starts = np.maximum(np.ceil(knots[:-1] / x.step).astype(np.int64) - origin, 0)
        starts[0] = 0
        self._starts = (starts + origin) * x.step

        # An index table holds each uniform cell's first piece, and where the others start.
        shift = max(x.span.bits - (INDEX_CELL_COUNT - 1).bit_length(), 0)
        cells = np.arange((x.span.high >> shift) + 2) << shift
        first_pieces = np.searchsorted(starts, cells, "right") - 1
        max_knots_per_cell = int(np.diff(first_pieces).max())
        if max_knots_per_cell > LUT_ENTRIES:
            raise UnfitError(
                f"the points of one of its tables are too close together: "
                f"{max_knots_per_cell} are in one index cell, and the limit is {LUT_ENTRIES}"
            )
        padded_starts = np.append(starts, np.full(max_knots_per_cell, cells[-1]))
        later_starts = [
            padded_starts[first_pieces[:-1] + k] - cells[:-1]
            for k in range(1, max_knots_per_cell + 1)
        ]
        index_table = Table.from_columns(
            [first_pieces[:-1], *(np.minimum(start, 1 << shift) for start in later_starts)]
        )
        integer_x = x.shift_binary_point(x.frac_bits)
        piece, *thresholds = program.emit_lookup(
            index_table, program.resize_fraction(integer_x, -shift)
        )
        offset_in_cell = program.extract_low_bits(integer_x, shift)
        comparisons = [
            program.emit_greater_equal(offset_in_cell, threshold) for threshold in thresholds
        ]
        self._piece = program.emit_sum([(1, word) for word in (piece, *comparisons)])

        offset_bits = int(np.diff(starts, append=x.span.high + 1).max() - 1).bit_length()
        (start,) = self._lookup_columns(starts % (1 << offset_bits))
        offset_in_piece = program.emit_sum(
            [(1, program.extract_low_bits(integer_x, offset_bits)), (-1, start)]
        )
        self._offset_in_piece = program.extract_low_bits(
            offset_in_piece, offset_bits
        ).shift_binary_point(-x.frac_bits)

    def _lookup_columns(self, *columns: np.ndarray) -> list[FixedPointValue]:
        """Emit a lookup of the current piece's entry in each of `columns`."""
        padding = max(self._piece.span.high + 1 - len(columns[0]), 0)
        table = Table.from_columns([np.pad(column, (0, padding), "edge") for column in columns])
        return self._program.emit_lookup(table, self._piece)

    def interpolate_table(self, outputs: Floats, step: float) -> FixedPointValue:
        """Emit the linear interpolation of `outputs` at the knots, accurate to about `step`."""
        program, frac_bits = self._program, find_frac_bits_for_step(step) + 1
        slope_bits = find_frac_bits_for_step(step / (self._offset_in_piece.max_magnitude or 1))
        slopes = np.diff(outputs) / np.diff(self._knots)
        values = outputs[:-1] + slopes * (self._starts - self._knots[:-1])
        value, slope = self._lookup_columns(
            quantise_values(values, frac_bits) + 1, quantise_values(slopes, slope_bits)
        )
        rise = program.emit_partial_products(
            slope.shift_binary_point(-slope_bits), self._offset_in_piece, step / 2
        )
        return program.truncate_fraction(
            program.emit_sum([(1, value.shift_binary_point(-frac_bits)), *rise], frac_bits),
            frac_bits - 1,
        )
