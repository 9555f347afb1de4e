"""Provides small look files, and one node of every kind."""

import tomllib
from pathlib import Path

import numpy as np
import PyOpenColorIO as ocio

from lutloom.gen.formats.readers.ocio.operators import TRANSFORM_CONVERTERS
from lutloom.gen.ir.nodes import (
    CDL,
    LUT1D,
    LUT3D,
    Exponent,
    Log,
    Matrix,
    Range,
    Spline,
    exponent,
)
from lutloom.gen.ir.nodes.tables import decode_halves
from support.operators import create_all_operators

CASES = Path(__file__).parent.parent / "gen/formats/readers/cases"
RGB = [0.2, 0.45, 0.7]
# Two grades that the cases use, and their results for `RGB`.
WARM, WARM_RGB = "(1.1 0.95 0.9)(0.02 -0.01 0.03)(0.9 1.0 1.2)", [0.3017121, 0.4142598, 0.5661551]
COLD, COLD_RGB = "(0.85 1.05 1.2)(-0.03 0 0.01)(1.1 0.95 1)", [0.0667639, 0.4986312, 0.9120008]
WARM_SAT, COLD_SAT = 0.8, 1.15


def load_cases():
    """Return the entries of the readers' `cases.toml`."""
    return tomllib.loads((CASES / "cases.toml").read_text())["case"]


def format_clf(body, attributes='id="x" compCLFversion="3.0"'):
    """Return the text of a CLF file around `body`, in which `F32` stands for both bit depths."""
    body = body.replace("F32", 'inBitDepth="32f" outBitDepth="32f"')
    return f"<ProcessList {attributes}>\n{body}\n</ProcessList>\n"


def create_random_nodes(seed):
    """Return every node in every style, with parameters that differ between channels."""
    rng = np.random.default_rng(seed)

    def sample_rgb(low, high):
        return rng.uniform(low, high, 3)

    def sample_points(count):
        return np.cumsum(rng.uniform(0.05, 0.4, count)) - 0.3, rng.random(count)

    curve = {
        "base": rng.choice([2, np.e, 10]),
        "log_side_slope": sample_rgb(0.3, 0.5),
        "log_side_offset": sample_rgb(0.4, 0.7),
        "lin_side_slope": sample_rgb(0.5, 5),
        "lin_side_offset": sample_rgb(0.01, 0.1),
    }
    toe = {"lin_side_break": sample_rgb(0.01, 0.1), "linear_slope": sample_rgb(3, 6)}
    with np.errstate(invalid="ignore"):
        half_table = np.nan_to_num(np.tanh(decode_halves(np.arange(65536)))).astype(np.float16)
    return [
        Matrix(rng.normal(size=(3, 3)), sample_rgb(-0.1, 0.1)),
        Range(0.1, 0.9, -0.2, rng.uniform(0.5, 2)),
        Range(0.1, 0.9, 1, rng.uniform(-1, 0.5), clamp=False),
        Range(min_in=0.25, min_out=0.25),
        Range(max_in=0.75, max_out=0.75),
        *(
            CDL(
                sample_rgb(0.5, 2),
                sample_rgb(-0.1, 0.1),
                sample_rgb(0.7, 1.4),
                rng.uniform(0.5, 1.5),
                style,
            )
            for style in ("Fwd", "Rev", "FwdNoClamp", "RevNoClamp")
        ),
        *(
            Exponent(sample_rgb(1.5, 3), sample_rgb(0.02, 0.2) if "mon" in style else 0, style)
            for style in exponent.STYLES
        ),
        *(Log(style) for style in ("log10", "antiLog10", "log2", "antiLog2")),
        *(Log(style, **curve) for style in ("linToLog", "logToLin")),
        *(Log(style, **curve, **toe) for style in ("cameraLinToLog", "cameraLogToLin")),
        Log("linToLog", **curve | {"base": (2, 3, 10)}),
        LUT1D(rng.random(2)),
        LUT1D(rng.random((rng.integers(3, 40), 3))),
        LUT1D(half_table, half_domain=True),
        *(
            LUT3D(rng.random((*sizes, 3)), method)
            for sizes in ((4, 4, 4), rng.permutation([2, 3, 6]))
            for method in ("tetrahedral", "trilinear")
        ),
        Spline([sample_points(2), sample_points(2), sample_points(2)]),
        *(
            Spline([sample_points(3), sample_points(7), sample_points(2)], k)
            for k in ("linear", "cinespace", "pchip")
        ),
        *create_ocio_curve_nodes(seed),
    ]


def create_ocio_curve_nodes(seed):
    """Return inverse tables, and each kind of piecewise curve in both directions."""
    both_directions = (ocio.TRANSFORM_DIR_FORWARD, ocio.TRANSFORM_DIR_INVERSE)
    directions_by_operator = dict.fromkeys(
        ("table", "falling table with flat spots"), both_directions[1:]
    )
    directions_by_operator |= dict.fromkeys(
        ("PQ", "HLG", "Apple Log", "Canon Log 3"), both_directions
    )
    directions_by_operator |= dict.fromkeys(("log curves", "linear curves"), both_directions)
    nodes = []
    for name, directions in directions_by_operator.items():
        transform = create_all_operators(seed)[name]
        for direction in directions:
            transform.setDirection(direction)
            nodes += TRANSFORM_CONVERTERS[type(transform).__name__.removesuffix("Transform")](
                transform
            )
    return nodes
