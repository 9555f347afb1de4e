"""The MMCMs, serialisers and constraints of the AMD 7-series, following UG471 and UG472."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

from amaranth import Cat, ClockSignal, Const, Instance, Module, ResetSignal, Signal, Value
from amaranth.lib.cdc import FFSynchronizer

from ...hw.video.genlock import Genlock
from ...hw.video.hdmi.lanes import TAP_BITS
from ...hw.video.tmds import CLOCK_SYMBOL, SERIAL_CLOCK_RATIO, SYMBOL_BITS
from .pll import FrequencyRange, PllLimits, PllSettings
from .shell import (
    PlatformPort,
    PllReferences,
    PortPins,
    Shell,
    SteadyPll,
    add_input_buffer,
    iter_pin_assignments,
)

_CLOCK_RATE_ATTRIBUTE = "MHz"  # marks a pin that carries a clock, and gives its rate
_LOW, _HIGH = Const(0, 1), Const(1, 1)


class XC7Shell(Shell):
    """The `Shell` of the 7-series, which is routed by Vivado."""

    # The MMCM at grade -1. Its two clock inputs replace a multiplexer in the fabric.
    pll_limits = PllLimits(
        reference=FrequencyRange(10, 800),
        detector=FrequencyRange(10, 450),
        vco=FrequencyRange(600, 1200),
        output=FrequencyRange(4.69, 800),
        input_dividers=range(1, 107),
        multipliers=range(2, 65),
        output_dividers=range(1, 129),
        first_divider_step=1 / 8,
        predividers=(1,),
        calibration=FrequencyRange(190, 210),
    )
    supports_genlock = True
    gear_clock_ratio = 1
    output_primitive, max_output_mhz = "OSERDESE2", 464  # its clock comes through a BUFG
    constraints_suffix = "xdc"
    bitstream_suffix = "bit"

    def get_part_options(self, platform: Any) -> list[str]:
        return [f"{platform.device}{platform.package}-{platform.speed}"]

    def format_constraints(self, ports: Sequence[PortPins], clocks_mhz: Mapping[str, float]) -> str:
        lines, clocks = [], []
        for name, pin, attributes in iter_pin_assignments(ports):
            attribute_text = "".join(
                f" {key} {value}"
                for key, value in attributes.items()
                if key != _CLOCK_RATE_ATTRIBUTE
            )
            port = f"[get_ports {{{name}}}]"
            lines.append(f"set_property -dict {{PACKAGE_PIN {pin}{attribute_text}}} {port}")
            if mhz := attributes.get(_CLOCK_RATE_ATTRIBUTE):
                clocks.append(f"create_clock -name {name} -period {1e3 / mhz:.3f} {port}")

        def format_clock_query(net: str) -> str:
            return f"[get_clocks -of_objects [get_pins {net}_buffer/O]]"

        # The serial clock is synchronous with the pixel clock, and Vivado times that crossing
        # itself. No data cross to or from the watchdog.
        domains = [net for net in clocks_mhz if not net.startswith(("serial", "watchdog"))]
        period_ns = 1e3 / max(clocks_mhz[net] for net in domains)
        crossings = [
            f"set_max_delay -datapath_only -from {format_clock_query(source)} "
            f"-to {format_clock_query(destination)} {period_ns:.3f}"
            for source, destination in permutations(domains, 2)
        ]
        return "\n".join(
            [
                *lines,
                "",
                *clocks,
                "# Time the output on the input's clock. The pattern's is within 0.5% of it.",
                "set_case_analysis 1 [get_pins pixel_pll/CLKINSEL]",
                "# A Gray-coded pointer must cross within one clock.",
                *crossings,
                "",
            ]
        )

    def add_steady_pll(
        self, m: Module, oscillator: PlatformPort, settings: PllSettings, outputs: Sequence[Signal]
    ) -> SteadyPll:
        """Add the steady MMCM and the `IDELAYCTRL`.

        The oscillator passes through a BUFG, because the input may need the MMCM next to its pin.
        """
        _, reference = self.add_input_clock(m, oscillator, settings.reference_mhz, "oscillator")
        calibration, reset = Signal(name="calibration_clk"), Signal(name="steady_pll_reset")
        unbuffered_clocks, locked = _instantiate_mmcm(m, "steady_pll", settings, reference, reset)
        for clock, output in zip(unbuffered_clocks, (*outputs, calibration), strict=True):
            _add_clock_buffer(m, "BUFG", clock, output)
        m.submodules.delay_control = Instance("IDELAYCTRL", i_REFCLK=calibration, i_RST=~locked)
        return SteadyPll(locked, reset, reference, settings.reference_mhz)

    def add_pixel_pll(
        self,
        m: Module,
        references: PllReferences,
        reset: Value,
        settings: PllSettings,
        outputs: Sequence[Signal],
    ) -> Value:
        local, external, use_external = references
        unbuffered_clocks, locked = _instantiate_mmcm(
            m, "pixel_pll", settings, external, reset, local, use_external
        )
        for clock, output in zip(unbuffered_clocks, outputs, strict=True):
            _add_clock_buffer(m, "BUFG", clock, output)
        return locked

    def drive_flash_clock(self, m: Module, clock: Value) -> None:
        m.submodules.flash_clock = Instance(
            "STARTUPE2",
            i_USRCCLKO=clock,
            **_connect_constant_inputs("CLK GSR GTS PACK USRCCLKTS"),
            **_connect_constant_inputs("KEYCLEARB USRDONEO USRDONETS", Const(1)),
        )

    def add_input_clock(
        self, m: Module, port: PlatformPort, mhz: float, name: str = "input"
    ) -> tuple[Value, Value]:
        (pin,) = (port.p if hasattr(port, "p") else port.io).metadata
        pin.attrs = {**pin.attrs, _CLOCK_RATE_ATTRIBUTE: mhz}
        clock, buffered = add_input_buffer(m, port), Signal(name=f"{name}_clk")
        _add_clock_buffer(m, "BUFG", clock, buffered)
        return clock, buffered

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
        (_, unbuffered_bit_clock), locked = _instantiate_mmcm(
            m, "bit_pll", settings, clock, genlock.restart
        )
        bit_clock, stopped, synchronised_taps = Signal(name="bit_clk"), Signal(), Signal.like(taps)
        _add_clock_buffer(m, "BUFIO", unbuffered_bit_clock, bit_clock)
        divider_args = {"p_BUFR_DIVIDE": str(SERIAL_CLOCK_RATIO), "p_SIM_DEVICE": "7SERIES"}
        _add_clock_buffer(
            m, "BUFR", unbuffered_bit_clock, gear_clock, **divider_args, i_CE=_HIGH, i_CLR=~locked
        )
        m.submodules.gear_stop = FFSynchronizer(~genlock.running, stopped, o_domain="gear", init=1)
        m.submodules.gear_taps = FFSynchronizer(taps, synchronised_taps, o_domain="gear")
        words = []
        for lane, pin in enumerate(add_input_buffer(m, port)):
            delayed, word = Signal(name=f"late{lane}"), Signal(SYMBOL_BITS, name=f"word{lane}")
            m.submodules[f"delay{lane}"] = Instance(
                "IDELAYE2",
                p_IDELAY_TYPE="VAR_LOAD",
                p_HIGH_PERFORMANCE_MODE="TRUE",
                # The rate at IDELAYCTRL.
                p_REFCLK_FREQUENCY=round(steady_settings.outputs_mhz[-1], 3),
                i_C=gear_clock,
                i_LD=_HIGH,
                i_CNTVALUEIN=synchronised_taps.word_select(lane, TAP_BITS),
                i_IDATAIN=pin,
                o_DATAOUT=delayed,
                **_connect_constant_inputs("CE INC CINVCTRL DATAIN LDPIPEEN REGRST"),
            )
            common_args = {
                "p_DATA_RATE": "DDR",
                "p_DATA_WIDTH": SYMBOL_BITS,
                "p_INTERFACE_TYPE": "NETWORKING",
                "p_IOBDELAY": "IFD",
                "i_CLK": bit_clock,
                "i_CLKB": ~bit_clock,
                "i_CLKDIV": gear_clock,
                "i_RST": stopped,
                **_connect_constant_inputs("CE1 CE2", _HIGH),
                **_connect_constant_inputs(
                    "BITSLIP CLKDIVP D DYNCLKDIVSEL DYNCLKSEL OCLK OCLKB OFB"
                ),
                **_connect_constant_inputs("DDLY SHIFTIN1 SHIFTIN2"),
            }
            # Q1 has the latest bit. The slave has the two earliest.
            master = {"i_DDLY": delayed} | {f"o_Q{q}": word[SYMBOL_BITS - q] for q in range(1, 9)}
            slave = {"o_Q3": word[1], "o_Q4": word[0]}
            _instantiate_serdes_pair(
                m, "ISERDESE2", f"lane{lane}", common_args, master=master, slave=slave
            )
            words.append(word)
        return locked, _HIGH, Cat(words)

    def serialise_tmds(self, m: Module, port: PlatformPort, symbols: Value) -> None:
        symbols = Cat(symbols, Const(CLOCK_SYMBOL, SYMBOL_BITS))
        common_args = {
            "p_DATA_RATE_OQ": "DDR",
            "p_DATA_RATE_TQ": "SDR",
            "p_DATA_WIDTH": SYMBOL_BITS,
            "p_TRISTATE_WIDTH": 1,
            "i_CLK": ClockSignal("serial"),
            "i_CLKDIV": ClockSignal("pixel"),
            "i_RST": ResetSignal("pixel"),
            "i_OCE": _HIGH,
            **_connect_constant_inputs(
                "D1 D2 D3 D4 D5 D6 D7 D8 T1 T2 T3 T4 TBYTEIN TCE SHIFTIN1 SHIFTIN2"
            ),
        }
        for lane in range(len(port)):
            symbol, bit = symbols.word_select(lane, SYMBOL_BITS), Signal(name=f"sent{lane}")
            # D1 goes first. The slave has the two last.
            master = {"o_OQ": bit} | {f"i_D{d}": symbol[d - 1] for d in range(1, 9)}
            slave = {"i_D3": symbol[8], "i_D4": symbol[9]}
            _instantiate_serdes_pair(
                m, "OSERDESE2", f"sender{lane}", common_args, slave=slave, master=master
            )
            m.submodules += Instance("OBUFDS", i_I=bit, o_O=port.p[lane], o_OB=port.n[lane])


def _connect_constant_inputs(pin_names: str, level: Value = _LOW) -> dict[str, Any]:
    """Return the `Instance` arguments that tie the space-separated `pin_names` to `level`."""
    return {f"i_{pin}": level for pin in pin_names.split()}


def _instantiate_serdes_pair(
    m: Module, cell_type: str, name: str, common_args: dict[str, Any], **args_by_role: Any
) -> None:
    """Add a master and a slave of `cell_type`, cascaded for ten bits.

    The first of the keyword arguments `master` and `slave` names the cell that shifts into the
    other.
    """
    links = Signal(2, name=f"{name}_links")
    for (role, role_args), pin_prefix in zip(
        args_by_role.items(), ("o_SHIFTOUT", "i_SHIFTIN"), strict=True
    ):
        shift_args = {f"{pin_prefix}{k + 1}": links[k] for k in range(2)}
        instance_args = common_args | {"p_SERDES_MODE": role.upper()} | role_args | shift_args
        m.submodules[f"{name}_{role}"] = Instance(cell_type, **instance_args)


def _add_clock_buffer(
    m: Module, cell_type: str, clock: Value, output: Signal, **instance_args: Any
) -> None:
    """Add a buffer of `cell_type` from `clock` to `output`.

    Its instance name is that of `output` plus "_buffer", by which the constraints find the clock.
    """
    m.submodules[f"{output.name}_buffer"] = Instance(
        cell_type, i_I=clock, o_O=output, **instance_args
    )


def _instantiate_mmcm(
    m: Module,
    name: str,
    settings: PllSettings,
    reference: Value,
    reset: Value,
    second_reference: Value = _LOW,
    use_first: Value = _HIGH,
) -> tuple[list[Signal], Value]:
    """Add an MMCM, and return its unbuffered outputs and its lock signal.

    It locks to `reference` while `use_first` is high, and otherwise to `second_reference`.
    """
    feedback, locked = Signal(name=f"{name}_feedback"), Signal(name=f"{name}_locked")
    outputs = [Signal(name=f"{name}_out{k}") for k in range(len(settings.output_dividers))]
    period_ns = round(1e3 / settings.reference_mhz, 3)
    instance_args: dict[str, Any] = {
        "p_CLKIN1_PERIOD": period_ns,
        "p_CLKIN2_PERIOD": 0.0 if second_reference is _LOW else period_ns,
        "p_DIVCLK_DIVIDE": settings.input_divider,
        "p_CLKFBOUT_MULT_F": float(settings.multiplier),
        "i_CLKIN1": reference,
        "i_CLKIN2": second_reference,
        "i_CLKINSEL": use_first,
        "i_CLKFBIN": feedback,
        "i_RST": reset,
        "i_DADDR": Const(0, 7),
        "i_DI": Const(0, 16),
        "o_CLKFBOUT": feedback,
        "o_LOCKED": locked,
        **_connect_constant_inputs("DCLK DEN DWE PSCLK PSEN PSINCDEC PWRDWN"),
    }
    for k, (divider, output) in enumerate(zip(settings.output_dividers, outputs, strict=True)):
        instance_args |= (
            {f"p_CLKOUT{k}_DIVIDE": divider} if k else {"p_CLKOUT0_DIVIDE_F": float(divider)}
        )
        instance_args[f"o_CLKOUT{k}"] = output
    m.submodules[name] = Instance("MMCME2_ADV", **instance_args)
    return outputs, locked
