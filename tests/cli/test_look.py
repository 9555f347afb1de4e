import io

import numpy as np
import pytest
from pytest import approx

from support.looks import CASES, load_cases


def parse_output_values(outcome):
    assert outcome.status == 0, outcome.err
    return np.array(outcome.out.split(), dtype=float)


@pytest.mark.parametrize("case", load_cases(), ids=lambda case: case["file"])
def test_eval_gives_each_cases_result_or_error(cli, case, monkeypatch):
    for variable in case.get("env", {}).items():
        monkeypatch.setenv(*variable)
    outcome = cli("eval", CASES / case["file"], stdin=" ".join(map(str, case.get("rgb", [0] * 3))))
    if expected_words := case.get("refuses") or (outcome.status and case.get("or_refuses")):
        message = outcome.err.replace(str(CASES), "").lower()
        assert (outcome.status, outcome.out) == (2, "")
        assert all(word.lower() in message for word in expected_words)
        return
    assert parse_output_values(outcome) == approx(case["expect"], abs=case.get("within", 1e-6))
    if "warns" in case:
        assert case["warns"].lower() in outcome.err.replace(str(CASES / case["file"]), "").lower()
    else:
        assert outcome.err == ""


def test_eval_prints_nine_digits_and_skips_comments(cli):
    outcome = cli("eval", "builtin:identity", stdin="# ramp\n0.1234567891, -0, 1e3\r\n\ninf 0 1")
    assert outcome.out == "0.123456789 0 1000\ninf 0 1\n"
    assert len(parse_output_values(cli("eval", "builtin:identity"))) == 0


@pytest.mark.parametrize("line", ["1 2", "1 2 3 4", "r g b", "1 2 x"])
def test_eval_names_a_bad_line_and_prints_nothing(cli, line):
    outcome = cli("eval", "builtin:identity", stdin=f"0 0 0\n{line}\n")
    assert (outcome.status, outcome.out) == (2, "")
    assert "standard input: line 2:" in outcome.err


def test_the_reading_options_reach_the_readers(cli, tmp_path):
    grade = CASES / "lone_correction.cdl"
    assert parse_output_values(cli("eval", grade, stdin="2 2 2")) == approx([1, 1, 1])
    assert parse_output_values(cli("eval", grade, "--no-cdl-clamp", stdin="2 2 2")).min() > 1.8
    (cube := tmp_path / "white.cube").write_text("LUT_3D_SIZE 2\n" + "0 0 0\n" * 7 + "1 1 1\n")
    assert parse_output_values(cli("eval", cube, stdin=".5 .5 .5"))[0] == 0.5
    assert (
        parse_output_values(cli("eval", cube, "--interpolation", "trilinear", stdin=".5 .5 .5"))[0]
        == 0.125
    )


def test_info_shows_a_chain(cli):
    output = cli("info", CASES / "input_range.cube", f"{CASES}/commas.edl#002").out
    for part in (
        "Night exterior v2",
        "2. LUT1D: 3 entries",
        "002 12A-2",
        "3. CDL: Fwd, slope (0.85",
    ):
        assert part in output


def test_info_escapes_a_title_that_the_locale_cannot_encode(cli, monkeypatch, tmp_path):
    (tmp_path / "a.cube").write_bytes("TITLE 夜\nLUT_1D_SIZE 2\n0 0 0\n1 1 1".encode())
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("info", tmp_path / "a.cube").status == 0
    out.flush()
    assert rb"\u591c" in out.buffer.getvalue()


def test_info_lists_corrections_when_none_is_chosen(cli):
    outcome = cli("info", CASES / "project.ccc")
    assert outcome.status == 0
    assert "1. cc01: CDL" in outcome.out and "2. cc02: CDL: Fwd, slope (0.85" in outcome.out


@pytest.mark.slow
def test_convert_writes_the_chain_and_states_the_error(cli, tmp_path):
    chain = CASES / "shaper.csp", "builtin:demo"
    outcome = cli("convert", *chain, "-o", tmp_path / "new/out.clf")
    assert (outcome.status, outcome.out) == (0, "")
    assert "the Spline of shaper.csp: CLF v3 has no spline" in outcome.err
    assert "largest error of" in outcome.err
    before, after = (
        parse_output_values(cli("eval", *looks, stdin=".2 .45 .7"))
        for looks in (chain, [tmp_path / "new/out.clf"])
    )
    assert after == approx(before, abs=1e-5)


def test_convert_writes_a_cube_of_the_requested_size(cli, tmp_path):
    outcome = cli("convert", "builtin:demo", "-o", tmp_path / "out.CUBE", "--cube-size", 5)
    assert (outcome.status, outcome.out) == (0, "") and "at worst" in outcome.err
    assert "\nLUT_3D_SIZE 5\n" in (tmp_path / "out.CUBE").read_text()
    for name, size in ("a.cube", 1), ("a.cube", 130), ("a.clf", 33):
        outcome = cli("convert", "builtin:demo", "-o", tmp_path / name, "--cube-size", size)
        assert outcome.status == 2 and "--cube-size" in outcome.err
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(("look", "name"), [("cut_short.cube", "out.clf"), ("tie.clf", "out.3dl")])
def test_a_failed_convert_writes_nothing(cli, tmp_path, look, name):
    assert cli("convert", CASES / look, "-o", tmp_path / name).status == 2
    assert list(tmp_path.iterdir()) == []
