"""Integer lookup tables. Every number that depends on the look is stored in one."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .fixed_point import Ints, Span

BitMatrix = NDArray[np.uint8]  # (depth, width), the lowest bit first


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns of integers that are read together, at one address.

    Hardware is sized from `spans` and never from the contents, so a table with wider spans can be
    rewritten at run time. A column whose span is a single value uses no memory. In a writable
    pipeline, a `single_bank` table has no inactive bank, so no pixel may need it during a write.
    """

    columns: Ints  # (column, address)
    spans: tuple[Span, ...]
    single_bank: bool = False

    @classmethod
    def from_columns(cls, columns: ArrayLike, spans: Sequence[Span] | None = None) -> "Table":
        """Return a read-only table of `columns`. `spans` defaults to the range of each column's
        values.

        Raise `ValueError` if a column has a value outside its entry in `spans`.
        """
        array = np.array(columns, dtype=np.int64, ndmin=2, order="C")
        array.flags.writeable = False
        value_spans = tuple(map(Span.from_values, array))
        if spans is None:
            return cls(array, value_spans)
        if any(
            span.clip(value_span) != value_span
            for span, value_span in zip(spans, value_spans, strict=True)
        ):
            raise ValueError(f"the columns' value ranges {value_spans} exceed spans={spans}")
        return cls(array, tuple(spans))

    @property
    def depth(self) -> int:
        return self.columns.shape[1]

    @property
    def widths(self) -> list[int]:
        """Return the stored width of each column in bits, which is 0 for a constant column."""
        return [span.bits if span.low < span.high else 0 for span in self.spans]

    @property
    def width(self) -> int:
        """Return the width of a stored word in bits."""
        return sum(self.widths)

    @property
    def bit_matrix(self) -> BitMatrix:
        """Return the stored words as bits, of shape `(depth, width)`, with the first column
        lowest.
        """
        return np.hstack(list(map(to_bit_matrix, self.columns, self.widths)))

    @cached_property
    def digest(self) -> bytes:
        """Return a hash of the contents and the spans. Tables with equal digests can share a
        memory.
        """
        return hashlib.sha256(self.columns.tobytes() + repr(self.spans).encode()).digest()

    def __repr__(self) -> str:
        return f"{self.depth} x {self.width} bits"


def to_bit_matrix(values: Ints, width: int) -> BitMatrix:
    """Return the low `width` bits of each of `values` as one row, lowest bit first."""
    octets = np.ascontiguousarray(values, dtype="<i8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=width, bitorder="little")


def to_words(bits: BitMatrix) -> list[int]:
    """Return each row of `bits`, lowest bit first, as an unsigned integer."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    data, word_bytes = packed.tobytes(), packed.shape[1]
    return [
        int.from_bytes(data[offset : offset + word_bytes], "little")
        for offset in range(0, len(data), word_bytes)
    ]
