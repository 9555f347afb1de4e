"""A fit that never ends delays nothing else, and the worker survives its cancellation."""

import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.shape import BoxShape
from lutloom.live.serve.fit_codec import FitCodec
from lutloom.live.serve.fit_request import FitRequest
from lutloom.live.serve.fit_worker import FitWorker
from support.endless import EndlessNode
from support.serving import (
    SMALL_SHAPE,
    TIMEOUT_S,
    GatedBackend,
    format_cube_file,
    make_warm_cube,
    serve_in_subprocess,
    serve_in_thread,
    wait_until,
)


@pytest.fixture
def box():
    (box := GatedBackend()).gate.set()
    return box


@pytest.fixture
def server(store, box):
    """Return a server whose active look has half the slope, while a fit of a LUT is blocked."""
    with serve_in_thread(store, box) as server:
        server.set_grade(slope_r=0.5, slope_g=0.5, slope_b=0.5)
        server.get_settled_state()
        box.gate.clear()
        box.fit_started.clear()
        curve = format_cube_file(np.linspace([0] * 3, [0.5] * 3, 2)).encode()
        server.send_request(
            "POST", "/api/files", curve, {"Lutloom-Client": "a"}, name="curve.cube"
        ).json()
        assert box.fit_started.wait(TIMEOUT_S)
        yield server


def get_state(server):
    return server.get("/api/state").json()


@pytest.mark.parametrize("action", ["undo", "cancel"])
def test_undo_and_cancel_end_the_fit_and_need_no_other(server, box, action):
    server.undo_edit("a") if action == "undo" else server.send_edit({"op": "revert"})
    assert server.get_settled_state()["shown"]["layers"] == ["Grade"]
    assert len(wait_until(lambda: box.cancelled_looks)) == 1


def test_the_bypass_starts_and_ends_during_the_fit_which_goes_on(server, box):
    server.put("/api/switches", bypass=True)
    assert server.get_settled_state()["shown"]["mode"] == "bypass"
    server.put("/api/switches", bypass=False)
    wait_until(lambda: get_state(server)["shown"]["layers"] == ["Grade"])
    box.gate.set()
    assert server.get_settled_state()["shown"]["layers"] == ["Grade", "curve.cube"]
    assert not box.cancelled_looks


@pytest.mark.slow
def test_a_grade_edit_cancels_a_slow_fit_unless_it_is_the_first(server, box):
    wait_until(lambda: get_state(server)["slow_fit_s"])
    for slope, bypass in (0.6, True), (0.7, False):
        server.set_grade(slope_r=slope)
        server.put("/api/switches", bypass=bypass)
        wait_until(lambda x=bypass: (get_state(server)["shown"]["mode"] == "bypass") == x)
    box.gate.set()
    assert server.get_settled_state()["slow_fit_s"] == 0 and not box.cancelled_looks
    assert [look.nodes[0].slope[0] for look in box.fitted_looks[-2:]] == [0.5, 0.7]

    box.gate.clear()
    server.set_grade(slope_r=0.8)
    wait_until(lambda: get_state(server)["slow_fit_s"])
    server.set_grade(slope_r=0.9)
    wait_until(lambda: box.cancelled_looks)
    box.gate.set()
    assert server.get_settled_state()["accepted"]["layers"][0]["slope"][0] == 0.9


@pytest.mark.slow
def test_sigterm_ends_the_server_before_the_fit_and_loses_no_edit(store):
    view = "ACEScct -> sRGB - Display -> ACES 2.0 - SDR 100 nits (Rec.709)"
    layer = {"kind": "builtin", "name": "View", "look": f"ocio://studio-config-latest#{view}"}
    with serve_in_subprocess(store) as server:
        server.get_settled_state()
        server.send_edit({"op": "add_layer", "layer": layer})
        wait_until(lambda: get_state(server)["slow_fit_s"])
    document = json.loads((store / "store.json").read_text())
    assert [len(document[key]["layers"]) for key in ("chain", "accepted")] == [2, 1]


def make_request(*nodes):
    return FitRequest(
        lutloom.ProcessList(nodes), BoxShape.parse(SMALL_SHAPE, 8, 8), None, 1, False, [], {}
    )


@pytest.mark.slow
def test_the_worker_keeps_its_caches_until_it_has_to_be_killed(tmp_path):
    cube = lutloom.LUT3D(make_warm_cube(5))

    def fit_cube_stage(slope):
        request = make_request(lutloom.CDL(slope), cube)
        design = worker.fit(request, threading.Event()).loaded.design
        assert design.look.nodes[1] is cube
        return design.plan.stages[4]

    def start_endless_fit(name, **options):
        node, cancelled = EndlessNode(tmp_path / name, **options), threading.Event()
        future = pool.submit(worker.fit, make_request(node), cancelled)
        wait_until(node.started_file.exists)
        return future, cancelled

    with ThreadPoolExecutor(1) as pool, closing(FitWorker()) as worker:
        stage, pid = fit_cube_stage(0.9), worker.pid
        future, cancelled = start_endless_fit("interruptible")
        cancelled.set()
        assert future.result(TIMEOUT_S) is None
        assert fit_cube_stage(0.8) is stage and worker.pid == pid

        future, cancelled = start_endless_fit("stuck", interruptible=False)
        cancelled.set()
        assert future.result(TIMEOUT_S) is None
        assert fit_cube_stage(0.8) is not stage and worker.pid != pid

        future, _ = start_endless_fit("killed")
        os.kill(worker.pid, signal.SIGKILL)
        with pytest.raises(lutloom.ToolError, match="fit worker"):
            future.result(TIMEOUT_S)

        future, _ = start_endless_fit("closed")
    with pytest.raises(ProcessLookupError):  # closing it did not wait for the fit
        os.kill(worker.pid, 0)


def test_both_codecs_evict_the_same_objects():
    ends, rng = (FitCodec(), FitCodec()), np.random.default_rng(0)
    nodes = [lutloom.Matrix(np.eye(3) * gain) for gain in range(300)]
    for _ in range(200):
        sent = [nodes[index] for index in rng.integers(0, len(nodes), 5)]
        received = ends[1].decode(ends[0].encode(sent))
        returned = ends[0].decode(ends[1].encode(received))
        assert all(a is b for a, b in zip(sent, returned, strict=True))
