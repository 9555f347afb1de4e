"""Converts R'G'B' to a display's light, and measures colour differences in Delta E ITP.

The formulas are those of ITU-R BT.2100 and BT.2124. Every display is ideal: its black is 0, and it
clips its signal to 0..1.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.printable import quote_text
from ..ir.processlist import ProcessList
from ..ir.steps import Floats
from .aces2.appearance import compute_xyz_matrix

JUST_NOTICEABLE_DELTA_E = 1.0  # in Delta E ITP

# The x and y of red, green, blue and white.
_D65, _DCI_WHITE = (0.3127, 0.3290), (0.314, 0.351)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
REC709 = (0.640, 0.330, 0.300, 0.600, 0.150, 0.060, *_D65)
REC2020 = (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65)
P3_D65, P3_DCI = (*_P3, *_D65), (*_P3, *_DCI_WHITE)

_M1, _M2 = 2610 / 16384, 2523 / 32
_C1, _C2, _C3 = 3424 / 4096, 2413 / 128, 2392 / 128
PQ_PEAK_NITS = 10_000
_HLG_A = 0.17883277
_HLG_B, _HLG_C = 1 - 4 * _HLG_A, 0.5 - _HLG_A * np.log(4 * _HLG_A)
_HLG_GAMMA = 1.2  # at a peak of 1,000 nits
_HLG_LUMINANCE = np.array([0.2627, 0.6780, 0.0593])

_REC2020_TO_LMS = np.array([[1688, 2146, 262], [683, 2951, 462], [99, 309, 3688]]) / 4096
_LMS_TO_ICTCP = np.array([[2048, 2048, 0], [6610, -13613, 7003], [17933, -17390, -543]]) / 4096
_ICTCP_TO_ITP = 720 * np.array([1, 0.5, 1])  # so that a distance of 1 is just noticeable


def _encode_pq(light: Floats) -> Floats:
    """Return the PQ signal for `light`, in which 1 is PQ's peak of 10,000 nits."""
    power = light**_M1
    return ((_C1 + _C2 * power) / (1 + _C3 * power)) ** _M2


def _apply_pq_eotf(signal: Floats) -> Floats:
    root = signal ** (1 / _M2)
    return (np.maximum(root - _C1, 0) / (_C2 - _C3 * root)) ** (1 / _M1)


def _apply_hlg_eotf(signal: Floats) -> Floats:
    log_segment = (np.exp((signal - _HLG_C) / _HLG_A) + _HLG_B) / 12
    scene_light = np.where(signal <= 0.5, signal**2 / 3, log_segment)
    return scene_light * (scene_light @ _HLG_LUMINANCE)[..., None] ** (_HLG_GAMMA - 1)


def _apply_srgb_eotf(signal: Floats) -> Floats:
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _apply_gamma_eotf(gamma: float, signal: Floats) -> Floats:
    return signal**gamma


@dataclass(frozen=True)
class DisplayModel:
    """An ideal display, whose `eotf` returns 1 at `peak_nits`.

    `aliases` are its names in OpenColorIO configs, without a final "Display".
    """

    name: str
    title: str
    primaries: tuple[float, ...]
    peak_nits: float
    eotf: Callable[[Floats], Floats]
    aliases: tuple[str, ...]

    def to_xyz(self, rgb: Floats) -> Floats:
        """Return the CIE XYZ, in nits, that the display emits for R'G'B' of shape `(..., 3)`."""
        light = self.peak_nits * self.eotf(np.nan_to_num(rgb).clip(0, 1))
        return light @ compute_xyz_matrix(self.primaries).T

    def to_itp(self, rgb: Floats) -> Floats:
        """Return the ITP coordinates of `rgb`, scaled so that a distance of 1 is just
        noticeable.
        """
        lms = self.to_xyz(rgb) @ (_REC2020_TO_LMS @ np.linalg.inv(compute_xyz_matrix(REC2020))).T
        return (_encode_pq(lms / PQ_PEAK_NITS) @ _LMS_TO_ICTCP.T) * _ICTCP_TO_ITP

    def compute_delta_e(self, rgb: Floats, reference: Floats) -> Floats:
        """Return the Delta E ITP between the R'G'B' pixels `rgb` and `reference`."""
        return np.linalg.norm(self.to_itp(rgb) - self.to_itp(reference), axis=-1)


_GAMMA22, _GAMMA24, _GAMMA26 = (partial(_apply_gamma_eotf, gamma) for gamma in (2.2, 2.4, 2.6))
# fmt: off
DISPLAYS = {display.name: display for display in [
    DisplayModel("rec1886", "Rec.709, gamma 2.4", REC709, 100, _GAMMA24,
            ("Rec.1886 Rec.709", "Rec.1886", "Rec.709", "Gamma 2.4 Rec.709")),
    DisplayModel("srgb", "sRGB", REC709, 100, _apply_srgb_eotf, ("sRGB",)),
    DisplayModel("p3-d65", "P3-D65, gamma 2.6", P3_D65, 48, _GAMMA26,
            ("P3-D65", "Gamma 2.6 P3-D65")),
    DisplayModel("pq", "Rec.2100 PQ", REC2020, PQ_PEAK_NITS, _apply_pq_eotf, ("Rec.2100-PQ",)),
    DisplayModel("hlg", "Rec.2100 HLG", REC2020, 1000, _apply_hlg_eotf, ("Rec.2100-HLG",)),
    DisplayModel("pq-p3", "P3-D65, PQ", P3_D65, PQ_PEAK_NITS, _apply_pq_eotf, ("ST2084-P3-D65",)),
    DisplayModel("display-p3", "Display P3", P3_D65, 100, _apply_srgb_eotf, ("Display P3",)),
    DisplayModel("p3-dci", "P3-DCI, gamma 2.6", P3_DCI, 48, _GAMMA26, ("P3-DCI", "DCI-P3")),
    DisplayModel("gamma22", "Rec.709, gamma 2.2", REC709, 100, _GAMMA22, ("Gamma 2.2 Rec.709",)),
    DisplayModel("rec2020", "Rec.2020, gamma 2.4", REC2020, 100, _GAMMA24,
            ("Rec.1886 Rec.2020", "Rec.2020")),
]}
# fmt: on

# A config's look ends in "DISPLAY, VIEW", or in a display's own colour space. In configs of
# version 1, the one display is ACES or default, and its views are named after the monitors.
_CONFIG_OUTPUT_PATTERN = re.compile(
    r"(?:ACES|default), (.*)|(.*?) - Display(?:, .*)?|(.*?), .*", re.I
)


def get_display(name: str) -> DisplayModel:
    """Return the display called `name`, ignoring case. Raise `InputError` if there is none."""
    if (display := DISPLAYS.get(str(name).lower())) is None:
        known_names = ", ".join(DISPLAYS)
        raise InputError(
            f"{format_option('--display')} {quote_text(str(name))} is unknown; there are "
            f"{known_names}"
        )
    return display


def infer_display(look: ProcessList) -> DisplayModel | None:
    """Return the display in which a look from a config ends, or None if it is unknown.

    Only a complete name matches, since the wrong display would give wrong measurements.
    """
    if not (match := _CONFIG_OUTPUT_PATTERN.fullmatch(output := look.output_descriptor)):
        return None
    # A file's free text, such as "Rec.2020, PQ", also matches the pattern "DISPLAY, VIEW".
    if match[3] and not look.title.endswith(" -> " + output.replace(", ", " -> ", 1)):
        return None
    name = _normalise_name("".join(match.groups("")))
    return next((d for d in DISPLAYS.values() if name in map(_normalise_name, d.aliases)), None)


def _normalise_name(name: str) -> str:
    """Return the letters and digits of `name`, in lower case."""
    return "".join(filter(str.isalnum, name.casefold()))
