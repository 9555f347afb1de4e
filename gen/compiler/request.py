"""Defines the options of a compilation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Literal

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.datapath.delay_lines import DEFAULT_FREQ_MHZ, MAX_FREQ_MHZ, MIN_FREQ_MHZ
from ...hw.datapath.fabric import Fabric
from ..fit.target import Widths
from ..ir.ports import Port
from ..ir.signals import VideoSignal
from .tolerance import DeltaEBound, Tolerance
from .wrapper import CoreWrapper

LANE_COUNTS = (1, 2, 4)


def check_freq(freq_mhz: float) -> None:
    """Raise `InputError` unless `freq_mhz` is a number within the supported range of clock
    rates.
    """
    if not isinstance(freq_mhz, Real) or not MIN_FREQ_MHZ <= freq_mhz <= MAX_FREQ_MHZ:
        raise InputError(
            f"{format_option('--freq')} must be from {MIN_FREQ_MHZ} to {MAX_FREQ_MHZ} MHz, not "
            f"{freq_mhz!r}"
        )


@dataclass(frozen=True)
class CompileRequest:
    """Holds the ports, the error bound, the device and the other options of a compilation.

    `widths` is keyed by stage number, starting from 1.
    """

    input: Port
    output: Port
    bound: float
    fabric: Fabric = Fabric()  # noqa: RUF009 (frozen)
    pixels_per_clock: int = 1
    user_bits: int = 3
    widths: Mapping[int, Widths] = field(default_factory=dict)
    cube_size: int | Literal["auto"] | None = None
    wrappers: tuple[CoreWrapper, ...] = ()
    # Of the input and the output.
    signals: tuple[VideoSignal, VideoSignal] = (VideoSignal(), VideoSignal())
    exact: tuple[tuple[int, ...], ...] = ()  # input codes that are to be rounded correctly
    fast: bool = False  # find any feasible design, instead of the cheapest
    compress_cubes: bool = False  # even if the uncompressed form fits
    freq_mhz: float = DEFAULT_FREQ_MHZ  # affects only the placement of registers
    certify: bool | None = False  # for formulas; None certifies only if the bound requires it
    delta_e: DeltaEBound | None = None  # None if the display is unknown

    def __post_init__(self) -> None:
        if not 0 < self.bound < math.inf:
            raise InputError(
                f"{format_option('--max-error')} must be a number above 0, not {self.bound}"
            )
        if not all(isinstance(widths, Widths) for widths in self.widths.values()):
            raise InputError("widths maps stage numbers to Widths, as in {2: Widths(table=10)}")
        if (
            not isinstance(self.pixels_per_clock, Integral)
            or self.pixels_per_clock not in LANE_COUNTS
        ):
            raise InputError(
                f"{format_option('--pixels-per-clock')} must be 1, 2 or 4, not "
                f"{self.pixels_per_clock}"
            )
        if not isinstance(self.user_bits, Integral) or not 1 <= self.user_bits <= 256:
            raise InputError(
                f"{format_option('--user-bits')} must be from 1 to 256, not {self.user_bits}"
            )
        check_freq(self.freq_mhz)

    @property
    def tolerance(self) -> Tolerance:
        """The rule by which an output pixel passes."""
        return Tolerance(self.output, self.bound, self.delta_e)

    def tighten_bound(self, bound: float) -> "CompileRequest":
        """Return a request in which every pixel must be within `bound`, whatever its Delta E."""
        return replace(self, bound=bound, delta_e=None)

    @property
    def signal_names(self) -> dict[str, str]:
        """The names of the input and output signals for manifests and reports, or nothing if both
        are full-range RGB.
        """
        if all(signal.is_full_range_rgb for signal in self.signals):
            return {}
        return dict(zip(("in_signal", "out_signal"), map(str, self.signals), strict=True))
