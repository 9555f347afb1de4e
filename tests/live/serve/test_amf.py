"""An uploaded AMF becomes a camera, a grade and a view. The bypass is on, so nothing is fitted."""

import numpy as np
import pytest
from selenium.webdriver.support.select import Select

import lutloom
from support.amfs import (
    CAMERA_STAGE,
    VIEW_STAGE,
    create_amf,
    create_grade_stage,
    create_transform_stage,
    evaluate_chain,
)
from support.browser import GradingPage
from support.serving import format_cube_file, make_warm_cube

ACES = "ocio://studio-config-v4.0.0_aces-v2.0_ocio-v2.5#"
SDR = "sRGB - Display -> ACES 2.0 - SDR 100 nits (Rec.709)"
MENU_LAYERS = [
    {"kind": "builtin", "name": "LogC4", "look": f"{ACES}ARRI LogC4 -> ACEScct"},
    {"kind": "grade", "name": "Own", "slope": [1.2, 1, 0.9], "clamp": False},
    {"kind": "builtin", "name": "SDR", "look": f"{ACES}ACEScct -> {SDR}"},
]
PIXELS = np.random.default_rng(0).uniform(0.2, 0.5, (50, 3))
COMPRESS = create_transform_stage("lookTransform", "Look.Academy.ReferenceGamutCompress.a2.v1")


@pytest.fixture(autouse=True)
def enable_bypass(server):
    server.put("/api/switches", bypass=True)


def get_reply_layer_names(reply):
    return [layer["name"] for layer in reply.json()["chain"]["layers"]]


@pytest.mark.slow
def test_each_amf_replaces_the_last_and_matches_the_loaded_file(server, tmp_path):
    for stages, middle in [
        ([create_grade_stage(1.1)], ["a.xml: grade"]),
        ([], ["Grade"]),
        ([create_grade_stage(0.9, "ACEScc")], ["a.xml: early looks", "Grade"]),
        (
            [COMPRESS, create_grade_stage(1.1), create_grade_stage(0.8)],
            [f"a.xml: {x}" for x in ("early looks", "grade", "late looks")],
        ),
    ]:
        (file := tmp_path / "a.xml").write_text(create_amf(CAMERA_STAGE, *stages, VIEW_STAGE))
        reply = server.upload_file(file.name, file.read_text())
        assert get_reply_layer_names(reply) == ["a.xml: ARRI LogC4", *middle, "a.xml: sRGB"]
        grade = reply.json()["chain"]["layers"][reply.json()["place"]]
        assert (grade["kind"], grade["clamp"]) == ("grade", False)
        np.testing.assert_allclose(
            evaluate_chain(server, PIXELS), lutloom.load(file)(PIXELS), atol=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "stages",
    [[CAMERA_STAGE, VIEW_STAGE], [CAMERA_STAGE], [VIEW_STAGE], [create_grade_stage(1)], []],
)
def test_the_chain_keeps_its_grade_in_acescct_and_what_the_amf_lacks(stages, server):
    server.set_chain(layers=MENU_LAYERS)
    before, layers = (
        evaluate_chain(server, PIXELS),
        get_reply_layer_names(server.upload_file("a.amf", create_amf(*stages))),
    )
    assert (layers[0] == "LogC4", layers[-1] == "SDR") == (
        CAMERA_STAGE not in stages,
        VIEW_STAGE not in stages,
    )
    np.testing.assert_allclose(evaluate_chain(server, PIXELS), before, atol=1e-5)


@pytest.mark.slow
def test_a_trim_is_restored_and_a_lut_goes_before_the_view(server):
    shots = [
        create_amf(CAMERA_STAGE, create_grade_stage(slope), VIEW_STAGE) for slope in (1.1, 0.9)
    ]
    server.upload_file("a.amf", shots[0])
    server.set_grade(1, saturation=0.5)
    trimmed = evaluate_chain(server, PIXELS)
    assert server.upload_file("b.amf", shots[1]).json()["chain"]["layers"][1]["saturation"] == 1
    server.upload_file("a.amf", shots[0])
    np.testing.assert_array_equal(evaluate_chain(server, PIXELS), trimmed)
    assert get_reply_layer_names(
        server.upload_file("lmt.cube", format_cube_file(make_warm_cube(3)))
    )[-2:] == [
        "lmt.cube",
        "a.amf: sRGB",
    ]


@pytest.mark.slow
def test_the_menus_replace_an_amfs_camera(browser, server):
    server.upload_file("a.amf", create_amf(CAMERA_STAGE, create_grade_stage(1.1), VIEW_STAGE))
    page = GradingPage(browser, server, lamp="Bypassed")
    page.wait_until(lambda: "ARRI LogC4" in page.get_text("#aces-camera option").split("|"))
    page.wait_until(lambda: page("#aces-display").get_attribute("value") == "sRGB (AMF)")
    before = evaluate_chain(server, PIXELS)
    Select(page("#aces-camera")).select_by_value("ARRI LogC4")
    page.wait_until(
        lambda: server.get_settled_state()["chain"]["layers"][0]["name"] == "ARRI LogC4"
    )
    np.testing.assert_allclose(evaluate_chain(server, PIXELS), before, atol=1e-5)
