"""Runs an external program, and records its output in a log file."""

import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from .errors import ToolError
from .termination import unwind_on_termination

POLL_INTERVAL_S = 0.1

_cancellation: ContextVar[threading.Event | None] = ContextVar("cancellation", default=None)


@contextmanager
def open_tool_pool(thread_count: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a thread pool whose `run_tool` calls are cancelled if the block raises an exception."""
    cancellation = threading.Event()
    pool = ThreadPoolExecutor(thread_count, initializer=_cancellation.set, initargs=(cancellation,))
    with unwind_on_termination(), pool:
        try:
            yield pool
        except BaseException:
            cancellation.set()
            raise


@contextmanager
def _open_process_group() -> Iterator[int]:
    """Yield the id of a new process group, whose members are killed when the block ends.

    The group's leader kills them when its standard input closes, so they end even if this process
    is killed by SIGKILL.
    """
    command = ["/bin/sh", "-c", "read line; kill -s KILL 0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0) as leader:
        try:
            yield leader.pid
        finally:
            with suppress(OSError):
                os.killpg(leader.pid, signal.SIGKILL)


def _wait_for_exit(process: subprocess.Popen[bytes]) -> int:
    """Return the exit status of `process`, or raise `CancelledError` if its pool is cancelled
    first.
    """
    cancellation = _cancellation.get()
    while not (cancellation and cancellation.is_set()):
        with suppress(subprocess.TimeoutExpired):
            return process.wait(POLL_INTERVAL_S)
    raise CancelledError


def run_process(
    command: Sequence[str | Path],
    log_path: Path,
    working_directory: Path | None = None,
    environment: Mapping[str, str] | None = None,
    *,
    foreground: bool = False,
) -> int:
    """Run `command` with its output in the file `log_path`, and return its exit status.

    Neither its subprocesses nor its temporary files outlive the call. With `foreground`, it stays
    in this process group, so it can prompt on the terminal, and its subprocesses are not killed.
    """
    with unwind_on_termination(), log_path.open("wb") as stream, ExitStack() as stack:
        try:
            temporary_directory = tempfile.TemporaryDirectory(
                prefix="lutloom-", ignore_cleanup_errors=True
            )
            process = subprocess.Popen(
                command,
                cwd=working_directory,
                env={
                    **os.environ,
                    "TMPDIR": stack.enter_context(temporary_directory),
                    **(environment or {}),
                },
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=subprocess.STDOUT,
                process_group=None if foreground else stack.enter_context(_open_process_group()),
            )
        except OSError as error:
            raise ToolError(f"cannot run {command[0]}: {error.strerror}") from None
        try:
            return _wait_for_exit(process)
        finally:
            process.kill()
            process.wait()


def run_tool(
    name: str,
    command: Sequence[str | Path],
    working_directory: Path,
    environment: Mapping[str, str] | None = None,
    log_name: str | None = None,
) -> None:
    """Run `command` in `working_directory`, and raise `ToolError` if it fails.

    Its output goes to the file `log_name` there, by default `{name}.log`.
    """
    log_path = working_directory / (log_name or f"{name}.log")
    if status := run_process(command, log_path, working_directory, environment):
        lines = log_path.read_text(errors="replace").splitlines()
        error_lines = [line for line in lines if "error" in line.lower()][:3] or lines[-3:]
        summary = f"{name} failed: it {describe_exit(status)}; its log is {log_path}"
        raise ToolError("\n".join([summary, *error_lines]))


def describe_exit(status: int) -> str:
    """Return a verb phrase for the exit `status` of a process. A negative status is a signal
    number.
    """
    if status >= 0:
        return f"exited with status {status}"
    try:
        name = signal.Signals(-status).name
    except ValueError:  # Most real-time signals have no name.
        name = f"signal {-status}"
    hint = ", which often means that memory ran out" if name == "SIGKILL" else ""
    return f"was killed by {name}{hint}"


def find_cxx_command() -> list[str]:
    """Return the C++ compiler's command, or raise `ToolError`. `CXX` may name the compiler."""
    cxx_command = shlex.split(os.environ.get("CXX", ""))
    for command in [cxx_command] if cxx_command else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(command[0]):
            return command
    raise ToolError("simulation needs a C++ compiler: install g++ or clang++, or name one in CXX")


def count_processors() -> int:
    """Return the number of processors that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
