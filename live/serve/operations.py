"""The edits that a client can request. Each changes only the fields that it names."""

from typing import Annotated, Literal

from pydantic import Field

from ...base.errors import InputError, LutloomError
from .aces import is_camera, is_view
from .clips import identify_clips, link_clip
from .layers import create_layer, prefix_errors
from .records import (
    MAX_LAYERS,
    Bound,
    BuiltinLayer,
    FileId,
    FileLayer,
    GradeLayer,
    GradeValues,
    Layer,
    LayerId,
    Record,
    ServerState,
    json_key,
)
from .uploads import UploadContents


class ConflictError(LutloomError):
    """An edit no longer applies, because another client has changed what it refers to."""


def get_layer(state: ServerState, layer_id: str) -> Layer:
    """Return the chain's layer `layer_id`. Raise ConflictError if it has been removed."""
    if (layer := state.chain.find_layer(layer_id)) is None:
        raise ConflictError("The edit was not applied, because another client removed its layer.")
    return layer


def _insert_layer(state: ServerState, new: Layer, before: str | None) -> ServerState:
    """Put `new` before the layer with the id `before`, or last if there is no such layer."""
    layers = [layer for layer in state.chain.layers if layer.id != new.id or not new.id]
    index = next(
        (position for position, layer in enumerate(layers) if layer.id == before), len(layers)
    )
    layers.insert(index, new)
    if len(layers) > MAX_LAYERS:
        raise InputError(f"the chain is at its limit of {MAX_LAYERS} layers; remove one")
    return state.replace(chain=state.chain.replace(layers=tuple(layers)).assign_layer_ids())


class SetGrade(Record):
    """Set `values` in the grade `layer`, and in the trim of `clip`.

    `clip` is the one that the client saw. If another has been selected since, only its trim is set.
    """

    op: Annotated[Literal["set_grade"], json_key("op")] = "set_grade"
    layer: Annotated[LayerId, json_key("layer")]
    clip: Annotated[str | None, json_key("clip")] = None
    values: Annotated[GradeValues, json_key("values")]

    def apply(self, state: ServerState) -> ServerState:
        grade, clip = state.chain.find_layer(self.layer), state.clips.get(self.clip or "")
        if isinstance(grade, GradeLayer) and grade.clip == self.clip:
            state = state.replace(
                chain=state.chain.replace_layer(grade.replace_values(self.values))
            )
        elif not clip:
            raise ConflictError(
                "The edit was not applied, because another client replaced its grade."
            )
        if clip:
            state = state.replace(clips=state.clips | {self.clip: clip.add_trim(self.values)})
        return state


class DropTrim(Record):
    """Return `clip` to its source grade."""

    op: Annotated[Literal["drop_trim"], json_key("op")] = "drop_trim"
    layer: Annotated[LayerId, json_key("layer")]
    clip: Annotated[str, json_key("clip")]

    def apply(self, state: ServerState) -> ServerState:
        if not (clip := state.clips.get(self.clip)):
            raise InputError("clip: the store has no such clip")
        return SetGrade(layer=self.layer, clip=self.clip, values=clip.source).apply(state)


class SetLayer(Record):
    """Set the switch `field` of `layer`."""

    op: Annotated[Literal["set_layer"], json_key("op")] = "set_layer"
    layer: Annotated[LayerId, json_key("layer")]
    field: Annotated[Literal["on", "clamp"], json_key("field")]
    value: Annotated[bool, json_key("value")]

    def apply(self, state: ServerState) -> ServerState:
        layer = get_layer(state, self.layer)
        if self.field == "clamp" and not isinstance(layer, GradeLayer):
            raise InputError("field: only a grade has a clamp")
        layer = (
            layer.replace(clamp=self.value)
            if self.field == "clamp"
            else layer.replace(enabled=self.value)
        )
        return state.replace(chain=state.chain.replace_layer(layer))


class AddLayer(Record):
    """Insert `layer` before the layer `before`. An ACES camera or view replaces any other."""

    op: Annotated[Literal["add_layer"], json_key("op")] = "add_layer"
    layer: Annotated[Layer, json_key("layer")]
    before: Annotated[LayerId | None, json_key("before")] = None

    def apply(self, state: ServerState) -> ServerState:
        for has_role in is_camera, is_view:
            if isinstance(self.layer, BuiltinLayer) and has_role(self.layer):
                layers = tuple(layer for layer in state.chain.layers if not has_role(layer))
                state = state.replace(chain=state.chain.replace(layers=layers))
        return _insert_layer(state, self.layer, self.before)


class MoveLayer(Record):
    """Move `layer` before the layer `before`, or to the end."""

    op: Annotated[Literal["move_layer"], json_key("op")] = "move_layer"
    layer: Annotated[LayerId, json_key("layer")]
    before: Annotated[LayerId | None, json_key("before")] = None

    def apply(self, state: ServerState) -> ServerState:
        return _insert_layer(state, get_layer(state, self.layer), self.before)


class RemoveLayer(Record):
    """Remove `layer`, if it is still in the chain. Its clips keep their trims."""

    op: Annotated[Literal["remove_layer"], json_key("op")] = "remove_layer"
    layer: Annotated[LayerId, json_key("layer")]

    def apply(self, state: ServerState) -> ServerState:
        layers = tuple(layer for layer in state.chain.layers if layer.id != self.layer)
        return state.replace(chain=state.chain.replace(layers=layers))


class SelectClip(Record):
    """Make `layer` apply look number `entry` of its `file`, with that clip's trim."""

    op: Annotated[Literal["select_clip"], json_key("op")] = "select_clip"
    layer: Annotated[LayerId, json_key("layer")]
    file: Annotated[FileId, json_key("file")]
    entry: Annotated[int, json_key("entry", ge=0)]

    def apply(self, state: ServerState, contents: UploadContents | None) -> ServerState:
        """Return the new state. `contents` are those of `file`, or None if the chain no longer has
        it.
        """
        old = get_layer(state, self.layer)
        if not (contents and isinstance(old, FileLayer | GradeLayer) and old.file == self.file):
            raise ConflictError("The clip was not selected, because its file has been replaced.")
        with prefix_errors(old.name):
            new = create_layer(contents, self.file, self.entry, old.name)
        return link_layer(replace_source(state, old, new), old.id, contents, old.name)


class SetBound(Record):
    """Set the error bound of the chain or of the ColorBox stages. None restores the server's."""

    op: Annotated[Literal["set_bound"], json_key("op")] = "set_bound"
    source: Annotated[Literal["chain", "colorbox"], json_key("source")] = "chain"
    max_error: Annotated[Bound | None, json_key("max_error")]
    any_grade: Annotated[bool, json_key("any_grade")] = False

    def apply(self, state: ServerState) -> ServerState:
        if self.source == "colorbox":
            return state.replace(colorbox=state.colorbox.replace(max_error=self.max_error))
        any_grade = self.any_grade and self.max_error is not None
        return state.replace(
            chain=state.chain.replace(max_error=self.max_error, any_grade=any_grade)
        )


class Revert(Record):
    """Return to the active look from one that is rejected or still being fitted."""

    op: Annotated[Literal["revert"], json_key("op")] = "revert"


Operation = Annotated[
    SetGrade
    | DropTrim
    | SetLayer
    | AddLayer
    | MoveLayer
    | RemoveLayer
    | SelectClip
    | SetBound
    | Revert,
    Field(discriminator="op"),
]


def replace_source(state: ServerState, old: Layer, new: Layer) -> ServerState:
    """Replace `old` with `new`, which takes over its id and its switches."""
    new = new.replace(id=old.id, enabled=old.enabled)
    if isinstance(old, GradeLayer) and isinstance(new, GradeLayer):
        new = new.replace(clamp=old.clamp)
    return state.replace(chain=state.chain.replace_layer(new))


def link_layer(
    state: ServerState, layer_id: str, contents: UploadContents, file_name: str
) -> ServerState:
    """Apply its clip's trim to the layer `layer_id`, if it is a grade just read from `contents`."""
    grade = get_layer(state, layer_id)
    if not (isinstance(grade, GradeLayer) and grade.file and not grade.clip):
        return state
    clip_id = identify_clips(contents, grade.file, file_name)[grade.entry]
    grade, clips = link_clip(grade, clip_id, state.clips)
    return state.replace(chain=state.chain.replace_layer(grade), clips=clips)
