"""Calculates set-up and hold slack at input pins, which nextpnr does not time."""

from dataclasses import dataclass
from typing import NamedTuple


class TimingWindow(NamedTuple):
    """Times before and after a clock edge: a data-valid window, a requirement or a slack."""

    setup_ns: float
    hold_ns: float


@dataclass(frozen=True)
class InputDelay:
    """The delay line before an input register, with `tap_count` settings that are `tap_ns` apart.

    With `nominal_taps` and a dedicated clock pin, the data must be valid for `required_window`.
    """

    tap_count: int
    tap_ns: float
    nominal_taps: int
    required_window: TimingWindow

    def compute_slack(
        self, taps: int, valid_window: TimingWindow, clock_lag_ns: tuple[float, float]
    ) -> TimingWindow:
        """Return the set-up and hold slack at a delay of `taps`, for data valid in `valid_window`.

        `clock_lag_ns` is the minimum and maximum delay of the clock pin, relative to a dedicated
        one.
        """
        extra_delay_ns, (min_lag_ns, max_lag_ns) = (
            (taps - self.nominal_taps) * self.tap_ns,
            clock_lag_ns,
        )
        return TimingWindow(
            setup_ns=valid_window.setup_ns
            - self.required_window.setup_ns
            - extra_delay_ns
            + min_lag_ns,
            hold_ns=valid_window.hold_ns
            - self.required_window.hold_ns
            + extra_delay_ns
            - max_lag_ns,
        )

    def find_best_taps(self, valid_window: TimingWindow, clock_lag_ns: tuple[float, float]) -> int:
        """Return the tap setting that maximises the smaller of the set-up and hold slacks."""
        return max(
            range(self.tap_count),
            key=lambda taps: min(self.compute_slack(taps, valid_window, clock_lag_ns)),
        )
