"""Prepends an ARRIRAW clip's colour conversion to a look, for a box with the ARRIRAW front end."""

from ...base.errors import FitError, InputError
from ...base.option_names import format_option
from ...hw.raw.settings import FrontEndSettings
from ..ir.processlist import ProcessList
from ..raw import RawHeader, get_packing, get_settings, log_c
from .shape import BoxShape


def prepend_clip_conversion(
    shape: BoxShape, look: ProcessList, clip: RawHeader | None
) -> tuple[ProcessList, FrontEndSettings | None]:
    """Return `look` after the conversion of `clip` to Log C, and the front end's settings for
    `clip`.

    For a `shape` without the front end, return `look` unchanged and None. Raises `InputError` if
    `clip` is missing or unexpected, and `FitError` if its packing or width does not suit the box.
    """
    if shape.raw is None:
        if clip:
            raise InputError(
                f"{format_option('--header')} is for a box with the ARRIRAW front end, and this "
                "has none"
            )
        return look, None
    if clip is None:
        raise InputError(
            "this box has the ARRIRAW front end; name an .ari frame with "
            f"{format_option('--header')}"
        )
    settings = get_settings(clip)
    if (packing := get_packing(clip)) != shape.raw.packing:
        raise FitError(
            f"the clip has the {packing} packing and the box unpacks {shape.raw.packing}"
            f"\n  a box built with {format_option('--packing', packing)} would work"
        )
    max_width = shape.raw.max_width
    if settings.frame_width > max_width:
        raise FitError(
            f"the clip is {settings.frame_width} wide and the box's lines hold {max_width}"
            f"\n  a box built with {format_option('--max-width', settings.frame_width)} would work"
        )
    return log_c(clip) + look, settings
