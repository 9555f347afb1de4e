"""The compressed cube of a box. Its hardware depends on a `BrickMemory`, and not on the lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..datapath.arithmetic import BIT_SPAN, compare_ge
from ..datapath.fixed_point import Ints, Span, ceil_div
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .cube import TetrahedralBanks
from .cube_bricks import BANK_COUNT, BRICK_SIZE, BRICK_SIZE_BITS, BrickGrid, BrickHeader
from .cube_compressed import CompressedCube


@dataclass(frozen=True)
class BrickMemory:
    """Describes the memories for a lattice of up to `points` per axis, with unsigned entries of
    `entry_bits`. Each of the four banks of residuals has `word_count` words of `word_bits`.

    A base counts `BRICK_SIZE` entry steps, and a residual counts one.
    """

    points: int
    entry_bits: int
    centre_bits: int
    word_bits: int
    word_count: int

    @property
    def base_span(self) -> Span:
        return Span.from_width(self.entry_bits - BRICK_SIZE_BITS)

    @property
    def max_width(self) -> int:
        """The largest width of one residual's bit field, in bits."""
        return self.entry_bits - 1

    @property
    def row_count(self) -> int:
        return self.word_count // BRICK_SIZE

    @property
    def header_spans(self) -> list[Span]:
        """The span of each of the header's columns. The exponents are 0, and are not stored."""
        return [
            Span(0, self.row_count - 1),
            BIT_SPAN,
            Span(0, self.word_bits - 1),
            *[Span(0, self.max_width)] * 3,
            *[Span.from_width(self.centre_bits, signed=True)] * 3,
            *[Span(0, 0)] * 3,
        ]


@dataclass(frozen=True, eq=False, repr=False)
class WritableCompressedCube(CompressedCube):
    """A compressed cube in the single-bank tables of `memory`. Its lattice has equal axes.

    The lattice may be smaller than the memory allows, so a last table holds its highest index, at
    which the inputs saturate. The residuals are in the last rows, and the others are never read.
    """

    exclusive_ports: bool = field(init=False, default=False)  # the pipeline chooses what to fold
    memory: BrickMemory

    def __post_init__(self) -> None:
        object.__setattr__(self, "lattice", self.bricks.decode_lattice())
        object.__setattr__(self, "spans", (Span.from_width(self.memory.entry_bits),) * 3)

    @property
    def _max_index(self) -> int:
        return len(self.lattice) - 1

    @property
    def _first_row(self) -> int:
        return self.memory.row_count - ceil_div(self.bricks.words.shape[1], BRICK_SIZE)

    @property
    def _coarse_shape(self) -> tuple[int, ...]:
        return BrickGrid((self.memory.points,) * 3).shape

    @property
    def _base_spans(self) -> list[Span]:
        return [self.memory.base_span] * 3

    @cached_property
    def _residual_spans(self) -> list[Span]:
        return [Span.from_width(self.memory.max_width + 2, signed=True)] * 3

    @cached_property
    def _coarse_tables(self) -> list[Table]:
        bricks = self.bricks
        header: BrickHeader[Ints] = replace(bricks.header, row=bricks.header.row + self._first_row)
        columns = np.stack([*bricks.bases, *header.columns], axis=-1)
        padding = [(0, a - b) for a, b in zip(self._coarse_shape, bricks.grid.shape, strict=True)]
        tables = TetrahedralBanks(self._coarse_shape).split_lattice(
            np.pad(columns.reshape(*bricks.grid.shape, -1), [*padding, (0, 0)]),
            [*self._base_spans, *self.memory.header_spans],
        )
        return [replace(table, single_bank=True) for table in tables]

    @cached_property
    def _residual_tables(self) -> list[Table]:
        words = np.zeros((BANK_COUNT, self.memory.word_count), np.int64)
        words[:, BRICK_SIZE * self._first_row :][:, : self.bricks.words.shape[1]] = (
            self.bricks.words
        )
        spans = [Span.from_width(self.memory.word_bits)]
        return [replace(Table.from_columns(bank, spans), single_bank=True) for bank in words]

    @cached_property
    def _max_index_table(self) -> Table:
        return Table.from_columns(self._max_index, [Span(0, self.memory.points - 1)])

    @property
    def tables(self) -> list[Table]:
        return [*super().tables, self._max_index_table]

    @property
    def first_reachable_indices(self) -> list[int]:
        return [*[0] * BANK_COUNT, *[BRICK_SIZE * self._first_row] * BANK_COUNT, 0]

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        pairs = zip(rgb, self.frac_bits, strict=True)
        return super().model([np.minimum(x, self._max_index << bits) for x, bits in pairs])

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        max_index = p.read_scalar(self._max_index_table)
        positions = [
            p.add_mux(compare_ge(p, x >> bits, max_index), [x, max_index << bits], "position")
            for x, bits in zip(rgb, self.frac_bits, strict=True)
        ]
        return super().build(p, positions)
