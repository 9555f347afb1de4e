"""Suggests another box for a look that does not fit. Each shape is fitted before it is
suggested.
"""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.printable import sanitise_text
from ...hw.datapath.fabric import Fabric, Resources
from ...hw.raw.settings import FrontEndSettings
from ..ir.nodes import CDL, LUT3D, InverseLUT3D, Node
from ..ir.processlist import ProcessList
from ..ir.signals import VideoSignal
from ..lower.look import has_formula
from ..lower.resample import has_inverse_cube
from ..lower.sections import CubeSection, MatrixSection, Section
from ..video.adapter import Video
from .cache import FIT_CACHE, SMALL_WEIGHT
from .compress import compress_table
from .fit import BoxFitter
from .fixed_look import FixedCorePort
from .grade_independent import has_slots, replace_grades
from .parts import NodeSequence, find_first_cube_node, find_input_range, is_output_within
from .result import BoxFit
from .shape import FIXED_SHAPES, MIN_POINTS, BoxShape, list_default_shapes
from .slots import MAX_UNCOMPRESSED_POINTS, CompressedCubeSlot
from .video_path import BoxVideoPath

DEFAULT_BITS = 10
CUBE65_SHAPE = "curve,matrix,curve,matrix,cube65,curve"
TETRAHEDRAL_CONDITION = (
    'if its cube may be tetrahedral (in a CLF, set interpolation="tetrahedral" on the LUT3D), '
)
# On an 85F, where only tetrahedral cubes can be compressed.
MAX_FIXED_POINTS = {"tetrahedral": 65, "trilinear": 33}
MAX_FIXED_STEP_CODES = 0.45  # of a compressed cube's entries, which is also their error


@dataclass(frozen=True)
class ShapeSearch:
    """Searches for a shape, with the ports of `shape`, that fits a look exactly within `bound`.

    One of `fabrics` must hold that shape with `settings`, `path` and `reserved_resources`.
    """

    shape: BoxShape
    bound: float
    fabrics: Sequence[Fabric]
    reserved_resources: Resources
    settings: FrontEndSettings | None = None
    path: BoxVideoPath = BoxVideoPath()  # noqa: RUF009 (frozen)

    def suggest_shapes(self, look: ProcessList) -> Iterator[str]:
        """Yield at most one suggestion: another shape for `look`, and the devices that hold it.

        If there is none, it may name a shape, even `shape`, for `look` with tetrahedral cubes.
        """
        found, condition = self.find_exact_shape(look), ""
        if not found and not self.shape.fixed and (variant := _make_cubes_tetrahedral(look)):
            condition = TETRAHEDRAL_CONDITION
            if fit := self._fit_exactly(variant, self.shape):
                yield f"{condition}this box would work, {_describe_error(fit)}"
                return
            found = self.find_exact_shape(variant)
        if found:
            other_shape, fit, device_names = found
            yield (
                f"{condition}a box built with {format_option('--shape', other_shape.names)} would "
                f"work on {' or '.join(device_names)}, {_describe_error(fit)}"
            )

    def find_exact_shape(self, look: ProcessList) -> tuple[BoxShape, BoxFit, list[str]] | None:
        """Return another shape for `look`, its fit and the names of its devices, or None."""
        shape = self.shape
        if shape.fixed or has_formula(look) or has_inverse_cube(look):  # no shape fits these
            return None
        sections = BoxFitter.from_bound(look, shape, self.bound).sections
        for names in _list_candidate_shapes(sections, shape):
            with suppress(InputError):  # too many stages, or too large a cube
                other_shape = BoxShape.parse(
                    names, shape.in_bits, shape.out_bits, shape.raw, single_bank=shape.single_bank
                )
                fit = other_shape != shape and self._fit_exactly(look, other_shape)
                if fit and (device_names := list(self._iter_device_names(other_shape, fit))):
                    return other_shape, fit, device_names
        return None

    def _fit_exactly(self, look: ProcessList, shape: BoxShape) -> BoxFit | None:
        """Return the exact fit of `look` to `shape` if it meets the bound, and otherwise None."""
        if has_inverse_cube(look):
            return None
        fit = BoxFitter.from_bound(look, shape, self.bound).find_exact_fit()
        return fit if fit and fit.error <= self.bound else None

    def _iter_device_names(self, shape: BoxShape, fit: BoxFit) -> Iterator[str]:
        """Yield the name of each of `fabrics` that holds a box of `shape` with `fit`."""
        for fabric in self.fabrics:
            design = replace(fit.design, plan=replace(fit.design.plan, fabric=fabric))
            box = self.path.assemble_design(shape, replace(fit, design=design), self.settings)
            if not fabric.find_overflows((box.resources + self.reserved_resources).without_ffs):
                yield fabric.name


def _describe_error(fit: BoxFit) -> str:
    return f"to {fit.error:.2f} codes ({'sampled' if fit.sampled else 'proved'})"


def _make_cubes_tetrahedral(look: ProcessList) -> ProcessList | None:
    """Return `look` with each trilinear cube made tetrahedral, or None if it has no such cube."""
    nodes = tuple(
        replace(node, interpolation="tetrahedral")
        if isinstance(node, LUT3D) and node.interpolation == "trilinear"
        else node
        for node in look.nodes
    )
    return None if nodes == look.nodes else replace(look, nodes=nodes)


def _list_candidate_shapes(sections: Sequence[Section], shape: BoxShape) -> list[str]:
    """Return the shapes that may hold `sections`, starting with those that suit the most looks."""
    ycbcr = [
        isinstance(x, MatrixSection) and not x.affine.is_diagonal
        for x in (sections[0], sections[-1])
    ]
    defaults = list_default_shapes(shape.raw, ycbcr)
    names = [*defaults[:2], *[CUBE65_SHAPE] * (not shape.raw), _format_matching_shape(sections)]
    return list(dict.fromkeys([*list_default_shapes(shape.raw)[:1], *names, *defaults]))


def _format_matching_shape(sections: Sequence[Section]) -> str:
    """Return the `--shape` string that has one slot for each of `sections`, and a curve after any
    cube.
    """

    def get_slot_name(section: Section) -> str:
        if isinstance(section, CubeSection):
            return f"cube{max(int(section.lattice.max_index.max()) + 1, MIN_POINTS)}"
        return section.kind.lower()

    return re.sub(r"(cube\d+)\b(?!,curve)", r"\1,curve", ",".join(map(get_slot_name, sections)))


def suggest_fixed_command(
    parts: Sequence[ProcessList], shape: BoxShape, video: Video | None = None
) -> str | None:
    """Return a `lutloom box --fixed` command for a box that computes the end of a chain exactly, or
    None.

    Each of the chain's `parts` in the fixed look needs an `origin` that names it on a command line.
    """
    if (start := find_fixed_start(parts, shape)) is None:
        return None
    if not all(names := [part.origin for part in parts[start:]]):
        return None
    words = [word for name in names for word in ("--fixed", sanitise_text(name))]
    return format_box_command(words, shape, video)


def format_box_command(options: Sequence[str], shape: BoxShape, video: Video | None) -> str:
    """Return a `lutloom box` command with `options`, the ports of `shape` and the signals."""
    words, video = list(options), video or Video()
    sides = ("in", shape.in_bits, video.in_signal), ("out", shape.out_bits, video.out_signal)
    for side, bits, signal in sides:
        words += [f"--{side}-bits", str(bits)] * (bits != DEFAULT_BITS and not shape.raw)
        words += [f"--{side}-signal", signal] * (not VideoSignal.parse(signal).is_full_range_rgb)
    return shlex.join(["lutloom", "box", *words, *["--in-format", "arriraw"] * bool(shape.raw)])


def find_fixed_start(parts: Sequence[ProcessList], shape: BoxShape) -> int | None:
    """Return the index of the first of a chain's `parts` that a box must fix, or None if it cannot.

    That is after the last grade before any cube or formula, or earlier if the rest has no slots.
    """
    chain = ProcessList([node for part in parts for node in part.nodes])
    if shape.fixed or not chain.nodes:
        return None
    if not all(_can_be_fixed(node, shape.out_bits) for node in chain.nodes):
        return None
    part_indices = [k for k, part in enumerate(parts) for _ in part.nodes]
    cube_index = find_first_cube_node(chain)
    after_grades = [
        part_indices[k] + 1 for k in range(cube_index) if isinstance(chain.nodes[k], CDL)
    ]
    live_shape = BoxShape.parse(FIXED_SHAPES[0], shape.in_bits, shape.out_bits)
    for start in reversed(range(1, min([part_indices[cube_index], *after_grades[-1:]]) + 1)):
        nodes = [x for part in parts[:start] for x in part.nodes]
        if _has_slots_for_any_grade(NodeSequence(replace_grades(nodes)), live_shape):
            return start
    return 0


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _has_slots_for_any_grade(head: NodeSequence, shape: BoxShape) -> bool:
    return has_slots(head.look, shape)


def suggest_fixed_look(
    look: ProcessList, shape: BoxShape, video: Video | None = None
) -> Iterator[str]:
    """Yield at most one suggestion: a box with a fixed look that would hold `look`, and any
    conditions.
    """
    parts = look.parts or [look]
    if (start := find_fixed_start(parts, shape)) is None:
        return
    subject = suggest_fixed_command(parts, shape, video) or (
        f"a box with {format_option('--fixed')} set to the look from its part {start + 1} on"
    )
    head, fixed = (
        ProcessList([node for part in side for node in part.nodes])
        for side in (parts[:start], parts[start:])
    )
    low, high, saturates = find_input_range(fixed)
    port = FixedCorePort.from_bits(shape.in_bits, low, high)
    is_clipped = not (saturates or is_output_within(head, shape.input, port))
    condition = " after a grade that clamps" * is_clipped
    caveat = f", though rare pixels may need a {format_option('--max-error')}" * has_formula(look)
    yield f"{subject} would hold it exactly{condition}{caveat}"


def _can_be_fixed(node: Node, out_bits: int) -> bool:
    """Return whether a fixed core with `out_bits` can compute `node` within a code."""
    if not isinstance(node, LUT3D):
        return not isinstance(node, InverseLUT3D)
    sizes = np.shape(node.table)[:3]
    if max(sizes) > MAX_FIXED_POINTS[node.interpolation]:
        return False
    if max(sizes) <= MAX_UNCOMPRESSED_POINTS or min(sizes) < max(sizes):
        return True
    return _estimate_relative_step(NodeSequence([node])) * 2**out_bits <= MAX_FIXED_STEP_CODES


@FIT_CACHE.memoise(SMALL_WEIGHT)
def _estimate_relative_step(cube: NodeSequence) -> float:
    """Return the smallest step with which an 85F holds `cube`, as a fraction of its range or of 1.

    It is that of the slot `cube65`, whose memory is about as large as a fixed core's.
    """
    (node,) = cube.nodes
    assert isinstance(node, LUT3D)
    table = np.nan_to_num(np.asarray(node.table), posinf=1, neginf=0)
    slots = BoxShape.parse(CUBE65_SHAPE).slots
    (memory,) = (slot.memory for slot in slots if isinstance(slot, CompressedCubeSlot))
    return compress_table(table, memory).step / max(float(np.ptp(table)), 1)
