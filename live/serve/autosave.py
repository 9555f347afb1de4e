"""Writes the server's state to the store in a thread, so that no fit waits for the disk."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from .records import ServerState
from .store import Store, StoreError

SAVE_DELAY_S = 0.5  # for changes that no reply waits for, such as a stream of dynamic tables
_log = logging.getLogger(__name__)


class Autosaver:
    """Saves the state that `get_state` returns. Its methods must be called on the event loop.

    `get_loading_files` returns further files that the store must retain. `error` says why the store
    is out of date, and `on_error_change` is called when that changes.
    """

    def __init__(
        self,
        store: Store,
        get_state: Callable[[], ServerState],
        get_loading_files: Callable[[], set[str]],
        on_error_change: Callable[[], None],
    ) -> None:
        self.error: str | None = None
        self._store, self._get_state = store, get_state
        self._get_loading_files, self._on_error_change = get_loading_files, on_error_change
        self._executor = ThreadPoolExecutor(1)  # one thread, so that writes stay in order
        self._lock, self._is_dirty = asyncio.Lock(), asyncio.Event()

    def mark_dirty(self) -> None:
        """Have the state written by the next `flush`, or else after `SAVE_DELAY_S`."""
        self._is_dirty.set()

    def save_blocking(self, state: ServerState) -> None:
        """Write `state`, which is about to become the current one, or raise StoreError."""
        self._executor.submit(self._store.write_state, state).result()
        self._is_dirty.clear()
        self._finish_write(state, None)

    async def flush(self) -> None:
        """Return when every change so far is on disk, or `error` says why it is not."""
        async with self._lock:
            if not self._is_dirty.is_set():
                return
            self._is_dirty.clear()
            message = None
            try:
                write = self._executor.submit(self._store.write_state, self._get_state())
                await asyncio.wrap_future(write)
            except StoreError as error:
                message = str(error)
            self._finish_write(self._get_state(), message)

    async def run(self) -> None:
        """Flush changes after `SAVE_DELAY_S`, and once more when the task is cancelled."""
        try:
            while await self._is_dirty.wait():
                await asyncio.sleep(SAVE_DELAY_S)
                await self.flush()
        finally:
            try:
                self.save_blocking(self._get_state())
            except StoreError as error:
                self._finish_write(self._get_state(), str(error))
            self._executor.shutdown()

    def _finish_write(self, state: ServerState, error: str | None) -> None:
        self._store.discard_unused_files(self._get_loading_files().union(state.iter_files()))
        if error != self.error:
            _log.warning(error or "the store can be written again")
            self.error = error
            self._on_error_change()
