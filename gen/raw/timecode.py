"""Decodes the timecode in an `.ari` header."""

import re

_DROPPED_FRAMES_BY_BASE = {29_970: 2, 59_940: 4}  # frame numbers skipped per minute


def decode_timecode(digits: int | None, frame_count: int | None, base: int | None) -> str | None:
    """Return `HH:MM:SS:FF`, or `HH:MM:SS;FF` for drop-frame numbers, or None if it is not filled
    in.

    `digits` is 0xHHMMSSFF in binary-coded decimal, `frame_count` is in frames since midnight, and
    `base` is in thousandths of a frame per second. The frame count is used if the digits are
    missing.
    """
    rate = round((base or 0) / 1000)
    match = re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)(\d\d)", f"{digits or 0:08x}")
    if match and (digits or (digits == 0 and rate and not frame_count)):
        hours, minutes, seconds, frames = map(int, match.groups())
    elif rate and frame_count is not None:
        seconds, frames = divmod(frame_count, rate)
        hours, minutes, seconds = seconds // 3600 % 24, seconds // 60 % 60, seconds % 60
    else:
        return None
    # Only the count shows whether numbers were dropped: each tenth minute drops none.
    elapsed_minutes = 60 * hours + minutes
    dropped = _DROPPED_FRAMES_BY_BASE.get(base or 0, 0) * (elapsed_minutes - elapsed_minutes // 10)
    is_drop_frame = (
        dropped and frame_count == (60 * elapsed_minutes + seconds) * rate + frames - dropped
    )
    return f"{hours:02}:{minutes:02}:{seconds:02}{';' if is_drop_frame else ':'}{frames:02}"
