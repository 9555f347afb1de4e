"""Rewrites the nodes that CLF v3 cannot express, and measures the resulting error."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm

import numpy as np

from ...ir.nodes import (
    LUT1D,
    LUT3D,
    InverseLUT1D,
    InverseLUT3D,
    Log,
    Matrix,
    Node,
    Piecewise,
    Range,
    Spline,
)
from ...ir.nodes.linear import create_scaling_node
from ...ir.nodes.tables import HALF_CODE_COUNT, create_identity_lattice, decode_halves
from ...ir.processlist import ProcessList
from ...ir.steps import MAX_HALF, Floats, Shaper, broadcast_to_rgb

_ERROR_TOLERANCE = 1e-6  # a fifteenth of a 16-bit code
_INVERSE_POINTS = 65
_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class RewriteResult:
    """The nodes that replace one node, with the largest `error` found, relative to max(|value|, 1).

    The error is infinite, meaning unknown, for a sampled cube, which is measured only within the
    whole chain.
    """

    nodes: Sequence[Node]
    missing_feature: str = ""  # in CLF v3; empty if the nodes are exactly equivalent
    error: float = 0.0


def rewrite_node(node: Node) -> RewriteResult:
    """Return CLF v3 nodes that equal or approximate `node`."""
    if isinstance(node, Spline):
        return _rewrite_spline(node)
    if isinstance(node, InverseLUT1D):
        return _rewrite_inverse_curve(node)
    if isinstance(node, InverseLUT3D):
        return RewriteResult([node.to_lut3d(_INVERSE_POINTS)], "inverse cube", np.inf)
    if isinstance(node, Piecewise):
        tables = (_create_half_table([node], 0, unit) for unit in (1, 2.0**-8))
        return _select_candidate(
            node, f"formula for {node.kind}", _create_probes(node, _list_finite_halves()), tables
        )
    if isinstance(node, Log):
        return _rewrite_log(node)
    if isinstance(node, LUT3D) and len(set(np.shape(node.table)[:3])) > 1:
        return _rewrite_unequal_cube(node)
    if isinstance(node, Range):
        return RewriteResult(_rewrite_range(node))
    return RewriteResult([node])


def get_relative_errors(values: Floats, reference: Floats) -> Floats:
    """Return each error relative to max(|reference|, 1), or 0 beyond the range of half floats."""
    with np.errstate(all="ignore"):
        errors = np.abs(values - reference) / np.maximum(np.abs(reference), 1)
    return np.where(np.abs(reference) <= MAX_HALF, errors, 0)


def _select_candidate(
    node: Node, missing_feature: str, probes: Floats, candidates: Iterable[Sequence[Node]]
) -> RewriteResult:
    """Return the first of `candidates` that is within tolerance on `probes`, or else the
    closest.
    """
    exact, results = ProcessList([node])(probes), []
    for nodes in candidates:
        error = float(get_relative_errors(ProcessList(nodes)(probes), exact).max(initial=0))
        results.append(RewriteResult(nodes, missing_feature, error))
        if error <= _ERROR_TOLERANCE:
            break
    return min(results, key=lambda result: result.error)


def _rewrite_range(node: Range) -> list[Node]:
    """Replace a decreasing or very narrow Range, which OpenColorIO rejects, by equivalent nodes."""
    low, high = node.min_out, node.max_out
    if node.min_in is None or node.max_in is None or low is None or high is None:
        return [node]
    if node.max_in - node.min_in > 1e-5 and low <= high:
        return [node]
    scale = 1 / (node.max_in - node.min_in)
    unit = Matrix(np.eye(3) * scale, -node.min_in * scale)
    return [unit, Range(0, 1, low, high) if node.clamp else Matrix(np.eye(3) * (high - low), low)]


def _rewrite_unequal_cube(node: LUT3D) -> RewriteResult:
    """Pad a cube's shorter axes by repeating their last planes, so that nothing is resampled."""
    sizes = np.array(np.shape(node.table)[:3])
    padding = [(0, int(missing)) for missing in (*(sizes.max() - sizes), 0)]
    padded = LUT3D(np.pad(np.asarray(node.table), padding, "edge"), node.interpolation)
    nodes = [Matrix(np.diag((sizes - 1) / (sizes.max() - 1))), padded]
    return _select_candidate(node, "unequal axes", create_identity_lattice(29) * 1.2 - 0.1, [nodes])


def _rewrite_log(node: Log) -> RewriteResult:
    """Rewrite a Log that has a base per channel or a `linearOffset`, which CLF v3 lacks."""
    base = broadcast_to_rgb(node.base)
    if np.any(base != base[0]):
        node = replace(
            node, base=2, log_side_slope=broadcast_to_rgb(node.log_side_slope) / np.log2(base)
        )
    if node.linear_offset is None:
        return RewriteResult([node])
    continuous_log = replace(node, linear_offset=None)
    if node.is_log_to_lin:
        # Halves are too far apart for an exponential, so the table holds only the jump at the
        # break, and the continuous Log follows it.
        table_nodes = [
            *_create_half_table([node, replace(continuous_log, style="cameraLinToLog")], 0, 1),
            continuous_log,
        ]
    else:
        table_nodes = _create_half_table([node], 0, 1)
    probes = _create_probes(node, _list_finite_halves())
    dropped, table = (
        _select_candidate(node, "linearOffset", probes, [nodes])
        for nodes in ([continuous_log], table_nodes)
    )
    # Both have an error of the jump's size, but the table has it only next to the break.
    return dropped if dropped.error <= max(_ERROR_TOLERANCE, table.error / 4) else table


def _rewrite_spline(node: Spline) -> RewriteResult:
    """Approximate a Spline by a table."""
    inputs = [np.asarray(curve)[0] for curve in node.curves]
    missing_feature = "IndexMap" if node.kind == "linear" else "spline"
    return _tabulate_curve(
        node, inputs, missing_feature, node.kind == "linear" or all(len(x) == 2 for x in inputs)
    )


def _rewrite_inverse_curve(node: InverseLUT1D) -> RewriteResult:
    """Approximate an inverse 1D LUT by a table over the range of half floats only.

    A table that decodes a logarithm can reach 1e38.
    """
    inputs = [
        np.unique(values.clip(-MAX_HALF, MAX_HALF)) for _, values in node.get_monotone_points()
    ]
    return _tabulate_curve(node, inputs, "inverse table", True, MAX_HALF)


def _tabulate_curve(
    node: Node,
    inputs: Sequence[Floats],
    missing_feature: str,
    is_linear: bool,
    max_input: float = np.inf,
) -> RewriteResult:
    """Return the best table for `node`, from the first to the last of each channel's `inputs`.

    `is_linear` states that the curve is linear between them. The error is measured for inputs up to
    `max_input`.
    """
    low, high = (broadcast_to_rgb([x[end] for x in inputs]) for end in (0, -1))

    def generate_candidates() -> Iterator[list[Node]]:
        if is_linear and (steps := _find_common_grid(inputs)):
            yield _create_uniform_table(node, low, high, steps + 1)
        yield from (
            _create_uniform_table(node, low, high, entry_count) for entry_count in (4097, 65537)
        )
        # Halves crowd towards 0, as the points of a log shaper do: towards 0 or its first point.
        yield _create_half_table([node], 0, np.maximum(np.abs(low), np.abs(high)) / 1024)
        yield _create_half_table([node], low, (high - low) / 1024)

    samples = np.linspace(low.min(), high.max(), 100_003)
    probes = _create_probes(node, samples)
    return _select_candidate(
        node, missing_feature, probes[np.abs(probes[:, 0]) <= max_input], generate_candidates()
    )


def _find_common_grid(inputs: Sequence[Floats]) -> int | None:
    """Return the number of equal steps that has a point at or very near each of `inputs`, if
    any.
    """
    steps = 1
    for position in (position for x in inputs for position in (x - x[0]) / (x[-1] - x[0])):
        steps = lcm(steps, Fraction(position).limit_denominator(HALF_CODE_COUNT).denominator)
        if steps > HALF_CODE_COUNT:
            return None
    return steps


def _create_uniform_table(node: Node, low: Floats, high: Floats, entry_count: int) -> list[Node]:
    """Return nodes that sample `node` at `entry_count` evenly spaced inputs from `low` to
    `high`.
    """
    return [
        *_create_scaling_nodes(low, high),
        LUT1D(_sample_nodes([node], np.linspace(low, high, entry_count))),
    ]


def _create_half_table(
    nodes: Sequence[Node], origin: Floats | float, unit: Floats | float
) -> list[Node]:
    """Return nodes that sample `nodes` over half floats, mapping 0..1 to `origin..origin +
    unit`.
    """
    inputs = np.nan_to_num(
        decode_halves(np.arange(HALF_CODE_COUNT)), posinf=MAX_HALF, neginf=-MAX_HALF
    )
    table = _sample_nodes(nodes, inputs[:, None] * broadcast_to_rgb(unit) + origin)
    return [
        *_create_scaling_nodes(broadcast_to_rgb(origin), broadcast_to_rgb(origin) + unit),
        LUT1D(table, half_domain=True),
    ]


def _create_scaling_nodes(low: Floats, high: Floats) -> list[Node]:
    """Return the nodes that map `low..high` to 0..1."""
    if np.all(low == 0) and np.all(high == 1):
        return []
    return list(rewrite_node(create_scaling_node(low, high, 0, 1)).nodes)


def _sample_nodes(nodes: Sequence[Node], inputs: Floats) -> Floats:
    """Return the outputs of `nodes` at `inputs`, as one column if the channels are equal."""
    table = ProcessList(nodes)(inputs).clip(-_FLOAT32_MAX, _FLOAT32_MAX)
    return table[:, :1] if np.all(table == table[:, :1]) else table


def _list_finite_halves() -> Floats:
    values = decode_halves(np.arange(HALF_CODE_COUNT))
    return values[np.isfinite(values)]


def _create_probes(node: Node, samples: Floats) -> Floats:
    """Return grey pixels at `samples`, on both sides of each knot of `node`, and between those."""
    shapers = [step for step in node.steps() if isinstance(step, Shaper)]
    knots = [function.knots for shaper in shapers for function in shaper.functions]
    x = np.unique(np.concatenate([samples, *knots, *(k + np.abs(k) * 1e-12 for k in knots)]))
    between = [x[:-1] + np.diff(x) * fraction for fraction in (0.19, 0.5, 0.77)]
    return np.repeat(np.concatenate([x, *between])[:, None], 3, axis=1)
