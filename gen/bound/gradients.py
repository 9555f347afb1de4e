"""Computes the output's sensitivity to each value of a formula, on a sample of pixels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..ir.formula import Formula, FormulaOperation
from ..ir.steps import Floats

OUTLIER_COUNT = 2  # pixels whose sensitivity is ignored, as one may lie on an infinite slope
GROUP_SIZE = 8  # adjacent sample values that are all assigned their maximum sensitivity
# A value that is only compared has no gradient, but too few bits would select the wrong branch. So
# it is treated as an output of the first width. Values upstream of it are limited to the second
# width, because their slopes would demand far more at a singularity, such as the hue of a grey.
COMPARED_VALUE_BITS, UPSTREAM_VALUE_BITS = 12, 15
OUTPUT_COUNT = 4  # the three channels, and one for the values that are only compared
RELATIVE_DELTA = 1e-6  # the step of a finite difference, relative to the value


def find_robust_max(sensitivities: Floats) -> float:
    """Return the maximum of `sensitivities`, ignoring the `OUTLIER_COUNT` largest."""
    return float(np.partition(sensitivities, -1 - OUTLIER_COUNT)[-1 - OUTLIER_COUNT])


@dataclass(frozen=True, eq=False)
class SensitivityProfile:
    """A sampled sensitivity: a unit of error costs `slopes[i]` from `starts[i]` to the next."""

    starts: Floats
    slopes: Floats

    @classmethod
    def from_samples(cls, values: Floats, sensitivities: Floats) -> "SensitivityProfile":
        """Build a profile from the maximum `sensitivities` in groups of adjacent `values`."""
        order = np.argsort(values)
        group_starts = np.arange(0, len(values), GROUP_SIZE)
        slopes = np.maximum.reduceat(sensitivities[order], group_starts)
        return cls(values[order[group_starts]], np.minimum(slopes, find_robust_max(sensitivities)))

    @classmethod
    def from_slope(cls, slope: float) -> "SensitivityProfile":
        """Build a profile with the same `slope` at every value."""
        return cls(np.zeros(1), np.full(1, slope))

    @cached_property
    def max_slope(self) -> float:
        return float(self.slopes.max())

    def find_max_slopes(self, edges: Floats) -> Floats:
        """Return the maximum slope between each pair of adjacent `edges`.

        The profile's first and last slopes extend to infinity.
        """
        first = np.maximum(np.searchsorted(self.starts, edges, "left") - 1, 0)
        return np.maximum(np.maximum.reduceat(self.slopes, first)[:-1], self.slopes[first[1:]])


@dataclass(frozen=True, eq=False)
class OperationSensitivity:
    """The output's sensitivities to errors in one operation of a formula, in the output's unit."""

    to_result: float
    to_operands: tuple[float, ...]  # to each operand, through this operation only
    to_weights: tuple[float, ...]  # to a factor on each operand of a sum, or on a quotient
    # To a curve or a divisor's reciprocal, as a function of its argument.
    profile: SensitivityProfile | None


def differentiate_formula(
    formula: Formula, rgb: Floats, output_gradients: Floats, jumps: Mapping[int, Floats]
) -> tuple[list[OperationSensitivity], Floats]:
    """Return the sensitivity to each operation of `formula`, and the gradients at its inputs.

    This is reverse-mode differentiation at the pixels `rgb`. A gradient has the shape `(output,
    pixel)`, and `output_gradients` has one for each result of the formula. The outputs are the
    three channels, and then the values that are only compared. `jumps` maps each discontinuous
    comparison to each pixel's sensitivity to its operands.
    """
    operations = formula.operations
    values = formula.evaluate_operations(list(rgb.T), range(len(operations)))
    gradients: list[np.ndarray] = [np.zeros((OUTPUT_COUNT, len(rgb)), np.float32)] * len(operations)
    for k, gradient in zip(formula.outputs, output_gradients, strict=True):
        gradients[k] = gradients[k] + gradient.astype(np.float32)
    for k, sensitivity in jumps.items():
        a, b = operations[k].operands
        gradients[a], gradients[b] = gradients[a] + sensitivity, gradients[b] - sensitivity
    sensitivities, compared_indices = (
        [],
        {k for op in operations if op.kind == "less" for k in op.operands},
    )
    for index, operation in reversed(list(enumerate(operations))):
        x = [values[k] for k in operation.operands]
        gradients[index] = gradient = gradients[index].copy()
        if value_range := float(np.ptp(values[index] * 1.0)):
            if index in compared_indices and not find_robust_max(np.abs(gradient).max(axis=0)):
                gradient[-1] = 2**COMPARED_VALUE_BITS / value_range
            max_gradient = 2**UPSTREAM_VALUE_BITS / value_range
            gradient[-1] = gradient[-1].clip(-max_gradient, max_gradient)
        slopes = [
            np.asarray(s, np.float32) for s in _differentiate_operation(operation, values[index], x)
        ]
        for k, slope in zip(operation.operands, slopes, strict=False):
            gradients[k] = gradients[k] + np.nan_to_num(gradient * slope, nan=0, posinf=0, neginf=0)
        magnitudes = np.abs(gradient).max(axis=0)
        sensitivities.append(
            _build_operation_sensitivity(operation, magnitudes, slopes, x, values[index])
        )
        if index >= len(output_gradients):
            gradients[index], values[index] = gradients[0], None  # frees their memory
    return sensitivities[::-1], np.array(gradients[:3])


def _build_operation_sensitivity(
    operation: FormulaOperation,
    magnitudes: Floats,
    slopes: list[np.ndarray],
    operands: list[Floats],
    result: Floats,
) -> OperationSensitivity:
    """Reduce the per-pixel gradient `magnitudes` of `operation` to an `OperationSensitivity`."""
    to_operands, to_weights, profile = [], [], None
    if operation.kind == "sum":
        to_weights = [find_robust_max(magnitudes * np.abs(term)) for term in operands]
    elif operation.kind not in ("less", "choice"):
        to_operands = [
            find_robust_max(np.nan_to_num(magnitudes * np.abs(slope))) for slope in slopes
        ]
    if operation.kind == "curve":
        profile = SensitivityProfile.from_samples(
            np.broadcast_to(operands[0], magnitudes.shape), magnitudes
        )
    elif operation.kind == "quotient":  # an error in the divisor's reciprocal
        to_weights = [find_robust_max(magnitudes * np.abs(result))]
        profile = SensitivityProfile.from_samples(
            np.broadcast_to(np.abs(operands[1]), magnitudes.shape), magnitudes * np.abs(operands[0])
        )
    return OperationSensitivity(
        find_robust_max(magnitudes), tuple(to_operands), tuple(to_weights), profile
    )


def _differentiate_operation(
    operation: FormulaOperation, result: Floats, x: list[Floats]
) -> list[Floats | float]:
    """Return the partial derivative of `operation` with respect to each of its operands `x`."""
    match operation.kind:
        case "sum":
            return list(operation.data[0])
        case "product":
            return [x[1], x[0]]
        case "quotient":
            return [1 / x[1], -result / x[1]]
        case "choice":
            return [0.0, x[0], 1.0 - x[0]]
        case "curve" | "table":
            delta = RELATIVE_DELTA * (np.abs(x[0]) + RELATIVE_DELTA)
            return [(operation.evaluate(x[0] + delta) - result) / delta]
    return []
