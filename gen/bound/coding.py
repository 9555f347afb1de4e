"""The mapping between a signal's integer words and the real values that they represent."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...hw.datapath.fixed_point import Span
from ..ir.steps import Floats


@dataclass(frozen=True)
class SignalCoding:
    """A linear coding, in which each word in `span` represents `origin + word * step`."""

    span: Span
    step: float
    origin: float = 0.0

    def to_values(self, words: ArrayLike) -> Floats:
        """Return the real values that `words` represent."""
        return np.multiply(words, self.step, dtype=np.float64) + self.origin

    def to_words(self, values: ArrayLike) -> Floats:
        """Return the words that represent `values`, without rounding them to integers."""
        return (np.asarray(values) - self.origin) / self.step

    def get_value_range(self, span: Span | None = None) -> Floats:
        """Return the values at the two ends of `span`, by default the signal's whole span."""
        span = span or self.span
        return self.to_values([float(span.low), float(span.high)])
