"""The PLLs, I/O registers and constraints of the Lattice ECP5."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from amaranth import Cat, ClockSignal, Const, Instance, Module, Mux, Signal, Value
from amaranth.lib import io

from ...hw.video.genlock import Genlock
from ...hw.video.hdmi.lanes import TAP_BITS
from ...hw.video.timers import add_register
from ...hw.video.tmds import SERIAL_CLOCK_RATIO, SYMBOL_BITS
from .ecp5_floorplan import place_serialiser
from .input_delay import InputDelay, TimingWindow
from .pll import FrequencyRange, PllLimits, PllSettings
from .shell import (
    PlatformPort,
    PllReferences,
    PortPins,
    Shell,
    SteadyPll,
    add_input_buffer,
    add_output_buffer,
    iter_pin_assignments,
)

_VARIANT_PREFIXES = {"LFE5U": "", "LFE5UM": "um-", "LFE5UM5G": "um5g-"}
_GEARBOX_BITS = 4  # the width of an IDDRX2F's output
_FINE_TAP_BITS = 2  # one tap of a lane is four DELAYF steps


class ECP5Shell(Shell):
    """The `Shell` of the ECP5, which is routed by nextpnr."""

    # FPGA-DS-02012, "sysCLOCK PLL Timing". ecppll lets the detector fall to 3.125 MHz, where the
    # data sheet specifies no jitter and the lock signal can fail.
    pll_limits = PllLimits(
        reference=FrequencyRange(8, 400),
        detector=FrequencyRange(10, 400),
        vco=FrequencyRange(400, 800),
        output=FrequencyRange(3.125, 400),
        input_dividers=range(1, 129),
        multipliers=range(2, 129),
        output_dividers=range(1, 129),
    )
    supports_genlock = True
    # The data sheet's GDDRX1_RX.SCLK.Centered, for which nextpnr sets 39 taps.
    input_delay = InputDelay(
        tap_count=128, tap_ns=0.025, nominal_taps=39, required_window=TimingWindow(0.52, 0.52)
    )
    max_input_mhz = 200  # LVCMOS33; IDDRX1F itself reaches 250
    gear_clock_ratio = SYMBOL_BITS / _GEARBOX_BITS
    output_primitive, max_output_mhz = "ODDRX1F", 250
    constraints_suffix = "lpf"
    routed_output_option = "--textcfg"
    # The FPGA configures with the plain READ command, which the boards' flash parts allow up to
    # 50 MHz. Its oscillator may be 20% fast, and the next setting is 62 MHz.
    packer_command = ("ecppack", "--compress", "--freq", "38.8")
    bitstream_suffix = "bit"

    def get_part_options(self, platform: Any) -> list[str]:
        variant, size = platform.device.split("-")
        part = f"--{_VARIANT_PREFIXES[variant]}{size.removesuffix('F')}k"
        return [part, "--package", _get_package_name(platform), "--speed", platform.speed]

    def place_serialiser(self, platform: Any, package_pins: Mapping[str, str], top: Any) -> None:
        place_serialiser(
            top, "serial_clk", platform.device, _get_package_name(platform), package_pins
        )

    def format_constraints(self, ports: Sequence[PortPins], clocks_mhz: Mapping[str, float]) -> str:
        lines = []
        for name, pin, attributes in iter_pin_assignments(ports):
            attribute_text = "".join(f" {key}={value}" for key, value in attributes.items())
            lines += [
                f'LOCATE COMP "{name}" SITE "{pin}";',
                f'IOBUF PORT "{name}"{attribute_text};',
            ]
        lines += [f'FREQUENCY NET "{net}" {mhz:.4f} MHZ;' for net, mhz in clocks_mhz.items()]
        return "\n".join(lines) + "\n"

    def add_steady_pll(
        self, m: Module, oscillator: PlatformPort, settings: PllSettings, outputs: Sequence[Signal]
    ) -> SteadyPll:
        reference, reset = add_input_buffer(m, oscillator), Signal(name="steady_pll_reset")
        locked = _instantiate_pll(m, "steady_pll", reference, reset, settings, outputs)
        return SteadyPll(locked, reset, reference, settings.reference_mhz)

    def add_pixel_pll(
        self,
        m: Module,
        references: PllReferences,
        reset: Value,
        settings: PllSettings,
        outputs: Sequence[Signal],
    ) -> Value:
        reference = Mux(references.use_external, references.external, references.local)
        return _instantiate_pll(m, "pixel_pll", reference, reset, settings, outputs)

    def drive_flash_clock(self, m: Module, clock: Value) -> None:
        m.submodules.flash_clock = Instance("USRMCLK", i_USRMCLKI=clock, i_USRMCLKTS=Const(0))

    def deserialise_tmds(
        self,
        m: Module,
        port: PlatformPort,
        clock: Value,
        settings: PllSettings,
        genlock: Genlock,
        taps: Value,
        gear_clock: Signal,
        steady_settings: PllSettings,
    ) -> tuple[Value, Value, Value]:
        """Deserialise the lanes with `IDDRX2F` cells; see `Shell.deserialise_tmds`.

        The divider and the gearboxes leave reset while the edge clock is stopped, so that they
        start in phase. `IDDR71B`, and an `ECLKSYNCB` in a PLL's feedback path, are avoided because
        nextpnr has open bugs in both.
        """
        bit_clock, edge_clock = Signal(name="bit_clk"), Signal(name="edge_clk")
        bit_clock_settings = replace(settings, output_dividers=settings.output_dividers[1:])
        locked = _instantiate_pll(
            m, "bit_pll", clock, genlock.restart, bit_clock_settings, [bit_clock]
        )
        m.submodules.edge_gate = Instance(
            "ECLKSYNCB", i_ECLKI=bit_clock, i_STOP=~genlock.running, o_ECLKO=edge_clock
        )
        reset_pins: dict[str, Any] = {"i_RST": genlock.restart, "i_ALIGNWD": Const(0)}
        m.submodules.gear_divider = Instance(
            "CLKDIVF", p_DIV="2.0", i_CLKI=edge_clock, o_CDIVX=gear_clock, **reset_pins
        )
        # Five groups of four bits make two words: after the third, and after the fifth.
        phase = Signal(SERIAL_CLOCK_RATIO - 1, reset_less=True)
        m.d.gear += phase.eq(Cat(~phase.any(), phase))
        words = []
        for lane, pin in enumerate(add_input_buffer(m, port)):
            group = Signal(_GEARBOX_BITS, name=f"group{lane}")
            delayed = _add_variable_delay(m, pin, taps.word_select(lane, TAP_BITS), f"delay{lane}")
            pins = {"i_D": delayed, "i_ECLK": edge_clock, "i_SCLK": gear_clock} | reset_pins
            pins |= {f"o_Q{bit}": group[bit] for bit in range(_GEARBOX_BITS)}
            m.submodules[f"gearing{lane}"] = Instance("IDDRX2F", **pins)
            bits = Signal(3 * _GEARBOX_BITS, name=f"bits{lane}", reset_less=True)
            m.d.gear += bits.eq(Cat(bits[_GEARBOX_BITS:], group))
            words.append(Mux(phase[0], bits[:SYMBOL_BITS], bits[-SYMBOL_BITS:]))
        valid = add_register(m, phase[0] | phase[2], "geared_valid", "gear")
        return locked, valid, add_register(m, Cat(words), "geared_words", "gear")

    def capture_inputs(
        self, m: Module, port: PlatformPort, domain: str, taps: int
    ) -> tuple[Value, Value]:
        delayed, rising, falling = (
            Signal(len(port), name=name) for name in ("late", "rise", "fall")
        )
        for bit, pin in enumerate(add_input_buffer(m, port)):
            # The delay compensates for the insertion delay of the clock tree.
            m.submodules += Instance(
                "DELAYG", p_DEL_MODE="USER_DEFINED", p_DEL_VALUE=taps, i_A=pin, o_Z=delayed[bit]
            )
            m.submodules += Instance(
                "IDDRX1F",
                i_SCLK=ClockSignal(domain),
                i_RST=Const(0),
                i_D=delayed[bit],
                o_Q0=rising[bit],
                o_Q1=falling[bit],
            )
        return rising, falling

    def drive_ddr_outputs(
        self, m: Module, port: PlatformPort, first_half: Value, second_half: Value, domain: str
    ) -> None:
        if _is_emulated_pair(port):
            port, first_half, second_half = _split_differential_port(
                m, port, first_half, second_half, domain
            )
        # No logic is allowed between the register and the pin, so any inversion comes first.
        pins, invert_mask = (
            Signal(len(port)),
            sum(is_inverted << bit for bit, is_inverted in enumerate(port.invert)),
        )
        for bit in range(len(port)):
            m.submodules += Instance(
                "ODDRX1F",
                i_SCLK=ClockSignal(domain),
                i_RST=Const(0),
                i_D0=(first_half ^ invert_mask)[bit],
                i_D1=(second_half ^ invert_mask)[bit],
                o_Q=pins[bit],
            )
            add_output_buffer(m, ~port[bit] if port.invert[bit] else port[bit], pins[bit])


def _get_package_name(platform: Any) -> str:
    """Return nextpnr's name for the package of `platform`, such as "CABGA381"."""
    return {"BG": "CABGA", "MG": "CSFBGA"}[platform.package[:2]] + platform.package[2:]


def _add_variable_delay(m: Module, pin: Value, tap: Value, name: str) -> Value:
    """Return `pin` delayed by a `DELAYF` that tracks `tap`.

    A `DELAYF` can only be cleared or stepped, so it counts up to `tap`, by one step in four cycles.
    """
    step_counter = Signal(
        TAP_BITS + _FINE_TAP_BITS + 2, name=f"{name}_step_counter", reset_less=True
    )
    current_tap, delayed = step_counter[-TAP_BITS:], Signal(name=f"{name}_late")
    loading = add_register(m, current_tap > tap, f"{name}_loading", "input")
    m.d.input += step_counter.eq(Mux(loading, 0, step_counter + (current_tap < tap)))
    m.submodules[name] = Instance(
        "DELAYF",
        p_DEL_MODE="USER_DEFINED",
        p_DEL_VALUE=0,
        i_A=pin,
        i_LOADN=~loading,
        i_MOVE=step_counter[1],
        i_DIRECTION=Const(0),
        o_Z=delayed,
    )
    return delayed


def _is_emulated_pair(port: PlatformPort) -> bool:
    """Return whether `port` is pseudo-differential: pairs of ordinary outputs, as in LVCMOS33D."""
    return isinstance(port, io.DifferentialPort) and all(
        re.fullmatch(r"LVCMOS\d+D", pin.attrs.get("IO_TYPE", ""))
        for pin in _get_pin_metadata(port.p)
    )


def _get_pin_metadata(pins: PortPins) -> Sequence[Any]:
    return pins.metadata


def _split_differential_port(
    m: Module, port: PlatformPort, first: Value, second: Value, domain: str
) -> tuple[PlatformPort, Value, Value]:
    """Return `port` as single-ended true and complement pins, and their data for each clock half.

    The data are delayed by one cycle. nextpnr applies a pair's slew rate only to its true leg,
    which would skew the two legs.
    """
    for pin in (*_get_pin_metadata(port.p), *_get_pin_metadata(port.n)):
        pin.attrs = {**pin.attrs, "IO_TYPE": pin.attrs["IO_TYPE"].removesuffix("D")}
    true, complement = (
        io.SingleEndedPort(pins, invert=port.invert, direction=port.direction)
        for pins in (port.p, port.n)
    )
    # These are registered, because an inverter on the route to the pin would miss timing.
    halves = [Signal(2 * len(port), name=name, reset_less=True) for name in ("first", "second")]
    m.d[domain] += [halves[0].eq(Cat(first, ~first)), halves[1].eq(Cat(second, ~second))]
    return true + complement, halves[0], halves[1]


def _instantiate_pll(
    m: Module,
    name: str,
    reference: Value,
    reset: Value,
    settings: PllSettings,
    outputs: Sequence[Signal],
) -> Value:
    """Add an `EHXPLLL` that drives `outputs` from `reference`, and return its lock signal.

    CLKOP is used only as the feedback, so the VCO's rate is independent of the output rates.
    """
    feedback, locked = Signal(name=f"{name}_feedback"), Signal(name=f"{name}_locked")
    instance_args: dict[str, Any] = {
        "a_ICP_CURRENT": "12",
        "a_LPF_RESISTOR": "8",
        "a_MFG_ENABLE_FILTEROPAMP": "1",
        "a_MFG_GMCREF_SEL": "2",
        "p_PLLRST_ENA": "ENABLED",
        "p_FEEDBK_PATH": "CLKOP",
        "p_CLKI_DIV": settings.input_divider,
        "p_CLKFB_DIV": 1,
        "i_CLKI": reference,
        "i_CLKFB": feedback,
        "i_RST": reset,
        "o_LOCK": locked,
    }
    instance_args |= {
        f"i_{pin}": Const(0) for pin in ("STDBY", "PHASESEL0", "PHASESEL1", "PLLWAKESYNC")
    }
    instance_args |= {f"i_{pin}": Const(1) for pin in ("PHASEDIR", "PHASESTEP", "PHASELOADREG")}
    clocks = zip(
        (settings.multiplier, *settings.output_dividers), (feedback, *outputs), strict=True
    )
    for pin, (divider, clock) in zip(("CLKOP", "CLKOS", "CLKOS2"), clocks, strict=False):
        instance_args |= {
            f"p_{pin}_ENABLE": "ENABLED",
            f"p_{pin}_DIV": divider,
            f"p_{pin}_CPHASE": divider - 1,  # no phase shift
            f"o_{pin}": clock,
        }
    m.submodules[name] = Instance("EHXPLLL", **instance_args)
    return locked
