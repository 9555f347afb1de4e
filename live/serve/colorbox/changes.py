"""Applies changes to the ColorBox's stages and libraries, and rolls back those that do not fit."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from ....base.errors import FitError, LinkError
from ..fit_request import Rejection
from ..reconciler import Reconciler, RejectedChange
from ..records import ColorBoxSettings
from ..scheduler import BoxTarget
from .pipeline import build_colorbox_look

SettingsEdit = Callable[[ColorBoxSettings], ColorBoxSettings]


@dataclass(eq=False)
class _Change:
    edit: SettingsEdit
    take_over: bool
    error: Exception | None = None


class ChangeQueue:
    """Serialises concurrent changes, so that none builds on one that is then rolled back.

    Changes that arrive while another is being loaded wait for its outcome. They are then applied in
    order and loaded as one batch, which is committed or rolled back as a whole.
    """

    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler, self._lock = reconciler, asyncio.Lock()
        self._pending: list[_Change] = []

    async def submit(self, edit: SettingsEdit, *, take_over: bool = False) -> None:
        """Apply `edit` and wait for the box. With `take_over`, the stages replace the page's chain
        even if they do not change.

        If `edit` raises, or on FitError or StoreError, nothing has changed. After a LinkError the
        change remains, and is sent when the box reconnects.
        """
        self._pending.append(change := _Change(edit, take_over))
        async with self._lock:
            if change in self._pending:
                batch, self._pending = self._pending, []
                await self._apply_batch(batch)
        if change.error:
            raise change.error

    async def _apply_batch(self, batch: list[_Change]) -> None:
        """Apply and load `batch`, and record each error in the change that it belongs to."""
        settings = self._reconciler.state.colorbox
        for change in batch:
            try:
                settings = change.edit(settings)
            except Exception as error:
                change.error = error
        if applied := [change for change in batch if not change.error]:
            try:
                await self._load_or_roll_back(settings, any(change.take_over for change in applied))
            except Exception as error:
                for change in applied:
                    change.error = error

    async def _load_or_roll_back(self, settings: ColorBoxSettings, take_over: bool) -> None:
        """Make `settings` current. If the box rejects their look, restore the previous ones and
        raise FitError.
        """
        reconciler, before = self._reconciler, self._reconciler.state
        if (
            not take_over
            and build_colorbox_look(settings).get_effective_layers()
            == build_colorbox_look(before.colorbox).get_effective_layers()
        ):
            return reconciler.replace_state(reconciler.state.replace(colorbox=settings))
        reconciler.replace_state(reconciler.state.replace(colorbox=settings, source="colorbox"))
        await _wait_for_box(reconciler)
        # If the page has taken over meanwhile, a rejection is of its chain.
        if (rejection := reconciler.rejection) and reconciler.state.source == "colorbox":
            old = before.colorbox  # the dynamic tables that have come since are kept
            restored = reconciler.state.colorbox.replace(pipeline=old.pipeline, library=old.library)
            reconciler.replace_state(
                reconciler.state.replace(colorbox=restored, source=before.source),
                require_save=False,
            )
            reconciler.rejected_change = RejectedChange(settings, rejection)
            await reconciler.wait_until_settled()
            raise _make_fit_error("the look stays as it was", rejection)


async def wait_for_switch(reconciler: Reconciler, previous_target: BoxTarget) -> None:
    """Wait until a change of the bypass or the pattern has reached the box.

    No look is fitted while those hide it, so raise FitError if the change reveals a rejected look.
    """
    changed = reconciler.target != previous_target
    await _wait_for_box(reconciler)
    if changed and reconciler.rejection:
        raise _make_fit_error("the last look that fitted is active", reconciler.rejection)


async def _wait_for_box(reconciler: Reconciler) -> None:
    """Wait until the current state has been loaded or rejected. Raise LinkError if the box is
    unreachable.
    """
    await reconciler.wait_until_settled()
    if reconciler.link_error:
        raise LinkError(f"{reconciler.link_error}; the change is sent when the box is back")


def _make_fit_error(outcome: str, rejection: Rejection) -> FitError:
    suggestion = (
        f"\n  the page can accept that, and so does --max-error {rejection.acceptable_bound}"
    )
    return FitError(
        f"{outcome}: {rejection.message}{suggestion if rejection.acceptable_bound else ''}"
    )
