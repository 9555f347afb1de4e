"""Creates the nodes that map a table's input: its domain, or a curve through listed points."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...ir.nodes import Node, Spline
from ...ir.nodes.base import format_channels
from ...ir.nodes.linear import create_scaling_node
from ...ir.nodes.spline import SplineKind
from ...ir.steps import Floats, broadcast_to_rgb
from .source import SourceFile


def create_domain_nodes(
    source: SourceFile, line: int, low: ArrayLike, high: ArrayLike
) -> list[Node]:
    """Return the nodes that map `low..high` to 0..1. The table that follows does the clamping."""
    low, high = broadcast_to_rgb(low), broadcast_to_rgb(high)
    if not np.all(low < high):
        raise source.create_error(
            line,
            f"the domain's end {format_channels(high)} is not above its start "
            f"{format_channels(low)}",
        )
    if np.all(low == 0) and np.all(high == 1):
        return []
    with source.locate_errors(line):
        return [create_scaling_node(low, high, 0, 1, name="domain")]


def create_spline(
    source: SourceFile,
    line: int,
    curves: Sequence[tuple[Floats, Floats]],
    kind: SplineKind,
    name: str,
) -> Node:
    """Return a Spline through each curve's `(inputs, outputs)`, averaging at repeated inputs."""
    merged = []
    for inputs, outputs in curves:
        if np.any(decreases := np.diff(inputs) < 0):
            item_number = decreases.argmax() + 2
            raise source.create_error(
                line, f"the inputs of the {name} must rise, but input {item_number} falls"
            )
        # Printing with few decimals makes neighbours near zero equal.
        distinct, group, counts = np.unique(inputs, return_inverse=True, return_counts=True)
        if np.any((np.diff(inputs) == 0) & (np.diff(outputs) != 0)):
            source.warn(line, f"the {name} repeats an input; its outputs there are averaged")
        merged.append((distinct, np.bincount(group, outputs) / counts))
    with source.locate_errors(line):
        return Spline(merged, kind, name=name)
