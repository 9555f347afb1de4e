"""Records how each image of a clip was made, so that a later run can keep it.

A record's key is a hash of the image's bytes and of all the inputs that determined them. An image
that is incomplete, modified, or made from other inputs therefore has no record. The journal is
stored in the cache, so losing it only causes frames to be developed again.
"""

import json
from contextlib import suppress
from pathlib import Path

from ...base import cache
from ...base.digest import hash_content

FORMAT = 3

# The largest error and the largest Delta E of a frame, or None if it was not checked.
FrameErrors = list[float] | None


class OutputJournal:
    """The journal of the images that have been developed into one directory."""

    def __init__(self, directory: Path) -> None:
        self._path = (
            cache.get_cache_directory()
            / "clips"
            / f"{hash_content(directory.resolve())[:32]}.jsonl"
        )
        self._max_errors: dict[str, FrameErrors] = {}
        with suppress(OSError):
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # A damaged line is skipped.
                    format, record_key, max_errors, checksum = json.loads(line)
                    if format == FORMAT and checksum == hash_content(record_key, max_errors):
                        self._max_errors[record_key] = max_errors

    def lookup_image(self, image_path: Path, input_digest: str) -> tuple[bool, FrameErrors]:
        """Return whether `image_path` was made from `input_digest`, and its recorded maximum
        errors.
        """
        with suppress(OSError):
            if self._max_errors:
                record_key = hash_content(input_digest, image_path.read_bytes())
                return record_key in self._max_errors, self._max_errors.get(record_key)
        return False, None

    def record_image(self, input_digest: str, image: bytes, max_errors: FrameErrors) -> None:
        """Record that `input_digest` gives the file content `image`, with `max_errors`."""
        record_key = hash_content(input_digest, image)
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as journal:
                record = [FORMAT, record_key, max_errors, hash_content(record_key, max_errors)]
                journal.write("\n" + json.dumps(record))
