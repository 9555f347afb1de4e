"""Provides functions for worker processes, which must be able to import them."""

import os
import signal


def crash_once(marker_file, item):
    """Return the square of `item`, but kill this process the first time that `item` is 3."""
    if item == 3 and not marker_file.exists():
        marker_file.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return item * item


def crash_always(_, item):
    os.kill(os.getpid(), signal.SIGKILL)
