"""Converts an Amaranth component to one vendor-neutral Verilog file."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from amaranth import Cat, ClockSignal, Const, Instance, Module, Value
from amaranth.lib.wiring import Component

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.datapath.cells import Cells, MemoryReadPort, MemoryWritePort, get_memory_attributes
from ...hw.datapath.table import BitMatrix, to_words
from .keywords import RESERVED_MODULE_NAMES
from .rtl.lower import lower_component
from .rtl.module import format_modules
from .rtl.scopes import build_scopes
from .rtl.simplify import simplify_graph
from .rtl.syntax import (
    format_attributes,
    format_initial_blocks,
    format_list,
    format_literal,
    format_memory_init,
    format_sized_name,
    indent_lines,
    sanitise_comment,
)

# Verilator stops if some modules have a timescale and others have none, and it reports the latter.
# Without a timescale and with that report disabled, our modules suit either kind of project.
TIMESCALE = """\
`ifndef VERILATOR
`timescale 1ns / 1ps
`endif
// verilator lint_off TIMESCALEMOD
"""


class VerilogCells(Cells):
    """Implements each block memory as a separate Verilog module.

    Identical memories share a module. Amaranth, which is slow on a table of a cube's size, never
    sees their contents.
    """

    def __init__(self, top: str) -> None:
        self._top = top
        self._modules: dict[str, str] = {}

    def add_memory(
        self,
        m: Module,
        name: str,
        contents: BitMatrix,
        read_ports: Sequence[MemoryReadPort],
        write_port: MemoryWritePort | None = None,
    ) -> None:
        """Instantiate a memory with `contents` and two cycles of read latency as submodule `name`
        of `m`.
        """
        depth, width = contents.shape
        address_bits = max(depth - 1, 1).bit_length()
        ports, wires = ["input wire clk"], [("i", "clk", ClockSignal())]
        registers, statements = [], []
        for k, read in enumerate(read_ports):
            ports += [f"input wire {format_sized_name(f'address{k}', address_bits)}"]
            ports += [f"output reg {format_sized_name(f'data{k}', width)}"]
            registers += [f"word{k}", f"data{k}"]
            statements += [f"word{k} <= mem[address{k}];", f"data{k} <= word{k};"]
            wires += [("i", f"address{k}", _resize_value(read.address, address_bits))]
            wires += [("o", f"data{k}", read.data)]
        if write_port:
            ports += ["input wire write"]
            wires += [("i", "write", write_port.enable)]
            if len(read_ports) == 2:
                # Write-first is the one mode of a shared port that every vendor's block RAM has.
                statements[:1] = [
                    "if (write) mem[address0] <= write_data;",
                    "if (write) word0 <= write_data;",
                    f"else {statements[0]}",
                ]
            else:
                ports += [f"input wire {format_sized_name('write_address', address_bits)}"]
                wires += [("i", "write_address", _resize_value(write_port.address, address_bits))]
                statements += ["if (write) mem[write_address] <= write_data;"]
            ports += [f"input wire {format_sized_name('write_data', width)}"]
            wires += [("i", "write_data", _resize_value(write_port.data, width))]
        # No address may read as X.
        words = to_words(contents) + [0] * ((1 << address_bits) - depth)
        attributes: dict[str, object] = {**get_memory_attributes("block", write_port is not None)}
        if write_port and len(read_ports) == 2:
            # Yosys would otherwise double the blocks, to define a read that collides with a write.
            attributes["no_rw_check"] = 1
        style = format_attributes(attributes)
        body = [
            f"{style}reg {format_sized_name('mem', width)} [0:{len(words) - 1}];",
            *(f"reg {format_sized_name(f'word{k}', width)};" for k in range(len(read_ports))),
            "",
            "always @(posedge clk) begin",
            *indent_lines(statements),
            "end",
            "",
            *format_initial_blocks(
                [f"{register} = {format_literal(0, width)};" for register in registers]
            ),
            *format_initial_blocks(format_memory_init("mem", width, words)),
        ]
        text = "\n".join(["(", *format_list(ports), ");", *indent_lines(body), "endmodule\n"])
        module = self._modules.setdefault(text, f"{self._top}_memory{len(self._modules)}")
        m.submodules[name] = Instance(module, *wires)

    @property
    def modules(self) -> list[str]:
        """The Verilog of each memory module that has been created so far."""
        heading = "// Block RAM. Data follow their address by two cycles."
        return [f"{heading}\nmodule {name}{text}" for text, name in self._modules.items()]


def _resize_value(value: Value, bits: int) -> Value:
    """Return `value` zero-extended or truncated to `bits` bits."""
    return Cat(value, Const(0, bits))[:bits]


def check_module_name(name: str, port_names: Collection[str] = ("clk", "rst")) -> str:
    """Return `name`, or raise `InputError` if a simulator would reject it as a module name."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        reason = "use up to 64 letters, digits and underscores, a letter first"
    elif name in RESERVED_MODULE_NAMES:
        reason = "it is a keyword of Verilog or is reserved by a simulator"
    elif name in port_names:
        reason = "the module has a port of that name, which Verilator rejects"
    else:
        return name
    raise InputError(f"{format_option('--name')} {name!r} cannot name a module: {reason}")


def to_verilog(component: Component, name: str, cells: Cells, comments: Sequence[str] = ()) -> str:
    """Return `component`, which was built with `cells`, as a Verilog file whose top module is
    `name`.

    Each of `comments` becomes one line of the comment at the top of the file.
    """
    graph = lower_component(component, check_module_name(name))
    simplify_graph(graph)
    module_texts = [*format_modules(graph, build_scopes(graph))]
    if isinstance(cells, VerilogCells):
        module_texts += cells.modules
    heading = "".join(f"// {sanitise_comment(comment_line)}\n" for comment_line in comments)
    # A misspelt net is then an error. The files that follow this one get the default back.
    heading += f"{TIMESCALE}`default_nettype none\n"
    verilog = "\n".join([heading, *module_texts, "`default_nettype wire\n"])
    check_module_name(name, parse_ports(verilog, name))
    return verilog


class VerilogPort(NamedTuple):
    """The direction and the width in bits of a port of a Verilog module."""

    direction: str
    width: int


def parse_ports(verilog: str, name: str) -> dict[str, VerilogPort]:
    """Return the ports of the module `name` in `verilog`, which must come from `to_verilog`."""
    header = f"\n{verilog}".partition(f"\nmodule {name}(\n")[2].partition("\n);")[0]
    declarations = re.findall(r"(input|output|inout) \w+ (?:\[(\d+):0\] )?(\w+)", header)
    return {
        port: VerilogPort(direction, int(msb or 0) + 1) for direction, msb, port in declarations
    }
