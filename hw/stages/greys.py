"""The grey correction stage, which corrects the outputs for grey inputs and passes all other pixels
unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import numpy as np
from amaranth import Value

from ..datapath.arithmetic import BIT_SPAN
from ..datapath.elementwise import read_column
from ..datapath.fabric import MAX_LUT_TABLE_DEPTH
from ..datapath.fixed_point import Ints, Span
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .curve import SegmentTree
from .stage import InputTap, Stage

T = TypeVar("T")


class GreyAction(IntEnum):
    """The correction for a range of greys: keep the output, make it neutral, or replace it with
    stored codes.
    """

    KEEP = 0
    NEUTRAL = 1
    STORED = 2


def make_neutral(rgb: Sequence[T], chroma: T | None) -> list[T]:
    """Return `rgb` as a grey: green in every channel or, for Y'CbCr, luma with `chroma` as Cb and
    Cr.
    """
    return [rgb[1]] * 3 if chroma is None else [rgb[0], chroma, chroma]


@dataclass(frozen=True, eq=False)
class GreyCorrectionStage(Stage):
    """Corrects the outputs for grey inputs. A grey's level is its first input code, and `segments`
    partitions the levels.

    Each row of `table` is a segment: its `GreyAction`, then the three outputs for `STORED`.
    `in_chroma` and `out_chroma` are the code of a grey's Cb and Cr at a Y'CbCr port, and None at an
    RGB port. In the common case of one segment, no table is stored, and only one bit is delayed for
    this stage.
    """

    segments: SegmentTree
    table: Table
    in_chroma: int | None = None
    out_chroma: int | None = None

    kind = "Greys"
    reads_input = True

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        level, second, third = rgb[3:]
        grey_code = level if self.in_chroma is None else self.in_chroma
        is_grey = (second == grey_code) & (third == grey_code)
        segment = self.segments.model(level)
        action, *stored = (read_column(segment, column) for column in self.table.columns)
        is_neutral = is_grey & (action == GreyAction.NEUTRAL)
        is_stored = is_grey & (action == GreyAction.STORED)
        choices = zip(rgb[:3], make_neutral(rgb, self.out_chroma), stored, strict=True)
        return [
            np.where(is_stored, code, np.where(is_neutral, neutral, x))
            for x, neutral, code in choices
        ]

    def get_input_tap(self, input_span: Span) -> InputTap:
        spans = {"grey": BIT_SPAN} | ({"level": input_span} if self.segments.levels else {})

        def detect_grey(level: Value, second: Value, third: Value) -> list[Value]:
            grey_code = level if self.in_chroma is None else self.in_chroma
            return [(second == grey_code) & (third == grey_code), level][: len(spans)]

        return InputTap("greys", spans, detect_grey)

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        uncorrected, (is_grey, *level) = rgb[:3], rgb[3:]
        segment = self.segments.build(p, *level) if level else Wire.from_constant(0)
        action, *stored = self._read_segment_row(p, segment)
        chroma = None if self.out_chroma is None else Wire.from_constant(self.out_chroma)
        results = []
        for choices in zip(uncorrected, make_neutral(uncorrected, chroma), stored, strict=True):
            x, corrected = choices[0], p.add_mux(action, choices[: action.span.high + 1], "grey")
            results.append(x if corrected is x else p.add_mux(is_grey, [x, corrected], "corrected"))
        return results

    def _read_segment_row(self, p: Pipeline, segment: Wire) -> list[Wire]:
        """Return the row of `table` for `segment`.

        A table that is up to twice too deep for LUTs is split into its even and odd rows, so that
        it needs block RAM only if the search does.
        """
        table = self.table
        if not MAX_LUT_TABLE_DEPTH < table.depth <= 2 * MAX_LUT_TABLE_DEPTH:
            return p.read_table(table, segment)
        halves = (Table.from_columns(table.columns[:, parity::2], table.spans) for parity in (0, 1))
        columns = zip(*(p.read_table(half, segment >> 1) for half in halves), strict=True)
        return [p.add_mux(segment.take_low_bits(1), pair, "row") for pair in columns]

    @property
    def tables(self) -> list[Table]:
        return [*self.segments.tables, self.table]

    def __str__(self) -> str:
        actions = self.table.columns[0]
        if list(actions) == [GreyAction.NEUTRAL]:
            return "a neutral output for every grey"
        return f"corrected outputs in {np.count_nonzero(actions)} of {len(actions)} runs of greys"
