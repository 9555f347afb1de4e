"""The curve stage: a piecewise polynomial for each channel.

A direct ROM is the case of degree 0 with one input value per segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..datapath.arithmetic import add, build_product, compare_ge, saturate, shift_right, subtract
from ..datapath.elementwise import read_column
from ..datapath.fixed_point import Ints, Span, ceil_div, multiply_and_shift, shift_and_saturate
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .stage import Stage


@dataclass(frozen=True)
class UniformSegments:
    """Segments of `2**shift` input values each. The index wraps, so that a signed input needs no
    adder.
    """

    shift: int
    index_bits: int

    @property
    def tables(self) -> list[Table]:
        return []

    def model(self, x: Ints) -> Ints:
        """Return the segment index of each value in `x`."""
        return (x >> self.shift) & ((1 << self.index_bits) - 1)

    def build(self, p: Pipeline, x: Wire) -> Wire:
        """Return a wire for the segment index of `x`."""
        return (x >> self.shift).take_low_bits(self.index_bits)


@dataclass(frozen=True)
class SegmentTree:
    """Segments with arbitrary breakpoints, found by a binary search with one table of thresholds
    per level.
    """

    levels: tuple[Table, ...]

    @classmethod
    def from_starts(cls, starts: Ints, sentinel: int, span: Span | None = None) -> "SegmentTree":
        """Return the search tree for segments that begin at `starts`.

        `sentinel` pads the tree, and must exceed every input. `span` optionally fixes the
        thresholds' stored range.
        """
        depth = (len(starts) - 1).bit_length()
        padded = np.append(starts, np.full((1 << depth) - len(starts), sentinel))
        spans = None if span is None else [span]
        levels = []
        for level in range(depth):
            segments_per_node = 1 << (depth - level)  # a node tests the middle one
            thresholds = padded[segments_per_node // 2 :: segments_per_node][
                : ceil_div(len(starts), segments_per_node)
            ]
            levels.append(Table.from_columns(thresholds, spans))
        return cls(tuple(levels))

    @property
    def tables(self) -> list[Table]:
        return list(self.levels)

    def model(self, x: Ints) -> Ints:
        """Return the segment index of each value in `x`."""
        index = np.zeros_like(x)
        for level in self.levels:
            is_above = x >= read_column(index, level.columns[0])
            index += index  # doubled in place, for speed
            index += is_above
        return index

    def build(self, p: Pipeline, x: Wire) -> Wire:
        """Add the binary search to `p`, and return the segment index of `x`."""
        index = Wire.from_constant(0)
        for level in self.levels:
            if level.depth > 1:
                (threshold,) = p.read_table(level, index)
            else:
                threshold = p.read_scalar(level)
            index = add(p, index << 1, compare_ge(p, x, threshold))
        return index


@dataclass(frozen=True)
class PiecewisePolynomial:
    """One channel of a curve. Each row of `table` is a segment: shift, base, then the coefficients
    from degree 0.

    The polynomial's argument is `((x << pad_bits >> shift) - base) mod 2**argument_bits`, read as a
    fraction, so that every segment uses the multiplier's full width whatever its length.
    """

    segments: UniformSegments | SegmentTree
    table: Table
    pad_bits: int
    argument_bits: int
    guard_bits: int
    limits: Span

    @property
    def degree(self) -> int:
        _shift, _base, *coefficients = self.table.spans
        return len(coefficients) - 1

    @cached_property
    def horner_widths(self) -> list[tuple[int, int]]:
        """Return, for each step of Horner's rule, the number of argument bits that it uses and its
        product's width.
        """
        steps, max_magnitude = [], 0
        for span in reversed(self.table.spans[3:]):
            max_magnitude += max(-span.low, span.high)
            used_bits = min(self.argument_bits, max_magnitude.bit_length() + 1)
            steps.append((used_bits, max_magnitude.bit_length() + used_bits))
        return steps

    @property
    def product_error(self) -> float:
        """Return a bound on the summed error of the Horner products, in LSBs, about a bias of -1/2
        LSB each.

        Each product is rounded down, and omits the low argument bits that are insignificant at the
        magnitude of its other factor.
        """
        truncation_errors = (
            2.0 ** (product_bits - used_bits) * (2.0**-used_bits - 2.0**-self.argument_bits)
            for used_bits, product_bits in self.horner_widths
        )
        return self.degree / 2 + sum(truncation_errors)

    def compute_argument(self, x: Ints, shift: Ints, base: Ints) -> Ints:
        """Return the polynomial's argument for inputs `x`, whose segments have the table columns
        `shift` and `base`.
        """
        scaled = (x << np.maximum(self.pad_bits - shift, 0)) >> np.maximum(shift - self.pad_bits, 0)
        return (scaled - base) & ((1 << self.argument_bits) - 1)

    def model(self, x: Ints) -> Ints:
        """Return the channel's output for each value in `x`, bit for bit as in hardware."""
        index = self.segments.model(x)
        shifts, bases, *coefficients = self.table.columns
        y = read_column(index, coefficients[-1])
        if self.degree:
            argument = self.compute_argument(
                x, read_column(index, shifts), read_column(index, bases)
            )
            for column, (used_bits, product_bits) in zip(
                coefficients[-2::-1], self.horner_widths, strict=True
            ):
                y = multiply_and_shift(
                    y, argument >> (self.argument_bits - used_bits), used_bits, product_bits
                )
                y += read_column(index, column)
        return shift_and_saturate(y, self.guard_bits, self.limits)

    def build(self, p: Pipeline, x: Wire) -> Wire:
        """Add the segment search, the table and the polynomial to `p`, and return the output for
        `x`.
        """
        shift, base, *coefficients = p.read_table(self.table, self.segments.build(p, x))
        y = coefficients.pop()
        if self.degree:
            scaled = shift_right(
                p, p.delay_to_depth(x, shift.depth) << self.pad_bits, shift, self.argument_bits
            )
            argument = subtract(p, scaled, base).take_low_bits(self.argument_bits)
            for used_bits, _ in self.horner_widths:
                term = (
                    build_product(p, y, argument >> (self.argument_bits - used_bits)) >> used_bits
                )
                y = add(p, term, coefficients.pop())
        return saturate(p, y >> self.guard_bits, self.limits)

    def __str__(self) -> str:
        if not self.degree:
            return f"direct ROM of {self.table}"
        spacing = "uniform" if isinstance(self.segments, UniformSegments) else "free"
        noun = "segment" if self.table.depth == 1 else "segments"
        return f"{self.table.depth} {spacing} {noun} of degree {self.degree}"


@dataclass(frozen=True)
class CurveStage(Stage):
    """Applies an independent piecewise polynomial to each of the three channels."""

    channels: tuple[PiecewisePolynomial, ...]

    kind = "Curve"

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        return [channel.model(x) for channel, x in zip(self.channels, rgb, strict=True)]

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        return [channel.build(p, x) for channel, x in zip(self.channels, rgb, strict=True)]

    @property
    def tables(self) -> list[Table]:
        return [t for channel in self.channels for t in (*channel.segments.tables, channel.table)]

    @property
    def first_reachable_indices(self) -> list[int]:
        indices = []
        for channel in self.channels:
            index = 0
            for level in channel.segments.tables:  # Follow the search for the lowest input.
                indices.append(index)
                index = 2 * index + (level.spans[0].low >= level.columns.item(index))
            indices.append(index)
        return indices

    @property
    def is_per_channel(self) -> bool:
        return True

    @property
    def adjustable_widths(self) -> tuple[str, ...]:
        has_products = any(channel.degree for channel in self.channels)
        return ("table", "coefficient", "output") if has_products else ("table", "output")

    def __str__(self) -> str:
        return "; ".join(dict.fromkeys(map(str, self.channels)))
