"""Maintains the routed figures of docs/results.md, each recorded with a digest of its logic.

    python bench/routes.py stale               lists the routes whose logic has changed
    python bench/routes.py measure [NAME...]   routes those again, or the named ones
    python bench/routes.py table               writes the page's table from the record

`measure` updates routes.json and the page after each route. Most looks need LUTLOOM_CORPUS.
"""

import argparse
import hashlib
import io
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import aces
import cubes
import look_selection

import lutloom
from lutloom import cli
from lutloom.boards.flow import tools

RECORD = Path(__file__).with_name("routes.json")
PAGE = Path(__file__).parent.parent / "docs" / "results.md"
FORMAT = 1
TOOLS = "yosys", "nextpnr-ecp5", "nextpnr-ice40"
HEADING = "| Route | MHz | Needed | Seed | LUTs | Flip-flops | Block RAMs | Multipliers | Latency |"
ACCEPTANCE = [
    name for name, look in look_selection.read_look_list().items() if look.get("acceptance")
]
ARRIRAW = "--in-format arriraw --max-width 3424 --exposure-index 800"
UHD_BOX = "--box --shape curve,cube33,curve --single-bank --pixels-per-clock 4 --control axi"
CUBE65_SHAPE = "curve,matrix,curve,matrix,cube65,curve"
HDMI = "--input hdmi --in-signal ycbcr709-422 --out-signal ycbcr709-422"

# Each route's name, its look, and the command with its options.
ROUTES: dict[str, tuple[str | None, str]] = {
    "demo": ("builtin:demo", "synth"),
    **{name: (name, "synth") for name in ACCEPTANCE},
    "cube33@2px": ("cube33", "synth --pixels-per-clock 2"),
    "logc4-aces-look@200": ("logc4-aces-look", "synth --freq 200"),
    "logc4-aces-look@74": ("logc4-aces-look", "synth --freq 74.25"),
    "logc4-aces-look@4k": ("logc4-aces-look", "synth --pixels-per-clock 4 --speed 8"),
    "logc4-709": ("logc4-709", "synth"),
    "arriraw": ("builtin:logc-rec709", f"synth {ARRIRAW}"),
    "aces2-srgb": ("aces2-srgb", "synth --seeds 1"),
    "aces2-rec1886@ulx3s-85f": ("aces2-rec1886", "bitstream --board ulx3s-85f"),
    "logc4-aces-look@ecpix5-85f": ("logc4-aces-look", "bitstream --board ecpix5-85f"),
    "cube33@hdmi": ("cube33", f"bitstream --board ulx3s-85f {HDMI}"),
    "cdl@icebreaker": ("cdl", "bitstream --board icebreaker --in-bits 8 --out-bits 8"),
    "box@ulx3s-85f": (None, "box --board ulx3s-85f"),
    "box-ycbcr@ulx3s-85f": (None, f"box --board ulx3s-85f {HDMI}"),
    "box@ecpix5-85f": (None, "box --board ecpix5-85f"),
    "box@4k": ("builtin:identity", f"synth {UHD_BOX} --speed 8 --seeds 1"),
    "box-loadable65@ulx3s-85f": (None, f"box --board ulx3s-85f --shape {CUBE65_SHAPE}"),
    "box-cube65@ulx3s-85f": ("logc4-709", "box --board ulx3s-85f --fixed"),
    "box-aces2@ulx3s-85f": (aces.GRADED_VIEW, "box --board ulx3s-85f --seeds 1 --fixed"),
}


def prepare_look_arguments(look: str | None, directory: Path) -> list[str]:
    """Return the command-line arguments for `look`. A sampled cube is first saved in
    `directory`.
    """
    if look is None or look_selection.SCHEME.match(look):
        return [look] if look else []
    if look in aces.LOOKS:
        return [aces.LOOKS[look]]
    if look in cubes.SHOW_LUTS:
        cube = lutloom.ProcessList([lutloom.LUT3D(cubes.sample_show_lut(look, 65))])
        lutloom.save(cube, directory / "cube.clf")
        return [str(directory / "cube.clf")]
    if not (corpus := os.environ.get("LUTLOOM_CORPUS")):
        sys.exit(f"{look} needs LUTLOOM_CORPUS. See docs/corpus.md.")
    return look_selection.resolve_sources(
        look_selection.read_look_list()[look]["files"], Path(corpus)
    )


class _DigestComputed(Exception):
    """This exception stops a command once its digest is known, before Yosys starts."""


def run_route_command(name: str, routing: bool) -> dict[str, Any]:
    """Run the command of the route `name`, and return its record with the digest of Yosys's input.

    With `routing`, the command runs to completion, and the record includes any figures.
    """
    look, command = ROUTES[name]
    record: dict[str, Any] = {"command": command}
    original_function: Callable[..., Path] = tools.ensure_cache_entry

    def record_digest(kind: str, key: Any, *rest: Any, **options: Any) -> Path:
        if kind == "netlist":  # its key is the script and the Verilog, without the comments
            digest_input = repr([key, command, *map(tools.get_tool_version, TOOLS)])
            record["digest"] = hashlib.sha256(digest_input.encode()).hexdigest()[:16]
            if not routing:
                raise _DigestComputed
        return original_function(kind, key, *rest, **options)

    with (
        tempfile.TemporaryDirectory() as temporary_directory,
        mock.patch.object(tools, "ensure_cache_entry", record_digest),
    ):
        output_directory, (subcommand, *options) = (
            Path(temporary_directory) / "out",
            command.split(),
        )
        with suppress(_DigestComputed), redirect_stdout(io.StringIO()):
            cli.main(
                [
                    subcommand,
                    *options,
                    *prepare_look_arguments(look, Path(temporary_directory)),
                    "-o",
                    str(output_directory),
                ]
            )
        if (output_directory / "synth.json").exists():
            record["synth"] = json.loads((output_directory / "synth.json").read_text())
            record["latency"] = json.loads((output_directory / "manifest.json").read_text())[
                "latency"
            ]
    return record


def read_recorded_routes() -> dict[str, dict[str, Any]]:
    record = json.loads(RECORD.read_text())
    if record["format"] != FORMAT:
        sys.exit(f"{RECORD} has format {record['format']}, and this script reads {FORMAT}")
    return record["routes"]


def is_stale(name: str) -> bool:
    """Return whether the logic of the route `name` differs from that of its recorded figures."""
    return (
        run_route_command(name, routing=False).get("digest")
        != read_recorded_routes()[name]["digest"]
    )


def format_table(routes: dict[str, dict[str, Any]]) -> str:
    lines = [HEADING, "|---|" + "--:|" * (HEADING.count("|") - 2)]
    for name, route in routes.items():
        synth = route["synth"]
        counts = [synth[key] for key in ("seed", "luts", "ffs", "brams", "multipliers")]
        cells = [f"`{name}`", f"{synth['fmax_mhz']:.1f}", f"{round(synth['freq_mhz'], 2):g}"]
        cells += [f"{count:,}" for count in (*counts, route["latency"])]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def save_routes(routes: dict[str, dict[str, Any]]) -> None:
    """Write `routes` to the record, and update the table on the results page."""
    routes = {name: routes[name] for name in ROUTES if name in routes}
    RECORD.write_text(json.dumps({"format": FORMAT, "routes": routes}, indent=1) + "\n")
    PAGE.write_text(
        re.sub(rf"{re.escape(HEADING)}\n(\|.*\n)*", format_table(routes), PAGE.read_text())
    )


def measure_route(name: str) -> bool:
    """Route `name` and record its figures. If it gives none, remove its old record and return
    False.
    """
    start_cpu_s, route = sum(os.times()[:4]), run_route_command(name, routing=True)
    seconds, routes = sum(os.times()[:4]) - start_cpu_s, read_recorded_routes()
    routes.pop(name, None)
    save_routes(routes | ({name: route} if "synth" in route else {}))
    outcome = f"{route['synth']['fmax_mhz']} MHz" if "synth" in route else "no figures"
    print(f"{name}: {outcome}, in {seconds:.0f} CPU seconds", flush=True)
    return "synth" in route


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["stale", "measure", "table"])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ROUTES))
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in ROUTES]:
        parser.error(f"there is no route {unknown[0]}; choose from {', '.join(ROUTES)}")
    if options.action == "table":
        save_routes(read_recorded_routes())
        return 0
    if options.action == "measure":
        names = options.names or filter(is_stale, read_recorded_routes())
        return sum(not measure_route(name) for name in names) > 0
    stale = [
        name
        for name in read_recorded_routes()
        if name in (options.names or ROUTES) and is_stale(name)
    ]
    print("\n".join(stale) or "No recorded figure is stale.")
    return bool(stale)


if __name__ == "__main__":
    sys.exit(main())
