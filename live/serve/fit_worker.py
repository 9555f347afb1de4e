"""Runs fits in a child process, where they can be cancelled and do not slow the server down.

A cancellation raises an exception in the child, so the child and its caches survive it. Only a
child that does not respond is killed.
"""

import _thread
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO

from ...base.errors import ToolError
from ...base.tool import describe_exit
from .fit_codec import FitCodec
from .fit_request import FitRequest, FitResult, Rejection, run_fit

CANCEL_TIMEOUT_S = 2.0
POLL_INTERVAL_S = 0.01
_READY = _CANCEL = b""  # the only frames that are not `FitCodec` messages
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _write_frame(stream: IO[bytes], frame: bytes) -> None:
    pickle.dump(frame, stream)
    stream.flush()


def _read_frame(stream: IO[bytes]) -> bytes | None:
    """Return the next frame, or None once the other process has closed the pipe."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        return pickle.load(stream)
    return None


class _Child:
    """A running worker process, and the server's end of its pipes."""

    def __init__(self) -> None:
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m.serve_fits()"
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-c", code, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
                start_new_session=True,  # Ctrl-C is for the server
            )
        except OSError as error:
            raise ToolError(f"cannot start the fit worker: {error.strerror}") from None
        self._codec, self._is_ready = FitCodec(), False
        self._frames: SimpleQueue[bytes | None] = SimpleQueue()
        threading.Thread(target=self._read_frames, daemon=True).start()

    def _read_frames(self) -> None:
        assert self.process.stdout
        with self.process.stdout as stream:
            while (frame := _read_frame(stream)) is not None:
                self._frames.put(frame)
        self._frames.put(None)

    def _send(self, frame: bytes) -> None:
        assert self.process.stdin
        with suppress(OSError):  # `_poll` reports that the process has ended
            _write_frame(self.process.stdin, frame)

    def _poll(self) -> bytes | None:
        """Return the next frame, or None if none arrives within `POLL_INTERVAL_S`."""
        try:
            frame = self._frames.get(timeout=POLL_INTERVAL_S)
        except Empty:
            return None
        if frame is None:
            raise ToolError(f"the fit worker {describe_exit(self.process.wait())}")
        return frame

    def fit(self, request: FitRequest, cancelled: threading.Event) -> FitResult | Rejection | None:
        """Implement `FitWorker.fit`. Raise TimeoutError if a cancellation is not acknowledged."""
        while not (self._is_ready or cancelled.is_set()):
            self._is_ready = self._poll() == _READY
        if cancelled.is_set():
            return None
        self._send(self._codec.encode(request))
        deadline = None
        while (frame := self._poll()) is None:
            if deadline is None and cancelled.is_set():
                self._send(_CANCEL)
                deadline = time.monotonic() + CANCEL_TIMEOUT_S
            elif deadline is not None and time.monotonic() > deadline:
                raise TimeoutError
        return self._codec.decode(frame)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.close()


class FitWorker:
    """A worker process that starts at once, and is replaced if it dies."""

    def __init__(self) -> None:
        self._child, self._is_closed = _Child(), False
        self._lock = threading.Lock()

    @property
    def pid(self) -> int:
        return self._child.process.pid

    def fit(self, request: FitRequest, cancelled: threading.Event) -> FitResult | Rejection | None:
        """Block until the fit ends. Return None if setting `cancelled` has interrupted it.

        Raise ToolError if the process dies during the fit.
        """
        with self._lock:
            if self._is_closed:
                return None
            if self._child.process.poll() is not None:
                self._child.stop()
                self._child = _Child()
            try:
                return self._child.fit(request, cancelled)
            except Exception:
                self._child.stop()  # the two codecs may no longer agree
                if cancelled.is_set():
                    return None
                raise

    def close(self) -> None:
        """End the process, also in the middle of a fit."""
        self._is_closed = True
        self._child.process.kill()
        with self._lock:
            self._child.stop()


class _Interrupted(BaseException):
    """Unwinds a cancelled fit. No `except Exception` in the fitter can catch it."""


def serve_fits() -> None:
    """Run the worker process, until the server closes its standard input or dies."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # stray output must not corrupt a frame
    jobs: SimpleQueue[tuple[bytes, threading.Event]] = SimpleQueue()
    running: list[threading.Event] = []  # the cancellation flag of the fit in progress

    def read_requests() -> None:
        cancelled = threading.Event()
        while (frame := _read_frame(sys.stdin.buffer)) is not None:
            if frame == _CANCEL:
                cancelled.set()
                _thread.interrupt_main()
            else:
                jobs.put((frame, cancelled := threading.Event()))
        os._exit(0)

    def interrupt_if_cancelled(*_: object) -> None:
        if running and running[0].is_set():
            running.clear()
            raise _Interrupted

    def run_job(request: FitRequest, cancelled: threading.Event) -> FitResult | Rejection | None:
        try:
            try:
                running.append(cancelled)
                interrupt_if_cancelled()
                return run_fit(request)
            finally:
                running.clear()
        except _Interrupted:
            return None
        except Exception as error:
            return None if cancelled.is_set() else Rejection.from_error(error)

    signal.signal(signal.SIGINT, interrupt_if_cancelled)
    threading.Thread(target=read_requests, daemon=True).start()
    codec = FitCodec()
    with suppress(BrokenPipeError):
        _write_frame(replies, _READY)
        while True:
            frame, cancelled = jobs.get()
            _write_frame(replies, codec.encode(run_job(codec.decode(frame), cancelled)))
    os._exit(0)
