"""Recognises the image files that any release of lutloom writes."""

import mmap
import re
import struct
from importlib.metadata import version
from pathlib import Path

HEADER_BYTES = 1 << 20
_SOFTWARE_TAG = re.compile(rb"lutloom \d[\w.+]* image writer")
_NPY_HEADER = re.compile(rb"(?s)\x93NUMPY.{4}\{'descr': '<[uf]2'.{,40}'shape': \(\d+, \d+, 3\)")
_TIFF_SOFTWARE, _TIFF_DATE_TIME = 305, 306


def get_software_tag() -> str:
    """Return the value of the `Software` attribute that marks an image as lutloom's output."""
    return f"lutloom {version('lutloom')} image writer"


def is_generated_image(path: Path) -> bool:
    """Return whether lutloom wrote the image at `path`. An empty file counts as its output."""
    if not path.stat().st_size:
        return True
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if _SOFTWARE_TAG.search(header := data[:HEADER_BYTES]) or _NPY_HEADER.match(header):
            return True
        try:
            return _has_writer_settings(path, data)
        except (struct.error, ValueError, LookupError, OverflowError):
            return False


def _has_writer_settings(path: Path, data: mmap.mmap) -> bool:
    """Return whether an image without the software tag has the settings of lutloom's writer.

    Release 0.1.0 wrote no tag. Its DPX files name OpenImageIO itself as their creator. Its other
    files name no software. A TIFF has an empty date, and a PNG or an EXR is compressed at zlib's
    lowest level, which is not the default of OpenImageIO, libpng or OpenEXR.
    """
    if data[:4] in (b"SDPX", b"XPDS"):
        file_name, creator = data[36:136].rstrip(b"\0"), data[160:260].rstrip(b"\0")
        is_own_name = file_name == path.name.encode("ascii", "replace") or b".lutloom-" in file_name
        return is_own_name and bool(re.fullmatch(rb"OpenImageIO \S+ http\S+", creator))
    if data[:4] == b"II*\0":
        return _has_empty_tiff_date(data)
    finders = {b"\x89PNG": _find_png_data, b"v/1\x01": _find_exr_data}
    offset = finders[data[:4]](data)
    if offset is None:
        return False
    (zlib_header,) = struct.unpack_from(">H", data, offset)
    return zlib_header & 0x0FC0 == 0x0800 and zlib_header % 31 == 0


def _find_png_data(data: mmap.mmap) -> int | None:
    """Return the offset of the compressed pixels, or None if another program wrote the file."""
    offset, chunk_types = 8, []
    while (chunk := struct.unpack_from(">I4s", data, offset))[1] != b"IDAT":
        chunk_types.append(chunk[1])
        offset += chunk[0] + 12
    # OpenCV also uses the lowest level, but unlike OpenImageIO it writes no metadata chunk.
    return offset + 8 if len(chunk_types) > 1 and b"Software\0" not in data[:offset] else None


def _has_empty_tiff_date(data: mmap.mmap) -> bool:
    (offset,) = struct.unpack_from("<I", data, 4)
    (tag_count,) = struct.unpack_from("<H", data, offset)
    entries = struct.iter_unpack("<HHII", data[offset + 2 : offset + 2 + 12 * tag_count])
    lengths = {tag: length for tag, _, length, _ in entries}
    return lengths.get(_TIFF_DATE_TIME) == 1 and _TIFF_SOFTWARE not in lengths


def _find_exr_data(data: mmap.mmap) -> int | None:
    """Return the offset of the first block's pixels, or None if the file names its software."""
    offset = 8
    while attribute := re.match(rb"(?s)([^\0]+)\0[^\0]+\0(.{4})", data[offset : offset + 520]):
        if attribute[1].lower() == b"software":
            return None
        offset += attribute.end() + int.from_bytes(attribute[2], "little")
    return struct.unpack_from("<Q", data, offset + 1)[0] + 8
