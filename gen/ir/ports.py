"""Defines how the codes at a core's ports encode values, and how their error is measured."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.datapath.half_format import HALF_SIGN_MASK, MAX_FINITE_HALF_CODE
from .steps import MAX_HALF, Affine, Clamp, Floats, Function, Quotient, Shaper, Step

RELATIVE_FLOOR = 0.1  # A half float's error is relative to max(abs(reference), RELATIVE_FLOOR).
HALVES_PER_OCTAVE = 1024
# No two half floats are further apart.
MAX_LOG_DISTANCE = math.log(2 * MAX_HALF / RELATIVE_FLOOR + 1)


class Port(ABC):
    """The encoding of one channel at a core's input or output.

    The core works on ranks, which are integers that increase with the value. An integer code is its
    own rank, and a half float's rank is its sign and magnitude bits as a signed number.
    """

    name: ClassVar[str]
    unit: ClassVar[str]  # The unit in which errors are stated.
    default_bound: ClassVar[float]
    rounding_error: ClassVar[float]  # The largest error of rounding an exact result to a code.
    span: Span

    @property
    def bits(self) -> int:
        return self.span.bits

    @property
    def rank_span(self) -> Span:
        """The range of the ranks."""
        return self.span

    def encode_ranks(self, ranks: Ints) -> Ints:
        """Return the code that has each of `ranks`."""
        return ranks

    @abstractmethod
    def decode(self, codes: ArrayLike) -> Floats:
        """Return the value of each of `codes`, with 1.0 as full scale."""

    @abstractmethod
    def encode(self, values: ArrayLike) -> Ints:
        """Return the nearest code to each of `values`."""

    def encode_finite(self, values: Floats) -> Ints:
        """Return the output code with the smallest error for each of `values`, never an
        infinity.
        """
        return self.encode(_clamp_to_finite_half(values))

    @abstractmethod
    def compute_error(self, codes: Ints, reference: Floats) -> Floats:
        """Return the signed error of the output `codes` against the values in `reference`."""

    @abstractmethod
    def get_distance(self, values: Floats, reference: Floats) -> Floats:
        """Return the absolute error of the unrounded `values` against `reference`, in `unit`."""

    @abstractmethod
    def clamp_values(self, values: Floats) -> Floats:
        """Return `values` limited to the range of the port's codes, as errors are measured."""

    @abstractmethod
    def get_error_unit(self, values: Floats) -> Floats | float:
        """Return the change in each of `values` that counts as an error of 1."""

    @abstractmethod
    def get_input_steps(self) -> list[Step]:
        """Return the steps that convert input ranks to values."""

    @abstractmethod
    def get_output_steps(self) -> list[Step]:
        """Return the steps that convert a look's results to the last stage's unrounded output."""

    @abstractmethod
    def get_error_slopes(self) -> tuple[Floats, Floats]:
        """Return edges that divide the last stage's range, and d(error)/d(value) in each
        interval.
        """

    @abstractmethod
    def convert_distance_to_error(self, distance: float) -> float:
        """Return the largest error, rounding included, of a result that is off by `distance`.

        `distance` is the integral of the slopes of `get_error_slopes` from the reference to the
        result.
        """

    @abstractmethod
    def convert_error_to_distance(self, error: float) -> float:
        """Return the largest distance for which the output error is at most `error`."""


@dataclass(frozen=True)
class IntPort(Port):
    """Integer codes in `span`, of which `full_scale` represents 1.0."""

    span: Span
    full_scale: int

    name = "int"
    unit = "codes"
    default_bound = 1.0
    rounding_error = 0.5

    def decode(self, codes: ArrayLike) -> Floats:
        return np.asarray(codes) / self.full_scale

    def encode(self, values: ArrayLike) -> Ints:
        return np.floor(self._scale_and_clamp(values) + 0.5).astype(np.int64)

    def _scale_and_clamp(self, values: ArrayLike) -> Floats:
        """Return `values` in unrounded codes, clamped to `span`."""
        scaled = np.multiply(values, np.float64(self.full_scale))
        return np.fmin(np.fmax(scaled, self.span.low), self.span.high)

    def compute_error(self, codes: Ints, reference: Floats) -> Floats:
        return codes - self._scale_and_clamp(reference)

    def get_distance(self, values: Floats, reference: Floats) -> Floats:
        return np.abs(self._scale_and_clamp(values) - self._scale_and_clamp(reference))

    def clamp_values(self, values: Floats) -> Floats:
        return self.decode(self._scale_and_clamp(values))

    def get_error_unit(self, values: Floats) -> float:
        return 1 / self.full_scale

    def get_input_steps(self) -> list[Step]:
        return [Quotient.from_divisor(self.full_scale)]

    def get_output_steps(self) -> list[Step]:
        return [
            Affine.from_scale(self.full_scale),
            Clamp.from_limits(self.span.low, self.span.high),
        ]

    def get_error_slopes(self) -> tuple[Floats, Floats]:
        return np.array([self.span.low, self.span.high], dtype=float), np.ones(1)

    def convert_distance_to_error(self, distance: float) -> float:
        return self.rounding_error + distance

    def convert_error_to_distance(self, error: float) -> float:
        return error - self.rounding_error

    def __str__(self) -> str:
        return f"{self.bits}-bit"


@dataclass(frozen=True)
class HalfPort(Port):
    """IEEE 754 binary16. NaN counts as 0, and an infinity as the largest finite half."""

    span: Span = Span.from_width(16)  # noqa: RUF009 (frozen)

    name = "half"
    unit = "relative"
    default_bound = 0.002
    rounding_error = 2.0**-11

    @property
    def rank_span(self) -> Span:
        return Span(-MAX_FINITE_HALF_CODE, MAX_FINITE_HALF_CODE)

    def encode_ranks(self, ranks: Ints) -> Ints:
        return np.abs(ranks) + np.where(ranks < 0, HALF_SIGN_MASK, 0)

    def decode(self, codes: ArrayLike) -> Floats:
        return _clamp_to_finite_half(np.asarray(codes).astype(np.uint16).view(np.float16))

    def encode(self, values: ArrayLike) -> Ints:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values).astype(np.float16).view(np.uint16).astype(np.int64)

    def compute_error(self, codes: Ints, reference: Floats) -> Floats:
        target = _clamp_to_finite_half(reference)
        values = codes.astype(np.uint16).view(np.float16).astype(np.float64)
        limit = 2 * MAX_HALF  # An infinity or a NaN is as far off as a finite value can be.
        difference = np.nan_to_num(values - target, nan=limit, posinf=limit, neginf=-limit)
        return difference / np.maximum(np.abs(target), RELATIVE_FLOOR)

    def get_distance(self, values: Floats, reference: Floats) -> Floats:
        target = _clamp_to_finite_half(reference)
        return np.abs(_clamp_to_finite_half(values) - target) / np.maximum(
            np.abs(target), RELATIVE_FLOOR
        )

    def clamp_values(self, values: Floats) -> Floats:
        return _clamp_to_finite_half(values)

    def get_error_unit(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), RELATIVE_FLOOR)

    def get_input_steps(self) -> list[Step]:
        octaves = np.append(
            np.arange(0, MAX_FINITE_HALF_CODE, HALVES_PER_OCTAVE), MAX_FINITE_HALF_CODE
        )
        ranks = np.union1d(-octaves, octaves)
        values = self.decode(self.encode_ranks(ranks))
        return [Shaper([Function.from_points(ranks.astype(float), values)] * 3)]

    def get_output_steps(self) -> list[Step]:
        return [Clamp.from_limits(-MAX_HALF, MAX_HALF)]

    def get_error_slopes(self) -> tuple[Floats, Floats]:
        magnitudes = np.geomspace(RELATIVE_FLOOR, MAX_HALF, 200)
        nearest_to_zero = np.concatenate([magnitudes[-2::-1], magnitudes[:1], magnitudes[:-1]])
        return np.concatenate([-magnitudes[::-1], magnitudes]), 1 / nearest_to_zero

    def convert_distance_to_error(self, distance: float) -> float:
        """Return the relative error for `distance`, which is logarithmic.

        The rounding error is relative to the inexact result, so the two errors compound.
        """
        return math.expm1(min(distance + math.log1p(self.rounding_error), MAX_LOG_DISTANCE))

    def convert_error_to_distance(self, error: float) -> float:
        return math.log1p(error) - math.log1p(self.rounding_error)

    def __str__(self) -> str:
        return "half-float"


def _clamp_to_finite_half(values: ArrayLike) -> Floats:
    """Return `values` as float64, clamped to the finite half floats and with 0 for NaN."""
    with np.errstate(invalid="ignore"):  # Converting a signalling NaN would warn.
        values = np.asarray(values).astype(np.float64)
    return np.clip(np.nan_to_num(values), -MAX_HALF, MAX_HALF)


def create_port(side: str, format: str, bits: int | None) -> Port:
    """Return the port that the options `--{side}-format` and `--{side}-bits` describe."""
    bits_flag, format_flag = f"--{side}-bits", f"--{side}-format"
    if format == "half":
        if bits not in (None, 16):
            raise InputError(f"{format_option(bits_flag)} is {bits}, but a half float has 16 bits")
        return HalfPort()
    if format != "int":
        known_formats = "int, half or arriraw" if side == "in" else "int or half"
        raise InputError(f"{format_option(format_flag)} must be {known_formats}, not {format!r}")
    bits = 10 if bits is None else bits
    if not isinstance(bits, Integral) or not 8 <= bits <= 16:
        raise InputError(f"{format_option(bits_flag)} must be from 8 to 16, not {bits!r}")
    return IntPort(Span.from_width(int(bits)), (1 << int(bits)) - 1)
