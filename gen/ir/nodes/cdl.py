"""Defines the node for an ASC Color Decision List correction."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..steps import Affine, Clamp, Step, broadcast_to_rgb
from .base import Node, format_channels
from .exponent import build_power_steps

REC709_LUMA_WEIGHTS = np.array([0.2126, 0.7152, 0.0722])


@dataclass(frozen=True, eq=False)
class CDL(Node):
    """An ASC CDL grade: `(rgb * slope + offset) ** power`, then saturation about Rec. 709 luma.

    Parameters
    ----------
    slope, offset, power : float or three floats
        One number for all channels, or R, G and B. The slope is 0 or more, the power above 0.
    saturation : float
        0 or more. 0 gives grey, and 1 changes nothing.
    style : {"Fwd", "Rev", "FwdNoClamp", "RevNoClamp"}
        `Rev` is the inverse. `NoClamp` leaves out the clamps to 0..1; negative values then skip the
        power.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If a value is not finite or out of range, the style is unknown, or a slope or saturation of
        0 is to be reversed.
    """

    slope: ArrayLike = 1.0
    offset: ArrayLike = 0.0
    power: ArrayLike = 1.0
    saturation: float = 1.0
    style: str = "Fwd"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise_choice("style", ("Fwd", "Rev", "FwdNoClamp", "RevNoClamp"))
        slope, _, power = map(self._normalise_channels, ("slope", "offset", "power"))
        saturation = self._normalise_scalar("saturation")
        self._require(slope >= 0, f"the slope must be 0 or more, not {format_channels(slope)}")
        self._require(power > 0, f"the power must be above 0, not {format_channels(power)}")
        self._require(saturation >= 0, f"the saturation must be 0 or more, not {saturation:g}")
        if self.style.startswith("Rev"):
            self._require(
                min(*slope, *power, saturation) > 1e-300,
                "a slope or saturation of 0 cannot be reversed",
            )

    def steps(self) -> list[Step]:
        """Return the scaling, clamps, power curves and saturation matrix, in the style's order."""
        slope, offset, power = (
            broadcast_to_rgb(self.slope),
            broadcast_to_rgb(self.offset),
            broadcast_to_rgb(self.power),
        )
        clamp: list[Step] = [] if self.style.endswith("NoClamp") else [Clamp.from_limits(0, 1)]
        if self.style.startswith("Fwd"):
            scale = Affine.from_scale(slope, offset)
            return [
                scale,
                *clamp,
                *build_power_steps(power),
                *_build_saturation_steps(self.saturation),
                *clamp,
            ]
        inverse_scale = Affine.from_scale(1 / slope, -offset / slope)
        inverse_saturation = _build_saturation_steps(1 / self.saturation)
        return [
            *clamp,
            *inverse_saturation,
            *clamp,
            *build_power_steps(1 / power),
            inverse_scale,
            *clamp,
        ]

    def _describe_parameters(self) -> str:
        return (
            f"{self.style}, slope {format_channels(self.slope)}, "
            f"offset {format_channels(self.offset)}, "
            f"power {format_channels(self.power)}, saturation {format_channels(self.saturation)}"
        )


def _build_saturation_steps(saturation: float) -> list[Step]:
    return (
        []
        if saturation == 1
        else [Affine(saturation * np.eye(3) + (1 - saturation) * REC709_LUMA_WEIGHTS, np.zeros(3))]
    )
