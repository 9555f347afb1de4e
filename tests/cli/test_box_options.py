"""Tests of the options that `box` shares with the commands that take `--box`."""

import json

import pytest

import lutloom
from lutloom.gen.box.shape import BoxShape

VIEW = "ocio://studio-config-latest#Gamma 2.2 Encoded Rec.709 -> sRGB - Display -> Un-tone-mapped"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("box --single-bank --shape curve,matrix", "--single-bank needs a --shape with a cube"),
        ("box --async-control", "--async-control needs --control axi"),
        ("box --interface axi --frame-bit 1", "leave out --frame-bit"),
        ("box --pixels-per-clock 3", "--pixels-per-clock must be 1, 2 or 4"),
        ("synth builtin:demo --single-bank", "--single-bank needs --box"),
        ("synth builtin:demo --frame-bit 0", "--frame-bit needs --box"),
        ("synth builtin:demo --box --user-bits 5", "--user-bits 5 does not apply to --box"),
        ("report builtin:demo --box --async-control", "--async-control needs --control axi"),
        ("report builtin:identity --box --shape curve --sweep", "has no --sweep"),
    ],
)
def test_wrong_options_are_rejected(cli, tmp_path, arguments, message):
    outcome = cli(*arguments.split(), "-o", tmp_path / "out")
    assert outcome.status == 2 and message in outcome.err, outcome.err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_box_and_report_state_the_cost_of_the_whole_box(cli, tmp_path):
    options = ["--shape", "curve,cube5,curve", "--single-bank", "-o", tmp_path]
    outcome = cli("box", *options)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    cost = "{latency} clocks, {brams} block RAMs, {multipliers} multipliers".format(**manifest)
    assert cost in outcome.out
    description = manifest["box"]["description"]
    assert description["format"] == 3
    assert BoxShape.from_description(json.dumps(description).encode()).single_bank
    outcome = cli("report", "builtin:identity", "--box", "--pixels", "1000", *options)
    assert outcome.status == 0, outcome.err
    report = json.loads((tmp_path / "report.json").read_text())
    for key in "latency", "brams", "multipliers", "luts":
        assert report[key] == manifest[key]


@pytest.mark.slow
def test_a_report_of_a_box_takes_the_display_of_its_look(cli, tmp_path):
    options = "--box --shape curve --in-bits 8 --out-bits 8 --pixels 1000 --max-delta-e 2"
    outcome = cli("report", VIEW, *options.split(), "-o", tmp_path)
    assert "Bound      1, or 2 Delta E ITP: met" in outcome.out, outcome.err


@pytest.mark.slow
def test_a_second_pixel_costs_few_block_rams():
    design = lutloom.compile_box(shape="curve,cube33,curve", pixels_per_clock=2)
    assert design.resources.brams <= 170 and design.shape.format == 1
