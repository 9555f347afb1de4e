"""Simulates a board's configuration flash, whose contents are an array or a file."""

from pathlib import Path

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.output import PathLike, write_files
from ...gen.emit.verilog import parse_ports
from ...hw.box.presets.layout import SECTOR_BYTES, SECTOR_COUNT, FlashLayout
from .verilator import Simulator

MIB = 1 << 20
DEFAULT_FLASH_BYTES = SECTOR_COUNT * SECTOR_BYTES
CHIP_SIZES_MIB = 4, 8, 16, 32
WRAPPER_NAME = "box_with_flash"
# Far shorter than in a real chip, because simulating a cycle is slow.
PROGRAM_CYCLES, ERASE_CYCLES = 400, 8000
# The inputs of the model that a test bench passes on, with the prefix `flash_`, and their widths.
MODEL_INPUTS = {
    "memory": 64,
    "address_bits": 5,
    "program_cycles": 32,
    "erase_cycles": 32,
    "cut_memory": 64,
    "seed": 32,
}


def create_blank_flash(byte_count: int = DEFAULT_FLASH_BYTES) -> np.ndarray:
    """Return the contents of an erased chip."""
    return np.full(byte_count, 0xFF, np.uint8)


def open_flash_file(path: PathLike, layout: FlashLayout) -> np.ndarray:
    """Return the file `path` as a writable array. A missing or empty file becomes an erased chip.

    Raise `InputError` if the file does not have the size of a chip that `layout` allows, since it
    is then some other file.
    """
    path, option = Path(path), format_option("--flash-file", str(path))
    sizes = [mib for mib in CHIP_SIZES_MIB if mib * MIB >= layout.min_sectors * SECTOR_BYTES]
    try:
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            real_path = path.resolve()
            write_files(real_path.parent, {real_path.name: create_blank_flash().tobytes()})
        if not path.is_file() or path.stat().st_size / MIB not in sizes:
            raise InputError(
                f"{option}: the file is not the image of a flash, which has "
                f"{', '.join(map(str, sizes[:-1]))} or {sizes[-1]} MiB; name a new file"
            )
        return np.memmap(path, np.uint8, "r+")
    except OSError as error:
        raise InputError(f"{option}: cannot open it: {error.strerror}") from None


def get_model_inputs(contents: np.ndarray) -> dict[str, int]:
    """Return the inputs that attach the model to `contents`, which must outlive the simulation."""
    return {
        "flash_memory": contents.ctypes.data,
        "flash_address_bits": len(contents).bit_length() - 1,
        "flash_program_cycles": PROGRAM_CYCLES,
        "flash_erase_cycles": ERASE_CYCLES,
        "flash_cut_memory": 0,
    }


def read_model_source() -> str:
    """Return the Verilog of the module `spi_flash`."""
    return Path(__file__).with_suffix(".v").read_text()


def create_box_simulator(
    verilog: str, name: str, contents: np.ndarray | None, optimise: bool
) -> Simulator:
    """Return a simulator of the box `name` in `verilog`, with a flash if there are `contents`."""
    if contents is None:
        return Simulator({"box.v": verilog}, name, optimise=optimise)
    sources = {"box.v": verilog, "flash.v": _generate_flash_wrapper(verilog, name)}
    simulator = Simulator(sources, WRAPPER_NAME, optimise=optimise)
    simulator.run(1, rst=1, uart_rx=1, **get_model_inputs(contents))
    return simulator


def _generate_flash_wrapper(verilog: str, name: str) -> str:
    """Return the Verilog of `WRAPPER_NAME`, which connects the box `name` in `verilog` to a flash.

    It has the box's other ports, the model's `MODEL_INPUTS`, and its output `flash_busy`.
    """
    ports = [
        f"{direction} [{width - 1}:0] {port}"
        for port, (direction, width) in parse_ports(verilog, name).items()
        if not port.startswith("flash_")
    ]
    ports += [f"input [{width - 1}:0] flash_{port}" for port, width in MODEL_INPUTS.items()]
    connections = "".join(f".{port}(flash_{port}), " for port in MODEL_INPUTS)
    return f"""{read_model_source()}
module {WRAPPER_NAME}({", ".join(ports)}, output flash_busy);
  wire flash_sck, flash_cs, flash_copi, flash_cipo;
  {name} box(.*);
  spi_flash flash({connections}.busy(flash_busy), .clk(clk), .hold_n(1'b1),
    .sck(flash_sck), .cs_n(!flash_cs), .copi(flash_copi), .cipo(flash_cipo));
endmodule
"""
