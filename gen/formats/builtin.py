"""The built-in looks, which users select as `builtin:NAME`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.errors import InputError
from ...base.printable import quote_text
from ..ir.nodes import CDL, LUT3D, Exponent, Matrix, Node, Range, Spline
from ..ir.nodes.cdl import REC709_LUMA_WEIGHTS
from ..ir.nodes.tables import create_identity_lattice
from ..ir.processlist import ProcessList

PREFIX = "builtin:"
_LOG_C_DESCRIPTOR = "ARRI Log C, ARRI Wide Gamut 3"

# SMPTE RDD 31, Annex B.1: the tone map at inputs 0, 0.025, ... 1.
_TONE_MAP = (
    *(0.0000000, 0.0007870, 0.0016395, 0.0025806, 0.0036333, 0.0048220, 0.0063188, 0.0083387),
    *(0.0110740, 0.0147836, 0.0198137, 0.0269311, 0.0375213, 0.0523762, 0.0721173, 0.0970327),
    *(0.1269397, 0.1619765, 0.2024278, 0.2484255, 0.3000142, 0.3571444, 0.4196671, 0.4873303),
    *(0.5597759, 0.6337109, 0.7014676, 0.7616870, 0.8137679, 0.8575427, 0.8932168, 0.9213046),
    *(0.9425666, 0.9579509, 0.9685406, 0.9755101, 0.9800903, 0.9835433, 0.9871482, 0.9921967),
    1.0,
)
# Annex B.2: each display's matrix, and the exponent and offset of its gamma correction.
_DISPLAYS = {
    "Rec.709": (
        [
            [1.485007, -0.401216, -0.083791],
            [-0.033732, 1.282887, -0.249155],
            [0.010776, -0.122018, 1.111242],
        ],
        (2.725, 0.097),
    ),
    "P3-DCI": (
        [
            [1.296541, -0.194182, -0.102359],
            [0.019844, 1.224098, -0.243942],
            [0.031999, -0.036114, 1.004115],
        ],
        (3.0, 0.112),
    ),
    "P3-D65": (
        [
            [1.213079, -0.098707, -0.114372],
            [0.014386, 1.230503, -0.244889],
            [0.030422, -0.021558, 0.991116],
        ],
        (3.0, 0.112),
    ),
}


def _create_rendering_nodes(display: str) -> list[Node]:
    """Return the RDD 31 tone map, matrix, clamp and gamma correction for `display`."""
    matrix, (exponent, offset) = _DISPLAYS[display]
    return [
        Spline(
            [(np.linspace(0, 1, len(_TONE_MAP)), np.array(_TONE_MAP))], "pchip", name="tone map"
        ),
        Matrix(matrix, name=f"to {display} primaries"),
        Range(0, 1, 0, 1, name="display gamut"),
        Exponent(exponent, offset, "monCurveRev", name="gamma correction"),
    ]


def _create_rendering_look(display: str) -> ProcessList:
    """Return the look that renders ARRI Log C for `display`, a key of `_DISPLAYS`."""
    return ProcessList(
        _create_rendering_nodes(display),
        f"Log C to {display}",
        "The colour rendering of SMPTE RDD 31, Annex B.",
        input_descriptor=_LOG_C_DESCRIPTOR,
        output_descriptor=display,
    )


def _create_split_tone_cube() -> LUT3D:
    """Return a cube that tints shadows teal and highlights warm, and boosts weak saturation."""
    rgb = create_identity_lattice(9)
    luma = (rgb @ REC709_LUMA_WEIGHTS)[..., None]
    chroma = rgb - luma
    vibrance = 0.5 * np.exp(-6 * (chroma**2).sum(axis=-1, keepdims=True))
    tint = (1 - luma) * [-0.30, 0.04, 0.22] + luma * [0.30, 0.02, -0.32]
    # The factor fades every change out at the gamut's faces, so nothing clips.
    return LUT3D(rgb + rgb * (1 - rgb) * (vibrance * chroma + tint), name="split tone")


def _create_demo_look() -> ProcessList:
    """Return `builtin:demo`: a CDL grade, the Rec.709 rendering and a split-tone cube."""
    grade = CDL(
        slope=(1.05, 1.03, 1.01),
        offset=(-0.012, -0.01, -0.004),
        power=(1.0, 1.02, 1.03),
        saturation=1.1,
        name="grade",
    )
    return ProcessList(
        [grade, *_create_rendering_nodes("Rec.709"), _create_split_tone_cube()],
        "Demo look",
        "A grade in Log C, the Rec.709 rendering of SMPTE RDD 31, and a teal-and-orange cube.",
        input_descriptor=_LOG_C_DESCRIPTOR,
        output_descriptor="Rec.709",
    )


BUILTIN_LOOKS: dict[str, Callable[[], ProcessList]] = {
    "demo": _create_demo_look,
    "identity": lambda: ProcessList([Matrix(np.eye(3))], "Identity", "Changes nothing."),
    "logc-rec709": partial(_create_rendering_look, "Rec.709"),
    "logc-p3dci": partial(_create_rendering_look, "P3-DCI"),
    "logc-p3d65": partial(_create_rendering_look, "P3-D65"),
}


def create_builtin_look(name: str) -> ProcessList:
    """Return the built-in look `name`, in any letter case, or raise an InputError."""
    if name.lower() not in BUILTIN_LOOKS:
        known_names = ", ".join(PREFIX + key for key in BUILTIN_LOOKS)
        raise InputError(f"no built-in look is called {quote_text(name)}; there are {known_names}")
    return BUILTIN_LOOKS[name.lower()]()
