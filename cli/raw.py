"""Implements the `raw` command."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base.errors import InputError, LutloomWarning
from ..base.plural import format_count
from ..base.printable import sanitise_text
from ..base.sequence import (
    format_frame_numbers,
    format_frame_path,
    is_pattern,
    is_sequence,
    parse_frame_number,
    parse_frame_range,
)
from ..gen.compiler.tolerance import serialise_delta_e
from ..gen.emit.files import format_json
from ..gen.raw import read_header
from ..gen.raw.header import SUFFIXES
from ..hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ..hw.raw.front_end import SUPPORTED_LANE_COUNTS
from ..hw.raw.settings import BAYER_ORDERS
from ..sim.raw.clip import DevelopedClip, develop_clip
from ..sim.raw.develop import Development, develop
from .help import HelpHeading, declare_option
from .look import LOOKS_HELP, CdlClampFlag, InterpolationChoice, InterpolationOption, load_looks
from .options import (
    DisplayOption,
    JsonFlag,
    MaxDeltaEOption,
    MaxErrorOption,
    OutBitsOption,
    OutFormatOption,
    OverwriteFlag,
)
from .raw_options import FramesOption, SensorOptions, parse_numbers
from .results import make_bound_error, show_delta_e


@dataclass(frozen=True)
class FrameOptions:
    """The options for the front end's run-time settings. Each overrides the header's value."""

    size: Annotated[
        str | None,
        declare_option(HelpHeading.FRAME, "The frame size, in photosites.", metavar="WxH"),
    ] = None
    bayer: Annotated[
        str | None,
        declare_option(
            HelpHeading.FRAME, "The colours of the first 2x2 photosites.", choices=BAYER_ORDERS
        ),
    ] = None
    white_balance: Annotated[
        str | None,
        declare_option(
            HelpHeading.FRAME,
            "The white-balance factors.",
            "--white-balance",
            "--wb",
            metavar="R,G,B",
        ),
    ] = None
    balanced: Annotated[
        bool | None,
        declare_option(
            HelpHeading.FRAME,
            "Whether the photosites are white-balanced already.",
            "--balanced/--not-balanced",
            show_default=False,
        ),
    ] = None
    active_area: Annotated[
        str | None,
        declare_option(HelpHeading.FRAME, "The area that --crop keeps.", metavar="LEFT,TOP,W,H"),
    ] = None
    data_offset: Annotated[
        int | None,
        declare_option(HelpHeading.FRAME, "Where the image data begin.", metavar="BYTES"),
    ] = None

    def to_header_overrides(self) -> dict[str, Any]:
        """Return these options as overrides of a `RawHeader`, with None for those that are not
        set.
        """
        return {
            "size": parse_numbers("--size", self.size, "WIDTHxHEIGHT", 2, int),
            "bayer": self.bayer,
            "white_balance": parse_numbers(
                "--white-balance", self.white_balance, "factors R,G,B", 3
            ),
            "balanced": self.balanced,
            "active_area": parse_numbers("--active-area", self.active_area, "LEFT,TOP,W,H", 4, int),
            "data_offset": self.data_offset,
        }


def run_raw(
    frame: Annotated[
        Path,
        typer.Argument(
            metavar="FRAME.ari|CLIP",
            help="An ARRIRAW frame, a directory of them, or a pattern such as A001.%07d.ari.",
        ),
    ],
    output: Annotated[
        Path,
        declare_option(
            HelpHeading.OUTPUT,
            "A DPX, EXR, TIFF, PNG or .npy file; for a clip, a directory or a pattern.",
            "--output",
            "-o",
            metavar="FILE",
        ),
    ],
    frame_options: FrameOptions,
    sensor: SensorOptions,
    looks: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[LOOK...]",
            help=f"Looks that take Log C. {LOOKS_HELP}",
            show_default=False,
        ),
    ] = None,
    crop: Annotated[
        bool, declare_option(HelpHeading.OUTPUT, "Keep only the active area.", "--crop")
    ] = False,
    cdl_clamp: CdlClampFlag = True,
    interpolation: InterpolationOption = InterpolationChoice.TETRAHEDRAL,
    out_bits: OutBitsOption = None,
    out_format: OutFormatOption = "int",
    max_error: MaxErrorOption = None,
    max_delta_e: MaxDeltaEOption = None,
    display: DisplayOption = None,
    pixels_per_clock: Annotated[
        int,
        declare_option(HelpHeading.PORTS, "Pixels in each word.", choices=SUPPORTED_LANE_COUNTS),
    ] = 2,
    check: Annotated[
        bool,
        declare_option(
            HelpHeading.ACCURACY, "Compare every pixel with the model and the reference.", "--check"
        ),
    ] = False,
    frames: FramesOption = None,
    jobs: Annotated[
        int | None,
        declare_option(
            HelpHeading.SIMULATION,
            "Processes for a clip.",
            metavar="N",
            default="one per processor",
        ),
    ] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """Each frame goes through the front end and then the looks. Without a look, the output is Log
    C. A clip resumes where an earlier run stopped.
    """
    if looks and looks[0].lower().endswith(SUFFIXES):
        raise InputError(
            "name a clip by its directory or a pattern such as A001.%07d.ari, not by a list"
        )
    overrides = frame_options.to_header_overrides() | sensor.to_header_overrides()
    header = None if is_sequence(frame) else read_header(frame).overridden(**overrides)
    balanced = header.balanced if header else frame_options.balanced
    if sensor.kelvin is not None and frame_options.white_balance is None and not balanced:
        message = "--kelvin chooses only the matrix; --white-balance sets the factors"
        warnings.warn(message, LutloomWarning, stacklevel=1)
    keywords: dict[str, Any] = {
        "look": load_looks(looks, cdl_clamp, interpolation) if looks else None,
        "out_bits": out_bits,
        "out_format": out_format,
        "max_error": max_error,
        "max_delta_e": max_delta_e,
        "display": display,
        "pixels_per_clock": pixels_per_clock,
        "header_cdl": sensor.header_cdl,
        "crop": crop or frame_options.active_area is not None,
        "check": check,
    }
    if header is None:
        keywords |= {"frames": parse_frame_range(frames), "overrides": overrides, "jobs": jobs}
        _show_clip(
            develop_clip(frame, output=output, overwrite=overwrite, **keywords), output, json
        )
        return
    if frames is not None:
        raise InputError(f"{frame}: --frames needs a clip: a directory or a pattern")
    if is_pattern(output) and (number := parse_frame_number(frame)) is not None:
        output = format_frame_path(output, number)
    _show_frame(develop(header, output=output, **keywords), output, json)


def _show_clip(result: DevelopedClip, output: Path, as_json: bool) -> None:
    """Print a clip's `result`, then raise an error if a frame failed or the bound was exceeded."""
    if as_json:
        record = {
            "developed": [*result.developed],
            "kept": [*result.kept],
            "failed": result.failed,
            "bound": result.bound,
            "max_error": result.max_error,
            **serialise_delta_e(result),
        }
        print(format_json(record), end="")
    elif result.developed or result.kept:
        for label, frames in ("Developed", result.developed), ("Kept", result.kept):
            if frames:
                print(f"{label:10} {_format_frames(list(frames))}")
        if result.max_error is not None:
            print(f"Error      {result.max_error:.4g} at worst; the bound is {result.bound:g}")
            show_delta_e(result, result.max_error, result.bound)
        print(f"Images     {output}")
    if result.failed:
        raise InputError(_format_failures(result.failed))
    if result.max_error is not None and not result.passed:
        raise make_bound_error(result.max_error, result.bound, result)


def _format_frames(frame_numbers: list[int]) -> str:
    """Return the count and the ranges of `frame_numbers`, as in `4 frames: 11-14`."""
    return f"{format_count(len(frame_numbers), 'frames')}: {format_frame_numbers(frame_numbers)}"


def _format_failures(failed: dict[int, str]) -> str:
    """Return an error message for the `failed` frames, with one line for each distinct reason.

    Each line names the first file with that reason, and the numbers of the other frames.
    """
    frames_by_reason: dict[str, list[int]] = defaultdict(list)
    for number, message in failed.items():
        frames_by_reason[message.partition(": ")[2]].append(number)
    lines = [f"no image for {_format_frames(list(failed))}"]
    for first, *others in frames_by_reason.values():
        lines.append(
            f"  {failed[first]}" + (f" (likewise {format_frame_numbers(others)})" if others else "")
        )
    return "\n".join(lines)


def _show_frame(result: Development, output: Path, as_json: bool) -> None:
    """Print a frame's `result`, then raise `FitError` if its error exceeds the bound."""
    height, width, _ = result.codes.shape
    if as_json:
        record = {
            "width": width,
            "height": height,
            "title": result.title,
            "frame_clocks": result.frame_clocks,
            "bound": result.bound,
            "max_error": result.max_error,
            **serialise_delta_e(result),
        }
        print(format_json(record), end="")
    else:
        frames_per_second = DEFAULT_FREQ_MHZ * 1e6 / result.frame_clocks
        print(f"Look       {sanitise_text(result.title)}")
        print(
            f"Hardware   {result.frame_clocks:,} clocks a frame: "
            f"{frames_per_second:,.1f} frames a second at {DEFAULT_FREQ_MHZ:g} MHz"
        )
        if result.max_error is not None:
            print(f"Error      {result.max_error:.4g} at worst; the bound is {result.bound:g}")
            show_delta_e(result, result.max_error, result.bound)
        print(f"Wrote {output}, {width}x{height}")
    if result.max_error is not None and not result.passed:
        raise make_bound_error(result.max_error, result.bound, result)
