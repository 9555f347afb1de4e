"""Moves video into the steady clock domain, and checks whether it is usable."""

import math
from typing import Any

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from .crossing import SlowToFastFifo
from .meter import RasterMeter
from .mode import VIDEO_WORD, VideoMode
from .status import INPUT_STATUS, LINK_STATUS, PIXEL_FORMAT, RATE_UNIT
from .timers import add_register, build_strobe, build_timeout, detect_rising_edge

# CEA-861 allows 0.5% around both 60 and 59.94 Hz. The wider second tolerance is hysteresis,
# for a clock at the limit of the first.
ACQUIRE_TOLERANCE = 0.0065
HOLD_TOLERANCE = 0.008
PRESCALE_BITS = 3
RATE_WINDOW_CYCLES = RATE_UNIT << PRESCALE_BITS
TIMEOUT_FRAMES = 3  # in frames of the mode, so that a 60 Hz build still accepts 24 Hz


class VideoReceiver(wiring.Component):
    """Moves the input video into `sync`, and measures its clock rate and raster.

    `sync` runs at `clock_mhz`, which is faster than any input that is accepted.

    Members
    -------
    pins
        Video in `source_domain`, with syncs of either polarity.
    link
        A `LINK_STATUS` in the same domain. It is ignored if `is_parallel` is set.
    muted
        Asynchronous. It is only reported, in `status`.
    valid, video
        The same words in `sync`, with active-high syncs.
    format
        The `PIXEL_FORMAT` of `video`. It changes only during vertical blanking.
    present
        High while the input has the mode's clock rate, a readable format and active video.
    timing, status
        The `RasterMeter` index among the mode's `compatible_modes`, and an `INPUT_STATUS`.
    """

    pins: Signal
    valid: Signal
    video: Signal
    present: Signal
    link: Signal
    muted: Signal
    format: Signal
    timing: Signal
    status: Signal

    def __init__(
        self, mode: VideoMode, clock_mhz: float, *, source_domain: str, is_parallel: bool
    ) -> None:
        self._mode, self._source_domain, self._is_parallel = mode, source_domain, is_parallel
        self._meter = RasterMeter(mode.compatible_modes)
        self._clock_ratio = mode.pixel_mhz / clock_mhz
        outputs = {"valid": 1, "video": VIDEO_WORD.size, "format": PIXEL_FORMAT.size, "present": 1}
        outputs |= {"timing": len(self._meter.timing), "status": INPUT_STATUS.size}
        inputs = {"pins": In(VIDEO_WORD.size), "link": In(LINK_STATUS.size), "muted": In(1)}
        super().__init__(inputs | {name: Out(bits) for name, bits in outputs.items()})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        word = self.pins if self._is_parallel else Cat(self.pins, self.link)
        m.submodules.crossing = crossing = SlowToFastFifo(
            len(word), source_domain=self._source_domain
        )
        raw, video = VIDEO_WORD(crossing.out_data[: VIDEO_WORD.size]), VIDEO_WORD(self.video)
        status = INPUT_STATUS(self.status)
        if self._is_parallel:
            m.d.comb += [
                status.link.eq(LINK_STATUS.const({"locked": 1, "readable": 1})),
                status.wired.eq(1),
            ]
        else:
            m.d.comb += status.link.eq(
                self._latch_link_status(m, LINK_STATUS(crossing.out_data[VIDEO_WORD.size :]), video)
            )
            m.submodules.mute = FFSynchronizer(self.muted, status.muted)
        syncs, inactive_levels = Cat(raw.hsync, raw.vsync), Signal(2)
        with m.If(raw.de):  # the level of a sync during active video is its inactive level
            m.d.sync += inactive_levels.eq(syncs)
        m.d.comb += crossing.in_data.eq(word)
        rate_matches, rate = self._measure_clock_rate(m)
        m.d.sync += [
            self.valid.eq(crossing.out_valid),
            self.video.eq(Cat(raw.rgb, raw.de, Mux(raw.de, 0, syncs ^ inactive_levels))),
            self.present.eq(
                rate_matches
                & status.link.readable
                & self._detect_active_frames(m, video.de, video.vsync)
            ),
        ]
        m.submodules.meter = meter = self._meter
        m.d.comb += [meter.valid.eq(self.valid), meter.video.eq(self.video)]
        m.d.comb += [self.timing.eq(meter.timing), self.format.eq(status.link.format)]
        m.d.comb += [
            status.at_rate.eq(rate_matches),
            status.rate.eq(rate),
            status.present.eq(self.present),
        ]
        for name in "width", "lines", "interlaced", "field_clocks":
            m.d.comb += status[name].eq(getattr(meter, name))
        return m

    def _latch_link_status(self, m: Module, link: Any, video: Any) -> Value:
        """Return `link` in a register whose format changes only during vertical blanking.

        An InfoFrame describes the next frame, so a new format must not apply immediately.
        """
        latched, in_vertical_blanking = (
            LINK_STATUS(Signal(LINK_STATUS.size, name="latched")),
            Signal(),
        )
        m.d.sync += in_vertical_blanking.eq(video.vsync | (in_vertical_blanking & ~video.de))
        m.d.sync += [latched[name].eq(link[name]) for name in ("locked", "hdmi", "audio")]
        m.d.sync += latched.readable.eq(link.readable & (latched.readable | in_vertical_blanking))
        with m.If(in_vertical_blanking):
            m.d.sync += latched.format.eq(link.format)
        return Value.cast(latched)

    def _measure_clock_rate(self, m: Module) -> tuple[Value, Value]:
        """Return whether the input clock has the mode's rate, and the measured rate.

        The rate is in input cycles per `RATE_UNIT` cycles of `sync`. It is counted after a
        prescaler, so that `sync` can sample it even if the input is far too fast.
        """
        prescaler, synchronised = Signal(PRESCALE_BITS + 1, reset_less=True), Signal()
        m.d[self._source_domain] += prescaler.eq(prescaler + 1)
        m.submodules.beat = FFSynchronizer(prescaler[-1], synchronised)
        prescaler_edge = add_register(
            m, synchronised ^ add_register(m, synchronised, "synchronised_before"), "prescaler_edge"
        )
        edge_count, rate_matches = Signal(range(RATE_WINDOW_CYCLES + 1)), Signal()
        rate = Signal.like(edge_count, name="rate")
        expected = RATE_WINDOW_CYCLES * self._clock_ratio / (1 << PRESCALE_BITS)

        def is_within_tolerance(tolerance: float, name: str) -> Value:
            low, high = math.ceil(expected * (1 - tolerance)), int(expected * (1 + tolerance))
            return add_register(m, Cat(edge_count >= low, edge_count <= high), name).all()

        within_acquire, within_hold = (
            is_within_tolerance(ACQUIRE_TOLERANCE, "within_acquire"),
            is_within_tolerance(HOLD_TOLERANCE, "within_hold"),
        )
        with m.If(build_strobe(m, RATE_WINDOW_CYCLES, "window")):
            m.d.sync += [
                edge_count.eq(prescaler_edge),
                rate.eq(edge_count),
                rate_matches.eq(Mux(rate_matches, within_hold, within_acquire)),
            ]
        with m.Else():
            m.d.sync += edge_count.eq(edge_count + prescaler_edge)
        return rate_matches, rate

    def _detect_active_frames(self, m: Module, de: Value, vsync: Value) -> Value:
        """Return whether a frame with active video has ended within the last `TIMEOUT_FRAMES`.

        Syncs alone are not enough, because an unplugged receiver chip may still produce them.
        """
        had_active_video, had_active_frame = Signal(), Signal()
        frame_ended = detect_rising_edge(m, vsync, "ended")
        m.d.sync += had_active_video.eq(de | (had_active_video & ~frame_ended))
        active_frame_ended = add_register(m, frame_ended & had_active_video, "frame")
        timeout_cycles = round(TIMEOUT_FRAMES * self._mode.frame_cycles / self._clock_ratio)
        m.d.sync += had_active_frame.eq(had_active_frame | active_frame_ended)
        return had_active_frame & ~build_timeout(
            m, timeout_cycles, active_frame_ended, "frame_timer"
        )
