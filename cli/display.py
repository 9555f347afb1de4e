"""Shows progress on standard error, as bars on a terminal or as lines of text in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from time import monotonic
from typing import TYPE_CHECKING

from ..base.printable import sanitise_text
from ..base.progress import AdvanceCallback

if TYPE_CHECKING:
    from rich.progress import Progress

LOG_INTERVAL_S = 15  # This is the minimum time between two log lines of one task.


class ProgressDisplay:
    """Shows the tasks of `progress.track_task`, once it is passed to `progress.use_display`."""

    @cached_property
    def _bars(self) -> "Progress":
        from rich import console, progress  # It is slow to import, and only a terminal needs it.

        return progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )

    @contextmanager
    def __call__(self, description: str, total: int | None) -> Iterator[AdvanceCallback]:
        show = self._show_bar if sys.stderr.isatty() else self._show_log_lines
        yield from show(sanitise_text(description), total)

    def _show_bar(self, description: str, total: int | None) -> Iterator[AdvanceCallback]:
        """Show a progress bar for one task, and yield the callback that advances it."""
        bars = self._bars
        task = bars.add_task(description, total=total)
        bars.start()
        try:
            yield lambda amount: bars.advance(task, amount)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()

    def _show_log_lines(self, description: str, total: int | None) -> Iterator[AdvanceCallback]:
        """Print `description`, and yield a callback that prints a percentage every
        `LOG_INTERVAL_S`.
        """
        print(f"{description}...", file=sys.stderr, flush=True)
        completed, last_print_time = 0, monotonic()

        def advance(amount: int) -> None:
            nonlocal completed, last_print_time
            completed += amount
            if total and monotonic() - last_print_time > LOG_INTERVAL_S:
                last_print_time = monotonic()
                print(f"{description}: {completed / total:.0%}", file=sys.stderr, flush=True)

        yield advance
