"""Names an option in a message: by its flag on the command line, and by its keyword in Python.

A message calls `format_option` wherever it names an option. No finished message is rewritten, so
a file name or a title that resembles a flag stays as it is.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real

# The setting is an environment variable so that threads and worker processes inherit it.
_FLAG_NAMES_VARIABLE = "_LUTLOOM_FLAG_NAMES"

# These are the flags whose keyword is not the flag's own name with underscores.
_KEYWORDS_BY_FLAG = {
    "--freq": "freq_mhz",
    "--header": "clip",
    "--no-certify": "certify=False",
    "--sweep-bound": "Sweep.bounds",
    "--sweep-cube": "Sweep.cube_sizes",
    "--sweep-width": "Sweep.widths",
    "--timeout": "timeout_s",
    "--width": "widths",
}


@contextmanager
def use_flag_names() -> Iterator[None]:
    """Within the block, make messages name command-line flags instead of Python keywords."""
    was_enabled = is_command_line()
    os.environ[_FLAG_NAMES_VARIABLE] = "1"
    try:
        yield
    finally:
        if not was_enabled:
            os.environ.pop(_FLAG_NAMES_VARIABLE, None)


def is_command_line() -> bool:
    """Return whether messages are for the command line, as they are within `use_flag_names`."""
    return _FLAG_NAMES_VARIABLE in os.environ


def format_option(flag: str, value: object = None) -> str:
    """Return the option `flag`, with `value` unless it is None, as the caller would write it.

    For example, the result is `--max-error 2` on the command line, and `max_error=2` in Python.
    """
    text = f"{value:g}" if isinstance(value, Real) and not isinstance(value, Integral) else value
    if is_command_line():
        return flag if value is None else f"{flag} {text}"
    keyword = _KEYWORDS_BY_FLAG.get(flag, flag.removeprefix("--").replace("-", "_"))
    if value is None:
        return f"`{keyword}`"
    literal = text if isinstance(value, Real) else json.dumps(str(value), ensure_ascii=False)
    return f"{keyword}={literal}"
