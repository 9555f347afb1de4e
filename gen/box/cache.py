"""Holds the one cache of the box's fitter, so that a new grade refits only the stages it changes.

The cache only saves time: a look gives the same tables whatever the cache contains.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import Any, ParamSpec, TypeVar

# The weight of an entry is its approximate relative size in memory.
SMALL_WEIGHT, STAGE_WEIGHT, CUBE_WEIGHT = 1, 4, 16
MAX_TOTAL_WEIGHT = 2048

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class FitCache:
    """Stores the results of several pure functions, up to a total weight of `max_weight`.

    When it is full, the function with the largest total weight loses its least recently used entry.
    The many curves of a changing grade therefore never evict a cube that took seconds to fit.
    """

    def __init__(self, max_weight: int) -> None:
        self._max_weight, self._lock = max_weight, Lock()
        # For each function: the weight of one entry, and the entries from oldest to newest.
        self._partitions: list[tuple[int, OrderedDict[Hashable, Any]]] = []

    def memoise(
        self, weight: int
    ) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
        """Return a decorator that caches a function by its arguments, at `weight` per entry."""

        def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
            entries: OrderedDict[Hashable, Result] = OrderedDict()
            self._partitions.append((weight, entries))

            @wraps(function)
            def get_result(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
                key = args, tuple(kwargs.items())
                with self._lock:
                    if key in entries:
                        entries.move_to_end(key)
                        return entries[key]
                result = function(*args, **kwargs)
                with self._lock:
                    entries[key] = result
                    self._evict_entries()
                return result

            return get_result

        return decorate

    def clear(self) -> None:
        """Remove every entry."""
        with self._lock:
            for _, entries in self._partitions:
                entries.clear()

    def _evict_entries(self) -> None:
        """Remove entries until their total weight is at most `max_weight`."""
        while True:
            weights = [weight * len(entries) for weight, entries in self._partitions]
            if sum(weights) <= self._max_weight:
                return
            _, entries = self._partitions[weights.index(max(weights))]
            entries.popitem(last=False)


FIT_CACHE = FitCache(MAX_TOTAL_WEIGHT)
