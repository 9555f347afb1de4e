"""Implements the `bitstream` and `boards` commands, and the board options that `box` shares."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from ..api import core as api
from ..base.errors import FitError, LutloomWarning
from ..boards.flow import vivado
from ..boards.flow.bitstream import bitstream as build_bitstream
from ..boards.flow.bitstream_result import Bitstream
from ..boards.flow.core_directory import CoreDirectory, list_board_files
from ..boards.flow.program import check_flash, program_board
from ..boards.targets import find_board, load_boards, suggest_larger_board
from ..boards.tops.board import INPUT_RESOURCES, Board
from ..boards.tops.signals import INPUT_EDGES, INPUT_RANGES, VideoIoConfig
from ..gen.compiler.design import Design
from ..gen.emit.files import DEFAULT_CORE_NAME
from ..gen.ir.signals import VideoSignal
from ..gen.video.adapter import Video
from ..hw.datapath.fabric import Fabric
from ..hw.video.convert import MAX_CHANNEL_BITS
from ..hw.video.hdmi.packets import HDR_TRANSFER_CODES
from ..hw.video.mode import CHANNEL_BITS, MODES
from ..hw.video.viewer import get_transmitted_bits
from .help import HelpHeading, declare_option
from .options import (
    CoreOptions,
    JsonFlag,
    LookOptions,
    OutputDirectoryOption,
    OverwriteFlag,
    SeedOptions,
)
from .results import show_resource_counts, show_synthesis, warn_if_over_bound
from .video_options import VideoOptions

VideoModeOption = Annotated[
    str | None,
    declare_option(
        HelpHeading.BOARD,
        "The video mode; `lutloom boards` says which a board can show.",
        metavar="NAME",
        choices=MODES,
        default="the board's",
    ),
]
ProgramFlag = Annotated[
    bool,
    declare_option(
        HelpHeading.BOARD,
        "Program the board with openFPGALoader; an ECP5 keeps it until power-off.",
        "--program",
    ),
]
FlashFlag = Annotated[
    bool,
    declare_option(
        HelpHeading.BOARD, "Write the board's flash, so that it loads at power-up.", "--flash"
    ),
]


@dataclass(frozen=True)
class CableOptions:
    """The options for a board's video input and output."""

    input: Annotated[
        str | None,
        declare_option(
            HelpHeading.BOARD,
            "The video input.",
            choices=INPUT_RESOURCES,
            default="the board's first",
        ),
    ] = None
    input_range: Annotated[
        str | None,
        declare_option(
            HelpHeading.BOARD,
            "The range of an HDMI source.",
            choices=INPUT_RANGES,
            default="as it states",
        ),
    ] = None
    input_edge: Annotated[
        str,
        declare_option(
            HelpHeading.BOARD, "The clock edge that samples a parallel input.", choices=INPUT_EDGES
        ),
    ] = "rising"
    input_delay: Annotated[
        int | None,
        declare_option(
            HelpHeading.BOARD,
            "The delay of a parallel input, 0 to 127 taps of 25 ps. More gives more hold time.",
            metavar="TAPS",
            default="what suits a TFP401",
        ),
    ] = None
    hdr: Annotated[
        str | None,
        declare_option(
            HelpHeading.BOARD, "Tell the monitor that it is HDR.", choices=HDR_TRANSFER_CODES
        ),
    ] = None
    dvi: Annotated[
        bool, declare_option(HelpHeading.BOARD, "Send DVI, for a monitor without HDMI.", "--dvi")
    ] = False

    def find_and_check_board(
        self, board_name: str, mode: str | None, flash: bool, video: Video | None
    ) -> Board:
        """Return the board called `board_name`. Raise `InputError` if an option does not suit
        it.
        """
        board = find_board(board_name)
        board.find_mode(mode)
        check_flash(board, flash)
        self._build_signals(video).check_board_support(board)
        return board

    def warn_of_width_mismatch(
        self, board: Board, video: Video | None, in_bits: int, out_bits: int
    ) -> None:
        """Warn if `in_bits` or `out_bits` exceeds the width that the video cables of `board`
        carry.
        """
        signals, mismatches, suggested_options = self._build_signals(video), [], []
        subsampled = signals.core_signals[1].subsampled
        cable_bits = get_transmitted_bits(out_bits, subsampled)
        if in_bits > CHANNEL_BITS and signals.get_input_type(board) != "hdmi":
            mismatches.append(f"the input's {CHANNEL_BITS} bits are widened")
            suggested_options.append(f"--in-bits {CHANNEL_BITS}")
        if out_bits > cable_bits:
            mismatches.append(f"the output is cut to {cable_bits} bits")
            suggested_options.append(f"--out-bits {cable_bits}")
        if mismatches:
            message = (
                f"{' and '.join(mismatches)}; "
                f"with {' '.join(suggested_options)} the bound holds from pin to pin"
            )
            if out_bits > cable_bits and board.output.supports_hdmi and not subsampled:
                message += (
                    f", and on HDMI --out-signal ycbcr709-422 carries up to {MAX_CHANNEL_BITS} bits"
                )
            warnings.warn(message, LutloomWarning, stacklevel=1)

    def _build_signals(self, video: Video | None) -> VideoIoConfig:
        """Return the board's signal settings from these options and the encodings in `video`."""
        video = video or Video()
        video_signals = VideoSignal.parse(video.in_signal), VideoSignal.parse(video.out_signal)
        cable_settings = self.input, self.input_range, self.hdr, self.dvi
        return VideoIoConfig(self.input_edge, self.input_delay, *cable_settings, video_signals)


@dataclass(frozen=True)
class BoardOptions:
    """The options that select the board and its video mode, and whether to program it."""

    board: Annotated[
        str, declare_option(HelpHeading.BOARD, "The board.", metavar="NAME", choices=load_boards())
    ]
    mode: VideoModeOption = None
    program: ProgramFlag = False
    flash: FlashFlag = False


@dataclass(frozen=True)
class BoardCoreOptions(CoreOptions):
    """A core's options on a board, where the video mode sets the default clock rate."""

    freq: Annotated[
        float | None,
        declare_option(
            HelpHeading.DEVICE,
            "The clock rate to place the look's registers for; a higher one gives more margin.",
            metavar="MHZ",
            default="the mode's",
        ),
    ] = None


def run_bitstream(
    output: OutputDirectoryOption,
    look: LookOptions,
    board_options: BoardOptions,
    cables: CableOptions,
    core: BoardCoreOptions,
    video: VideoOptions,
    seed_options: SeedOptions,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """The bitstream turns the board into a LUT box. The output directory also gets the Verilog,
    synth.json and edid.bin. An AMD board gets a Vivado project, which is built if vivado is on the
    PATH.
    """
    board = cables.find_and_check_board(
        board_options.board, board_options.mode, board_options.flash, video.to_video()
    )
    file_names = list_board_files(DEFAULT_CORE_NAME, board)
    CoreDirectory(output, DEFAULT_CORE_NAME, overwrite).check_files(file_names)
    chain, keywords = look.load_chain(), core.to_compile_arguments()
    keywords["video"] = video.to_video()
    design = _compile_for_board(board, lambda device: api.compile(chain, device=device, **keywords))
    warn_if_over_bound(design)
    cables.warn_of_width_mismatch(board, video.to_video(), design.input.bits, design.output.bits)
    result = build_bitstream(
        design,
        output,
        board=board.name,
        mode=board_options.mode,
        freq_mhz=core.freq,
        overwrite=overwrite,
        **vars(cables),
        **vars(seed_options),
    )
    show_bitstream(result, output, json)
    if board_options.program or board_options.flash:
        program_board(board, output / result.file, board_options.flash)


def _compile_for_board(board: Board, compile_for_device: Callable[[str], Design]) -> Design:
    """Return the design that `compile_for_device` gives for the device of `board`.

    If it does not fit, add the boards with the smallest sufficient device to the `FitError`.
    """

    def is_sufficient(fabric: Fabric) -> bool:
        try:
            with api.skip_certification():
                compile_for_device(fabric.name)
        except FitError:
            return False
        return True

    try:
        return compile_for_device(board.device.name)
    except FitError as error:
        if suggestion := next(suggest_larger_board(board, is_sufficient), None):
            raise FitError(f"{error}\n  {suggestion}") from None
        raise


def show_bitstream(result: Bitstream, directory: Path, as_json: bool = False) -> None:
    """Print the area and clocks of `result`, whose files are in `directory`, as text or as JSON."""
    if not as_json:
        print(f"Board      {result.board} at {result.mode}")
    if result.fmax_mhz is None:
        show_resource_counts(
            result, f"to get a bitstream, run in {directory}: {vivado.COMMAND}", as_json
        )
    else:
        show_synthesis(result, as_json=as_json)
    if as_json:
        return
    for name, clock in result.clocks.items():
        if name != "steady" and "fmax_mhz" in clock:  # The look's clock is printed above.
            fmax_mhz, freq_mhz = clock["fmax_mhz"], clock["freq_mhz"]
            rated_mhz = clock.get("rated_mhz")
            rating_note = (
                f", but its output registers are rated to {rated_mhz:g}" if rated_mhz else ""
            )
            print(
                f"           {fmax_mhz:.1f} MHz for {name}; {freq_mhz:g} MHz is needed{rating_note}"
            )
    print(f"Wrote      {directory / result.file}", flush=True)


def run_boards() -> None:
    """Each board's default mode is listed first."""
    for board in load_boards().values():
        modes = sorted(board.modes, key=lambda mode: mode.name != board.default_mode)
        mode_names = " ".join(
            mode.name if board.is_within_ratings(mode) else f"{mode.name}*" for mode in modes
        )
        input_names = ", ".join(board.inputs) or "pattern only"
        print(f"{board.name:12}{board.device.name:12}{input_names:16}{mode_names}")
    print("* faster than the output's pins or registers are rated")
