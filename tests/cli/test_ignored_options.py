"""Tests the warnings about options that have no effect."""

import pytest

from lutloom import InputError


@pytest.mark.parametrize("option", [["--name", "top"], ["--freq", 90], ["--frame-bit", 0], []])
def test_a_box_on_a_board_warns_of_ignored_options(cli, tmp_path, option):
    result = cli("box", tmp_path / "missing.cube", "--board", "ulx3s-85f", "-o", tmp_path, *option)
    warning_lines = [line for line in result.err.splitlines() if line.startswith("warning")]
    assert warning_lines == [f"warning: {flag} is ignored with --board" for flag in option[:1]]


def test_the_demo_warns_of_overwrite_without_output(cli, monkeypatch):
    def reject_look(look):
        raise InputError("the test stops before compiling")

    monkeypatch.setattr("lutloom.api.core.compile", reject_look)
    assert "warning: --overwrite is ignored without --output" in cli("demo", "--overwrite").err
    assert "warning" not in cli("demo").err
