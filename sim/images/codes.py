"""Converts image files to and from a port's codes. Values are used as stored."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...base.errors import InputError, LutloomWarning
from ...base.option_names import format_option
from ...base.output import UNGUARDED, OutputGuard, PathLike, open_staging_directory
from ...base.sequence import is_pattern
from ...gen.ir.ports import HalfPort, IntPort, Port
from ...gen.ir.processlist import ProcessList
from ...gen.ir.signals import VideoSignal
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints
from . import dpx
from .metadata import ImageMetadata
from .provenance import get_software_tag
from .samples import MOVIE_SUFFIXES, StoredImage, import_oiio, read_stored_image

READABLE_SUFFIXES = (".dpx", ".exr", ".tif", ".tiff", ".png")
WRITABLE_SUFFIXES = (*READABLE_SUFFIXES, ".npy")
ROWS_PER_BLOCK = 64  # converted at a time, to keep float64 copies small
DEFAULT_SIGNAL = VideoSignal()


def read_codes(
    path: PathLike,
    port: Port,
    signal: VideoSignal = DEFAULT_SIGNAL,
    max_side: int | None = None,
    layer: str | None = None,
) -> Ints:
    """Return the image as the nearest codes of `port`, in the shape `(height, width, 3)`.

    With `max_side`, only every nth pixel is read, so that no side exceeds it. `layer` names the
    layer, part or page to read in place of the main one.
    """
    return read_image(path, port, signal, max_side, layer)[0]


def read_image(
    path: PathLike,
    port: Port,
    signal: VideoSignal = DEFAULT_SIGNAL,
    max_side: int | None = None,
    layer: str | None = None,
) -> tuple[Ints, ImageMetadata]:
    """Return the codes as `read_codes` does, and the image's metadata. Clipping gives a warning."""
    image = read_stored_image(Path(path), max_side, layer)
    return convert_stored_image(path, image, port, signal), image.metadata


def convert_stored_image(
    path: PathLike, image: StoredImage, port: Port, signal: VideoSignal, side: str = "in"
) -> Ints:
    """Return the nearest codes of `port` to the samples of `image`, which is from `path`.

    `side` is `in` or `out`, and names the port in a warning.
    """
    values, bits, _, ycbcr = image
    conversion = _select_ycbcr_conversion(path, ycbcr, bits, signal, port)
    codes, clipped_count = np.empty(values.shape, np.int32), 0
    for row in range(0, len(values), ROWS_PER_BLOCK):
        block = values[row : row + ROWS_PER_BLOCK]
        if conversion and bits:
            block = conversion(block / ((1 << bits) - 1))
        elif bits is None:
            clipped_count += _count_clipped_pixels(block, port)
        elif signal.is_full_range_rgb:
            block = block / ((1 << bits) - 1)
        else:
            block = port.decode(_rescale_codes(block, signal, bits, port.bits))
        codes[row : row + ROWS_PER_BLOCK] = port.encode(block)
    if clipped_count:
        suggestion = (
            f"; {format_option(f'--{side}-format', 'half')} keeps them"
            if port.span.low == 0
            else ""
        )
        _warn_of_clipping(
            path, clipped_count / codes[..., 0].size, f"the {port} {side}put's range{suggestion}"
        )
    return codes  # pyright: ignore[reportReturnType]


def _select_ycbcr_conversion(
    path: PathLike, ycbcr: VideoSignal | None, bits: int | None, signal: VideoSignal, port: Port
) -> ProcessList | None:
    """Return the conversion for a file marked as `ycbcr` if `signal` is R'G'B', or else None."""
    if ycbcr is None or ycbcr == VideoSignal(signal.encoding, signal.legal):
        return None
    if signal.is_rgb and bits is None:
        raise InputError(
            f"{path}: cannot convert floating-point Y'CbCr to RGB; use "
            f"{format_option('--in-signal')}"
        )
    if not signal.is_rgb or bits is None:
        message = f"{path}: it is marked as {ycbcr}, but its samples are taken as {signal}"
        warnings.warn(message, LutloomWarning, stacklevel=1)
        return None
    message = f"{path}: it holds Y'CbCr, which is taken as {ycbcr} and converted to {signal}"
    warnings.warn(message, LutloomWarning, stacklevel=1)
    return ycbcr.build_decoder(bits) + signal.build_encoder(port.bits)


def _rescale_codes(codes: np.ndarray, signal: VideoSignal, bits: int, new_bits: int) -> Floats:
    """Return `codes` of shape `(..., 3)` rescaled from `bits` to `new_bits`, without rounding.

    Legal levels double with each bit. Full-range levels are scaled to the maximum code, and their
    chroma is scaled about its neutral value.
    """
    if signal.legal:
        return codes * 2.0 ** (new_bits - bits)
    neutral = np.array([0, 0, 0] if signal.is_rgb else [0, 0.5, 0.5])
    stretch = ((1 << new_bits) - 1) / ((1 << bits) - 1)
    return (codes - neutral * (1 << bits)) * stretch + neutral * (1 << new_bits)


def _count_clipped_pixels(values: np.ndarray, port: Port) -> int:
    """Return the number of pixels that `port` would change by more than rounding."""
    if not isinstance(port, IntPort):
        return 0
    low, high = port.decode([port.span.low - 0.5, port.span.high + 0.5])
    return int(((values < low) | (values > high)).any(axis=-1).sum())


def _warn_of_clipping(path: PathLike, fraction: float, limit: str) -> None:
    amount = f"{100 * fraction:.3g}%" if fraction >= 1e-4 else "under 0.01%"
    message = f"{path}: {amount} of the pixels are clipped to {limit}"
    warnings.warn(message, LutloomWarning, stacklevel=1)


def check_writable(path: PathLike) -> None:
    """Raise an InputError unless the suffix of `path` is that of a writable image format."""
    path = Path(path)
    if path.suffix.lower() in MOVIE_SUFFIXES:
        frames = str(path.with_suffix(".dpx"))
        if not is_pattern(path):  # a single image may have no number for a pattern
            frames = f"{frames} for one or {path.with_suffix('.%04d.dpx')} for a sequence"
        suggestion = f"write frames, such as {frames}, and join them with ffmpeg"
        raise InputError(f"{path}: cannot write a movie; {suggestion}")
    if path.suffix.lower() not in WRITABLE_SUFFIXES:
        raise InputError(
            f"{path}: cannot write this image format; use {', '.join(WRITABLE_SUFFIXES)}"
        )


def warn_of_unlabelled_ycbcr(paths: Iterable[Path], signal: VideoSignal) -> None:
    """Warn once if Y'CbCr is written to a format that cannot be marked as such, as only DPX can."""
    unlabelled = [path for path in paths if path.suffix.lower() not in (".dpx", ".npy")]
    if unlabelled and not signal.is_rgb:
        reason = "its channels R, G and B hold Y', Cb and Cr; only a DPX is marked as Y'CbCr"
        warnings.warn(f"{unlabelled[0]}: {reason}", LutloomWarning, stacklevel=1)


def write_codes(
    path: PathLike,
    codes: Ints,
    port: Port,
    signal: VideoSignal = DEFAULT_SIGNAL,
    metadata: ImageMetadata | None = None,
    guard: OutputGuard = UNGUARDED,
) -> None:
    """Write output codes so that reading them back at the same depth gives the same codes.

    A `.npy` file holds the codes themselves. Only EXR and TIFF keep half floats outside 0..1.
    """
    check_writable(path)
    with open_staging_directory(Path(path).parent, guard) as staging_directory:
        write_staged_image(staging_directory, Path(path), codes, port, signal, metadata)


def write_staged_image(
    staging_directory: Path,
    path: Path,
    codes: Ints,
    port: Port,
    signal: VideoSignal = DEFAULT_SIGNAL,
    metadata: ImageMetadata | None = None,
) -> Path:
    """Write the file that is destined for `path` into `staging_directory`, and return its path
    there.

    Equal arguments give identical bytes.
    """
    file, suffix = staging_directory / path.name, path.suffix.lower()
    if suffix == ".npy":
        with file.open("wb") as stream:
            stored = codes.astype(np.uint16)
            np.save(stream, stored.view(np.float16) if isinstance(port, HalfPort) else stored)
        return file
    oiio, (pixels, bits) = import_oiio(), _encode_samples(path, codes, port, signal)
    sample_type = {"float16": "half", "float32": "float"}.get(pixels.dtype.name, pixels.dtype.name)
    spec = oiio.ImageSpec(codes.shape[1], codes.shape[0], 3, sample_type)
    (metadata or ImageMetadata()).apply_to_spec(spec, path)
    spec.attribute("Software", get_software_tag())
    if suffix == ".dpx":
        pixels = pixels if signal.is_rgb else np.ascontiguousarray(pixels[..., dpx.CBYCR_ORDER])
    else:
        spec.attribute("compression", "zip:1")  # the default level takes longer than the simulation
        spec.attribute("png:compressionLevel", 1)
    if bits in (10, 12):
        spec.attribute("oiio:BitsPerSample", bits)
    image_output = oiio.ImageOutput.create(str(file))
    if not (
        image_output
        and image_output.open(str(file), spec)
        and image_output.write_image(pixels)
        and image_output.close()
    ):
        reason = image_output.geterror() if image_output else oiio.geterror()
        raise InputError(f"{path}: cannot write the image: {reason.strip()}")
    if suffix == ".dpx":
        dpx.correct_written_file(file, spec, signal)
    return file


def _encode_samples(
    path: Path, codes: Ints, port: Port, signal: VideoSignal
) -> tuple[np.ndarray, int | None]:
    """Return the samples to pass to OpenImageIO, and the file's bit depth if they are integers."""
    suffix, is_half = path.suffix.lower(), isinstance(port, HalfPort)
    all_codes = np.arange(port.span.high + 1)[:, None].repeat(3, axis=1)
    values, bits = port.decode(all_codes), None
    if suffix == ".exr" or (is_half and suffix.startswith(".tif")):
        levels = values.astype(np.float16 if is_half and suffix == ".exr" else np.float32)
    else:
        narrow_depths = (8, 10, 12) if suffix == ".dpx" else (8,)
        bits = port.bits if port.bits in narrow_depths else 16
        dtype = np.uint8 if bits == 8 else np.uint16
        max_value = np.iinfo(dtype).max
        # OpenImageIO narrows full-scale samples to a DPX's 10 or 12 bits itself.
        has_same_depth = is_half or bits == port.bits
        levels = (
            values * max_value
            if has_same_depth
            else _rescale_codes(all_codes, signal, port.bits, bits)
        )
        if (
            is_half
            and (is_clipped := ((levels < -0.5) | (levels > max_value + 0.5))[:, 0][codes]).any()
        ):
            _warn_of_clipping(path, is_clipped.any(axis=-1).mean(), "0..1; EXR and TIFF keep them")
        levels = np.rint(np.clip(levels, 0, max_value)).astype(dtype)
    pixels, tables = np.empty(codes.shape, levels.dtype), np.ascontiguousarray(levels.T)
    for row in range(0, len(codes), ROWS_PER_BLOCK):
        for channel, table in enumerate(tables):
            pixels[row : row + ROWS_PER_BLOCK, :, channel] = table.take(
                codes[row : row + ROWS_PER_BLOCK, :, channel]
            )
    return pixels, bits
