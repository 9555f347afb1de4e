"""Tests Accept, Keep and revert while a look is rejected."""

import numpy as np
import pytest

from support.serving import (
    DYNAMIC_STAGE,
    MIXING_MATRIX,
    GatedBackend,
    create_model_backend,
    format_cube_file,
    make_curve_message,
    make_edl,
    make_matrix_message,
    make_warm_cube,
    serve_in_thread,
    set_stages,
    wait_until,
)

REVERT = {"op": "revert"}


@pytest.fixture
def server(store):
    """Return a server whose box rejects any saturation, matrix or cube."""
    with serve_in_thread(store, create_model_backend("curve")) as client:
        client.get_settled_state()
        yield client


@pytest.mark.slow
def test_a_numeric_bound_rejects_a_stronger_grade(store):
    with serve_in_thread(store, create_model_backend("curve,cube5,curve")) as server:
        server.upload_file("show.cube", format_cube_file(make_warm_cube(7)))
        server.set_grade(saturation=0.9)
        bound = server.get_settled_state()["refusal"]["accepts"]
        server.send_edit({"op": "set_bound", "max_error": bound})
        assert server.get_settled_state()["refusal"] is None
        server.set_grade(saturation=2.5)
        state = server.get_settled_state()
        assert state["shown"]["error"] <= bound < state["refusal"]["accepts"]


@pytest.mark.slow
def test_keep_stores_the_active_look_and_leaves_the_chain(server):
    server.set_grade(slope_r=0.5)
    active = server.get_settled_state()["chain"]["layers"]
    server.set_grade(saturation=0.5)
    rejected = server.get_settled_state()["chain"]
    for bypass in False, True:
        server.put("/api/switches", bypass=bypass)
        server.get_settled_state()
        assert server.keep_look(f"Bypass {bypass}").json()["chain"] == rejected
    for bypass in False, True:
        assert server.recall_look(f"Bypass {bypass}").json()["chain"]["layers"] == active


@pytest.mark.slow
def test_a_rejection_can_be_answered_while_a_newer_grade_is_fitted(store):
    (box := GatedBackend()).gate.set()
    with serve_in_thread(store, box) as server:
        active = server.get_settled_state()["chain"]["layers"]
        server.upload_file("show.cube", format_cube_file(make_warm_cube(3)))
        rejection = server.get_settled_state()["refusal"]
        box.gate.clear()
        server.set_grade(slope_r=0.5)
        wait_until(lambda: server.get("/api/state").json()["slow_fit_s"])
        assert rejection and server.keep_look("Active").json()["refusal"] == rejection
        assert server.recall_look("Active").json()["chain"]["layers"] == active


@pytest.mark.slow
def test_revert_restores_only_the_rejected_field_and_its_trim(server):
    server.upload_file("day1.edl", make_edl(("A", 1.1), ("B", 1.2)))
    for values in {}, {"saturation": 0.8}, {"slope_g": 0.9}, {"saturation": 0.5}:
        server.set_grade(**values)
        server.get_settled_state()
    server.send_edit(REVERT)
    assert server.get_settled_state()["refusal"] is None
    for grade in server.get_layers()[0], server.select_clip(0):
        assert (grade["slope"], grade["saturation"]) == ([1.1, 0.9, 1], 1)


def test_revert_from_a_recalled_look_drops_its_grade(server):
    server.put("/api/switches", bypass=True)
    server.set_grade(slope_r=0.5)
    server.upload_file("show.cube", format_cube_file(make_warm_cube(3)))
    server.keep_look("Too large")
    server.set_chain([server.get_layers()[0] | {"slope": [0.8, 1, 1]}])
    server.put("/api/switches", bypass=False)
    active = server.get_settled_state()["chain"]
    server.recall_look("Too large")
    assert server.get_settled_state()["refusal"]
    assert server.send_edit(REVERT).json()["chain"] == active


def test_revert_restores_the_colorbox_tables_and_leaves_the_chain(server):
    chain = server.set_grade(slope_r=0.5)["chain"]
    server.send_messages(make_curve_message(b"1DL1", 2))
    set_stages(server, lut1d_1=DYNAMIC_STAGE, m3x3_2=DYNAMIC_STAGE)
    expected = server.get_preview()
    server.send_messages(make_matrix_message(b"MTX2", MIXING_MATRIX))
    assert server.get_settled_state()["refusal"]
    server.send_edit(REVERT)
    state = server.get_settled_state()
    assert (state["refusal"], state["source"], state["chain"]) == (None, "colorbox", chain)
    np.testing.assert_array_equal(server.get_preview(), expected)
