"""Looks survive a restart, and nothing that was stored is ever lost."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from lutloom.live.serve.records import ServerState
from lutloom.live.serve.store import Store
from support.serving import (
    DYNAMIC_STAGE,
    TIMEOUT_S,
    create_model_backend,
    format_cube_file,
    make_curve_message,
    make_warm_cube,
    serve_in_thread,
    set_stages,
    wait_until,
)

# As format 1 was first written. It must always open.
FORMAT_1 = """{"format": 1, "source": "chain", "bypass": false, "picture": null,
 "chain": {"name": "", "layers": [], "max_error": null},
 "looks": [{"name": "Night", "max_error": 2.0, "layers": [
  {"name": "Grade", "on": true, "kind": "grade", "slope": [0.5, 0.5, 0.5], "offset": [0, 0, 0],
   "power": [1, 1, 1], "saturation": 1, "clamp": true, "file": null, "entry": 0},
  {"name": "identity", "on": true, "kind": "builtin", "look": "identity"}]}]}"""


def read_all_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*.*")}


def keep_look(server, name):
    return server.send_request("POST", "/api/looks", {"name": name})


def test_everything_survives_a_restart(store):
    with serve_in_thread(store) as server:
        server.upload_file("show.cube", format_cube_file(make_warm_cube(5)))
        keep_look(server, "Day")
        day = server.get_preview()
        server.set_chain(layers=[])
        server.upload_to_library("lut_3d", 2, "other.cube", format_cube_file(make_warm_cube(3)))
        server.put("/v2/pipelineStages", lut1d_1={"enabled": True, "dynamic": True})
        server.send_messages(*(make_curve_message(b"1DL1", power) for power in (1.1, 1.2, 1.3)))
        last, library = server.get_preview(), server.get("/v2/3dLutLibrary").json()
    assert len(list((store / "files").iterdir())) == 3
    with serve_in_thread(store) as server:
        np.testing.assert_array_equal(server.get_preview(), last)
        assert server.get("/v2/3dLutLibrary").json() == library
        server.send_request("POST", "/api/looks/recall", {"name": "Day"})
        np.testing.assert_array_equal(server.get_preview(), day)
        assert (day != last).any()


def test_an_edit_is_on_disk_when_it_is_answered(server, store):
    (grade,) = server.get_layers()
    for slope in 0.5, 0.6, 0.7:
        operation = {"op": "set_grade", "layer": grade["id"], "values": {"slope_r": slope}}
        server.send_edit(operation, gesture="drag").json()
        document = json.loads((store / "store.json").read_text())
        assert document["chain"]["layers"][0]["slope"][0] == slope
    assert server.put("/v2/routing", pipelineBypassUser=True).status == 200
    assert json.loads((store / "store.json").read_text())["bypass"]


def test_the_box_follows_an_edit_while_the_disk_is_stalled(server, monkeypatch):
    server.get_settled_state()
    is_disk_ready = threading.Event()
    monkeypatch.setattr("os.fsync", lambda _: is_disk_ready.wait(TIMEOUT_S))
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(server.set_grade, slope_r=0.5)
        wait_until(lambda: server.get_settled_state()["accepted"]["layers"][0]["slope"][0] == 0.5)
        assert not reply.done()
        is_disk_ready.set()


def test_format_1_opens(store):
    store.mkdir()
    (store / "store.json").write_text(FORMAT_1)
    with serve_in_thread(store) as server:
        server.send_request("POST", "/api/looks/recall", {"name": "Night"})
        assert np.abs(server.get_preview() - server.get_preview("input") / 2).max() <= 0.51


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FORMAT_1[:200], "damaged"),
        ("", "damaged"),
        ("[]", "no format number"),
        (FORMAT_1.replace("0.5,", "-1,"), "slope"),
        (FORMAT_1.replace('"format": 1', '"format": 3'), "format 3"),
        (FORMAT_1.replace('"bypass"', '"novelty"'), "novelty"),
    ],
)
def test_a_damaged_or_later_store_is_left_as_it_is(cli, monkeypatch, store, text, message):
    monkeypatch.setattr("lutloom.cli.serve.run_server", lambda *_: pytest.fail("it would serve"))
    (store / "files").mkdir(parents=True)
    (store / "files" / f"{'0' * 32}.cube").write_text("a LUT")
    (store / "store.json").write_text(text)
    before = read_all_files(store)
    outcome = cli("serve", "--store", store, "--listen", 0)
    assert outcome.status == 2 and "store.json" in outcome.err and message in outcome.err
    assert read_all_files(store) == before


def test_a_store_that_changes_under_the_server_is_set_aside(server, store):
    keep_look(server, "One")
    (store / "store.json").write_text(FORMAT_1)
    keep_look(server, "Two")
    assert [path.read_text() for path in store.glob("store-*.json")] == [FORMAT_1]
    assert len(json.loads((store / "store.json").read_text())["looks"]) == 2


def test_a_failed_write_changes_nothing(server, store, monkeypatch):
    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    server.get_settled_state()
    keep_look(server, "One")
    before = read_all_files(store)
    monkeypatch.setattr("os.fsync", raise_disk_full)
    for reply in (
        keep_look(server, "Two"),
        server.upload_file("show.cube", format_cube_file(make_warm_cube(3))),
    ):
        assert reply.status == 507 and "No space" in reply.text
    assert read_all_files(store) == before
    assert [look["name"] for look in server.get_settled_state()["looks"]] == ["One"]


def test_a_damaged_file_affects_only_its_own_look(store):
    with serve_in_thread(store) as server:
        server.upload_file("show.cube", format_cube_file(make_warm_cube(3)))
        server.get_settled_state()
    (file,) = (store / "files").iterdir()
    file.write_text(format_cube_file(make_warm_cube(2)))
    with serve_in_thread(store) as server:
        state = server.get_settled_state()
        assert state["refusal"]["cause"].startswith("show.cube: its file in the store is damaged")
        assert state["shown"]["mode"] == "bypass"
        # Which repairs it.
        server.upload_to_library("lut_3d", 1, "show.cube", format_cube_file(make_warm_cube(3)))
        assert server.get_settled_state()["refusal"] is None


def test_a_damaged_dynamic_table_is_repaired_by_sending_it_again(store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        server.send_messages(message := make_curve_message(b"1DL1", 2))
        set_stages(server, lut1d_1=DYNAMIC_STAGE)
        old = server.get_preview()
    (file,) = (store / "files").iterdir()
    file.write_bytes(b"")
    with serve_in_thread(store, create_model_backend("curve")) as server:
        assert "damaged" in server.get_settled_state()["refusal"]["cause"]
        server.send_messages(message)
        np.testing.assert_array_equal(server.get_preview(), old)


def test_the_look_stays_active_when_the_disk_is_full(store, monkeypatch):
    def make_directory(path, *arguments, real_mkdir=os.mkdir):
        if store in Path(path).parents:
            raise OSError(28, "No space left on device")
        real_mkdir(path, *arguments)

    with serve_in_thread(store) as server:
        server.upload_file("show.cube", format_cube_file(make_warm_cube(3)))
        old = server.get_preview()
    with monkeypatch.context() as patch:
        patch.setattr("os.mkdir", make_directory)
        with serve_in_thread(store) as server:
            np.testing.assert_array_equal(server.get_preview(), old)
            assert b"LUT3D" in server.get("/api/export.clf").data
            assert server.put("/v2/routing", pipelineBypassUser=True).status == 200
            reply = server.upload_file("still.png", server.get("/api/preview/input.png").data)
            assert reply.status == 507 and "No space" in reply.text


@pytest.mark.slow
def test_a_rejected_look_is_still_rejected_after_a_restart(store):
    with serve_in_thread(store, create_model_backend("curve")) as server:
        server.set_chain(layers=[{"kind": "grade", "power": [2, 2, 2]}])
        old = server.get_preview()
        server.set_chain(layers=[{"kind": "grade", "saturation": 0}])
    with serve_in_thread(store, create_model_backend("curve")) as server:
        assert server.get_settled_state()["refusal"]
        np.testing.assert_array_equal(server.get_preview(), old)


KILLED_SERVER_SCRIPT = """import os, pathlib, sys
from lutloom.base.output import open_staging_directory as stage
from lutloom.live.serve.images import _write_temporary_file
store = pathlib.Path(sys.argv[1])
with _write_temporary_file(b"SDPX", store), stage(store) as index, stage(store / "files") as file:
    (index / "store.json").touch(), (file / "show.cube").touch()
    os._exit(0)"""


@pytest.mark.slow
def test_scratch_left_by_a_kill_is_removed_at_the_next_start(store):
    (store / "files").mkdir(parents=True)
    subprocess.run([sys.executable, "-c", KILLED_SERVER_SCRIPT, store], check=True)
    assert len(list(store.rglob(".*"))) == 3
    (other := store / ".lutloom-of-a-build").mkdir()
    (other / "core.v").touch()
    Store(store).close()
    assert list(store.rglob(".*")) == [other]


def test_two_servers_never_share_a_store(cli, store):
    with closing(Store(store)) as first, closing(Store.open_first_free(store)) as second:
        assert second.directory.name == "store-2" and first.state == ServerState()
        outcome = cli("serve", "--store", store, "--listen", 0)
        assert outcome.status == 2 and "another server" in outcome.err
