"""Inverts a tetrahedral lattice by searching for the tetrahedron that contains each colour."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# As in OpenColorIO, an outer shell repeats the cube's faces, scaled away from mid-grey.
_MID_GREY, _SHELL_SCALE = 0.5, 4.0
_CONTAINMENT_TOLERANCE = 1e-9  # Rounding may put a colour this far outside its tetrahedron.
_BLOCK_PIXELS = 1024  # A pixel may lie in the bounding boxes of hundreds of cells.
_CORNERS = np.array(list(np.ndindex(2, 2, 2)))[:, ::-1]  # Red varies fastest, as in OpenColorIO.


@dataclass(frozen=True, eq=False)
class InverseLattice:
    """The step that maps a colour to the input, in 0..1, for which `table` gives that colour.

    A colour outside the table's gamut is looked up in an extrapolated shell of cells around the
    table, and the result is then clamped to a face of the cube.
    """

    table: Floats

    @cached_property
    def _octrees(self) -> tuple["_CellOctree", "_CellOctree"]:
        """The octree of the table's own cells, and that of the shell's cells."""
        table = _MID_GREY + _SHELL_SCALE * (
            np.pad(self.table, [(1, 1)] * 3 + [(0, 0)], "edge") - _MID_GREY
        )
        table[1:-1, 1:-1, 1:-1] = self.table
        is_interior = np.pad(np.ones(np.array(self.table.shape[:3]) - 1, bool), 1)
        return _CellOctree(table, is_interior), _CellOctree(table, ~is_interior)

    def apply(self, rgb: Floats) -> Floats:
        colours, max_index = rgb.reshape(-1, 3), np.array(self.table.shape[:3]) - 1
        positions = np.full(colours.shape, np.nan)
        for octree in self._octrees:
            unsolved = np.flatnonzero(np.isnan(positions[:, 0]))
            for start in range(0, len(unsolved), _BLOCK_PIXELS):
                block = unsolved[start : start + _BLOCK_PIXELS]
                positions[block] = octree.find_positions(colours[block]) - 1
        if len(unsolved := np.flatnonzero(np.isnan(positions[:, 0]))):
            positions[unsolved] = self._find_nearest_points(colours[unsolved])
        return (positions / max_index).clip(0, 1).reshape(rgb.shape)

    def _find_nearest_points(self, colours: Floats) -> Indices:
        """Return the lattice coordinates of the table entry that is nearest to each of `colours`.

        This is the fallback for a table whose gamut is so small or so flat that even its shell does
        not contain the colours.
        """
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        points, first_indices = np.unique(self.table.reshape(-1, 3), axis=0, return_index=True)
        _, nearest = KDTree(points).query(colours)
        return np.transpose(np.unravel_index(first_indices[nearest], self.table.shape[:3]))


class _CellOctree:
    """An octree of the colour bounding boxes of those cells of `table` that `cell_mask` selects."""

    def __init__(self, table: Floats, cell_mask: NDArray[np.bool_]) -> None:
        self._table, cell_counts = table, np.array(table.shape[:3]) - 1
        bounds = np.concatenate([table, -table], axis=-1)  # Negation makes both bounds minima.
        corners = (
            bounds[r:, g:, b:][: cell_counts[0], : cell_counts[1], : cell_counts[2]]
            for r, g, b in _CORNERS
        )
        boxes = reduce(np.minimum, corners)
        is_flat = (boxes[..., :3] == -boxes[..., 3:]).any(axis=-1)  # Clipping causes flat cells.
        boxes = np.where((cell_mask & ~is_flat)[..., None], boxes - _CONTAINMENT_TOLERANCE, np.inf)
        # For each level, coarsest first, the bounding boxes of each node's children.
        self._levels: list[Floats] = []
        while not self._levels or boxes.size > 6:
            padding = [(0, size % 2) for size in boxes.shape[:3]]
            boxes = np.pad(boxes, [*padding, (0, 0)], constant_values=np.inf)
            children = np.stack([boxes[r::2, g::2, b::2] for r, g, b in _CORNERS], axis=-2)
            self._levels.insert(0, children)
            boxes = children.min(axis=-2)

    def find_positions(self, colours: Floats) -> Floats:
        """Return the position, in lattice units, at which the table gives each of `colours`.

        Of several positions, the first in tree order is returned. If there is none, the result is
        NaN.
        """
        pixel, cell = np.arange(len(colours)), np.zeros((len(colours), 3), np.intp)
        bounds = np.hstack([colours, -colours])
        for children in self._levels:
            inside = (children[tuple(cell.T)] <= bounds[pixel, None]).all(axis=-1)
            parent, child = np.nonzero(inside)
            pixel, cell = pixel[parent], 2 * cell[parent] + _CORNERS[child]
        solutions = [
            self._solve_tetrahedron(cell, colours[pixel], axes) for axes in permutations(range(3))
        ]
        matches, positions = map(np.concatenate, zip(*solutions, strict=True))
        order = np.argsort(matches, kind="stable")
        solved_pixels, first_matches = np.unique(pixel[matches[order]], return_index=True)
        result = np.full(colours.shape, np.nan)
        result[solved_pixels] = positions[order[first_matches]]
        return result

    def _solve_tetrahedron(
        self, cell: Indices, colours: Floats, axes: tuple[int, ...]
    ) -> tuple[Indices, Floats]:
        """Return the indices of the `colours` that lie in one tetrahedron, and their positions.

        For each colour, that is the tetrahedron of its `cell` whose edges follow `axes` in order.
        """
        steps = np.eye(3, dtype=np.intp)[list(axes)]
        corners = [self._table[tuple((cell + steps[:n].sum(axis=0)).T)] for n in range(4)]
        a, b, c = np.diff(corners, axis=0)
        normals = np.array([np.cross(b, c), np.cross(c, a), np.cross(a, b)])
        with np.errstate(all="ignore"):  # Cramer's rule. A degenerate tetrahedron never matches.
            fractions = np.einsum("npc,pc->pn", normals, colours - corners[0])
            fractions /= np.einsum("pc,pc->p", normals[0], a)[:, None]
            weights = -np.diff(fractions, axis=1, prepend=1, append=0)
        contained = np.flatnonzero((weights >= -_CONTAINMENT_TOLERANCE).all(axis=1))
        return contained, cell[contained] + fractions[contained] @ steps
