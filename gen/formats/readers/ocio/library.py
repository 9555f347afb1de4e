"""Imports OpenColorIO on first use, and converts its log and its errors to lutloom's."""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .....base.printable import sanitise_text
from ..source import SourceFile

_LOCK = threading.RLock()  # the library has one log and one file cache for the whole process
_WARNING_PREFIX = "[OpenColorIO Warning]: "
# The boilerplate that precedes the cause in OpenColorIO's messages.
_PREAMBLE = re.compile(
    r"The specified transform file '.*?' could not be loaded\.|\(Enable debug.*?\)"
    r"|All formats have been tried\.|The formats? for the file's extension gave the errors?:"
    r"|'Academy/ASC Common LUT Format' failed with:"
)
_MAX_MESSAGE_CHARACTERS = 700


def import_ocio() -> Any:
    """Return the module PyOpenColorIO."""
    return import_module("PyOpenColorIO")


@contextmanager
def translate_ocio_errors(
    source: SourceFile, error_prefix: str, path_aliases: Mapping[str, str] = {}
) -> Iterator[Any]:
    """Yield PyOpenColorIO under its lock, and report its log and its errors against `source`.

    Log messages become warnings, and exceptions become an InputError that starts with
    `error_prefix`. `path_aliases` maps the paths that OpenColorIO was given to those that the user
    knows.
    """
    ocio, log_messages = import_ocio(), []
    with _LOCK:
        level = ocio.GetLoggingLevel()
        ocio.SetLoggingLevel(ocio.LOGGING_LEVEL_WARNING)
        ocio.SetLoggingFunction(log_messages.append)
        ocio.ClearAllCaches()  # it caches files by name, and would miss that one has changed
        try:
            yield ocio
        except (ocio.Exception, ocio.ExceptionMissingFile, UnicodeDecodeError) as error:
            # Its message quotes half a character.
            is_decode_error = isinstance(error, UnicodeDecodeError)
            message = error.object.decode(errors="replace") if is_decode_error else str(error)
            for alias, name in path_aliases.items():
                message = message.replace(alias, name)
            raise source.create_error(None, f"{error_prefix}: {_clean_message(message)}") from None
        finally:
            ocio.ResetToDefaultLoggingFunction()
            ocio.SetLoggingLevel(level)
            ocio.ClearAllCaches()
    for message in log_messages:
        if message.startswith(_WARNING_PREFIX):  # OCIO_LOGGING_LEVEL can add other messages
            source.warn(None, f"OpenColorIO: {_clean_message(message)}")


def _clean_message(message: str) -> str:
    """Return an OpenColorIO message on one line, without its boilerplate."""
    message = " ".join(message[:10_000].removeprefix(_WARNING_PREFIX).split())
    # With a suffix that it does not know, there is no cause after the file's name.
    cause = _PREAMBLE.sub("", message).strip() or message.partition("(Enable")[0]
    return sanitise_text(cause[:_MAX_MESSAGE_CHARACTERS])
