"""Predicts, to first order, the smallest change of an internal word that alters a pixel's output.

A word's detectability is its gain to the output, divided by the output's distance from its next
rounding boundary. The gains are propagated backward from the output by the chain rule.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...gen.compiler.design import Design
from ...gen.ir.steps import Floats
from ...gen.native.adaptive import AdaptiveFunction
from ...hw.datapath import operations as ops
from ...hw.datapath.dataflow import evaluate_program
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.stages.cube import CubeStage
from ...hw.stages.curve import CurveStage
from ...hw.stages.formula import FormulaStage
from ...hw.stages.matrix import FoldedMatrixStage, MatrixStage
from ...hw.stages.stage import Stage

UNLIMITED_SPAN = Span.from_width(64, signed=True)
CLAMPED_GAIN = 2.0**-10  # The gain of a saturated word, where only a large change is detectable.
# A finite difference uses a step of 1/64 of the value, and at least 4 LSBs.
MIN_DIFFERENCE_STEP, DIFFERENCE_STEP_SHIFT = 4, 6


@dataclass(frozen=True)
class OutputEffect:
    """The effect of one word on some of the outputs. Arrays are indexed by output and pixel.

    `gain` is in output codes per LSB of the word. `up_proximity` and `down_proximity` are the
    reciprocals of the distances, in codes, by which the unrounded output must move to change its
    code.
    """

    gain: Floats
    up_proximity: Floats
    down_proximity: Floats

    def compute_detectability(self, sign: Ints | int) -> Floats:
        """Return the reciprocal of the smallest change with `sign` that alters an output code."""
        signed_gain = self.gain * sign
        up, down = signed_gain * self.up_proximity, signed_gain * self.down_proximity
        return np.maximum(up.max(axis=0), -down.min(axis=0))


@dataclass(frozen=True)
class StageObservation:
    """A stage's inputs `rgb`, and the `effects` of its outputs on the core's outputs.

    For a formula stage, `reads` has the addresses and the effect of each table read instead.
    """

    stage: Stage
    rgb: Sequence[Ints]
    effects: Sequence[OutputEffect]
    reads: Sequence[tuple[Ints, OutputEffect]] = ()


class ObservabilityAnalysis:
    """Analyses the arithmetic stages of `design`.

    The stages that read the core's input only replace outputs, and so count only as masking them.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._fitted = [fitted for fitted in design.stages if not fitted.stage.reads_input]
        unrounded_stage, self._lsb_sizes = _remove_rounding(self._fitted[-1].stage)
        stages = [*(fitted.stage for fitted in self._fitted[:-1]), unrounded_stage]
        input_spans = [(design.plan.input,) * 3]
        input_spans += [tuple(x.span for x in fitted.outputs) for fitted in self._fitted[:-1]]
        self._models = [
            AdaptiveFunction(stage.model, spans, stage.model_table_size)
            for stage, spans in zip(stages, input_spans, strict=True)
        ]

    def observe_stages(self, codes: Ints) -> Iterator[StageObservation]:
        """Yield the observation of each stage for the input `codes`, from the last to the first."""
        values, last_index = [list(np.ascontiguousarray(codes.T))], len(self._fitted) - 1
        for model in self._models:
            values.append(list(model(values[-1])))
        up_proximity, down_proximity = self._compute_proximity(values[-1], values[0])
        gains = np.eye(3)[..., None] * np.ones(len(codes))  # by (word, output, pixel)
        for index in range(last_index, -1, -1):
            stage, rgb, results = self._fitted[index].stage, values[index], values[index + 1]
            if index < last_index:
                for gain, y, output in zip(
                    gains, results, self._fitted[index].outputs, strict=True
                ):
                    gain *= np.where(
                        (output.span.low < y) & (y < output.span.high), 1, CLAMPED_GAIN
                    )
            if isinstance(stage, FormulaStage):
                # Formulas are expensive, so follow only the output nearest to a rounding boundary.
                nearest = np.maximum(up_proximity, down_proximity).argmax(axis=0)[None]
                up_proximity, down_proximity, *output_gains = (
                    np.take_along_axis(x, nearest, 0)
                    for x in (up_proximity, down_proximity, *gains)
                )
                words = evaluate_program(stage.operations, rgb, range(len(stage.operations)))
                gains, columns = _backpropagate_formula(stage, words, output_gains)
                reads = [
                    (x, OutputEffect(gain, up_proximity, down_proximity)) for x, gain in columns
                ]
                yield StageObservation(
                    stage,
                    rgb,
                    (),
                    [
                        *reads,
                        *_observe_breakpoints(stage, words, up_proximity + down_proximity > 0),
                    ],
                )
                continue
            # Each word of the last stage affects only its own output.
            rows = [slice(c, c + 1) if index == last_index else slice(None) for c in range(3)]
            effects = [
                OutputEffect(gain[row], up_proximity[row], down_proximity[row])
                for gain, row in zip(gains, rows, strict=True)
            ]
            yield StageObservation(stage, rgb, effects)
            if any(fitted.stage.tables for fitted in self._fitted[:index]):
                slopes = _estimate_slopes(stage, self._models[index], rgb, np.array(results))
                if index == last_index:  # `gains` is the identity.
                    gains = slopes * self._lsb_sizes
                else:
                    gains = np.einsum("iwp,wop->iop", slopes, gains)

    def _compute_proximity(self, unrounded: list[Ints], codes: list[Ints]) -> tuple[Floats, Floats]:
        """Return the reciprocal distances of `unrounded` to the rounding boundaries above and
        below.

        They are 0 where the output saturates in that direction, or where a later stage replaces it.
        """
        span, exact = self._design.output.span, np.array(unrounded) * self._lsb_sizes
        rounded = np.floor(exact).clip(span.low, span.high)
        is_observable = np.ones(len(codes[0]), bool)
        for stage in self._design.plan.stages[len(self._fitted) :]:
            # The sentinels are out of range, so they survive only where the stage passes its input.
            sentinels = [np.full_like(codes[0], span.high + 1 + c) for c in range(3)]
            is_observable &= np.all(np.equal(stage.model(sentinels + codes), sentinels), axis=0)
        up_proximity = (is_observable & (rounded < span.high)) / np.maximum(
            rounded + 1 - exact, self._lsb_sizes
        )
        return up_proximity, (is_observable & (rounded > span.low)) / (
            np.abs(exact - rounded) + self._lsb_sizes
        )


def _remove_rounding(stage: Stage) -> tuple[Stage, Floats]:
    """Return the last `stage` without rounding and saturation, and its output LSBs in codes."""
    bits, unlimited_spans = (0, 0, 0), (UNLIMITED_SPAN,) * 3
    match stage:
        case CurveStage(channels):
            bits = [channel.guard_bits for channel in channels]
            stage = CurveStage(
                tuple(replace(x, guard_bits=0, limits=UNLIMITED_SPAN) for x in channels)
            )
        case MatrixStage() | FoldedMatrixStage():
            bits, stage = stage.guard_bits, replace(stage, guard_bits=bits, limits=unlimited_spans)
        case CubeStage():
            bits, stage = stage.shifts, replace(stage, shifts=bits, limits=unlimited_spans)
    return stage, 2.0 ** -np.array(bits)[:, None]


def _estimate_slopes(
    stage: Stage, model: AdaptiveFunction, rgb: Sequence[Ints], results: Ints
) -> Floats:
    """Return the finite differences of the `model` of `stage` at `rgb`, indexed by input, output
    and pixel.

    Each perturbed input stays within the range of that channel of `rgb`.
    """
    perturbed, steps = [], []
    for x in rgb:
        step = np.maximum(np.abs(x) >> DIFFERENCE_STEP_SHIFT, MIN_DIFFERENCE_STEP)
        moved = x + step
        moved = np.maximum(np.where(moved > x.max(), x - step, moved), x.min())
        perturbed.append(moved)
        steps.append((moved - x + (moved == x)).astype(np.float64))
    slopes = np.zeros((3, *results.shape))
    if isinstance(stage, CurveStage):  # Its channels are independent, so one run serves all three.
        slopes[range(3), range(3)] = (model(perturbed) - results) / steps
        return slopes
    for c, step in enumerate(steps):
        np.divide(model([*rgb[:c], perturbed[c], *rgb[c + 1 :]]) - results, step, out=slopes[c])
    return slopes


def _backpropagate_formula(
    stage: FormulaStage, values: Sequence[Ints], output_gains: Sequence[Floats]
) -> tuple[Floats, list[tuple[Ints, Floats]]]:
    """Propagate `output_gains` backward through `stage`, whose operations have `values`.

    Return the gains of its inputs and, for each table read, its addresses and the gain of its first
    column.
    """
    operations, rgb, reads = stage.operations, values[:3], {}
    gains: dict[int, Floats] = {}

    def accumulate_gain(index: int, gain: Floats) -> None:
        gains[index] = gains[index] + gain if index in gains else gain

    for index, output_gain in zip(stage.outputs, output_gains, strict=True):
        accumulate_gain(index, output_gain)
    zero_gain = np.zeros_like(output_gains[0])
    for index in range(len(operations) - 1, len(rgb) - 1, -1):
        operation, gain = operations[index], gains.pop(index, zero_gain)
        x = [values[k] for k in operation.operands]
        if isinstance(operation, ops.Lookup):
            columns = reads.setdefault((operation.table, *operation.operands), {})
            columns[operation.column] = x[0] + np.zeros_like(rgb[0]), gain
        elif gain is not zero_gain:
            for k, slope in zip(
                operation.operands, _compute_partial_derivatives(operation, x), strict=False
            ):
                if slope is not None:
                    accumulate_gain(k, gain * slope)
    input_gains = np.array([gains.get(index, zero_gain) for index in range(len(rgb))])
    return input_gains, [columns[min(columns)] for columns in reads.values()]


def _observe_breakpoints(
    stage: FormulaStage, values: Sequence[Ints], is_observable: np.ndarray
) -> Iterator[tuple[Ints, OutputEffect]]:
    """Yield the addresses and the effect of each threshold that `stage` reads from a table.

    A threshold has no gain. A change to it is detected once it crosses the other operand of its
    comparison.
    """
    for operation in stage.operations:
        if isinstance(operation, ops.GreaterEqual):
            x, threshold = operation.operands
            if isinstance(read := stage.operations[threshold], ops.Lookup):
                proximity = is_observable / (values[x] - values[threshold] + 0.5)
                yield values[read.operands[0]], OutputEffect(proximity, np.ones(1), np.zeros(1))


def _compute_partial_derivatives(
    operation: ops.IntOperation, x: Sequence[Ints]
) -> Sequence[np.ndarray | float | None]:
    """Return the partial derivatives of `operation` at `x`, with respect to its first operands.

    The remaining operands, and those with None, only select a result.
    """
    match operation:
        case ops.Shift():
            return [2.0**-operation.count]
        case ops.LowBits():
            return [1]
        case ops.Sum():
            return operation.signs
        case ops.Product():
            return x[::-1]
        case ops.Select():
            return [None, 1 - x[0], x[0]]
        case ops.SaturatingOperation():
            y, span = operation.evaluate_unsaturated(*x), operation.span
            slope = np.where((span.low <= y) & (y <= span.high), 1, CLAMPED_GAIN)
            is_rescale = isinstance(operation, ops.VariableShift)
            return [np.ldexp(slope, operation.left_shift - x[1]) if is_rescale else slope]
    return []
