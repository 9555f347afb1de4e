"""Models a conventional LUT box, which bakes a look into one cube, for comparison with a core."""

import numpy as np

from ...gen.compiler.design import Design
from ...gen.compiler.specification import Specification
from ...gen.ir.approximation import sample_into_cube
from ...gen.ir.ports import MAX_HALF
from ...gen.ir.steps import Floats, apply_steps
from ...hw.datapath.fixed_point import Ints
from .accuracy import to_ranks

BAKED_CUBE_SIZE = 33


class BakedCube:
    """A design's whole look in one tetrahedral cube, sampled evenly over the input's codes.

    This is the best case for such a box: the entries are unclipped float64, and only the output is
    rounded.
    """

    def __init__(self, design: Design | Specification, point_count: int = BAKED_CUBE_SIZE) -> None:
        def evaluate(ranks: Floats) -> Floats:
            results = design.look(apply_steps(design.input.get_input_steps(), ranks))
            return np.clip(np.nan_to_num(results), -MAX_HALF, MAX_HALF)

        self.design, self._steps = (
            design,
            sample_into_cube(evaluate, design.input.rank_span, point_count),
        )

    def model(self, codes: Ints) -> Ints:
        """Return the cube's output codes for the input `codes`."""
        return self.design.output.encode(
            apply_steps(self._steps, to_ranks(self.design.input, codes))
        )

    def compute_errors(self, codes: Ints) -> Floats:
        """Return each channel's signed error against the reference, for the input `codes`."""
        return self.design.output.compute_error(self.model(codes), self.design.reference(codes))
