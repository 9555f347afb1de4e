"""Defines the affine nodes, `Matrix` and `Range`."""

from dataclasses import dataclass
from math import inf, isclose

import numpy as np
from numpy.typing import ArrayLike

from ..steps import Affine, Clamp, Step, broadcast_to_rgb
from .base import Node, format_channels


@dataclass(frozen=True, eq=False)
class Matrix(Node):
    """`matrix @ rgb + offset`.

    Parameters
    ----------
    matrix : array_like of shape (3, 3)
        A row for each output channel.
    offset : float or three floats
        Added after the product. 1.0 is full scale.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If a shape is wrong or a value is not finite.
    """

    matrix: ArrayLike
    offset: ArrayLike = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_field("matrix", self._to_float_array("the coefficients", self.matrix))
        self._require(np.shape(self.matrix) == (3, 3), "takes 3 rows of 3 coefficients")
        self._normalise_channels("offset")

    def steps(self) -> list[Step]:
        """Return the matrix and its offset as one affine step."""
        return [Affine(np.array(self.matrix), broadcast_to_rgb(self.offset))]

    def _describe_parameters(self) -> str:
        rows = "; ".join(" ".join(map(format_channels, row)) for row in np.asarray(self.matrix))
        return f"[{rows}]" + (f" + {format_channels(self.offset)}" if np.any(self.offset) else "")


@dataclass(frozen=True, eq=False)
class Range(Node):
    """Maps `min_in..max_in` to `min_out..max_out`. With one pair of limits it only clamps.

    Parameters
    ----------
    min_in, max_in, min_out, max_out : float, optional
        1.0 is full scale. Give both minima, both maxima, or all four. The input and output of a
        lone pair must be equal.
    clamp : bool
        Whether the result is held within the output limits. False needs all four limits.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If the limits are incomplete, not finite or in the wrong order.
    """

    min_in: float | None = None
    max_in: float | None = None
    min_out: float | None = None
    max_out: float | None = None
    clamp: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        pairs = {}
        for prefix, limit_name in (("min", "minimum"), ("max", "maximum")):
            fields = [f"{prefix}_in", f"{prefix}_out"]
            values = [
                self._normalise_scalar(field)
                for field in fields
                if getattr(self, field) is not None
            ]
            self._require(
                len(values) != 1, f"the {limit_name} needs both an input and an output value"
            )
            if values:
                pairs[limit_name] = values
        self._require(bool(pairs), "needs a minimum or a maximum")
        if len(pairs) == 1:
            [(limit_name, (input_limit, output_limit))] = pairs.items()
            self._require(self.clamp, "noClamp needs both the minimum and the maximum")
            self._require(
                isclose(input_limit, output_limit, rel_tol=1e-6, abs_tol=1e-6),
                f"a lone {limit_name} only clamps, so its input ({input_limit:g}) and "
                f"output ({output_limit:g}) must be the same fraction of full scale",
            )
            return
        (min_in, min_out), (max_in, max_out) = pairs.values()
        self._require(min_in < max_in, "the maximum input must be above the minimum input")
        self._require(
            min_out <= max_out or not self.clamp, "the maximum output is below the minimum output"
        )
        self._require(np.isfinite((max_out - min_out) / (max_in - min_in)), "the scale overflows")

    def steps(self) -> list[Step]:
        """Return a scaling if all four limits are set, then the clamp if there is one."""
        low = -inf if self.min_out is None else self.min_out
        high = inf if self.max_out is None else self.max_out
        steps: list[Step] = []
        if self.min_in is not None and self.max_in is not None:
            scale = (high - low) / (self.max_in - self.min_in)
            steps.append(Affine.from_scale(scale, low - self.min_in * scale))
        return [*steps, Clamp.from_limits(low, high)] if self.clamp else steps

    def _describe_parameters(self) -> str:
        if self.max_in is None:
            return f"at least {self.min_out:.6g}"
        if self.min_in is None:
            return f"at most {self.max_out:.6g}"
        return (
            f"{self.min_in:.6g}..{self.max_in:.6g} to {self.min_out:.6g}..{self.max_out:.6g}, "
            + ("clamped" if self.clamp else "not clamped")
        )


def create_scaling_node(
    min_in: ArrayLike, max_in: ArrayLike, min_out: ArrayLike, max_out: ArrayLike, name: str = ""
) -> Node:
    """Return a node that maps `min_in..max_in` to `min_out..max_out` without clamping.

    It is a `Range`, or a `Matrix` if the limits differ between the channels.
    """
    limits = np.array([broadcast_to_rgb(limit) for limit in (min_in, max_in, min_out, max_out)])
    if np.all(limits == limits[:, :1]):
        return Range(*limits[:, 0], clamp=False, name=name)
    scale = (limits[3] - limits[2]) / (limits[1] - limits[0])
    return Matrix(np.diag(scale), limits[2] - limits[0] * scale, name=name)
