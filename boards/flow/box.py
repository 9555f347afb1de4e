"""Generates a live box's files, either as a standalone module or as a board's bitstream."""

from dataclasses import replace

from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.box.build import DEFAULT_BOX_NAME, BoxDesign, ControlConfig
from ...gen.driver.generate import generate_driver
from ...gen.emit.files import format_json
from ...gen.emit.recipes import generate_recipes
from ...gen.ir.signals import VideoSignal
from ...hw.box.control import DESCRIPTION_BYTES
from ...hw.box.top import BoxContents
from ..tops.board import Board
from ..tops.signals import VideoIoConfig
from .bitstream import BOARD_RESERVED_RESOURCES
from .bitstream_result import Bitstream
from .core_directory import CoreDirectory
from .implement import implement_board, write_board_files
from .tools import DEFAULT_SEEDS


def generate_box_files(
    design: BoxDesign, control: ControlConfig, name: str = DEFAULT_BOX_NAME
) -> dict[str, str]:
    """Return the Verilog, manifest, tool scripts and any C driver of the box `design`, by name.

    FuseSoC's `sim` target checks the look at power-up. An ARRIRAW box has no such target, because
    it accepts only whole frames of its clip's size.
    """
    files = design.generate_files(control, name)
    verilog, with_bench = files[f"{name}.v"], not design.shape.raw
    if has_driver := control.kind == "axi":
        files |= generate_driver(design.shape, design.contents, name, control.clock_mhz)
    return files | generate_recipes(design.fit.design, name, verilog, with_bench, has_driver)


def build_box_bitstream(
    design: BoxDesign,
    directory: CoreDirectory,
    board: Board,
    *,
    baud: int,
    mode: str | None = None,
    signals: VideoIoConfig,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
) -> Bitstream:
    """Write the bitstream of the box `design` for `board` to `directory`, and return its figures.

    Its sources, `synth.json` and the standalone box's Verilog are written too.
    """
    video_mode = board.find_mode(mode)
    control = ControlConfig("uart", board.plan_clocks(video_mode).steady_mhz, baud)
    design = design.schedule_registers(round(control.clock_mhz, 3), BOARD_RESERVED_RESOURCES)
    board_design, signals = adapt_box_to_board(design, board, signals, control.clock_mhz)
    files, result = implement_board(
        lambda cells, _: board_design.build_component(control, cells),
        board,
        video_mode,
        signals=signals,
        seed=seed,
        seeds=seeds,
        comments=design.header_lines,
        multipliers=design.contents.resources.multipliers,
    )
    # A load file is made from the manifest, which therefore describes the box in the bitstream.
    manifest = {"manifest.json": format_json(board_design.build_manifest(control))}
    return write_board_files(
        directory, files | generate_box_files(design, control) | manifest, result
    )


def adapt_box_to_board(
    design: BoxDesign, board: Board, signals: VideoIoConfig, clock_mhz: float
) -> tuple[BoxDesign, VideoIoConfig]:
    """Return `design` with a description that suits `board`, and `signals` with the box's
    encodings.

    An HDMI input or output fixes the signal on its side, even if the box was compiled without one.
    If the board has an input, the description also gives its status block and `clock_mhz`.
    """
    signal_names = design.contents.signal_names
    video_signals = tuple(VideoSignal.parse(name or "rgb") for name in signal_names)
    signals = replace(signals, core_signals=video_signals)
    is_hdmi = signals.get_input_type(board) == "hdmi", signals.should_send_hdmi(board)
    fixed_names = [
        name or (str(signal) if is_hdmi_side else None)
        for name, signal, is_hdmi_side in zip(signal_names, video_signals, is_hdmi, strict=True)
    ]
    contents = design.contents.replace_signals(*fixed_names)
    if board.inputs:
        contents = contents.add_source_status(clock_mhz)
    if board.flash_layout:
        contents = contents.add_presets(board.flash_layout)
    return replace(design, contents=check_description(contents)), signals


def check_description(contents: BoxContents) -> BoxContents:
    """Return `contents`, or raise `InputError` if its description exceeds the box's description
    memory.
    """
    if len(contents.description) >= DESCRIPTION_BYTES:
        raise InputError(
            f"the box's description is over {DESCRIPTION_BYTES - 1} bytes; use a shorter "
            f"{format_option('--shape')}"
        )
    return contents
