"""Rejects the tables that OpenColorIO would silently misread."""

import re

from .. import lustre
from ..source import SourceFile
from .discreet import check_half_domain, check_output_depth

_SAMPLING = re.compile(r"^[ \t]*+Sampling[ \t]++(?!Lin)", re.I | re.M)
_HEAD_CHARACTERS = 4096
_CODES = r"-?\d++[ \t]++-?\d++[ \t]++-?\d++[ \t]*+$"
_ROW_OF_CODES = re.compile(rf"^[ \t]*+{_CODES}", re.M)
_OTHER_NUMBERS = re.compile(rf"^[ \t]*+(?=[-+.\d])(?!{_CODES})", re.M)
_MIN_CUBE_ROWS = 2**3


def check_text_table(source: SourceFile) -> None:
    """Raise an InputError if OpenColorIO would misread a Houdini, `.3dl` or Discreet table."""
    if sampling := _SAMPLING.search(source.text, 0, _HEAD_CHARACTERS):
        message = "a Houdini table with this Sampling would be read as if its inputs were even"
        raise source.create_error(source.get_line_number(sampling.start()), message)
    if source.path.suffix.lower() == ".3dl":
        lustre.check_ocio_bit_depth(source)
    check_output_depth(source)
    check_half_domain(source)


def check_integer_rows(source: SourceFile) -> None:
    """Raise an InputError if `source` has only rows of integer codes but is not named `.3dl`.

    OpenColorIO may pass the file to any reader, and its `.3dl` reader accepts any codes.
    """
    if source.path.suffix.lower() == ".3dl" or _OTHER_NUMBERS.search(source.text):
        return
    rows = _ROW_OF_CODES.findall(source.text)
    if len(rows) >= _MIN_CUBE_ROWS and any(re.search(r"\d{3}", row) for row in rows):
        raise source.create_error(
            None,
            "OpenColorIO would guess the order and the scale of these rows of codes. Name the file "
            ".3dl if it is one; `lutloom convert` makes a CLF file of a .vlt",
        )
