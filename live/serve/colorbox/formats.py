"""Parses the ColorBox's WebSocket messages and its two matrix file formats."""

import re

import numpy as np

from ....base.errors import InputError
from ....base.printable import quote_text
from ....gen.formats.readers.entries import LookEntry, create_single_entry
from ....gen.formats.readers.numbers import parse_numbers
from ....gen.formats.readers.source import SourceFile
from ....gen.ir.nodes import LUT1D, LUT3D, Matrix, Node, Range
from ....gen.ir.processlist import ProcessList

TAG_BYTES = 4
CUBE_POINTS = 33
CURVE_ENTRIES = 4096
MAX_12_BIT_CODE, MAX_16_BIT_CODE = 4095, 65535
# The stages in the order in which pixels pass them, each with its tag on the WebSocket.
STAGE_TAGS = {
    "lut1d_1": b"1DL1",
    "m3x3_2": b"MTX2",
    "lut1d_2": b"1DL2",
    "lut3d_1": b"3DL1",
    "lut1d_3": b"1DL3",
    "m3x3_3": b"MTX3",
    "lut1d_4": b"1DL4",
}
_CLAMP = Range(0, 1, 0, 1)  # the device's pipeline carries nothing outside 0..1


def get_stage_name(message: bytes) -> str:
    """Return the name of the stage whose tag starts `message`, or raise InputError."""
    for stage, tag in STAGE_TAGS.items():
        if message.startswith(tag):
            return stage
    known_tags = ", ".join(tag.decode() for tag in STAGE_TAGS.values())
    tag_text = quote_text(message[:TAG_BYTES].decode("latin-1"))
    raise InputError(
        f"a message that starts with {tag_text} is not implemented; only {known_tags} are"
    )


def read_message(message: bytes) -> ProcessList:
    """Return the look in a WebSocket `message`, which is a tag followed by little-endian
    numbers.
    """
    tag, data = STAGE_TAGS[get_stage_name(message)].decode(), message[TAG_BYTES:]

    def read_array(dtype: str, *shape: int) -> np.ndarray:
        byte_count = np.dtype(dtype).itemsize * int(np.prod(shape))
        if len(data) != byte_count:
            raise InputError(f"{tag} takes {byte_count} bytes after its tag, not {len(data)}")
        return np.frombuffer(data, dtype).reshape(shape).astype(np.float64)

    nodes: list[Node]
    if tag.startswith("3D"):  # red runs fastest, so the axes come as blue, green, red
        nodes = [
            LUT3D(read_array("<u2", *[CUBE_POINTS] * 3, 3).transpose(2, 1, 0, 3) / MAX_16_BIT_CODE)
        ]
    elif tag.startswith("1D"):
        table = read_array("<u2", CURVE_ENTRIES, 3)
        if table.max() > MAX_12_BIT_CODE:
            raise InputError(f"{tag} takes entries of 12 bits, and one is {table.max():.0f}")
        nodes = [LUT1D(table / MAX_12_BIT_CODE)]
    else:  # by rows, with offsets in 12-bit codes in the last column
        rows = read_array("<f4", 4, 4)
        nodes = [Matrix(rows[:3, :3], rows[:3, 3] / MAX_12_BIT_CODE), _CLAMP]
    return ProcessList(nodes)


def _strip_comments(source: SourceFile) -> str:
    return re.sub(r"#.*", "", source.text)


def _read_ajamtx(source: SourceFile) -> list[LookEntry]:
    """Read an `.ajamtx` file, which computes `matrix @ (rgb - pre) + post` with offsets in 12-bit
    codes.
    """
    text = _strip_comments(source)
    sizes = {"PRE_OFFSET": 3, "POST_OFFSET": 3, "SIZE": 10}  # the size, then nine coefficients
    preamble, *parts = re.split(r"(?i)3X3_(\w+)", text)
    fields, line = {}, 1 + preamble.count("\n")
    for key, values in zip(map(str.upper, parts[::2]), parts[1::2], strict=True):
        if key not in sizes or key in fields:
            raise source.create_error(
                line, f"{quote_text('3X3_' + key)} is unknown, or comes twice"
            )
        fields[key] = parse_numbers(source, line, values, f"3X3_{key}", sizes[key])
        line += values.count("\n")
    if "SIZE" not in fields or fields["SIZE"][0] != 3:
        raise source.create_error(None, "it has no line '3X3_SIZE 3'")
    matrix = fields["SIZE"][1:].reshape(3, 3)
    pre, post = (fields.get(key, np.zeros(3)) for key in ("PRE_OFFSET", "POST_OFFSET"))
    with source.locate_errors(1):
        return create_single_entry(
            [Matrix(matrix, (post - matrix @ pre) / MAX_12_BIT_CODE), _CLAMP]
        )


def _read_spimtx(source: SourceFile) -> list[LookEntry]:
    """Read an `.spimtx` file: three rows of four numbers, with offsets in 16-bit codes in the last
    column.
    """
    rows = parse_numbers(source, 1, _strip_comments(source), "the matrix", 12).reshape(3, 4)
    with source.locate_errors(1):
        return create_single_entry([Matrix(rows[:, :3], rows[:, 3] / MAX_16_BIT_CODE)])


MATRIX_READERS = {".ajamtx": _read_ajamtx, ".spimtx": _read_spimtx}
