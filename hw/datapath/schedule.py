"""Chooses the cycle in which each operation starts, and therefore where the registers go.

This is SDC scheduling (Cong and Zhang, DAC 2006). Every constraint bounds the difference of two
cycle numbers, so the linear program has an integer solution.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from .wire import PipelineNode

# (a, b, n): b starts at least n cycles after a.
ScheduleConstraint = tuple[PipelineNode, PipelineNode, int]
BitReaders = dict[PipelineNode, dict[int, list[PipelineNode]]]  # by source node, then bit index


def find_bit_readers(nodes: Sequence[PipelineNode]) -> BitReaders:
    """Return the nodes that read each bit of each of `nodes`."""
    readers: BitReaders = {node: defaultdict(list) for node in nodes}
    for node in nodes:
        for bit in dict.fromkeys(bit for wire in node.operands for bit in wire.bits):
            if isinstance(bit, tuple):
                readers[bit[0]][bit[1]].append(node)
    return readers


def _get_source_delays_ns(node: PipelineNode) -> dict[PipelineNode, float]:
    """Return the nodes that `node` reads, each with the delay of its bits through `node`."""
    sources = {}
    for operand_index, wire in reversed(list(enumerate(node.operands))):
        delay_ns = node.delay.logic_ns + (0 if operand_index else node.delay.fanout_ns)
        sources |= dict.fromkeys(wire.source_nodes, delay_ns)
    return sources


def _generate_constraints(
    nodes: Sequence[PipelineNode], budget_ns: float
) -> Iterator[ScheduleConstraint]:
    """Yield the constraints that operands precede their readers, and that a path longer than
    `budget_ns` contains a register.
    """
    # The delay to each node's result, from each node that may share its cycle.
    paths: dict[PipelineNode, dict[PipelineNode, float]] = {}
    for node in nodes:
        source_delays_ns, longest_paths_ns = _get_source_delays_ns(node), defaultdict(float)
        for source, delay_ns in source_delays_ns.items():
            yield source, node, source.delay.latency_cycles
            for path_start, earlier_ns in paths[source].items():
                longest_paths_ns[path_start] = max(
                    longest_paths_ns[path_start], earlier_ns + delay_ns
                )
        for path_start, delay_ns in longest_paths_ns.items():
            if delay_ns > budget_ns:
                yield path_start, node, path_start.delay.latency_cycles + 1
        if (clock_to_out_ns := node.delay.clock_to_out_ns) is not None:
            paths[node] = {node: clock_to_out_ns} if clock_to_out_ns else {}
        else:
            paths[node] = {
                path_start: delay_ns
                for path_start, delay_ns in longest_paths_ns.items()
                if delay_ns <= budget_ns
            }
            paths[node][node] = max(source_delays_ns.values(), default=0)


def schedule_nodes(
    nodes: Sequence[PipelineNode],
    input_count: int,
    budget_ns: float,
    extra_constraints: Sequence[ScheduleConstraint] = (),
) -> dict[PipelineNode, int]:
    """Return the start cycle of each of `nodes`, for at most `budget_ns` of logic per cycle.

    The schedule minimises the latency, and then the sum over all bits of the cycles for which they
    are stored. `nodes` must be in topological order. The first `input_count` start in cycle 0, and
    the last reads the outputs. An operation that alone exceeds `budget_ns` gets a cycle to itself.
    """
    node_indices = {node: k for k, node in enumerate(nodes)}
    constraints = [
        (node_indices[a], node_indices[b], min_cycles)
        for a, b, min_cycles in (*_generate_constraints(nodes, budget_ns), *extra_constraints)
    ]
    costs = [0] * len(nodes)
    for node, readers_by_bit in find_bit_readers(nodes).items():
        # Bits with the same readers share one variable: the cycle of their last reader.
        for readers, bit_count in Counter(map(tuple, readers_by_bit.values())).items():
            constraints += [(node_indices[reader], len(costs), 0) for reader in readers]
            costs[node_indices[node]] -= bit_count
            costs.append(bit_count)
    costs[len(nodes) - 1] += 1 + sum(costs[len(nodes) :])  # outweighs any saving in stored bits
    return dict(
        zip(
            nodes,
            _solve_linear_program(tuple(costs), tuple(constraints), input_count),
            strict=False,
        )
    )


@lru_cache(maxsize=64)  # the circuits are built again when their Verilog is written
def _solve_linear_program(
    costs: tuple[int, ...], constraints: tuple[tuple[int, int, int], ...], input_count: int
) -> list[int]:
    """Return the non-negative cycle numbers that satisfy `constraints` and minimise their dot
    product with `costs`.

    The first `input_count` are fixed at 0.
    """
    import highspy  # A box's host and a cached design do not need it.

    if not constraints:
        return [0] * len(costs)
    rows, row_count = np.array(constraints, np.int32), len(constraints)
    upper_bounds = np.where(np.arange(len(costs)) < input_count, 0, np.inf)
    solver = highspy.Highs()
    for option, value in {"output_flag": False, "solver": "simplex", "presolve": "on"}.items():
        solver.setOptionValue(option, value)
    solver.addVars(len(costs), np.zeros(len(costs)), upper_bounds)
    solver.changeColsCost(
        len(costs), np.arange(len(costs), dtype=np.int32), np.array(costs, np.float64)
    )
    # Each row is `earlier - later <= -min_cycles`.
    solver.addRows(
        row_count,
        np.full(row_count, -np.inf),
        -rows[:, 2].astype(np.float64),
        2 * row_count,
        np.arange(0, 2 * row_count, 2, dtype=np.int32),
        rows[:, :2].ravel(),
        np.tile([1.0, -1.0], row_count),
    )
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal, solver.getModelStatus()
    return np.rint(solver.getSolution().col_value).astype(int).tolist()


def compute_arrival_times_ns(start_cycles: Mapping[PipelineNode, int]) -> dict[PipelineNode, float]:
    """Return the time within its cycle at which each node's result settles, for the schedule
    `start_cycles`.
    """
    arrival_times_ns: dict[PipelineNode, float] = {}
    for node, start_cycle in start_cycles.items():
        path_delays_ns = (
            delay_ns
            + (
                arrival_times_ns[source]
                if start_cycles[source] + source.delay.latency_cycles == start_cycle
                else 0
            )
            for source, delay_ns in _get_source_delays_ns(node).items()
        )
        clock_to_out_ns = node.delay.clock_to_out_ns
        arrival_times_ns[node] = (
            max(path_delays_ns, default=0) if clock_to_out_ns is None else clock_to_out_ns
        )
    return arrival_times_ns
