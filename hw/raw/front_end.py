"""The complete ARRIRAW front end: its model, its hardware, and its connection to a core."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out
from numpy.typing import ArrayLike, NDArray

from ..core.core import delay_signal
from ..core.plan import list_channel_ports
from ..datapath.cells import Cells
from ..datapath.circuit import Circuit
from ..datapath.delay_lines import DEFAULT_FREQ_MHZ, TimingSettings
from ..datapath.fabric import Fabric, Resources
from ..datapath.fixed_point import Ints, Span
from ..datapath.wire import Wire
from .demosaic import DEMOSAIC_RADIUS, LAG_PAIRS, LineInfo, build_demosaic, demosaic_frame
from .photosite import (
    CODE_SPAN,
    apply_white_balance,
    build_ceiling,
    build_linearise,
    build_white_balance,
    compute_ceiling,
    linearise_codes,
)
from .raster import FrameEdges, RasterPipeline
from .sequencer import LINE_OVERHEAD_STEPS, STEP_SIGNAL_BITS, Sequencer
from .settings import (
    FRAME_END,
    FRAME_MARKER_BITS,
    FRAME_START,
    LINE_END,
    MAX_WIDTH,
    MIN_WIDTH,
    SENSOR_SPAN,
    SETTINGS_LAYOUT,
    SETTINGS_PORT_BITS,
    FrontEndSettings,
)
from .unpack import DEFAULT_PACKING, Unpacker, check_packing, unpack_codes

SUPPORTED_LANE_COUNTS = (1, 2)
_CONTROL_RESOURCES = Resources(luts=600, ffs=850)  # the unpacker, the sequencer and the settings


def compute_sensor_rgb(
    words: ArrayLike, settings: FrontEndSettings, packing: str = DEFAULT_PACKING
) -> Ints:
    """Return the sensor RGB image, of shape `(height, width, 3)`, for a frame's packed `words`, bit
    for bit as in hardware.
    """
    shape = settings.frame_height, settings.frame_width
    codes = unpack_codes(words, packing)[: shape[0] * shape[1]].reshape(shape)
    linear, mosaic = linearise_codes(np.arange(CODE_SPAN.high + 1)), np.empty(shape, np.int64)
    gains = settings.gain_r, settings.gain_g, settings.gain_g, settings.gain_b
    ceiling = compute_ceiling(gains)
    for tile_index in range(4):  # XOR with red's index gives the index in an RGGB tile
        row, column = divmod(tile_index, 2)
        sites = np.s_[row::2, column::2]
        mosaic[sites] = apply_white_balance(linear, gains[tile_index ^ settings.bayer], ceiling)[
            codes[sites]
        ]
    return demosaic_frame(mosaic, settings.bayer)


def build_frame_markers(settings: FrontEndSettings, pixels_per_clock: int) -> NDArray[np.uint8]:
    """Return the value of `out_user` for each output word of a frame with `settings`."""
    markers = np.zeros((settings.frame_height, settings.frame_width // pixels_per_clock), np.uint8)
    markers[0, 0] |= FRAME_START
    markers[:, -1] |= LINE_END
    markers[-1, -1] |= FRAME_END
    return markers.ravel()


def compute_frame_cycles(width: int, height: int, pixels_per_clock: int) -> int:
    """Return the number of cycles from one frame's start to the next, if the input never pauses."""
    step_count = (width // 2 + LINE_OVERHEAD_STEPS) * (height + DEMOSAIC_RADIUS)
    # The constant is the start-of-frame overhead.
    return step_count + 3 if pixels_per_clock == 2 else 2 * step_count + 1


@dataclass(frozen=True)
class FrontEndDatapath:
    """The feed-forward logic from the sequencer's outputs to pairs of pixels."""

    circuit: Circuit  # its inputs are the sequencer's `STEP_SIGNAL_BITS`

    @classmethod
    def build(
        cls, max_width: int, fabric: Fabric, freq_mhz: float = DEFAULT_FREQ_MHZ
    ) -> "FrontEndDatapath":
        """Return the datapath for lines of up to `max_width` photosites, scheduled for `freq_mhz`
        on `fabric`.
        """
        step = {
            name: Wire.create_input(name, Span.from_width(bits))
            for name, bits in STEP_SIGNAL_BITS.items()
        }
        p = RasterPipeline(
            fabric, step["valid"], step["line_start"], max_width // 2 + 2 * LAG_PAIRS
        )
        line = LineInfo(FrameEdges(step["top"], step["past"]), step["colour_last"], step["red"])
        ceiling = build_ceiling(p, [step["colour_gain"], step["other_gain"], step["green_gain"]])

        def build_photosite(codes: list[Wire], gain: Wire) -> Wire:
            """Return the linearised, white-balanced value of the one of `codes` that `colour_last`
            selects.
            """
            linear = build_linearise(p, p.add_mux(line.colour_last, codes, "code"))
            return build_white_balance(p, linear, gain, ceiling)

        colour = build_photosite([step["even"], step["odd"]], step["colour_gain"])
        green = build_photosite([step["odd"], step["even"]], step["green_gain"])
        pixels = zip(
            list_channel_ports("out", 2), build_demosaic(p, colour, green, line), strict=True
        )
        return cls(Circuit(p, list(step.values()), dict(pixels), TimingSettings(freq_mhz)))

    @property
    def latency(self) -> int:
        return self.circuit.latency

    @property
    def resources(self) -> Resources:
        """Return the resources of the whole front end, including its control logic."""
        return (
            self.circuit.resources
            + _CONTROL_RESOURCES
            + Resources(ffs=(FRAME_MARKER_BITS + 1) * self.latency)
        )


def _build_members(out_bits: int) -> dict[str, wiring.Member]:
    """Return the front end's signature members, with an `out_data` of `out_bits` bits."""
    return {
        "in_valid": In(1),
        "in_ready": Out(1),
        "in_data": In(32),
        "in_user": In(1),
        **{name: In(bits) for name, bits in SETTINGS_PORT_BITS.items()},
        "out_valid": Out(1),
        "out_data": Out(out_bits),
        "out_user": Out(FRAME_MARKER_BITS),
    }


class FrontEnd(wiring.Component):
    """Unpacks, linearises, white-balances and demosaics ARRIRAW frames, in the `sync` domain.

    Parameters
    ----------
    pixels_per_clock : int
        1 or 2.
    max_width : int
        The longest line in photosites, from 8 to 6560. It sizes the line buffers.
    fabric : Fabric, optional
        The sizes of the device's block RAMs and multipliers. The default is an ECP5's.
    cells : Cells, optional
        Builds memories and multipliers, such as `ECP5Cells()`. The default is generic Amaranth.
    packing : {"alexa", "mini"}
        How the words hold the photosites, as for `Unpacker`.
    freq_mhz : float
        The clock frequency that the pipeline is scheduled for.

    Members
    -------
    in_valid, in_ready, in_data
        Packed words. `in_ready` has no combinational path from any input.
    in_user
        High on a frame's first word, which abandons any unfinished frame. Words after a frame's
        last are dropped until then.
    frame_width, frame_height, bayer, gain_r, gain_g, gain_b
        Sampled only in the cycle that accepts a first word. The width is even and at
        least 8, and the height at least 4. `bayer` is 0 to 3 for RGGB, GRBG, GBRG and BGGR. Gains
        are UQ(4, 28).
    out_valid, out_data
        Sensor R, G, B as signed 17-bit values with black at 256, from the low bits up, the earlier
        pixel lowest. There is no back-pressure.
    out_user
        From bit 0: the frame's first word, a line's last, the frame's last. Zero between words.

    Raises
    ------
    ValueError
        If `pixels_per_clock`, `max_width` or `freq_mhz` is out of range, or `packing` is unknown.
    """

    in_valid: Signal
    in_ready: Signal
    in_data: Signal
    in_user: Signal
    out_valid: Signal
    out_data: Signal
    out_user: Signal

    def __init__(
        self,
        *,
        pixels_per_clock: int = 1,
        max_width: int = MAX_WIDTH,
        fabric: Fabric | None = None,
        cells: Cells | None = None,
        packing: str = DEFAULT_PACKING,
        freq_mhz: float = DEFAULT_FREQ_MHZ,
    ) -> None:
        if pixels_per_clock not in SUPPORTED_LANE_COUNTS:
            raise ValueError(f"pixels_per_clock must be 1 or 2, not {pixels_per_clock}")
        if not MIN_WIDTH <= max_width <= MAX_WIDTH:
            raise ValueError(f"max_width must be from {MIN_WIDTH} to {MAX_WIDTH}, not {max_width}")
        if not freq_mhz > 0:
            raise ValueError(f"freq_mhz must be above 0, not {freq_mhz}")
        self._lane_count, self._max_width = pixels_per_clock, max_width
        self._packing = check_packing(packing)
        self._fabric, self._cells = fabric or Fabric(), cells or Cells()
        self._freq_mhz = freq_mhz
        super().__init__(_build_members(3 * pixels_per_clock * SENSOR_SPAN.bits))

    def elaborate(self, platform: object) -> Module:
        m, datapath = (
            Module(),
            FrontEndDatapath.build(self._max_width, self._fabric, self._freq_mhz),
        )
        m.submodules.unpacker = unpacker = Unpacker(packing=self._packing)
        m.submodules.sequencer = sequencer = Sequencer(half_rate=self._lane_count == 1)
        m.submodules.datapath = datapath.circuit.build_module(self._cells)
        wiring.connect(m, unpacker.pairs, sequencer.pairs)
        step_ports, pixels = datapath.circuit.ports
        m.d.comb += [port.eq(sequencer.step[port.name]) for port in step_ports]

        # A new frame's settings are held here until the previous frame has ended.
        settings, settings_pending = Signal(SETTINGS_LAYOUT, reset_less=True), Signal()
        m.d.comb += [
            unpacker.words.payload.eq(Cat(self.in_data, self.in_user)),
            unpacker.words.valid.eq(self.in_valid & ~settings_pending),
            self.in_ready.eq(unpacker.words.ready & ~settings_pending),
            sequencer.settings.eq(settings),
        ]
        with m.If(~settings_pending):
            m.d.sync += settings.eq(Cat(getattr(self, name) for name in SETTINGS_PORT_BITS))
            m.d.sync += settings_pending.eq(self.in_valid & unpacker.words.ready & self.in_user)
        with m.Elif(sequencer.opening):
            m.d.sync += settings_pending.eq(0)

        data = Cat(pixels)
        valid = delay_signal(m, sequencer.step["keep"], datapath.latency, "valid", reset=True)
        markers = Mux(valid, delay_signal(m, sequencer.step["marks"], datapath.latency, "marks"), 0)
        if self._lane_count == 2:
            m.d.comb += [
                self.out_valid.eq(valid),
                self.out_data.eq(data),
                self.out_user.eq(markers),
            ]
            return m
        # At one pixel per cycle, a pair takes two cycles, and its second pixel has the end markers.
        first_pixel, second_pixel = data[: len(self.out_data)], data[len(self.out_data) :]
        pixel = Mux(valid, first_pixel, delay_signal(m, second_pixel, 1, "second"))
        end_markers = delay_signal(m, Cat(valid, markers[1:]), 1, "ends", reset=True)
        m.d.comb += self.out_data.eq(delay_signal(m, pixel, 1, "pixel"))
        m.d.sync += [
            self.out_valid.eq(valid | end_markers[0]),
            self.out_user.eq(Cat(markers[0], end_markers[1:])),
        ]
        return m


class RawCore(wiring.Component):
    """A front end that feeds a core. It has the ports of `FrontEnd`, with the core's output."""

    def __init__(self, front_end: FrontEnd, core: wiring.Component) -> None:
        self._front_end = front_end
        self._core: Any = core
        super().__init__(_build_members(len(self._core.out_data)))

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.front_end = front_end = self._front_end
        m.submodules.core = core = self._core
        for name, member in self.signature.members.items():
            outer_port, inner_port = getattr(self, name), getattr(front_end, name)
            if name.startswith("out_"):
                m.d.comb += getattr(core, name.replace("out_", "in_")).eq(inner_port)
                inner_port = getattr(core, name)
            m.d.comb += (
                inner_port.eq(outer_port) if member.flow == In else outer_port.eq(inner_port)
            )
        return m
