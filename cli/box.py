"""Implements the `box` command."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..api.box import bitstream_box, build_box, compile_box
from ..base.errors import InputError, LutloomWarning
from ..boards.families.devices import DEFAULT_DEVICE
from ..boards.flow.core_directory import CoreDirectory, list_board_files, list_core_files
from ..boards.flow.program import program_board
from ..boards.targets import find_board, load_boards
from ..boards.tops.flash import DEFAULT_FLASH_LAYOUT
from ..gen.box.build import DEFAULT_BOX_NAME, POWER_UP_CLIP, BoxDesign
from ..gen.box.control import VSYNC_BIT
from ..gen.compiler.design import format_cost
from ..gen.emit.files import format_json
from ..gen.emit.verilog import check_module_name
from ..gen.raw import RawHeader
from ..hw.box.presets.layout import FlashLayout
from ..hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ..hw.raw.settings import MAX_WIDTH
from ..sim.run.box import open_listener, power_up_box, serve_box
from ..sim.run.video_player import ImageFile, play_image_file
from .board import CableOptions, FlashFlag, ProgramFlag, VideoModeOption, show_bitstream
from .box_options import BoxLinkOptions, SingleBankFlag
from .help import HelpHeading, declare_option, format_alternatives
from .load import BoxBoundOption, HeaderOption, read_clip_header
from .look import LOOKS_HELP, CdlClampFlag, InterpolationChoice, InterpolationOption, load_looks
from .options import (
    DeviceOption,
    DisplayOption,
    FixedLookOption,
    JsonFlag,
    MaxDeltaEOption,
    OutputDirectoryOption,
    OverwriteFlag,
    PixelsPerClockOption,
    SeedOptions,
    ShapeOption,
)
from .raw_options import PackingOption
from .video_options import InSignalOption, InterfaceOption, OutSignalOption, VideoOptions

IN_FORMATS = "int", "arriraw"


def run_box(
    seed_options: SeedOptions,
    cables: CableOptions,
    link: BoxLinkOptions,
    looks: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[LOOK...]", help=f"The look at power-up. {LOOKS_HELP}  [default: the identity]"
        ),
    ] = None,
    output: OutputDirectoryOption = Path("lutloom-box"),
    board: Annotated[
        str | None,
        declare_option(
            HelpHeading.BOARD,
            "Build a bitstream for this board.",
            metavar="NAME",
            choices=load_boards(),
        ),
    ] = None,
    simulate: Annotated[
        bool,
        declare_option(
            HelpHeading.SIMULATION, "Run the box in Verilator, for `lutloom load`.", "--simulate"
        ),
    ] = False,
    port: Annotated[
        int,
        declare_option(
            HelpHeading.SIMULATION,
            "The loopback port; 0 picks a free one.",
            "--listen",
            metavar="PORT",
        ),
    ] = 0,
    image: Annotated[
        Path | None,
        declare_option(
            HelpHeading.SIMULATION,
            "Play this image as the input, for `lutloom grab` and `serve`. It may be replaced.",
            metavar="FILE",
        ),
    ] = None,
    flash_file: Annotated[
        Path | None,
        declare_option(
            HelpHeading.SIMULATION,
            "Keep the board's flash, with its presets, in this file between runs.",
            metavar="FILE",
        ),
    ] = None,
    shape: ShapeOption = None,
    fixed: FixedLookOption = None,
    single_bank: SingleBankFlag = False,
    in_bits: Annotated[
        int, declare_option(HelpHeading.PORTS, "Bits of each input channel, 8 to 16.", metavar="N")
    ] = 10,
    out_bits: Annotated[
        int, declare_option(HelpHeading.PORTS, "Bits of each output channel, 8 to 16.", metavar="N")
    ] = 10,
    pixels_per_clock: PixelsPerClockOption = 1,
    interface: InterfaceOption = "plain",
    in_signal: InSignalOption = "rgb",
    out_signal: OutSignalOption = "rgb",
    in_format: Annotated[
        str,
        declare_option(
            HelpHeading.PORTS, "Integer codes or packed sensor words.", choices=IN_FORMATS
        ),
    ] = "int",
    max_width: Annotated[
        int, declare_option(HelpHeading.ARRIRAW, "The longest line, in photosites.", metavar="N")
    ] = MAX_WIDTH,
    header: HeaderOption = None,
    packing: PackingOption = None,
    max_error: BoxBoundOption = 1.0,
    max_delta_e: MaxDeltaEOption = None,
    display: DisplayOption = None,
    mode: VideoModeOption = None,
    program: ProgramFlag = False,
    flash: FlashFlag = False,
    device: DeviceOption = DEFAULT_DEVICE,
    freq: Annotated[
        float, declare_option(HelpHeading.DEVICE, "Without a board: the clock rate.", metavar="MHZ")
    ] = DEFAULT_FREQ_MHZ,
    name: Annotated[
        str,
        declare_option(
            HelpHeading.OUTPUT, "Without a board: the top module's name.", metavar="NAME"
        ),
    ] = DEFAULT_BOX_NAME,
    cdl_clamp: CdlClampFlag = True,
    interpolation: InterpolationOption = InterpolationChoice.TETRAHEDRAL,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """With --board, the command builds a bitstream. With --simulate, it runs the box in Verilator.
    Otherwise it writes the box as Verilog.
    """
    if in_format not in IN_FORMATS:
        raise InputError(
            f"--in-format of a box must be {format_alternatives(IN_FORMATS)}, not {in_format!r}"
        )
    if (board or simulate) and link.control != "uart":
        raise InputError("--control must be uart on a board and with --simulate")
    has_cable_options = replace(cables, input_edge=CableOptions.input_edge) != CableOptions()
    if (program or flash or mode or has_cable_options) and (simulate or not board):
        raise InputError(
            "--dvi, --flash, --hdr, --mode, --program and the --input options need a --board, "
            "and no --simulate"
        )
    video = VideoOptions(in_signal, out_signal, interface).to_video()
    if board and not simulate:
        cables.find_and_check_board(board, mode, flash, video)
        _warn_of_options_ignored_on_board(name, freq, link.frame_bit)
    if port and not simulate:
        raise InputError("--listen needs --simulate")
    if flash_file and not simulate:
        raise InputError("--flash-file needs --simulate")
    flash_layout = find_board(board).flash_layout if board else DEFAULT_FLASH_LAYOUT
    if flash_file and not flash_layout:
        raise InputError(f"--flash-file: a box on the {board} has no presets")
    if image and (not simulate or in_format != "int"):
        raise InputError("--image needs --simulate, and a box without --in-format arriraw")
    image_file = image and ImageFile(image)
    control_settings = link.to_control(freq, interface)
    check_module_name(name)
    if board and not simulate:
        file_names = list_board_files(DEFAULT_BOX_NAME, find_board(board))
        CoreDirectory(output, DEFAULT_BOX_NAME, overwrite).check_files(file_names)
    elif not simulate:
        file_names = list_core_files(
            name, in_format != "arriraw", with_driver=link.control == "axi"
        )
        CoreDirectory(output, name, overwrite).check_files(file_names)
    design = compile_box(
        load_looks(looks, cdl_clamp, interpolation) if looks else None,
        board=board,
        device=device,
        shape=shape,
        in_bits=in_bits,
        out_bits=out_bits,
        max_error=max_error,
        max_delta_e=max_delta_e,
        display=display,
        max_width=max_width if in_format == "arriraw" else None,
        clip=_read_power_up_header(header, packing, in_format),
        freq_mhz=freq,
        video=video,
        fixed=load_looks(fixed, cdl_clamp, interpolation) if fixed else None,
        pixels_per_clock=pixels_per_clock,
        single_bank=single_bank,
    )
    if not json:
        print(f"Box        {design.shape}", flush=True)
    if not json and not board:  # A board has another clock rate, and prints its own figures.
        resources, latency = design.resources, design.build_manifest(control_settings)["latency"]
        print(f"Cost       {format_cost(latency, resources)}", flush=True)
    if simulate:
        _serve_simulated_box(design, port, json, image_file, flash_layout, flash_file)
    elif board:
        cables.warn_of_width_mismatch(find_board(board), video, in_bits, out_bits)
        result = bitstream_box(
            design,
            output,
            board=board,
            mode=mode,
            baud=link.baud,
            overwrite=overwrite,
            **vars(cables),
            **vars(seed_options),
        )
        show_bitstream(result, output, json)
        if program or flash:
            program_board(find_board(board), output / result.file, flash)
    else:
        build_box(design, output, name=name, overwrite=overwrite, **vars(link))
        print(
            format_json(design.build_manifest(control_settings, name))
            if json
            else f"Wrote      {output}\n",
            end="",
        )


def _warn_of_options_ignored_on_board(name: str, freq_mhz: float, frame_bit: int) -> None:
    """Warn of each argument that differs from its default, because a board determines its value."""
    for flag, value, default in (
        ("--name", name, DEFAULT_BOX_NAME),
        ("--freq", freq_mhz, DEFAULT_FREQ_MHZ),
        ("--frame-bit", frame_bit, VSYNC_BIT),
    ):
        if value != default:
            warnings.warn(f"{flag} is ignored with --board", LutloomWarning, stacklevel=1)


def _read_power_up_header(
    header: Path | None, packing: str | None, in_format: str
) -> RawHeader | None:
    """Return the ARRIRAW header for power-up, from `header` and `packing`, or None if neither is
    set.

    The header also determines the packing that is compiled into the box.
    """
    if packing and in_format != "arriraw":
        raise InputError("--packing needs --in-format arriraw")
    if packing and header is None:
        return POWER_UP_CLIP.overridden(packing=packing)
    return read_clip_header(header, packing)


def _serve_simulated_box(
    design: BoxDesign,
    port: int,
    as_json: bool,
    image: ImageFile | None,
    flash_layout: FlashLayout | None,
    flash_file: Path | None,
) -> None:
    """Simulate the box `design`, with its UART on the loopback TCP `port`, until Ctrl-C."""
    with open_listener(port) as server, suppress(KeyboardInterrupt):
        simulated_box = power_up_box(design, flash_layout, flash_file, has_output=not image)
        if image:
            play_image_file(simulated_box, design, image)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        if as_json:
            print(f'{{"port": "{url}"}}', flush=True)  # Scripts wait for this single line.
        else:
            print(f"Listening  lutloom load LOOK... --port {url}", flush=True)
        serve_box(simulated_box, server)
