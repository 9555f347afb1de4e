"""Checks the contents of the installed package, and that the manual lists its public names."""

import pickle
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import lutloom

ROOT = Path(__file__).parent.parent
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
TOP_PACKAGES = "api", "base", "boards", "cli", "gen", "hw", "live", "sim"


def test_the_wheel_includes_every_package_and_data_file():
    files = [f for top in TOP_PACKAGES for f in (ROOT / top).rglob("*.*") if f.suffix != ".pyc"]
    # setup.py finds a directory only if it has an `__init__.py`.
    assert [f for f in files if not f.with_name("__init__.py").exists()] == []
    assert {f.parent.name for f in ROOT.glob("*/__init__.py")} == set(TOP_PACKAGES)
    patterns = ["*.py", *SETTINGS["package-data"]["*"]]
    assert [f for f in files if not any(f.match(pattern) for pattern in patterns)] == []


def test_the_manual_lists_the_public_names():
    rows = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs/python.md").read_text())
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == set(lutloom.__all__)


@pytest.mark.slow
def test_exports_are_listed_before_they_are_imported():
    program = """
import sys, lutloom
assert set(lutloom.__all__) <= set(dir(lutloom)) and "numpy" not in sys.modules
from lutloom import *
assert all(globals()[name].__name__ == name for name in lutloom.__all__)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_evaluating_a_cube_imports_no_compiler_and_no_other_large_reader(tmp_path):
    (look := tmp_path / "look.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n2 2 2\n")
    program = "import sys, lutloom.cli; lutloom.cli.main(); print(*sys.modules)"
    command = [sys.executable, "-c", program, "eval", look]
    pixel, modules = subprocess.check_output(command, input="1 1 0", text=True).splitlines()
    assert pixel == "2 2 0"
    assert not re.findall(r"amaranth|pydantic|scipy|native\.kernel|readers\.(?:ocio|xml)", modules)


def test_exports_behave_as_ordinary_attributes():
    objects = [lutloom.compile, lutloom.Design, lutloom.Widths(table=10)]
    assert pickle.loads(pickle.dumps(objects)) == objects
    with pytest.raises(AttributeError, match="attribute compiel"):
        _ = lutloom.compiel


def test_the_example_runs(capsys):
    runpy.run_path(str(ROOT / "examples/in_amaranth.py"))
    hardware, model, _ = (line.split(None, 1)[1] for line in capsys.readouterr().out.splitlines())
    assert hardware == model
