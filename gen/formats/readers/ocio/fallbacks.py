"""Detects where a config silently falls back to an alternative, in search paths and look lists."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .....base.printable import quote_text
from .files import FileProvider

VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)|%(\w+)%")
# In a config as OpenColorIO writes it, with `|` between the options.
_LOOK_LIST = re.compile(r"""\blooks: (?:"([^"\n]*\|[^"\n]*)"|([^"\n,}]*\|[^\n,}]*))""")
_MAX_LISTED_PATHS = 4


def find_search_path_fallbacks(config: Any, files: FileProvider) -> Iterator[str]:
    """Yield a warning for each search directory that lacked files which a later one supplied.

    That is also the normal use of a search path. It is reported only if the directory is missing,
    or if a variable names it and the file is not clearly shared by all shots.
    """
    search_paths = list(config.getSearchPaths())
    resolved_paths = list(map(config.getCurrentContext().resolveStringVar, search_paths))
    directories = [
        Path(os.path.normpath(Path(files.directory, search_path))) for search_path in resolved_paths
    ]
    for index, directory in enumerate(directories):
        exists, has_variable = (
            files.has_directory(str(directory)),
            search_paths[index] != resolved_paths[index],
        )
        # An unset variable has its own warning.
        if (exists and not has_variable) or VARIABLE.search(resolved_paths[index]):
            continue
        fallbacks = {
            path: name
            for path in map(Path, files.paths)
            for later_directory in directories[index + 1 :]
            if path.is_relative_to(later_directory)
            and str(directory / (name := path.relative_to(later_directory))) in files.missing_paths
            and not (exists and _is_shared(files, search_paths[index], directories, index, name))
        }
        if fallbacks:
            label = (
                quote_text(resolved_paths[index], 200)
                + f" ({quote_text(search_paths[index], 200)})" * has_variable
            )
            reason = (
                f"has no {_format_paths(list(fallbacks.values()))}" if exists else "was not found"
            )
            used_files = _format_paths([files.get_display_path(path) for path in fallbacks])
            yield f"the directory {label} {reason}, so the search path falls back to {used_files}"


def _is_shared(
    files: FileProvider, search_path: str, directories: Sequence[Path], index: int, name: Path
) -> bool:
    """Return whether the shot's `directories[index]` has files, and no other shot has one
    `name`.
    """
    shot_pattern = VARIABLE.sub("*", glob.escape(search_path))
    has_own_files = any(
        Path(path).parent == directories[index]
        for path in files.find_matching_paths(f"{shot_pattern}/*")
    )
    same_name_paths = set(
        map(Path, files.find_matching_paths(f"{shot_pattern}/{glob.escape(str(name))}"))
    )
    return has_own_files and same_name_paths <= {directory / name for directory in directories}


def _format_paths(paths: Sequence[Path]) -> str:
    """Return the first few of `paths` as quoted text."""
    names = ", ".join(quote_text(str(path), 200) for path in paths[:_MAX_LISTED_PATHS])
    return names + " and more" * (len(paths) > _MAX_LISTED_PATHS)


def find_look_lists(config_text: str) -> list[str]:
    """Return the config's look lists that have options, such as `shot, show | show`."""
    return list(dict.fromkeys("".join(groups) for groups in _LOOK_LIST.findall(config_text)))


def replace_look_list(config_text: str, look_list: str, option: str) -> str:
    """Return `config_text` with `option` in place of `look_list`, so that it cannot fall back."""
    replacement = f'looks: "{option}"'
    return _LOOK_LIST.sub(
        lambda match: replacement if look_list in match.groups() else match[0], config_text
    )
