"""Runs one function on many items: in this process, in local ones, or on a Dask cluster."""

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.tool import count_processors
from .base import Workers
from .cluster import DaskWorkers
from .local import InProcessWorkers, SubprocessWorkers

__all__ = ["Workers", "create_workers"]


def create_workers(jobs: int | None = None, scheduler: str | None = None) -> Workers:
    """Return workers on the Dask cluster at `scheduler`, or else `jobs` local workers.

    By default there is one local process per processor. A single job runs in this process.
    """
    if jobs is not None and not 1 <= jobs <= 4096:
        raise InputError(f"{format_option('--jobs')} must be from 1 to 4096, not {jobs}")
    if scheduler is not None:
        if jobs is not None:
            raise InputError(
                f"{format_option('--jobs')} counts local processes, so it cannot go with "
                f"{format_option('--scheduler')}"
            )
        return DaskWorkers(scheduler)
    jobs = jobs or count_processors()
    return SubprocessWorkers(jobs) if jobs > 1 else InProcessWorkers()
