"""The video inputs of a board. Each adds the domain "input", which runs on the source's clock."""

from amaranth import Const, DomainRenamer, ResetInserter, Signal
from amaranth.lib.cdc import FFSynchronizer

from ...hw.video.crossing import FastToSlowFifo
from ...hw.video.genlock import LOCK_TIMEOUT_S, Genlock
from ...hw.video.hdmi.ddc import DdcResponder
from ...hw.video.hdmi.receiver import HdmiReceiver
from ...hw.video.receiver import VideoReceiver
from ...hw.video.status import INPUT_STATUS
from ...hw.video.timers import add_register, build_timeout
from ...hw.video.tmds import SERIAL_CLOCK_RATIO
from ..families.shell import add_input_buffer, add_open_drain_buffer, add_output_buffer
from .clocking import solve_pixel_pll
from .context import TopContext
from .edid import build_edid

HOT_PLUG_LOW_FRAMES = 12  # in any mode, at least twice the 100 ms that HDMI requires


def build_parallel_input(top: TopContext, taps: int, falling_edge: bool) -> VideoReceiver:
    """Capture the resource `video_in` with a delay of `taps`, and return its `VideoReceiver`.

    The resource must have `clk`, `de`, `hsync`, `vsync`, `r`, `g` and `b`. The caller adds the
    receiver as a submodule.
    """
    m, pins = top.m, top.request_port("video_in")
    top.add_domain("input", 1, add_input_buffer(m, pins.clk))
    port = pins.r + pins.g + pins.b + pins.de + pins.hsync + pins.vsync
    word = top.shell.capture_inputs(m, port, "input", taps)[falling_edge]
    receiver = VideoReceiver(
        top.mode, top.clock_plan.steady_mhz, source_domain="input", is_parallel=True
    )
    m.d.comb += receiver.pins.eq(add_register(m, word, "captured", "input"))
    return receiver


def build_hdmi_input(top: TopContext) -> tuple[VideoReceiver, HdmiReceiver]:
    """Decode the resource `hdmi_rx`. Return its `VideoReceiver`, and its decoder in "input".

    The resource must have the pairs `clk` and `d`, the pins `scl`, `sda` and `hpd`, and optionally
    `enable`. The caller adds the receiver as a submodule.
    """
    m, shell, pins = top.m, top.shell, top.request_port("hdmi_rx")
    steady_mhz = top.clock_plan.steady_mhz
    clock, buffered_clock = shell.add_input_clock(m, pins.clk, top.mode.pixel_mhz)
    top.add_domain("input", 1, buffered_clock)

    # The bit clock has a PLL of its own, since it must not pass through the fabric.
    m.submodules.bit_lock = genlock = Genlock(steady_mhz)
    pll_settings = solve_pixel_pll(shell.pll_limits, top.mode.pixel_mhz, 1, SERIAL_CLOCK_RATIO)
    hdmi_receiver, stopped = HdmiReceiver(top.mode), Signal()
    assert pll_settings
    m.submodules.stop = FFSynchronizer(~genlock.running, stopped, o_domain="input", init=1)
    m.submodules.link = DomainRenamer("input")(ResetInserter(stopped)(hdmi_receiver))
    gear_clock = top.add_domain("gear", shell.gear_clock_ratio)
    locked, valid, words = shell.deserialise_tmds(
        m,
        pins.d,
        clock,
        pll_settings,
        genlock,
        hdmi_receiver.taps,
        gear_clock,
        top.clock_plan.steady,
    )
    crossing = FastToSlowFifo(len(words), source_domain="gear")
    m.submodules.geared = DomainRenamer("input")(crossing)
    m.d.comb += [crossing.in_valid.eq(valid), crossing.in_data.eq(words)]
    m.d.comb += hdmi_receiver.bits.eq(crossing.out_data)

    receiver = VideoReceiver(top.mode, steady_mhz, source_domain="input", is_parallel=False)
    m.d.comb += [receiver.pins.eq(hdmi_receiver.video), receiver.link.eq(hdmi_receiver.link)]
    m.d.comb += receiver.muted.eq(hdmi_receiver.muted)
    # A glitch can corrupt the deserialisers while the PLL stays locked, so restart on a timeout.
    searching = genlock.running & ~INPUT_STATUS(receiver.status).link.locked
    search_timed_out = build_timeout(
        m, round(LOCK_TIMEOUT_S * steady_mhz * 1e6), ~searching, "searching"
    )
    m.d.comb += [genlock.present.eq(1), genlock.locked.eq(locked & ~search_timed_out)]

    unplugged_seconds = HOT_PLUG_LOW_FRAMES * top.mode.frame_seconds
    m.submodules.ddc = ddc = DdcResponder(
        build_edid(top.mode, hdmi=True), steady_mhz, unplugged_seconds
    )
    m.d.comb += [
        ddc.scl.eq(add_input_buffer(m, pins.scl)),
        ddc.sda.eq(add_open_drain_buffer(m, pins.sda, ddc.sda_low)),
    ]
    add_output_buffer(m, pins.hpd, ddc.hot_plug)
    if hasattr(pins, "enable"):
        add_output_buffer(m, pins.enable, Const(1))
    return receiver, hdmi_receiver
