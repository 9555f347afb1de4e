"""Assigns a CDL, a cube and the conversions of a box's signals to its slots, for the C driver.

The driver computes the tables at run time. This plan fixes what each slot does, and what the words
between two slots represent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..box.shape import BoxShape
from ..box.slots import CubeSlot, CurveSlot, MatrixSlot, Slot
from ..ir.signals import FOOTROOM_LIMIT, HEADROOM_LIMIT, VideoSignal
from ..ir.steps import Floats

# The errors that a segmented curve tries first, in output codes.
INNER_TOLERANCE_CODES, LAST_TOLERANCE_CODES = 2.0**-9, 2.0**-5
FINE_TOLERANCE_CODES = 2.0**-12  # before a fixed look, and for an identity before a cube
MAX_TOLERANCE_CODES = 0.25
WIDE_EXTRA_BITS = 20  # A word with this many bits more than the output has precision to spare.


class SlotRole(Enum):
    """The part of the look that a curve or a matrix computes."""

    IDENTITY = auto()
    DECODER = auto()  # from Y'CbCr
    POWER = auto()  # a CDL's slope, offset and power
    SATURATION = auto()
    ENCODER = auto()  # to Y'CbCr


@dataclass(frozen=True)
class WordCoding:
    """Represents a value as the word `zero + unit * value`."""

    unit: float
    zero: float = 0.0


@dataclass(frozen=True)
class PlannedSlot:
    """Holds the `role` of `slot`, and the coding and the `limits` of the value at its output.

    `min_tolerance` is the error that a segmented curve tries first, as a value.
    """

    slot: Slot
    role: SlotRole
    input_bits: int
    output: WordCoding
    limits: tuple[float, float]
    min_tolerance: float


@dataclass(frozen=True)
class SlotPlan:
    """Holds the coding of a box's input, its planned slots, and its 3 x 4 Y'CbCr matrices."""

    input: WordCoding
    slots: tuple[PlannedSlot, ...]
    decoding_matrix: Floats
    encoding_matrix: Floats

    def has_role(self, role: SlotRole) -> bool:
        """Return whether any slot has `role`."""
        return any(slot.role is role for slot in self.slots)


def plan_slots(shape: BoxShape, signal_names: Sequence[str | None]) -> SlotPlan | None:
    """Return the plan for a box of `shape` with the built-in signals `signal_names`.

    Return None if the driver cannot compute the box's tables: it has an ARRIRAW input or a slot of
    another kind, or lacks a matrix for a signal.
    """
    in_signal, out_signal = (VideoSignal.parse(name or "rgb") for name in signal_names)
    if shape.fixed:  # The fixed look ends in the output signal's conversion.
        out_signal = VideoSignal()
    if shape.raw or any(type(x) not in (CurveSlot, MatrixSlot, CubeSlot) for x in shape.slots):
        return None
    if not (roles := _assign_roles(shape.slots, in_signal, out_signal)):
        return None
    # Sub-blacks and super-whites must reach the CDL, whose slope and offset can restore them.
    power_index = roles.index(SlotRole.POWER) if SlotRole.POWER in roles else 0
    planned_slots = tuple(
        PlannedSlot(
            slot=slot,
            role=role,
            input_bits=span.bits,
            output=_choose_output_coding(shape, index, out_signal),
            limits=(FOOTROOM_LIMIT, HEADROOM_LIMIT) if index < power_index else (0.0, 1.0),
            min_tolerance=_choose_tolerance_codes(shape, index, role) / ((1 << shape.out_bits) - 1),
        )
        for index, (slot, role, span) in enumerate(
            zip(shape.slots, roles, shape.slot_input_spans, strict=True)
        )
    )
    matrix, offset = in_signal.compute_encoding_matrix(shape.in_bits)
    inverse = np.linalg.inv(matrix).astype(np.float64)
    return SlotPlan(
        input=_get_port_coding(in_signal, shape.in_bits),
        slots=planned_slots,
        decoding_matrix=np.column_stack([inverse, -inverse @ offset]),
        encoding_matrix=np.column_stack(out_signal.compute_encoding_matrix(shape.out_bits)),
    )


def _assign_roles(
    slots: Sequence[Slot], in_signal: VideoSignal, out_signal: VideoSignal
) -> list[SlotRole] | None:
    """Return the role of each of `slots`, or None if a Y'CbCr signal finds no matrix."""
    roles = [SlotRole.IDENTITY] * len(slots)
    cube_index = next((k for k, slot in enumerate(slots) if isinstance(slot, CubeSlot)), None)
    start, stop = 0, len(slots) if cube_index is None else cube_index

    def assign_role(role: SlotRole, slot_type: type, indices: Sequence[int]) -> int | None:
        """Give `role` to the first slot of `slot_type` in `indices`, and return its index."""
        index = next((k for k in indices if isinstance(slots[k], slot_type)), None)
        if index is not None:
            roles[index] = role
        return index

    if not in_signal.is_rgb:
        if (index := assign_role(SlotRole.DECODER, MatrixSlot, range(stop))) is None:
            return None
        start = index + 1
    if not out_signal.is_rgb:
        indices = range(start if cube_index is None else cube_index, len(slots))[::-1]
        if (index := assign_role(SlotRole.ENCODER, MatrixSlot, indices)) is None:
            return None
        stop = min(stop, index)
        if index == 0:  # No earlier slot could clamp R'G'B' to 0..1.
            return None
    if (index := assign_role(SlotRole.POWER, CurveSlot, range(start, stop))) is not None:
        assign_role(SlotRole.SATURATION, MatrixSlot, range(index, stop))
    return roles


def _get_port_coding(signal: VideoSignal, bits: int) -> WordCoding:
    """Return the coding of R'G'B' at a port with `signal`, or for Y'CbCr that of its full scale."""
    max_code = (1 << bits) - 1
    if not signal.is_rgb:
        return WordCoding(max_code)
    matrix, offset = signal.compute_encoding_matrix(bits)
    return WordCoding(matrix[0, 0] * max_code, offset[0] * max_code)


def _choose_output_coding(shape: BoxShape, index: int, out_signal: VideoSignal) -> WordCoding:
    """Return the coding at the output of the slot `index`.

    The driver scales the unit of a cube, and that of the slot before it, for each cube.
    """
    slot, next_slot = shape.slots[index], next(iter(shape.slots[index + 1 :]), None)
    if isinstance(slot, CubeSlot):
        return WordCoding(1 << slot.extra_bits)
    if isinstance(next_slot, CubeSlot):
        return WordCoding(1 << next_slot.frac_bits)
    if next_slot is None and shape.fixed:
        port = shape.fixed.port
        return WordCoding(1 / port.step, -port.low / port.step)
    if next_slot is None:
        return _get_port_coding(out_signal, shape.out_bits)
    # A unit that is a power of two makes an identity exact. A wide matrix may have gains of only 2,
    # so its output uses less of the word.
    bits = slot.max_output.bit_length()
    is_wide_matrix = isinstance(slot, MatrixSlot) and bits >= shape.out_bits + WIDE_EXTRA_BITS
    unit = 1 << (bits - (3 if is_wide_matrix and isinstance(next_slot, CurveSlot) else 1))
    return WordCoding(unit, unit / 8)


def _choose_tolerance_codes(shape: BoxShape, index: int, role: SlotRole) -> float:
    """Return the error, in output codes, that a segmented curve in the slot `index` tries first."""
    precedes_cube = any(isinstance(slot, CubeSlot) for slot in shape.slots[index:])
    if shape.fixed or (precedes_cube and role is SlotRole.IDENTITY):
        return FINE_TOLERANCE_CODES
    return LAST_TOLERANCE_CODES if index == len(shape.slots) - 1 else INNER_TOLERANCE_CODES
