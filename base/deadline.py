"""Limits the CPU time of optional work, which must call `check_deadline` regularly."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import thread_time

_deadline_s: ContextVar[float] = ContextVar("deadline", default=math.inf)


class DeadlineExceeded(Exception):
    """`check_deadline` raises this when the enclosing CPU time limit has expired."""


@contextmanager
def limit_cpu_time(seconds: float) -> Iterator[None]:
    """Set a deadline `seconds` from now for the block, unless an enclosing deadline is earlier.

    It counts this thread's CPU time, so that results do not depend on the machine's load.
    """
    token = _deadline_s.set(min(thread_time() + seconds, _deadline_s.get()))
    try:
        yield
    finally:
        _deadline_s.reset(token)


def check_deadline() -> None:
    """Raise `DeadlineExceeded` if the deadline of the enclosing `limit_cpu_time` has passed."""
    if thread_time() > _deadline_s.get():
        raise DeadlineExceeded
