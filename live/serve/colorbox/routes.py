"""Implements the ColorBox's routes under `/v2`. A change is answered once it is active or
rejected.
"""

import asyncio
import base64
import json
import platform
import time
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from typing import Annotated, Any, Literal, TypeVar

from aiohttp import web

from ....base.errors import FitError, InputError
from ....base.printable import quote_text
from ....gen.ir.nodes import LUT3D, Matrix, Range
from ....gen.ir.processlist import ProcessList
from ..bodies import read_form, read_json_object
from ..layers import prefix_errors
from ..reconciler import Reconciler
from ..records import (
    LIBRARY_ENTRIES,
    ColorBoxSettings,
    Name,
    Record,
    UploadedFile,
    clean_name,
    json_key,
)
from ..uploads import MAX_LOOK_BYTES, get_base_name, get_upload_suffix, read_upload
from ..viewer import Viewer
from .changes import ChangeQueue, wait_for_switch
from .formats import STAGE_TAGS
from .pipeline import LIBRARY_TITLES, CalibrationPattern, get_library_key, get_library_kind

R = TypeVar("R", bound=Record)
Json = dict[str, Any]
ANY_ENTRY = "-1"  # an upload's default: the first that is free
_LIBRARY_KIND_BY_PATH = {
    "1dLutLibrary": "lut_1d",
    "3dLutLibrary": "lut_3d",
    "matrixLibrary": "matrix",
}
# These stay empty, but a client may give up unless it can list them.
_LIBRARY_KIND_BY_PATH |= {
    "systemPresetLibrary": "preset",
    "imageLibrary": "image",
    "overlayLibrary": "overlay",
}
_UNSUPPORTED_UPLOADS = ("image", "overlay", "preset", "orionPreset", "license", "update")
# Controls that a stage has on the device, at the values at which they do nothing.
_NEUTRAL_CONTROLS = {
    "colorCorrector": {
        f"{control}{channel}": value
        for control, value in (("black", 0), ("gain", 1), ("gamma", 0))
        for channel in ("Red", "Green", "Blue")
    },
    "procAmp": {"black": 0, "gain": 1, "hue": 0, "sat": 1},
}
# Settings of the device that stay as they are here.
_FIXED_CONFIG = {"transformMode": "LUT", "startupPreset": 0, "fanSpeed": 170} | dict.fromkeys(
    (
        *("ssdpEnable", "identify", "updateRequest", "reboot", "refresh", "shutdown"),
        *("factoryPreset", "factoryReset", "previewAncEnable", "authenticationEnable"),
    ),
    False,
)


class _Routing(Record):
    mode: Annotated[Literal["Input", "Output"], json_key("mode")] = "Input"
    preview_tap: Annotated[Literal["INPUT", "OUTPUT"], json_key("previewTap")]
    bypass_button: Annotated[bool, json_key("pipelineBypassButton")] = False
    bypass: Annotated[bool, json_key("pipelineBypassUser")]


class _SystemNames(Record):
    host_name: Annotated[Name, json_key("hostName")]
    organization: Annotated[Name, json_key("systemOrganizationName")]


class _LibraryControl(Record):
    library: Annotated[str, json_key("library")] = "1D LUT"
    entry: Annotated[int, json_key("entry")] = 1
    action: Annotated[
        Literal[
            "Idle", "DeleteEntry", "StoreEntry", "RecallEntry", "SetUserName", "Capture", "Rescan"
        ],
        json_key("action"),
    ] = "Idle"
    data: Annotated[Name, json_key("data")] = ""
    error_message: Annotated[str, json_key("errorMsg")] = ""


def _make_501_error(feature: str) -> web.HTTPException:
    """Return the HTTP 501 error that says that `feature` is not implemented."""
    return web.HTTPNotImplemented(text=f"{feature} is not implemented by lutloom\n")


def _patch_record(record: R, changes: Json) -> R:
    """Return `record` with the JSON `changes` of a partial PUT. A missing or null key keeps its
    value.
    """

    def merge_json(old: Any, new: Any) -> Any:
        if isinstance(old, dict) and isinstance(new, dict):
            return old | {k: merge_json(old.get(k), v) for k, v in new.items() if v is not None}
        return new

    return record.from_json(json.dumps(merge_json(record.model_dump(), changes)))


def _pop_fixed_fields(changes: Json, fixed: Mapping[str, object], key_prefix: str) -> None:
    """Remove the `fixed` fields from `changes`. Raise HTTP 501 if one has a different value."""
    for name, value in fixed.items():
        if (requested := changes.pop(name, None)) not in (None, value):
            raise _make_501_error(f"{key_prefix}{name} = {quote_text(json.dumps(requested))}")


def _get_build_info() -> Json:
    """Return the reply to `buildInfo`, a route of the device's firmware 3 that its OpenAPI file
    lacks.
    """
    known = {"appVersion": version("lutloom"), "repoident": "lutloom", "buildType": "release"}
    return known | dict.fromkeys(("date", "time", "qtVersion"), "")


def _classify_look(look: ProcessList) -> str:
    """Return the kind of library that suits `look`: `lut_3d`, `matrix` or `lut_1d`."""
    if any(isinstance(node, LUT3D) for node in look.nodes):
        return "lut_3d"
    is_linear = all(isinstance(node, Matrix | Range) for node in look.nodes)
    return "matrix" if is_linear else "lut_1d"


def _make_library_key(kind: str, entry: object) -> str:
    """Return the key of `entry` in the library `kind`. Raise InputError if `entry` is out of
    range.
    """
    if str(entry) not in map(str, range(1, LIBRARY_ENTRIES + 1)):
        raise InputError(f"entry must be from 1 to {LIBRARY_ENTRIES}, not {quote_text(str(entry))}")
    return f"{kind}/{entry}"


def _choose_upload_key(settings: ColorBoxSettings, kind: str, entry: str) -> str:
    """Return the key of `entry` or, for `ANY_ENTRY`, of the library's first free entry."""
    if entry != ANY_ENTRY:
        return _make_library_key(kind, entry)
    for number in range(1, LIBRARY_ENTRIES + 1):
        if (key := _make_library_key(kind, number)) not in settings.library:
            return key
    raise InputError(f"the {LIBRARY_TITLES[kind]} library is full; name an entry to replace")


def _patch_stages(changes: Json, settings: ColorBoxSettings) -> ColorBoxSettings:
    """Return `settings` with `changes` to the pipeline. Raise InputError if a stage would read an
    empty entry.
    """
    pipeline = _patch_record(settings.pipeline, changes)
    for name in STAGE_TAGS:
        stage = getattr(pipeline, name)
        if (key := get_library_key(name, stage)) and key not in settings.library:
            library = LIBRARY_TITLES[get_library_kind(name)]
            raise InputError(f"{name}: entry {stage.library_entry} of {library} is empty")
    return settings.replace(pipeline=pipeline)


def _apply_library_control(
    key: str, control: _LibraryControl, settings: ColorBoxSettings
) -> ColorBoxSettings:
    """Return `settings` with the library entry `key` renamed or deleted, as `control` requests."""
    if control.action == "SetUserName":
        if key not in settings.library:
            raise InputError(f"entry {control.entry} of {control.library} is empty")
        return settings.replace(
            library=settings.library | {key: settings.library[key].replace(label=control.data)}
        )
    stages = {name: getattr(settings.pipeline, name) for name in STAGE_TAGS}
    cleared_stages = {
        name: stage.replace(library_entry=0)
        for name, stage in stages.items()
        if f"{get_library_kind(name)}/{stage.library_entry}" == key
    }
    library = {other: entry for other, entry in settings.library.items() if other != key}
    return settings.replace(library=library, pipeline=settings.pipeline.replace(**cleared_stages))


class ColorBoxRoutes:
    def __init__(self, reconciler: Reconciler, viewer: Viewer) -> None:
        self._reconciler, self._viewer, self._changes = reconciler, viewer, ChangeQueue(reconciler)
        self._start_time_s, self._control = time.monotonic(), _LibraryControl()

    def get_routes(self) -> list[web.RouteDef]:
        reconciler = self._reconciler
        getters = {
            "pipelineStages": lambda: self._settings.pipeline.model_dump(),
            "routing": lambda: self._get_routing().model_dump(),
            "buildInfo": _get_build_info,
            "status": self._get_status,
            "system/status": self._get_system_status,
            "system/config": lambda: _FIXED_CONFIG | self._get_names().model_dump(),
            "sdiInputStatus": self._get_input_status,
            "libraryControl": lambda: self._control.model_dump(),
            "calibrationPattern": lambda: reconciler.pattern.model_dump(),
            "frameStore": lambda: {"enabled": reconciler.is_pattern_enabled, "dynamic": False},
        } | {
            path: partial(self._list_library, kind) for path, kind in _LIBRARY_KIND_BY_PATH.items()
        }
        setters = {
            "pipelineStages": self._set_stages,
            "routing": self._set_routing,
            "system/config": self._set_config,
            "libraryControl": self._set_library_control,
            "calibrationPattern": self._set_pattern,
            "frameStore": self._set_frame_store,
        }

        async def handle_resource(request: web.Request) -> web.Response:
            path = request.match_info["path"]
            if request.method in ("GET", "HEAD") and path in getters:
                return web.json_response(getters[path]())
            if request.method == "PUT" and path in setters:
                await setters[path](await read_json_object(request))
                return web.Response()
            raise _make_501_error(f"{request.method} {quote_text(request.path)}")

        return [
            web.get("/v2/preview", self._get_preview),
            web.post("/v2/upload", self._upload_file),
            web.route("*", "/v2/{path:.*}", handle_resource),
        ]

    @property
    def _settings(self) -> ColorBoxSettings:
        return self._reconciler.state.colorbox

    async def _set_stages(self, changes: Json) -> None:
        for name in STAGE_TAGS:
            stage = changes.get(name)
            for control, neutral_values in _NEUTRAL_CONTROLS.items():
                if isinstance(stage, dict) and isinstance(values := stage.pop(control, None), dict):
                    _pop_fixed_fields(values, neutral_values, f"{name}.{control}.")
        await self._changes.submit(partial(_patch_stages, changes), take_over=True)

    def _get_routing(self) -> _Routing:
        state = self._reconciler.state
        return _Routing(preview_tap=state.colorbox.preview_tap, bypass=state.bypass)

    async def _set_routing(self, changes: Json) -> None:
        _pop_fixed_fields(changes, {"mode": "Input", "pipelineBypassButton": False}, "")
        routing = _patch_record(self._get_routing(), changes)
        settings, previous_target = (
            self._settings.replace(preview_tap=routing.preview_tap),
            self._reconciler.target,
        )
        # The save is not required, so that a full disk cannot block the bypass.
        self._reconciler.replace_state(
            self._reconciler.state.replace(bypass=routing.bypass, colorbox=settings),
            require_save=False,
        )
        await wait_for_switch(self._reconciler, previous_target)

    def _get_names(self) -> _SystemNames:
        return _SystemNames(
            host_name=self._settings.host_name, organization=self._settings.organization
        )

    async def _set_config(self, changes: Json) -> None:
        _pop_fixed_fields(changes, _FIXED_CONFIG, "")
        names = _patch_record(self._get_names(), changes)
        settings = self._settings.replace(
            host_name=names.host_name, organization=names.organization
        )
        self._reconciler.replace_state(self._reconciler.state.replace(colorbox=settings))

    def _get_status(self) -> Json:
        now, reconciler = time.localtime(), self._reconciler
        minutes, seconds = divmod(int(time.monotonic() - self._start_time_s), 60)
        return {
            "deviceDieTemp": {"label": "No sensor", "value": "", "state": "StatusStateUnknown"},
            "systemDate": time.strftime("%Y-%m-%d", now),
            "systemTime": time.strftime("%H:%M:%S", now),
            "systemUptime": f"{minutes // 60}:{minutes % 60:02}:{seconds:02}",
            "systemOsName": platform.system(),
            "systemSerialNumber": "",
            "systemCatalogNumber": "lutloom",
            "systemBoardRevision": str(reconciler.box.shape),
            "systemAppSwVersion": version("lutloom"),
            "systemSupportInfo": "lutloom, not an AJA product",
            "eulaAccepted": True,
            "cpuBusy": reconciler.is_busy,
        }

    def _get_system_status(self) -> Json:
        reconciler = self._reconciler
        change = reconciler.rejected_change
        rejection = reconciler.rejection or (change and change.rejection)
        messages = (
            reconciler.link_error,
            rejection and rejection.message,
            reconciler.autosaver.error,
        )
        return {
            "runningVersion": version("lutloom"),
            "mainbootVersion": version("lutloom"),
            "safeboot": False,
            "transformModeChanging": False,
            "updateMsg": list(filter(None, messages)),
        }

    def _get_input_status(self) -> Json:
        """Return the SDI input status. Only the fields that follow from the box's ports and signals
        are filled in.
        """
        box = self._reconciler.box
        signal = box.video.in_signal.lower() if box.video else "rgb"
        is_rgb = signal.startswith("rgb")
        return {
            "format": "Unknown",
            "colorSpace": "4:4:4 RGB" if is_rgb else "Auto",
            "rgbRange": ("SMPTE Narrow" if "legal" in signal else "SMPTE Full")
            if is_rgb
            else "Auto",
            "bitDepth": {10: "10 Bit", 12: "12 Bit"}.get(box.shape.in_bits, "Auto"),
        } | dict.fromkeys(("scanMode", "sdiMode3g", "colorimetry", "transfer"), "Auto")

    def _list_library(self, kind: str) -> list[Json]:
        """Return the entries of the library `kind`. A free entry is empty, since clients test for
        `fileName`.
        """
        keys = (_make_library_key(kind, entry) for entry in range(1, LIBRARY_ENTRIES + 1))
        return [
            {"userName": entry.label, "fileName": entry.name} if entry else {}
            for entry in map(self._settings.library.get, keys)
        ]

    async def _upload_file(self, request: web.Request) -> web.Response:
        """Store the form's file in a library entry, and reply with its warnings."""
        fields, filename, data = await read_form(request, MAX_LOOK_BYTES)
        name = clean_name(get_base_name(filename))
        if (kind := fields.get("kind", "")) in _UNSUPPORTED_UPLOADS:
            raise _make_501_error(f"an upload of the kind {kind}")
        if kind not in LIBRARY_TITLES:
            raise InputError(
                f"kind must be one of {', '.join(LIBRARY_TITLES)}, not {quote_text(kind)}"
            )
        store, suffix = self._reconciler.store, get_upload_suffix(name)
        with prefix_errors(name):
            contents = await asyncio.to_thread(read_upload, data, suffix, store.directory)
            if len(contents.looks) > 1:
                raise InputError(f"it holds {len(contents.looks)} looks, and an entry takes one")
            detected_kind = _classify_look(contents.get_look(0))
            # Such a file may hold more than its library's name says, and the box can run it all.
            if detected_kind != kind and suffix not in (".clf", ".ctf", ".amf"):
                raise InputError(
                    f"it is a {LIBRARY_TITLES[detected_kind]}, not a {LIBRARY_TITLES[kind]}"
                )

        def add_library_entry(settings: ColorBoxSettings) -> ColorBoxSettings:
            key = _choose_upload_key(settings, kind, fields.get("entry", ANY_ENTRY))
            upload = UploadedFile(file=store.add_file(data, suffix), name=name, label=name)
            return settings.replace(library=settings.library | {key: upload})

        await self._changes.submit(add_library_entry)
        return web.Response(text="".join(f"{name}: {text}\n" for text in contents.warnings))

    async def _set_library_control(self, changes: Json) -> None:
        control = _patch_record(self._control.replace(data=""), changes | {"errorMsg": ""})
        kind = next(
            (kind for kind, title in LIBRARY_TITLES.items() if title == control.library), None
        )
        try:
            if not kind or control.action in ("StoreEntry", "RecallEntry", "Capture"):
                raise _make_501_error(f"{control.action} in {quote_text(control.library)}")
            if control.action in ("DeleteEntry", "SetUserName"):
                await self._changes.submit(
                    partial(_apply_library_control, _make_library_key(kind, control.entry), control)
                )
        except (web.HTTPException, InputError, FitError) as error:
            message = error.text if isinstance(error, web.HTTPException) else str(error)
            self._control = self._control.replace(error_message=(message or "").strip())
            raise
        self._control = control.replace(action="Idle")

    async def _get_preview(self, _: web.Request) -> web.Response:
        await self._reconciler.wait_until_settled()
        image = await self._viewer.render_image(self._settings.preview_tap.lower(), "jpeg")
        fields = {"image": base64.b64encode(image).decode(), "imageType": "jpg"}
        return web.json_response(fields | dict.fromkeys(("ancData", "userData1", "userData2"), ""))

    async def _set_pattern(self, changes: Json) -> None:
        reconciler = self._reconciler
        pattern = _patch_record(reconciler.pattern, changes)
        if not pattern.get_uniform_colour() and reconciler.box.port:
            raise _make_501_error("a patch that does not fill the frame of a real box")
        await self._show_pattern(pattern, enabled=True)

    async def _set_frame_store(self, changes: Json) -> None:
        """Enable or disable the calibration pattern, which is all that the frame store can hold."""
        _pop_fixed_fields(changes, {"dynamic": False, "libraryEntry": 0}, "frameStore.")
        if not isinstance(
            enabled := changes.get("enabled", self._reconciler.is_pattern_enabled), bool
        ):
            raise InputError("enabled must be true or false")
        await self._show_pattern(self._reconciler.pattern, enabled)

    async def _show_pattern(self, pattern: CalibrationPattern, enabled: bool) -> None:
        reconciler, previous_target = self._reconciler, self._reconciler.target
        reconciler.pattern, reconciler.is_pattern_enabled = pattern, enabled
        reconciler.replace_state(reconciler.state, require_save=False)
        await wait_for_switch(reconciler, previous_target)
