"""Joins the Verilog files of a design under test into one text that builds in any directory."""

import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...base.digest import hash_content, hash_file
from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.output import PathLike
from ...base.printable import quote_text, sanitise_text
from .verilator import VERILATOR_ROOT

PREPROCESSOR_TIMEOUT_S = 60
MAX_ERROR_LINES = 3
_PACKAGE_DECLARATION = re.compile(rb"(?m)^[ \t]*package\s+(\w+)")
_MODULE_DECLARATION = re.compile(r"\b(?:macro)?module\s+(?:automatic\s+|static\s+)?([\w$]+)")
_FILE_START = re.compile(r'(?m)^`line 1 "(.*)" 1$')
_STRING_LITERAL = re.compile(r'"((?:[^"\\\n]|\\.)*)"')


@dataclass(frozen=True)
class DutSources:
    """The preprocessed `text` of a design, and the name of its `top` module.

    `files` are its sources, its includes and the data files that it names. `digest` covers them.
    """

    text: str
    top: str
    files: tuple[Path, ...]
    digest: str

    @classmethod
    def from_files(cls, files: Sequence[PathLike], top: str | None) -> "DutSources":
        """Preprocess `files`, in which a directory is one to search for includes and data files.

        The directories of the files are searched too, after the working directory.
        """
        paths = list(dict.fromkeys(Path(file).absolute() for file in files))
        sources = [path for path in paths if not path.is_dir()]
        if not sources:
            raise InputError(f"{format_option('--dut')} names no Verilog file")
        for path in paths:
            if re.search(r'["\\\n]', str(path)) or os.path.expandvars(path) != str(path):
                raise InputError(
                    f"{sanitise_text(str(path))}: Verilator cannot open a path that contains a "
                    "double quote, a backslash, a newline or an environment variable; rename it"
                )
        directories = [Path.cwd(), *(path if path.is_dir() else path.parent for path in paths)]
        named_files: dict[Path, None] = {}

        def resolve_literal(literal: re.Match[str]) -> str:
            for directory in directories:
                if os.path.isfile(path := directory / literal[1]):
                    named_files[path] = None
                    return literal[0] if directory is directories[0] else f'"{path}"'
            return literal[0]

        text = _run_preprocessor(_sort_packages_first(sources), directories)
        text = _STRING_LITERAL.sub(resolve_literal, text)
        top = _select_top(text, top, sources)
        digest = hash_content(text, top, *map(hash_file, named_files))
        return cls(text, top, tuple(dict.fromkeys([*sources, *named_files])), digest)

    def restrict_keywords(self) -> "DutSources":
        """Return these sources with each `.v` file as Verilog-2005, in which `bit` is a name."""

        def add_directive(start: re.Match[str]) -> str:
            version = {".v": "1364-2005", ".sv": "1800-2017"}.get(Path(start[1]).suffix)
            return f'`begin_keywords "{version}"\n{start[0]}' if version else start[0]

        return replace(self, text=_FILE_START.sub(add_directive, self.text))


def _sort_packages_first(sources: Sequence[Path]) -> list[Path]:
    """Return `sources` in their order, except that each package precedes the files that use it."""
    contents = {}
    for path in sources:
        if path.suffix.lower() in (".vhd", ".vhdl"):
            raise InputError(f"{path}: Verilator cannot run VHDL; convert it to Verilog first")
        try:
            contents[path] = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
        if b"\0" in contents[path]:
            raise InputError(f"{path}: it is binary or UTF-16; Verilator reads ASCII or UTF-8")
    owners = {
        name: path for path in sources for name in _PACKAGE_DECLARATION.findall(contents[path])
    }
    ordered: list[Path] = []

    def add_source(path: Path) -> None:
        if (content := contents.pop(path, None)) is not None:
            for name, owner in owners.items():
                if name + b"::" in content:
                    add_source(owner)
            ordered.append(path)

    for path in sources:
        add_source(path)
    return ordered


def _run_preprocessor(sources: Sequence[Path], directories: Sequence[Path]) -> str:
    """Return `sources` with their macros and includes expanded, and with `line` directives."""
    includes = [f"-I{directory}" for directory in dict.fromkeys(directories)]
    options = ["-E", "-Wno-fatal", "--no-std", "--relative-includes", *includes]
    try:
        result = subprocess.run(
            [VERILATOR_ROOT / "bin/verilator_bin", *options, *sources],
            env=os.environ | {"VERILATOR_ROOT": str(VERILATOR_ROOT)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=PREPROCESSOR_TIMEOUT_S,
            encoding="utf-8",
            errors="replace",
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"{sources[0]}: preprocessing took over {PREPROCESSOR_TIMEOUT_S} s"
        ) from None
    if result.returncode:
        raise make_compile_error(result.stderr)
    return result.stdout


def make_compile_error(log: str) -> InputError:
    """Return the error for a design that does not compile, with the errors in Verilator's `log`."""
    lines = re.findall(r"(?m)^%Error(?:-\w+)?: (?!Exiting due)(.*)", log) or log.splitlines()[-1:]
    messages = map(sanitise_text, lines[:MAX_ERROR_LINES])
    return InputError("\n  ".join(["the design does not compile in Verilator:", *messages]))


def _select_top(text: str, top: str | None, sources: Sequence[Path]) -> str:
    """Return `top`, or by default the only module of `text` that no other one instantiates."""
    text = _STRING_LITERAL.sub("", text)
    modules, option = _MODULE_DECLARATION.findall(text), format_option("--dut-top")
    if not modules:
        raise InputError(f"{', '.join(map(str, sources))}: found no module with a simple name")
    if top is not None:
        if top in modules:
            return top
        raise InputError(
            f"{option}: there is no module {quote_text(top)}; the files have {', '.join(modules)}"
        )
    text = re.sub(r"\bendmodule\s*:\s*[\w$]+", "", _MODULE_DECLARATION.sub("", text))
    roots = [x for x in modules if not re.search(r"{0}(?<!\w{0})[\s#]".format(re.escape(x)), text)]
    if len(roots) != 1:
        raise InputError(f"name the top module with {option}; the files have {', '.join(modules)}")
    return roots[0]
