"""Checks that an image's samples are RGB or grey, and decodes those that OpenImageIO misreads."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6
_PHOTOMETRIC_NAMES = {
    **{MIN_IS_WHITE: "MinIsWhite", MIN_IS_BLACK: "MinIsBlack", RGB: "RGB", PALETTE: "Palette"},
    **{4: "TransparencyMask", 5: "Separated (CMYK)", YCBCR: "YCbCr", 8: "CIELAB"},
    **{9: "ICCLAB (CIELAB)", 10: "ITULAB (CIELAB)", 32803: "CFA", 32844: "LogL"},
    **{32845: "LogLuv", 34892: "LinearRaw"},
}
# OpenImageIO's other readers convert colour models without reporting it, or hold no colour.
_FORMATS = (
    *("openexr", "tiff", "png", "jpeg", "cineon", "bmp", "gif", "hdr", "jpeg2000", "jpegxl"),
    *("pnm", "sgi", "targa", "webp"),
)
_COLOUR_MAP_TAG = 320
_SUGGESTION = "convert the image to RGB"


def get_photometric(spec: Any) -> int | None:
    """Return the photometric interpretation of a TIFF, or None for another format."""
    return spec.getattribute("tiff:PhotometricInterpretation")


def insert_photometric_name(message: str) -> str:
    """Return a message from libtiff with the name of the photometric interpretation in it."""

    def replace_code(match: re.Match[str]) -> str:
        return f"the photometric interpretation {_PHOTOMETRIC_NAMES.get(int(match[1]), match[1])}"

    return re.sub(r"Photometric\w*=(\d+)", replace_code, message)


def check_colour_model(path: Path, format_name: str, spec: Any, indices: list[int]) -> None:
    """Raise an InputError unless the channels at `indices` can be read as RGB or grey levels."""
    if format_name not in _FORMATS:
        raise InputError(f"{path}: cannot read the format {format_name}; use DPX, EXR, TIFF or PNG")
    if (model := spec.get_string_attribute("jpeg:ColorSpace")).endswith("K"):
        raise InputError(f"{path}: cannot read a JPEG of CMYK inks ({model}); {_SUGGESTION}")
    for sample_type in (str(spec.channelformat(index)) for index in indices):
        if sample_type.startswith("int"):
            raise InputError(f"{path}: cannot read signed integer samples ({sample_type})")
        if sample_type == "uint" and format_name == "openexr":
            raise InputError(f"{path}: its channels hold integer ids (UINT), and not colours")
    photometric = get_photometric(spec)
    if photometric is not None and (detail := _find_tiff_limit(spec, photometric)) is not None:
        name = _PHOTOMETRIC_NAMES.get(photometric, photometric)
        message = f"cannot read a TIFF with the photometric interpretation {name}{detail}"
        raise InputError(f"{path}: {message}; {_SUGGESTION}")


def _find_tiff_limit(spec: Any, photometric: int) -> str | None:
    """Return None if the TIFF can be read. Otherwise, return the property that prevents it."""
    bits = spec.get_int_attribute("oiio:BitsPerSample", 8)
    is_grey = photometric in (MIN_IS_WHITE, MIN_IS_BLACK)
    if not is_grey and photometric not in (RGB, PALETTE, YCBCR):
        return ""
    if is_grey != (spec.nchannels < 3):
        return f" and {spec.nchannels} samples a pixel"
    if photometric == MIN_IS_WHITE and str(spec.format) not in ("uint8", "uint16"):
        return f" and {spec.format} samples"
    if photometric in (PALETTE, YCBCR):
        if bits > 8:
            return f" at {bits} bits"
        if (orientation := spec.get_int_attribute("Orientation", 1)) != 1:
            return f" and the orientation {orientation}"  # the decoders would apply it
    return None


def read_palette_tiff(path: Path, page_index: int, step: int) -> np.ndarray:
    """Return the colours of every `step`th pixel. OpenImageIO would truncate them to 8 bits."""
    from PIL import TiffImagePlugin

    try:
        with TiffImagePlugin.TiffImageFile(path) as image:
            image.seek(page_index)
            colours = np.array(image.tag_v2[_COLOUR_MAP_TAG], np.uint16).reshape(3, -1).T
            indices = np.atleast_3d(np.asarray(image))[::step, ::step, 0]
        high_bytes, low_bytes = np.divmod(colours, 256)
        # Programs store an 8-bit colour in the high byte, in the low byte, or in both.
        if not (low_bytes.any() and high_bytes.any()) or np.array_equal(high_bytes, low_bytes):
            colours = (high_bytes | low_bytes).astype(np.uint8)
        return colours[indices]
    except (OSError, SyntaxError, ValueError, LookupError, EOFError) as error:
        raise InputError(f"{path}: cannot read the palette TIFF: {error}") from None
