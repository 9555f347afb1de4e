"""Selects the looks for a benchmark: names from looks.toml, or files joined by +."""

import argparse
import os
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

DEFAULT_LOOKS_FILE = Path(__file__).with_name("looks.toml")
# As in builtin:demo or ocio://default. One letter would be a drive.
SCHEME = re.compile(r"[a-z]{2,}:", re.IGNORECASE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `select_looks` reads to `parser`."""
    parser.add_argument(
        "names", nargs="*", help="names from --looks, or files joined by +; default: all it lists"
    )
    parser.add_argument(
        "--looks", type=Path, default=DEFAULT_LOOKS_FILE, help="default: bench/looks.toml"
    )
    parser.add_argument("--acceptance", action="store_true", help="only its acceptance looks")
    parser.add_argument(
        "--corpus",
        type=Path,
        default=os.environ.get("LUTLOOM_CORPUS") or None,
        help="the directory of public files; default: LUTLOOM_CORPUS",
    )


def read_look_list(path: Path = DEFAULT_LOOKS_FILE) -> dict[str, dict[str, Any]]:
    """Return each look's TOML table in `path`, by name."""
    return tomllib.loads(path.read_text("utf-8-sig"))


def resolve_sources(files: list[str], corpus: Path) -> list[str]:
    """Return a look's `files` as arguments of `lutloom.load`, with relative paths under
    `corpus`.
    """
    # Joined as text, because a Path would normalise the slashes in what follows a #.
    return [file if SCHEME.match(file) else os.path.join(corpus, file) for file in files]


def select_looks(arguments: argparse.Namespace) -> dict[str, list[str]]:
    """Return the sources of each look that `arguments` select, by name.

    Without a corpus, a look that needs one is skipped with a message. If it was requested by name
    or by `--acceptance`, the program exits instead.
    """
    try:
        looks = read_look_list(arguments.looks)
    except (OSError, ValueError) as error:
        sys.exit(f"{arguments.looks}: {error}")
    corpus = arguments.corpus or arguments.looks.parent / "corpus"
    names = arguments.names or [
        name for name, look in looks.items() if look.get("acceptance") or not arguments.acceptance
    ]
    selected_looks, unavailable_names = {}, []
    for name in names:
        if name not in looks:
            selected_looks[name] = name.split("+")
        elif not isinstance(files := looks[name].get("files"), list):
            sys.exit(f"{arguments.looks}: [{name}] needs a list of files")
        elif corpus.is_dir() or all(SCHEME.match(file) or os.path.isabs(file) for file in files):
            selected_looks[name] = resolve_sources(files, corpus)
        else:
            unavailable_names.append(name)
    if unavailable_names:
        reason = f"{corpus} is not a directory" if arguments.corpus else "LUTLOOM_CORPUS is not set"
        message = f"Cannot measure {', '.join(unavailable_names)}: {reason}. See docs/corpus.md."
        if arguments.names or arguments.acceptance or not selected_looks:
            sys.exit(message)
        print(message, file=sys.stderr)
    return selected_looks
