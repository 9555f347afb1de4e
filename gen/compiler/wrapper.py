"""Defines the interface of hardware that surrounds a core and changes its ports."""

from abc import ABC, abstractmethod
from typing import Any

from amaranth.lib.wiring import Component

from ...hw.core.plan import Plan
from ...hw.datapath.cells import Cells
from ...hw.datapath.fabric import Resources
from ...hw.datapath.fixed_point import Ints
from .vectors import BenchVectors


class CoreWrapper(ABC):
    """Holds the immutable settings of the hardware around a core. A design lists its wrappers
    innermost first.
    """

    @abstractmethod
    def wrap_component(self, inner: Component, plan: Plan, cells: Cells) -> Component:
        """Return the component that surrounds `inner`, which is the core of `plan` or an earlier
        wrapper.
        """

    @abstractmethod
    def extend_manifest(self, inner: dict[str, Any]) -> dict[str, Any]:
        """Return the manifest of the wrapped design, given the manifest `inner` of its contents."""

    @abstractmethod
    def estimate_resources(self, plan: Plan) -> Resources:
        """Return the resources that the wrapper adds to the core of `plan`."""

    @abstractmethod
    def generate_vectors(
        self, plan: Plan, pixels: Ints, seed: int, short_run_count: int
    ) -> BenchVectors:
        """Return the test vectors of the wrapped design, which send `pixels` to the core where
        possible.

        The short run that the vectors define has about `short_run_count` transfers.
        """

    @abstractmethod
    def __str__(self) -> str:
        """Return a one-line description for `info`."""
