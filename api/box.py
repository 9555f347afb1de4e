"""Defines the public functions that compile, build and simulate a live box."""

from collections.abc import Sequence
from dataclasses import replace
from json import loads

from ..base import progress
from ..base.errors import InputError
from ..base.option_names import format_option, is_command_line
from ..base.output import PathLike
from ..boards.families.devices import DEFAULT_DEVICE, check_device_freq, find_fabric
from ..boards.flow.bitstream import BOARD_RESERVED_RESOURCES
from ..boards.flow.bitstream_result import Bitstream
from ..boards.flow.box import build_box_bitstream, check_description, generate_box_files
from ..boards.flow.core_directory import CoreDirectory, list_board_files, list_core_files
from ..boards.flow.tools import DEFAULT_SEEDS
from ..boards.targets import find_board
from ..boards.tops.signals import VideoIoConfig
from ..gen.box.approximated_part import UNLIMITED_BOUND
from ..gen.box.assemble import build_box_design
from ..gen.box.build import DEFAULT_BOX_NAME, BoxDesign
from ..gen.box.control import VSYNC_BIT, ControlConfig
from ..gen.box.fixed_core import format_look_name
from ..gen.box.fixed_fit import insert_core_plan
from ..gen.box.video_path import BoxVideoPath
from ..gen.compiler.request import CompileRequest
from ..gen.compiler.tolerance import DeltaEBound
from ..gen.ir.ports import create_port
from ..gen.ir.processlist import ProcessList, require_look
from ..gen.ir.signals import VideoSignal
from ..gen.raw import RawHeader, get_packing
from ..gen.video.adapter import Video
from ..hw.box.top import RawInput
from ..hw.box.uart import DEFAULT_BAUD
from ..hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ..hw.datapath.fabric import Resources
from ..live.fitting import resolve_delta_e, resolve_signals
from ..sim.run.box import SimulatedBox
from ..sim.run.simulate import DEFAULT_PIXEL_COUNT, Simulation, simulate_design


def compile_box(
    look: ProcessList | None = None,
    *,
    board: str | None = None,
    device: str = DEFAULT_DEVICE,
    shape: str | None = None,
    in_bits: int = 10,
    out_bits: int = 10,
    max_error: float = 1.0,
    max_delta_e: float | None = None,
    display: str | None = None,
    max_width: int | None = None,
    clip: RawHeader | None = None,
    freq_mhz: float = DEFAULT_FREQ_MHZ,
    video: Video | None = None,
    fixed: ProcessList | None = None,
    pixels_per_clock: int = 1,
    single_bank: bool = False,
) -> BoxDesign:
    """Compiles a live box: fixed stages whose tables `Box.load` can replace while video runs.

    Parameters
    ----------
    look : ProcessList, optional
        The look at power-up. By default, the identity, or else `fixed`.
    board : str, optional
        The board, for `bitstream_box`. Resources are then reserved for the board's own logic.
    device : str
        The FPGA that it must fit, if there is no `board`.
    shape : str, optional
        Its stages, as in `curve,matrix,cube17,curve`. By default, the largest standard shape that
        fits.
    in_bits, out_bits : int
        Bits of each channel, 8 to 16.
    max_error : float
        The bound for `look`, in output codes. Each later load has its own.
    max_delta_e, display : optional
        As for `compile`. With `fixed`, the box stores them as the defaults of every load.
    max_width : int, optional
        Gives the box an ARRIRAW input, for lines of up to this many photosites.
    clip : RawHeader, optional
        With `max_width`: the frame size, white balance, matrix and exposure index at power-up.
        Its packing becomes part of the box.
    freq_mhz : float
        The clock rate to place the registers for. `bitstream_box` uses the board's instead.
    video : Video, optional
        Signals that become part of the box, so that every look gets them, and its interface.
    fixed : ProcessList, optional
        A look to compile in after the stages, such as a large cube or an ACES view. Every chain
        must then end in it, and `max_error` also chooses its widths.
    pixels_per_clock : int
        1, 2 or 4. A box for a `board` or for ARRIRAW takes 1, and has the plain interface.
    single_bank : bool
        Whether to halve the cube's memory. The box is then in bypass while a new cube is loaded.

    Returns
    -------
    BoxDesign
        For `build_box`, `bitstream_box` and `simulate_box`.

    Raises
    ------
    InputError
        If an argument is wrong, or both `board` and `max_width` are given.
    FitError
        If the shape does not fit the device, or cannot hold `look` within `max_error`.
    """
    raw_input = None if max_width is None else RawInput(max_width, get_packing(clip or RawHeader()))
    if board and raw_input:
        raise InputError(
            f"no board has an ARRIRAW input; leave out {format_option('--board')} to get the "
            "Verilog"
        )
    fabric = find_board(board).device.fabric if board else find_fabric(device)
    check_device_freq(fabric.name, freq_mhz)
    signal_names: list[str | None] = [None, None]
    if fixed is not None:
        require_look(fixed)
        look = fixed if look is None else look
    ports = create_port("in", "int", in_bits), create_port("out", "int", out_bits)
    delta_e = DeltaEBound.from_options(fixed or look or ProcessList(), max_delta_e, display)
    request = CompileRequest(*ports, max_error, pixels_per_clock=pixels_per_clock, delta_e=delta_e)
    conversion = ProcessList()
    if video:
        if _get_coding(video.in_signal) != _get_coding(video.out_signal) or in_bits != out_bits:
            conversion, _ = video.adapt(conversion, request)
        look, request = video.adapt(look or ProcessList(), request)
        signal_names = [
            None if signal.is_full_range_rgb else str(signal) for signal in request.signals
        ]
        if fixed is not None and signal_names[1]:  # No writable stage follows the fixed look.
            encoder = request.signals[1].build_encoder(out_bits)
            fixed = replace(fixed + encoder, origin=format_look_name(fixed))
        if raw_input and signal_names[0]:
            raise InputError(f"an ARRIRAW box has no {format_option('--in-signal')}")
    wrappers = () if board else request.wrappers  # A board's top has the 4:2:2 filters.
    if (board or raw_input) and (
        pixels_per_clock > 1 or wrappers or (video and video.interface != "plain")
    ):
        subject = "a box on a board has plain" if board else "an ARRIRAW box has plain 4:4:4"
        raise InputError(
            f"{subject} ports, with {format_option('--pixels-per-clock', 1)} and no "
            f"{format_option('--interface')}"
        )
    with progress.track_task("Compiling"):
        design = build_box_design(
            fabric,
            look,
            shape=shape,
            in_bits=in_bits,
            out_bits=out_bits,
            max_error=max_error,
            raw=raw_input,
            clip=clip,
            reserved_resources=BOARD_RESERVED_RESOURCES if board else Resources(),
            freq_mhz=freq_mhz,
            ycbcr=[not VideoSignal.parse(name or "rgb").is_rgb for name in signal_names],
            fixed=fixed,
            single_bank=single_bank,
            delta_e=request.delta_e,
            path=BoxVideoPath(pixels_per_clock, request.user_bits, wrappers, conversion),
        )
    if fixed is not None:
        signal_names[1] = signal_names[1] or str(VideoSignal())
    source_files = [file for chain in (look, fixed) if chain for file in chain.source_files]
    source_files += [clip.path.absolute()] if clip and clip.path else []
    contents = check_description(design.contents.replace_signals(*signal_names))
    return replace(design, contents=contents, source_files=tuple(source_files))


def _get_coding(signal_name: str) -> VideoSignal:
    """Return the signal called `signal_name` as the stages see it, which is 4:4:4."""
    return replace(VideoSignal.parse(signal_name), subsampled=False)


def build_box(
    design: BoxDesign,
    folder: PathLike,
    *,
    name: str = DEFAULT_BOX_NAME,
    control: str = "uart",
    async_control: bool = False,
    freq_mhz: float | None = None,
    baud: int = DEFAULT_BAUD,
    frame_bit: int = VSYNC_BIT,
    overwrite: bool = False,
) -> None:
    """Writes a box without a board around it, as Verilog with `manifest.json`.

    Parameters
    ----------
    design : BoxDesign
        As `compile_box` returns it.
    folder : path
        The output directory, which is created if necessary.
    name : str
        The top module's name. The Verilog is in `{name}.v`.
    control : str
        The control interface that loads looks: `uart`, or `axi` for AXI4-Lite, which also gets a C
        driver in `{name}.h` and `{name}.c`.
    async_control : bool
        Whether the AXI4-Lite slave has its own clock and reset, `s_axi_aclk` and `s_axi_aresetn`.
    freq_mhz : float, optional
        The rate of its clock, by default the one that it was compiled for. It places the
        registers, and sets the UART's divider and the timeout for absent video.
    baud : int
        The UART's rate.
    frame_bit : int
        The bit of `in_user`, 0 to 2, that rises at a frame start. A new look starts on that cycle.
    overwrite : bool
        Whether to replace files in `folder` that lutloom did not write. An input is never replaced.

    Raises
    ------
    InputError
        If an argument is out of range, `name` cannot name a Verilog module, or a file cannot be
        written or replaced.
    """
    directory = CoreDirectory(folder, name, overwrite, design.source_files)
    directory.check_files(
        list_core_files(name, with_bench=not design.shape.raw, with_driver=control == "axi")
    )
    if freq_mhz is None:
        freq_mhz = design.contents.plan.timing.freq_mhz
    else:
        check_device_freq(design.contents.plan.fabric.name, freq_mhz)
        design = design.schedule_registers(freq_mhz)
    control_settings = ControlConfig(
        kind=control,
        clock_mhz=freq_mhz,
        baud=baud,
        frame_bit=frame_bit,
        async_control=async_control,
    )
    with progress.track_task("Writing Verilog"):
        directory.write_files(generate_box_files(design, control_settings, name))


def bitstream_box(
    design: BoxDesign,
    folder: PathLike,
    *,
    board: str,
    mode: str | None = None,
    input_edge: str = "rising",
    input_delay: int | None = None,
    baud: int = DEFAULT_BAUD,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
    input: str | None = None,
    input_range: str | None = None,
    hdr: str | None = None,
    dvi: bool = False,
    overwrite: bool = False,
) -> Bitstream:
    """Builds a board's bitstream around a live box, which the board's UART loads.

    Parameters
    ----------
    design : BoxDesign
        As `compile_box` returns it for the same `board`.
    folder : path
        The directory for the bitstream, its Verilog and constraints, `manifest.json` and
        `synth.json`.
    board : str
        One that `lutloom boards` lists.
    mode : str, optional
        The video mode, such as `720p60`. By default, the board's own.
    input_edge : str
        The clock edge that samples the input's pins: `rising` or `falling`.
    input_delay : int, optional
        The delay of the video pins, from 0 to 127 taps of 25 ps. The default suits a TFP401.
    baud : int
        The UART's rate.
    seed : int
        The first seed for placement.
    seeds : int
        The maximum number of seeds to try until every clock meets its rate.
    input, input_range, hdr, dvi : optional
        As for `bitstream`.
    overwrite : bool
        Whether to replace files in `folder` that lutloom did not write. An input is never replaced.

    Returns
    -------
    Bitstream
        The area, the clock rates and the file's name.

    Raises
    ------
    InputError
        If the board or the mode is unknown, an argument is out of range, or the box was compiled
        for another device or for ARRIRAW.
    FitError
        If the box is too large, or no seed meets every clock. Nothing is then written.
    ToolError
        If Yosys, nextpnr, the packer or Vivado fails.
    """
    target_board = find_board(board)
    plan = design.contents.plan
    has_board_ports = not (design.shape.raw or design.wrappers or plan.pixels_per_clock > 1)
    if not has_board_ports or plan.fabric.name != target_board.device.name:
        raise InputError(f"the box was not compiled for {board}; compile it with board={board!r}")
    directory = CoreDirectory(folder, DEFAULT_BOX_NAME, overwrite, design.source_files)
    directory.check_files(list_board_files(DEFAULT_BOX_NAME, target_board))
    return build_box_bitstream(
        design,
        directory,
        target_board,
        baud=baud,
        mode=mode,
        signals=VideoIoConfig(input_edge, input_delay, input, input_range, hdr, dvi),
        seed=seed,
        seeds=seeds,
    )


def simulate_box(
    design: BoxDesign,
    look: ProcessList,
    *,
    max_error: float = 1.0,
    max_delta_e: float | None = None,
    display: str | None = None,
    video: Video | None = None,
    images: Sequence[PathLike] = (),
    layer: str | None = None,
    output: PathLike | None = None,
    pixels: int = DEFAULT_PIXEL_COUNT,
    seed: int = 0,
    overwrite: bool = False,
) -> Simulation:
    """Loads `look` into a simulated box through its UART, then checks the box as `simulate` does.

    Parameters
    ----------
    design : BoxDesign
        As `compile_box` returns it, with an RGB input.
    look : ProcessList
        The look to load. It is loaded and measured whatever its error.
    max_error : float
        The bound that the result is compared with, in output codes.
    max_delta_e, display : optional
        As for `Box.load`.
    video : Video, optional
        The signals on either side of the look.
    images : sequence of paths
        DPX, EXR, TIFF or PNG frames to simulate. Without any, pixels are generated.
    layer : str, optional
        The layer or part of an EXR, or the page number of a TIFF. The default is the main one.
    output : path, optional
        The output image, or a directory for the outputs of several `images`.
    pixels : int
        The number of pixels to generate.
    seed : int
        The random seed for the generated pixels.
    overwrite : bool
        Whether a directory or a pattern may replace images that lutloom did not write. An input is
        never replaced.

    Returns
    -------
    Simulation
        The worst error found, and the box's latency. A missed bound is `passed == False`.

    Raises
    ------
    InputError
        If the box has an ARRIRAW input, an argument is out of range, or an image cannot be read
        or written.
    FitError
        If the box's stages cannot take the look at all.
    ToolError
        If Verilator or the C++ compiler is missing or fails.
    LutloomError
        If the Verilog differs from the model, which is a bug in lutloom.
    """
    if design.shape.raw:
        subject = "--box" if is_command_line() else "`simulate_box`"
        raise InputError(f"{subject} simulates a box with RGB input, not ARRIRAW")
    design = design.without_wrappers
    signals = resolve_signals(loads(design.contents.description), video, "the box")
    delta_e = resolve_delta_e(look, design.shape, max_delta_e, display, signals)
    # This validates the bound.
    request = replace(design.fit.design.request, bound=max_error, delta_e=delta_e)
    box = SimulatedBox(design)
    loaded_design = box.connect().load(look, max_error=UNLIMITED_BOUND, video=video).design
    loaded_design = insert_core_plan(loaded_design, design.fixed_core_plan)
    source_files = (*look.source_files, *design.source_files)
    loaded_design = replace(
        loaded_design,
        look=replace(loaded_design.look, source_files=source_files),
        request=request,
        plan=replace(loaded_design.plan, pixels_per_clock=request.pixels_per_clock),
    )
    result = simulate_design(
        loaded_design, images, output, pixels, seed, box.core, overwrite, layer
    )
    return replace(result, latency=box.core.latency)
