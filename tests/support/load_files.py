"""Helpers for the tests of load files."""

import json
import struct
import zlib

from lutloom.gen.box.build import ControlConfig
from lutloom.gen.box.load_file import HEADER_BYTES


def write_manifest(design, directory):
    path = directory / "manifest.json"
    path.write_text(json.dumps(design.build_manifest(ControlConfig())))
    return path


def replace_header_field(data, offset, value):
    """Return `data` with `value` in the 32-bit field at `offset`, and a valid header checksum."""
    header = data[:offset] + struct.pack("<I", value) + data[offset + 4 : HEADER_BYTES - 4]
    return header + struct.pack("<I", zlib.crc32(header)) + data[HEADER_BYTES:]
