"""Enumerates the divider settings of a PLL within its data sheet's limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class FrequencyRange(NamedTuple):
    """An inclusive range of frequencies."""

    low_mhz: float
    high_mhz: float

    def contains_frequency(self, mhz: float, tolerance: float = 0) -> bool:
        """Return whether `mhz` stays in the range when it deviates by the fraction `tolerance`."""
        return self.low_mhz <= mhz * (1 - tolerance) and mhz * (1 + tolerance) <= self.high_mhz


@dataclass(frozen=True)
class PllSettings:
    """The dividers of a PLL.

    The VCO runs at `reference_mhz * multiplier / input_divider`, and each output divides that by
    its entry in `output_dividers`.
    """

    reference_mhz: float
    input_divider: int
    multiplier: int
    output_dividers: tuple[float, ...] = ()

    @property
    def detector_mhz(self) -> float:
        return self.reference_mhz / self.input_divider

    @property
    def vco_mhz(self) -> float:
        return self.detector_mhz * self.multiplier

    @property
    def outputs_mhz(self) -> list[float]:
        return [self.vco_mhz / divider for divider in self.output_dividers]


@dataclass(frozen=True)
class PllLimits:
    """The limits of a family's PLL, and its other requirements on a board's clocks.

    An input clock is divided by one of `predividers` before a PLL locks to it. If the delay lines
    need a calibration clock, its frequency must be in `calibration`. The divider of the first
    output is a multiple of `first_divider_step`.
    """

    reference: FrequencyRange
    detector: FrequencyRange
    vco: FrequencyRange
    output: FrequencyRange
    input_dividers: Sequence[int]
    multipliers: Sequence[int]
    output_dividers: Sequence[int]
    first_divider_step: float = 1
    predividers: Sequence[int] = range(2, 17)
    calibration: FrequencyRange | None = None

    def iter_loop_settings(
        self, reference_mhz: float, tolerance: float = 0
    ) -> Iterator[PllSettings]:
        """Yield every setting, without output dividers, that locks to `reference_mhz`.

        The reference may deviate by the fraction `tolerance`.
        """
        if not self.reference.contains_frequency(reference_mhz, tolerance):
            return
        for divider in self.input_dividers:
            if self.detector.contains_frequency(reference_mhz / divider, tolerance):
                candidates = (
                    PllSettings(reference_mhz, divider, multiplier)
                    for multiplier in self.multipliers
                )
                yield from (
                    loop
                    for loop in candidates
                    if self.vco.contains_frequency(loop.vco_mhz, tolerance)
                )

    def list_output_dividers(self, loop: PllSettings, tolerance: float = 0) -> list[int]:
        """Return the dividers that keep an output of `loop` in range, allowing for `tolerance`."""
        return [
            divider
            for divider in self.output_dividers
            if self.output.contains_frequency(loop.vco_mhz / divider, tolerance)
        ]
