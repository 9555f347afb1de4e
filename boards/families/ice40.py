"""The Lattice iCE40 UltraPlus: its hard blocks, its PLL and pins, and the UP5K device."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from amaranth import Cat, ClockSignal, Const, Instance, Module, Shape, Signal, Value
from amaranth.lib import io

from ...hw.datapath.cells import Cells, MemoryReadPort, MemoryWritePort
from ...hw.datapath.fabric import Fabric, Resources
from ...hw.datapath.table import BitMatrix, to_words
from .device import Device, Family
from .pll import FrequencyRange, PllLimits, PllSettings
from .shell import PlatformPort, PortPins, Shell, SteadyPll, iter_pin_assignments

UP5K = Fabric(
    "ice40-up5k",
    Resources(brams=30, multipliers=8, luts=5280, ffs=5280),
    bram_shapes=((256, 16), (512, 8), (1024, 4), (2048, 2)),
    bram_read_ports=1,
    multiplier_bits=16,
    has_lut_ram=False,
    delay_scale=3.5,
)

_ROWS, _COLUMNS = UP5K.bram_shapes[0]
_ADDRESS_PINS = 11
_FIRST_DATA_PIN = {16: 0, 8: 0, 4: 1, 2: 3}  # by width; narrow modes use evenly spaced pins
_FILTER_STEPS_MHZ = (0, 17, 26, 44, 66, 101)  # phase detector rates where FILTER_RANGE steps up


class ICE40Cells(Cells):
    """Builds memories from `SB_RAM40_4K` and multipliers from `SB_MAC16`."""

    def add_memory(
        self,
        m: Module,
        name: str,
        contents: BitMatrix,
        read_ports: Sequence[MemoryReadPort],
        write_port: MemoryWritePort | None = None,
    ) -> None:
        depth, width = UP5K.choose_bram_shape(len(contents))
        address_bits = max(len(contents) - 1, 1).bit_length()
        # A block has one read port and no output register.
        for copy_index, read in enumerate(read_ports):
            word = Signal(contents.shape[1], name=f"{name}_word")
            for index, bit_offset in enumerate(range(0, len(word), width)):
                column = slice(bit_offset, bit_offset + width)
                block_contents = np.zeros((depth, width), np.uint8)
                block_contents[: len(contents), : len(word[column])] = contents[:, column]
                m.submodules[f"{name}_{copy_index}_{index}"] = _instantiate_block_ram(
                    m,
                    block_contents,
                    MemoryReadPort(read.address[:address_bits], word[column]),
                    write_port
                    and MemoryWritePort(
                        write_port.address[:address_bits],
                        write_port.data[column],
                        write_port.enable,
                    ),
                )
            output = Signal.like(word, name=f"{name}_output", reset_less=True)
            m.d.sync += output.eq(word)
            m.d.comb += read.data.eq(output)

    def add_multiplier(self, m: Module, name: str, a: Value, b: Value, product: Signal) -> None:
        result = Signal(Shape(32, a.shape().signed or b.shape().signed), name=f"{name}_result")
        instance_args: dict[str, Any] = {"i_CLK": ClockSignal(), "i_CE": Const(1), "o_O": result}
        for port, operand in ("A", a), ("B", b):
            signed = operand.shape().signed
            extended_operand = Signal(Shape(16, signed), name=f"{name}_{port.lower()}")
            m.d.comb += extended_operand.eq(operand)
            instance_args |= {f"i_{port}": extended_operand, f"p_{port}_SIGNED": Const(signed, 1)}
            instance_args |= {f"p_{port}_REG": Const(1), f"i_{port}HOLD": Const(0)}
        for half, stage in ("TOP", 1), ("BOT", 2):
            instance_args |= {
                f"p_{half}_8x8_MULT_REG": Const(1),
                f"p_PIPELINE_16x16_MULT_REG{stage}": Const(1),
                f"p_{half}OUTPUT_SELECT": Const(3),  # the 16 x 16 product
                f"i_IRST{half}": Const(0),
            }
        m.submodules[name] = Instance("SB_MAC16", **instance_args)
        m.d.comb += product.eq(result)


def _pad_address(address: Value) -> Value:
    """Return `address` zero-extended or truncated to a block RAM's address pins."""
    return Cat(address, Const(0, _ADDRESS_PINS))[:_ADDRESS_PINS]


def _instantiate_block_ram(
    m: Module, block_contents: BitMatrix, read: MemoryReadPort, write: MemoryWritePort | None
) -> Instance:
    """Return an `SB_RAM40_4K` that is initialised with `block_contents`.

    Its array is 256 x 16. In a narrow mode, the high address bits select among adjacent columns.
    """
    width = block_contents.shape[1]
    words_per_row = _COLUMNS // width
    array = block_contents.reshape(words_per_row, _ROWS, width).transpose(1, 2, 0).reshape(16, -1)
    instance_args: dict[str, Any] = {
        f"p_INIT_{index:X}": Const(row, 256) for index, row in enumerate(to_words(array))
    }
    data_pins = slice(_FIRST_DATA_PIN[width], None, words_per_row)
    read_data, write_data = Signal(_COLUMNS), Signal(_COLUMNS)
    m.d.comb += read.data.eq(read_data[data_pins])
    if write:
        m.d.comb += write_data[data_pins].eq(write.data)
    mode = Const(words_per_row.bit_length() - 1, 2)
    return Instance(
        "SB_RAM40_4K",
        **instance_args,
        p_READ_MODE=mode,
        p_WRITE_MODE=mode,
        i_RCLK=ClockSignal(),
        i_RCLKE=Const(1),
        i_RE=Const(1),
        i_RADDR=_pad_address(read.address),
        o_RDATA=read_data,
        i_WCLK=ClockSignal(),
        i_WCLKE=write.enable if write else Const(0),
        i_WE=Const(bool(write), 1),
        i_WADDR=_pad_address(write.address if write else Const(0)),
        i_MASK=Const(0, _COLUMNS),
        i_WDATA=write_data,
    )


class ICE40Shell(Shell):
    """The `Shell` of the iCE40, which has one PLL and no video input."""

    # From the data sheet's "sysCLOCK PLL Timing", and from icepll.
    pll_limits = PllLimits(
        reference=FrequencyRange(10, 133),
        detector=FrequencyRange(10, 133),
        vco=FrequencyRange(533, 1066),
        output=FrequencyRange(16, 275),
        input_dividers=range(1, 17),
        multipliers=range(1, 129),
        output_dividers=(2, 4, 8, 16, 32, 64),
    )
    supports_genlock = False
    output_primitive, max_output_mhz = "SB_IO", 250
    constraints_suffix = "pcf"
    routed_output_option = "--asc"
    packer_command = ("icepack",)
    bitstream_suffix = "bin"

    def get_part_options(self, platform: Any) -> list[str]:
        part = platform.device.removeprefix("iCE40").lower()
        return [f"--{part}", "--package", platform.package.lower()]

    def format_constraints(self, ports: Sequence[PortPins], clocks_mhz: Mapping[str, float]) -> str:
        lines = [f"set_io {name} {pin}" for name, pin, _ in iter_pin_assignments(ports)]
        lines += [f"set_frequency {net} {mhz:.4f}" for net, mhz in clocks_mhz.items()]
        return "\n".join(lines) + "\n"

    def add_steady_pll(
        self, m: Module, oscillator: PlatformPort, settings: PllSettings, outputs: Sequence[Signal]
    ) -> SteadyPll:
        """Add the PLL. `oscillator` must be on its own pin, which the fabric then cannot read.

        The watchdog therefore runs on the internal oscillator.
        """
        reset, watchdog_clock = Signal(name="steady_pll_reset"), Signal()
        m.submodules.watchdog_oscillator = Instance(
            "SB_HFOSC",
            p_CLKHF_DIV="0b11",  # 48 MHz divided by 8
            i_CLKHFPU=Const(1),
            i_CLKHFEN=Const(1),
            o_CLKHF=watchdog_clock,
        )
        (divider,), (clock,), locked = settings.output_dividers, outputs, Signal()
        m.submodules.steady_pll = Instance(
            "SB_PLL40_PAD",
            p_FEEDBACK_PATH="SIMPLE",
            p_DIVR=Const(settings.input_divider - 1, 4),
            p_DIVF=Const(settings.multiplier - 1, 7),
            p_DIVQ=Const(int(divider).bit_length() - 1, 3),
            p_FILTER_RANGE=Const(bisect_right(_FILTER_STEPS_MHZ, settings.detector_mhz), 3),
            i_PACKAGEPIN=oscillator.io,
            i_RESETB=~reset,
            i_BYPASS=Const(0),
            o_PLLOUTGLOBAL=clock,
            o_LOCK=locked,
        )
        return SteadyPll(locked, reset, watchdog_clock, watchdog_mhz=6)

    def drive_ddr_outputs(
        self, m: Module, port: PlatformPort, first_half: Value, second_half: Value, domain: str
    ) -> None:
        buffer: Any = io.DDRBuffer(io.Direction.Output, port, o_domain=domain)
        m.submodules += buffer
        m.d.comb += [buffer.o[0].eq(first_half), buffer.o[1].eq(second_half)]


ICE40 = Family(
    name="ice40",
    cells=ICE40Cells,
    shell=ICE40Shell(),
    synthesis_command="synth_ice40",
    # The eight cells of a tile share one reset, so nextpnr cuts a carry chain wherever the reset
    # changes. Synchronous resets are therefore built in LUTs.
    pre_mapping_commands=("dffunmap -srst-only",),
    speed_grades=(),
    report_cell_types={
        "luts": "ICESTORM_LC",
        "brams": "ICESTORM_RAM",
        "multipliers": "ICESTORM_DSP",
    },
    # FPGA-DS-02008. It rates the multiplier only without its pipeline register.
    ratings_mhz={None: {"brams": 150, "multipliers": 50, "ffs": 185}},
    flip_flop_prefix="SB_DFF",
)

DEVICES = (Device(UP5K, ICE40, ("--up5k", "--package", "sg48")),)
