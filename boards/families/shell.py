"""The family-specific clock and I/O logic that a board's top needs, besides a core's cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from amaranth import DomainRenamer, Module, Signal, Value
from amaranth.lib import io

from ...hw.video.genlock import Genlock
from ...hw.video.tmds import TmdsSerialiser
from .input_delay import InputDelay
from .pll import PllLimits, PllSettings

PlatformPort = Any  # what an Amaranth platform's `request` returns: a port, or a group of them
PortPins = Any  # an `IOPort` from inside such a port, with each bit's pin in its metadata


class PllReferences(NamedTuple):
    """The references of the pixel PLL: `external` while `use_external` is high, else `local`."""

    local: Value
    external: Value
    use_external: Value


class SteadyPll(NamedTuple):
    """The lock output and the reset input of the steady PLL, and a clock that can supervise it.

    That clock runs whenever the oscillator does, even while the PLL is in reset.
    """

    locked: Value
    reset: Signal
    watchdog_clock: Value
    watchdog_mhz: float


class Shell(ABC):
    """A family's clock and I/O primitives, and its tool options from netlist to bitstream."""

    pll_limits: ClassVar[PllLimits]
    supports_genlock: ClassVar[bool]  # it has two PLLs, and the fabric can drive one's reference
    input_delay: ClassVar[InputDelay]  # defined only if `capture_inputs` is implemented
    # The rating of an input pin and its register; also needs `capture_inputs`.
    max_input_mhz: ClassVar[float]
    # The rate of the domain "gear", as a multiple of the pixel rate.
    gear_clock_ratio: ClassVar[float]
    output_primitive: ClassVar[str]  # the output register's primitive
    max_output_mhz: ClassVar[float]  # the rating of that primitive
    constraints_suffix: ClassVar[str]  # also nextpnr's option for that file
    routed_output_option: ClassVar[str]  # the nextpnr option that writes the packer's input file
    packer_command: ClassVar[tuple[str, ...]]  # followed by that file and the bitstream's name
    bitstream_suffix: ClassVar[str]

    @abstractmethod
    def get_part_options(self, platform: Any) -> list[str]:
        """Return the nextpnr or Vivado arguments for the part and package of `platform`."""

    @abstractmethod
    def format_constraints(self, ports: Sequence[PortPins], clocks_mhz: Mapping[str, float]) -> str:
        """Return the constraints file for the pins of `ports` and the nets in `clocks_mhz`."""

    @abstractmethod
    def add_steady_pll(
        self, m: Module, oscillator: PlatformPort, settings: PllSettings, outputs: Sequence[Signal]
    ) -> SteadyPll:
        """Add a PLL that drives `outputs` from `oscillator`."""

    def add_pixel_pll(
        self,
        m: Module,
        references: PllReferences,
        reset: Value,
        settings: PllSettings,
        outputs: Sequence[Signal],
    ) -> Value:
        """Add a PLL that drives `outputs` from one of `references`. Return its lock signal.

        Only a shell with `supports_genlock` implements this.
        """
        raise NotImplementedError

    def capture_inputs(
        self, m: Module, port: PlatformPort, domain: str, taps: int
    ) -> tuple[Value, Value]:
        """Return `port`, delayed by `taps`, as sampled on the rising and the falling edge."""
        raise NotImplementedError

    def drive_ddr_outputs(
        self, m: Module, port: PlatformPort, first_half: Value, second_half: Value, domain: str
    ) -> None:
        """Drive `port` from DDR registers in `domain`, with a value for each half cycle."""
        raise NotImplementedError

    def drive_flash_clock(self, m: Module, clock: Value) -> None:
        """Drive the configuration flash's dedicated clock pin with `clock`."""
        raise NotImplementedError

    def add_input_clock(self, m: Module, port: PlatformPort, mhz: float) -> tuple[Value, Value]:
        """Return the clock of `mhz` on `port`, as a PLL reference and as a fabric clock."""
        clock = add_input_buffer(m, port)
        return clock, clock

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
        """Sample the three TMDS lanes of `port`, using a PLL with `settings` on their `clock`.

        `genlock` supervises that PLL. Each lane is delayed by its field of `taps`, which is in the
        domain "input". This method drives `gear_clock`, the clock of the domain "gear".
        `steady_settings` are those of the steady PLL, which produces any calibration clock for the
        delay lines.

        Return the PLL's lock signal and, in the domain "gear", a valid flag and the data: ten bits
        per lane, the earliest lowest.
        """
        raise NotImplementedError

    def serialise_tmds(self, m: Module, port: PlatformPort, symbols: Value) -> None:
        """Send three lanes of `symbols` and the TMDS clock on `port`.

        `symbols` is in the domain "pixel", and the pins are driven from the domain "serial".
        """
        serialiser = TmdsSerialiser(serial_domain="serial")
        m.submodules.serialiser = DomainRenamer("pixel")(serialiser)
        m.d.comb += serialiser.symbols.eq(symbols)
        self.drive_ddr_outputs(m, port, serialiser.first, serialiser.second, "serial")

    def place_serialiser(self, platform: Any, package_pins: Mapping[str, str], top: Any) -> None:
        """Assign sites to the serialiser's cells in the Yosys module `top`, for nextpnr."""
        raise NotImplementedError


def add_input_buffer(m: Module, port: PlatformPort) -> Value:
    """Add an input buffer on `port`, and return the value of its pins."""
    buffer = io.Buffer(io.Direction.Input, port)
    m.submodules += buffer
    return buffer.i


def add_output_buffer(m: Module, port: PlatformPort, value: Value) -> None:
    """Add an output buffer that drives `port` with `value`."""
    buffer = io.Buffer(io.Direction.Output, port)
    m.submodules += buffer
    m.d.comb += buffer.o.eq(value)


def add_open_drain_buffer(m: Module, port: PlatformPort, pull_low: Value) -> Value:
    """Add a buffer that pulls `port` low while `pull_low` is high, and return the line's level."""
    buffer = io.Buffer(io.Direction.Bidir, port)
    m.submodules += buffer
    m.d.comb += [buffer.o.eq(0), buffer.oe.eq(pull_low)]
    return buffer.i


def iter_pin_assignments(ports: Sequence[PortPins]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield the netlist name, the package pin and the pin attributes of each bit of `ports`."""
    for port in ports:
        for bit, pin in enumerate(port.metadata):
            yield f"{port.name}[{bit}]" if len(port) > 1 else str(port.name), pin.name, pin.attrs
