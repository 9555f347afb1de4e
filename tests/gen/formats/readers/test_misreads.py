"""Files that could be misread must be read correctly, give a warning, or be rejected."""

from itertools import count

import numpy as np
import pytest
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import load
from support.looks import CASES, COLD, COLD_RGB, COLD_SAT, RGB, WARM, WARM_RGB, WARM_SAT, format_clf

WARM_NOTES = f"*ASC_SOP {WARM}\n*ASC_SAT {WARM_SAT}\n"
COLD_NOTES = f"*ASC_SOP {COLD}\n*ASC_SAT {COLD_SAT}\n"
TIMES = "10:00:00:00 10:00:02:00 01:00:00:00 01:00:02:00"
FIRST = f"001 RA V C {TIMES}\n* FROM CLIP NAME: wide\n"
VLT = (CASES / "lumix.vlt").read_text()
SKEWED = [0.25, 0.45, 0.5]  # that file's output for RGB
BARE = VLT.split("\n\n")[1]
CORNERS = "".join(f"{r} {g} {b}\n" for r, g, b in np.ndindex(2, 2, 2))


@pytest.mark.parametrize(
    "line",
    [
        "2 RB V C 10 60 50 100",
        "002 RB V C 0012+08 0014+00 0000+00 0001+08",
        "002 RB V C 10000000 10000200 01000000 01000200",
        "002 RB V C 1:00:00:00 1:00:02:00 1:00:00:00 1:00:02:00",
        "002 RB V C 10.00.00.000 10.00.02.000 01.00.00.000 01.00.02.000",
        f"002A RB V C {TIMES}",
        f"0002> RB VA12 C {TIMES}",
        f"000002\tRB\tV\tC\t{TIMES}",
        f"002 reel with spaces AA/V K B {TIMES}",
        f"002 {TIMES}",
        f"002 RB V C\n{TIMES}",
        f"     RB V D 012 {TIMES}",
        f"* 002 RB V C {TIMES}",
        "002 RB V C",
        "2 RB",
    ],
    ids=count(),
)
def test_no_grade_is_assigned_to_the_previous_event(read, line):
    text = f"{FIRST}{line}\n* FROM CLIP NAME: mid\n{WARM_NOTES}"
    assert read(text, "#mid")(RGB) == approx(WARM_RGB, abs=1e-6)
    for choice in ("#wide", "#RA"):
        with pytest.raises(InputError, match="has no ASC CDL"):
            read(text, choice)


@pytest.mark.parametrize(
    "line",
    [
        "M2 RA 048.0 10:00:00:00",
        "AUD 3 4",
        "SPLIT: AUDIO DELAY= 00:00:01:00",
        ">>> SOURCE RA A001 060a2b34",
        "* LOC: 01:00:00:10 RED 2 takes",
        "12 takes were printed",
        "* 2 shots from 10:00:00:00 to 10:00:02:00",
        "* FROM CLIP NAME: wide",
    ],
)
def test_a_note_starts_no_event(read, line):
    assert read(f"{FIRST}{line}\n{WARM_NOTES}", "#wide")(RGB) == approx(WARM_RGB, abs=1e-6)


def test_a_second_clip_or_slate_shows_a_missing_line(read):
    with pytest.raises(InputError, match="has no ASC CDL"):
        read(f"{FIRST}* FROM CLIP NAME: mid\n{WARM_NOTES}", "#wide", warns="missing")
    with pytest.raises(InputError, match="has no ASC CDL"):
        read("100 Edit 1\n110 Scene 5\n110 Scene 6\n702 ASC_SAT 0", "#5", warns="missing")


@pytest.mark.parametrize(
    ("reel", "notes", "warm"),
    [
        ("RB", f"* FROM CLIP NAME: a\n* TO CLIP NAME: b\n{WARM_NOTES}{COLD_NOTES}", "RA a"),
        ("RB", f"{COLD_NOTES}{WARM_NOTES}* FROM FILE: x/a.dpx\n* TO FILE: x/b.dpx", "RB b"),
        ("RB", f"{WARM_NOTES}{COLD_NOTES}* SOURCE FILE: a\n* SOURCE FILE: b", "RA a"),
        ("BL", f"* FROM CLIP NAME: a\n{WARM_NOTES}", "RA a"),
        ("BL", f"* FROM CLIP NAME: a\n* TO CLIP NAME: Black\n{WARM_NOTES}", "RA a"),
    ],
    ids=count(),
)
def test_each_side_of_a_dissolve_has_its_own_reel_and_file(read, reel, notes, warm):
    text = f"001 RA V C {TIMES}\n001 {reel} V D 012 {TIMES}\n{notes}"
    for name in warm.split():
        assert read(text, f"#{name}")(RGB) == approx(WARM_RGB, abs=1e-6)


def test_no_part_of_a_grade_is_ignored(read):
    for mark in ("# ", "* COMMENT: ", "; "):
        assert read(FIRST + WARM_NOTES.replace("*", mark))(RGB) == approx(WARM_RGB, abs=1e-6)
    with pytest.raises(InputError, match=r"line 3: .* may be part of the grade"):
        read(f"{FIRST}* graded ASC_SOP {WARM}\n*ASC_SAT 1")
    with pytest.raises(InputError, match="may be part of the grade"):
        read(f"{FIRST}*ASC_SOP {WARM}\n*ASC_SATURATION 0.8")
    with pytest.raises(InputError, match="<Slope> must be inside a <SOPNode>"):
        read("<ColorCorrection><SOP><Slope>2 2 2</Slope></SOP></ColorCorrection>")
    with pytest.raises(InputError, match="has no <Saturation>"):
        read("<ColorCorrection><SatNode>0.5</SatNode></ColorCorrection>")
    for columns, cells in [
        ("CDL\tASC_SAT", f"{WARM} (0.8)\t0.8"),
        ("ASC_SOP\tASC_SAT\tASC_SAT", f"{WARM}\t\t0.8"),
    ]:
        assert read(f"Column\n{columns}\nData\n{cells}")(RGB) == approx(WARM_RGB, abs=1e-6)
    read("Column\nASC_SAT\tLook_burned_in\nData\n1\tYes", warns="burned")


def test_a_number_is_a_position_only_where_no_entry_has_one(read):
    def format_collection(*ids):
        text = (CASES / "project.ccc").read_text()
        return text.replace("cc01", ids[0]).replace("cc02", ids[1])

    assert read(format_collection("0002", "0001"), "#1")(RGB) == approx(COLD_RGB, abs=1e-6)
    assert read(format_collection("0002", "0001"), "#@1")(RGB) == approx(WARM_RGB, abs=1e-6)
    with pytest.raises(InputError, match="position of sh02 or the number of sh01; write FILE#@1"):
        read(format_collection("sh02", "sh01"), "#1")
    for text, choice in [
        (format_collection("0010", "0020"), "#2"),
        (format_collection("a", "b"), "#002"),
        (format_collection("a", "b"), "#@3"),
        (f"016 RA V C {TIMES}\n{WARM_NOTES}", "#1"),
        ("Column\nName\tASC_SAT\nData\n0010.mov\t1\n0020.mov\t0", "#2"),
    ]:
        with pytest.raises(InputError, match="it holds no correction"):
            read(text, choice)
    with pytest.raises(InputError, match="for position 2, write FILE#@2"):
        read(format_collection("0010", "0020"), "#2")


def test_a_vlt_is_detected_by_its_comment_or_its_name(read):
    uncommented = VLT.split("\n", 2)[2]
    assert read(VLT, name="look.cube")(RGB) == approx(SKEWED)
    assert read(uncommented, name="look.VLT")(RGB) == approx(SKEWED)
    assert read(uncommented, warns="codes or nits")(RGB) == approx(np.multiply(SKEWED, 4095))
    assert read(f"LUT_3D_SIZE 2\n{CORNERS}", name="a.vlt", warns="full scale")([1, 1, 1])[0] == 1


@pytest.mark.parametrize(
    ("depth", "peak", "warning"), [("32f", 1023, "codes"), ("10i", 1, "depth")]
)
def test_a_table_on_the_wrong_scale_gets_a_warning(read, depth, peak, warning):
    array = f'<Array dim="2 1">0 {peak}</Array>'
    read(
        format_clf(f'<LUT1D inBitDepth="32f" outBitDepth="{depth}">{array}</LUT1D>'), warns=warning
    )


def test_bare_rows_need_a_name_and_must_look_like_a_3dl(read):
    assert read(CORNERS.replace("1", "1023"), name="a.3dl")(RGB) == approx(RGB)
    for name in ("a.dcl", "a.txt", "a"):
        with pytest.raises(InputError, match="do not state their format"):
            read(BARE, name=name)
    with pytest.raises(InputError, match="swaps red and blue"):
        read(BARE, name="a.3dl")
    with pytest.raises(InputError, match="a curve in another format"):
        read((CASES / "curve1d.txt").read_text(), name="a.3dl")
    assert read("0 0 1 0\n0 1 0 0\n1 0 0 0", name="a.spimtx")(RGB) == approx(RGB[::-1])


@pytest.mark.parametrize(
    "comment",
    [
        *("OUTPUT RANGE: 12", "Output range 0-4095", "output bit depth = 12 bits"),
        *("Output range: 0 to 4095", "OUTPUT RANGE: 12 (0-4095)", "Output range [0, 4095]"),
        "Input range: 0-1\n# OUTPUT RANGE: 12",
    ],
)
def test_a_3dl_has_the_depth_that_it_declares(read, comment):
    for head in (f"# {comment}\n0 1023\n", f"0 1023\n# {comment}\n"):
        assert read(head + CORNERS.replace("1", "91"))([1, 1, 1]) == approx([91 / 4095] * 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"# OUTPUT RANGE: 8\n0 1023\n{CORNERS.replace('1', '4095')}", "declares 8 bits"),
        (f"# OUTPUT RANGE: 10\nMesh 0 12\n{CORNERS}", "Mesh declares 12 bits, but OUTPUT RANGE 10"),
        (f"LUT_3D_SIZE 2\nLUT_3D_OUTPUT_RANGE 0 4\n{CORNERS}", "would change the image"),
        (
            format_clf('<LUT1D F32 hueAdjust="dw3"><Array dim="2 1">0 1</Array></LUT1D>'),
            "hueAdjust",
        ),
        (
            format_clf('<LUT1D F32 halfDomian="true"><Array dim="2 1">0 1</Array></LUT1D>'),
            "halfDomian",
        ),
        (format_clf('<LUT1D F32><Array dim="2 1" rawHalfs="true">0 1</Array></LUT1D>'), "rawHalfs"),
        (format_clf('<ASC_CDL F32 bypass="true"/>'), "bypass"),
        (format_clf('<Log F32 style="logToLin"><LogParams refWhite="685"/></Log>'), "refWhite"),
        (format_clf('<Log F32 style="logToLin"><LogParams linSideSlop="2"/></Log>'), "linSideSlop"),
    ],
    ids=count(),
)
def test_unsupported_content_that_would_change_the_image_is_rejected(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_camera_ale_names_only_its_look():
    with pytest.warns() as caught:
        load(CASES / "arri.ale")
    assert len(caught) == 1


def test_a_flag_that_is_off_changes_nothing(read):
    assert read(format_clf('<ASC_CDL F32 bypass="0"/>'), warns="bypass")(RGB) == approx(RGB)


def test_selecting_a_reel_for_an_absent_event_gets_a_warning(read):
    text = f"016 002 V C {TIMES}\n{WARM_NOTES}"
    assert read(text, "#002", warns="no event 002")(RGB) == approx(WARM_RGB, abs=1e-6)


def test_a_ctf_is_selected_by_its_id(read):
    matrix = '<Matrix inBitDepth="32f" outBitDepth="32f"><Array dim="3 3 3">2 0 0 0 2 0 0 0 2'
    text = f'<ProcessList id="twice" version="1.3">{matrix}</Array></Matrix></ProcessList>'
    assert read(text, "#twice")([1, 1, 1]) == approx([2, 2, 2])
