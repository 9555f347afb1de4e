"""Accumulates the results of a long run over all inputs, and saves them so that it can resume."""

import math
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Protocol, Self, TypeVar

from ...base import progress

SAVE_INTERVAL_S = 2


class _Summable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


Result = TypeVar("Result", bound=_Summable)


def accumulate_chunks(
    verb: str,
    total_input_count: int,
    saved_result: Result | None,
    iter_chunks: Callable[[int], Iterable[Result]],
    get_input_count: Callable[[Result], int],
    save_result: Callable[[Result], None],
    should_stop: Callable[[Result], bool] = lambda _: False,
) -> Result:
    """Return the sum of `saved_result` and the results of the remaining chunks of inputs.

    `iter_chunks(n)` yields those results in order, for all inputs after the first `n`. The sum is
    passed to `save_result` every `SAVE_INTERVAL_S`, at the end, and on an exception. The run ends
    early once `should_stop` accepts the sum. `verb` starts the title of the progress display.
    """
    result, last_save_time = saved_result, -math.inf
    done_count = 0 if result is None else get_input_count(result)
    title = f"{verb} all {total_input_count:,} inputs"
    if done_count:
        title += f", resuming after {done_count:,}"
    with progress.track_task(title, total_input_count) as advance:
        advance(done_count)
        try:
            for chunk_result in iter_chunks(done_count):
                result = chunk_result if result is None else result + chunk_result
                advance(get_input_count(chunk_result))
                if should_stop(result):
                    break
                if monotonic() - last_save_time > SAVE_INTERVAL_S:
                    save_result(result)
                    last_save_time = monotonic()
        finally:
            if result is not None:
                save_result(result)
    assert result is not None
    return result
