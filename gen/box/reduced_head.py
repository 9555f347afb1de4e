"""Removes one matrix from a conversion and its grade, if a box has too few before its cube.

The alternative is to bake the saturation, which fits and sends a new cube at every change. These
reductions keep greys, and are used only if they are accurate for moderate colours.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ..ir.nodes import Matrix, Node, Range
from ..ir.pixel_error import compute_pixel_errors
from ..ir.processlist import ProcessList
from ..ir.steps import Affine, Clamp, Floats, apply_steps
from .cache import FIT_CACHE, SMALL_WEIGHT
from .parts import NodeSequence, StepsNode, replace_nodes, split_grade
from .scoring import build_grey_correction

PROBE_COUNT = 256
# The probes are colours around these greys at the grade's input. In ACEScct, a stop is 0.057.
PROBE_LEVELS, PROBE_CHROMA = (0.2, 0.6), 0.04
MAX_PROBE_ERROR = 0.005  # the mean, after the grade; a twelfth of a stop in ACEScct
GREY_COUNT, MAX_CORRECTION_CORNERS = 129, 12
INVERSE_POINTS = 1024
DIFFERENCE_STEP = 0.002  # of the input's range, which spans several entries of a 1D LUT
RANGE_MARGIN = 1e-9  # exceeds the rounding errors of a matrix


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _find_test_pixels(conversion: NodeSequence) -> tuple[Floats, Floats]:
    """Return moderate colours and greys, as inputs of `conversion`. The first grey is the middle of
    the colours, and the others are a ramp.
    """
    inputs = np.linspace(0, 1, INVERSE_POINTS)
    outputs = np.maximum.accumulate(conversion.look(inputs[:, None].repeat(3, axis=1))[:, 1])
    rng = np.random.default_rng(0)
    levels = rng.uniform(*PROBE_LEVELS, (PROBE_COUNT, 1))
    colours = levels + rng.normal(0, PROBE_CHROMA, (PROBE_COUNT, 3))
    greys = np.append(np.mean(PROBE_LEVELS), np.linspace(0, 1, GREY_COUNT)).repeat(3).reshape(-1, 3)
    return np.interp(colours, outputs, inputs), np.interp(greys, outputs, inputs)


def iter_reduced_heads(head: ProcessList) -> Iterator[tuple[ProcessList, str]]:
    """Yield approximations of `head`, which ends in a grade, with one matrix fewer. Each comes with
    a note that describes it.
    """
    for nodes, note in _iter_reductions(head):
        reduced_head = replace_nodes(head, nodes)
        probes, _ = _find_test_pixels(NodeSequence(head.nodes[:-1]))
        if compute_pixel_errors(reduced_head(probes) - head(probes)).mean() <= MAX_PROBE_ERROR:
            yield reduced_head, note


def _iter_reductions(head: ProcessList) -> Iterator[tuple[tuple[Node, ...], str]]:
    """Implement `iter_reduced_heads`, without the check of accuracy."""
    nodes = head.nodes
    for index in range(1, len(nodes) - 1):
        match nodes[index - 1 : index + 2]:
            case Matrix(), Range(), Matrix():
                note = "a clamp between two matrices is left out, so that they share a slot"
                yield (*nodes[:index], *nodes[index + 1 :]), note
    if moved := _move_saturation(head):
        yield moved, "the saturation has no slot, and is approximated in the first matrix"


def _move_saturation(head: ProcessList) -> tuple[Node, ...] | None:
    """Return the nodes of `head` with its final saturation merged into its leading matrices, or
    None if it lacks either.

    The new matrix has the saturation's derivative at a middle grey, and keeps greys unchanged. A
    curve after the grade adds the saturation's effect on the tint that the grade gives them.
    """
    nodes = head.nodes
    matrices = tuple(takewhile(lambda node: isinstance(node, Matrix), nodes))
    if not (matrices and (grades := split_grade(nodes[-1]))):
        return None
    rest, saturation = (*nodes[len(matrices) : -1], grades[0]), grades[1]
    black, white = replace_nodes(head, matrices)([[0, 0, 0], [1, 1, 1]])
    low, high = black.max() + RANGE_MARGIN, white.min() - RANGE_MARGIN
    _, greys = _find_test_pixels(NodeSequence(nodes[:-1]))
    middle, offsets = greys[0], DIFFERENCE_STEP * np.eye(3)
    levels = np.vstack([middle + offsets, middle - offsets, greys[1:]])
    above, below, graded = np.split(replace_nodes(head, rest)(low + (high - low) * levels), [3, 6])
    jacobian = (above - below).T
    target = apply_steps(replace(saturation, style="FwdNoClamp").steps(), jacobian.T).T
    target *= (jacobian.sum(axis=1) / target.sum(axis=1))[:, None]  # the curve has the other gain
    if not (low < high and np.isfinite([*target, *graded]).all() and np.linalg.det(jacobian)):
        return None
    # Every saturation reaches both limits, so the next curve keeps its input range and its fit.
    moved = Affine(np.linalg.solve(jacobian, target), np.zeros(3)), Clamp.from_limits(low, high)
    steps = saturation.steps()
    correction = build_grey_correction(graded, apply_steps(steps, graded), MAX_CORRECTION_CORNERS)
    clamps = [step for step in steps[-1:] if isinstance(step, Clamp)]
    return *matrices, StepsNode(moved), *rest, StepsNode((correction, *clamps))
