"""Caches the results of pure functions, such as a compiled design, in one file each.

An entry is a pickle, so two independent checks guard its loading. The file must belong to the
current user and be writable by nobody else, and it may name only lutloom's data classes. The cache
is optional: if an entry cannot be read or written, its result is computed.
"""

import copyreg
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .cache import (
    get_cache_directory,
    is_private_directory,
    is_private_file,
    open_without_following,
)
from .digest import find_source_files, hash_code, hash_content, is_plain_data
from .errors import issue_warning, record_warnings
from .option_names import is_command_line

FORMAT = 1  # It is part of every key.
DISABLE_VARIABLE = "LUTLOOM_RECOMPILE"
MAX_TOTAL_BYTES, MAX_ENTRY_COUNT = 512 << 20, 1000
CODE_PACKAGES = "base", "hw", "gen", "boards", "sim/measure"
LIBRARIES = "lutloom", "amaranth", "highspy", "numpy", "scipy"

_DATA_PACKAGES = tuple(f"{__name__.partition('.')[0]}.{name}." for name in ("hw", "gen"))
_LIBRARY_GLOBALS = {
    (value.__module__, value.__name__)  # pyright: ignore[reportAttributeAccessIssue]
    for value in (
        range,
        type(Path()),
        np.dtype,
        np.zeros(1).__reduce_ex__(5)[0],
        np.float64().__reduce__()[0],
    )
}
# These are computed at import, so that they describe the code that this process runs.
_CODE_TIMES = {file: file.stat().st_ctime_ns for file in find_source_files(CODE_PACKAGES)}
_CODE_DIGEST = hash_code(*CODE_PACKAGES, libraries=LIBRARIES)

Result = TypeVar("Result")


def load_or_compute(
    kind: str, key: object, compute: Callable[[], Result], shared: Sequence[object] = ()
) -> Result:
    """Return the cached result of `compute` for `kind` and `key`, or compute and store it.

    `key` must hold every input of `compute`. The warnings that `compute` passes to `issue_warning`
    are issued on a hit too. The objects in `shared`, which `key` must determine, are not stored:
    the result refers to the caller's own.
    """
    entry = _Entry(kind, key, shared)
    if content := entry.load():
        result, messages = content
        for message in messages:
            issue_warning(message)
        return result
    with record_warnings() as messages:
        result = compute()
    entry.store((result, messages))
    return result


def load_or_generate(kind: str, key: object, items: Iterable[Result]) -> Iterator[Result]:
    """Yield the cached items for `kind` and `key`, or else yield and store the lazy `items`."""
    entry = _Entry(kind, key)
    if content := entry.load():
        yield from content[0]
        return
    generated_items = []
    for item in items:
        generated_items.append(item)
        yield item
    entry.store((generated_items,))


class _Entry:
    """The file for one key. It holds a checksum of its name and its payload, then the payload.

    `path` is None if the cache is disabled, or if `key` has an object that a user's class defines.
    """

    def __init__(self, kind: str, key: object, shared: Sequence[object] = ()) -> None:
        self.path, self._shared = None, shared
        if not os.environ.get(DISABLE_VARIABLE) and is_plain_data(key):
            # Messages name options differently on the command line.
            context = FORMAT, _CODE_DIGEST, sys.version, platform.machine(), is_command_line()
            digest = hash_content(context, os.geteuid(), key)
            self.path = get_cache_directory() / f"results-{os.geteuid()}" / f"{kind}-{digest[:32]}"

    def load(self) -> tuple[Any, ...] | None:
        """Return the stored content, or None if it is absent, damaged or another user's."""
        if self.path is None:
            return None
        try:
            with open(self.path, "rb", opener=open_without_following) as file:
                if not is_private_file(os.fstat(file.fileno())):
                    return None
                checksum, payload = file.read(hashlib.sha256().digest_size), file.read()
            if checksum != _compute_checksum(self.path, payload):
                return None
            content = _DataUnpickler(payload, self._shared).load()
        except Exception:  # Unpickling may raise any exception.
            return None
        with suppress(OSError):
            os.utime(self.path)
        return content

    def store(self, content: tuple[object, ...]) -> None:
        """Write `content` atomically, unless lutloom's code has changed since it was imported."""
        if self.path is None:
            return
        with suppress(OSError, pickle.PicklingError):
            if any(file.stat().st_ctime_ns != time_ns for file, time_ns in _CODE_TIMES.items()):
                return
            stream = io.BytesIO()
            _DataPickler(stream, self._shared).dump(content)
            payload, directory = stream.getvalue(), self.path.parent
            directory.mkdir(0o700, parents=True, exist_ok=True)
            if not is_private_directory(directory):  # Eviction must not follow a planted link.
                return
            descriptor, staging_path = tempfile.mkstemp(prefix="unfinished-", dir=directory)
            try:
                with open(descriptor, "wb") as file:
                    file.writelines([_compute_checksum(self.path, payload), payload])
                os.replace(staging_path, self.path)
            finally:
                Path(staging_path).unlink(missing_ok=True)
            _evict_entries(directory)


def _compute_checksum(path: Path, payload: bytes) -> bytes:
    """Return the checksum of `payload`. It covers the name of `path`, so a renamed entry fails."""
    digest = hashlib.sha256(path.name.encode())
    digest.update(payload)
    return digest.digest()


def _evict_entries(directory: Path) -> None:
    """Delete the least recently used entries beyond `MAX_TOTAL_BYTES` or `MAX_ENTRY_COUNT`."""
    statuses, total_bytes = {}, 0
    for path in directory.glob("*-*"):
        with suppress(FileNotFoundError):  # Another process may be evicting entries too.
            statuses[path] = path.lstat()
    for index, path in enumerate(sorted(statuses, key=lambda path: -statuses[path].st_mtime_ns)):
        total_bytes += statuses[path].st_size
        if total_bytes > MAX_TOTAL_BYTES or index >= MAX_ENTRY_COUNT:
            path.unlink(missing_ok=True)


def _is_data_class(value: object) -> bool:
    """Return whether `value` is a dataclass, a named tuple or an enumeration of the compiler."""
    return (
        isinstance(value, type)
        and value.__module__.startswith(_DATA_PACKAGES)
        and (is_dataclass(value) or issubclass(value, tuple | Enum))
    )


class _DataPickler(pickle.Pickler):
    """Pickles only what `_DataUnpickler` accepts, without the values of cached properties."""

    def __init__(self, stream: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(stream, protocol=5)
        self._shared_indices = {id(value): index for index, value in enumerate(shared)}

    def persistent_id(self, obj: object) -> int | None:
        return self._shared_indices.get(id(obj))

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, np.ndarray) and not obj.flags.forc:
            return obj.copy().__reduce_ex__(5)  # Only a contiguous array is pickled as a buffer.
        if _is_data_class(value_type := type(obj)) and is_dataclass(value_type):
            state = {
                name: value
                for name, value in vars(obj).items()
                if not isinstance(getattr(value_type, name, None), cached_property)
            }
            return copyreg.__newobj__, (value_type,), state  # pyright: ignore
        if callable(obj) and not _is_data_class(obj):
            name = getattr(obj, "__module__", None), getattr(obj, "__name__", None)
            if name not in _LIBRARY_GLOBALS:
                raise pickle.PicklingError(f"{obj!r} is not plain data")
        return NotImplemented


class _DataUnpickler(pickle.Unpickler):
    """Loads built-in containers, arrays and the compiler's data classes, and nothing else."""

    def __init__(self, payload: bytes, shared: Sequence[object]) -> None:
        super().__init__(io.BytesIO(payload))
        self._shared = shared

    def persistent_load(self, pid: int) -> object:
        return self._shared[pid]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _LIBRARY_GLOBALS:
            return super().find_class(module, name)
        if module.startswith(_DATA_PACKAGES) and _is_data_class(
            value := super().find_class(module, name)
        ):
            return value
        raise pickle.UnpicklingError(f"{module}.{name} is not a data class of the compiler")
