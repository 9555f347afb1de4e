from pathlib import Path

import pytest

from lutloom import InputError, LutloomWarning
from lutloom.base.sequence import (
    find_frames,
    format_frame_numbers,
    format_frame_path,
    is_sequence,
    parse_frame_range,
)


@pytest.fixture
def create_files(tmp_path):
    """Return a function that creates empty files with the given names, and returns their
    directory.
    """

    def touch_files(*names):
        for name in names:
            (tmp_path / name).touch()
        return tmp_path

    return touch_files


@pytest.mark.parametrize("name", ["", "A1_R2.%07d.ari", "A1_R2.#######.ari", "A1_R2.%d.ari"])
def test_a_directory_and_its_patterns_name_the_same_frames(create_files, name):
    frames = [f"A1_R2.{number:07}.ari" for number in (99, 100, 101)]
    card = create_files(*frames, "._A1_R2.0000099.ari", "A1_R2.xml", "A1_R2.0000099.dpx")
    assert find_frames(card / name, [".ari"]) == {99 + k: card / frames[k] for k in range(3)}


def test_frames_are_in_the_order_of_their_numbers_and_gaps_are_named(create_files):
    clip = create_files("f10.ARI", "f9.ari", "f14.ari", "f12.ari")
    with pytest.warns(LutloomWarning, match="missing frames: 11, 13"):
        assert list(find_frames(clip, [".ari"])) == [9, 10, 12, 14]
    assert list(find_frames(clip, [".ari"], range(11))) == [9, 10]


@pytest.mark.parametrize(
    ("files", "name", "message"),
    [
        (["a.txt"], "", "no numbered .ari files"),
        (["a.001.ari", "b.001.ari"], "", "several sequences; name one: a.%03d.ari, b.%03d.ari"),
        (["a.1.ari", "a.01.ari"], "", "both frame 1"),
        (["a.1.ari"], "b.%d.ari", "no file matches"),
        ([], "none/b.%d.ari", "cannot list"),
        (["a.50.ari", "a.51.ari"], "", "no frame lies in that range; it has 50-51"),
    ],
)
def test_an_invalid_sequence_is_rejected(create_files, files, name, message):
    with pytest.raises(InputError, match=message):
        find_frames(create_files(*files) / name, [".ari"], range(10))


def test_only_a_field_makes_a_pattern(create_files):
    names = "100%done.dpx", "take#2.dpx", "real.%04d.dpx", "other.%04d.dpx"
    results = [is_sequence(create_files("real.%04d.dpx") / name) for name in names]
    assert results == [False, False, False, True]
    assert format_frame_path("50%/take#2_%04d.dpx", 12) == Path("50%/take#2_0012.dpx")
    assert format_frame_path("a.##.exr", 12345) == Path("a.12345.exr")


def test_frame_ranges_are_parsed_and_formatted():
    for text, numbers in {
        "3": "3",
        "2-4": "2-4",
        " 02 : 4": "2-4",
        "7-": "7-9",
        "-1": "0-1",
    }.items():
        assert format_frame_numbers(n for n in range(10) if n in parse_frame_range(text)) == numbers
    for text in "", "-", "4-2", "1 2", "a", "1-2-3":
        with pytest.raises(InputError, match="`frames` takes"):
            parse_frame_range(text)
