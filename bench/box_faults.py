"""Measures how many stuck table bits a box's exported bench detects, in the integer model.

A fault is one bit of one bank that is stuck at 0 or at 1. Within each kind of table, all faults are
equally likely, including those that no real look would show.
"""

import argparse
from collections import defaultdict
from dataclasses import fields, is_dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

import lutloom
from lutloom.hw.datapath.table import Table
from lutloom.hw.stages.cube_bricks import BANK_COUNT, BrickHeader
from lutloom.hw.stages.cube_corners import CELL_CORNERS
from lutloom.hw.stages.stage import run_stages
from lutloom.sim.testbench.box_vectors import BoxVideo


def replace_table(value: Any, old: Table, new: Table) -> Any:
    """Return `value`, which consists of dataclasses and tuples, with `new` in place of `old`."""
    if isinstance(value, Table):
        return new if value is old else value
    if isinstance(value, tuple):
        return tuple(replace_table(x, old, new) for x in value)
    if is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in fields(value)]
        return replace(value, **{x: replace_table(getattr(value, x), old, new) for x in names})
    return value


def rebuild_stage(stage: Any, table_index: int, columns: np.ndarray) -> Any:
    """Return `stage` with `columns` in the table `table_index`."""
    table = stage.tables[table_index]
    if not stage.is_cube or table.depth == 1:
        return replace_table(stage, table, replace(table, columns=columns))
    if not stage.is_compressed:
        lattice, (i, j, k) = stage.lattice.copy(), CELL_CORNERS[table_index]
        lattice[i::2, j::2, k::2] = columns.T.reshape(lattice[i::2, j::2, k::2].shape)
        return replace(stage, lattice=lattice)
    bricks = stage.bricks
    if table_index >= BANK_COUNT:
        words = bricks.words.copy()
        words[table_index - BANK_COUNT] = columns[0]
        return replace(stage, bricks=replace(bricks, words=words))
    # The entry that changed is identified by its bases, which are random.
    values = np.array([*bricks.bases, *bricks.header.columns])
    (entry,) = np.flatnonzero((columns != table.columns).any(axis=0))
    values[:, (table.columns[:, entry] == values.T).all(axis=1)] = columns[:, entry, None]
    values[3] = np.minimum(values[3], stage.memory.row_count - 4)
    header = BrickHeader.from_columns(list(values[3:]))
    return replace(stage, bricks=replace(bricks, bases=list(values[:3]), header=header))


def describe_table(stage: Any, table_index: int) -> str:
    """Return the kind of the table `table_index` of `stage`."""
    table = stage.tables[table_index]
    if stage.kind == "Curve":
        channel = next((x for x in stage.channels if x.table is table), None)
        return (
            "curve thresholds"
            if not channel
            else f"curve {['entries', 'segments'][channel.degree > 0]}"
        )
    if stage.is_cube and table.depth > 1:
        part = ["bricks", "residuals"][table_index >= BANK_COUNT]
        return f"cube {part if stage.is_compressed else 'entries'}"
    return "matrices" if stage.kind == "Matrix" else "flags"


def measure_faults(design: lutloom.BoxDesign, fault_count: int, kinds: str = "") -> dict[str, int]:
    """Return how many of `fault_count` random faults are detected, for each kind of table."""
    video, rng = BoxVideo(design, 0, seed=0), np.random.default_rng(0)
    looks = video.generate_looks()
    values = [  # for each look, the inputs of each stage and then the outputs
        list(
            accumulate(
                look.plan.stages,
                lambda rgb, stage: stage.model(rgb),
                initial=list(video.pixels[: look.word_count].T),
            )
        )
        for look in looks
    ]

    def is_detected(stage_index: int, table_index: int) -> bool:
        tables = [look.plan.stages[stage_index].tables[table_index] for look in looks]
        widths, has_banks = (
            np.array(tables[0].widths),
            tables[0].depth > 1 and not tables[0].single_bank,
        )
        column, entry = (
            rng.choice(len(widths), p=widths / widths.sum()),
            rng.integers(tables[0].depth),
        )
        bit, bank, stuck_value = rng.integers([widths[column], 2, 2])
        is_sign = tables[0].spans[column].low < 0 and bit == widths[column] - 1
        banks = np.cumsum([0, *(a.digest != b.digest for a, b in pairwise(tables))]) % 2
        for index in range(1, len(looks)):
            columns, stages = tables[index].columns.copy(), looks[index].plan.stages
            if (has_banks and banks[index] != bank) or (
                columns[column, entry] >> bit
            ) & 1 == stuck_value:
                continue
            if tables[index] is tables[0]:
                continue
            columns[column, entry] ^= -1 << bit if is_sign else 1 << bit
            rgb = np.array(
                rebuild_stage(stages[stage_index], table_index, columns).model(
                    values[index][stage_index]
                )
            )
            is_changed = (rgb != values[index][stage_index + 1]).any(axis=0)
            outputs = run_stages(stages[stage_index + 1 :], list(rgb[:, is_changed]))
            if not np.array_equal(outputs, np.array(values[index][-1])[:, is_changed]):
                return True
        return False

    locations = defaultdict(list)
    for stage_index, stage in enumerate(design.contents.plan.stages):
        for index, table in enumerate(stage.tables):
            if (kind := describe_table(stage, index)).startswith(kinds):
                locations[kind].append((stage_index, index, table.depth * table.width))
    results = {}
    for kind, rows in locations.items():
        sizes = np.array(rows)[:, 2]
        choices = rng.choice(rows, fault_count, p=sizes / sizes.sum())
        results[kind] = sum(is_detected(stage, table) for stage, table, _ in choices)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", help="by default, that of the 85F")
    parser.add_argument("--faults", type=int, default=200, help="for each kind of table")
    parser.add_argument("--kinds", default="", help="only the kinds that start with this text")
    arguments = parser.parse_args()
    design = lutloom.compile_box(shape=arguments.shape)
    for kind, count in measure_faults(design, arguments.faults, arguments.kinds).items():
        print(f"{kind}: {count} of {arguments.faults}")


if __name__ == "__main__":
    main()
