"""Defines arcs: smooth pieces of a curve, with closed forms for their derivatives and inverse.

An arc is `scale * shape(a * x + b) + lift`. Where its shape is defined, the arc and its first two
derivatives are monotone, as `Function` requires of a piece.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..steps import Floats

_MIN_LOG_ARGUMENT = 2.0**-126  # The same lower limit as in the Log node.


@dataclass(frozen=True, kw_only=True)
class Arc(ABC):
    """The function `scale * shape(a * x + b) + lift`. A subclass defines the shape."""

    scale: float = 1.0
    a: float = 1.0
    b: float = 0.0
    lift: float = 0.0

    @abstractmethod
    def _evaluate_shape(self, t: Floats) -> Floats: ...

    @abstractmethod
    def _differentiate_shape(self, t: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _invert_shape(self) -> "Arc": ...

    def __call__(self, x: Floats | float) -> Floats:
        return self.scale * self._evaluate_shape(self.a * np.asarray(x) + self.b) + self.lift

    def compute_derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the first and the second derivative at `x`."""
        first, second = self._differentiate_shape(self.a * x + self.b)
        return self.scale * self.a * first, self.scale * self.a**2 * second

    def find_critical_points(self) -> list[float]:
        """Return the inputs at which the arc stops being smooth and monotone."""
        return []

    def invert(self) -> "Arc":
        """Return the inverse arc. Raise `ZeroDivisionError` if the arc is constant."""
        return replace(
            self._invert_shape(),
            scale=1 / self.a,
            a=1 / self.scale,
            b=-self.lift / self.scale,
            lift=-self.b / self.a,
        )

    def mirror(self, centre: float = 0.0) -> Self:
        """Return the arc `-self(2 * centre - x)`."""
        return replace(
            self, scale=-self.scale, a=-self.a, b=self.b + 2 * centre * self.a, lift=-self.lift
        )


@dataclass(frozen=True)
class Power(Arc):
    """The shape `t ** exponent`, which is constant below 0."""

    exponent: float

    def _evaluate_shape(self, t: Floats) -> Floats:
        return np.maximum(t, 0) ** self.exponent

    def _differentiate_shape(self, t: Floats) -> tuple[Floats, Floats]:
        p, t = self.exponent, np.maximum(t, 0)
        return p * t ** (p - 1), np.zeros_like(t) if p == 1 else p * (p - 1) * t ** (p - 2)

    def _invert_shape(self) -> Arc:
        return Power(1 / self.exponent)

    def find_critical_points(self) -> list[float]:
        return [-self.b / self.a]


@dataclass(frozen=True)
class Logarithm(Arc):
    """The shape `log(t)`, which is constant where `t` is not positive."""

    def _evaluate_shape(self, t: Floats) -> Floats:
        return np.log(np.maximum(t, _MIN_LOG_ARGUMENT))

    def _differentiate_shape(self, t: Floats) -> tuple[Floats, Floats]:
        reciprocal = 1 / np.maximum(t, _MIN_LOG_ARGUMENT)
        return reciprocal, -(reciprocal**2)

    def _invert_shape(self) -> Arc:
        return Exponential()

    def find_critical_points(self) -> list[float]:
        return [(_MIN_LOG_ARGUMENT - self.b) / self.a]


@dataclass(frozen=True)
class Exponential(Arc):
    """The shape `exp(t)`."""

    def _evaluate_shape(self, t: Floats) -> Floats:
        return np.exp(t)

    def _differentiate_shape(self, t: Floats) -> tuple[Floats, Floats]:
        return np.exp(t), np.exp(t)

    def _invert_shape(self) -> Arc:
        return Logarithm()


@dataclass(frozen=True)
class Parabola(Arc):
    """The shape `quadratic * t**2 + slope * t`. By default it is a straight line."""

    quadratic: float = 0.0
    slope: float = 1.0

    def _evaluate_shape(self, t: Floats) -> Floats:
        if self.quadratic:
            return (self.quadratic * t + self.slope) * t
        return self.slope * t if self.slope else np.zeros_like(t)  # Avoids 0 * inf.

    def _differentiate_shape(self, t: Floats) -> tuple[Floats, Floats]:
        first = (
            2 * self.quadratic * t + self.slope if self.quadratic else np.full_like(t, self.slope)
        )
        return first, np.full_like(t, 2 * self.quadratic)

    def _invert_shape(self) -> Arc:
        return (
            Root(self.quadratic, self.slope) if self.quadratic else Parabola(slope=1 / self.slope)
        )

    def find_critical_points(self) -> list[float]:
        return [(-self.slope / (2 * self.quadratic) - self.b) / self.a] if self.quadratic else []


@dataclass(frozen=True)
class Root(Arc):
    """The inverse of the rising side of a `Parabola`."""

    quadratic: float
    slope: float

    def _compute_parabola_slope(self, t: Floats) -> Floats:
        """Return the slope of the parabola at the point where its value is `t`."""
        return np.sqrt(np.maximum(self.slope**2 + 4 * self.quadratic * t, 0))

    def _evaluate_shape(self, t: Floats) -> Floats:
        # This form of the quadratic formula avoids cancellation when `quadratic` is small.
        return 2 * t / np.maximum(self.slope + self._compute_parabola_slope(t), _MIN_LOG_ARGUMENT)

    def _differentiate_shape(self, t: Floats) -> tuple[Floats, Floats]:
        parabola_slope = self._compute_parabola_slope(t)
        return 1 / parabola_slope, -2 * self.quadratic / parabola_slope**3

    def _invert_shape(self) -> Arc:
        return Parabola(self.quadratic, self.slope)


def create_line(slope: float, x: float = 0.0, y: float = 0.0) -> Arc:
    """Return the straight line with `slope` through `(x, y)`."""
    return Parabola(slope=float(slope), b=-float(x), lift=float(y))
