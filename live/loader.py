"""Makes tables active in a running box, and verifies that by reading its directory back."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic

from ..base import progress
from ..base.errors import LinkError
from ..gen.box.contents import DIGEST_BYTES, TableUpload, encode_directory
from ..hw.box.control import BYPASS_TABLE, DESCRIPTION_BYTES
from .link import Link

SWITCH_TIMEOUT_S = 5.0  # far longer than any frame period


@contextmanager
def translate_io_errors(name: str) -> Iterator[None]:
    """Convert an OSError in the block into a LinkError that names the box `name`."""
    try:
        yield
    except OSError as error:
        raise LinkError(f"{name}: the connection failed: {error}") from None


class TableLoader:
    """Loads tables over `link` into the box `name`, whose window starts with `description`.

    If the active directory is the one that was last read, a load takes two round trips. After
    `prepare_load`, the first of them and any `write_early` overlap with the caller's work.
    """

    def __init__(self, link: Link, name: str, description: bytes) -> None:
        self._link, self._name, self._description = link, name, description + b"\0"
        self._last_directory = b""  # the active directory, as last read
        self._has_just_loaded = False

    def prepare_load(self) -> bool:
        """Open the next load without waiting for the box, if the last attempt succeeded. Return
        whether it did. No table changes if that load is never sent.
        """
        is_prepared, self._has_just_loaded = self._has_just_loaded, False
        if is_prepared:
            with translate_io_errors(self._name):
                self._link.prepare_begin()
        return is_prepared

    def write_early(self, uploads: Mapping[int, TableUpload]) -> None:
        """Start to send any of `uploads` that the box lacks, in a prepared load, and the directory
        if they are all of its tables. They reach only the inactive bank, and are discarded unless
        the next `activate_tables` has them all.
        """
        if changed_tables := _select_changed_tables(uploads.items(), self._last_directory):
            if len(uploads) * DIGEST_BYTES == len(self._last_directory):
                directory = encode_directory(list(uploads.values()))
                changed_tables[len(uploads)] = TableUpload(0, 1, directory)
            with translate_io_errors(self._name):
                self._link.write_early(changed_tables)

    def has_new_bitstream(self) -> bool:
        """Return whether the FPGA has received a bitstream with another description."""
        with translate_io_errors(self._name):
            if self._last_directory and _has_checksum(
                self._last_directory, self._link.read_checksum()
            ):
                return False
            return self._has_new_description()

    def is_active(self, directory: bytes) -> bool:
        """Return whether `directory` is the active directory."""
        with translate_io_errors(self._name):
            checksum = self._link.read_checksum()
            return self._read_directory(len(directory), directory, checksum) == directory

    def activate_tables(
        self, uploads: list[TableUpload], new_directory: bytes
    ) -> Mapping[int, TableUpload]:
        """Send the `uploads` that the box lacks, and make `new_directory` the active directory.

        Return the tables that were sent, by table index. Raise a LinkError that says which look is
        active if the directory cannot be read back. If a single-bank table differs, a first load
        switches the box to bypass, and every table is then sent.
        """

        def make_error(message: object, outcome: str) -> LinkError:
            """Return an error that states `outcome`. Without `uploads`, only the directory was
            being cleared, so the error says that the look was not sent.
            """
            return LinkError(f"{message}; {outcome if uploads else 'the look was not sent'}")

        def begin_load() -> tuple[bytes, dict[int, TableUpload]]:
            """Open a load, and return the active directory and the tables that the box lacks."""
            checksum = self._link.begin()
            directory = self._read_directory(len(new_directory), self._last_directory, checksum)
            tables = _select_changed_tables(enumerate(uploads), directory)
            if directory != new_directory:
                tables[len(new_directory) // DIGEST_BYTES] = TableUpload(0, 1, new_directory)
            if (early_tables := self._link.early_tables) and (
                any(tables.get(index) != upload for index, upload in early_tables.items())
                or any(upload.single_bank for upload in tables.values())
            ):
                return begin_load()  # a new BEGIN discards them
            return directory, tables

        self._has_just_loaded = False
        outcome, inactive_outcome = "nothing was sent", "the new look is not active"
        try:
            with translate_io_errors(self._name):
                old_directory, changed_tables = begin_load()
                if any(upload.single_bank for upload in changed_tables.values()):
                    inactive_outcome += ", and the box may stay in bypass until a load succeeds"
                    outcome = inactive_outcome
                    self._link.commit({BYPASS_TABLE: TableUpload(0, 1, b"\1")}, lambda _: None)
                    switched = self._wait_for_switch() is not None
                    old_directory, changed_tables = begin_load()  # it cancels a pending bypass
                    if not switched and any(old_directory):
                        outcome = "the old look remains active"
                        raise LinkError(f"{self._name}: pixels flow with no frame start")
        except LinkError as error:
            raise make_error(error, outcome) from None

        message = f"{self._name}: a reset or another host aborted the load"
        try:
            byte_count = sum(len(upload.data) for upload in changed_tables.values())
            with (
                translate_io_errors(self._name),
                progress.track_task("Sending", byte_count) as advance,
            ):
                self._link.commit(changed_tables, advance)
        except LinkError as error:  # the load may have succeeded, with only its replies lost
            message = str(error)
        try:
            with translate_io_errors(self._name):
                checksum = self._wait_for_switch() if changed_tables else self._link.read_checksum()
                active_directory = (
                    None
                    if checksum is None
                    else self._read_directory(len(new_directory), new_directory, checksum)
                )
        except LinkError as error:
            if not self._link.committed:
                raise make_error(message, inactive_outcome) from None
            raise make_error(
                error, "the look was sent, but the active look is unknown; load it again"
            ) from None
        if active_directory == new_directory:
            self._has_just_loaded = True
            return changed_tables
        if active_directory is None and self._link.committed:
            raise make_error(
                f"{self._name}: pixels flow with no frame start",
                "a look is loaded, and becomes active when the frame bit of in_user next rises",
            )
        # Another host's switch is pending, or the directory is blank.
        if active_directory is None or not any(active_directory):
            raise make_error(message, inactive_outcome)
        raise make_error(
            message,
            "the old look remains active"
            if active_directory == old_directory
            else "another look is active",
        )

    def _wait_for_switch(self) -> int | None:
        """Wait until no switch is pending, and return the active directory's checksum. Return None
        if one still is after `SWITCH_TIMEOUT_S`.
        """
        deadline = monotonic() + SWITCH_TIMEOUT_S
        while True:
            # Checked before the poll, since the host may be slow.
            is_expired = monotonic() > deadline
            if (checksum := self._link.poll_switch()) is not None or is_expired:
                return checksum

    def _read_directory(self, byte_count: int, expected: bytes, checksum: int) -> bytes:
        """Return the active directory, of `byte_count` bytes. It is read only if the box's
        `checksum` is not that of `expected`.
        """
        if _has_checksum(expected, checksum):
            self._last_directory = expected
        elif self._has_new_description():
            raise LinkError(f"{self._name}: the box has been given another bitstream")
        else:
            self._last_directory = self._link.read(DESCRIPTION_BYTES, byte_count)
        return self._last_directory

    def _has_new_description(self) -> bool:
        return self._link.read(0, len(self._description)) != self._description


def _select_changed_tables(
    uploads: Iterable[tuple[int, TableUpload]], directory: bytes
) -> dict[int, TableUpload]:
    """Return those of `uploads`, by table index, whose digests `directory` does not have."""
    return {
        table_index: upload
        for table_index, upload in uploads
        if directory[table_index * DIGEST_BYTES :][:DIGEST_BYTES] != upload.digest
    }


def _has_checksum(directory: bytes, checksum: int) -> bool:
    """Return whether `checksum` identifies `directory`. Zero, the power-up value, never does."""
    return checksum != 0 and checksum == zlib.crc32(directory)
