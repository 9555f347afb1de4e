"""The two kinds of hard block, block RAMs and multipliers, behind an interface that each FPGA
family overrides.
"""

from collections.abc import Sequence
from typing import NamedTuple

from amaranth import Module, Signal, Value
from amaranth.lib.memory import Memory

from .table import BitMatrix, to_words

BRAM_LATENCY_CYCLES = 2  # the address register and the output register
MULTIPLIER_LATENCY_CYCLES = 3  # the input, pipeline and output registers


class MemoryReadPort(NamedTuple):
    """The signals of a memory's read port."""

    address: Value
    data: Value


class MemoryWritePort(NamedTuple):
    """The signals of a memory's write port."""

    address: Value
    data: Value
    enable: Value
    # Whether a shallow memory may use half as many blocks: see `Fabric.can_fold`.
    allow_folding: bool = False


class Cells:
    """Builds memories and multipliers in generic Amaranth. Subclasses instantiate vendor
    primitives.

    There is no logic between the registers, so that synthesis can absorb them into a hard block.
    Both methods use the `sync` domain, and add to `m` under `name`.
    """

    def add_memory(
        self,
        m: Module,
        name: str,
        contents: BitMatrix,
        read_ports: Sequence[MemoryReadPort],
        write_port: MemoryWritePort | None = None,
    ) -> None:
        """Add one row of block RAM, initialised to `contents`, with up to two ports.

        Read data follow their address by two cycles. Reading an address in the cycle that writes it
        gives an undefined word. With two `read_ports`, `write_port` shares the first one, and must
        have the same address.
        """
        words = add_generic_memory(
            m, name, contents, [read_port.address for read_port in read_ports], write_port
        )
        for read_port, data in zip(read_ports, words, strict=True):
            output = Signal.like(data, name=f"{name}_output", reset_less=True)
            m.d.sync += output.eq(data)
            m.d.comb += read_port.data.eq(output)

    def add_multiplier(self, m: Module, name: str, a: Value, b: Value, product: Signal) -> None:
        """Add one hard multiplier, which drives `product` with `a * b` after three cycles."""
        a_register = Signal(a.shape(), name=f"{name}_a", reset_less=True)
        b_register = Signal(b.shape(), name=f"{name}_b", reset_less=True)
        pipeline_register, output_register = (
            Signal(product.shape(), name=f"{name}_{part}", reset_less=True)
            for part in ("middle", "output")
        )
        m.d.sync += [
            a_register.eq(a),
            b_register.eq(b),
            pipeline_register.eq(a_register * b_register),
            output_register.eq(pipeline_register),
        ]
        m.d.comb += product.eq(output_register)


def get_memory_attributes(style: str, writable: bool) -> dict[str, str]:
    """Return the synthesis attributes that map a memory to `style`: "block" RAM, "distributed" RAM
    or "logic".

    AMD's UG901 documents `ram_style` and `rom_style`, and Intel's handbook `ramstyle` and
    `romstyle`. Intel's block RAMs have a different name in each family, so Quartus is left to
    choose them.
    """
    kind = "ram" if writable else "rom"
    if style == "block":
        return {f"{kind}_style": "block"}
    if style == "distributed":
        return {"ram_style": "distributed", "ramstyle": "MLAB"}
    # Yosys uses `ram_style`. With `rom_style` alone it would look for LUT RAM, which iCE40 lacks.
    return {"ram_style": "registers", "rom_style": "distributed", f"{kind}style": "logic"}


def add_generic_memory(
    m: Module,
    name: str,
    contents: BitMatrix,
    addresses: Sequence[Value],
    write_port: MemoryWritePort | None = None,
    style: str | None = None,
    synchronous: bool = True,
) -> list[Signal]:
    """Add an Amaranth memory initialised to `contents`, and return the read data for each of
    `addresses`.

    Reads take one cycle if `synchronous`, and are otherwise combinational. `style` is as for
    `get_memory_attributes`.
    """
    depth, width = contents.shape
    memory = Memory(
        shape=width,
        depth=max(2, 1 << (depth - 1).bit_length()),  # no address reads as X
        init=to_words(contents),
        attrs=get_memory_attributes(style, writable=write_port is not None) if style else {},
    )
    m.submodules[name] = memory
    if write_port:
        port = memory.write_port()
        m.d.comb += [
            port.addr.eq(write_port.address),
            port.data.eq(write_port.data),
            port.en.eq(write_port.enable),
        ]
    read_ports = [memory.read_port(domain="sync" if synchronous else "comb") for _ in addresses]
    m.d.comb += [port.addr.eq(address) for port, address in zip(read_ports, addresses, strict=True)]
    return [port.data for port in read_ports]
