"""Implements the `presets` command."""

from dataclasses import asdict
from typing import Annotated

from ..base.errors import InputError
from ..gen.emit.files import format_json
from ..hw.box.uart import DEFAULT_BAUD
from ..live.client import Box
from ..live.link import TIMEOUT_S
from ..live.preset_store import Preset, check_preset_number
from .box_options import PORT_OPTION, BaudOption, TimeoutOption
from .help import HelpHeading, declare_option
from .options import JsonFlag


def run_presets(
    port: Annotated[str, PORT_OPTION],
    select: Annotated[
        int | None,
        declare_option(
            HelpHeading.BOX, "Show this preset, now and after each power-up.", metavar="N"
        ),
    ] = None,
    erase: Annotated[
        int | None, declare_option(HelpHeading.BOX, "Erase this preset.", metavar="N")
    ] = None,
    baud: BaudOption = DEFAULT_BAUD,
    timeout: TimeoutOption = TIMEOUT_S,
    json: JsonFlag = False,
) -> None:
    """The command lists the presets after any change. To store one, use `load --preset`."""
    if erase is not None:
        check_preset_number(erase, minimum=0)
    if select is not None:
        check_preset_number(select)
        if select == erase:
            raise InputError(f"--select and --erase both name preset {select}")
    with Box(port, baud=baud, timeout_s=timeout) as box:
        if select is not None:
            box.select_preset(select)
        if erase is not None:
            box.erase_preset(erase)
        presets, shape = box.list_presets(), box.shape
    if json:
        print(format_json({"shape": shape, "presets": list(map(asdict, presets))}), end="")
        return
    print(f"Box        {shape}")
    for preset in presets:
        print(f"Preset {preset.number:<3} {_describe_preset(preset)}")
    if not presets:
        print("Presets    none; store one with `lutloom load LOOK... --preset 1`")


def _describe_preset(preset: Preset) -> str:
    """Return the name of `preset`, followed by its state unless it is merely available."""
    name = preset.name or "(no name)"
    if preset.problem:
        return f"{name}  [ignored: {preset.problem}]"
    if preset.selected:
        return f"{name}  [{'active, and ' if preset.active else ''}shown at power-up]"
    return name
