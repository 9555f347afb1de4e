"""Defines the node for logarithmic encodings and their inverses."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ....base.errors import InputError
from ..steps import Floats, Function, PieceIndices, Step, broadcast_to_rgb
from .base import Node, build_shaper, format_channels

MIN_LOG_ARGUMENT = 2.0**-126  # the smallest normal float32
LN2 = math.log(2)
FIXED_BASES = {"log10": 10.0, "antiLog10": 10.0, "log2": 2.0, "antiLog2": 2.0}
STYLES = (*FIXED_BASES, "linToLog", "logToLin", "cameraLinToLog", "cameraLogToLin")
CINEON_FULL_SCALE, CINEON_DENSITY_PER_CODE = 1023, 0.002
PARAMETER_DEFAULTS = {
    "log_side_slope": 1,
    "log_side_offset": 0,
    "lin_side_slope": 1,
    "lin_side_offset": 0,
}
TOE_FIELDS = ("lin_side_break", "linear_slope", "linear_offset")
# Each field's name in CLF, which is the same in camel case.
CLF_ATTRIBUTE_NAMES = {
    field: field[0] + field.title().replace("_", "")[1:]
    for field in ("base", *PARAMETER_DEFAULTS, *TOE_FIELDS)
}


@dataclass(frozen=True, eq=False)
class Log(Node):
    """A logarithmic encoding, or its inverse.

    The encoding is `log_side_slope * log(lin_side_slope * x + lin_side_offset) + log_side_offset`.
    Each numeric parameter is keyword only, and takes one number or three.

    Parameters
    ----------
    style : str
        `linToLog` or its inverse `logToLin`; `cameraLinToLog` or `cameraLogToLin`, which add a
        straight toe; or `log10`, `antiLog10`, `log2` or `antiLog2`, which take no parameters.
    base : array_like
        The base of the logarithm: above 0, and not 1.
    log_side_slope, log_side_offset, lin_side_slope, lin_side_offset : array_like
        As in the formula. Neither slope may be 0.
    lin_side_break : array_like, optional
        The linear value at which the toe ends. The camera styles need it; no other takes it.
    linear_slope, linear_offset : array_like, optional
        The toe is `linear_slope * x + linear_offset`. By default it continues the curve's slope and
        value.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If the style is unknown, a parameter does not go with it, or the curve is undefined.
    """

    style: str
    _: KW_ONLY
    base: ArrayLike = 2.0
    log_side_slope: ArrayLike = 1.0
    log_side_offset: ArrayLike = 0.0
    lin_side_slope: ArrayLike = 1.0
    lin_side_offset: ArrayLike = 0.0
    lin_side_break: ArrayLike | None = None
    linear_slope: ArrayLike | None = None
    linear_offset: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise_choice("style", STYLES)
        self._set_field("base", FIXED_BASES.get(self.style, self.base))
        base = self._normalise_channels("base")
        self._require((base > 0) & (base != 1), f"the base cannot be {format_channels(base)}")
        for field, default in PARAMETER_DEFAULTS.items():
            values = self._normalise_channels(field)
            self._require(
                self.style not in FIXED_BASES or values == default,
                f"{self.style} takes no parameters; linToLog and logToLin do",
            )
        self._require(broadcast_to_rgb(self.log_side_slope) != 0, "logSideSlope cannot be 0")
        self._require(broadcast_to_rgb(self.lin_side_slope) != 0, "linSideSlope cannot be 0")
        toe_parameters = [
            self._normalise_channels(field)
            for field in TOE_FIELDS
            if getattr(self, field) is not None
        ]
        if not self.style.startswith("camera"):
            self._require(
                not toe_parameters,
                f"{self.style} takes no linSideBreak, linearSlope or linearOffset; "
                "the camera styles do",
            )
            return
        self._require(self.lin_side_break is not None, f"{self.style} needs linSideBreak")
        toe = self.compute_toe()
        self._require(np.isfinite(toe), "linSideBreak lies where the logarithm is undefined")
        self._require(
            not self.is_log_to_lin or toe[1] != 0, "a linearSlope of 0 cannot be reversed"
        )

    @classmethod
    def from_cineon(
        cls,
        style: Literal["linToLog", "logToLin"] = "logToLin",
        *,
        ref_white: ArrayLike = 685,
        ref_black: ArrayLike = 95,
        gamma: ArrayLike = 0.6,
        highlight: ArrayLike = 1.0,
        shadow: ArrayLike = 0.0,
    ) -> "Log":
        """Return a curve from Cineon's parameters, with 0.002 of density for each 10-bit code.

        Parameters
        ----------
        style : {"logToLin", "linToLog"}
            The direction.
        ref_white, ref_black : float or three floats
            The 10-bit codes of reference white and black.
        gamma : float or three floats
            The gamma of the negative.
        highlight, shadow : float or three floats
            The linear values of `ref_white` and `ref_black`.

        Returns
        -------
        Log
            The same curve in CLF's parameters.

        Raises
        ------
        InputError
            Unless `gamma > 0`, `ref_white > ref_black` and `highlight > shadow`.
        """
        white, black = (
            broadcast_to_rgb(ref_white) / CINEON_FULL_SCALE,
            broadcast_to_rgb(ref_black) / CINEON_FULL_SCALE,
        )
        span = broadcast_to_rgb(highlight) - broadcast_to_rgb(shadow)
        if not np.all((broadcast_to_rgb(gamma) > 0) & (white > black) & (span > 0)):
            raise InputError("Log: needs gamma > 0, ref_white > ref_black and highlight > shadow")
        decades = CINEON_DENSITY_PER_CODE * CINEON_FULL_SCALE / broadcast_to_rgb(gamma)
        gain = span / (1 - 10 ** np.minimum(decades * (black - white), -0.0001))
        return cls(
            style,
            base=10,
            log_side_slope=1 / decades,
            log_side_offset=white,
            lin_side_slope=1 / gain,
            lin_side_offset=(gain - span - broadcast_to_rgb(shadow)) / gain,
        )

    @property
    def is_log_to_lin(self) -> bool:
        """Whether the input is the logarithmic side."""
        return self.style.startswith("anti") or self.style.endswith("ToLin")

    def _get_coefficients(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return `gain`, `lift`, `a` and `b` of the curve's form `gain * log2(a * x + b) +
        lift`.
        """
        gain = broadcast_to_rgb(self.log_side_slope) / np.log2(broadcast_to_rgb(self.base))
        a, b = broadcast_to_rgb(self.lin_side_slope), broadcast_to_rgb(self.lin_side_offset)
        return gain, broadcast_to_rgb(self.log_side_offset), a, b

    def compute_toe(self) -> tuple[Floats, Floats, Floats]:
        """Return the linear segment of the curve. Only the camera styles have one.

        Returns
        -------
        log_side_break, slope, offset : ndarray of shape (3,)
            The curve's value at `lin_side_break`, and the line from linear to log below it.
        """
        assert self.lin_side_break is not None
        gain, lift, a, b = self._get_coefficients()
        x = broadcast_to_rgb(self.lin_side_break)
        with np.errstate(all="ignore"):
            y = gain * np.log2(a * x + b) + lift
            tangent = gain * a / ((a * x + b) * np.log(2))
            slope = tangent if self.linear_slope is None else broadcast_to_rgb(self.linear_slope)
            offset = (
                y - slope * x
                if self.linear_offset is None
                else broadcast_to_rgb(self.linear_offset)
            )
        return y, slope, offset

    def steps(self) -> list[Step]:
        """Return the curve, with its linear toe if it has one, as one shaper."""
        create_curve = _create_antilog_function if self.is_log_to_lin else _create_log_function
        if self.lin_side_break is None:
            return [build_shaper(create_curve, *self._get_coefficients())]
        log_side_break, slope, offset = self.compute_toe()
        toe_line = broadcast_to_rgb(self.lin_side_break), slope, offset
        if self.is_log_to_lin:
            toe_line = log_side_break, 1 / slope, -offset / slope
        return [
            build_shaper(
                partial(_create_function_with_toe, create_curve),
                *toe_line,
                *self._get_coefficients(),
            )
        ]

    def _describe_parameters(self) -> str:
        fields = () if self.style in FIXED_BASES else CLF_ATTRIBUTE_NAMES
        values = ((CLF_ATTRIBUTE_NAMES[field], getattr(self, field)) for field in fields)
        texts = (
            f"{field} {format_channels(value)}" for field, value in values if value is not None
        )
        return ", ".join((self.style, *texts))


def _create_log_function(gain: float, lift: float, a: float, b: float) -> Function:
    """Return the function `gain * log2(max(a * x + b, MIN_LOG_ARGUMENT)) + lift`."""

    def encode(x: Floats) -> Floats:
        return gain * np.log2(np.fmax(a * x + b, MIN_LOG_ARGUMENT)) + lift

    def compute_derivatives(x: Floats, piece: PieceIndices) -> tuple[Floats, Floats]:
        is_floored = piece == (0 if a > 0 else 1)
        rate = np.where(is_floored, 0, a / np.fmax(a * x + b, MIN_LOG_ARGUMENT))
        return gain / LN2 * rate, -gain / LN2 * rate**2

    return Function(encode, compute_derivatives, np.array([(MIN_LOG_ARGUMENT - b) / a]))


def _create_antilog_function(gain: float, lift: float, a: float, b: float) -> Function:
    """Return the inverse of `gain * log2(a * x + b) + lift`."""

    def compute_derivatives(y: Floats, _: PieceIndices) -> tuple[Floats, Floats]:
        slope = LN2 / gain * np.exp2((y - lift) / gain) / a
        return slope, LN2 / gain * slope

    return Function(lambda y: (np.exp2((y - lift) / gain) - b) / a, compute_derivatives)


def _create_function_with_toe(
    create_curve: Callable[..., Function],
    toe_end: float,
    slope: float,
    offset: float,
    *parameters: float,
) -> Function:
    """Return `slope * x + offset` up to `toe_end`, and `create_curve(*parameters)` above it."""
    curve = create_curve(*parameters)
    replaced_knot_count = np.count_nonzero(curve.knots <= toe_end)  # These lie within the toe.

    def compute_derivatives(x: Floats, piece: PieceIndices) -> tuple[Floats, Floats]:
        first, second = curve.derivatives(x, piece - 1 + replaced_knot_count)
        return np.where(piece == 0, slope, first), np.where(piece == 0, 0, second)

    return Function(
        lambda x: np.where(x <= toe_end, slope * x + offset, curve.evaluate(x)),
        compute_derivatives,
        np.r_[toe_end, curve.knots[replaced_knot_count:]],
    )
