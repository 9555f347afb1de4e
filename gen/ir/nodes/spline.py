"""Defines the node for curves through arbitrary points: IndexMaps, cineSpace shapers, tone maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..steps import Affine, Clamp, Floats, Function, Step
from .base import Node, build_shaper
from .hermite import compute_pchip_slopes, create_hermite_function

SplineKind = Literal["linear", "cinespace", "pchip"]


@dataclass(frozen=True, eq=False)
class Spline(Node):
    """A curve through points, which is constant beyond the first and the last.

    Parameters
    ----------
    curves : sequence of array_like of shape (2, n)
        One `(inputs, outputs)` pair for all channels, or three pairs. Each has at least two points,
        with strictly rising inputs.
    kind : {"linear", "cinespace", "pchip"}
        Between the points: a straight line, cineSpace's cubic, or a monotone cubic.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If the kind is unknown, a shape is wrong, or the points are out of order, too close or too
        large.
    """

    curves: Sequence[ArrayLike]
    kind: SplineKind = "linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise_choice("kind", get_args(SplineKind))
        self._require(len(self.curves) in (1, 3), "takes one (inputs, outputs) pair or three")
        curves = tuple(self._to_float_array("the points", curve) for curve in self.curves)
        for curve in curves:
            self._require(curve.ndim == len(curve) == 2, "a curve is (inputs, outputs)")
            self._require(curve.shape[1] >= 2, "needs at least 2 points")
            with np.errstate(all="ignore"):
                run, rise = np.diff(curve)
                self._require(run > 0, "each input must be above the one before")
                # A cubic's coefficients grow as rise / run**3, and must stay well within float64.
                self._require(
                    (np.abs(rise) < 1e100 * run**3) | (rise == 0), "two points lie too close"
                )
            self._require(np.abs(curve) < 1e50, "a point is too large")
        self._set_field("curves", curves * (3 // len(curves)))

    def steps(self) -> list[Step]:
        """Return one shaper, or a clamp and a scaling if every curve has only two points."""
        curves = [np.asarray(curve) for curve in self.curves]
        if all(curve.shape[1] == 2 for curve in curves):
            (x0, x1), (y0, y1) = np.stack(curves, axis=-1)
            slope = (y1 - y0) / (x1 - x0)
            return [Clamp.from_limits(x0, x1), Affine.from_scale(slope, y0 - slope * x0)]
        return [build_shaper(self._create_function, [curve.tobytes() for curve in curves])]

    def _create_function(self, point_bytes: bytes) -> Function:
        """Return the curve through `point_bytes`, which holds the inputs and then the outputs."""
        x, y = np.frombuffer(point_bytes).reshape(2, -1)
        if self.kind == "linear" or len(x) == 2:
            return Function.from_points(x, y, lambda v: np.interp(np.fmax(v, x[0]), x, y))
        is_pchip = self.kind == "pchip"
        slopes = compute_pchip_slopes(x, y) if is_pchip else _compute_cinespace_slopes(x, y)
        return create_hermite_function(x, y, slopes, monotone=is_pchip)

    def _describe_parameters(self) -> str:
        counts = [str(np.shape(curve)[1]) for curve in self.curves]
        return f"{counts[0] if len(set(counts)) == 1 else '/'.join(counts)} points, {self.kind}"


def _compute_cinespace_slopes(x: Floats, y: Floats) -> Floats:
    """Return the slope of cineSpace's cubic spline at each of the points `(x, y)`."""
    inner = (y[2:] - y[:-2]) / (x[2:] - x[:-2])
    chords = np.diff(y) / np.diff(x)
    # These end slopes make the end pieces quadratic.
    return np.r_[2 * chords[0] - inner[0], inner, 2 * chords[-1] - inner[-1]]
