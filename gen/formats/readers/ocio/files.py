"""Supplies every file that OpenColorIO reads, so that lutloom's limits and decoding apply."""

import glob
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from io import BytesIO
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from .....base.errors import InputError
from .....base.printable import quote_text
from .. import limits, xmltree
from ..signatures import is_xml
from ..source import SourceFile
from ..table_size import check_entry_count
from .ctf import check_operators
from .dry_run import count_stub_entries, count_transforms, create_stub, estimate_entries
from .icc import check_icc_profile
from .library import import_ocio
from .table_checks import check_integer_rows, check_text_table

_EMPTY_FILE = b"\n"
# The only tag that is case-sensitive in OpenColorIO.
_ROOT_TAG = re.compile(r"(</?)ProcessList", re.I)
_MAX_FIRST_LINE = 4096  # OpenColorIO looks for the root element in about this many bytes
_MAX_ESTIMATED_TRANSFORMS = 10 * limits.MAX_NODES  # the estimate includes some that cancel


def _escape_variables(path: str) -> str:
    """Replace `$` and `%`, which OpenColorIO would expand as variables, by their full-width
    forms.
    """
    return path.replace("$", "\uff04").replace("%", "\uff05").encode(errors="replace").decode()


class FileProvider:
    """Supplies files on disk to a config in `directory`.

    `paths` lists the files that the config has read, and `missing_paths` those that it did not
    find.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = os.path.abspath(directory)
        self.paths: list[str] = []
        self.missing_paths: set[str] = set()
        self._contents: dict[str, bytes] = {}
        self._stubs: dict[str, bytes | None] = {}
        self._is_dry_run = False
        self._entry_count = 0  # of the files that were read, each counted once
        self._remaining_reads: dict[str, int] = {}
        self._error: InputError | None = None
        self._proxy: Any = None
        # Operators and references, by name.
        self._process_lists: dict[str, tuple[int, Counter[str]]] = {}

    def describe_files(self) -> list[str]:
        """Return a description for each file that was read."""
        return [f"Reads {self.get_display_path(Path(path))}" for path in self.paths]

    def get_display_path(self, path: Path) -> Path:
        """Return `path` relative to `directory` if it is inside it, and otherwise unchanged."""
        return path.relative_to(self.directory) if path.is_relative_to(self.directory) else path

    def exists(self, path: str) -> bool:
        return path in self._contents or os.path.isfile(path)

    def has_directory(self, path: str) -> bool:
        return os.path.isdir(path)

    def list_directory(self, path: Path) -> list[str]:
        """Return the sorted names in the directory `path`, or none if it cannot be listed."""
        try:
            return sorted(os.listdir(path))
        except (OSError, ValueError):
            return []

    def find_matching_paths(self, pattern: str) -> list[str]:
        """Return the paths that match the glob `pattern`, which is relative to `directory`."""
        matches = glob.glob(pattern, root_dir=self.directory)
        return [os.path.normpath(os.path.join(self.directory, path)) for path in matches]

    def open(self, path: str) -> SourceFile:
        return SourceFile.open(Path(path), binary=True)

    def register_file(self, source: SourceFile, suffix: str) -> str:
        """Supply `source` only to OpenColorIO's readers for `suffix`, and return the path to
        request.

        If those readers failed, OpenColorIO would try all its others, and one accepts any numbers.
        """
        # The stem stays, since a Discreet table's can give its bit depths.
        path = os.path.join(self.directory, _escape_variables(source.path.stem) + suffix)
        self._store_file(path, source)
        if suffix != ".ctf":  # it names no other file, and its reader would reject a stub
            self._stubs[path] = None
        self._remaining_reads[path] = sum(
            f".{extension}" == suffix for _, extension in import_ocio().FileTransform.getFormats()
        )
        return _escape_variables(path)

    def attach_config(self, config: Any) -> None:
        """Make `config` read its files through this provider."""
        ocio, files, escaped_directory = import_ocio(), self, _escape_variables(self.directory)

        def restore_path(path: str) -> str:
            return (
                self.directory + path.removeprefix(escaped_directory)
                if path.startswith(escaped_directory)
                else path
            )

        class Proxy(ocio.PyConfigIOProxy):
            def getFastLutFileHash(self, path: str) -> str:
                if files.exists(restore_path(path)):
                    return path
                files.missing_paths.add(os.path.normpath(restore_path(path)))
                return ""

            def getLutData(self, path: str) -> Any:
                return ocio.vector_of_uint8_t(files._read_content(restore_path(path)))

        self._proxy = self._proxy or Proxy()  # a config holds no reference to the Python object
        config.setConfigIOProxy(self._proxy)
        config.setWorkingDir(escaped_directory)

    def create_processor(self, config: Any, transform: Any) -> Any:
        """Return OpenColorIO's processor, or raise an InputError if it would be too large."""
        if count_transforms(config, transform) > _MAX_ESTIMATED_TRANSFORMS:
            raise InputError(f"there are more operators than the limit of {limits.MAX_NODES}")
        self._is_dry_run, remaining_reads = True, dict(self._remaining_reads)
        try:
            group = config.getProcessor(transform).createGroupTransform()
        finally:
            self._is_dry_run, self._remaining_reads = False, remaining_reads
            config.clearProcessorCache()
            import_ocio().ClearAllCaches()
        check_entry_count(count_stub_entries(group))
        return config.getProcessor(transform)

    @contextmanager
    def propagate_errors(self) -> Iterator[None]:
        """Raise the error that reading a file caused, in place of OpenColorIO's report that it is
        empty.
        """
        self._error = None
        try:
            yield
        finally:
            if self._error:
                raise self._error from None

    def _read_content(self, path: str) -> bytes:
        """Return the bytes of `path` for OpenColorIO, or its stub in a dry run.

        After an error, which is stored for `propagate_errors`, an empty file is returned.
        """
        if path in self._remaining_reads:
            self._remaining_reads[path] -= 1
        if self._error or self._remaining_reads.get(path, 0) < 0:
            return _EMPTY_FILE
        if path not in self._contents:
            try:
                source = self.open(path)
                check_integer_rows(source)
                self._store_file(path, source)
            except InputError as error:
                self._error = error
                return _EMPTY_FILE
            self.paths.append(os.path.normpath(path))
        return (self._is_dry_run and self._stubs[path]) or self._contents[path]

    def _store_file(self, path: str, source: SourceFile) -> None:
        """Check a file, and keep its content and its stub for OpenColorIO to read."""
        root = xmltree.parse_document(source) if is_xml(source) else None
        content = self._prepare_content(source, root)
        entry_count = estimate_entries(source, root)
        with source.locate_errors(0):
            check_entry_count(self._entry_count + entry_count)
        self._entry_count += entry_count
        self._contents[path], self._stubs[path] = content, create_stub(entry_count, root)

    def _prepare_content(self, source: SourceFile, root: xmltree.XmlElement | None) -> bytes:
        """Check `source`, and return its bytes in the form that OpenColorIO can parse.

        `root` is its root element if it is XML.
        """
        if source.binary:
            check_icc_profile(source)
            return source.binary
        if root is None:
            check_text_table(source)
            return source.text.lstrip().encode(errors="replace") + b"\n"
        if root.key == "processlist":
            check_operators(root)
            paths = (element.get("path") or "" for element in root.find_all("Reference"))
            names = Counter(PureWindowsPath(path).name for path in paths)
            self._process_lists[source.path.name] = (
                sum(map(xmltree.is_operator, root.children)),
                names,
            )
            counts: dict[str, int] = {}
            if (
                max(self._count_operators(name, counts) for name in self._process_lists)
                > limits.MAX_NODES
            ):
                raise root.create_error(
                    f"there are more operators than the limit of {limits.MAX_NODES}"
                )
        text = _ROOT_TAG.sub(r"\1ProcessList", xmltree.normalize_xml(source.text))
        start = xmltree.find_root_offset(text)
        head = text[:_MAX_FIRST_LINE].encode(errors="replace")[:_MAX_FIRST_LINE]
        is_long = len(head) == _MAX_FIRST_LINE and "\n" not in head.decode(errors="ignore")[start:]
        if root.key == "processlist" and is_long:
            # Only the line breaks before the root are kept, for the line numbers in messages.
            prefix = "\n" * text.count("\n", 0, start)
            text = prefix + _ROOT_TAG.sub(r"\g<0>\n", text[start:], count=1)
        return text.encode(errors="replace") + b"\n"

    def _count_operators(self, name: str, counts: dict[str, int], depth: int = 0) -> int:
        """Count the operators of the ProcessList `name` and of the referenced ones read so far."""
        if depth > limits.MAX_XML_DEPTH:
            raise InputError(
                f"{quote_text(name)}: references nest deeper than the limit of {depth - 1}"
            )
        if name in self._process_lists and name not in counts:
            counts[name] = 1  # OpenColorIO reports a cycle itself
            own_count, references = self._process_lists[name]
            counts[name] = own_count + sum(
                use_count * (self._count_operators(referenced_name, counts, depth + 1) - 1)
                for referenced_name, use_count in references.items()
            )
        return max(counts.get(name, 1), 1)


class SandboxFileProvider(FileProvider):
    """Supplies only the files that were passed to `register_file`."""

    def exists(self, path: str) -> bool:
        return path in self._contents

    def open(self, path: str) -> SourceFile:
        raise InputError("it must be self-contained, and names another file")


class ArchiveFileProvider(FileProvider):
    """Supplies the files of an `.ocioz` archive as if it were a directory."""

    def __init__(self, source: SourceFile) -> None:
        super().__init__(source.path)
        self._source = source
        with self._translate_zip_errors():
            self._zip = zipfile.ZipFile(BytesIO(source.binary))
        # OpenColorIO ignores letter case and the kind of slash in an archive.
        self._members = {
            PurePosixPath(member.filename.replace("\\", "/").lower()): member
            for member in self._zip.infolist()
            if not member.is_dir()
        }

    def _get_member_path(self, path: str) -> PurePosixPath:
        """Return the lower-case path of `path` within the archive."""
        return PurePosixPath(os.path.relpath(path, self.directory).replace("\\", "/").lower())

    def has_directory(self, path: str) -> bool:
        return any(self._get_member_path(path) in member.parents for member in self._members)

    def list_directory(self, path: Path) -> list[str]:
        directory = self._get_member_path(str(path))
        members = (member for member in self._members if directory in member.parents)
        return sorted({member.relative_to(directory).parts[0] for member in members})

    def find_matching_paths(self, pattern: str) -> list[str]:
        names = (member.filename for member in self._members.values())
        matches = (
            name for name in names if fnmatch(name.lower(), os.path.normpath(pattern).lower())
        )
        return [os.path.normpath(os.path.join(self.directory, name)) for name in matches]

    def exists(self, path: str) -> bool:
        return self._get_member_path(path) in self._members

    def open(self, path: str) -> SourceFile:
        if (member := self._members.get(self._get_member_path(path))) is None:
            raise self._source.create_error(None, f"the archive holds no {Path(path).name}")
        with self._translate_zip_errors(), self._zip.open(member) as file:
            size = member.file_size
            data = file.read(size + 1) if size <= limits.MAX_FILE_BYTES else None
        return SourceFile.from_bytes(self._source.path / member.filename, data, binary=True)

    @contextmanager
    def _translate_zip_errors(self) -> Iterator[None]:
        """Convert the errors of a damaged archive to an InputError."""
        try:
            yield
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            raise self._source.create_error(
                None, f"cannot unpack it: {quote_text(str(error), 200)}"
            ) from None
