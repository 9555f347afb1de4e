"""Implements the `stimulus` command."""

import re
from pathlib import Path
from typing import Annotated

from ..api.external import write_stimulus
from ..base.errors import InputError
from ..base.printable import quote_text
from ..gen.video.adapter import Video
from ..sim.external.stimulus import CELL_SHAPES, DEFAULT_SIZE
from .help import HelpHeading, declare_option
from .options import PORT_FORMATS, InBitsOption, LookOptions, OutBitsOption, OutFormatOption
from .video_options import InSignalOption, OutSignalOption


def run_stimulus(
    output: Annotated[
        Path,
        declare_option(
            HelpHeading.OUTPUT,
            "A DPX, EXR, TIFF, PNG or .npy file.",
            "--output",
            "-o",
            metavar="FILE",
        ),
    ],
    look: LookOptions,
    layout: Annotated[
        str,
        declare_option(
            HelpHeading.OUTPUT,
            "Patches hold fewer colours, but survive 4:2:2, scaling and noise.",
            choices=CELL_SHAPES,
        ),
    ] = "pixels",
    size: Annotated[
        str, declare_option(HelpHeading.OUTPUT, "The image's size.", metavar="WIDTHxHEIGHT")
    ] = "x".join(map(str, DEFAULT_SIZE)),
    in_bits: InBitsOption = None,
    out_bits: OutBitsOption = None,
    in_format: Annotated[
        str,
        declare_option(HelpHeading.PORTS, "Integer codes or half floats.", choices=PORT_FORMATS),
    ] = "int",
    out_format: OutFormatOption = "int",
    in_signal: InSignalOption = "rgb",
    out_signal: OutSignalOption = "rgb",
    seed: Annotated[
        int,
        declare_option(HelpHeading.MEASUREMENT, "The seed for the sampled pixels.", metavar="N"),
    ] = 0,
) -> None:
    """Pass it through the device or program, and give both images to 'lutloom report' as
    --stimulus and --response, with the same look and ports.
    """
    if not (match := re.fullmatch(r"([0-9]{1,6})[xX]([0-9]{1,6})", size)):
        raise InputError(f"--size {quote_text(size)}: write it as in 1920x1080")
    write_stimulus(
        look.load_chain(),
        output,
        layout=layout,
        size=(int(match[1]), int(match[2])),
        seed=seed,
        in_bits=in_bits,
        out_bits=out_bits,
        in_format=in_format,
        out_format=out_format,
        video=Video(in_signal=in_signal, out_signal=out_signal),
    )
    print(f"Wrote {output}")
