"""Reads a look file as text, and creates the messages that name a line in it."""

import logging
import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ....base.errors import InputError, LutloomWarning
from ....base.inputs import record_input_file
from ....base.printable import quote_text, sanitise_text
from ....base.signatures import LOAD_FILE_MAGIC
from . import limits

# These are tried in order, unless there is a byte-order mark. Latin-1 accepts any bytes, and only
# names and comments depend on the code page.
_ENCODINGS = ("utf-8", "cp1252", "latin-1")
# `UnicodeDammit` logs a decoding error for an empty text, which would reach standard error.
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())
_COMMENT_WITH_NUL = re.compile(r"^[ \t]*+#[^\n\0]*+\0.*", re.M)
_ARRI_LOOK_SIGNATURE = b"3FLA"
_ARRI_LOOK_SUFFIXES = (".aml", ".alf2", ".alf4", ".alf4c")
ARRI_LOOK_ERROR = (
    "this is an ARRI look file, whose format is not supported; "
    "export a .cube or a .cdl from it with the ARRI Reference Tool"
)
IMAGE_SIGNATURE = re.compile(rb"\x89PNG\r\n|II[*+]\0|MM\0[*+]")  # PNG or TIFF
# Or ZIP, or ICC.
_BINARY_SIGNATURE = re.compile(rb"PK\x03\x04|\0.{35}acsp|" + IMAGE_SIGNATURE.pattern, re.S)
# Word processors and web pages put these in place of their ASCII counterparts.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}


class LocatedError(InputError):
    """An InputError that already names its file."""


@dataclass(eq=False)
class SourceFile:
    """The text of a look file. Lines end in a line feed, and are numbered from 1.

    A file in one of the binary formats has no text, and its bytes are in `binary`.
    """

    path: Path
    text: str
    binary: bytes = b""
    label: str = ""  # its name in messages, if that is not its path
    is_sandboxed: bool = False  # no file that it names may be opened, or even looked for
    _warnings_disabled: bool = False
    _issued_warnings: set[str] = field(default_factory=set)

    @classmethod
    def open(cls, path: Path, *, binary: bool = False) -> "SourceFile":
        """Read the file at `path`. If `binary` is set, PNG, TIFF, ZIP and ICC files are accepted
        too.
        """
        source = cls(path, "")
        max_size = limits.MAX_FILE_BYTES
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                size = status.st_size if stat.S_ISREG(status.st_mode) else max_size
                data = file.read(size + 1) if size <= max_size else None
        except (OSError, ValueError) as error:
            message = getattr(error, "strerror", None) or error
            raise source.create_error(None, f"cannot read it: {message}") from None
        record_input_file(path)
        return cls.from_bytes(path, data, binary=binary)

    @classmethod
    def from_bytes(cls, path: Path, data: bytes | None, *, binary: bool = False) -> "SourceFile":
        """Create a source from the file's bytes. `data` is None if the file was too large to
        read.
        """
        source, max_size = cls(path, ""), limits.MAX_FILE_BYTES
        if data is None or len(data) > max_size:
            raise source.create_error(
                None, f"the file is larger than the limit of {max_size >> 20} MiB"
            )
        if data.startswith(_ARRI_LOOK_SIGNATURE) or path.suffix.lower() in _ARRI_LOOK_SUFFIXES:
            raise source.create_error(None, ARRI_LOOK_ERROR)
        if data.startswith(LOAD_FILE_MAGIC):
            raise source.create_error(
                None,
                "this is a box's load file, which only `lutloom load --port` and the C driver "
                "read; use the looks from which it was written",
            )
        if binary and _BINARY_SIGNATURE.match(data):
            return cls(path, "", data)
        source.text = decode_text(data)
        if "\0" in source.text:
            raise source.create_error(
                source.get_line_number(source.text.index("\0")),
                "it has a NUL byte, so it is damaged, or is binary data other than PNG, TIFF or "
                "ICC, or is UTF-16 without a byte-order mark; save such text as UTF-8",
            )
        if not source.text or source.text.isspace():
            raise source.create_error(1, "the file is empty")
        return source

    def get_line_number(self, offset: int) -> int:
        """Return the number of the line that contains the character at `offset`."""
        return self.text.count("\n", 0, offset) + 1

    def open_attachment(self, line: int, name: str) -> tuple["SourceFile", bytes]:
        """Return the file `name`, which a sealed source names at `line`, and that file's bytes."""
        raise self.create_error(
            line, f"it must be self-contained, and names the file {quote_text(name, 200)}"
        )

    @property
    def name(self) -> str:
        return self.label or str(self.path)

    def _format_message(self, line: int | None, message: str) -> str:
        return f"{sanitise_text(self.name)}: {f'line {line}: ' if line else ''}{message}"

    def create_error(self, line: int | None, message: str) -> InputError:
        """Return an error with `message`, prefixed by the file's name and any `line` number."""
        return LocatedError(self._format_message(line, message))

    def warn(self, line: int | None, message: str) -> None:
        """Issue `message` as a warning once, up to the limit of warnings per file."""
        if (
            not self._warnings_disabled
            and message not in self._issued_warnings
            and len(self._issued_warnings) <= limits.MAX_WARNINGS
        ):
            self._issued_warnings.add(message)
            if len(self._issued_warnings) > limits.MAX_WARNINGS:
                message = "more warnings are left out"
            warnings.warn(self._format_message(line, message), LutloomWarning, stacklevel=2)

    @contextmanager
    def disable_warnings(self) -> Iterator[None]:
        """Suppress this file's warnings while reading a look that will not be used."""
        self._warnings_disabled = True
        try:
            yield
        finally:
            self._warnings_disabled = False

    @contextmanager
    def locate_errors(self, line: int) -> Iterator[None]:
        """Add the file's name and `line` to any InputError without a location, such as a node's."""
        try:
            yield
        except LocatedError:
            raise
        except InputError as error:
            raise self.create_error(line, str(error)) from None

    def check_size(self, line: int, label: str, size: float, max_size: int) -> int:
        """Return a table's declared `size` if it is an integer from 2 to `max_size`, or raise an
        error.
        """
        if size > max_size:
            raise self.create_error(line, f"{label} is {size:.12g}, above the limit of {max_size}")
        if size < 2 or size != int(size):
            raise self.create_error(line, f"{label} must be a whole number from 2 up, not {size:g}")
        return int(size)


def decode_text(data: bytes) -> str:
    """Return the text of `data`, with line feeds as line endings, and ASCII spaces and minus
    signs.
    """
    from bs4 import UnicodeDammit  # slow to import, and a built-in look does not need it

    text = str(UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup)
    text = text.rstrip("\0\x1a")  # padding, and the end mark of DOS
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for lookalike, replacement in _LOOKALIKES.items():
            text = text.replace(lookalike, replacement)
    if "\0" in text:  # programs in C leave the terminator of a string in a comment
        text = _COMMENT_WITH_NUL.sub(lambda comment: comment[0].rstrip("\0 "), text)
    return text
