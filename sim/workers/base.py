"""Defines the interface that all kinds of worker pool implement."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

PENDING_ITEMS_PER_WORKER = 4


class Workers(ABC):
    """A pool of workers. It is a context manager, and leaving it cancels all pending items."""

    @abstractmethod
    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield `function(shared, item)` for each item in order. `shared` is sent once per
        worker.
        """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:  # noqa: B027 (most have nothing to release)
        pass


def iter_results_in_order(
    submit: Callable[[Any], Any], items: Iterable[object], get_max_pending: Callable[[], int]
) -> Iterator[Any]:
    """Call `submit` on each of `items`, and yield the results of the futures in order.

    At most `get_max_pending()` futures exist at a time.
    """
    futures = deque()
    for item in items:
        futures.append(submit(item))
        while len(futures) >= get_max_pending():
            yield futures.popleft().result()
    while futures:
        yield futures.popleft().result()
