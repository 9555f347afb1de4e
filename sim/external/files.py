"""Reads a stimulus or a response, from an image or from a NumPy array."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...base.errors import InputError, LutloomWarning
from ...base.option_names import format_option
from ...base.output import PathLike
from ...gen.ir.ports import IntPort, Port
from ...gen.ir.signals import VideoSignal
from ...hw.datapath.fixed_point import Ints
from ..images.codes import convert_stored_image
from ..images.metadata import ImageMetadata
from ..images.samples import MAX_PIXELS, StoredImage, read_stored_image


def read_code_image(
    path: PathLike, port: Port, signal: VideoSignal, side: str
) -> tuple[Ints, int | None]:
    """Return the file as codes of `port`, and its bit depth unless it holds floats.

    `side` is `in` for a stimulus, which must hold exact codes, or `out` for a response.
    """
    path = Path(path)
    is_array = path.suffix.lower() == ".npy"
    image = _read_array(path, port, side) if is_array else read_stored_image(path)
    if isinstance(port, IntPort) and image.bits and image.bits > port.bits:
        shift = image.bits - port.bits
        if not (image.values & ((1 << shift) - 1)).any():  # Capture cards pad codes with zeros.
            image = image._replace(values=image.values >> shift, bits=port.bits)
    # A file may hold the reserved codes that an output with headroom never gives.
    if isinstance(port, IntPort):
        port = replace(port, span=replace(port.span, low=0, high=port.full_scale))
    codes = convert_stored_image(path, image, port, signal, side)
    if side != "in" or not isinstance(port, IntPort):
        return codes, image.bits
    # An array does not record its bit depth, but every stimulus reaches white.
    has_other_depth = is_array and 2 * int(codes.max()) < port.full_scale
    if signal.is_full_range_rgb:
        values = image.values[::7] / ((1 << image.bits) - 1 if image.bits else 1)
        has_other_depth |= np.abs(values * port.full_scale - codes[::7]).max() > 0.25
    if has_other_depth:
        raise InputError(
            f"{path}: it does not hold {port} codes; pass the {format_option('--in-bits')} and "
            f"{format_option('--in-format')} that the stimulus was made with"
        )
    return codes, image.bits


def _read_array(path: Path, port: Port, side: str) -> StoredImage:
    """Read a `.npy` file of integer codes, or of floats in which 1.0 is full scale.

    Any alpha channel is ignored. Bytes have 8 bits. Other integers have the depth of `port`, or
    the next even one that fits them.
    """
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path}: cannot read it as a NumPy array: {error}") from None
    if not (
        values.ndim in (2, 3)
        and values.shape[-1] in ((3, 4) if values.ndim == 3 else (3,))
        and values.dtype.kind in "iuf"
        and 0 < values.size <= values.shape[-1] * MAX_PIXELS
    ):
        raise InputError(
            f"{path}: expected numbers of shape (height, width, 3 or 4) or (pixels, 3), not "
            f"{values.dtype} of {values.shape}"
        )
    values = np.array(values[..., :3], ndmin=3)
    if values.dtype.kind == "f":
        is_codes = isinstance(port, IntPort) and values.max() > 1 and not (values % 1).any()
        if not is_codes:
            return StoredImage(values, None, ImageMetadata())
    if not 0 <= values.min() <= values.max() < 1 << 16:
        raise InputError(
            f"{path}: its codes lie from {values.min()} to {values.max()}, outside 0 to 65535"
        )
    codes = values.astype(np.uint16)
    if not isinstance(port, IntPort):
        return StoredImage(codes.view(np.float16), None, ImageMetadata())
    bits = 8 if values.itemsize == 1 else port.bits
    if (used_bits := int(codes.max()).bit_length()) > bits:
        message = f"{path}: its codes reach {codes.max()}, which exceeds {bits} bits"
        if used_bits == bits + 1:  # This is more likely an overflow than another bit depth.
            raise InputError(f"{message}; clip them, or set {format_option(f'--{side}-bits')}")
        bits = used_bits + used_bits % 2
        warnings.warn(f"{message}, so they are read as {bits}-bit", LutloomWarning, stacklevel=1)
    return StoredImage(codes, bits, ImageMetadata())
