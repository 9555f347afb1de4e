import gc
import io
import os
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import lutloom
from lutloom.cli import main
from lutloom.cli.app import GC_THRESHOLD
from support.scripts import import_bench_script

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
# Many tests patch the compiler, which no cache key can detect.
os.environ["LUTLOOM_RECOMPILE"] = "1"


def pytest_addoption(parser):
    parser.addoption(
        "--fast",
        action="store_true",
        help="skip the tests that are marked `slow` or that start a process, such as Verilator",
    )


def pytest_collection_modifyitems(config, items):
    """Skip the slow tests with `--fast`, and make each file with a slow test an xdist group.

    One worker then builds the file's fixtures and simulators. Groups are scheduled before single
    tests, so the run ends with quick tests on every core.
    """
    slow_items = [item for item in items if item.get_closest_marker("slow")]
    slow_paths = {item.path for item in slow_items}
    for item in items:
        if item.path in slow_paths and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    if config.getoption("--fast"):
        for item in slow_items:
            item.add_marker(pytest.mark.skip(reason="--fast: it is marked slow"))


def pytest_collection_finish():
    """Configure the garbage collector as the command line does, which speeds up elaboration."""
    gc.freeze()
    gc.set_threshold(GC_THRESHOLD)


def pytest_sessionfinish():
    """Make every object collectable again, or else pyslang reports leaks at exit."""
    gc.unfreeze()


@pytest.fixture(scope="session", autouse=True)
def skip_subprocess_tests(pytestconfig, tmp_path_factory):
    """With `--fast`, skip each test at the point where it or its fixture starts a process.

    Verilator, the C++ compiler, Yosys, nextpnr and the browser therefore need no marks. The cache
    starts empty, so that the same tests are skipped in every run.
    """
    original_init = subprocess.Popen.__init__

    def skip_or_start_process(process, *arguments, **options):
        # Only an exception in the main thread can skip the test.
        if threading.current_thread() is threading.main_thread():
            pytest.skip("--fast: it starts a process")
        original_init(process, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("--fast"):
            patch.setenv("LUTLOOM_CACHE", str(tmp_path_factory.mktemp("cache")))
            patch.setattr("lutloom.gen.native.adaptive.RUNTIME_COMPILE_S", float("inf"))
            patch.setattr(subprocess.Popen, "__init__", skip_or_start_process)
        yield


@pytest.fixture(scope="session")
def corpus():
    """Return the directory of public test files, or skip the test."""
    if not os.environ.get("LUTLOOM_CORPUS"):
        pytest.skip("LUTLOOM_CORPUS is not set; see docs/corpus.md")
    return Path(os.environ["LUTLOOM_CORPUS"]).resolve()


@pytest.fixture(scope="session")
def samples():
    """Return the directory of public CTF, AMF and other sample files, or skip the test."""
    if not os.environ.get("LUTLOOM_SAMPLES"):
        pytest.skip("LUTLOOM_SAMPLES is not set; see docs/corpus.md")
    return Path(os.environ["LUTLOOM_SAMPLES"]).resolve()


@pytest.fixture(scope="session")
def looks(corpus):
    """Return the eight acceptance looks by name, each with the error of baking it into one cube."""
    look_selection = import_bench_script("look_selection")
    return {
        name: (lutloom.load(*look_selection.resolve_sources(look["files"], corpus)), look["baked"])
        for name, look in look_selection.read_look_list().items()
        if look.get("acceptance")
    }


@dataclass
class CliResult:
    """The exit status, standard output and standard error of one command."""

    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch):
    """Return a function that runs the command line in this process, and returns a `CliResult`."""

    def run_cli(*arguments, stdin=""):
        data = stdin.encode() if isinstance(stdin, str) else stdin
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
        status = main([str(argument) for argument in arguments])
        return CliResult(status, *capsys.readouterr())

    return run_cli
