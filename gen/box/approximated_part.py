"""Approximates the part of a chain that a box cannot hold, by itself.

The part is sampled into the box's cube, and its error is searched over all of its inputs. No grade
before it then changes the cube or that error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..ir.nodes import CDL, Log
from ..ir.processlist import ProcessList, join_looks
from ..ir.steps import Floats, Step
from .cache import CUBE_WEIGHT, FIT_CACHE, SMALL_WEIGHT
from .clipping import PixelFunction, compile_look_function
from .fit import fit_box
from .fixed_look import FixedCorePort
from .parts import (
    NodeSequence,
    StepsNode,
    find_input_range,
    prepend_input_clamp,
    prepend_overflow_clamp,
    split_after_last_grade,
)
from .shape import BoxShape

INPUT_BITS = 16  # of the input at which the part's error is measured
UNLIMITED_BOUND = 1e9  # in codes: a bound that every look meets
# Cover the other pixels and the roundings that grades produce.
ERROR_MARGIN, ERROR_MARGIN_CODES = 1.05, 0.5
MIN_LINEAR_WHITE = 4  # no log or video signal takes a grey this high, so it is linear light
# ACEScct's curve, on which 0 to 1 runs from below black to 222.
TO_LOG, FROM_LOG = (
    ProcessList(
        [Log(x, log_side_slope=1 / 17.52, log_side_offset=9.72 / 17.52, lin_side_break=2**-7)]
    )
    for x in ("cameraLinToLog", "cameraLogToLin")
)
_SignalKind = Literal["clamped", "coded", "light"]


class _LinearLightPort(FixedCorePort):
    """This port encodes linear light in log, since uniform steps would miss its shadows. `low` and
    `high` are log values.
    """

    def decode(self, codes: ArrayLike) -> Floats:
        return _apply_curve(FROM_LOG, super().decode(codes))

    def _scale_and_clamp(self, values: ArrayLike) -> Floats:
        return super()._scale_and_clamp(_apply_curve(TO_LOG, values))

    def get_input_steps(self) -> list[Step]:
        return super().get_input_steps() + FROM_LOG.steps()

    def get_output_steps(self) -> list[Step]:
        return TO_LOG.steps() + super().get_output_steps()


def _apply_curve(curve: ProcessList, values: ArrayLike) -> Floats:
    """Apply the per-channel look `curve` to each element of `values`."""
    return curve(np.stack([values] * 3, axis=-1))[..., 0]


@dataclass(frozen=True)
class Approximation:
    """Holds a `look` that replaces part of a chain, and is within `error` of it on the values of
    `input_port`. `exact_look` is that part, with a clamp against float64's artefacts.
    """

    look: ProcessList
    exact_look: ProcessList
    input_port: FixedCorePort
    saturates: bool
    error: float
    rounding_margin: float  # the part of `error` that covers the roundings of a grade's design
    notes: tuple[str, ...]
    is_baked: bool  # otherwise only the input is limited

    @cached_property
    def exact_function(self) -> PixelFunction:
        """A fast version of `exact_look`. A new saturation in it needs no new native code."""
        head, tail = split_after_last_grade(self.exact_look)
        function = compile_look_function(tail)
        return (lambda rgb: function(head(rgb))) if head.nodes else function

    def accepts_all_values(self, signal: _SignalKind) -> bool:
        """Return whether the range of `input_port` adds no error for a `signal`."""
        port = self.input_port
        return self.saturates or (signal == "clamped" and port.low <= 0 and port.high >= 1)


def classify_signal(head: ProcessList) -> _SignalKind:
    """Return the kind of signal that `head` outputs, which does not depend on the values of its
    grades.
    """
    if head.nodes and isinstance(last := head.nodes[-1], CDL) and last.style in ("Fwd", "Rev"):
        return "clamped"
    ungraded = NodeSequence([node for node in head.nodes if not isinstance(node, CDL)])
    return "light" if _outputs_linear_light(ungraded) else "coded"


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _outputs_linear_light(part: NodeSequence) -> bool:
    """Return whether `part` takes white above `MIN_LINEAR_WHITE`."""
    return bool(part.look(np.ones(3)).max() > MIN_LINEAR_WHITE)


@FIT_CACHE.memoise(CUBE_WEIGHT)
def approximate_part(
    part: NodeSequence, start: int, signal: _SignalKind, names: str, out_bits: int
) -> Approximation:
    """Approximate `part` in the slots `names`. If it fits them, only its input is limited.

    `part` follows `start` nodes of its chain, and its input is of the kind `signal`.
    """
    low, high, saturates = find_input_range(
        FROM_LOG + part.look if signal == "light" else part.look
    )
    if signal == "clamped" and not saturates and max(low, 0) < min(high, 1):
        low, high = max(low, 0), min(high, 1)
    input_port = (_LinearLightPort if signal == "light" else FixedCorePort).from_bits(
        INPUT_BITS, low, high
    )
    shape = replace(BoxShape.parse(names, INPUT_BITS, out_bits), input_override=input_port)
    # So that notes have the chain's node numbers.
    numbered = join_looks(ProcessList([StepsNode(())] * start), part.look)
    fit = fit_box(numbered, shape, UNLIMITED_BOUND)
    look, notes = fit.design.approximation, fit.design.notes
    if not look:
        look = prepend_input_clamp(part.look, input_port)
        limits = " to ".join(f"{x:.4g}" for x in input_port.decode([0, input_port.span.high]))
        notes = (f"the values after the grade are limited to {limits}, to suit the box's widths",)
    error = min(ERROR_MARGIN * fit.error + ERROR_MARGIN_CODES, shape.output.span.high)
    if saturates:
        exact = prepend_input_clamp(part.look, input_port)
    else:
        grades, tail = split_after_last_grade(part.look)
        exact = join_looks(grades, prepend_overflow_clamp(tail))
    is_baked = fit.design.approximation is not None
    margin = (ERROR_MARGIN - 1) * error if is_baked else error
    return Approximation(look, exact, input_port, saturates, error, margin, notes, is_baked)
