"""Unit tests of the DDC responder, which serves the EDID."""

import numpy as np
import pytest

from lutloom.hw.video.hdmi.ddc import DdcResponder
from support import hdmi
from support.components import build_simulator

EDID_CONTENTS = np.random.default_rng(0).bytes(256)


@pytest.fixture
def ddc():
    return build_simulator(DdcResponder(EDID_CONTENTS, clock_mhz=20, unplugged_seconds=1e-3))


@pytest.mark.slow
def test_ddc_emulates_a_24c02_and_releases_sda_after_an_abandoned_read(ddc):
    sda_low = 0

    def drive_bus(scl, sda, cycle_count=25):
        nonlocal sda_low
        scl_with_spike = np.where(np.arange(cycle_count) == 12, 1 - scl, scl)  # of 50 ns
        outputs = ddc.run(cycle_count, scl=scl_with_spike, sda=sda and not sda_low)
        sda_low = outputs["sda_low"][-1]
        return sda and not sda_low, outputs["hot_plug"][-1]

    host = hdmi.I2cHost(lambda scl, sda: drive_bus(scl, sda)[0])
    assert not drive_bus(1, 1, 19_900)[1] and drive_bus(1, 1, 200)[1]
    assert host.read_eeprom(0x50, 0, 256) == EDID_CONTENTS
    assert host.read_eeprom(0x50, 0xFE, 4) == EDID_CONTENTS[-2:] + EDID_CONTENTS[:2]
    assert host.read_eeprom(0x50, None, 2) == EDID_CONTENTS[2:4]
    # HDCP; a segment.
    assert host.read_eeprom(0x3A, 0, 1) is None and host.read_eeprom(0x30, None, 1) is None
    host.send_start()
    for bit in 1, 0, 1, 0, 0, 0, 0, 1:
        host.transfer_bit(bit)
    assert (
        not drive_bus(0, 1)[0] and not drive_bus(1, 1, 900_000)[0] and drive_bus(1, 1, 110_000)[0]
    )
    assert host.read_eeprom(0x50, 7, 1) == EDID_CONTENTS[7:8]


@pytest.mark.slow
@pytest.mark.parametrize(("scl_fall_delay", "sda_delay"), [(6, 0), (0, 45)])
def test_ddc_tolerates_the_i2c_timing_limits_of_a_long_cable(ddc, scl_fall_delay, sda_delay):
    """The delays are in 50 ns cycles: SDA changes 300 ns before SCL falls, or 250 ns before it
    rises.
    """
    driven_levels, sda_low = [(1, 1)] * 50, 0

    def drive_bus(scl, sda):
        nonlocal sda_low
        driven_levels.extend([(scl, sda)] * 25)
        scl_levels, sda_levels = np.array(driven_levels).T
        scl_levels = scl_levels[-25:] | scl_levels[-25 - scl_fall_delay :][:25]
        sda_levels = np.where(scl_levels, sda_levels[-25:], sda_levels[-25 - sda_delay :][:25])
        sda_low = ddc.run(25, scl=scl_levels, sda=sda_levels & (not sda_low))["sda_low"][-1]
        return sda and not sda_low

    assert hdmi.I2cHost(drive_bus).read_eeprom(0x50, 0x55, 8) == EDID_CONTENTS[0x55:0x5D]
