import pytest

from lutloom.cli.commands import COMMANDS
from support.scripts import ROOT, import_bench_script


def test_every_command_has_a_job():
    jobs = import_bench_script("speed_jobs").JOBS.values()
    commands = {job.command.split()[1] for job in jobs if job.command.startswith("lutloom")}
    assert commands == set(COMMANDS)


@pytest.mark.slow
def test_a_failing_run_gives_no_time(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    speed = import_bench_script("speed")
    checkout = speed.Checkout(ROOT, tmp_path / "checkout", tmp_path)
    column, job = ("command", checkout), speed.JOBS["eval"]
    assert speed.measure_row(job, ["builtin:demo"], [column], 1)[column] > 0
    assert speed.measure_row(job, ["missing.cube"], [column], 1) == {}
