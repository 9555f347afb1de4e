"""Persists the server's state in a directory: `store.json`, and the files that it names."""

import hashlib
import json
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

import filelock
from pydantic import ValidationError

from ...base.errors import InputError, LutloomError
from ...base.output import write_files
from .file_migration import convert_format_1_file
from .migration import TRIMS_FILE, migrate_format_1, replace_file_ids
from .records import SCRATCH_PREFIX, ServerState, format_validation_error
from .store_format import FORMAT, decode_state, encode_state

MAX_STORE_BYTES = 4 << 30
# Unused files with these suffixes are deleted at once. Others stay until shutdown, for Undo.
DYNAMIC_SUFFIX, IMAGE_SUFFIX = ".dynamic", ".npy"


class StoreInUseError(InputError):
    """Another server has locked the directory."""


class StoreError(LutloomError):
    """The store cannot be written, or has reached its size limit."""


def compute_file_id(data: bytes, suffix: str) -> str:
    """Return the store's name for `data`: the start of its SHA-256 digest, then `suffix`."""
    return hashlib.sha256(data).hexdigest()[:32] + suffix


def _read_if_exists(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None


@contextmanager
def _report_damage(path: Path) -> Iterator[None]:
    """Convert an error in parsing the file at `path` into an InputError that names it."""
    try:
        yield
        return
    except InputError as error:
        message = str(error)
    except ValidationError as error:
        message = f"it is damaged: {format_validation_error(error)}"
    except (ValueError, RecursionError) as error:
        message = f"it is damaged: {error}"
    raise InputError(
        f"{path}: {message}\n  It is left as it is. --store DIR starts with another directory"
    )


def _parse_document(data: bytes) -> tuple[int, dict[str, Any]]:
    """Return the format number of a store file, and its other keys."""
    document = json.loads(data)
    version = document.pop("format", None) if isinstance(document, dict) else None
    if version is None:
        raise InputError("it is damaged: it has no format number")
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"it has format {version!r:.20}, and this lutloom reads up to {FORMAT}; upgrade it"
        )
    return version, document


class Store:
    """A locked store directory, and the `state` that it holds.

    If the store is damaged or has a later format, opening it raises InputError and changes nothing.
    A file is named by its digest, so no name from a user ever becomes a path.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory.absolute()
        self._state_path, self._files_directory = (
            self.directory / "store.json",
            self.directory / "files",
        )
        self._unwritten: dict[str, bytes] = {}
        self._old_trims_path: Path | None = None
        self._converted_files: set[str] = set()  # Undo may need them, so they are always written
        self._lock = filelock.FileLock(self.directory / "lock", thread_local=False)
        try:
            self._files_directory.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
            self._saved_bytes = _read_if_exists(self._state_path)
            self.state = self._load_state()
        except filelock.Timeout:
            raise StoreInUseError(f"--store {directory}: another server is using it") from None
        except OSError as error:
            self._lock.release()
            raise InputError(f"--store {directory}: cannot use it: {error.strerror}") from None
        except InputError:
            self._lock.release()
            raise
        self._owned_files = set(self.state.iter_files())  # any other file is not ours to delete
        self._remove_stale_scratch()

    def _load_state(self) -> ServerState:
        """Parse `store.json`. Format 1 is migrated in memory, and rewritten by the next write."""
        if self._saved_bytes is None:
            return ServerState()
        with _report_damage(self._state_path):
            version, document = _parse_document(self._saved_bytes)
            state = decode_state(document)
        if version == FORMAT:
            return state
        new_ids = self._convert_format_1_files(state)
        self._converted_files = set(new_ids.values())
        state = decode_state(replace_file_ids(document, new_ids))
        self._old_trims_path = path = self.directory / TRIMS_FILE
        data = _read_if_exists(path)
        with _report_damage(path):
            trims = {} if data is None else _parse_document(data)[1]
            trims = replace_file_ids(trims, new_ids)
            return migrate_format_1(state, trims, self.read_file, self.directory)

    def _convert_format_1_files(self, state: ServerState) -> dict[str, str]:
        """Add a converted copy of each upload of `state` that needs one, and return the new ids by
        old id. The original files stay on disk.
        """
        new_ids = {}
        for name in set(state.iter_files()):
            if (suffix := Path(name).suffix) not in (DYNAMIC_SUFFIX, IMAGE_SUFFIX):
                with suppress(InputError):  # the layer reports a missing or damaged file
                    data = self.read_file(name)
                    if (converted := convert_format_1_file(data, suffix, self.directory)) != data:
                        new_ids[name] = self.add_file(converted, suffix)
        return new_ids

    def _remove_stale_scratch(self) -> None:
        """Delete the scratch directories that a killed server left, but not those of other
        commands.
        """
        for parent, directory_pattern, file_pattern in (
            (self.directory, f"{SCRATCH_PREFIX}*", "upload*"),
            (self.directory, ".lutloom-*", "store*.json"),
            (self._files_directory, ".lutloom-*", "*"),
        ):
            for directory in parent.glob(directory_pattern):
                if all(path.match(file_pattern) for path in directory.glob("*")):
                    shutil.rmtree(directory, ignore_errors=True)

    @classmethod
    def open_first_free(cls, directory: Path) -> Self:
        """Open the first of `directory`, `directory-2` and so on that no other server has
        locked.
        """
        for number in count(1):
            with suppress(StoreInUseError):
                return cls(directory if number == 1 else Path(f"{directory}-{number}"))
        raise AssertionError

    def add_file(self, data: bytes, suffix: str) -> str:
        """Return the id of `data`, which stays in memory until a state that names it is written."""
        name = compute_file_id(data, suffix)
        self._unwritten[name] = data
        return name

    def has_file(self, name: str) -> bool:
        """Return whether the file `name` exists and matches its digest."""
        with suppress(InputError):
            self.read_file(name)
            return True
        return False

    def read_file(self, name: str) -> bytes:
        """Return the content of the file `name`. Raise InputError if it is missing or does not
        match its digest.
        """
        try:
            data = self._unwritten.get(name) or (self._files_directory / name).read_bytes()
        except OSError:
            raise InputError("its file is no longer in the store; upload it again") from None
        if compute_file_id(data, Path(name).suffix) != name:
            raise InputError("its file in the store is damaged; upload it again")
        return data

    def write_state(self, state: ServerState) -> None:
        """Write `state` and its new files, or raise StoreError and leave the previous state.

        It may run in a thread beside `add_file` and `read_file`, but not beside any other method.
        """
        referenced_files = self._converted_files.union(state.iter_files())
        data = encode_state(state)
        try:
            for name in referenced_files & set(self._unwritten):
                self._check_capacity(len(self._unwritten[name]))
                self._write_atomically(self._files_directory / name, self._unwritten[name])
                self._owned_files.add(name)
                del self._unwritten[name]
            if (current_bytes := _read_if_exists(self._state_path)) not in (
                None,
                self._saved_bytes,
            ):
                # Someone has edited or replaced it since it was read.
                self._write_atomically(
                    self.directory / f"store-{compute_file_id(current_bytes or b'', '.json')}",
                    current_bytes or b"",
                )
            if data != current_bytes:
                self._write_atomically(self._state_path, data)
        except (OSError, InputError) as error:
            raise StoreError(f"the store cannot be written: {error}") from None
        if self._old_trims_path:
            with suppress(OSError):
                self._old_trims_path.unlink()
            self._old_trims_path = None
        self.state, self._saved_bytes = state, data

    def discard_unused_files(self, in_use: Collection[str]) -> None:
        """Drop unwritten data, and delete dynamic tables and images, unless they are needed.

        A file is needed if it is `in_use`, or if the state on disk names it.
        """
        retained = self._converted_files.union(in_use)
        self._unwritten = {name: data for name, data in self._unwritten.items() if name in retained}
        transient = {
            name for name in self._owned_files if name.endswith((DYNAMIC_SUFFIX, IMAGE_SUFFIX))
        }
        if unused := transient.difference(in_use):
            self._delete_files(unused.difference(self.state.iter_files()))

    def _check_capacity(self, byte_count: int) -> None:
        """Raise StoreError if adding `byte_count` bytes would exceed `MAX_STORE_BYTES`."""
        if (
            byte_count + sum(file.stat().st_size for file in self._files_directory.glob("*"))
            > MAX_STORE_BYTES
        ):
            raise StoreError(
                f"the store is at its limit of {MAX_STORE_BYTES >> 30} GiB; "
                "delete some looks, and restart the server"
            )

    @staticmethod
    def _write_atomically(path: Path, data: bytes) -> None:
        write_files(path.parent, {path.name: data})

    def _delete_files(self, names: set[str]) -> None:
        if any(self.directory.glob("store-*.json")):  # a copy that was set aside may need them
            return
        for name in names:
            with suppress(OSError):
                (self._files_directory / name).unlink()
        self._owned_files -= names

    def close(self) -> None:
        """Delete the files that the state no longer names, and release the lock."""
        with suppress(OSError):
            if _read_if_exists(self._state_path) == self._saved_bytes:
                self._delete_files(self._owned_files - set(self.state.iter_files()))
        self._lock.release()
