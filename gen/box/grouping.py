"""Groups a look's steps for a box, so that a new grade changes few tables and never the cube."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..ir.formula import Formula
from ..ir.nodes import CDL
from ..ir.processlist import ProcessList
from ..ir.steps import Clamp, Floats, Lattice, Step, apply_steps
from ..ir.stimulus import generate_stimulus
from ..lower.look import build_sections, get_rank_ranges, has_formula, list_labelled_steps
from ..lower.ranges import InputSample
from ..lower.sections import (
    CubeSection,
    FormulaSection,
    LabelledStep,
    Section,
    SectionError,
    SourceNodes,
    group_steps,
)
from ..lower.transfer import UnfitError
from .arrange import find_cube_slot, get_lattice_ranges, place_sections
from .cache import FIT_CACHE, STAGE_WEIGHT
from .shape import BoxShape

Placement = list[Section | None]


@dataclass(frozen=True, eq=False)
class BakedSection(FormulaSection):
    """Represents a look from its first formula to its end, which a box can only bake."""

    later_steps: tuple[Step, ...]

    @property
    def steps(self) -> tuple[Step, ...]:
        return self.formula, *self.later_steps

    @property
    def outputs(self) -> Floats:
        clamp = self.later_steps[-1]
        assert isinstance(clamp, Clamp)  # every integer port ends in one
        return np.column_stack([clamp.low, clamp.high])


def build_box_sections(look: ProcessList, shape: BoxShape) -> list[Section]:
    """Return the sections of `look` between the ports of `shape`. Raises `SectionError`.

    Any formulas end in one `BakedSection`, which saves the seconds of a search for their ranges.
    """
    labelled = list_labelled_steps(look, shape.input, shape.output)
    steps = [step for step, _ in labelled]
    for index, step in enumerate(steps):
        if isinstance(step, Formula):
            if not np.isfinite(apply_steps(steps[:-1], generate_stimulus(shape.input, 4096))).all():
                break  # `build_sections` names the cause
            head = _group_steps(labelled[:index], get_rank_ranges(shape.input))
            sources = tuple(dict.fromkeys(x for _, nodes in labelled[index:] for x in nodes))
            sample = InputSample(steps, shape.input.rank_span)
            later_steps = tuple(steps[index + 1 :])
            return [*head, BakedSection(head[-1].outputs, sources, step, (), sample, later_steps)]
    return build_sections(look, shape.input, shape.output, crop=False)


def has_grade(look: ProcessList) -> bool:
    """Return whether any node of `look` is a CDL."""
    return any(isinstance(node, CDL) for node in look.nodes)


def contains_grade(sources: SourceNodes) -> bool:
    """Return whether any of the nodes `sources` is a CDL."""
    return any(issubclass(source.node_type, CDL) for source in sources)


def iter_placements(look: ProcessList, shape: BoxShape) -> Iterator[Placement]:
    """Yield the ways to give each section of `look` a slot of `shape`, starting with the fastest to
    regrade.

    The first curve has an entry for every input and takes 50 ms to upload, so a grade is first
    tried in the slots after it. Steps after the cube are merged into its entries only if they have
    no slot.
    """
    if has_formula(look):  # no slot computes one
        return
    steps, inputs = (
        list_labelled_steps(look, shape.input, shape.output),
        get_rank_ranges(shape.input),
    )
    grade_index = next((k for k, (_, sources) in enumerate(steps) if contains_grade(sources)), None)
    cube_index = find_cube_slot(shape.slots)
    lattice_index = next(
        (k for k, (step, _) in enumerate(steps) if isinstance(step, Lattice)), None
    )
    with suppress(SectionError, UnfitError):  # the caller names the cause
        is_before_cube = grade_index is not None and (
            lattice_index is None or grade_index < lattice_index
        )
        if is_before_cube and shape.slots[0].kind == "curve":
            head = _group_steps(steps[:grade_index], inputs)
            if len(head) == 1 and place_sections(head, shape.slots[:1]):
                rest = _group_around_cube(steps[grade_index:], head[0].outputs)
                # Without a cube of its own, the look must end before the box's narrow one.
                slots = shape.slots if lattice_index is not None else shape.slots[:cube_index]
                if placement := place_sections([*head, *rest], slots):
                    yield placement + [None] * (len(shape.slots) - len(slots))
        placement = place_sections(_group_around_cube(steps, inputs), shape.slots)
        if placement := placement or place_sections(_group_steps(steps, inputs), shape.slots):
            yield placement


def _group_steps(steps: Sequence[LabelledStep], inputs: Floats) -> list[Section]:
    """Return the sections of `steps` on the ranges `inputs`, with uncropped cubes. The result is
    cached.
    """
    return _group_steps_cached(tuple(steps), inputs.tobytes())


@FIT_CACHE.memoise(STAGE_WEIGHT)
def _group_steps_cached(steps: tuple[LabelledStep, ...], inputs: bytes) -> list[Section]:
    """Implement `_group_steps`, with the ranges `inputs` as bytes so that they are hashable."""
    with np.errstate(all="ignore"):
        return group_steps(steps, np.frombuffer(inputs).reshape(3, 2), crop=False)


def _group_around_cube(steps: Sequence[LabelledStep], inputs: Floats) -> list[Section]:
    """Return the sections of `steps` on the ranges `inputs`, with no other step merged into the
    first cube.
    """
    for index, (step, sources) in enumerate(steps):
        if isinstance(step, Lattice):
            preceding = _group_steps(
                [*steps[:index], (Clamp.from_limits(0, step.max_index), ())], inputs
            )
            cube = CubeSection(preceding[-1].outputs, sources, step)
            return [*preceding, cube, *_group_steps(steps[index + 1 :], get_lattice_ranges(step))]
    return _group_steps(steps, inputs)
