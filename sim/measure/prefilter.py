"""Filters consecutive inputs in C++, and verifies borderline ones with the model and reference.

A pixel passes the filter if its reference lies in the window that belongs to the model's output.
The windows are mapped backward through the look's final curves, so that those need not be
evaluated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from itertools import takewhile
from typing import Any

import numpy as np

from ...base.errors import BugError
from ...base.option_names import format_option
from ...gen.compiler.certify import LimitMask, find_active_limits
from ...gen.compiler.design import Design
from ...gen.compiler.tolerance import PixelErrors
from ...gen.compiler.visible_error import measure_design_pixels
from ...gen.ir.ports import Port
from ...gen.ir.steps import Floats, apply_steps, is_per_channel_step
from ...gen.ir.stimulus import generate_stimulus
from ...gen.lower.enclosure import Interval
from ...gen.lower.ranges import iter_blocks
from ...gen.lower.transfer import TransferFunction, build_transfers, from_float_rank, to_float_rank
from ...hw.datapath.elementwise import read_column
from ...hw.datapath.fixed_point import Ints
from .grid import InputGrid

# A fraction of a pixel's largest channel: a hundred times the error of the C++ reference.
RELATIVE_MARGIN = 1e-10
# The sample's worst error sets the threshold, so the overall worst is nearly always verified.
THRESHOLD_SAMPLE_PIXELS = 1 << 15
# The windows use at most this fraction of the bound that remains after rounding.
MAX_WINDOW_FRACTION = 0.95
# One pixel in this many is also checked in numpy. It is prime, so it reaches every blue value.
AUDIT_STRIDE = 4099
UNBOUNDED = 1e100
AUDIT_TOLERANCE = 1e-9
# The final curves are analysed over this multiple of the sampled input range.
RANGE_MARGIN_FACTOR = 4


@dataclass(frozen=True)
class VerificationResult:
    """The result of verifying `input_count` inputs.

    `misses` are the inputs that fail the tolerance. All others are within `max_error`, and those of
    them that exceed the bound are within `max_delta_e`.
    `active_limits` includes every saturation limit that an input needs and the design omits.
    """

    input_count: int
    misses: Ints
    max_error: float
    active_limits: LimitMask
    max_delta_e: float = 0.0

    def __add__(self, other: "VerificationResult") -> "VerificationResult":
        misses, max_error = (
            np.vstack([self.misses, other.misses]),
            max(self.max_error, other.max_error),
        )
        return VerificationResult(
            self.input_count + other.input_count,
            misses,
            max_error,
            self.active_limits | other.active_limits,
            max(self.max_delta_e, other.max_delta_e),
        )


def verify_candidates(
    design: Design, codes: Ints, input_count: int = 0, known_max_error: float = 0.0
) -> VerificationResult:
    """Verify the input `codes` with the numpy model and the float64 reference.

    The result covers `input_count` inputs, of which all but `codes` are already known to be within
    `known_max_error`.
    """
    code_blocks = list(iter_blocks(codes)) or [codes]
    pixels = PixelErrors(
        *np.hstack([measure_design_pixels(design, block) for block in code_blocks])
    )
    active_limits = np.any([find_active_limits(design, block) for block in code_blocks], axis=0)
    fails = design.request.tolerance.find_failures(pixels)
    return VerificationResult(
        input_count,
        codes[fails],
        float(pixels.errors[~fails].max(initial=known_max_error)),
        active_limits,
        float(pixels.delta_e[~fails].max(initial=0)),
    )


class NativePrefilter:
    """Verifies rows of inputs, using C++ kernels to exclude most of them from the exact check.

    An input that passes the filter is within `threshold`, and needs no saturation limit that
    `design` omits.
    """

    def __init__(self, design: Design) -> None:
        self.design, port, steps = design, design.output, design.look.steps()
        codes = generate_stimulus(design.input, THRESHOLD_SAMPLE_PIXELS)
        errors = np.abs(design.errors(codes))
        max_sampled_error = errors[errors <= design.bound].max(initial=0)
        max_threshold = port.rounding_error + MAX_WINDOW_FRACTION * (
            design.bound - port.rounding_error
        )
        self.threshold = min(max(float(max_sampled_error), port.rounding_error), max_threshold)

        # Find the longest run of final curves through which the windows can be mapped backward.
        start = len(steps) - len(list(takewhile(is_per_channel_step, reversed(steps))))
        windows = _compute_windows(port, self.threshold)
        for index in range(start, len(steps)):
            input_limit = (
                RANGE_MARGIN_FACTOR
                * np.abs(apply_steps(steps[:index], design.input.decode(codes))).max()
            )
            input_ranges = np.tile([-input_limit, input_limit], (3, 1))
            channel_transfers = build_transfers(steps[index:], input_ranges)  # pyright: ignore
            input_windows = {
                transfer: _map_windows_backward(windows, transfer)
                for transfer in set(channel_transfers)
            }
            if all(input_windows.values()):
                steps, channel_windows = (
                    steps[:index],
                    [input_windows[transfer] or windows for transfer in channel_transfers],
                )
                break
        else:
            channel_windows = [windows] * 3
        compare = partial(_flag_candidates, channel_windows, port.span.low)
        self._grid = InputGrid(design, steps, compare, native=True)

    def verify_rows(self, rows: range) -> VerificationResult:
        """Return the result for every input in `rows`."""
        candidates, audited, fingerprints, row_length = [], [], [], len(self._grid.ranks)
        input_index = rows.start * row_length
        for block in self._grid.iter_blocks(rows):
            outside, block_fingerprints = self._grid.evaluate(block)
            # Channels tie on a grey, so there the last bit of a float may decide a comparison.
            if block.greens.start <= block.red < block.greens.stop:
                outside[(block.red - block.greens.start) * row_length + block.red] = 1
            candidates.append(input_index + np.flatnonzero(outside != 0))
            sampled = np.arange(-input_index % AUDIT_STRIDE, len(outside), AUDIT_STRIDE)
            passed = sampled[outside[sampled] == 0]
            audited.append(input_index + passed)
            fingerprints.append(block_fingerprints[passed])
            input_index += len(outside)
        self._audit_passed_pixels(self._get_input_codes(audited), np.concatenate(fingerprints))
        return verify_candidates(
            self.design, self._get_input_codes(candidates), len(rows) * row_length, self.threshold
        )

    def _get_input_codes(self, index_arrays: Sequence[Ints]) -> Ints:
        """Return the codes of the inputs whose indices, in the grid's order, are `index_arrays`."""
        codes = self._grid.codes[0]
        indices = np.unravel_index(np.concatenate(index_arrays), (len(codes),) * 3)
        return codes[np.column_stack(indices)]

    def _audit_passed_pixels(self, codes: Ints, fingerprints: Ints) -> None:
        """Raise `BugError` unless numpy confirms the `fingerprints` of the native outputs for
        `codes`, which passed.

        This prevents a faulty C++ compiler from certifying a design.
        """
        outputs = self.design.plan.model(codes)
        errors = np.abs(self.design.output.compute_error(outputs, self.design.reference(codes)))
        if (_compute_fingerprints(outputs.T) != fingerprints).any() or (
            errors > self.threshold + AUDIT_TOLERANCE
        ).any():
            raise BugError(
                "the C++ differs from the model or the reference, so nothing is certified\n"
                "  Please report this, with the look and the C++ compiler; "
                f"{format_option('--no-certify')} needs none."
            )


@lru_cache(1)
def get_prefilter(design: Design) -> NativePrefilter:
    """Return the prefilter of `design`, which is cached for the next chunk."""
    return NativePrefilter(design)


def verify_rows(design: Design, rows: range) -> VerificationResult:
    """Verify every input of `design` in `rows`. Worker processes call this for each chunk."""
    return get_prefilter(design).verify_rows(rows)


def _compute_windows(port: Port, threshold: float) -> Interval:
    """Return, for each output code from the lowest, the references within `threshold` of it."""
    codes = np.arange(port.span.low, port.span.high + 1)
    values = port.decode(codes)

    def is_within_threshold(references: Floats) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.abs(port.compute_error(codes, references)) <= threshold

    ends = [
        _bisect_floats(is_within_threshold, values, np.full_like(values, end))
        for end in (-UNBOUNDED, UNBOUNDED)
    ]
    # The code of a NaN or an infinity is within nothing, and gets an empty window.
    return Interval(
        np.where(is_within_threshold(values), ends[0], UNBOUNDED),
        np.where(is_within_threshold(values), ends[1], -UNBOUNDED),
    )


def _bisect_floats(predicate: Callable[[Floats], np.ndarray], start: Floats, end: Floats) -> Floats:
    """Return the last float from `start` towards `end` for which `predicate` holds.

    `predicate` must hold at `start`, and change at most once.
    """
    valid_rank, invalid_rank = to_float_rank(start), to_float_rank(end)
    for _ in range(64):
        middle = (valid_rank >> 1) + (invalid_rank >> 1) + (valid_rank & invalid_rank & 1)
        is_valid = predicate(from_float_rank(middle))
        valid_rank, invalid_rank = (
            np.where(is_valid, middle, valid_rank),
            np.where(is_valid, invalid_rank, middle),
        )
    return from_float_rank(valid_rank)


def _map_windows_backward(windows: Interval, transfer: TransferFunction) -> Interval | None:
    """Return, for each of `windows`, an interval of inputs that `transfer` maps into it.

    Return None unless `transfer` is increasing, and interval arithmetic confirms every interval.
    """
    low, high = (np.full_like(windows.low, end) for end in (transfer.low, transfer.high))
    first = _bisect_floats(lambda x: transfer(x) >= windows.low, high, low)
    last = _bisect_floats(lambda x: transfer(x) <= windows.high, low, high)
    usable = (first < last) & (transfer(first) >= windows.low) & (transfer(last) <= windows.high)
    enclosure = transfer.enclose(Interval(first[usable], last[usable])).value
    if not (
        (enclosure.low >= windows.low[usable]) & (enclosure.high <= windows.high[usable])
    ).all():
        return None
    if not transfer(low[:1]) < transfer(high[:1]):
        return None
    return Interval(np.where(usable, first, UNBOUNDED), np.where(usable, last, -UNBOUNDED))


def _compute_fingerprints(outputs: Any) -> Ints:
    """Return one integer for each pixel, which changes if any of its three `outputs` does."""
    return outputs[0] ^ (outputs[1] << 7) ^ (outputs[2] << 14)


def _flag_candidates(windows: Sequence[Interval], min_code: int, planes: list[Any]) -> list[Any]:
    """Return 1 for each pixel that needs the exact check, and its outputs' fingerprint.

    `planes` are those that `InputGrid` passes to `compare`.
    """
    references, outputs, passes = planes[:3], planes[3:6], planes[6] == 0
    tolerance = RELATIVE_MARGIN * reduce(np.maximum, map(abs, references))
    for x, output, window in zip(references, outputs, windows, strict=True):
        low, high = (read_column(output - min_code, ends) for ends in (window.low, window.high))
        passes = passes & (x - tolerance >= low) & (x + tolerance <= high)  # NaN fails both.
    return [~passes, _compute_fingerprints(outputs)]
