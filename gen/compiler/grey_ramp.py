"""Defines the grey ramp and its reference, for both the grey correction and the report."""

import numpy as np
from numpy.typing import NDArray

from ...hw.datapath.fixed_point import Ints
from ..ir.ports import Port
from ..ir.signals import NEUTRAL_CHROMA_CODE, VideoSignal
from ..ir.steps import Floats
from .request import CompileRequest

# A smaller decrease of the reference, as a fraction of full scale, is float64 rounding noise.
MONOTONE_TOLERANCE = 1e-12


def get_neutral_chroma(signal: VideoSignal, port: Port) -> int | None:
    """Return the code of neutral chroma at `port`, or None if `signal` is RGB."""
    return None if signal.is_rgb else NEUTRAL_CHROMA_CODE << (port.bits - 8)


def build_grey_ramp(request: CompileRequest) -> Ints:
    """Return the input codes of every grey, from the darkest to the brightest."""
    port, (signal, _) = request.input, request.signals
    ranks = np.arange(port.rank_span.low, port.rank_span.high + 1)
    codes = port.encode_ranks(ranks)[:, None].repeat(3, axis=1)
    if (chroma := get_neutral_chroma(signal, port)) is not None:
        codes[:, 1:] = chroma
    return codes


def clamp_reference(port: Port, reference: Floats) -> Floats:
    """Return `reference` clamped to the values that `port` can output, with NaN as 0."""
    limit_codes = port.encode_ranks(np.array([port.rank_span.low, port.rank_span.high]))
    return np.nan_to_num(reference).clip(*port.decode(limit_codes))


def find_monotonic_steps(reference: Floats) -> NDArray[np.bool_]:
    """Return a mask of the steps between rows at which `reference` does not decrease."""
    return np.diff(reference, axis=0) >= -MONOTONE_TOLERANCE
