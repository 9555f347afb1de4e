"""The exception table stage: stored outputs for the few inputs that the other stages compute
incorrectly.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from amaranth import Cat, Value

from ..datapath.arithmetic import BIT_SPAN, saturate
from ..datapath.delays import estimate_lut_delay
from ..datapath.elementwise import read_column
from ..datapath.fixed_point import Ints, Span
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .stage import Stage

EMPTY_SLOT_TAG = -1  # no key has a negative tag


@dataclass(frozen=True)
class XorshiftHash:
    """Maps an input's three codes of `code_bits` bits to a key that no other input shares.

    Each pair in `shifts` is one round of xorshift: a right shift, and then a left shift.
    """

    code_bits: int
    shifts: tuple[tuple[int, int], ...]

    def model(self, codes: Sequence[Ints] | Ints) -> Ints:
        """Return the key of each input in `codes`, which holds one array per channel."""
        red, green, blue = (x & ((1 << self.code_bits) - 1) for x in codes)
        key = red | (green << self.code_bits) | (blue << (2 * self.code_bits))
        for right_shift, left_shift in self.shifts:
            key ^= key >> right_shift
            key ^= (key << left_shift) & ((1 << (3 * self.code_bits)) - 1)
        return key

    def build(self, p: Pipeline, codes: Sequence[Wire]) -> Wire:
        """Add the hash to `p`, and return the key of `codes`."""
        span, parts = (
            Span.from_width(3 * self.code_bits),
            [x.take_low_bits(self.code_bits) for x in codes],
        )
        for shifts in self.shifts:
            parts = [p.add_logic("key", span, partial(_apply_xorshift, *shifts), *parts)]
        return parts[0]


def _apply_xorshift(right_shift: int, left_shift: int, *parts: Value) -> Value:
    """Return the concatenation of `parts` after one round of xorshift, at the same width."""
    key = Cat(parts) ^ Cat(parts).shift_right(right_shift)
    return (key ^ key.shift_left(left_shift))[: len(key)]


@dataclass(frozen=True, eq=False)
class ExceptionTableStage(Stage):
    """Replaces the outputs for the codes in `inputs`, using a perfect hash table built by hash and
    displace.

    A key's low `slot_bits` bits, XORed with a displacement, address a row of `slots`. Its bits from
    `tag_shift` upwards are its tag, where `tag_shift <= slot_bits`. The tag's lowest bits select
    the displacement. A row holds a tag and three outputs. The row address and the tag together
    determine the key, so no other input can match. The last row is empty, and is read for any
    address beyond it.
    """

    inputs: Ints
    hash: XorshiftHash
    slot_bits: int
    tag_shift: int
    displacements: Table
    slots: Table

    kind = "Exceptions"
    reads_input = True

    @property
    def exception_inputs(self) -> Ints:
        return self.inputs

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        key = self.hash.model(rgb[3:])
        tag = key >> self.tag_shift
        bucket = tag & (self.displacements.depth - 1)
        displacement = read_column(bucket, self.displacements.columns[0])
        slot = (key & ((1 << self.slot_bits) - 1)) ^ displacement
        stored_tag, *outputs = (read_column(slot, column) for column in self.slots.columns)
        is_hit = stored_tag == tag
        return [np.where(is_hit, stored, x) for stored, x in zip(outputs, rgb, strict=False)]

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        key = self.hash.build(p, rgb[3:])
        tag, bucket_bits = key >> self.tag_shift, (self.displacements.depth - 1).bit_length()
        (displacement,) = p.read_table(self.displacements, tag.take_low_bits(bucket_bits))
        low_key = key.take_low_bits(self.slot_bits)
        slot = p.add_logic("slot", low_key.span, operator.xor, low_key, displacement)
        stored_tag, *outputs = p.read_table(
            self.slots, saturate(p, slot, Span(0, self.slots.depth - 1))
        )
        tag_bits = tag.span.bits
        is_hit = p.add_logic(
            "hit",
            BIT_SPAN,
            operator.eq,
            stored_tag,
            tag,
            delay=estimate_lut_delay(3),
            lut_count=tag_bits,
        )
        return [p.add_mux(is_hit, pair, "patched") for pair in zip(rgb, outputs, strict=False)]

    @property
    def tables(self) -> list[Table]:
        return [self.displacements, self.slots]

    def __str__(self) -> str:
        count = len(self.inputs)
        return f"stored outputs for {count:,} input{'s' * (count != 1)}, in a table of {self.slots}"
