"""Runs work on a Dask cluster."""

import logging
import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import lru_cache
from importlib.metadata import version
from time import monotonic
from typing import Any

from ...base import progress
from ...base.errors import InputError, ToolError
from ...base.option_names import format_option
from ...base.printable import quote_text, sanitise_text
from .base import PENDING_ITEMS_PER_WORKER, Item, Result, Shared, Workers, iter_results_in_order

CONNECT_TIMEOUT_S = 10
RECOUNT_INTERVAL_S = 5  # workers may join and leave


class DaskWorkers(Workers):
    """The workers of a Dask cluster. They and the scheduler must have this version of lutloom."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                f"{format_option('--scheduler')} needs Dask, which is optional: pip install "
                "'lutloom[cluster]'"
            ) from None
        self._option_text = f"{format_option('--scheduler')} {quote_text(address)}"
        if not address.strip():  # Dask would start a cluster of its own
            raise InputError(f"{self._option_text}: give an address such as tcp://host:8786")
        try:
            self._client: Any = distributed.Client(
                address, timeout=CONNECT_TIMEOUT_S, set_as_default=False
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{self._option_text}: cannot connect: {sanitise_text(str(error))}"
            ) from None
        self._cluster_errors = (
            distributed.KilledWorker,
            CancelledError,
            OSError,
            ImportError,
            RuntimeError,
        )
        self._thread_count, self._last_count_time = 0, -float("inf")

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        client = self._client
        try:
            if not self._count_threads():
                with progress.track_task("Waiting for the cluster's first worker"):
                    client.wait_for_workers(1)
            # Unlike scattered data, a task is recomputed by the scheduler if its worker dies.
            compressed_job = zlib.compress(pickle.dumps((function, shared)), 1)
            job = client.submit(
                _check_worker_version, compressed_job, version("lutloom"), pure=False
            )
            yield from iter_results_in_order(
                lambda item: client.submit(_run_item, job, item, pure=False),
                items,
                lambda: PENDING_ITEMS_PER_WORKER * max(self._count_threads(), 4),
            )
        except self._cluster_errors as error:
            message = sanitise_text(str(error))[:300] or type(error).__name__
            raise ToolError(f"{self._option_text}: the cluster failed: {message}") from None

    def _count_threads(self) -> int:
        """Return the cluster's number of worker threads, refreshed every `RECOUNT_INTERVAL_S`."""
        if monotonic() - self._last_count_time > RECOUNT_INTERVAL_S:
            self._thread_count, self._last_count_time = (
                sum(self._client.nthreads().values()),
                monotonic(),
            )
        return self._thread_count

    def __exit__(self, *_: object) -> None:
        log = logging.getLogger("distributed")
        level = log.level
        log.setLevel(logging.CRITICAL)  # it prints a traceback for each abandoned task
        try:
            self._client.close()
        finally:
            log.setLevel(level)


def _check_worker_version(compressed_job: bytes, expected_version: str) -> bytes:
    """Return `compressed_job` if this worker has `expected_version`, and else raise `ToolError`."""
    if (worker_version := version("lutloom")) != expected_version:
        raise ToolError(
            f"a worker has lutloom {worker_version} and the client {expected_version}; "
            "they must be equal"
        )
    return compressed_job


@lru_cache(1)
def _unpack_job(compressed_job: bytes) -> tuple[Callable[..., object], object]:
    """Return the function and the shared argument in `compressed_job`."""
    return pickle.loads(zlib.decompress(compressed_job))


def _run_item(compressed_job: bytes, item: object) -> object:
    """Apply the function in `compressed_job` to `item`, on a worker."""
    function, shared = _unpack_job(compressed_job)
    return function(shared, item)
