"""Measures a design on a range of consecutive inputs, in numpy or in native code.

The inputs are ordered by rank, with red varying slowest. A row consists of all blue values for one
red and one green value.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import BugError, ToolError
from ...gen.compiler.design import Design
from ...gen.compiler.visible_error import track_visible_error
from ...gen.ir.approximate_steps import (
    compile_approximate_reference,
    create_exact_reference,
    trace_steps,
)
from ...gen.ir.steps import Step, tabulate_leading_steps
from ...gen.native.adaptive import AdaptiveFunction
from ...gen.native.graph import PlanarFunction, Planes, UntraceableError
from ...gen.native.kernel import Kernel, Trace
from ...hw.datapath.elementwise import read_column
from ...hw.datapath.fixed_point import Ints, Span
from .accuracy import ErrorStatistics, get_level_bands
from .external import AnyDesign

INDEX_BITS = 16  # This holds the index of any code of one channel.
BLOCK_PIXELS = 1 << 15  # Larger blocks exceed the CPU cache, and smaller ones add Python overhead.
MIN_NATIVE_INPUT_COUNT = 1 << 24  # A look with formulas runs as native code for any count.
MIN_FUSED_INPUT_COUNT = 1 << 24


def count_channel_codes(design: AnyDesign) -> int:
    """Return the number of distinct input values in one channel of `design`."""
    return design.input.rank_span.high - design.input.rank_span.low + 1


def split_remaining_rows(design: AnyDesign, done_count: int, chunk_pixels: int) -> Iterator[range]:
    """Return the rows after the first `done_count` inputs, in ranges of about `chunk_pixels`."""
    row_length = count_channel_codes(design)
    row_count, rows_per_chunk = row_length**2, max(chunk_pixels // row_length, 1)
    return (
        range(start, min(start + rows_per_chunk, row_count))
        for start in range(done_count // row_length, row_count, rows_per_chunk)
    )


def measure_rows(design: Design, rows: range) -> ErrorStatistics:
    """Return the error statistics of `design` on every input in `rows`."""
    grid, statistics = _get_grid(design), ErrorStatistics()
    bands = [get_level_bands(design.input.rank_span, grid.ranks)] * 3
    for block in grid.iter_blocks(rows):
        errors = grid.evaluate(block).reshape(3, -1, len(grid.ranks))
        if np.isnan(errors[0].max()):
            raise BugError(
                "an input needs a saturation limit that the core omits; please report this bug"
            )
        codes = block.select_axes(grid.codes)
        pixel_errors = statistics.add_planes(codes, block.select_axes(bands), errors)
        track_visible_error(statistics, design, codes, pixel_errors)
    return statistics


class InputBlock(NamedTuple):
    """The inputs with one `red` index, a slice of `greens`, and every blue index."""

    red: int
    greens: slice

    def select_axes(self, tables: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        """Return the block's entries of each channel's table, in shapes that broadcast together."""
        red, green, blue = tables
        return [red[self.red : self.red + 1, None], green[self.greens, None], blue[None]]


class InputGrid:
    """Compares a design's model with its reference on blocks of consecutive inputs.

    `compare` maps seven planes to the results: the three references, the model's three outputs,
    and a flag for the inputs that need a saturation limit that the hardware omits.

    The leading per-channel steps and stages are evaluated only once per code, into tables. The
    reference evaluates `steps`, which are the look's own and not transformed by the compiler. With
    `native`, it is approximated in native code, and `ToolError` is raised if that cannot be
    compiled.
    """

    def __init__(
        self, design: Design, steps: Sequence[Step], compare: PlanarFunction, native: bool
    ) -> None:
        port = design.input
        self.ranks = np.arange(port.rank_span.low, port.rank_span.high + 1)
        self.codes = [port.encode_ranks(self.ranks)] * 3
        self._rows_per_block = max(BLOCK_PIXELS // len(self.ranks), 1)
        greens, blues = np.indices((self._rows_per_block, len(self.ranks))).reshape(2, -1)
        self._block_offsets = _pack_indices(0, greens, blues)

        levels = port.decode(self.codes[0])
        self._reference_tables, self._steps = tabulate_leading_steps(steps, levels)
        self._model_tables, self._stages = self.codes, list(design.plan.stages)
        while self._stages and self._stages[0].is_per_channel:
            self._model_tables = self._stages.pop(0).model(self._model_tables)
        self._function = self._create_function(compare, design.output.span, native)

    def _create_function(
        self, compare: PlanarFunction, output_span: Span, native: bool
    ) -> Callable[[Planes], np.ndarray]:
        """Return the function from a plane of packed indices to the results of `compare`."""
        input_count, index_spans = len(self.ranks) ** 3, [Span.from_width(3 * INDEX_BITS)]
        is_fused = input_count >= MIN_FUSED_INPUT_COUNT

        def trace_all(x: list[Any]) -> Sequence[Any]:
            references = trace_steps(self._steps, _read_tables(self._reference_tables, x[0]))
            return compare([*references, *self._run_model(x)])

        if native:
            with suppress(UntraceableError):
                return Kernel(Trace(trace_all, index_spans, is_approximate=True), is_fused)
        # Otherwise each part is native code where it can be.
        reference = (
            compile_approximate_reference(self._steps, is_fused)
            if native
            else create_exact_reference(self._steps)
        )
        model = AdaptiveFunction(self._run_model, index_spans)
        comparison = AdaptiveFunction(compare, [None] * 3 + [output_span] * 3 + [Span(0, 1)])
        return lambda x: comparison(
            [*reference(_read_tables(self._reference_tables, x[0])), *model(x)]
        )

    def _run_model(self, planes: list[Ints]) -> list[Ints]:
        """Return the model's outputs and the limit flag, for one plane of packed indices."""
        codes, rgb = (_read_tables(x, planes[0]) for x in (self.codes, self._model_tables))
        is_valid = np.zeros_like(planes[0]) == 0
        for stage in self._stages:
            for operation, x in stage.iter_unsaturated_results(rgb):
                (has_low, has_high), span = operation.active_limits, operation.span
                clamped = x if has_low else np.maximum(x, span.low)
                is_valid &= x == (clamped if has_high else np.minimum(clamped, span.high))
            rgb = stage.model(rgb + codes if stage.reads_input else rgb)
        return [*rgb, ~is_valid]

    def iter_blocks(self, rows: range) -> Iterator[InputBlock]:
        """Yield the blocks, of about `BLOCK_PIXELS` inputs, that cover `rows` in order."""
        row, row_length = rows.start, len(self.ranks)
        while row < rows.stop:
            red, green = divmod(row, row_length)
            row_count = min(self._rows_per_block, row_length - green, rows.stop - row)
            yield InputBlock(red, slice(green, green + row_count))
            row += row_count

    def evaluate(self, block: InputBlock) -> np.ndarray:
        """Return the results of `compare` for `block`, with one row each."""
        pixel_count = (block.greens.stop - block.greens.start) * len(self.ranks)
        first_index = _pack_indices(block.red, block.greens.start, 0)
        return self._function([self._block_offsets[:pixel_count] + first_index])


def _pack_indices(red: Any, green: Any, blue: Any) -> Any:
    return (red << (2 * INDEX_BITS)) | (green << INDEX_BITS) | blue


def _read_tables(tables: Planes, packed_indices: Ints) -> list[Any]:
    """Return the entry of each channel's table at that channel's field of `packed_indices`."""
    return [
        read_column((packed_indices >> (field * INDEX_BITS)) & ((1 << INDEX_BITS) - 1), table)
        for field, table in zip((2, 1, 0), tables, strict=True)
    ]


@lru_cache(1)
def _get_grid(design: Design) -> InputGrid:
    """Return the cached grid of the errors of `design`, in native code if that is worthwhile and
    possible. Red's error is NaN where an input needs an omitted limit.
    """

    def compute_errors(planes: list[Any]) -> list[Any]:
        red, green, blue = map(design.output.compute_error, planes[3:6], planes[:3])
        return [np.where(planes[6], np.nan, red), green, blue]

    if design.measured or count_channel_codes(design) ** 3 >= MIN_NATIVE_INPUT_COUNT:
        with suppress(ToolError):
            return InputGrid(design, design.look.steps(), compute_errors, native=True)
    return InputGrid(design, design.look.steps(), compute_errors, native=False)
