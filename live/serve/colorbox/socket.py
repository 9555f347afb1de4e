"""Implements the WebSocket that streams tables to the stages that are set to dynamic."""

import asyncio
from contextlib import suppress

from aiohttp import WSMsgType, web

from ....base.errors import InputError
from ..reconciler import Reconciler
from ..store import DYNAMIC_SUFFIX, compute_file_id
from .formats import get_stage_name, read_message

MAX_MESSAGE_BYTES = 1 << 20  # the longest valid message is a cube, of 215,626 bytes


async def handle_table_socket(
    reconciler: Reconciler, request: web.Request
) -> web.WebSocketResponse:
    """Receive tables until the socket closes. Only an error gets a reply, as the text `{"type":
    "error", "message": ...}`.
    """
    socket = web.WebSocketResponse(max_msg_size=MAX_MESSAGE_BYTES, compress=False)
    await socket.prepare(request)
    look_changed = asyncio.Event()

    async def send_error(error_text: str) -> None:
        with suppress(ConnectionError):
            await socket.send_json({"type": "error", "message": error_text})

    async def report_rejections() -> None:
        while await look_changed.wait():
            look_changed.clear()
            await reconciler.wait_until_settled()
            if error_text := reconciler.link_error or (
                reconciler.rejection and reconciler.rejection.message
            ):
                await send_error(error_text)

    reporter = asyncio.create_task(report_rejections())
    try:
        async for message in socket:
            try:
                if message.type == WSMsgType.TEXT:
                    raise InputError("text messages are not implemented")
                if message.type == WSMsgType.BINARY and _store_dynamic_table(
                    reconciler, message.data
                ):
                    look_changed.set()
            except InputError as error:
                await send_error(str(error))
    finally:
        reporter.cancel()
    return socket


def _store_dynamic_table(reconciler: Reconciler, message: bytes) -> bool:
    """Store the table in `message`, and return whether it changes the look.

    A repeated table is ignored, since some programs send the same one twenty times a second.
    """
    settings, name = reconciler.state.colorbox, get_stage_name(message)
    file = compute_file_id(message, DYNAMIC_SUFFIX)
    if settings.dynamic.get(name) == file and reconciler.store.has_file(file):
        return False
    read_message(message)  # validates it before it is stored
    settings = settings.replace(
        dynamic=settings.dynamic | {name: reconciler.store.add_file(message, DYNAMIC_SUFFIX)}
    )
    stage = getattr(settings.pipeline, name)
    is_in_use = stage.enabled and stage.dynamic
    reconciler.replace_state(
        reconciler.state.replace(
            colorbox=settings, source="colorbox" if is_in_use else reconciler.state.source
        ),
        require_save=False,
    )
    return is_in_use
