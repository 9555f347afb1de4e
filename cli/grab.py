"""Implements the `grab` command."""

from pathlib import Path
from typing import Annotated

from ..api.grab import grab
from ..gen.emit.files import format_json
from ..hw.box.uart import DEFAULT_BAUD
from ..live.link import TIMEOUT_S
from .box_options import PORT_OPTION, BaudOption, TimeoutOption
from .help import HelpHeading, declare_option
from .options import JsonFlag


def run_grab(
    port: Annotated[str, PORT_OPTION],
    output: Annotated[
        Path,
        declare_option(
            HelpHeading.OUTPUT,
            "The image to write: DPX, EXR, TIFF, PNG or .npy.",
            "--output",
            "-o",
            metavar="FILE",
        ),
    ],
    baud: BaudOption = DEFAULT_BAUD,
    timeout: TimeoutOption = TIMEOUT_S,
    json: JsonFlag = False,
) -> None:
    """The frame is taken before the look, at full depth. DPX and .npy files keep the input's codes,
    and the other formats are full-range R'G'B'.
    """
    frame = grab(output, port=port, baud=baud, timeout_s=timeout)
    height, width, _ = frame.codes.shape
    if json:
        record = {"width": width, "height": height, "bits": frame.bits, "signal": frame.signal}
        print(format_json({"file": str(output)} | record), end="")
    else:
        print(f"Frame      {width}x{height}, {frame.bits}-bit {frame.signal}")
        print(f"Wrote      {output}")
