"""ARRIRAW's file format and colour science, and its front end as an option of the compiler."""

from .adapter import Arriraw
from .colour import add_header_cdl, log_c
from .frame import get_packing, get_settings, read_sensor_rgb, read_words
from .header import RawHeader, is_ari, read_header
from .summary import describe_clip, describe_header

__all__ = [
    "Arriraw",
    "RawHeader",
    "add_header_cdl",
    "describe_clip",
    "describe_header",
    "get_packing",
    "get_settings",
    "is_ari",
    "log_c",
    "read_header",
    "read_sensor_rgb",
    "read_words",
]
