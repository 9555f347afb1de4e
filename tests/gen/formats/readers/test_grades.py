from itertools import count

import pytest
from pytest import approx

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import list_corrections, load
from support.looks import CASES, COLD, COLD_RGB, COLD_SAT, RGB, WARM, WARM_RGB, WARM_SAT

CCC = (CASES / "project.ccc").read_text()
SINGLE_CORRECTION = (CASES / "lone_correction.cdl").read_text()
WARM_NOTES = f"*ASC_SOP {WARM}\n*ASC_SAT {WARM_SAT}\n"
COLD_NOTES = f"*ASC_SOP {COLD}\n*ASC_SAT {COLD_SAT}\n"
FROM, TO = "* FROM CLIP NAME: out.mov\n", "* TO CLIP NAME: in.mov\n"


def format_event(number, reel="AX", edit="C"):
    return f"{number:03} {reel} V {edit} 10:00:00:00 10:00:02:00 01:00:00;00 01:00:02;00\n"


def format_ale(*rows):
    return "Heading\nFIELD_DELIM\tTABS\nColumn\n{}\nData\n{}\n".format(rows[0], "\n".join(rows[1:]))


DISSOLVE = format_event(1) + format_event(1, edit="D 010")
REELS = (
    format_event(1) + format_event(2, "A001") + COLD_NOTES + format_event(7, "B001") + WARM_NOTES
)


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        (CCC, "#cc01"),
        (CCC, "#CC01"),
        (CCC, "#1"),
        (CCC.replace("cc01", "2"), "#2"),
        (CCC.replace("cc01", "a#b"), "#a#b"),
        (CCC.replace("0.85 1.05", "-1 x"), "#cc01"),
        (SINGLE_CORRECTION.replace("SOPNode", "ASC_SOP").replace("SATNode", "ASC_SAT"), ""),
        (
            f'<ColorDecision><MediaRef ref="a/shot.dpx"/>{SINGLE_CORRECTION}</ColorDecision>',
            "#shot",
        ),
        (REELS, "#7"),
        (format_event(100, "EDIT") + WARM_NOTES, "#100"),
        (REELS, "#b001"),
        (format_event(1) + FROM + WARM_NOTES + format_event(2) + FROM + WARM_NOTES, "#out.mov"),
        (DISSOLVE + FROM + TO + COLD_NOTES + WARM_NOTES, "#in"),
        (DISSOLVE + FROM + TO + WARM_NOTES + COLD_NOTES, "#001.1"),
        (DISSOLVE + FROM + TO + WARM_NOTES, "#in.mov"),
        (DISSOLVE + FROM + WARM_NOTES + TO, "#out.mov"),
        (format_event(1) + WARM_NOTES.replace("(0.9 1.0", "(0.9\n* 1.0"), ""),
        (format_event(1) + WARM_NOTES.replace("\n*", " "), ""),
        (format_event(1) + WARM_NOTES.replace(" -", "-") + "* NOTE ASC_SAT 0 was too grey", ""),
        (format_event(1) + WARM_NOTES.replace(")(", " "), ""),
        (format_ale("Name\tASC_SOP\tASC_SAT", f'a\t"{WARM}"\t0.8', "b\t\t"), ""),
        (format_ale("Name\tASC_SOP\tASC_SAT", "a\t" + WARM.replace(")(", ")\t(") + "\t0.8"), ""),
        (format_ale("ASC_SAT,Name,ASC_SOP", f'0.8,"a, b",{WARM}'), "#a, b"),
        (format_ale("Name\tCDL\tLUT", f"a\t{WARM} (0.8)\tNone").replace("Data", "Data\t\tx"), "#a"),
        ((CASES / "dailies.flex").read_text(), "#12A-1"),
    ],
    ids=count(),
)
def test_equivalent_files_give_the_same_grade(read, text, choice):
    assert read(text, choice)(RGB) == approx(WARM_RGB, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            format_event(1) + WARM_NOTES + "* ASC_Out print",
            "line 4: 'ASC_Out print' is not applied",
        ),
        (format_event(1) + WARM_NOTES + "*ASC_CC_XML a", "ASC_CC_XML is ignored"),
        (format_event(1) + WARM_NOTES.replace(".", ","), "decimal points"),
        (
            format_ale("ASC_SOP\tASC_SAT\tLUT 1", f"{WARM}\t0.8\tshow.cube"),
            "show.cube' is not applied",
        ),
        (SINGLE_CORRECTION.replace("<SATNode>", "<Lift/><SATNode>"), "<Lift>"),
        (f"<Camera><ToneMap/>{SINGLE_CORRECTION}</Camera>", "only the ASC CDL"),
    ],
    ids=count(),
)
def test_what_is_not_applied_gets_a_warning(read, text, warning):
    assert read(text, warns=warning)(RGB) == approx(WARM_RGB, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "choice", "message"),
    [
        (CCC, "#3", r"no correction '3', only:\n +1\. cc01\n +2\. cc02"),
        (CCC, "#0", "no correction '0'"),
        (CCC.replace("cc02", "cc01"), "#cc01", "different corrections"),
        (REELS, "#1", "001, AX has no ASC CDL"),
        (format_event(1), "", "holds no ASC CDL"),
        (format_event(1) + f"*ASC_SOP {WARM[:-2]}", "", "line 2: ASC_SOP is truncated"),
        (
            format_event(1) + "*ASC_SOP (1 1)(1 0 0 0)(1 1 1)",
            "",
            "line 2: the slope of ASC_SOP needs 3",
        ),
        (format_event(1) + "*ASC_SAT -1", "", "line 2: CDL: the saturation"),
        (format_event(1) + "*ASC_CC_XML cc09", "", "line 2: no correction 'cc09'"),
        (format_ale("Name ASC_SOP ASC_SAT", f"a {WARM} 1"), "", "line 4: .* by tabs"),
        ("100 Edit 1\n702 ASC_SAT 1\n702 ASC_SAT 2", "", "line 3: a second ASC_SAT"),
        (
            SINGLE_CORRECTION.replace("<Power>0.9 1.0 1.2</Power>", ""),
            "",
            "line 2: <SOPNode> has no <Power>",
        ),
    ],
    ids=count(),
)
def test_invalid_files_are_rejected(read, text, choice, message):
    with pytest.raises(InputError, match=message):
        read(text, choice)


def test_a_reference_prefers_its_own_file_then_those_beside_it(read, tmp_path):
    (tmp_path / "a.CCC").write_text(CCC)
    (tmp_path / "main.cc").write_text("int main() {}")
    reference = '<ColorDecision><ColorCorrectionRef ref="a.CCC#cc02"/></ColorDecision>'
    own = SINGLE_CORRECTION.replace("<ColorCorrection>", '<ColorCorrection id="cc02">')
    both = f"<ColorDecisionList>{reference}<ColorDecision>{own}</ColorDecision></ColorDecisionList>"
    assert read(both, "#1")(RGB) == approx(WARM_RGB, abs=1e-6)
    assert read(reference)(RGB) == approx(COLD_RGB, abs=1e-6)
    (tmp_path / "b.cc").write_text(own)
    with pytest.raises(InputError, match=r"differs in a\.CCC line 6 and b\.cc line 1"):
        read(reference)


def test_a_file_name_may_contain_a_hash_sign(read):
    assert read(CCC, "#cc02", name="reel#1")(RGB) == approx(COLD_RGB, abs=1e-6)


def test_the_list_shows_an_invalid_correction_among_the_others(tmp_path):
    (tmp_path / "a.ccc").write_text(CCC.replace("0.9 1.0 1.2", "0 1 1"))
    first, second = list_corrections(tmp_path / "a.ccc")
    assert "cc01: unusable" in first and "line 2" in first and "cc02: CDL" in second


@pytest.mark.parametrize("name", ["by_reference.edl", "short_rows.ale#1", "dailies.flex#1"])
def test_clamping_can_be_turned_off(name):
    assert load(CASES / name)([3, 3, 3]) == approx([1, 1, 1])
    assert load(CASES / name, cdl_clamp=False)([3, 3, 3]).min() > 2
