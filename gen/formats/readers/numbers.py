"""Parses numbers in text, with either decimal points or decimal commas."""

import re
from collections.abc import Iterator

import numpy as np

from ....base.printable import quote_text
from ...ir.steps import Floats
from .source import SourceFile

_CHUNK_CHARACTERS = 1 << 20
_SPACE = re.compile(r"\s")
_SEPARATING_COMMA = re.compile(r"(?<!\d),|,(?!\d)|,\d+,")
_SPACED_PAIR = re.compile(r"[^\s,;]\s+[^\s,;]")


def parse_numbers(
    source: SourceFile,
    line: int,
    text: str,
    label: str,
    count: int | None = None,
    *,
    finite: bool = True,
) -> Floats:
    """Return the numbers in `text`, which starts on `line`. `label` names them in messages.

    Raises an InputError if a word is invalid, or if `count` is given and does not match.
    """
    text = normalize_separators(source, line, text, count)
    parts, actual_count = [np.empty(0)], 0
    for start, chunk in split_chunks(text, 0, len(text), _SPACE):
        words = chunk.split()
        actual_count += len(words)
        if count is not None and actual_count > count:
            continue  # only counted, for the message
        values = _parse_floats(words) if "_" not in chunk else None
        if values is None or (finite and not np.isfinite(values).all()):
            invalid_word = next(
                word for word in re.finditer(r"\S+", chunk) if not _is_valid_number(word[0], finite)
            )
            line_number = line + text.count("\n", 0, start + invalid_word.start())
            raise source.create_error(
                line_number, f"{quote_text(invalid_word[0])} in {label} is not a finite number"
            )
        parts.append(values)
    if count is not None and actual_count != count:
        noun = "number" if count == 1 else "numbers"
        raise source.create_error(line, f"{label} needs {count} {noun}, not {actual_count}")
    return np.concatenate(parts)


def split_chunks(
    text: str, start: int, end: int, separator: re.Pattern[str]
) -> Iterator[tuple[int, str]]:
    """Yield the offset and text of chunks of `text[start:end]`, each ending at a `separator`.

    Splitting the whole text at once would use too much memory.
    """
    while start < end:
        match = separator.search(text, min(start + _CHUNK_CHARACTERS, end), end)
        stop = match.end() if match else end
        yield start, text[start:stop]
        start = stop


def _parse_floats(words: list[str]) -> Floats | None:
    """Return `words` as floats, or None if one is not a number."""
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return None


def _is_valid_number(word: str, finite: bool) -> bool:
    value = _parse_floats([word])
    return value is not None and "_" not in word and (not finite or bool(np.isfinite(value[0])))


def normalize_separators(source: SourceFile, line: int, text: str, count: int | None) -> str:
    """Return `text` with its commas and semicolons replaced by spaces or by decimal points.

    `count` is the expected number of values in a row, if it is known.
    """
    if "," not in text and ";" not in text:
        return text
    has_other_separators = count == 1 or ";" in text or _SPACED_PAIR.search(text)
    if (
        "," in text
        and has_other_separators
        and "." not in text
        and not _SEPARATING_COMMA.search(text)
    ):
        source.warn(line, "commas are read as decimal points")
        return text.replace(",", ".").replace(";", " ")
    return text.replace(",", " ").replace(";", " ")
