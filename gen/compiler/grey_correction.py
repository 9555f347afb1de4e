"""Keeps grey inputs neutral at the output, and keeps a rising grey ramp monotonic.

A bound of one code guarantees neither, since each channel is rounded separately. There are few
greys, so all of them are checked. Only their outputs change, and the error budget includes their
new errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...base.errors import issue_warning
from ...base.plural import format_count
from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Ints
from ...hw.datapath.table import Table
from ...hw.stages.curve import SegmentTree
from ...hw.stages.greys import GreyAction, GreyCorrectionStage, make_neutral
from ..fit.target import FittedStage, FixedPointFormat
from ..ir.pixel_error import compute_pixel_errors
from ..ir.processlist import ProcessList
from ..ir.steps import Floats
from .assemble import find_resource_overflows, replace_stages
from .clocking import schedule_registers
from .design import Design
from .grey_ramp import clamp_reference, find_monotonic_steps, get_neutral_chroma
from .request import CompileRequest

# How far the reference may be from neutral, in units of the output's rounding, which is half a
# code. Files round their numbers, so few looks are exactly neutral.
MAX_NEUTRAL_TINT = 0.5  # up to this tint, the output must be neutral
MAX_NEAR_NEUTRAL_TINT = 1.0  # up to this tint it may be neutral, which merges runs of greys
# Next to colours, correcting a tint can cause a reversal, and vice versa.
MAX_CORRECTION_ROUNDS = 16
MAX_AREA_OVERHEAD = 0.2  # If the correction adds more than this fraction, tighter bounds are tried.

Mask = NDArray[np.bool_]


def correct_greys_cheaply(
    design: Design, try_compile: Callable[[ProcessList, CompileRequest], Design | None]
) -> Design:
    """Return `design` with its greys corrected, or a smaller corrected design for a tighter bound.

    Coarse stages can need a correction that costs more than a loose bound saves. The bound is then
    halved, down to the default, until the correction is small. Designs with formulas or lossy steps
    are not compiled again.
    """
    request, candidates = design.request, [add_grey_correction(design)]
    bound, min_bound = request.bound, request.output.default_bound

    def compute_area_cost(design: Design) -> float:
        return request.fabric.compute_area_cost(design.plan.resources)

    while (
        bound > min_bound
        and not (design.measured or design.notes)
        and compute_area_cost(candidates[-1]) > (1 + MAX_AREA_OVERHEAD) * compute_area_cost(design)
    ):
        bound = max(bound / 2, min_bound)
        tighter_design = try_compile(design.look, request.tighten_bound(bound))
        if tighter_design is None or tighter_design.notes:
            break
        design = replace(tighter_design, request=request)
        candidates.append(add_grey_correction(design))
    return min(candidates, key=compute_area_cost)


def add_grey_correction(design: Design) -> Design:
    """Return `design` with a final correction stage, if it tints a grey or its grey ramp is not
    monotonic.

    If that stage does not fit the device, warn and return `design`. A design with overridden widths
    is not corrected, so that it shows their errors.
    """
    if design.request.widths:
        return design
    ramp = _GreyRamp(design)
    if not (defect_count := int(ramp.find_defects().sum())):
        return design
    target_outputs, formats = (
        ramp.compute_corrected_outputs(),
        (FixedPointFormat(design.output.span, 0),) * 3,
    )
    fitted = FittedStage(
        ramp.build_stage(target_outputs), design.stages[-1].outputs, formats, 0, Resources()
    )
    corrected = replace_stages(design, [*design.stages, fitted])
    if find_resource_overflows(corrected) or find_resource_overflows(
        schedule_registers(corrected, design.request.freq_mhz)
    ):
        origin = f"{design.look.origin}: " if design.look.origin else ""
        message = (
            f"{origin}the grey ramp is tinted or steps back at "
            f"{format_count(defect_count, 'codes')}, within the bound: {design.plan.fabric.name} "
            "has too few resources for the correction stage"
        )
        issue_warning(message)
        return design
    changed = (target_outputs != ramp.outputs).any(axis=1)
    max_error = ramp.compute_errors(target_outputs)[changed].max(initial=design.error_budget)
    return replace(corrected, error_budget=float(max_error))


class _GreyRamp:
    """Holds the model's and the reference's outputs for every grey input of a design.

    Each array has a row for each input code.
    """

    def __init__(self, design: Design) -> None:
        input_port, port = design.input, design.output
        # A limit on Delta E raises the budget only for errors that were found to be invisible.
        allowed_error = 0 if design.request.tolerance.max_delta_e else design.error_budget
        self.port, self.max_error = port, max(design.bound, allowed_error)
        self.in_chroma, self.out_chroma = map(
            get_neutral_chroma, design.request.signals, (input_port, port)
        )
        self.levels = np.arange(input_port.span.low, input_port.span.high + 1)
        codes = _make_neutral(self.levels[:, None].repeat(3, axis=1), self.in_chroma)
        ranks = np.arange(input_port.rank_span.low, input_port.rank_span.high + 1)
        self.rising_order = input_port.encode_ranks(ranks) - input_port.span.low
        self.outputs = design.model(codes)

        look = design.look if design.approximation is None else design.approximation
        self.reference = clamp_reference(port, look(input_port.decode(codes)))
        nearest = port.encode_finite(self.reference)
        chroma = None if self.out_chroma is None else port.decode(self.out_chroma)
        neutral_reference = _make_neutral(self.reference, chroma)
        tints = port.compute_error(nearest, neutral_reference) - port.compute_error(
            nearest, self.reference
        )
        self.tint = np.abs(tints).max(axis=1) / port.rounding_error
        # If the bound barely exceeds the rounding error, a neutral output can violate it.
        self.is_neutral = (self.tint <= MAX_NEUTRAL_TINT) & self._is_within_bound(
            self._remove_tint(nearest)
        )
        self.ideal_outputs = np.where(self.is_neutral[:, None], self._remove_tint(nearest), nearest)

    def compute_errors(self, outputs: Ints) -> Floats:
        """Return the error of each row of `outputs` against the reference, in its worst channel."""
        return compute_pixel_errors(self.port.compute_error(outputs, self.reference))

    def _is_within_bound(self, outputs: Ints) -> Mask:
        """Return a mask of the rows of `outputs` whose error is at most `max_error`."""
        return self.compute_errors(outputs) <= self.max_error

    def _remove_tint(self, outputs: Ints) -> Ints:
        """Return `outputs` with every row made neutral."""
        return _make_neutral(outputs, self.out_chroma)

    def _is_tinted(self, outputs: Ints) -> Mask:
        """Return a mask of the rows of `outputs` that must be neutral and are not."""
        return self.is_neutral & (outputs != self._remove_tint(outputs)).any(axis=1)

    def find_defects(self) -> Mask:
        """Return a mask of the greys at which the model's output is tinted or not monotonic."""
        return self._is_tinted(self.outputs) | (
            self._make_monotonic(self.outputs) != self.outputs
        ).any(axis=1)

    def compute_corrected_outputs(self) -> Ints:
        """Return the outputs that replace the model's, which are neutral, monotonic and within the
        bound.
        """

        def replace_invalid_rows(outputs: Ints) -> Ints:
            """Return `outputs` with the ideal codes in each row that is tinted or over the
            bound.
            """
            is_invalid = self._is_tinted(outputs) | ~self._is_within_bound(outputs)
            return np.where(is_invalid[:, None], self.ideal_outputs, outputs)

        corrected, tinted = self.outputs.copy(), self._is_tinted(self.outputs)
        for run in _find_runs(self.tint <= MAX_NEAR_NEUTRAL_TINT):
            if tinted[run].any():
                corrected[run] = self._remove_tint(corrected[run])
        corrected = replace_invalid_rows(corrected)
        for _ in range(MAX_CORRECTION_ROUNDS):
            previous, corrected = corrected, replace_invalid_rows(self._make_monotonic(corrected))
            if np.array_equal(corrected, previous):
                break
        return corrected

    def _make_monotonic(self, outputs: Ints) -> Ints:
        """Return `outputs`, changed so that they never decrease where the reference does not.
        Chroma is unchanged.

        The running maximum of the outputs, the minimum of all later outputs and the ideal codes are
        all non-decreasing, and so is their median. That median equals the output wherever the
        output is already in order.
        """
        port, order, result = self.port, self.rising_order, outputs.copy()
        is_neutral = self.is_neutral[order]
        for c in range(3 if self.out_chroma is None else 1):
            values, ideal = (
                port.decode(outputs[order, c]),
                port.decode(self.ideal_outputs[order, c]),
            )
            is_decreasing = np.diff(values) < 0
            for steps in _find_runs(find_monotonic_steps(self.reference[order, c])):
                if is_decreasing[steps].any():
                    run = slice(steps.start, steps.stop + 1)
                    # A grey's ideal codes equal its green, so they take priority over colours.
                    lower_limit = np.maximum.accumulate(
                        np.where(is_neutral[run], ideal[run], -np.inf)
                    )
                    target = ideal[run].clip(
                        lower_limit,
                        _compute_suffix_minima(np.where(is_neutral[run], ideal[run], np.inf)),
                    )
                    median = target.clip(
                        _compute_suffix_minima(values[run]), np.maximum.accumulate(values[run])
                    )
                    moved = median != values[run]
                    result[order[run][moved], c] = port.encode(median[moved])
        return result

    def build_stage(self, target_outputs: Ints) -> GreyCorrectionStage:
        """Return the stage that turns the model's outputs into `target_outputs`, with the fewest
        segments.

        Each segment uses the action that stays correct for the longest run of levels.
        """
        unchanged, neutral_outputs = self.outputs, self._remove_tint(self.outputs)
        previous = np.vstack([target_outputs[:1], target_outputs[:-1]])
        # For each action, these are the levels at which a segment with that action must end.
        stops = [
            np.append(
                np.flatnonzero((action_outputs != target_outputs).any(axis=1)), len(target_outputs)
            )
            for action_outputs in (unchanged, neutral_outputs, previous)
        ]
        starts, actions = [0], []
        while (start := starts[-1]) < len(target_outputs):
            ends = [
                int(stop[np.searchsorted(stop, start + (action == GreyAction.STORED))])
                for action, stop in zip(GreyAction, stops, strict=True)
            ]
            actions.append(ends.index(max(ends)))
            starts.append(max(ends))
        starts, is_stored = np.array(starts[:-1]), np.equal(actions, GreyAction.STORED)
        # The other rows repeat a stored one, which keeps the columns narrow.
        stored = target_outputs[np.where(is_stored, starts, starts[is_stored.argmax()])]
        segments = SegmentTree.from_starts(self.levels[starts], sentinel=self.levels[-1] + 1)
        return GreyCorrectionStage(
            segments, Table.from_columns([actions, *stored.T]), self.in_chroma, self.out_chroma
        )


def _make_neutral(pixels: np.ndarray, chroma: np.ndarray | int | None) -> np.ndarray:
    """Return the neutral version of each row of `pixels`. `chroma` is the neutral chroma value, or
    None for RGB.
    """
    return np.column_stack(np.broadcast_arrays(*make_neutral(list(pixels.T), chroma)))


def _compute_suffix_minima(values: Floats) -> Floats:
    """Return, for each index of `values`, the minimum from that index to the end."""
    return np.minimum.accumulate(values[::-1])[::-1]


def _find_runs(mask: Mask) -> Iterator[slice]:
    """Return a slice for each run of true values in `mask`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return map(slice, edges[::2], edges[1::2])
