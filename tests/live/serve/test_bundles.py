"""An AMF and the files that it names. The bypass is on, so nothing is fitted."""

import hashlib

import numpy as np
import pytest

import lutloom
from lutloom import InputError
from lutloom.live.serve.bundles import Bundle, find_references
from lutloom.live.serve.uploads import read_upload
from support.amfs import (
    CAMERA_STAGE,
    VIEW_STAGE,
    create_amf,
    create_file_stage,
    create_grade_stage,
    evaluate_chain,
    get_layer_names,
)
from support.browser import GradingPage
from support.serving import format_cube_file, make_warm_cube, serve_in_thread

LUT = format_cube_file(make_warm_cube(3))
SHOT = create_amf(CAMERA_STAGE, create_file_stage("luts/show.cube"), VIEW_STAGE)
LAYER_NAMES = ["a.amf: ARRI LogC4", "a.amf: early looks", "Grade", "a.amf: sRGB"]
PIXELS = np.random.default_rng(0).uniform(0.2, 0.5, (50, 3))


@pytest.fixture(autouse=True)
def write_files(tmp_path):
    (tmp_path / "a.amf").write_text(SHOT)
    (tmp_path / "show.cube").write_text(LUT)


def assert_chain_is_amf(server, directory):
    assert get_layer_names(server) == LAYER_NAMES
    expected = lutloom.load(directory / "a.amf")(PIXELS)
    np.testing.assert_allclose(evaluate_chain(server, PIXELS), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "selections",
    [
        [["a.amf", "show.cube"]],
        [["show.cube", "a.amf"]],
        [["a.amf"], ["show.cube"]],
        [["show.cube"], ["a.amf"]],
    ],
    ids=str,
)
def test_the_page_takes_an_amf_and_its_lut_in_any_order(browser, server, tmp_path, selections):
    server.put("/api/switches", bypass=True)
    page = GradingPage(browser, server, lamp="Bypassed")
    for names in selections:
        page("#files").send_keys("\n".join(str(tmp_path / name) for name in names))
        if selections[0] == names == ["a.amf"]:
            page.wait_until(lambda: page.get_text("#pick-attachments"))
            assert "'show.cube', which has not been uploaded" in page.get_text("#messages")
        elif selections[0] == names == ["show.cube"]:
            page.wait_until(lambda: "show.cube" in page.get_text("#layers"))
    page.wait_until(lambda: "a.amf" in page.get_text("#layers"))
    assert_chain_is_amf(server, tmp_path)
    assert page.get_text("#messages") == ""


@pytest.mark.slow
def test_dismissing_the_prompt_cancels_the_amf(browser, server, tmp_path):
    server.put("/api/switches", bypass=True)
    page = GradingPage(browser, server, lamp="Bypassed")
    page("#files").send_keys(str(tmp_path / "a.amf"))
    page.wait_until(lambda: page.get_text("#pick-attachments"))
    page("#messages [aria-label=Dismiss]").click()
    page("#files").send_keys(str(tmp_path / "show.cube"))
    page.wait_until(lambda: get_layer_names(server) == ["Grade", "show.cube"])


@pytest.mark.slow
def test_the_lut_is_stored_shared_with_the_next_amf_and_revised(store, tmp_path):
    with serve_in_thread(store) as server:
        server.put("/api/switches", bypass=True)
        server.upload_file("SHOW.cube", LUT).json()
        server.upload_file("b.amf", SHOT).json()
    with serve_in_thread(store) as server:
        server.upload_file("a.amf", SHOT).json()
        assert_chain_is_amf(server, tmp_path)
        (tmp_path / "show.cube").write_text(revised := format_cube_file(0.5 * make_warm_cube(3)))
        server.upload_file("show.cube", revised).json()
        assert_chain_is_amf(server, tmp_path)
        for damaged, cause in ("LUT_3D_SIZE 2\n0 x 0\n", "line 2"), ("", "the file is empty"):
            reply = server.upload_file("show.cube", damaged)
            assert reply.status == 400 and "show.cube: " in reply.text and cause in reply.text
            assert_chain_is_amf(server, tmp_path)


@pytest.mark.slow
def test_a_revised_lut_changes_nothing_else_in_the_chain(server):
    def get_settings():
        return [layer | {"file": None} for layer in server.get_layers()]

    server.put("/api/switches", bypass=True)
    server.upload_file("show.cube", LUT)
    server.upload_file(
        "a.amf",
        create_amf(
            CAMERA_STAGE, create_grade_stage(1.1), create_file_stage("show.cube"), VIEW_STAGE
        ),
    )
    server.set_grade(1, saturation=0.5)
    server.keep_look("Morning")
    server.set_grade(1, saturation=0.7)
    camera, grade, *_ = server.recall_look("Morning").json()["chain"]["layers"]
    server.send_edit(
        {"op": "remove_layer", "layer": camera["id"]},
        {"op": "set_layer", "layer": grade["id"], "field": "clamp", "value": True},
    )
    settings, outputs = get_settings(), evaluate_chain(server, PIXELS)
    server.upload_file("show.cube", format_cube_file(0.5 * make_warm_cube(3))).json()
    assert get_settings() == settings and (evaluate_chain(server, PIXELS) != outputs).all()
    assert server.select_clip(grade["entry"])["saturation"] == 0.7


@pytest.mark.parametrize(
    "path",
    ["file:///Volumes/My%20Show/Caf%C3%A9.cube", "C:\\LUTs\\CAFE\u0301.CUBE", "../café.cube"],
)
def test_a_reference_is_matched_by_its_file_name(path):
    assert find_references(create_amf(create_file_stage(path)).encode()) == ["café.cube"]


def test_an_attachment_is_checked_against_its_hash(tmp_path):
    digest = hashlib.md5(LUT.encode()).hexdigest()
    amf = SHOT.replace("<file>", f'<hash algorithm="#md5">{digest}</hash><file>').encode()
    original, changed = (
        Bundle("a.amf", amf, {"show.cube": lut.encode()}).to_bytes() for lut in (LUT, LUT + "\n")
    )
    assert not any("has changed" in x for x in read_upload(original, ".amf", tmp_path).warnings)
    with pytest.raises(InputError, match=r"'show\.cube' has changed"):
        read_upload(changed, ".amf", tmp_path)


def test_an_attachment_cannot_name_another_file(tmp_path):
    ctf = f"""<ProcessList id="a" version="2"><Reference path="{tmp_path / "show.cube"}"
    inBitDepth="32f" outBitDepth="32f"/></ProcessList>"""
    amf = create_amf(create_file_stage("a.ctf")).encode()
    with pytest.raises(lutloom.InputError, match="self-contained"):
        read_upload(Bundle("a.amf", amf, {"a.ctf": ctf.encode()}).to_bytes(), ".amf", tmp_path)


def test_a_damaged_or_later_bundle_is_rejected():
    data = Bundle("a.amf", SHOT.encode(), {"show.cube": LUT.encode()}).to_bytes()
    for damaged, message in (
        (data[:30], "header is damaged"),
        (data[:200], "truncated"),
        (data.replace(b'"format": 1', b'"format": 2'), "format 2"),
    ):
        with pytest.raises(lutloom.InputError, match=message):
            Bundle.from_bytes(damaged)
