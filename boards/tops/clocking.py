"""Chooses a board's clocks for a video mode.

With two PLLs, the first generates a *steady* clock, slightly faster than any accepted pixel clock,
and a local reference. The second multiplies either that reference or the divided input clock up to
the pixel clock. So the output follows the input exactly, while the processor's clock never changes.
"""

from dataclasses import dataclass, replace
from functools import cache

from ...hw.video.receiver import HOLD_TOLERANCE
from ..families.pll import PllLimits, PllSettings

PATTERN_TOLERANCE = 0.005  # CEA-861's, for the pixel clock
NEGLIGIBLE_RATE_ERROR = 0.001  # 59.94 Hz against 60; within it, a slower steady clock is preferred
STEADY_CLOCK_MARGIN = HOLD_TOLERANCE + 0.002
# A fractional divider adds jitter, so it is used only if an integer one exceeds this margin.
MAX_INTEGER_DIVIDER_MARGIN = 0.1


@dataclass(frozen=True)
class ClockPlan:
    """The settings of a board's PLLs.

    The outputs of `steady` are the steady clock, the local reference and any calibration clock.
    Those of `pixel` are the pixel clock and any serial clock. If `pixel` is None, the steady clock
    is the pixel clock.
    """

    steady: PllSettings
    pixel: PllSettings | None = None
    predivider: int = 1  # divides the pixel rate down to the reference of the pixel PLL

    @property
    def steady_mhz(self) -> float:
        return self.steady.outputs_mhz[0]

    @property
    def pattern_mhz(self) -> float:
        """The pixel rate of the test pattern, which is shown when there is no input."""
        return self.steady.outputs_mhz[1 if self.pixel else 0] * self.predivider


def solve_single_pll(
    limits: PllLimits, oscillator_mhz: float, pixel_mhz: float
) -> ClockPlan | None:
    """Return the best plan in which one PLL output clocks everything at `pixel_mhz`, or None."""
    candidates = [
        ClockPlan(replace(loop, output_dividers=(divider,)))
        for loop in limits.iter_loop_settings(oscillator_mhz)
        for divider in limits.list_output_dividers(loop)
    ]
    return _select_best_plan(candidates, pixel_mhz)


@cache
def solve_genlocked_plls(
    limits: PllLimits, oscillator_mhz: float, pixel_mhz: float, serial_ratio: int
) -> ClockPlan | None:
    """Return the best plan with a steady PLL and a pixel PLL for `pixel_mhz`, or None.

    A `serial_ratio` above 1 adds a serial clock at that multiple of the pixel rate.
    """
    pixel_plls = {
        predivider: solve_pixel_pll(limits, pixel_mhz, predivider, serial_ratio)
        for predivider in limits.predividers
    }
    candidates = []
    for loop in limits.iter_loop_settings(oscillator_mhz):
        dividers = limits.list_output_dividers(loop)
        max_steady_divider = loop.vco_mhz / (pixel_mhz * (1 + STEADY_CLOCK_MARGIN))
        steady_divider = max((each for each in dividers if each <= max_steady_divider), default=0)
        if steady_divider * pixel_mhz * (1 + MAX_INTEGER_DIVIDER_MARGIN) < loop.vco_mhz:
            steady_divider += _floor_to_step(max_steady_divider % 1, limits.first_divider_step)
        calibration_range, calibration_dividers = limits.calibration, []
        if calibration_range and not (
            calibration_dividers := [
                divider
                for divider in dividers
                if calibration_range.contains_frequency(loop.vco_mhz / divider)
            ][:1]
        ):
            continue
        for predivider, pixel_pll in pixel_plls.items():
            local_divider = round(loop.vco_mhz * predivider / pixel_mhz)
            if pixel_pll and steady_divider >= 1 and local_divider in dividers:
                steady = replace(
                    loop,
                    output_dividers=(steady_divider, local_divider, *calibration_dividers),
                )
                candidates.append(ClockPlan(steady, pixel_pll, predivider))
    return _select_best_plan(candidates, pixel_mhz)


def _floor_to_step(value: float, step: float) -> float:
    """Return the largest multiple of `step` that does not exceed `value`."""
    return int(value / step) * step


def solve_pixel_pll(
    limits: PllLimits, pixel_mhz: float, predivider: int, serial_ratio: int
) -> PllSettings | None:
    """Return PLL settings that multiply `pixel_mhz / predivider` by exactly `predivider`, or None.

    A `serial_ratio` above 1 adds a second output at that multiple of the first. The smallest input
    divider is preferred, and then a VCO near the centre of its range.
    """
    candidates = []
    for loop in limits.iter_loop_settings(pixel_mhz / predivider, HOLD_TOLERANCE):
        fastest_divider, remainder = divmod(
            loop.multiplier, loop.input_divider * predivider * serial_ratio
        )
        output_dividers = (
            (fastest_divider * serial_ratio, fastest_divider)
            if serial_ratio > 1
            else (fastest_divider,)
        )
        if not remainder and set(output_dividers) <= set(
            limits.list_output_dividers(loop, HOLD_TOLERANCE)
        ):
            candidates.append(replace(loop, output_dividers=output_dividers))
    vco_centre_mhz = sum(limits.vco) / 2
    return min(
        candidates,
        key=lambda settings: (settings.input_divider, abs(settings.vco_mhz - vco_centre_mhz)),
        default=None,
    )


def _select_best_plan(candidates: list[ClockPlan], pixel_mhz: float) -> ClockPlan | None:
    """Return the candidate whose pattern clock is closest to `pixel_mhz`.

    Among those within `NEGLIGIBLE_RATE_ERROR`, integer dividers are preferred, and then the slowest
    steady clock. Return None if no candidate is within `PATTERN_TOLERANCE`.
    """

    def compute_rate_error(candidate: ClockPlan) -> float:
        return abs(candidate.pattern_mhz / pixel_mhz - 1)

    def compute_sort_key(candidate: ClockPlan) -> tuple[float, ...]:
        steady_mhz = round(candidate.steady_mhz, 6)
        return (
            max(compute_rate_error(candidate), NEGLIGIBLE_RATE_ERROR),
            candidate.steady.output_dividers[0] % 1 > 0,
            steady_mhz,
            candidate.steady.input_divider,
            compute_rate_error(candidate),
        )

    return min(
        (
            candidate
            for candidate in candidates
            if compute_rate_error(candidate) <= PATTERN_TOLERANCE
        ),
        key=compute_sort_key,
        default=None,
    )
