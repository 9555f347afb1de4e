"""Writes a load file from a box's manifest, and checks that a load file suits a running box."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.output import OutputGuard, PathLike, write_files
from ..gen.box.contents import list_uploads
from ..gen.box.load_file import (
    LoadFile,
    compute_description_checksum,
    encode_load_file,
    extract_shape_fields,
)
from ..gen.box.shape import BoxShape
from ..gen.compiler.tolerance import serialise_delta_e
from ..gen.emit.files import MANIFEST_FORMAT
from ..gen.emit.provenance import MAX_READ_BYTES, is_load_file
from ..gen.ir.processlist import ProcessList, require_look
from ..gen.raw import RawHeader
from ..gen.video.adapter import Video
from .fitting import Loaded, fit_look, resolve_signals

# For each field of a description that `BoxShape` does not print, its name in a message.
_FIELD_LABELS = {
    "fixed": "fixed look",
    "max_width": "maximum line width",
    "packing": "ARRIRAW packing",
    "signals": "built-in signals",
    "single_bank": "number of banks",
    "slots": "slot widths",
}


def read_box_description(manifest: PathLike) -> dict[str, Any]:
    """Return the box's description from the file `manifest`, or raise `InputError`."""
    try:
        with Path(manifest).open("rb") as stream:
            fields = json.loads(stream.read(MAX_READ_BYTES))
    except OSError as error:
        raise InputError(f"{manifest}: cannot read it: {error.strerror or error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{manifest}: it is not a manifest in JSON: {error}") from None
    match fields:
        case {"format": int(number), "generator": str()} if number > MANIFEST_FORMAT:
            cause = f"it has format {number}, and this lutloom reads {MANIFEST_FORMAT}; upgrade it"
        case {"box": {"description": dict(description), **box_fields}}:
            checksum = compute_description_checksum(description)
            try:
                if box_fields.get("description_checksum") != checksum:
                    raise ValueError(
                        "box.description does not match its checksum, so it was edited; use the "
                        "manifest that `lutloom box` wrote"
                    )
                parse_description(description)
                return description
            except ValueError as error:
                cause = str(error)
        case {"box": dict()}:
            cause = (
                "this manifest is from an earlier lutloom, and has no description of its box; run "
                "`lutloom box` again with the same options, and use the new manifest.json"
            )
        case _:
            cause = "it is not the manifest of a box; use the one that `lutloom box` wrote"
    raise InputError(f"{manifest}: {cause}")


def parse_description(description: Mapping[str, Any]) -> BoxShape:
    """Return the shape of the box with `description`, or raise `ValueError`."""
    return BoxShape.from_description(json.dumps(description).encode())


def write_load_file(
    look: ProcessList,
    path: PathLike,
    *,
    manifest: PathLike,
    max_error: float = 1.0,
    max_delta_e: float | None = None,
    display: str | None = None,
    video: Video | None = None,
    clip: RawHeader | None = None,
    overwrite: bool = False,
) -> Loaded:
    """Fit `look` to the box that `manifest` describes, and write its tables as a load file.

    Parameters
    ----------
    look : ProcessList
        As for `Box.load`.
    path : path
        The file to write, for `Box.load_file` or the C driver.
    manifest : path
        The box's `manifest.json`. No box has to be connected.
    max_error, max_delta_e, display, video, clip : optional
        As for `Box.load`.
    overwrite : bool
        Whether to replace a file at `path` that is not a load file. An input is never replaced.

    Returns
    -------
    Loaded
        The fitted design, which models the box with this file loaded, and its error.

    Raises
    ------
    FitError
        If `Box.load` would raise it. Nothing is written.
    InputError
        If `manifest` does not describe a box, an argument does not suit that box, or the file
        cannot be written or replaced.
    """
    require_look(look)
    path, description = Path(path), read_box_description(manifest)
    input_files = [manifest, *look.source_files, *([clip.path] if clip and clip.path else [])]
    guard = OutputGuard(input_files, overwrite, is_load_file)
    guard.check_paths([path])
    video = resolve_signals(description, video, str(manifest))
    loaded, settings = fit_look(
        look,
        parse_description(description),
        max_error,
        video,
        clip,
        max_delta_e=max_delta_e,
        display=display,
    )
    load_file = LoadFile(
        description=description,
        uploads=tuple(list_uploads(loaded.design.plan, settings)),
        title=look.title,
        max_error=loaded.max_error,
        sampled=loaded.sampled,
        typical_error=loaded.typical_error,
        notes=tuple(loaded.design.notes),
        bound=max_error if loaded.display else None,
        **serialise_delta_e(loaded),
    )
    write_files(path.parent, {path.name: encode_load_file(load_file)}, guard)
    return loaded


def check_shape(load_file: LoadFile, description: Mapping[str, Any], path: PathLike) -> None:
    """Raise `InputError` unless `load_file`, from `path`, is for the box with `description`."""
    expected, actual = map(extract_shape_fields, (load_file.description, description))
    if expected == actual:
        return
    try:
        file_shape, box_shape = map(parse_description, (load_file.description, description))
    except ValueError as error:
        raise InputError(f"{path}: the load file is for another box: {error}") from None
    if str(file_shape) != str(box_shape):
        difference = f"the shape '{file_shape}', and this box is '{box_shape}'"
    else:
        labels = (
            label for key, label in _FIELD_LABELS.items() if expected.get(key) != actual.get(key)
        )
        difference = f"a box that differs from this one in its {' and '.join(labels)}"
    raise InputError(
        f"{path}: the load file is for {difference}; write it again from this box's manifest"
    )
