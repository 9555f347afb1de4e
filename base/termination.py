"""Turns SIGTERM and SIGHUP into an exception, so that cleanup code runs before the process ends."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

TERMINATION_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


class Terminated(BaseException):
    """A termination signal raises this in the main thread."""


@contextmanager
def unwind_on_termination() -> Iterator[None]:
    """Make a termination signal unwind the block, and then end the process by that signal.

    A signal that the program handles or ignores, as under `nohup`, is left alone. Of nested blocks,
    therefore, the outermost ends the process. Outside the main thread this does nothing.
    """
    received_signals: list[int] = []

    def handle_signal(number: int, _frame: object) -> None:
        received_signals.append(number)
        if not isinstance(sys.exception(), Terminated):  # A repeat must not abort the cleanup.
            raise Terminated

    is_main_thread = threading.current_thread() is threading.main_thread()
    handled_signals = [
        n for n in TERMINATION_SIGNALS if is_main_thread and signal.getsignal(n) == signal.SIG_DFL
    ]
    try:
        for number in handled_signals:
            signal.signal(number, handle_signal)
        yield
    finally:
        for number in handled_signals:
            signal.signal(number, signal.SIG_DFL)
        if received_signals:
            with suppress(OSError, ValueError, AttributeError):  # stdout may be closed.
                sys.stdout.flush()
            signal.raise_signal(received_signals[0])
            # The signal does not end a container's PID 1.
            raise SystemExit(128 + received_signals[0])
