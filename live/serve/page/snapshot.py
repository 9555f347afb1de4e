"""Encodes the server's state as the JSON object that the page receives."""

import secrets
from typing import Any

from ....gen.compiler.tolerance import is_within_bounds, serialise_delta_e
from ....gen.formats.builtin import BUILTIN_LOOKS
from ...grab import Frame
from ..colorbox.pipeline import build_colorbox_look
from ..fit_request import Rejection
from ..reconciler import Reconciler
from ..records import Clip, GradeLayer, Look, ServerState
from ..scheduler import BoxTarget
from ..viewer import Viewer
from .presets import encode_presets

Json = dict[str, Any]


def _encode_rejection(rejection: Rejection | None) -> Json | None:
    if not rejection:
        return None
    figures = rejection.figures
    return {
        "cause": rejection.message,
        "accepts": rejection.acceptable_bound,
        "accepts_any_grade": rejection.any_grade_bound,
        "fixed_command": rejection.fixed_command,
        "figures": figures
        and {
            "max_error": figures.max_error,
            "typical_error": figures.typical_error,
            "bound": figures.bound,
            "sampled": figures.sampled,
            "reason": figures.reason,
            "display": figures.display,
            "max_delta_e": figures.max_delta_e,
            "max_delta_e_itp": figures.max_delta_e_itp,
        },
    }


def _get_clips(look: Look, state: ServerState) -> dict[str, Clip]:
    """Return the clips of the grades in `look`, by key."""
    keys = (layer.clip for layer in look.layers if isinstance(layer, GradeLayer))
    return {key: state.clips[key] for key in keys if key and key in state.clips}


def _describe_target(target: BoxTarget, state: ServerState) -> Json:
    look = target.look
    enabled = look.replace(layers=tuple(layer for layer in look.layers if layer.enabled))
    return {
        "mode": target.mode,
        "name": look.name,
        "edited": any(
            stored_look.name == look.name
            and stored_look.get_effective_layers() != look.get_effective_layers()
            for stored_look in state.looks
        ),
        "layers": [layer.name for layer in enabled.layers],
        "clips": [clip.name for clip in _get_clips(enabled, state).values()],
    }


class SnapshotEncoder:
    """Encodes the state. The key `instance` changes when the server restarts and its revision count
    is reset.
    """

    def __init__(self, reconciler: Reconciler, viewer: Viewer) -> None:
        self._reconciler, self._viewer = reconciler, viewer
        self._instance = secrets.token_hex(8)
        self._frame_number = 0
        self._frame_inputs: tuple[object, object] = None, None

    def _update_frame_number(self) -> int:
        """Return a number that changes whenever the preview does."""
        active, viewer = self._reconciler.active, self._viewer
        loaded, others = active and active.loaded, (viewer.input_image, viewer.pending_target)
        if self._frame_inputs[0] is not loaded or self._frame_inputs[1] != others:
            self._frame_inputs = loaded, others
            self._frame_number += 1
        return self._frame_number

    def _encode_active_look(self) -> Json | None:
        """Describe the active look or, as `pending`, the stored one that is still being fitted."""
        state, active = self._reconciler.state, self._reconciler.active
        if not active:
            target = self._viewer.pending_target
            return target and _describe_target(target, state) | {"pending": True}
        loaded = active.loaded
        return _describe_target(active.target, state) | {
            "pending": False,
            "error": loaded.max_error,
            "over_bound": not is_within_bounds(loaded, loaded.max_error, active.target.max_error),
            **serialise_delta_e(loaded),
            "typical_error": loaded.typical_error,
            "typical_delta_e_itp": loaded.typical_delta_e_itp,
            "fixed_command": active.fixed_command,
            "sampled": loaded.sampled,
            "notes": loaded.design.notes,
        }

    def encode(self) -> Json:
        """Return the current state. A client that asks for it keeps the camera's feed running."""
        reconciler, camera = self._reconciler, self._reconciler.camera
        camera.record_demand()
        state, box, change = reconciler.state, reconciler.box, reconciler.rejected_change
        source, fixed = box.source, box.shape.fixed
        image = state.image and state.image.model_dump()
        return {
            "instance": self._instance,
            "revision": reconciler.revision,
            "frame": self._update_frame_number(),
            "box": {"port": box.port, "shape": str(box.shape), "fixed": fixed and fixed.name},
            "input": source and {"text": str(source), "shown": not source.problem},
            "max_error": reconciler.max_error,
            "source": state.source,
            "bypass": state.bypass,
            "pattern": reconciler.is_pattern_enabled,
            "camera": {
                "selected": camera.is_selected,
                "shown": isinstance(self._viewer.input_image, Frame),
                "problem": camera.problem,
            },
            "picture": None if state.show_chart else image,
            "stored_picture": image,
            "chain": state.chain.model_dump(),
            "clips": {
                key: clip.model_dump() for key, clip in _get_clips(state.chain, state).items()
            },
            "colorbox": build_colorbox_look(state.colorbox).model_dump(),
            "accepted": state.accepted.model_dump(),
            "looks": [
                {"name": look.name, "layers": len(look.layers), "current": look == state.chain}
                for look in state.looks
            ],
            "presets": encode_presets(reconciler.presets),
            "builtins": list(BUILTIN_LOOKS),
            "busy": reconciler.is_busy,
            "slow_fit_s": reconciler.slow_fit_s,
            "refusal": _encode_rejection(reconciler.rejection),
            "last_refused": _encode_rejection(change and change.rejection),
            "lost": reconciler.link_error,
            "unsaved": reconciler.autosaver.error,
            "shown": self._encode_active_look(),
        }
