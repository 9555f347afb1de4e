"""Reads the header of an `.ari` file.

Reading checks only the format. Each value is validated where it is used, so that a header with an
invalid one can still be displayed and overridden.
"""

import math
import re
import struct
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ...base.errors import InputError, LutloomWarning
from ...base.option_names import format_option
from ...base.output import PathLike
from ...base.printable import sanitise_text
from ...hw.raw.settings import BAYER_ORDERS
from .timecode import decode_timecode

HEADER_BYTES = 4096
MAGIC = b"ARRI"
LITTLE_ENDIAN = 0x78563412
VERSION = 3
SUFFIXES = ".ari", ".arx"  # of a clip's frames; the second is listed only to be rejected by name
_MXF_SIGNATURE = bytes.fromhex("060e2b34")


class _HeaderField(NamedTuple):
    """A header field's byte offset and format, and the option that overrides it."""

    offset: int
    format: str  # a struct format, or empty for a derived value
    option: str = ""


_FIELDS = {
    "size": _HeaderField(0x014, "2I", "--size"),
    "active_area": _HeaderField(0x024, "4I", "--active-area"),
    "data_offset": _HeaderField(0x044, "I", "--data-offset"),
    "data_size": _HeaderField(0x048, "I"),
    "kelvin": _HeaderField(0x05C, "I", "--kelvin"),
    "tint": _HeaderField(0x060, "f"),
    "white_balance": _HeaderField(0x064, "3f", "--white-balance"),
    "balanced": _HeaderField(0x070, "I", "--balanced"),
    "exposure_index": _HeaderField(0x074, "I", "--exposure-index"),
    "matrix": _HeaderField(0x080, "3f4x3f4x3f", "--matrix"),
    "squeeze": _HeaderField(0x0C4, "f"),
    "orientation": _HeaderField(0x0C8, "I"),
    "cdl": _HeaderField(0x0FC, "10f"),
    "cdl_mode": _HeaderField(0x130, "I"),
    "bayer": _HeaderField(0x13C, "4s", "--bayer"),
    "frame_rate": _HeaderField(0x1A4, "I"),
    "timecode": _HeaderField(0x1A8, ""),
    "family": _HeaderField(0x29C, "8s"),
    "packing": _HeaderField(0x29C, "", "--packing"),  # no field states it: the family implies it
    "nd_filter": _HeaderField(0x388, "H", "--nd-filter"),
}
_UNSUPPORTED_CAMERAS = {
    "ALEXA35": "ALEXA 35 ARRIRAW has 13-bit photosites and is another format",
    "D20": "ARRIFLEX D-20 ARRIRAW is another format",
    "D21": "ARRIFLEX D-21 ARRIRAW is another format",
}
_SUPPORTED_FORMAT_NOTE = "only uncompressed 12-bit .ari frames can be read"


@dataclass(frozen=True, kw_only=True)
class RawHeader:
    """The metadata of an ARRIRAW frame. A value that is not filled in is None.

    Values are validated where they are used, so an invalid one can still be displayed and
    overridden.

    Parameters
    ----------
    path : Path, optional
        The file that it was read from.
    size : (width, height), optional
        In photosites.
    active_area : (left, top, width, height), optional
        The part of the frame that contains the image.
    data_offset, data_size : int, optional
        Where the image data lies in the file, in bytes.
    kelvin : float, optional
        The colour temperature, which selects the matrix if there is no `matrix`.
    tint : float
        The green-magenta shift. It is shown, and has no effect on the result.
    white_balance : three floats, optional
        The R, G and B factors.
    balanced : bool
        Whether the camera has already applied them.
    exposure_index : int, optional
        Selects the gain and the Log C curve.
    matrix : nine floats, optional
        From sensor RGB to ARRI Wide Gamut, by rows.
    cdl : ten floats, optional
        The saturation, then three slopes, three offsets and three powers.
    cdl_mode : int
        0 for no CDL, 1 or 2 for one that applies to video, 3 for one that applies to Log C.
    bayer : str, optional
        The order of the colour filters, such as `GRBG`.
    family : str
        The camera's family.
    nd_filter : int
        0 for none, or 1 for the ALEXA Studio's ND filter, which has its own matrices.
    packing : {"alexa", "mini"}, optional
        How the words hold the photosites. By default it follows from `family`.
    orientation : int
        0 for none, 1 for an image that is flipped horizontally, 12 for one flipped both ways.
    squeeze : float, optional
        The anamorphic lens's factor, which is the pixel aspect ratio.
    frame_rate : float, optional
        The project's, in frames a second.
    timecode : str, optional
        `HH:MM:SS:FF`, or `HH:MM:SS;FF` with drop-frame numbers.
    given : frozenset of str
        The names of the values that were overridden.
    """

    path: Path | None = None
    size: Sequence[int] | None = None
    active_area: Sequence[int] | None = None
    data_offset: int | None = None
    data_size: int | None = None
    kelvin: float | None = None
    tint: float = 0.0
    white_balance: Sequence[float] | None = None
    balanced: bool = False
    exposure_index: int | None = None
    matrix: Sequence[float] | None = None
    cdl: Sequence[float] | None = None
    cdl_mode: int = 0
    bayer: str | None = None
    family: str = ""
    nd_filter: int = 0
    packing: str | None = None
    orientation: int = 0
    squeeze: float | None = None
    frame_rate: float | None = None
    timecode: str | None = None
    given: frozenset[str] = field(default=frozenset(), repr=False, compare=False)

    def overridden(self, **values: Any) -> "RawHeader":
        """Return a copy with some values replaced.

        Parameters
        ----------
        **values
            New values, by field name. None keeps the header's own.

        Returns
        -------
        RawHeader
            The copy, with dependent values cleared: `kelvin` and `nd_filter` drop the matrix,
            `white_balance` clears `balanced`, and `size` drops `data_size` and `active_area`.

        Raises
        ------
        InputError
            If a name is not that of a field in the file's header.
        """
        overrides = {name: value for name, value in values.items() if value is not None}
        if unknown := overrides.keys() - _FIELDS.keys():
            raise InputError(f"a header has no {min(unknown)}; it has {', '.join(_FIELDS)}")
        cleared: dict[str, Any] = {}
        if overrides.keys() & {"kelvin", "nd_filter"}:
            cleared |= {"matrix": None}
        if "white_balance" in overrides:
            cleared |= {"balanced": False}
        if "size" in overrides:
            cleared |= {"data_size": None, "active_area": None}
        return replace(self, **cleared | overrides, given=self.given.union(overrides))


def create_field_error(header: RawHeader, name: str, message: str) -> InputError:
    """Return an error about the field `name`, citing the header byte or the option that set it."""
    offset, _, flag = _FIELDS[name]
    option = flag and format_option(flag)
    if name in header.given or header.path is None:
        return InputError(f"{format_path_prefix(header)}{option or name}: {message}")
    suggestion = f"; {option} overrides it" if option else ""
    return InputError(
        f"{format_path_prefix(header)}header byte 0x{offset:03X}: {message}{suggestion}"
    )


def warn_about_header(header: RawHeader, message: str) -> None:
    """Issue `message` as a warning that names the header's file."""
    warnings.warn(format_path_prefix(header) + message, LutloomWarning, stacklevel=1)


def format_path_prefix(header: RawHeader) -> str:
    """Return the prefix "PATH: " for messages, or "" if `header` was not read from a file."""
    return f"{sanitise_text(str(header.path))}: " if header.path else ""


def get_camera_key(header: RawHeader) -> str:
    """Return the camera family in upper case, with only its letters and digits."""
    return re.sub(r"[^A-Z0-9]", "", header.family.upper())


def read_bytes(path: Path, offset: int, byte_count: int) -> bytes:
    """Return up to `byte_count` bytes of `path` from `offset`, or raise an InputError."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(byte_count)
    except (OSError, ValueError, OverflowError) as error:
        message = getattr(error, "strerror", None) or error
        raise InputError(f"{sanitise_text(str(path))}: cannot read it: {message}") from None


def is_ari(path: PathLike) -> bool:
    """Return whether `path` is a regular file that starts with the ARRIRAW or the MXF signature."""
    try:
        start = read_bytes(Path(path), 0, 12) if Path(path).is_file() else b""
    except (InputError, OSError):
        return False
    # Text has no NUL.
    return start.startswith(_MXF_SIGNATURE) or (start.startswith(MAGIC) and b"\0" in start)


def read_header(path: PathLike) -> RawHeader:
    """Read the header of an uncompressed 12-bit ARRIRAW frame.

    Parameters
    ----------
    path : str or path
        An `.ari` file.

    Returns
    -------
    RawHeader
        Its values, not yet checked.

    Raises
    ------
    InputError
        If the file cannot be read, ends inside its header, or is of another format.
    """
    path = Path(path)
    data, name = read_bytes(path, 0, HEADER_BYTES), sanitise_text(str(path))
    if message := _describe_unsupported_format(data, path.suffix.lower()):
        raise InputError(f"{name}: {message}; {_SUPPORTED_FORMAT_NOTE}")
    if len(data) < HEADER_BYTES:
        raise InputError(
            f"{name}: truncated: the file ends at byte {len(data):,}, "
            f"inside its {HEADER_BYTES:,}-byte header"
        )
    values: dict[str, Any] = {}
    for key, (offset, format, _) in _FIELDS.items():
        if format.endswith("s"):
            (text,) = struct.unpack_from(format, data, offset)
            values[key] = re.split(b"[\0\xff]", text)[0].decode("latin-1").strip()
        elif (
            format and any(numbers := _unpack_numbers(data, offset, format)) and None not in numbers
        ):
            values[key] = numbers[0] if len(numbers) == 1 else numbers
    values["balanced"] = "balanced" in values
    values.setdefault("data_offset", _unpack_numbers(data, 8, "I")[0] or None)
    values["timecode"] = decode_timecode(*_unpack_numbers(data, _FIELDS["timecode"].offset, "3I"))
    if "frame_rate" in values:
        values["frame_rate"] /= 1000
    if values["bayer"] not in BAYER_ORDERS:
        del values["bayer"]
    header = RawHeader(path=path, **values)
    if get_camera_key(header) in _UNSUPPORTED_CAMERAS:
        raise create_field_error(
            header,
            "family",
            f"{_UNSUPPORTED_CAMERAS[get_camera_key(header)]}; {_SUPPORTED_FORMAT_NOTE}",
        )
    return header


def _unpack_numbers(data: bytes, offset: int, format: str) -> tuple[Any, ...]:
    """Unpack little-endian numbers at `offset`. One that is all ones or not finite becomes None."""
    layout = struct.Struct(f"<{format}")
    values, unset = layout.unpack_from(data, offset), layout.unpack(b"\xff" * layout.size)
    return tuple(
        number if math.isfinite(number) and number != unset_value else None
        for number, unset_value in zip(values, unset, strict=True)
    )


def _describe_unsupported_format(data: bytes, suffix: str) -> str | None:
    """Return why `data` is not a supported `.ari` frame, or None if its first bytes are valid."""
    if data.startswith(_MXF_SIGNATURE):
        return "an MXF clip, as the ALEXA 35 and the ALEXA Mini write, is another format"
    if suffix == ".arx":
        return "HDE-compressed ARRIRAW (.arx) is another format"
    if data[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
        return "a QuickTime movie, such as ProRes, is another format"
    if not data:
        return "the file is empty"
    if not data.startswith(MAGIC[: len(data)]):
        return "not ARRIRAW: the file does not begin with 'ARRI'"
    if len(data) < 16:
        return None
    order, _, version = _unpack_numbers(data, 4, "3I")
    if order not in (None, 0, LITTLE_ENDIAN):
        return f"header byte 0x004: the byte-order mark is 0x{order:08X}, not 0x{LITTLE_ENDIAN:X}"
    if version not in (None, 0, VERSION):
        return f"header byte 0x00C: ARRIRAW version {version} is another format than {VERSION}"
    return None
