"""Runs a command, and turns errors and warnings into messages and exit statuses."""

import atexit
import errno
import gc
import inspect
import io
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ..base import progress
from ..base.errors import InfeasibleError, InputError, LutloomError, LutloomWarning
from ..base.option_names import use_flag_names
from ..base.termination import unwind_on_termination
from .commands import COMMAND_SECTIONS, COMMANDS
from .display import ProgressDisplay
from .groups import expand_option_groups
from .help import GroupedCommand, write_sections

GC_THRESHOLD = 20_000  # allocations between collections; circuits make few cycles
TYPER_SETTINGS: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}


class _LazyCommandMap(Mapping[str, Any]):
    """Maps names to Typer commands, and imports and builds each one only when it is looked up."""

    def __getitem__(self, name: str) -> Any:
        command = COMMANDS[name]
        module, _, function_name = command.function.rpartition(".")
        function = getattr(import_module(f".{module}", __package__), function_name)
        help_text = f"{command.summary}\n\n{inspect.getdoc(function) or ''}"
        command_app = typer.Typer(**TYPER_SETTINGS)
        command_app.command(name, cls=GroupedCommand, help=help_text)(
            expand_option_groups(function)
        )
        return typer.main.get_command(command_app)

    def __iter__(self) -> Iterator[str]:
        return iter(COMMANDS)

    def __len__(self) -> int:
        return len(COMMANDS)


class _RootGroup(TyperGroup):
    """The top-level command group, which lists the commands without importing them."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands: Any = _LazyCommandMap()

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Converting even one flag makes Typer import pydantic, which would double the time.
        _show_version(args == ["--version"])
        return super().parse_args(ctx, args)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return self.commands[cmd_name] if cmd_name in COMMANDS else None

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = {
            title: [(command.name, command.summary) for command in commands]
            for title, commands in COMMAND_SECTIONS.items()
        }
        write_sections(formatter, sections)


app = typer.Typer(
    cls=_RootGroup,
    no_args_is_help=True,
    epilog="`lutloom COMMAND --help` shows a command's options.",
    **TYPER_SETTINGS,
)


def _show_version(is_requested: bool) -> None:
    """Print the version and exit, if `is_requested`."""
    if is_requested:
        from importlib.metadata import version  # It is slow to import.

        print(f"lutloom {version('lutloom')}")
        raise typer.Exit


@app.callback()
def _handle_root_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Compile colour transforms into FPGA pipelines that stay within one code."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _discard_stdout() -> None:
    """Redirect standard output to the null device, so that the flush at exit cannot fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch_command(arguments: list[str], owns_process: bool) -> None:
    """Run the command in `arguments`, and raise `SystemExit` with its status.

    With `owns_process`, process-wide settings make the command start and exit quickly.
    """
    if owns_process:
        # The matrices are too small to gain from threads, and idle ones spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments and arguments[0] in COMMANDS:  # The root group would import pydantic.
        name, *command_arguments = arguments
        if owns_process:
            gc.set_threshold(0)  # This suspends collections.
        command = _LazyCommandMap()[name]
        if owns_process:
            gc.freeze()  # Modules live until exit, so no collection needs to traverse them.
            gc.set_threshold(GC_THRESHOLD)
            atexit.register(gc.freeze)  # The collections at exit skip the other objects too.
        command(command_arguments, prog_name=f"lutloom {name}")
    else:
        app(arguments, prog_name="lutloom")


def main(arguments: list[str] | None = None) -> int:
    """Run the command in `arguments`, by default the process's own, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # The locale may not encode a file's title.
        sys.stdout.reconfigure(errors="backslashreplace")
    with (
        unwind_on_termination(),
        use_flag_names(),
        warnings.catch_warnings(),
        progress.use_display(ProgressDisplay()),
    ):
        warnings.simplefilter("default", LutloomWarning)
        warnings.showwarning = _show_warning
        try:
            try:
                _dispatch_command(
                    sys.argv[1:] if arguments is None else arguments, arguments is None
                )
            except SystemExit as exit_request:
                print(end="", flush=True)  # A write error must surface here, not at exit.
                return exit_request.code if isinstance(exit_request.code, int) else 0
        except LutloomError as error:
            lines = error.iter_lines() if isinstance(error, InfeasibleError) else iter([str(error)])
            print(f"error: {next(lines)}", file=sys.stderr, flush=True)
            for line in lines:
                print(line, file=sys.stderr, flush=True)
            return error.exit_status
        except BrokenPipeError:  # as in `lutloom eval ... | head`
            _discard_stdout()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            _discard_stdout()
            target = error.filename or "the output"
            print(f"error: cannot write {target}: {error.strerror}", file=sys.stderr)
            return InputError.exit_status
    return 0
