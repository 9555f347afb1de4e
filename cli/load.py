"""Implements the `load` command, and the options that it shares with `box`."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base.errors import FitError, InputError, LutloomWarning
from ..base.plural import format_count
from ..gen.box.load_file import LoadFile, read_load_file
from ..gen.compiler.tolerance import (
    DeltaEFigures,
    check_delta_e_options,
    describe_delta_e,
    is_within_bounds,
    serialise_delta_e,
)
from ..gen.emit.files import format_json
from ..gen.emit.provenance import is_load_file
from ..gen.raw import RawHeader, read_header
from ..hw.box.uart import DEFAULT_BAUD
from ..live.client import Box
from ..live.fitting import Loaded
from ..live.link import TIMEOUT_S
from ..live.load_file import parse_description, read_box_description, write_load_file
from ..live.preset_store import PresetTarget
from ..live.source import Source
from .box_options import PORT_OPTION, BaudOption, TimeoutOption
from .help import HelpHeading, declare_option
from .options import DisplayOption, JsonFlag, LookOptions, MaxDeltaEOption, OverwriteFlag
from .raw_options import PackingOption
from .results import show_delta_e
from .video_options import VideoOptions

LINK_FLAGS = {"--baud", "--force", "--timeout"}
FIT_FLAGS = {
    *("--cdl-clamp", "--header", "--in-signal", "--interpolation", "--keep-headroom"),
    *("--display", "--manifest", "--out-signal", "--packing"),
}

BoxBoundOption = Annotated[
    float,
    declare_option(HelpHeading.ACCURACY, "The maximum error, in output codes.", metavar="BOUND"),
]
HeaderOption = Annotated[
    Path | None,
    declare_option(
        HelpHeading.ARRIRAW,
        "Take size, white balance, matrix and exposure index from this frame.",
        metavar="FRAME.ari",
    ),
]


def read_clip_header(header: Path | None, packing: str | None = None) -> RawHeader | None:
    """Return the ARRIRAW header of the frame `header`, with any `packing` override, or None."""
    if header is None and packing:
        raise InputError("--packing overrides that of --header, which is missing")
    return None if header is None else read_header(header).overridden(packing=packing)


def serialise_load(
    loaded: Loaded | LoadFile, shape: str, bound: float, source: Source | None
) -> dict[str, Any]:
    """Return the object that `load --json` prints. A key whose value is None is omitted."""
    record = {
        "shape": shape,
        "bound": bound,
        "notes": loaded.design.notes if isinstance(loaded, Loaded) else loaded.notes,
        "max_error": loaded.max_error,
        **serialise_delta_e(loaded),
        "sampled": loaded.sampled,
        "tables_sent": loaded.tables_sent,
        "bytes_sent": loaded.bytes_sent,
        "typical_error": loaded.typical_error,
        "typical_delta_e_itp": loaded.typical_delta_e_itp if isinstance(loaded, Loaded) else None,
        "fixed_command": loaded.fixed_command if isinstance(loaded, Loaded) else None,
    }
    if source:
        record["source"] = {
            "problem": source.problem,
            "link": source.link,
            "width": source.width,
            "height": source.height,
            "interlaced": source.interlaced,
            "rate_hz": source.rate_hz,
            "signal": source.signal,
            "audio": source.audio,
        }
    return {key: value for key, value in record.items() if value is not None}


def run_load(
    context: typer.Context,
    look: LookOptions,
    video: VideoOptions,
    port: Annotated[str | None, PORT_OPTION] = None,
    manifest: Annotated[
        Path | None,
        declare_option(
            HelpHeading.BOX,
            "In place of --port: the manifest.json of the box to write a load file for.",
            metavar="FILE",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        declare_option(
            HelpHeading.OUTPUT,
            "With --manifest: the load file to write.",
            "--output",
            "-o",
            metavar="FILE",
        ),
    ] = None,
    max_error: BoxBoundOption = 1.0,
    max_delta_e: MaxDeltaEOption = None,
    display: DisplayOption = None,
    header: HeaderOption = None,
    packing: PackingOption = None,
    baud: BaudOption = DEFAULT_BAUD,
    timeout: TimeoutOption = TIMEOUT_S,
    force: Annotated[
        bool,
        declare_option(
            HelpHeading.LINK, "Send every table, even those that the box lists.", "--force"
        ),
    ] = False,
    preset: Annotated[
        int | None,
        declare_option(
            HelpHeading.BOX,
            "Also store the look in the board's flash as this preset, from 1 to 15.",
            metavar="N",
        ),
    ] = None,
    name: Annotated[
        str | None,
        declare_option(
            HelpHeading.BOX,
            "The preset's name.  [default: the look's file names]",
            "--name",
            metavar="TEXT",
        ),
    ] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """The look is fitted to the box's stages, and becomes active between two frames. With
    --manifest and --output, it is written as a load file instead. To send such a file, give it as
    the only LOOK.
    """
    if (manifest is None) != (output is None) or (port is None) == (manifest is None):
        raise InputError(
            "give either --port, to send a look, or both --manifest and --output, to write a load "
            "file"
        )
    if PresetTarget.from_options(preset, name, "") and manifest:
        raise InputError("--preset needs --port; give it when you send the load file")
    explicit_options = _list_explicit_options(context)
    load_file_path = _find_load_file(look.looks, explicit_options)
    source = None
    if manifest and output:
        for flag in sorted(explicit_options & LINK_FLAGS):
            warnings.warn(f"{flag} is ignored with --manifest", LutloomWarning, stacklevel=1)
        result = write_load_file(
            look.load_chain(),
            output,
            manifest=manifest,
            max_error=max_error,
            max_delta_e=max_delta_e,
            display=display,
            video=video.to_video(),
            clip=read_clip_header(header, packing),
            overwrite=overwrite,
        )
        shape = str(parse_description(read_box_description(manifest)))
    elif load_file_path:
        # The file is verified before the port is opened.
        explicit_bound = max_error if "--max-error" in explicit_options else None
        max_error = _check_load_file(load_file_path, explicit_bound, max_delta_e)
        with Box(str(port), baud=baud, timeout_s=timeout) as box:
            result = box.load_file(load_file_path, force=force, preset=preset, name=name)
            shape, source = box.shape, box.source()
    else:
        chain, clip = look.load_chain(), read_clip_header(header, packing)
        with Box(str(port), baud=baud, timeout_s=timeout) as box:
            result = box.load(
                chain,
                max_error=max_error,
                max_delta_e=max_delta_e,
                display=display,
                video=video.to_video(),
                clip=clip,
                force=force,
                preset=preset,
                name=name,
            )
            shape, source = box.shape, box.source()
    record = serialise_load(result, shape, max_error, source)
    if preset:
        record["preset"] = preset
    if output:
        record |= {"file": str(output), "file_bytes": output.stat().st_size}
    if json:
        print(format_json(record), end="")
    else:
        _print_load(record, source, result)


def _check_load_file(path: Path, max_error: float | None, max_delta_e: float | None) -> float:
    """Raise `FitError` if the load file at `path` misses the given limits, and return its bound.

    Its error was accepted when it was written, so each limit defaults to the one that it meets.
    """
    check_delta_e_options(max_delta_e, None)
    figures = read_load_file(path)
    if max_delta_e and not figures.display:
        raise InputError(f"{path}: --max-delta-e needs a load file that was written with --display")
    if max_error is None:
        max_error = figures.bound or max(1.0, figures.max_error)
    # The stated Delta E says nothing of the pixels within the bound that the file was written for.
    is_known = max_error >= (figures.bound or math.inf)
    figures = replace(
        figures, max_delta_e=(max_delta_e or figures.max_delta_e) if is_known else None
    )
    if not is_within_bounds(figures, figures.max_error, max_error):
        error_text = format_count(figures.max_error, "codes", ".3g")
        visible_text = f"; {describe_delta_e(figures, figures.bound or 0)}" if is_known else ""
        raise FitError(
            f"{path}: its error is {error_text}, over the bound of {max_error:g}{visible_text}"
        )
    return max_error


def _list_explicit_options(context: typer.Context) -> set[str]:
    """Return the first flag of each option that the command line gives."""
    return {
        parameter.opts[0]
        for parameter in context.command.params
        if (origin := context.get_parameter_source(str(parameter.name)))
        and origin.name == "COMMANDLINE"
    }


def _find_load_file(looks: list[str], explicit_options: set[str]) -> Path | None:
    """Return the load file that `looks` names, or None if they are all looks.

    Raise `InputError` if it comes with another look, or with an option that only a fit can use.
    """

    def names_load_file(path: Path) -> bool:
        with suppress(OSError):  # The look's reader reports an unreadable file.
            return is_load_file(path) or (path.suffix.lower() == ".bin" and path.is_file())
        return False

    if not (path := next(filter(names_load_file, map(Path, looks)), None)):
        return None
    if conflicts := sorted(explicit_options & FIT_FLAGS) or ["another look"] * (len(looks) > 1):
        raise InputError(
            f"{path}: a load file is already fitted, so it cannot be used with {conflicts[0]}; "
            "write a new one from the looks"
        )
    return path


def _print_load(record: dict[str, Any], source: Source | None, figures: DeltaEFigures) -> None:
    """Print the result of `serialise_load`, and the status of any `source`, as text."""
    print(f"Box        {record['shape']}")
    if source:
        print(f"Input      {source}")
    if "file" in record:
        print(f"Wrote      {record['file']}, {record['file_bytes']:,} bytes")
    else:
        tables_text = format_count(record["tables_sent"], "tables")
        print(f"Sent       {tables_text}, {record['bytes_sent']:,} bytes")
    if "preset" in record:
        print(f"Preset     {record['preset']} is stored, active, and shown at power-up")
    basis_text = (
        "is the worst found (sampled)" if record["sampled"] else "at most (from ranges and slopes)"
    )
    if "typical_error" in record:
        basis_text += f", and {record['typical_error']:.2g} is typical"
    if "typical_delta_e_itp" in record:
        basis_text += f" ({record['typical_delta_e_itp']:.2g} Delta E ITP)"
    error_text = f"{format_count(record['max_error'], 'codes', '.3g')} {basis_text}"
    print(f"Error      {'; '.join([error_text, *record['notes']])}")
    show_delta_e(figures, record["max_error"], record["bound"])
    if "fixed_command" in record:
        print(f"Exact      {record['fixed_command']}")
