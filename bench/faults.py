"""Measures how many single-bit table faults the exported bench detects, in the integer model.

Each fault flips one bit of one table, and all bits are equally likely. To find its effect, it is
also run on pixels outside the bench: those of a large sample that read its word and, for a cube,
further pixels around those. `cubes.py --write DIR` creates large cubes to try.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import look_selection
import numpy as np

import lutloom
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.dataflow import evaluate_program
from lutloom.hw.datapath.fixed_point import Ints
from lutloom.hw.datapath.operations import Lookup
from lutloom.hw.datapath.table import Table
from lutloom.hw.stages.cube import CubeStage
from lutloom.hw.stages.cube_bricks import BrickHeader
from lutloom.hw.stages.cube_compressed import CompressedCube
from lutloom.hw.stages.curve import CurveStage, SegmentTree
from lutloom.hw.stages.formula import FormulaStage
from lutloom.hw.stages.matrix import FoldedMatrixStage
from lutloom.hw.stages.stage import Stage
from lutloom.sim.testbench.vectors import generate_bench_pixels

STAGE_CLASSES = {
    "cube": CubeStage,
    "curve": CurveStage | FoldedMatrixStage,
    "formula": FormulaStage,
}
SAMPLE_PIXELS, MAX_AFFECTED_PIXELS = 1 << 21, 1 << 14
BLOCK_PIXELS = 1 << 14

# A faulty stage, and a function that returns a mask of the inputs that the fault may affect.
InjectedFault = tuple[Stage, Callable[["StageInputs"], np.ndarray]]


class StageInputs:
    """Holds a design's input `codes`, and their values `rgb` at the input of stage
    `stage_index`.
    """

    def __init__(self, design: lutloom.Design, stage_index: int, codes: Ints) -> None:
        self.codes, self.stage, self._addresses = codes, design.plan.stages[stage_index], {}
        head = replace(design.plan, stages=design.plan.stages[:stage_index])
        self.rgb = list(head.model(codes).T)

    def compute_addresses(self, operation_index: int) -> np.ndarray:
        """Return each pixel's value of the formula operation `operation_index`, which addresses a
        table.
        """
        if not self._addresses:
            assert isinstance(self.stage, FormulaStage)
            operations = self.stage.operations
            operation_indices = list(
                {op.operands[0] for op in operations if isinstance(op, Lookup)}
            )
            addresses = np.empty((len(operation_indices), len(self.codes)), np.int16)
            for start in range(0, len(self.codes), BLOCK_PIXELS):
                block = slice(start, start + BLOCK_PIXELS)
                addresses[:, block] = evaluate_program(
                    operations, [x[block] for x in self.rgb], operation_indices
                )
            self._addresses = dict(zip(operation_indices, addresses, strict=True))
        return self._addresses[operation_index]


def count_stored_bits(tables: list[Table]) -> np.ndarray:
    """Return the number of bits in each of `tables`."""
    return np.array([table.depth * table.width for table in tables], float)


def choose_weighted_index(rng: np.random.Generator, weights: np.ndarray) -> int:
    return int(rng.choice(len(weights), p=weights / weights.sum()))


def flip_random_bit(table: Table, rng: np.random.Generator) -> tuple[Table, int]:
    """Return a copy of `table` with one random bit flipped, and the address of that bit's word."""
    column, address = (
        choose_weighted_index(rng, np.array(table.widths, float)),
        int(rng.integers(table.depth)),
    )
    bit, columns = int(rng.integers(table.widths[column])), table.columns.copy()
    is_sign = table.spans[column].signed and bit == table.widths[column] - 1
    columns[column, address] ^= -(1 << bit) if is_sign else 1 << bit
    return Table(columns, table.spans), address


def replace_item(items: tuple, index: int, item: object) -> tuple:
    return (*items[:index], item, *items[index + 1 :])


def inject_curve_fault(stage: CurveStage, rng: np.random.Generator) -> InjectedFault:
    channel_tables = [
        (c, t) for c, x in enumerate(stage.channels) for t in (x.table, *x.segments.tables)
    ]
    c, table = channel_tables[
        choose_weighted_index(rng, count_stored_bits([table for _, table in channel_tables]))
    ]
    old, (faulty_table, _) = stage.channels[c], flip_random_bit(table, rng)
    levels = tuple(faulty_table if level is table else level for level in old.segments.tables)
    new = (
        replace(old, table=faulty_table)
        if table is old.table
        else replace(old, segments=SegmentTree(levels))
    )
    faulty_stage = CurveStage(replace_item(stage.channels, c, new))
    return faulty_stage, lambda pixels: new.model(pixels.rgb[c]) != old.model(pixels.rgb[c])


def inject_folded_matrix_fault(stage: FoldedMatrixStage, rng: np.random.Generator) -> InjectedFault:
    c = choose_weighted_index(rng, count_stored_bits(stage.tables))
    faulty_table, address = flip_random_bit(stage.product_tables[c], rng)
    faulty_stage = replace(
        stage, product_tables=replace_item(stage.product_tables, c, faulty_table)
    )
    return faulty_stage, lambda pixels: stage.indices[c].model(pixels.rgb[c]) == address


def inject_formula_fault(stage: FormulaStage, rng: np.random.Generator) -> InjectedFault:
    """Flip one bit for a single table read of `stage`, because each read may have its own
    memory.
    """
    reads = list({(op.table, op.operands): 0 for op in stage.operations if isinstance(op, Lookup)})
    read = reads[choose_weighted_index(rng, count_stored_bits([table for table, _ in reads]))]
    faulty_table, address = flip_random_bit(read[0], rng)
    operations = tuple(
        replace(op, table=faulty_table)
        if isinstance(op, Lookup) and (op.table, op.operands) == read
        else op
        for op in stage.operations
    )
    faulty_stage = replace(stage, operations=operations)
    return faulty_stage, lambda pixels: pixels.compute_addresses(*read[1]) == address


def inject_cube_fault(stage: CubeStage, rng: np.random.Generator) -> InjectedFault:
    if isinstance(stage, CompressedCube):
        faulty_stage = corrupt_compressed_cube(stage, rng)
    else:
        entries, _ = flip_random_bit(
            Table.from_columns(stage.lattice.reshape(-1, 3).T, stage.spans), rng
        )
        faulty_stage = replace(stage, lattice=entries.columns.T.reshape(stage.lattice.shape))
    cells = np.pad((faulty_stage.lattice != stage.lattice).any(axis=-1), [(0, 1)] * 3)
    for axis in range(3):
        cells |= np.roll(cells, -1, axis)
    return faulty_stage, partial(is_in_cells, stage, cells)


def is_in_cells(stage: CubeStage, cells: np.ndarray, pixels: StageInputs) -> np.ndarray:
    """Return whether each of `pixels` lies in a cell of `stage` that the mask `cells` selects."""
    return cells[tuple(x >> bits for x, bits in zip(pixels.rgb, stage.frac_bits, strict=True))]


def corrupt_compressed_cube(stage: CompressedCube, rng: np.random.Generator) -> CompressedCube:
    """Return `stage` with one random bit flipped in its coarse or residual tables."""
    bricks = stage.bricks
    coarse = Table.from_columns(
        [*bricks.bases, *bricks.header.columns], bricks.coarse_tables[0].spans
    )
    residuals = Table.from_columns(bricks.words.ravel(), bricks.residual_tables[0].spans)
    if choose_weighted_index(rng, count_stored_bits([coarse, residuals])):
        words = flip_random_bit(residuals, rng)[0].columns.reshape(bricks.words.shape)
        return replace(stage, bricks=replace(bricks, words=words))
    columns = list(flip_random_bit(coarse, rng)[0].columns)
    header = BrickHeader.from_columns(columns[3:])
    # A corrupt header can address a word past the end.
    words = np.pad(bricks.words, [(0, 0), (0, 4 * int(header.row.max()) + 16)])
    return replace(stage, bricks=replace(bricks, bases=columns[:3], header=header, words=words))


def inject_fault(stage: Stage, rng: np.random.Generator) -> InjectedFault:
    """Return `stage` with one random table bit flipped, and a mask function for the affected
    pixels.
    """
    injectors = {
        CurveStage: inject_curve_fault,
        FoldedMatrixStage: inject_folded_matrix_fault,
        FormulaStage: inject_formula_fault,
    }
    return injectors.get(type(stage), inject_cube_fault)(stage, rng)


def measure_output_change(
    design: lutloom.Design, stage_index: int, stage: Stage, codes: Ints
) -> int:
    """Return the largest change of any output on `codes` when `stage` replaces stage
    `stage_index`.
    """
    faulty_plan = replace(design.plan, stages=replace_item(design.plan.stages, stage_index, stage))
    return int(np.abs(faulty_plan.model(codes) - design.model(codes)).max(initial=0))


def measure_faults(
    design: lutloom.Design,
    kind: str,
    codes: Ints,
    fault_count: int,
    sample_size: int = SAMPLE_PIXELS,
    seed: int = 0,
) -> np.ndarray:
    """Inject `fault_count` faults into the stages of `kind`, and return a row for each fault.

    A row holds the largest output change that was found, and whether `codes` detect the fault.
    """
    rng, port, stages = np.random.default_rng(seed), design.input, design.plan.stages
    stage_indices = [
        stage_index
        for stage_index, stage in enumerate(stages)
        if isinstance(stage, STAGE_CLASSES[kind])
    ]
    sample_codes = generate_stimulus(port, sample_size, seed + 1000)
    stage_inputs = {
        stage_index: (
            StageInputs(design, stage_index, codes),
            StageInputs(design, stage_index, sample_codes),
        )
        for stage_index in stage_indices
    }
    weights, rows = (
        np.array(
            [count_stored_bits(stages[stage_index].tables).sum() for stage_index in stage_indices]
        ),
        [],
    )
    for _ in range(fault_count):
        stage_index = stage_indices[choose_weighted_index(rng, weights)]
        stage, is_affected = inject_fault(stages[stage_index], rng)
        bench_codes, other_codes = (
            pixels.codes[is_affected(pixels)] for pixels in stage_inputs[stage_index]
        )
        other_codes = rng.permutation(other_codes)[:MAX_AFFECTED_PIXELS]
        if kind == "cube" and len(seeds := np.vstack([bench_codes, other_codes])):
            radius = 1 << rng.integers(0, port.bits - 5, (MAX_AFFECTED_PIXELS, 1))
            neighbours = rng.choice(seeds, len(radius)) + rng.integers(
                -radius, radius + 1, (len(radius), 3)
            )
            other_codes = np.vstack([other_codes, neighbours.clip(port.span.low, port.span.high)])
        bench_change = measure_output_change(design, stage_index, stage, bench_codes)
        rows.append(
            (
                max(bench_change, measure_output_change(design, stage_index, stage, other_codes)),
                bench_change > 0,
            )
        )
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    look_selection.add_arguments(parser)
    parser.add_argument("--faults", type=int, default=300, help="for each kind of stage")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Look | Pixels | Choosing, CPU s | Stage | Caught, over a code | Caught, of all |")
    print("|---|--:|--:|---|--:|--:|")
    for name, sources in look_selection.select_looks(arguments).items():
        design, start_cpu_s = lutloom.compile(lutloom.load(*sources)), time.process_time()
        codes = generate_bench_pixels(design, seed=0)
        row_prefix = f"| `{name}` | {len(codes):,} | {time.process_time() - start_cpu_s:.0f}"
        for kind, classes in STAGE_CLASSES.items():
            if any(isinstance(stage, classes) for stage in design.plan.stages):
                output_change, is_detected = measure_faults(
                    design, kind, codes, arguments.faults, seed=arguments.seed
                ).T
                detection_counts = (
                    f"{is_detected[output_change > k].sum()} of {(output_change > k).sum()}"
                    for k in (1, 0)
                )
                print(row_prefix, kind, *detection_counts, sep=" | ", end=" |\n", flush=True)


if __name__ == "__main__":
    main()
