import re
import subprocess
import sys

import pytest

from lutloom.boards.families.devices import DEVICES
from lutloom.boards.targets import load_boards
from lutloom.cli.commands import COMMANDS
from lutloom.gen.formats.builtin import BUILTIN_LOOKS
from lutloom.hw.video.mode import MODES
from support.surface import collect_commands

SLOW_PACKAGES = {
    "amaranth",
    "jinja2",
    "lxml",
    "matplotlib",
    "numpy",
    "OpenImageIO",
    "rich",
    "scipy",
}


@pytest.fixture(autouse=True)
def eighty_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_the_version_and_the_help_import_nothing_slow(flag):
    command = sys.executable, "-X", "importtime", "-m", "lutloom", flag
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"(?m)\| +(\w+)", process.stderr))
    assert "lutloom" in process.stdout and "typer" in imported
    assert imported & SLOW_PACKAGES == set()


def test_eval_imports_nothing_that_it_does_not_need():
    command = sys.executable, "-X", "importtime", "-m", "lutloom", "eval", "builtin:demo"
    process = subprocess.run(command, input="0 0 0", capture_output=True, text=True, check=True)
    imported = set(re.findall(r"(?m)\| +(\w+)", process.stderr))
    assert len(process.stdout.split()) == 3 and "numpy" in imported
    assert imported & {*SLOW_PACKAGES, "pydantic"} <= {"lxml", "numpy"}


def test_each_summary_is_whole_and_on_one_line(cli):
    rows = [line.split(None, 1) for line in cli("--help").out.splitlines()]
    assert [c.name for c in COMMANDS.values() if [c.name, c.summary] not in rows] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_shows_every_option_under_a_heading(cli, name):
    outcome = cli(name, "--help")
    assert outcome.status == 0 and COMMANDS[name].summary in outcome.out
    assert max(map(len, outcome.out.splitlines())) <= 80
    grouped, others = outcome.out.split("Other options:")
    assert re.findall(r"--[a-z-]+", others) == ["--help"]
    options = [
        p for p in collect_commands()[f"lutloom {name}"].params if p.param_type_name == "option"
    ]
    assert {flag for p in options for flag in p.opts} <= set(re.findall(r"-[a-z-]+", grouped))
    assert not re.search(r"<\w+>", grouped), "an option lacks a metavar or choices"


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        (
            "build",
            [*DEVICES, "generic", *BUILTIN_LOOKS, "cube", "half", "arriraw", "axi", "ycbcr2020"],
        ),
        ("bitstream", [*load_boards(), *MODES, "falling"]),
        ("box", [*load_boards(), *MODES, *DEVICES, "uart"]),
    ],
)
def test_the_choices_are_listed(cli, name, choices):
    assert set(choices) <= set(re.findall(r"[\w-]+", cli(name, "--help").out))


def test_choices_are_case_insensitive(cli):
    options = "--device ECP5-25F --interface AXI --interpolation Trilinear --in-signal YCbCr709"
    outcome = cli("info", "builtin:Identity", *options.split())
    assert outcome.status == 0 and "ecp5-25f" in outcome.out


def test_an_unknown_command_is_rejected(cli):
    outcome = cli("biuld")
    assert outcome.status == 2 and "No such command 'biuld'" in outcome.err
