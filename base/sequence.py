"""Finds numbered frames in a directory, or by a pattern such as `shot.%07d.dpx` or
`shot.####.exr`.
"""

import os
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import groupby, pairwise
from pathlib import Path

from .errors import InputError, LutloomWarning
from .option_names import format_option
from .output import PathLike
from .printable import quote_text, sanitise_text

# No letter or digit follows a field, so `100%done.dpx` and `take#2.dpx` are not patterns.
_FRAME_FIELD = re.compile(r"(?:%([0-9]{0,2})d|(#+))(?![#A-Za-z0-9])")
_LAST_NUMBER = re.compile(r"(.*?)([0-9]+)([^0-9]*)", re.DOTALL)
_MAX_LISTED_ITEMS = 6


def is_pattern(path: PathLike) -> bool:
    """Return whether the file name in `path` has a frame-number field, such as `%04d` or `####`."""
    return bool(_FRAME_FIELD.search(Path(path).name))


def is_sequence(path: PathLike) -> bool:
    """Return whether `path` is a directory or a frame pattern. An existing file is never a
    pattern.
    """
    return os.path.isdir(path) or (is_pattern(path) and not os.path.exists(path))


def parse_frame_number(path: PathLike) -> int | None:
    """Return the last number in the stem of `path`, or None if it has no digits."""
    match = _LAST_NUMBER.fullmatch(Path(path).stem)
    return int(match[2]) if match else None


def format_frame_path(pattern: PathLike, number: int) -> Path:
    """Return `pattern` with its frame-number field replaced by the zero-padded `number`."""
    prefix, digit_count, suffix = _split_pattern(Path(pattern))
    return Path(pattern).with_name(f"{prefix}{number:0{digit_count}}{suffix}")


def _split_pattern(pattern: Path) -> tuple[str, int, str]:
    """Return the text before the last frame-number field, the field's width, and the text after
    it.
    """
    *_, field = _FRAME_FIELD.finditer(pattern.name)
    digit_count = len(field[2]) if field[2] else int(field[1] or 1)
    return pattern.name[: field.start()], digit_count, pattern.name[field.end() :]


def find_frames(
    source: PathLike, suffixes: Collection[str], frame_range: range | None = None
) -> dict[int, Path]:
    """Return the files of the pattern or directory `source` by frame number, in ascending order.

    `frame_range` selects a subset. A directory must hold exactly one sequence among its files with
    one of `suffixes`. Missing frames cause a warning.
    """
    source, name = Path(source), sanitise_text(str(source))
    numbered_files = (
        _find_directory_frames(source, suffixes)
        if os.path.isdir(source)
        else _find_pattern_frames(source)
    )
    frames: dict[int, Path] = {}
    for number, file in sorted(numbered_files):
        if frames.setdefault(number, file) != file:
            file_names = f"{quote_text(frames[number].name)} and {quote_text(file.name)}"
            raise InputError(f"{name}: {file_names} are both frame {number}")
    selected_frames = {
        number: file
        for number, file in frames.items()
        if frame_range is None or number in frame_range
    }
    if not selected_frames:
        raise InputError(
            f"{name}: no frame lies in that range; it has {format_frame_numbers(frames)}"
        )
    step = frame_range.step if frame_range else 1
    gaps = [(a + step, b - step) for a, b in pairwise(selected_frames) if b - a > step]
    if gaps and step > 0:
        warnings.warn(
            f"{name}: missing frames: {_format_ranges(gaps)}", LutloomWarning, stacklevel=1
        )
    return selected_frames


def _list_visible_files(directory: Path) -> list[Path]:
    """Return the entries of `directory`, except hidden ones such as macOS's `._` metadata files."""
    try:
        return [file for file in directory.iterdir() if not file.name.startswith(".")]
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{sanitise_text(str(directory))}: cannot list it: {reason}") from None


def _find_pattern_frames(pattern: Path) -> list[tuple[int, Path]]:
    """Return the frame number and path of each file that matches `pattern`."""
    prefix, _, suffix = _split_pattern(pattern)
    name_regex = re.compile(f"{re.escape(prefix)}([0-9]+){re.escape(suffix)}")
    matches = (
        (name_regex.fullmatch(file.name), file) for file in _list_visible_files(pattern.parent)
    )
    if numbered_files := [(int(match[1]), file) for match, file in matches if match]:
        return numbered_files
    raise InputError(f"{sanitise_text(str(pattern))}: no file matches this pattern")


def _find_directory_frames(directory: Path, suffixes: Collection[str]) -> list[tuple[int, Path]]:
    """Return the frame number and path of each file of the only sequence in `directory`."""
    name, unnumbered_names = sanitise_text(str(directory)), []
    sequences: dict[tuple[str, str], list[tuple[str, Path]]] = defaultdict(list)
    for file in sorted(
        file for file in _list_visible_files(directory) if file.suffix.lower() in suffixes
    ):
        if parts := _LAST_NUMBER.fullmatch(file.stem):
            sequences[parts[1], parts[3] + file.suffix.lower()].append((parts[2], file))
        else:
            unnumbered_names.append(sanitise_text(file.name))
    if not sequences:
        raise InputError(f"{name}: this directory has no numbered {', '.join(suffixes)} files")
    if len(sequences) > 1:
        patterns = [
            sanitise_text(f"{prefix}%0{len(files[0][0])}d{suffix}")
            for (prefix, suffix), files in sequences.items()
        ]
        raise InputError(f"{name}: there are several sequences; name one: {_format_list(patterns)}")
    if unnumbered_names:
        message = f"{name}: skipped files without a frame number: {_format_list(unnumbered_names)}"
        warnings.warn(message, LutloomWarning, stacklevel=1)
    (files,) = sequences.values()
    return [(int(digits), file) for digits, file in files]


def parse_frame_range(text: str | None) -> range | None:
    """Return the frame numbers in `text`, which is `N`, `FIRST-LAST`, `FIRST-` or `-LAST`, or
    None.
    """
    if text is None:
        return None
    match = re.fullmatch(r"\s*([0-9]{0,18})\s*(-|:|\.\.|)\s*([0-9]{0,18})\s*", text)
    if match and (match[1] or match[3]) and (match[2] or not match[3]):
        first = int(match[1] or 0)
        last = int(match[3] or sys.maxsize - 1) if match[2] else first
        if first <= last:
            return range(first, last + 1)
    raise InputError(
        f"{format_option('--frames')} takes N, FIRST-LAST, FIRST- or -LAST, not {quote_text(text)}"
    )


def format_frame_numbers(numbers: Iterable[int]) -> str:
    """Return the ascending `numbers` as text, with consecutive ones merged, as in `1-4, 7`."""
    groups = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    return _format_ranges((run[0][1], run[-1][1]) for run in (list(group) for _, group in groups))


def _format_ranges(ranges: Iterable[tuple[int, int]]) -> str:
    """Return the inclusive `ranges` as text, as in `1-4, 7`."""
    return _format_list(
        [f"{first}-{last}" if last > first else str(first) for first, last in ranges]
    )


def _format_list(items: list[str]) -> str:
    """Join the first few `items` with commas, and state how many are omitted."""
    remainder_text = (
        f" and {len(items) - _MAX_LISTED_ITEMS:,} more" if len(items) > _MAX_LISTED_ITEMS else ""
    )
    return ", ".join(items[:_MAX_LISTED_ITEMS]) + remainder_text
