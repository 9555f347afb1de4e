"""Implements the `convert` command."""

import warnings
from pathlib import Path
from typing import Annotated

from ..base.errors import InputError, LutloomWarning
from ..base.output import OutputGuard, write_files
from ..gen.formats.writer import save
from ..gen.formats.writer.cube import DEFAULT_CUBE_POINTS, MAX_CUBE_POINTS, encode_cube
from .help import HelpHeading, declare_option
from .look import CdlClampFlag, InterpolationChoice, InterpolationOption, LooksArgument, load_looks


def run_convert(
    looks: LooksArgument,
    output: Annotated[
        Path,
        declare_option(
            HelpHeading.OUTPUT, "The .clf or .cube to write.", "--output", "-o", metavar="FILE"
        ),
    ],
    cdl_clamp: CdlClampFlag = True,
    interpolation: InterpolationOption = InterpolationChoice.TETRAHEDRAL,
    cube_size: Annotated[
        int | None,
        declare_option(
            HelpHeading.OUTPUT,
            f"The points along each side of a .cube, from 2 to {MAX_CUBE_POINTS}.",
            metavar="N",
            default=str(DEFAULT_CUBE_POINTS),
        ),
    ] = None,
) -> None:
    """A .cube is for cameras and monitors, and only samples the look. CLF is exact, except for
    nodes that it cannot express, such as a spline. A warning states the error.
    """
    suffix = output.suffix.lower()
    if suffix not in (".clf", ".xml", ".cube"):
        raise InputError(f"{output}: the name must end in .clf or .xml for CLF, or in .cube")
    if suffix != ".cube" and cube_size is not None:
        raise InputError(f"--cube-size is for a .cube, and {output} is CLF")
    if cube_size is not None and not 2 <= cube_size <= MAX_CUBE_POINTS:
        raise InputError(f"--cube-size must be from 2 to {MAX_CUBE_POINTS}, not {cube_size}")
    look = load_looks(looks, cdl_clamp, interpolation)
    guard = OutputGuard(look.source_files)
    guard.check_paths([output])
    if suffix == ".cube":
        data, note = encode_cube(look, cube_size or DEFAULT_CUBE_POINTS)
        write_files(output.parent, {output.name: data}, guard)
        warnings.warn(note, LutloomWarning, stacklevel=1)
    else:
        save(look, output)
