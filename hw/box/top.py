"""The complete box: a link, the controller, a writable core and, for ARRIRAW, the front end."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from amaranth import Module, Mux, Signal, Value
from amaranth.lib import wiring

from ..core.core import Core, build_stream_members, delay_signal
from ..core.plan import Plan
from ..core.streams import AxiStreamCore, StreamingCore
from ..datapath.cells import Cells
from ..datapath.circuit import Circuit
from ..datapath.delay_lines import FULLY_PIPELINED
from ..datapath.fabric import Resources
from ..datapath.fixed_point import Span
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire
from ..datapath.writable import WritablePipeline
from ..raw.front_end import FrontEnd, FrontEndDatapath, RawCore
from ..raw.settings import SETTINGS_PORT_BITS
from ..raw.unpack import DEFAULT_PACKING
from ..stages.stage import Stage
from ..video.status import INPUT_STATUS
from .axi import AxiLitePort
from .boundary import detect_idle, detect_plain_boundary, detect_stream_boundary
from .bypass import BypassedCore, BypassPlan
from .control import (
    CHECKSUM_OFFSET,
    DESCRIPTION_BYTES,
    SOURCE_STATUS_BYTES,
    SOURCE_STATUS_OFFSET,
    WINDOW_BITS,
    LoadController,
)
from .directory import DirectoryValidator
from .grab import VSYNC_BIT, FrameGrabber, has_grabber_capacity
from .presets.layout import PRESET_STATUS_OFFSET, FlashLayout
from .serial import UartPort

BYTE_SPAN = Span.from_width(8)
FRAME_DETECT_CYCLES = 2  # pixels are delayed while a frame start is detected and acted on
DRAIN_CYCLES = 256  # after this many idle cycles, the front end and the core are empty
_MEMORY_ROW_CYCLES = 64  # allowed for a write to pass along the rows of one lane's memory
_LINK_RESOURCES = Resources(luts=1100, ffs=750)


@dataclass(frozen=True)
class RawInput:
    """Specifies a box's ARRIRAW front end: lines of up to `max_width` photosites, in `packing`."""

    max_width: int
    packing: str = DEFAULT_PACKING


@dataclass(frozen=True, eq=False)
class BoxContents:
    """All the data that a box holds for one look.

    The host fills `directory`. It switches together with the other tables, so it either identifies
    the active look or reads as zeros. `settings` holds the front end's settings, in the order of
    its ports. `bypass_stages` convert the input while single-bank tables are written.
    """

    plan: Plan
    settings: tuple[Table, ...]
    directory: Table
    description: bytes
    raw: RawInput | None = None
    reports_source: bool = False  # whether the box has the `source` port, which a host can read
    bypass_stages: tuple[Stage, ...] = ()
    flash_layout: FlashLayout | None = None  # if the box keeps presets in its board's flash

    @cached_property
    def bypass(self) -> BypassPlan | None:
        """Return the plan with its bypass, or None if every table has two banks."""
        if any(table.single_bank for table in self.plan.tables):
            return BypassPlan(self.plan, self.bypass_stages)
        return None

    @property
    def latency(self) -> int:
        """Return the number of cycles from the box's input to its output, without any front end."""
        return (self.bypass or self.plan).latency + FRAME_DETECT_CYCLES

    @property
    def signal_names(self) -> list[str | None]:
        """Return the names of the input and output video signals, each None unless the box's
        description fixes it.
        """
        return json.loads(self.description).get("signals", [None, None])

    def replace_signals(self, input_signal: str | None, output_signal: str | None) -> "BoxContents":
        """Return contents whose description names `input_signal` and `output_signal`, or `self` if
        both are None. Both entries are overwritten, so a single None is stored as null.
        """
        return (
            self._update_description(signals=[input_signal, output_signal])
            if input_signal or output_signal
            else self
        )

    def add_source_status(self, clock_mhz: float) -> "BoxContents":
        """Return a copy that reports the video input's status, with its offset and `clock_mhz` in
        the description.
        """
        described = self._update_description(
            source=SOURCE_STATUS_OFFSET, clock_mhz=round(clock_mhz, 4)
        )
        return replace(described, reports_source=True)

    def add_presets(self, layout: FlashLayout) -> "BoxContents":
        """Return a copy that keeps presets in a flash with `layout`."""
        return replace(self._update_description(presets=PRESET_STATUS_OFFSET), flash_layout=layout)

    def _update_description(self, **fields: object) -> "BoxContents":
        """Return a copy with `fields` added to its JSON description."""
        text = json.dumps(json.loads(self.description) | fields, separators=(",", ":"))
        return replace(self, description=text.encode())

    @cached_property
    def tables(self) -> list[Table]:
        """Return all writable tables, in the order of their numbers on the bus."""
        return [*self.plan.tables, *self.settings, self.directory]

    @property
    def resources(self) -> Resources:
        """Return the resources of the whole box, including the link and any front end."""
        plan = self.plan
        resources = plan.resources + _AuxiliaryCircuits(self).resources + _LINK_RESOURCES
        if self.bypass:
            resources += self.bypass.resources
        if self.raw:
            resources += FrontEndDatapath.build(
                self.raw.max_width, plan.fabric, plan.timing.freq_mhz
            ).resources
        return resources


class _AuxiliaryCircuits:
    """The circuits for the tables outside the core: the description, the directory and the front
    end's settings.

    The writable ones take `flip` as their first input.
    """

    def __init__(self, contents: BoxContents) -> None:
        fabric, offset = (
            contents.plan.fabric,
            Wire.create_input("offset", Span.from_width(WINDOW_BITS)),
        )
        table_numbers = {table: k for k, table in enumerate(contents.tables)}
        text = np.frombuffer(contents.description.ljust(DESCRIPTION_BYTES, b"\0"), np.uint8)
        p, description_offset = (
            Pipeline(fabric),
            offset.take_low_bits(DESCRIPTION_BYTES.bit_length() - 1),
        )
        (description_byte,) = p.read_table(
            Table.from_columns(text, [BYTE_SPAN]), description_offset
        )
        self.description = Circuit(
            p, [offset], {"description_byte": description_byte}, FULLY_PIPELINED
        )

        p = WritablePipeline(fabric, table_numbers)
        entry = Wire.create_input("entry", Span(0, contents.directory.depth - 1))
        (directory_byte,) = p.read_table(contents.directory, entry)
        self.directory = Circuit(
            p, [p.flip, entry], {"directory_byte": directory_byte}, FULLY_PIPELINED
        )

        p = WritablePipeline(fabric, table_numbers)
        settings = dict(
            zip(SETTINGS_PORT_BITS, map(p.read_scalar, contents.settings), strict=False)
        )
        self.settings = Circuit(p, [p.flip], settings, FULLY_PIPELINED)

    @property
    def resources(self) -> Resources:
        return self.description.resources + self.directory.resources + self.settings.resources


class LiveCore(wiring.Component):
    """A core whose look is loaded through `link`. It has the ports of both the core and the link.

    A new look starts in the cycle in which bit `frame_bit` of `in_user` rises, whether valid or
    not, or after `idle_cycles` without a valid word. With a front end, it has the front end's ports
    except the settings, and while a switch is pending it stalls a frame's first word until the
    previous frame has left.

    With `is_stream`, the core is inside a stream interface. Only valid words then mark a frame, and
    the parent drives `word_offered` high while the stream's source has a word.
    """

    in_valid: Signal
    in_ready: Signal
    in_data: Signal
    in_user: Signal
    source: Signal

    def __init__(
        self,
        contents: BoxContents,
        link: UartPort | AxiLitePort,
        *,
        frame_bit: int,
        idle_cycles: int,
        cells: Cells | None = None,
        is_stream: bool = False,
    ) -> None:
        self._contents, self._link, self._cells = contents, link, cells or Cells()
        self._frame_bit, self._idle_cycles = frame_bit, idle_cycles
        self._is_stream, self.word_offered = is_stream, Signal()
        self._core: Any = (
            BypassedCore(contents.bypass, self._cells)
            if contents.bypass
            else Core(contents.plan, cells=self._cells)
        )
        self._inner = self._core
        self._members = build_stream_members(contents.plan)
        self.latency = contents.latency
        if contents.raw:
            fabric, freq_mhz = contents.plan.fabric, contents.plan.timing.freq_mhz
            front_end = FrontEnd(
                **vars(contents.raw), fabric=fabric, cells=self._cells, freq_mhz=freq_mhz
            )
            self._inner = RawCore(front_end, self._core)
            members = self._inner.signature.members
            self._members = {
                name: members[name] for name in members if name not in SETTINGS_PORT_BITS
            }
        source_member = {"source": wiring.In(INPUT_STATUS.size)} if contents.reports_source else {}
        self.control_members = link.PORTS | source_member
        super().__init__(self._members | self.control_members)

    def elaborate(self, platform: object) -> Module:
        m, contents, link, core = Module(), self._contents, self._link, self._core
        # The bus has at most one register per table.
        bus_cycles = len(contents.tables) + _MEMORY_ROW_CYCLES * contents.plan.pixels_per_clock
        m.submodules.controller = controller = LoadController(
            contents.tables, bus_cycles + self.latency
        )
        m.submodules.link, m.submodules.core = link, self._inner
        wiring.connect(m, link.requests, controller.requests)
        if self._grabber:
            self._grabber.connect_input(m, self)
        for name, member in link.PORTS.items():
            outer_port, inner_port = getattr(self, name), getattr(link, name)
            m.d.comb += (
                inner_port.eq(outer_port) if member.flow == wiring.In else outer_port.eq(inner_port)
            )

        auxiliary, requests = _AuxiliaryCircuits(contents), controller.requests
        bus = controller.bus
        for name, circuit in vars(auxiliary).items():
            m.submodules[name] = circuit.build_module(self._cells)
            if isinstance(circuit.pipeline, WritablePipeline):
                (flip, *_), _ = circuit.ports
                m.d.comb += [circuit.pipeline.bus[0].eq(bus), flip.eq(controller.flip)]
                bus = circuit.pipeline.bus[1]
        m.d.comb += [core.bus.eq(bus), core.flip.eq(controller.flip)]
        if contents.bypass:
            m.d.comb += core.bypass.eq(requests.bypassed)
        (offset,), (description_byte,) = auxiliary.description.ports
        (_, entry), (directory_byte,) = auxiliary.directory.ports
        m.d.sync += [offset.eq(requests.offset), entry.eq(requests.offset - DESCRIPTION_BYTES)]
        m.submodules.validator = validator = DirectoryValidator(
            len(contents.tables) - 1, contents.directory.depth
        )
        m.d.comb += [validator.bus.eq(controller.bus), validator.flip.eq(controller.flip)]
        past_description = delay_signal(
            m, requests.offset >= DESCRIPTION_BYTES, 1, "past_description"
        )
        in_checksum = delay_signal(m, requests.offset >= CHECKSUM_OFFSET, 1, "in_checksum")
        checksum_byte = delay_signal(
            m, validator.checksum.word_select(requests.offset[:2], 8), 1, "checksum_byte"
        )
        read_byte = Mux(
            validator.stale | requests.bypassed, 0, Mux(in_checksum, checksum_byte, directory_byte)
        )
        if contents.reports_source:
            read_byte = self._select_source_byte(m, requests.offset, read_byte)
        m.d.sync += requests.data.eq(Mux(past_description, read_byte, description_byte))

        for name in self._members:
            if name.startswith("out_"):
                m.d.comb += getattr(self, name).eq(getattr(self._inner, name))
        if contents.raw:
            for name, setting in zip(SETTINGS_PORT_BITS, auxiliary.settings.ports[1], strict=True):
                m.d.comb += getattr(self._inner, name).eq(setting)
            m.d.comb += controller.boundary.eq(self._connect_raw_input(m, requests.busy))
        else:
            m.d.comb += controller.boundary.eq(self._connect_video_input(m))
        return m

    @cached_property
    def _grabber(self) -> FrameGrabber | None:
        """The frame grabber, if the box has a UART, syncs on plain ports, and capacity for one."""
        contents, plan = self._contents, self._contents.plan
        if not isinstance(self._link, UartPort) or contents.raw or self._frame_bit != VSYNC_BIT:
            return None
        if self._is_stream or not has_grabber_capacity(plan.fabric, contents.resources):
            return None
        lane_count = plan.pixels_per_clock
        return FrameGrabber(self._link, len(self.in_data) // lane_count, lane_count)

    def _select_source_byte(self, m: Module, offset: Value, default_byte: Value) -> Value:
        """Return the byte of `source` that `offset` addresses in the window, or `default_byte` if
        `offset` is outside `source`.
        """
        offset_bits = SOURCE_STATUS_BYTES.bit_length() - 1
        in_source = delay_signal(
            m, offset[offset_bits:] == (SOURCE_STATUS_OFFSET >> offset_bits), 1, "in_source"
        )
        return Mux(
            in_source,
            delay_signal(m, self.source.word_select(offset[:offset_bits], 8), 1, "source_byte"),
            default_byte,
        )

    def _connect_video_input(self, m: Module) -> Value:
        """Connect the video input to the core. Return the frame boundary signal: a frame starts, or
        the input is idle.
        """
        core, marker = self._core, self.in_user[self._frame_bit]
        m.d.comb += [
            core.in_valid.eq(
                delay_signal(m, self.in_valid, FRAME_DETECT_CYCLES, "valid", reset=True)
            ),
            core.in_data.eq(delay_signal(m, self.in_data, FRAME_DETECT_CYCLES, "data")),
            core.in_user.eq(delay_signal(m, self.in_user, FRAME_DETECT_CYCLES, "user")),
        ]
        if self._is_stream:
            return detect_stream_boundary(
                m, self.in_valid, marker, self.word_offered, self._idle_cycles
            )
        return detect_plain_boundary(m, self.in_valid, marker, self._idle_cycles)

    def _connect_raw_input(self, m: Module, busy: Value) -> Value:
        """Connect the input to the front end, stalling a frame's first word while `busy` is high.

        Return the frame boundary signal: the previous frame has left, or the input is idle.
        """
        inner: Any = self._inner
        stall = self.in_user & busy
        m.d.comb += [
            inner.in_valid.eq(self.in_valid & ~stall),
            self.in_ready.eq(inner.in_ready & ~stall),
            inner.in_data.eq(self.in_data),
            inner.in_user.eq(self.in_user),
        ]
        active = inner.in_valid | self._core.in_valid
        drained = self.in_valid & stall & detect_idle(m, active, DRAIN_CYCLES)
        return delay_signal(m, drained | detect_idle(m, active, self._idle_cycles), 1, "boundary")


class WrappedBox(wiring.Component):
    """A live box with a stream interface or 4:2:2 filters.

    `video` is that wrapper around `box`. This has its members, and the control ports of `box`.
    """

    def __init__(self, video: Any, box: LiveCore) -> None:
        self._video, self._box, self.latency = video, box, video.latency
        super().__init__(dict(video.signature.members) | box.control_members)

    def elaborate(self, platform: object) -> Module:
        m, video = Module(), self._video
        m.submodules.video = video
        for name, member in self.signature.members.items():
            owner = self._box if name in self._box.control_members else video
            outer_port, inner_port = getattr(self, name), getattr(owner, name)
            if member.is_signature:
                wiring.connect(m, wiring.flipped(outer_port), inner_port)
            elif member.flow == wiring.In:
                m.d.comb += inner_port.eq(outer_port)
            else:
                m.d.comb += outer_port.eq(inner_port)
        if isinstance(video, AxiStreamCore | StreamingCore):
            m.d.comb += self._box.word_offered.eq(video.source_valid)
        return m
