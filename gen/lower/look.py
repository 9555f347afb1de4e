"""Turns a look between two ports into its sections, for both cores and boxes."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..ir.formula import Formula
from ..ir.node_labels import list_node_labels
from ..ir.ports import Port
from ..ir.processlist import ProcessList
from ..ir.steps import Affine, Floats, Step
from .ranges import InputSample
from .sections import (
    CurveSection,
    FormulaSection,
    LabelledStep,
    Section,
    SectionError,
    SourceNode,
    group_steps,
)
from .transfer import UnfitError


def has_formula(look: ProcessList) -> bool:
    """Return whether any step of `look` is a formula."""
    return any(
        isinstance(step, Formula) for node in look.nodes for step in get_cached_steps(node.steps)
    )


@lru_cache(64)
def get_cached_steps(get_steps: Callable[[], list[Step]]) -> list[Step]:
    """Return the result of `get_steps`, which is a method of a node or a port.

    Every call returns the same objects, so that a box's fitter can cache its work by their
    identity.
    """
    with np.errstate(all="ignore"):
        return get_steps()


def list_labelled_steps(look: ProcessList, input: Port, output: Port) -> list[LabelledStep]:
    """Return the steps from the ranks of `input` to the last stage's output, each with its source
    nodes.

    Consecutive formulas are merged into one.
    """
    steps: list[LabelledStep] = [(step, ()) for step in get_cached_steps(input.get_input_steps)]
    labels = list_node_labels(look)
    for number, node in enumerate(look.nodes, 1):
        source = SourceNode(number, type(node), labels[number - 1])
        for step in get_cached_steps(node.steps):
            previous_step, sources = steps[-1]
            if isinstance(step, Formula) and isinstance(previous_step, Formula):
                steps[-1] = previous_step.compose_with(step), (*sources, source)
            else:
                steps.append((step, (source,)))
    return steps + [(step, ()) for step in get_cached_steps(output.get_output_steps)]


def get_rank_ranges(port: Port) -> Floats:
    """Return the lowest and the highest rank of each channel of `port`, in the shape `(3, 2)`."""
    return np.tile([float(port.rank_span.low), port.rank_span.high], (3, 1))


def build_sections(
    look: ProcessList, input: Port, output: Port, crop: bool = True
) -> list[Section]:
    """Return the fewest sections that compute `look` between the ports `input` and `output`.

    With `crop`, a cube keeps only the cells that its input can reach. Raises `SectionError`.
    """
    steps, ranges = list_labelled_steps(look, input, output), get_rank_ranges(input)
    sections, start, sample = [], 0, None
    with np.errstate(all="ignore"):
        for index, (step, sources) in enumerate(steps):
            if not isinstance(step, Formula):
                continue
            preceding, unlabelled_steps = (
                group_steps(steps[start:index], ranges, crop),
                [unlabelled for unlabelled, _ in steps],
            )
            low, high = (input_ranges := preceding[-1].outputs).T
            if (low == high).all() and np.isfinite(value := step.apply(low)).all():
                # The input is constant, as after a slope of 0.
                steps[index] = Affine.from_scale(0, value), sources
                continue
            sample = sample or InputSample(unlabelled_steps, input.rank_span)
            section = FormulaSection(input_ranges, sources, step, (), sample)
            try:
                section = replace(
                    section, ranges=sample.find_ranges(unlabelled_steps[:index], step, input_ranges)
                )
            except UnfitError as cause:
                raise SectionError(len(sections) + len(preceding), section, cause) from None
            sections += [*preceding, section]
            start, ranges = index + 1, section.outputs
        remaining = group_steps(steps[start:], ranges, crop)
    return [*sections, *map(_merge_channel_ranges, remaining)] if sections else remaining


def _merge_channel_ranges(section: Section) -> Section:
    """Give a curve `section` one input range for all channels, so that equal channels are fitted
    once.

    Other sections are returned unchanged.
    """
    if not isinstance(section, CurveSection):
        return section
    return replace(section, inputs=np.tile([section.inputs.min(), section.inputs.max()], (3, 1)))
