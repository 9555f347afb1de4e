"""Finds the inputs that reach the lattice nodes of a look's cubes.

A random sample would miss a single outlying node, so searches for the worst error include these
inputs.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from ...base import deadline
from ...hw.datapath.fixed_point import Ints, Span
from .inverse_lattice import InverseLattice
from .steps import Affine, Clamp, Floats, Lattice, Step, apply_steps
from .stimulus import generate_test_ranks

MAX_NODES_PER_CUBE = 33**3  # In a larger cube, the roughest nodes are used.
# The roughest nodes also get random points in their adjacent cells.
ROUGH_NODE_COUNT, POINTS_PER_ROUGH_NODE = 256, 32
START_PIXEL_COUNT = 1 << 15
NEWTON_STEPS = 6


def find_node_inputs(steps: Sequence[Step], span: Span) -> Ints:
    """Return inputs in `span` that come close to each reachable node of the cubes in `steps`."""
    return _find_cached_inputs(tuple(steps), span).copy()


@lru_cache(1)  # Several approximations of one look are measured in a row.
def _find_cached_inputs(steps: tuple[Step, ...], span: Span) -> Ints:
    rng, inputs = np.random.default_rng(6), [np.empty((0, 3))]
    for index, step in enumerate(steps):
        if isinstance(step, Lattice):
            with np.errstate(all="ignore"):
                inputs.append(_find_preimages(steps[:index], _select_targets(step, rng), span, rng))
        elif isinstance(step, InverseLattice):  # Its nodes are the colours of its table.
            colours = rng.permutation(step.table.reshape(-1, 3).clip(0, 1))[:MAX_NODES_PER_CUBE]
            with np.errstate(all="ignore"):
                inputs.append(_find_preimages(steps[:index], colours, span, rng))
    pixels = np.rint(np.vstack(inputs)).astype(np.int64)
    return pixels[_find_unique_rows(pixels)]


def _find_unique_rows(rows: np.ndarray) -> Ints:
    """Return the indices that `np.unique` gives along axis 0, where it is several times slower."""
    order = np.lexsort(rows.T[::-1])
    return order[np.diff(rows[order], axis=0, prepend=np.nan).any(axis=1)]


def _find_roughest_nodes(lattice: Lattice) -> Floats:
    """Return the coordinates of the nodes at which the table's second difference is largest."""
    planes = np.moveaxis(lattice.table, -1, 0).copy()
    padded = np.pad(planes, [(0, 0)] + [(1, 1)] * 3, "reflect", reflect_type="odd")
    second_differences = sum(
        np.abs(np.roll(padded, 1, k) - 2 * padded + np.roll(padded, -1, k)) for k in (1, 2, 3)
    )
    roughness = np.nan_to_num(np.max(second_differences, axis=0)[1:-1, 1:-1, 1:-1])
    order = np.argsort(-roughness, axis=None, kind="stable")[:MAX_NODES_PER_CUBE]
    return np.column_stack(np.unravel_index(order, roughness.shape)).astype(np.float64)


def _select_targets(lattice: Lattice, rng: np.random.Generator) -> Floats:
    """Return the lattice coordinates of the roughest nodes, and of random points near those."""
    nodes = _find_roughest_nodes(lattice)
    repeated_nodes = nodes[:ROUGH_NODE_COUNT].repeat(POINTS_PER_ROUGH_NODE, axis=0)
    return np.vstack(
        [
            nodes,
            (repeated_nodes + rng.uniform(-1, 1, repeated_nodes.shape)).clip(0, lattice.max_index),
        ]
    )


def _find_preimages(
    steps: Sequence[Step], targets: Floats, span: Span, rng: np.random.Generator
) -> Floats:
    """Return, for each of `targets`, an input in `span` that `steps` map close to it.

    Steps that only scale and clamp are inverted. Otherwise Newton's method starts from the nearest
    pixel of a sample. An update that does not reduce the distance is discarded, and retried at half
    the length.
    """
    scales = [step for step in steps if isinstance(step, Affine) and step.is_diagonal]
    if all(step in scales or isinstance(step, Clamp) for step in steps):
        scale = reduce(Affine.compose_with, scales, Affine.from_scale(1))
        preimages = (targets - scale.offset) / scale.matrix.diagonal()
        return np.nan_to_num(preimages).clip(span.low, span.high)

    from scipy.spatial import KDTree  # slow to import, and seldom needed

    def evaluate_steps(pixels: Floats) -> Floats:
        deadline.check_deadline()
        return np.nan_to_num(apply_steps(steps, pixels), posinf=0, neginf=0)

    starts = generate_test_ranks(rng, span, START_PIXEL_COUNT).astype(np.float64)
    first_indices = _find_unique_rows(start_outputs := evaluate_steps(starts))
    start_outputs = start_outputs[first_indices]
    nearest = KDTree(start_outputs).query(targets, eps=1)[1]
    x, y, step_scale = (
        starts[first_indices[nearest]],
        start_outputs[nearest],
        np.ones((len(targets), 1)),
    )
    for _ in range(NEWTON_STEPS):
        inward = np.where(x < span.high - 1, 1.0, -1.0)
        slopes = [
            (evaluate_steps(x + inward * axis) - y) * inward[:, [k]]
            for k, axis in enumerate(np.eye(3))
        ]
        jacobian_t = np.stack(slopes, axis=1)
        normal_matrix = jacobian_t @ jacobian_t.swapaxes(1, 2)
        # A small damping term is needed, since a clamp makes the Jacobian singular.
        damping = np.eye(3) * (
            1e-9 * np.trace(normal_matrix, axis1=1, axis2=2)[:, None, None] + 1e-30
        )
        newton_step = np.linalg.solve(
            normal_matrix + damping, jacobian_t @ (targets - y)[..., None]
        )[..., 0]
        candidates = (x + step_scale * newton_step).clip(span.low, span.high)
        candidate_outputs = evaluate_steps(candidates)
        improved = (
            np.abs(candidate_outputs - targets).sum(axis=1) < np.abs(y - targets).sum(axis=1)
        )[:, None]
        x, y, step_scale = (
            np.where(improved, candidates, x),
            np.where(improved, candidate_outputs, y),
            np.where(improved, 1, step_scale / 2),
        )
    return x
