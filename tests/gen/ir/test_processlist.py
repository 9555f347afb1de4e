import pickle

import numpy as np
import pytest

from lutloom.base.errors import InputError
from lutloom.gen.ir.nodes import Exponent, Range
from lutloom.gen.ir.processlist import ProcessList

SQUARE = ProcessList([Exponent(2, descriptions="squares")], "One", "the first")
HALVE = ProcessList([Range(0, 1, 0, 0.5)], "Two", "the second")


def test_a_chain_applies_in_order_to_any_shape():
    image = np.random.default_rng(0).random((200, 100, 3))
    np.testing.assert_allclose((SQUARE + HALVE)(image), image**2 / 2)
    assert list((HALVE + SQUARE)([1, 0.5, 0])) == [0.25, 0.0625, 0]
    with pytest.raises(InputError, match="shape"):
        SQUARE(np.zeros((3, 4)))


def test_a_chain_prints_each_part_with_consecutive_node_numbers():
    assert str(SQUARE + HALVE).splitlines() == [
        "One",
        "  the first",
        "  1. Exponent: basicFwd, exponent 2",
        "       squares",
        "Two",
        "  the second",
        "  2. Range: 0..1 to 0..0.5, clamped",
    ]


def test_control_characters_are_escaped_when_printed():
    text = "é\x1b[2J\x9b\u202e\x07"
    node = Exponent(2, name=text, descriptions=text)
    printed = str(ProcessList([node], text, text, input_descriptor=text, origin=text))
    assert printed.replace("\n", "").isprintable()
    assert printed.count(r"é\x1b[2J") == 6


def test_a_list_can_be_pickled_after_evaluation():
    assert list(SQUARE([2, 3, 4])) == list(pickle.loads(pickle.dumps(SQUARE))([2, 3, 4]))
