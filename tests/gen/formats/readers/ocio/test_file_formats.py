"""Tests the formats that OpenColorIO parses, with small files."""

import struct

import numpy as np
import pytest
from PIL import ImageCms
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import load
from lutloom.gen.formats.writer import save
from support.looks import RGB, format_clf

CORNERS = np.array(list(np.ndindex(2, 2, 2))) * [0.5, 0.25, 1]  # blue fastest
RED_FASTEST = np.array([corner[::-1] for corner in np.ndindex(2, 2, 2)]) * [0.5, 0.25, 1]
CTF = 'id="x" version="2"'
HALVE = '<Matrix F32><Array dim="3 3">.5 0 0 0 .5 0 0 0 .5</Array></Matrix>'
HOUDINI = "Version 2\nFormat any\nType 3D\nFrom 0 1\nTo 0 1\nBlack 0\nWhite 1\nLength 2\n"


def format_rows(table):
    return "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in table)


FILES = {
    "cub": f"# Truelight Cube v2.0\n# width 2 2 2\n# Cube\n{format_rows(RED_FASTEST)}# end\n",
    "itx": f"LUT_3D_SIZE 2\n{format_rows(RED_FASTEST)}",
    "vf": f"#Inventor V2.1 ascii\ngrid_size 2 2 2\ndata\n{format_rows(CORNERS)}",
    "m3d": "channel 3d\nin 8\nout 1001\nformat lut\nvalues red green blue\n"
    + format_rows(np.c_[range(8), CORNERS * 1000]),
    "houdini": f"{HOUDINI}LUT:\n {{\n{format_rows(RED_FASTEST)} }}\n",
    "look": '<look><LUT><size>"2"</size><data>"'
    + RED_FASTEST.astype("<f4").tobytes().hex().upper()
    + '"</data></LUT></look>',
    "ctf": format_clf(HALVE.replace("0 .5 0 0 0 .5", "0 .25 0 0 0 1"), CTF),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_format_is_detected_by_its_content(read, kind):
    for content in (FILES[kind], FILES[kind].replace("\n", "\r\n").encode("utf-16")):
        assert read(content)(RGB) == approx(np.multiply(RGB, [0.5, 0.25, 1]), abs=1e-6)


def test_a_discreet_curve(read):
    look = read("LUT: 1 256\n" + "\n".join(str(255 - code) for code in range(256)))
    assert look(RGB) == approx(1 - np.array(RGB), abs=1e-6)


def test_the_interpolation_option_reaches_these_cubes(read):
    for method in ("tetrahedral", "trilinear"):
        assert read(FILES["vf"], interpolation=method).nodes[-1].interpolation == method


def test_an_icc_profile_goes_from_xyz_to_the_monitor(read):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    d65 = np.array([0.95047, 1, 1.08883])
    assert read(profile)(d65 * 0.214041) == approx([0.5] * 3, abs=1e-3)
    with pytest.raises(InputError, match="as ICC monitor profile"):
        read(profile[:128] + struct.pack(">I", 0))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        # Left to itself, OpenColorIO would fall back on its 3dl reader.
        ("a.lut", format_rows(CORNERS * 4 * 255), "as Discreet or Houdini .lut"),
        ("a.lut", FILES["houdini"].replace("LUT:", "Sampling Log\nLUT:"), "Sampling"),
        ("a.vf", "#Inventor V2.1 ascii\ngrid_size 4000 4000 4000\ndata\n", "as Nuke .vf"),
        ("a.ctf", format_clf(HALVE.replace("F32", 'F32 bypass="true"'), CTF), "bypass"),
        ("a.ctf", format_clf(HALVE + "<Dither F32/>", CTF), "unknown operator <Dither>"),
        ("a.ctf", format_clf(HALVE * 1001, CTF), "the limit of 1000"),
        ("a.ctf", '<!DOCTYPE a [<!ENTITY b "c">]>' + FILES["ctf"], "entities"),
    ],
    ids=range(7),
)
def test_invalid_files_are_rejected(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(text, name=name)


def test_references_resolve_beside_the_file_and_their_expansion_is_limited(read, tmp_path):
    (tmp_path / "0.ctf").write_text(format_clf(HALVE, CTF))
    for level in range(1, 10):
        body = f'<Reference F32 path="{level - 1}.ctf"/>' * 10
        (tmp_path / f"{level}.ctf").write_text(format_clf(body, CTF))
    assert load(tmp_path / "2.ctf")([2**100] * 3) == approx([1, 1, 1])
    with pytest.raises(InputError, match="more operators than the limit"):
        load(tmp_path / "9.ctf")


@pytest.mark.parametrize("head", ['id="x" compCLFversion="3.0"', CTF])
def test_info_is_shown_and_written_again(read, tmp_path, head):
    info = '<Info><Copyright>© A &amp; B</Copyright><Lab kind="x"><Id>7</Id></Lab></Info>'
    look = read(format_clf(info + HALVE, head))
    assert "    Copyright: © A & B\n    Lab kind=x\n      Id: 7\n" in str(look)
    save(look, tmp_path / "out.clf")
    assert load(tmp_path / "out.clf").info == look.info
    save(look + look, tmp_path / "out.clf")
    [joined] = load(tmp_path / "out.clf").info
    assert [part.children for part in joined.children] == [look.info[0].children] * 2


def test_no_name_is_expanded_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("GRADE", "half")
    directory = tmp_path / "é $GRADE"
    directory.mkdir()
    (directory / "half.ctf").write_text(format_clf(HALVE, CTF))
    (directory / "$GRADE 50%.ctf").write_text(
        format_clf(HALVE + '<Reference F32 path="half.ctf"/>', CTF)
    )
    assert load(directory / "$GRADE 50%.ctf")([1, 1, 1]) == approx([0.25] * 3)
    (directory / "a.ctf").write_text(format_clf('<Reference F32 path="$GRADE.ctf"/>', CTF))
    with pytest.raises(InputError, match="could not be located"):
        load(directory / "a.ctf")


def test_what_opencolorio_ignores_gets_a_warning(read):
    read(
        format_clf(HALVE.replace("F32", 'F32 vendor="x"'), CTF),
        warns="Unrecognized attribute 'vendor'",
    )


def format_discreet_lut(header, length, peak):
    return "\n".join([header, *(str(round(n * peak / (length - 1))) for n in range(length))]) + "\n"


@pytest.mark.parametrize(
    ("name", "header", "length", "peak", "white", "warning"),
    [
        ("a.lut", "# graded\nLUT: 1 1024", 1024, 4095, 1, "taken as 12 bits"),
        ("a.lut", "LUT: 1 4096", 4096, 65535, 1, "taken as 16 bits"),
        ("a.lut", "", 256, 1023, 1, "taken as 10 bits"),
        ("a.lut", "LUT: 1 1024", 1024, 1100, 1100 / 1023, "gives 1.08 of full scale"),
        ("a.lut", "LUT: 1 1024 1024", 1024, 4095, 4095 / 1023, None),
        ("10to12.lut", "LUT: 1 1024", 1024, 4095, 1, None),
        ("a.lut", "LUT: 1 1024", 1024, 940, 940 / 1023, None),
    ],
)
def test_the_depth_of_a_discreet_table(read, name, header, length, peak, white, warning):
    look = read(format_discreet_lut(header, length, peak), name=name, warns=warning)
    assert look([1, 1, 1]) == approx([white] * 3)


def test_a_discreet_table_that_suits_a_smaller_depth_must_declare_one(read):
    with pytest.raises(InputError, match=r"gives 0\.25 of full scale"):
        read(format_discreet_lut("LUT: 1 4096", 4096, 1023))
    assert read(format_discreet_lut("LUT: 1 4096 1024", 4096, 1023))([1, 1, 1]) == approx([1, 1, 1])


def test_a_discreet_table_of_16_bit_codes_is_not_misread_as_half_floats(read):
    with pytest.raises(InputError, match="indexed by half floats"):
        read(format_discreet_lut("LUT: 1 65536 65536", 65536, 65535))
    halves = np.nan_to_num(np.arange(65536, dtype=np.uint16).view(np.float16)).clip(0, 1)
    codes = np.rint(halves.astype(float) * 65535).astype(int)
    assert read("\n".join(["LUT: 1 65536 65536", *map(str, codes)]))(RGB) == approx(RGB, abs=1e-4)


def test_a_message_names_the_file_that_was_given(read):
    with pytest.raises(InputError) as error:
        read("LUT: 1 1024\n0\n", name="short.txt")
    assert "Premature" in str(error.value) and "short.lut" not in str(error.value)
