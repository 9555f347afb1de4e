"""Runs work on this machine, in this process or in subprocesses."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any, Self

from ...base.errors import ToolError
from ...base.option_names import format_option
from ...base.termination import unwind_on_termination
from ...base.tool import describe_exit
from .base import PENDING_ITEMS_PER_WORKER, Item, Result, Shared, Workers, iter_results_in_order

MAX_ATTEMPTS = 3  # An item is retried if its process dies.
EXIT_TIMEOUT_S = 1.0  # A process gets this long to exit before it is killed.
SINGLE_THREAD_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


class InProcessWorkers(Workers):
    """Runs each item in the calling thread."""

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        return (function(shared, item) for item in items)


class SubprocessWorkers(Workers):
    """Runs items in `jobs` subprocesses, each of which one thread serves through pipes.

    `multiprocessing` is not used because it would rerun the caller's script, fail when one worker
    is killed, and leave the workers running when the parent is killed. The workers of `loky`
    also outlive a killed parent.
    """

    def __init__(self, jobs: int) -> None:
        self._process_count, self._threads = jobs, ThreadPoolExecutor(jobs)
        self._children: dict[int, tuple[bytes, subprocess.Popen[bytes]]] = {}
        self._lock, self._closed = threading.Lock(), False
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(unwind_on_termination())
        return self

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        job = pickle.dumps((function, shared))
        return iter_results_in_order(
            lambda item: self._threads.submit(self._run_item, job, item),
            items,
            lambda: PENDING_ITEMS_PER_WORKER * self._process_count,
        )

    def _run_item(self, job: bytes, item: object) -> object:
        """Return the result of `job` on `item`, restarting this thread's process if it dies."""
        failure_reason = ""
        for _ in range(MAX_ATTEMPTS):
            child, has_job = self._get_child(job)
            assert child.stdin and child.stdout
            try:
                pickle.dump((None if has_job else job, item), child.stdin)
                child.stdin.flush()
                failed, result = pickle.load(child.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                failure_reason = _describe_failure(child)
                _kill_and_reap(child)
                continue
            if failed:
                raise result
            return result
        raise ToolError(
            f"a worker process died {MAX_ATTEMPTS} times; the last one {failure_reason}; "
            f"if it ran out of memory, lower {format_option('--jobs')}"
        )

    def _get_child(self, job: bytes) -> tuple[subprocess.Popen[bytes], bool]:
        """Return this thread's process, started if necessary, and whether it already has `job`."""
        with self._lock:
            if self._closed:
                raise ToolError("the workers have been stopped")
            previous_job, child = self._children.get(threading.get_ident()) or (b"", None)
            if child is None or child.returncode is not None:
                previous_job, child = b"", _start_worker()
            self._children[threading.get_ident()] = job, child
            return child, previous_job is job

    def __exit__(self, *exception: object) -> None:
        with self._cleanup:
            self._stop_children()

    def _stop_children(self) -> None:
        with self._lock:
            self._closed = True
        for _, child in self._children.values():
            child.terminate()  # This lets it remove its temporary files.
        for _, child in self._children.values():
            with suppress(subprocess.TimeoutExpired):
                child.wait(EXIT_TIMEOUT_S)
            child.kill()
        self._threads.shutdown(cancel_futures=True)
        for _, child in self._children.values():
            _kill_and_reap(child)


def _start_worker() -> subprocess.Popen[bytes]:
    """Start a Python process that runs `run_worker`, with this process's import path."""
    code = (
        f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import run_worker; run_worker()"
    )
    try:
        return subprocess.Popen(
            [sys.executable, "-c", code, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | SINGLE_THREAD_ENVIRONMENT,
            start_new_session=True,  # Only the parent receives Ctrl-C.
        )
    except OSError as error:
        raise ToolError(
            f"cannot start a worker process: {error.strerror}; lower {format_option('--jobs')}"
        ) from None


def _describe_failure(child: subprocess.Popen[bytes]) -> str:
    """Return a phrase that says how `child` failed.

    Call this before `_kill_and_reap`, whose SIGKILL would otherwise be reported as the cause.
    """
    try:
        return describe_exit(child.wait(EXIT_TIMEOUT_S))
    except subprocess.TimeoutExpired:
        return "gave no readable reply"


def _kill_and_reap(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    with suppress(OSError), child:  # closes the pipes and waits
        pass
    child.wait()


def run_worker() -> None:
    """Read pickled items from stdin and write their results to stdout, until the parent exits."""
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    result_stream, sys.stdout = sys.stdout.buffer, sys.stderr
    function: Any = None
    shared = None
    with unwind_on_termination(), suppress(EOFError, pickle.UnpicklingError):
        while True:
            job, item = pickle.load(sys.stdin.buffer)
            if job:
                function, shared = pickle.loads(job)
            try:
                outcome = False, function(shared, item)
            except Exception as error:
                outcome = True, error
            pickle.dump(outcome, result_stream)
            result_stream.flush()
