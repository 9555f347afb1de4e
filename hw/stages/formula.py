"""The formula stage: an arbitrary program of integer operations on the three channels."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..datapath.dataflow import evaluate_program, iter_evaluations
from ..datapath.fixed_point import Ints
from ..datapath.operations import IntOperation, Lookup, Product, SaturatingOperation
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from .stage import Stage


@dataclass(frozen=True, eq=False)
class FormulaStage(Stage):
    """Runs the program `operations`. Its first three entries are the inputs, and `outputs` holds
    the indices of the results.
    """

    operations: tuple[IntOperation, ...]
    outputs: tuple[int, ...]

    kind = "Formula"
    is_formula = True

    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        results = evaluate_program(self.operations, rgb, self.outputs)
        return [np.zeros_like(rgb[0]) + y for y in results]  # broadcasts a constant output

    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        wires = [
            x.narrow_to(input_operation.span)
            for x, input_operation in zip(rgb, self.operations, strict=False)
        ]
        words: dict[tuple[Table, Wire], list[Wire]] = {}
        for operation in self.operations[len(rgb) :]:
            operands = [wires[operand] for operand in operation.operands]
            if isinstance(operation, Lookup):
                read_key = operation.table, operands[0]
                words[read_key] = words.get(read_key) or p.read_table(*read_key)
                wire = words[read_key][operation.column]
            else:
                wire = operation.build(p, *operands)
            wires.append(wire.narrow_to(operation.span))
        return [wires[operand] for operand in self.outputs]

    @property
    def assignable_product_sizes(self) -> dict[int, int]:
        return {
            index: math.prod(self.operations[operand].span.bits for operand in operation.operands)
            for index, operation in enumerate(self.operations)
            if isinstance(operation, Product)
        }

    def assign_multipliers(self, product_indices: Collection[int]) -> Self:
        operations = tuple(
            replace(operation, uses_multiplier=index in product_indices)
            if isinstance(operation, Product)
            else operation
            for index, operation in enumerate(self.operations)
        )
        return replace(self, operations=operations)

    @property
    def saturating_operations(self) -> dict[int, SaturatingOperation]:
        return {
            index: operation
            for index, operation in enumerate(self.operations)
            if isinstance(operation, SaturatingOperation)
        }

    def iter_unsaturated_results(
        self, rgb: Sequence[Ints]
    ) -> Iterator[tuple[SaturatingOperation, Ints]]:
        # Each result is yielded at once, so that neither numpy nor a kernel has to store them all.
        for operation, operands in iter_evaluations(self.operations, list(rgb)):
            if isinstance(operation, SaturatingOperation):
                yield operation, operation.evaluate_unsaturated(*operands)

    def keep_active_limits(self, active_limits: NDArray[np.bool_]) -> Self:
        operations = list(self.operations)
        for (index, operation), (lower, upper) in zip(
            self.saturating_operations.items(), active_limits.tolist(), strict=True
        ):
            operations[index] = replace(operation, active_limits=(lower, upper))
        return replace(self, operations=tuple(operations))

    @property
    def tables(self) -> list[Table]:
        return list(
            dict.fromkeys(
                operation.table for operation in self.operations if isinstance(operation, Lookup)
            )
        )

    def __str__(self) -> str:
        product_counts = Counter(
            operation.uses_multiplier
            for operation in self.operations
            if isinstance(operation, Product)
        )
        tables = "1 table" if len(self.tables) == 1 else f"{len(self.tables)} tables"
        products = "1 product" if product_counts[True] == 1 else f"{product_counts[True]} products"
        return f"{tables}, {products} in multipliers and {product_counts[False]} in adders"
