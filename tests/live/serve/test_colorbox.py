"""Tests the ColorBox's routes and WebSocket on the model, and against AJA's OpenAPI file."""

import base64
import io
import json
import os

import jsonschema
import numpy as np
import pytest
import yaml
from PIL import Image

import lutloom
from support.serving import (
    DYNAMIC_STAGE,
    MIXING_MATRIX,
    create_model_backend,
    format_cube_file,
    make_cube_message,
    make_curve_message,
    make_library_stage,
    make_matrix_message,
    make_warm_cube,
    serve_in_thread,
    set_stages,
)

STATE_ROUTES = (
    "pipelineStages",
    "routing",
    "status",
    "system/status",
    "system/config",
    "sdiInputStatus",
)
LIBRARY_ROUTES = "1dLutLibrary", "3dLutLibrary", "matrixLibrary", "libraryControl"
EMPTY_LIBRARY_ROUTES = "systemPresetLibrary", "imageLibrary", "overlayLibrary"
IMPLEMENTED_ROUTES = {
    *STATE_ROUTES,
    *LIBRARY_ROUTES,
    *EMPTY_LIBRARY_ROUTES,
    "preview",
    "calibrationPattern",
    "frameStore",
}


@pytest.fixture(scope="module")
def openapi():
    """Return AJA's OpenAPI document, with every field that it does not name made an error."""
    if not (path := os.environ.get("LUTLOOM_COLORBOX_OPENAPI")):
        pytest.skip("LUTLOOM_COLORBOX_OPENAPI is not set; see docs/serve.md")
    with open(path, "rb") as file:
        document = yaml.load(file, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    for schema in document["components"]["schemas"].values():
        if "properties" in schema:
            schema["additionalProperties"] = False
    return document


def assert_preview_matches(server, look):
    expected_pixels = look(server.get_preview("input") / 255).clip(0, 1) * 255
    assert np.abs(server.get_preview() - expected_pixels).max() <= 1


@pytest.mark.slow
def test_every_route_follows_the_openapi_file_or_says_that_it_is_missing(server, openapi):
    server.upload_to_library("lut_3d", 3, "show.cube", format_cube_file(make_warm_cube(3)))
    set_stages(server, lut3d_1=make_library_stage(3))
    answered = set()
    for route, methods in openapi["paths"].items():
        path, sample = "/v2" + route.replace("{devIdx}", "0"), {}
        for method in (m for m in ("get", "put", "post") if m in methods and route != "/upload"):
            reply = server.send_request(method.upper(), path, None if method == "get" else sample)
            if reply.status != 200:
                assert (reply.status, "not implemented" in reply.text) == (501, True), path
            elif method == "get":
                schema = methods["get"]["responses"]["200"]["content"]["application/json"]["schema"]
                sample = reply.json()  # a client may put back all that it got
                jsonschema.Draft4Validator(schema | {"components": openapi["components"]}).validate(
                    sample
                )
                answered.add(route[1:])
    assert answered == IMPLEMENTED_ROUTES


def test_a_stage_with_all_the_openapi_defaults_is_accepted(server, openapi):
    schemas = openapi["components"]["schemas"]

    def get_defaults(name):
        return {key: value["default"] for key, value in schemas[name]["properties"].items()}

    controls = {
        "colorCorrector": get_defaults("ColorCorrector"),
        "procAmp": get_defaults("ProcAmp"),
    }
    set_stages(server, lut1d_1=make_library_stage(0) | controls)
    config = {
        k: v["default"] for k, v in schemas["SystemConfig"]["properties"].items() if "default" in v
    }
    assert server.put("/v2/system/config", **config, transformMode="LUT").status == 200


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("pipelineStages", {"lut3d_1": make_library_stage(17)}, 400, "lut3d_1.libraryEntry"),
        ("pipelineStages", {"lut3d_1": make_library_stage(4)}, 400, "entry 4 of 3D LUT is empty"),
        ("pipelineStages", {"lut3d_1": {"enabled": "no"}}, 400, "lut3d_1.enabled"),
        ("pipelineStages", {"lut3d": {}}, 400, "lut3d"),
        ("pipelineStages", b"{", 400, "not JSON"),
        ("pipelineStages", {"m3x3_2": {"procAmp": {"hue": 9}}}, 501, "procAmp.hue"),
        ("system/config", {"transformMode": "ORION"}, 501, "ORION"),
        ("system/config", {"reboot": True}, 501, "reboot"),
        ("libraryControl", {"library": "Image", "action": "Capture"}, 501, "Capture"),
        ("libraryControl", {"entry": 0, "action": "DeleteEntry"}, 400, "from 1 to 16"),
        ("calibrationPattern", {"fgColor": {"depth": 8, "red": 256}}, 400, "8 bits"),
        ("overlay", {}, 501, "/v2/overlay"),
    ],
)
def test_an_invalid_request_is_reported_and_changes_nothing(server, path, body, status, message):
    before = server.get_settled_state()
    reply = server.send_request("PUT", f"/v2/{path}", body)
    assert reply.status == status and message in reply.text
    assert server.get_settled_state() == before


def test_library_entries_are_uploaded_renamed_and_deleted(server):
    table = make_warm_cube(5)
    assert (
        server.upload_to_library("lut_3d", 16, "C:/LUTs/show.cube", format_cube_file(table)).status
        == 200
    )
    for kind, number, status in ("lut_1d", 1, 400), ("lut_3d", 17, 400), ("image", 1, 501):
        assert (
            server.upload_to_library(kind, number, "show.cube", format_cube_file(table)).status
            == status
        )
    set_stages(server, lut3d_1={"libraryEntry": 16})
    set_stages(server, lut3d_1={"enabled": True})  # a partial PUT keeps the rest
    assert_preview_matches(server, lutloom.ProcessList([lutloom.LUT3D(table)]))
    # Replaces the active entry.
    server.upload_to_library("lut_3d", 16, "new.cube", format_cube_file(table**2))
    assert_preview_matches(server, lutloom.ProcessList([lutloom.LUT3D(table**2)]))

    control = {"library": "3D LUT", "entry": 16}
    server.put("/v2/libraryControl", **control, action="SetUserName", data="Night")
    last = {"userName": "Night", "fileName": "new.cube"}
    assert server.get("/v2/3dLutLibrary").json() == [{}] * 15 + [last]
    server.put("/v2/libraryControl", **control, action="DeleteEntry")
    assert server.get("/v2/3dLutLibrary").json() == [{}] * 16
    assert server.get("/v2/pipelineStages").json()["lut3d_1"] == make_library_stage(0)
    np.testing.assert_array_equal(server.get_preview(), server.get_preview("input"))


def test_a_client_that_looks_for_a_free_entry_overwrites_none(server):
    """As AJA's `lib_load` does, which takes the last entry if it finds none."""
    server.upload_to_library("lut_3d", 16, "show.cube", format_cube_file(make_warm_cube(3)))
    set_stages(server, lut3d_1=make_library_stage(16))
    active_preview = server.get_preview()
    for expected in 1, 2:
        listed = enumerate(server.get("/v2/3dLutLibrary").json(), 1)
        free = next((number for number, item in listed if "fileName" not in item), 16)
        assert free == expected
        server.upload_to_library(
            "lut_3d", free, "other.cube", format_cube_file(make_warm_cube(3) ** 2)
        )
    np.testing.assert_array_equal(server.get_preview(), active_preview)


def test_the_routes_that_a_grading_client_needs_in_order_to_connect(server):
    build = server.get("/v2/buildInfo").json()
    assert set(build) == {"date", "time", "repoident", "buildType", "appVersion", "qtVersion"}
    assert all(isinstance(value, str) for value in build.values())
    assert server.get("/v2/systemPresetLibrary").json() == [{}] * 16


@pytest.mark.slow
def test_all_seven_stages_run_in_the_device_s_order(store):
    powers, table = [(1.2, 1.1, 1), (1, 1.1, 1.2), (1.1, 1, 1.3), (1.3, 1.2, 1)], make_warm_cube(33)
    with serve_in_thread(
        store, create_model_backend("curve,matrix,curve,cube33,curve,matrix,curve")
    ) as server:
        curves = (make_curve_message(b"1DL%d" % n, power) for n, power in enumerate(powers, 1))
        matrices = (
            make_matrix_message(b"MTX2", MIXING_MATRIX, [256, 0, 64]),
            make_matrix_message(b"MTX3", MIXING_MATRIX.T),
        )
        assert server.send_messages(make_cube_message(table), *curves, *matrices) == []
        names = "lut1d_1", "m3x3_2", "lut1d_2", "lut3d_1", "lut1d_3", "m3x3_3", "lut1d_4"
        set_stages(server, **dict.fromkeys(names, DYNAMIC_STAGE))

        def apply_stages(rgb):
            rgb = (rgb ** powers[0] @ MIXING_MATRIX.T + np.array([256, 0, 64]) / 4095) ** powers[1]
            rgb = lutloom.ProcessList([lutloom.LUT3D(table)])(rgb)
            return (rgb ** powers[2] @ MIXING_MATRIX).clip(0, 1) ** powers[3]

        assert_preview_matches(server, apply_stages)


def test_the_range_settings_scale_into_and_out_of_the_pipeline(server):
    server.send_messages(
        make_matrix_message(b"MTX2", np.eye(3) / 2, 128)
    )  # about a narrow range's black
    set_stages(server, m3x3_2=DYNAMIC_STAGE, inRange="SMPTENarrow", outRange="SMPTENarrow")
    assert_preview_matches(server, lambda rgb: rgb / 2)


def test_an_invalid_message_is_reported_and_the_socket_stays_open(server):
    set_stages(server, lut1d_1=DYNAMIC_STAGE)
    wrong = (
        b"",
        b"FS01",
        b"3DL1short",
        b"1DL1" + b"\xff" * 24576,
        make_matrix_message(b"MTX2", np.nan),
    )
    messages = server.send_messages(*wrong, make_curve_message(b"1DL1", 2))
    expected = "not implemented", "FS01", "215622 bytes", "12 bits", "finite"
    assert [part in message for part, message in zip(expected, messages, strict=True)] == [True] * 5
    assert_preview_matches(server, np.square)


def test_a_rejection_reaches_the_program_and_the_page(store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        server.send_messages(
            make_curve_message(b"1DL1", 2), make_matrix_message(b"MTX2", MIXING_MATRIX)
        )
        set_stages(server, lut1d_1=DYNAMIC_STAGE)
        reply = server.put("/v2/pipelineStages", m3x3_2=DYNAMIC_STAGE)
        assert reply.status == 422 and "over the bound" in reply.text
        assert not server.get("/v2/pipelineStages").json()["m3x3_2"]["enabled"]
        assert server.get_settled_state()["last_refused"]["cause"] in reply.text

        server.send_messages(make_matrix_message(b"MTX2", np.eye(3)))
        set_stages(server, m3x3_2=DYNAMIC_STAGE)
        with server.open_socket() as socket:
            socket.send_binary(make_matrix_message(b"MTX2", MIXING_MATRIX))
            message = json.loads(socket.recv())["message"]
        assert "over the bound" in message
        assert server.get("/v2/system/status").json()["updateMsg"] == [message]
        assert_preview_matches(server, np.square)


def test_the_preview_its_tap_and_the_pattern(server):
    def fetch_preview():
        image = base64.b64decode(server.get("/v2/preview").json()["image"])
        return np.array(Image.open(io.BytesIO(image), formats=["JPEG"]), int)

    server.send_messages(make_matrix_message(b"MTX2", np.eye(3) / 2))
    set_stages(server, m3x3_2=DYNAMIC_STAGE)
    window = {"xstart": 0.25, "ystart": 0.25, "width": 0.5, "height": 0.5}
    server.put("/v2/calibrationPattern", fgColor={"depth": 8, "red": 200}, fgRect=window)
    assert np.abs(fetch_preview()[[270, 10], [480, 10]] - [[100, 0, 0], [0, 0, 0]]).max() <= 2
    server.put("/v2/routing", previewTap="INPUT")
    assert np.abs(fetch_preview()[270, 480] - [200, 0, 0]).max() <= 2
    server.put("/v2/frameStore", enabled=False)
    assert (
        np.abs(fetch_preview() - server.get_preview("input")).mean()
        < 1
        < fetch_preview()[10:80].min()
    )
