"""Loads looks into a running box, and verifies by reading back which look is active."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Self

from ..base import progress
from ..base.errors import FitError, InputError, LinkError
from ..base.output import PathLike
from ..gen.box.contents import DIGEST_BYTES, TableUpload, encode_directory, list_uploads
from ..gen.box.fixed_core import format_look_name
from ..gen.box.load_file import LoadFile, read_load_file
from ..gen.box.observer import observe_tables
from ..gen.box.shape import BoxShape
from ..gen.compiler.design import Design
from ..gen.ir.processlist import ProcessList, require_look
from ..gen.raw import RawHeader
from ..gen.video.adapter import Video
from ..hw.box.control import CHECKSUM_OFFSET, DESCRIPTION_BYTES
from ..hw.box.uart import DEFAULT_BAUD
from ..hw.raw.settings import FrontEndSettings
from .fitting import Loaded, fit_look, resolve_signals
from .grab import NO_GRAB_MESSAGE, Frame, FrameGrab, GrabError
from .link import TIMEOUT_S, Link, SerialLink
from .load_file import check_shape
from .loader import TableLoader, translate_io_errors
from .port import open_serial_link
from .preset_client import PresetClient
from .preset_store import PresetTarget
from .register_link import RegisterLink
from .source import STATUS_BYTES, Source, decode_source_status

MAX_SOURCE_READS = 4  # the status is read until two readings agree


class Box(PresetClient):
    """A connection to a running box. Use it in a `with` block.

    Parameters
    ----------
    port : str
        A serial port, or a pyserial URL.
    baud : int
        The rate that the box was built for.
    timeout_s : float
        The reply timeout before a retry. With all retries, a silent box takes 21 times as long.

    Raises
    ------
    InputError
        If the port cannot be opened, or `timeout_s` is not above 0.
    LinkError
        If no box answers, its description of itself cannot be read, or it has to be rebuilt.
    """

    def __init__(
        self, port: str, *, baud: int = DEFAULT_BAUD, timeout_s: float = TIMEOUT_S
    ) -> None:
        link, close_port = open_serial_link(port, baud, timeout_s)
        try:
            self._connect(link, port, close_port)
        except BaseException:
            close_port()
            raise

    @classmethod
    def over_registers(
        cls, read: Callable[[int], int], write: Callable[[int, int], object]
    ) -> Self:
        """Connect to a box on AXI4-Lite.

        Parameters
        ----------
        read : callable
            `read(offset)` returns the 32-bit register at a byte offset from the box's base.
        write : callable
            `write(offset, value)` sets it.

        Returns
        -------
        Box
            The connection.

        Raises
        ------
        LinkError
            If the registers do not hold a box's description, or `read` raises `OSError`.
        """
        return cls._from_link(RegisterLink(read, write), "the AXI4-Lite box")

    @classmethod
    def _from_link(cls, link: Link, name: str) -> Self:
        """Return a box on an open `link`, with `name` for messages. Closing it leaves the link
        open.
        """
        box = cls.__new__(cls)
        box._connect(link, name, lambda: None)
        return box

    def _connect(self, link: Link, name: str, close: Callable[[], None]) -> None:
        self._link, self._name, self._close = link, name, close
        self._read_description()

    def _read_description(self) -> None:
        """Read and parse the box's description. Raise LinkError if it is invalid."""
        with self._translate_io_errors():
            data = self._link.read(0, DESCRIPTION_BYTES)
        try:
            shape = BoxShape.from_description(data)
        except ValueError as error:
            raise LinkError(f"{self._name}: {error}") from None
        description = data.partition(b"\0")[0]
        fields = json.loads(description)
        if fields.get("checksum") != CHECKSUM_OFFSET:
            raise LinkError(
                f"{self._name}: the box has no checksum of its directory, so it is too old for "
                "this lutloom; rebuild it with `lutloom box`"
            )
        self._shape, self._description_fields = shape, fields
        self._loader = TableLoader(self._link, self._name, description)

    @property
    def shape(self) -> str:
        """The box's stages and ports."""
        return str(self._shape)

    @property
    def hardware(self) -> BoxShape:
        """The box's stages and ports as an object, for internal use."""
        return self._shape

    def source(self) -> Source | None:
        """Return the status of the video at the box's input.

        Returns
        -------
        Source or None
            None if the box does not report it: it is on no board that has a video input.

        Raises
        ------
        LinkError
            If the connection fails.
        """
        if "source" not in self._description_fields:
            return None
        status_offset, clock_mhz, reading = (
            self._description_fields["source"],
            self._description_fields["clock_mhz"],
            None,
        )
        with self._translate_io_errors():
            for _ in range(MAX_SOURCE_READS):  # a count may change between two of its bytes
                previous_reading, reading = (
                    reading,
                    decode_source_status(self._link.read(status_offset, STATUS_BYTES), clock_mhz),
                )
                if reading == previous_reading:
                    break
        return reading

    def grab(self) -> Frame:
        """Return a reduced frame of the box's input, of at least 240x135 if it is that large.

        Returns
        -------
        Frame
            Its vertical strips come from successive frames of the video.

        Raises
        ------
        LinkError
            If the box cannot grab, its input is absent or keeps changing, or the connection fails.
        """
        grab = self.start_grab()
        with progress.track_task("Grabbing", 100) as advance:
            reported_percent = 0
            while not (frame := grab.advance(blocking=True)):
                percent = max(reported_percent, int(100 * grab.done_fraction))
                advance(percent - reported_percent)
                reported_percent = percent
        return frame

    def start_grab(self) -> FrameGrab:
        """Return a grab that the caller advances between loads. It is for internal use."""
        if not isinstance(self._link, SerialLink):
            raise GrabError(f"{self._name}: {NO_GRAB_MESSAGE}")
        return FrameGrab(self._link, self._name, self._description_fields)

    def resolve_signals(self, video: Video | None) -> Video | None:
        """Return `video` with any input and output signals that the box was built with."""
        return resolve_signals(self._description_fields, video, self._name)

    def is_active(self, design: Design) -> bool:
        """Return whether the box's active tables are those of `design`. It is for internal use."""
        return self._loader.is_active(encode_directory(list_uploads(design.plan)))

    def load(
        self,
        look: ProcessList,
        *,
        max_error: float = 1.0,
        max_delta_e: float | None = None,
        display: str | None = None,
        video: Video | None = None,
        clip: RawHeader | None = None,
        force: bool = False,
        preset: int | None = None,
        name: str | None = None,
    ) -> Loaded:
        """Fit `look` to the box, send the tables that differ, and return when the look is active.

        The active directory is read back, so the call returns if and only if this look is active.

        Parameters
        ----------
        look : ProcessList
            The look to show. It must end in the box's fixed look, if there is one. A look that
            changes nothing bypasses that.
        max_error : float
            The largest error to accept, in output codes.
        max_delta_e, display : optional
            As for `compile`. They default to those that the box's fixed look was built with.
        video : Video, optional
            The signals on either side. It cannot add 4:2:2 or an interface. A box with HDMI
            has its own signals, which need not be given.
        clip : RawHeader, optional
            The clip's header. An ARRIRAW box needs it, and no other takes it.
        force : bool
            Send every table, even those that the box's directory lists. The directory is wrong
            if another program has written tables with false digests.
        preset : int, optional
            Also store the look in the board's flash under this number, from 1 to 15, in place of
            any other. The box then powers up with it.
        name : str, optional
            The preset's name, of up to 64 characters. By default, the names of the look's files.

        Returns
        -------
        Loaded
            The fitted design, its error, and how much was sent.

        Raises
        ------
        FitError
            If the error would be over `max_error`, the look does not end in the box's fixed one, or
            the clip is too wide. The active look is unchanged.
        InputError
            If `look` is no ProcessList, `video`, `clip` or `preset` does not suit the box, or its
            flash is full.
        LinkError
            If the connection fails, the load is aborted, or no frame starts at which the box could
            switch. The message says which look is active, or that this is unknown.
        """
        require_look(look)
        target = self._create_preset_target(preset, name, format_look_name(look, "Untitled"))

        def fit_to_box() -> tuple[Loaded, FrontEndSettings | None]:
            signals = self.resolve_signals(video)
            return fit_look(
                look,
                self._shape,
                max_error,
                signals,
                clip,
                max_delta_e=max_delta_e,
                display=display,
            )

        # After a prepared load, the fit assumes the last shape, and `refresh` then verifies it.
        if not (is_prepared := self._loader.prepare_load()):
            self.refresh()
        try:
            with observe_tables(self._shape.slots, self._loader.write_early):
                fitted = fit_to_box()
        except (FitError, InputError):
            if not (is_prepared and self.refresh()):
                raise
            fitted, is_prepared = fit_to_box(), False
        loaded, settings = fit_to_box() if is_prepared and self.refresh() else fitted
        return self.send(loaded, settings, force, target)

    def load_file(
        self,
        path: PathLike,
        *,
        force: bool = False,
        preset: int | None = None,
        name: str | None = None,
    ) -> LoadFile:
        """Send the tables of a load file that differ, and return when its look is active.

        Parameters
        ----------
        path : path
            A file that `write_load_file` or `lutloom load --manifest` wrote.
        force, preset, name : optional
            As for `load`.

        Returns
        -------
        LoadFile
            The look's stated error, and how much was sent.

        Raises
        ------
        InputError
            If the file is damaged, has a later format, or is for another shape. Nothing is sent.
        LinkError
            As for `load`.
        """
        load_file = read_load_file(path)
        self.refresh()
        check_shape(load_file, self._description_fields, path)
        target = self._create_preset_target(preset, name, Path(path).name)
        table_count, byte_count = self.send_uploads(list(load_file.uploads), force, target)
        return replace(load_file, tables_sent=table_count, bytes_sent=byte_count)

    def refresh(self) -> bool:
        """Update `hardware` if the FPGA has received another bitstream while the port was open, and
        return whether it has.
        """
        if is_new := self._loader.has_new_bitstream():
            self._read_description()
        return is_new

    def prepare_load(self) -> None:
        """Call this before fitting a look for `send`. It is for internal use.

        After a successful load, it starts the next one, so that the box's reply arrives during the
        fit. Otherwise it is `refresh`.
        """
        if not self._loader.prepare_load():
            self.refresh()

    def send(
        self,
        loaded: Loaded,
        settings: FrontEndSettings | None = None,
        force: bool = False,
        target: PresetTarget | None = None,
    ) -> Loaded:
        """Send a look that was fitted to `hardware`. This is the second half of `load`."""
        uploads = list_uploads(loaded.design.plan, settings)
        table_count, byte_count = self.send_uploads(uploads, force, target)
        return replace(loaded, tables_sent=table_count, bytes_sent=byte_count)

    def send_uploads(
        self, uploads: list[TableUpload], force: bool = False, target: PresetTarget | None = None
    ) -> tuple[int, int]:
        """Make `uploads` the active tables, and return the numbers of tables and bytes sent.

        With a `target`, they are stored as that preset, which the box then loads.
        """
        if target:
            return self._store_preset(target, uploads)
        if force:  # a blank directory first, so that reading the new one back proves the switch
            self._loader.activate_tables([], bytes(DIGEST_BYTES * len(uploads)))
        sent_tables = self._loader.activate_tables(uploads, encode_directory(uploads))
        byte_count = sum(len(upload.data) for upload in sent_tables.values())
        return max(len(sent_tables) - 1, 0), byte_count

    def _translate_io_errors(self) -> AbstractContextManager[None]:
        return translate_io_errors(self._name)

    def close(self) -> None:
        """Close the port. The box's look remains active."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
