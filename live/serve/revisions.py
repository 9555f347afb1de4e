"""Adds an upload to the chain, where it replaces any layer whose file it repeats or revises."""

from collections.abc import Sequence
from contextlib import suppress

from ...base.errors import InputError
from .amf import get_amf_part
from .bundles import normalize_file_name
from .clips import get_entry_key, identify_clips, is_clip_list, is_shot_list
from .layers import LayerLoader, create_layer, insert_amf, insert_layer
from .operations import SetGrade, get_layer, link_layer, replace_source
from .records import FileLayer, GradeLayer, Layer, ServerState
from .uploads import UploadContents


def read_chain_files(layers: LayerLoader, chain: Sequence[Layer]) -> dict[str, UploadContents]:
    """Return the contents of the readable files from which the layers of `chain` came."""
    contents = {}
    for layer in chain:
        if isinstance(layer, FileLayer | GradeLayer) and layer.file:
            with suppress(InputError):
                contents[layer.file] = layers.load_file(layer.file)
    return contents


def _find_revised_layer(
    state: ServerState, file: str, name: str, contents: dict[str, UploadContents]
) -> tuple[Layer, int] | None:
    """Return the layer whose file the upload repeats or revises, and the entry to select.

    A file revises one of the same name. A list also revises one with which it shares a clip. A shot
    list replaces any other, because the grades of two shots never apply together.
    """
    upload = contents[file]
    entries: dict[str, int] = {}
    for entry, clip_id in identify_clips(upload, file, name).items():
        if not isinstance(upload.looks[entry], str):
            entries.setdefault(clip_id.key, entry)
    matches: list[tuple[int, Layer, int]] = []  # each with its rank, of which 0 is the best
    for layer in state.chain.layers:
        if not (isinstance(layer, FileLayer | GradeLayer) and layer.file) or get_amf_part(layer):
            continue
        old = contents.get(layer.file)
        old_ids = identify_clips(old, layer.file, layer.name) if old else {}
        old_key = old_ids[layer.entry].key if layer.entry in old_ids else getattr(layer, "clip", "")
        shares_clip = old_key in entries or any(
            other_id.key in entries for other_id in old_ids.values()
        )
        criteria = [
            layer.file == file,
            normalize_file_name(layer.name) == normalize_file_name(name) != "untitled",
            is_clip_list(upload, file) and shares_clip,
            is_shot_list(file) and is_shot_list(layer.file),
        ]
        if any(criteria):
            entry = (
                layer.entry
                if criteria[0]
                else entries.get(old_key or "", upload.first_usable_entry)
            )
            matches.append((criteria.index(True), layer, entry))
    return min(matches, key=lambda match: match[0])[1:] if matches else None


def _revise_source(
    state: ServerState, old: Layer, new: Layer, contents: UploadContents, file_name: str
) -> ServerState:
    """Replace `old` with its revision `new`, read from `contents`, and retain its trim."""
    state = link_layer(replace_source(state, old, new), old.id, contents, file_name)
    grade = get_layer(state, old.id)
    if not (isinstance(old, GradeLayer) and isinstance(grade, GradeLayer) and grade.file):
        return state
    old_clip, clip = state.clips.get(old.clip or ""), state.clips[grade.clip or ""]
    is_keyed_by_digest = old.clip == get_entry_key(old.file or "", old.entry)
    if is_keyed_by_digest and old_clip and not (clip.trim or is_clip_list(contents, grade.file)):
        return SetGrade(layer=old.id, clip=grade.clip, values=old_clip.trim).apply(state)
    return state


def _revise_attachment(
    state: ServerState, old_file: str, file: str, upload: UploadContents, name: str
) -> ServerState:
    """Return `state` with the AMF `old_file` replaced by `file`, whose attachment is revised.

    The chain keeps its order, its switches and any camera or view that was chosen since.
    """
    for old in state.chain.layers:
        if not (isinstance(old, FileLayer | GradeLayer) and old.file == old_file):
            continue
        new = create_layer(upload, file, old.entry, old.name)
        clip = state.clips.get(old.clip or "") if isinstance(old, GradeLayer) else None
        if clip and isinstance(new, GradeLayer) and new.get_values() == clip.source:
            state = state.replace(chain=state.chain.replace_layer(old.replace(file=file)))
        else:
            state = _revise_source(state, old, new, upload, name)
    return state


def add_upload(
    state: ServerState,
    file: str,
    name: str,
    contents: dict[str, UploadContents],
    old_amf: str | None,
) -> tuple[ServerState, int]:
    """Return `state` with the upload `file` in the chain, and the index of its layer.

    `contents` has the upload and the result of `read_chain_files`. `old_amf` is the file of the
    AMF whose attachment the upload revises, if it does.
    """
    upload = contents[file]
    indexes = [
        position
        for position, other in enumerate(state.chain.layers)
        if old_amf and getattr(other, "file", None) == old_amf
    ]
    if indexes and old_amf in contents and contents[old_amf].parts.keys() == upload.parts.keys():
        return _revise_attachment(state, old_amf, file, upload, name), indexes[0]
    if upload.parts:
        chain, index = insert_amf(state.chain, upload, file, name)
    elif revised := _find_revised_layer(state, file, name, contents):
        old, entry = revised
        new = create_layer(upload, file, entry, name)
        return _revise_source(state, old, new, upload, name), state.chain.layers.index(old)
    else:
        chain, index = insert_layer(
            state.chain, create_layer(upload, file, upload.first_usable_entry, name)
        )
    state = state.replace(chain=chain.assign_layer_ids())
    layer = state.chain.layers[index]
    if isinstance(layer, GradeLayer) and layer.file == file:
        state = link_layer(state, layer.id, upload, name)
    return state, index
