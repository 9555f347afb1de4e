"""Checks the PLL settings against an independent copy of the data sheets' limits."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lutloom.boards.families.ecp5_shell import ECP5Shell
from lutloom.boards.families.ice40 import ICE40Shell
from lutloom.boards.targets import load_boards
from lutloom.boards.tops.clocking import solve_genlocked_plls, solve_pixel_pll, solve_single_pll
from lutloom.hw.video.mode import MODES
from support.rig import WIRINGS

# The reference, the phase detector, the VCO and the outputs, in MHz.
LIMITS_MHZ = {
    "ecp5": ((8, 400), (10, 400), (400, 800), (3.125, 400)),
    "ice40": ((10, 133), (10, 133), (533, 1066), (16, 275)),
    "xc7": ((10, 800), (10, 450), (600, 1200), (4.69, 800)),
}


def check_pll_limits(family, settings, reference_mhz):
    """Assert that `settings` is within the limits of `family`, and return its output rates in
    MHz.
    """
    detector_mhz = reference_mhz / settings.input_divider
    vco_mhz = detector_mhz * settings.multiplier
    outputs_mhz = [vco_mhz / divider for divider in settings.output_dividers]
    for (low, high), rates in zip(
        LIMITS_MHZ[family], ([reference_mhz], [detector_mhz], [vco_mhz], outputs_mhz), strict=True
    ):
        assert low <= min(rates) and max(rates) <= high
    assert max(settings.input_divider, settings.multiplier, *settings.output_dividers) <= 128
    return outputs_mhz


def check_clock_plan(family, clock_plan, oscillator_mhz, pixel_mhz, serial_ratio):
    """Assert that `clock_plan` generates `pixel_mhz` within the PLL limits, at any accepted input
    rate.
    """
    steady_mhz, *other_outputs_mhz = check_pll_limits(family, clock_plan.steady, oscillator_mhz)
    if not clock_plan.pixel:
        assert steady_mhz == pytest.approx(pixel_mhz, rel=0.005)
        return
    assert other_outputs_mhz[0] * clock_plan.predivider == pytest.approx(pixel_mhz, rel=0.005)
    assert family != "xc7" or 190 <= other_outputs_mhz[1] <= 210  # for IDELAYCTRL
    for rate in other_outputs_mhz[0] * clock_plan.predivider, pixel_mhz * 0.992, pixel_mhz * 1.008:
        outputs = check_pll_limits(family, clock_plan.pixel, rate / clock_plan.predivider)
        assert outputs == pytest.approx(
            [rate, serial_ratio * rate] if serial_ratio > 1 else [rate], rel=1e-12
        )
        assert steady_mhz > rate


CRYSTALS_MHZ = {name: wiring.crystal_mhz for name, wiring in WIRINGS.items()} | {"pynq": 125}


@pytest.mark.parametrize("board", load_boards().values(), ids=list(load_boards()))
def test_every_mode_of_every_board(board):
    oscillator_mhz = CRYSTALS_MHZ[board.name.split("-")[0]]
    assert board.find_mode() in board.modes and any(map(board.is_within_ratings, board.modes))
    for mode in board.modes:
        family = board.device.family.name
        check_clock_plan(
            family,
            board.plan_clocks(mode),
            oscillator_mhz,
            mode.pixel_mhz,
            board.output.serial_ratio,
        )
        if "hdmi" in board.inputs:
            bit_clock_settings = solve_pixel_pll(
                board.device.family.shell.pll_limits, mode.pixel_mhz, 1, 5
            )
            assert check_pll_limits(family, bit_clock_settings, mode.pixel_mhz)[1] == pytest.approx(
                5 * mode.pixel_mhz
            )


@settings(max_examples=40)
@given(st.sampled_from([12, 16, 25, 27, 48, 50, 100]), st.floats(21, 79), st.sampled_from([1, 5]))
def test_any_solution_is_within_the_limits(oscillator_mhz, pixel_mhz, serial_ratio):
    if clock_plan := solve_genlocked_plls(
        ECP5Shell.pll_limits, oscillator_mhz, pixel_mhz, serial_ratio
    ):
        check_clock_plan("ecp5", clock_plan, oscillator_mhz, pixel_mhz, serial_ratio)
    if clock_plan := solve_single_pll(ICE40Shell.pll_limits, oscillator_mhz, pixel_mhz):
        check_clock_plan("ice40", clock_plan, oscillator_mhz, pixel_mhz, 1)


def test_the_icebreaker_settings_match_icepll():
    settings = solve_single_pll(ICE40Shell.pll_limits, 12, 25.175).steady
    assert (settings.input_divider, settings.multiplier, settings.output_dividers) == (1, 67, (32,))


def test_unreachable_rates_have_no_solution():
    assert solve_genlocked_plls(ECP5Shell.pll_limits, 25, 148.5, 5) is None  # the serial clock
    assert solve_genlocked_plls(ECP5Shell.pll_limits, 25, 25.175, 5) is None  # 25 MHz is 0.7% off
    assert solve_single_pll(ICE40Shell.pll_limits, 8, 27) is None


@pytest.mark.parametrize("mode", MODES.values(), ids=list(MODES))
def test_each_mode_has_the_frame_rate_of_its_name(mode):
    rate = 60 if mode.name == "640x480" else int(mode.name[-2:])
    assert mode.pixel_mhz * 1e6 / mode.frame_cycles == pytest.approx(rate, rel=0.00101)
