"""`keep_headroom`, which keeps sub-blacks and super-whites in the output."""

import json

import numpy as np
import pytest

import lutloom
from lutloom.gen.ir.stimulus import generate_stimulus
from support.small_designs import MIX

IDENTITY = lutloom.ProcessList()
UNRESERVED_RANGES = {8: (1, 254), 10: (4, 1019), 12: (16, 4079)}


def compile_with_signal(look, signal, bits=10, keep_headroom=True, **options):
    video = lutloom.Video(in_signal=signal, out_signal=signal, keep_headroom=keep_headroom)
    return lutloom.compile(look, in_bits=bits, out_bits=bits, video=video, **options)


@pytest.mark.slow
@pytest.mark.parametrize("bits", UNRESERVED_RANGES)
@pytest.mark.parametrize("signal", ["rgb-legal", "ycbcr709", "ycbcr2020"])
def test_an_identity_passes_every_grey_except_the_reserved_codes(signal, bits):
    greys = np.arange(1 << bits)[:, None].repeat(3, axis=1)
    if signal != "rgb-legal":
        greys[:, 1:] = 1 << (bits - 1)
    expected = greys.clip(*UNRESERVED_RANGES[bits])
    np.testing.assert_array_equal(
        compile_with_signal(IDENTITY, signal, bits).model(greys), expected
    )


def test_pluge_is_clipped_without_keep_headroom():
    pluge = [[46, 512, 512], [64, 512, 512], [82, 512, 512], [1019, 512, 512]]
    clipped = compile_with_signal(IDENTITY, "ycbcr709", keep_headroom=False).model(pluge)
    assert clipped[:, 0].tolist() == [64, 64, 82, 940]


@pytest.mark.slow
@pytest.mark.parametrize("max_error", [1, 6])
@pytest.mark.parametrize("signal", ["rgb-legal", "ycbcr709"])
def test_no_look_and_no_bound_reaches_a_reserved_code(signal, max_error):
    look = lutloom.ProcessList([lutloom.Matrix(3 * MIX.matrix, [-1, -1, -1])])
    design = compile_with_signal(look, signal, max_error=max_error)
    codes = generate_stimulus(design.input, 20_000)
    assert (design.model(codes).min(), design.model(codes).max()) == UNRESERVED_RANGES[10]
    assert np.abs(design.errors(codes)).max() <= design.error_budget <= max_error


def test_the_keep_headroom_flag_requires_a_legal_range_output(cli, tmp_path):
    arguments = "build", "builtin:identity", "-o", tmp_path, "--keep-headroom", "--json"
    rejected = cli(*arguments)
    assert rejected.status == 2 and "needs a legal-range --out-signal" in rejected.err
    manifest = json.loads(cli(*arguments, "--out-signal", "rgb-legal").out)
    assert (manifest["keep_headroom"], manifest["out_bits"]) == (True, 10)
