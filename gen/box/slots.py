"""Defines the slots of a box, which are stages whose widths are fixed before any look is known.

Every signal between two slots is an unsigned word from 0 to the slot's `max_output`. Widths are
given as bits beyond the output's: with `k` more, a step is `2**-k` code wherever the look's gain is
1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ...hw.datapath.arithmetic import MAX_GATED_OPERAND_BITS
from ...hw.stages.cube_writable import BrickMemory
from ..ir.steps import Lattice

MAX_DIRECT_BITS = 12  # an input this narrow indexes a table
MAX_WORD_BITS = 36  # the width of two multipliers

CODED_BITS = 12  # for log or gamma signals, with a margin for steep grades
LINEAR_BITS = 24  # linear light: 6 stops over white, and the slope of a display curve at black
NARROW_BITS = 10  # for linear light after the cube; at 10 bits, one multiplier and a few adders
DECODED_BITS = 22  # linear light out of a polynomial, whose row then fills four block RAMs
POSITION_BITS = 5  # the fraction of a cube's cell
ENTRY_BITS = 2  # a cube's entries, which round to an eighth of a code
BLEND_BITS = 6  # that a cube's output has beyond its entries

# On each axis. Any larger cube slot is compressed, and has the second number.
MAX_UNCOMPRESSED_POINTS, COMPRESSED_POINTS = 49, 65
MIN_COMPRESSED_POINTS = 33  # a compressed slot subdivides a smaller cube, for precise positions
COMPRESSED_ENTRY_BITS = 4  # so that a step of a quarter of a code can cover four times the range
COMPRESSED_POSITION_BITS = 7  # a show LUT can cross the whole range in one cell
CENTRE_BITS = 7  # at 10 bits, a brick's bases and header then fill the width of five block RAMs
# The words of each bank of residuals, and their width: up to 10 output bits, and beyond. Four banks
# take 144 block RAMs, which fill an 85F at 10 bits beside `curve,matrix,curve,matrix` and a curve.
NARROW_RESIDUAL_BANK, WIDE_RESIDUAL_BANK = (18432, 36), (12288, 54)

GUARD_BITS = 3  # below the output's last bit, in a sum of rounded terms
CODE_GUARD_BITS = 6  # the same where the output is whole codes
GAIN_BITS = 4  # a sign, and gains of up to 8 from full scale to full scale
MIN_GAIN_BITS = 2  # where bits are costly; a larger gain then uses less of the output's range
OFFSET_BITS = 7  # above the output's range, to cancel three such products and their input's offset

LAST_CURVE_SEGMENTS = 64
MIN_ARGUMENT_BITS = 18  # the operand width of one multiplier
SEGMENT_BITS = 4  # a segment spans 1/16 of the output or less, so its argument can be shorter
LAST_CURVE_EXTRA_BITS = (2, 2, -2)  # as `_CurveStyle.extra_bits`, for the last curve


@dataclass(frozen=True)
class _CurveStyle:
    """Holds the segment count and the relative widths of one kind of polynomial curve slot."""

    segments: int
    guard_bits: int
    # Each coefficient's width minus the sum's, from degree 0. Higher degrees need fewer bits.
    extra_bits: tuple[int, ...]


# At 10 bits these use 4, 9, 3 and 2 multipliers per channel, which is all that an 85F has free.
CODED_CURVE = _CurveStyle(segments=128, guard_bits=GUARD_BITS, extra_bits=(2, -2, -7, -9))
LINEAR_CURVE = _CurveStyle(segments=256, guard_bits=1, extra_bits=(2, -2, -8, -14))
SHAPER_CURVE = _CurveStyle(segments=128, guard_bits=2, extra_bits=(2, -4, -6, -8))
NARROW_CURVE = _CurveStyle(segments=64, guard_bits=2, extra_bits=(2, -3, -6))


@dataclass(frozen=True)
class CurveSlot:
    """Describes a curve slot. If `segments` is 0, it has a table entry for every input.

    Otherwise it has that many polynomials, whose `coefficient_bits` are listed from degree 0.
    """

    max_output: int
    segments: int = 0
    argument_bits: int = 0
    guard_bits: int = 0
    coefficient_bits: tuple[int, ...] = ()

    kind = "curve"

    @property
    def table_count(self) -> int:
        """The number of tables: for each channel, the levels of its search tree and its rows."""
        return 3 * max(self.segments.bit_length(), 1)


@dataclass(frozen=True)
class MatrixSlot:
    """Describes a matrix slot, whose coefficients have `shift + guard_bits` fraction bits."""

    max_output: int
    coefficient_bits: int
    offset_bits: int
    shift: int
    guard_bits: int

    kind = "matrix"
    table_count = 18  # nine coefficients, three offsets and six limits


@dataclass(frozen=True)
class CubeSlot:
    """Describes a cube slot. Its positions have `frac_bits`, and its outputs have `extra_bits` more
    than its entries. With `single_bank`, the box is in bypass while the entries are written.
    """

    max_output: int
    points: int
    entry_bits: int
    frac_bits: int
    extra_bits: int
    single_bank: bool = False

    kind = "cube"
    table_count = 9  # eight banks and a setting

    def can_hold(self, lattice: Lattice) -> bool:
        """Return whether the slot can interpolate `lattice` without resampling it."""
        return max(lattice.table.shape[:3]) <= self.points

    def choose_point_count(self, min_points: int) -> int:
        """Return the points per axis with which the slot stores a cube of `min_points`."""
        return self.points

    def choose_resampled_point_count(self, lattice: Lattice) -> int:
        """Return the points per axis to which a `lattice` that the slot cannot hold is resampled.

        If it is no larger than the slot, its cells are subdivided, so that its corners are kept.
        """
        cell_count = int(lattice.max_index.max())
        return self.points - (self.points - 1) % min(cell_count, self.points - 1)


@dataclass(frozen=True, kw_only=True)
class CompressedCubeSlot(CubeSlot):
    """Describes a slot for a compressed tetrahedral cube of up to `points` per axis."""

    centre_bits: int
    word_bits: int
    word_count: int
    single_bank: bool = True

    @property
    def memory(self) -> BrickMemory:
        return BrickMemory(
            self.points, self.entry_bits, self.centre_bits, self.word_bits, self.word_count
        )

    def can_hold(self, lattice: Lattice) -> bool:
        return lattice.interpolation == "tetrahedral" and super().can_hold(lattice)

    def choose_point_count(self, min_points: int) -> int:
        return max(min_points, MIN_COMPRESSED_POINTS)


Slot = CurveSlot | MatrixSlot | CubeSlot


def size_slots(
    kinds: Sequence[str],
    point_count: int,
    in_bits: int,
    out_bits: int,
    may_be_graded: bool = True,
    core_port_bits: int | None = None,
) -> Iterator[Slot]:
    """Yield a slot for each of `kinds`, with widths to suit the ports. A cube has `point_count`
    points per axis.

    The first matrix may work in linear light, so the signals on both its sides are wide. If
    `may_be_graded`, a grade can precede linear light, so the same applies to a second matrix
    between two curves. After the cube no signal is more precise than its entries, so a further
    matrix there is narrow. With `core_port_bits`, the last slot outputs words of that width to a
    fixed core.
    """
    cube_index = kinds.index("cube") if "cube" in kinds else len(kinds)
    matrix_indices = [k for k, kind in enumerate(kinds) if kind == "matrix"]
    # A fixed core may start with a curve.
    padded_kinds = [*kinds, "curve"] if core_port_bits else list(kinds)
    between_curves = [
        k for k in matrix_indices[1:] if padded_kinds[k - 1 : k + 2] == ["curve", "matrix", "curve"]
    ]
    # A leading matrix decodes Y'CbCr, and so does not count as the first.
    later_count = may_be_graded * (2 if kinds[0] == "matrix" and not core_port_bits else 1)
    later_linear = [k for k in between_curves if k < cube_index][:later_count]
    # After the cube, a last matrix encodes Y'CbCr.
    encoders = [k for k in matrix_indices if k == len(padded_kinds) - 1]
    narrow = {k for k in between_curves + encoders if k > cube_index}
    linear = {*matrix_indices[:1], *later_linear} - narrow.intersection(encoders)

    is_compressed = point_count > MAX_UNCOMPRESSED_POINTS
    bits, point_count = in_bits, COMPRESSED_POINTS if is_compressed else point_count
    position_bits = out_bits + (COMPRESSED_POSITION_BITS if is_compressed else POSITION_BITS)
    for index, (kind, next_kind) in enumerate(pairwise([*kinds, None])):
        adjacent = {index, index + 1}
        if next_kind is None:
            max_output = _get_max_word(core_port_bits or out_bits)
        elif next_kind == "cube":
            max_output = (point_count - 1) << position_bits
        elif index + 1 in later_linear:
            max_output = _get_max_word(min(out_bits + DECODED_BITS, MAX_WORD_BITS))
        elif adjacent & linear:
            max_output = _get_max_word(min(out_bits + LINEAR_BITS, MAX_WORD_BITS))
        else:
            max_output = _get_max_word(
                out_bits + (NARROW_BITS if adjacent & narrow else CODED_BITS)
            )

        if kind == "cube":
            slot = _size_cube(point_count, position_bits, out_bits)
        elif kind == "matrix" and core_port_bits and next_kind is None:
            # A grade with no clamp takes ACEScct down to -900, and little of that range is kept.
            slot = _size_matrix(
                bits, max_output, out_bits, GAIN_BITS, MAX_WORD_BITS, max(bits - core_port_bits, 0)
            )
        elif kind == "matrix" and index in narrow and next_kind:
            slot = _size_matrix(
                bits,
                max_output,
                out_bits,
                MIN_GAIN_BITS,
                max_output.bit_length() - MAX_GATED_OPERAND_BITS,
            )
        elif kind == "matrix":
            scalable = bool(later_linear) and index in linear
            slot = _size_matrix(
                bits, max_output, out_bits, MIN_GAIN_BITS if scalable else GAIN_BITS, MAX_WORD_BITS
            )
        elif bits <= MAX_DIRECT_BITS:
            slot = CurveSlot(max_output)
        elif next_kind is None and not core_port_bits:
            slot = _size_last_curve(max_output)
        elif index + 1 in later_linear:
            slot = _size_inner_curve(max_output, LINEAR_CURVE)
        elif index + 1 in narrow:
            slot = _size_inner_curve(max_output, NARROW_CURVE)
        else:
            slot = _size_inner_curve(
                max_output, SHAPER_CURVE if index - 1 in later_linear else CODED_CURVE
            )
        yield slot
        bits = slot.max_output.bit_length()


def _get_max_word(bits: int) -> int:
    """Return the largest unsigned word of `bits` bits."""
    return (1 << bits) - 1


def _size_cube(point_count: int, position_bits: int, out_bits: int) -> CubeSlot:
    """Return a cube slot of `point_count` points per axis, for a box with `out_bits` output
    bits.
    """
    is_compressed = point_count > MAX_UNCOMPRESSED_POINTS
    entry_bits = out_bits + (COMPRESSED_ENTRY_BITS if is_compressed else ENTRY_BITS)
    max_output = _get_max_word(entry_bits + BLEND_BITS)
    sizes = max_output, point_count, entry_bits, position_bits, BLEND_BITS
    if not is_compressed:
        return CubeSlot(*sizes)
    word_count, word_bits = NARROW_RESIDUAL_BANK if out_bits <= 10 else WIDE_RESIDUAL_BANK
    return CompressedCubeSlot(
        *sizes, centre_bits=CENTRE_BITS, word_bits=word_bits, word_count=word_count
    )


def _size_matrix(
    in_bits: int,
    max_output: int,
    out_bits: int,
    gain_bits: int,
    max_coefficient_bits: int,
    zoom_bits: int = 0,
) -> MatrixSlot:
    """Return a matrix slot from words of `in_bits` bits to words up to `max_output`.

    With `zoom_bits`, as little as `2**-zoom_bits` of the input's range can fill the output.
    """
    bits = max_output.bit_length()
    guard_bits = GUARD_BITS + max(out_bits + CODE_GUARD_BITS - bits, 0)
    coefficient_bits = min(bits + zoom_bits + guard_bits + 1, max_coefficient_bits)
    frac_bits = coefficient_bits - gain_bits - zoom_bits - (bits - in_bits)
    return MatrixSlot(
        max_output=max_output,
        coefficient_bits=coefficient_bits,
        offset_bits=bits + zoom_bits + guard_bits + OFFSET_BITS,
        shift=frac_bits - guard_bits,
        guard_bits=guard_bits,
    )


def _size_inner_curve(max_output: int, style: _CurveStyle) -> CurveSlot:
    """Return a polynomial curve slot of `style`, whose words up to `max_output` feed another
    stage.
    """
    bits = max_output.bit_length()
    return CurveSlot(
        max_output=max_output,
        segments=style.segments,
        argument_bits=max(bits - SEGMENT_BITS, MIN_ARGUMENT_BITS),
        guard_bits=style.guard_bits,
        coefficient_bits=tuple(bits + style.guard_bits + extra for extra in style.extra_bits),
    )


def _size_last_curve(max_output: int) -> CurveSlot:
    """Return the polynomial curve slot that outputs the box's codes, up to `max_output`.

    Whole codes need little accuracy, so it is linear up to 10 bits and quadratic beyond.
    """
    bits = max_output.bit_length()
    term_count = 2 if bits <= 10 else 3
    return CurveSlot(
        max_output=max_output,
        segments=LAST_CURVE_SEGMENTS,
        argument_bits=bits + 2,  # a quarter of a code in a segment that spans them all
        guard_bits=CODE_GUARD_BITS,
        coefficient_bits=tuple(
            bits + CODE_GUARD_BITS + extra for extra in LAST_CURVE_EXTRA_BITS[:term_count]
        ),
    )
