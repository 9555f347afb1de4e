"""Declares options, and lays them out in `--help`."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Any

import typer
from typer.core import TyperCommand

MARGIN = 2  # This many spaces precede a row's term, and separate it from its text.
MAX_TERM_WIDTH = 26  # A longer term has a line to itself.
MIN_TEXT_WIDTH = 20
NO_BREAK_SPACE = "\xa0"

HelpRow = tuple[str, str]  # A row is a term, such as an option or a command, and its text.


class HelpHeading(StrEnum):
    """The groups of a command's options, in the order in which `--help` shows them."""

    OUTPUT = "Output"
    BOARD = "Board"
    BOX = "Box"
    LINK = "Link to the box"
    SERVER = "Server"
    LOOK = "Reading looks"
    PORTS = "Ports"
    VIDEO = "Video signals"
    ACCURACY = "Accuracy"
    DEVICE = "Device and timing"
    SIMULATION = "Simulation"
    MEASUREMENT = "Measurement"
    EXTERNAL = "Another design or device"
    SWEEP = "Sweeps"
    FRAME = "ARRIRAW frame (in place of the header's values)"
    ARRIRAW = "ARRIRAW front end"


def declare_option(
    heading: HelpHeading,
    help: str,
    *flags: str,
    metavar: str | None = None,
    choices: Iterable[object] = (),
    default: object = None,
    **settings: Any,
) -> Any:
    """Return a Typer option for a parameter's `Annotated`, to be shown under `heading`.

    Without `flags`, the option is named after the parameter. `choices` are listed instead of a
    `metavar` or, if there is one, after `help`. They are not enforced: the Python API checks
    values, so that both interfaces give the same message. `default` describes the behaviour without
    an option whose own default is None.
    """
    choice_names = [str(choice) for choice in choices]
    if choice_names and metavar:
        help += f" One of {format_alternatives(choice_names)}."
    elif choice_names:
        metavar = "|".join(choice_names)
    if default is not None:
        help += f"  [default: {default}]"
    return typer.Option(*flags, help=help, metavar=metavar, rich_help_panel=heading, **settings)


def format_alternatives(choices: Iterable[object]) -> str:
    """Return `choices` as text, as in `a, b or c`."""
    *others, last = map(str, choices)
    return f"{', '.join(others)} or {last}" if others else last


class GroupedCommand(TyperCommand):
    """A command that groups its options under headings, which Typer does only in its slow Rich
    layout.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Typer imports pydantic to convert any value, which takes a third of a short command's
        # time. A list of looks without options needs no conversion.
        parameters = inspect.signature(self.callback).parameters  # pyright: ignore
        values = {name: parameter.default for name, parameter in parameters.items()}
        required = [name for name, value in values.items() if value is inspect.Parameter.empty]
        has_options = any(text.startswith("-") for text in args) or any(
            parameter.envvar for parameter in self.params
        )
        if required == ["looks"] and args and not has_options:
            ctx.params = values | {"looks": list(args)}
            return []
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (p for p in self.params if p.param_type_name == "argument")
        return ["[OPTIONS]", *(p.metavar or str(p.name).upper() for p in arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[HelpRow]] = {title: [] for title in ("Arguments", *HelpHeading)}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                if parameter.param_type_name == "argument":
                    title, row = "Arguments", (parameter.metavar or row[0], row[1])
                else:
                    title = getattr(parameter, "rich_help_panel", None) or "Other options"
                sections.setdefault(title, []).append(row)
        write_sections(formatter, sections)


def write_sections(formatter: Any, sections: Mapping[str, Sequence[HelpRow]]) -> None:
    """Write the rows of `sections` to `formatter` in two columns, aligned across all sections.

    Unlike Typer's layout, this never breaks a line inside a name such as `ecp5-85f`.
    """
    terms = [term for rows in sections.values() for term, _ in rows]
    term_width = min(max(map(len, terms)), MAX_TERM_WIDTH)
    text_width = max(formatter.width - term_width - 2 * MARGIN, MIN_TEXT_WIDTH)
    margin = " " * MARGIN
    for title, rows in sections.items():
        if rows:
            formatter.write(f"\n{title}:\n")
        for term, text in rows:
            lines = _wrap_text(text, text_width)
            if len(term) > term_width or not lines:
                lines.insert(0, "")
            for index, line in enumerate(lines):
                term_text = "" if index else term
                formatter.write(f"{margin}{term_text:{term_width}}{margin}{line}".rstrip() + "\n")


def _wrap_text(text: str, width: int) -> list[str]:
    """Return `text` wrapped to `width` columns, with each bracketed note kept on one line."""
    text = re.sub(r"\[.*?\]", lambda note: note[0].replace(" ", NO_BREAK_SPACE), text)
    lines = textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)
    return [line.replace(NO_BREAK_SPACE, " ") for line in lines]
