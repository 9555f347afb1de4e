"""Accumulates error statistics, from a sample or from all inputs in chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...gen.compiler.visible_error import MeasuredDesign, track_visible_error
from ...gen.ir.pixel_error import MaxErrorTracker
from ...gen.ir.ports import HalfPort, Port
from ...gen.ir.steps import Floats
from ...gen.ir.stimulus import BATCH_PIXELS, run_error_search
from ...hw.datapath.fixed_point import Ints, Span
from ...hw.stages.half import FromHalfStage

LEVEL_BAND_COUNT = 256  # The input range is divided into this many equal bands.

# The histogram is logarithmic: an error's bin is the top of its float64 bit pattern, which is the
# exponent and the first bits of the mantissa.
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_BIN_MANTISSA_BITS = 9  # 512 bins per octave
_LOWEST_OCTAVE, _HIGHEST_OCTAVE = -24, 20
_DROPPED_BITS = _MANTISSA_BITS - _BIN_MANTISSA_BITS
_FIRST_BIN = (_EXPONENT_BIAS + _LOWEST_OCTAVE) << _BIN_MANTISSA_BITS
HISTOGRAM_BIN_COUNT = (_HIGHEST_OCTAVE - _LOWEST_OCTAVE) << _BIN_MANTISSA_BITS
HISTOGRAM_EDGES = (
    np.arange(_FIRST_BIN, _FIRST_BIN + HISTOGRAM_BIN_COUNT + 1) << _DROPPED_BITS
).view(np.float64)
HISTOGRAM_EDGES[0] = 0

ErrorFunction = Callable[[Ints], Floats]  # Maps input codes to each channel's signed error.


def get_level_bands(span: Span, ranks: Ints) -> Ints:
    """Return the index of the band of `span`, out of `LEVEL_BAND_COUNT`, that contains each
    rank.
    """
    return (ranks.astype(np.int64) - span.low) * LEVEL_BAND_COUNT // (span.high - span.low + 1)


@dataclass
class ErrorStatistics(MaxErrorTracker):
    """Accumulated statistics of the errors of a set of pixels.

    Every pixel counts towards the extremes. Only uniformly distributed pixels count towards the
    histogram and the sums, so that a search for the worst case does not skew them.
    `band_min_errors` and `band_max_errors` are signed, and indexed by channel and band of input
    level.
    """

    histogram: Ints = field(default_factory=lambda: np.zeros(HISTOGRAM_BIN_COUNT, np.int64))
    error_sum: float = 0.0
    signed_error_sums: Floats = field(default_factory=lambda: np.zeros(3))
    band_min_errors: Floats = field(default_factory=lambda: np.full((3, LEVEL_BAND_COUNT), np.inf))
    band_max_errors: Floats = field(default_factory=lambda: np.full((3, LEVEL_BAND_COUNT), -np.inf))

    def add_planes(
        self,
        codes: Sequence[Ints] | Ints,
        bands: Sequence[Ints] | Ints,
        errors: Sequence[Floats] | Floats,
        is_uniform: bool = True,
    ) -> Floats:
        """Add pixels to the statistics, and return the error of each pixel.

        `codes`, `bands` and `errors` each hold three channels. `codes` and `bands` may be the open
        axes of a grid, which broadcast to the shape of `errors`.
        """
        pixel_errors = self.track_planes(codes, errors)
        for c, (band, error) in enumerate(zip(bands, errors, strict=True)):
            broadcast_axes = tuple(axis for axis, size in enumerate(band.shape) if size == 1)
            np.minimum.at(self.band_min_errors[c], band.ravel(), error.min(broadcast_axes).ravel())
            np.maximum.at(self.band_max_errors[c], band.ravel(), error.max(broadcast_axes).ravel())
        if is_uniform:
            bins = (
                pixel_errors.clip(2.0**_LOWEST_OCTAVE, HISTOGRAM_EDGES[-2]).ravel().view(np.int64)
            )
            np.add.at(self.histogram, (bins >> _DROPPED_BITS) - _FIRST_BIN, 1)
            self.error_sum += float(pixel_errors.sum())
            self.signed_error_sums += [error.sum() for error in errors]
        return pixel_errors

    def __add__(self, other: "ErrorStatistics") -> "ErrorStatistics":
        worse = other if other.max_error > self.max_error else self
        return ErrorStatistics(
            self.pixel_count + other.pixel_count,
            worse.max_error,
            worse.worst_pixel,
            self.histogram + other.histogram,
            self.error_sum + other.error_sum,
            self.signed_error_sums + other.signed_error_sums,
            np.minimum(self.band_min_errors, other.band_min_errors),
            np.maximum(self.band_max_errors, other.band_max_errors),
            max_delta_e=max(self.max_delta_e, other.max_delta_e),
        )

    @property
    def uniform_pixel_count(self) -> int:
        return int(self.histogram.sum())

    @property
    def mean_error(self) -> float:
        return self.error_sum / self.uniform_pixel_count

    @property
    def standard_error(self) -> float:
        """The standard error of `mean_error`, from the histogram."""
        square_sum = self.histogram @ (HISTOGRAM_EDGES[:-1] - self.mean_error) ** 2
        return float(np.sqrt(square_sum)) / self.uniform_pixel_count

    @property
    def bias(self) -> tuple[float, ...]:
        """The mean signed error of each channel."""
        return tuple((self.signed_error_sums / self.uniform_pixel_count).tolist())

    def estimate_percentile(self, percent: float) -> float:
        """Return the `percent` percentile of the error, never too low and at most 0.2% too high."""
        bin_index = np.searchsorted(
            np.cumsum(self.histogram), percent / 100 * self.uniform_pixel_count
        )
        return (
            self.max_error
            if bin_index >= HISTOGRAM_BIN_COUNT - 1
            else min(float(HISTOGRAM_EDGES[bin_index + 1]), self.max_error)
        )

    def compute_bin_fractions(self, edges: Floats) -> Floats:
        """Return the fraction of pixels whose error lies between each of `edges` and the next."""
        cumulative_fractions = np.append(0, np.cumsum(self.histogram)) / self.uniform_pixel_count
        return np.diff(np.interp(edges, HISTOGRAM_EDGES, cumulative_fractions))


def add_pixels(
    statistics: ErrorStatistics, port: Port, codes: Ints, errors: Floats, is_uniform: bool
) -> Floats:
    """Add `codes` and `errors`, of shape `(n, 3)`, to `statistics`, and return each pixel's
    error.
    """
    return statistics.add_planes(
        codes.T, get_level_bands(port.rank_span, to_ranks(port, codes.T)), errors.T, is_uniform
    )


def measure_pixels(
    port: Port,
    get_errors: ErrorFunction,
    codes: Ints,
    is_uniform: bool = True,
    design: MeasuredDesign | None = None,
) -> ErrorStatistics:
    """Return the statistics of `get_errors` on the input `codes`, with the visible error of any
    `design`.
    """
    statistics, pixels = ErrorStatistics(), codes.reshape(-1, 3)
    for start in range(0, len(pixels), BATCH_PIXELS):
        batch = pixels[start : start + BATCH_PIXELS]
        errors = add_pixels(statistics, port, batch, get_errors(batch), is_uniform)
        if design:
            track_visible_error(statistics, design, batch.T, errors)
    return statistics


def to_ranks(port: Port, codes: Ints) -> Ints:
    """Return the rank of each of `codes`. This is the inverse of `port.encode_ranks`."""
    return FromHalfStage().model([codes])[0] if isinstance(port, HalfPort) else codes


def sample_errors(
    port: Port,
    get_errors: ErrorFunction,
    pixel_count: int,
    seed: int,
    advance: Callable[[int], None] = lambda _: None,
    design: MeasuredDesign | None = None,
) -> ErrorStatistics:
    """Return the statistics of `get_errors` on `pixel_count` generated inputs of `port`.

    Half of them are uniformly distributed. The others are corner cases and a hill climb towards the
    largest error. `advance` is called with the size of each finished batch. If the errors are
    those of a `design`, its visible error is measured and searched for too.
    """
    statistics, span = ErrorStatistics(), port.rank_span
    rng = np.random.default_rng([seed, 1])  # This differs from the search's random sequence.
    uniform_count = pixel_count - pixel_count // 2

    def measure_batch(codes: Ints, is_uniform: bool = False) -> Floats:
        errors = add_pixels(statistics, port, codes, get_errors(codes), is_uniform)
        return track_visible_error(statistics, design, codes.T, errors) if design else errors

    for start in range(0, uniform_count, BATCH_PIXELS):
        ranks = rng.integers(span.low, span.high + 1, (min(BATCH_PIXELS, uniform_count - start), 3))
        measure_batch(port.encode_ranks(ranks), is_uniform=True)
        advance(len(ranks))
    for batch_size in run_error_search(port, measure_batch, pixel_count // 2, seed):
        advance(batch_size)
    return statistics
