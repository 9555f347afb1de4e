"""Tests what all formats share: encodings, damaged files and limits."""

import random
import re
import shutil
import tracemalloc

import numpy as np
import pytest

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import limits, load
from support.looks import CASES, RGB, format_clf, load_cases

CORNERS = [" ".join(map(str, corner)) for corner in np.ndindex(2, 2, 2)]
# The text of a file of each format, and the choice that follows its name.
SAMPLES = {
    name: ((CASES / name).read_text(), mark + choice)
    for name, mark, choice in (
        case["file"].partition("#") for case in load_cases() if "rgb" in case
    )
    # Not those that are binary, rejected, known only by their names, or YAML.
    if not name.endswith((".png", ".dcl", ".spimtx", ".ocio"))
} | {
    "ccc": ((CASES / "project.ccc").read_text(), "#2"),
    "spi1d": ("Version 1\nFrom -1 2\nLength 3\nComponents 1\n{\n0\n0.2\n1\n}\n", ""),
    "spi3d": ("SPILUT 1.0\n3 3\n2 2 2\n" + "".join(f"{c} {c}\n" for c in CORNERS), ""),
    "3dl": ("3DMESH\nMesh 0 10\n0 1023\n" + "\n".join(CORNERS).replace("1", "999") + "\nLUT8", ""),
}
FILE_VARIANTS = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old Macintosh": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: "\n\n" + re.sub(r"(?<!\\)\n", " \n\t\n\n", text),
    "capitals": lambda text: re.sub(r"<\?XML.*|XMLNS|CC0", lambda m: m[0].lower(), text.upper()),
    "small letters": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "typeset": lambda text: text.replace(" -", "\xa0\u2212"),
}
ignore_warnings = pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")


@pytest.fixture
def load_content(tmp_path):
    shutil.copy(CASES / "project.ccc", tmp_path)

    def write_and_load(content, choice):
        (tmp_path / "look").write_bytes(content.encode() if isinstance(content, str) else content)
        return load(f"{tmp_path / 'look'}{choice}")

    return write_and_load


@pytest.mark.slow
@ignore_warnings
@pytest.mark.parametrize("variant", FILE_VARIANTS)
def test_the_way_a_file_is_saved_makes_no_difference(load_content, variant):
    for name, (text, choice) in SAMPLES.items():
        if variant != "tabs" or not name.endswith(".ale"):  # there, tabs make the columns
            expected = load_content(text, choice)(RGB)
            assert list(load_content(FILE_VARIANTS[variant](text), choice)(RGB)) == list(
                expected
            ), name


CURVE = "TITLE {}\nLUT_1D_SIZE 2\n0 0 0\n.5 .5 .5\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("title", ["Été", "ñ", "© 5600°K", "a “b” c"])
def test_a_title_is_decoded(read, title, encoding):
    for padding in "", "\0" * 100:
        assert read((CURVE.format(title) + padding).encode(encoding)).title == title


@pytest.mark.parametrize("declared", ["ISO-8859-1", "UTF-16", "Shift_JIS"])
def test_valid_utf_8_overrides_the_declared_encoding(read, declared):
    text = f'<?xml version="1.0" encoding="{declared}"?>' + format_clf(
        "<ASC_CDL F32/>", 'id="夜 Ã©"'
    )
    assert read(text).title == "夜 Ã©"


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "cp949"])
def test_another_code_page_changes_no_value(read, encoding):
    assert read(CURVE.format("夜、表").encode(encoding))([1, 1, 1]).tolist() == [0.5] * 3


def test_utf_16_without_a_byte_order_mark_is_rejected_by_name(read):
    with pytest.raises(InputError, match="UTF-16 without a byte-order mark"):
        read(CURVE.format("a").encode("utf-16-le"))


def test_the_content_decides_the_format_and_not_the_name(read):
    assert read(SAMPLES["tie.clf"][0], name="look.cube")([0.75, 0.25, 0.75])[0] == 0.5


def mutate_text(text, rng):
    pieces = re.split(r'([\s"<>()@=]+)', text)
    unusual_words = (
        "",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "nan",
        "9" * 30,
        "2.5",
        ",",
        "\\",
        "#",
        "\n",
        "²",
        "\x1b",
    )
    for _ in range(rng.randint(1, 3)):
        index, other_index = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        match rng.randrange(6):
            case 0:
                pieces[index] = pieces[other_index]
            case 1:
                pieces[index:index] = pieces[other_index : other_index + rng.randrange(30)]
            case 2:
                del pieces[index + 1 : index + rng.choice((3, 10, 10_000))]
            case _:
                pieces[index] = rng.choice(unusual_words)
    return "".join(pieces)


@pytest.mark.slow
@ignore_warnings
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_a_result_or_an_input_error(load_content, tmp_path, name):
    (text, choice), rng, rejected_count = SAMPLES[name], random.Random(name), 0
    for _ in range(200):
        try:
            look = load_content(mutate_text(text, rng), choice)
            assert look(RGB).shape == (3,)
            output_text = str(look)
        except InputError as error:
            output_text, rejected_count = str(error), rejected_count + 1
        assert output_text.startswith(str(tmp_path)) and output_text.replace("\n", "").isprintable()
    assert 0 < rejected_count < 200


OVERSIZED_FILES = {
    "cube": lambda: "LUT_3D_SIZE 4000\n0 0 0",
    "curve": lambda: "LUT_1D_SIZE 2000000000\n0 0 0",
    "csp": lambda: "CSPLUTV100\n3D\n999999999\n0 1",
    "spi3d": lambda: "SPILUT 1.0\n3 3\n2 2 99999999\n",
    "3dl": lambda: "Mesh 16 16\n0 0 0",
    "LUT3D": lambda: format_clf('<LUT3D F32><Array dim="999 999 999 3">0</Array></LUT3D>'),
    "nodes": lambda: format_clf("<ASC_CDL F32/>" * (limits.MAX_NODES + 1)),
    "nesting": lambda: format_clf(f"<Info>{'<a>' * 100}{'</a>' * 100}</Info>"),
    "deep nesting": lambda: format_clf(f"<Info>{'<a>' * 50_000}{'</a>' * 50_000}</Info>"),
    "elements": lambda: format_clf("<a/>" * limits.MAX_XML_ITEMS),
    "attributes": lambda: format_clf("", " ".join(f'a{n}=""' for n in range(5000))),
    "list": lambda: "FCM: DROP FRAME" + "\n*" * (limits.MAX_LIST_LINES + 1),
    "list line": lambda: "FCM: " + "x" * limits.MAX_LIST_LINE_CHARACTERS,
}


@pytest.mark.parametrize("name", OVERSIZED_FILES)
def test_oversized_files_are_rejected_before_memory_is_allocated(read, name):
    text = OVERSIZED_FILES[name]()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit of"):
            read(text)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_a_huge_file_is_rejected_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        load(tmp_path / "huge")


@pytest.mark.slow
def test_the_largest_tables_in_real_use_load(read):
    cube = read("LUT_3D_SIZE 129\n" + "0 0 0\n" * (129**3 - 1) + "1 1 1")
    assert cube([1, 1, 255 / 256])[0] == 0.5
    array = f'<Array dim="300000 1">{"0 " * 299_999}1</Array>'
    assert list(read(format_clf(f"<LUT1D F32>{array}</LUT1D>"))([0, 0.9999, 1])) == [0, 0, 1]


def test_entities_are_neither_expanded_nor_fetched(read, tmp_path):
    (outside := tmp_path / "outside.dtd").write_text('<!ENTITY a "text">')
    body = format_clf("<Description>&a;</Description><ASC_CDL F32/>")
    uri = outside.as_uri()
    for doctype in ('[<!ENTITY a "text">]', f'[<!ENTITY a SYSTEM "{uri}">]', f'SYSTEM "{uri}"'):
        with pytest.raises(InputError, match="entities are not expanded"):
            read(f"<!DOCTYPE ProcessList {doctype}>{body}")


def test_warnings_are_bounded(load_content):
    with pytest.warns() as caught:
        load_content("".join(f"KEY{n}\n" for n in range(500)) + SAMPLES["overshoot.cube"][0], "")
    assert len(caught) == limits.MAX_WARNINGS + 1 and "left out" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("name", "message"), [("absent#1", "No such file"), ("", "directory"), ("a\0b", "null")]
)
def test_a_path_that_is_not_a_file_is_rejected(tmp_path, name, message):
    with pytest.raises(InputError, match=f"cannot read it: .*{message}"):
        load(tmp_path / name)
