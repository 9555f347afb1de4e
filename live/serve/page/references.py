"""Tells the page which files an AMF names, so that it can upload them together."""

import asyncio

from aiohttp import web

from ..bodies import read_body
from ..bundles import find_references
from ..uploads import MAX_LOOK_BYTES


async def list_references(request: web.Request) -> web.Response:
    """Reply with the normalised names of the files that the AMF in the body names."""
    data = await read_body(request, MAX_LOOK_BYTES)
    return web.json_response({"names": await asyncio.to_thread(find_references, data)})
