"""Reads a reduced frame of a box's input, in steps between which the link is free for a load."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from ..base.errors import LinkError
from ..base.option_names import format_option
from ..gen.ir.signals import VideoSignal
from ..hw.box.grab import (
    FIFO_LIMIT,
    RASTER_OFFSET,
    RASTER_STATUS,
    RATE_BITS,
    RATE_SCALE,
    count_sample_bytes,
)
from ..hw.box.serial import PacketCommand, ReplyStatus
from ..hw.datapath.fixed_point import Ints
from .link import MAX_LINE_BYTES, SerialLink
from .loader import translate_io_errors
from .packets import LinkReply, LinkRequest, RequestBatch, count_reply_characters
from .source import STATUS_BYTES, decode_source_status

MIN_GRAB_WIDTH, MIN_GRAB_HEIGHT = 240, 135
MAX_GRAB_CHARACTERS = 540_000  # the target duration in character times: 1.8 s at 3 Mbaud
MAX_RASTER_CHANGES = 4  # one change of the source can show as several, while it is being measured
NO_GRAB_MESSAGE = (
    "the box cannot grab frames; that needs a UART, plain ports and an ECP5 or AMD device, and a "
    "box from an older lutloom must be rebuilt with `lutloom box`"
)


class GrabError(LinkError):
    """The box answers, but cannot supply a frame."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A reduced frame of a box's input, as `Box.grab` returns it.

    Attributes
    ----------
    codes : array of int
        Unfiltered samples of the codes that enter the look, in the shape `(height, width, 3)`.
    bits : int
        The bits of each code.
    signal : str
        The signal that the box was built for, such as "ycbcr709-legal". Y'CbCr is in the order Y',
        Cb, Cr. It is "rgb-full" if the box leaves the signal to each look.
    """

    codes: Ints
    bits: int
    signal: str


@dataclass(frozen=True)
class SamplingGrid:
    """Samples `word_count` words and `line_count` lines, at rates in units of 1 / `RATE_SCALE`."""

    word_count: int
    line_count: int
    x_rate: int
    y_rate: int

    @classmethod
    def from_raster(
        cls, word_count: int, line_count: int, pixels_per_word: int = 1, field_count: int = 1
    ) -> "SamplingGrid":
        """Return the coarsest grid that has the minimum size, and the frame's aspect ratio."""
        rate = max(
            math.ceil(RATE_SCALE * MIN_GRAB_WIDTH / (word_count * pixels_per_word)),
            math.ceil(RATE_SCALE * MIN_GRAB_HEIGHT / (line_count * field_count)),
        )
        rates = (min(rate * factor, RATE_SCALE) for factor in (pixels_per_word, field_count))
        return cls(word_count, line_count, *rates)

    @property
    def columns(self) -> Ints:
        """The indices of the sampled words in a line."""
        return _list_sample_indices(self.word_count, self.x_rate)

    @property
    def rows(self) -> Ints:
        """The indices of the sampled lines."""
        return _list_sample_indices(self.line_count, self.y_rate)


def _list_sample_indices(count: int, rate: int) -> Ints:
    """Return which of `count` steps overflow the box's accumulator, if it advances by `rate`."""
    return np.flatnonzero(np.diff((RATE_SCALE // 2 + rate * np.arange(count + 1)) >> RATE_BITS))


def choose_strip_columns(raster: Any, rows: Ints, sample_bytes: int) -> int:
    """Return the width of the widest strip that the link can carry in each frame, or 0.

    `raster` is a `RASTER_STATUS`, and `rows` are the sampled lines.
    """
    sample_cycles = 2 * sample_bytes * raster.character_cycles
    overhead_samples = math.ceil(count_reply_characters(0) / (2 * sample_bytes))
    sent_counts = rows * raster.line_cycles / sample_cycles
    for column_count in range(FIFO_LIMIT, 0, -1):
        backlog = column_count * np.arange(len(rows)) - sent_counts
        max_level = (backlog - np.minimum.accumulate(backlog)).max() + column_count
        characters = count_reply_characters(column_count * len(rows) * sample_bytes)
        if (
            max_level + overhead_samples < FIFO_LIMIT
            and characters * raster.character_cycles < raster.frame_cycles
            and characters < MAX_LINE_BYTES
        ):
            return column_count
    return 0


def plan_grab(raster: Any, grid: SamplingGrid, sample_bytes: int) -> tuple[SamplingGrid, int]:
    """Return the grid to sample and the width of its strips, which is 0 if the link is too slow.

    If `grid` would take too long, only the minimum number of rows is sampled.
    """
    strip_columns = choose_strip_columns(raster, grid.rows, sample_bytes)
    max_frame_count = MAX_GRAB_CHARACTERS * raster.character_cycles // raster.frame_cycles
    if strip_columns * max_frame_count < len(grid.columns):
        min_rate = math.ceil(RATE_SCALE * MIN_GRAB_HEIGHT / grid.line_count)
        grid = replace(grid, y_rate=min(min_rate, grid.y_rate))
        strip_columns = choose_strip_columns(raster, grid.rows, sample_bytes)
    return grid, strip_columns


class FrameGrab:
    """A grab in progress on `link`, from the box `name` whose JSON description is `description`.

    Any other request on the link stops the box's transmission. The grab then resumes from the
    strip that was interrupted.
    """

    def __init__(self, link: SerialLink, name: str, description: Mapping[str, Any]) -> None:
        self._link, self._name, self._description = link, name, description
        self._bits: int = description["in_bits"]
        self._sample_bytes = count_sample_bytes(self._bits)
        self._is_blocking, self._failure_count = True, 0
        self._steps = self._read_frame()
        self.done_fraction = 0.0

    def advance(self, blocking: bool) -> Frame | None:
        """Process what the box has sent, and return the frame once it is complete.

        Without `blocking`, this never waits for the box. Raise GrabError if the box cannot supply a
        frame, and LinkError if it does not answer.
        """
        self._is_blocking = blocking
        try:
            with translate_io_errors(self._name):
                next(self._steps)
        except StopIteration as result:
            return result.value
        return None

    def _read_frame(self) -> Generator[None, None, Frame]:
        """Return the frame. Yield whenever the box has to be waited for."""
        raster, grid = yield from self._read_raster()
        for _ in range(MAX_RASTER_CHANGES + 1):
            sampled_grid, strip_columns = plan_grab(raster, grid, self._sample_bytes)
            if not strip_columns:
                raise GrabError(
                    f"{self._name}: the link is too slow to grab this video; rebuild the box with "
                    f"a higher {format_option('--baud')}"
                )
            strips, new_grid, self.done_fraction = [], grid, 0.0
            while new_grid == grid and self.done_fraction < 1:
                if self._failure_count > self._link.retries:
                    raise GrabError(
                        f"{self._name}: no whole strip arrived in {self._failure_count} attempts; "
                        "the input's raster keeps changing, or the cable is faulty"
                    )
                if self._failure_count > 1:  # The FIFO may have overflowed.
                    strip_columns = math.ceil(strip_columns / 2)
                yield from self._read_strips(sampled_grid, strip_columns, strips)
                raster, new_grid = yield from self._read_raster()
            if new_grid == grid:
                return self._assemble_frame(strips, len(grid.rows))
            grid = new_grid
        raise GrabError(f"{self._name}: the input's raster keeps changing")

    def _assemble_frame(self, strips: list[Ints], height: int) -> Frame:
        """Return the frame of `strips`, with rows repeated if they are fewer than `height`."""
        codes = np.hstack(strips)
        codes = codes[(2 * np.arange(height) + 1) * len(codes) // (2 * height)]
        signal = VideoSignal.parse(self._description.get("signals", [None])[0] or "rgb")
        return Frame(codes, self._bits, str(replace(signal, subsampled=False)))

    def _read_raster(self) -> Generator[None, None, tuple[Any, SamplingGrid]]:
        """Return the input's `RASTER_STATUS` and its grid, or raise GrabError if it has none."""
        source_offset = self._description.get("source", 0)
        requests = [
            LinkRequest(PacketCommand.GRAB),  # an empty strip, which only tests for the command
            LinkRequest(PacketCommand.READ, RASTER_OFFSET, RASTER_STATUS.size // 8),
            *([LinkRequest(PacketCommand.READ, source_offset, STATUS_BYTES)] * bool(source_offset)),
        ]
        timeout_count = 0
        while True:
            batch = self._link.send_batch(requests)
            while not batch.get_replies():
                if not (replies := (yield from self._receive_replies(batch, 1 + timeout_count))):
                    break
                for reply in filter(None, replies):
                    batch.add_reply(reply)
            if batch.get_replies():
                break
            timeout_count += self._link.last_batch is batch
            if timeout_count > self._link.retries:
                raise LinkError(f"{self._name}: no box answers; check the cable")
        grab_reply, raster_reply, *source_replies = batch.get_replies()
        if ReplyStatus.ACCEPTED not in grab_reply.status:
            raise GrabError(f"{self._name}: {NO_GRAB_MESSAGE}")
        field_count = 1
        for reply in source_replies:
            source = decode_source_status(reply.data, self._description["clock_mhz"])
            if source.problem:
                raise GrabError(f"{self._name}: the box has no input to grab: {source.problem}")
            field_count += source.interlaced
        raster: Any = RASTER_STATUS.from_bits(int.from_bytes(raster_reply.data, "little"))
        if not (raster.frame_cycles and raster.width and raster.lines):
            raise GrabError(f"{self._name}: the box has no input to grab: it receives no frames")
        return raster, SamplingGrid.from_raster(
            raster.width, raster.lines, raster.pixels_per_word, field_count
        )

    def _read_strips(
        self, grid: SamplingGrid, strip_columns: int, strips: list[Ints]
    ) -> Generator[None, None, None]:
        """Add to `strips` until the frame is complete, a strip fails or the link is taken."""
        width, height = len(grid.columns), len(grid.rows)
        column = sum(strip.shape[1] for strip in strips)
        rates = ((grid.x_rate - 1) << RATE_BITS) | (grid.y_rate - 1)
        request = LinkRequest(PacketCommand.GRAB, column, rates, strip_columns)
        batch = self._link.send_batch([request], is_padded=False)
        while replies := (yield from self._receive_replies(batch, 1 + self._failure_count)):
            for reply in replies:
                if reply and (reply.sequence not in batch.requests or not reply.data):
                    continue  # an earlier request's reply, or the acknowledgement
                column_count = min(strip_columns, width - column)
                if not reply or len(reply.data) != height * column_count * self._sample_bytes:
                    self._failure_count += 1
                    return
                strips.append(self._decode_samples(reply.data).reshape(height, column_count, 3))
                column, self._failure_count = column + column_count, 0
                self.done_fraction = column / width
                if column == width:
                    return
        self._failure_count += self._link.last_batch is batch

    def _decode_samples(self, data: bytes) -> Ints:
        """Return the three codes of each little-endian sample in `data`."""
        sample_bytes = np.frombuffer(data, np.uint8).reshape(-1, self._sample_bytes)
        words = sample_bytes @ (1 << (8 * np.arange(self._sample_bytes, dtype=np.int64)))
        return (words[:, None] >> (self._bits * np.arange(3))) & ((1 << self._bits) - 1)

    def _receive_replies(
        self, batch: RequestBatch, max_timeouts: int
    ) -> Generator[None, None, list[LinkReply | None]]:
        """Return the next replies. Return [] after `max_timeouts` of silence, or once the link has
        sent something after `batch`.
        """
        link, silent_s, last_time_s = self._link, 0.0, monotonic()
        while silent_s < max_timeouts * link.timeout_s:
            yield
            if link.last_batch is not batch:
                break
            byte_count = link.bytes_received
            if replies := link.receive_replies(self._is_blocking):
                return replies
            elapsed_s = link.timeout_s if self._is_blocking else monotonic() - last_time_s
            silent_s = silent_s + elapsed_s if link.bytes_received == byte_count else 0
            last_time_s = monotonic()
        return []
