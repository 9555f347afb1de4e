"""A board's top: clocks, video in and out, and a processor between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from amaranth import (
    Cat,
    ClockDomain,
    ClockSignal,
    Const,
    DomainRenamer,
    Module,
    Mux,
    ResetSignal,
    Signal,
    Value,
)
from amaranth.hdl import Fragment
from amaranth.lib import io, wiring
from amaranth.lib.cdc import ResetSynchronizer

from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.emit.verilog import parse_ports, to_verilog
from ...gen.ir.signals import VideoSignal
from ...hw.core.core import delay_signal
from ...hw.datapath.cells import Cells
from ...hw.video.convert import channels_to_lanes, split_channels
from ...hw.video.crossing import FastToSlowFifo, SlowToFastFifo
from ...hw.video.genlock import Genlock
from ...hw.video.hdmi.receiver import HdmiReceiver
from ...hw.video.mode import CHANNEL_BITS, VIDEO_WORD, VideoMode
from ...hw.video.pattern import PatternGenerator
from ...hw.video.receiver import HOLD_TOLERANCE, VideoReceiver
from ...hw.video.status import PATTERN_FORMAT
from ...hw.video.timers import add_register, build_strobe
from ...hw.video.viewer import ComparisonViewer
from ..families.shell import (
    PlatformPort,
    PllReferences,
    PortPins,
    add_input_buffer,
    add_output_buffer,
    iter_pin_assignments,
)
from . import TOP_MODULE_NAME
from .board import Board
from .context import TopContext
from .flash import connect_flash
from .inputs import build_hdmi_input, build_parallel_input
from .outputs import OutputFeed
from .passthrough import add_passthrough
from .signals import VideoIoConfig, build_fixed_converter

PATTERN_TIMING_INDEX = Const(1)  # the index that `RasterMeter` gives the build's own mode

# Creates the processor from a family's cells and its clock rate in MHz. The processor has a core's
# ports and `latency`, and optionally `uart_rx`, `uart_tx`, the other ports of a `PresetPort`, and
# `source`, an `INPUT_STATUS`. See `ComparisonViewer` for its `user` bits.
ProcessorFactory = Callable[[Cells, float], Any]


@dataclass(frozen=True)
class TopSources:
    """The Verilog and constraints of a board's top.

    `clocks_mhz` has the highest rate of each domain, whose clock net is `{name}_clk`.
    `package_pins` maps each bit of the top's ports to a pin of the package.
    """

    verilog: str
    constraints: str
    clocks_mhz: dict[str, float]
    package_pins: dict[str, str]


def generate_top_sources(
    factory: ProcessorFactory,
    board: Board,
    mode: VideoMode,
    io_config: VideoIoConfig | None = None,
    remarks: Sequence[str] = (),
    used_multipliers: int = 0,
) -> TopSources:
    """Return the Verilog and constraints of the top of `board` around the processor from `factory`.

    `used_multipliers` is the number of the device's multipliers that the processor uses. `remarks`
    become the Verilog's header comment.
    """
    family = board.device.family
    cells = family.cells()
    processor = factory(cells, board.plan_clocks(mode).steady_mhz)
    top = _BoardTop(processor, board, mode, io_config or VideoIoConfig(), cells, used_multipliers)
    verilog = to_verilog(top, TOP_MODULE_NAME, cells, remarks)
    declared_ports = parse_ports(verilog, TOP_MODULE_NAME)
    used_ports = [port for port in top.ports if port.name in declared_ports]
    clock_nets_mhz = {f"{name}_clk": mhz for name, mhz in top.clocks_mhz.items()}
    package_pins = {name: pin for name, pin, _ in iter_pin_assignments(used_ports)}
    return TopSources(
        verilog,
        family.shell.format_constraints(used_ports, clock_nets_mhz)
        + "".join(f"{line}\n" for line in board.constraints),
        top.clocks_mhz,
        package_pins,
    )


class _BoardTop(wiring.Component):
    """A board's clocks, pins and video logic around a processor.

    The processor runs in `sync`, the steady domain, which is reset only while its PLL is unlocked.
    """

    def __init__(
        self,
        processor: Any,
        board: Board,
        mode: VideoMode,
        io_config: VideoIoConfig,
        cells: Cells,
        used_multipliers: int,
    ) -> None:
        widths = len(processor.in_data), len(processor.out_data)
        if any(width % 3 or not CHANNEL_BITS <= width // 3 <= 2 * CHANNEL_BITS for width in widths):
            raise InputError(
                "a board carries one pixel per cycle, in three channels of 8 to 16 bits; "
                f"in_data has {widths[0]} bits and out_data has {widths[1]}"
            )
        if len(processor.in_user) < 3:
            raise InputError(
                f"a board needs {format_option('--user-bits')} 3 or more, for DE and the syncs"
            )
        self._processor, self._board, self._mode, self._io_config = (
            processor,
            board,
            mode,
            io_config,
        )
        io_config.check_board_support(board)
        capacity = board.device.fabric.capacity
        free_multipliers = capacity.multipliers - used_multipliers if capacity else 0
        self._coding = io_config.build_viewer_coding(
            board, mode, widths[0] // 3, widths[1] // 3, free_multipliers
        )
        self._cells, self._info_frames = cells, io_config.build_info_frames(board, mode)
        self._shell, self._clock_plan = board.device.family.shell, board.plan_clocks(mode)
        self._platform = board.platform()
        self._platform.add_resources(board.resources)
        self.ports: list[PortPins] = []
        self.clocks_mhz: dict[str, float] = {}
        super().__init__({})

    def elaborate(self, platform: object) -> Fragment:
        m, board, mode, processor = Module(), self._board, self._mode, self._processor
        context = TopContext(
            m,
            self._shell,
            mode,
            self._clock_plan,
            self._request_port,
            partial(self._add_resetless_domain, m),
        )
        m.submodules.viewer = viewer = ComparisonViewer(
            processor, self._coding, self._cells, board.device.fabric
        )
        connect_video = (
            self._connect_genlocked if self._clock_plan.pixel else self._connect_free_running
        )
        feed = connect_video(context, self._build_pattern(m), viewer)
        polarity = VIDEO_WORD.const(
            {"hsync": mode.syncs_active_low, "vsync": mode.syncs_active_low}
        )
        board.output.build(context, replace(feed, video=feed.video ^ Value.cast(polarity)))

        buttons = Cat(add_input_buffer(m, self._request_port(*button)) for button in board.buttons)
        m.d.comb += viewer.button.eq(buttons.any())
        for output in board.driven_high:
            add_output_buffer(m, self._request_port(*output), Const(1))
        if hasattr(processor, "uart_rx"):
            uart = self._request_port("uart")
            m.d.comb += processor.uart_rx.eq(add_input_buffer(m, uart.rx))
            add_output_buffer(m, uart.tx, processor.uart_tx)
        if hasattr(processor, "flash_sck"):
            connect_flash(context, processor)
        top_module = m if self._clock_plan.pixel else DomainRenamer({"pixel": "sync"})(m)
        return Fragment.get(top_module, self._platform)

    def _build_pattern(self, m: Module) -> Value:
        """Return the test pattern's video, in the domain "pixel".

        It is converted to the processor's input signal here, unless the viewer has an input
        converter.
        """
        pattern, signal = PatternGenerator(self._mode), self._io_config.core_signals[0]
        m.submodules.pattern = DomainRenamer("pixel")(pattern)
        if signal.is_full_range_rgb or self._coding.input_converter:
            return pattern.video
        encoder, pattern_converter = (
            Module(),
            build_fixed_converter(
                VideoSignal(), CHANNEL_BITS, signal, CHANNEL_BITS, self._board, self._mode
            ),
        )
        m.submodules.pattern_coder = DomainRenamer("pixel")(encoder)
        codes = pattern_converter.instantiate(
            encoder, "matrix", split_channels(VIDEO_WORD(pattern.video).rgb), self._cells
        )
        syncs = delay_signal(
            encoder, pattern.video[3 * CHANNEL_BITS :], pattern_converter.latency, "syncs"
        )
        return Cat(channels_to_lanes(codes, ycbcr=not signal.is_rgb), syncs)

    def _connect_free_running(
        self, top: TopContext, pattern: Value, viewer: ComparisonViewer
    ) -> OutputFeed:
        """Connect `pattern` through `viewer` on a single clock, and return the output's feed."""
        self._add_steady_domain(top.m)
        top.m.d.comb += [viewer.in_valid.eq(1), viewer.in_video.eq(pattern)]
        return OutputFeed(viewer.out_video, ~ResetSignal(), PATTERN_TIMING_INDEX, self._info_frames)

    def _connect_genlocked(
        self, top: TopContext, pattern: Value, viewer: ComparisonViewer
    ) -> OutputFeed:
        """Connect the input or `pattern` through `viewer`, and return the output's feed.

        The pixel clock is locked to the input whenever one is present.
        """
        m, clock_plan, local_clock = top.m, self._clock_plan, Signal(name="local_clk")
        assert clock_plan.pixel
        self._add_steady_domain(m, local_clock)
        m.submodules.genlock = genlock = Genlock(clock_plan.steady_mhz)
        m.submodules.inward = pattern_fifo = SlowToFastFifo(VIDEO_WORD.size, source_domain="pixel")
        m.d.comb += pattern_fifo.in_data.eq(pattern)
        word = Cat(pattern_fifo.out_valid, pattern_fifo.out_data, PATTERN_FORMAT)
        references, timing_index, hdmi_receiver = (
            PllReferences(local_clock, local_clock, Const(0)),
            PATTERN_TIMING_INDEX,
            None,
        )
        if self._board.inputs:
            receiver, hdmi_receiver = self._build_input(top, genlock)
            references = PllReferences(local_clock, self._divide_input_clock(m), genlock.external)
            use_input = add_register(m, genlock.external, "external")
            word = Mux(use_input, Cat(receiver.valid, receiver.video, receiver.format), word)
            timing_index = add_register(
                m, Mux(use_input, receiver.timing, timing_index), "shown_timing"
            )
        m.d.sync += Cat(viewer.in_valid, viewer.in_video, viewer.in_format).eq(word)
        if self._board.led:
            led = self._request_port(*self._board.led)
            add_output_buffer(m, getattr(led, "g", led), genlock.external & genlock.running)

        clocks, serial_ratio = (
            [self._add_domain(m, "pixel", self._max_pixel_mhz)],
            self._board.output.serial_ratio,
        )
        m.submodules.pixel_reset = ResetSynchronizer(~genlock.running, domain="pixel")
        if serial_ratio > 1:
            clocks.append(top.add_domain("serial", serial_ratio))
        locked = self._shell.add_pixel_pll(m, references, genlock.restart, clock_plan.pixel, clocks)
        output_fifo = FastToSlowFifo(VIDEO_WORD.size, source_domain="steady")
        m.submodules.outward = DomainRenamer({"sync": "pixel", "steady": "sync"})(output_fifo)
        m.d.comb += [
            genlock.locked.eq(locked),
            output_fifo.in_valid.eq(viewer.out_valid),
            output_fifo.in_data.eq(viewer.out_video),
        ]
        feed = OutputFeed(output_fifo.out_data, genlock.running, timing_index, self._info_frames)
        if not hdmi_receiver:
            return feed
        view_flags = {"input_selected": genlock.external, "bypassed": viewer.bypassed}
        return add_passthrough(m, feed, hdmi_receiver, self._io_config, self._mode, **view_flags)

    def _build_input(
        self, top: TopContext, genlock: Genlock
    ) -> tuple[VideoReceiver, HdmiReceiver | None]:
        """Add the video input. Return its receiver, in "sync", and any HDMI decoder."""
        m, io_config, hdmi_receiver = top.m, self._io_config, None
        if (taps := io_config.get_input_delay_taps(self._board)) is not None:
            receiver = build_parallel_input(
                top, taps, falling_edge=io_config.input_edge == "falling"
            )
        else:
            receiver, hdmi_receiver = build_hdmi_input(top)
        m.submodules.receiver = receiver
        m.d.comb += genlock.present.eq(receiver.present)
        if hasattr(self._processor, "source"):
            m.d.sync += self._processor.source.eq(receiver.status)
        return receiver, hdmi_receiver

    def _divide_input_clock(self, m: Module) -> Value:
        """Return the input clock, divided down to the reference rate of the pixel PLL."""
        if self._clock_plan.predivider == 1:
            return ClockSignal("input")
        divider = Module()
        m.submodules.predivider = DomainRenamer("input")(divider)
        return add_register(
            divider, build_strobe(divider, self._clock_plan.predivider, "count"), "divided"
        )

    def _add_resetless_domain(
        self, m: Module, name: str, multiple: float, clock: Any = None
    ) -> Signal:
        """Add a reset-less domain at `multiple` times the pixel rate, and return its clock."""
        return self._add_domain(
            m, name, multiple * self._max_pixel_mhz, has_reset=False, clock=clock
        )

    @property
    def _max_pixel_mhz(self) -> float:
        return self._mode.pixel_mhz * (1 + HOLD_TOLERANCE)

    def _add_steady_domain(self, m: Module, *other_clocks: Signal) -> None:
        """Add the steady domain with its reset and its PLL, which also drives `other_clocks`."""
        clock = self._add_domain(m, "steady", self._clock_plan.steady_mhz)
        oscillator = self._request_port(self._platform.default_clk)
        pll = self._shell.add_steady_pll(
            m, oscillator, self._clock_plan.steady, [clock, *other_clocks]
        )
        m.submodules.steady_reset = ResetSynchronizer(~pll.locked)
        # After a break in its reference, a PLL does not lock again until it is reset.
        self._add_domain(m, "watchdog", pll.watchdog_mhz, has_reset=False, clock=pll.watchdog_clock)
        watchdog = Genlock(pll.watchdog_mhz)
        m.submodules.watchdog = DomainRenamer("watchdog")(watchdog)
        m.d.comb += [watchdog.locked.eq(pll.locked), pll.reset.eq(watchdog.restart)]

    def _add_domain(
        self, m: Module, name: str, mhz: float, has_reset: bool = True, clock: Any = None
    ) -> Signal:
        """Add the domain `name` at `mhz`, and return its clock.

        The clock net is called `{name}_clk`, which the constraints and the timing report rely on.
        """
        domain: Any = ClockDomain("sync" if name == "steady" else name, reset_less=not has_reset)
        if clock is not None:
            domain.clk = clock
        domain.clk.name, domain.clk.attrs["keep"] = f"{name}_clk", 1
        m.domains += domain
        self.clocks_mhz[name] = mhz
        return domain.clk

    def _request_port(self, name: str, number: int = 0) -> PlatformPort:
        """Request a platform resource, apply the board's pin attributes, and record its ports."""
        group = self._platform.request(name, number, dir="-")
        for port in _flatten_ports(group):
            for pin in port.metadata:
                pin.attrs = {**pin.attrs, **self._board.attributes.get(name, {})}
            self.ports.append(port)
        return group


def _flatten_ports(group: PlatformPort) -> list[PortPins]:
    """Return every `IOPort` in `group`, including both legs of a differential port."""
    if isinstance(group, io.SingleEndedPort):
        return [group.io]
    if isinstance(group, io.DifferentialPort):
        return [group.p, group.n]
    return [port for member in vars(group).values() for port in _flatten_ports(member)]
