"""The base class of the cube (3D LUT) stages, and tetrahedral interpolation on four memory banks.

A position may lie on the last lattice plane. The corners beyond it then read arbitrary words, which
have a weight of exactly 0.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from amaranth import Cat, Mux, Value

from ..datapath.arithmetic import (
    Addend,
    build_partial_products,
    compare_ge,
    saturate,
    subtract,
    sum_addends,
)
from ..datapath.delays import estimate_adder_delay
from ..datapath.elementwise import assume_span, read_column
from ..datapath.fixed_point import MAX_SIGNAL_BITS, Ints, Span, shift_and_saturate
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .stage import Stage

_LUT_INPUTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class CubeStage(Stage):
    """Interpolates `lattice[r, g, b, channel]`, whose entries lie in `spans`.

    Input `c` is a lattice position with `frac_bits[c]` fraction bits. An output is `(interpolated *
    2**extra_bits + offset) >> shift`, saturated to `limits`.
    """

    lattice: Ints
    spans: tuple[Span, ...]
    frac_bits: tuple[int, ...]
    offsets: tuple[int, ...]
    shifts: tuple[int, ...]
    limits: tuple[Span, ...]

    kind = "Cube"

    @property
    def weight_bits(self) -> int:
        """Return the number of fraction bits in an interpolation weight."""
        return max(self.frac_bits)

    @property
    def entry_bits(self) -> int:
        """Return the table width in bits that resolves the entries of the widest channel."""
        return max(span.bits for span in self.spans)

    @property
    def _overshoot(self) -> int:
        """Return how far the interpolated value can lie outside the entries' range, in entry
        LSBs.
        """
        return 0

    @property
    @abstractmethod
    def extra_bits(self) -> int:
        """Return the number of fraction bits that the interpolation adds to the entries."""

    def bound_interpolation_error(self, channel: int) -> float:
        """Return the maximum error that rounding within the interpolation causes in `channel`, in
        entry LSBs.
        """
        return 0.0

    @abstractmethod
    def _model_interpolation(self, cells: list[Ints], fractions: list[Ints]) -> list[Ints]:
        """Return each channel's interpolated value, with `extra_bits` fraction bits.

        For each axis, `cells` holds the cell index and `fractions` the position within the cell.
        """

    @abstractmethod
    def _build_interpolation(
        self, p: Pipeline, cells: list[Wire], fractions: list[Wire]
    ) -> list[list[Addend]]:
        """Add the interpolation to `p`. For each channel, return addends that sum to the value of
        `_model_interpolation`.
        """

    @cached_property
    def padded_lattice(self) -> tuple[Ints, tuple[int, int, int]]:
        """Return the model's copy of the lattice, flattened per channel, and the stride of each
        axis.

        Every axis is padded with one extra plane.
        """
        padded = np.pad(self.lattice, [(0, 1)] * 3 + [(0, 0)])
        _, green_count, blue_count, _ = padded.shape
        max_magnitude = max(
            ((max(span.high, -span.low) + 1) << self.extra_bits) + abs(offset)
            for span, offset in zip(self.spans, self.offsets, strict=True)
        )
        # Slow, but exact.
        dtype = np.int64 if max_magnitude.bit_length() <= MAX_SIGNAL_BITS else object
        return padded.reshape(-1, 3).T.astype(dtype, order="C"), (
            green_count * blue_count,
            blue_count,
            1,
        )

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        pairs = list(zip(rgb, self.frac_bits, strict=True))
        cells = [x >> bits for x, bits in pairs]
        fractions = [(x & ((1 << bits) - 1)) << (self.weight_bits - bits) for x, bits in pairs]
        return [
            shift_and_saturate(y + self.offsets[c], self.shifts[c], self.limits[c])
            for c, y in enumerate(self._model_interpolation(cells, fractions))
        ]

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        pairs = list(zip(rgb, self.frac_bits, strict=True))
        cells = [x >> bits for x, bits in pairs]
        fractions = [x.take_low_bits(bits) << (self.weight_bits - bits) for x, bits in pairs]
        outputs = []
        for c, addends in enumerate(self._build_interpolation(p, cells, fractions)):
            offset, entry_span = self.offsets[c], self.spans[c]
            extremes = entry_span.low - self._overshoot, entry_span.high + self._overshoot
            sum_span = Span(*((end << self.extra_bits) + offset for end in extremes))
            y = sum_addends(p, [*addends, (1, Wire.from_constant(offset))]).narrow_to(sum_span)
            outputs.append(saturate(p, y >> self.shifts[c], self.limits[c]))
        return outputs

    @property
    def model_table_size(self) -> int:
        return self.lattice.size

    @property
    def adjustable_widths(self) -> tuple[str, ...]:
        return "table", "output"

    def __str__(self) -> str:
        size = " x ".join(map(str, self.lattice.shape[:3]))
        bits = " + ".join(str(span.bits) for span in self.spans)
        return f"{self.interpolation}, {size} points of {bits} bits"

    __repr__ = __str__


class TetrahedralCube(CubeStage):
    """A cube with tetrahedral interpolation, which uses four memory banks and three products per
    channel.

    The weights are rotated to the banks, which needs narrower multiplexers than rotating the words
    to the corners.
    """

    interpolation = "tetrahedral"

    @property
    def extra_bits(self) -> int:
        return self.weight_bits

    @cached_property
    def tables(self) -> list[Table]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return TetrahedralBanks(self.lattice.shape[:3]).split_lattice(self.lattice, self.spans)

    def _model_interpolation(self, cells: list[Ints], fractions: list[Ints]) -> list[Ints]:
        channels, (red_stride, green_stride, blue_stride) = self.padded_lattice
        r, g, b = fractions
        high, low = np.maximum(np.maximum(r, g), b), np.minimum(np.minimum(r, g), b)
        middle = r + g + b - high - low
        near_corner = cells[0] * red_stride + cells[1] * green_stride + cells[2]
        far_corner = near_corner + (red_stride + green_stride + blue_stride)
        # Where two fractions are equal, the corner between them has weight 0, so its word is
        # unused.
        second_corner = near_corner + np.maximum(
            (r == high) * red_stride, np.maximum((g == high) * green_stride, blue_stride)
        )
        third_corner = far_corner - np.maximum(
            (r == low) * red_stride, np.maximum((g == low) * green_stride, blue_stride)
        )
        one = 1 << self.weight_bits
        weights = [
            assume_span(x, Span(0, one)) for x in (one - high, high - middle, middle - low, low)
        ]
        results = []
        for entries, span in zip(channels, self.spans, strict=True):
            y = read_column(near_corner, entries) * weights[0]
            for corner, weight in zip(
                (second_corner, third_corner, far_corner), weights[1:], strict=True
            ):
                y += read_column(corner, entries) * weight
            # The padding's entries are 0.
            results.append(assume_span(y, Span(min(span.low, 0) * one, max(span.high, 0) * one)))
        return results

    def _build_interpolation(
        self, p: Pipeline, cells: list[Wire], fractions: list[Wire]
    ) -> list[list[Addend]]:
        tetrahedron = Tetrahedron.from_fractions(p, fractions, self.weight_bits)
        rotation, addresses = TetrahedralBanks(self.lattice.shape[:3]).build_addresses(
            p, cells, tetrahedron
        )
        words = [
            p.read_table(table, address)
            for table, address in zip(self.tables, addresses, strict=True)
        ]
        weights = tetrahedron.select_bank_weights(p, rotation)
        return [
            build_weighted_sum(p, values, weights, self.weight_bits)
            for values in zip(*words, strict=True)
        ]


@dataclass(frozen=True)
class Tetrahedron:
    """One tetrahedron of a cell: the path from the cell's origin along `first_axis`, the middle
    axis and `last_axis`.

    `weights` holds the weights of its four corners, starting at the cell's origin.
    """

    first_axis: Wire
    last_axis: Wire
    weights: list[Wire]

    @classmethod
    def from_fractions(
        cls, p: Pipeline, fractions: Sequence[Wire], frac_bits: int
    ) -> "Tetrahedron":
        """Add logic to `p` that finds the tetrahedron containing the point `fractions`, which have
        `frac_bits` bits each.
        """
        r, g, b = fractions
        # Three comparisons rank the axes by their fractions, which picks the tetrahedron.
        comparisons = compare_ge(p, r, g), compare_ge(p, g, b), compare_ge(p, r, b)

        def decode_axis(name: str, logic: Callable[..., Value]) -> Wire:
            return p.add_logic(name, Span(0, 2), logic, *comparisons)

        first_axis = decode_axis("first", lambda rg, gb, rb: Mux(rg & rb, 0, Mux(gb, 1, 2)))
        middle_axis = decode_axis("second", lambda rg, gb, rb: Mux(rg ^ rb, 0, Mux(rg == gb, 1, 2)))
        last_axis = decode_axis("last", lambda rg, gb, rb: Mux(gb & rb, 2, Mux(rg, 1, 0)))
        high, middle, low = (
            p.add_mux(axis_index, fractions, "sorted")
            for axis_index in (first_axis, middle_axis, last_axis)
        )
        one = Wire.from_constant(1 << frac_bits)
        weights = [
            subtract(p, a, b).narrow_to(Span(0, one.span.low))
            for a, b in ((one, high), (high, middle), (middle, low))
        ]
        return cls(first_axis, last_axis, [*weights, low])

    def select_bank_weights(self, p: Pipeline, rotation: Wire) -> list[Wire]:
        """Return the weights of banks 1 to 3 for `build_weighted_sum`, when the first corner is in
        bank `rotation`.
        """
        return [select_for_bank(p, bank, rotation, self.weights, "weight") for bank in range(1, 4)]


@dataclass(frozen=True)
class TetrahedralBanks:
    """Distributes a lattice of `shape` points over four memories, by the sum of each point's
    indices modulo 4.

    Every stride is 1 modulo 4, so a tetrahedron's corners have consecutive addresses modulo 4 and
    lie in different banks.
    """

    shape: tuple[int, ...]

    @property
    def _strides(self) -> tuple[int, int, int]:
        """Return the address stride of the red, green and blue axes."""
        _, green_count, blue_count = self.shape
        green_stride = _round_up_to_1_mod_4(blue_count)
        red_stride = _round_up_to_1_mod_4(green_stride * (green_count - 1) + blue_count)
        return red_stride, green_stride, 1

    @property
    def depth(self) -> int:
        """Return the number of words in the deepest bank."""
        return int(np.dot(self._strides, np.subtract(self.shape, 1))) // 4 + 1

    def split_lattice(self, lattice: Ints, spans: Sequence[Span]) -> list[Table]:
        """Return the table of each of the four banks for `lattice[r, g, b, column]`, whose columns
        lie in `spans`.
        """
        address = np.tensordot(self._strides, np.indices(self.shape), 1)
        tables = []
        for in_bank in (address % 4 == bank for bank in range(4)):
            rows = address[in_bank] // 4
            columns = np.tile([[span.low] for span in spans], int(rows.max(initial=0)) + 1)
            columns[:, rows] = lattice[in_bank].T
            tables.append(Table.from_columns(columns, spans))
        return tables

    def build_addresses(
        self, p: Pipeline, cells: Sequence[Wire], tetrahedron: Tetrahedron
    ) -> tuple[Wire, list[Wire]]:
        """Return the rotation, which is the bank of the first corner, and the address in each bank
        of the corners of `tetrahedron` in the cell at `cells`.
        """
        origin = build_lattice_address(p, cells, self._strides)
        rotation = origin.take_low_bits(2)
        strides, far_offset = self._strides, sum(self._strides)
        first_axis, last_axis = tetrahedron.first_axis, tetrahedron.last_axis
        # Corner `n` is `4 * steps[n] + n` addresses past the origin. A bank's address is one
        # word higher if counting up from `rotation` to that bank wraps past bank 3.
        steps = [
            Wire.from_constant(0),
            p.add_mux(
                first_axis, [Wire.from_constant((stride - 1) >> 2) for stride in strides], "step"
            ),
            p.add_mux(
                last_axis,
                [Wire.from_constant((far_offset - stride - 2) >> 2) for stride in strides],
                "step",
            ),
            Wire.from_constant((far_offset - 3) >> 2),
        ]
        addresses = []
        for bank in range(4):
            step = select_for_bank(p, bank, rotation, steps, "step")
            wraps = p.add_mux(
                rotation, [Wire.from_constant(int(first_bank > bank)) for first_bank in range(4)]
            )
            base = origin >> 2
            span = Span(0, base.span.high + step.span.high + 1)
            operands, delay = (base, step, wraps), estimate_adder_delay(span.bits)
            addresses.append(p.add_logic("address", span, _add_with_carry, *operands, delay=delay))
        return rotation, addresses


def select_for_bank(
    p: Pipeline, bank: int, rotation: Wire, corner_values: Sequence[Wire], name: str
) -> Wire:
    """Return the entry of `corner_values` whose corner is in `bank`, when the first corner is in
    bank `rotation`.
    """
    return p.add_mux(
        rotation, [corner_values[(bank - first_bank) % 4] for first_bank in range(4)], name
    )


def build_weighted_sum(
    p: Pipeline, words: Sequence[Wire], weights: Sequence[Wire], weight_bits: int
) -> list[Addend]:
    """Return addends for the weighted sum of `words`, where `weights` applies to all words but the
    first.

    The full set of weights sums to `2**weight_bits`, so the first word needs neither a weight nor a
    product.
    """
    first_word, *other_words = words
    addends = [(1, first_word << weight_bits)]
    for word, weight in zip(other_words, weights, strict=True):
        addends += build_partial_products(p, subtract(p, word, first_word), weight)
    return addends


def _round_up_to_1_mod_4(number: int) -> int:
    """Return the smallest integer that is at least `number` and is 1 modulo 4."""
    return number + (1 - number) % 4


def build_lattice_address(p: Pipeline, indices: Sequence[Wire], strides: Sequence[int]) -> Wire:
    """Return the dot product of `indices` and `strides`.

    The products come from small tables, which are cheaper than adders for indices of a few bits.
    """
    addends: list[Addend] = []
    for index, stride in zip(indices, strides, strict=True):
        if stride == 1 or index.is_constant:
            addends += build_partial_products(p, index, Wire.from_constant(stride))
            continue
        for bit_index in range(0, index.span.bits, _LUT_INPUTS):
            digit = (index >> bit_index).take_low_bits(_LUT_INPUTS)
            multiples = (np.arange(digit.span.high + 1) * stride) << bit_index
            addends.append((1, p.read_table(Table.from_columns(multiples), digit)[0]))
    max_address = sum(
        index.span.high * stride for index, stride in zip(indices, strides, strict=True)
    )
    return sum_addends(p, addends).narrow_to(Span(0, max_address))


def _add_with_carry(a: Value, b: Value, carry: Value) -> Value:
    """Return `a + b + carry` in a form that synthesises to one carry chain, which the direct sum
    does not always do.
    """
    return (Cat(carry, a) + Cat(carry, b))[1:]
