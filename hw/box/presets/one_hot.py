"""A state machine with a flip-flop for each state, so that no path has to decode the state."""

from collections.abc import Iterator
from contextlib import contextmanager

from amaranth import Module, Signal, Value


class OneHotFsm:
    """A one-hot state machine in `m`, which starts in the first of the space-separated `names`.

    At most one `go_to` of a state may be active in a cycle.
    """

    def __init__(self, m: Module, names: str) -> None:
        self._m, self._current_name = m, ""
        self._flags = {
            name: Signal(name=f"in_{name}", init=index == 0)
            for index, name in enumerate(names.split())
        }

    def is_in(self, name: str) -> Value:
        """Return a signal that is high in the state `name`."""
        return self._flags[name]

    @contextmanager
    def when(self, name: str, condition: Value | int = 1) -> Iterator[None]:
        """Open a block that is active in the state `name`, while `condition` is high."""
        self._current_name = name
        with self._m.If(self._flags[name] & condition):
            yield

    def go_to(self, name: str) -> None:
        """Leave the state of the enclosing `when` for the state `name`."""
        self._m.d.sync += [self._flags[self._current_name].eq(0), self._flags[name].eq(1)]
