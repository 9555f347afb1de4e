"""Migrates a store from format 1, which had no layer ids and no clip records.

Format 1 held the active clip's trim in the chain. The trims of other clips were in a second file,
keyed by file digest and entry; its earliest stores lack that file.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ...base.errors import InputError
from ...gen.ir.nodes import CDL
from ...gen.ir.steps import broadcast_to_rgb
from .clips import ClipId, get_entry_key, identify_clips
from .colorbox.pipeline import LOOK_NAME
from .records import (
    GRADE_FIELDS,
    JOINERS,
    MAX_NAME_LENGTH,
    Clip,
    GradeLayer,
    Look,
    Record,
    ServerState,
    clean_name,
    json_key,
)
from .uploads import UploadContents, read_upload

TRIMS_FILE = "store.trims.json"


class _TrimsFile(Record):
    clips: Annotated[dict[str, GradeLayer], json_key("clips")] = Field(default_factory=dict)


class _ClipBuilder:
    """Creates the clip records for format 1 grades, from the files that they came from."""

    def __init__(self, read_file: Callable[[str], bytes], directory: Path) -> None:
        self.clips: dict[str, Clip] = {}
        self._read_file, self._directory = read_file, directory
        self._contents: dict[str, UploadContents] = {}
        self._clip_ids: dict[str, dict[int, ClipId]] = {}
        self._keys: dict[str, str] = {}  # by entry key

    def _read_clip(self, file: str, grade: GradeLayer) -> tuple[str, Clip]:
        """Return the key and untrimmed record. If `file` is unreadable, the source is empty."""
        with suppress(InputError):
            if file not in self._contents:
                data = self._read_file(file)
                self._contents[file] = read_upload(data, Path(file).suffix, self._directory)
                self._clip_ids[file] = identify_clips(self._contents[file], file, grade.name)
            clip_id = self._clip_ids[file].get(grade.entry)
            match self._contents[file].get_look(grade.entry).nodes:
                case [CDL() as cdl] if clip_id:
                    triples = (
                        broadcast_to_rgb(values) for values in (cdl.slope, cdl.offset, cdl.power)
                    )
                    numbers = [*(x for values in triples for x in values), cdl.saturation]
                    source = dict(zip(GRADE_FIELDS, map(float, numbers), strict=True))
                    return clip_id.key, Clip(name=clip_id.name, source=source)
        return get_entry_key(file, grade.entry), Clip(name=grade.name, source={})

    def add_grade(self, grade: GradeLayer, *, is_trim: bool) -> str | None:
        """Return the key of the grade's clip. With `is_trim`, its values become the clip's trim.

        The first trim of a file's entry wins. If another file has a different trim for the same
        clip, both are retained: the second under its entry key, which `link_clip` prefers.
        """
        if not grade.file:
            return None
        entry_key = get_entry_key(grade.file, grade.entry)
        if entry_key not in self._keys:
            key, clip = self._read_clip(grade.file, grade)
            clip = clip.add_trim(grade.get_values()) if is_trim else clip
            if clip.trim and key in self.clips and self.clips[key].trim not in ({}, clip.trim):
                key = entry_key
            if clip.trim or key not in self.clips:
                self.clips[key] = clip
            self._keys[entry_key] = key
        return self._keys[entry_key]


def _restore_joiners(name: str) -> str:
    """Undo format 1's escaping of zero-width joiners."""
    for joiner in JOINERS:
        name = name.replace(joiner.encode("unicode_escape").decode(), joiner)
    return clean_name(name)


def replace_file_ids(document: dict[str, Any], new_ids: Mapping[str, str]) -> dict[str, Any]:
    """Return a copy of the JSON `document` with each file id in `new_ids` replaced by its value."""
    text = json.dumps(document)
    for old_id, new_id in new_ids.items():
        text = text.replace(old_id, new_id)
    return json.loads(text)


def migrate_format_1(
    state: ServerState, trims: dict[str, Any], read_file: Callable[[str], bytes], directory: Path
) -> ServerState:
    """Return `state`, decoded from format 1, as format 2. `trims` is the parsed `TRIMS_FILE`."""
    builder = _ClipBuilder(read_file, directory)
    stored_trims = _TrimsFile.from_json(json.dumps(trims)).clips.values()
    for layer in *state.chain.layers, *reversed(stored_trims):  # from the newest
        if isinstance(layer, GradeLayer):
            builder.add_grade(layer, is_trim=True)

    def migrate_look(look: Look) -> Look:
        layers = []
        for index, layer in enumerate(look.layers):
            if isinstance(layer, GradeLayer):
                layer = layer.replace(clip=builder.add_grade(layer, is_trim=False))
            layers.append(
                layer.replace(id=f"{layer.kind}{index}", name=_restore_joiners(layer.name))
            )
        # In format 1, accepting an approximation accepted it at every grade.
        any_grade = look.max_error is not None
        return look.replace(
            name=_restore_joiners(look.name), layers=tuple(layers), any_grade=any_grade
        )

    looks: dict[str, Look] = {}
    for look in map(migrate_look, state.looks):
        name, numbers = look.name, count(2)
        while name in looks:  # two names can be equal after Unicode normalisation
            name = f"{look.name[: MAX_NAME_LENGTH - 8]} ({next(numbers)})"
        looks[name] = look.replace(name=name)
    chain, accepted = migrate_look(state.chain), migrate_look(state.accepted)
    from_stages = state.source == "colorbox" and accepted.name == LOOK_NAME
    return state.replace(
        chain=chain,
        accepted=accepted,
        accepted_stages=state.colorbox if from_stages else None,
        looks=tuple(looks.values()),
        clips=builder.clips,
    )
