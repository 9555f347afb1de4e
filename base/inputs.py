"""Records which files a reader opens, so that no output replaces one of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_input_files: ContextVar[list[Path] | None] = ContextVar("input_files", default=None)


@contextmanager
def track_input_files() -> Iterator[list[Path]]:
    """Yield a list that receives each path passed to `record_input_file` within the block."""
    input_files: list[Path] = []
    token = _input_files.set(input_files)
    try:
        yield input_files
    finally:
        _input_files.reset(token)


def record_input_file(path: Path) -> None:
    """Add the absolute form of `path` to the list of the enclosing `track_input_files`, if any."""
    input_files = _input_files.get()
    if input_files is not None and path.absolute() not in input_files:
        input_files.append(path.absolute())
