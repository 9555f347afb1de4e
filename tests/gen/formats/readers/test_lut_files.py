from itertools import count

import numpy as np
import pytest
from pytest import approx

from lutloom.base.errors import InputError
from support.looks import CASES, RGB

HALF = [0.1, 0.225, 0.35]
RAMP = "0 0 0\n0.5 0.5 0.5\n"
SHAPERS = "2\n0 1\n0 1\n" * 3


def format_cube_rows(size, scale=0.5, *, red_fastest=True, form="{:g} {:g} {:g}\n"):
    """Return the rows of a cube that multiplies by `scale`."""
    points = (point[::-1] if red_fastest else point for point in np.ndindex(size, size, size))
    return "".join(form.format(*np.multiply(point, scale / (size - 1))) for point in points)


def format_3dl_rows(size, peak):
    return format_cube_rows(size, peak, red_fastest=False)


def format_spi1d(components=1, table="0\n0.5\n", version=1):
    return f"Version {version}\nFrom 0 1\nLength 2\nComponents {components}\n{{\n{table}}}\n"


SPI3D = "SPILUT 1.0\n3 3\n2 2 2\n" + "".join(
    f"{r} {g} {b} {r / 2} {g / 2} {b / 2}\n" for r, g, b in reversed(list(np.ndindex(2, 2, 2)))
)


@pytest.mark.parametrize(
    "text",
    [
        f"LUT_3D_SIZE 3 # small\n{format_cube_rows(3)}TITLE last",
        f"LUT_3D_SIZE 2\n{format_cube_rows(2, form='{:g}, {:g}, {:g} # row' + chr(10))}",
        f"LUT_1D_SIZE,2,\n,,\n{RAMP.replace(' ', ',')},,\n",
        f"LUT_1D_SIZE 2\nLUT_3D_SIZE 2\nLUT_3D_INPUT_RANGE 0 0.5\n{RAMP}{format_cube_rows(2)}",
        f"LUT_1D_SIZE 2\n{RAMP}LUT_3D_SIZE 2\n{format_cube_rows(2, 1)}",
        f"DOMAIN_MAX 2\nLUT_3D_INPUT_RANGE 0 2\nLUT_3D_SIZE 2\n{format_cube_rows(2, 1)}",
        f"CSPLUTV100\n1D\n{SHAPERS}2\n 9 9 9\n{RAMP}",
        "CSPLUTV100\n3D\nBEGIN METADATA\nC:\\\nEND METADATA\n0\n0\n0\n2 2 2\n"
        + format_cube_rows(2),
        format_spi1d(),
        format_spi1d(3, RAMP).replace("Version 1", "Version1"),
        SPI3D,
        f"3DMESH\nMesh 1 12\n0 512 1023\n{format_3dl_rows(3, 2047.5)}LUT8\ngamma 1.0\n",
    ],
    ids=count(),
)
def test_equivalent_files_halve_the_input(read, text):
    assert read(text)(RGB) == approx(HALF)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"LUT_1D_SIZE 2\n{RAMP.replace('.', ',')}", "line 2: commas are read as decimal points"),
        (f"LUT_1D_SIZE 2\nGAMMA 2\n{RAMP}", "line 2: the unknown keyword 'GAMMA'"),
        (
            f"LUT_3D_SIZE 2\nLUT_1D_INPUT_RANGE 0 2\n{format_cube_rows(2, 1)}",
            "applied to the 3D table",
        ),
        (f"CSPLUTV100\n1D\n{SHAPERS}2\n a remark\n 0 0 0\n .5 .5 .5", "indented numbers"),
        (f"CSPLUTV100\n1D\n{SHAPERS}2\n{RAMP}END", "'END' on is ignored"),
        ("CSPLUTV100\n1D\n" + "3\n0 0 1\n-1 1 1\n" * 3 + f"2\n{RAMP}", "repeats an input"),
        (f"Mesh 0 10\n{format_3dl_rows(2, 511.5)}gamma 2.2", "gamma 2.2 is not applied"),
        (f"0 341 682 1023\n{format_3dl_rows(4, 32767.5)}", "taken as 16 bits"),
    ],
    ids=count(),
)
def test_guesses_and_omissions_get_a_warning(read, text, warning):
    assert read(text, warns=warning)(RGB) == approx(HALF, abs=1e-5)


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_a_3dl_without_keywords_takes_its_depth_from_its_values(read, bits):
    assert read(f"0 256 512 768 1023\n{format_3dl_rows(5, 2**bits - 1)}")(RGB) == approx(
        RGB, abs=1e-5
    )


def test_an_uneven_3dl_mesh_is_a_curve(read):
    look = read(f"0 100 400 1023\n{format_3dl_rows(4, 1023)}", warns="uneven")
    assert look([1 / 3, 2 / 3, 1]) * 1023 == approx([100, 400, 1023])


def test_comments_and_metadata_become_descriptions(read):
    look = read(f'# By me\nTITLE "No. #1"\nLUT_1D_SIZE 2\n{RAMP}')
    assert (look.title, look.descriptions) == ("No. #1", ("By me",))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"LUT_1D_SIZE 2\n{RAMP}1 1 1", "has 3 rows, but should have at most 2"),
        ("LUT_1D_SIZE 2\n0 0 0\n\n1 1", "line 4: the row needs 3 numbers, not 2"),
        ("LUT_1D_SIZE 2\n0 0 0\nNaN 1 1", "line 3: 'NaN' in the row is not a finite"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1e999 1", "line 3: '1e999'"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1_0 1", "line 3: '1_0'"),
        ("LUT_1D_SIZE 2\n0 0 0\n1 -1.#IND 1", "line 3: "),
        ("LUT_1D_SIZE 2\n0 0 0\n1 1 -1.#IND00", "line 3: "),
        ("LUT_1D_SIZE 2\n0 0 0\nl 1 1\n1 1 1", "line 3: 'L 1 1' is not a row"),
        (f"LUT_1D_SIZE 2\nLUT_1D_SIZE 3\n{RAMP}", "line 2: LUT_1D_SIZE contradicts line 1"),
        (f"LUT_1D_SIZE 2\nDOMAIN_MIN 0 1 0\n{RAMP}", "line 2: the domain's end"),
        (f"LUT_1D_SIZE 2\nDOMAIN_MAX 2 2 2\nLUT_1D_INPUT_RANGE 0 3\n{RAMP}", "contradicts"),
        ("LUT_3D_SIZE 2.5", "whole number"),
        (f"DOMAIN_MIN 0 0 0\n{RAMP}", "line 2: LUT_3D_SIZE or LUT_1D_SIZE must come before"),
        ("CSPLUTV100\n2D", "line 2: the type must be"),
        ("CSPLUTV100\n3D\nBEGIN METADATA\n", "line 3: .* no END METADATA"),
        ("CSPLUTV100\n1D\n3\n0 \\\n.5 1\n0 1\n", "line 6: the output of the red shaper needs 3"),
        (format_spi1d(version=2), "line 1: Version must be 1"),
        (format_spi1d(table="0\n"), "needs 2 rows, but ends after 1"),
        (SPI3D.replace("\n1 1 1 ", "\n0 0 0 "), "0 0 0 is repeated, and 1 1 1 is missing"),
        (SPI3D.replace("\n1 1 1 ", "\n1 2 1 "), "1 2 1 is not in a cube"),
        (f"Mesh 2 12\n{format_3dl_rows(3, 4095)}", "needs 125 rows"),
        (f"0 341 682 1023\n{format_3dl_rows(4, 1)}", "too small to tell its bit depth"),
        ("Dear colourist,\n", "line 1: 'Dear colourist,' starts no known format"),
    ],
    ids=lambda value: value[:24],
)
def test_invalid_files_are_rejected(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_error_deep_in_a_long_table_names_its_line(read):
    table = ["0.123456 0.123456 0.123456"] * 60_000
    table[50_000] = "0 x 0"
    with pytest.raises(InputError, match="line 50002: 'x'"):
        read("\n".join(["LUT_1D_SIZE 60000", *table]))


def test_a_dat_file_needs_no_size_but_must_be_a_cube(read):
    size, *rows = (CASES / "davinci.dat").read_text().splitlines()
    assert read("\n".join(rows), name="a.dat")([1, 0, 0]) == approx([0.5, 0, 0])
    with pytest.raises(
        InputError, match="no 3DLUTSIZE before the rows, and 7 is not a cube number"
    ):
        read("\n".join(rows[1:]), name="a.dat")
    with pytest.raises(InputError, match="needs 8 rows, but ends after 7"):
        read("\n".join([size, *rows[1:]]), name="a.dat")
    with pytest.raises(InputError, match="they are a curve"):
        read((CASES / "curve1d.txt").read_text(), name="a.dat")
    swapped = "\n".join([size, *(" ".join(row.split()[::-1]) for row in rows)])
    read(swapped, warns="swaps red and blue")
