"""Converts the fixed functions that mix channels: the parts of ACES, and the Rec.2100 surround."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ....formulas.aces1 import Glow, RedModifier
from ....formulas.aces2 import Aces2Output
from ....formulas.gamut_compression import GamutCompression
from ....formulas.surround import Surround
from ....ir.nodes import Node
from .transform import is_inverse


def _create_converter(create_node: Callable[..., Node]) -> Callable[[Any], list[Node]]:
    """Return a converter that calls `create_node` with the transform's parameters and `inverse`."""
    return lambda transform: [create_node(*transform.getParams(), inverse=is_inverse(transform))]


FORMULA_CONVERTERS: dict[str, Callable[[Any], list[Node]]] = {
    "ACES_DARK_TO_DIM_10": _create_converter(Surround.make_dark_to_dim),
    "ACES_GAMUT_COMP_13": _create_converter(
        lambda *p, inverse: GamutCompression(p[:3], p[3:6], p[6], inverse)
    ),
    "ACES_GLOW_03": _create_converter(partial(Glow, gain=0.075, middle=0.1)),
    "ACES_GLOW_10": _create_converter(Glow),
    "ACES_OUTPUT_TRANSFORM_20": _create_converter(
        lambda peak, *primaries, inverse: Aces2Output(peak, primaries, inverse)
    ),
    "ACES_RED_MOD_10": _create_converter(RedModifier),
    "REC2100_SURROUND": _create_converter(Surround.make_rec2100),
}
