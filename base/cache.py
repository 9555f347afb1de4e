"""Caches the results of slow tools in directories, keyed by a digest of all their inputs."""

import errno
import json
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import platformdirs

from .digest import hash_content, hash_file
from .errors import ToolError
from .termination import unwind_on_termination

FORMAT = 2  # It is part of every key, so an entry with another layout is never read.
MAX_CACHE_BYTES = 4 << 30
MIN_EVICTION_AGE_S = 24 * 3600
CHECKSUM_FILE = "checksums.json"
MIN_FREE_BYTES = 1 << 20  # With less free space, a tool's failure is attributed to a full disk.


def get_cache_directory() -> Path:
    """Return the cache's root: `LUTLOOM_CACHE` if it is set, or else the user's cache directory."""
    return Path(
        os.environ.get("LUTLOOM_CACHE") or platformdirs.user_cache_dir("lutloom")
    ).absolute()


def get_entry_directory(kind: str, key: Iterable[object]) -> Path:
    """Return the directory of the entry for `kind` and `key`, which may not exist yet."""
    builds_directory = get_cache_directory() / "builds"
    with suppress(OSError):
        if builds_directory.lstat().st_uid != os.geteuid():  # The cache is shared.
            builds_directory = builds_directory.with_name(f"builds-{os.geteuid()}")
    return builds_directory / f"{kind}-{hash_content(FORMAT, *key)[:32]}"


def ensure_cache_entry(
    kind: str,
    key: Iterable[object],
    build_entry: Callable[[Path], None],
    *,
    exclusive: bool = False,
) -> Path:
    """Return the entry's directory for `kind` and `key`, calling `build_entry` to fill it if
    needed.

    `key` must cover everything that determines the entry, including the `hash_code` of any code
    that does. An entry that fails its checksums is rebuilt. With `exclusive`, concurrent processes
    wait for one build instead of each running their own.
    """
    entry = get_entry_directory(kind, key)
    try:
        if not _is_intact(entry):
            with unwind_on_termination(), ExitStack() as stack:
                # The lock keeps a process from removing an entry that another has just repaired.
                if exclusive or os.path.lexists(entry):
                    stack.enter_context(hold_cache_lock(entry.name))
                    if _is_intact(entry):
                        return entry
                    _remove_entry(entry)
                _create_entry(entry, build_entry)
    except OSError as error:
        raise make_cache_error(error.strerror or str(error)) from None
    with suppress(OSError):
        os.utime(entry)
    return entry


@contextmanager
def hold_cache_lock(name: str) -> Iterator[None]:
    """Hold the inter-process lock called `name` for the duration of the block."""
    import filelock  # It is slow to import, and is rarely needed.

    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(get_cache_directory() / "locks" / name))
        except OSError as error:
            raise make_cache_error(error.strerror or str(error)) from None
        yield


def make_cache_error(reason: str) -> ToolError:
    """Return the error for a cache directory that cannot be written."""
    suggestion = "set LUTLOOM_CACHE to another directory"
    return ToolError(f"{get_cache_directory()}: cannot use the cache: {reason}; {suggestion}")


def open_without_following(path: str, flags: int) -> int:
    """Open `path` with `flags`, but follow no symbolic link and wait for no pipe."""
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)


def is_private_file(status: os.stat_result) -> bool:
    """Return whether `status` is that of a regular file that only the current user can write."""
    return stat.S_ISREG(status.st_mode) and _is_private(status)


def is_private_directory(path: Path) -> bool:
    """Return whether `path` is a directory, and no link, that only the current user can write."""
    status = path.lstat()
    return stat.S_ISDIR(status.st_mode) and _is_private(status)


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_intact(entry: Path) -> bool:
    """Return whether `entry` exists, with the content that it had when it was made.

    An entry may hold native code, and checksums do not prove who wrote it, so it must be private.
    """
    try:
        if not is_private_directory(entry):
            return False
        checksums = dict(json.loads((entry / CHECKSUM_FILE).read_bytes()))
        return all(hash_file(entry / name) == checksum for name, checksum in checksums.items())
    except (OSError, ValueError, TypeError):
        return False


def _remove_entry(entry: Path) -> None:
    """Delete `entry`, whether it is a directory, a file or a link."""
    if entry.is_dir() and not entry.is_symlink():
        shutil.rmtree(entry)
    else:
        entry.unlink(missing_ok=True)


def _create_entry(entry: Path, build_entry: Callable[[Path], None]) -> None:
    """Run `build_entry` in a staging directory, add checksums, and rename the directory to
    `entry`.
    """
    entry.parent.mkdir(parents=True, exist_ok=True)
    _evict_old_entries(entry.parent)
    staging_directory = Path(tempfile.mkdtemp(prefix=f"unfinished-{entry.name}-", dir=entry.parent))
    keep_log = False
    try:
        build_entry(staging_directory)
        files = (path for path in staging_directory.rglob("*") if path.is_file())
        checksums = {str(file.relative_to(staging_directory)): hash_file(file) for file in files}
        (staging_directory / CHECKSUM_FILE).write_text(json.dumps(checksums))
        try:
            staging_directory.rename(entry)
        except OSError:
            if not _is_intact(entry):  # Otherwise another process has made the entry first.
                raise
    except ToolError as error:
        disk_full = os.strerror(errno.ENOSPC)
        if disk_full in str(error) or shutil.disk_usage(staging_directory).free < MIN_FREE_BYTES:
            raise make_cache_error(disk_full) from None
        keep_log = True  # The error message names a log in `staging_directory`.
        raise
    finally:
        if not keep_log:
            shutil.rmtree(staging_directory, ignore_errors=True)


def _evict_old_entries(builds_directory: Path) -> None:
    """Delete the least recently used entries beyond `MAX_CACHE_BYTES`, except recently used
    ones.
    """
    with suppress(OSError):  # Another process may be evicting entries too.
        total_bytes = 0
        for entry in sorted(builds_directory.iterdir(), key=lambda path: -path.stat().st_mtime):
            paths = entry, *entry.rglob("*")
            total_bytes += sum(path.stat().st_size for path in paths if path.is_file())
            if (
                total_bytes > MAX_CACHE_BYTES
                and time.time() - entry.stat().st_mtime > MIN_EVICTION_AGE_S
            ):
                _remove_entry(entry)
