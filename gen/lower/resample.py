"""Applies the lossy steps: resampling a cube on request, and sampling an inverse cube, which no
stage can compute.
"""

from dataclasses import replace
from functools import lru_cache
from numbers import Integral

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ..ir.node_labels import list_node_labels
from ..ir.nodes import LUT3D, InverseLUT3D
from ..ir.nodes.tables import create_identity_lattice
from ..ir.processlist import ProcessList, substitute_nodes

# Per axis of the cube that replaces an inverse cube.
DEFAULT_INVERSE_POINTS, MAX_INVERSE_POINTS = 33, 65


def get_max_cube_size(look: ProcessList) -> int:
    """Return the point count of the longest axis of any cube in `look`, or 0 if it has no cube.

    An inverse cube counts as `MAX_INVERSE_POINTS`.
    """
    sizes = [max(np.shape(node.table)[:3]) for node in look.nodes if isinstance(node, LUT3D)]
    return max([*sizes, MAX_INVERSE_POINTS * has_inverse_cube(look)])


def has_inverse_cube(look: ProcessList) -> bool:
    """Return whether any node of `look` is an inverse cube."""
    return any(isinstance(node, InverseLUT3D) for node in look.nodes)


@lru_cache(4)
def sample_inverse_cubes(
    look: ProcessList, size: int = DEFAULT_INVERSE_POINTS
) -> tuple[ProcessList, tuple[str, ...]]:
    """Return `look` with each inverse cube replaced by a sampled cube, and a note for each
    replacement.

    The cubes have `size` points per axis, up to `MAX_INVERSE_POINTS`.
    """
    nodes, notes, size = list(look.nodes), [], min(size, MAX_INVERSE_POINTS)
    for index, node in enumerate(nodes):
        if isinstance(node, InverseLUT3D):
            nodes[index] = _sample_inverse(node, size)
            label = list_node_labels(look)[index]
            notes.append(f"{label} is an inverse cube, sampled at {size} points an axis")
    return substitute_nodes(look, nodes) if notes else look, tuple(notes)


@lru_cache(8)
def _sample_inverse(node: InverseLUT3D, size: int) -> LUT3D:
    """Return a cube of `size` points per axis that samples `node`. The result is cached."""
    return node.to_lut3d(size)


def resample_cubes(look: ProcessList, size: int) -> tuple[ProcessList, tuple[str, ...]]:
    """Return `look` with every cube reduced to at most `size` points per axis, and a note for each
    change.

    Inverse cubes are sampled too. Raises `InputError` if `size` is not an integer of 2 or more.
    """
    if not isinstance(size, Integral) or size < 2:
        raise InputError(f"{format_option('--cube-size')} must be 2 or more, or auto, not {size}")
    look, inverse_notes = sample_inverse_cubes(look, size)
    nodes, notes = list(look.nodes), list(inverse_notes)
    for index, node in enumerate(nodes):
        if isinstance(node, LUT3D) and max(old_sizes := np.shape(node.table)[:3]) > size:
            new_sizes = [min(points, size) for points in old_sizes]
            nodes[index] = replace(
                node, table=ProcessList([node])(create_identity_lattice(*new_sizes))
            )
            label = list_node_labels(look)[index]
            notes.append(
                f"{label} is resampled from {'x'.join(map(str, old_sizes))} to "
                f"{'x'.join(map(str, new_sizes))} points"
            )
    return substitute_nodes(look, nodes), tuple(notes)
