"""Defines the node for power laws, with and without a linear toe."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ..steps import Clamp, Floats, Function, PieceIndices, Step, broadcast_to_rgb
from .base import Node, build_shaper, format_channels

_FORMS = ("basic", "basicMirror", "basicPassThru", "monCurve", "monCurveMirror")
STYLES = tuple(form + direction for form in _FORMS for direction in ("Fwd", "Rev"))


@dataclass(frozen=True, eq=False)
class Exponent(Node):
    """A power law, optionally with a linear toe as in sRGB.

    Parameters
    ----------
    exponent : float or three floats
        From 0.01 to 100, or from 1 to 10 in the monCurve styles.
    offset : float or three floats
        For the monCurve styles only, from 0 to 0.9. Above the toe they compute `((x + offset) / (1
        + offset)) ** exponent`.
    style : str
        A form, then `Fwd`, or `Rev` for the inverse. The forms differ below 0: `basic` clamps,
        `basicPassThru` changes nothing, `monCurve` continues its toe, and `basicMirror` and
        `monCurveMirror` give `-f(-x)`.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If a value is out of range, the style is unknown, or a basic style has an offset.
    """

    exponent: ArrayLike
    offset: ArrayLike = 0.0
    style: str = "basicFwd"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise_choice("style", STYLES)
        exponent, offset = self._normalise_channels("exponent"), self._normalise_channels("offset")
        has_toe = self.style.startswith("monCurve")
        low, high = (1, 10) if has_toe else (0.01, 100)
        self._require(
            (exponent >= low) & (exponent <= high),
            f"the exponent of {self.style} must lie in {low}..{high}, "
            f"not {format_channels(exponent)}",
        )
        self._require(has_toe or not offset.any(), f"{self.style} takes no offset")
        self._require(
            (offset >= 0) & (offset <= 0.9),
            f"the offset must lie in 0..0.9, not {format_channels(offset)}",
        )

    def steps(self) -> list[Step]:
        """Return the curve as a shaper. `basicFwd` and `basicRev` clamp at 0 first."""
        form, reverse = self.style[:-3], self.style.endswith("Rev")
        exponent, mirror = broadcast_to_rgb(self.exponent), form.endswith("Mirror")
        if form.startswith("monCurve"):
            create_curve = partial(_create_monitor_curve, reverse=reverse, mirror=mirror)
            return [build_shaper(create_curve, exponent, broadcast_to_rgb(self.offset))]
        steps = build_power_steps(1 / exponent if reverse else exponent, mirror=mirror)
        return [Clamp.from_limits(0), *steps] if form == "basic" else steps

    def _describe_parameters(self) -> str:
        offset = f", offset {format_channels(self.offset)}" if np.any(self.offset) else ""
        return f"{self.style}, exponent {format_channels(self.exponent)}{offset}"


def build_power_steps(exponents: Floats, *, mirror: bool = False) -> list[Step]:
    """Return the steps that raise each channel to its one of `exponents`.

    A negative value gives `-f(-x)` if `mirror` is set, and otherwise passes unchanged.
    """
    return (
        []
        if np.all(exponents == 1)
        else [build_shaper(partial(_create_power_function, mirror=mirror), exponents)]
    )


@lru_cache(64)  # Changing a CDL's other parameters then keeps the same function objects.
def _create_power_function(exponent: float, *, mirror: bool) -> Function:
    """Return `x ** exponent`, which for negative `x` is mirrored or else the identity."""
    if exponent == 1:
        return Function.from_slopes(np.positive, 1.0)

    def evaluate(x: Floats) -> Floats:
        magnitude = np.abs(x) ** exponent
        return np.copysign(magnitude, x) if mirror else np.where(x < 0, x, magnitude)

    def compute_derivatives(x: Floats, piece: PieceIndices) -> tuple[Floats, Floats]:
        first, second = _differentiate_power(np.abs(x), exponent)
        negative_side = (first, -second) if mirror else (1, 0)
        return np.where(piece == 0, negative_side[0], first), np.where(
            piece == 0, negative_side[1], second
        )

    return Function(evaluate, compute_derivatives, np.zeros(1), continuous=True)


def _differentiate_power(x: Floats, exponent: float) -> tuple[Floats, Floats]:
    """Return the first and the second derivative of `x ** exponent`."""
    return exponent * x ** (exponent - 1), exponent * (exponent - 1) * x ** (exponent - 2)


def _create_monitor_curve(
    exponent: float, offset: float, *, reverse: bool, mirror: bool
) -> Function:
    """Return CLF's `monCurve`: a power law with `offset` and a tangent linear toe.

    `reverse` selects its inverse, and `mirror` makes it an odd function.
    """
    # The floors keep the break finite and above zero.
    g, k = max(exponent, 1 + 1e-6), max(offset, 1e-6)
    encoded_break = k / (g - 1)
    linear_break = ((encoded_break + k) / (1 + k)) ** g
    slope = linear_break / encoded_break
    knot = linear_break if reverse else encoded_break

    def evaluate(x: Floats) -> Floats:
        clamped_x = np.maximum(x, knot)
        if reverse:
            return np.where(x < knot, x / slope, (1 + k) * clamped_x ** (1 / g) - k)
        return np.where(x < knot, x * slope, ((clamped_x + k) / (1 + k)) ** g)

    def compute_derivatives(x: Floats, piece: PieceIndices) -> tuple[Floats, Floats]:
        clamped_x = np.maximum(np.abs(x), knot)
        if reverse:
            first, second = ((1 + k) * d for d in _differentiate_power(clamped_x, 1 / g))
        else:
            first, second = _differentiate_power((clamped_x + k) / (1 + k), g)
            first, second = first / (1 + k), second / (1 + k) ** 2
        in_toe = piece == (1 if mirror else 0)
        toe_slope = 1 / slope if reverse else slope
        return np.where(in_toe, toe_slope, first), np.where(in_toe, 0, np.sign(x) * second)

    if mirror:
        knots = np.array([-knot, knot])
        return Function(
            lambda x: np.copysign(evaluate(np.abs(x)), x),
            compute_derivatives,
            knots,
            continuous=True,
        )
    return Function(evaluate, compute_derivatives, np.array([knot]), continuous=True)
