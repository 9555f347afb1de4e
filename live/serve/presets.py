"""Tracks the presets of the server's box, and changes them between two loads."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from ...base.errors import InputError, LinkError, LutloomError
from ..fitting import Loaded
from ..preset_store import CORRUPT_PROBLEM, Preset, PresetTarget
from .backends import BoxBackend


class PresetTracker:
    """The presets of `box`. It calls `wake` when it has a job for `run_jobs`, and `notify` when an
    attribute has changed.

    A preset that the button or a client selects stays active until the server next loads a look.

    Attributes
    ----------
    presets : list of Preset or None
        None if the box has no flash, or its presets have not been read.
    active_preset : Preset or None
        The preset that the box shows in place of the server's look.
    activity : str or None
        What is being done to the presets now.
    """

    def __init__(
        self, box: BoxBackend, wake: Callable[[], None], notify: Callable[[], None]
    ) -> None:
        self._box, self._wake, self._notify = box, wake, notify
        self.presets: list[Preset] | None = None
        self.active_preset: Preset | None = None
        self.activity: str | None = None
        self._jobs: deque[tuple[str, Callable[[], None], asyncio.Future[None]]] = deque()
        self._selection: tuple[int, int] | None = None  # as `follow_box` last read it
        self._is_stale = True

    async def store(self, target: PresetTarget, get_look: Callable[[], Loaded]) -> None:
        """Store the look that `get_look` returns at that time as `target`."""

        def store_look() -> None:
            self._box.store_preset(get_look(), target)
            self.active_preset = None

        await self._submit(f"Storing preset {target.number}", store_look)

    async def select(self, number: int) -> None:
        """Show the preset `number`."""

        def select_preset() -> None:
            with self._box.open_presets() as store:
                self.active_preset, self._selection = store.select(number), None

        await self._submit(f"Selecting preset {number}", select_preset)

    async def erase(self, number: int) -> None:
        """Erase the preset `number`."""

        def erase_preset() -> None:
            with self._box.open_presets() as store:
                store.erase(number)

        await self._submit(f"Erasing preset {number}", erase_preset)

    async def _submit(self, activity: str, job: Callable[[], None]) -> None:
        """Return once `run_jobs` has called `job`, or raise its error."""
        future = asyncio.get_running_loop().create_future()
        self._jobs.append((activity, job, future))
        self._wake()
        await asyncio.shield(future)

    async def run_jobs(self, is_connected: bool) -> None:
        """Run the waiting jobs, and read the presets of a box that has just been connected."""
        if self._is_stale and is_connected:
            await self._read_presets()
        self._is_stale = not is_connected
        while self._jobs:
            self.activity, job, future = self._jobs.popleft()
            self._notify()
            try:
                await asyncio.to_thread(job)
            except Exception as error:  # whatever it is, the client gets it and the server goes on
                await self._read_presets(verify=isinstance(error, InputError))
                future.set_exception(error)
            else:
                await self._read_presets()
                future.set_result(None)

    def record_load(self) -> None:
        """Note that the box has the server's look."""
        self.active_preset = self._selection = None

    async def confirm_look(self) -> None:
        """Note that the box has the server's look, which may be because a preset equals it."""
        if self.active_preset:
            self.record_load()
            await self._read_presets()

    async def follow_box(self) -> bool:
        """Return whether the box, which does not show the server's look, shows a preset that the
        button or a client selected. After a power cycle, it shows one that nobody did.
        """

        def read_selection() -> tuple[int, int, bool]:
            with self._box.open_presets() as store:
                return store.read_selection()

        if self.presets is not None:
            with suppress(LutloomError):
                number, checksum, from_button = await asyncio.to_thread(read_selection)
                if (from_button or self.active_preset) and (number, checksum) != self._selection:
                    self._selection = number, checksum
                    await self._read_presets()
                    self.active_preset = next((x for x in self.presets or () if x.active), None)
                    self._notify()
                if self.active_preset:
                    return True
        self.active_preset, self._is_stale = None, True
        return False

    async def _read_presets(self, verify: bool = False) -> None:
        """Update `presets`. With `verify`, the box checks all of each, which takes longer.

        It also does while one is known to be corrupt, since its header alone may be intact.
        """
        verify |= any(preset.problem == CORRUPT_PROBLEM for preset in self.presets or ())

        def list_presets() -> list[Preset]:
            with self._box.open_presets() as store:
                return store.list_presets(verify)

        try:
            self.presets = await asyncio.to_thread(list_presets)
        except (InputError, LinkError):
            self.presets = None
        self.activity = None
        self._notify()
