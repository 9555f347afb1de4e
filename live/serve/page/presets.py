"""The page's routes for the presets in the box's flash."""

from collections.abc import Callable
from typing import Annotated, Any

from aiohttp import web

from ....base.errors import InputError
from ....hw.box.presets.layout import MAX_PRESET_NUMBER
from ...fitting import Loaded
from ...preset_store import Preset, PresetTarget, check_preset_number
from ..bodies import read_body
from ..presets import PresetTracker
from ..reconciler import ActiveLook, Reconciler
from ..records import Name, Record, json_key


class _PresetRequest(Record):
    number: Annotated[int, json_key("number")]
    name: Annotated[Name, json_key("name")] = ""


def encode_presets(tracker: PresetTracker) -> dict[str, Any] | None:
    """Return the state of the presets for the page, or None if the box has none."""

    def encode_preset(preset: Preset) -> dict[str, Any]:
        return {"number": preset.number, "name": preset.name}

    if tracker.presets is None:
        return None
    return {
        "list": [
            encode_preset(preset) | {"problem": preset.problem, "selected": preset.selected}
            for preset in tracker.presets
        ],
        "active": tracker.active_preset and encode_preset(tracker.active_preset),
        "activity": tracker.activity,
        "max_number": MAX_PRESET_NUMBER,
    }


class PresetRoutes:
    """Each route replies with `make_response`, once the box has finished."""

    def __init__(
        self, reconciler: Reconciler, make_response: Callable[[web.Request], web.Response]
    ) -> None:
        self._reconciler, self._make_response = reconciler, make_response

    def get_routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/presets", self._store_preset),
            web.post("/api/presets/select", self._select_preset),
            web.post("/api/presets/end", self._end_preset),
            web.delete("/api/presets", self._erase_preset),
        ]

    def _get_active_look(self) -> ActiveLook:
        """Return the look that the page shows, or raise InputError if the box did not take it."""
        reconciler = self._reconciler
        if not (active := reconciler.active) or reconciler.link_error or reconciler.rejection:
            raise InputError("the box has not taken this look, so it cannot be stored as a preset")
        if active.target.mode != "look":
            raise InputError(f"end the {active.target.mode} before you store a preset")
        return active

    async def _store_preset(self, request: web.Request) -> web.Response:
        body = _PresetRequest.from_json(await read_body(request))
        await self._reconciler.wait_until_settled()
        look = self._get_active_look().target.look
        layer_names = " + ".join(layer.name for layer in look.layers if layer.enabled)
        default_name = look.name or layer_names or "Untitled"
        target = PresetTarget.from_options(body.number, body.name, default_name)
        assert target

        def get_look() -> Loaded:
            return self._get_active_look().loaded

        await self._reconciler.presets.store(target, get_look)
        return self._make_response(request)

    async def _select_preset(self, request: web.Request) -> web.Response:
        number = _PresetRequest.from_json(await read_body(request)).number
        await self._reconciler.presets.select(check_preset_number(number))
        return self._make_response(request)

    async def _erase_preset(self, request: web.Request) -> web.Response:
        number = _PresetRequest.from_json(await read_body(request)).number
        await self._reconciler.presets.erase(check_preset_number(number, minimum=0))
        if (active := self._reconciler.presets.active_preset) and active.number == number:
            self._reconciler.end_preset()
        return self._make_response(request)

    async def _end_preset(self, request: web.Request) -> web.Response:
        self._reconciler.end_preset()
        return self._make_response(request)
