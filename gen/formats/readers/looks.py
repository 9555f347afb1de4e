"""Loads looks by the names that users give: `FILE`, `FILE#ID`, `builtin:NAME` or a config."""

import operator
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from pathlib import Path
from typing import get_args

import numpy as np

from ....base.errors import InputError
from ....base.inputs import track_input_files
from ....base.output import PathLike
from ....base.printable import sanitise_text
from ...ir.processlist import ProcessList
from ...ir.steps import Interpolation
from ..builtin import PREFIX, create_builtin_look
from .entries import ReaderOptions, check_any_readable, select_look
from .formats import read_entries
from .plausibility import check_table_scale
from .signatures import CONFIG_SCHEME, is_amf, is_config
from .source import SourceFile
from .table_size import check_entry_count, count_table_entries


def load(
    *looks: PathLike, cdl_clamp: bool = True, interpolation: Interpolation = "tetrahedral"
) -> ProcessList:
    """Read looks into one chain, applied in the order given.

    Parameters
    ----------
    *looks : str or path
        Each is a file, `FILE#ID` for one correction of several, or `builtin:NAME`. A file's format
        is recognised by its content. With an OpenColorIO config (an `.ocio` or `.ocioz` file or an
        `ocio://` name), it is `CONFIG#SOURCE -> TARGET` or `CONFIG#SOURCE -> DISPLAY -> VIEW`.
        `AMF#CONFIG` looks up the ids of an ACES metadata file in that config first.
    cdl_clamp : bool
        False leaves out the clamps of grades in CDL, EDL, ALE and FLEx files. It does not change a
        CLF, CTF or AMF file, or a config. A grade that lutloom exported unclamped never clamps.
    interpolation : {"tetrahedral", "trilinear"}
        For cubes whose format names none. It does not change a CLF or CTF file, or a config.

    Returns
    -------
    ProcessList
        The nodes of all the looks.

    Raises
    ------
    InputError
        If no look is named, an option is wrong, or a look cannot be found or read.

    Warns
    -----
    LutloomWarning
        If something in a file is ignored or assumed.
    """
    if not looks:
        raise InputError("name at least one look")
    if interpolation not in get_args(Interpolation):
        raise InputError(f"the interpolation must be tetrahedral or trilinear: {interpolation!r}")
    options = ReaderOptions(cdl_clamp, interpolation)
    load_shared = cache(partial(_load_tracked, options=options))
    parts, entry_count = [], 0
    for name in (os.fspath(look) for look in looks):
        parts.append(load_shared(name))
        entry_count += count_table_entries(parts[-1].nodes)
        with SourceFile(Path(), "", label=name).locate_errors(0):
            check_entry_count(entry_count)
    return reduce(operator.add, parts)


def _load_tracked(look: str, options: ReaderOptions) -> ProcessList:
    """Return the look with the files that were read for it as its `source_files`."""
    with track_input_files() as input_files:
        result = _load_look(look, options)
    return replace(result, source_files=tuple(input_files))


def list_corrections(file: PathLike) -> list[str]:
    """Return a line for each correction in `file`, with its names and its values or its error."""
    source = SourceFile.open(Path(file), binary=True)
    with np.errstate(all="ignore"):
        entries = read_entries(source, ReaderOptions())
        check_any_readable(source, entries)
        with source.disable_warnings():
            return [
                f"{entry.label}: {_describe_entry(entry.read)}" for entry in entries if entry.read
            ]


def _describe_entry(read: Callable[[], ProcessList]) -> str:
    """Return the nodes of the look that `read` gives as text, or the error that it raises."""
    try:
        return "; ".join(map(str, read().nodes))
    except InputError as error:
        return f"unusable: {sanitise_text(str(error))}"


def _load_look(look: str, options: ReaderOptions) -> ProcessList:
    """Load the built-in look, config conversion or file that the name `look` specifies."""
    if look.startswith(PREFIX):
        return replace(create_builtin_look(look.removeprefix(PREFIX)), origin=look)
    with np.errstate(all="ignore"):  # an overflow is rejected by the node that it reaches
        if CONFIG_SCHEME.match(look):
            from .ocio.config import OcioConfig  # It is slow to import.

            name, _, route = look.partition("#")
            return replace(OcioConfig.from_name(name).resolve_route(route), origin=look)
        path, selector = _split_selector(look)
        source = SourceFile.open(Path(path), binary=True)
        if is_config(source):
            from .ocio.config import OcioConfig

            result = OcioConfig.open(source).resolve_route(selector)
        else:
            if selector and is_amf(source) and selector not in ("1", "@1"):
                options, selector = replace(options, aces_config=selector), None
            result = select_look(source, read_entries(source, options), selector)
        check_table_scale(source, result)
        return replace(result, origin=look)


def _split_selector(look: str) -> tuple[str, str | None]:
    """Split `look` into a path and the selector after `#`, or None if there is no selector.

    Both file names and ids may contain `#`, so the longest prefix that is a file is the path.
    """
    split_indices = [index for index, character in enumerate(look + "#") if character == "#"]
    existing = (
        split_index
        for split_index in reversed(split_indices)
        if os.path.exists(look[:split_index]) and not os.path.isdir(look[:split_index])
    )
    split_index = next(existing, len(look))
    return look[:split_index], look[split_index + 1 :] or None
