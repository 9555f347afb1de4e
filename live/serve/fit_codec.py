"""Pickles the messages between the server and its fit worker, and preserves object identity.

The fitter caches by the identity of nodes, and the server caches table bytes by the identity of
stages. Plain pickling would copy both on every request and defeat those caches. Each end therefore
has a table of the objects that were sent recently, and such an object is sent again as a token.
The two tables stay equal as long as both ends process the same messages in the same order.
"""

import io
import pickle
from collections.abc import Iterable
from functools import cache
from itertools import count
from typing import Any

from ...gen.box.shape import BoxShape
from ...gen.ir.nodes import CDL, Node
from ...hw.stages.stage import Stage

_CAPACITIES = {Node: 96, Stage: 48, BoxShape: 2}  # separate, so that new stages evict no node


@cache
def _get_kind(value_type: type) -> type | None:
    """Return the key of `_CAPACITIES` for a type. A CDL has none, since every edit makes one."""
    kinds = (kind for kind in _CAPACITIES if issubclass(value_type, kind))
    return None if value_type is CDL else next(kinds, None)


class _Pickler(pickle.Pickler):
    """Collects the `shared` objects by `id`, and replaces those that have a token."""

    def __init__(self, stream: io.BytesIO, tokens: dict[int, int]) -> None:
        super().__init__(stream)
        self._tokens = tokens
        self.shared: dict[int, object] = {}

    def persistent_id(self, obj: Any) -> int | None:
        if _get_kind(type(obj)) is None:
            return None
        self.shared[id(obj)] = obj
        return self._tokens.get(id(obj))


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, objects: dict[int, object]) -> None:
        super().__init__(io.BytesIO(data))
        self._objects = objects

    def persistent_load(self, pid: int) -> object:
        return self._objects[pid]


class FitCodec:
    """One end of a connection."""

    def __init__(self) -> None:
        self._tokens: dict[int, int] = {}  # by `id`
        self._objects: dict[int, object] = {}  # by token, from the least recently used
        self._counter = count()

    def encode(self, message: object) -> bytes:
        """Pickle `message`, followed by the list of the shared objects in it."""
        pickler = _Pickler(stream := io.BytesIO(), self._tokens)
        pickler.dump(message)
        pickler.dump(shared := list(pickler.shared.values()))
        self._remember(shared)
        return stream.getvalue()

    def decode(self, data: bytes) -> Any:
        """Return the message that the other end's `encode` turned into `data`."""
        unpickler = _Unpickler(data, self._objects)
        message = unpickler.load()
        self._remember(unpickler.load())
        return message

    def _remember(self, shared: Iterable[object]) -> None:
        for value in shared:
            token = self._tokens.setdefault(id(value), next(self._counter))
            self._objects.pop(token, None)
            self._objects[token] = value
        for kind, capacity in _CAPACITIES.items():
            tokens = [
                token for token, value in self._objects.items() if _get_kind(type(value)) is kind
            ]
            for token in tokens[:-capacity]:
                del self._tokens[id(self._objects.pop(token))]
