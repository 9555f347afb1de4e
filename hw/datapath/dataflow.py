"""Evaluates a list of operations, each of which refers to its operands by their indices in the
list.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol


class Evaluable(Protocol):
    """An operation that computes its result from those of the operations at the indices in
    `operands`.
    """

    @property
    def operands(self) -> tuple[int, ...]: ...

    def evaluate(self, *x: Any) -> Any: ...


def evaluate_program(
    operations: Sequence[Evaluable], inputs: Sequence[Any], result_indices: Sequence[int]
) -> list[Any]:
    """Evaluate `operations` in order, and return the results at `result_indices`.

    The first operations are placeholders for `inputs`. Each intermediate result is released after
    its last use, so that the arrays stay in the processor's cache.
    """
    values = list(inputs)
    for _ in iter_evaluations(operations, values, result_indices):
        pass
    return [values[operand] for operand in result_indices]


def iter_evaluations(
    operations: Sequence[Evaluable], values: list[Any], result_indices: Sequence[int] = ()
) -> Iterator[tuple[Evaluable, list[Any]]]:
    """Yield each operation with its operands' values, after appending its result to `values`.

    `values` starts as the inputs, and finally holds the results at `result_indices`.
    """
    last_use = {
        operand: index
        for index, operation in enumerate(operations)
        for operand in operation.operands
    }
    last_use |= dict.fromkeys(result_indices, len(operations))
    for index in range(len(values), len(operations)):
        operation = operations[index]
        operand_values = [values[operand] for operand in operation.operands]
        values.append(operation.evaluate(*operand_values))
        yield operation, operand_values
        for operand in operation.operands:
            if last_use[operand] == index:
                values[operand] = None
