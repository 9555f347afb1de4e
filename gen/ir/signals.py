"""Describes the video signals of SDI and HDMI, and converts between them and a look's R'G'B'."""

import re
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError
from ...base.printable import quote_text
from ...hw.datapath.fixed_point import Span
from .nodes import Matrix, Node, Range
from .processlist import ProcessList
from .steps import Floats

# The red and blue weights of luma. BT.2020 is the form with non-constant luminance.
LUMA_WEIGHTS = {"ycbcr709": (0.2126, 0.0722), "ycbcr2020": (0.2627, 0.0593)}
_SD_LUMA_WEIGHTS = {"ycbcr601": (0.299, 0.114)}  # Only image files use BT.601.
# These are 8-bit codes. Each additional bit doubles them.
LEGAL_BLACK_CODE, LUMA_STEPS, NEUTRAL_CHROMA_CODE, CHROMA_STEPS = 16, 219, 128, 224
# The lowest and the highest R'G'B' value that legal-range codes can represent.
FOOTROOM_LIMIT, HEADROOM_LIMIT = (
    -LEGAL_BLACK_CODE / LUMA_STEPS,
    (256 - LEGAL_BLACK_CODE) / LUMA_STEPS,
)
# 100% colour bars in R'G'B': white, yellow, cyan, green, magenta, red, blue and black.
COLOUR_BARS = np.array([(r, g, b) for g in (1, 0) for r in (1, 0) for b in (1, 0)], np.float64)


def get_unreserved_codes(bits: int) -> Span:
    """Return the range of codes without those that SDI reserves for timing.

    The reserved codes are those whose top eight bits are 0 or 255.
    """
    step = 1 << (bits - 8)
    return Span(step, 255 * step - 1)


@dataclass(frozen=True)
class VideoSignal:
    """The colour encoding, range and chroma subsampling of a video signal."""

    encoding: str = "rgb"
    legal: bool = False
    subsampled: bool = False
    headroom: bool = False  # Whether an output keeps sub-blacks and super-whites.

    @classmethod
    def parse(cls, text: object, option: str = "the signal") -> "VideoSignal":
        """Parse a name such as `ycbcr709-422`. An error message refers to the value as `option`."""
        pattern = r"(rgb|ycbcr709|ycbcr2020)(?:-(legal|full))?(?:-(444|422))?"
        match = re.fullmatch(pattern, str(text).lower())
        if not match:
            raise InputError(
                f"{option} {quote_text(str(text))} is unknown; write rgb, ycbcr709 or ycbcr2020, "
                "then optionally -legal or -full, then optionally -422, as in ycbcr709-422"
            )
        encoding, levels, sampling = match.groups()
        if encoding == "rgb" and sampling == "422":
            raise InputError(f"{option}: only Y'CbCr can be 4:2:2")
        levels = levels or ("full" if encoding == "rgb" else "legal")
        return cls(encoding, legal=levels == "legal", subsampled=sampling == "422")

    def __str__(self) -> str:
        name = f"{self.encoding}-{'legal' if self.legal else 'full'}"
        return f"{name}-422" if self.subsampled else name

    @property
    def is_rgb(self) -> bool:
        return self.encoding == "rgb"

    @property
    def is_full_range_rgb(self) -> bool:
        """Whether the signal is full-range R'G'B', which a look uses without conversion."""
        return self.is_rgb and not self.legal

    def compute_encoding_matrix(self, bits: int) -> tuple[Floats, Floats]:
        """Return the matrix and the offset from R'G'B' to codes, as fractions of full scale."""
        unit = (1 << (bits - 8)) / ((1 << bits) - 1)
        gains = np.array([LUMA_STEPS, CHROMA_STEPS]) * unit if self.legal else np.ones(2)
        black = LEGAL_BLACK_CODE * unit if self.legal else 0.0
        if self.is_rgb:
            return gains[0] * np.eye(3), np.full(3, black)
        red, blue = (LUMA_WEIGHTS | _SD_LUMA_WEIGHTS)[self.encoding]
        luma = np.array([red, 1 - red - blue, blue])
        cb = (np.array([0, 0, 1]) - luma) / (2 - 2 * blue)
        cr = (np.array([1, 0, 0]) - luma) / (2 - 2 * red)
        matrix = np.array([gains[0] * luma, gains[1] * cb, gains[1] * cr])
        return matrix, np.array([black, NEUTRAL_CHROMA_CODE * unit, NEUTRAL_CHROMA_CODE * unit])

    def build_decoder(self, bits: int) -> ProcessList:
        """Return the look that converts this signal to R'G'B', keeping sub-blacks and super-whites.

        Y'CbCr can encode colours far beyond those, for which a camera's curve would need a very
        wide datapath. The result is therefore clamped to what legal-range R'G'B' can represent.
        """
        matrix, offset = self.compute_encoding_matrix(bits)
        inverse = np.linalg.inv(matrix)
        nodes: list[Node] = [Matrix(inverse, -inverse @ offset, name=f"from {self}")]
        if not self.is_rgb:
            nodes.append(
                Range(
                    FOOTROOM_LIMIT, HEADROOM_LIMIT, FOOTROOM_LIMIT, HEADROOM_LIMIT, name="headroom"
                )
            )
        return ProcessList(nodes, f"from {self}")

    def build_encoder(self, bits: int) -> ProcessList:
        """Return the look that converts R'G'B' to this signal.

        R'G'B' is first clamped to 0..1, as a full-range output would clamp it. With `headroom` it
        is clamped as in `build_decoder` instead, and the result is clamped to the unreserved codes.
        """
        low, high = (FOOTROOM_LIMIT, HEADROOM_LIMIT) if self.headroom else (0, 1)
        nodes: list[Node] = [
            Range(low, high, low, high, name="gamut"),
            Matrix(*self.compute_encoding_matrix(bits), name=f"to {self}"),
        ]
        if self.headroom:
            codes, full_scale = get_unreserved_codes(bits), (1 << bits) - 1
            low, high = codes.low / full_scale, codes.high / full_scale
            nodes.append(Range(low, high, low, high, name="unreserved codes"))
        return ProcessList(nodes, f"to {self}")
