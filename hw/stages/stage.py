"""The base class of all stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from amaranth import Value
from numpy.typing import NDArray

from ..datapath.fixed_point import Ints, Span
from ..datapath.operations import SaturatingOperation
from ..datapath.pipeline import Pipeline
from ..datapath.table import Table
from ..datapath.wire import Wire


class InputTap(NamedTuple):
    """The values that a stage needs from the core's input codes, which are delayed until the pixel
    reaches that stage.

    `spans` gives the name and range of each value. `logic` computes the values from the three
    codes. If it is None, they are the codes themselves.
    """

    name: str
    spans: dict[str, Span]
    logic: Callable[..., list[Value]] | None = None


class Stage(ABC):
    """One stage of a core: immutable integer parameters that define both its model and its
    hardware.

    A subclass implements the abstract methods. Every other member has a default, which describes a
    stage without that feature.
    """

    kind: ClassVar[str]
    # Whether `model` also receives the core's input codes, after the three channels. `build` then
    # receives the values of `get_input_tap` in those positions.
    reads_input: ClassVar[bool] = False
    # Whether the stage is a program of operations. The compiler then assigns its hard multipliers,
    # and keeps the design's LUTs and flip-flops below a fraction of the device.
    is_formula: ClassVar[bool] = False
    # Whether every product has a constant operand, so that adders can replace the multipliers.
    has_only_constant_products: ClassVar[bool] = False
    # Whether the tables hold compressed entries, which the stage decodes.
    is_compressed: ClassVar[bool] = False
    # How the stage interpolates its 3D lattice, or None if it has no lattice.
    interpolation: ClassVar[str | None] = None

    @abstractmethod
    def model(self, rgb: Sequence[Ints]) -> list[Ints]:
        """Return the three output channels for the input channels `rgb`, bit for bit as in
        hardware.

        It is also traced into native code, so it uses only numpy's operators, `np.where` and
        `datapath/elementwise.py`.
        """

    @abstractmethod
    def build(self, p: Pipeline, rgb: Sequence[Wire]) -> list[Wire]:
        """Add one lane of the hardware to `p`, and return the three output wires for the input
        wires `rgb`.
        """

    def get_input_tap(self, input_span: Span) -> InputTap:
        """Return the values that a stage with `reads_input` needs from input codes in
        `input_span`.
        """
        return InputTap("codes", {f"code_{channel}": input_span for channel in "rgb"})

    @property
    @abstractmethod
    def tables(self) -> list[Table]:
        """Return every table that `build` reads."""

    @property
    def model_table_size(self) -> int:
        """Return the number of entries that `model` reads from, if there are very many."""
        return 0

    @property
    def adjustable_widths(self) -> tuple[str, ...]:
        """Return which of the "table", "coefficient" and "output" widths apply to this stage."""
        return ()

    @property
    def first_reachable_indices(self) -> list[int]:
        """Return, for each of `tables`, an index below which no input reads an entry."""
        return [0] * len(self.tables)

    @property
    def is_cube(self) -> bool:
        """Return whether the stage interpolates a 3D lattice."""
        return self.interpolation is not None

    @property
    def is_per_channel(self) -> bool:
        """Return True if each output of `model` depends only on the same input channel, and `model`
        can therefore be tabulated per channel.
        """
        return False

    @property
    def affine_rows(self) -> list[list[float]]:
        """Return the three coefficients and the offset that give each output word, before it is
        rounded down. The list is empty unless the stage is affine.
        """
        return []

    @property
    def exception_inputs(self) -> Ints:
        """Return the core's input codes whose outputs the stage replaces from an exception table,
        in the shape `(n, 3)`.
        """
        return np.empty((0, 3), np.int64)

    @property
    def assignable_product_sizes(self) -> Mapping[int, int]:
        """Return the products that `assign_multipliers` can select. Each key is an operation index,
        and its value is the product of the two operand widths.
        """
        return {}

    def assign_multipliers(self, product_indices: Collection[int]) -> Self:
        """Return the stage with hard multipliers for the assignable products at `product_indices`,
        and adders for the others. The model is unchanged.
        """
        return self

    @property
    def saturating_operations(self) -> Mapping[int, SaturatingOperation]:
        """Return the operations whose limits `keep_active_limits` can omit, keyed by operation
        index.
        """
        return {}

    def iter_unsaturated_results(
        self, rgb: Sequence[Ints]
    ) -> Iterator[tuple[SaturatingOperation, Ints]]:
        """Yield each of `saturating_operations`, with its result for `rgb` before saturation."""
        yield from ()

    def find_active_limits(self, rgb: Sequence[Ints]) -> NDArray[np.bool_]:
        """Return, for each of `saturating_operations`, whether any pixel of `rgb` exceeds its lower
        and its upper limit.
        """
        limits = [
            (np.any(x < operation.span.low), np.any(x > operation.span.high))
            for operation, x in self.iter_unsaturated_results(rgb)
        ]
        return np.array(limits, bool).reshape(-1, 2)

    def keep_active_limits(self, active_limits: NDArray[np.bool_]) -> Self:
        """Return the stage with only the limits set in `active_limits` in its hardware. The model
        is unchanged.
        """
        return self

    @abstractmethod
    def __str__(self) -> str:
        """Return a short description of the stage's method."""


def run_stages(stages: Iterable[Stage], codes: list[Ints]) -> list[Ints]:
    """Return the three outputs of the models of `stages`, for the input channels `codes`."""
    rgb = codes
    for stage in stages:
        rgb = stage.model(rgb + codes if stage.reads_input else rgb)
    return rgb
