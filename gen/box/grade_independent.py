"""Fits a chain so that its grade changes only the slots before the cube, and states its error."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from ...hw.datapath.fixed_point import Ints
from ..compiler.design import Design
from ..ir.nodes import CDL, LUT3D, InverseLUT3D, Node, Range
from ..ir.nodes.tables import create_identity_lattice
from ..ir.pixel_error import compute_pixel_errors
from ..ir.processlist import ProcessList, join_looks
from ..ir.steps import Floats
from ..ir.stimulus import generate_stimulus
from ..lower.look import has_formula
from ..lower.resample import has_inverse_cube
from ..lower.sections import CubeSection, MatrixSection
from .approximated_part import Approximation, approximate_part, classify_signal
from .arrange import find_cube_slot
from .cache import FIT_CACHE, SMALL_WEIGHT
from .clipping import find_clipping_error
from .error_search import LIVE_SPEEDUP, find_worst_error
from .fit import BoxFitter
from .fixed_look import FixedCorePort
from .grouping import iter_placements
from .observer import report_plan
from .parts import (
    NodeSequence,
    StepsNode,
    find_first_cube_node,
    prepend_overflow_clamp,
    replace_nodes,
    split_after_last_grade,
    split_grade,
)
from .reduced_head import iter_reduced_heads
from .result import BoxFit
from .shape import BoxShape
from .slots import GAIN_BITS

ROUNDING_PIXELS = 2048
ROUNDING_FACTOR = 2  # from the largest rounding error of those pixels to that of all
MAX_EXCESS_FRACTION = 0.25  # of an error, up to which an estimate of roundings is added to it
# A grade's curve gets a part of the margin, since fewer segments are faster to fit and to send.
# It uses that budget only at the cube's steepest cell.
GRADE_BUDGET_PER_CODE, MAX_GRADE_BUDGET = 0.02, 4
MATRIX_GAINS = 7.5, 1.9  # from full scale to full scale, in a wide and a narrow slot
NEGATIVE_FRACTION = 0.75  # of the extra range before a saturation; the part below the cube's
WORST_CASE_GRADE = CDL(1.1, 0.01, 1.1, 1.1)  # needs every slot that any grade can need
PLACEHOLDER_CUBE = LUT3D(create_identity_lattice(2))


@np.errstate(all="ignore")
def fit_grade_independent(
    look: ProcessList, shape: BoxShape, bound: float, allow_baking: bool = True
) -> BoxFit | None:
    """Return a fit of `look` whose cube does not depend on the grade before it.

    Return None if the grade has no slots before the cube of `shape`, or if the rest of `look` would
    be baked and `allow_baking` is false. An estimate of the error that exceeds `bound` is replaced
    by a slower search.
    """
    if find_cube_slot(shape.slots) is None or not look.nodes:
        return None
    if (start := _find_split_index(look, shape)) is None:
        return None
    head, part = replace_nodes(look, look.nodes[:start]), NodeSequence(look.nodes[start:])
    return _fit_head_and_part(head, head, part, shape, bound, allow_baking)


@np.errstate(all="ignore")
def fit_reduced_head(look: ProcessList, shape: BoxShape, bound: float) -> BoxFit | None:
    """Return a fit as `fit_grade_independent` does, for a grade that has slots only after one of
    the reductions of `iter_reduced_heads`. Return None if there is no such fit.
    """
    head, part = split_after_last_grade(look)
    if find_cube_slot(shape.slots) is None or not head.nodes:
        return None
    for reduced_head, note in iter_reduced_heads(head):
        # The steps that a reduction adds are merged into their neighbours' slots.
        nodes = [x for x in _generalise_grades(reduced_head.nodes) if type(x) is not StepsNode]
        if _has_slots_before_cube(NodeSequence(nodes), shape):
            return _fit_head_and_part(head, reduced_head, part, shape, bound, True, note)
    return None


def _fit_head_and_part(
    head: ProcessList,
    reduced_head: ProcessList,
    part: NodeSequence,
    shape: BoxShape,
    bound: float,
    allow_baking: bool,
    *head_notes: str,
) -> BoxFit | None:
    """Fit `reduced_head`, which is `head` or differs as `head_notes` say, before the cube of
    `shape`, and `part` from the cube on.
    """
    cube_index = find_cube_slot(shape.slots)
    assert cube_index is not None
    names = ",".join(shape.names.split(",")[cube_index - 1 :])
    signal = classify_signal(head)
    approximation = approximate_part(part, len(head.nodes), signal, names, shape.out_bits)
    if approximation.is_baked and not allow_baking:
        return None
    grade_budget = min(GRADE_BUDGET_PER_CODE * approximation.error, MAX_GRADE_BUDGET)
    for fitted_head in _iter_limited_heads(reduced_head, approximation.input_port):
        fitter = BoxFitter.from_bound(join_looks(fitted_head, approximation.look), shape, 1.0)
        if _exceeds_matrix_gain(fitter.look, shape, cube_index):
            continue  # the analyses would take far longer to fail
        if design := replace(fitter, grade_budget=grade_budget).find_first_design():
            break
    else:
        return None
    report_plan(shape.slots, design.plan)
    notes = *approximation.notes, *head_notes
    if fitted_head is not reduced_head:
        notes += ("the values before the saturation are limited, to suit the box's matrix",)
    rounding_excess = _estimate_rounding_excess(design, approximation.rounding_margin)
    design = replace(
        design,
        look=join_looks(head, approximation.exact_look),
        notes=notes,
        approximation=design.look,
    )
    error = approximation.error
    if fitted_head is not head or not approximation.accepts_all_values(signal):
        error = max(error, _find_clipping_error(head, fitted_head, approximation, shape))
    estimate = min(error + rounding_excess, shape.output.span.high)
    if rounding_excess <= MAX_EXCESS_FRACTION * error and estimate <= bound:
        error = estimate
    elif rounding_excess:
        error = max(error, find_worst_error(shape.input, design.errors, speedup=LIVE_SPEEDUP))

    def compute_reference(codes: Ints) -> Floats:
        return approximation.exact_function(head(shape.input.decode(codes)))

    return BoxFit(design.set_sampled_error(error), error, True, fast_reference=compute_reference)


def _iter_limited_heads(head: ProcessList, port: FixedCorePort) -> Iterator[ProcessList]:
    """Yield `head`, and then `head` with ever narrower limits on the input of a final saturation.

    A matrix that gives the cube's positions has too little gain for inputs far beyond the range of
    `port`, and a camera's ACEScct reaches -100.
    """
    yield head
    if not (head.nodes and (grades := split_grade(head.nodes[-1]))):
        return
    low, high = port.decode([port.span.low, port.span.high])
    for gain in MATRIX_GAINS:
        extra = (high - low) * (gain / np.ceil(max(grades[1].saturation, 1)) - 1)
        limits = low - NEGATIVE_FRACTION * extra, high + (1 - NEGATIVE_FRACTION) * extra
        if extra > 0:
            clamp = Range(*limits, *limits, name="limits")
            yield replace_nodes(head, (*head.nodes[:-1], grades[0], clamp, grades[1]))


def _exceeds_matrix_gain(look: ProcessList, shape: BoxShape, cube_index: int) -> bool:
    """Return whether a matrix just before the cube of `look` needs more gain than any slot has."""
    if shape.slots[cube_index - 1].kind != "matrix":
        return False
    placement = next(iter_placements(look, shape), [])
    match placement[cube_index - 1 : cube_index + 1]:
        case [MatrixSection() as matrix, CubeSection() as cube]:
            rises = np.abs(matrix.affine.matrix) * np.diff(matrix.inputs).T
            return bool(rises.max() > 2 ** (GAIN_BITS - 1) * cube.lattice.max_index.max())
    return False


def _estimate_rounding_excess(design: Design, rounding_margin: float) -> float:
    """Return by how much the roundings of `design` exceed an approximation's `rounding_margin`.

    Linear light can make them far larger. They are sampled if the proof is too loose.
    """
    margin = design.output.default_bound + rounding_margin
    if design.error_budget <= margin:
        return 0
    errors = np.abs(design.errors(generate_stimulus(design.input, ROUNDING_PIXELS)))
    estimate = ROUNDING_FACTOR * float(np.nan_to_num(errors.max(), nan=np.inf))
    return max(estimate - margin - design.output.default_bound, 0)


def _find_clipping_error(
    head: ProcessList, fitted_head: ProcessList, approximation: Approximation, shape: BoxShape
) -> float:
    """Return the largest error found where `head` exceeds the input range of `approximation`, or
    differs from `fitted_head`.
    """
    port, output = approximation.input_port, shape.output
    low, high = port.decode([port.span.low, port.span.high])

    def compute_errors(codes: Ints) -> Floats:
        rgb, errors = shape.input.decode(codes), np.zeros(len(codes))
        values = head(rgb)
        fitted_values = values if fitted_head is head else fitted_head(rgb)
        if (is_clipped := compute_pixel_errors(values - fitted_values.clip(low, high)) > 0).any():
            actual = approximation.look(fitted_values[is_clipped])
            expected = approximation.exact_function(values[is_clipped])
            errors[is_clipped] = compute_pixel_errors(output.get_distance(actual, expected))
        return np.nan_to_num(errors)

    error = find_clipping_error(shape.input.span, compute_errors, approximation.error)
    return min(error, output.span.high)


def has_slots(look: ProcessList, shape: BoxShape) -> bool:
    """Return whether every section of `look` has a slot in `shape`."""
    return not has_inverse_cube(look) and any(
        BoxFitter.from_bound(look, shape, 1.0).iter_exact_candidates()
    )


def limit_last_grade(look: ProcessList) -> ProcessList:
    """Return `look` with any clamp that its formulas need after the last grade before them."""
    head, tail = split_after_last_grade(look)
    if not (head.nodes and has_formula(look)):
        return look
    return join_looks(head, prepend_overflow_clamp(tail))


def separate_saturation(look: ProcessList) -> ProcessList | None:
    """Return `look` with the saturation of its last grade before any cube as a CDL of its own.

    If the saturation has no slot, it can then be baked without the other controls. Return None if
    that grade does not end in a saturation.
    """
    head, tail = split_after_last_grade(look)
    if not (head.nodes and (grades := split_grade(head.nodes[-1]))):
        return None
    return replace(look, nodes=(*head.nodes[:-1], *grades, *tail.nodes))


def replace_grades(nodes: Iterable[Node]) -> list[Node]:
    """Return `nodes` with `WORST_CASE_GRADE` instead of each CDL."""
    return [WORST_CASE_GRADE if isinstance(node, CDL) else node for node in nodes]


def _generalise_grades(nodes: Iterable[Node]) -> list[Node]:
    """Return `nodes` with each CDL replaced by one of a few that need the same slots."""
    return [
        _get_typical_grade(bool(np.any(np.not_equal(x.power, 1))), x.saturation != 1, x.style)
        if isinstance(x, CDL)
        else x
        for x in nodes
    ]


@cache
def _get_typical_grade(has_power: bool, has_saturation: bool, style: str) -> CDL:
    """Return `WORST_CASE_GRADE` in `style`, with its power and saturation only where requested."""
    grade = WORST_CASE_GRADE
    power, saturation = grade.power if has_power else 1, grade.saturation if has_saturation else 1
    return replace(grade, power=power, saturation=saturation, style=style)


def _find_split_index(look: ProcessList, shape: BoxShape) -> int | None:
    """Return the index of the node at which the approximated part of `look` starts, or None.

    It is the latest index that leaves slots for any grade before it, or else for the current grade.
    """
    for nodes in replace_grades(look.nodes), _generalise_grades(look.nodes):
        for start in _iter_split_indices(look):
            if _has_slots_before_cube(NodeSequence(nodes[:start]), shape):
                return start
    return None


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _has_slots_before_cube(head: NodeSequence, shape: BoxShape) -> bool:
    """Return whether every section of `head` has a slot before the cube of `shape`."""
    return has_slots(ProcessList([*head.nodes, PLACEHOLDER_CUBE]), shape)


def _iter_split_indices(look: ProcessList) -> Iterator[int]:
    """Yield the indices at which the approximated part of `look` may start, from the latest.

    They are that of its first cube, and those after each grade that precedes the first cube or
    formula.
    """
    index = find_first_cube_node(look)
    if isinstance(look.nodes[index], LUT3D | InverseLUT3D):
        yield index
    yield from (k + 1 for k in reversed(range(index)) if isinstance(look.nodes[k], CDL))
