"""Defines curves with a different formula in each interval: PQ, HLG, Canon Log, grading curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..steps import Floats, Function, PieceIndices, Step
from .arcs import Arc, create_line
from .base import Node, build_shaper

_CONTINUITY_TOLERANCE = 1e-12  # Two arcs that are this close at their break count as continuous.


@dataclass(frozen=True)
class ArcCurve:
    """A curve of `arcs` from left to right, separated by the ascending `breaks`.

    A break belongs to the arc on its right.
    """

    arcs: tuple[Arc, ...]
    breaks: tuple[float, ...] = ()

    def mirror(self, centre: float = 0.0) -> "ArcCurve":
        """Return the curve that is unchanged from `centre` up, and `-self(2 * centre - x)` below
        it.
        """
        dropped_count = sum(x <= centre for x in self.breaks)
        arcs, breaks = self.arcs[dropped_count:], self.breaks[dropped_count:]
        return ArcCurve(
            (*(arc.mirror(centre) for arc in reversed(arcs)), *arcs),
            (*(2 * centre - x for x in reversed(breaks)), centre, *breaks),
        )

    def invert(self) -> "ArcCurve":
        """Return the inverse of the curve, which must be increasing and continuous.

        Raise `ZeroDivisionError` if an arc is constant.
        """
        breaks = (float(arc(x)) for arc, x in zip(self.arcs, self.breaks, strict=False))
        return ArcCurve(tuple(arc.invert() for arc in self.arcs), tuple(breaks))

    def to_function(self) -> Function:
        """Return the curve as a `Function`, with a knot at each break and at each critical
        point.
        """
        arcs, knots = [], []
        for arc, (low, high) in zip(
            self.arcs, pairwise([-np.inf, *self.breaks, np.inf]), strict=True
        ):
            if low < high:
                for start, end in pairwise(
                    [low, *(x for x in arc.find_critical_points() if low < x < high), high]
                ):
                    arcs.append(_simplify_constant_arc(arc, start, end))
                    knots.append(end)
        knots = np.array(knots[:-1])

        def evaluate(x: Floats) -> Floats:
            x = np.asarray(x, np.float64)
            piece, y = np.searchsorted(knots, x, "right"), np.empty(x.shape)
            for index in np.flatnonzero(np.bincount(piece.ravel())):
                mask = piece == index
                y[mask] = arcs[index](x[mask])
            return y

        def compute_derivatives(x: Floats, piece: PieceIndices) -> tuple[Floats, Floats]:
            x, piece = np.broadcast_arrays(np.asarray(x, np.float64), piece)
            first, second = np.empty(x.shape), np.empty(x.shape)
            for index, arc in enumerate(arcs):
                first[piece == index], second[piece == index] = arc.compute_derivatives(
                    x[piece == index]
                )
            return first, second

        continuous_at_knots = (
            np.isclose(left(x), right(x), _CONTINUITY_TOLERANCE, _CONTINUITY_TOLERANCE)
            for x, (left, right) in zip(knots, pairwise(arcs), strict=True)
        )
        return Function(evaluate, compute_derivatives, knots, continuous=all(continuous_at_knots))


def _simplify_constant_arc(arc: Arc, low: float, high: float) -> Arc:
    """Return a horizontal line if `arc` is constant from `low` to `high`, and otherwise `arc`.

    A power or a logarithm is constant beyond its critical point, but its derivative formulas do not
    reflect that.
    """
    if not arc.find_critical_points():
        return arc
    low = min(high, 0) - 3 if low == -np.inf else low
    high = max(low, 0) + 3 if high == np.inf else high
    first_value, second_value = arc(np.linspace(low, high, 4)[1:3])
    return create_line(0, y=first_value) if first_value == second_value else arc


@dataclass(frozen=True, eq=False)
class Piecewise(Node):
    """A per-channel function that consists of closed-form pieces.

    Parameters
    ----------
    kind : str
        What the function is called, such as "linear to PQ".
    curves : sequence of ArcCurve, or of triples of ArcCurve
        Applied in order. Each is one curve for all channels, or three for R, G and B.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If a curve's breaks are out of order, or a parameter is not finite.
    """

    kind: str
    curves: Sequence[ArcCurve | Sequence[ArcCurve]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_field(
            "curves", tuple(c if isinstance(c, ArcCurve) else tuple(c) for c in self.curves)
        )
        for curve in (curve for channels in self._get_channel_curves() for curve in channels):
            parameters = [value for arc in curve.arcs for value in vars(arc).values()]
            self._require(np.isfinite([*curve.breaks, *parameters]), f"{self.kind} is undefined")
            self._require(all(arc.a for arc in curve.arcs), f"{self.kind} has a slope of 0")
            self._require(np.diff(curve.breaks) >= 0, f"the breaks of {self.kind} must rise")

    def _get_channel_curves(self) -> list[Sequence[ArcCurve]]:
        """Return each item of `curves` as three curves, one per channel."""
        return [[curve] * 3 if isinstance(curve, ArcCurve) else curve for curve in self.curves]

    def steps(self) -> list[Step]:
        """Return one shaper for each item of `curves`."""
        return [
            build_shaper(ArcCurve.to_function, channels) for channels in self._get_channel_curves()
        ]

    def _describe_parameters(self) -> str:
        return self.kind
