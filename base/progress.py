"""Reports the progress of long tasks. Nothing is shown unless the program has set a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

AdvanceCallback = Callable[[int], None]
DisplayCallback = Callable[[str, int | None], AbstractContextManager[AdvanceCallback]]

_display: ContextVar[DisplayCallback | None] = ContextVar("display", default=None)


def track_task(
    description: str, total: int | None = None
) -> AbstractContextManager[AdvanceCallback]:
    """Return a context manager that shows a task called `description` on the current display.

    It yields a callback, which takes each increment of completed work out of `total`.
    """
    display = _display.get()
    return display(description, total) if display else nullcontext(lambda _: None)


@contextmanager
def use_display(display: DisplayCallback) -> Iterator[None]:
    """Show the tasks that start within the block on `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
