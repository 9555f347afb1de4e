"""A config must not fall back silently."""

import shutil
import warnings

import pytest
from pytest import approx

from lutloom import InputError, load
from support.looks import CASES, RGB


@pytest.fixture
def config(tmp_path):
    return shutil.copytree(CASES / "shot_fallback", tmp_path / "show") / "config.ocio"


def replace_text(config, old, new):
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))


def collect_warnings(config, route):
    """Load `route`, and return its warnings, except those about the environment, as text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        load(f"{config}#{route}")
    return "\n".join(
        str(warning.message) for warning in caught if "depends on" not in str(warning.message)
    )


@pytest.mark.parametrize("route", ["mon -> graded", "mon -> optional", "shot,show|show -> plate"])
def test_a_mistyped_shot_is_named_and_a_good_one_is_not(config, monkeypatch, route):
    monkeypatch.setenv("SHOT", "sh010")
    assert collect_warnings(config, f"plate -> {route}") == ""
    monkeypatch.setenv("SHOT", "sh011")
    assert "fall back to" in (message := collect_warnings(config, f"plate -> {route}"))
    assert "could not be located" in message and "sh011.cc" in message


def test_a_look_that_is_not_reached_or_not_needed_is_not_named(config, monkeypatch):
    monkeypatch.setenv("SHOT", "sh011")
    assert collect_warnings(config, "plate -> neutral | shot -> plate") == ""


def test_a_skipped_search_directory_gets_a_warning(config, monkeypatch):
    monkeypatch.setenv("SHOT", "sh011")
    used = "so the search path falls back to 'luts/show.cube'"
    assert collect_warnings(config, "plate -> mon -> show").endswith(
        f"'sh011' ('$SHOT') was not found, {used}"
    )
    (config.parent / "sh011").mkdir()
    assert collect_warnings(config, "plate -> mon -> show").endswith(f"has no 'show.cube', {used}")
    replace_text(config, "[$SHOT, luts]", "[sh011, luts]")
    assert collect_warnings(config, "plate -> mon -> show") == ""


def test_a_look_list_inside_a_colour_space_is_checked(config, monkeypatch):
    nested = "!<LookTransform> {src: plate, dst: plate, looks: shot | neutral}"
    replace_text(
        config,
        "colorspaces:",
        f"colorspaces:\n  - !<ColorSpace> {{name: b, from_scene_reference: {nested}}}",
    )
    replace_text(config, "[$SHOT, luts]", "luts")
    monkeypatch.setenv("SHOT", "sh010")
    assert collect_warnings(config, "plate -> b") == ""
    monkeypatch.setenv("SHOT", "sh099")
    assert "'shot' fall back to 'neutral'" in (message := collect_warnings(config, "plate -> b"))
    assert "sh099" in message


def test_an_undeclared_variable_is_rejected(config, monkeypatch):
    replace_text(config, "{SHOT: none}", "{OTHER: none}")
    monkeypatch.setenv("SHOT", "sh010")
    for route in "mon -> show", "mon -> optional", "shot -> plate":
        with pytest.raises(InputError, match="SHOT is set, but not declared"):
            load(f"{config}#plate -> {route}")


def test_a_variable_defined_by_another_is_not_reported_as_unset(config, monkeypatch):
    replace_text(
        config, "{SHOT: none}\nsearch_path: [$SHOT", "{SHOT: none, DIR: $SHOT}\nsearch_path: [$DIR"
    )
    monkeypatch.setenv("SHOT", "sh010")
    assert collect_warnings(config, "plate -> mon -> graded") == ""


@pytest.mark.filterwarnings("ignore:.*falls back")
def test_a_list_of_looks(config):
    steps = load(f"{config}#plate -> -neutral -> show -> plate")(RGB)
    for look_list in "-neutral,+show", "- Neutral, + show", "-neutral:show":
        assert load(f"{config}#plate -> {look_list} -> plate")(RGB) == approx(steps)
    viewed = load(f"{config}#plate -> -neutral,+neutral -> mon -> show")
    assert viewed(RGB) == approx(load(f"{config}#plate -> mon -> show")(RGB))
    with pytest.raises(InputError, match="no look 'shew'; there are 'show'"):
        load(f"{config}#plate -> -neutral,+shew -> plate")
    with pytest.raises(InputError, match="no look ','"):
        load(f"{config}#plate -> , -> plate")


def test_a_file_that_opencolorio_cannot_read_is_named(config):
    shutil.copy(CASES / "davinci.dat", config.parent / "luts")
    replace_text(config, "show.cube", "davinci.dat")
    with pytest.raises(InputError, match=r"davinci\.dat' could not be loaded"):
        load(f"{config}#plate -> mon -> show")
