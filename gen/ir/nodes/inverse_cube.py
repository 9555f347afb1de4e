"""Defines the node for the exact inverse of a 3D table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..inverse_lattice import InverseLattice
from ..steps import Clamp, Step, apply_steps
from .base import Node
from .tables import LUT3D, create_identity_lattice


@dataclass(frozen=True, eq=False)
class InverseLUT3D(Node):
    """The inverse of a `LUT3D`. Colours are first clamped to 0..1.

    As in OpenColorIO, the table counts as tetrahedral, and a colour outside its gamut is moved
    towards mid-grey until it is inside. Where several inputs give one colour, the result is one of
    them.

    Parameters
    ----------
    forward : LUT3D
        The table to invert.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If the table is not finite.
    """

    forward: LUT3D

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(
            np.isfinite(self.forward.table), "a table with NaN or infinity cannot be inverted"
        )

    def steps(self) -> list[Step]:
        """Return a clamp and an `InverseLattice`.

        No stage implements the latter's search, so the node is sampled into a table before it is
        compiled.
        """
        return [Clamp.from_limits(0, 1), self._inverse_lattice]

    def to_lut3d(self, point_count: int) -> LUT3D:
        """Return a table of `point_count` points per axis that equals this node at those points."""
        return LUT3D(
            apply_steps(self.steps(), create_identity_lattice(point_count)), name=self.name
        )

    @cached_property
    def _inverse_lattice(self) -> InverseLattice:
        return InverseLattice(np.asarray(self.forward.table))

    def _describe_parameters(self) -> str:
        return "x".join(map(str, np.shape(self.forward.table)[:3]))
