"""Applies the clients' edits to the state, one at a time, in the order in which they arrive."""

import asyncio
from collections.abc import Sequence

from .history import UndoHistory
from .layers import prefix_errors
from .operations import AddLayer, Operation, Revert, SelectClip, SetBound
from .reconciler import Reconciler
from .records import FileLayer, ServerState

MAX_CLIENTS = 64  # whose histories are retained


class Editor:
    """Applies edits, and has an undo history for each client id. The id "" has no history."""

    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler = reconciler
        self._histories: dict[str, UndoHistory] = {}

    def get_history(self, client: str) -> UndoHistory:
        """Return the history of `client`, and evict the least recently used beyond the limit."""
        if not client:
            return UndoHistory()
        history = self._histories[client] = self._histories.pop(client, UndoHistory())
        if len(self._histories) > MAX_CLIENTS:
            del self._histories[next(iter(self._histories))]
        return history

    async def apply(
        self, client: str, sequence: int, operations: Sequence[Operation], gesture: str | None
    ) -> None:
        """Apply all of `operations` as one undo step, or raise and apply none.

        A client repeats a request whose reply was lost, so a repeated `sequence` is ignored.
        """
        reconciler = self._reconciler
        contents, chain_files = {}, reconciler.state.chain.get_files()
        for operation in operations:
            if isinstance(operation, SelectClip) and operation.file in chain_files:
                file = operation.file
                contents[file] = await asyncio.to_thread(reconciler.layers.load_file, file)
            elif isinstance(operation, AddLayer) and isinstance(operation.layer, FileLayer):
                with prefix_errors(operation.layer.name):
                    reconciler.store.read_file(operation.layer.file)  # raises if missing or damaged
        # Nothing below awaits, so no other edit can come between reading and writing the state.
        if sequence <= (history := self.get_history(client)).sequence:
            return
        state = reconciler.state
        for operation in operations:
            if isinstance(operation, Revert):
                state = reconciler.revert_point.revert_state(state)
            elif isinstance(operation, SetBound) and operation.source == "colorbox":
                state = operation.apply(self._retry_stages(state) if operation.max_error else state)
            elif isinstance(operation, SelectClip):
                state = operation.apply(state, contents.get(operation.file)).replace(source="chain")
            else:
                state = operation.apply(state).replace(source="chain")
        self.commit(client, state, gesture)
        history.sequence = sequence

    def _retry_stages(self, state: ServerState) -> ServerState:
        """Return `state` with the ColorBox change that was last rejected and rolled back."""
        if not (change := self._reconciler.rejected_change):
            return state
        stages = change.colorbox
        colorbox = state.colorbox.replace(pipeline=stages.pipeline, library=stages.library)
        return state.replace(source="colorbox", colorbox=colorbox)

    def undo(self, client: str, sequence: int) -> None:
        """Undo the last step of `client`, unless the request `sequence` was already handled."""
        if sequence > (history := self.get_history(client)).sequence:
            history.sequence = sequence
            state = history.undo(self._reconciler.state)
            self._reconciler.replace_state(state, require_save=False)

    def commit(
        self,
        client: str,
        state: ServerState,
        gesture: str | None = None,
        *,
        require_save: bool = False,
    ) -> None:
        """Make `state` current, as an undo step of `client`."""
        before = self._reconciler.state
        self._reconciler.replace_state(state, require_save=require_save)
        self.get_history(client).record(before, state, gesture)
