"""A shot's file with a slightly wrong name must not lose to the config's fallback."""

import shutil
import zipfile

import pytest
from pytest import approx

from lutloom import InputError, load
from support.looks import CASES

GREY = [0.4] * 3
pytestmark = pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")


@pytest.fixture
def show(tmp_path, monkeypatch):
    monkeypatch.delenv("SHOT", raising=False)
    return shutil.copytree(CASES / "shot_near_miss", tmp_path / "show")


def move_grade(show, name):
    (show / name).parent.mkdir(parents=True, exist_ok=True)
    (show / "shots/sh010/Grade.cc").rename(show / name)


def load_graded(show):
    return load(f"{show}/config.ocio#log -> graded")


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    "name",
    [
        *(f"shots/sh010/{name}" for name in ("GRADE.CC", "grade.cdl", "Grade.ccc", "grade.cube")),
        *(f"shots/sh010/{name}" for name in ("grade.cc.txt", "grade .cc", "grade", "garde.cc")),
        *(f"shots/sh010/{name}" for name in ("grade_v2.cc", "grade (1).cc", "sh010_grade.cdl")),
        *(f"{name}/grade.cc" for name in ("shots/SH010", "Shots/sh010", "shots/sh_010")),
        "shots/sh10/Grade.cdl",
        *(f"shots/sh010/{name}" for name in ("sh010.cc", "grade.xml", "Grade.edl")),
    ],
)
def test_a_near_miss_is_rejected_by_name(show, name):
    move_grade(show, name)
    with pytest.raises(InputError, match=r"'shots/sh010/grade\.cc' does not exist") as error:
        load_graded(show)
    assert f"'{name}' does" in str(error.value)


@pytest.mark.parametrize(
    "name",
    [
        "shots/sh011/grade.cc",
        *(f"shots/sh010/{x}" for x in ("grade.cc.bak", "grade.mov", "a.cube", "._neutral.cc")),
    ],
)
def test_an_unrelated_file_leaves_the_default(show, name):
    move_grade(show, name)
    assert load_graded(show)(GREY) == approx(GREY)


def test_the_exact_name_wins_over_a_near_miss(show):
    shutil.copy(show / "default/grade.cc", show / "shots/sh010/grade.cdl")
    move_grade(show, "shots/sh010/grade.cc")
    assert load_graded(show)(GREY) == approx([0.6] * 3)


def test_a_near_miss_in_the_default_shot_does_not_affect_another_shot(show, monkeypatch):
    shutil.copytree(show / "default", show / "shots/sh020")
    monkeypatch.setenv("SHOT", "sh020")
    assert load_graded(show)(GREY) == approx(GREY)


def test_a_file_that_the_config_names_elsewhere_is_no_near_miss(show):
    move_grade(show, "shots/sh010/grade2.cc")
    space = "  - !<ColorSpace> {name: b, from_scene_reference: !<FileTransform> {src: grade2.cc}}"
    replace_text(show / "config.ocio", "colorspaces:", f"colorspaces:\n{space}")
    assert load_graded(show)(GREY) == approx(GREY)


@pytest.mark.parametrize("name", ["shots/sh010/grade.cc", "shots/sh010", "shots"])
def test_a_broken_link_is_rejected(show, name):
    shutil.rmtree(show / "shots")
    (show / name).parent.mkdir(parents=True, exist_ok=True)
    (show / name).symlink_to("offline")
    with pytest.raises(InputError, match=f"'{name}' is a link whose target does not exist"):
        load_graded(show)


def test_a_name_with_decomposed_accents_is_a_near_miss(show, monkeypatch):
    move_grade(show, "shots/cafe\u0301/grade.cc")
    monkeypatch.setenv("SHOT", "caf\xe9")
    with pytest.raises(InputError, match="rename or remove"):
        load_graded(show)


def test_a_near_miss_in_an_archive_is_rejected(show, tmp_path):
    move_grade(show, "shots/sh010/grade.cdl")
    with zipfile.ZipFile(tmp_path / "show.ocioz", "w") as archive:
        for path in show.rglob("*.*"):
            archive.write(path, path.relative_to(show))
    with pytest.raises(InputError, match=r"'shots/sh010/grade\.cdl' does"):
        load(f"{tmp_path}/show.ocioz#log -> graded")


@pytest.mark.parametrize("name", ["SH010.cc", "sh010.cdl", "sh010_v003.cc"])
def test_a_look_list_does_not_fall_back_past_a_near_miss(tmp_path, monkeypatch, name):
    show = shutil.copytree(CASES / "shot_fallback", tmp_path / "show")
    (show / "luts/sh010.cc").rename(show / "luts" / name)
    monkeypatch.setenv("SHOT", "sh010")
    with pytest.raises(InputError, match=f"'luts/{name}' does"):
        load(f"{show}/config.ocio#plate -> mon -> graded")


@pytest.mark.parametrize("name", ["project.ccc", "unclamped_export.cdl"])
def test_a_look_list_does_not_fall_back_past_a_wrong_id(tmp_path, monkeypatch, name):
    show = shutil.copytree(CASES / "shot_fallback", tmp_path / "show")
    shutil.copy(CASES / name, show / "luts")
    replace_text(show / "config.ocio", '"${SHOT}.cc"', f"{name}, cccid: $SHOT")
    monkeypatch.setenv("SHOT", "CC01")
    with pytest.raises(InputError, match="'CC01' is not found"):
        load(f"{show}/config.ocio#plate -> mon -> graded")
