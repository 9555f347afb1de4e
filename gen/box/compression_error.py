"""Accounts for the error of a compressed cube, which no other choice of the fitter can reduce."""

import numpy as np

from ...hw.stages.cube_writable import WritableCompressedCube
from ..compiler.design import Design

OTHER_SLOTS_ERROR_CODES = 0.25  # the error that the other slots may add to that of a noisy cube
# Beyond this error, the cause is usually a steep curve after the cube, which baking can include.
MAX_ERROR_BEFORE_CURVE_CODES = 4


def compute_compression_error(design: Design) -> float:
    """Return the error bound of the compressed cube of `design` alone, with the output's rounding.

    Return 0 if `design` has no such cube.
    """
    errors = [x.error for x in design.stages if x.stage.is_compressed]
    return design.output.convert_distance_to_error(sum(errors)) if errors else 0.0


def relax_for_compression(design: Design, target_error: float, bound: float) -> float:
    """Return `target_error`, raised to what the compressed cube of `design` allows.

    The result is at most `bound`, unless the cube alone exceeds that.
    """
    if not (cube_error := compute_compression_error(design)):
        return target_error
    feasible_error = cube_error + OTHER_SLOTS_ERROR_CODES
    return max(target_error, feasible_error if cube_error > bound else min(feasible_error, bound))


def is_limited_by_compression(design: Design, error: float) -> bool:
    """Return whether the `error` of `design` is mostly due to noise in its compressed cube."""
    cube_error = compute_compression_error(design)
    if not cube_error or error > cube_error + OTHER_SLOTS_ERROR_CODES:
        return False
    return cube_error <= MAX_ERROR_BEFORE_CURVE_CODES or _ends_in_compressed_cube(design)


def describe_compression_limit(design: Design) -> str:
    """Return a clause that says why the compressed cube of `design` has a coarse step."""
    cubes = (x.stage for x in design.stages if isinstance(x.stage, WritableCompressedCube))
    if any(2 * np.ptp(cube.lattice) > cube.spans[0].high for cube in cubes):
        return "its cube's values span too wide a range for the box's entries"
    return "its cube is too noisy for the box's memory"


def is_baking_futile(design: Design, error: float) -> bool:
    """Return whether no resampling into a compressed cube can improve on the `error` of the exact
    fit `design`.
    """
    return _ends_in_compressed_cube(design) or is_limited_by_compression(design, error)


def _ends_in_compressed_cube(design: Design) -> bool:
    """Return whether the last stage of `design` that implements a node is a compressed cube."""
    return any(x.stage.is_compressed for x in [y for y in design.stages if y.sources][-1:])
