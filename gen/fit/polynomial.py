"""Fits polynomials to many segments at once, for every kind of curve.

Least squares at Chebyshev nodes is close to minimax, and takes one matrix product.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyvander

from ..ir.steps import Floats


def compute_chebyshev_nodes(count: int, include_ends: bool = False) -> Floats:
    """Return `count` Chebyshev nodes in 0..1: the roots, or with `include_ends` the extrema."""
    angles = (
        np.linspace(0, np.pi, count) if include_ends else (np.arange(count) + 0.5) * np.pi / count
    )
    return (1 - np.cos(angles)) / 2


@dataclass(frozen=True)
class LeastSquaresSolver:
    """A precomputed least-squares polynomial fit to values at `nodes`.

    Each array may have a leading axis, which gives every segment its own nodes.
    """

    nodes: Floats
    vandermonde: Floats  # the powers of the polynomial's variable, by node and degree
    pseudoinverse: Floats

    @classmethod
    def from_vandermonde(cls, nodes: Floats, vandermonde: np.ndarray) -> "LeastSquaresSolver":
        return cls(nodes, vandermonde, np.linalg.pinv(vandermonde).astype(np.float64))

    def __getitem__(self, indices: np.ndarray) -> "LeastSquaresSolver":
        return LeastSquaresSolver(
            self.nodes[indices], self.vandermonde[indices], self.pseudoinverse[indices]
        )

    def fit_relative(self, values: Floats) -> Floats:
        """Return the coefficients for each row of `values` minus its first value.

        The subtraction preserves floating-point precision in a segment that rises very little.
        """
        return np.einsum("...kn,...n->...k", self.pseudoinverse, values - values[:, :1])

    def fit_polynomials(self, values: Floats) -> Floats:
        """Return a row of coefficients, from degree 0 upward, for each row of `values`."""
        coefficients = self.fit_relative(values)
        coefficients[:, 0] += values[:, 0]
        return coefficients


@cache
def get_chebyshev_solver(node_count: int, degree: int, start: int) -> LeastSquaresSolver:
    """Return a solver at `node_count` Chebyshev roots, for a variable from `start` to 1."""
    nodes = compute_chebyshev_nodes(node_count)
    return LeastSquaresSolver.from_vandermonde(
        nodes, polyvander(start + (1 - start) * nodes, degree)
    )
