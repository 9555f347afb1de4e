"""Checks each generated EDID with `edid-decode`."""

import re
import shutil
import subprocess

import pytest

from lutloom.boards.tops.edid import build_edid
from lutloom.hw.video.mode import MODES

pytestmark = pytest.mark.skipif(not shutil.which("edid-decode"), reason="needs edid-decode")


def decode_edid(data):
    """Assert that `edid-decode` finds `data` conformant, and return its report."""
    process = subprocess.run(["edid-decode", "--check"], input=data, capture_output=True)
    assert process.returncode == 0 and b"EDID conformity: PASS" in process.stdout, (
        process.stdout.decode()
    )
    return process.stdout.decode()


@pytest.mark.parametrize("hdmi", [True, False], ids=["hdmi", "tfp401"])
@pytest.mark.parametrize("mode", MODES.values(), ids=list(MODES))
def test_every_edid_conforms_and_offers_only_the_modes_clock(mode, hdmi):
    text = decode_edid(build_edid(mode, hdmi))
    listed_timings = re.findall(
        r"(?m)^ +(?:VIC +\d+|DTD 1): +(\d+x\d+i?) +([\d.]+) Hz.* ([\d.]+) MHz", text
    )
    assert len(listed_timings) == 1 + len(mode.compatible_modes)
    assert all(float(mhz) == pytest.approx(mode.pixel_mhz, rel=1e-3) for *_, mhz in listed_timings)
    for (size, rate_hz, _), timing in zip(
        listed_timings, [mode, *mode.compatible_modes], strict=True
    ):
        height = f"{2 * timing.vertical.active}i" if timing.interlaced else timing.vertical.active
        assert size == f"{timing.horizontal.active}x{height}"
        assert float(rate_hz) == pytest.approx(1 / timing.frame_seconds, rel=2e-3)
    for feature in "(HDMI)", "Supports YCbCr 4:2:2", "Linear PCM", "BT2020YCC":
        assert (feature in text) == hdmi
