"""ARRI Log C (LogC3) at each exposure index.

The table of SMPTE RDD 31 ends at EI 1600. The rule above that is ARRI's, as published with the
ALEXA input transforms of ACES 1.0 (`v3_IDT_maker.py`, version 0.09). It gives that table too.
"""

import math

import numpy as np

from ..ir.nodes import Log, Node, Spline
from ..ir.nodes.hermite import create_hermite_function

MID_GREY = 0.18
# RDD 31, 5.6: cut, a, b, c, d, e and f of Log C, by exposure index.
LOG_C_PARAMETERS = {
    160: (0.005561, 5.555556, 0.080216, 0.269036, 0.381991, 5.842037, 0.092778),
    200: (0.006208, 5.555556, 0.076621, 0.266007, 0.382478, 5.776265, 0.092782),
    250: (0.006871, 5.555556, 0.072941, 0.262978, 0.382966, 5.710494, 0.092786),
    320: (0.007622, 5.555556, 0.068768, 0.259627, 0.383508, 5.637732, 0.092791),
    400: (0.008318, 5.555556, 0.064901, 0.256598, 0.383999, 5.571960, 0.092795),
    500: (0.009031, 5.555556, 0.060939, 0.253569, 0.384493, 5.506188, 0.092800),
    640: (0.009840, 5.555556, 0.056443, 0.250219, 0.385040, 5.433426, 0.092805),
    800: (0.010591, 5.555556, 0.052272, 0.247190, 0.385537, 5.367655, 0.092809),
    1000: (0.011361, 5.555556, 0.047996, 0.244161, 0.386036, 5.301883, 0.092814),
    1280: (0.012235, 5.555556, 0.043137, 0.240810, 0.386590, 5.229121, 0.092819),
    1600: (0.013047, 5.555556, 0.038625, 0.237781, 0.387093, 5.163350, 0.092824),
}
HIGH_EXPOSURE_INDICES = 2000, 2560, 3200
EXPOSURE_INDICES = (*LOG_C_PARAMETERS, *HIGH_EXPOSURE_INDICES)
_SENSOR_BLACK = 256 / 65535

_NOMINAL_INDEX = 400
_GREY, _BLACK = 400 / 1023, 95 / 1023  # in Log C
_NOMINAL_CONTRAST = 0.525 * 500 / 1023  # Log C for each decade of exposure
_CONTRAST_LOSS = 0.11 / 3  # the fraction of that contrast lost per stop of gain
_TOE = 1 / 9  # of mid grey, above the curve's own zero: below it the curve is a straight line
_REFINEMENT_COUNT = 3

_SHOULDER_START = 0.8
_SHOULDER_POINTS = 65
_EXTRAPOLATION_RANGE = 1000.0  # in Log C, far beyond what a sensor gives


def compute_log_c_parameters(exposure_index: int) -> tuple[float, ...]:
    """Return the curve's parameters cut, a, b, c, d, e and f for `exposure_index`."""
    c = _NOMINAL_CONTRAST * (1 - _CONTRAST_LOSS * math.log2(exposure_index / _NOMINAL_INDEX))
    slope = 1 / (_TOE * math.log(10))
    intercept = math.log10(_TOE) - slope * _TOE
    b, d = 0.0, _GREY
    for _ in range(_REFINEMENT_COUNT):  # b sets the black level, and d then sets mid grey
        b = ((_BLACK - d) / c - intercept) / slope
        d = _GREY - c * math.log10(1 + b)
    a = 1 / MID_GREY
    return (_TOE - b) / a, a, b, c, d, c * slope * a, c * (slope * b + intercept) + d


def compute_full_scale_exposure(exposure_index: int) -> float:
    """Return the linear exposure of a sensor value 65535 above black, at `exposure_index`."""
    return MID_GREY * exposure_index / 4


def create_log_c_nodes(exposure_index: int, *, decodes: bool = False) -> list[Node]:
    """Return the nodes that encode linear exposure as Log C, or decode it if `decodes` is set.

    `exposure_index` is one of `EXPOSURE_INDICES`.
    """
    cut, a, b, c, d, e, f = LOG_C_PARAMETERS.get(exposure_index) or compute_log_c_parameters(
        exposure_index
    )
    log = Log(
        "cameraLogToLin" if decodes else "cameraLinToLog",
        base=10,
        lin_side_break=cut,
        lin_side_slope=a,
        lin_side_offset=b,
        log_side_slope=c,
        log_side_offset=d,
        linear_slope=e,
        linear_offset=f,
        name="Log C",
    )
    if exposure_index not in HIGH_EXPOSURE_INDICES:
        return [log]
    shoulder = _create_shoulder(
        c * math.log10(a * compute_full_scale_exposure(exposure_index) * (1 - _SENSOR_BLACK) + b)
        + d,
        decodes,
    )
    return [shoulder, log] if decodes else [log, shoulder]


def _create_shoulder(peak: float, decodes: bool) -> Spline:
    """Return the spline that compresses Log C above 0.8, so that the clipping level `peak` becomes
    1.

    ARRI defines its inverse as a cubic Hermite segment, which is sampled for the spline's points.
    """
    start = _SHOULDER_START
    end_slope = ((peak - start) / (1 - start)) ** 2
    compressed = np.linspace(start, 1, _SHOULDER_POINTS)
    x, y, slopes = np.array([[start, 1], [start, peak], [1, end_slope]])
    uncompressed = create_hermite_function(x, y, slopes, monotone=False).evaluate(compressed)
    # Two more points at each end, one of them close by, extrapolate the curve linearly.
    extension = np.array([compressed[1] - compressed[0], _EXTRAPOLATION_RANGE])
    inputs = np.r_[start - extension[::-1], uncompressed, peak + extension * end_slope]
    outputs = np.r_[start - extension[::-1], compressed, 1 + extension]
    return Spline([(outputs, inputs) if decodes else (inputs, outputs)], "pchip", name="shoulder")
