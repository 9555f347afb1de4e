"""Identifies the clips of an EDL or a similar list, and links grades to their clip records."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ...gen.formats.readers.entries import LookEntry, get_grade_key
from ...gen.ir.processlist import ProcessList
from .records import Clip, GradeLayer, clean_name
from .uploads import UploadContents

_SHOT_LIST_SUFFIXES = (".edl", ".ale", ".flex", ".flx")
_PLACEHOLDER_NAMES = ("", "AX")  # an EDL's reel for any source that has none


class ClipId(NamedTuple):
    """A clip's `key` in `State.clips`, and its `name` for display.

    A key depends on whether other events share the clip's name, which a revision can change.
    `aliases` are the keys that the clip would then have had.
    """

    key: str
    name: str
    aliases: tuple[str, ...] = ()


def is_shot_list(file: str) -> bool:
    """Return whether `file` is an EDL, an ALE or a FLEx file."""
    return Path(file).suffix in _SHOT_LIST_SUFFIXES


def is_clip_list(contents: UploadContents, file: str) -> bool:
    """Return whether the file is a list of clips, which a later upload can revise."""
    entries = contents.entries
    return len(entries) > 1 or any(entry.is_numbered for entry in entries) or is_shot_list(file)


def get_entry_key(file: str, entry: int) -> str:
    """Return the key of a clip that is identified by the digest of its file."""
    return f"{file}/{entry}"


def identify_clips(contents: UploadContents, file: str, file_name: str) -> dict[int, ClipId]:
    """Return the identity of each clip of the upload `file_name`, by entry.

    In a list, the key is the clip's name, or else its reel and source file. It never contains the
    event number, which changes between revisions. An AMF is identified by its file name. A single
    CDL is identified by its digest, because unrelated files often share an id.
    """
    if contents.parts:
        file_name = file_name.removesuffix(": grade")  # the name of an AMF's layer has this suffix
        return dict.fromkeys(contents.parts, ClipId(f"{file_name} | AMF", file_name))
    if not is_clip_list(contents, file):
        return {0: ClipId(get_entry_key(file, 0), file_name)}
    names = [_get_clip_name(entry) for entry in contents.entries]
    name_counts = Counter(names)
    occurrences: Counter[str] = Counter()
    first_digests: dict[str, str] = {}
    clip_ids = {}
    for index, (name, entry) in enumerate(zip(names, contents.entries, strict=True)):
        is_named = any(_get_own_names(entry))
        is_generic = name in _PLACEHOLDER_NAMES or name.isdecimal()
        name_key = f"{file_name} | {name}" if is_generic else name
        digest = _hash_grade(contents.looks[index])
        grade_key = f"{name_key} | {digest}"  # for the same clip with another source grade
        is_repeat = False
        if not is_named:  # events on one reel are different clips
            occurrences[grade_key] += 1
            is_repeat = occurrences[grade_key] > 1
            grade_key = f"{grade_key} | {occurrences[grade_key]}"
        is_first_grade = first_digests.setdefault(name, digest) == digest
        key = name_key if (is_first_grade if is_named else name_counts[name] == 1) else grade_key
        aliases = () if is_repeat else (grade_key, name_key)
        clip_ids[index] = ClipId(key, name if is_named else entry.label, aliases)
    return clip_ids


def _get_own_names(entry: LookEntry) -> list[str]:
    """Return the names of `entry` without its event number, such as `012` or `012.2`."""
    if not entry.is_numbered:
        return list(entry.names)
    event, *names = entry.names
    return [name for name in names if name not in (f"{event}.1", f"{event}.2")]


def _get_clip_name(entry: LookEntry) -> str:
    names = list(filter(None, _get_own_names(entry))) or filter(None, entry.aliases)
    return clean_name(", ".join(dict.fromkeys(names)))


def _hash_grade(look: ProcessList | str) -> str:
    values = None if isinstance(look, str) else get_grade_key(look)
    return hashlib.sha256(repr(values).encode()).hexdigest()[:8]


def link_clip(
    source: GradeLayer, clip_id: ClipId, clips: Mapping[str, Clip]
) -> tuple[GradeLayer, dict[str, Clip]]:
    """Return the grade `source`, as read from its file, with its clip's trim, and the updated
    `clips`.
    """
    entry_key = get_entry_key(source.file or "", source.entry)  # see `migration.py`
    values = source.get_values()
    aliases = (key for key in clip_id.aliases if key in clips and clips[key].source == values)
    key = entry_key if entry_key in clips else next(aliases, clip_id.key)
    trim = clips[key].trim if key in clips else {}
    clip = Clip(name=clip_id.name, source=values, trim=trim)
    return source.replace_values(trim).replace(clip=key), {**clips, key: clip}
