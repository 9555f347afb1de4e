import json
import signal
import subprocess
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from lutloom import LutloomWarning
from lutloom.sim.measure import exhaustive
from lutloom.sim.measure.checkpoint import Checkpoint
from lutloom.sim.measure.exhaustive import measure_all_inputs
from lutloom.sim.workers import Workers, create_workers
from support.small_designs import compile_small_design, has_equal_fields, list_all_inputs


class CountingWorkers(Workers):
    """Runs chunks in this process and counts them. It can simulate Ctrl-C after some of them."""

    def __init__(self, interrupt_after=None):
        self.max_chunk_count, self.chunk_count = interrupt_after, 0

    def map(self, function, shared, items):
        for item in islice(items, self.max_chunk_count):
            self.chunk_count += 1
            yield function(shared, item)
        if self.max_chunk_count:
            raise KeyboardInterrupt


@pytest.fixture(autouse=True)
def eleven_chunks(monkeypatch):
    monkeypatch.setattr(exhaustive, "CHUNK_PIXELS", 3000)


@pytest.fixture
def interrupted_checkpoint(tmp_path):
    checkpoint = Checkpoint(compile_small_design("cube"), tmp_path)
    with pytest.raises(KeyboardInterrupt), pytest.warns(LutloomWarning, match="stopped at 36"):
        measure_all_inputs(compile_small_design("cube"), CountingWorkers(4), checkpoint)
    return checkpoint


@pytest.mark.slow
def test_every_input_is_measured_once_by_any_number_of_processes(tmp_path):
    design = compile_small_design("cube")
    in_process = measure_all_inputs(design, CountingWorkers(), Checkpoint(design, tmp_path / "a"))
    pixel_errors = np.abs(design.errors(list_all_inputs(design))).max(axis=1)
    assert in_process.pixel_count == 32**3
    assert (in_process.max_error, in_process.mean_error) == pytest.approx(
        (pixel_errors.max(), pixel_errors.mean())
    )
    with create_workers(2) as pool:
        assert has_equal_fields(
            in_process, measure_all_inputs(design, pool, Checkpoint(design, tmp_path / "b"))
        )


def test_a_resumed_run_measures_only_the_remaining_chunks(interrupted_checkpoint, tmp_path):
    design, full_run, resumed_run = (
        compile_small_design("cube"),
        CountingWorkers(),
        CountingWorkers(),
    )
    expected = measure_all_inputs(design, full_run, Checkpoint(design, tmp_path / "fresh"))
    assert has_equal_fields(
        expected, measure_all_inputs(design, resumed_run, interrupted_checkpoint)
    )
    assert resumed_run.chunk_count == full_run.chunk_count - 4


def test_a_checkpoint_is_keyed_by_the_look_and_the_plan(interrupted_checkpoint, tmp_path):
    design = compile_small_design("cube")
    assert Checkpoint(compile_small_design.__wrapped__("cube"), tmp_path).load().pixel_count
    other = compile_small_design("matrix")
    for changed in replace(design, look=other.look), replace(design, plan=other.plan):
        assert not Checkpoint(changed, tmp_path).load().pixel_count


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda text: text[:1000], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"max_error":0.', '"max_error":0.0'), "damaged"),
        (lambda text: text.replace('"format":1', '"format":2'), "format 2"),
    ],
)
def test_an_invalid_checkpoint_is_ignored_with_a_warning(interrupted_checkpoint, corrupt, message):
    interrupted_checkpoint.path.write_text(corrupt(interrupted_checkpoint.path.read_text()))
    with pytest.warns(LutloomWarning, match=message):
        assert not interrupted_checkpoint.load().pixel_count


# Runs the command, and sends itself SIGKILL as soon as it has saved its first chunk.
SELF_KILLING_PROGRAM = """
import signal, sys
import lutloom.cli
from lutloom.sim.measure.checkpoint import Checkpoint

def save_and_kill(checkpoint, statistics, save=Checkpoint.save):
    save(checkpoint, statistics)
    if statistics.pixel_count:
        signal.raise_signal(signal.SIGKILL)

Checkpoint.save = save_and_kill
lutloom.cli.main(sys.argv[1:])
"""


@pytest.mark.slow
def test_the_command_resumes_after_being_killed(tmp_path, cli, monkeypatch):
    arguments = ["report", "builtin:identity", "--in-bits", "8", "--pixels", "100"]
    arguments += ["--exhaustive", "--jobs", "1", "-o", str(tmp_path)]
    process = subprocess.run([sys.executable, "-c", SELF_KILLING_PROGRAM, *arguments], check=False)
    assert process.returncode == -signal.SIGKILL
    (file,) = tmp_path.glob("checkpoint-*.json")
    saved_count = json.loads(file.read_text())["tally"]["pixels"]
    assert 0 < saved_count < 1 << 24
    monkeypatch.setattr(exhaustive, "CHUNK_PIXELS", 1 << 21)
    outcome = cli(*arguments, "--json")
    assert outcome.status == 0
    assert f"resuming after {saved_count:,}" in outcome.err
    data = json.loads(outcome.out)
    assert (data["pixels"], data["exhaustive"]) == (1 << 24, True)
    assert not list(tmp_path.glob("checkpoint*"))
