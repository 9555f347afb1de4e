"""Converts a fitted look into a box's tables, and those into the bytes that load them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...hw.box.top import BoxContents
from ...hw.core.plan import Plan
from ...hw.datapath.fixed_point import Span, ceil_div
from ...hw.datapath.table import Table
from ...hw.raw.settings import SETTINGS_PORT_BITS, FrontEndSettings
from ...hw.stages.stage import Stage
from .cache import FIT_CACHE, STAGE_WEIGHT
from .shape import BoxShape

DIGEST_BYTES = 8


def encode_table(table: Table) -> bytes:
    """Return the entries of `table`, each padded to whole bytes with the most significant byte
    first.
    """
    if len(table.spans) > 1:
        return np.packbits(table.bit_matrix, axis=1, bitorder="little")[:, ::-1].tobytes()
    # For a single column, this gives the same bytes ten times faster.
    bits = sum(span.bits for span in table.spans)
    if table.depth == 1:  # a matrix has 18 such tables
        return (table.columns.item() & ((1 << bits) - 1)).to_bytes(ceil_div(bits, 8), "big")
    octets = (table.columns[0] & ((1 << bits) - 1)).astype(">i8").view(np.uint8).reshape(-1, 8)
    return octets[:, 8 - ceil_div(bits, 8) :].tobytes()


@dataclass(frozen=True)
class TableUpload:
    """Holds the encoded entries of a table, from `first_index` to the end, as they are sent to a
    box.
    """

    first_index: int
    entry_bytes: int
    data: bytes
    single_bank: bool = False  # whether the box must be in bypass to accept it

    @classmethod
    def from_table(cls, table: Table, first_index: int = 0) -> "TableUpload":
        """Return the upload of the entries of `table` from `first_index` on."""
        tail = Table(table.columns[:, first_index:], table.spans)
        data = encode_table(tail)
        return cls(first_index, len(data) // tail.depth, data, table.single_bank)

    @cached_property
    def digest(self) -> bytes:
        """A short hash of `data`. The box's directory has one per table, so a host can skip
        unchanged tables.
        """
        return hashlib.sha256(self.data).digest()[:DIGEST_BYTES]


def encode_stage(stage: Stage) -> list[TableUpload]:
    """Return an upload of the reachable entries of each table of `stage`."""
    return list(map(TableUpload.from_table, stage.tables, stage.first_reachable_indices))


_encode_stage_cached = FIT_CACHE.memoise(STAGE_WEIGHT)(encode_stage)


def _build_setting_tables(settings: FrontEndSettings | None) -> tuple[Table, ...]:
    """Return a one-entry table for each of the ARRIRAW front end's `settings`, in the order of its
    ports.
    """
    if settings is None:
        return ()
    values = {
        "frame_width": settings.frame_width,
        "frame_height": settings.frame_height,
        "bayer": settings.bayer,
        "gain_r": settings.gain_r,
        "gain_g": settings.gain_g,
        "gain_b": settings.gain_b,
    }
    return tuple(
        Table.from_columns(values[name], [Span.from_width(bits)])
        for name, bits in SETTINGS_PORT_BITS.items()
    )


def list_uploads(plan: Plan, settings: FrontEndSettings | None = None) -> list[TableUpload]:
    """Return the upload of every table of `plan` and `settings`, by table number. The directory is
    not included.
    """
    uploads = [upload for stage in plan.stages for upload in _encode_stage_cached(stage)]
    return uploads + list(map(TableUpload.from_table, _build_setting_tables(settings)))


def encode_directory(uploads: Sequence[TableUpload]) -> bytes:
    """Return the contents of the directory table, which is the digest of each of `uploads` in
    order.
    """
    return b"".join(upload.digest for upload in uploads)


def build_contents(
    shape: BoxShape, plan: Plan, settings: FrontEndSettings | None = None
) -> BoxContents:
    """Return all that a box of `shape` stores for `plan`: its tables, settings, directory and
    description.
    """
    digests = np.frombuffer(encode_directory(list_uploads(plan, settings)), np.uint8)
    directory = Table.from_columns(digests, [Span.from_width(8)])
    return BoxContents(
        plan, _build_setting_tables(settings), directory, shape.encode_description(), shape.raw
    )
