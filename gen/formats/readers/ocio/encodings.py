"""Converts the fixed functions that encode each channel separately: PQ, HLG and camera logs."""

import math
from typing import Any

from .....base.errors import InputError
from ....ir.nodes import Node, Piecewise
from ....ir.nodes.arcs import Arc, Logarithm, Power, create_line
from ....ir.nodes.piecewise import ArcCurve
from .transform import is_inverse

# SMPTE ST 2084.
_M1, _M2 = 2610 / 16384, 2523 / 32
_C1, _C2, _C3 = 3424 / 4096, 2413 / 128, 2392 / 128
_PQ_PEAK = 100.0  # OpenColorIO's 1.0 is 100 of the 10,000 nits
_PQ_MAX_SIGNAL = 1.5  # decoding has a pole at 1.99, so it is constant above this


def convert_pq(transform: Any) -> list[Node]:
    """Return the nodes for a PQ encoding or decoding, mirrored below 0.

    The encoding is `((c1 + c2 * y) / (1 + c3 * y)) ** m2` with `y = light ** m1`. It is split into
    three curves, so that each has monotone derivatives. The second gives the ratio minus c1.
    """
    span = _C2 / _C3 - _C1
    root = Power(_M1, a=1 / _PQ_PEAK)
    ratio = Power(-1, scale=-span, a=_C3, b=1, lift=span)
    power = Power(_M2, b=_C1)
    if not is_inverse(transform):
        return [Piecewise("linear to PQ", [ArcCurve((a,)).mirror() for a in (root, ratio, power)])]
    black = ArcCurve((create_line(0), power.invert()), (_C1**_M2,))
    max_ratio = float(power.invert()(_PQ_MAX_SIGNAL))
    limited = ArcCurve(
        (ratio.invert(), create_line(0, y=float(ratio.invert()(max_ratio)))), (max_ratio,)
    )
    curves = [black, limited, ArcCurve((root.invert(),))]
    return [Piecewise("PQ to linear", [curve.mirror() for curve in curves])]


def convert_gamma_log(transform: Any) -> list[Node]:
    """Return the nodes for a power below a break and a logarithm above it, as in HLG and Apple Log.

    The curve is mirrored about a point.
    """
    mirror, split, exponent, scale, offset, *log = transform.getParams()
    arcs = Power(exponent, scale=scale, b=offset), _create_logarithm(*log)
    if not is_inverse(transform):
        return [Piecewise("linear to gamma and log", [ArcCurve(arcs, (split,)).mirror(mirror)])]
    curve = ArcCurve(arcs, (split,)).invert()
    return [Piecewise("gamma and log to linear", [curve.mirror(float(arcs[0](mirror)))])]


def convert_double_log(transform: Any) -> list[Node]:
    """Return the nodes for two logarithms joined by a straight line, as in Canon Log 2 and 3."""
    base, low, high, *logs, slope, offset = transform.getParams()
    arcs = (
        _create_logarithm(base, *logs[:4]),
        create_line(slope, y=offset),
        _create_logarithm(base, *logs[4:]),
    )
    if not is_inverse(transform):
        return [Piecewise("linear to double log", [ArcCurve(arcs, (low, high))])]
    breaks = float(arcs[0](low)), float(arcs[2](high))
    if breaks[0] >= breaks[1]:  # there is no straight part
        arcs, breaks = arcs[::2], breaks[:1]
    curve = ArcCurve(tuple(arc.invert() for arc in arcs), breaks)
    return [Piecewise("double log to linear", [curve])]


def _create_logarithm(base: float, slope: float, offset: float, a: float, b: float) -> Arc:
    """Return the arc `slope * log(a * x + b, base) + offset`."""
    if base <= 0 or base == 1:
        raise InputError(f"FixedFunction: the base cannot be {base:g}")
    return Logarithm(scale=slope / math.log(base), a=a, b=b, lift=offset)
