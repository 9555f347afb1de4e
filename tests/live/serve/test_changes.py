"""Tests that each of several overlapping ColorBox requests reports its own outcome."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from lutloom.live.serve.colorbox.changes import ChangeQueue
from support.serving import (
    DYNAMIC_STAGE,
    MIXING_MATRIX,
    TIMEOUT_S,
    GatedBackend,
    make_curve_message,
    make_matrix_message,
    serve_in_thread,
    set_stages,
)

INFEASIBLE_CHANGE = {"m3x3_2": DYNAMIC_STAGE}  # the box has no matrix


@pytest.fixture
def box():
    (box := GatedBackend()).gate.set()
    return box


@pytest.fixture
def server(store, box):
    with serve_in_thread(store, box) as server:
        curves = (make_curve_message(b"1DL%d" % n, 1 + n / 10) for n in (1, 2, 3, 4))
        server.send_messages(make_matrix_message(b"MTX2", MIXING_MATRIX), *curves)
        server.get_settled_state()
        yield server


@pytest.fixture
def send_overlapping(server, box, monkeypatch):
    """Return a context manager that sends PUTs, and blocks the first one's fit until the block
    ends.
    """
    arrived, submit = [], ChangeQueue.submit

    def record_submit(*arguments, **options):
        arrived.append(arguments)
        return submit(*arguments, **options)

    monkeypatch.setattr(ChangeQueue, "submit", record_submit)

    @contextmanager
    def send_requests(*bodies):
        box.gate.clear()
        box.fit_started.clear()
        arrived.clear()
        replies, statuses = [], []
        deadline = time.monotonic() + TIMEOUT_S
        with ThreadPoolExecutor(len(bodies)) as pool:
            try:
                for body in bodies:
                    replies.append(pool.submit(server.put, "/v2/pipelineStages", **body))
                    while len(arrived) < len(replies) or not box.fit_started.is_set():
                        assert time.monotonic() < deadline
                        time.sleep(0.005)
                yield statuses
            finally:
                box.gate.set()
        statuses += [reply.result().status for reply in replies]

    return send_requests


def get_enabled_stages(server):
    settings = server.get("/v2/pipelineStages").json().items()
    return [name for name, stage in settings if isinstance(stage, dict) and stage["enabled"]]


def test_a_burst_is_one_batch_and_an_invalid_request_fails_alone(server, box, send_overlapping):
    names, before = ["lut1d_1", "lut1d_2", "lut1d_3", "lut1d_4"], len(box.fitted_looks)
    with send_overlapping(
        *({name: DYNAMIC_STAGE} for name in names), {"inRange": "wide"}
    ) as statuses:
        pass
    assert statuses == [200, 200, 200, 200, 400] and get_enabled_stages(server) == names
    assert [len(look.nodes) for look in box.fitted_looks[before:]] == [1, 4]


def test_no_change_builds_on_one_that_is_rolled_back(server, send_overlapping):
    with send_overlapping(INFEASIBLE_CHANGE, {"lut1d_1": DYNAMIC_STAGE}) as statuses:
        pass
    assert statuses == [422, 200] and get_enabled_stages(server) == ["lut1d_1"]
    assert server.get_settled_state()["refusal"] is None


def test_a_change_is_rolled_back_while_tables_stream_in(server, send_overlapping):
    set_stages(server, lut1d_1=DYNAMIC_STAGE)
    with send_overlapping(INFEASIBLE_CHANGE) as statuses:
        server.send_messages(make_curve_message(b"1DL1", 2))
    assert statuses == [422] and get_enabled_stages(server) == ["lut1d_1"]
    expected = (server.get_preview("input") / 255) ** 2 * 255
    assert np.abs(server.get_preview() - expected).max() <= 1


def test_ending_the_bypass_reports_a_look_that_does_not_fit(server):
    server.put("/v2/routing", pipelineBypassUser=True)
    set_stages(server, **INFEASIBLE_CHANGE)
    reply = server.put("/v2/routing", pipelineBypassUser=False)
    assert reply.status == 422 and "over the bound" in reply.text
    assert server.put("/v2/routing", previewTap="INPUT").status == 200
