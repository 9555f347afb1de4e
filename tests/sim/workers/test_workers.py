import operator
import socket
import sys
from itertools import count, islice

import pytest

import lutloom
from lutloom import InputError, ToolError
from lutloom.sim.measure import exhaustive, resume
from lutloom.sim.measure.checkpoint import Checkpoint
from lutloom.sim.measure.exhaustive import measure_all_inputs
from lutloom.sim.measure.sweep import Sweep, list_trials, run_sweep
from lutloom.sim.workers import cluster, create_workers
from support import jobs
from support.small_designs import LOOKS, compile_small_design, has_equal_fields


@pytest.mark.slow
def test_subprocesses_preserve_order_retry_after_a_crash_and_propagate_errors(tmp_path):
    with create_workers(2) as pool:
        squares = pool.map(jobs.crash_once, tmp_path / "died", range(20))
        assert list(squares) == [k * k for k in range(20)]
        assert (tmp_path / "died").exists()
        assert list(islice(pool.map(operator.add, 5, count()), 3)) == [5, 6, 7]
        with pytest.raises(ZeroDivisionError):
            list(pool.map(operator.truediv, 1, [1, 0]))
        with pytest.raises(ToolError, match=r"died 3 times.*killed by SIGKILL.*memory"):
            list(pool.map(jobs.crash_always, None, [0]))
        with pytest.raises(ToolError, match="the last one exited with status 7"):
            list(pool.map(operator.call, sys.exit, [7]))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"jobs": 0}, "`jobs` must"), ({"jobs": 2, "scheduler": ""}, "cannot go with")],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(InputError, match=message):
        create_workers(**options)


def test_without_dask_the_error_names_the_extra_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"lutloom\[cluster\]"):
        create_workers(scheduler="")


def test_an_unreachable_scheduler_is_reported(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as non_listening_socket:
        non_listening_socket.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot connect"):
            create_workers(scheduler=f"tcp://127.0.0.1:{non_listening_socket.getsockname()[1]}")


@pytest.fixture(scope="module")
def dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, **options) as local_cluster:
        yield local_cluster


@pytest.mark.slow
@pytest.mark.parametrize("killed_worker_index", [None, 0, 1])
def test_a_cluster_equals_local_processes_even_if_a_worker_is_killed(
    dask_cluster, killed_worker_index, tmp_path, monkeypatch
):
    monkeypatch.setattr(exhaustive, "CHUNK_PIXELS", 512)
    monkeypatch.setattr(resume, "SAVE_INTERVAL_S", 0)
    design, pixel_counts_at_kill = compile_small_design("cube"), []

    class WorkerKillingCheckpoint(Checkpoint):
        def save(self, statistics):
            if (
                killed_worker_index is not None
                and statistics.pixel_count > 5000
                and not pixel_counts_at_kill
            ):
                pixel_counts_at_kill.append(statistics.pixel_count)
                dask_cluster.workers[killed_worker_index].process.process._process.kill()

    with create_workers(scheduler=dask_cluster.scheduler_address) as pool:
        remote = measure_all_inputs(design, pool, WorkerKillingCheckpoint(design, tmp_path))
    monkeypatch.setattr(resume, "SAVE_INTERVAL_S", 100)
    with create_workers(2) as pool:
        assert has_equal_fields(
            remote, measure_all_inputs(design, pool, Checkpoint(design, tmp_path))
        )
    assert killed_worker_index is None or pixel_counts_at_kill[0] < remote.pixel_count / 4


@pytest.mark.slow
def test_a_sweep_on_a_cluster_equals_a_local_one(dask_cluster):
    design = lutloom.compile(lutloom.ProcessList(LOOKS["cube"]))
    sweep_trials = list_trials(design, Sweep(bounds=[0.7, 2], cube_sizes=[3]))
    with create_workers(scheduler=dask_cluster.scheduler_address) as pool:
        remote = run_sweep(design, sweep_trials, pool, 2000, 0)
    assert remote == run_sweep(design, sweep_trials, create_workers(1), 2000, 0)


@pytest.mark.slow
def test_a_worker_of_another_version_is_rejected(dask_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "version", lambda _: "0.0.0")
    with create_workers(scheduler=dask_cluster.scheduler_address) as pool:
        with pytest.raises(ToolError, match="must be equal"):
            list(pool.map(operator.add, 1, [2]))
