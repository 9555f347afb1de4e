"""Tests that messages name keywords for a Python caller, and flags on the command line."""

import subprocess
import sys

import numpy as np
import pytest

import lutloom
from lutloom.base.option_names import format_option, use_flag_names


@pytest.mark.parametrize(
    ("arguments", "python_text", "command_line_text"),
    [
        (["--max-error"], "`max_error`", "--max-error"),
        (["--max-error", 2.0], "max_error=2", "--max-error 2"),
        (["--seed", np.int64(12345678)], "seed=12345678", "--seed 12345678"),
        (["--seed", 0], "seed=0", "--seed 0"),
        (["--freq", 74.25], "freq_mhz=74.25", "--freq 74.25"),
        (["--device", "ecp5-85f"], 'device="ecp5-85f"', "--device ecp5-85f"),
        (["--no-certify"], "`certify=False`", "--no-certify"),
    ],
)
def test_an_option_is_named_as_its_caller_writes_it(arguments, python_text, command_line_text):
    with use_flag_names():
        assert format_option(*arguments) == command_line_text
    assert format_option(*arguments) == python_text


def test_a_worker_process_inherits_flag_names():
    code = "from lutloom.base.option_names import format_option; print(format_option('--size'))"
    with use_flag_names():
        assert subprocess.check_output([sys.executable, "-c", code], text=True) == "--size\n"


def test_one_error_names_the_flag_or_the_keyword(cli, tmp_path):
    result = cli("build", "builtin:identity", "-o", tmp_path, "--user-bits", 0)
    assert result.err == "error: --user-bits must be from 1 to 256, not 0\n"
    with pytest.raises(lutloom.InputError, match=r"^`user_bits` must be from 1 to 256, not 0$"):
        lutloom.compile(lutloom.ProcessList(), user_bits=0)


def test_user_text_that_resembles_a_flag_is_unchanged():
    with pytest.raises(lutloom.InputError, match=r"^`device` '--max-error 2' is unknown"):
        lutloom.compile(lutloom.ProcessList(), device="--max-error 2")
