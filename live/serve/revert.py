"""Returns to the active look from a rejected one, and retains the grading done in between."""

from .colorbox.formats import STAGE_TAGS
from .operations import SetGrade
from .records import MAX_LAYERS, ColorBoxSettings, GradeLayer, GradeValues, Look, ServerState


def _get_structure(look: Look) -> object:
    """Return everything about `look` except its name and its grades."""
    layers = [layer for layer in look.layers if not isinstance(layer, GradeLayer)]
    return layers, look.max_error, look.any_grade


def _apply_grade_changes(look: Look, old: Look, new: Look) -> Look:
    """Return `look` with the changes to grades that lead from `old` to `new`."""
    removed = {layer.id for layer in old.layers} - {layer.id for layer in new.layers}
    look = look.replace(layers=tuple(layer for layer in look.layers if layer.id not in removed))
    for index, grade in enumerate(new.layers):
        previous, current = old.find_layer(grade.id), look.find_layer(grade.id)
        if not isinstance(grade, GradeLayer) or grade == previous:
            continue
        if previous is None and current is None and len(look.layers) < MAX_LAYERS:
            look = look.replace(layers=(*look.layers[:index], grade, *look.layers[index:]))
        elif isinstance(previous, GradeLayer) and isinstance(current, GradeLayer):
            if previous.clip == grade.clip == current.clip:
                old_values = previous.get_values()
                values = grade.get_values().items()
                changes: GradeValues = {
                    key: value for key, value in values if value != old_values[key]
                }
                clamp = current.clamp if grade.clamp == previous.clamp else grade.clamp
                grade = current.replace_values(changes).replace(enabled=grade.enabled, clamp=clamp)
            look = look.replace_layer(grade)
    return look


class RevertPoint:
    """Follows the edits made to the chain since `active` became the box's look."""

    def __init__(self, active: Look, chain: Look) -> None:
        self._active = self._graded_look = active
        self._first_edit: Look | None = None
        self.record(active, chain)

    def record(self, old: Look, new: Look) -> None:
        """Note that the chain has changed from `old` to `new`."""
        if old.layers != new.layers and _get_structure(old) == _get_structure(new):
            self._graded_look = _apply_grade_changes(self._graded_look, old, new)
            self._first_edit = self._first_edit or self._graded_look

    def revert_state(self, state: ServerState) -> ServerState:
        """Return `state` with the active look requested again, plus any later grade edits.

        If only grades have changed, the first of those edits is the rejected one, and is reverted.
        A change of source never alters the chain.
        """
        if (stages := state.accepted_stages) is not None:
            colorbox = _restore_stages(state.colorbox, stages, state.accepted.get_files())
            return state.replace(source="colorbox", colorbox=colorbox)
        if state.source == "colorbox":
            return state.replace(source="chain")
        chain = self._graded_look
        if self._first_edit and _get_structure(chain) == _get_structure(state.chain):
            chain = _apply_grade_changes(chain, self._first_edit, self._active)
            self._graded_look, self._first_edit = chain, None
        if (chain.get_effective_layers(), chain.max_error) == (
            state.chain.get_effective_layers(),
            state.chain.max_error,
        ):
            chain = self._graded_look = self._active
        return _revert_trims(state, chain).replace(chain=chain)


def _revert_trims(state: ServerState, chain: Look) -> ServerState:
    """Revert each trimmed field that the chain shows now, and that `chain` sets differently."""
    for grade in chain.layers:
        current = state.chain.find_layer(grade.id)
        if not (isinstance(grade, GradeLayer) and isinstance(current, GradeLayer)):
            continue
        if grade.clip == current.clip and (clip := state.clips.get(grade.clip or "")):
            chain_values, clip_values = current.get_values(), clip.get_values()
            values: GradeValues = {
                field: value
                for field, value in grade.get_values().items()
                if value != chain_values[field] == clip_values[field]
            }
            state = SetGrade(layer=grade.id, clip=grade.clip, values=values).apply(state)
    return state


def _restore_stages(
    current: ColorBoxSettings, active: ColorBoxSettings, files: set[str]
) -> ColorBoxSettings:
    """Return `current` with the stages of `active`, and with those of its tables in `files`."""
    library = {key: upload for key, upload in active.library.items() if upload.file in files}
    dynamic = dict(current.dynamic)
    for name in STAGE_TAGS:
        if (stage := getattr(active.pipeline, name)).enabled and stage.dynamic:
            dynamic.pop(name, None)
    dynamic |= {name: file for name, file in active.dynamic.items() if file in files}
    return current.replace(
        pipeline=active.pipeline,
        library=current.library | library,
        dynamic=dynamic,
        max_error=active.max_error,
    )
