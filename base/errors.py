"""Defines lutloom's exceptions, each of which carries the command line's exit status."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class LutloomError(Exception):
    """The base class of all of lutloom's errors. Its message is complete and is meant for users.

    Attributes
    ----------
    exit_status : int
        What the command line exits with: 2 for an `InputError`, otherwise 1.
    """

    exit_status = 1


class InputError(LutloomError):
    """A file or an option is invalid. The message names the file, the position and the cause.

    Attributes
    ----------
    exit_status : int
        What the command line exits with: 2.
    """

    exit_status = 2


class FitError(LutloomError):
    """The error bound, the device's size or the clock rate cannot be met.

    Attributes
    ----------
    exit_status : int
        What the command line exits with: 1.
    """


@dataclass(frozen=True)
class ErrorFigures:
    """The errors, in output codes, of a look that exceeds `bound`, and the `reason` for them.

    The last three fields are set if the display is known.
    """

    max_error: float
    typical_error: float | None
    bound: float
    sampled: bool
    reason: str
    display: str | None = None
    max_delta_e: float | None = None
    max_delta_e_itp: float | None = None


class InfeasibleError(FitError):
    """A `FitError` whose suggestions are slow to compute, and are therefore evaluated lazily.

    `message` is available immediately. `acceptable_bound` is an error bound at which the look would
    be accepted, if one is known. `figures` holds the errors that `message` states, if it states
    any.
    """

    def __init__(
        self,
        message: str,
        suggestions: Iterable[str] = (),
        *,
        acceptable_bound: float | None = None,
        figures: ErrorFigures | None = None,
    ) -> None:
        super().__init__(message)
        self.message, self.acceptable_bound, self.figures = message, acceptable_bound, figures
        self._lines, self._pending_suggestions = [message], iter(suggestions)

    def iter_lines(self) -> Iterator[str]:
        """Yield `message` immediately, and then each indented suggestion as it is computed."""
        yield from list(self._lines)
        for suggestion in self._pending_suggestions:
            self._lines.append(f"  {suggestion}")
            yield self._lines[-1]

    def __str__(self) -> str:
        return "\n".join(self.iter_lines())

    def __reduce__(self) -> tuple[type[FitError], tuple[str]]:
        return FitError, (str(self),)


class BugError(LutloomError):
    """An internal consistency check has failed, so no output was written."""


class ToolError(LutloomError):
    """A simulator, a synthesis tool or a worker process is missing or has failed.

    Attributes
    ----------
    exit_status : int
        What the command line exits with: 1.
    """


class LinkError(LutloomError):
    """A box does not respond, or the connection to it has failed.

    Attributes
    ----------
    exit_status : int
        What the command line exits with: 1.
    """


class LutloomWarning(UserWarning):
    """Something in the input was ignored, assumed or approximated.

    It is issued through `warnings`, whose filters can silence it or make it an error.
    """


_warning_logs: ContextVar[tuple[list[str], ...]] = ContextVar("warning_logs", default=())


def issue_warning(message: str) -> None:
    """Issue `message` as a `LutloomWarning` that a cached result can repeat."""
    for log in _warning_logs.get():
        log.append(message)
    warnings.warn(message, LutloomWarning, stacklevel=1)


@contextmanager
def record_warnings() -> Iterator[list[str]]:
    """Yield a list that receives each message that `issue_warning` issues within the block.

    Unlike `warnings.catch_warnings`, this is thread-safe and independent of the filters.
    """
    log: list[str] = []
    token = _warning_logs.set((*_warning_logs.get(), log))
    try:
        yield log
    finally:
        _warning_logs.reset(token)
