"""Tests that the box follows the latest request, and that the page's routes report its true
state.
"""

import io
import time

import numpy as np
import pytest
from PIL import Image

import lutloom
from lutloom.gen.ir.ports import create_port
from lutloom.sim.images.codes import write_codes
from support import opencolor
from support.serving import (
    SHOTS_CCC,
    TIMEOUT_S,
    GatedBackend,
    create_model_backend,
    format_cube_file,
    make_warm_cube,
    serve_in_thread,
)


def replace_chain_with_grade(server, **values):
    return server.set_chain(layers=[{"kind": "grade", **values}]).json()


def test_a_fast_fit_of_a_grade_finishes_and_then_only_the_latest_is_sent(store, monkeypatch):
    monkeypatch.setattr("lutloom.live.serve.reconciler.SLOW_FIT_S", TIMEOUT_S)
    with serve_in_thread(store, box := GatedBackend()) as server:
        assert box.fit_started.wait(TIMEOUT_S)
        for step in range(20):
            assert replace_chain_with_grade(server, slope=[1 + step / 100] * 3)["busy"]
        box.gate.set()
        assert not server.get_settled_state()["busy"]
        assert [look.nodes[0].slope[0] for look in box.fitted_looks] == [1, 1.19]
        server.send_request("POST", "/api/looks", {"name": "A name changes no table"})
        assert (
            server.get_settled_state()["shown"]["name"].startswith("A name")
            and len(box.fitted_looks) == 2
        )


def test_the_bypass_does_not_wait_for_a_fit_and_repeats_none(store):
    with serve_in_thread(store, box := GatedBackend()) as server:
        assert box.fit_started.wait(TIMEOUT_S)
        assert server.put("/v2/routing", pipelineBypassUser=True).status == 200
        assert server.get_settled_state()["shown"]["mode"] == "bypass" and not box.fitted_looks
        replace_chain_with_grade(server, slope=[0.5] * 3)
        assert server.put("/api/switches", bypass=False).json()["busy"]
        server.put("/api/switches", bypass=True)
        assert server.get_settled_state()["shown"]["mode"] == "bypass" and not box.fitted_looks
        box.gate.set()
        for bypass in False, True, False:
            server.put("/api/switches", bypass=bypass)
            expected = server.get_preview("input") * (1 if bypass else 0.5)
            assert np.abs(server.get_preview() - expected).max() <= 0.51
        assert [look.nodes[0].slope[0] for look in box.fitted_looks] == [1, 0.5]


@pytest.mark.slow
def test_a_look_that_does_not_fit_leaves_the_old_one_active(store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        replace_chain_with_grade(server, power=[2, 2, 2])
        old = server.get_preview()
        chain = replace_chain_with_grade(server, saturation=0.5)["chain"]
        rejection = server.get_settled_state()["refusal"]
        assert "over the bound of 1" in rejection["cause"]
        np.testing.assert_array_equal(server.get_preview(), old)

        server.put("/api/switches", bypass=True)
        np.testing.assert_array_equal(server.get_preview(), server.get_preview("input"))
        server.put("/api/switches", bypass=False)  # the old look returns, and not the bypass
        np.testing.assert_array_equal(server.get_preview(), old)

        server.set_chain(**chain | {"max_error": rejection["accepts"]})
        state = server.get_settled_state()
        assert state["refusal"] is None and state["shown"]["sampled"] and state["shown"]["notes"]
        assert 1 < state["shown"]["error"] <= rejection["accepts"]
        assert server.get_preview("error")[..., 0].max() == 255


def test_a_disconnected_box_is_reported_and_then_reloaded(store, monkeypatch):
    monkeypatch.setattr("lutloom.live.serve.reconciler.CHECK_INTERVAL_S", 0.02)
    (box := GatedBackend()).gate.set()
    with serve_in_thread(store, box) as server:
        server.get_settled_state()
        box.is_connected = False
        box.fit_started.clear()
        assert (
            box.fit_started.wait(TIMEOUT_S) and server.get_settled_state()["lost"]
        )  # with no change to send
        replace_chain_with_grade(server, slope=[0.5] * 3)
        reply = server.put("/v2/routing", pipelineBypassUser=False)
        assert reply.status == 503 and "no box answers" in reply.text
        box.is_connected = True
        assert server.put("/v2/routing", pipelineBypassUser=False).status == 200
        assert (
            server.get_settled_state()["lost"] is None
            and box.fitted_looks[-1].nodes[0].slope[0] == 0.5
        )


def test_changes_that_send_nothing_do_not_postpone_the_check(store, monkeypatch):
    monkeypatch.setattr("lutloom.live.serve.reconciler.CHECK_INTERVAL_S", 0.3)
    (box := GatedBackend()).gate.set()
    with serve_in_thread(store, box) as server:
        server.get_settled_state()
        box.is_connected = False
        deadline = time.monotonic() + TIMEOUT_S
        while not server.put("/api/switches", bypass=False).json()["lost"]:
            assert time.monotonic() < deadline
            time.sleep(0.03)


@pytest.mark.parametrize(
    "values", [{"power": [0, 1, 1]}, {"slope": [1, 1]}, {"saturation": float("nan")}, {"gain": 1}]
)
def test_an_invalid_grade_is_rejected_with_its_field_name(server, values):
    reply = server.set_chain(layers=[{"kind": "grade", **values}])
    assert reply.status == 400 and next(iter(values)) in reply.text


def test_the_exports_are_the_grade_and_the_chain(server, tmp_path):
    values = {"slope": [1.1, 1, 0.9], "offset": [1e-7, -0.02, 0], "power": [1, 1.25, 1]}
    replace_chain_with_grade(server, saturation=0.8, name='<a "b">', **values)
    server.upload_file("show.cube", format_cube_file(make_warm_cube(5)))
    for suffix in "cdl", "clf":
        (tmp_path / f"look.{suffix}").write_bytes(server.get(f"/api/export.{suffix}").data)
    pixels = opencolor.generate_pixels(500)
    cdl = lutloom.ProcessList([lutloom.CDL(saturation=0.8, **values)])
    chain = cdl + lutloom.ProcessList([lutloom.LUT3D(make_warm_cube(5))])
    for file, look in (tmp_path / "look.cdl", cdl), (tmp_path / "look.clf", chain):
        np.testing.assert_allclose(lutloom.load(file)(pixels), look(pixels), atol=1e-8)
        np.testing.assert_allclose(opencolor.apply_file(file, pixels), look(pixels), atol=1e-4)


@pytest.mark.parametrize("clamp", [True, False])
def test_a_cdl_says_what_it_cannot_record(server, clamp):
    replace_chain_with_grade(server, clamp=clamp)
    assert ("without clamps" in server.get("/api/export.cdl").headers["Lutloom-Note"]) != clamp


def test_a_list_of_shots_gives_a_choice_of_grades(server):
    reply = server.upload_file("shots.ccc", SHOTS_CCC).json()
    (layer,) = reply["chain"]["layers"]  # in place of the untouched grade
    labels = server.get(f"/api/files/{layer['file']}").json()["labels"]
    last = server.select_clip(len(labels) - 1)
    assert labels == ["A001", "A002", "A003"]
    assert (layer["slope"], last["slope"]) == ([1.1, 1, 1], [1.3, 1, 1])


@pytest.mark.parametrize("suffix", [".dpx", ".exr", ".tif", ".png"])
def test_an_image_keeps_its_codes(store, tmp_path, suffix):
    codes = np.random.default_rng(0).integers(0, 1024, (6, 1920, 3))
    write_codes(file := tmp_path / f"still{suffix}", codes, create_port("in", "int", 10))
    with serve_in_thread(store, create_model_backend("curve", 10)) as server:
        server.upload_file("no suffix", file.read_bytes()).json()
        assert server.get_preview().shape == (3, 960, 3)
        reading = server.get("/api/probe", x=959, y=2).json()
        assert reading["input"] == reading["output"] == codes[4, 1918].tolist()


def test_the_preview_follows_the_signals(store):
    image = io.BytesIO()
    Image.fromarray(np.array([[[0] * 3, [255] * 3]], np.uint8)).save(image, "png")
    video = lutloom.Video(in_signal="rgb-legal", out_signal="rgb")
    with serve_in_thread(store, create_model_backend("curve", 10, video)) as server:
        server.upload_file("two.png", image.getvalue())
        assert server.get_preview("input").tolist() == server.get_preview().tolist()
        reading = [server.get("/api/probe", x=x, y=0).json() for x in (0, 1)]
        assert [(f["input"][0], f["output"][0]) for f in reading] == [(64, 0), (940, 1023)]
