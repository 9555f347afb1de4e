"""Runs three Verilog linters. Each function returns their diagnostics, or "" for a clean file."""

import os
import shutil
import subprocess

import pyslang
import pytest

from lutloom.sim.run.verilator import VERILATOR_ROOT

needs_icarus = pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")


def _run_linter(command, file):
    environment = {**os.environ, "VERILATOR_ROOT": str(VERILATOR_ROOT)}
    process = subprocess.run(
        command, cwd=file.parent, env=environment, capture_output=True, text=True
    )
    return (
        process.stdout
        + process.stderr
        + (f"exit status {process.returncode}" if process.returncode else "")
    )


def lint_with_verilator(file):
    """Return all of Verilator's warnings, except the one that requires one file per module."""
    options = ["--lint-only", "--quiet", "-Wall", "-Wno-DECLFILENAME"]
    return _run_linter([VERILATOR_ROOT / "bin/verilator_bin", *options, file.name], file)


def lint_with_icarus(file):
    return _run_linter(["iverilog", "-Wall", "-g2001", "-t", "null", file.name], file)


def lint_with_slang(file):
    compilation = pyslang.ast.Compilation()
    sources = pyslang.SourceManager()
    compilation.addSyntaxTree(pyslang.syntax.SyntaxTree.fromFile(str(file), sources))
    engine, client = pyslang.DiagnosticEngine(sources), pyslang.TextDiagnosticClient()
    engine.addClient(client)
    assert not list(engine.setWarningOptions(["default", "extra"]))
    for diagnostic in compilation.getAllDiagnostics():
        engine.issue(diagnostic)
    return client.getString()


def lint_with_all_tools(file):
    return "".join(tool(file) for tool in (lint_with_verilator, lint_with_icarus, lint_with_slang))
