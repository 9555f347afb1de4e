"""The reference gamut compression of ACES 1.3."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..ir.formula import MIN_DIVISOR, Formula, Value, curve, maximum, minimum, where
from ..ir.nodes import Node
from ..ir.nodes.base import format_channels
from ..ir.steps import Floats, Step, broadcast_to_rgb

_MAX_POLE_FRACTION = 1 - 1e-6  # of the distance at which the inverse is infinite


@dataclass(frozen=True, eq=False)
class GamutCompression(Node):
    """The ACES reference gamut compression, which moves each channel towards the largest one.

    A channel's distance is how far it lies below the largest, as a fraction of the largest.
    Distances up to `thresholds` are unchanged, and those at `limits` become 1, which is the gamut
    boundary. The `inverse` does not change distances that the compression cannot produce.
    """

    limits: Sequence[float]
    thresholds: Sequence[float]
    power: float
    inverse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = self._normalise_channels("limits")
        self._require(limits > 1, f"limits must be above 1, not {format_channels(limits)}")
        thresholds = self._normalise_channels("thresholds")
        self._require(
            thresholds < 1, f"thresholds must be below 1, not {format_channels(thresholds)}"
        )
        self._require(
            self._normalise_scalar("power") >= 1, f"power must be at least 1, not {self.power:g}"
        )

    def steps(self) -> list[Step]:
        return [Formula(self._apply_compression)]

    def _apply_compression(self, *rgb: Value) -> list[Value]:
        """Return the compressed channels of `rgb`, or the expanded ones if `inverse` is set."""
        largest = maximum(*rgb)
        magnitude, results = abs(largest), []
        for x, limit, threshold in zip(
            rgb, broadcast_to_rgb(self.limits), self.thresholds, strict=True
        ):
            threshold_value = largest - threshold * magnitude
            excess = maximum(threshold_value - x, 0)
            input_extent, output_extent = limit - threshold, 1 - threshold
            scale = input_extent / ((input_extent / output_extent) ** self.power - 1) ** (
                1 / self.power
            )
            if self.inverse:
                excess_ratio = minimum(excess, _MAX_POLE_FRACTION * scale * magnitude) / maximum(
                    magnitude, MIN_DIVISOR
                )
                distance = curve(partial(self._expand_distance, scale), excess_ratio)
                unchanged = where(magnitude > 0, x, 0)
                results.append(
                    where(excess < scale * magnitude, x + excess - magnitude * distance, unchanged)
                )
            else:
                # The distance d past the threshold is unbounded, but d / (1 + d) stays below 1.
                excess_ratio = excess / maximum(excess + magnitude, MIN_DIVISOR)
                results.append(
                    x
                    + excess
                    - magnitude * curve(partial(self._compress_distance, scale), excess_ratio)
                )
        return results

    def _expand_distance(self, scale: float, distance: Floats) -> Floats:
        """Return the original distance past the threshold for a compressed `distance`."""
        pole_fraction = np.minimum(np.abs(distance) / scale, _MAX_POLE_FRACTION)
        return distance / (1 - pole_fraction**self.power) ** (1 / self.power)

    def _compress_distance(self, scale: float, ratio: Floats) -> Floats:
        """Return `d / (1 + (d / scale)**power)**(1 / power)` for `d = ratio / (1 - ratio)`."""
        norm = np.abs(1 - ratio) ** self.power + np.abs(ratio / scale) ** self.power
        return ratio / norm ** (1 / self.power)

    def _describe_parameters(self) -> str:
        return (
            f"limits {format_channels(self.limits)}, "
            f"thresholds {format_channels(self.thresholds)}, power {self.power:g}"
            + ", in reverse"
            * self.inverse
        )
