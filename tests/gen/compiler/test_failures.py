"""Tests the explanations of a failed fit that the compiler and the box share."""

import numpy as np
import pytest

from lutloom import FitError, InputError
from lutloom.gen.compiler import failures
from lutloom.gen.lower.sections import IDENTITY, MatrixSection, SectionError
from lutloom.gen.lower.transfer import NotFiniteError, UnfitError


@pytest.mark.parametrize(
    "cause_type, bound, expected_type, expected_text",
    [
        (NotFiniteError, 2, InputError, "cannot become hardware: cause"),
        (UnfitError, None, FitError, "cannot become hardware: cause"),
        (UnfitError, 2, FitError, "2: cause, detail\n  suggestion"),
    ],
)
def test_a_section_error_is_translated_by_its_cause(
    cause_type, bound, expected_type, expected_text
):
    error = SectionError(0, MatrixSection(np.zeros((3, 2)), (), IDENTITY), cause_type("cause"))
    result = failures.translate_section_error(error, "a.clf: ", bound, ["suggestion"], ", detail")
    assert isinstance(result, expected_type)
    assert str(result).startswith("a.clf: the ") and str(result).endswith(expected_text)


@pytest.mark.parametrize("min_bound", [*failures.BOUND_FACTORS, 1000])
def test_the_last_suggestion_is_the_tightest_bound_that_works(min_bound):
    suggestions = failures.search_bounds(failures.BOUND_FACTORS, lambda bound: bound >= min_bound)
    expected = [failures.format_bound_suggestion(min_bound)] if min_bound < 1000 else []
    assert list(suggestions)[-1:] == expected


def test_an_error_is_rounded_up_to_two_digits():
    errors = 0.00123, 0.531, 1.23, 9.95, 169.3
    assert list(map(failures.round_error_up, errors)) == [0.0013, 0.54, 1.3, 10, 170]
