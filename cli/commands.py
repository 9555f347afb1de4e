"""Lists the commands. A command's module is imported only when that command is used."""

from typing import NamedTuple


class CommandSpec(NamedTuple):
    """A command's name, its function as `MODULE.NAME` in this package, and its one-line summary.

    The command's own help shows the summary, followed by the function's docstring.
    """

    name: str
    function: str
    summary: str


COMMAND_SECTIONS = {
    "Looks": [
        CommandSpec(
            "info", "info.run_info", "Describe a look and its hardware, or ARRIRAW footage."
        ),
        CommandSpec("eval", "look.run_eval", "Apply a look to 'r g b' lines, in floating point."),
        CommandSpec(
            "convert", "convert.run_convert", "Write a chain of looks as one CLF v3 or .cube file."
        ),
    ],
    "Cores": [
        CommandSpec("demo", "core.run_demo", "Compile, simulate, place and route a built-in look."),
        CommandSpec("build", "core.run_build", "Write a core's Verilog and manifest.json."),
        CommandSpec("sim", "core.run_sim", "Simulate a core's Verilog, and check its output."),
        CommandSpec("synth", "core.run_synth", "Build a core, then place and route it."),
        CommandSpec("report", "report.run_report", "Measure a core's error, and write a report."),
        CommandSpec("stimulus", "stimulus.run_stimulus", "Write a test image for another device."),
        CommandSpec("testbench", "testbench.run_testbench", "Export a design with a test bench."),
        CommandSpec("raw", "raw.run_raw", "Develop ARRIRAW footage in simulated hardware."),
    ],
    "Boards and live boxes": [
        CommandSpec("boards", "board.run_boards", "List the boards and their video modes."),
        CommandSpec(
            "bitstream", "board.run_bitstream", "Build a board's bitstream for one fixed look."
        ),
        CommandSpec("box", "box.run_box", "Build a box whose look can be changed while it runs."),
        CommandSpec("load", "load.run_load", "Send a look to a running box, or write a load file."),
        CommandSpec("grab", "grab.run_grab", "Save a reduced frame of a running box's input."),
        CommandSpec("presets", "presets.run_presets", "List, select or erase a box's presets."),
        CommandSpec("serve", "serve.serve", "Grade on a box from a browser or a ColorBox program."),
    ],
}
COMMANDS = {command.name: command for section in COMMAND_SECTIONS.values() for command in section}
