"""Reads the bodies and parameters of HTTP requests, with size limits."""

import json
import re
from collections.abc import AsyncIterable, AsyncIterator
from typing import Any

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import BadHttpMessage

from ...base.errors import InputError
from ...base.printable import quote_text

MAX_JSON_BYTES = 1 << 20
CHUNK_BYTES = 1 << 16
MAX_FIELD_BYTES, MAX_FORM_FIELDS = 1 << 10, 8


def make_size_error(max_bytes: int) -> web.HTTPException:
    """Return the HTTP 413 error for a body of more than `max_bytes`."""
    text = f"it is larger than the limit of {max_bytes / (1 << 20):.3g} MiB\n"
    return web.HTTPRequestEntityTooLarge(max_bytes, max_bytes + 1, text=text)


def parse_int_query(request: web.Request, name: str) -> int:
    """Return the query parameter `name` as a non-negative integer, or raise InputError."""
    if not re.fullmatch(r"[0-9]{1,9}", text := request.query.get(name, "")):
        raise InputError(f"{name} must be a whole number, not {quote_text(text)}")
    return int(text)


async def read_chunks(chunks: AsyncIterable[bytes], max_bytes: int) -> bytes:
    """Return the concatenated `chunks`. Raise HTTP 413 as soon as they exceed `max_bytes`."""
    data = bytearray()
    async for chunk in chunks:
        data += chunk
        if len(data) > max_bytes:
            raise make_size_error(max_bytes)
    return bytes(data)


async def read_body(request: web.Request, max_bytes: int = MAX_JSON_BYTES) -> bytes:
    """Return the body of `request`. Raise HTTP 413 if it exceeds `max_bytes`."""
    if (request.content_length or 0) > max_bytes:
        raise make_size_error(max_bytes)
    return await read_chunks(request.content.iter_chunked(CHUNK_BYTES), max_bytes)


async def read_json_object(request: web.Request) -> dict[str, Any]:
    """Return the JSON object in the body of `request`, or raise InputError."""
    try:
        fields = json.loads(await read_body(request))
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise InputError("the body must be a JSON object")
    return fields


async def read_form(request: web.Request, max_bytes: int) -> tuple[dict[str, str], str, bytes]:
    """Return the text fields of a multipart form, and the name and content of its `file` field."""

    async def iter_chunks(part: BodyPartReader) -> AsyncIterator[bytes]:
        while chunk := await part.read_chunk(CHUNK_BYTES):
            yield chunk

    if request.content_type != "multipart/form-data":
        raise InputError("an upload must be multipart/form-data")
    fields: dict[str, str] = {}
    name, data = "", None
    try:
        reader = await request.multipart()
        for _ in range(MAX_FORM_FIELDS + 1):
            if not isinstance(part := await reader.next(), BodyPartReader):
                break
            if part.name == "file":
                name = part.filename or ""
                data = await read_chunks(iter_chunks(part), max_bytes)
            else:
                text = await read_chunks(iter_chunks(part), MAX_FIELD_BYTES)
                fields[part.name or ""] = text.decode(errors="replace").strip()
        else:
            raise InputError(f"the form has more fields than the limit of {MAX_FORM_FIELDS}")
    except (ValueError, AssertionError, BadHttpMessage) as error:
        raise InputError(f"the form is damaged: {error}") from None
    if data is None:
        raise InputError("the form has no field named file")
    return fields, name, data
