"""Defines `Specification`, the function that a design is meant to compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...hw.datapath.fixed_point import Ints
from ..ir.ports import Port
from ..ir.processlist import ProcessList
from ..ir.steps import Floats, Step, apply_in_blocks, apply_steps, tabulate_leading_steps
from .request import CompileRequest


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """A `look` between the ports of `request`, which also has the error bound."""

    look: ProcessList
    request: CompileRequest

    @property
    def input(self) -> Port:
        """The format of the input codes."""
        return self.request.input

    @property
    def output(self) -> Port:
        """The format of the output codes."""
        return self.request.output

    @property
    def bound(self) -> float:
        """The largest error that was asked for."""
        return self.request.bound

    def reference(self, codes: ArrayLike) -> Floats:
        """Compute the look in float64.

        Parameters
        ----------
        codes : array_like of int, of shape (..., 3)
            Input codes. A half float is its bit pattern.

        Returns
        -------
        ndarray of float
            Unrounded results in the same shape, with 1.0 as full scale.
        """
        codes, span = np.asarray(codes), self.input.span
        if codes.dtype.kind not in "iu" or codes.size < 3 * (span.high - span.low):
            return self.look(self.input.decode(codes))
        # For many pixels, the leading curves are quicker to look up, with the same result.
        tables, remaining_steps = _tabulate_look(self.look, self.input)

        def evaluate_block(block: Ints) -> Floats:
            indices = np.subtract(block.T, span.low, dtype=np.intp, order="C")
            if indices.view(np.uintp).max() >= tables.shape[1]:
                return self.look(self.input.decode(block))
            planes = np.empty(indices.shape)
            for table, row_indices, plane in zip(tables, indices, planes, strict=True):
                table.take(row_indices, out=plane, mode="clip")  # the fastest mode
            return apply_steps(remaining_steps, planes.T)

        return apply_in_blocks(evaluate_block, codes)


@lru_cache(2)
def _tabulate_look(look: ProcessList, port: Port) -> tuple[Floats, Sequence[Step]]:
    """Return the result of `tabulate_leading_steps` for `look`, on every code of `port`."""
    codes = np.arange(port.span.low, port.span.high + 1)
    return tabulate_leading_steps(look.steps(), port.decode(codes))
