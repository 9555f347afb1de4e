"""The tetrahedral cube stage on a compressed lattice, at one pixel per cycle.

Tetrahedral lattices nest: the fine one reproduces the interpolation of the bases exactly. The
result is therefore the interpolated bases plus the interpolated residuals, and no entry is ever
reconstructed.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..datapath.arithmetic import (
    BIT_SPAN,
    Addend,
    add,
    build_partial_products,
    shift_right,
    subtract,
    sum_addends,
)
from ..datapath.cells import BRAM_LATENCY_CYCLES
from ..datapath.fixed_point import Ints, Span
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .cube import (
    TetrahedralBanks,
    TetrahedralCube,
    Tetrahedron,
    build_weighted_sum,
    select_for_bank,
)
from .cube_bricks import BRICK_SIZE_BITS, BrickHeader, CompressedLattice


@dataclass(frozen=True, eq=False, repr=False)
class CompressedCube(TetrahedralCube):
    """A tetrahedral cube that stores its lattice as `bricks`, and uses six products per channel.

    `lattice` and `spans` are decoded from `bricks`, so the model is that of an uncompressed cube
    with exactly the entries that the memories encode. `exclusive_ports` means that no other lane
    shares those memories.
    """

    lattice: Ints = field(init=False)
    spans: tuple[Span, ...] = field(init=False)
    bricks: CompressedLattice
    exclusive_ports: bool

    is_compressed = True

    def __post_init__(self) -> None:
        lattice = self.bricks.decode_lattice()
        object.__setattr__(self, "lattice", lattice)
        object.__setattr__(
            self, "spans", tuple(Span.from_values(lattice[..., c]) for c in range(3))
        )

    @property
    def tables(self) -> list[Table]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return [*self._coarse_tables, *self._residual_tables]

    @property
    def entry_bits(self) -> int:
        """Return the equivalent table width in bits, given that a residual's smallest step is twice
        the channel's gain.
        """
        pairs = zip(self.spans, self.bricks.gains, strict=True)
        return max(((span.high - span.low) // (2 * gain)).bit_length() for span, gain in pairs)

    @property
    def _coarse_shape(self) -> tuple[int, ...]:
        return self.bricks.grid.shape

    @cached_property
    def _coarse_tables(self) -> list[Table]:
        return self.bricks.coarse_tables

    @cached_property
    def _residual_tables(self) -> list[Table]:
        return self.bricks.residual_tables

    @property
    def _base_spans(self) -> list[Span]:
        return list(map(Span.from_values, self.bricks.bases))

    @cached_property
    def _residual_spans(self) -> list[Span]:
        return list(map(Span.from_values, self.bricks.residuals))

    def _build_interpolation(
        self, p: Pipeline, cells: list[Wire], fractions: list[Wire]
    ) -> list[list[Addend]]:
        bricks, weight_bits = self.bricks, self.weight_bits
        point_offsets = [cell.take_low_bits(BRICK_SIZE_BITS) for cell in cells]
        brick_fractions = [
            add(p, x << weight_bits, fraction)
            for x, fraction in zip(point_offsets, fractions, strict=True)
        ]
        coarse = Tetrahedron.from_fractions(p, brick_fractions, weight_bits + BRICK_SIZE_BITS)
        coarse_rotation, addresses = TetrahedralBanks(self._coarse_shape).build_addresses(
            p, [cell >> BRICK_SIZE_BITS for cell in cells], coarse
        )
        words = [
            read_table_folded(p, table, address, self.exclusive_ports)
            for table, address in zip(self._coarse_tables, addresses, strict=True)
        ]

        fine = Tetrahedron.from_fractions(p, fractions, weight_bits)
        rotation = sum_addends(
            p, [(1, point_offset) for point_offset in point_offsets]
        ).take_low_bits(2)
        corners = [
            _locate_corner(p, point_offsets, steps, coarse_rotation)
            for steps in _build_corner_steps(p, fine)
        ]
        residuals = []
        for bank, table in enumerate(self._residual_tables):
            r, g, header_bank = (
                select_for_bank(p, bank, rotation, choices, "corner")
                for choices in zip(*corners, strict=True)
            )
            columns = list(zip(*words, strict=True))[3:]
            header = BrickHeader.from_columns(
                [_select_column(p, header_bank, column, "header") for column in columns]
            )
            residuals.append(self._build_residuals(p, table, header, r, g))

        coarse_weights = coarse.select_bank_weights(p, coarse_rotation)
        fine_weights = fine.select_bank_weights(p, rotation)
        results = []
        for c, span in enumerate(self._residual_spans):
            bases = [word[c] for word in words]
            base = _build_weighted_mean(
                p,
                bases,
                coarse_weights,
                weight_bits + BRICK_SIZE_BITS,
                self._base_spans[c],
            )
            residual = _build_weighted_mean(
                p,
                [bank_residuals[c] for bank_residuals in residuals],
                fine_weights,
                weight_bits,
                span,
            )
            residual_addends = build_partial_products(
                p, residual, Wire.from_constant(bricks.gains[c])
            )
            results.append([(1, base << bricks.base_shifts[c]), *residual_addends])
        return results

    def _build_residuals(
        self, p: Pipeline, table: Table, header: BrickHeader[Wire], r: Wire, g: Wire
    ) -> list[Wire]:
        """Return the three residuals, from the bank `table`, of the point at offsets `r` and `g` in
        the brick with `header`.
        """
        word_offset = _select_column(
            p, header.is_thin, [add(p, r << BRICK_SIZE_BITS, g), r], "word_offset"
        )
        (word,) = read_table_folded(
            p, table, add(p, header.row << BRICK_SIZE_BITS, word_offset), self.exclusive_ports
        )

        def delay_header_field(wire: Wire) -> Wire:
            """Delay a header field until it is needed, because it is narrower than the values
            derived from it.
            """
            return p.delay_to_depth(wire, word.depth - 2)

        start_bit, residuals = delay_header_field(header.start_bit), []
        for width, centre, exponent, span in zip(
            map(delay_header_field, header.widths),
            header.centres,
            header.exponents,
            self._residual_spans,
            strict=True,
        ):
            max_width = width.span.high
            shifted = (
                shift_right(p, word, start_bit, max_width) if max_width else Wire.from_constant(0)
            )
            mask = _build_mask(p, p.delay_to_depth(width, shifted.depth - 1))
            value = p.add_logic("field", Span.from_width(max_width), operator.and_, shifted, mask)
            residual = add(p, value << 1, subtract(p, centre, mask))
            residuals.append(_build_left_shift(p, residual, exponent, span))
            if len(residuals) < 3:
                start_bit = add(p, start_bit, width).narrow_to(Span(0, self.bricks.word_bits))
        return residuals

    def __str__(self) -> str:
        size = " x ".join(map(str, self.bricks.grid.lattice_shape))
        bits = sum(table.depth * table.width for table in self.tables) / self.lattice.size
        return f"{self.interpolation}, {size} points compressed to {bits:.1f} bits an entry"

    __repr__ = __str__


def read_table_folded(
    p: Pipeline, table: Table, address: Wire, exclusive_ports: bool
) -> list[Wire]:
    """Return each column of `table` at `address`, as `Pipeline.read_table` does.

    With `exclusive_ports`, a short last row becomes a separate memory, so that its block RAMs can
    be folded (see `Fabric.can_fold`).
    """
    row_depth, _ = p.fabric.bram_shapes[0]
    tail_depth = table.depth % row_depth
    tail_start = table.depth - tail_depth
    if not (tail_start and tail_depth and p.fabric.can_fold(tail_depth, exclusive_ports)):
        return p.read_table(table, address)
    head = p.read_table(Table.from_columns(table.columns[:, :tail_start], table.spans), address)
    address = p.delay_to_depth(
        address, max(wire.depth for wire in head) - (BRAM_LATENCY_CYCLES + 1)
    )
    row_bits = (row_depth - 1).bit_length()
    tail = p.read_table(
        Table.from_columns(table.columns[:, tail_start:], table.spans),
        address.take_low_bits(row_bits),
    )
    in_tail = p.add_logic(
        "row", BIT_SPAN, partial(operator.eq, tail_start >> row_bits), address >> row_bits
    )
    return [_select_column(p, in_tail, pair, "word") for pair in zip(head, tail, strict=True)]


def _select_column(p: Pipeline, index: Wire, choices: Sequence[Wire], name: str) -> Wire:
    """Return `choices[index]`, with no multiplexer if all choices are the same constant.

    The choices come from block RAMs that lie far apart, so the multiplexer has a long route.
    """
    if all(choice.is_constant and choice.span == choices[0].span for choice in choices):
        return choices[0]
    return p.add_mux(index, choices, name, long_route=True)


def _build_corner_steps(p: Pipeline, tetrahedron: Tetrahedron) -> list[list[Wire]]:
    """Return each corner's offset from the cell's origin, 0 or 1, along each axis of
    `tetrahedron`.
    """
    first_axis, last_axis, axes = tetrahedron.first_axis, tetrahedron.last_axis, range(3)
    return [
        [Wire.from_constant(0)] * 3,
        [p.add_logic("stepped", BIT_SPAN, partial(operator.eq, axis), first_axis) for axis in axes],
        [p.add_logic("stepped", BIT_SPAN, partial(operator.ne, axis), last_axis) for axis in axes],
        [Wire.from_constant(1)] * 3,
    ]


def _locate_corner(
    p: Pipeline, point_offsets: Sequence[Wire], steps: Sequence[Wire], coarse_rotation: Wire
) -> tuple[Wire, Wire, Wire]:
    """Return a corner's red and green offsets within its brick, and the coarse bank that holds that
    brick's header.

    The corner is `steps` from the point at `point_offsets`. The axes on which it leaves the pixel's
    brick have the largest coarse fractions, and both tetrahedra break ties in the same way. Its
    brick's origin is therefore a corner of the coarse tetrahedron, whose header has already been
    read.
    """
    corner_offsets = [
        add(p, point_offset, step) for point_offset, step in zip(point_offsets, steps, strict=True)
    ]
    bank = sum_addends(
        p,
        [
            (1, coarse_rotation),
            *((1, point_offset >> BRICK_SIZE_BITS) for point_offset in corner_offsets),
        ],
    )
    return (
        corner_offsets[0].take_low_bits(BRICK_SIZE_BITS),
        corner_offsets[1].take_low_bits(BRICK_SIZE_BITS),
        bank.take_low_bits(2),
    )


def _build_mask(p: Pipeline, width: Wire) -> Wire:
    """Return a wire for `2**width - 1`."""
    if width.is_constant:
        return Wire.from_constant((1 << width.span.low) - 1)
    return p.read_table(Table.from_columns((1 << np.arange(width.span.high + 1)) - 1), width)[0]


def _build_left_shift(p: Pipeline, x: Wire, exponent: Wire, span: Span) -> Wire:
    """Return `x << exponent`, which lies in `span` at every point of the lattice.

    Beyond the lattice the value wraps, and has weight 0. It must still cancel exactly, so the
    result keeps the full range of its bit width.
    """
    full_span = Span.from_width(span.bits, span.signed)

    def wrap_to_width(wire: Wire) -> Wire:
        fits = full_span.clip(wire.span) == wire.span
        return wire if fits else wire.extract_field(0, full_span)

    if exponent.is_constant:
        return wrap_to_width(x << exponent.span.low)
    for bit_index in range(0, exponent.span.bits, 2):
        digit = (exponent >> bit_index).take_low_bits(2)
        x = p.delay_to_depth(x, digit.depth)
        choices = [wrap_to_width(x << (step << bit_index)) for step in range(digit.span.high + 1)]
        x = p.add_mux(digit, choices, "scaled")
    return x


def _build_weighted_mean(
    p: Pipeline, words: Sequence[Wire], weights: Sequence[Wire], weight_bits: int, span: Span
) -> Wire:
    """Return the weighted mean of `words`, which lie in `span`, with `weight_bits` fraction
    bits.
    """
    if span.low == span.high:
        return Wire.from_constant(span.low << weight_bits)
    mean = sum_addends(p, build_weighted_sum(p, words, weights, weight_bits))
    return mean.narrow_to(Span(span.low << weight_bits, span.high << weight_bits))
