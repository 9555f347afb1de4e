"""Provides small formulas, and the looks with formulas in OpenColorIO's studio configs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

import lutloom
from lutloom.gen.formulas.surround import Surround
from lutloom.gen.ir.formula import (
    Formula,
    apply_odd_curve,
    curve,
    interpolate_table,
    sqrt,
    to_polar,
    where,
)
from lutloom.gen.ir.nodes import LUT3D, Exponent, Node
from lutloom.gen.ir.nodes.tables import create_identity_lattice

ACES2_CONFIG = "ocio://studio-config-v4.0.0_aces-v2.0_ocio-v2.5"
ACES1_CONFIG = "ocio://studio-config-v2.2.0_aces-v1.3_ocio-v2.4"
HLG_LOOK = f"{ACES2_CONFIG}#Rec.1886 Rec.709 - Display -> Rec.2100-HLG - Display"
SRGB_LOOK = f"{ACES2_CONFIG}#ARRI LogC4 -> sRGB - Display -> ACES 2.0 - SDR 100 nits (Rec.709)"


@dataclass(frozen=True, eq=False)
class CustomFormulaNode(Node):
    """A node whose only step is the formula `definition`."""

    definition: Callable

    def steps(self):
        return [Formula(self.definition)]

    def _describe_parameters(self):
        return self.definition.__name__


def create_formula_look(definition):
    return lutloom.ProcessList([CustomFormulaNode(definition)])


def apply_every_operation(red, green, blue):
    """Compute a formula that uses each kind of operation, also on signed values."""
    radius, angle = to_polar(red - green, green - blue)
    knots = np.linspace(0, 1, 200) ** 1.2
    wave = interpolate_table(knots, 0.5 + 0.2 * np.sin(knots * 6 * np.pi), angle)
    signed = where(red < green, -(blue + 0.01), blue + 0.01)
    return [
        radius * wave,
        sqrt(red * green + 1e-4) + 0.1 * signed * (0.02 / signed),
        curve(np.cos, 3 * (blue - red)) * green / (2 + red)
        + 0.1 * apply_odd_curve(np.sqrt, 1 + red),
    ]


@cache
def compile_cached(source):
    """Return the cached design for `source`, which is a look's name or a formula's definition."""
    return lutloom.compile(
        lutloom.load(source) if isinstance(source, str) else create_formula_look(source)
    )


def create_outlier_cube_look(seed):
    """Return a look with a formula and a dim cube, of which one lattice node is an outlier.

    The cube comes before the formula for an even `seed`, and otherwise after it.
    """
    rng = np.random.default_rng(seed)
    table = rng.uniform(0.3, 0.8) * create_identity_lattice(33) + 0.02
    table[tuple(rng.integers(1, 32, 3))] = rng.choice([0, 1], 3)
    nodes = [Exponent(2.2), Surround.make_rec2100(1 / 1.2), Exponent(2.4, 0.055, "monCurveRev")]
    cube = LUT3D(table, "tetrahedral")
    return lutloom.ProcessList([*nodes, cube] if seed % 2 else [cube, *nodes])
