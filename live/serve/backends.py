"""Backends that the server can drive: a box on a serial port, or its bit-exact model."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace

from ...base.errors import InputError, LinkError
from ...gen.box.fixed_fit import insert_core_plan
from ...gen.box.shape import BoxShape
from ...gen.ir.processlist import ProcessList
from ...gen.video.adapter import Video
from ...hw.core.plan import Plan
from ..client import Box
from ..fitting import Loaded, add_signal_conversions
from ..grab import Frame, FrameGrab
from ..preset_store import PresetStore, PresetTarget
from ..source import Source

SOURCE_INTERVAL_S = 2.0  # the minimum time between input queries during a stream of loads
_NO_FLASH_MESSAGE = "the model of a box has no presets"


class BoxBackend(ABC):
    """A box whose methods block, and must not run concurrently. `port` is None for the model."""

    port: str | None = None
    shape: BoxShape
    source: Source | None = None  # as of the last `connect` or `is_active`
    grab: FrameGrab | None = None  # the grab in progress

    def __init__(self, video: Video | None) -> None:
        self.video = video

    @abstractmethod
    def connect(self) -> None:
        """Refresh `shape` and `video`, since the FPGA may have received another bitstream."""

    @abstractmethod
    def send(self, loaded: Loaded) -> Loaded:
        """Make a fitted look active. After a LinkError the previous look may be gone."""

    @abstractmethod
    def is_active(self, loaded: Loaded) -> bool:
        """Return whether `loaded` is still active. It is not after a power cycle, a disconnection
        or a load by another host.
        """

    @abstractmethod
    def close(self) -> None: ...

    def poll_grab(self) -> Frame | None:
        """Advance a grab of the input without waiting, and return its frame once it is complete."""
        raise LinkError("the model of a box has no input")

    def open_presets(self) -> AbstractContextManager[PresetStore]:
        """Return a context manager for the box's presets. Raise InputError if it has none."""
        raise InputError(_NO_FLASH_MESSAGE)

    def store_preset(self, loaded: Loaded, target: PresetTarget) -> None:
        """Store a fitted look as the preset `target`, and make it active."""
        raise InputError(_NO_FLASH_MESSAGE)

    def _check_signals(self) -> None:
        """Raise InputError if the box cannot convert the signals of `video`."""
        add_signal_conversions(ProcessList(), self.shape, 1.0, self.video)


class ModelBackend(BoxBackend):
    """The integer model of a box. `core` has the stages of the fixed look, if `shape` has one."""

    def __init__(
        self, shape: BoxShape, video: Video | None = None, core: Plan | None = None
    ) -> None:
        super().__init__(video)
        self.shape, self._core = shape, core
        self._check_signals()

    def connect(self) -> None:
        pass

    def send(self, loaded: Loaded) -> Loaded:
        return replace(loaded, design=insert_core_plan(loaded.design, self._core))

    def is_active(self, loaded: Loaded) -> bool:
        return True

    def close(self) -> None:
        pass


class SerialBackend(BoxBackend):
    """A box on a serial port. The port is reopened after a failure, as when a USB cable is
    reconnected.
    """

    def __init__(self, port: str, baud: int, video: Video | None = None) -> None:
        super().__init__(video)
        self.port, self._url, self._baud = port, port, baud
        self._box: Box | None = None
        self._requested_video, self._next_query_time_s = video, 0.0
        try:
            self._open_box()
            self._check_signals()
        except InputError:
            self.close()
            raise

    def _open_box(self) -> Box:
        if self._box is None:
            self._box = Box(self._url, baud=self._baud)
        else:
            self._box.prepare_load()
            if self._box.hardware is not self.shape:
                self.grab = None
        self.shape = self._box.hardware
        if self.shape.raw:
            self.close()
            raise InputError(f"--port {self.port}: an ARRIRAW box takes looks from `lutloom load`")
        self.video = self._box.resolve_signals(self._requested_video)
        return self._box

    @contextmanager
    def _close_on_error(self) -> Iterator[None]:
        try:
            yield
        except (InputError, LinkError) as error:
            self.close()
            raise LinkError(str(error)) from None

    def connect(self) -> None:
        with self._close_on_error():
            box = self._open_box()
            if time.monotonic() > self._next_query_time_s:
                self._query_source(box)

    def send(self, loaded: Loaded) -> Loaded:
        assert self._box
        with self._close_on_error():
            return self._box.send(loaded)

    def is_active(self, loaded: Loaded) -> bool:
        try:
            if self._box is None:
                return False
            self._query_source(self._box)
            return self._box.is_active(loaded.design)
        except LinkError:
            self.close()
            return False

    def poll_grab(self) -> Frame | None:
        if self._box is None:
            raise LinkError("the box is not connected")
        self.grab = self.grab or self._box.start_grab()
        try:
            frame = self.grab.advance(blocking=False)
        except LinkError:  # if the link itself has failed, `is_active` finds that
            self.grab = None
            raise
        if frame:
            self.grab = None
        return frame

    def open_presets(self) -> AbstractContextManager[PresetStore]:
        if self._box is None:
            raise LinkError("the box is not connected")
        self.grab = None  # any request ends it
        return self._box.open_presets()

    def store_preset(self, loaded: Loaded, target: PresetTarget) -> None:
        if self._box is None:
            raise LinkError("the box is not connected")
        self.grab = None
        self._box.send(loaded, target=target)

    def _query_source(self, box: Box) -> None:
        self.source, self._next_query_time_s = box.source(), time.monotonic() + SOURCE_INTERVAL_S

    def close(self) -> None:
        box, self._box, self.source = self._box, None, None
        self.grab = None
        if box:
            with suppress(OSError):
                box.close()
