"""An image's metadata, and the selection of what remains valid after a look is applied."""

import re
import warnings
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from ...base.errors import LutloomWarning

# OpenImageIO's names for the attributes that a look, or rewriting the file, invalidates.
_INVALIDATED_ATTRIBUTES = re.compile(
    r"""
    # The colour encoding.
    .*(colou?r.?space|gamma|chromaticities).* | ICCProfile.* | CICP | colorInteropID
    | whiteLuminance | adoptedNeutral | acesImageContainerFlag | (rendering|lookMod)Transform
    | dpx:(Transfer|Colorimetric|(Low|High)(Data|Quantity)|(Black|White)Level|BlackGain|BreakPoint)
    # How the pixels were stored, and by what.
    | (oiio|openexr|tiff|png|jpeg):.* | compression | planarconfig | textureformat | Software
    | dpx:(ImageDescriptor|Packing|EndOf.*Padding|Version|DittoKey|EncryptKey)
    # Other channels, parts and previews, which are left behind.
    | cryptomatte/.* | multiView | chunkCount | type | thumbnail_.*
    """,
    re.VERBOSE | re.IGNORECASE,
)
_SCALE_ATTRIBUTES = "PixelAspectRatio", "XResolution", "YResolution"
_DROP_FRAME, _TIMECODE_DIGITS = 1 << 6, 0x3F7F7F3F  # in a packed SMPTE timecode
_NTSC_RATIO = Fraction(1000, 1001)


class ImageWindow(NamedTuple):
    """A rectangle of pixels, such as an image's data window or display window."""

    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True)
class ImageMetadata:
    """The data window's origin, the display window if it differs, and OpenImageIO's attributes.

    Each of `attributes` is a type and a value. Those of a `source` image stay in its `ImageSpec`,
    because not all survive conversion to Python types: a DPX's text need not be UTF-8. `frame_rate`
    is separate, because each format has its own name for it. `omitted` names the channels and parts
    of the source that were not read.
    """

    origin: tuple[int, int] = (0, 0)
    display: ImageWindow | None = None
    frame_rate: float | None = None
    attributes: dict[str, tuple[str, Any]] = field(default_factory=dict)
    source: Any = None
    omitted: tuple[str, ...] = ()

    @classmethod
    def from_spec(cls, spec: Any) -> "ImageMetadata":
        """Return the metadata of the image that the `ImageSpec` `spec` describes."""
        names = "FramesPerSecond", "dpx:FrameRate", "dpx:TemporalFrameRate"
        rate = next(
            filter(_is_plausible_positive, (spec.get_float_attribute(name, 0) for name in names)),
            None,
        )
        data = ImageWindow(spec.x, spec.y, spec.width, spec.height)
        display = ImageWindow(spec.full_x, spec.full_y, spec.full_width, spec.full_height)
        return cls((data.x, data.y), None if display == data else display, rate, source=spec.copy())

    @classmethod
    def from_camera(
        cls, orientation: int, aspect: float | None, frame_rate: float | None, timecode: str | None
    ) -> "ImageMetadata":
        """Return the metadata of a camera frame.

        `orientation` is as in TIFF, and `timecode` is `HH:MM:SS:FF` or `HH:MM:SS;FF`.
        """
        attributes: dict[str, tuple[str, Any]] = {"Orientation": ("int", orientation)}
        if aspect:
            attributes["PixelAspectRatio"] = "float", aspect
        if timecode:
            digits = int(re.sub("[:;]", "", timecode), 16)
            flags = _DROP_FRAME if ";" in timecode else 0
            attributes["smpte:TimeCode"] = "timecode", (digits | flags, 0)
        return cls(frame_rate=frame_rate, attributes=attributes)

    def apply_to_spec(self, spec: Any, path: Path) -> None:
        """Copy the metadata that remains valid into `spec`, the `ImageSpec` of an image for
        `path`.
        """
        spec.attribute("DateTime", "")  # the current time would make each run's files differ
        if self.frame_rate:
            spec.attribute("FramesPerSecond", "rational", _to_rational_rate(self.frame_rate))
            spec.attribute("dpx:FrameRate", self.frame_rate)
            spec.attribute("dpx:TemporalFrameRate", self.frame_rate)
        for name, (kind, value) in self.attributes.items():
            spec.attribute(name, kind, value)
        for item in self.source.extra_attribs if self.source is not None else ():
            if not _INVALIDATED_ATTRIBUTES.fullmatch(item.name) and _is_valid_attribute(item):
                spec.extra_attribs.add_or_replace(item)
        self._set_windows(spec, path)

    def _set_windows(self, spec: Any, path: Path) -> None:
        """Set the data and display windows of `spec`, or warn if the format cannot store them."""
        (x, y), suffix = self.origin, path.suffix.lower()
        display = self.display or ImageWindow(x, y, spec.width, spec.height)
        if suffix != ".exr":  # the others count from the display window's corner
            x, y, display = x - display.x, y - display.y, display._replace(x=0, y=0)
            # OpenImageIO misplaces a TIFF's pixels unless its resolution is one pixel per unit.
            scales = [spec.get_float_attribute(name, 1) for name in _SCALE_ATTRIBUTES]
            supports_windows = suffix == ".dpx" or (
                suffix.startswith(".tif") and set(scales) == {1}
            )
            if self.display and (not supports_windows or min(x, y) < 0):
                message = (
                    f"{path}: it holds the {spec.width}x{spec.height} data window, but not its "
                    f"offset in the {display.width}x{display.height} display window; EXR keeps both"
                )
                warnings.warn(message, LutloomWarning, stacklevel=1)
                return
        spec.x, spec.y = x, y
        spec.full_x, spec.full_y, spec.full_width, spec.full_height = display


def _is_valid_attribute(item: Any) -> bool:
    """Return whether an aspect ratio or a timecode is valid. Other attributes always are.

    DPX writers leave zeros or garbage in unknown fields, which the EXR writer rejects.
    """
    if item.name == "PixelAspectRatio":
        return _is_plausible_positive(item.value)
    if item.name == "smpte:TimeCode":
        digits = f"{item.value[0] & _TIMECODE_DIGITS:08x}"
        return bool(re.fullmatch("([01][0-9]|2[0-3])([0-5][0-9]){3}", digits))
    return True


def _is_plausible_positive(value: float) -> bool:
    return 1e-3 < value < 1e6  # and so not NaN


def _to_rational_rate(rate: float) -> tuple[int, int]:
    """Return the fraction that a rounded frame rate represents, such as 24000/1001 for 23.976."""
    ntsc_rate = round(rate / _NTSC_RATIO) * _NTSC_RATIO
    exact = (
        ntsc_rate if abs(ntsc_rate - rate) < rate / 4000 else Fraction(rate).limit_denominator(1000)
    )
    return exact.numerator, exact.denominator
