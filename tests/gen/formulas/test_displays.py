"""Compares the displays with colour-science, which implements the same standards independently."""

import warnings
from functools import partial

import numpy as np
import pytest

import lutloom
from lutloom.gen.formulas.displays import DISPLAYS, get_display, infer_display

with warnings.catch_warnings(), np.printoptions():  # Importing it changes both settings.
    import colour

STUDIO_CONFIG_SOURCE = "ocio://studio-config-v2.2.0_aces-v1.3_ocio-v2.4#ACEScg"


def scale_eotf(peak_nits, function, **options):
    return lambda rgb: peak_nits * function(rgb, **options)


REFERENCE_DISPLAYS = {
    "rec1886": ("ITU-R BT.709", partial(colour.models.eotf_BT1886, L_B=0, L_W=100)),
    "rec2020": ("ITU-R BT.2020", partial(colour.models.eotf_BT1886, L_B=0, L_W=100)),
    "gamma22": ("ITU-R BT.709", scale_eotf(100, colour.gamma_function, exponent=2.2)),
    "srgb": ("ITU-R BT.709", scale_eotf(100, colour.models.eotf_sRGB)),
    "display-p3": ("Display P3", scale_eotf(100, colour.models.eotf_sRGB)),
    "p3-d65": ("P3-D65", scale_eotf(48, colour.gamma_function, exponent=2.6)),
    "p3-dci": ("DCI-P3", scale_eotf(48, colour.gamma_function, exponent=2.6)),
    "pq": ("ITU-R BT.2020", colour.models.eotf_BT2100_PQ),
    "pq-p3": ("P3-D65", colour.models.eotf_ST2084),
    "hlg": ("ITU-R BT.2020", partial(colour.models.eotf_BT2100_HLG, L_B=0, L_W=1000)),
}


@pytest.mark.parametrize("name", DISPLAYS)
def test_delta_e_itp(name):
    space, eotf = REFERENCE_DISPLAYS[name]
    rng = np.random.default_rng(0)
    first = rng.random((2000, 3)) ** 3
    second = np.abs(first - rng.random((2000, 3)) * 10 ** rng.uniform(-4, 0, (2000, 1)))

    def to_ictcp(rgb):
        light = colour.RGB_to_RGB(eotf(rgb), space, "ITU-R BT.2020", None)
        return colour.RGB_to_ICtCp(light, method="ITU-R BT.2100-2 PQ")

    expected = colour.difference.delta_E_ITP(to_ictcp(first), to_ictcp(second))
    assert DISPLAYS[name].compute_delta_e(first, second) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", DISPLAYS)
def test_a_display_clips_and_white_is_its_peak(name):
    display = get_display(name.upper())
    out_of_range, clipped = np.array([[-1, 2, np.nan], [0, 1, 0]])
    assert display.compute_delta_e(out_of_range, clipped) == 0
    assert display.to_xyz(np.ones(3))[1] == pytest.approx(display.peak_nits)


@pytest.mark.parametrize(
    ("route", "name"),
    [
        ("sRGB - Display", "srgb"),
        ("Display P3 - Display", "display-p3"),
        ("Rec.1886 Rec.709 - Display -> Un-tone-mapped", "rec1886"),
        ("Rec.1886 Rec.2020 - Display", "rec2020"),
        ("Rec.2100-PQ - Display -> Un-tone-mapped", "pq"),
        ("ST2084-P3-D65 - Display", "pq-p3"),
        ("Rec.2100-HLG - Display", "hlg"),
        ("P3-D65 - Display", "p3-d65"),
    ],
)
def test_the_inferred_display_inverts_the_encoding_of_the_config(route, name):
    look = lutloom.load(f"{STUDIO_CONFIG_SOURCE} -> {route}")
    display = infer_display(look)
    assert display is DISPLAYS[name]
    rgb = np.random.default_rng(0).uniform(0.2, 0.3, (50, 3))
    actual_xyz, expected_xyz = (
        display.to_xyz(look(rgb)),
        lutloom.load(f"{STUDIO_CONFIG_SOURCE} -> cie_xyz_d65_interchange")(rgb),
    )
    white_nits = 48 if name == "p3-d65" else 100  # the config's 1.0, in nits
    assert actual_xyz == pytest.approx(white_nits * expected_xyz, rel=2e-3)


@pytest.mark.parametrize(
    ("descriptor", "name"),
    [
        ("ACES, Rec.709", "rec1886"),
        ("sRGB, Filmic", "srgb"),
        ("Display P3 HDR - Display, Un-tone-mapped", None),
        ("P3-D60 - Display", None),
        ("Linear Rec.709 (sRGB)", None),
        ("sRGB Encoded P3-D65 primaries, D65 white point", None),
        ("ACES, ", None),
        ("", None),
    ],
)
def test_only_a_complete_name_matches_a_display(descriptor, name):
    title = "ACEScg -> " + descriptor.replace(", ", " -> ", 1)
    look = lutloom.ProcessList([], title, output_descriptor=descriptor)
    assert infer_display(look) is DISPLAYS.get(name)


@pytest.mark.parametrize("text", ["Rec.2020, ST 2084", "sRGB, linear", "P3-D65, PQ 1000 nits"])
def test_free_text_in_a_file_does_not_match_a_display(text):
    assert infer_display(lutloom.ProcessList([], "Show LUT", output_descriptor=text)) is None
