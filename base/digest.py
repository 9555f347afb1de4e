"""Hashes values and lutloom's own source code, for cache keys and checksums."""

import ast
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

PACKAGE_ROOT = Path(__file__).parents[1]
SOURCE_SUFFIXES = (".py", ".h", ".cpp", ".v")

_PACKAGE_PREFIX = __name__.partition(".")[0] + "."
_SCALAR_TYPES = type(None), int, float, str, bytes, range, Enum, Path, np.number, np.bool_


def hash_content(*values: object) -> str:
    """Return the SHA-256 digest of `values`, in hexadecimal.

    Dataclasses, mappings, sequences and arrays are hashed by content, and any other value by its
    `repr`. Unlike the hash of a pickle, the result does not depend on which objects are shared or
    have cached attributes.
    """
    digest = hashlib.sha256()
    for chunk in _serialise_value(values):
        digest.update(chunk)
    return digest.hexdigest()


def is_plain_data(value: object) -> bool:
    """Return whether `hash_content` and `hash_code` together cover all the behaviour of `value`.

    They do not for an instance of a class that is defined outside lutloom, such as a user's node.
    """
    if is_dataclass(value):
        value_type = value if isinstance(value, type) else type(value)
        return value_type.__module__.startswith(_PACKAGE_PREFIX) and (
            value is value_type or is_plain_data([getattr(value, x.name) for x in fields(value)])
        )
    if isinstance(value, Mapping):
        return is_plain_data(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(is_plain_data, value))
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return isinstance(value, _SCALAR_TYPES)


def hash_file(path: Path) -> str:
    """Return the SHA-256 digest of the file at `path`, in hexadecimal."""
    with path.open("rb", buffering=0) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@cache
def hash_code(*patterns: str, libraries: tuple[str, ...] = ()) -> str:
    """Return a digest of the source files in `patterns` and of the versions of `libraries`.

    Each pattern is a glob of modules or packages relative to lutloom's root, such as `hw/stages`.
    """
    return hash_content(
        [version(library) for library in libraries],
        [hash_file(file) for file in find_source_files(patterns)],
    )


@cache
def hash_syntax(*patterns: str) -> str:
    """Return a digest of the Python modules in `patterns`, without comments and docstrings.

    Parsing is too slow for whole packages, which take `hash_code`.
    """
    trees = [ast.parse(file.read_bytes()) for file in find_source_files(patterns)]
    for node in (node for tree in trees for node in ast.walk(tree)):
        is_definition = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if is_definition and ast.get_docstring(node) is not None:
            del node.body[0]
    return hash_content([ast.dump(tree) for tree in trees])


def find_source_files(patterns: Iterable[str]) -> Iterator[Path]:
    """Yield the source files that `patterns` match. Raise `FileNotFoundError` if one matches
    none.
    """
    for pattern in patterns:
        if not (paths := sorted(PACKAGE_ROOT.glob(pattern))):
            raise FileNotFoundError(f"no source code matches {PACKAGE_ROOT / pattern}")
        for path in paths:
            if path.suffix in SOURCE_SUFFIXES:
                yield path
            for directory, _, names in sorted(os.walk(path)):
                yield from (
                    Path(directory, x) for x in sorted(names) if x.endswith(SOURCE_SUFFIXES)
                )


def _serialise_value(value: object) -> Iterator[bytes]:
    """Yield an unambiguous encoding of `value`, in chunks, for `hash_content`."""
    if is_dataclass(value) and not isinstance(value, type):
        yield type(value).__name__.encode()
        yield from _serialise_value([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping):
        yield from _serialise_value(list(value.items()))
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, bytes):
        yield f"bytes{len(value)}:".encode()
        yield value
    elif isinstance(value, list | tuple | np.ndarray):
        yield b"("
        for item in value:
            yield from _serialise_value(item)
        yield b")"
    else:
        yield f"{value!r},".encode()
