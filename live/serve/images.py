"""Renders the preview: a chart or the user's image, through the active look's bit-exact model."""

import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ...base.errors import InputError
from ...gen.compiler.design import Design
from ...gen.ir.pixel_error import compute_pixel_errors
from ...gen.ir.ports import Port, create_port
from ...gen.ir.signals import COLOUR_BARS, VideoSignal
from ...gen.ir.steps import Floats
from ...gen.video.adapter import Video
from ...hw.datapath.fixed_point import Ints
from ..grab import Frame
from .records import SCRATCH_PREFIX
from .store import StoreError

MAX_IMAGE_BYTES = 256 << 20
MAX_IMAGE_PIXELS = 1 << 26  # an 8K frame has half as many
# The chart's size. An image is subsampled until no side exceeds the width.
PREVIEW_WIDTH, PREVIEW_HEIGHT = 960, 540
STORED_IMAGE_PORT = create_port("in", "int", 16)
# Formats that are known to be self-contained, by how their files start.
_SUFFIXES_BY_SIGNATURE = {
    b"\x89PNG": ".png",
    b"\xff\xd8\xff": ".jpg",
    b"II*\0": ".tif",
    b"MM\0*": ".tif",
    b"SDPX": ".dpx",
    b"XPDS": ".dpx",
    b"v/1\x01": ".exr",
}
# The error view's colour scale, in codes. Rounding alone gives up to half a code.
_ERROR_CODES = (0, 0.5, 1, 4)
_ERROR_COLOURS = np.array([(0, 0, 0), (40, 70, 110), (240, 200, 80), (255, 60, 50)])

ReadCodes = Callable[..., Ints]  # the image reader of `sim/`, which `live/` may not import


def detect_image_suffix(data: bytes) -> str | None:
    """Return the suffix for the image format of `data`, or None if it is not a supported image."""
    return next(
        (
            suffix
            for signature, suffix in _SUFFIXES_BY_SIGNATURE.items()
            if data.startswith(signature)
        ),
        None,
    )


@contextmanager
def _write_temporary_file(data: bytes, scratch_directory: Path) -> Iterator[Path]:
    """Yield the path of a temporary copy of the image `data` in `scratch_directory`."""
    try:
        with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=scratch_directory) as directory:
            (path := Path(directory, f"upload{detect_image_suffix(data)}")).write_bytes(data)
            yield path
    except OSError as error:
        raise StoreError(f"the store cannot be written: {error.strerror or error}") from None


def encode_preview_image(data: bytes, read_codes: ReadCodes, scratch_directory: Path) -> bytes:
    """Return the image file `data`, subsampled and oriented, as 16-bit codes in NumPy's file
    format.
    """
    import OpenImageIO  # slow to load

    oiio: Any = OpenImageIO
    orientation = 1
    with _write_temporary_file(data, scratch_directory) as path:
        if source := oiio.ImageInput.open(str(path)):
            pixel_count = source.spec().image_pixels()
            orientation = source.spec().get_int_attribute("Orientation", 1)
            source.close()
            if pixel_count > MAX_IMAGE_PIXELS:
                raise InputError(f"it has more pixels than the limit of {MAX_IMAGE_PIXELS:,}")
        oiio.geterror()  # clears the error, which `read_codes` reports itself
        try:
            codes = read_codes(path, STORED_IMAGE_PORT, max_side=PREVIEW_WIDTH)
        except InputError as error:
            message = str(error).removeprefix(f"{path}: ").replace(str(path), "it")
            raise InputError(message) from None
    np.save(stream := io.BytesIO(), _apply_orientation(codes, orientation).astype(np.uint16))
    return stream.getvalue()


def _apply_orientation(codes: Ints, orientation: int) -> Ints:
    """Return the image `codes` as it is meant to be seen, for an EXIF `orientation` of 1 to 8."""
    if orientation in (5, 6, 7, 8):
        codes = codes.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        codes = codes[:, ::-1]
    if orientation in (3, 4, 7, 8):
        codes = codes[::-1]
    return np.ascontiguousarray(codes)


def decode_preview_image(data: bytes) -> Floats:
    """Return the pixels, in 0..1, of a result of `encode_preview_image`."""
    try:
        return STORED_IMAGE_PORT.decode(np.load(io.BytesIO(data), allow_pickle=False))
    except ValueError:
        raise InputError("its file in the store is not an image") from None


def generate_chart() -> Floats:
    """Return the test chart: twelve hues at three levels, 75% bars, eleven steps of grey and a
    ramp.

    The hues are pale and lie around a log signal's mid grey, so a camera's LUT keeps them in gamut.
    """
    angles = np.arange(12)[:, None] / 12 - np.arange(3) / 3
    hues = np.cos(2 * np.pi * angles)
    gap, backdrop = 8, 0.15

    def draw_patch_row(colours: Floats, height: int) -> Floats:
        row = np.full((PREVIEW_WIDTH, 3), backdrop)
        edges = np.linspace(0, PREVIEW_WIDTH - gap, len(colours) + 1).astype(int)
        for colour, (left, right) in zip(colours, pairwise(edges), strict=True):
            row[left + gap : right] = colour
        return np.vstack(
            [np.full((gap, PREVIEW_WIDTH, 3), backdrop), np.tile(row, (height - gap, 1, 1))]
        )

    rows = [draw_patch_row(level + 0.07 * hues, 88) for level in (0.56, 0.43, 0.3)]
    rows += [
        draw_patch_row(0.75 * COLOUR_BARS, 88),
        draw_patch_row(np.linspace(np.zeros(3), np.ones(3), 11), 88),
    ]
    rows.append(np.full((gap, PREVIEW_WIDTH, 3), backdrop))
    ramp = np.linspace(np.zeros(3), np.ones(3), PREVIEW_WIDTH)
    return np.vstack([*rows, np.tile(ramp, (PREVIEW_HEIGHT - sum(map(len, rows)), 1, 1))])


class PreviewInput:
    """An image as the box's input codes: a grabbed frame, or encoded from full-range R'G'B'.

    `pixel_indexes` maps each pixel to a row of `unique_codes`, so that each colour is evaluated
    once.
    """

    def __init__(self, image: Floats | Frame, input: Port, video: Video | None) -> None:
        video = video or Video()
        self.port, self.signal = input, VideoSignal.parse(video.in_signal)
        self.out_signal = VideoSignal.parse(video.out_signal)
        if isinstance(image, Frame):
            self.codes = image.codes
        else:
            is_coded = self.signal.is_full_range_rgb
            coded = image if is_coded else self.signal.build_encoder(input.bits)(image)
            self.codes = np.asarray(input.encode(coded), np.int64)
        packed = self.codes.reshape(-1, 3) @ (1 << np.array([32, 16, 0], np.int64))
        _, first_indexes, index = np.unique(packed, return_index=True, return_inverse=True)
        self.unique_codes, self.pixel_indexes = (
            self.codes.reshape(-1, 3)[first_indexes],
            index.reshape(self.codes.shape[:2]),
        )


@dataclass(frozen=True, eq=False)
class Preview:
    """The result of applying `design` to the image `source`."""

    source: PreviewInput
    design: Design

    @cached_property
    def _outputs(self) -> Ints:
        return self.design.model(self.source.unique_codes)

    def render_image(self, view: str, image_format: str = "png") -> bytes:
        """Return the `input`, `output` or `error` view as an 8-bit file in the format `png` or
        `jpeg`.
        """
        source, design = self.source, self.design
        if view == "error":
            errors = design.output.compute_error(
                self._outputs, design.reference(source.unique_codes)
            )
            max_errors = compute_pixel_errors(errors)
            levels = np.stack(
                [np.interp(max_errors, _ERROR_CODES, c) for c in _ERROR_COLOURS.T], axis=1
            )
        elif view == "input":
            levels = 255 * _decode_to_rgb(source.unique_codes, source.port, source.signal)
        else:
            levels = 255 * _decode_to_rgb(self._outputs, design.output, source.out_signal)
        stream = io.BytesIO()
        options = (
            {"compress_level": 1} if image_format == "png" else {"quality": 95, "subsampling": 0}
        )
        Image.fromarray(np.rint(levels).astype(np.uint8)[source.pixel_indexes]).save(
            stream, image_format, **options
        )
        return stream.getvalue()

    def probe_pixel(self, x: int, y: int) -> dict[str, list[float]]:
        """Return the input codes, output codes and signed errors of the pixel at (`x`, `y`)."""
        height, width, _ = self.source.codes.shape
        if not (0 <= x < width and 0 <= y < height):
            raise InputError(f"({x}, {y}) is outside the image of {width} by {height}")
        codes = self.source.codes[y, x : x + 1]
        readings = {
            "input": codes,
            "output": self.design.model(codes),
            "error": np.nan_to_num(self.design.errors(codes)),
        }
        return {name: values[0].tolist() for name, values in readings.items()}


def _decode_to_rgb(codes: Ints, port: Port, signal: VideoSignal) -> Floats:
    """Return `codes` of `port` and `signal` as full-range R'G'B', clipped to 0..1."""
    values = port.decode(codes)
    return np.clip(
        values if signal.is_full_range_rgb else signal.build_decoder(port.bits)(values), 0, 1
    )
