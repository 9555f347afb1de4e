"""Derives the front end's settings from a header, and reads the frame's packed words."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.printable import quote_text
from ...hw.datapath.fixed_point import Ints
from ...hw.raw.front_end import compute_sensor_rgb
from ...hw.raw.settings import (
    BAYER_ORDERS,
    GAIN_FRAC_BITS,
    MAX_HEIGHT,
    MAX_WIDTH,
    MIN_HEIGHT,
    MIN_WIDTH,
    FrontEndSettings,
)
from ...hw.raw.unpack import DEFAULT_PACKING, MINI_PACKING, PACKINGS
from .header import (
    HEADER_BYTES,
    RawHeader,
    create_field_error,
    format_path_prefix,
    get_camera_key,
    read_bytes,
    warn_about_header,
)

MIN_BALANCE_FACTOR, BALANCE_FACTOR_LIMIT = 1 / 32, 16  # between them a gain holds a float32 exactly
_BAYER_ORDER_BY_CAMERA = {"ALEXA": "GRBG", "AMINI": "BGGR", "ALEXA65": "GBRG", "ALEXALF": "GBRG"}


def get_settings(header: RawHeader) -> FrontEndSettings:
    """Return the values of the front end's settings ports, for steps 1 to 3 of RDD 31."""
    return FrontEndSettings(
        *get_frame_size(header),
        BAYER_ORDERS.index(get_bayer_order(header)),
        *_compute_gains(header),
    )


def get_frame_size(header: RawHeader) -> tuple[int, int]:
    """Return the frame's width and height, or raise an InputError if they are unsupported."""
    if header.size is None:
        raise create_field_error(header, "size", "the size is not filled in")
    width, height = header.size
    if width % 2 or not (MIN_WIDTH <= width <= MAX_WIDTH and MIN_HEIGHT <= height <= MAX_HEIGHT):
        raise create_field_error(
            header,
            "size",
            f"the size {width}x{height} is impossible: the width must be even and from "
            f"{MIN_WIDTH} to {MAX_WIDTH}, and the height from {MIN_HEIGHT} to {MAX_HEIGHT}",
        )
    return width, height


def get_bayer_order(header: RawHeader) -> str:
    """Return the header's Bayer order, or else the default for its camera."""
    if header.bayer is None:
        if get_camera_key(header) not in _BAYER_ORDER_BY_CAMERA:
            warn_about_header(
                header,
                f"no Bayer order and no known camera: taking GRBG; {format_option('--bayer')} "
                "overrides it",
            )
        return _BAYER_ORDER_BY_CAMERA.get(get_camera_key(header), "GRBG")
    if header.bayer.upper() not in BAYER_ORDERS:
        known_names = ", ".join(BAYER_ORDERS)
        raise create_field_error(
            header, "bayer", f"{quote_text(header.bayer)} is not a Bayer order; use {known_names}"
        )
    mini_order = _BAYER_ORDER_BY_CAMERA["AMINI"]
    if (
        get_camera_key(header) == "AMINI"
        and header.bayer != mini_order
        and "bayer" not in header.given
    ):
        warn_about_header(
            header,
            f"taking {header.bayer}, though an ALEXA Mini is {mini_order}; "
            f"{format_option('--bayer')} overrides it",
        )
    return header.bayer.upper()


def get_packing(header: RawHeader) -> str:
    """Return the header's packing, or else the one that its camera uses."""
    if header.packing is None:
        if get_camera_key(header) == "AMINILF":
            options = (
                f"{format_option('--packing', DEFAULT_PACKING)} or "
                f"{format_option('--packing', MINI_PACKING)}"
            )
            message = f"the ALEXA Mini LF's packing is not known; choose {options}"
            raise InputError(f"{format_path_prefix(header)}{message}. The wrong one gives noise")
        return MINI_PACKING if get_camera_key(header) == "AMINI" else DEFAULT_PACKING
    if header.packing.lower() not in PACKINGS:
        known_names = " or ".join(PACKINGS)
        raise create_field_error(
            header, "packing", f"{quote_text(header.packing)} is not a packing; use {known_names}"
        )
    return header.packing.lower()


def _compute_gains(header: RawHeader) -> list[int]:
    """Return the red, green and blue white balance gains in fixed point."""
    if header.balanced:
        return [1 << GAIN_FRAC_BITS] * 3
    if header.white_balance is None:
        raise create_field_error(
            header, "white_balance", "the white balance factors are not filled in"
        )
    with np.errstate(over="ignore"):
        factors = np.array(header.white_balance, np.float32)
    if factors.shape != (3,) or not np.all(
        (factors >= MIN_BALANCE_FACTOR) & (factors < BALANCE_FACTOR_LIMIT)
    ):
        raise create_field_error(
            header,
            "white_balance",
            f"white balance takes three factors from 1/32 to below {BALANCE_FACTOR_LIMIT}, not "
            + ", ".join(f"{factor:g}" for factor in factors.flat),
        )
    return [int(float(factor) * (1 << GAIN_FRAC_BITS)) for factor in factors]


def get_active_area(header: RawHeader) -> tuple[slice, slice]:
    """Return the active area as slices of rows and columns. By default it is the whole frame."""
    size = get_frame_size(header)
    left, top, width, height = header.active_area or (0, 0, *size)
    if not (0 <= left < left + width <= size[0] and 0 <= top < top + height <= size[1]):
        raise create_field_error(
            header,
            "active_area",
            f"the active area, {width}x{height} at {left}, {top}, "
            f"does not lie in the {size[0]}x{size[1]} frame",
        )
    return slice(top, top + height), slice(left, left + width)


def read_words(header: RawHeader) -> NDArray[np.uint32]:
    """Return the packed words of the frame that `header` was read from. Trailing data is
    ignored.
    """
    path, offset, byte_count = _locate_image_data(header)
    data = read_bytes(path, offset, byte_count)
    if len(data) < byte_count:
        width, height = get_frame_size(header)
        raise InputError(
            f"{format_path_prefix(header)}truncated: a {width}x{height} frame takes "
            f"{byte_count:,} bytes from byte {offset:,}, and the file holds {len(data):,} of them"
        )
    return np.frombuffer(data, "<u4")


def check_frame_complete(header: RawHeader) -> None:
    """Raise the errors that `read_words` would, but read only the last byte of a complete frame."""
    path, offset, byte_count = _locate_image_data(header)
    if not read_bytes(path, offset + byte_count - 1, 1):
        read_words(header)


def _locate_image_data(header: RawHeader) -> tuple[Path, int, int]:
    """Return the path, the byte offset and the length in bytes of the frame's image data."""
    if header.path is None:
        raise InputError("this header was not read from a file, so it has no frame")
    width, height = get_frame_size(header)
    _check_data_size(header, width, height)
    offset = HEADER_BYTES if header.data_offset is None else header.data_offset
    if offset < HEADER_BYTES:
        raise create_field_error(
            header, "data_offset", f"image data at byte {offset} would lie in the header"
        )
    return header.path, offset, 4 * FrontEndSettings(width, height, bayer=0).word_count


def _check_data_size(header: RawHeader, width: int, height: int) -> None:
    """Raise an InputError if the data size implies compression or 13-bit photosites."""
    if header.data_size is None:
        return
    bits = 8 * header.data_size / (width * height)
    if bits == 13:
        message = "13 bits a photosite is ALEXA 35 ARRIRAW, which is another format"
    elif bits < 12:
        message = (
            f"{header.data_size:,} bytes are too few for {width}x{height} photosites of 12 bits: "
            f"the frame is compressed, or its size is wrong ({format_option('--size')} overrides "
            "that)"
        )
    else:
        return
    raise create_field_error(header, "data_size", message)


def read_sensor_rgb(header: RawHeader) -> Ints:
    """Read a frame, and compute the front end's output for it, bit for bit.

    These are steps 1 to 3 of SMPTE RDD 31: linearising, white balance and demosaicing.

    Parameters
    ----------
    header : RawHeader
        From `read_header`, perhaps with values overridden.

    Returns
    -------
    ndarray of int, of shape (height, width, 3)
        Sensor RGB. Divided by 65535, it is the input of `log_c`.

    Raises
    ------
    InputError
        If the header has no file, the frame is truncated or compressed, or its size, packing, Bayer
        order or white balance is unusable.
    """
    return compute_sensor_rgb(read_words(header), get_settings(header), get_packing(header))
