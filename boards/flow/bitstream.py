"""Builds a board's bitstream around a compiled design."""

from pathlib import Path

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.output import PathLike
from ...gen.compiler.clocking import schedule_registers
from ...gen.compiler.design import Design
from ...gen.emit.files import (
    DEFAULT_CORE_NAME,
    component,
    format_header_comments,
    generate_core_files,
)
from ...gen.ir.nodes.tables import create_identity_lattice
from ...gen.ir.ports import IntPort
from ...gen.ir.processlist import ProcessList
from ...gen.video.adapter import VideoWrapper
from ...hw.datapath.fabric import Resources
from ..families.devices import check_device_freq
from ..targets import find_board
from ..tops.board import Board
from ..tops.signals import VideoIoConfig
from .bitstream_result import Bitstream
from .core_directory import CoreDirectory, list_board_files
from .implement import implement_board, write_board_files
from .program import check_flash, program_board
from .tools import (
    DEFAULT_SEEDS,
)

BOARD_RESERVED_RESOURCES = Resources(luts=1200)  # These are reserved for the board's own logic.
IDENTITY_LATTICE_SIZES = 5, 65  # the first rejects most looks quickly
IDENTITY_TOLERANCE = 1e-5  # under one 16-bit code, and over the rounding of a table's text


def bitstream(
    design: Design,
    folder: PathLike,
    *,
    board: str,
    mode: str | None = None,
    input_edge: str = "rising",
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
    program: bool = False,
    flash: bool = False,
    input_delay: int | None = None,
    freq_mhz: float | None = None,
    input: str | None = None,
    input_range: str | None = None,
    hdr: str | None = None,
    dvi: bool = False,
    overwrite: bool = False,
) -> Bitstream:
    """Builds a board's bitstream, with `design` between its video input and output.

    For an AMD board it writes a Vivado project, and builds that if `vivado` is on the PATH.

    Parameters
    ----------
    design : Design
        Compiled for the board's device: one pixel per clock, integer ports of 8 to 16 bits, and at
        least three user bits. Its signals are those of the cables; 4:2:2 needs HDMI.
    folder : path
        The directory for the files of `build`, the bitstream with its Verilog and constraints,
        `synth.json`, and the input's `edid.bin`.
    board : str
        A board's name, such as "ulx3s-85f".
    mode : str, optional
        A video mode, such as "720p60". The default is the board's own.
    input_edge : {"rising", "falling"}
        The edge of the input clock that samples the video pins.
    seed, seeds : int
        Up to `seeds` placements are tried, from `seed` on, until one meets every clock.
    program : bool
        Whether to load the bitstream into the board afterwards, with openFPGALoader. An ECP5
        keeps it until power-off.
    flash : bool
        Whether to write it to the board's flash, from which it loads at every power-up.
    input_delay : int, optional
        The delay of the video pins, from 0 to 127 taps of 25 ps. The default suits a TFP401.
    freq_mhz : float, optional
        The clock rate to place the core's registers for. By default it is the mode's, whatever
        `design` was compiled for. A higher one may close timing where that does not.
    input : {"parallel", "hdmi"}, optional
        The video input. The default is the first that `lutloom boards` lists.
    input_range : {"legal", "full"}, optional
        The range of an HDMI source's codes, whatever it states.
    hdr : {"pq", "hlg"}, optional
        Sends an HDR InfoFrame, which names that transfer function. It changes no pixel. In bypass,
        an HDMI source's own replaces it.
    dvi : bool
        Sends DVI where HDMI would be sent, so no InfoFrame and no audio.
    overwrite : bool
        Whether to replace files in `folder` that lutloom did not write. An input is never replaced.

    Returns
    -------
    Bitstream
        The figures that `synth.json` holds.

    Raises
    ------
    InputError
        If an option is unknown or out of range, or the board cannot carry `design`.
    FitError
        If the design is too large, or no seed meets every clock. Nothing is written then.
    ToolError
        If Yosys, nextpnr, the packer, Vivado or openFPGALoader fails. A Vivado project stays.

    Warns
    -----
    LutloomWarning
        If monitors may misread the output, the mode runs the pins beyond their rating, the input is
        experimental, or `folder` keeps files of an earlier core.
    """
    target_board = find_board(board)
    video_mode = target_board.find_mode(mode)
    _check_design_for_board(design, target_board)
    check_flash(target_board, flash)
    if freq_mhz is not None:
        check_device_freq(target_board.device.name, freq_mhz)
    directory = CoreDirectory(folder, DEFAULT_CORE_NAME, overwrite, design.look.source_files)
    directory.check_files(list_board_files(DEFAULT_CORE_NAME, target_board))
    steady_mhz = round(target_board.plan_clocks(video_mode).steady_mhz, 3)
    design = schedule_registers(
        design, steady_mhz if freq_mhz is None else freq_mhz, BOARD_RESERVED_RESOURCES
    )
    files, result = implement_board(
        # The top module has the 4:2:2 filters.
        lambda cells, _: component(design.without_wrappers, cells),
        target_board,
        video_mode,
        signals=VideoIoConfig(
            input_edge,
            input_delay,
            input,
            input_range,
            hdr,
            dvi,
            design.request.signals,
            _is_identity(design.look),
        ),
        seed=seed,
        seeds=seeds,
        comments=format_header_comments(design),
        multipliers=design.resources.multipliers,
    )
    result = write_board_files(directory, generate_core_files(design) | files, result)
    if program or flash:
        program_board(target_board, Path(folder) / result.file, flash)
    return result


def _is_identity(look: ProcessList) -> bool:
    """Return whether `look` returns every point of a lattice over the unit cube unchanged."""
    lattices = (create_identity_lattice(size) for size in IDENTITY_LATTICE_SIZES)
    return all(np.abs(look(rgb) - rgb).max() <= IDENTITY_TOLERANCE for rgb in lattices)


def _check_design_for_board(design: Design, board: Board) -> None:
    """Raise `InputError` if the device, lane count, formats or interface of `design` do not suit
    `board`.
    """
    if design.plan.fabric.name != board.device.name:
        raise InputError(
            f"the design is compiled for {design.plan.fabric.name}, but {board.name} has "
            f"{board.device.name}; compile it with device={board.device.name!r}"
        )
    if design.plan.pixels_per_clock != 1:
        raise InputError(
            f"a board carries one pixel per clock; omit {format_option('--pixels-per-clock')}"
        )
    if not isinstance(design.input, IntPort) or not isinstance(design.output, IntPort):
        raise InputError("a board's pins carry integer codes; use int for both formats")
    for wrapper in design.wrappers:
        if not isinstance(wrapper, VideoWrapper) or wrapper.interface != "plain":
            raise InputError(f"a board has plain ports, and cannot have {wrapper}")
