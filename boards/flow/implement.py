"""Turns a board's top into a bitstream or a Vivado project, and suggests options if that fails."""

import math
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...base import progress
from ...base.cache import ensure_cache_entry
from ...base.errors import FitError, LutloomWarning
from ...base.option_names import format_option
from ...gen.emit.files import (
    format_json,
)
from ...hw.datapath.fabric import Resources
from ...hw.video.mode import VideoMode
from ..families.device import Family
from ..families.xc7 import XC7
from ..targets import suggest_larger_board
from ..tops import TOP_MODULE_NAME
from ..tops.board import Board
from ..tops.edid import build_edid
from ..tops.signals import VideoIoConfig
from ..tops.top import ProcessorFactory, TopSources, generate_top_sources
from . import vivado
from .bitstream_result import Bitstream
from .core_directory import CoreDirectory
from .synth import Synthesis, synthesise_untimed
from .timing import apply_clock_ratings, describe_timing_failure, map_clocks_to_domains
from .tools import (
    DEFAULT_SEEDS,
    RouteResult,
    TooLargeError,
    check_seeds,
    get_tool_version,
    route_netlist,
    run_yowasp,
    synthesise_netlist,
)

ROUTED_DESIGN_FILE = "routed.txt"

FileContents = dict[str, str | bytes]


def implement_board(
    factory: ProcessorFactory,
    board: Board,
    mode: VideoMode,
    *,
    signals: VideoIoConfig | None = None,
    seed: int = 1,
    seeds: int = DEFAULT_SEEDS,
    comments: Sequence[str] = (),
    multipliers: int = 0,
) -> tuple[FileContents, Bitstream]:
    """Build the top module of `board` around the processor that `factory` creates, and route it.

    Return the output files by name, and the area and timing. An AMD board gets a Vivado project
    instead of a bitstream. `comments` head the Verilog, and `multipliers` is the number that the
    processor uses. Raise `FitError` if the design is too large or misses timing.
    """
    check_seeds(seed, seeds)
    signals = signals or VideoIoConfig()
    signals.check_board_support(board)
    for message in _iter_board_warnings(board, mode, signals):
        warnings.warn(message, LutloomWarning, stacklevel=2)
    with progress.track_task("Writing Verilog"):
        comments = [*comments, f"For {board.name} at {mode.name}."]
        top_sources = generate_top_sources(factory, board, mode, signals, comments, multipliers)
    files: FileContents = {
        f"{TOP_MODULE_NAME}.v": top_sources.verilog,
        _get_constraints_name(board): top_sources.constraints,
    }
    if board.inputs:
        files["edid.bin"] = build_edid(mode, hdmi=signals.get_input_type(board) == "hdmi")
    try:
        if board.device.family is XC7:
            tool_files, result = _create_vivado_project(top_sources, board, mode)
        else:
            tool_files, result = _route_board(top_sources, board, mode, seed, seeds)
    except TooLargeError as error:
        raise FitError(
            "\n  ".join([str(error), *_suggest_overflow_options(board, error.counts)])
        ) from None
    return files | tool_files | {"synth.json": format_json(result.as_dict())}, result


def write_board_files(
    directory: CoreDirectory, files: FileContents, result: Bitstream
) -> Bitstream:
    """Write `files` to `directory`, and build them if they are a Vivado project and Vivado is
    installed.

    Return `result`, updated with Vivado's timing if it ran.
    """
    directory.write_files(files)
    if (
        result.file != vivado.SCRIPT_FILE
        or (slacks_ns := vivado.build_project(directory.path)) is None
    ):
        return result
    clocks = {name: dict(clock) for name, clock in result.clocks.items()}
    for name, slack_ns in slacks_ns.items():
        clocks[name]["fmax_mhz"] = _floor_to_khz(1e3 / (1e3 / clocks[name]["freq_mhz"] - slack_ns))
    result = replace(result, **clocks["steady"], clocks=clocks, file=f"{TOP_MODULE_NAME}.bit")
    directory.write_files({"synth.json": format_json(result.as_dict())})
    return result


def _iter_board_warnings(board: Board, mode: VideoMode, signals: VideoIoConfig) -> Iterator[str]:
    """Yield warnings about exceeded ratings, an experimental input, and output that may be
    misread.
    """
    if overdriven_parts := board.list_overdriven_parts(mode):
        *names, last_name = (other.name for other in board.modes if board.is_within_ratings(other))
        rated_modes = f"{', '.join(names)} or {last_name}" if names else last_name
        yield (
            f"{mode.name} runs {' and '.join(overdriven_parts)} of {board.name} faster than "
            f"{board.output.rating_source} rates them; {format_option('--mode')} {rated_modes} "
            "stays within it"
        )
    if board.hdmi_input_warning and signals.get_input_type(board) == "hdmi":
        yield f"{board.name}: {board.hdmi_input_warning}"
    out_signal = signals.core_signals[1]
    if not out_signal.is_rgb and not signals.should_send_hdmi(board):
        yield f"a DVI monitor takes the output for R'G'B', so it will misread {out_signal}"
    elif not out_signal.is_rgb and not out_signal.legal:
        yield f"many monitors take all Y'CbCr to be at legal range, and would misread {out_signal}"
    if signals.hdr and out_signal.encoding == "ycbcr709":
        yield f"an HDR monitor expects BT.2020, and may misread {out_signal}; use ycbcr2020"


def _get_constraints_name(board: Board) -> str:
    return f"{TOP_MODULE_NAME}.{board.device.family.shell.constraints_suffix}"


def _create_vivado_project(
    top: TopSources, board: Board, mode: VideoMode
) -> tuple[FileContents, Bitstream]:
    """Return the Vivado script for `top`, and a result with Yosys's resource counts and no timing.

    The input and pixel clocks are at the nominal rate of `mode`, as Vivado constrains them.
    """
    platform, clocking = board.platform(), board.plan_clocks(mode)
    (part,) = board.device.family.shell.get_part_options(platform)
    rates_mhz = {"steady": clocking.steady_mhz, "input": mode.pixel_mhz, "pixel": mode.pixel_mhz}
    synthesis = synthesise_untimed(
        top.verilog, TOP_MODULE_NAME, board.device.fabric, round(rates_mhz["steady"], 3)
    )
    clocks = {name: {"freq_mhz": round(mhz, 3)} for name, mhz in rates_mhz.items()}
    serial_mhz, rated_mhz = (
        board.output.serial_ratio * mode.pixel_mhz,
        board.device.family.shell.max_output_mhz,
    )
    if serial_mhz > rated_mhz:
        clocks["serial"] = {"freq_mhz": serial_mhz, "rated_mhz": rated_mhz}
    result = _make_bitstream_result(
        replace(synthesis, speed=int(platform.speed)), board, mode, clocks, vivado.SCRIPT_FILE
    )
    return {vivado.SCRIPT_FILE: vivado.generate_script(part, rates_mhz)}, result


def _make_bitstream_result(
    synthesis: Synthesis, board: Board, mode: VideoMode, clocks: Mapping[str, Any], file: str
) -> Bitstream:
    """Return `synthesis` extended with the board, the video mode, the clocks and the output
    `file`.
    """
    pixel_mhz = round(board.plan_clocks(mode).pattern_mhz, 3)
    return Bitstream(
        **vars(synthesis),
        board=board.name,
        mode=mode.name,
        pixel_mhz=pixel_mhz,
        clocks=clocks,
        file=file,
    )


def _route_board(
    top: TopSources, board: Board, mode: VideoMode, seed: int, seeds: int
) -> tuple[FileContents, Bitstream]:
    """Synthesise, route and pack `top`. Return the bitstream by file name, and nextpnr's figures.

    Raise `FitError` if none of the `seeds` seeds from `seed` on meets every clock.
    """
    family, platform, constraints_name = (
        board.device.family,
        board.platform(),
        _get_constraints_name(board),
    )
    shell, speed = family.shell, int(platform.speed) if family.speed_grades else 0
    options = [*shell.get_part_options(platform), f"--{shell.constraints_suffix}", constraints_name]
    has_serial_clock = "serial" in top.clocks_mhz
    route_result = route_netlist(
        synthesise_netlist(family, top.verilog, TOP_MODULE_NAME),
        family,
        options,
        files={constraints_name: top.constraints},
        seed=seed,
        seeds=seeds,
        fabric=board.device.fabric,
        output_options=(shell.routed_output_option, ROUTED_DESIGN_FILE),
        adjust_timing=lambda route_result: apply_clock_ratings(
            map_clocks_to_domains(route_result, top.clocks_mhz), family, speed
        ),
        place_cells=partial(shell.place_serialiser, platform, top.package_pins)
        if has_serial_clock
        else None,
    )
    if route_result.timing_ratio < 1:
        raise FitError("\n  ".join(describe_timing_failure(route_result, board, mode, seed, seeds)))

    clocks = {
        name: {"freq_mhz": round(clock.target_mhz, 3), "fmax_mhz": _floor_to_khz(clock.fmax_mhz)}
        for name, clock in route_result.clocks.items()
    }
    if "serial" in clocks and clocks["serial"]["freq_mhz"] > shell.max_output_mhz:
        clocks["serial"]["rated_mhz"] = shell.max_output_mhz
    synthesis = Synthesis.from_route(route_result, board.device, speed, freq_mhz=0)
    # The overall rates are those of the look's clock.
    synthesis = replace(
        synthesis, **clocks["steady"], limited_by=route_result.clocks["steady"].limited_by
    )
    file = f"{TOP_MODULE_NAME}.{shell.bitstream_suffix}"
    return {file: _pack_bitstream(family, route_result)}, _make_bitstream_result(
        synthesis, board, mode, clocks, file
    )


def _floor_to_khz(mhz: float) -> float:
    """Return the frequency `mhz`, in MHz, rounded down to three decimals."""
    return math.floor(mhz * 1000) / 1000


def _pack_bitstream(family: Family, route_result: RouteResult) -> bytes:
    """Return the bitstream that the packer of `family` makes from `route_result`. It is cached."""
    package, (tool, *options) = f"nextpnr-{family.name}", family.shell.packer_command

    def build_entry(directory: Path) -> None:
        shutil.copy(route_result.directory / ROUTED_DESIGN_FILE, directory)
        with progress.track_task("Packing the bitstream"):
            run_yowasp(package, tool, [*options, ROUTED_DESIGN_FILE, "bitstream"], directory)
        (directory / ROUTED_DESIGN_FILE).unlink()

    key = [get_tool_version(package), family.shell.packer_command, route_result.directory.name]
    return (ensure_cache_entry("packed", key, build_entry) / "bitstream").read_bytes()


def _suggest_overflow_options(board: Board, counts: Mapping[str, int]) -> Iterator[str]:
    """Yield suggestions for a design whose resource `counts` exceed the capacity of `board`."""
    used_resources = Resources(**counts)
    yield from suggest_larger_board(board, lambda fabric: not fabric.find_overflows(used_resources))
    yield (
        f"fewer {format_option('--in-bits')} and {format_option('--out-bits')}, a larger "
        f"{format_option('--max-error')} or a smaller cube reduce the area"
    )
