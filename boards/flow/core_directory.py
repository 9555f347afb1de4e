"""Writes a core's files into a directory that may hold other cores and the user's own files."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ...base.errors import LutloomWarning
from ...base.output import OutputGuard, PathLike, lock_directory, write_files
from ...gen.emit.provenance import add_checksum, is_generated_file, read_generated_record
from ...gen.emit.verilog import check_module_name
from ..families.devices import DEVICES, find_fabric
from ..families.xc7 import XC7
from ..tops import TOP_MODULE_NAME
from . import vivado

if TYPE_CHECKING:  # A core's commands do not wait for the board's modules.
    from ..tops.board import Board

MANIFEST, SYNTH_RECORD = "manifest.json", "synth.json"
# These describe one core, but their names do not say which.
RECORD_FILES = (MANIFEST, SYNTH_RECORD)


def list_core_files(name: str, with_bench: bool = True, with_driver: bool = False) -> list[str]:
    """Return the names of the files that `build` writes for the module `name`."""
    suffixes = [".v", ".core", ".vivado.tcl", ".quartus.tcl", *(["_tb.sv"] if with_bench else [])]
    suffixes += [".h", ".c"] if with_driver else []
    return [MANIFEST, *(name + suffix for suffix in suffixes)]


def list_synth_files(name: str, device_name: str, with_driver: bool = False) -> list[str]:
    """Return the names of the files that `synth` writes for the module `name`."""
    device = DEVICES.get(find_fabric(device_name).name)
    family_files = [f"{device.family.name}/{name}.v"] if device else []
    return [*list_core_files(name, with_driver=with_driver), SYNTH_RECORD, *family_files]


def list_board_files(name: str, board: "Board") -> list[str]:
    """Return the names of the files of a bitstream for `board` around the module `name`."""
    shell = board.device.family.shell
    return [
        *list_core_files(name),
        SYNTH_RECORD,
        *(
            f"{TOP_MODULE_NAME}.{suffix}"
            for suffix in ("v", shell.constraints_suffix, shell.bitstream_suffix)
        ),
        *(["edid.bin"] if board.inputs else []),
        *([vivado.SCRIPT_FILE] if board.device.family is XC7 else []),
    ]


class CoreDirectory:
    """The output directory of the module `name`. `input_files` and `overwrite` guard its files.

    `manifest.json` and `synth.json` describe the core that was written last. Where several cores
    share the directory, each also has its own `NAME.manifest.json` and `NAME.synth.json`.
    """

    def __init__(
        self,
        directory: PathLike,
        name: str,
        overwrite: bool,
        input_files: Collection[PathLike] = (),
    ) -> None:
        self.path, self._name = Path(directory), check_module_name(name)
        self._guard = OutputGuard(input_files, overwrite, is_generated_file)

    def check_files(self, file_names: Iterable[str]) -> None:
        """Raise `InputError` if `write_files` would reject files with these names."""
        files = self._add_named_records(dict.fromkeys(file_names, ""))
        self._guard.check_paths(self.path / file_name for file_name in files)

    def write_files(self, files: Mapping[str, str | bytes]) -> None:
        """Write all of `files` or none, and warn if results of an earlier build remain."""
        files = {name: add_checksum(name, content) for name, content in files.items()}
        with lock_directory(self.path):  # Parallel builds must see each other's records.
            displaced_records = self._find_displaced_records()
            files = self._add_named_records(files)
            stale_files = self._find_stale_results(files) - set(displaced_records)
            write_files(self.path, files, self._guard)
            for record in displaced_records.keys() - files.keys():
                (self.path / record).unlink(missing_ok=True)
        if stale_files:
            listing = ", ".join(sorted(stale_files))
            message = f"{self.path}: these files still describe the previous core: {listing}"
            warnings.warn(message, LutloomWarning, stacklevel=1)

    def _find_displaced_records(self) -> dict[str, str]:
        """Return the new name of each record that describes a core with another name."""
        owner = str(read_generated_record(self.path / MANIFEST).get("top", ""))
        if owner == self._name or not re.fullmatch(r"\w+", owner):
            return {}
        records = (record for record in RECORD_FILES if read_generated_record(self.path / record))
        return {record: f"{owner}.{record}" for record in records}

    def _add_named_records(self, files: Mapping[str, str | bytes]) -> dict[str, str | bytes]:
        """Return `files`, with a named copy of each core's records if the directory is shared."""
        copies: dict[str, str | bytes] = {
            new_name: (self.path / record).read_bytes()
            for record, new_name in self._find_displaced_records().items()
        }
        if copies or read_generated_record(self.path / f"{self._name}.{MANIFEST}"):
            copies |= {
                f"{self._name}.{name}": files[name] for name in RECORD_FILES if name in files
            }
        return {**files, **copies}

    def _find_stale_results(self, files: Mapping[str, str | bytes]) -> set[str]:
        """Return the synthesis results that describe the Verilog that `files` would replace."""
        verilog = f"{self._name}.v"
        patterns = [
            SYNTH_RECORD,
            f"{self._name}.{SYNTH_RECORD}",
            f"{TOP_MODULE_NAME}.*",
            "edid.bin",
        ]
        patterns += {f"{device.family.name}/{verilog}" for device in DEVICES.values()}
        with suppress(OSError, UnicodeError):
            is_replaced = verilog in files and (self.path / verilog).is_file()
            if is_replaced and (self.path / verilog).read_text("ascii") != files[verilog]:
                paths = (path for pattern in patterns for path in self.path.glob(pattern))
                return {path.relative_to(self.path).as_posix() for path in paths} - set(files)
        return set()
