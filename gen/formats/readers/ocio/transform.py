"""Definitions that all the converters of OpenColorIO's transforms share."""

from typing import Any


class UnsupportedOperatorError(Exception):
    """An operator cannot be converted. The message is its name, such as "LUT1D with hueAdjust"."""


def is_inverse(transform: Any) -> bool:
    """Return whether `transform` is to be applied in reverse."""
    return transform.getDirection().name == "TRANSFORM_DIR_INVERSE"
