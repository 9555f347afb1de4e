"""The Lattice ECP5: its hard blocks, with their registers enabled, and its devices.

Yosys infers neither the block RAM's output register nor the multiplier's registers, and a block RAM
without its register takes 5.8 ns of the 6.7 ns that 1080p60 allows.
"""

from collections.abc import Sequence

import numpy as np
from amaranth import Cat, ClockSignal, Const, Instance, Module, Shape, Signal, Value

from ...hw.datapath.cells import Cells, MemoryReadPort, MemoryWritePort
from ...hw.datapath.fabric import Fabric, Resources
from ...hw.datapath.table import BitMatrix, to_words
from .device import Device, Family
from .ecp5_floorplan import floorplan_netlist
from .ecp5_shell import ECP5Shell
from .fallback import needs_generic_cells

_GEOMETRY = Fabric()
_ADDRESS_PINS = 14
_OPERAND_BITS = _GEOMETRY.multiplier_bits
_BYTE_ENABLE_DEPTH = 1024  # that of the 18-bit mode
_WIDE_DEPTH, _WIDE_BITS = 512, 36  # the pseudo dual-port mode
_INIT_ROWS, _INIT_ROW_BITS = 64, 320  # the INITVAL parameters: 16 words of 18 bits, padded to 20


class ECP5Cells(Cells):
    """Builds a core's memories and multipliers from ECP5 primitives, with their registers enabled.

    Pass an instance, which takes no parameters, as the `cells` of `component` or `FrontEnd`. The
    results and the latency equal those of the generic core, but the clock can be faster. The core
    then instantiates `DP16KD` and `MULT18X18D`, which Amaranth's simulator cannot run and its
    `EnableInserter` cannot stop. If either of those elaborates the core, generic cells are used
    instead, with a warning in the case of a clock enable. A `Fragment` that has already been
    elaborated keeps the primitives.
    """

    def add_memory(
        self,
        m: Module,
        name: str,
        contents: BitMatrix,
        read_ports: Sequence[MemoryReadPort],
        write_port: MemoryWritePort | None = None,
    ) -> None:
        """Add a row of `DP16KD` blocks to `m`. Read data follow their address by two cycles."""
        if needs_generic_cells():
            super().add_memory(m, name, contents, read_ports, write_port)
            return
        depth, width = _GEOMETRY.choose_bram_shape(len(contents))
        address_bits = max(len(contents) - 1, 1).bit_length()
        columns = [
            slice(bit_offset, bit_offset + width)
            for bit_offset in range(0, contents.shape[1], width)
        ]
        folded = _GEOMETRY.can_fold(
            len(contents), len(read_ports) == 1 and (not write_port or write_port.allow_folding)
        )
        if folded and write_port:
            for index, bit_offset in enumerate(range(0, contents.shape[1], _WIDE_BITS)):
                column = slice(bit_offset, bit_offset + _WIDE_BITS)
                m.submodules[f"{name}_{index}"] = _instantiate_wide_block_ram(
                    contents, column, read_ports[0], write_port
                )
            return
        columns_per_block = 2 if folded else 1
        for index in range(0, len(columns), columns_per_block):
            block_contents = np.zeros((depth, width), np.uint8)
            ports: list[dict[str, Value]] = []
            for half, column in enumerate(columns[index : index + columns_per_block]):
                column_contents = contents[:, column]
                start = half * (depth // 2)
                block_contents[start : start + len(column_contents), : column_contents.shape[1]] = (
                    column_contents
                )
                for read in read_ports:
                    address = _build_address_pins(read.address[:address_bits], depth, half)
                    ports.append({"i_AD": address, "o_DO": read.data[column]})
                if write_port:
                    address = _build_address_pins(write_port.address[:address_bits], depth, 0)
                    write_pins = {"i_DI": write_port.data[column], "WE": write_port.enable}
                    if len(read_ports) == 2:
                        ports[0] |= write_pins
                    else:
                        ports.append({"i_AD": address} | write_pins)
            m.submodules[f"{name}_{index}"] = _instantiate_block_ram(block_contents, ports)

    def add_multiplier(self, m: Module, name: str, a: Value, b: Value, product: Signal) -> None:
        """Add a `MULT18X18D` to `m`. `product` follows `a` and `b` by three cycles."""
        if needs_generic_cells():
            super().add_multiplier(m, name, a, b, product)
            return
        # All three registers: nextpnr times a multiplier with two as if it had three.
        instance_args: dict[str, object] = {"i_CLK0": ClockSignal(), "i_CE0": 1, "i_RST0": 0}
        for register in "INPUTA", "INPUTB", "PIPELINE", "OUTPUT":
            instance_args[f"p_REG_{register}_CLK"] = "CLK0"
        for port, operand in ("A", a), ("B", b):
            signed = operand.shape().signed
            extended_operand = Signal(Shape(_OPERAND_BITS, signed), name=f"{name}_{port.lower()}")
            m.d.comb += extended_operand.eq(operand)
            instance_args |= _split_into_pins(f"i_{port}", extended_operand)
            instance_args |= {f"i_SIGNED{port}": Const(signed, 1), f"i_SOURCE{port}": Const(0, 1)}
        instance_args |= _split_into_pins("i_C", Const(0, _OPERAND_BITS)) | _split_into_pins(
            "o_P", product
        )
        m.submodules[name] = Instance("MULT18X18D", **instance_args)  # pyright: ignore


def _split_into_pins(prefix: str, value: Value) -> dict[str, Value]:
    """Return each bit of `value` under its pin name, which is `prefix` followed by the bit's
    index.
    """
    return {f"{prefix}{index}": value[index] for index in range(len(value))}


def _build_address_pins(address: Value, depth: int, upper_half: int) -> Value:
    """Return the levels of a block RAM's 14 address pins, for `address` in the mode of `depth`
    words.

    `upper_half` is ORed into the top bit. The wider modes leave the low pins unused, except that
    the lowest two are the byte enables in the 18-bit mode.
    """
    address_bits = depth.bit_length() - 1
    padded = Cat(address, Const(0, address_bits))[:address_bits] | (
        upper_half << (address_bits - 1)
    )
    byte_enables = 0b11 if depth == _BYTE_ENABLE_DEPTH else 0
    return Cat(Const(byte_enables, _ADDRESS_PINS - address_bits), padded[:address_bits])


def _instantiate_wide_block_ram(
    contents: BitMatrix, column: slice, read: MemoryReadPort, write: MemoryWritePort
) -> Instance:
    """Return a `DP16KD` in 36-bit pseudo dual-port mode that stores `column` of `contents`.

    Port A writes and port B reads. The low half of each word is on A's data pins, and the high half
    on B's.
    """
    column_contents, half_width = contents[:, column], _WIDE_BITS // 2
    block_contents = np.pad(
        column_contents,
        [(0, _WIDE_DEPTH - len(column_contents)), (0, _WIDE_BITS - column_contents.shape[1])],
    )
    address_bits = max(len(contents) - 1, 1).bit_length()
    write_address, read_address = (
        _build_address_pins(port.address[:address_bits], _WIDE_DEPTH, 0) for port in (write, read)
    )
    write_data, read_data = Cat(write.data[column], Const(0, _WIDE_BITS)), read.data[column]
    # This mode has no write enable. The lowest four address pins enable a byte each.
    address_with_enables = Cat(write.enable.replicate(4), write_address[4:])
    ports = [
        {
            "i_AD": address_with_enables,
            "i_DI": write_data[:half_width],
            "o_DO": read_data[:half_width],
            "WE": Const(1, 1),
        },
        {
            "i_AD": read_address,
            "i_DI": write_data[half_width:_WIDE_BITS],
            "o_DO": read_data[half_width:],
        },
    ]
    return _instantiate_block_ram(block_contents, ports)


def _instantiate_block_ram(
    block_contents: BitMatrix, ports: Sequence[dict[str, Value]]
) -> Instance:
    """Return a `DP16KD` with output registers, initialised with `block_contents`.

    `ports` has the address, data and write enable of port A, and optionally of port B.
    """
    width = block_contents.shape[1]
    # The array is 2048 bytes of 9 bits. The narrow modes skip the ninth.
    nine_bit_bytes = (
        block_contents.reshape(-1, 9)
        if width >= 9
        else np.pad(block_contents.reshape(-1, 8), [(0, 0), (0, 1)])
    )
    words = np.pad(nine_bit_bytes.reshape(-1, 18), [(0, 0), (0, 2)])
    init_rows = to_words(words.reshape(_INIT_ROWS, _INIT_ROW_BITS))
    instance_args: dict[str, object] = {
        f"p_INITVAL_{index:02X}": f"0x{row:080X}" for index, row in enumerate(init_rows)
    }
    for side, port in zip("AB", [*ports, {}], strict=False):
        instance_args |= {
            f"p_DATA_WIDTH_{side}": width,
            f"p_REGMODE_{side}": "OUTREG",
            f"i_CLK{side}": ClockSignal(),
            f"i_CE{side}": Const(bool(port), 1),
            f"i_OCE{side}": Const(1, 1),
            f"i_RST{side}": Const(0, 1),
            f"i_WE{side}": port.get("WE", Const(0, 1)),
        }
        instance_args |= _split_into_pins(f"i_CS{side}", Const(0, 3))
        for bus in {"i_AD", "i_DI", "o_DO"} & port.keys():
            instance_args |= _split_into_pins(bus + side, port[bus])
    return Instance("DP16KD", **dict(sorted(instance_args.items())))  # pyright: ignore


ECP5 = Family(
    name="ecp5",
    cells=ECP5Cells,
    shell=ECP5Shell(),
    synthesis_command="synth_lattice -family ecp5",
    speed_grades=(6, 7, 8),
    report_cell_types={
        "luts": "TRELLIS_COMB",
        "ffs": "TRELLIS_FF",
        "brams": "DP16KD",
        "multipliers": "MULT18X18D",
    },
    # From the shortest clock pulses in Project Trellis's timing data. It has none for a multiplier.
    ratings_mhz={
        6: {"brams": 212, "ffs": 476},
        7: {"brams": 254, "ffs": 458},
        8: {"brams": 271, "ffs": 441},
    },
    floorplan=floorplan_netlist,
)


def _create_device(size: int, brams: int, multipliers: int, luts: int, package: str) -> Device:
    fabric = Fabric(f"ecp5-{size}f", Resources(brams, multipliers, luts, ffs=luts))
    return Device(fabric, ECP5, (f"--{size}k", "--package", package))


DEVICES = (
    _create_device(12, brams=32, multipliers=28, luts=12_144, package="CABGA381"),
    _create_device(25, brams=56, multipliers=28, luts=24_288, package="CABGA381"),
    _create_device(45, brams=108, multipliers=72, luts=43_848, package="CABGA381"),
    _create_device(85, brams=208, multipliers=156, luts=83_640, package="CABGA381"),
)
