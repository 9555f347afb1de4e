"""Lowers Amaranth's `If` and `Switch` to multiplexer and case nodes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise
from typing import Any

from .graph import BIT_INDEX_MASK, BIT_INDEX_WIDTH, ONE, ZERO, Bits, RtlGraph, to_constant_bits

ArmPath = tuple[int, ...]  # the arms that enclose an assignment, from the outermost
GuardedAssignment = tuple[ArmPath, Bits]


class ConditionalLowering:
    """Lowers the `Matches`, `PriorityMatch` and `AssignmentList` cells among `cells`.

    An arm is an output bit of a `PriorityMatch`. Its inputs are `Matches` cells or, for a default,
    1.
    """

    def __init__(self, graph: RtlGraph, cells: Sequence[Any]) -> None:
        self._graph, self._cells = graph, cells

    def lower_matches(self, module: int, value: Bits, patterns: Sequence[str]) -> Bits:
        """Return a bit that is 1 if `value` matches any of `patterns`, in which "-" is a
        wildcard.
        """
        add_node, result = self._graph.add_node, ZERO
        for pattern in patterns:
            significant_bits = [
                (bit, int(digit))
                for bit, digit in zip(value, reversed(pattern), strict=True)
                if digit != "-"
            ]
            tested_bits, expected_bits = (
                zip(*significant_bits, strict=True) if significant_bits else ((), ())
            )
            result = add_node(
                "|", module, 1, result, add_node("==", module, 1, tested_bits, expected_bits).bits
            ).bits
        return result

    def lower_assignments(self, module: int, default: Bits, assignments: Sequence[Any]) -> Bits:
        """Return the value of a signal after `assignments` are applied to `default`.

        Each bit field that is assigned separately gets its own multiplexers.
        """
        width, result = len(default), ()
        spans = [
            (assignment.start, min(assignment.start + len(assignment.value), width))
            for assignment in assignments
        ]
        boundaries = sorted({0, width, *(min(end, width) for span in spans for end in span)})
        for low, high in pairwise(boundaries):
            field_assignments = [
                (
                    self._get_arm_path(assignment.cond),
                    tuple(assignment.value[low - start : high - start]),
                )
                for assignment, (start, stop) in zip(assignments, spans, strict=True)
                if start <= low < stop
            ]
            result += self._apply_assignments(module, default[low:high], field_assignments)
        return result

    def _get_arm_path(self, arm: int) -> ArmPath:
        """Return the arms that enclose `arm`, outermost first, followed by `arm` itself."""
        return (
            () if arm == 1 else (*self._get_arm_path(self._cells[arm >> BIT_INDEX_WIDTH].en), arm)
        )

    def _apply_assignments(
        self, module: int, value: Bits, assignments: Sequence[GuardedAssignment]
    ) -> Bits:
        """Return `value` after `assignments`, of which a later one overrides an earlier one."""
        for switch, group in groupby(assignments, _get_outermost_switch):
            if switch is None:
                _, value = list(group)[-1]
                continue
            arms: dict[int, list[GuardedAssignment]] = defaultdict(list)
            for (arm, *inner), assigned_bits in group:
                arms[arm & BIT_INDEX_MASK].append((tuple(inner), assigned_bits))
            results = {
                arm: self._apply_assignments(module, value, inner) for arm, inner in arms.items()
            }
            conditions = self._cells[switch].inputs[: max(arms) + 1]
            value = self._build_selection(module, conditions, results, value)
        return value

    def _build_selection(
        self, module: int, conditions: Bits, results: Mapping[int, Bits], fallback: Bits
    ) -> Bits:
        """Return the entry of `results` for the first of `conditions` that is true.

        The value is `fallback` if none is true, or if that arm has no entry.
        """
        arms = [results.get(arm, fallback) for arm in range(len(conditions))]
        if ONE[0] in conditions:
            default_index = conditions.index(ONE[0])
            conditions, arms, fallback = (
                conditions[:default_index],
                arms[:default_index],
                arms[default_index],
            )
        cells = [self._cells[condition >> BIT_INDEX_WIDTH] for condition in conditions]
        if len(cells) > 1 and not any(
            "-" in pattern for cell in cells for pattern in cell.patterns
        ):
            return self._build_case(module, cells, arms, fallback)
        for condition, arm in reversed(list(zip(conditions, arms, strict=True))):
            fallback = self._graph.add_node(
                "mux", module, len(arm), (condition,), arm, fallback
            ).bits
        return fallback

    def _build_case(
        self, module: int, cells: Sequence[Any], arms: Sequence[Bits], default: Bits
    ) -> Bits:
        """Return a case node that selects among `arms` by the patterns of `cells`.

        Its arms are mutually exclusive, so that synthesis builds no priority chain.
        """
        selector, used_patterns = cells[0].value, set()
        labels: dict[Bits, list[Bits]] = defaultdict(list)
        for cell, arm in zip(cells, arms, strict=True):
            for pattern in cell.patterns:
                if pattern not in used_patterns and arm != default:
                    labels[arm].append(to_constant_bits(int(pattern or "0", 2), len(selector)))
                used_patterns.add(pattern)
        node = self._graph.add_node("case", module, len(default), selector, default, *labels)
        node.detail = tuple(map(tuple, labels.values()))
        return node.bits


def _get_outermost_switch(assignment: GuardedAssignment) -> int | None:
    """Return the index of the outermost `PriorityMatch` around `assignment`, or None."""
    path, _ = assignment
    return path[0] >> BIT_INDEX_WIDTH if path else None
