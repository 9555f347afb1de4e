"""Runs one fit at a time on the worker, and caches the recent results."""

import asyncio
import threading
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from ...gen.box.shape import BoxShape
from ...gen.ir.nodes import Matrix
from ...gen.ir.processlist import ProcessList
from ...gen.video.adapter import Video
from .backends import BoxBackend
from .fit_request import DeltaEOptions, FitRequest, FitResult, Rejection, run_fit
from .fit_worker import FitWorker
from .layers import LayerLoader
from .records import MAX_ERROR_CODES, ColorBoxSettings, GradeLayer, Layer, Look
from .store import DYNAMIC_SUFFIX

MAX_CACHED_RESULTS = 16
MILD_SATURATION = 1.1  # represents every saturation, where only a saturation has no slot
FitOutcome = FitResult | Rejection


@dataclass(frozen=True)
class BoxTarget:
    """A requested state of the box. Two targets are equal if they need the same tables.

    `stages` has the ColorBox settings from which `look` came, if it did.
    """

    mode: Literal["look", "bypass", "patch"]
    layers: tuple[Layer, ...]
    max_error: float
    any_grade: bool = False
    patch: tuple[float, ...] | None = None
    look: Look = field(default=Look(), compare=False)
    stages: ColorBoxSettings | None = field(default=None, compare=False)

    def get_structure(self) -> object:
        """Return what stays the same while a control is dragged or dynamic tables stream in."""
        layers = [
            None if isinstance(layer, GradeLayer) or _is_dynamic(layer) else layer
            for layer in self.layers
        ]
        return self.mode, self.max_error, self.any_grade, layers


BYPASS_TARGET = BoxTarget("bypass", (), MAX_ERROR_CODES)  # it is never rejected
_Key = tuple[BoxTarget, BoxShape, Video | None]


def has_same_stages(first: BoxTarget, second: BoxTarget) -> bool:
    """Return whether the targets differ at most in grade values that need no further stage."""
    first_key, second_key = (
        (
            target.mode,
            target.max_error,
            target.any_grade,
            target.look.get_neutral_layers(MILD_SATURATION),
        )
        for target in (first, second)
    )
    return first_key == second_key


def _is_dynamic(layer: Layer) -> bool:
    return layer.kind == "file" and layer.file.endswith(DYNAMIC_SUFFIX)


@dataclass(frozen=True)
class FitJob:
    """A fit in progress. Its `future` yields None if it was cancelled.

    `is_first` is true if no look that differs only in its grades has been fitted recently.
    """

    target: BoxTarget
    key: _Key
    future: asyncio.Future[FitOutcome | None]
    cancelled: threading.Event
    is_first: bool
    start_time_s: float = field(default_factory=time.monotonic)

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self.start_time_s

    def is_needed_for(self, target: BoxTarget) -> bool:
        """Return whether this job fits `target`, or does work that its fit would have to repeat.

        A first fit spends its time on tables that the worker then reuses for every grade.
        """
        return target == self.target or (self.is_first and has_same_stages(target, self.target))


class FitScheduler:
    """Runs and caches fits. `job` is the fit in progress. Its methods must be called on the event
    loop.
    """

    def __init__(
        self, box: BoxBackend, layers: LayerLoader, worker: FitWorker, delta_e: DeltaEOptions
    ) -> None:
        self._delta_e = delta_e
        self._box, self._layers, self._worker = box, layers, worker
        self._executor = ThreadPoolExecutor(1)  # so that a fit never occupies the shared threads
        self._results: dict[_Key, FitOutcome] = {}
        self._build_neutral_chain = lru_cache(MAX_CACHED_RESULTS)(layers.build_chain)
        self.job: FitJob | None = None

    def _get_key(self, target: BoxTarget) -> _Key:
        return target, self._box.shape, self._box.video

    def get_result(self, target: BoxTarget) -> FitOutcome | None:
        """Return the cached outcome for `target`, and mark it as the most recently used."""
        key = self._get_key(target)
        if (outcome := self._results.pop(key, None)) is not None:
            self._results[key] = outcome
        return outcome

    def _store_result(self, key: _Key, outcome: FitOutcome) -> None:
        self._results[key] = outcome
        if len(self._results) > MAX_CACHED_RESULTS:
            del self._results[next(iter(self._results))]

    def discard_errors(self) -> None:
        """Drop the rejections that no bound would cure, since a file may have been repaired."""
        for key, outcome in list(self._results.items()):
            if isinstance(outcome, Rejection) and not outcome.acceptable_bound:
                del self._results[key]

    async def fit_bypass(self) -> FitOutcome:
        """Fit the bypass in this process, so that it neither waits for `job` nor cancels it."""
        key = self._get_key(BYPASS_TARGET)
        outcome = await asyncio.to_thread(lambda: run_fit(self._build_request(BYPASS_TARGET)))
        self._store_result(key, outcome)
        return outcome

    def start_fit(self, target: BoxTarget) -> FitJob:
        """Return the job in progress if `target` needs it. Otherwise replace it with a new one."""
        key = self._get_key(target)
        if self.job and self.job.key[1:] == key[1:] and self.job.is_needed_for(target):
            return self.job
        self.cancel_fit()
        is_first = not any(has_same_stages(target, old) for old, *_ in reversed(self._results))
        cancelled = threading.Event()
        loop = asyncio.get_running_loop()
        future = loop.run_in_executor(self._executor, self._run_job, target, cancelled)
        self.job = job = FitJob(target, key, future, cancelled, is_first)
        future.add_done_callback(lambda _: self._finish_job(job))
        return job

    def _finish_job(self, job: FitJob) -> None:
        if self.job is job:
            self.job = None
        if not job.future.cancelled() and (outcome := job.future.result()):
            self._store_result(job.key, outcome)

    def cancel_fit(self, unless: Collection[BoxTarget] = ()) -> None:
        """Cancel the job in progress, `unless` one of those targets needs it."""
        if self.job and not any(map(self.job.is_needed_for, unless)):
            self.job.cancelled.set()
            self.job.future.cancel()
            self.job = None

    def close(self) -> None:
        self.cancel_fit()
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _run_job(self, target: BoxTarget, cancelled: threading.Event) -> FitOutcome | None:
        try:
            return self._worker.fit(self._build_request(target), cancelled)
        except Exception as error:  # whatever it is, the next look must still be fitted
            return Rejection.from_error(error)

    def _build_request(self, target: BoxTarget) -> FitRequest:
        """Read the files of `target`, which can take seconds."""
        look, shape = target.look, self._box.shape
        chain = self._layers.build_chain(look.layers)
        if target.patch:  # a box has no frame store, but a look can ignore its input
            chain = ProcessList([Matrix(np.zeros((3, 3)), chain(target.patch))])
        has_grade = any(isinstance(layer, GradeLayer) for layer in target.layers)
        saturations = (1.0, MILD_SATURATION) if has_grade and not shape.fixed else ()
        return FitRequest(
            chain,
            shape,
            self._box.video,
            target.max_error,
            target.any_grade,
            self._layers.build_parts(look.layers),
            {
                layers: self._build_neutral_chain(layers)
                for layers in map(look.get_neutral_layers, saturations)
            },
            self._delta_e,
        )
