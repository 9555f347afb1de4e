"""Programs a board with a bitstream, through openFPGALoader."""

import os
import shlex
import shutil
import tempfile
from pathlib import Path

from ...base import progress
from ...base.errors import InputError, ToolError
from ...base.option_names import format_option
from ...base.output import PathLike
from ...base.tool import describe_exit, run_process
from ..tops.board import Board
from . import vivado

LOADER_PROGRAM = "openFPGALoader"
MAX_OUTPUT_LINES = 5  # An error message quotes this many of the loader's last lines.


def build_loader_command(
    board: Board, file: PathLike, loader_board: str | None = None, flash: bool = False
) -> list[str]:
    """Return the openFPGALoader command that loads `file` into `board`, or into its `flash`.

    `loader_board` is openFPGALoader's name for a board revision, by default the first. As in
    Amaranth, the variable `OPENFPGALOADER` may name the executable.
    """
    executable = os.environ.get("OPENFPGALOADER") or LOADER_PROGRAM
    options = ["--board", loader_board or board.loaders[0], *(["--write-flash"] if flash else [])]
    return [executable, *options, str(Path(file).absolute())]


def check_flash(board: Board, flash: bool) -> None:
    """Raise `InputError` if `flash` is requested but `board` has no configuration flash to
    write.
    """
    if flash and not board.has_flash:
        raise InputError(
            f"{format_option('--flash')}: the flash of {board.name} is for its ARM cores; use "
            f"{format_option('--program')}"
        )


def program_board(board: Board, file: PathLike, flash: bool = False) -> None:
    """Load `file` into `board`, or into its `flash`, trying each board revision in turn."""
    if Path(file).name == vivado.SCRIPT_FILE:
        raise ToolError(
            f"cannot find {vivado.PROGRAM}, so there is no bitstream to load. The project is "
            f"written; in {Path(file).parent}, run\n  {vivado.COMMAND}\n  "
            + shlex.join(build_loader_command(board, Path(file).with_suffix(".bit"), flash=flash))
        )
    first_command = build_loader_command(board, file, flash=flash)
    if not shutil.which(first_command[0]):
        raise ToolError(
            f"cannot find {first_command[0]}: install it, or name it in OPENFPGALOADER. "
            f"The bitstream is written; load it with\n  {shlex.join(first_command)}"
        )
    failures = []
    with (
        progress.track_task(f"Programming the {board.name}{' and its flash' if flash else ''}"),
        tempfile.TemporaryDirectory(prefix="lutloom-") as log_directory,
    ):
        log_path = Path(log_directory) / "loader.log"
        for loader_board in board.loaders:
            arguments = build_loader_command(board, file, loader_board, flash)
            # `OPENFPGALOADER` may name a script that runs sudo, which prompts for a password.
            if not (status := run_process(arguments, log_path, foreground=True)):
                return
            output_lines = log_path.read_text(errors="replace").splitlines()[-MAX_OUTPUT_LINES:]
            failures += [f"{shlex.join(arguments)} {describe_exit(status)}"]
            failures += [f"  {line}" for line in output_lines]
    raise ToolError("\n  ".join([f"{LOADER_PROGRAM} failed; is the board plugged in?", *failures]))
