"""Resolve's curves, lutloom's own CDL exports, and files with unusual bytes or line lengths."""

import numpy as np
import pytest
from pytest import approx

import lutloom
from lutloom import InputError
from lutloom.gen.formats.writer.cdl import encode_ccc, encode_cdl
from support.looks import CASES, RGB, format_clf

CTF = 'id="x" version="2"'


def format_curve(row_count, pattern):
    """Return a Resolve curve with gains of 1/2, 1/4 and 1 in the fields 0, 1 and 2 of `pattern`."""
    return "".join(pattern.format(n // 2, n // 4, n) + "\n" for n in range(row_count))


@pytest.mark.parametrize(
    ("name", "row_count", "pattern", "gains"),
    [
        ("a.ilut", 16384, "{0},{0},{0},{0}", 0.5),
        ("a.ILUT", 16384, "{0}, {1}, {2}, 0\r", [0.5, 0.25, 1]),
        ("a.ilut", 16384, "{0} {1} {2} 0", [0.5, 0.25, 1]),
        ("a.olut", 4096, "{0},{1},{2},{0},{1},{2}", [0.5, 0.25, 1]),
    ],
)
def test_a_resolve_curve_loads(read, name, row_count, pattern, gains):
    look = read(format_curve(row_count, pattern), name=name)
    assert look(RGB) == approx(np.multiply(RGB, gains), abs=1 / row_count)


@pytest.mark.parametrize(
    ("row_count", "pattern", "message"),
    [
        (4000, "{0},{1},{2},0", "ends after 4000"),
        (4096, "{0},{1}", "3, 4 or 6 codes, not 2"),
        (4096, "{0},{1},{2}0,0", "whole 12-bit codes"),
        (4096, "{0},{0},{1},{1},{2},{2}", "different curves"),
    ],
)
def test_a_damaged_resolve_curve_is_rejected(read, row_count, pattern, message):
    with pytest.raises(InputError, match=message):
        read(format_curve(row_count, pattern), name="a.olut")


@pytest.mark.parametrize("prefix", ["", '<?xml version="1.0"?>', f"<!-- {'x' * 9000} -->\n"])
def test_a_ctf_on_one_line_loads_alone_and_by_reference(read, prefix):
    entries = " ".join(f"{value:.6f}" for value in np.linspace(0, 0.5, 4096))
    body = (
        f'<Description>R & D</Description><LUT1D F32><Array dim="4096 1">{entries}</Array></LUT1D>'
    )
    expected = approx(np.multiply(RGB, 0.5), abs=1e-5)
    assert read(prefix + format_clf(body, CTF).replace("\n", ""), name="a.ctf")(RGB) == expected
    assert read(format_clf('<Reference F32 path="a.ctf"/>', CTF), name="b.ctf")(RGB) == expected


def test_the_first_line_of_a_ctf_is_measured_in_bytes(read):
    body = f"<Description>{'夜' * 2000}</Description><ASC_CDL F32 style='Fwd'/>"
    assert read(format_clf(body, CTF).replace("\n", ""), name="a.ctf")(RGB) == approx(RGB)


def test_exported_grades_read_back_with_their_own_styles(read):
    grades = [lutloom.CDL(2, -0.3, 1.2, 0.5, style, name=style) for style in ("Fwd", "FwdNoClamp")]
    pixels = np.random.default_rng(0).uniform(-0.2, 1.2, (100, 3))
    for grade in grades:
        looks = [
            read(encode_cdl(grade)),
            read(encode_ccc(grades), f"#{grade.name}", name="day.ccc"),
        ]
        looks.append(
            read(f'<ColorDecision><ColorCorrectionRef ref="{grade.name}"/></ColorDecision>')
        )
        for look in looks:
            np.testing.assert_array_equal(look(pixels), lutloom.ProcessList([grade])(pixels))


def test_an_unclamped_export_survives_a_note_in_its_description(read):
    text = (CASES / "unclamped_export.cdl").read_text().replace(" 1.2.<", "\n  1.2, take 3<")
    assert read(text)([0.9, 0.1, 0.3]) == approx([0.88452, 0.08452, 0.28452])


def test_a_bare_ampersand_is_text(read):
    body = "<Description>A & B &amp; C&D<![CDATA[ & E]]></Description><ASC_CDL F32/>"
    assert read(format_clf(body)).descriptions == ("A & B & C&D & E",)
    with pytest.raises(InputError, match=r"line 2: .*write a literal & as &amp;"):
        read(format_clf("<Description>R&D;</Description><ASC_CDL F32/>"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.cube", b"LUT_1D_SIZE 2\n0 0 0\n1 1\0 1\n", "line 3: it has a NUL byte"),
        ("a.cube", b"# a\0\0LUT_1D_SIZE 2\n0 0 0\n1 1 1\n", "line 1: it has a NUL byte"),
        ("a.bin", (CASES / "camera_look.alf4").read_bytes(), "ARRI look file"),
        ("a.aml", bytes(range(256)), "ARRI look file"),
        ("a.xml", b'<adicam version="1.0" camera="alexa"/>', "ARRI look file"),
        ("a.aml", b"<Look/>", "ARRI look file"),
        ("a.alf4", b"PK\x03\x04", "ARRI look file"),
    ],
    ids=range(7),
)
def test_the_cause_of_a_rejection_is_named(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(content, name=name)


def test_a_ctf_is_rejected_if_its_linear_offset_would_be_replaced(read):
    def format_log(offset):
        parameters = f'base="2" linSideBreak="0.25" linearSlope="4" linearOffset="{offset}"'
        return format_clf(f'<Log F32 style="cameraLinToLog"><LogParams {parameters}/></Log>', CTF)

    with pytest.raises(InputError, match="replace the linearOffset -2 by -3"):
        read(format_log(-2))
    assert read(format_log(-3), warns="linearOffset")([0, 0, 0]) == approx([-3] * 3)


def test_an_extreme_entry_is_named_when_the_cube_cannot_be_compiled(read):
    rows = [f"{r / 2} {g / 2} {b / 2}" for b, g, r in np.ndindex(3, 3, 3)]
    rows[5] = "0 7e22 5e33"
    look = read("\n".join(["LUT_3D_SIZE 3", *rows]))
    with pytest.raises(InputError, match=r"an entry of 5\.000e\+33 at index \(2, 1, 0\)"):
        lutloom.compile(look)
