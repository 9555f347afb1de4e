"""Builds the web application, and runs it until the process is stopped."""

import asyncio
import errno
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from pydantic import ValidationError

from ...base.errors import FitError, InputError, LinkError, LutloomError
from .access import AccessPolicy, Address
from .colorbox.routes import ColorBoxRoutes
from .colorbox.socket import handle_table_socket
from .images import ReadCodes
from .operations import ConflictError
from .page.exports import ExportRoutes
from .page.routes import CLIENT_HEADER, EVENTS_PATH, PageRoutes
from .reconciler import Reconciler
from .records import format_validation_error
from .store import StoreError
from .viewer import Viewer

COLORBOX_SOCKET_PORT = 5000
SHUTDOWN_TIMEOUT_S = 0.2  # open streams never finish by themselves
_STATUS_BY_ERROR = {
    InputError: 400,
    ConflictError: 409,
    FitError: 422,
    LinkError: 503,
    StoreError: 507,
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_log = logging.getLogger(__name__)


def _is_websocket(request: web.Request) -> bool:
    return "websocket" in request.headers.get("Upgrade", "").lower()


def _create_access_middleware(access: AccessPolicy) -> Middleware:
    """Return a middleware that rejects requests whose Host, Origin or token `access` does not
    allow.
    """

    @web.middleware
    async def check_access(request: web.Request, handler: Handler) -> web.StreamResponse:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not access.is_host_allowed(host):
            raise web.HTTPForbidden(text="this Host is not the server's; see --allow-host\n")
        can_modify = request.method not in ("GET", "HEAD") or _is_websocket(request)
        if can_modify and origin is not None and not access.is_origin_allowed(origin, host):
            raise web.HTTPForbidden(text="another site may not change the look\n")
        if not access.is_authorized(request.headers, request.query, request.cookies):
            # The page asks for the token itself, and Basic would open the browser's dialog too.
            scheme = "Bearer" if CLIENT_HEADER in request.headers else "Basic"
            raise web.HTTPUnauthorized(
                text="give the server's token: as the password, X-API-KEY, or ?token=\n",
                headers={"WWW-Authenticate": f'{scheme} realm="lutloom"'},
            )
        response = await handler(request)
        if access.token and request.path == "/" and not response.prepared:
            response.set_cookie(*access.cookie, httponly=True, samesite="Strict")
        return response

    return check_access


@web.middleware
async def _convert_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Reply to a validation error or a LutloomError with its message, as text, and a matching
    status.
    """
    try:
        return await handler(request)
    except ValidationError as error:
        return web.Response(status=400, text=f"{format_validation_error(error)}\n")
    except LutloomError as error:
        status = next(
            (
                code
                for error_class, code in _STATUS_BY_ERROR.items()
                if isinstance(error, error_class)
            ),
            500,
        )
        return web.Response(status=status, text=f"{error}\n")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def create_application(
    reconciler: Reconciler, access: AccessPolicy, read_codes: ReadCodes
) -> web.Application:
    @web.middleware
    async def route_websockets(request: web.Request, handler: Handler) -> web.StreamResponse:
        """Treat a WebSocket at any path but the page's as the ColorBox's, whose clients use any
        path.
        """
        is_table_stream = _is_websocket(request) and request.path != EVENTS_PATH
        return await (
            handle_table_socket(reconciler, request) if is_table_stream else handler(request)
        )

    @web.middleware
    async def save_before_reply(request: web.Request, handler: Handler) -> web.StreamResponse:
        """Acknowledge a change only when it is on disk. The box follows it in the meantime."""
        response = await handler(request)
        if request.method not in ("GET", "HEAD"):
            await reconciler.autosaver.flush()
        return response

    app = web.Application(
        middlewares=[
            _create_access_middleware(access),
            save_before_reply,
            _convert_errors,
            route_websockets,
        ]
    )
    viewer = Viewer(reconciler)
    app.add_routes(PageRoutes(reconciler, viewer, read_codes).get_routes())
    app.add_routes(ExportRoutes(reconciler).get_routes())
    app.add_routes(ColorBoxRoutes(reconciler, viewer).get_routes())
    app.on_response_prepare.append(_add_headers)
    return app


@dataclass(frozen=True)
class BoundAddresses:
    """The server's two addresses. Both serve every route, and they are equal if no second port was
    bound.
    """

    page: Address
    socket: Address


@asynccontextmanager
async def start_server(
    reconciler: Reconciler, access: AccessPolicy, read_codes: ReadCodes, socket_port: int | None
) -> AsyncIterator[BoundAddresses]:
    """Serve for the duration of the block. If `socket_port` is None, try the ColorBox's default
    port.
    """
    app = create_application(reconciler, access, read_codes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_TIMEOUT_S)
    await runner.setup()

    async def listen(port: int, option: str) -> Address:
        address = access.address._replace(port=port)
        try:
            await web.TCPSite(runner, *address).start()
        except (OSError, OverflowError, UnicodeError) as error:
            error_number = getattr(error, "errno", None) or 0
            message = os.strerror(error_number) if error_number in errno.errorcode else error
            raise InputError(f"{option}: cannot listen on {address}: {message}") from None
        bound_address = address._replace(port=runner.addresses[-1][1])
        access.ports.add(bound_address.port)
        return bound_address

    tasks: list[asyncio.Task[None]] = []
    try:
        page = socket_address = await listen(access.address.port, "--listen")
        if (port := COLORBOX_SOCKET_PORT if socket_port is None else socket_port) != page.port:
            try:
                socket_address = await listen(port, "--socket-port")
            except InputError as error:
                if socket_port is not None:
                    raise
                _log.warning("%s; ColorBox programs look for the WebSocket there", error)
        tasks += map(asyncio.create_task, (reconciler.run(), reconciler.autosaver.run()))
        yield BoundAddresses(page, socket_address)
    finally:
        await runner.cleanup()
        for task in tasks:  # the autosaver ends last, with the final state
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


def serve(
    reconciler: Reconciler,
    access: AccessPolicy,
    read_codes: ReadCodes,
    socket_port: int | None,
    on_ready: Callable[[BoundAddresses], None],
) -> None:
    """Serve until Ctrl-C or SIGTERM, and call `on_ready` once listening. A fit is then cancelled,
    but a send is finished.
    """

    async def main() -> None:
        stop = asyncio.Event()
        with suppress(NotImplementedError):  # on Windows
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
        async with start_server(reconciler, access, read_codes, socket_port) as listening:
            on_ready(listening)
            await stop.wait()

    with suppress(KeyboardInterrupt):
        asyncio.run(main())
