"""Defines the table nodes, `LUT1D` and `LUT3D`."""

from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from ..steps import MAX_HALF, Affine, Clamp, Floats, Function, Interpolation, Lattice, Step
from .base import Node, build_shaper

HALF_CODE_COUNT = 65536
_MAX_FINITE_CODE, _SIGN_BIT, _NAN_CODE = 0x7BFF, 0x8000, 0x7E00  # bit patterns
_SMALLEST_NORMAL = 2.0**-14
# The bit patterns of the finite half floats in ascending order, without minus zero.
ASCENDING_HALF_CODES = np.r_[
    _SIGN_BIT + _MAX_FINITE_CODE : _SIGN_BIT : -1, 0 : _MAX_FINITE_CODE + 1
]


def decode_halves(codes: ArrayLike) -> Floats:
    """Return the values of the half floats whose bit patterns are `codes`."""
    with np.errstate(invalid="ignore"):  # signalling NaNs
        return np.asarray(codes).astype(np.uint16).view(np.float16).astype(np.float64)


@dataclass(frozen=True, eq=False)
class LUT1D(Node):
    """A table for each channel, read with linear interpolation.

    Parameters
    ----------
    table : array_like of shape (n,), (n, 1) or (n, 3)
        At least two entries, spread evenly over 0..1. Inputs beyond that are clamped.
    half_domain : bool
        If true, the table has 65536 entries instead: one for each half float, in the order of their
        bit patterns.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If the table is not numbers, or has the wrong shape.
    """

    table: ArrayLike
    half_domain: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        table = self._to_float_array("the table", self.table, finite=False)
        table = table[:, None] if table.ndim == 1 else table
        self._require(table.shape[1:] in ((1,), (3,)), "the table must have 1 or 3 columns")
        self._require(len(table) >= 2, f"needs at least 2 entries, not {len(table)}")
        self._require(
            not self.half_domain or len(table) == HALF_CODE_COUNT,
            f"halfDomain needs {HALF_CODE_COUNT} entries, not {len(table)}",
        )
        self._set_field("table", table)

    def steps(self) -> list[Step]:
        """Return one shaper, or a clamp and a scaling for a table of two finite entries."""
        table = np.asarray(self.table)
        if len(table) == 2 and np.isfinite(table).all():
            return [Clamp.from_limits(0, 1), Affine.from_scale(table[1] - table[0], table[0])]
        create_function = (
            _create_half_domain_function if self.half_domain else _create_uniform_function
        )
        columns = [column.tobytes() for column in np.broadcast_to(table, (len(table), 3)).T]
        return [build_shaper(lambda column: create_function(np.frombuffer(column)), columns)]

    def _describe_parameters(self) -> str:
        entry_count, column_count = np.shape(self.table)
        suffix = " a channel" if column_count == 3 else ""
        return f"{entry_count} entries{suffix}" + (", half domain" if self.half_domain else "")


def _create_uniform_function(column: Floats) -> Function:
    """Return the function that interpolates `column`, whose entries are evenly spaced over 0..1."""
    max_index = len(column) - 1
    return Function.from_points(
        np.arange(max_index + 1) / max_index,
        column,
        lambda x: _interpolate_column(column, np.fmin(np.fmax(x, 0), 1) * max_index),
    )


def _create_half_domain_function(column: Floats) -> Function:
    """Return the function that interpolates `column`, which has one entry per half-float code."""
    ascending = column[ASCENDING_HALF_CODES]

    def evaluate(x: Floats) -> Floats:
        # A half's bit pattern is piecewise linear in its value, so no search is needed.
        magnitude = np.fmin(np.abs(x), MAX_HALF)
        mantissa, exponent = np.frexp(magnitude)
        subnormal = magnitude * 2.0**24  # the code counts steps of 2**-24
        normal = (exponent + 13 + 2 * mantissa) * 1024  # 1024 codes per octave; 1.0 is 15 * 1024
        code = np.where(magnitude < _SMALLEST_NORMAL, subnormal, normal)
        result = _interpolate_column(ascending, np.copysign(code, x) + _MAX_FINITE_CODE)
        return np.where(np.isnan(x), column[_NAN_CODE], result)

    return Function.from_points(decode_halves(ASCENDING_HALF_CODES), ascending, evaluate)


def _interpolate_column(column: Floats, position: Floats) -> Floats:
    """Interpolate `column` linearly at the fractional indices `position`."""
    index = np.asarray(position).astype(np.intp)
    fraction = position - index
    low, high = column.take(index), column.take(index + 1, mode="clip")
    with np.errstate(all="ignore"):
        result = low + fraction * (high - low)
        if np.isnan(result).any():  # An infinite entry must be ignored where its weight is 0.
            result = np.where(fraction == 0, low, (1 - fraction) * low + fraction * high)
    return result


@dataclass(frozen=True, eq=False)
class LUT3D(Node):
    """A 3D table, spread evenly over 0..1. Inputs beyond that are clamped.

    Parameters
    ----------
    table : array_like
        Indexed `[r, g, b, channel]`, with at least two points an axis. The axes may be unequal.
    interpolation : {"tetrahedral", "trilinear"}
        How values between the lattice points are found.
    name : str, optional
        A label, shown when the node is printed. Keyword only.
    descriptions : sequence of str, optional
        Free text, as in CLF's Description elements. Keyword only.

    Raises
    ------
    InputError
        If the table has the wrong shape, or the interpolation is unknown.
    """

    table: ArrayLike
    interpolation: Interpolation = "tetrahedral"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise_choice("interpolation", get_args(Interpolation))
        table = self._to_float_array("the table", self.table, finite=False)
        self._require(table.shape[3:] == (3,), "the table must have the shape (r, g, b, 3)")
        self._require(min(table.shape) >= 2, "needs at least 2 points on each axis")
        self._set_field("table", table)

    def steps(self) -> list[Step]:
        """Return a scaling from 0..1 to lattice units, then the lattice."""
        lattice = _get_lattice(self)
        return [Affine.from_scale(lattice.max_index), lattice]

    def _describe_parameters(self) -> str:
        return f"{'x'.join(map(str, np.shape(self.table)[:3]))}, {self.interpolation}"


@lru_cache(4)
def _get_lattice(cube: LUT3D) -> Lattice:
    """Return one step for all looks with `cube`, so that a new grade does not copy its table."""
    return Lattice(np.asarray(cube.table), cube.interpolation)


def create_identity_lattice(*sizes: int) -> Floats:
    """Return the input at each point of a cube, which is also the table of the identity.

    `sizes` are the point counts of the three axes, or one count for all.
    """
    axes = (np.linspace(0, 1, size) for size in np.broadcast_to(sizes, 3))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
