import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from lutloom import ToolError
from lutloom.base.cache import ensure_cache_entry
from lutloom.base.tool import describe_exit, run_tool


@pytest.mark.parametrize(
    ("exit_statement", "expected_reason"),
    [
        ("os._exit(3)", "exited with status 3"),
        ("signal.raise_signal(signal.SIGTERM)", "was killed by SIGTERM"),
        (
            "signal.raise_signal(signal.SIGKILL)",
            "was killed by SIGKILL, which often means that memory ran out",
        ),
    ],
)
def test_a_failure_reports_the_exit_status_and_output(tmp_path, exit_statement, expected_reason):
    program = f"import os, signal; print('last words', flush=True); {exit_statement}"
    with pytest.raises(ToolError) as caught:
        run_tool("tool", [sys.executable, "-c", program], tmp_path)
    log = tmp_path / "tool.log"
    assert str(caught.value) == f"tool failed: it {expected_reason}; its log is {log}\nlast words"


def test_a_signal_without_a_name_is_given_by_number():
    assert describe_exit(-40) == "was killed by signal 40"


def test_an_exclusive_entry_is_built_once(tmp_path, monkeypatch):
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path))
    built_directories = []

    def build_entry(directory):
        built_directories.append(directory)
        time.sleep(0.2)

    with ThreadPoolExecutor(3) as pool:
        entries = set(
            pool.map(
                lambda _: ensure_cache_entry("warm", [], build_entry, exclusive=True), range(3)
            )
        )
    assert len(built_directories) == len(entries) == 1
