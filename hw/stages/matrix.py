"""The matrix stages: sums of products or, when the input is narrow, sums of table entries."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..datapath.arithmetic import Addend, add, build_product, compare_ge, saturate, sum_addends
from ..datapath.elementwise import read_column
from ..datapath.fixed_point import Ints, Span, multiply_and_shift, shift_and_saturate
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .curve import UniformSegments
from .stage import Stage


@dataclass(frozen=True)
class MatrixTerm:
    """One product of a matrix, from channel `input` to channel `output`.

    It adds `((x >> input_shift) * coefficient) >> product_shift`. Both shifts round down.
    """

    output: int
    input: int
    input_shift: int
    coefficient: Table
    product_shift: int


@dataclass(frozen=True)
class MatrixStage(Stage):
    """Computes each output as a sum of `terms` and an offset, shifted right by `guard_bits` and
    saturated to `limits`.

    Equal products are built once, so a CDL saturation needs six instead of nine. Every coefficient
    and offset is a table of one entry. `clamps` holds a low and a high limit for each output, if
    those must be writable at run time.
    """

    input_spans: tuple[Span, ...]
    terms: tuple[MatrixTerm, ...]
    offsets: tuple[Table, ...]
    guard_bits: tuple[int, ...]
    limits: tuple[Span, ...]
    clamps: tuple[tuple[Table, Table], ...] = ()

    kind = "Matrix"
    has_only_constant_products = True

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        sums = [np.full_like(rgb[0], offset.columns.item()) for offset in self.offsets]
        for term in self.terms:
            coefficient = term.coefficient.columns.item()
            product_bits = (
                self.input_spans[term.input].bits - term.input_shift + coefficient.bit_length()
            )
            x = rgb[term.input] >> term.input_shift if term.input_shift else rgb[term.input]
            sums[term.output] += multiply_and_shift(
                x, coefficient, term.product_shift, product_bits
            )
        return _narrow_sums(sums, self.guard_bits, self.effective_limits)

    @property
    def effective_limits(self) -> Sequence[Span]:
        """Return each output's saturation range: from `clamps` if there are any, and otherwise
        `limits`.
        """
        clamps = [Span(low.columns.item(), high.columns.item()) for low, high in self.clamps]
        return clamps or self.limits

    @property
    def is_per_channel(self) -> bool:
        return all(term.input == term.output for term in self.terms)

    @property
    def affine_rows(self) -> list[list[float]]:
        rows = [[0.0, 0.0, 0.0, offset.columns.item()] for offset in self.offsets]
        for term in self.terms:
            weight = term.coefficient.columns.item() * 2.0 ** -(
                term.input_shift + term.product_shift
            )
            rows[term.output][term.input] += weight
        return [
            [x * 2.0**-guard for x in row] for row, guard in zip(rows, self.guard_bits, strict=True)
        ]

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        rows: list[list[Addend]] = [[], [], []]
        products: dict[object, Wire] = {}
        for term in self.terms:
            x = rgb[term.input]
            coefficient = p.read_scalar(term.coefficient)
            # Only constant coefficients can be shared: writable ones may come to differ.
            factor = coefficient.span if coefficient.is_constant else term
            key = term.input, term.input_shift, factor
            if key not in products:
                products[key] = build_product(p, x >> term.input_shift, coefficient)
            rows[term.output].append((1, products[key] >> term.product_shift))
        for row, offset in zip(rows, self.offsets, strict=True):
            row.append((1, p.read_scalar(offset)))
        outputs = _build_sums(p, rows, self.guard_bits, self.limits)
        for c, limits in enumerate(self.clamps):
            y = outputs[c]
            low, high = map(p.read_scalar, limits)
            choice = add(p, compare_ge(p, y, high) << 1, compare_ge(p, y, low))
            outputs[c] = p.add_mux(choice, [low, y, high, high], "clamped")
        return outputs

    @property
    def tables(self) -> list[Table]:
        limits = [limit for pair in self.clamps for limit in pair]
        return [*(term.coefficient for term in self.terms), *self.offsets, *limits]

    @property
    def adjustable_widths(self) -> tuple[str, ...]:
        return "coefficient", "output"

    def __str__(self) -> str:
        if all(term.input == term.output for term in self.terms):
            return "scale, offset and clamp"
        max_bits = max(term.coefficient.spans[0].bits for term in self.terms)
        return f"multiply-accumulate, coefficients of up to {max_bits} bits"


@dataclass(frozen=True)
class FoldedMatrixStage(Stage):
    """Combines a curve and the following matrix into tables, and so needs no multiplier.

    Each input reads one of `product_tables`, whose three columns are its partial products for the
    three outputs.
    """

    indices: tuple[UniformSegments, ...]
    product_tables: tuple[Table, ...]
    guard_bits: tuple[int, ...]
    limits: tuple[Span, ...]

    kind = "Curve + Matrix"

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        addresses = [index.model(x) for index, x in zip(self.indices, rgb, strict=True)]
        columns = zip(*(table.columns for table in self.product_tables), strict=True)
        sums = [reduce(operator.add, map(read_column, addresses, products)) for products in columns]
        return _narrow_sums(sums, self.guard_bits, self.limits)

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        words = [
            p.read_table(table, index.build(p, x))
            for table, index, x in zip(self.product_tables, self.indices, rgb, strict=True)
        ]
        rows = [[(1, word[c]) for word in words] for c in range(3)]
        return _build_sums(p, rows, self.guard_bits, self.limits)

    @property
    def tables(self) -> list[Table]:
        return list(self.product_tables)

    @property
    def adjustable_widths(self) -> tuple[str, ...]:
        return "table", "output"

    def __str__(self) -> str:
        return "folded into ROMs of " + ", ".join(map(str, self.product_tables))


def _narrow_sums(sums: list[Ints], guard_bits: Sequence[int], limits: Sequence[Span]) -> list[Ints]:
    """Return each of `sums` shifted right by its `guard_bits` and saturated to its `limits`."""
    return list(map(shift_and_saturate, sums, guard_bits, limits))


def _build_sums(
    p: Pipeline, rows: list[list[Addend]], guard_bits: Sequence[int], limits: Sequence[Span]
) -> list[Wire]:
    """Return the sum of each of `rows`, shifted right by its `guard_bits` and saturated to its
    `limits`.
    """
    return [
        saturate(p, sum_addends(p, row) >> guard, span)
        for row, guard, span in zip(rows, guard_bits, limits, strict=True)
    ]
