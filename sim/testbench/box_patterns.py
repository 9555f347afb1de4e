"""Generates test patterns, which are random contents for all of a box's tables.

A real look hides most faults: it leaves entries unused, and rounds low bits away. A pattern uses
every entry, keeps each stage's outputs evenly spread, and amplifies the low bits of a curve's
input. An inverted pattern has the complement of nearly every bit of the pattern with the same seed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...hw.box.fixed_core import FixedCoreStage
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.datapath.table import Table
from ...hw.stages.cube_bricks import BANK_COUNT, BRICK_SIZE, BrickGrid, BrickHeader
from ...hw.stages.cube_corners import DualModeCube
from ...hw.stages.cube_writable import WritableCompressedCube
from ...hw.stages.curve import CurveStage, PiecewisePolynomial, SegmentTree
from ...hw.stages.matrix import MatrixStage
from ...hw.stages.stage import Stage
from .box_thresholds import ThresholdChooser

# With these shifts, a polynomial's argument consists of the low bits of its input.
AMPLIFYING_SHIFTS, LARGE_SHIFT = Span(4, 11), 16
COEFFICIENT_FRACTION = 1 / 4  # of the output's range, for each higher coefficient
MAIN_GAIN, MAX_CROSS_GAIN = 1.06, 1 / 32  # of a matrix, from full scale to full scale
BRICKS_PER_WORD, MAX_RESIDUAL_BITS = 3, 9

Choosers = dict[tuple[int, int], ThresholdChooser]  # of one bank, by stage index and channel index


@dataclass(frozen=True)
class Pattern:
    """Specifies a test pattern.

    One with `is_extreme` sets the high bits that evenly spread outputs never need, at the cost of
    saturating often, and keeps the cube of the look before it. One with a `window` changes only the
    segments' thresholds, which it confines to those fractions of their inputs' range.
    """

    seed: int
    is_inverted: bool = False
    is_extreme: bool = False
    window: tuple[float, float] | None = None

    def fill_stages(
        self, stages: Sequence[Stage], pixels: Ints, choosers: Choosers
    ) -> tuple[Stage, ...]:
        """Return `stages` with this pattern in their tables, suited to the input codes `pixels`."""
        generator, rgb, results = _TableGenerator(self), list(np.ascontiguousarray(pixels.T)), []
        for stage_index, stage in enumerate(stages):
            rgb = results[-1].model(rgb) if results else rgb
            result = stage if self.window else generator.fill_stage(stage)
            if isinstance(result, CurveStage):
                channels = (
                    self._fill_thresholds(curve, rgb[k], choosers, (stage_index, k))
                    for k, curve in enumerate(result.channels)
                )
                result = CurveStage(tuple(channels))
            results.append(result)
        return tuple(results)

    def _fill_thresholds(
        self, curve: PiecewisePolynomial, x: Ints, choosers: Choosers, key: tuple[int, int]
    ) -> PiecewisePolynomial:
        """Return `curve` with any thresholds chosen for the inputs `x` by `choosers[key]`."""
        if not isinstance(curve.segments, SegmentTree):
            return curve
        span = curve.segments.levels[0].spans[0]
        chooser = ThresholdChooser(curve.table.depth, span)
        if not self.is_extreme:  # Saturation hides many of an extreme pattern's threshold faults.
            chooser = choosers.setdefault(key, chooser)
        starts = chooser.choose_starts(x, self.window or (0, 1))
        return replace(curve, segments=SegmentTree.from_starts(starts, span.high, span))


def _replace_entries(table: Table, columns: ArrayLike) -> Table:
    """Return a new table like `table`, with `columns` limited to its spans."""
    lows, highs = np.array([(span.low, span.high) for span in table.spans]).T[..., None]
    return Table.from_columns(np.clip(columns, lows, highs), table.spans)


class _TableGenerator:
    """Draws the tables of `pattern`. Its random sequence does not depend on `is_inverted`."""

    def __init__(self, pattern: Pattern) -> None:
        self._rng = np.random.default_rng(pattern.seed)
        self._is_inverted, self._is_extreme = pattern.is_inverted, pattern.is_extreme
        self._has_random_headers = pattern.seed % 2 == 1

    def fill_stage(self, stage: Stage) -> Stage:
        """Return `stage` with new tables, except for the segments' thresholds."""
        match stage:
            case CurveStage():
                return CurveStage(tuple(map(self._fill_curve, stage.channels)))
            case MatrixStage():
                return self._fill_matrix(stage)
            case FixedCoreStage():
                return replace(stage, bypass=self._draw_flag(stage.bypass))
            case DualModeCube() | WritableCompressedCube() if self._is_extreme:
                return stage
            case DualModeCube():
                lattice = self._draw(0, stage.spans[0].high, stage.lattice.shape)
                flag = self._draw_flag(stage.trilinear_flag)
                return replace(stage, lattice=lattice, trilinear_flag=flag)
            case WritableCompressedCube():
                return self._fill_compressed_cube(stage)
        raise AssertionError(f"a box has no stage of the kind {stage.kind}")

    def _mirror(self, values: Ints, low: int, high: int) -> Ints:
        """Return `values`, which an inverted pattern mirrors within `low` to `high`."""
        return low + high - values if self._is_inverted else values

    def _draw(self, low: int, high: int, shape: int | tuple[int, ...]) -> Ints:
        """Return random integers from `low` to `high`."""
        return self._mirror(self._rng.integers(low, high + 1, shape), low, high)

    def _draw_flag(self, table: Table) -> Table:
        return _replace_entries(table, self._draw(0, 1, 1))

    def _draw_stratified(self, high: int, count: int) -> Ints:
        """Return `count` random integers that evenly cover 0 to `high`, in random order."""
        fractions = (self._rng.permutation(count) + self._rng.random(count)) / count
        return self._mirror((fractions * (high + 1)).astype(np.int64), 0, high)

    def _fill_curve(self, curve: PiecewisePolynomial) -> PiecewisePolynomial:
        """Return one channel of a curve."""
        count, (shift_span, base_span, _, *higher_spans) = curve.table.depth, curve.table.spans
        # The range is made even, so that mirroring complements the low bits.
        output_range = ((curve.limits.high + 1) & ~1) << curve.guard_bits
        constants = self._draw_stratified(output_range - 1, count)
        shifts = self._draw(AMPLIFYING_SHIFTS.low, AMPLIFYING_SHIFTS.high, count)
        bases = self._draw(0, base_span.high, count)
        limits = [min(s.high, int(COEFFICIENT_FRACTION * output_range)) for s in higher_spans]
        coefficients = [self._draw(~limit, limit, count) for limit in limits]
        if self._is_extreme and curve.degree:
            shifts = self._draw(min(LARGE_SHIFT, shift_span.high), shift_span.high, count)
            coefficients[0] = self._draw(limits[0] // 2, limits[0], count)
            constants = ~self._draw(0, limits[0] // 4, count)
        elif self._is_extreme:
            constants = np.where(self._draw(0, 1, count), curve.limits.high, constants)
        table = _replace_entries(curve.table, [shifts, bases, constants, *coefficients])
        return replace(curve, table=table)

    def _fill_matrix(self, stage: MatrixStage) -> MatrixStage:
        """Return a matrix that is near a permutation, so that its outputs stay independent."""
        input_range, max_output = stage.input_spans[0].high + 1, stage.limits[0].high
        sum_range, shift = (max_output + 1) << stage.guard_bits[0], stage.terms[0].product_shift
        unit_gain = sum_range / input_range * 2.0**shift
        max_cross = int(MAX_CROSS_GAIN * unit_gain)
        gains = np.eye(3)[self._rng.permutation(3)] * self._rng.choice([-1, 1], (3, 1)) * MAIN_GAIN
        gains = (gains * unit_gain).astype(np.int64) + self._rng.integers(
            ~max_cross, max_cross, (3, 3)
        )
        noise = self._rng.integers(0, sum_range // 64, 3)
        offsets = (sum_range / 2 * (1 - gains.sum(axis=1) / unit_gain)).astype(np.int64) + noise
        gains, offsets = self._mirror(gains, -1, 0), self._mirror(offsets, 0, sum_range - 1)
        margins = self._draw(0, max_output >> 7, (3, 2))
        limits = np.abs([0, max_output] - margins)
        if self._is_extreme:
            limits = np.sort(self._draw(0, max_output, (3, 2)))
        return replace(
            stage,
            terms=tuple(
                replace(x, coefficient=_replace_entries(x.coefficient, gains[x.output, x.input]))
                for x in stage.terms
            ),
            offsets=tuple(map(_replace_entries, stage.offsets, offsets)),
            clamps=tuple(
                (_replace_entries(low_table, low), _replace_entries(high_table, high))
                for (low_table, high_table), (low, high) in zip(stage.clamps, limits, strict=True)
            ),
        )

    def _fill_compressed_cube(self, stage: WritableCompressedCube) -> WritableCompressedCube:
        """Return a cube of random bricks. Several bricks may read the same residuals.

        With an even seed, the bricks tile the memory. With an odd one, their headers are random.
        """
        memory, rng = stage.memory, self._rng
        grid = BrickGrid((memory.points,) * 3)
        count, group_count = int(np.prod(grid.shape)), memory.row_count // BRICK_SIZE
        field_bits = memory.word_bits // BRICKS_PER_WORD
        centre_limit = 1 << (memory.centre_bits - 1)
        indices = np.argsort(np.lexsort([rng.random(count), -grid.point_mask.sum(axis=0)]))
        header = BrickHeader(
            row=indices % group_count * BRICK_SIZE,
            is_thin=np.zeros(count, np.int64),
            start_bit=indices // group_count % BRICKS_PER_WORD * field_bits,
            widths=list(np.full((3, count), field_bits // 3)),
            centres=list(self._draw(-centre_limit, centre_limit - 1, (3, count))),
            exponents=list(np.zeros((3, count), np.int64)),
        )
        if self._has_random_headers:
            widths = self._draw(0, MAX_RESIDUAL_BITS, (3, count))
            start_bits = self._draw(0, memory.word_bits - 1, count)
            header = replace(
                header,
                row=self._draw(0, memory.row_count - BRICK_SIZE - 1, count),
                is_thin=self._draw(0, 1, count),
                start_bit=np.minimum(start_bits, memory.word_bits - widths.sum(axis=0) - 1),
                widths=list(widths),
            )
            smaller_grid = BrickGrid((memory.points - 1,) * 3)  # It changes the highest index.
            grid = smaller_grid if self._is_inverted and smaller_grid.shape == grid.shape else grid
        # No residual may take an entry out of its range.
        margin = ((1 << MAX_RESIDUAL_BITS) + centre_limit) // BRICK_SIZE
        bricks = replace(
            stage.bricks,
            grid=grid,
            bases=list(self._draw(margin, memory.base_span.high - margin, (3, count))),
            header=header,
            words=self._draw(0, (1 << memory.word_bits) - 1, (BANK_COUNT, memory.word_count)),
        )
        return replace(stage, bricks=bricks)
