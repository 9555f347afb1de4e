"""Finds a file that was probably meant where a config looked for another and found nothing.

A config then falls back to a later directory or look, and a shot loses its grade.
"""

import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from difflib import SequenceMatcher
from pathlib import Path

from .....base.printable import quote_text
from .files import FileProvider
from .library import import_ocio

_CDL_SUFFIXES = {".cc", ".ccc", ".cdl"}
_GRADE_CONTAINER_SUFFIXES = {".ale", ".amf", ".edl", ".xml"}  # OpenColorIO does not list these
_EDITOR_SUFFIXES = {"", ".txt", ".xml"}
_COPY_MARKER = re.compile(r"(?:[-_. ]+(?:v\d+|copy(?: \d+)?)| *\(\d+\))+$", re.I)
_MIN_SIMILARITY = 0.75


def normalize_name(name: str) -> str:
    """Return `name` without letter case, separators and the leading zeros of its numbers."""
    folded = unicodedata.normalize("NFKC", name).casefold()  # macOS stores accents decomposed
    return re.sub(r"[-_\s]+", "", re.sub(r"(?<!\d)0+(?=\d)", "", folded))


def find_near_misses(
    files: FileProvider, config_text: str, values: Collection[str]
) -> Iterator[str]:
    """Yield a message for each path in `files.missing_paths` that has a broken link or nearly
    names an unused file.

    `config_text` has its variables replaced, and `values` holds their values.
    """
    for expected in map(Path, sorted(files.missing_paths)):
        missing = quote_text(str(files.get_display_path(expected)), 200)
        for path in expected, *expected.parents:
            if os.path.islink(path) and not os.path.exists(path):
                link = quote_text(str(files.get_display_path(path)), 200)
                yield f"{link} is a link whose target does not exist"
        for directory in _find_directories(files, expected.parent):
            for name in files.list_directory(directory):
                path = directory / name
                mention = rf"""(?:^|[\s/\\"']){re.escape(name)}(?![\w.-])"""
                if (
                    _is_near_miss(files.get_display_path(expected), name, values)
                    and files.exists(str(path))
                    and str(path) not in files.paths
                    and (name == expected.name or not re.search(mention, config_text))
                ):
                    actual = quote_text(str(files.get_display_path(path)), 200)
                    suggestion = "rename or remove that file"
                    yield f"{missing} does not exist, but {actual} does; {suggestion}"


def _find_directories(files: FileProvider, expected: Path) -> list[Path]:
    """Return `expected` if it exists, and the directories whose paths differ only in spelling."""
    if expected == expected.parent or Path(files.directory).is_relative_to(expected):
        return [expected]
    return [
        parent / name
        for parent in _find_directories(files, expected.parent)
        for name in {expected.name, *files.list_directory(parent)}
        if normalize_name(name) == normalize_name(expected.name)
        and files.has_directory(str(parent / name))
    ]


def _is_near_miss(expected: Path, name: str, values: Collection[str]) -> bool:
    """Return whether a file called `name` is probably meant to be the file `expected`."""
    if name.startswith("._"):  # macOS writes such a metadata file beside each file that it copies
        return False
    if normalize_name(name) == normalize_name(expected.name):
        return True
    stem, suffix = os.path.splitext(name.strip().lower())
    if suffix in {*_EDITOR_SUFFIXES, expected.suffix.lower()} and stem == expected.name.lower():
        return True
    is_named_by_variable = any(value in expected.name for value in values)
    is_in_shot_directory = any(value in str(expected.parent) for value in values)
    is_same_kind = (
        suffix == expected.suffix.lower() or {suffix, expected.suffix.lower()} <= _CDL_SUFFIXES
    )
    # Fixed directories often hold one LUT in several formats or versions, which is no mistake.
    if not (is_named_by_variable or is_in_shot_directory or suffix in _CDL_SUFFIXES):
        return False
    actual_key, expected_key = normalize_name(stem), normalize_name(expected.stem)
    if expected_key in (actual_key, normalize_name(_COPY_MARKER.sub("", stem))):
        if suffix in _GRADE_CONTAINER_SUFFIXES:  # with the shot's name, it is camera metadata
            return not is_named_by_variable
        formats = import_ocio().FileTransform.getFormats()
        return is_same_kind or not suffix or suffix[1:] in {extension for _, extension in formats}
    # Where a variable names the file, a similar name belongs to another shot.
    if is_named_by_variable or not is_in_shot_directory or not is_same_kind:
        return False
    if suffix in _CDL_SUFFIXES:
        return True  # a grade in the shot's own directory is meant for that shot
    similarity = SequenceMatcher(None, actual_key, expected_key).ratio()
    return expected_key in actual_key or similarity >= _MIN_SIMILARITY
