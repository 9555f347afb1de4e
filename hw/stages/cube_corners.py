"""The cube stages that read all eight corners of a cell, from one bank for each parity of the
indices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product as combinations
from typing import TypeVar

import numpy as np

from ..datapath.arithmetic import (
    Addend,
    add,
    build_partial_products,
    build_product,
    compare_ge,
    subtract,
    sum_addends,
)
from ..datapath.elementwise import read_column
from ..datapath.fixed_point import Ints, Span, get_rounding_bias
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .cube import CubeStage, build_lattice_address, build_weighted_sum

CELL_CORNERS = list(combinations((0, 1), repeat=3))  # red is the top bit of a corner's index
AXIS_MASKS = (0b100, 0b010, 0b001)  # the red, green and blue bits of a corner's index

IntsOrWire = TypeVar("IntsOrWire", Ints, Wire)


class _EightBankCube(CubeStage):
    """A cube in which bank (i, j, k) holds the points whose indices are i, j and k modulo 2: one
    corner of each cell.
    """

    @cached_property
    def _bank_lattices(self) -> list[Ints]:
        """Return the sub-lattice that each bank holds."""
        return [self.lattice[i::2, j::2, k::2] for i, j, k in CELL_CORNERS]

    @cached_property
    def _bank_tables(self) -> list[Table]:
        return [
            Table.from_columns(bank_lattice.reshape(-1, 3).T, self.spans)
            for bank_lattice in self._bank_lattices
        ]

    @property
    def tables(self) -> list[Table]:
        return self._bank_tables

    def _gather_corner_entries(self, cells: list[Ints]) -> list[list[Ints]]:
        """Return the model's eight entries of the cell at `cells` for each channel, in the order of
        `CELL_CORNERS`.
        """
        channels, strides = self.padded_lattice
        near_corner = cells[0] * strides[0] + cells[1] * strides[1] + cells[2]
        addresses = [near_corner + int(np.dot(corner, strides)) for corner in CELL_CORNERS]
        return [[read_column(address, entries) for address in addresses] for entries in channels]

    def _read_banks(self, p: Pipeline, cells: list[Wire]) -> list[list[Wire]]:
        """Add the bank reads to `p`, and return the eight entries of the cell at `cells` for each
        channel, in bank order.
        """
        # For an odd cell index, the even plane is the following one.
        planes = [(add(p, cell >> 1, cell.take_low_bits(1)), cell >> 1) for cell in cells]
        words = []
        for bank, bank_lattice, table in zip(
            CELL_CORNERS, self._bank_lattices, self._bank_tables, strict=True
        ):
            _, green_count, blue_count, _ = bank_lattice.shape
            indices = [plane[parity] for plane, parity in zip(planes, bank, strict=True)]
            words.append(
                p.read_table(
                    table,
                    build_lattice_address(p, indices, (green_count * blue_count, blue_count, 1)),
                )
            )
        return [list(channel) for channel in zip(*words, strict=True)]


@dataclass(frozen=True, eq=False, repr=False)
class TrilinearCube(_EightBankCube):
    """A cube with trilinear interpolation, which uses seven products per channel.

    Each blend runs from the even plane to the odd one, so no word needs a multiplexer. The first
    two rounds of blends are rounded to `guard_bits` fraction bits.
    """

    guard_bits: int

    interpolation = "trilinear"

    @property
    def weight_bits(self) -> int:
        return max(*self.frac_bits, self.guard_bits)

    @property
    def extra_bits(self) -> int:
        return self.guard_bits + self.weight_bits

    def bound_interpolation_error(self, channel: int) -> float:
        return len(self.blend_rounds) * 2.0**-self.guard_bits / 2

    @property
    def blend_rounds(self) -> list[tuple[int, int]]:
        """Return the axis of each of the first two rounds of blends, and the number of bits dropped
        after it.
        """
        return [(2, self.weight_bits - self.guard_bits), (1, self.weight_bits)]

    def _model_interpolation(self, cells: list[Ints], fractions: list[Ints]) -> list[Ints]:
        def blend(a: Ints, b: Ints, axis: int) -> Ints:
            return (a << self.weight_bits) + (b - a) * fractions[axis]

        results = []
        for values in self._gather_corner_entries(cells):
            for axis, dropped_bits in self.blend_rounds:
                pairs = zip(values[::2], values[1::2], strict=True)
                values = [
                    (blend(a, b, axis) + get_rounding_bias(dropped_bits)) >> dropped_bits
                    for a, b in pairs
                ]
            results.append(blend(values[0], values[1], 0))
        return results

    def _build_interpolation(
        self, p: Pipeline, cells: list[Wire], fractions: list[Wire]
    ) -> list[list[Addend]]:
        one = Wire.from_constant(1 << self.weight_bits)
        weights = [
            p.add_mux(cell.take_low_bits(1), [fraction, subtract(p, one, fraction)], "weight")
            for cell, fraction in zip(cells, fractions, strict=True)
        ]

        def blend(a: Wire, b: Wire, axis: int) -> list[Addend]:
            increment = build_partial_products(p, subtract(p, b, a), weights[axis])
            return [(1, a << self.weight_bits), *increment]

        results = []
        for span, values in zip(self.spans, self._read_banks(p, cells), strict=True):
            rounded_span = Span(span.low << self.guard_bits, span.high << self.guard_bits)
            for axis, dropped_bits in self.blend_rounds:
                rounding_addend = 1, Wire.from_constant(get_rounding_bias(dropped_bits))
                values = [
                    (
                        sum_addends(p, [*blend(a, b, axis), rounding_addend]) >> dropped_bits
                    ).narrow_to(rounded_span)
                    for a, b in zip(values[::2], values[1::2], strict=True)
                ]
            results.append(blend(values[0], values[1], 0))
        return results


@dataclass(frozen=True, eq=False, repr=False)
class DualModeCube(_EightBankCube):
    """A cube that is tetrahedral, or trilinear when the single entry of `trilinear_flag` is 1.

    Both methods give the far corner of two axes a joint weight that depends on their fractions:
    `min(a, b)` if tetrahedral, and `a * b` if trilinear. All eight corner weights follow from such
    joint weights.
    """

    trilinear_flag: Table
    single_bank: bool = False  # of the lattice's tables

    interpolation = "tetrahedral or trilinear"

    @property
    def extra_bits(self) -> int:
        return self.weight_bits

    @property
    def _overshoot(self) -> int:
        """Return the overshoot in entry LSBs. Products are rounded down, so a weight can be one or
        two LSBs below 0.
        """
        return ((16 * max(span.high - span.low for span in self.spans)) >> self.weight_bits) + 1

    def bound_interpolation_error(self, channel: int) -> float:
        """Return the maximum error in `channel` that the rounded trilinear weights cause, in entry
        LSBs.

        A product of two fractions is low by less than one LSB, and a product of three by less than
        two. Each error multiplies a mixed difference of the entries.
        """
        if not self.trilinear_flag.columns.item():
            return 0.0
        r, g = (np.diff(self.lattice[..., channel], axis=axis) for axis in (0, 1))
        rg, rb, gb = np.diff(r, axis=1), np.diff(r, axis=2), np.diff(g, axis=2)
        pair_error = sum(np.abs(mixed_difference).max() for mixed_difference in (rg, rb, gb))
        return float(pair_error + 2 * np.abs(np.diff(rg, axis=2)).max()) / 2**self.weight_bits

    @cached_property
    def _bank_tables(self) -> list[Table]:
        return [replace(table, single_bank=self.single_bank) for table in super()._bank_tables]

    @property
    def tables(self) -> list[Table]:
        return [*self._bank_tables, self.trilinear_flag]

    def _model_interpolation(self, cells: list[Ints], fractions: list[Ints]) -> list[Ints]:
        def compute_joint_weight(a: Ints, b: Ints) -> Ints:
            if self.trilinear_flag.columns.item():
                return (a * b) >> self.weight_bits
            return np.minimum(a, b)

        one = np.array(1 << self.weight_bits)
        weights = _compute_corner_weights(one, fractions, compute_joint_weight, np.subtract)
        return [
            sum(map(np.multiply, values, weights), start=np.array(0))
            for values in self._gather_corner_entries(cells)
        ]

    def _build_interpolation(
        self, p: Pipeline, cells: list[Wire], fractions: list[Wire]
    ) -> list[list[Addend]]:
        is_trilinear, weight_bits = p.read_scalar(self.trilinear_flag), self.weight_bits

        def build_joint_weight(a: Wire, b: Wire) -> Wire:
            smaller = p.add_mux(compare_ge(p, a, b), [a, b], "smaller")
            return p.add_mux(
                is_trilinear, [smaller, build_product(p, a, b) >> weight_bits], "joint_weight"
            )

        def subtract_weights(a: Wire, b: Wire) -> Wire:
            return subtract(p, a, b).narrow_to(Span(-4, (1 << weight_bits) + 4))

        weights = _compute_corner_weights(
            Wire.from_constant(1 << weight_bits), fractions, build_joint_weight, subtract_weights
        )
        for cell, axis_mask in zip(cells, AXIS_MASKS, strict=True):  # from corners to banks
            is_odd_cell = cell.take_low_bits(1)
            weights = [
                p.add_mux(is_odd_cell, [weights[k], weights[k ^ axis_mask]], "weight")
                for k in range(8)
            ]
        return [
            build_weighted_sum(p, values, weights[1:], weight_bits)
            for values in self._read_banks(p, cells)
        ]


def _compute_corner_weights(
    one: IntsOrWire,
    fractions: list[IntsOrWire],
    joint_weight: Callable[[IntsOrWire, IntsOrWire], IntsOrWire],
    subtract_weights: Callable[[IntsOrWire, IntsOrWire], IntsOrWire],
) -> list[IntsOrWire]:
    """Return the weight of each of the eight corners, by inclusion and exclusion. They sum to `one`
    exactly.

    `joint_weight` combines two `fractions` as described in `DualModeCube`, and `subtract_weights`
    subtracts.
    """
    r, g, b = fractions
    rg_weight = joint_weight(r, g)
    weights = [
        one,
        b,
        g,
        joint_weight(g, b),
        r,
        joint_weight(r, b),
        rg_weight,
        joint_weight(rg_weight, b),
    ]
    for axis_mask in AXIS_MASKS:
        weights = [
            weight if corner & axis_mask else subtract_weights(weight, weights[corner | axis_mask])
            for corner, weight in enumerate(weights)
        ]
    return weights
