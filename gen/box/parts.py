"""Handles the part of a chain that stays constant while an earlier grade changes: its cache key and
its input range.
"""

import hashlib
import math
import pickle
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate, product, takewhile

import numpy as np

from ..ir.formula import Formula
from ..ir.inverse_lattice import InverseLattice
from ..ir.nodes import CDL, LUT3D, InverseLUT3D, Node, Range
from ..ir.ports import MAX_HALF, HalfPort, IntPort, Port
from ..ir.processlist import ProcessList, join_looks
from ..ir.steps import Floats, Step
from ..lower.look import build_sections, get_cached_steps, has_formula, list_labelled_steps
from ..lower.resample import has_inverse_cube
from ..lower.sections import CurveSection, MatrixSection, SectionError, group_steps
from ..lower.transfer import TransferFunction, UnfitError
from .cache import FIT_CACHE, STAGE_WEIGHT

HEADROOM = 0.125  # beyond 0 and 1: enough for legal-range video, and for any camera's greys
MAX_INPUT_MAGNITUDE = 1024  # up to which a look's whole input range is used, as linear light needs
OVERFLOW_LIMITS = (MAX_HALF, 1024, 64, 16, 4)  # of a look's input
MAX_MAGNITUDE = 1e100  # of a value whose cube is still finite
# A range's ends are rounded outward, ignoring numerical noise.
RANGE_DECIMALS, RANGE_TOLERANCE = 9, 1e-12


@dataclass(frozen=True, eq=False)
class StepsNode(Node):
    """Wraps arbitrary steps as a node, which replaces the nodes that they approximate."""

    wrapped_steps: tuple[Step, ...]

    def steps(self) -> list[Step]:
        return list(self.wrapped_steps)

    def _describe_parameters(self) -> str:
        return "an approximation"


@dataclass(frozen=True)
class NodeSequence:
    """Wraps `nodes` as a cache key. Two sequences are equal if their nodes have equal types and
    parameters.
    """

    nodes: tuple[Node, ...] = field(compare=False)
    _digests: tuple[bytes, ...]

    def __init__(self, nodes: Sequence[Node]) -> None:
        vars(self).update(nodes=tuple(nodes), _digests=tuple(map(_hash_node, nodes)))

    @property
    def look(self) -> ProcessList:
        """The nodes as a look. Equal sequences give the same object."""
        return _get_cached_look(self)


@FIT_CACHE.memoise(STAGE_WEIGHT)
def _get_cached_look(part: NodeSequence) -> ProcessList:
    return ProcessList(part.nodes)


def replace_nodes(look: ProcessList, nodes: Iterable[Node]) -> ProcessList:
    """Return `look` with other `nodes`, whose cached steps it shares. Building the steps of a large
    table takes longer than evaluating a few thousand pixels.
    """
    result = replace(look, nodes=tuple(nodes))
    vars(result)["_steps"] = tuple(x for node in result.nodes for x in get_cached_steps(node.steps))
    return result


@FIT_CACHE.memoise(STAGE_WEIGHT)
def _hash_node(node: Node) -> bytes:
    """Return a digest of the type and the parameters of `node`."""
    # Excludes names and descriptions.
    values = [
        getattr(node, node_field.name) for node_field in fields(node) if not node_field.kw_only
    ]
    return hashlib.sha256(pickle.dumps((type(node), values))).digest()


def find_first_cube_node(look: ProcessList) -> int:
    """Return the index of the first cube, inverse cube or formula in `look`, or else of its last
    node.
    """
    for index, node in enumerate(look.nodes):
        if isinstance(node, LUT3D | InverseLUT3D) or has_formula(ProcessList([node])):
            return index
    return len(look.nodes) - 1


def split_after_last_grade(look: ProcessList) -> tuple[ProcessList, NodeSequence]:
    """Return the nodes of `look` up to its last CDL before any cube or formula, and the others."""
    indices = range(find_first_cube_node(look))
    start = max((k + 1 for k in indices if isinstance(look.nodes[k], CDL)), default=0)
    return replace_nodes(look, look.nodes[:start]), NodeSequence(look.nodes[start:])


def split_grade(node: Node) -> tuple[CDL, CDL] | None:
    """Return `node` without its saturation and that saturation, or None if it ends in none."""
    if not isinstance(node, CDL) or node.saturation == 1 or not node.style.startswith("Fwd"):
        return None
    return replace(node, saturation=1), CDL(saturation=node.saturation, style=node.style)


def find_input_range(look: ProcessList) -> tuple[float, float, bool]:
    """Return the lowest and the highest input that `look` must accept, and whether it saturates
    beyond both.

    The range ends where the look's first curves become constant, or else `HEADROOM` beyond 0 and 1.
    """
    port = HalfPort()
    steps = list_labelled_steps(look, port, port)[len(port.get_input_steps()) :]
    leading_steps = takewhile(
        lambda labelled: not isinstance(labelled[0], Formula | InverseLattice), steps
    )
    low, high = -math.inf, math.inf
    with suppress(SectionError, UnfitError), np.errstate(all="ignore"):
        first_section = group_steps(
            leading_steps, np.tile([-MAX_HALF, MAX_HALF], (3, 1)), crop=False
        )[0]
        if isinstance(first_section, MatrixSection) and first_section.affine.is_diagonal:
            first_section = first_section.to_curve()
        if isinstance(first_section, CurveSection) and (
            ends := list(filter(None, map(_find_varying_range, first_section.channels)))
        ):
            low, high = min(x for x, _ in ends), max(x for _, x in ends)
    has_low, has_high = low >= -MAX_INPUT_MAGNITUDE, high <= MAX_INPUT_MAGNITUDE
    low = low if has_low else min(0, high - 1) - HEADROOM
    high = high if has_high else max(1, low + 1) + HEADROOM
    return low, high, has_low and has_high


def _find_varying_range(channel: TransferFunction) -> tuple[float, float] | None:
    """Return the input range outside which `channel` is constant, or None if it is constant
    everywhere.
    """
    x = channel.all_breakpoints
    (varying,) = np.nonzero(np.diff(channel(x)))
    if not len(varying):
        return None
    low, high = (
        np.array([x[varying[0]] + RANGE_TOLERANCE, x[varying[-1] + 1] - RANGE_TOLERANCE])
        * 10**RANGE_DECIMALS
    )
    return math.floor(low) / 10**RANGE_DECIMALS, math.ceil(high) / 10**RANGE_DECIMALS


def prepend_input_clamp(look: ProcessList, input_port: IntPort) -> ProcessList:
    """Return `look` after a clamp to the range of `input_port`, beyond which `look` must be
    constant.

    Only float64 artefacts change. A grade with no clamp can reach ACEScct 100, where two matrices
    that cancel give NaN or noise.
    """
    low, high = input_port.decode([input_port.span.low, input_port.span.high])
    return join_looks(ProcessList([Range(low, high, low, high, name="limits")]), look)


@FIT_CACHE.memoise(STAGE_WEIGHT)
def prepend_overflow_clamp(part: NodeSequence) -> ProcessList:
    """Return `part` after a clamp that keeps it from overflowing float64, if it needs one.

    A saturation with no clamp takes ACEScct to 100, which is 2**1742 in linear light.
    """
    fractions = np.array(list(product((0, 0.5, 1), repeat=3)))
    with np.errstate(all="ignore"):
        limit = next((x for x in OVERFLOW_LIMITS if _is_finite(part.look, x * fractions)), None)
    if limit in (None, OVERFLOW_LIMITS[0]):
        return part.look
    return join_looks(ProcessList([Range(None, limit, None, limit, name="limits")]), part.look)


def _is_finite(look: ProcessList, rgb: Floats) -> bool:
    """Return whether no step of `look` gives the pixels `rgb` a magnitude over `MAX_MAGNITUDE`."""
    results = accumulate(look.steps(), lambda x, step: step.apply(x), initial=rgb)
    return all((np.abs(x) < MAX_MAGNITUDE).all() for x in results)


def is_output_within(look: ProcessList, input: Port, limit_port: IntPort) -> bool:
    """Return whether the outputs of `look` are certain to lie within the values of `limit_port`,
    for all of `input`.
    """
    if has_formula(look) or has_inverse_cube(look):
        return False
    output_ranges = build_sections(look, input, HalfPort(), crop=False)[-1].outputs
    low, high = limit_port.decode([limit_port.span.low, limit_port.span.high])
    return bool(
        low - RANGE_TOLERANCE <= output_ranges.min()
        and output_ranges.max() <= high + RANGE_TOLERANCE
    )
