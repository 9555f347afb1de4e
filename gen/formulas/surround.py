"""Surround compensation: ACES 1's dark to dim, and the system gamma of Rec.2100 HLG."""

from dataclasses import dataclass

import numpy as np

from ..ir.formula import Formula, Value, curve, maximum
from ..ir.nodes import Node
from ..ir.steps import Step

AP1_LUMINANCE = (0.27222871678091454, 0.67408176581114831, 0.053689517407937051)
REC2100_LUMINANCE = (0.2627, 0.6780, 0.0593)
DARK_TO_DIM_GAMMA = 0.9811


@dataclass(frozen=True, eq=False)
class Surround(Node):
    """Raises luminance to the power `gamma`, and preserves the ratios of the channels.

    Luminance is the sum of the channels times `weights`, or its absolute value if `mirrored`. The
    gain is constant where luminance is below `floor`.
    """

    gamma: float
    weights: tuple[float, float, float]
    floor: float
    mirrored: bool = False

    @classmethod
    def make_dark_to_dim(cls, inverse: bool = False) -> "Surround":
        """Return the ACES 1 compensation from a dark to a dim surround, or its `inverse`."""
        gamma = 1 / DARK_TO_DIM_GAMMA if inverse else DARK_TO_DIM_GAMMA
        return cls(gamma, AP1_LUMINANCE, floor=1e-10, name="ACES 1 dark to dim")

    @classmethod
    def make_rec2100(cls, gamma: float, inverse: bool = False) -> "Surround":
        """Return the Rec.2100 HLG system gamma with the exponent `gamma`, or its `inverse`."""
        floor = 1e-4
        if inverse:
            gamma, floor = 1 / gamma, floor**gamma
        return cls(gamma, REC2100_LUMINANCE, floor, mirrored=True, name="Rec.2100")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(
            self._normalise_scalar("gamma") > 0, f"gamma must be above 0, not {self.gamma:g}"
        )

    def steps(self) -> list[Step]:
        return [Formula(self._apply_gamma)]

    def _apply_gamma(self, *rgb: Value) -> list[Value]:
        """Return `rgb` multiplied by its luminance to the power `gamma - 1`."""
        red, green, blue = (weight * x for weight, x in zip(self.weights, rgb, strict=True))
        luminance = red + green + blue
        luminance = maximum(abs(luminance) if self.mirrored else luminance, self.floor)
        gain = curve(lambda y: np.power(y, self.gamma - 1), luminance)
        return [x * gain for x in rgb]

    def _describe_parameters(self) -> str:
        return f"gamma {self.gamma:.6g}"
