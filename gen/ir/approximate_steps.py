"""Compiles a look's steps into native code that differs from `apply_steps` by about 1e-12.

That is several times faster than the exact reference. It must not decide any part of a design,
which would then depend on whether the machine has a C++ compiler.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np

from ..native.graph import Planes, UntraceableError
from ..native.kernel import Kernel, Trace
from .formula import Formula
from .steps import Affine, Clamp, Floats, Lattice, Shaper, Step, apply_steps

PlanarReference = Callable[[Planes], Floats]  # The input and the output have one row per channel.


def _trace_step(rgb: list[Any], step: Step) -> list[Any]:
    """Return the three traced outputs of `step` for the channels `rgb`."""
    match step:
        case Formula():
            return step.apply_to_planes(rgb)
        case Affine():
            rows = zip(step.matrix, step.offset, strict=True)
            return [_add_products(row, rgb, offset) for row, offset in rows]
        case Clamp() | Shaper():
            return [step.apply_to_channel(c, x) for c, x in enumerate(rgb)]
        case Lattice():
            return step.interpolate_planes(_trace_step(rgb, step.input_clamp))
    raise UntraceableError(f"{type(step).__name__} has no native equivalent")


def _add_products(weights: Floats, rgb: list[Any], offset: float) -> Any:
    terms = [x if w == 1 else w * x for w, x in zip(weights, rgb, strict=True) if w]
    return sum(terms, offset if offset or not terms else terms.pop(0))


def trace_steps(steps: Sequence[Step], rgb: list[Any]) -> list[Any]:
    """Return the three traced outputs of `steps` for the traced channels `rgb`."""
    for is_affine, group in groupby(steps, lambda step: isinstance(step, Affine)):
        run: list[Any] = list(group)
        rgb = reduce(_trace_step, [reduce(Affine.compose_with, run)] if is_affine else run, rgb)
    return rgb


def _create_trace(steps: Sequence[Step]) -> Trace:
    return Trace(partial(trace_steps, steps), [None] * 3, is_approximate=True)


def _is_traceable(step: Step) -> bool:
    try:
        _create_trace([step])
    except UntraceableError:
        return False
    return True


def create_exact_reference(steps: Sequence[Step]) -> PlanarReference:
    """Return `apply_steps` for `steps`, as a function of one row per channel."""
    return lambda rgb: apply_steps(steps, np.transpose(rgb)).T


def compile_approximate_reference(steps: Sequence[Step], is_fused: bool = False) -> PlanarReference:
    """Return a function that approximates `steps`, on one row per channel.

    Each run of traceable steps becomes a `Kernel`, and the others use numpy. Raise `ToolError` if
    there is no C++ compiler, or if it fails.
    """
    functions = [
        Kernel(_create_trace(list(group)), is_fused)
        if is_traceable
        else create_exact_reference(list(group))
        for is_traceable, group in groupby(steps, _is_traceable)
    ]
    return lambda rgb: np.asarray(reduce(lambda x, function: function(x), functions, rgb))
