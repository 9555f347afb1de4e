"""Compiles, caches and loads the shared libraries that hold a kernel's instructions."""

import ctypes
import os
import platform
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from numpy._core._multiarray_umath import __cpu_features__  # pyright: ignore

from ...base.cache import (
    ensure_cache_entry,
    get_entry_directory,
    is_private_file,
    open_without_following,
)
from ...base.errors import ToolError
from ...base.tool import find_cxx_command, run_tool
from .graph import SIGNATURES

# A tile's live buffers fit the L1 cache, and its loops amortise the dispatch of an instruction.
TILE_PIXELS, UNROLL_COUNT = 256, 4
_PORTABLE_FLAGS = ["-std=c++17", "-w", "-fPIC", "-shared", "-fvisibility=hidden", "-O1"]
_PORTABLE_FLAGS += ["-fexpensive-optimizations", "-fwrapv", "-fno-math-errno"]
# These are tried in order, until one compiles.
COMPILER_FLAG_SETS = [*_PORTABLE_FLAGS, "-march=native"], _PORTABLE_FLAGS


class NotCachedError(Exception):
    """A library is not in the cache, and its caller does not want to wait for the compiler."""


def get_instruction_name(signature: Sequence[str]) -> str:
    """Return the name of the runtime's instruction for an entry of `SIGNATURES`."""
    return "_".join(signature)


def load_runtime(may_compile: bool = True) -> ctypes.CDLL:
    """Return the library with the interpreter and one instruction for each operation.

    It is the same for every kernel, so it is compiled once on a machine.
    """
    return load_library(_generate_runtime_source(), may_contract=True, may_compile=may_compile)


@cache
def _generate_runtime_source() -> str:
    lines = [_read_header("runtime.h")]
    for signature in SIGNATURES:
        name, result_type, *operand_types = signature
        operands = (f"Operand<{t}>(tile, arguments[{k}])" for k, t in enumerate(operand_types))
        lines += [
            f"INSTRUCTION({get_instruction_name(signature)}) {{",
            "  auto function = [](auto... x) __attribute__((always_inline)) {",
            f"    return {name}(x...);",
            "  };",
            f"  return map_tile(function, BUFFER({result_type}, {len(operand_types)}),",
            f"                  {', '.join(operands)});",
            "}",
        ]
    return "\n".join(lines)


@cache
def _read_header(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


_libraries: dict[tuple[object, ...], ctypes.CDLL] = {}


def load_library(source: str, may_contract: bool, may_compile: bool = True) -> ctypes.CDLL:
    """Return the library for the C++ `source`, which may use operations.h.

    With `may_contract`, a product and a sum may be rounded only once. Raise `ToolError` if there is
    no C++ compiler or it fails, and `NotCachedError` if it is needed but `may_compile` is false.
    """
    options = [f"-ffp-contract={'fast' if may_contract else 'off'}"]
    options += [f"-DTILE_PIXELS={TILE_PIXELS}", f"-DUNROLL_COUNT={UNROLL_COUNT}"]
    commands = [(*find_cxx_command(), *flags, *options) for flags in COMPILER_FLAG_SETS]
    key, errors = (source, *commands), []
    for command in commands:
        if key not in _libraries:
            try:
                _libraries[key] = _build_library(command, source, may_compile)
            except (ToolError, NotCachedError) as error:
                errors.append(error)
    if key not in _libraries:
        raise errors[-1]
    return _libraries[key]


def _build_library(command: Sequence[str], source: str, may_compile: bool) -> ctypes.CDLL:
    source = _read_header("operations.h") + source

    def build_entry(directory: Path) -> None:
        (directory / "kernel.cpp").write_text(source)
        run_tool("compiler", [*command, "-o", "kernel.so", "kernel.cpp"], directory)
        (directory / "kernel.so").chmod(0o700)

    # The cache may be shared with other processors, for which `-march=native` differs.
    key = [platform.node(), platform.machine(), __cpu_features__, os.geteuid(), command, source]
    if not (may_compile or os.path.exists(get_entry_directory("kernel", key))):
        raise NotCachedError
    directory = ensure_cache_entry("kernel", key, build_entry, exclusive=True)
    try:
        return _load_private_library(directory / "kernel.so")
    except OSError as error:
        raise ToolError(f"cannot load a compiled kernel: {error}") from None


def _load_private_library(path: Path) -> ctypes.CDLL:
    """Load the library at `path`. Raise `OSError` if another user could have written it."""
    descriptor = open_without_following(str(path), os.O_RDONLY)
    try:
        if not is_private_file(os.fstat(descriptor)):
            raise PermissionError(f"{path} could be written by another user; delete it")
        # The descriptor names the file that was checked. It stays open, because the dynamic loader
        # would mistake a later library with the same name for this one.
        return ctypes.CDLL(f"/dev/fd/{descriptor}")
    except OSError:
        os.close(descriptor)
        raise
