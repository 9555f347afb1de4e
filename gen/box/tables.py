"""Computes the tables of a box's matrix and cube slots.

Their widths are fixed, so each signal is scaled to fill its word. Their errors come from the same
analysis as a core's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...hw.datapath.fixed_point import Span, get_rounding_bias
from ...hw.datapath.table import Table
from ...hw.stages.cube_corners import DualModeCube
from ...hw.stages.cube_writable import WritableCompressedCube
from ...hw.stages.matrix import MatrixStage, MatrixTerm
from ...hw.stages.stage import Stage
from ..bound.coding import SignalCoding
from ..bound.curve_cost import get_truncation_error_range
from ..bound.linear_cost import compute_cube_error_cost, compute_matrix_error_cost
from ..bound.sensitivity import Sensitivities, Sensitivity
from ..fit.matrix import compute_mean_sum
from ..fit.target import quantise_values
from ..ir.steps import Affine, Clamp, Floats, Lattice
from ..lower.sections import CubeSection, MatrixSection
from ..lower.transfer import UnfitError
from .arrange import get_lattice_ranges
from .cache import CUBE_WEIGHT, FIT_CACHE, STAGE_WEIGHT
from .compress import compress_table
from .slots import CompressedCubeSlot, CubeSlot, MatrixSlot

MAX_GAIN_FRACTION = 0.999  # of a coefficient's range, so that rounding cannot overflow it
NEGLIGIBLE_STEP_COST = 2.0**-7  # of the budget; a finer step than this brings no benefit
CODE_BITS = (8, 10, 12)  # of the codes that cube files often hold


@dataclass(frozen=True)
class FilledSlot:
    """Holds the stage for a slot. The span of each of `outputs` has the words that the stage can
    produce.
    """

    stage: Stage
    outputs: tuple[SignalCoding, ...]
    error: float  # as a fraction of the budget


def make_full_range_coding(max_word: int, low: float, high: float) -> SignalCoding:
    """Return the coding in which the words from 0 to `max_word` represent the values from `low` to
    `high`.
    """
    return SignalCoding(Span(0, max_word), (high - low if high > low else 1) / max_word, low)


def compute_negligible_step(sensitivity: Sensitivity) -> float:
    """Return a quantisation step whose error is negligible under `sensitivity`, or 0 if there is
    none.

    It is a power of two, so a new grade seldom changes it.
    """
    step = (
        NEGLIGIBLE_STEP_COST * min(1 / sensitivity.max_slope, sensitivity.high - sensitivity.low)
        if sensitivity.max_slope
        else 0
    )
    return 2.0 ** math.floor(math.log2(step)) if step else 0.0


def _make_scalar_table(value: int, span: Span) -> Table:
    """Return a one-entry table that holds `value`. Raises `UnfitError` if `value` is outside
    `span`.
    """
    if not span.low <= value <= span.high:
        raise UnfitError("a gain or an offset is too large for the box's matrix")
    return Table(np.array([[value]], np.int64), (span,))


def fill_matrix(
    slot_index: int,
    slot: MatrixSlot,
    section: MatrixSection,
    input_span: Span,
    inputs: tuple[SignalCoding, ...],
    sensitivities: Sensitivities,
    outputs: tuple[SignalCoding, ...] | None,
    round_step: bool = False,
) -> FilledSlot:
    """Return the stage that computes `section` in `slot`. Raises `UnfitError` if a gain or an
    offset overflows.

    `outputs` is None if the next stage accepts any coding. `slot_index` is part of the cache key,
    so that two equal matrices do not share their tables. With `round_step`, an output step that the
    gains limit is a power of two, so that a new grade seldom changes the next stage.
    """
    affine, clamp = section.affine, section.clamp
    rows = np.column_stack([affine.matrix, affine.offset, clamp.low, clamp.high, section.inputs])
    return _fill_matrix_cached(
        slot_index, slot, rows.tobytes(), input_span, inputs, sensitivities, outputs, round_step
    )


@FIT_CACHE.memoise(STAGE_WEIGHT)
def _fill_matrix_cached(
    slot_index: int,
    slot: MatrixSlot,
    packed_section: bytes,
    input_span: Span,
    inputs: tuple[SignalCoding, ...],
    sensitivities: Sensitivities,
    outputs: tuple[SignalCoding, ...] | None,
    round_step: bool,
) -> FilledSlot:
    """Implement `fill_matrix`, with the section as bytes so that the cache recognises an equal
    one.
    """
    rows = np.frombuffer(packed_section).reshape(3, -1)
    affine, clamp = Affine(rows[:, :3], rows[:, 3]), Clamp(rows[:, 4], rows[:, 5])
    section = MatrixSection(rows[:, 6:], (), affine, clamp)
    frac_bits, word = slot.shift + slot.guard_bits, Span(0, slot.max_output)
    gain_span, offset_span = (
        Span.from_width(n, True) for n in (slot.coefficient_bits, slot.offset_bits)
    )
    # For each output, this is the range of values that occur and affect the box's output.
    ranges = section.outputs.clip(*np.array([[y.low, y.high] for y in sensitivities]).T[..., None])
    # A constant, on either side, goes into the offsets.
    varies = np.diff(ranges) > 0
    gains = (
        section.affine.matrix * varies * (np.diff(section.inputs).T > 0) * [x.step for x in inputs]
    )
    if outputs is None:
        min_steps = (
            np.abs(gains).max(axis=1) * 2.0**frac_bits / (MAX_GAIN_FRACTION * gain_span.high)
        )
        if round_step:
            min_steps = 2 ** np.ceil(np.log2(min_steps))
        outputs = tuple(
            map(_choose_output_coding, [slot.max_output] * 3, sensitivities, min_steps.tolist())
        )
    coefficients = quantise_values(gains / [[y.step] for y in outputs], frac_bits)

    terms = [
        MatrixTerm(c, j, 0, _make_scalar_table(int(coefficients[c, j]), gain_span), slot.shift)
        for c, j in np.ndindex(3, 3)
    ]
    # The offsets make each output right for the middle of the inputs.
    midpoints = np.array([x.get_value_range().mean() for x in inputs]).clip(*section.inputs.T)
    words = np.array(list(map(SignalCoding.to_words, inputs, midpoints)))
    target_values = np.where(varies[:, 0], section.affine.apply(midpoints), ranges[:, 0])
    sums = np.ldexp(list(map(SignalCoding.to_words, outputs, target_values)), slot.guard_bits)
    sums -= [compute_mean_sum(terms[3 * c : 3 * c + 3], words) for c in range(3)]
    offsets = quantise_values(sums - get_truncation_error_range(slot.guard_bits).mean(), 0).tolist()

    limits = [
        word.clip(Span.from_values(quantise_values(y.to_words(ends), 0)))
        for y, ends in zip(outputs, ranges, strict=True)
    ]
    stage = MatrixStage(
        input_spans=(input_span,) * 3,
        terms=tuple(terms),
        offsets=tuple(_make_scalar_table(value, offset_span) for value in offsets),
        guard_bits=(slot.guard_bits,) * 3,
        limits=(word,) * 3,
        clamps=tuple(
            (_make_scalar_table(span.low, word), _make_scalar_table(span.high, word))
            for span in limits
        ),
    )
    outputs = tuple(replace(y, span=span) for y, span in zip(outputs, limits, strict=True))
    return FilledSlot(
        stage, outputs, compute_matrix_error_cost(stage, section, inputs, outputs, sensitivities)
    )


def _choose_output_coding(max_word: int, sensitivity: Sensitivity, min_step: float) -> SignalCoding:
    """Return the finest coding of a matrix's output whose step is at least `min_step`, as its gains
    require.

    If `min_step` is the limit, a negligible step is used where that is larger, since it does not
    change with the gains.
    """
    full_range_coding = make_full_range_coding(max_word, sensitivity.low, sensitivity.high)
    if full_range_coding.step >= min_step:
        return full_range_coding
    return replace(full_range_coding, step=max(min_step, compute_negligible_step(sensitivity)))


@FIT_CACHE.memoise(CUBE_WEIGHT)
def fill_cube(slot: CubeSlot, lattice: Lattice, sensitivities: Sensitivities) -> FilledSlot:
    """Return the stage that holds `lattice` in `slot`, with its error under `sensitivities`.

    The tables depend on `lattice` alone.
    """
    stage, outputs = (
        _compress_cube(slot, lattice)
        if isinstance(slot, CompressedCubeSlot)
        else _quantise_cube(slot, lattice)
    )
    section = CubeSection(np.stack([np.zeros(3), lattice.max_index], axis=1), (), lattice)
    return FilledSlot(
        stage, outputs, compute_cube_error_cost(stage, section, outputs, sensitivities)
    )


@FIT_CACHE.memoise(CUBE_WEIGHT)
def _compress_cube(
    slot: CompressedCubeSlot, lattice: Lattice
) -> tuple[WritableCompressedCube, tuple[SignalCoding, ...]]:
    """Return the stage that holds `lattice` in `slot`, and the coding of each output channel."""
    entries, word = compress_table(lattice.table, slot.memory), Span(0, slot.max_output)
    shift = slot.frac_bits - slot.extra_bits
    stage = WritableCompressedCube(
        frac_bits=(slot.frac_bits,) * 3,
        offsets=(get_rounding_bias(shift),) * 3,
        shifts=(shift,) * 3,
        limits=(word,) * 3,
        bricks=entries.bricks,
        memory=slot.memory,
    )
    return stage, (SignalCoding(word, entries.step / 2**slot.extra_bits, entries.origin),) * 3


@FIT_CACHE.memoise(CUBE_WEIGHT)
def _quantise_cube(
    slot: CubeSlot, lattice: Lattice
) -> tuple[DualModeCube, tuple[SignalCoding, ...]]:
    """Return the stage that holds `lattice` in `slot`, and the coding of each output channel."""
    max_word, word = (1 << slot.entry_bits) - 1, Span(0, slot.max_output)
    channels, outputs = [], []
    for values, ends in zip(
        np.moveaxis(lattice.table, 3, 0), get_lattice_ranges(lattice), strict=True
    ):
        entry_coding = _choose_entry_coding(
            values, make_full_range_coding(max_word, *ends), slot.points
        )
        channels.append(np.rint(entry_coding.to_words(values)).astype(np.int64))
        outputs.append(
            SignalCoding(word, entry_coding.step / 2**slot.extra_bits, entry_coding.origin)
        )
    shift = slot.frac_bits - slot.extra_bits
    stage = DualModeCube(
        lattice=np.stack(channels, axis=-1),
        spans=(Span(0, max_word),) * 3,
        frac_bits=(slot.frac_bits,) * 3,
        offsets=(get_rounding_bias(shift),) * 3,
        shifts=(shift,) * 3,
        limits=(word,) * 3,
        trilinear_flag=Table.from_columns(int(lattice.interpolation == "trilinear"), [Span(0, 1)]),
        single_bank=slot.single_bank,
    )
    return stage, tuple(outputs)


def _choose_entry_coding(
    values: Floats, full_range_coding: SignalCoding, point_count: int
) -> SignalCoding:
    """Return the variant of `full_range_coding` that represents `values` with the smallest error.

    A ramp is exact if each cell spans a whole number of steps, and a table of codes is exact if
    each code does.
    """
    max_word = full_range_coding.span.high
    whole_cell_step = full_range_coding.step * max_word / (max_word - max_word % (point_count - 1))
    units = 1, *(1 / ((1 << bits) - 1) for bits in CODE_BITS)
    steps = [full_range_coding.step, whole_cell_step]
    steps += [unit * 2.0 ** math.ceil(math.log2(full_range_coding.step / unit)) for unit in units]

    def compute_max_error(coding: SignalCoding) -> float:
        return np.abs(coding.to_values(np.rint(coding.to_words(values))) - values).max()

    return min((replace(full_range_coding, step=step) for step in steps), key=compute_max_error)
