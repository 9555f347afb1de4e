"""Recognises the files that any release of lutloom writes for a core, a board or a report.

A file is recognised by its content, so a directory may be copied or checked out. When the text of
an output changes, the signature of its earlier form must stay. A source file also carries a
checksum in a comment, so that it stops being recognised once the user has edited it.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from ...base.signatures import LOAD_FILE_MAGIC

MAX_READ_BYTES = 64 << 20  # This exceeds the size of any record or report.
HEADER_BYTES = 4096

_LICENCE_COMMENT = rb"(?://|#) .*lutloom.*\. This file is yours, under any licence\."
# For each suffix, a pattern that matches the start of the file.
_SIGNATURES = {
    ".v": _LICENCE_COMMENT,
    ".sv": rb"//.*\n" + _LICENCE_COMMENT,
    ".core": rb"CAPI=2:\s+" + _LICENCE_COMMENT,
    ".tcl": rb"(?:#.*\n)*" + _LICENCE_COMMENT,
    ".py": rb'"""A cocotb bench for a core that lutloom made\.',
    ".md": rb"(?s)# Test bench for `.*which lutloom's bit-exact model gave",
    ".bin": rb"(?s)\x00\xff{6}\x00.{46,100}\x00\x00\x00\xfc\x00lutloom\n",  # An EDID names us.
}
# The keys of synth.json and of NAME.bench.json, which name no generator.
_RECORD_KEYS = (
    {"format", "device", "fmax_mhz", "critical_stage", "tools"},
    {"format", "top", "verilog", "transfers"},
)
# For each suffix of a source file, the format of a comment line.
_COMMENT_FORMATS = {
    **dict.fromkeys([".v", ".sv", ".c", ".h"], "// {}\n"),
    **dict.fromkeys([".core", ".tcl", ".py", ".lpf", ".pcf", ".xdc"], "# {}\n"),
    ".md": "<!-- {} -->\n",
}
_CHECKSUM_LABEL = "Checksum by which lutloom detects edits: "
_CHECKSUM_LINE = re.compile(rb"(?m)^\S+ %b([0-9a-f]{16})(?: -->)?" % _CHECKSUM_LABEL.encode())
_BOARD_FILE = re.compile(r"lutloom_top\.(bit|bin|lpf|pcf|xdc)")
_VECTOR_FILE = re.compile(r"(\w+)\.(?:in|out)puts\.txt")
_BENCH_LOAD_FILE = re.compile(r"(\w+)\.look\d+\.bin")


def add_checksum(file_name: str, content: str | bytes) -> str | bytes:
    """Return `content` with a checksum comment, or unchanged if `file_name` is no source file.

    The comment follows the licence comment, or ends a file that has none.
    """
    comment_format = _COMMENT_FORMATS.get(Path(file_name).suffix)
    if comment_format is None or isinstance(content, bytes):
        return content
    comment = comment_format.format(_CHECKSUM_LABEL + _compute_checksum(content.encode()))
    licence = re.search(rf"(?m)^{_LICENCE_COMMENT.decode()}\n", content[:HEADER_BYTES])
    offset = licence.end() if licence else len(content)
    return content[:offset] + comment + content[offset:]


def _compute_checksum(content: bytes) -> str:
    """Return a digest that ignores blank lines and line endings, which a checkout may convert."""
    return hashlib.sha256(b"\n".join(filter(None, content.splitlines()))).hexdigest()[:16]


def _verify_checksum(path: Path) -> bool | None:
    """Return whether the file at `path` matches its checksum comment, or None if it has none."""
    content = path.read_bytes() if path.suffix in _COMMENT_FORMATS else b""
    if not (match := _CHECKSUM_LINE.search(content)):
        return None
    return match[1].decode() == _compute_checksum(content[: match.start()] + content[match.end() :])


def is_generated_file(path: Path) -> bool:
    """Return whether lutloom wrote the file at `path`, and it shows no edit since."""
    if not path.is_file():
        return False
    if (is_unedited := _verify_checksum(path)) is not None:
        return is_unedited
    # These formats have no signature, and are only ever written beside a file that has one.
    if _BOARD_FILE.fullmatch(path.name):
        if not is_generated_file(verilog := path.with_suffix(".v")):
            return False
        # A release that gave the Verilog a checksum also gave one to the constraints.
        return path.suffix not in _COMMENT_FORMATS or _verify_checksum(verilog) is None
    if match := _VECTOR_FILE.fullmatch(path.name):
        is_table = re.match(rb"[\w ]+\r?\n[0-9a-f ]+\r?\n", _read_first_bytes(path, HEADER_BYTES))
        return bool(is_table) and is_generated_file(path.with_name(f"{match[1]}.bench.json"))
    if match := _BENCH_LOAD_FILE.fullmatch(path.name):
        return is_load_file(path) and is_generated_file(path.with_name(f"{match[1]}.bench.json"))
    if path.suffix == ".json":
        return bool(read_generated_record(path))
    if path.suffix == ".html":
        return b'<p class="kicker">lutloom accuracy report</p>' in _read_first_bytes(
            path, MAX_READ_BYTES
        )
    signature = _SIGNATURES.get(path.suffix)
    return bool(signature and re.match(signature, _read_first_bytes(path, HEADER_BYTES)))


def is_load_file(path: Path) -> bool:
    """Return whether the file at `path` starts as a box's load file does."""
    return path.is_file() and _read_first_bytes(path, len(LOAD_FILE_MAGIC)) == LOAD_FILE_MAGIC


def read_generated_record(path: Path) -> dict[str, Any]:
    """Return the JSON object in `path` if lutloom wrote it, and otherwise an empty one."""
    try:
        record = json.loads(_read_first_bytes(path, MAX_READ_BYTES)) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return {}
    if not isinstance(record, dict):
        return {}
    names_generator = re.match(r"lutloom \d", str(record.get("generator")))
    return record if names_generator or any(keys <= record.keys() for keys in _RECORD_KEYS) else {}


def _read_first_bytes(path: Path, byte_count: int) -> bytes:
    with path.open("rb") as stream:
        return stream.read(byte_count)
