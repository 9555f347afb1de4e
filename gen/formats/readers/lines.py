"""A cursor over the lines of a LUT file, which reads keywords singly and tables in bulk."""

import re
from contextlib import suppress

import numpy as np

from ....base.printable import quote_text
from ...ir.steps import Floats
from . import limits
from .numbers import normalize_separators, parse_numbers, split_chunks
from .source import SourceFile

_CONTENT_LINE = re.compile(r"^[^\S\n]*+(?![ \t,;]*+$)([^#\n].*)", re.M)
_WORD_START = r"(?!nan\b|inf(?:inity)?\b)[^\s\d#+\-.,;]"
_WORD = re.compile(_WORD_START, re.I)
_WORD_LINE = re.compile(rf"\n[^\S\n]*+{_WORD_START}", re.I)
_COMMENT = re.compile(r"#(?<!\.#)#*(.*)")  # but 1.#INF is how Windows prints infinity
_LINE_END = re.compile("\n")
_KEYWORD = re.compile(r"([^\s:=,;\"]*)[\s:=,;]*(.*)")
_MAX_COMMENTS = 100


class LineReader:
    """Reads the lines of `source`, or of `text` in its place, skipping blank lines and `#`
    comments.

    `line` is the number of the line that was last examined, and `comments` collects the skipped
    comments.
    """

    def __init__(self, source: SourceFile, text: str | None = None) -> None:
        self.source = source
        self.line = 1
        self.comments: list[str] = []
        self._text = source.text if text is None else text
        self._offset = 0
        self._read_line_count = 0

    def peek_line(self) -> str | None:
        """Return the next line without consuming it, or None at the end of the file."""
        match = _CONTENT_LINE.search(self._text, self._offset)
        start = match.start() if match else len(self._text)
        for comment in _COMMENT.finditer(self._text, self._offset, start):
            if len(self.comments) >= _MAX_COMMENTS:
                break
            if text := comment[1].strip():
                self.comments.append(text)
        if not match:
            self._offset = start
            return None
        self._advance_to(start)
        self._check_line_length(match.end() - start, self.line)
        return match[1].strip()

    def read_line(self, label: str = "more") -> str:
        """Consume and return the next line. `label` names the expected content if the file has
        ended.
        """
        text = self.peek_line()
        if text is None:
            raise self.create_error(f"the file ends before {label}")
        self._read_line_count += 1
        if self._read_line_count > limits.MAX_HEADER_LINES:
            raise self.create_error(
                f"more keyword lines than the limit of {limits.MAX_HEADER_LINES}"
            )
        end = self._text.find("\n", self._offset)
        self._offset = len(self._text) if end < 0 else end
        return text

    def read_keyword(self) -> tuple[str, str]:
        """Consume the next line, and return its first word in upper case and the remaining text."""
        parts = _KEYWORD.match(self.read_line())
        assert parts
        return parts[1].upper(), parts[2]

    def is_at_word(self) -> bool:
        """Return whether there is a next line and it does not start with a number."""
        return bool(_WORD.match(self.peek_line() or ""))

    def read_numbers(self, label: str, count: int | None = None, text: str | None = None) -> Floats:
        """Return the numbers on the next line, or those in `text`, a part of the current line.

        If `count` is given, there must be exactly that many. `label` names them in messages.
        """
        text = self.read_line(label) if text is None else text
        return parse_numbers(self.source, self.line, _COMMENT.sub("", text), label, count)

    def check_size(self, label: str, value: float, max_size: int) -> int:
        """Return the table size `value` as an integer, or raise an InputError for the current
        line.
        """
        return self.source.check_size(self.line, label, value, max_size)

    def read_rows(self, column_count: int, max_row_count: int, *, finite: bool = True) -> Floats:
        """Read rows of `column_count` numbers up to the next word; more than `max_row_count` is an
        error.
        """
        parts, row_count = [np.empty((0, column_count))], 0
        if self.peek_line() is None or self.is_at_word():
            return parts[0]
        stop = _WORD_LINE.search(self._text, self._offset)
        end = stop.start() if stop else len(self._text)
        line = self.line
        for start, chunk in split_chunks(self._text, self._offset, end, _LINE_END):
            parts.append(self._parse_rows(chunk, line, column_count, finite))
            row_count += len(parts[-1])
            line += chunk.count("\n")
            if row_count > max_row_count:
                count_text = f"{row_count}{' or more' if start + len(chunk) < end else ''}"
                raise self.create_error(
                    f"the table has {count_text} rows, but should have at most {max_row_count}"
                )
        self._advance_to(end)
        return np.concatenate(parts)

    def read_table(self, row_count: int, column_count: int) -> Floats:
        """Read exactly `row_count` rows of `column_count` numbers."""
        rows = self.read_rows(column_count, row_count)
        self.check_row_count(len(rows), row_count)
        return rows

    def check_row_count(self, actual_count: int, expected_count: int) -> None:
        """Raise an InputError if a table ended after fewer than `expected_count` rows."""
        if actual_count < expected_count:
            message = (
                f"{quote_text(text)} is not a row of numbers: "
                if (text := self.peek_line())
                else ""
            )
            raise self.create_error(
                f"{message}the table needs {expected_count} rows, but ends after {actual_count}"
            )

    def warn_of_trailing_text(self) -> None:
        """Warn that any remaining lines are ignored."""
        if text := self.peek_line():
            self.warn(f"everything from {quote_text(text)} on is ignored")

    def create_error(self, message: str) -> Exception:
        """Return an error that names the file and the current line."""
        return self.source.create_error(self.line, message)

    def warn(self, message: str) -> None:
        """Issue a warning that names the file and the current line."""
        self.source.warn(self.line, message)

    def _advance_to(self, offset: int) -> None:
        self.line += self._text.count("\n", self._offset, offset)
        self._offset = offset

    def _check_line_length(self, length: int, line: int) -> None:
        if length > limits.MAX_LINE_CHARACTERS:
            message = f"a line is longer than the limit of {limits.MAX_LINE_CHARACTERS} characters"
            raise self.source.create_error(line, message)

    def _parse_rows(self, chunk: str, line: int, column_count: int, finite: bool) -> Floats:
        """Parse the table rows in `chunk`, whose first line has the number `line`."""
        if "#" in chunk:
            chunk = _COMMENT.sub("", chunk)
        texts = normalize_separators(self.source, line, chunk, column_count).split("\n")
        self._check_line_length(max(map(len, texts)), line)
        if not any(map(str.strip, texts)):
            return np.empty((0, column_count))
        with suppress(ValueError):
            rows = np.loadtxt(texts, ndmin=2, comments=None)
            if rows.shape[1] == column_count and (not finite or np.isfinite(rows).all()):
                return rows
        # Parse each row separately, so that the error names the invalid line.
        return np.array(
            [
                parse_numbers(
                    self.source, line_number, text, "the row", column_count, finite=finite
                )
                for line_number, text in enumerate(texts, line)
                if text.strip()
            ]
        )


def reshape_red_fastest(rows: Floats, red_size: int, green_size: int, blue_size: int) -> Floats:
    """Return `rows`, in which red changes fastest, as a table indexed `[r, g, b, channel]`."""
    return rows.reshape(blue_size, green_size, red_size, 3).transpose(2, 1, 0, 3)
