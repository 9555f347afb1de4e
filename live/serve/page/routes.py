"""The routes that the page calls. It sends operations, and receives the state as events."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from aiohttp import web

from ....base.errors import FitError, InputError
from ....base.printable import quote_text
from ..aces import list_config_menus
from ..amf import AMF_SUFFIX
from ..bodies import make_size_error, parse_int_query, read_body
from ..bundles import prepare_upload
from ..editor import Editor
from ..images import MAX_IMAGE_BYTES, ReadCodes, detect_image_suffix, encode_preview_image
from ..layers import prefix_errors
from ..operations import Operation
from ..reconciler import Reconciler
from ..records import MAX_LOOKS, FileLayer, Look, Name, Record, UploadedFile, clean_name, json_key
from ..revisions import add_upload, read_chain_files
from ..store import IMAGE_SUFFIX
from ..uploads import MAX_LOOK_BYTES, get_base_name, get_upload_suffix, read_upload
from ..viewer import Viewer
from .next_steps import add_next_step
from .presets import PresetRoutes
from .references import list_references
from .snapshot import SnapshotEncoder

EVENTS_PATH = "/api/events"
CLIENT_HEADER = "Lutloom-Client"  # the id under which a tab's undo history is kept
HEARTBEAT_S = 5.0  # a write is how a closed tab is noticed
MIN_EVENT_INTERVAL_S = 0.03
_CONTENT_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class _SwitchRequest(Record):
    bypass: Annotated[bool | None, json_key("bypass")] = None
    source: Annotated[Literal["chain", "colorbox"] | None, json_key("source")] = None
    show_chart: Annotated[bool | None, json_key("show_chart")] = None
    show_camera: Annotated[bool | None, json_key("show_camera")] = None
    end_pattern: Annotated[bool, json_key("end_pattern")] = False


class _LookNameRequest(Record):
    name: Annotated[Name, json_key("name")]


class _SequencedRequest(Record):
    sequence: Annotated[int, json_key("sequence", ge=1)] = 1


class _EditRequest(_SequencedRequest):
    operations: Annotated[tuple[Operation, ...], json_key("operations", max_length=256)]
    gesture: Annotated[Name | None, json_key("gesture")] = None


def _get_client(request: web.Request) -> str:
    return request.headers.get(CLIENT_HEADER, "")


class PageRoutes:
    def __init__(self, reconciler: Reconciler, viewer: Viewer, read_codes: ReadCodes) -> None:
        self._reconciler, self._viewer, self._read_codes = reconciler, viewer, read_codes
        self._editor, self._snapshots = Editor(reconciler), SnapshotEncoder(reconciler, viewer)
        self._upload_lock = asyncio.Lock()  # one at a time, which limits the memory that they take

    def get_routes(self) -> list[web.RouteDef]:
        file_pattern = r"{file:[0-9a-f]{32}\.[a-z0-9]{1,8}}"
        routes = [
            web.get("/api/state", self._get_state),
            web.get(EVENTS_PATH, self._stream_events),
            web.post("/api/edits", self._apply_edit),
            web.post("/api/undo", self._undo_edit),
            web.put("/api/switches", self._set_switches),
            web.post("/api/files", add_next_step(self._upload_file)),
            web.post("/api/references", list_references),
            web.get(f"/api/files/{file_pattern}", self._describe_file),
            web.post("/api/looks", self._keep_look),
            web.post("/api/looks/recall", self._recall_look),
            web.delete("/api/looks", self._delete_look),
            web.get("/api/preview/{view:input|output|error}.png", self._get_preview_image),
            web.get("/api/probe", self._probe_pixel),
            web.get("/api/aces", self._get_aces),
            *PresetRoutes(self._reconciler, self._make_state_response).get_routes(),
        ]
        for item in files(__package__ or "").iterdir():
            if content_type := _CONTENT_TYPES.get(Path(item.name).suffix):
                path = "/" + item.name.removesuffix("index.html")
                routes.append(
                    web.get(path, _create_static_handler(item.read_bytes(), content_type))
                )
        return routes

    def _make_state_response(
        self, request: web.Request, fields: dict[str, Any] | None = None
    ) -> web.Response:
        """Return the state, with the number of steps that the client can undo, and `fields`."""
        undo_count = len(self._editor.get_history(_get_client(request)))
        return web.json_response(
            self._snapshots.encode() | {"undo_count": undo_count} | (fields or {})
        )

    async def _get_state(self, request: web.Request) -> web.Response:
        if "settled" in request.query:
            await self._reconciler.wait_until_settled()
        return self._make_state_response(request)

    async def _send_states(self, send: Callable[[str], Awaitable[None]]) -> None:
        """Call `send` with the state as JSON after each update, and at least every
        `HEARTBEAT_S`.
        """
        with suppress(ConnectionError):
            while True:
                updated = self._reconciler.updated
                await send(json.dumps(self._snapshots.encode()))
                await asyncio.sleep(MIN_EVENT_INTERVAL_S)
                with suppress(TimeoutError):
                    async with asyncio.timeout(HEARTBEAT_S):
                        await updated.wait()

    async def _stream_events(self, request: web.Request) -> web.StreamResponse:
        """Stream the state on a WebSocket, or else as server-sent events.

        The page uses the WebSocket. A browser allows six HTTP connections to a server among all its
        tabs, so an event stream in each tab would leave none for the bypass.
        """
        if (socket := web.WebSocketResponse(compress=False)).can_prepare(request):
            await socket.prepare(request)
            sender = asyncio.create_task(self._send_states(socket.send_str))
            try:
                async for _ in socket:  # until it is closed
                    pass
            finally:
                sender.cancel()
            return socket
        stream = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await stream.prepare(request)
        await self._send_states(lambda s: stream.write(f"retry: 1000\ndata: {s}\n\n".encode()))
        return stream

    async def _get_aces(self, _: web.Request) -> web.Response:
        return web.json_response({"configs": await asyncio.to_thread(list_config_menus)})

    async def _apply_edit(self, request: web.Request) -> web.Response:
        edit = _EditRequest.from_json(await read_body(request))
        await self._editor.apply(_get_client(request), edit.sequence, edit.operations, edit.gesture)
        return self._make_state_response(request)

    async def _undo_edit(self, request: web.Request) -> web.Response:
        sequence = _SequencedRequest.from_json(await read_body(request)).sequence
        self._editor.undo(_get_client(request), sequence)
        return self._make_state_response(request)

    async def _set_switches(self, request: web.Request) -> web.Response:
        switches, reconciler = _SwitchRequest.from_json(await read_body(request)), self._reconciler
        reconciler.is_pattern_enabled &= not switches.end_pattern
        if switches.show_camera is not None or switches.show_chart is not None:
            reconciler.camera.select(bool(switches.show_camera))
        state = reconciler.state
        state = state.replace(
            bypass=state.bypass if switches.bypass is None else switches.bypass,
            source=switches.source or state.source,
            show_chart=state.show_chart if switches.show_chart is None else switches.show_chart,
        )
        reconciler.replace_state(state, require_save=False)
        return self._make_state_response(request)

    async def _upload_file(self, request: web.Request) -> web.Response:
        """Make an uploaded image the preview's input, or add an uploaded look to the chain."""
        reconciler, store = self._reconciler, self._reconciler.store
        name = clean_name(get_base_name(request.query.get("name", "")))
        data = await read_body(request, MAX_IMAGE_BYTES)
        async with self._upload_lock:
            with prefix_errors(name):
                if detect_image_suffix(data):
                    data = await asyncio.to_thread(
                        encode_preview_image, data, self._read_codes, store.directory
                    )
                    image = UploadedFile(file=store.add_file(data, IMAGE_SUFFIX), name=name)
                    reconciler.replace_state(
                        reconciler.state.replace(image=image, show_chart=False)
                    )
                    reconciler.camera.select(False)
                    return self._make_state_response(request)
                if len(data) > MAX_LOOK_BYTES:
                    raise make_size_error(MAX_LOOK_BYTES)
                layers = reconciler.state.chain.layers
                name, data, old_amf = await asyncio.to_thread(
                    prepare_upload, name, data, layers, store.read_file
                )
                suffix = get_upload_suffix(name)
                contents = await asyncio.to_thread(read_upload, data, suffix, store.directory)
                sources = await asyncio.to_thread(read_chain_files, reconciler.layers, layers)
        # Nothing below awaits, so no save can discard the new file before the state names it.
        file = store.add_file(data, AMF_SUFFIX if contents.parts else suffix)
        state, last_layer = reconciler.state, reconciler.state.chain.layers[-1:]
        if reconciler.box.shape.fixed and any(
            isinstance(layer, FileLayer) and layer.file == file for layer in last_layer
        ):
            index = len(state.chain.layers) - 1  # it is the fixed look
        else:
            with prefix_errors(name):
                state, index = add_upload(state, file, name, sources | {file: contents}, old_amf)
        self._editor.commit(_get_client(request), state.replace(source="chain"), require_save=True)
        return self._make_state_response(request, {"place": index, "entries": len(contents.looks)})

    async def _describe_file(self, request: web.Request) -> web.Response:
        """Reply with the entry labels, warnings, summary and ACES names of a file in the store."""
        contents = await asyncio.to_thread(
            self._reconciler.layers.load_file, request.match_info["file"]
        )
        look = contents.get_look(contents.first_usable_entry)
        nodes = [str(node).partition(": ") for node in look.nodes]
        summary = "".join(nodes[0]) if len(nodes) == 1 else ", ".join(node[0] for node in nodes)
        return web.json_response(
            {"labels": contents.labels, "warnings": contents.warnings, "summary": summary}
            | {"aces": contents.aces_names}
        )

    async def _keep_look(self, request: web.Request) -> web.Response:
        """Store the requested look under a name. If that look is rejected, store the active one."""
        reconciler, name = (
            self._reconciler,
            _LookNameRequest.from_json(await read_body(request)).name,
        )
        if not name:
            raise InputError("a look needs a name")
        state, look = reconciler.state, reconciler.requested_look
        if reconciler.is_rejected(look):
            if reconciler.is_rejected(look := state.accepted):
                raise FitError("the look is rejected, and no other is active; accept or change it")
        elif state.source == "chain":
            state = state.replace(chain=look.replace(name=name))
        looks = {old.name: old for old in state.looks} | {name: look.replace(name=name)}
        if len(looks) > MAX_LOOKS:
            raise InputError(f"the store holds its limit of {MAX_LOOKS} looks; delete one")
        reconciler.replace_state(state.replace(looks=tuple(looks.values())))
        return self._make_state_response(request)

    async def _find_stored_look(self, request: web.Request) -> Look:
        """Return the stored look that the body of `request` names, or raise InputError."""
        name = _LookNameRequest.from_json(await read_body(request)).name
        for look in self._reconciler.state.looks:
            if look.name == name:
                return look
        raise InputError(f"no look is called {quote_text(name)}")

    async def _recall_look(self, request: web.Request) -> web.Response:
        chain = (await self._find_stored_look(request)).assign_layer_ids()
        self._editor.commit(
            _get_client(request), self._reconciler.state.replace(chain=chain, source="chain")
        )
        self._reconciler.end_preset()
        return self._make_state_response(request)

    async def _delete_look(self, request: web.Request) -> web.Response:
        deleted = await self._find_stored_look(request)
        looks = tuple(look for look in self._reconciler.state.looks if look is not deleted)
        self._reconciler.replace_state(self._reconciler.state.replace(looks=looks))
        return self._make_state_response(request)

    async def _get_preview_image(self, request: web.Request) -> web.Response:
        image = await self._viewer.render_image(request.match_info["view"])
        return web.Response(body=image, content_type="image/png")

    async def _probe_pixel(self, request: web.Request) -> web.Response:
        preview = await self._viewer.get_preview()
        return web.json_response(
            preview.probe_pixel(parse_int_query(request, "x"), parse_int_query(request, "y"))
        )


def _create_static_handler(
    data: bytes, content_type: str
) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def serve_file(_: web.Request) -> web.Response:
        return web.Response(body=data, content_type=content_type, charset="utf-8")

    return serve_file
