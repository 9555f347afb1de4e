"""Defines what a box tells its host about its fixed look: its fingerprint, its input port and its
error.

A later release may compile differently, so a host never rebuilds the fixed core.
"""

import hashlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InfeasibleError
from ...base.option_names import format_option
from ...base.printable import sanitise_text
from ...hw.datapath.fixed_point import Ints, Span
from ..ir.nodes import LUT1D, LUT3D
from ..ir.ports import MAX_HALF, IntPort, Port
from ..ir.processlist import ProcessList
from ..ir.steps import Affine, Clamp, Floats, Step
from .cache import FIT_CACHE, SMALL_WEIGHT
from .parts import NodeSequence, replace_nodes

PROBE_COUNT, FINGERPRINT_LENGTH = 2048, 4
PROBE_MARGIN = 0.25  # of the range on each side, so that the fingerprint covers clamps
# Above float64's noise under a pure power, and a fiftieth of a 10-bit code.
FINGERPRINT_TOLERANCE = 2e-5
MIN_LIVE_BUDGET_CODES = 0.1  # the live stages' target, even if the fixed look leaves them less


@dataclass(frozen=True)
class FixedCorePort(IntPort):
    """Represents the port between the live stages and the fixed core. Its words encode `low` to
    `high`.

    Errors at this port are expressed at the box's output, as `error` plus `slope` times the error
    in words.
    """

    low: float = 0.0
    high: float = 1.0
    slope: float = 1.0
    error: float = 0.0

    @classmethod
    def from_bits(cls, bits: int, *parameters: float) -> "FixedCorePort":
        """Return a port of `bits` bits. `parameters` are `low`, `high`, `slope` and `error`, in
        that order.
        """
        span = Span.from_width(bits)
        return cls(span, span.high, *parameters)

    @property
    def step(self) -> float:
        """The difference in value between consecutive words."""
        return (self.high - self.low) / self.full_scale

    @property
    def rounding_error(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.slope / 2

    @property
    def default_bound(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return max(IntPort.default_bound, self.convert_distance_to_error(MIN_LIVE_BUDGET_CODES))

    def decode(self, codes: ArrayLike) -> Floats:
        return np.asarray(codes) * self.step + self.low

    def _scale_and_clamp(self, values: ArrayLike) -> Floats:
        return super()._scale_and_clamp((np.asarray(values) - self.low) / (self.high - self.low))

    def compute_error(self, codes: Ints, reference: Floats) -> Floats:
        words = super().compute_error(codes, reference)
        return np.copysign(self.error, words) + self.slope * words

    def get_input_steps(self) -> list[Step]:
        return [Affine.from_scale(self.step, self.low)]

    def get_output_steps(self) -> list[Step]:
        to_words = Affine.from_scale(1 / self.step, -self.low / self.step)
        return [to_words, Clamp.from_limits(0, self.full_scale)]

    def get_error_slopes(self) -> tuple[Floats, Floats]:
        edges, slopes = super().get_error_slopes()
        return edges, self.slope * slopes

    def convert_distance_to_error(self, distance: float) -> float:
        return self.error + self.rounding_error + distance

    def convert_error_to_distance(self, error: float) -> float:
        return error - self.error - self.rounding_error

    def make_bypass_port(self, output: Port) -> "FixedCorePort":
        """Return this port as it acts when the core is bypassed, so that its highest bits are the
        `output` code.

        An offset of half a code makes that truncation round to the nearest code.
        """
        slope, low = 2.0 ** (output.bits - self.bits), -output.rounding_error / output.span.high
        high = low + slope * self.full_scale / output.span.high
        return replace(self, low=low, high=high, slope=slope, error=output.rounding_error)


@dataclass(frozen=True)
class CoreOutliers:
    """Records that a box was built for `max_error` codes or `max_delta_e` on `display`.

    The pixels at which its fixed core exceeds `core_bound` codes were measured to be within
    `delta_e`, which is 0 if there are none. The field names are keys of the box's description.
    """

    display: str
    max_error: float
    max_delta_e: float
    core_bound: float
    delta_e: float

    @classmethod
    def from_description(cls, fields: dict[str, Any]) -> "CoreOutliers":
        """Return the record in `fields`. Raise `ValueError`, `KeyError` or `TypeError`."""
        keys = "max_error", "max_delta_e", "core_bound", "delta_e"
        *bounds, delta_e = numbers = [float(fields[key]) for key in keys]
        if not (min(bounds) > 0 and delta_e >= 0 and np.isfinite(numbers).all()):
            raise ValueError
        return cls(sanitise_text(str(fields["display"])), *numbers)


@dataclass(frozen=True)
class FixedLook:
    """Describes a box's fixed look to a host, which recognises the look by its `fingerprint`.

    If `saturates` is true, the look is constant beyond the range of `port`. Unless `proved` is
    true, the slope and the error of `port` are only measured. `outliers` is set if the box was
    built with a limit on Delta E.
    """

    name: str
    fingerprint: tuple[float, ...]
    port: FixedCorePort
    saturates: bool
    proved: bool
    outliers: CoreOutliers | None = None

    def to_description(self) -> dict[str, Any]:
        """Return the `fixed` object of the box's description."""
        return {
            "name": self.name,
            "sums": self.fingerprint,
            "saturates": self.saturates,
            "proved": self.proved,
            "low": self.port.low,
            "high": self.port.high,
            "slope": self.port.slope,
            "error": self.port.error,
            **({"outliers": asdict(self.outliers)} if self.outliers else {}),
        }

    @classmethod
    def from_description(cls, fields: dict[str, Any], bits: int) -> "FixedLook":
        """Return the look that `to_description` encoded as `fields`, with a port of `bits` bits.

        Raises `ValueError`, `KeyError` or `TypeError` if `fields` is invalid.
        """
        low, high, slope, error = (float(fields[key]) for key in ("low", "high", "slope", "error"))
        fingerprint = tuple(map(float, fields["sums"]))
        if not (low < high and slope > 0 and error >= 0 and len(fingerprint) == FINGERPRINT_LENGTH):
            raise ValueError
        port = FixedCorePort.from_bits(bits, low, high, slope, error)
        name = sanitise_text(str(fields["name"]))
        flags = bool(fields["saturates"]), bool(fields["proved"])
        record = fields.get("outliers")
        outliers = None if record is None else CoreOutliers.from_description(record)
        return cls(name, fingerprint, port, *flags, outliers)

    def find_start_index(self, look: ProcessList) -> int | None:
        """Return the index of the node from which `look` computes the fixed look, or None if it
        does not end in it.
        """
        low, high = self.port.low, self.port.high
        for start in reversed(range(len(look.nodes))):
            fingerprint = compute_fingerprint(NodeSequence(look.nodes[start:]), low, high)
            if np.abs(np.subtract(fingerprint, self.fingerprint)).max() <= FINGERPRINT_TOLERANCE:
                return start
        return None

    def split_look(self, look: ProcessList) -> tuple[ProcessList, ProcessList]:
        """Return the live part and the fixed part of `look`. Raises `FitError` if it does not end
        in the fixed look.
        """
        if (start := self.find_start_index(look)) is None:
            raise InfeasibleError(
                f"{look.origin}{': ' * bool(look.origin)}the chain does not end in this box's "
                f"fixed look, {self.name}",
                [f"put that look last, or build a box with another {format_option('--fixed')}"],
            )
        return replace_nodes(look, look.nodes[:start]), NodeSequence(look.nodes[start:]).look


@FIT_CACHE.memoise(SMALL_WEIGHT)
def compute_fingerprint(part: NodeSequence, low: float, high: float) -> tuple[float, ...]:
    """Return weighted sums of the outputs of `part` around the range from `low` to `high`, and of
    its tables.

    The tables are included because probes can miss an entry. A hash would distinguish the floats of
    two machines, and two ways to write one matrix.
    """
    fractions = _generate_stable_noise(b"probes", 3 * PROBE_COUNT).reshape(-1, 3)
    uniform, dark = (1 + 2 * PROBE_MARGIN) * fractions - PROBE_MARGIN, fractions**8
    results = part.look(low + (high - low) * np.vstack([uniform, dark])).clip(0, 1)
    tables = [node.table for node in part.nodes if isinstance(node, LUT1D | LUT3D)]
    values = np.concatenate([np.ravel(array) for array in (results, *tables)])
    values = np.nan_to_num(values).clip(-MAX_HALF, MAX_HALF)
    weights = (
        2 * _generate_stable_noise(bytes([k]), len(values)) - 1 for k in range(FINGERPRINT_LENGTH)
    )
    return tuple(round(float(array @ values), 6) for array in weights)


def _generate_stable_noise(seed: bytes, count: int) -> Floats:
    """Return `count` pseudorandom values from 0 to 1 that, unlike numpy's, are the same in every
    version.
    """
    return np.frombuffer(hashlib.shake_128(seed).digest(2 * count), "<u2") / 2**16
