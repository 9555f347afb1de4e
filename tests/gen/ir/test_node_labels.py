"""Tests that messages identify a node by its type and its file."""

import numpy as np
import pytest

import lutloom
from lutloom import CDL, LUT1D, LUT3D, Matrix, ProcessList
from lutloom.gen.ir.node_labels import format_node_labels, list_node_labels
from lutloom.gen.lower.resample import resample_cubes

SHOW = ProcessList(
    [Matrix(np.eye(3)), LUT3D(np.zeros((3, 3, 3, 3))), Matrix(np.eye(3))], origin="looks/show.clf"
)
GRADE = ProcessList([CDL()], origin="day1/grades.ccc#a/1")


def test_a_label_has_the_type_the_file_and_an_ordinal_if_the_type_repeats():
    assert format_node_labels(list_node_labels(GRADE + SHOW + ProcessList([CDL()]))) == (
        "the CDL of grades.ccc#a/1 and the 1st Matrix, LUT3D, 2nd Matrix of show.clf and the CDL"
    )


def test_resampling_names_the_file_and_keeps_the_labels():
    look, notes = resample_cubes(GRADE + SHOW, 2)
    assert notes == ("the LUT3D of show.clf is resampled from 3x3x3 to 2x2x2 points",)
    assert list_node_labels(look) == list_node_labels(GRADE + SHOW)


def test_a_compile_error_names_the_file_of_the_failing_node():
    broken = ProcessList([LUT1D([0, np.nan, 1])], origin="--max-error.cube")
    with pytest.raises(lutloom.InputError, match=r"Curve from the LUT1D of --max-error\.cube"):
        lutloom.compile(broken + SHOW)
