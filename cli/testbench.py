"""Implements the `testbench` command."""

from dataclasses import dataclass
from typing import Annotated

import typer

from ..base.errors import InputError
from ..boards.flow.core_directory import CoreDirectory
from ..gen.emit.files import DEFAULT_CORE_NAME, build_manifest, format_json
from ..sim.testbench import write as benches
from .box_options import BoxOptions
from .help import HelpHeading, declare_option
from .look import LOOKS_HELP
from .options import (
    DesignOptions,
    JsonFlag,
    LookOptions,
    ModuleNameOption,
    OutputDirectoryOption,
    OverwriteFlag,
)
from .results import warn_if_over_bound


@dataclass(frozen=True)
class _OptionalLookOptions(LookOptions):
    """The options that name the looks, of which a box needs none."""

    looks: Annotated[  # pyright: ignore[reportIncompatibleVariableOverride]
        list[str] | None,
        typer.Argument(metavar="LOOK...", help=f"{LOOKS_HELP} Optional with --box."),
    ] = None


@dataclass(frozen=True)
class _BenchDesignOptions(DesignOptions):
    """The options that determine the design in a bench."""

    look: _OptionalLookOptions


def run_testbench(
    output: OutputDirectoryOption,
    options: _BenchDesignOptions,
    box: BoxOptions,
    name: ModuleNameOption = DEFAULT_CORE_NAME,
    seed: Annotated[
        int, declare_option(HelpHeading.SIMULATION, "The seed for the test vectors.", metavar="N")
    ] = 0,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """The bench includes its test vectors, and pytest runs it without lutloom."""
    name = box.get_module_name(name)
    file_names = benches.list_testbench_files(name, box.link.control if box.box else None)
    CoreDirectory(output, name, overwrite).check_files(file_names)
    if box.box:
        from ..api.box import compile_box  # It is slow to import.

        arguments = box.to_compile_arguments(options)
        design = compile_box(options.look.load_chain() if options.look.looks else None, **arguments)
        control = box.link.to_control(arguments["freq_mhz"], design.interface)
        manifest, summary = design.build_manifest(control, name), f"Box        {design.shape}"
    elif not options.look.looks:
        raise InputError("name at least one LOOK, or pass --box")
    else:
        design = options.compile_design()
        warn_if_over_bound(design)
        manifest, summary = build_manifest(design, name), str(design)
    transfers = benches.testbench(
        design, output, name=name, seed=seed, overwrite=overwrite, **vars(box.link)
    )
    if json:
        print(format_json(manifest | {"transfers": transfers}), end="")
    else:
        print(f"{summary}\nWrote {output}, with {transfers:,} input transfers; run pytest there")
