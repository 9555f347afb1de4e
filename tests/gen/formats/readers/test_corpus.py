"""Compares public files with OpenColorIO."""

import re

import numpy as np
import pytest
from lxml import etree

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import list_corrections, load
from lutloom.gen.formats.writer import save
from support import opencolor

pytestmark = pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")

PIXELS = opencolor.generate_pixels()
NON_LOOK_SUFFIXES = (".upstream", ".md", ".txt", ".exr")
REJECTED = {
    "error_truncated_file.3dl": "needs 4913 rows",
    "Exception_Raising.spi1d": "From needs 2 numbers",
    "cdl.edl": "power must be above 0",
    "sample2.ale": "ASC_SOP must be",  # its columns are shifted, so that one holds timecodes
    "sample.ale": "no ASC CDL",
    "sampleUHD.ale": "no ASC CDL",
    "avid_example.edl": "no ASC CDL",
    "dissolve_test.edl": "no ASC CDL",
    "premiere_example.edl": "no ASC CDL",
}
# OpenColorIO drops <ASC_SOP>, and replaces the NaN and infinite entries of the other two.
DIFFERENT = (
    "cdl_test_ASC_SOP.cc",
    "lut3by1d_nan_infinity_example.clf",
    "lut1_with_half_domain_sample.xml",
)


def read_file_list(corpus, name, count):
    paths = [corpus / line for line in (corpus / "kit" / name).read_text().split()]
    assert len(paths) == count
    return paths


@pytest.mark.slow
def test_legal_files_show_their_descriptions(corpus, cli):
    for path in read_file_list(corpus, "legal.txt", 32):
        outcome = cli("info", path)
        assert outcome.status == 0, outcome.err
        root = etree.parse(path).getroot()
        for element in root.iter("{*}Description"):
            if not list(element.iterancestors("{*}Info")):
                words = element.xpath("string()").split()
                assert " ".join(words) in " ".join(outcome.out.split()), path


def test_illegal_files_exit_2_with_file_line_and_cause(corpus, cli):
    for path in read_file_list(corpus, "illegal.txt", 42):
        outcome = cli("info", path)
        assert (outcome.status, outcome.out) == (2, ""), path
        assert re.search(rf"error: {re.escape(str(path))}: line \d+: .{{15}}", outcome.err)


@pytest.mark.slow
def test_the_reference_agrees_with_opencolorio(corpus):
    aces = sorted((corpus / "config-aces").rglob("*.clf"))
    assert aces
    for path in read_file_list(corpus, "legal.txt", 32) + aces:
        assert (
            opencolor.measure_relative_error(load(path)(PIXELS), opencolor.apply_file(path, PIXELS))
            < 1e-4
        ), path


@pytest.mark.slow
def test_every_other_file_loads_agrees_and_converts(corpus, tmp_path):
    done = {*read_file_list(corpus, "legal.txt", 32), *(corpus / "config-aces").rglob("*")}
    compared_count = 0
    for path in sorted(set(corpus.rglob("*.*")) - done):
        if path.suffix in NON_LOOK_SUFFIXES:
            continue
        if "illegal" in path.parts or path.name in REJECTED:
            with pytest.raises(InputError, match=REJECTED.get(path.name, r"line \d")):
                load(path)
            continue
        count = len(list_corrections(path)) if path.suffix in (".ccc", ".cdl", ".ale") else 1
        for position in range(count):
            look = load(f"{path}#{position + 1}")
            if path.name in DIFFERENT:
                continue
            save(look, tmp_path / "out.clf")
            assert (
                opencolor.measure_relative_error(
                    look(PIXELS), opencolor.apply_file(tmp_path / "out.clf", PIXELS)
                )
                < 1e-4
            )
            try:
                expected = opencolor.apply_file(path, PIXELS, correction=str(position))
            except opencolor.OcioError:
                continue
            assert opencolor.measure_relative_error(look(PIXELS), expected) < 1e-4, path
            compared_count += 1
    assert compared_count >= 60


def test_unclamped_grades_agree_with_opencolorio(corpus):
    path, pixels = corpus / "ocio/cdl_test1.ccc", opencolor.generate_pixels(low=-1, high=4)
    actual = load(f"{path}#cc0001", cdl_clamp=False)(pixels)
    assert (
        opencolor.measure_relative_error(
            actual, opencolor.apply_file(path, pixels, correction="cc0001", clamp=False)
        )
        < 1e-4
    )


def test_the_files_that_opencolorio_reads_differently(corpus):
    assert load(corpus / "ocio" / DIFFERENT[0]).nodes[0].slope == (1.1, 1.2, 1.3)
    np.testing.assert_equal(load(corpus / "ocio" / DIFFERENT[1])([1, 1, 0]), [-np.inf, 0, np.nan])
    # Its entries count down from 65535, so 1.0 (0x3C00) gives 0xC3FF.
    assert load(corpus / "colour-clf-io" / DIFFERENT[2])([1, 1, 1])[0] == -3.998046875
