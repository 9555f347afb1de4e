"""The complete ACES 2.0 output transform, as a node."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...ir.formula import Formula, Value, curve, interpolate_table, maximum, where
from ...ir.nodes import Node
from ...ir.nodes.base import format_channels
from ...ir.steps import Affine, Step
from .appearance import (
    ACHROMATIC_UNIT,
    AP0,
    COLOURFULNESS_UNIT,
    LIGHTNESS_POWER,
    REFERENCE_NITS,
    compute_appearance_signals,
    compute_cone_matrix,
    convert_lightness_to_cones,
    convert_response_to_cones,
)
from .gamut import Cusp, GamutMapper
from .hues import HueTables
from .tone import ToneScale

MAX_GREY_RADIUS = 1e-6

_get_hue_tables = lru_cache(maxsize=16)(HueTables.from_display)


@dataclass(frozen=True, eq=False)
class Aces2Output(Node):
    """The ACES 2.0 output transform from ACES2065-1 to linear display RGB, or its `inverse`.

    A display value of 1 is 100 nits. `primaries` are the x and y of the red, green, blue and white
    that limit the result. The clamps before and after the transform, and the display's encoding,
    are separate nodes.
    """

    peak_nits: float
    primaries: Sequence[float]
    inverse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        nits = self._normalise_scalar("peak_nits")
        self._require(1 <= nits <= 10_000, f"the peak must be 1 to 10,000 nits, not {nits:g}")
        primaries = self._to_float_array("the primaries", self.primaries).ravel()
        self._require(
            len(primaries) == 8,
            f"the primaries must be four pairs of x and y: 8 numbers, not {len(primaries)}",
        )
        self._set_field("primaries", tuple(primaries.tolist()))
        self._require(self._tone.scene_peak > 0, f"the tone scale is undefined for {nits:g} nits")
        try:
            with np.errstate(all="ignore"):
                is_valid = np.isfinite(_get_hue_tables(self._tone, self.primaries).cusp).all()
        except np.linalg.LinAlgError:
            is_valid = False
        self._require(is_valid, f"the primaries {format_channels(primaries)} do not define a gamut")

    @property
    def _tone(self) -> ToneScale:
        return ToneScale(self.peak_nits / REFERENCE_NITS)

    def steps(self) -> list[Step]:
        first, last = (self.primaries, AP0) if self.inverse else (AP0, self.primaries)
        return [
            Affine(compute_cone_matrix(first), np.zeros(3)),
            Formula(self._apply_inverse if self.inverse else self._apply_forward),
            Affine(np.linalg.inv(compute_cone_matrix(last)).astype(float), np.zeros(3)),
        ]

    def _lookup_cusp_and_reach(self, hue: Value) -> tuple[Cusp, Value]:
        """Return the display's cusp and the reach of AP1 at `hue`, from the hue tables."""
        tables = _get_hue_tables(self._tone, self.primaries)
        cusp = Cusp(*(interpolate_table(tables.cusp_hues, column, hue) for column in tables.cusp))
        return cusp, interpolate_table(tables.reach_hues, tables.reach, hue)

    def _apply_forward(self, *cones: Value) -> list[Value]:
        """Return the display's linear cone signals for the scene's `cones`."""
        tone = self._tone
        achromatic, radius, hue = compute_appearance_signals(cones)
        cusp, reach = self._lookup_cusp_and_reach(hue)
        lightness, colourfulness = tone.apply_forward(achromatic, radius, hue, reach)
        lightness, colourfulness = GamutMapper(tone).compress_colour(
            lightness, colourfulness, cusp, reach
        )
        return convert_lightness_to_cones(lightness, colourfulness, hue, tone.peak_lightness)

    def _apply_inverse(self, *cones: Value) -> list[Value]:
        """Return the scene's linear cone signals for the display's `cones`."""
        tone = self._tone
        achromatic, radius, hue = compute_appearance_signals(cones)
        hue = where(radius < MAX_GREY_RADIUS, 0, hue)  # otherwise rounding noise sets a grey's hue
        cusp, reach = self._lookup_cusp_and_reach(hue)
        lightness = curve(
            lambda a: (a * ACHROMATIC_UNIT) ** LIGHTNESS_POWER / tone.peak_lightness,
            maximum(achromatic, 0),
        )
        colourfulness = radius * (COLOURFULNESS_UNIT / tone.peak_lightness)
        lightness, colourfulness = GamutMapper(tone).expand_colour(
            lightness, colourfulness, cusp, reach
        )
        grey_response, colourfulness = tone.apply_inverse(lightness, colourfulness, hue, reach)
        return convert_response_to_cones(grey_response, colourfulness, hue, tone.peak_lightness)

    def _describe_parameters(self) -> str:
        summary = (
            f"ACES 2.0 for {self.peak_nits:g} nits, limited to {format_channels(self.primaries)}"
        )
        return summary + ", in reverse" * self.inverse
