"""Provides the arithmetic in which formulas are written, and records it as a list of operations.

A formula is a Python function of three `Value`s. It may use `+`, `-`, `*`, `/`, `<` and the
functions of this module, which also accept numpy arrays. Evaluating its operations gives the
float64 reference, and `gen/fit/formula` compiles the same list into hardware.

Hardware computes both sides of a choice, so every value must stay finite on every pixel.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import add
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...hw.datapath.dataflow import evaluate_program
from ...hw.datapath.elementwise import select_floats
from ..native.adaptive import AdaptiveFunction

Floats = NDArray[np.float64]
OperationKind = Literal["input", "sum", "product", "quotient", "less", "choice", "curve", "table"]
Number = Any  # a Value, an array or a float

MIN_DIVISOR = 1e-30  # A lower limit that prevents division by zero.


@dataclass(frozen=True, eq=False)
class Value:
    """A symbolic number that depends on the pixel. `data` is as in `FormulaOperation`."""

    kind: OperationKind
    operands: tuple["Value", ...] = ()
    data: Any = None

    __array_ufunc__ = None  # This makes numpy's scalars defer to the operators of this class.

    def __add__(self, other: Number) -> "Value":
        return _build_weighted_sum((1, self), (1, other))

    def __sub__(self, other: Number) -> "Value":
        return _build_weighted_sum((1, self), (-1, other))

    def __rsub__(self, other: Number) -> "Value":
        return _build_weighted_sum((-1, self), (1, other))

    def __neg__(self) -> "Value":
        return _build_weighted_sum((-1, self))

    def __mul__(self, other: Number) -> "Value":
        if isinstance(other, Value):
            return Value("product", (self, other))
        return _build_weighted_sum((other, self))

    def __truediv__(self, other: Number) -> "Value":
        return Value("quotient", (self, other)) if isinstance(other, Value) else self * (1 / other)

    def __rtruediv__(self, other: Number) -> "Value":
        return _to_value(other) / self

    def __lt__(self, other: Number) -> "Value":
        return Value("less", (self, _to_value(other)))

    def __gt__(self, other: Number) -> "Value":
        return _to_value(other) < self

    def __abs__(self) -> "Value":
        return where(self < 0, -self, self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a pixel's value; use `where`")

    __radd__, __rmul__ = __add__, __mul__


def _to_value(x: Number) -> Value:
    return x if isinstance(x, Value) else _build_weighted_sum((1, x))


def _build_weighted_sum(*terms: tuple[float, Number]) -> Value:
    """Return the sum of `weight * x` over `terms`, with the constant terms folded into one
    offset.
    """
    variable_terms = [(float(weight), x) for weight, x in terms if isinstance(x, Value)]
    offset = sum(float(weight * x) for weight, x in terms if not isinstance(x, Value))
    weights = tuple(weight for weight, _ in variable_terms)
    return Value("sum", tuple(x for _, x in variable_terms), (weights, float(offset)))


def where(condition: Number, if_true: Number, if_false: Number) -> Number:
    """Return `if_true` where `condition`, the result of `<` or `>`, holds, and else `if_false`."""
    if isinstance(condition, Value):
        return Value("choice", (condition, _to_value(if_true), _to_value(if_false)))
    return np.where(condition, if_true, if_false)


def maximum(*values: Number) -> Number:
    return reduce(lambda a, b: where(a < b, b, a), values)


def minimum(*values: Number) -> Number:
    return reduce(lambda a, b: where(a < b, a, b), values)


def curve(function: Callable[[Any], Any], x: Number) -> Number:
    """Return `function(x)` for any numpy function of one variable.

    In hardware it becomes one table of polynomials. `function` should therefore be smooth, except
    at 0, over the range of `x` and slightly beyond it. Write a corner as a `where` outside it.
    """
    return Value("curve", (x,), function) if isinstance(x, Value) else function(x)


def apply_odd_curve(function: Callable[[Any], Any], x: Number) -> Number:
    """Return `function(abs(x))`, negated where `x` is negative."""
    magnitude = curve(function, abs(x))
    return where(x < 0, -magnitude, magnitude)


def interpolate_table(inputs: Floats, outputs: Floats, x: Number) -> Number:
    """Interpolate linearly between the points `(inputs, outputs)` at `x`.

    The result is constant beyond the first point and the last.
    """
    if isinstance(x, Value):
        return Value("table", (x,), (tuple(inputs.tolist()), tuple(outputs.tolist())))
    return np.interp(x, inputs, outputs)


def sqrt(x: Number) -> Number:
    """Return the square root of `x`, or 0 where `x` is negative."""
    return curve(np.sqrt, maximum(x, 0))


def to_polar(x: Number, y: Number) -> tuple[Number, Number]:
    """Return the radius of `(x, y)`, and its angle in turns from 0 to 1.

    Both are derived from one ratio, so the hardware needs a single division.
    """
    abs_x, abs_y = abs(x), abs(y)
    larger_component = maximum(abs_x, abs_y)
    ratio = minimum(abs_x, abs_y) / maximum(larger_component, MIN_DIVISOR)
    angle = curve(_compute_arctan_turns, ratio)
    angle = where(abs_x < abs_y, 0.25 - angle, angle)
    angle = where(x < 0, 0.5 - angle, angle)
    return larger_component * curve(_compute_unit_hypotenuse, ratio), where(y < 0, 1 - angle, angle)


def _compute_arctan_turns(ratio: Floats) -> Floats:
    return np.arctan(ratio) / math.tau


def _compute_unit_hypotenuse(ratio: Floats) -> Floats:
    return np.sqrt(1 + ratio * ratio)


@dataclass(frozen=True)
class FormulaOperation:
    """One operation of a formula. `operands` are the indices of earlier operations.

    `data` is an input's channel, a sum's weights and offset, a curve's function, or a table's
    inputs and outputs. A constant is a sum with no operands.
    """

    kind: OperationKind
    operands: tuple[int, ...]
    data: Any

    @cached_property
    def points(self) -> Floats:
        """The inputs and the outputs of a `table` operation, as two rows."""
        return np.array(self.data)

    def evaluate(self, *x: Any) -> Any:
        """Return the result of the operation for the operand values `x`."""
        match self.kind:
            case "sum":
                weights, offset = self.data
                terms = [v if w == 1 else w * v for w, v in zip(weights, x, strict=True)]
                return reduce(add, [*terms, offset] if offset or not terms else terms)
            case "product":
                return x[0] * x[1]
            case "quotient":
                return x[0] / x[1]
            case "less":
                return x[0] < x[1]
            case "choice":
                return select_floats(*x)
            case "curve":
                return self.data(*x)
            case "table":
                return np.interp(x[0], *self.points)
        raise AssertionError(self.kind)


@dataclass(frozen=True, eq=False)
class Formula:
    """The step that evaluates `definition`, a function from three values to three."""

    definition: Callable[[Value, Value, Value], Sequence[Value]]

    def compose_with(self, next_formula: "Formula") -> "Formula":
        """Return the formula that applies this one and then `next_formula`."""
        return Formula(lambda *rgb: next_formula.definition(*self.definition(*rgb)))

    @cached_property
    def _operations_and_outputs(self) -> tuple[list[FormulaOperation], list[int]]:
        inputs = [Value("input", data=c) for c in range(3)]
        return _list_operations(inputs, self.definition(*inputs))

    @property
    def operations(self) -> list[FormulaOperation]:
        """The operations in evaluation order. The first three are the inputs."""
        return self._operations_and_outputs[0]

    @property
    def outputs(self) -> list[int]:
        """The indices in `operations` of the three output channels."""
        return self._operations_and_outputs[1]

    def evaluate_operations(self, rgb: Sequence[Any], indices: Sequence[int]) -> list[Any]:
        """Return the results of the operations at `indices`, for the three input channels `rgb`."""
        return evaluate_program(self.operations, rgb, indices)

    def apply_to_planes(self, rgb: Sequence[Any]) -> list[Any]:
        """Return the three output channels for the three input channels `rgb`."""
        return self.evaluate_operations(rgb, self.outputs)

    def evaluate_planes(self, rgb: Floats, indices: Sequence[int]) -> Floats:
        """Return the results of `evaluate_operations` as rows of floats, from native code if the
        same `indices` are evaluated on many pixels.
        """
        return _get_fast_evaluation(self, tuple(indices))(rgb)

    def apply(self, rgb: Floats) -> Floats:
        return self.evaluate_planes(rgb.reshape(-1, 3).T, self.outputs).T.reshape(rgb.shape)


@lru_cache(16)
def _get_fast_evaluation(formula: Formula, indices: Sequence[int]) -> AdaptiveFunction:
    """Return the function behind `Formula.evaluate_planes`, which counts its pixels."""

    def evaluate_as_floats(rgb: list[Any]) -> list[Any]:
        results = zip(indices, formula.evaluate_operations(rgb, indices), strict=True)
        return [x * 1.0 if formula.operations[k].kind == "less" else x for k, x in results]

    return AdaptiveFunction(evaluate_as_floats, [None] * 3)


def _list_operations(
    inputs: Sequence[Value], outputs: Sequence[Value]
) -> tuple[list[FormulaOperation], list[int]]:
    """Return the operations that `outputs` depend on, and the indices of `outputs` among them.

    The list starts with `inputs`, is in topological order, and holds equal operations only once.
    """
    use_counts = Counter(outputs)
    pending = list(use_counts)
    while pending:
        for operand in pending.pop().operands:
            use_counts[operand] += 1
            if use_counts[operand] == 1:
                pending.append(operand)

    def flatten_sum(value: Value) -> tuple[list[tuple[float, Value]], float]:
        """Return the terms and the offset of the sum `value`, with its single-use sums inlined.

        A sum of several terms is inlined only if its weight is a power of two, since any other
        weight would have to multiply each of its terms.
        """
        terms, (weights, offset) = [], value.data
        for weight, x in zip(weights, value.operands, strict=True):
            is_shift = abs(math.frexp(weight)[0]) == 0.5
            if x.kind == "sum" and use_counts[x] == 1 and (is_shift or len(x.operands) < 2):
                inner_terms, inner_offset = flatten_sum(x)
                terms += [(weight * factor, term) for factor, term in inner_terms]
                offset += weight * inner_offset
            elif weight:
                terms.append((weight, x))
        return terms, offset

    value_indices: dict[Value, int] = {}
    operation_indices: dict[FormulaOperation, int] = {}

    def add_operation(value: Value) -> int:
        """Add the operation for `value` after its operands, and return its index."""
        if value not in value_indices:
            operands, data = value.operands, value.data
            if value.kind == "sum":
                terms, offset = flatten_sum(value)
                operands, data = [x for _, x in terms], (tuple(w for w, _ in terms), offset)
            operation = FormulaOperation(
                value.kind, tuple([add_operation(x) for x in operands]), data
            )
            value_indices[value] = operation_indices.setdefault(operation, len(operation_indices))
        return value_indices[value]

    indices = [add_operation(value) for value in (*inputs, *outputs)]
    return list(operation_indices), indices[3:]
