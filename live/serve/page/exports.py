"""Exports a grade, the grades of the stored looks, or the whole chain."""

import asyncio
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from aiohttp import web

from ....base.errors import InputError
from ....base.plural import format_count
from ....base.printable import quote_text
from ....gen.formats.writer.cdl import encode_ccc, encode_cdl
from ....gen.formats.writer.clf import TOO_LARGE_FOR_OCIO, encode_clf
from ....gen.formats.writer.cube import DEFAULT_CUBE_POINTS, encode_cube
from ....gen.ir.processlist import ProcessList
from ..bodies import parse_int_query
from ..images import decode_preview_image
from ..layers import to_cdl
from ..reconciler import Reconciler
from ..records import GradeLayer, Look
from ..uploads import read_upload
from .export_notes import ALL_INPUTS, PixelSample, describe_error, describe_style

MAX_NOTE_LENGTH = 2000  # it travels in a header
MAX_LISTED_LOOKS = 5


def _make_download(data: bytes, name: str, suffix: str, notes: list[str]) -> web.Response:
    """Return a response that downloads `data` as a file. `notes` describe the file's
    limitations.
    """
    stem = re.sub(r"[^\w .+-]+", "_", name).strip(". ") or "look"
    headers = {
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(stem + suffix)}",
        "Lutloom-Note": quote("; ".join(notes)[:MAX_NOTE_LENGTH], " ,;:()"),
    }
    return web.Response(body=data, content_type="application/octet-stream", headers=headers)


def _get_enabled_grades(look: Look) -> list[GradeLayer]:
    return [layer for layer in look.layers if isinstance(layer, GradeLayer) and layer.enabled]


def _format_look_note(prefix: str, looks: list[Look]) -> list[str]:
    """Return a note of `prefix` and the names of `looks`, or no note if there are no looks."""
    names = ", ".join(quote_text(look.name) for look in looks[:MAX_LISTED_LOOKS])
    return [f"{prefix} {names}" + " and more" * (len(looks) > MAX_LISTED_LOOKS)] if looks else []


class ExportRoutes:
    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler = reconciler
        self._lock = asyncio.Lock()  # one at a time, which limits the memory that they take

    def get_routes(self) -> list[web.RouteDef]:
        writers = {
            "cdl": self._export_cdl,
            "ccc": self._export_ccc,
            "clf": self._export_clf,
            "cube": self._export_cube,
        }
        return [web.get(f"/api/export.{suffix}", write) for suffix, write in writers.items()]

    async def _export_cdl(self, request: web.Request) -> web.Response:
        """Export the grade at the index in the query parameter `layer`, or else the chain's first
        grade.
        """
        chain = self._reconciler.state.chain
        indexes = [parse_int_query(request, "layer")] if "layer" in request.query else None
        for index, layer in enumerate(chain.layers):
            if isinstance(layer, GradeLayer) and (not indexes or index in indexes):
                name = chain.name or Path(layer.name).stem or "grade"
                data = encode_cdl(to_cdl(layer.replace(name=name)))
                async with self._lock:
                    notes = await asyncio.to_thread(self._compare_styles, chain, index)
                return _make_download(data, name, ".cdl", [describe_style([layer]), *notes])
        raise InputError("the chain has no such grade")

    def _compare_styles(self, look: Look, index: int) -> list[str]:
        """Return a note on the chain's error if a reader gives layer `index` the other style."""

        def build_chain(clamp: bool) -> ProcessList:
            layers = list(look.layers)
            layers[index] = layers[index].replace(enabled=True, clamp=clamp)
            return self._build_chain(look.replace(layers=tuple(layers)))

        grade = look.layers[index]
        assert isinstance(grade, GradeLayer)
        try:
            exact, misread = build_chain(grade.clamp), build_chain(not grade.clamp)
        except InputError:  # a damaged LUT must not prevent the grade's export
            return []
        samples = [ALL_INPUTS, *self._read_image_samples()]
        return [f"with the other style, {describe_error(exact, misread, samples)}"]

    def _read_image_samples(self) -> list[PixelSample]:
        """Return the pixels of the user's image, or nothing if there is no readable image."""
        if image := self._reconciler.state.image:
            with suppress(InputError):  # the preview reports it
                pixels = decode_preview_image(self._reconciler.store.read_file(image.file))
                return [PixelSample(image.name, pixels.reshape(-1, 3))]
        return []

    def _measure_file(
        self, chain: ProcessList, data: bytes, suffix: str, samples: list[PixelSample]
    ) -> str:
        """Read the exported `data` back, and state its error against `chain`."""
        exported = read_upload(data, suffix, self._reconciler.store.directory).get_look(0)
        return describe_error(chain, exported, samples)

    def _write_clf(self, look: Look) -> tuple[bytes, list[str]]:
        """Return `look` as CLF, and its notes. The file lists each rewritten node, and the notes
        give one error for the chain.
        """
        data, notes = encode_clf(chain := self._build_chain(look))
        summary = [note for note in notes if note.endswith(TOO_LARGE_FOR_OCIO)]
        if len(summary) < len(notes):
            samples = [ALL_INPUTS, *self._read_image_samples()]
            error = self._measure_file(chain, data, ".clf", samples)
            summary.insert(0, f"CLF cannot hold the chain as it is, and {error}")
        return data, summary

    def _write_cube(self, look: Look, points: int) -> tuple[bytes, list[str]]:
        data, note = encode_cube(chain := self._build_chain(look), points)
        if samples := self._read_image_samples():
            return data, [note, self._measure_file(chain, data, ".cube", samples)]
        return data, [note]

    async def _export_ccc(self, _: web.Request) -> web.Response:
        """Export each enabled grade of each stored look, under the look's name."""
        looks = self._reconciler.state.looks
        grades = [
            grade.replace(name=look.name) for look in looks for grade in _get_enabled_grades(look)
        ]
        if not grades:
            raise InputError("no kept look has a grade")
        notes = [f"it holds {format_count(len(grades), 'grades')}, and no LUT or ACES transform"]
        notes += _format_look_note(
            "there is no grade in", [look for look in looks if not _get_enabled_grades(look)]
        )
        notes += _format_look_note(
            "further grades are numbered, and apply in that order, in",
            [look for look in looks if len(_get_enabled_grades(look)) > 1],
        )
        notes.append(describe_style(grades))
        return _make_download(encode_ccc(list(map(to_cdl, grades))), "grades", ".ccc", notes)

    def _build_chain(self, look: Look) -> ProcessList:
        return self._reconciler.layers.build_chain(look.layers, look.name)

    async def _export_clf(self, _: web.Request) -> web.Response:
        look = self._reconciler.requested_look
        async with self._lock:
            data, notes = await asyncio.to_thread(self._write_clf, look)
        return _make_download(data, look.name, ".clf", notes)

    async def _export_cube(self, request: web.Request) -> web.Response:
        look = self._reconciler.requested_look
        points = (
            parse_int_query(request, "size") if "size" in request.query else DEFAULT_CUBE_POINTS
        )
        async with self._lock:
            data, notes = await asyncio.to_thread(self._write_cube, look, points)
        return _make_download(data, look.name, ".cube", notes)
