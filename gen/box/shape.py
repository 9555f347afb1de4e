"""Defines a box's fixed hardware, which is its ports and slots, and the description that the box
reports.
"""

import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.box.control import CHECKSUM_OFFSET
from ...hw.box.top import RawInput
from ...hw.datapath.fixed_point import Span
from ...hw.raw.settings import MAX_WIDTH, MIN_WIDTH
from ...hw.raw.unpack import DEFAULT_PACKING, check_packing
from ...hw.stages.cube_bricks import BANK_COUNT
from ..ir.ports import Port, create_port
from ..raw.colour import SENSOR_PORT
from .fixed_look import FixedCorePort, FixedLook
from .slots import (
    COMPRESSED_POINTS,
    CompressedCubeSlot,
    CubeSlot,
    CurveSlot,
    MatrixSlot,
    Slot,
    size_slots,
)

BASE_FORMAT = 1  # of the description, and so of the protocol and the tables' layout
FIXED_FORMAT = 2  # with a fixed look, which a host must allow for
SINGLE_BANK_FORMAT = 3  # with a cube that is written in bypass; docs/protocol.md states all three
MAX_STAGES = 12  # limited by the table numbers and by the size of the description
MIN_POINTS, DEFAULT_POINTS, MAX_POINTS = 3, 33, COMPRESSED_POINTS  # on each axis of the cube
MIN_RESIDUAL_WORDS, RESIDUAL_WORD_STEP = 4096, 512  # in each bank of a compressed cube

# From the largest to the smallest. The default is the first that fits the device.
DEFAULT_SHAPES = (
    "curve,matrix,curve,matrix,curve,cube33,curve,matrix,curve",
    *(f"curve,matrix,curve,matrix,cube{points},curve" for points in (33, 25, 17)),
    *(f"curve,cube{points},curve" for points in (33, 25, 17, 9)),
    "curve",
)
# Between Y'CbCr matrices, these follow the first. They give up the slots after the cube.
YCBCR_SHAPES = ("curve,matrix,curve,matrix,curve,cube33,curve", "curve,matrix,curve,cube33,curve")
RAW_SHAPES = (
    *(f"matrix,curve,matrix,curve,cube{points},curve" for points in (33, 25, 17)),
    "matrix,curve",
)
# Before a fixed look. The first takes a camera to the grading space, and then a whole CDL.
FIXED_SHAPES = ("curve,matrix,curve,matrix", "curve,matrix", "curve")


@dataclass(frozen=True)
class BoxShape:
    """Describes a box's ports and slots. With `raw`, the input is the front end's sensor RGB.

    A `fixed` look follows the slots. To fit the slots alone, `output_override` replaces the output
    port. To fit the end of a chain alone, `input_override` replaces the input port.
    """

    in_bits: int
    out_bits: int
    slots: tuple[Slot, ...]
    raw: RawInput | None = None
    fixed: FixedLook | None = None
    output_override: FixedCorePort | None = None
    input_override: FixedCorePort | None = None

    def replace_output_port(self, core_port: FixedCorePort) -> "BoxShape":
        """Return the shape of the slots alone, without a fixed look and with `core_port` as their
        output.
        """
        return replace(self, fixed=None, output_override=core_port)

    def shrink_cube_memory(self, bit_count: float) -> "BoxShape":
        """Return the shape with at least `bit_count` fewer bits of residuals in any compressed
        cube, as far as `MIN_RESIDUAL_WORDS` allows.
        """

        def shrink_slot(slot: Slot) -> Slot:
            if not isinstance(slot, CompressedCubeSlot):
                return slot
            step_count = math.ceil(bit_count / (BANK_COUNT * slot.word_bits * RESIDUAL_WORD_STEP))
            word_count = slot.word_count - step_count * RESIDUAL_WORD_STEP
            return replace(slot, word_count=max(word_count, MIN_RESIDUAL_WORDS))

        return replace(self, slots=tuple(map(shrink_slot, self.slots)))

    @property
    def format(self) -> int:
        """The format number of the box's description."""
        if self.single_bank:
            return SINGLE_BANK_FORMAT
        return FIXED_FORMAT if self.fixed else BASE_FORMAT

    @property
    def single_bank(self) -> bool:
        """Whether the box has a cube without an inactive bank."""
        return any(isinstance(slot, CubeSlot) and slot.single_bank for slot in self.slots)

    @property
    def has_signal_matrix(self) -> bool:
        """Whether a matrix adjoins a video port, as one that decodes or encodes Y'CbCr does."""
        has_decoder = not self.raw and self.slots[0].kind == "matrix"
        return not self.fixed and (has_decoder or self.slots[-1].kind == "matrix")

    @property
    def max_width(self) -> int | None:
        """The longest line that the ARRIRAW front end takes, or None without one."""
        return self.raw.max_width if self.raw else None

    @cached_property
    def input(self) -> Port:
        return self.input_override or (
            SENSOR_PORT if self.raw else create_port("in", "int", self.in_bits)
        )

    @cached_property
    def output(self) -> Port:
        return self.output_override or create_port("out", "int", self.out_bits)

    @property
    def slot_input_spans(self) -> list[Span]:
        """The range of codes at the input of each slot."""
        return [self.input.span, *(Span(0, slot.max_output) for slot in self.slots[:-1])]

    @property
    def names(self) -> str:
        """The slots as `--shape` takes them, such as `curve,cube17,curve`."""
        return ",".join(
            f"{slot.kind}{slot.points}" if isinstance(slot, CubeSlot) else slot.kind
            for slot in self.slots
        )

    def __str__(self) -> str:
        source = "ARRIRAW" if self.raw else self.input
        fixed_text = f", then the fixed look {self.fixed.name}" if self.fixed else ""
        bank_text = " with a single bank" if self.single_bank else ""
        return f"{self.names}{bank_text}{fixed_text}; {source} in, {self.output} out"

    def encode_description(self) -> bytes:
        """Return the JSON that a host reads from the box. It lists every width, since the defaults
        may change.
        """
        fields = {
            "lutloom": "box",
            "format": self.format,
            "in_bits": self.in_bits,
            "out_bits": self.out_bits,
            "slots": [_encode_slot(slot) for slot in self.slots],
            "max_width": self.max_width,
            "checksum": CHECKSUM_OFFSET,
        }
        if self.raw and self.raw.packing != DEFAULT_PACKING:
            fields["packing"] = self.raw.packing
        if self.single_bank:
            fields["single_bank"] = True
        if self.fixed:
            fields["fixed"] = self.fixed.to_description()
        return json.dumps(fields, separators=(",", ":")).encode()

    @classmethod
    def from_description(cls, text: bytes) -> "BoxShape":
        """Return the shape that `encode_description` encoded as `text`. Raises `ValueError` with
        the cause.
        """
        try:
            fields = json.loads(text.split(b"\0")[0])
            if fields["format"] not in (BASE_FORMAT, FIXED_FORMAT, SINGLE_BANK_FORMAT):
                raise NotImplementedError(fields["format"])
            slots = tuple(_decode_slot(values) for values in fields["slots"])
            if fields["format"] == SINGLE_BANK_FORMAT and fields["single_bank"]:
                slots = _remove_inactive_bank(slots)
            packing = check_packing(fields.get("packing", DEFAULT_PACKING))
            raw = None if fields["max_width"] is None else RawInput(fields["max_width"], packing)
            fixed = None
            if fields["format"] == FIXED_FORMAT or "fixed" in fields:
                fixed = FixedLook.from_description(
                    fields["fixed"], slots[-1].max_output.bit_length()
                )
            return cls(fields["in_bits"], fields["out_bits"], slots, raw, fixed)
        except NotImplementedError as error:
            raise ValueError(
                f"the box uses format {error}, and this lutloom supports only formats "
                f"{BASE_FORMAT} to {SINGLE_BANK_FORMAT}; upgrade it"
            ) from None
        except (ValueError, LookupError, TypeError):
            raise ValueError("the box's description of itself is damaged") from None

    @classmethod
    def parse(
        cls,
        names: str,
        in_bits: int = 10,
        out_bits: int = 10,
        raw: RawInput | None = None,
        fixed: FixedLook | None = None,
        single_bank: bool = False,
    ) -> "BoxShape":
        """Return the shape with the slots `names`, such as `curve,matrix,cube17,curve`, sized to
        suit the ports. `single_bank` applies to its cube, if it has one.

        Raises `InputError` if `names` or the line width of `raw` is invalid.
        """
        kinds, points = _parse_slot_names(names)
        if raw and (raw.max_width % 2 or not MIN_WIDTH <= raw.max_width <= MAX_WIDTH):
            raise InputError(
                f"{format_option('--max-width')} must be even and from {MIN_WIDTH} to {MAX_WIDTH}"
            )
        ports = cls(in_bits, out_bits, (), raw)
        in_bits, out_bits = ports.input.bits, ports.output.bits
        slots = size_slots(kinds, points, in_bits, out_bits, raw is None, fixed and fixed.port.bits)
        slots = _remove_inactive_bank(slots) if single_bank else tuple(slots)
        return cls(in_bits, out_bits, slots, raw, fixed)


def _remove_inactive_bank(slots: Iterable[Slot]) -> tuple[Slot, ...]:
    """Return `slots` with `single_bank` set for the cube."""
    return tuple(replace(x, single_bank=True) if isinstance(x, CubeSlot) else x for x in slots)


def list_default_shapes(
    raw: RawInput | None, ycbcr: Sequence[bool] = (False, False)
) -> tuple[str, ...]:
    """Return the default `--shape` strings, from the largest to the smallest.

    `ycbcr` says whether the input and the output are Y'CbCr. Each such side gets a matrix, except
    for the output of a shape that already ends in a matrix and a curve.
    """
    shapes = RAW_SHAPES if raw else DEFAULT_SHAPES
    if any(ycbcr) and not raw:
        shapes = (shapes[0], *YCBCR_SHAPES, *shapes[1:])
    if ycbcr[1]:
        shapes = tuple(x if x.endswith(",matrix,curve") else f"{x},matrix" for x in shapes)
    return tuple(f"matrix,{shape}" for shape in shapes) if ycbcr[0] else shapes


def list_shapes_before_fixed(matrix_first: bool) -> tuple[str, ...]:
    """Return the default `--shape` strings for the slots before a fixed look, from the largest.

    `matrix_first` prepends the matrix that sensor RGB and Y'CbCr need.
    """
    return tuple(f"{'matrix,' * matrix_first}{shape}" for shape in FIXED_SHAPES)


def _encode_slot(slot: Slot) -> list[Any]:
    """Return the entry for `slot` in a box's description. The protocol fixes its order."""
    match slot:
        case CurveSlot():
            widths = slot.argument_bits, slot.guard_bits, list(slot.coefficient_bits)
            return ["curve", slot.max_output, slot.segments, *widths]
        case MatrixSlot():
            widths = slot.coefficient_bits, slot.offset_bits, slot.shift, slot.guard_bits
            return ["matrix", slot.max_output, *widths]
        case CompressedCubeSlot():
            widths = slot.entry_bits, slot.frac_bits, slot.extra_bits, slot.centre_bits
            bank = slot.word_bits, slot.word_count
            return ["compressed_cube", slot.max_output, slot.points, *widths, *bank]
        case CubeSlot():
            widths = slot.entry_bits, slot.frac_bits, slot.extra_bits
            return ["cube", slot.max_output, slot.points, *widths]


def _decode_slot(values: list[Any]) -> Slot:
    """Return the slot that `_encode_slot` encoded as `values`, or raise `ValueError`."""
    match values:
        case ["curve", top, segments, argument_bits, guard_bits, coefficient_bits]:
            return CurveSlot(
                max_output=top,
                segments=segments,
                argument_bits=argument_bits,
                guard_bits=guard_bits,
                coefficient_bits=tuple(coefficient_bits),
            )
        case ["matrix", top, coefficient_bits, offset_bits, shift, guard_bits]:
            return MatrixSlot(
                max_output=top,
                coefficient_bits=coefficient_bits,
                offset_bits=offset_bits,
                shift=shift,
                guard_bits=guard_bits,
            )
        case ["cube", top, points, entry_bits, frac_bits, extra_bits]:
            return CubeSlot(
                max_output=top,
                points=points,
                entry_bits=entry_bits,
                frac_bits=frac_bits,
                extra_bits=extra_bits,
            )
        case ["compressed_cube", *cube_values, centre_bits, word_bits, word_count]:
            return CompressedCubeSlot(
                **vars(_decode_slot(["cube", *cube_values])) | {"single_bank": True},
                centre_bits=centre_bits,
                word_bits=word_bits,
                word_count=word_count,
            )
    raise ValueError(f"{values!r} does not describe a slot")


def _parse_slot_names(names: str) -> tuple[list[str], int]:
    """Return the kind of each slot in `names`, and the cube's points per axis or 0. Raises
    `InputError`.
    """

    def make_error(cause: str) -> InputError:
        return InputError(
            f"{format_option('--shape')} {names!r}: {cause}; an example is "
            "curve,matrix,cube17,curve"
        )

    kinds, points = [], 0
    for name in re.split(r"[,\s]+", names.strip().lower()):
        if not (match := re.fullmatch(r"curve|matrix|cube([0-9]{1,3})?", name)):
            raise make_error(f"{name!r} is not curve, matrix or cubeN")
        kinds.append(name.rstrip("0123456789"))
        if kinds[-1] == "cube":
            points = int(match[1] or DEFAULT_POINTS)
    if len(kinds) > MAX_STAGES or kinds.count("cube") > 1:
        raise make_error(f"a box has at most {MAX_STAGES} stages, and one cube")
    if any(a == b == "curve" for a, b in pairwise(kinds)):
        raise make_error("two curves in a row do no more than one")
    if "cube" in kinds:
        cube_index = kinds.index("cube")
        if cube_index == 0 or kinds[cube_index + 1 : cube_index + 2] != ["curve"]:
            raise make_error("a cube needs a stage before it and a curve after it")
        if not MIN_POINTS <= points <= MAX_POINTS:
            raise make_error(f"a cube has from {MIN_POINTS} to {MAX_POINTS} points")
    return kinds, points
