"""Holds the server's state, and runs the task that makes the box follow it.

A change only replaces the requested state. The task fits and sends the latest request, so
superseded requests cost nothing. All methods run on the event loop.
"""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from ...base.errors import LinkError
from ..fitting import Loaded
from .autosave import Autosaver
from .backends import BoxBackend
from .camera import CameraFeed
from .colorbox.pipeline import CalibrationPattern, build_colorbox_look
from .fit_request import NO_DELTA_E_OPTIONS, DeltaEOptions, FitResult, Rejection
from .fit_worker import FitWorker
from .layers import LayerLoader
from .presets import PresetTracker
from .records import ColorBoxSettings, Look, ServerState
from .revert import RevertPoint
from .scheduler import BYPASS_TARGET, BoxTarget, FitJob, FitOutcome, FitScheduler, has_same_stages
from .store import Store

CHECK_INTERVAL_S = 2.0  # between checks of an idle box, and between retries of a lost one
SLOW_FIT_S = 1.0  # a fit then reports progress, and a newer edit cancels it
# A fit that ends a bypass has this long before the previous look is sent instead.
POLL_INTERVAL_S = 0.1
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ActiveLook:
    """What the box last took. `fixed_command` is as in `FitResult`."""

    target: BoxTarget
    loaded: Loaded
    fixed_command: str | None = None


@dataclass(frozen=True)
class RejectedChange:
    """The settings of a ColorBox change that was rolled back, and the reason."""

    colorbox: ColorBoxSettings
    rejection: Rejection


class _Superseded(Exception):
    """Another target has been requested during a fit."""


class Reconciler:
    """The requested state, and how far the box has followed it.

    Attributes
    ----------
    active : ActiveLook or None
        What the box last took. It is None only until the first load.
    rejection : Rejection or None
        Why the requested look is not the active one.
    rejected_change : RejectedChange or None
        The last change, if it was rolled back. The next change clears it.
    link_error : str or None
        Why the state of the box is unknown.
    autosaver : Autosaver
        It writes the state to the store.
    camera : CameraFeed
        The box's input, which is grabbed while there is nothing to load.
    presets : PresetTracker
        The presets in the box's flash, one of which it may show in place of `active`.
    slow_fit_s : int
        The whole seconds for which the requested look has been fitting, or 0.
    updated : asyncio.Event
        It is set, and then replaced, whenever any of these or the state changes.
    """

    def __init__(
        self,
        box: BoxBackend,
        store: Store,
        worker: FitWorker,
        max_error: float,
        delta_e: DeltaEOptions = NO_DELTA_E_OPTIONS,
    ) -> None:
        self.box, self.store, self.max_error = box, store, max_error
        self.state, self.layers = store.state, LayerLoader(store)
        self.pattern, self.is_pattern_enabled = CalibrationPattern(), False
        self.active: ActiveLook | None = None
        self.rejection: Rejection | None = None
        self.rejected_change: RejectedChange | None = None
        self.link_error: str | None = None
        self.slow_fit_s = 0
        self.camera = CameraFeed(box)
        self.revert_point = RevertPoint(self.state.accepted, self.state.chain)
        self.revision, self._settled_revision = 1, 0
        self._scheduler = FitScheduler(box, self.layers, worker, delta_e)
        self._attempted_target: BoxTarget | None = None
        self._rejected_target = BYPASS_TARGET  # the one that `rejection` is about
        self._loading_look = Look()  # the store must retain its files
        self._check_time_s = 0.0  # changes that send nothing must not postpone the check
        self._changed, self.updated = asyncio.Event(), asyncio.Event()
        self.presets = PresetTracker(box, self._changed.set, self._notify)
        self.autosaver = Autosaver(
            store, lambda: self.state, lambda: self._loading_look.get_files(), self._notify
        )

    @property
    def requested_look(self) -> Look:
        state = self.state
        return state.chain if state.source == "chain" else build_colorbox_look(state.colorbox)

    @property
    def target(self) -> BoxTarget:
        """The state that the box should have: the requested look, the bypass or a calibration
        patch.
        """
        target = BYPASS_TARGET if self.state.bypass else self._get_look_target()
        if self.is_pattern_enabled and (patch := self.pattern.get_uniform_colour()):
            target = replace(target, mode="patch", patch=patch)
        return target

    @property
    def is_busy(self) -> bool:
        """Whether the latest change has not yet been loaded or rejected."""
        return self._settled_revision < self.revision

    def _make_target(self, look: Look, stages: ColorBoxSettings | None) -> BoxTarget:
        max_error = look.max_error or self.max_error
        return BoxTarget(
            "look", look.get_effective_layers(), max_error, look.any_grade, look=look, stages=stages
        )

    def _get_look_target(self) -> BoxTarget:
        stages = self.state.colorbox if self.state.source == "colorbox" else None
        return self._make_target(self.requested_look, stages)

    def get_fallback_target(self) -> BoxTarget:
        """Return the target for the last look that the box took."""
        return self._make_target(self.state.accepted, self.state.accepted_stages)

    def is_rejected(self, look: Look) -> bool:
        """Return whether `look` is known not to fit. This also holds under the bypass."""
        target = self._make_target(look, None)
        if (
            self.rejection
            and target == self._attempted_target
            and (self.slow_fit_s or not self.is_busy)
        ):
            return True
        return isinstance(self._scheduler.get_result(target), Rejection)

    def replace_state(self, state: ServerState, *, require_save: bool = True) -> None:
        """Make `state` the requested one.

        With `require_save`, write it first, or raise StoreError and change nothing. Without it, the
        change takes effect even on a full disk, and `autosaver` writes it.
        """
        if require_save:
            self.autosaver.save_blocking(state)
        else:
            self.autosaver.mark_dirty()
        self.revert_point.record(self.state.chain, state.chain)
        self.state, self.rejected_change = state, None
        self._scheduler.discard_errors()
        if self.rejection and not self.rejection.acceptable_bound:
            self._attempted_target = None  # a damaged file may have been uploaded again
        self.revision += 1
        self._changed.set()
        self._notify()

    def end_preset(self) -> None:
        """Load the requested state again if the box shows a preset in its place."""
        if self.presets.active_preset:
            self._attempted_target = None
            self.replace_state(self.state, require_save=False)

    async def wait_until_settled(self) -> None:
        """Return when the box has been offered the current state, or a later one."""
        revision = self.revision
        while self._settled_revision < revision:
            await self.updated.wait()

    def _notify(self) -> None:
        self.updated.set()
        self.updated = asyncio.Event()

    async def run(self) -> None:
        """Keep the box in step with the state, until the task is cancelled."""
        try:
            while True:
                self._changed.clear()
                revision = self.revision
                try:
                    await self._reconcile(self.target)
                except _Superseded:
                    self._attempted_target = None
                    continue
                self._settled_revision = revision
                self._notify()
                await self.presets.run_jobs(is_connected=not self.link_error)
                await self._wait_for_change()
        finally:
            self._scheduler.close()

    async def _reconcile(self, target: BoxTarget) -> None:
        """Load `target`. If it is rejected, make sure that the last accepted look is active."""
        self._scheduler.cancel_fit(unless=(target, self._get_look_target()))
        if target == self._attempted_target and not self.link_error:
            if not self.rejection and self.active:  # only its names can have changed
                self._set_active(replace(self.active, target=target))
            return
        self._attempted_target = target
        try:
            self.rejection = await self._load(target, target)
            self._rejected_target = target
            needs_fallback = self.rejection and not self._is_look_active()
            if needs_fallback and await self._load(self.get_fallback_target(), target):
                # As when the store was used with a larger box.
                await self._load(BYPASS_TARGET, target)
        except LinkError as error:
            self.rejection = None
            self._set_link_error(str(error))
        if self.link_error or not self.rejection:  # the box has just been queried
            self._check_time_s = time.monotonic() + CHECK_INTERVAL_S

    def _is_look_active(self) -> bool:
        return bool(self.active and self.active.target.mode == "look" and not self.link_error)

    async def _wait_for_change(self) -> None:
        """Return when the state changes, or when the box has to be loaded again."""
        while True:
            with suppress(TimeoutError):
                check_delay_s = self._check_time_s - time.monotonic()
                async with asyncio.timeout(min(check_delay_s, self.camera.poll_interval_s)):
                    await self._changed.wait()
                return
            if await self.camera.poll():
                self._notify()
            if time.monotonic() < self._check_time_s:
                continue
            self._check_time_s = time.monotonic() + CHECK_INTERVAL_S
            if self.link_error:
                return
            source = self.box.source
            if self.active and await asyncio.to_thread(self.box.is_active, self.active.loaded):
                await self.presets.confirm_look()
            elif self.active and not await self.presets.follow_box():
                self._set_link_error("the box no longer shows what it was sent")
                return
            if self.box.source != source:
                self._notify()

    def _set_link_error(self, message: str) -> None:
        if message != self.link_error:
            _log.warning(message)
        self.link_error = message
        self._notify()

    async def _load(self, target: BoxTarget, requested: BoxTarget) -> Rejection | None:
        """Fit and send `target`, which is `requested` or a fallback for it."""
        self._loading_look = self._loading_look if target == BYPASS_TARGET else target.look
        try:
            await asyncio.to_thread(self.box.connect)
            if isinstance(outcome := await self._fit(target, requested), Rejection):
                return outcome
            await self._send(target, outcome)
        except (LinkError, _Superseded):
            raise
        except Exception as error:  # whatever it is, the next look must still be loaded
            return Rejection.from_error(error)
        return None

    async def _send(self, target: BoxTarget, result: FitResult) -> None:
        loaded = await asyncio.to_thread(self.box.send, result.loaded)
        self._set_active(ActiveLook(target, loaded, result.fixed_command))
        self.link_error = None
        self.camera.pause()
        self.presets.record_load()

    async def _fit(self, target: BoxTarget, requested: BoxTarget) -> FitOutcome:
        """Return the outcome for `target`. Raise _Superseded if it is no longer worth the wait."""
        scheduler, fallback = self._scheduler, self.get_fallback_target()
        previous = scheduler.get_result(fallback)  # the lookup also keeps it in the cache
        if outcome := scheduler.get_result(target):
            return outcome
        if target == BYPASS_TARGET:
            return await scheduler.fit_bypass()
        job = scheduler.start_fit(target)
        try:
            while not job.future.done():
                if (latest := self.target) != requested and self._supersedes(latest, job):
                    raise _Superseded
                needs_look = target.mode == "look" and not self._is_look_active()
                if (
                    needs_look
                    and isinstance(previous, FitResult)
                    and job.elapsed_s > POLL_INTERVAL_S
                ):
                    await self._send(fallback, previous)
                    self._notify()
                if job.elapsed_s >= SLOW_FIT_S and self.slow_fit_s != int(job.elapsed_s):
                    self.slow_fit_s = int(job.elapsed_s)
                    if not has_same_stages(requested, self._rejected_target):
                        self.rejection = None  # after a mere grade edit, its buttons stay
                    self._notify()
                update = asyncio.create_task(self.updated.wait())
                await asyncio.wait(
                    [job.future, update],
                    timeout=POLL_INTERVAL_S,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                update.cancel()
        finally:
            self.slow_fit_s = 0
        if not (outcome := job.future.result()):
            return Rejection("the fit worker has been stopped")
        if job.target != target:  # it was a first fit with another grade
            await asyncio.sleep(0)  # the scheduler's callback records the result
            return await self._fit(target, requested)
        return outcome

    def _supersedes(self, latest: BoxTarget, job: FitJob) -> bool:
        """Return whether to stop waiting for `job` now that `latest` is requested.

        A fast fit of the same structure runs to its end. Otherwise a dragged control, whose edits
        arrive faster than any fit, would update nothing until it is released.
        """
        return (
            (job.elapsed_s > SLOW_FIT_S and not job.is_needed_for(latest))
            or latest.get_structure() != job.target.get_structure()
            or self._scheduler.get_result(latest) is not None
        )

    def _set_active(self, active: ActiveLook) -> None:
        """Record `active`. If it is a look, also make it the fallback and the revert point."""
        self.active, target, state = active, active.target, self.state
        if target.mode != "look":
            return
        if (target.look, target.stages) != (state.accepted, state.accepted_stages):
            self.state = state.replace(accepted=target.look, accepted_stages=target.stages)
            self.autosaver.mark_dirty()
        elif target.look != state.chain:
            return  # it is the fallback, and the edits since it was accepted are still pending
        self.revert_point = RevertPoint(target.look, state.chain)
