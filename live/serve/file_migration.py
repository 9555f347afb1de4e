"""Converts an upload in a format 1 store that the readers would now reject or decode differently.

The converted file gives the look that the server which stored the upload applied.
"""

import codecs
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...base.errors import InputError
from ...gen.formats.readers import davinci, lustre
from ...gen.formats.readers.formats import select_reader
from ...gen.formats.readers.source import SourceFile, decode_text
from .uploads import read_upload

# UTF-32 is first, because its byte-order mark begins with that of UTF-16.
_ENCODINGS_WITH_BOM = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SAMPLE_BYTES = 256
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,200}?encoding\s*=\s*["']([\w.-]+)""", re.I)
_ROW_START = re.compile(r"^[ \t]*+[-+.\d][-+.\de]*+[ \t,;]", re.I | re.M)
_LINEAR_OFFSET = re.compile(r"""\slinearOffset\s*+=\s*+(?:"[^"]*+"|'[^']*+')""", re.I)
_MESH_BITS = 16


def convert_format_1_file(data: bytes, suffix: str, store_directory: Path) -> bytes:
    """Return the upload `data` as the readers need it, or unchanged if no conversion applies."""
    text = decode_text(_decode_as_format_1(data).encode(errors="replace"))
    if text != decode_text(data):
        data = text.encode()
    with suppress(InputError):  # the layer reports it, with the file's name
        repaired = _repair_text(SourceFile.from_bytes(Path(f"upload{suffix}"), data)).encode()
        if (
            repaired != text.encode()
            and not _is_readable(data, suffix, store_directory)
            and _is_readable(repaired, suffix, store_directory)
        ):
            return repaired
    return data


def _decode_as_format_1(data: bytes) -> str:
    """Decode `data`, which may be UTF-16 without a byte-order mark or declare an XML encoding."""
    for encoding in _ENCODINGS_WITH_BOM:
        if data.startswith("\ufeff".encode(encoding)):
            return data.decode(encoding, "replace")
    sample = data[:_SAMPLE_BYTES]
    even_nul_count, odd_nul_count = sample[::2].count(0), sample[1::2].count(0)
    if abs(even_nul_count - odd_nul_count) > len(sample) / 4:
        return data.decode(
            "utf-16-be" if even_nul_count > odd_nul_count else "utf-16-le", "replace"
        )
    with suppress(UnicodeError):
        return data.decode()
    data = data.removeprefix(codecs.BOM_UTF8)
    declaration = _DECLARED_ENCODING.match(data)
    if declaration and not declaration[1].lower().startswith(b"utf"):
        with suppress(LookupError, ValueError):
            return data.decode(declaration[1].decode())
    return data.decode("cp1252", "replace")


def _repair_text(source: SourceFile) -> str:
    """Return the text of `source` with the interpretation of format 1 made explicit.

    A `.3dl` or `.dat` gets the header that declares blue fastest. Any other file loses its
    `linearOffset` attributes, which OpenColorIO ignores in a CTF. The result is valid only if the
    readers reject `source`.
    """
    reader, text = select_reader(source), source.text
    if reader not in (lustre.read_entries, davinci.read_entries):
        return _LINEAR_OFFSET.sub("", text)
    if not (first_row := _ROW_START.search(text)):
        return text
    point_count = round(len(_ROW_START.findall(text)) ** (1 / 3))
    if reader is davinci.read_entries:
        header = f"{davinci.SIGNATURE} {point_count}"
    else:
        mesh = np.linspace(0, 2**_MESH_BITS - 1, point_count)
        header = f"# INPUT BITS {_MESH_BITS}\n" + " ".join(f"{code:.0f}" for code in mesh)
    return f"{text[: first_row.start()]}{header}\n{text[first_row.start() :]}"


def _is_readable(data: bytes, suffix: str, store_directory: Path) -> bool:
    with suppress(InputError):
        read_upload(data, suffix, store_directory)
        return True
    return False
