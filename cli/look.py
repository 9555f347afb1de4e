"""Implements the `eval` command, and the look options of every command."""

import sys
from enum import StrEnum
from typing import Annotated, cast

import typer

from ..base.errors import InputError
from ..gen.formats import builtin
from ..gen.formats.readers import load, parse_pixels
from ..gen.formats.readers.formats import SUFFIXES
from ..gen.formats.rows import format_rows
from ..gen.ir import steps
from ..gen.ir.processlist import ProcessList
from .help import HelpHeading, declare_option, format_alternatives


class InterpolationChoice(StrEnum):
    """The values of `--interpolation`."""

    TETRAHEDRAL = "tetrahedral"
    TRILINEAR = "trilinear"


LOOKS_HELP = (
    f"Files applied in order: {format_alternatives(SUFFIXES)}. "
    "FILE#ID picks one correction of several. "
    "'CONFIG#SOURCE -> TARGET' or 'CONFIG#SOURCE -> DISPLAY -> VIEW' takes a look from an "
    "OpenColorIO config, such as ocio://studio-config-latest. "
    f"{builtin.PREFIX}NAME is a built-in look: {format_alternatives(builtin.BUILTIN_LOOKS)}."
)
LooksArgument = Annotated[
    list[str], typer.Argument(metavar="LOOK...", help=LOOKS_HELP, show_default=False)
]
CdlClampFlag = Annotated[
    bool,
    declare_option(
        HelpHeading.LOOK,
        "Clamp grades from CDL, EDL, ALE and FLEx files to 0..1. ACES grades need it off.",
        "--cdl-clamp/--no-cdl-clamp",
    ),
]
InterpolationOption = Annotated[
    InterpolationChoice,
    declare_option(
        HelpHeading.LOOK,
        "For cubes whose format names none.",
        choices=InterpolationChoice,
        case_sensitive=False,
    ),
]


def load_looks(
    looks: list[str], cdl_clamp: bool, interpolation: InterpolationChoice
) -> ProcessList:
    """Load `looks` as one chain, with the values of `--cdl-clamp` and `--interpolation`."""
    method = cast(steps.Interpolation, interpolation.value)
    return load(*looks, cdl_clamp=cdl_clamp, interpolation=method)


def run_eval(
    looks: LooksArgument,
    cdl_clamp: CdlClampFlag = True,
    interpolation: InterpolationOption = InterpolationChoice.TETRAHEDRAL,
) -> None:
    """The lines come from standard input, with 1.0 as full scale. The result is the reference
    against which every core is measured.
    """
    look = load_looks(looks, cdl_clamp, interpolation)
    if sys.stdin is None:
        raise InputError("standard input is closed")
    if sys.stdin.isatty():
        print("Type 'r g b' lines, then Ctrl-D.", file=sys.stderr)
    pixels = look(parse_pixels(sys.stdin.buffer.read(), "standard input")) + 0.0  # Avoids -0.
    sys.stdout.writelines(format_rows(pixels, "%.9g"))
