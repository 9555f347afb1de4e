"""Assigns a look's sections (curves, matrices and cubes) to a box's slots, which are its fixed
stages.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..bound.coarse import round_range_outward
from ..ir.steps import Affine, Clamp, Floats, Lattice, Shaper, Step, apply_steps
from ..lower.sections import (
    IDENTITY,
    CubeSection,
    CurveSection,
    MatrixSection,
    Section,
    SourceNodes,
)
from ..lower.transfer import SeparableStep
from .cache import CUBE_WEIGHT, FIT_CACHE
from .polyline import PolylineShaper
from .slots import CompressedCubeSlot, CubeSlot, CurveSlot, MatrixSlot, Slot

SECTION_TYPE_BY_SLOT = {
    CurveSlot: CurveSection,
    MatrixSlot: MatrixSection,
    CubeSlot: CubeSection,
    CompressedCubeSlot: CubeSection,
}


@dataclass(frozen=True, eq=False)
class SampledCube:
    """Holds steps that were sampled into the box's cube, at `knots` along each input axis.

    The curve after the cube starts with `following_steps`.
    """

    knots: tuple[Floats, ...]
    lattice: Lattice
    following_steps: tuple[SeparableStep, ...] = ()

    @classmethod
    def from_steps(
        cls,
        steps: Sequence[Step],
        knots: Sequence[Floats],
        following_steps: Sequence[SeparableStep] = (),
    ) -> "SampledCube":
        """Return a tetrahedral cube that samples `steps` at `knots`."""
        return cls(
            tuple(knots),
            Lattice(apply_steps(steps, make_grid(knots)), "tetrahedral"),
            tuple(following_steps),
        )

    @property
    def table(self) -> Floats:
        return self.lattice.table

    def replace_table(self, table: Floats) -> "SampledCube":
        """Return a copy whose entries are `table`."""
        return replace(self, lattice=replace(self.lattice, table=table))

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the knots are evenly spaced, so that the cube needs no shaper before it."""
        spacings = np.diff(self.knots)
        return bool((np.abs(spacings - spacings[:, :1]) <= 1e-9 * spacings[:, :1]).all())

    @cached_property
    def position_step(self) -> Affine | Shaper:
        """The step from input values to lattice coordinates, in which knot k lies at k."""
        if self.is_uniform:
            scale = np.array([1 / (x[1] - x[0]) for x in self.knots])
            return Affine.from_scale(scale, -scale * [x[0] for x in self.knots])
        return PolylineShaper((x, np.arange(len(x), dtype=float)) for x in self.knots)


def make_grid(knots: Sequence[Floats]) -> Floats:
    """Return the input pixel at every lattice point of `knots`, indexed `[r, g, b, channel]`."""
    return np.stack(np.meshgrid(*knots, indexing="ij"), axis=-1)


def make_uniform_knots(ranges: Floats, point_count: int) -> list[Floats]:
    """Return `point_count` evenly spaced knots over each of `ranges`. A range of one value is
    widened by 1.
    """
    return [np.linspace(low, high if high > low else low + 1, point_count) for low, high in ranges]


def find_cube_slot(slots: Sequence[Slot]) -> int | None:
    """Return the index of the cube in `slots`, or None if there is none."""
    return next((k for k, slot in enumerate(slots) if isinstance(slot, CubeSlot)), None)


def _can_hold(slot: Slot, section: Section) -> bool:
    """Return whether `slot` can hold `section`: one of its own kind or, for a curve, a diagonal
    matrix.
    """
    if isinstance(slot, CurveSlot) and isinstance(section, MatrixSection):
        return section.affine.is_diagonal
    return isinstance(section, SECTION_TYPE_BY_SLOT[type(slot)])


def place_sections(
    sections: Sequence[Section], slots: Sequence[Slot]
) -> list[Section | None] | None:
    """Assign `sections` in order, each to the next slot that can hold it.

    Return the section, or None, for each of `slots`. Return None if a section is left over.
    """
    pending, placement = list(sections), []
    for slot in slots:
        if pending and _can_hold(slot, pending[0]):
            placement.append(pending.pop(0))
        else:
            placement.append(None)
    return None if pending else placement


def find_shaper_slot(head: Sequence[Section | None], slots: Sequence[Slot]) -> int | None:
    """Return the index of the curve slot that can be the cube's shaper, or None if there is none.

    Only empty slots may lie between them. `head` holds the section, or None, in each slot before
    the cube.
    """
    for index in reversed(range(len(head))):
        if isinstance(slots[index], CurveSlot):
            return index
        if head[index]:
            break
    return None


@FIT_CACHE.memoise(CUBE_WEIGHT)
def get_lattice_ranges(lattice: Lattice) -> Floats:
    """Return the minimum and the maximum entry of each channel of `lattice`. Raises
    `NotFiniteError`.
    """
    return CubeSection(np.zeros((3, 2)), (), lattice).unclamped_outputs


def subdivide_cube(section: CubeSection, slot: CubeSlot) -> SampledCube:
    """Return the cube of `section` on the lattice of `slot`, which must be able to hold it.

    Each cell is split into n x n x n cells, which changes neither a tetrahedral nor a trilinear
    cube.
    """
    point_count = slot.choose_point_count(max(section.lattice.table.shape[:3]))
    knots, lattice = _subdivide_lattice(section.lattice, point_count)
    return SampledCube((knots,) * 3, lattice, (section.clamp,))


@FIT_CACHE.memoise(CUBE_WEIGHT)
def _subdivide_lattice(lattice: Lattice, point_count: int) -> tuple[Floats, Lattice]:
    """Return the knots and the lattice that equal `lattice` with `point_count` points per axis."""
    knots = np.arange(point_count) * (1 / ((point_count - 1) // lattice.max_index.max()))
    if (lattice.max_index == point_count - 1).all():
        return knots, lattice
    return knots, replace(lattice, table=apply_steps([lattice], make_grid([knots] * 3)))


@FIT_CACHE.memoise(CUBE_WEIGHT)
def _get_identity_lattice(point_count: int) -> Lattice:
    """Return a cached lattice of `point_count` points per axis, whose entries equal their
    coordinates.
    """
    return Lattice(make_grid([np.arange(float(point_count))] * 3), "tetrahedral")


def _build_identity_cube(ranges: Floats, point_count: int) -> SampledCube:
    """Return a cube that passes values in `ranges` through unchanged. Its entries do not depend on
    `ranges`.
    """
    knots = make_uniform_knots(_round_ranges_outward(ranges), point_count)
    to_values = Affine.from_scale([x[1] - x[0] for x in knots], [x[0] for x in knots])
    return SampledCube(tuple(knots), _get_identity_lattice(point_count), (to_values,))


def _round_ranges_outward(ranges: Floats) -> Floats:
    """Return `ranges` with the ends of each channel rounded outward."""
    return np.array([round_range_outward(*ends) for ends in ranges.tolist()])


def align_sections(
    placement: Sequence[Section | None],
    slots: Sequence[Slot],
    inputs: Floats,
    baked: SampledCube | None,
) -> list[Section]:
    """Return one section for every slot, given the section or None in each slot of `placement`.

    `inputs` has the range of each input channel. An empty slot, or the cube if `baked` is None,
    gets the identity. The slot before the cube also maps values to lattice coordinates.
    """
    steps = [
        list(_get_slot_steps(section, slot)) for section, slot in zip(placement, slots, strict=True)
    ]
    cube_index = find_cube_slot(slots)
    if cube_index is not None and baked and not baked.is_uniform:
        shaper_index = find_shaper_slot(placement[:cube_index], slots)
        assert shaper_index is not None
        steps[shaper_index].append(baked.position_step)
    sections: list[Section] = []
    for index, slot in enumerate(slots):
        section = placement[index]
        sources = section.sources if section else ()
        if isinstance(slot, CubeSlot):
            previous = sections.pop()
            baked = baked or _build_identity_cube(inputs, slot.choose_point_count(2))
            max_index = len(baked.table) - 1
            to_lattice = [baked.position_step] if baked.is_uniform else []
            to_lattice += [Clamp.from_limits(0, max_index)]
            is_idle = index > 1 and not steps[index - 1] and isinstance(previous, CurveSection)
            inputs = _round_ranges_outward(previous.inputs) if is_idle else previous.inputs
            steps[index - 1] += to_lattice
            sections.append(
                _build_slot_section(slots[index - 1], inputs, previous.sources, steps[index - 1])
            )
            # The box's curves saturate only at the lattice's ends, so any cell may be read.
            lattice_ranges = np.tile([0.0, max_index], (3, 1))
            sections.append(CubeSection(lattice_ranges, sources, baked.lattice))
            steps[index + 1][:0] = baked.following_steps
            inputs = get_lattice_ranges(baked.lattice)
        else:
            sections.append(_build_slot_section(slot, inputs, sources, steps[index]))
            inputs = sections[-1].outputs if steps[index] else inputs
    return sections


def _get_slot_steps(section: Section | None, slot: Slot) -> Sequence[Step]:
    """Return the steps of `section` in the form that `slot` needs, or no steps if `section` is
    None.
    """
    if isinstance(section, MatrixSection) and isinstance(slot, CurveSlot):
        return section.to_curve().steps
    return section.steps if section else ()


def _build_slot_section(
    slot: Slot, inputs: Floats, sources: SourceNodes, steps: Sequence[Step]
) -> Section:
    """Return `steps` as one section for `slot`. In a matrix slot, only the first step may mix
    channels.
    """
    if isinstance(slot, CurveSlot):
        return CurveSection(inputs, sources, tuple(steps) or (IDENTITY,))  # pyright: ignore
    section = MatrixSection(inputs, sources, IDENTITY)
    for step in steps:
        assert isinstance(step, Affine | Clamp)
        section = section.append_step(step)
    return section
