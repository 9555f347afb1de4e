"""A termination signal leaves no temporary directory and no running process."""

import os
import select
import signal
import subprocess
import sys

import pytest

# The tool starts a grandchild. Both hold a FIFO open, so its end of file shows their exit.
PRELUDE = """
import sys
from lutloom.base.cache import ensure_cache_entry
from lutloom.base.output import open_staging_directory
from lutloom.base.tool import open_tool_pool, run_tool
from lutloom.sim.workers import create_workers

def build(*_):
    script = f"exec 3>{sys.argv[1]}/fifo; touch $TMPDIR/object; sleep 60 & echo started >&3; wait"
    ensure_cache_entry("test", [], lambda path: run_tool("tool", ["sh", "-c", script], path))
"""
PROGRAMS = {
    "main thread": "with open_staging_directory(sys.argv[1] + '/out'): build()",
    "thread pool": "with open_tool_pool(2) as pool: pool.submit(build).result()",
    "worker": "import prelude\n"
    "with create_workers(2) as pool: list(pool.map(prelude.build, None, [0]))",
}


def run_until_signal(directory, program, signal_number):
    """Return the exit status of `program`, once no process holds the FIFO open."""
    (directory / "prelude.py").write_text(PRELUDE.replace("{sys.argv[1]}", str(directory)))
    os.mkfifo(directory / "fifo")
    (directory / "tmp").mkdir()
    environment = {"LUTLOOM_CACHE": str(directory / "cache"), "TMPDIR": str(directory / "tmp")}
    (directory / "main.py").write_text(f"from prelude import *\n{program}")
    command = [sys.executable, directory / "main.py", directory]
    with (
        subprocess.Popen(command, env=os.environ | environment) as process,
        (directory / "fifo").open() as fifo,
    ):
        assert fifo.readline() == "started\n"
        process.send_signal(signal_number)
        assert select.select([fifo], [], [], 30)[0], "a process is still running"
        assert fifo.read() == ""
    return process.returncode


@pytest.mark.slow
@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("program", PROGRAMS)
def test_a_signal_leaves_nothing_behind(tmp_path, program, signal_number):
    # A test run under `nohup` would otherwise pass on its ignored SIGHUP.
    reset = "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
    assert run_until_signal(tmp_path, reset + PROGRAMS[program], signal_number) == -signal_number
    patterns = ".lutloom-*", "out", "tmp/*", "cache/builds/*"
    assert [path for pattern in patterns for path in tmp_path.glob(pattern)] == []


def test_tools_end_even_after_sigkill(tmp_path):
    assert run_until_signal(tmp_path, "build()", signal.SIGKILL) == -signal.SIGKILL
