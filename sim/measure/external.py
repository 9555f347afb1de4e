"""Defines the designs that a report measures although lutloom did not compile them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...gen.compiler.design import Design
from ...gen.compiler.specification import Specification
from ...gen.ir.steps import Floats
from ...hw.datapath.fixed_point import Ints


@dataclass(frozen=True)
class Mistake:
    """A recognised cause of error. `kind` is for programs, and `message` is for people."""

    kind: str
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class ExternalDesign(Specification, ABC):
    """Any function from input codes to output codes that is meant to implement a look.

    It comes from `files`. `core` is lutloom's own for the same look and ports, or the reason why
    there is none.
    """

    noun: ClassVar[str]  # what the report calls it
    name: str
    files: tuple[Path, ...]
    mistakes: tuple[Mistake, ...] = ()
    core: Design | str = ""

    @abstractmethod
    def model(self, codes: Ints) -> Ints:
        """Return the output codes for the input `codes`, in the same shape."""

    def compute_errors(self, codes: Ints, outputs: Ints) -> Floats:
        """Return each channel's signed error in `outputs`, which are for the input `codes`."""
        return self.output.compute_error(outputs, self.reference(codes))

    def errors(self, codes: Ints) -> Floats:
        """Return each channel's signed error for the input `codes`."""
        return self.compute_errors(codes, self.model(codes))

    @property
    def latency(self) -> int | None:
        """The largest latency in cycles, or None if it is unknown."""
        return None

    @property
    @abstractmethod
    def digest(self) -> str:
        """A hash of everything that determines the outputs."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """Return the entry of `report.json` that describes the design."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordedDesign(ExternalDesign, ABC):
    """A design whose `outputs` are known only for the `inputs`, so that it cannot be searched.

    Both have the shape `(height, width, 3)`.
    """

    inputs: Ints
    outputs: Ints

    @abstractmethod
    def has_inputs(self, codes: Ints) -> np.ndarray:
        """Return whether each pixel of `codes` is among the `inputs`."""


AnyDesign = Design | ExternalDesign


def find_known_inputs(design: AnyDesign, codes: Ints) -> Ints:
    """Return the indices of the pixels of `codes` for which the output of `design` is known."""
    if isinstance(design, RecordedDesign):
        return np.flatnonzero(design.has_inputs(codes))
    return np.arange(len(codes))


def get_noun(design: AnyDesign) -> str:
    """Return what a report calls `design`."""
    return design.noun if isinstance(design, ExternalDesign) else "core"
