"""Groups steps losslessly into sections, each of which becomes one hardware stage.

Value ranges are propagated forward. They show which clamps have no effect and which lattice points
are never read.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..ir.formula import Formula
from ..ir.node_labels import NodeLabel, format_node_labels
from ..ir.nodes import Node
from ..ir.steps import Affine, Clamp, Floats, Lattice, Shaper, Step
from .ranges import InputSample, ValueRange
from .transfer import NotFiniteError, SeparableStep, TransferFunction, UnfitError, build_transfers

IDENTITY = Affine.from_scale(1)
NO_CLAMP = Clamp.from_limits()
OVERFLOW_VALUE = 1e100  # represents an overflow, so that ranges stay finite


class SourceNode(NamedTuple):
    """Identifies a node of the look by its type and its `number`, which starts from 1.

    Listings and the manifest show the number. Messages show the `label` instead.
    """

    number: int
    node_type: type[Node]
    label: NodeLabel

    def __str__(self) -> str:
        return f"{self.number} ({self.node_type.__name__})"


SourceNodes = tuple[SourceNode, ...]
LabelledStep = tuple[Step, SourceNodes]  # a port's steps have no source


@dataclass(frozen=True, eq=False)
class _Section:
    """Holds the fields that all sections share."""

    inputs: Floats  # (3, 2): the lowest and highest value of each channel
    sources: SourceNodes  # the look's nodes that the section implements


@dataclass(frozen=True, eq=False)
class CurveSection(_Section):
    """Represents a run of per-channel steps, which becomes a curve stage."""

    steps: tuple[SeparableStep, ...]

    kind = "Curve"

    @cached_property
    def channels(self) -> tuple[TransferFunction, ...]:
        """The transfer function of each channel."""
        return build_transfers(self.steps, self.inputs)

    @property
    def outputs(self) -> Floats:
        """The lowest and the highest output of each channel, in the shape `(3, 2)`."""
        return np.clip(
            [channel.output_range for channel in self.channels], -OVERFLOW_VALUE, OVERFLOW_VALUE
        )


class _LinearSection(ABC):
    """This is the base of sections that end in a clamp, and can merge a following matrix into their
    coefficients.
    """

    clamp: Clamp

    @property
    @abstractmethod
    def unclamped_outputs(self) -> Floats:
        """The range of each channel before the clamp, in the shape `(3, 2)`."""

    @abstractmethod
    def _merge_affine(self, affine: Affine, clamp: Clamp) -> Self:
        """Return the section with `affine` applied to its unclamped outputs, and with `clamp` as
        its clamp.
        """
        ...

    @property
    def outputs(self) -> Floats:
        """The range of each channel after the clamp, in the shape `(3, 2)`."""
        return self.clamp.apply(self.unclamped_outputs.T).T

    def append_step(self, step: Affine | Clamp) -> Self:
        """Return the section with `step` merged into its end.

        `step` may mix channels only if the section's clamp has no effect.
        """
        limits = np.stack([self.clamp.low, self.clamp.high])
        if isinstance(step, Clamp):
            return replace(self, clamp=Clamp(*step.apply(limits)))  # pyright: ignore
        if not step.is_diagonal or np.isinf(limits).all():
            return self._merge_affine(step, NO_CLAMP)
        return self._merge_affine(
            step, Clamp(*np.sort(step.apply(limits.clip(-OVERFLOW_VALUE, OVERFLOW_VALUE)), axis=0))
        )


@dataclass(frozen=True, eq=False)
class MatrixSection(_Section, _LinearSection):
    """Represents an affine map followed by a clamp, which becomes a matrix stage."""

    affine: Affine
    clamp: Clamp = NO_CLAMP
    # The original steps. If a curve follows, they must round as the reference does, because under
    # a low power the last bit of a float changes the output by several codes.
    unmerged_steps: tuple[SeparableStep, ...] = ()

    kind = "Matrix"

    @property
    def steps(self) -> tuple[SeparableStep, ...]:
        return self.affine, self.clamp

    @property
    def unclamped_outputs(self) -> Floats:
        ends = self.affine.matrix[:, :, None] * self.inputs
        return np.sort(ends, axis=2).sum(axis=1) + self.affine.offset[:, None]

    def _merge_affine(self, affine: Affine, clamp: Clamp) -> Self:
        return replace(self, affine=_compose_affines(self.affine, affine), clamp=clamp)

    def to_curve(self) -> CurveSection:
        """Return the equivalent curve section. The matrix must be diagonal."""
        return CurveSection(self.inputs, self.sources, self.unmerged_steps or self.steps)


@dataclass(frozen=True, eq=False)
class CubeSection(_Section, _LinearSection):
    """Represents a lattice followed by a clamp, which becomes a cube stage."""

    lattice: Lattice
    clamp: Clamp = NO_CLAMP

    kind = "Cube"

    @property
    def steps(self) -> tuple[Step, ...]:
        return self.lattice, self.clamp

    @property
    def unclamped_outputs(self) -> Floats:
        channels = np.moveaxis(self.lattice.table, 3, 0)
        ranges = np.array([[entries.min(), entries.max()] for entries in channels])
        if not np.isfinite(ranges).all():
            raise NotFiniteError("an entry that the input can reach is NaN or infinite")
        return ranges

    def _merge_affine(self, affine: Affine, clamp: Clamp) -> Self:
        """Apply `affine` to the lattice's entries, which is exact because interpolation is
        linear.
        """
        lattice = replace(self.lattice, table=affine.apply(self.lattice.table))
        return replace(self, lattice=lattice, clamp=clamp)


@dataclass(frozen=True, eq=False)
class FormulaSection(_Section):
    """Represents a formula with the ranges of its values, which becomes a formula stage."""

    formula: Formula
    ranges: Sequence[ValueRange]  # of each operation, as measured on `sample`
    sample: InputSample

    kind = "Formula"

    @property
    def steps(self) -> tuple[Step, ...]:
        return (self.formula,)

    @property
    def outputs(self) -> Floats:
        """The sampled range of each output channel with its margin, in the shape `(3, 2)`."""
        output_ranges = (self.ranges[k].with_margin for k in self.formula.outputs)
        return np.array([[value_range.low, value_range.high] for value_range in output_ranges])


Section = CurveSection | MatrixSection | CubeSection | FormulaSection


def concatenate_steps(sections: Iterable[Section | None]) -> list[Step]:
    """Return the steps of all `sections` in order. Entries that are None are skipped."""
    return [step for section in sections if section for step in section.steps]


def collect_sources(sections: Iterable[Section]) -> SourceNodes:
    """Return the source nodes of all `sections` in order, without duplicates."""
    return tuple(dict.fromkeys(source for section in sections for source in section.sources))


def format_title(kind: str, sources: SourceNodes) -> str:
    """Return the name, in a listing, of a stage of `kind` that implements the nodes `sources`."""
    names = ", ".join(map(str, sources))
    return f"{kind} from node{'s' * (len(sources) > 1)} {names}" if sources else kind


def describe_section(kind: str, sources: SourceNodes) -> str:
    """Return the name, in a message, of a section or a stage of `kind` with the nodes `sources`."""
    labels = format_node_labels(source.label for source in sources)
    return f"{kind} from {labels}" if sources else kind


class SectionError(Exception):
    """Wraps an `UnfitError` as `cause`, with the `index` and the `title` of the section that
    failed.
    """

    def __init__(self, index: int, section: Section, cause: UnfitError) -> None:
        self.index, self.title, self.cause = (
            index,
            describe_section(section.kind, section.sources),
            cause,
        )


def group_steps(steps: Iterable[LabelledStep], inputs: Floats, crop: bool = True) -> list[Section]:
    """Return the fewest sections that equal `steps` on the input ranges `inputs`.

    `steps` must contain no formula. With `crop`, a cube keeps only the cells that its input can
    reach. Raises `SectionError`.
    """
    sections: list[Section] = [MatrixSection(inputs, (), IDENTITY, unmerged_steps=(IDENTITY,))]
    try:
        for step, sources in steps:
            if isinstance(step, Lattice):
                _append_lattice(sections, step, sources, crop)
            else:
                assert isinstance(step, SeparableStep), (
                    "formulas and inverse cubes must be removed before grouping"
                )
                _append_step(sections, step, sources)
        _ = sections[-1].outputs  # any error is raised here, where the section is known
    except UnfitError as cause:
        raise SectionError(len(sections) - 1, sections[-1], cause) from None
    return sections


def _append_step(sections: list[Section], step: SeparableStep, sources: SourceNodes) -> None:
    """Merge `step` into the last of `sections` if possible, or else append a new section for it."""
    last = sections[-1]
    merged = _try_merge_step(last, step)
    if merged is None:
        sections.append(
            MatrixSection(last.outputs, sources, step)
            if isinstance(step, Affine)
            else CurveSection(last.outputs, sources, (step,))
        )
        return
    last_number = last.sources[-1].number if last.sources else 0  # sources are in node order
    new_sources = tuple(source for source in sources if source.number > last_number)
    sections[-1] = merged = replace(merged, sources=last.sources + new_sources)
    if len(sections) > 1 and isinstance(merged, MatrixSection) and merged.affine.is_diagonal:
        sections.pop()  # two matrices have cancelled, so their neighbours can be merged
        for part in merged.steps:
            _append_step(sections, part, merged.sources)


def _try_merge_step(section: Section, step: SeparableStep) -> Section | None:
    """Return one section that equals `section` followed by `step`, or None if there is none."""
    assert not isinstance(section, FormulaSection)
    mixes_channels = isinstance(step, Affine) and not step.is_diagonal
    if isinstance(section, CurveSection):
        return None if mixes_channels else replace(section, steps=(*section.steps, step))
    if isinstance(step, Shaper):
        is_separable = isinstance(section, MatrixSection) and section.affine.is_diagonal
        return _try_merge_step(section.to_curve(), step) if is_separable else None  # pyright: ignore
    # The clamp has an effect.
    if mixes_channels and not np.array_equal(section.unclamped_outputs, section.outputs):
        return None
    merged = section.append_step(step)
    if isinstance(merged, MatrixSection):
        unmerged_steps = (
            () if mixes_channels or not merged.unmerged_steps else (*merged.unmerged_steps, step)
        )
        return replace(merged, unmerged_steps=unmerged_steps)
    return merged


def _append_lattice(
    sections: list[Section], lattice: Lattice, sources: SourceNodes, crop: bool
) -> None:
    """Append a cube section for `lattice` to `sections`, and merge its input clamp into the
    preceding section.

    With `crop`, the cube keeps only the cells that its input can reach.
    """
    _append_step(sections, Clamp.from_limits(0, lattice.max_index), ())
    input_ranges = sections[-1].outputs
    first_points = np.minimum(np.floor(input_ranges[:, 0]), lattice.max_index - 1) * crop
    last_points = (
        np.maximum(np.ceil(input_ranges[:, 1]), first_points + 1) if crop else lattice.max_index
    )
    if first_points.any():
        _append_step(sections, Affine.from_scale(1, -first_points), ())
    table = lattice.table[
        tuple(slice(int(a), int(b) + 1) for a, b in zip(first_points, last_points, strict=True))
    ]
    sections.append(
        CubeSection(input_ranges - first_points[:, None], sources, replace(lattice, table=table))
    )


def _compose_affines(first: Affine, second: Affine) -> Affine:
    """Return `first` followed by `second`, with rounding residues set to 0 so that cancellations
    are exact.
    """
    merged = first.compose_with(second)
    residue = 4 * np.finfo(float).eps * (np.abs(second.matrix) @ np.abs(first.matrix))
    return Affine(np.where(np.abs(merged.matrix) <= residue, 0, merged.matrix), merged.offset)
