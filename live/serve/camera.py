"""Grabs frames of the box's input for the preview, while the box has no look to load."""

import asyncio
import time

from ...base.errors import LinkError
from ..grab import Frame
from .backends import BoxBackend

POLL_INTERVAL_S = 0.02  # the system's buffer holds far more than arrives in this time
IDLE_INTERVAL_S = 0.25
RETRY_INTERVAL_S = 1.0
LOAD_PAUSE_S = 0.15  # after a load, since a dragged control soon sends the next one
DEMAND_LIFETIME_S = 12.0  # longer than two of the page's heartbeats


class CameraFeed:
    """The latest frame of the input of `box`.

    Attributes
    ----------
    is_selected : bool
        Whether the preview shows the input, when there is one, instead of a still image.
    frame : Frame or None
        None if the feed is not selected, or has no frame.
    problem : str or None
        Why the last grab failed.
    """

    def __init__(self, box: BoxBackend) -> None:
        self._box, self.is_selected = box, box.port is not None
        self.frame: Frame | None = None
        self.problem: str | None = None
        self._demand_end_s = self._resume_time_s = 0.0

    def select(self, is_selected: bool) -> None:
        """Start or stop following the input. The model of a box has none."""
        if is_selected != self.is_selected:
            self.is_selected = is_selected and self._box.port is not None
            self.frame = self.problem = None

    def record_demand(self) -> None:
        """Note that a client is watching. Without one, nothing is grabbed."""
        self._demand_end_s = time.monotonic() + DEMAND_LIFETIME_S

    def pause(self) -> None:
        """Leave the link free for a moment."""
        self._resume_time_s = time.monotonic() + LOAD_PAUSE_S

    @property
    def _is_due(self) -> bool:
        """Whether to poll. A grab that has started is finished, or its data would pile up."""
        time_s = time.monotonic()
        is_watched = self.is_selected and time_s < self._demand_end_s
        return time_s >= self._resume_time_s and (is_watched or self._box.grab is not None)

    @property
    def poll_interval_s(self) -> float:
        """The time until `poll` should next be called."""
        return POLL_INTERVAL_S if self._is_due else IDLE_INTERVAL_S

    async def poll(self) -> bool:
        """Advance the grab without waiting for the box. Return whether an attribute has changed."""
        if not self._is_due:
            return False
        previous = self.frame, self.problem
        try:
            if (frame := await asyncio.to_thread(self._box.poll_grab)) and self.is_selected:
                self.frame, self.problem = frame, None
        except LinkError as error:
            self.frame, self.problem = None, str(error).removeprefix(f"{self._box.port}: ")
            self._resume_time_s = time.monotonic() + RETRY_INTERVAL_S
        return (self.frame, self.problem) != previous
