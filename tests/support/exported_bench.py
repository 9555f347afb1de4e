"""Runs an exported bench with pytest, as a user would."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

needs_icarus = pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus is not installed")


def run_pytest(directory, *options, **variables):
    """Return pytest's exit status, and each test's failure message or None from the JUnit file."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTEST", "COCOTB"))}
    environment |= {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", **variables}
    command = [sys.executable, "-m", "pytest", "--tb=short", *options]
    status = subprocess.run(command, cwd=directory, env=environment).returncode
    cases = ElementTree.parse(directory / "results.xml").iter("testcase")
    return status, [next((failure.get("message") for failure in case), None) for case in cases]


ALL_PASSED = 0, [None] * 3
