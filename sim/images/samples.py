"""Reads the stored samples of an image's three colour channels, and its metadata."""

import math
import re
import shlex
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError, LutloomWarning
from ...base.printable import sanitise_text
from ...gen.ir.signals import VideoSignal
from . import dpx
from .layers import ImagePart, format_names, select_channels
from .metadata import ImageMetadata
from .photometric import (
    MIN_IS_BLACK,
    MIN_IS_WHITE,
    PALETTE,
    check_colour_model,
    get_photometric,
    insert_photometric_name,
    read_palette_tiff,
)

MAX_PIXELS = 1 << 28
MOVIE_SUFFIXES = (
    ".mov",
    ".mp4",
    ".m4v",
    ".mxf",
    ".mkv",
    ".webm",
    ".avi",
    ".mpg",
    ".mts",
    ".ts",
    ".y4m",
)
# How QuickTime, MP4 (but not a still in that container), MXF, Matroska and AVI files start.
_MOVIE_SIGNATURE = re.compile(
    rb"....(?:moov|mdat|wide|ftyp(?!avif|hei|mif))|\x06\x0e\x2b\x34|\x1a\x45\xdf\xa3|RIFF....AVI",
    re.S,
)
# libjpeg only warns of these, and synthesises the missing pixels.
_MISSING_JPEG_DATA = re.compile(r"Premature end of JPEG|Corrupt JPEG data: (?!\d+ extraneous)")
_YCBCR = ["Y", "Cb", "Cr"]
_MAX_PARTS = 1000
_BAND_PIXELS = 1 << 20


class StoredImage(NamedTuple):
    """An image's samples. `bits` is the depth of integer `values`, and `ycbcr` their marked
    coding.
    """

    values: np.ndarray
    bits: int | None
    metadata: ImageMetadata
    ycbcr: VideoSignal | None = None


def import_oiio() -> Any:
    """Return the module OpenImageIO."""
    import OpenImageIO  # slow to load, and most commands have no use for it

    return OpenImageIO


def reject_movie(path: Path) -> None:
    """Raise an InputError if `path` is a movie, with the ffmpeg command that extracts its
    frames.
    """
    if path.suffix.lower() in MOVIE_SUFFIXES or _MOVIE_SIGNATURE.match(_read_signature(path)):
        movie, frames = (shlex.quote(str(p)) for p in (path, path.with_suffix(".%06d.dpx")))
        command = f"ffmpeg -i {movie} -pix_fmt rgb48le {frames}"
        raise InputError(f"{path}: it is a movie; make frames of it with: {command}")


def _read_signature(path: Path) -> bytes:
    """Return the first 16 bytes of the file."""
    try:
        with path.open("rb") as file:
            return file.read(16)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def read_stored_image(
    path: Path, max_side: int | None = None, layer: str | None = None
) -> StoredImage:
    """Read the samples of `path` in the shape `(height, width, 3)`, repeating a grey channel.

    With `max_side`, only every nth pixel is read, so that no side exceeds it. `layer` names the
    layer, part or page to read in place of the main one.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    reject_movie(path)
    return (_read_dpx if _read_signature(path)[:4] in dpx.BYTE_ORDER_BY_MAGIC else _read_with_oiio)(
        path, max_side, layer
    )


def _compute_pixel_step(width: int, height: int, max_side: int | None) -> int:
    """Return the subsampling step that makes neither side exceed `max_side`."""
    return math.ceil(max(width, height) / max_side) if max_side else 1


def _read_dpx(path: Path, max_side: int | None, layer: str | None) -> StoredImage:
    """Read a DPX file's pixels with `DpxFile`, and its metadata with OpenImageIO."""
    file = dpx.DpxFile(path)
    _check_size(path, file.width * file.height)
    channels = file.read_channels()
    with tempfile.TemporaryDirectory() as directory:
        (header := Path(directory, "header.dpx")).write_bytes(file.get_full_header())
        with _open_image(header, path) as image_input:
            metadata = ImageMetadata.from_spec(image_input.spec())
    is_ycbcr = set(_YCBCR) <= channels.keys()
    names = ["Y"] if is_ycbcr else [name for name in channels if channels[name].size]
    _, colour = select_channels(path, [ImagePart("", names)], layer)
    colour = _YCBCR if is_ycbcr else colour
    step = _compute_pixel_step(file.width, file.height, max_side)
    values = np.stack([channels[name][::step, ::step] for name in colour], axis=-1)
    metadata = replace(metadata, omitted=_describe_omitted_channels(list(channels), colour))
    return StoredImage(values, file.bits, metadata, file.ycbcr if is_ycbcr else None)


def _read_with_oiio(path: Path, max_side: int | None, layer: str | None) -> StoredImage:
    """Read an image in any format but DPX."""
    oiio = import_oiio()
    with _open_image(path, path) as image_input:
        parts = _list_parts(path, image_input)
        part_index, colour = select_channels(path, parts, layer)
        image_input.seek_subimage(part_index, 0)
        spec = image_input.spec()
        _check_size(path, spec.width * spec.height, is_flat=not spec.deep and spec.depth <= 1)
        names = list(parts[part_index].channels)
        indices = [names.index(name) for name in colour]
        check_colour_model(path, image_input.format_name(), spec, indices)
        is_integer = spec.format.basetype in (oiio.UINT8, oiio.UINT16)
        step, channels = (
            _compute_pixel_step(spec.width, spec.height, max_side),
            (min(indices), max(indices) + 1),
        )
        if get_photometric(spec) == PALETTE:
            values = read_palette_tiff(path, part_index, step)
        else:
            values = _read_subsampled(
                image_input, step, channels, spec.format if is_integer else "float"
            )
        decoder_message = image_input.geterror().replace(f' ("{path}")', "").strip()
        if values is None or _MISSING_JPEG_DATA.search(decoder_message):
            raise InputError(f"{path}: the image is damaged: {decoder_message}")
        if decoder_message:
            warnings.warn(f"{path}: {sanitise_text(decoder_message)}", LutloomWarning, stacklevel=1)
        omitted = _describe_omitted_channels(names, colour) + _describe_omitted_parts(
            parts, part_index
        )
        metadata = replace(ImageMetadata.from_spec(spec), omitted=omitted)
    values = values[..., [index - channels[0] for index in indices]]
    if not is_integer:
        return StoredImage(values, None, metadata)
    container_bits = 8 * values.itemsize
    if get_photometric(spec) == MIN_IS_WHITE and container_bits == 16:
        values = ~values  # OpenImageIO inverts only samples of up to 8 bits
    # Narrower samples arrive widened to their container. Below 8 bits, the attribute may give the
    # width of a palette index instead.
    bits = metadata.source.get_int_attribute("oiio:BitsPerSample", container_bits)
    bits = bits if 8 < bits < container_bits else container_bits
    return StoredImage(values >> (container_bits - bits), bits, metadata)


def _list_parts(path: Path, image_input: Any) -> list[ImagePart]:
    """Return the parts of an EXR or the pages of a TIFF. Most files have one."""
    parts: list[ImagePart] = []
    while len(parts) < _MAX_PARTS and image_input.seek_subimage(len(parts), 0):
        spec = image_input.spec()
        is_thumbnail = bool(spec.get_int_attribute("tiff:subfiletype", 0) & 1)
        names = spec.channelnames
        if get_photometric(spec) in (MIN_IS_WHITE, MIN_IS_BLACK) and names == ("R", "G"):
            names = "Y", "A"  # OpenImageIO misnames grey with an extra sample of unspecified type
        parts.append(ImagePart(spec.get_string_attribute("name"), names, is_thumbnail))
    message = image_input.geterror()  # seeking past the last part can leave an error
    if not parts:
        raise InputError(f"{path}: the image is damaged: {sanitise_text(message)}")
    return parts


def _read_subsampled(
    image_input: Any, step: int, channels: tuple[int, int], sample_type: Any
) -> np.ndarray | None:
    """Return every `step`th pixel of the range `channels`, or None if the file is damaged.

    It reads one band at a time, since a small file can hold a huge image.
    """
    part_index = image_input.current_subimage()
    if step == 1:
        return image_input.read_image(part_index, 0, *channels, sample_type)
    spec, bands = image_input.spec(), []
    band_height = spec.tile_height or max(_BAND_PIXELS // spec.width, 1)
    for top in range(0, spec.height, band_height):
        ys = spec.y + top, spec.y + min(top + band_height, spec.height)
        if spec.tile_height:
            xs, zs = (spec.x, spec.x + spec.width), (spec.z, spec.z + 1)
            band = image_input.read_tiles(part_index, 0, *xs, *ys, *zs, *channels, sample_type)
        else:
            band = image_input.read_scanlines(part_index, 0, *ys, spec.z, *channels, sample_type)
        if band is None:
            return None
        band = band.reshape(-1, spec.width, channels[1] - channels[0])
        bands.append(band[-top % step :: step, ::step].copy())
    return np.concatenate(bands)


@contextmanager
def _open_image(file: Path, display_path: Path) -> Iterator[Any]:
    """Open `file` with OpenImageIO and close it afterwards. Messages name `display_path`."""
    oiio = import_oiio()
    hints = oiio.ImageSpec()
    hints.attribute("oiio:UnassociatedAlpha", 1)  # or colours would be multiplied by it
    image_input = oiio.ImageInput.open(str(file), hints)
    if not image_input:
        message = oiio.geterror().replace(str(file), str(display_path)).strip() or "unknown format"
        message = insert_photometric_name(message.splitlines()[0])
        raise InputError(f"{display_path}: cannot read it as an image: {message}")
    try:
        yield image_input
    finally:
        image_input.close()


def _check_size(path: Path, pixel_count: int, is_flat: bool = True) -> None:
    if pixel_count > MAX_PIXELS or not is_flat:
        raise InputError(f"{path}: not a flat image of at most {MAX_PIXELS:,} pixels")


def _describe_omitted_channels(names: Sequence[str], colour: Sequence[str]) -> tuple[str, ...]:
    """Describe the channels in `names` that are not in `colour`."""
    others = ["alpha" if name == "A" else name for name in names if name not in colour]
    return (f"the channel{'s' * (len(others) > 1)} {format_names(others)}",) if others else ()


def _describe_omitted_parts(parts: Sequence[ImagePart], part_index: int) -> tuple[str, ...]:
    """Describe the parts of an EXR, or the pages of a TIFF, other than that at `part_index`."""
    names = [part.name or str(index + 1) for index, part in enumerate(parts) if index != part_index]
    return (f"the part{'s' * (len(names) > 1)} {format_names(names)}",) if names else ()
