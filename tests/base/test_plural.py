import pytest

from lutloom.base.plural import format_count


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((0, "block RAMs"), "0 block RAMs"),
        ((1, "block RAMs"), "1 block RAM"),
        ((1.5, "block RAMs"), "1.5 block RAMs"),
        ((1001, "entries"), "1,001 entries"),
        ((1, "entries"), "1 entry"),
        ((1, "multipliers", "3"), "  1 multiplier"),
        ((1.0, "codes", "g"), "1 code"),
        ((0.99996, "codes", ".3g"), "1 code"),
        ((1.0, "codes", ".2f"), "1.00 codes"),
        ((1.0, "relative", "g"), "1 relative"),
    ],
)
def test_the_noun_agrees_with_the_number_as_it_is_printed(arguments, text):
    assert format_count(*arguments) == text
