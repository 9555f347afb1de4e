"""Samples a look's formulas into a cube, because CLF has no formulas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...ir.formula import Formula
from ...ir.node_labels import format_node_labels, list_node_labels
from ...ir.nodes import LUT1D, LUT3D, Node
from ...ir.nodes.tables import HALF_CODE_COUNT, create_identity_lattice, decode_halves
from ...ir.processlist import ProcessList
from ...ir.steps import MAX_HALF, Floats

CUBE_POINTS = 65
TEST_PIXEL_COUNT = 50_000
SHAPER_TOE = 0.004  # the shaper is straight below about this much light, and logarithmic above
MIN_INPUT_PEAK = 256.0  # the cube reaches at least this far, in case its input is scene light
CANDIDATE_INPUT_MINIMA = (0.0, -0.05)  # a negative minimum leaves fewer points for positive inputs


@dataclass(frozen=True)
class BakedNodes:
    """The `nodes` that replace a look's nodes at `replaced_indices`, which count from 0."""

    replaced_indices: range
    nodes: Sequence[Node]
    note: str


def bake_formulas(look: ProcessList) -> BakedNodes | None:
    """Return the candidate cube with the lowest mean error, or None if `look` has no formula."""
    formula_indices = [
        index
        for index, node in enumerate(look.nodes)
        if any(isinstance(step, Formula) for step in node.steps())
    ]
    if not formula_indices:
        return None
    pixels = np.random.default_rng(0).random((TEST_PIXEL_COUNT, 3))
    inputs, exact = ProcessList(look.nodes[: formula_indices[0]])(pixels), look(pixels)
    high = float(np.clip(np.nanmax(inputs), MIN_INPUT_PEAK, MAX_HALF))
    results = []
    for stop, low, nodes in _generate_candidates(look, formula_indices, high):
        approximate = ProcessList([*nodes, *look.nodes[stop:]])(inputs)
        errors = np.nan_to_num(np.abs(approximate - exact) / np.maximum(np.abs(exact), 1)).max(
            axis=1
        )
        results.append((errors.mean(), stop, low, nodes))
    _, stop, low, nodes = min(results, key=lambda result: result[0])
    node_label = format_node_labels(list_node_labels(look)[formula_indices[0] : stop])
    note = (
        f"{node_label}: CLF has no formulas, so this is approximated by a "
        f"{CUBE_POINTS}-point cube over inputs from {low:g} to {high:.4g}"
    )
    return BakedNodes(range(formula_indices[0], stop), nodes, note)


def _generate_candidates(
    look: ProcessList, formula_indices: Sequence[int], high: float
) -> Iterator[tuple[int, float, list[Node]]]:
    """Yield the stop index, the lowest input and the nodes of each candidate cube.

    A cube ends either with the look, which suits a display's code values, or with the last formula.
    In that case it outputs linear light, through a shaper like that of its input.
    """
    inputs = np.nan_to_num(
        decode_halves(np.arange(HALF_CODE_COUNT)), posinf=MAX_HALF, neginf=-MAX_HALF
    )
    for low, outputs_light in product(CANDIDATE_INPUT_MINIMA, (False, True)):
        first, last = _apply_shaper(np.array([low, high]))
        shaper = LUT1D(
            ((_apply_shaper(inputs) - first) / (last - first)).clip(0, 1), half_domain=True
        )
        stop = formula_indices[-1] + 1 if outputs_light else len(look.nodes)
        points = _invert_shaper(first + (last - first) * create_identity_lattice(CUBE_POINTS))
        table, after = np.nan_to_num(ProcessList(look.nodes[formula_indices[0] : stop])(points)), []
        if outputs_light:
            table = _apply_shaper(table)
            minimum, extent = table.min(), np.ptp(table) or 1.0
            table = (table - minimum) / extent
            after = [LUT1D(_invert_shaper(minimum + extent * np.linspace(0, 1, 4097)))]
        yield stop, low, [shaper, LUT3D(table, "tetrahedral"), *after]


def _apply_shaper(light: Floats) -> Floats:
    """Compress linear `light` with a curve that is linear near 0 and logarithmic above."""
    return np.arcsinh(light / SHAPER_TOE)


def _invert_shaper(position: Floats) -> Floats:
    """Return the linear light that `_apply_shaper` maps to `position`."""
    return SHAPER_TOE * np.sinh(position)
