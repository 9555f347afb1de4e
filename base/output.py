"""Writes output files atomically, and never over an input or a file of the user's own."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .errors import InputError
from .option_names import is_command_line
from .printable import sanitise_text
from .termination import unwind_on_termination

PathLike = str | os.PathLike[str]

STAGING_PREFIX = ".lutloom-staging-"
MAX_STAGING_AGE_S = 3600  # An older staging directory was left by a process that was killed.
MAX_LISTED_FILES = 6


@dataclass(frozen=True)
class OutputGuard:
    """Decides which existing files an operation may replace.

    None of `input_files` is ever replaced, by any path or link. Any other file is replaced if
    `overwrite` is set, or if `is_own_output` recognises it as one that lutloom wrote. The default
    suits a single output file that the user has named.
    """

    input_files: Collection[PathLike] = ()
    overwrite: bool = True
    is_own_output: Callable[[Path], bool] = lambda _: False

    @cached_property
    def _inputs_by_id(self) -> dict[tuple[int, int], PathLike]:
        return {file_id: file for file in self.input_files if (file_id := _get_file_id(file))}

    def check_paths(self, paths: Iterable[Path]) -> None:
        """Raise `InputError` if writing one of `paths` would lose a file, or cannot succeed."""
        output_name = "--output" if is_command_line() else "output path"
        foreign_names = []
        for path in paths:
            # `missing/../file` names an existing file once `missing` has been created.
            real_path, name = (
                Path(os.path.realpath(path.parent), path.name),
                sanitise_text(str(path)),
            )
            if not os.path.lexists(real_path):
                if not os.path.isdir(ancestor := _find_existing_ancestor(real_path)):
                    raise InputError(f"{ancestor}: cannot write there: it is not a directory")
            elif os.path.isdir(real_path):
                raise InputError(f"{name}: cannot write: it is a directory")
            elif (file_id := _get_file_id(real_path)) and file_id in self._inputs_by_id:
                input_name = sanitise_text(os.fspath(self._inputs_by_id[file_id]))
                raise InputError(
                    f"{name}: writing it would replace an input, {input_name}; "
                    f"choose another {output_name}"
                )
            elif not (self.overwrite or self.is_recognised_output(real_path)):
                foreign_names.append(name)
        if foreign_names:
            overwrite_option = (
                "--overwrite (overwrite=True in Python)" if is_command_line() else "overwrite=True"
            )
            listing = ", ".join(foreign_names[:MAX_LISTED_FILES])
            if len(foreign_names) > MAX_LISTED_FILES:
                listing += f" and {len(foreign_names) - MAX_LISTED_FILES:,} more"
            raise InputError(
                f"{listing}: not written by lutloom, or edited since, so not replaced; "
                f"choose another {output_name}, or pass {overwrite_option}"
            )

    def is_recognised_output(self, path: Path) -> bool:
        """Return whether `path` is a readable file that lutloom wrote."""
        try:
            return path.is_file() and self.is_own_output(path)
        except OSError:
            return False


UNGUARDED = OutputGuard()


def _get_file_id(path: PathLike) -> tuple[int, int] | None:
    """Return the device and inode numbers, which all links to a file share, or None."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _find_existing_ancestor(path: Path) -> Path:
    """Return `path` if it exists, or else its nearest ancestor that does."""
    return next(ancestor for ancestor in (path, *path.parents) if os.path.exists(ancestor))


def _remove_abandoned_staging(directory: Path) -> None:
    """Delete the staging directories in `directory` that are older than `MAX_STAGING_AGE_S`."""
    with suppress(OSError):
        for path in directory.glob(f"{STAGING_PREFIX}*"):
            if time.time() - path.stat().st_mtime > MAX_STAGING_AGE_S:
                shutil.rmtree(path)


def _flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Create `directory`, and hold an exclusive lock on it where its file system supports one."""
    with ExitStack() as stack:
        with suppress(OSError):  # The write that follows reports an unusable directory.
            directory = Path(os.path.realpath(directory))
            directory.mkdir(parents=True, exist_ok=True)
            stack.callback(os.close, descriptor := os.open(directory, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def open_staging_directory(
    output_directory: PathLike, guard: OutputGuard = UNGUARDED
) -> Iterator[Path]:
    """Yield a staging directory, whose files move into `output_directory` if the block succeeds.

    No file moves unless `guard` accepts them all. After a crash or a power cut, each file in
    `output_directory` has either its old content or its new content.
    """
    directory = Path(os.path.realpath(output_directory))
    try:
        parent = _find_existing_ancestor(directory)
        _remove_abandoned_staging(parent)
        with (
            unwind_on_termination(),
            tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=parent) as name,
        ):
            staging_directory = Path(name)
            yield staging_directory
            files = [
                path.relative_to(staging_directory)
                for path in staging_directory.rglob("*")
                if path.is_file()
            ]
            guard.check_paths(Path(output_directory, file) for file in sorted(files))
            for file in files:
                _flush_to_disk(staging_directory / file)
                (directory / file).parent.mkdir(parents=True, exist_ok=True)
            for file in files:
                os.replace(staging_directory / file, directory / file)
    except OSError as error:
        raise InputError(
            f"{output_directory}: cannot write there: {error.strerror or error}"
        ) from None
    with suppress(OSError):  # Some file systems cannot flush a directory.
        _flush_to_disk(directory)


def write_files(
    output_directory: PathLike, files: Mapping[str, str | bytes], guard: OutputGuard = UNGUARDED
) -> None:
    """Write all of `files` into `output_directory`, or none of them if `guard` rejects one."""
    with open_staging_directory(output_directory, guard) as staging_directory:
        for name, content in files.items():
            (staging_directory / name).parent.mkdir(parents=True, exist_ok=True)
            (staging_directory / name).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
