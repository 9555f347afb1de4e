"""One client's undo history. A step records only the fields that it changed."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .operations import ConflictError
from .records import GradeLayer, ServerState

MAX_STEPS = 100
GESTURE_TIMEOUT_S = 0.8  # edits of one control that are closer than this are undone together
Fields = dict[tuple[Any, ...], Any]  # values by path; an absent field is None
_NAME = ("name",)


def _flatten_state(state: ServerState, clip_keys: Iterable[str]) -> Fields:
    """Return the fields of the chain, and of the trims of `clip_keys`."""
    chain = state.chain
    fields: Fields = {
        _NAME: chain.name,
        ("bound",): (chain.max_error, chain.any_grade),
        ("order",): tuple(layer.id for layer in chain.layers),
    }
    for layer in chain.layers:
        if isinstance(layer, GradeLayer):
            for field, value in layer.get_values().items():
                fields["value", layer.id, layer.clip, field] = value
            layer = layer.replace(slope=(1, 1, 1), offset=(0, 0, 0), power=(1, 1, 1), saturation=1)
        fields["layer", layer.id] = layer
    for key in clip_keys:
        if clip := state.clips.get(key):
            fields |= {("trim", key, field): value for field, value in clip.trim.items()}
    return fields


def _rebuild_state(state: ServerState, fields: Fields, clip_keys: Iterable[str]) -> ServerState:
    """Return `state` with `fields` written back. This is the inverse of `_flatten_state`."""

    def select_values(*prefix: object) -> dict[Any, float]:
        items = ((path, value) for path, value in fields.items() if value is not None)
        return {path[-1]: value for path, value in items if path[:-1] == prefix}

    layers = []
    for layer_id in fields["order",]:
        if isinstance(layer := fields["layer", layer_id], GradeLayer):
            layer = layer.replace_values(select_values("value", layer_id, layer.clip))
        layers.append(layer)
    max_error, any_grade = fields["bound",]
    chain = state.chain.replace(
        name=fields[_NAME], layers=tuple(layers), max_error=max_error, any_grade=any_grade
    )
    clips = {key: state.clips[key].replace(trim=select_values("trim", key)) for key in clip_keys}
    return state.replace(chain=chain, clips=state.clips | clips)


@dataclass
class _UndoStep:
    """The values `before` and `after` one undoable change, for the fields that it changed."""

    before: Fields
    after: Fields
    gesture: str | None
    time_s: float


class UndoHistory:
    """The steps that a client can undo, and the `sequence` number of its last applied edit."""

    def __init__(self) -> None:
        self.sequence = 0
        self._steps: deque[_UndoStep] = deque(maxlen=MAX_STEPS)

    def __len__(self) -> int:
        return len(self._steps)

    def record(self, before: ServerState, after: ServerState, gesture: str | None = None) -> None:
        """Add the change from `before` to `after`, or merge it into the last step of `gesture`."""
        keys = [key for key, clip in after.clips.items() if clip is not before.clips.get(key)]
        old, new = _flatten_state(before, keys), _flatten_state(after, keys)
        paths = [path for path in old | new if old.get(path) != new.get(path)]
        if not paths:
            return
        old, new = ({path: fields.get(path) for path in paths} for fields in (old, new))
        now, last = time.monotonic(), self._steps[-1] if self._steps else None
        if (
            last
            and gesture
            and gesture == last.gesture
            and now - last.time_s < GESTURE_TIMEOUT_S
            and any(path in last.after for path in paths)
            and all(last.after.get(path, old[path]) == old[path] for path in paths)
        ):
            old, new = old | last.before, last.after | new
            self._steps.pop()
        self._steps.append(_UndoStep(old, new, gesture, now))

    def undo(self, state: ServerState) -> ServerState:
        """Remove the last step, and return `state` without it.

        Raise ConflictError if another client has since changed one of the step's fields.
        """
        if not self._steps:
            return state
        step = self._steps.pop()
        keys = {path[1] for path in step.after if path[0] == "trim"}
        fields = _flatten_state(state, keys)
        conflicts = {path for path, value in step.after.items() if fields.get(path) != value}
        if conflicts - {_NAME}:  # keeping a look renames the chain, which is no conflict
            raise ConflictError(
                "That cannot be undone, since another tab or program has changed it again."
            )
        fields |= {path: value for path, value in step.before.items() if path not in conflicts}
        return _rebuild_state(state, fields, keys)
