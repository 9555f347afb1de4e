"""Builds the perfect hash of an exception table, by hash and displace (Belazzougui et al.)."""

import math

import numpy as np

from ...hw.datapath.fabric import Fabric, Resources
from ...hw.datapath.fixed_point import Ints, Span, ceil_div
from ...hw.datapath.table import Table
from ...hw.stages.exceptions import EMPTY_SLOT_TAG, ExceptionTableStage, XorshiftHash

MAX_LOAD_FACTOR = 0.93  # the fraction of the slots that may be occupied
BUCKET_SLOTS_BITS = 2  # four slots to each displacement
HASH_ROUNDS = 2
HASH_ATTEMPTS = 60  # hash functions that are tried before the table grows
BRAM_DEPTH = 1024  # beyond this depth a table grows by whole block RAMs, and no longer doubles
LOGIC_LUTS = 250  # for the hash, the tag comparison and the output multiplexer


def fit_exceptions(inputs: Ints, outputs: Ints, span: Span) -> ExceptionTableStage:
    """Return a stage that maps each of the distinct `inputs` in `span` to its row of `outputs`.

    Both arrays have a row for each pixel.
    """
    rng, depth = np.random.default_rng(0), _compute_table_depth(len(inputs))
    while True:
        depth = min(depth, 1 << (3 * span.bits))
        slot_bits = (depth - 1).bit_length()
        bucket_bits = max(slot_bits - BUCKET_SLOTS_BITS, 0)
        tag_shift = min(slot_bits, 3 * span.bits - bucket_bits)
        for _ in range(HASH_ATTEMPTS):
            shifts = rng.integers(3, 2 * span.bits, (HASH_ROUNDS, 2)).tolist()
            hash_function = XorshiftHash(span.bits, tuple(map(tuple, shifts)))
            keys = hash_function.model(inputs.T)
            tags, home_slots = keys >> tag_shift, keys & ((1 << slot_bits) - 1)
            buckets = tags & ((1 << bucket_bits) - 1)
            if (
                displacements := _find_displacements(
                    buckets, home_slots, 1 << bucket_bits, depth, rng
                )
            ) is not None:
                columns = np.tile([EMPTY_SLOT_TAG, *outputs[0]], (depth, 1))
                columns[home_slots ^ displacements[buckets]] = np.column_stack([tags, outputs])
                return ExceptionTableStage(
                    inputs,
                    hash_function,
                    slot_bits,
                    tag_shift,
                    Table.from_columns(displacements),
                    Table.from_columns(columns.T),
                )
        depth = _compute_table_depth(depth)


def estimate_exception_resources(
    exception_count: float, input_span: Span, output_span: Span, fabric: Fabric
) -> Resources:
    """Estimate the resources of one lane of a table with `exception_count` entries."""
    if not exception_count:
        return Resources()
    depth = _compute_table_depth(exception_count)
    slot_bits = (depth - 1).bit_length()
    tag_bits = max(3 * input_span.bits - slot_bits, slot_bits - BUCKET_SLOTS_BITS)
    width = 1 + tag_bits + 3 * output_span.bits
    tables = (depth, width), (ceil_div(1 << slot_bits, 1 << BUCKET_SLOTS_BITS), slot_bits)
    brams = sum(
        fabric.count_brams(len(row), bits)
        for rows, bits in tables
        for row in fabric.split_into_rows(rows, bits)
    )
    return Resources(
        brams=brams, luts=LOGIC_LUTS + width * (len(fabric.split_into_rows(depth, width)) - 1)
    )


def _compute_table_depth(entry_count: float) -> int:
    """Return a table depth that holds `entry_count` entries within `MAX_LOAD_FACTOR`."""
    min_depth = math.ceil(entry_count / MAX_LOAD_FACTOR) + 1
    return (
        1 << (min_depth - 1).bit_length()
        if min_depth <= BRAM_DEPTH
        else ceil_div(min_depth, BRAM_DEPTH) * BRAM_DEPTH
    )


def _find_displacements(
    buckets: Ints, home_slots: Ints, bucket_count: int, depth: int, rng: np.random.Generator
) -> Ints | None:
    """Return an XOR displacement for each bucket that gives every key its own slot, or None.

    The largest buckets are placed first, each where all of its keys land on free slots.
    """
    if len(np.unique(home_slots * bucket_count + buckets)) < len(home_slots):
        return None
    is_free = np.arange(1 << (depth - 1).bit_length()) < depth - 1
    order, sizes = np.argsort(buckets, kind="stable"), np.bincount(buckets, minlength=bucket_count)
    bucket_slots, displacements = (
        np.split(home_slots[order], sizes.cumsum()),
        np.zeros(bucket_count, np.int64),
    )
    for bucket in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        first, *others = bucket_slots[bucket]
        candidates = np.nonzero(is_free)[0] ^ first
        for home_slot in others:
            candidates = candidates[is_free[candidates ^ home_slot]]
        if not len(candidates):
            return None
        # Choose at random: the first would fill whole halves of the table, which buckets span.
        displacements[bucket] = candidates[rng.integers(len(candidates))]
        is_free[bucket_slots[bucket] ^ displacements[bucket]] = False
    return displacements
