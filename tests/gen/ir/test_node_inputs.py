import numpy as np
import pytest

from lutloom import LUT3D, Exponent, ProcessList, Range
from lutloom.gen.ir.approximation import UNIT_INTERVAL, get_steps_from_ranks
from lutloom.gen.ir.node_inputs import find_node_inputs
from lutloom.gen.ir.nodes.tables import create_identity_lattice


@pytest.mark.parametrize("shaper", [[], [Range(0.1, 0.9, 0, 1)], [Exponent(0.9)]], ids=len)
def test_the_inputs_reach_every_node(shaper):
    nodes = create_identity_lattice(5)
    look = ProcessList([*shaper, LUT3D(nodes)])
    ranks = find_node_inputs(get_steps_from_ranks(look, UNIT_INTERVAL), UNIT_INTERVAL.rank_span)
    outputs = look(UNIT_INTERVAL.decode(ranks))
    distances = [np.abs(outputs - node).max(axis=1).min() for node in nodes.reshape(-1, 3)]
    assert max(distances) < 1e-3
