"""Simulates a board's whole top in Verilator, connected by the names of the package's pins.

The pin lists come from the boards' published constraint files and from docs/boards.md, so a wrong
pin in lutloom's constraints causes a wrong image.
"""

import re
from copy import copy
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from lutloom.boards.tops.top import TOP_MODULE_NAME, generate_top_sources
from lutloom.sim.run.flash import (
    MODEL_INPUTS,
    create_blank_flash,
    get_model_inputs,
    read_model_source,
)
from lutloom.sim.run.verilator import Simulator
from support import hdmi, monitor
from support.models import PRIMITIVES_DIRECTORY, add_cell_models
from support.monitor import ATTOSECONDS_PER_SECOND

STEPS_PER_BATCH = 1 << 16
SLOW_PINS = "scl", "sda", "chip_reset_n", "led", "uart_tx", "hot_plug"
BAR_COLOURS = 255 * np.array(
    [[1, 1, 1], [1, 1, 0], [0, 1, 1], [0, 1, 0], [1, 0, 1], [1, 0, 0], [0, 0, 1], [0, 0, 0]]
)


@dataclass(frozen=True)
class BoardWiring:
    """A board's package pins by function, each list from bit 0. A `!` marks an active-low pin."""

    crystal: str
    crystal_mhz: float
    video: str  # the output pins, in the order that `monitor` expects
    bits: int | None  # per channel, or None for TMDS
    button: str
    uart: str  # receive, transmit
    source: str = ""  # R, G, B, DE, hsync, vsync, clock
    led: str = ""
    chip: str = ""  # SCL, SDA, reset
    cable: str = ""  # an HDMI input's lanes 0, 1 and 2 and its clock; then their - legs
    ddc: str = ""  # SCL, SDA, hot-plug
    enable: str = ""  # the lanes carry no signal unless it is asserted
    flash: str = ""  # CS#, data to the flash, data from it, WP#, HOLD#


WIRINGS = {
    "ulx3s": BoardWiring(
        "G2",
        25,
        video="A16 A14 A12 A17",
        bits=None,
        button="R1",
        uart="M1 L4",
        source="B9 C10 A7 A8 C8 B8 C6 C7  A6 B6 A4 A5 A2 B1 C4 B4 "
        "B15 C15 B17 C17 C16 D16 D14 E14  A10 A9 B10 B11",
        led="B2",
        cable="A2 C4 F4 G3  B1 B4 E3 F3",
        ddc="A5 A4 G5",
        enable="!B6",
        flash="R2 W2 V2 Y2 W1",
    ),
    "ecpix5": BoardWiring(
        "K23",
        100,
        video="AD26 AE25 AF25 AE26 E10 D11 D10 C10 D9 E8 H5 J4 "
        "AA23 AA22 AA24 AA25 E1 F2 F1 D17 D16 E16 J6 H6 "
        "AD25 AC26 AB24 AB25 B3 C3 D3 B1 C2 D2 D1 E3  A3 B4 A4 C1",
        bits=12,
        button="!N5",
        uart="R26 R24",
        source="E26 D25 F26 F25 C26 C25 A25 A24  D19 C21 B21 C22 D21 A21 A22 A23 "
        "C16 B17 C18 B19 A17 A18 A19 C19  B14 E14 B16 C14",
        led="!R21",
        chip="C17 E17 N6",
        flash="AA2 AE2 AD2 AF2 AE1",
    ),
    "icebreaker": BoardWiring(
        "35",
        12,
        video="48 2 3 4  44 45 46 47  34 36 42 43  32 31 28 38",
        bits=4,
        button="!10",
        uart="6 9",
    ),
    # Digilent's Nexys-Video-Master.xdc.
    "nexys": BoardWiring(
        "R4",
        100,
        video="W1 AA1 AB3 T1",
        bits=None,
        button="B22",
        uart="V18 AA19",
        led="T14",
        cable="Y3 W2 U2 V4  AA3 Y2 V2 W4",
        ddc="Y4 AB5 AB12",
        enable="R3",
        flash="T19 P22 R22 P21 R21",
    ),
    # Digilent's Arty-Z7-20-Master.xdc. The PYNQ-Z2's base.xdc and LiteX's file for it agree.
    "arty": BoardWiring(
        "H16",
        125,
        video="K17 K19 J18 L16",
        bits=None,
        button="D19",
        uart="T11 Y14",
        led="R14",
        cable="V20 T20 N20 N18  W20 U20 P20 P19",
        ddc="U14 U15 T19",
    ),
}


def generate_test_pattern(width, height):
    """Return the test pattern's image, as docs/boards.md describes it."""
    ramp = np.arange(width) * 256 // width
    ramps = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]])[:, None] * ramp[:, None]
    bars = np.tile(BAR_COLOURS.repeat(width // 8, axis=0), (4, 1, 1))
    return np.concatenate([bars, ramps]).repeat(height // 8, axis=0)


def generate_source_image(frame_number, width, height):
    """Return the pseudo-random image that the bench's source sends in frame `frame_number`."""
    y, x = np.mgrid[:height, :width]
    noise = (((frame_number << 24) | (y << 12) | x) * 0x9E3779B1) >> 8
    return np.stack([(noise >> (8 * channel)) & 255 for channel in range(3)], axis=2)


def find_source_frame_number(frame, look):
    """Return the number of the source image that `look` turns into `frame`, or None."""
    height, width, _ = frame.pixels.shape
    for frame_number in range(256):
        if np.array_equal(frame.pixels[:1, :8], look(generate_source_image(frame_number, 8, 1))):
            expected_image = look(generate_source_image(frame_number, width, height))
            if np.array_equal(frame.pixels, expected_image):
                return frame_number
    return None


def parse_pin_constraints(constraints):
    """Return the net on each package pin, from the text of an LPF, PCF or XDC file."""
    lattice = re.findall(r'(?:COMP|set_io) "?([^" ]+)"? (?:SITE )?"?(\w+)', constraints)
    amd = re.findall(r"PACKAGE_PIN (\w+).*get_ports {(.*)}", constraints)
    return {pin: name for name, pin in lattice} | dict(amd)


def _generate_board_instance(top, wiring, has_hdmi_input):
    """Return the Verilog that instantiates `top` in the bench, connected according to `wiring`."""
    nets = parse_pin_constraints(top.constraints)
    ports = re.findall(r"(?m)^ *(input|output|inout) wire (\[\S+ )?(\w+__\w+)", top.verilog)
    ports = {name: (direction, width) for direction, width, name in ports}
    lines = [f"wire {width}{name};" for name, (_, width) in ports.items()]

    def format_net(pin):
        return f"{'~' * pin.startswith('!')}{nets[pin.lstrip('!')]}"

    drivers = {wiring.crystal: "crystal", wiring.uart.split()[0]: "uart_rx"}
    drivers[wiring.button.lstrip("!")] = "~" * wiring.button.startswith("!") + "pressed"
    if has_hdmi_input:
        lanes_enabled = format_net(wiring.enable) if wiring.enable else "1'b1"
        legs = [
            f"{lanes_enabled} && {sign}cable[{lane}]" for sign in ("", "!") for lane in range(4)
        ]
        drivers |= dict(zip(wiring.cable.split(), legs, strict=True))
    else:
        names = [*(f"source[{bit}]" for bit in range(27)), "source_pin"]
        drivers |= dict(zip(wiring.source.split(), names, strict=False))
    if "flash_clock" in top.verilog:
        cs_n, copi, cipo, wp_n, hold_n = wiring.flash.split()
        drivers[cipo] = "flash_cipo"
        lines.append(
            f"wire flash_cipo; spi_flash flash(.clk(clk), .sck(board.flash_clock.pin), "
            f".cs_n({nets[cs_n]}), .copi({nets[copi]}), .cipo(flash_cipo), "
            f".hold_n({nets[wp_n]} && {nets[hold_n]})"
            f"{''.join(f', .{name}(flash_{name})' for name in MODEL_INPUTS)});"
        )
    for pin, name in nets.items():
        pulled_up = re.search(rf'"{re.escape(name)}".*PULLMODE=UP', top.constraints)
        if pin in drivers or (pulled_up and ports[name.split("[")[0]][0] == "input"):
            lines.append(f"assign {name} = {drivers.get(pin, 1)};")
    lines.append(
        f"assign video = {{{', '.join(map(format_net, reversed(wiring.video.split())))}}};"
    )
    observed_pins = {"led": wiring.led, "uart_tx": wiring.uart.split()[1]}
    i2c_nets = {}
    if wiring.chip or has_hdmi_input:
        scl, sda, other = (wiring.ddc if has_hdmi_input else wiring.chip).split()
        observed_pins["hot_plug" if has_hdmi_input else "chip_reset_n"] = other
        i2c_nets = {nets[scl]: "scl", nets[sda]: "sda"}
    lines += [
        f"assign {bench_net} = {format_net(pin)};"
        for bench_net, pin in observed_pins.items()
        if pin.lstrip("!") in nets
    ]
    connections = ", ".join(f".{name}({i2c_nets.get(name, name)})" for name in ports)
    lines.append(f"{TOP_MODULE_NAME} board({connections});")
    clock_cells = re.findall(r"(\w+_(?:pll|oscillator)) \(", top.verilog)
    next_event, *others = (f"board.{cell}.next" for cell in clock_cells)
    for other in others:
        next_event = f"({other} < {next_event} ? {other} : {next_event})"
    return "\n".join([*lines, f"assign board_next = {next_event};"])


@dataclass
class PinTrace:
    """The levels of the board's output pins over time."""

    time: np.ndarray
    video: np.ndarray
    slow: np.ndarray
    bits: int | None

    def decode_video(self):
        """Return the video on the parallel or DVI output, scaled to 8 bits per channel."""
        if self.bits:
            signal = monitor.receive_parallel(self.time, self.video, self.bits)
            assert not np.any((signal.rgb << 8) & ((1 << self.bits) - 1)), (
                "unused low pins must be 0"
            )
            return replace(signal, rgb=(signal.rgb << 8) >> self.bits)
        return monitor.receive_tmds(self.time, self.video)

    def decode_hdmi(self):
        """Return the video and the packets on the HDMI output."""
        return hdmi.decode_hdmi(*monitor.sample_tmds(self.time, self.video))

    def decode_frames(self):
        """Return the complete frames on the parallel or DVI output."""
        return monitor.extract_frames(self.decode_video())

    def get_pin_levels(self, name):
        """Return the levels of the pin `name`, which is one of `SLOW_PINS`."""
        return (self.slow >> SLOW_PINS.index(name)) & 1 == 1


class BoardRig:
    """A simulated board, powered up with no input. Its state persists between calls.

    In decoded frames every channel has 8 bits, of which a narrower output fills the top ones.
    """

    def __init__(self, factory, board, mode, signals=None, wiring=None, optimise=True):
        self.mode, self.wiring = mode, wiring or WIRINGS[board.name.split("-")[0]]
        top = generate_top_sources(factory, board, mode, signals)
        has_hdmi_input = "gear" in top.clocks_mhz
        bench = "`define CABLE\n" * has_hdmi_input + (PRIMITIVES_DIRECTORY / "bench.v").read_text()
        self.flash = create_blank_flash() if "flash_clock" in top.verilog else None
        if self.flash is not None:
            bench = f"`define FLASH\n{read_model_source()}{bench}"
        files = {
            "bench.v": bench.replace(
                "// BOARD", _generate_board_instance(top, self.wiring, has_hdmi_input)
            )
        }
        for name in "clocks.v", *(("delay.v", "ecp5_lanes.v") if has_hdmi_input else ()):
            files[name] = (PRIMITIVES_DIRECTORY / name).read_text()
        files |= add_cell_models(top.verilog, board.device.family.name)
        self._create_simulator = partial(Simulator, files, "bench", optimise=optimise)
        self._power_up()

    def copy_at_power_up(self, flash=None):
        """Return another rig of the same board and design, which has just been powered up.

        It has a copy of the contents of `flash`, or else of this rig's flash.
        """
        rig = copy(self)
        rig.flash = copy(self.flash if flash is None else flash)
        rig._power_up()
        return rig

    def _power_up(self):
        self.simulator = self._create_simulator()
        self.seconds = 0
        self._inputs = {"oscillator_half": _to_half_period(self.wiring.crystal_mhz)}
        self.set_inputs(uart_rx=1, acknowledging=1)
        if self.flash is not None:
            self.set_inputs(**get_model_inputs(self.flash))
        self.disconnect_source()

    def set_inputs(self, **inputs):
        """Set inputs of the bench, which take effect on the next step."""
        self._inputs |= inputs

    def connect_source(self, mode=None, rate_error=0.0, **inputs):
        """Start the parallel source in `mode`, by default the board's, with a relative
        `rate_error`.
        """
        mode = mode or self.mode
        for axis, timing in ("h", mode.horizontal), ("v", mode.vertical):
            names = (f"{axis}_{part}" for part in ("active", "front", "sync", "back"))
            self.set_inputs(**dict(zip(names, astuple(timing), strict=True)))
        self.set_inputs(
            source_half=_to_half_period(mode.pixel_mhz * (1 + rate_error)),
            source_low=mode.syncs_active_low,
        )
        self.set_inputs(**{"source_clocked": 1, "source_framed": 1} | inputs)

    def disconnect_source(self):
        """Stop the source's clock."""
        self.set_inputs(source_clocked=0, source_half=_to_half_period(1))

    def run_steps(self, step_count, **inputs):
        """Simulate `step_count` steps and return the outputs. An input may have one value per
        step.
        """
        outputs = self.simulator.run(step_count, **self._inputs | inputs)
        self._inputs = {}
        self.seconds = outputs["now"][-1] / ATTOSECONDS_PER_SECOND
        return outputs

    def run(self, seconds):
        """Simulate at least `seconds`, and return a trace of the steps on which a pin changed."""
        end_seconds, batches = self.seconds + seconds, []
        while self.seconds < end_seconds:
            outputs = self.run_steps(STEPS_PER_BATCH if seconds > 2e-4 else STEPS_PER_BATCH >> 5)
            changed = np.ones(len(outputs["now"]), bool)
            changed[1:] = (np.diff(outputs["video"]) != 0) | (np.diff(outputs["slow"]) != 0)
            batches.append([outputs[name][changed] for name in ("now", "video", "slow")])
        return PinTrace(*map(np.concatenate, zip(*batches, strict=True)), self.wiring.bits)

    def query_uart(self, request, baud, reply_bits=600):
        """Send the bytes `request` to the UART at `baud`, and return the bytes of the reply."""
        start = self.seconds
        bits = [bit for byte in request for bit in (0, *((byte >> k) & 1 for k in range(8)), 1)]
        for count, bit in enumerate(bits, 1):
            while self.seconds < start + count / baud:
                self.run_steps(16, uart_rx=bit)
        trace = self.run(reply_bits / baud)
        tx_levels, time, reply, idle_time = (
            trace.get_pin_levels("uart_tx"),
            trace.time / ATTOSECONDS_PER_SECOND,
            b"",
            0,
        )
        for edge in time[1:][tx_levels[:-1] & ~tx_levels[1:]]:
            if edge > idle_time:
                sample_times = edge + np.arange(1.5, 9) / baud
                levels = tx_levels[np.searchsorted(time, sample_times) - 1]
                reply += np.packbits(levels, bitorder="little").tobytes()
                idle_time = edge + 9.2 / baud
        return reply

    def capture_frames(self, frame_count, mode=None):
        """Simulate and return at least `frame_count` complete frames of `mode`."""
        mode = mode or self.mode
        frames = self.run(
            (frame_count + 1.05) * mode.frame_cycles / mode.pixel_mhz / 1e6
        ).decode_frames()
        assert len(frames) >= frame_count, "too few complete frames"
        return frames


class HdmiBoardRig(BoardRig):
    """A simulated board with a source on its HDMI input."""

    _buffer_start = 0

    def loop_symbols(self, symbols, mhz=None, lags=(0, 13, 7)):
        """Send `symbols` repeatedly, once the previous ones end. `lags` delays each lane, in
        bits.
        """
        self._buffer_start ^= 1 << 21  # the other half of the bench's memory
        addresses, words = (
            self._buffer_start + np.arange(len(symbols)),
            hdmi.serialise_symbols(symbols, [0] * 3),
        )
        self.run_steps(len(symbols), cable_write=1, cable_address=addresses, cable_word=words)
        self.set_inputs(cable_write=0, cable_start=self._buffer_start, cable_stop=addresses[-1] + 1)
        # Every clock that a PLL derives from this period is a whole number of attoseconds.
        bit_period = 400 * round(ATTOSECONDS_PER_SECOND / (mhz or self.mode.pixel_mhz) / 1e7 / 400)
        self.set_inputs(
            source_clocked=1, source_half=bit_period, cable_lags=np.dot(lags, [1, 1 << 5, 1 << 10])
        )

    def wait_for_input(self, shown=True, timeout_seconds=4e-3):
        """Simulate until the input LED equals `shown`, and fail after `timeout_seconds`."""
        deadline = self.seconds + timeout_seconds
        while (self.run_steps(STEPS_PER_BATCH)["slow"][-1] >> SLOW_PINS.index("led")) & 1 != shown:
            assert self.seconds < deadline, f"the input is {'not' if shown else 'still'} shown"


def _to_half_period(mhz):
    """Return half the period of a clock of `mhz`, in attoseconds."""
    return round(ATTOSECONDS_PER_SECOND / mhz / 2e6)
