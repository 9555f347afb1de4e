"""Defines per-channel curves that hold only their points, so that a fit can be cached on disk."""

from collections.abc import Iterable
from functools import cached_property

from ..ir.steps import Floats, Function, Shaper


class PolylineShaper(Shaper):
    """This step interpolates each channel linearly between its `points`, which are x and y."""

    points: tuple[tuple[Floats, Floats], ...]

    def __init__(self, points: Iterable[tuple[Floats, Floats]]) -> None:
        vars(self).update(points=tuple(points))

    @cached_property
    def functions(self) -> list[Function]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return [Function.from_points(x, y) for x, y in self.points]
